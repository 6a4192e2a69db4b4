//! EDO, Extended Options, 64-bit sequence numbers and shared state, over whole paths.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;

use tidemark_apps::{Counter, Load, LoadSpec, Server, Service, ServiceSpec, Workload};
use tidemark_sim::{
    Direction, Flow, Link, Loss, Marking, Merge, Path, Reorder, Shift, Simulation, Strip,
};
use tidemark_stack::tcp::{Config, Congestion, Sharing};
use tidemark_stack::{Count, Discard, Span};

use crate::experiments::{Bulk, at, bulk, flow, path, segment};

const SIZE: u64 = 40_000;

/// Bit 0 is EDO, bit 1 Extended Options and bit 2 64-bit numbers. The rest choose the sharing.
fn switch_on(config: &mut Config, keys: usize) {
    (config.edo, config.extended_options, config.seq64) =
        (keys & 1 != 0, keys & 2 != 0, keys & 4 != 0);
    config.sharing = [Sharing::Off, Sharing::Temporal, Sharing::Ensemble][keys >> 3];
}

fn run(path: &Path, flows: &[(Flow, Workload, u32)], seed: u64) -> Bulk {
    let mut sim = Simulation::new(path, seed).unwrap();
    for (index, (flow, workload, connections)) in flows.iter().enumerate() {
        let streams = matches!(workload, Workload::Send { .. });
        let mut load = LoadSpec::new(
            SocketAddr::new(flow.server_ip(index), 7),
            workload.clone(),
            *connections,
        );
        (load.verify, load.timeout) = (true, None);
        let service = ServiceSpec::new(7, if streams { Service::Discard } else { Service::Echo });
        sim.add_flow(flow, Load::new(&load, 0, 1).unwrap(), Server::new(&[service]).unwrap())
            .unwrap();
    }
    sim
}

fn counted(sim: &Bulk, what: Counter) -> u64 {
    sim.client(0).app().results().counters()[what]
}

#[test]
fn every_combination_of_the_keys_carries_verified_data_through_loss_reordering_and_marking() {
    let mut link = Link::default();
    (link.delay, link.loss) = (Span::from_millis(2), Loss::Random(0.03));
    link.reorder = Some(Reorder { probability: 0.05, delay: Span::from_millis(1) });
    link.marking = Some(Marking { probability: 0.02, start: Span::ZERO });
    for (client, server) in (0..24).flat_map(|client| (0..24).map(move |server| (client, server))) {
        let mut flow = flow(Congestion::Cubic, |config| {
            config.option_padding = [0, 64, 256][(client + server) % 3]
        });
        switch_on(&mut flow.client, client);
        switch_on(&mut flow.server, server);
        let mut sim = run(
            &Path::symmetric(link.clone()),
            &[(flow, Workload::Crr { size: SIZE }, 2)],
            (client * 24 + server) as u64,
        );
        let mut millis = 0;
        while counted(&sim, Counter::Completed) < 4 {
            millis += 20;
            assert!(millis < 600_000, "keys {client} and {server} stalled");
            sim.run_until(at(millis));
        }
        assert_eq!(
            [Counter::IntegrityErrors, Counter::Failed].map(|what| counted(&sim, what)),
            [0, 0]
        );
        assert!(counted(&sim, Counter::BytesVerified) >= 4 * SIZE);
        let (both, stats) = (client & server, sim.client(0).stats());
        let agreed = [
            Count::EdoAgreed,
            Count::ExtendedOptionsAgreed,
            Count::Seq64Agreed,
            Count::EcnAccurate,
        ];
        let expected = [both & 1 != 0, both & 3 == 2, both & 4 != 0, true];
        assert_eq!(agreed.map(|what| stats[what] > 0), expected, "keys {client} and {server}");
    }
}

#[derive(Debug, PartialEq)]
enum Outcome {
    Works,
    FallsBack,
    Fails,
}

/// What becomes of a transfer with `keys` at both ends. It never delivers a wrong byte.
fn outcome(keys: usize, padding: u16, meddle: &dyn Fn(&mut Path)) -> Outcome {
    let mut path = path(Some(50), 10);
    path.forward.loss = Loss::Periodic(50);
    meddle(&mut path);
    let flow = flow(Congestion::Cubic, |config| {
        switch_on(config, keys);
        (config.option_padding, config.user_timeout) = (padding, Span::from_secs(30));
    });
    let mut sim = bulk(&path, &[flow], Some(300_000));
    sim.run_until(at(600_000));
    let (served, stats) = (sim.server(0).app().counters(), sim.client(0).stats());
    assert_eq!(served[Counter::IntegrityErrors], 0);
    assert!(sim.client(0).app().is_done());
    if stats[Count::Failed] > 0 {
        let signs = |stats: &tidemark_stack::Stats| {
            stats[Discard::EdoMissing]
                + stats[Discard::EdoSegmentLength]
                + stats[Count::Seq64WrongForm]
                + stats[Count::ExtendedOptionsFellBack]
        };
        assert!(signs(stats) + signs(sim.server(0).stats()) > 0, "no counter names the cause");
        return Outcome::Fails;
    }
    assert_eq!(served[Counter::BytesVerified], 300_000);
    let fell_back = stats[Count::EdoFellBack]
        + stats[Count::ExtendedOptionsFellBack]
        + stats[Count::Seq64FellBack];
    if fell_back > 0 { Outcome::FallsBack } else { Outcome::Works }
}

#[test]
fn a_meddling_path_leads_to_a_fall_back_or_a_named_failure_and_never_to_wrong_data() {
    use Outcome::*;
    let strip = |link: &mut Link| link.strip = Some(Strip { kinds: vec![], unknown: true });
    let shift = Some(Shift { by: 0x9000_0001, sack: true });
    let merge = Some(Merge { size: 4000, hold: Span::from_millis(1) });
    type Case<'a> = (&'a str, &'a dyn Fn(&mut Path), [Outcome; 3]);
    let cases: [Case; 8] = [
        (
            "strip",
            &|path| [&mut path.forward, &mut path.reverse].into_iter().for_each(strip),
            [FallsBack, FallsBack, FallsBack],
        ),
        ("strip back", &|path| strip(&mut path.reverse), [FallsBack, FallsBack, FallsBack]),
        (
            "strip later",
            &|path| {
                (strip(&mut path.forward), path.forward.middlebox_start = Span::from_millis(25)).1
            },
            [Fails, Works, Fails],
        ),
        (
            "strip the final ACK",
            &|path| {
                (strip(&mut path.forward), path.forward.middlebox_start = Span::from_millis(8)).1
            },
            [Fails, Works, Fails],
        ),
        (
            "shift",
            &|path| (path.forward.shift, path.reverse.shift) = (shift, shift),
            [Works, Works, FallsBack],
        ),
        ("split", &|path| path.forward.split = Some(500), [Fails, Works, Works]),
        ("merge", &|path| path.forward.merge = merge, [Works, Works, Works]),
        (
            "both",
            &|path| (path.forward.split, path.forward.merge) = (Some(500), merge),
            [Works, Works, Works],
        ),
    ];
    for (name, meddle, expected) in cases {
        assert_eq!([1, 2, 4].map(|keys| outcome(keys, 0, meddle)), expected, "{name}");
        for (keys, padding) in (1..8).flat_map(|keys| [(keys, 0), (keys, 100)]) {
            outcome(keys, padding, meddle);
        }
    }
}

#[test]
fn more_than_2_to_the_32_bytes_are_in_flight_with_no_buffer() {
    // The delay is all on the way back, so that the path holds only ACKs.
    let mut path = path(None, 0);
    path.reverse.delay = Span::from_millis(50);
    let mut flow = flow(Congestion::Reno, |config| {
        (config.seq64, config.timestamps, config.receive_buffer) = (true, false, 1 << 36);
        config.initial_window = 48_000;
    });
    (flow.mtu, flow.limits.buffer_bytes) = (9000, 1 << 20);
    let mut sim = bulk(&path, &[flow], None);
    let (highs, last) = (Rc::new(Cell::new(0)), Cell::new(None));
    let changes = highs.clone();
    sim.capture(move |_, frame| {
        if let Some((segment, true)) = segment(frame) {
            let high = segment.options.high_halves(0xee64).unwrap().seq;
            changes.set(
                changes.get() + last.replace(Some(high)).map_or(0, |last| high.wrapping_sub(last)),
            );
        }
    });
    let flight = |sim: &mut Bulk| sim.info(0, Direction::Forward).map_or(0, |info| info.flight);
    let mut millis = 25;
    while flight(&mut sim) <= 1 << 32 {
        millis += 50;
        assert!(millis < 2000, "the flight stopped at {}", flight(&mut sim));
        sim.run_until(at(millis));
    }
    assert!(highs.get() >= 1);
    assert_eq!(
        [sim.client(0).occupancy().buffer_bytes, sim.server(0).occupancy().buffer_bytes],
        [0, 0]
    );
    assert_eq!(sim.client(0).stats()[Count::Retransmits] + sim.server(0).stats().total_drops(), 0);
    // The server has it all, in order, before the client has heard of it.
    assert_eq!(
        sim.server(0).stats()[Count::BytesRx] - sim.client(0).stats()[Count::BytesTx],
        flight(&mut sim)
    );
}

#[test]
fn eight_connections_of_an_ensemble_take_about_the_share_of_one() {
    for (sharing, congestion, range) in [
        (Sharing::Off, Congestion::Cubic, 4.0..20.0),
        (Sharing::Ensemble, Congestion::Cubic, 0.6..1.6),
        (Sharing::Ensemble, Congestion::Reno, 0.6..1.6),
    ] {
        let mut path = path(Some(40), 20);
        path.forward.aqm = tidemark_sim::Aqm::Codel {
            target: Span::from_millis(5),
            interval: Span::from_millis(100),
        };
        let sender = |sharing, connections| {
            (
                flow(congestion, |config| config.sharing = sharing),
                Workload::Send { bytes: None },
                connections,
            )
        };
        let mut sim = run(&path, &[sender(sharing, 8), sender(Sharing::Off, 1)], 1);
        sim.run_until(at(5000));
        sim.begin_measurement();
        sim.run_until(at(45_000));
        let ratio = sim.goodput(0) / sim.goodput(1);
        assert!(range.contains(&ratio), "{sharing:?} {congestion:?}: {ratio}");
    }
}

#[test]
fn temporal_sharing_shortens_short_flows() {
    let completed = |sharing| {
        let flow = flow(Congestion::Cubic, |config| config.sharing = sharing);
        let mut sim = run(&path(Some(100), 50), &[(flow, Workload::Crr { size: 60_000 }, 1)], 1);
        sim.run_until(at(10_000));
        counted(&sim, Counter::Completed)
    };
    assert!(2 * completed(Sharing::Temporal) > 3 * completed(Sharing::Off));
}
