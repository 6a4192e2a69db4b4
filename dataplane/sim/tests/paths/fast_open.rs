//! Fast Open between a load and a server, 40 ms apart.

use std::net::SocketAddr;

use tidemark_apps::{Counter, Load, LoadSpec, Server, Service, ServiceSpec, Workload};
use tidemark_sim::{Flow, Loss, Middlebox, Path, Simulation, Strip};
use tidemark_stack::Count;
use tidemark_stack::tcp::{Config, Congestion};

use crate::experiments::{Bulk, at, flow, path};

fn fast(adjust: impl FnOnce(&mut Config)) -> Flow {
    flow(Congestion::Cubic, |tcp| {
        tcp.fast_open = true;
        adjust(tcp);
    })
}

/// A connection for each request, with every byte checked, for `secs`.
fn transact(path: &Path, flow: &Flow, (size, connections): (u64, u32), secs: u64) -> Bulk {
    let target = SocketAddr::new(flow.server_ip(0), 7);
    let mut load = LoadSpec::new(target, Workload::Crr { size }, connections);
    (load.verify, load.timeout) = (true, None);
    let server = Server::new(&[ServiceSpec::new(7, Service::Echo)]).unwrap();
    let mut sim = Simulation::new(path, 1).unwrap();
    sim.add_flow(flow, Load::new(&load, 0, 1).unwrap(), server).unwrap();
    sim.run_until(at(secs * 1000));
    let counters = sim.client(0).app().results().counters();
    assert_eq!([Counter::Failed, Counter::IntegrityErrors].map(|it| counters[it]), [0, 0]);
    sim
}

/// The round trips that each transaction took, with its close.
fn round_trips(path: &Path, flow: &Flow) -> f64 {
    let sim = transact(path, flow, (100, 1), 20);
    500.0 / sim.client(0).app().results().counters()[Counter::Completed] as f64
}

#[test]
fn fast_open_saves_one_round_trip() {
    let plain = round_trips(&path(None, 40), &fast(|tcp| tcp.fast_open = false));
    let saved = plain - round_trips(&path(None, 40), &fast(|_| {}));
    assert!((saved - 1.0).abs() < 0.03, "{saved} of {plain}");
}

#[test]
fn a_syn_has_room_for_a_cookie_beside_accecn_and_each_extension() {
    type Adjust = fn(&mut Config);
    let extensions: [(Adjust, Count); 4] = [
        (|_| {}, Count::EcnAccurate),
        (|tcp| tcp.edo = true, Count::EdoAgreed),
        (|tcp| tcp.extended_options = true, Count::ExtendedOptionsAgreed),
        (|tcp| tcp.seq64 = true, Count::Seq64Agreed),
    ];
    for (adjust, agreed) in extensions {
        let sim = transact(&path(None, 40), &fast(adjust), (3000, 1), 4);
        let stats = sim.client(0).stats();
        assert!(stats[Count::FastOpenAccepted] > 10, "{agreed:?}");
        assert_eq!([stats[agreed], stats[Count::EcnAccurate]], [stats[Count::Opened]; 2]);
    }
}

#[test]
fn past_the_limit_of_pending_connections_a_server_makes_ordinary_handshakes() {
    let mut flow = fast(|_| {});
    flow.limits.fast_open_pending = 3;
    let sim = transact(&path(None, 40), &flow, (100, 10), 2);
    let stats = sim.server(0).stats();
    // Three of ten are served. The client then pauses for a second, and finds room for three again.
    assert_eq!(stats[Count::FastOpenAccepted], 6);
    assert!(stats[Count::FastOpenOverflows] > 7);
}

#[test]
fn a_path_that_strips_the_option_is_tried_ever_more_seldom() {
    let mut path = path(None, 40);
    path.forward.strip = Some(Strip { kinds: vec![34], unknown: false });
    let sim = transact(&path, &fast(|_| {}), (100, 1), 20);
    let stats = sim.client(0).stats();
    // After 0, 1, 3, 7 and 15 s.
    assert_eq!([Count::FastOpenRequests, Count::FastOpenPauses].map(|it| stats[it]), [5, 5]);
    assert!(stats[Count::Opened] > 100);
}

#[test]
fn every_byte_arrives_once_and_nothing_leaks_under_loss_and_middleboxes() {
    for (index, middlebox) in Middlebox::ALL.iter().enumerate() {
        let mut path = path(None, 40);
        for link in [&mut path.forward, &mut path.reverse] {
            (link.loss, link.duplicate) = (Loss::Random(0.03), 0.03);
        }
        path.forward.middleboxes.push(*middlebox);
        let flow = fast(|tcp| (tcp.edo, tcp.seq64) = (index % 3 == 1, index % 3 == 2));
        let mut sim = transact(&path, &flow, (4000, 8), 60);
        sim.client_mut(0).app_mut().stop();
        sim.run_until(at(1_000_000));
        for left in [sim.client(0).occupancy(), sim.server(0).occupancy()] {
            assert_eq!((left.connections, left.buffer_bytes), (0, 0), "{middlebox:?}");
        }
    }
}
