//! Random transfers over random paths, with random settings on each end.
//!
//! `TIDEMARK_SIM_PATHS` is how many seeds to run, and `TIDEMARK_SIM_SEED` the first.

use std::panic::catch_unwind;

use fastrand::Rng;
use tidemark_sim::{
    Aqm, Direction, Flow, Hardware, Link, Loss, Marking, Merge, Middlebox, Nic, Path, Reorder,
    Shift, Simulation, Strip, Thinning,
};
use tidemark_stack::tcp::{Config, CongestionControl, EcnMode, Sharing};
use tidemark_stack::{CloseReason, Count, Instant, Span};

use crate::talker::{self, Plan, Talker, Write, describe};

/// Longer than any run of back-offs that these paths are likely to cause.
const PATIENCE: Span = Span::from_secs(20_000);

/// Far more than any of these transfers needs.
const MOST_EVENTS: u32 = 300_000;

struct Dice(Rng);

impl Dice {
    fn one_in(&mut self, n: u32) -> bool {
        self.0.u32(..n) == 0
    }

    /// Every order of magnitude between the bounds is as likely.
    fn between(&mut self, low: u64, high: u64) -> u64 {
        (low as f64 * (high as f64 / low as f64).powf(self.0.f64())) as u64
    }

    fn micros(&mut self, low: u64, high: u64) -> Span {
        Span::from_nanos(self.between(low * 1000, high * 1000))
    }

    fn probability(&mut self, most: f64) -> f64 {
        most * self.between(10, 1000) as f64 / 1000.0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }

    fn maybe<T>(&mut self, one_in: u32, make: impl FnOnce(&mut Dice) -> T) -> Option<T> {
        self.one_in(one_in).then(|| make(self))
    }

    fn loss(&mut self) -> Loss {
        match self.0.u8(..6) {
            0 | 1 => Loss::Random(self.probability(0.15)),
            2 => Loss::Burst {
                probability: self.probability(0.03),
                length: self.between(1, 8) as f64,
            },
            3 => Loss::Scripted((0..self.between(1, 30)).map(|_| self.between(1, 200)).collect()),
            4 => Loss::Periodic(self.between(5, 300)),
            _ => Loss::None,
        }
    }

    fn link(&mut self, least_mtu: u16) -> Link {
        let mut link = Link::default();
        if !self.one_in(4) {
            link.rate = Some(self.between(200_000, 40_000_000_000));
            link.queue = self.maybe(2, |dice| dice.between(1500, 500_000));
            let (min, max) = (self.micros(10, 1000), self.micros(1001, 5000));
            let (step, ramp) = (Aqm::Step { threshold: min }, Aqm::Ramp { min, max });
            link.aqm =
                self.pick(&[Aqm::TailDrop, step, ramp, Aqm::CODEL, Aqm::FQ_CODEL, Aqm::DUALPI2]);
        }
        link.delay = self.micros(1, 300_000);
        link.jitter = self.maybe(3, |dice| dice.micros(1, 50_000)).unwrap_or_default();
        link.jitter_reorders = self.one_in(2);
        link.loss = self.loss();
        link.reorder = self.maybe(3, |dice| Reorder {
            probability: dice.probability(0.3),
            delay: dice.micros(1, 2_000_000),
        });
        link.duplicate = self.maybe(4, |dice| dice.probability(0.3)).unwrap_or_default();
        link.corrupt = self.maybe(4, |dice| dice.probability(0.05)).unwrap_or_default();
        link.thinning = self.maybe(4, |dice| Thinning {
            segments: dice.between(1, 65) as u32,
            hold: dice.micros(10, 50_000),
        });
        link.mtu = self.maybe(5, |dice| dice.0.u16(least_mtu..1500));
        link.black_hole = link.mtu.is_some() && self.one_in(2);
        link.marking = self.maybe(4, |dice| Marking {
            probability: dice.probability(2.0).min(1.0),
            start: dice.micros(1, 1_000_000),
        });
        link.middleboxes.extend(self.maybe(5, |dice| dice.pick(Middlebox::ALL)));
        // Without the window scale of one SYN, a transfer ends but takes too long.
        link.strip = self.maybe(10, |dice| Strip {
            kinds: vec![dice.pick(&[2, 4, 5, 8, 253])],
            unknown: dice.one_in(2),
        });
        link.split = self.maybe(10, |dice| dice.0.u16(500..1500));
        link.shift = self.maybe(10, |dice| Shift { by: dice.0.u32(..), sack: !dice.one_in(4) });
        link.merge = self.maybe(10, |dice| Merge {
            size: dice.between(1000, 10_000) as u16,
            hold: dice.micros(1, 5000),
        });
        link.middlebox_start = self.maybe(3, |dice| dice.micros(1, 1_000_000)).unwrap_or_default();
        link.coalesce = self.maybe(3, |dice| dice.micros(1, 2000)).unwrap_or_default();
        link
    }

    fn config(&mut self) -> Config {
        use {CongestionControl::*, EcnMode::*};
        let mut config = Config::default();
        config.ecn = self.pick(&[Accurate, Accurate, Accurate, Classic, Off]);
        config.congestion_control = Some(self.pick(&[Cubic, Reno, Dctcp, Prague, Bbr]));
        for switch in [
            &mut config.accecn_option,
            &mut config.accecn_handshake_ack,
            &mut config.ect_on_control,
            &mut config.abe,
            &mut config.fast_convergence,
            &mut config.pacing,
            &mut config.sack,
            &mut config.timestamps,
            &mut config.window_scaling,
            &mut config.nagle,
            &mut config.fast_open,
        ] {
            *switch ^= self.one_in(4);
        }
        config.initial_window = self.pick(&[1, 2, 10, 10, 10, 100]);
        config.rto_min =
            self.maybe(3, |dice| dice.micros(100, 1_000_000)).unwrap_or(config.rto_min);
        config.pto_min = self.maybe(3, |dice| dice.micros(1, 10_000)).unwrap_or(config.pto_min);
        config.ack_delay = Span::from_millis(self.pick(&[0, 1, 40, 40, 400]));
        for buffer in [&mut config.receive_buffer, &mut config.send_buffer] {
            *buffer = self.maybe(3, |dice| dice.between(1000, 200_000)).unwrap_or(*buffer);
        }
        (config.edo, config.extended_options, config.seq64) =
            (self.one_in(3), self.one_in(3), self.one_in(3));
        config.option_padding = self.pick(&[0, 0, 44, 256]);
        config.sharing =
            self.pick(&[Sharing::Off, Sharing::Off, Sharing::Temporal, Sharing::Ensemble]);
        if (config.control(), config.sharing) == (Bbr, Sharing::Ensemble) {
            config.sharing = Sharing::Temporal;
        }
        config.mss = self.maybe(5, |dice| dice.between(200, 1460) as u16);
        (config.connect_timeout, config.user_timeout) = (PATIENCE, PATIENCE);
        (config.fin_wait_timeout, config.time_wait) = (PATIENCE, PATIENCE);
        config
    }

    fn flow(&mut self, may_use_ipv6: bool) -> Flow {
        let mut flow = Flow::default();
        (flow.client, flow.server) = (self.config(), self.config());
        (flow.limits.connections, flow.limits.time_wait, flow.limits.half_open) = (4, 4, 4);
        flow.limits.neighbours = 4;
        (flow.start, flow.extra_delay) = (self.micros(1, 100_000), self.micros(1, 20_000));
        flow.mtu = self.pick(&[1280, 1500, 1500, 9000]);
        let hardware = [None, None, None, Some(Hardware::Legacy), Some(Hardware::AceSafe)];
        flow.nic =
            Nic { tso: self.pick(&hardware), lro: self.pick(&hardware), trusted: self.one_in(4) };
        flow.ipv6 = may_use_ipv6 && self.one_in(2);
        flow
    }

    fn moment(&mut self) -> Instant {
        Instant::ZERO + self.micros(1, 30_000_000)
    }

    /// The plans of the two ends, and the bytes that each writes.
    fn plans(&mut self) -> ([Plan; 2], [u64; 2]) {
        let mut plans = [Plan::default(), Plan::default()];
        for plan in &mut plans {
            for _ in 0..self.0.u8(..6) {
                let least = self.pick(&[1, 10_000]);
                let (at, len) = (self.moment(), self.between(least, 400_000));
                plan.writes.push_back(Write { at, len, by_copy: self.one_in(2) });
            }
            let mut offset = 0;
            while self.one_in(2) {
                offset += self.between(1, 300_000);
                plan.stalls.push_back((offset - 1, self.moment()));
            }
            plan.close_at = self.moment();
        }
        plans[self.0.usize(..2)].closes_second = self.one_in(2);
        let totals = plans.each_ref().map(|plan| plan.writes.iter().map(|write| write.len).sum());
        (plans, totals)
    }
}

/// Whether a connection with an extension may rightly fail on it. `extensions` tests those cases.
fn breaks_extensions(link: &Link) -> bool {
    link.strip.is_some() || link.split.is_some() || link.merge.is_some() || link.shift.is_some()
}

fn run(seed: u64, is_alone: bool) {
    let mut dice = Dice(Rng::with_seed(seed));
    let may_use_ipv6 = dice.one_in(2);
    let least_mtu = if may_use_ipv6 { 1280 } else { 576 };
    let mut path = Path::default();
    (path.forward, path.reverse) = (dice.link(least_mtu), dice.link(least_mtu));
    let mut sim = Simulation::new(&path, seed).unwrap();
    let mut totals = Vec::new();
    for index in 0..dice.pick(&[1, 1, 1, 2, 3]) {
        let (mut flow, (plans, written)) = (dice.flow(may_use_ipv6), dice.plans());
        if [&path.forward, &path.reverse].into_iter().any(breaks_extensions) {
            (flow.client.edo, flow.client.extended_options, flow.client.seq64) =
                (false, false, false);
        }
        if is_alone {
            println!("flow {index} on {path:?}\n{flow:?}\n{plans:?}");
        }
        talker::add(&mut sim, index, &flow, plans);
        totals.push(written);
    }
    if is_alone {
        sim.capture(|now, frame| println!("{}", describe(now, frame)));
    }
    let mut events = 0..MOST_EVENTS;
    while sim.next_event() < Instant::ZERO + PATIENCE * 3 {
        assert!(events.next().is_some(), "still busy at {:?}", sim.now());
        sim.run_until(sim.next_event());
        (0..totals.len()).for_each(|flow| check_timers(&mut sim, flow));
    }
    for (flow, [from_client, from_server]) in totals.into_iter().enumerate() {
        if handshake_was_swallowed(&sim, flow) {
            println!("seed {seed}, flow {flow}: the path lost every try at the handshake");
            continue;
        }
        for (end, worker, expected) in
            [("client", sim.client(flow), from_server), ("server", sim.server(flow), from_client)]
        {
            let (app, left) = (worker.app(), worker.occupancy());
            assert_eq!(
                (app.read, app.saw_fin, app.ended),
                (expected, true, Some(CloseReason::Finished)),
                "{end} {flow} did not finish: {:?}",
                worker.stats().iter().filter(|(_, count)| *count > 0).collect::<Vec<_>>()
            );
            let left = (left.connections, left.time_wait, left.buffer_bytes);
            assert_eq!(left, (0, 0, 0), "{end} {flow} leaked");
        }
    }
}

/// A server sends six SYN-ACKs and then forgets the connection, so a long enough run of losses defeats it.
fn handshake_was_swallowed(sim: &Simulation<Talker, Talker>, flow: usize) -> bool {
    let tallies =
        [Direction::Forward, Direction::Reverse].map(|way| sim.flow_report(flow, way).tally);
    let lost: u64 =
        tallies.iter().map(|it| it.lost + it.overflowed + it.aqm_dropped + it.corrupted).sum();
    let server = sim.server(flow);
    lost >= 6
        && server.stats()[Count::Rto] >= 5
        && !server.app().has_opened()
        && server.occupancy().connections == 0
}

fn check_timers(sim: &mut Simulation<Talker, Talker>, flow: usize) {
    let wakes = [sim.client(flow).wake_at(), sim.server(flow).wake_at()];
    for (direction, wake_at) in [Direction::Forward, Direction::Reverse].into_iter().zip(wakes) {
        if let Some(info) = sim.info(flow, direction).filter(|info| info.flight > 0) {
            let has_timer = info.next_deadline != Instant::NEVER && wake_at != Instant::NEVER;
            assert!(has_timer, "flow {flow} has data in flight and no timer: {info:?}");
        }
    }
}

fn setting(name: &str, default: u64) -> u64 {
    let parse = |text: String| text.parse().unwrap_or_else(|_| panic!("{name} must be a number"));
    std::env::var(name).map_or(default, parse)
}

#[test]
fn on_any_path_every_byte_arrives_in_order_both_ends_close_and_nothing_leaks() {
    let (first, count) = (setting("TIDEMARK_SIM_SEED", 0), setting("TIDEMARK_SIM_PATHS", 500));
    let failed: Vec<u64> = (first..first + count)
        .filter(|seed| catch_unwind(|| run(*seed, count == 1)).is_err())
        .inspect(|seed| println!("that was seed {seed}"))
        .collect();
    assert!(
        failed.is_empty(),
        "{} of {count} seeds failed: {failed:?}; see one with TIDEMARK_SIM_PATHS=1 TIDEMARK_SIM_SEED=N",
        failed.len()
    );
}
