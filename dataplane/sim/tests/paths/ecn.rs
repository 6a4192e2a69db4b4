//! Transfers through faulty middleboxes.

use std::net::SocketAddr;

use tidemark_apps::{Counter, Load, LoadSpec, Server, Service, ServiceSpec, Workload};
use tidemark_sim::{Direction, Marking, Middlebox, Path, Simulation};
use tidemark_stack::tcp::{Congestion, EcnMode};
use tidemark_stack::{Count, Span, Stats};

use crate::experiments::*;

const BYTES: u64 = 2_000_000;

/// Checks that a transfer arrives intact and ends, and returns both ends' counters together.
fn transfer(path: &Path, congestion: Congestion, ecn: EcnMode) -> (Stats, Bulk) {
    let mut sim = bulk(path, &[flow(congestion, |tcp| tcp.ecn = ecn)], Some(BYTES));
    sim.run_until(at(30_000));
    let served = sim.server(0).app().counters();
    let verified = (served[Counter::BytesVerified], served[Counter::IntegrityErrors]);
    assert_eq!(verified, (BYTES, 0), "{congestion:?} on {path:?}");
    assert!(sim.client(0).app().is_done(), "{congestion:?} on {path:?}");
    let mut stats = sim.client(0).stats().clone();
    stats += sim.server(0).stats();
    (stats, sim)
}

fn faults(stats: &Stats) -> Vec<&'static str> {
    let counted = stats.iter().filter(|(_, count)| *count > 0);
    counted.filter_map(|(name, _)| name.strip_prefix("ecn.faults.")).collect()
}

/// With the middlebox in each of `directions` alone, and in both.
fn assert_named(middlebox: Middlebox, directions: &[Direction], names: &[&str]) {
    let both = [Direction::Forward, Direction::Reverse];
    for directions in directions.chunks(1).chain([&both[..]]) {
        for congestion in [Congestion::Cubic, Congestion::Prague] {
            let mut path = path(Some(50), 20);
            for direction in directions {
                let is_forward = *direction == Direction::Forward;
                let link = if is_forward { &mut path.forward } else { &mut path.reverse };
                link.middleboxes = vec![middlebox];
            }
            let found = faults(&transfer(&path, congestion, EcnMode::Accurate).0);
            let is_named = found.iter().any(|fault| names.contains(fault));
            assert!(is_named, "{congestion:?}, {directions:?}: {found:?}");
        }
    }
}

const EITHER: &[Direction] = &[Direction::Forward, Direction::Reverse];

#[test]
fn bleaching_is_named() {
    assert_named(Middlebox::Bleach, &[Direction::Forward], &["bleached"]);
}

#[test]
fn marking_everything_is_named() {
    assert_named(Middlebox::MarkAll, EITHER, &["mangled", "always_marked"]);
}

#[test]
fn a_stripped_option_is_named() {
    assert_named(Middlebox::StripOption, EITHER, &["option_absent"]);
}

#[test]
fn a_zeroed_option_is_named() {
    assert_named(Middlebox::ZeroOption, EITHER, &["option_zeroed"]);
}

#[test]
fn a_dropped_option_is_named() {
    assert_named(Middlebox::DropOption, EITHER, &["option_dropped"]);
}

#[test]
fn a_path_that_begins_to_drop_the_option_is_named_too() {
    let mut path = path(Some(10), 20);
    path.reverse.middleboxes = vec![Middlebox::DropOption];
    path.reverse.middlebox_start = Span::from_millis(50);
    let flow = flow(Congestion::Cubic, |tcp| tcp.receive_buffer = 20_000);
    let mut sim = bulk(&path, &[flow], Some(BYTES));
    sim.run_until(at(30_000));
    let stats = sim.server(0).stats();
    assert_eq!((stats[Count::BytesRx], faults(stats)), (BYTES, vec!["option_dropped"]));
}

#[test]
fn a_zeroed_ace_field_is_named() {
    assert_named(Middlebox::ZeroAce, &[Direction::Forward], &["ace_zeroed"]);
}

#[test]
fn a_path_that_drops_ecn_syns_gets_a_connection_without_ecn() {
    for ecn in [EcnMode::Accurate, EcnMode::Classic] {
        let mut path = path(Some(50), 20);
        path.forward.middleboxes = vec![Middlebox::DropEcnSyn];
        assert_eq!(transfer(&path, Congestion::Cubic, ecn).0[Count::EcnOff], 2);
    }
}

#[test]
fn occasional_marks_do_not_stall_small_requests() {
    let completed = |probability| {
        let (mut path, flow) = (path(None, 1), flow(Congestion::Cubic, |_| {}));
        path.forward.marking = Some(Marking { probability, start: Span::ZERO });
        let load =
            LoadSpec::new(SocketAddr::new(flow.server_ip(0), 7), Workload::Rr { size: 500 }, 1);
        let server = Server::new(&[ServiceSpec::new(7, Service::Echo)]).unwrap();
        let mut sim = Simulation::new(&path, 1).unwrap();
        sim.add_flow(&flow, Load::new(&load, 0, 1).unwrap(), server).unwrap();
        sim.run_until(at(10_000));
        sim.client(0).app().results().total()[Counter::Completed] as f64
    };
    assert!(completed(0.005) > 0.9 * completed(0.0));
}

#[test]
fn an_honest_path_is_blamed_for_nothing_and_its_marks_are_all_fed_back() {
    for congestion in [Congestion::Cubic, Congestion::Reno, Congestion::Dctcp, Congestion::Prague] {
        let mut path = path(Some(50), 20);
        path.forward.marking = Some(Marking { probability: 0.05, start: Span::ZERO });
        let (stats, sim) = transfer(&path, congestion, EcnMode::Accurate);
        let truth = sim.report(Direction::Forward).tally;
        assert_eq!(faults(&stats), [""; 0]);
        assert!(truth.marked > 40);
        assert_eq!([stats[Count::CeReceived], stats[Count::CeFedBack]], [truth.marked; 2]);
        assert_eq!(stats[Count::CeBytesFedBack], truth.marked_bytes);
    }
}
