//! The cases of the draft's Appendix A, each under its number.

mod path;

use super::UNBOUNDED;
use super::filters::PROBE_RTT_INTERVAL;
use super::loss::BETA;
use super::states::PROBE_RTT_DURATION;
use super::states::State::{self, *};
use crate::{Count, Phase, Span};
use path::{MSS, Path, Source, mbps, ms};

/// 10 Mb/s and 40 ms: 35 segments fill it.
fn usual() -> Path {
    Path::new(mbps(10.0), ms(40))
}

fn in_state(state: State) -> Path {
    let mut path = usual();
    path.reach(state);
    path
}

/// In Up, after losses at a shallow buffer have set the long-term bound.
fn bounded(rate: f64) -> Path {
    let mut path = Path::with(rate, ms(40), |path| path.buffer = ms(10));
    path.until(|it| it.bbr().inflight_longterm != UNBOUNDED);
    path.reach(Up);
    path
}

#[track_caller]
fn assert_near(value: f64, expected: f64, share: f64) {
    assert!((value / expected - 1.0).abs() <= share, "{value} is not within {share} of {expected}");
}

#[track_caller]
fn assert_paces_at(path: &Path, gain: f64) {
    assert_near(path.info().pacing_rate.unwrap() as f64, gain * 0.99 * path.bbr().bw(), 0.001);
}

#[test]
fn a01_startup_ends_on_a_plateau() {
    let mut path = usual();
    let before = path.leave();
    let bbr = path.bbr();
    assert_eq!((before.full_pipe.flat_rounds, bbr.full_pipe.flat_rounds), (2, 3));
    assert!(!before.full_pipe.was_reached && bbr.full_pipe.was_reached && bbr.full_pipe.is_reached);
    assert_near(bbr.max_bw.get(), path.rate, 0.02);
    assert_eq!(bbr.state, Drain);
}

#[test]
fn a02_startup_ends_on_loss_though_the_application_is_the_limit() {
    let mut path = Path::with(mbps(100.0), ms(40), |path| path.source = Source::Every(ms(2), 5));
    path.run(ms(1000));
    assert!(path.state() == Startup && path.info().delivery_rate.unwrap().is_app_limited);
    path.loses_every = Some(10);
    let before = path.leave();
    let bbr = path.bbr();
    assert!(before.full_pipe.flat_rounds < 2 && bbr.undo.state == Some(Startup));
    assert!(bbr.full_pipe.was_reached && bbr.full_pipe.is_reached);
    assert!(bbr.inflight_longterm < UNBOUNDED);
    // With no queue to drain, one ACK may take it through Drain and out again.
    assert!(matches!(bbr.state, Drain | Down | Cruise));
}

#[test]
fn a03_drain_ends_when_the_queue_has_gone() {
    let mut path = in_state(Drain);
    assert_paces_at(&path, 0.5);
    let (bdp, round) = (path.bbr().bdp_at(path.bbr().bw()), path.bbr().rounds.count);
    assert!(path.pipe() > bdp * 3 / 2);
    path.until(|it| it.state() != Drain || it.pipe() <= bdp);
    assert!(path.state().is_probe_bw() && path.pipe() <= bdp);
    assert!(path.bbr().rounds.count <= round + 3);
}

#[test]
fn a04_drain_ends_after_three_rounds_whatever_is_in_flight() {
    let mut path = in_state(Drain);
    let round = path.bbr().rounds.count;
    assert_eq!(path.bbr().probe.from_round, round);
    // The draft's 10% would leave half the rate to drain with, and the queue would go in time.
    path.rate *= 0.45;
    path.leave();
    assert_eq!((path.state(), path.bbr().rounds.count), (Down, round + 4));
    assert!(path.pipe() > path.bbr().bdp_at(path.bbr().bw()));
}

#[test]
fn a05_up_ends_on_a_plateau() {
    let mut path = in_state(Up);
    assert_paces_at(&path, 1.25);
    let before = path.leave();
    assert_eq!((before.full_pipe.flat_rounds, path.bbr().full_pipe.flat_rounds), (2, 3));
    assert_eq!((path.state(), path.dropped), (Down, 0));
}

#[test]
fn a06_up_ends_on_loss_though_the_application_is_the_limit() {
    let mut path = in_state(Up);
    path.source = Source::Every(ms(4), 2);
    path.run(ms(600));
    assert!(path.state() == Up && path.info().delivery_rate.unwrap().is_app_limited);
    path.loses_every = Some(10);
    path.leave();
    assert!(matches!(path.state(), Down | Cruise) && path.bbr().probe.was_too_high);
    // §5.5.10.2: such a flight says nothing of what the path holds.
    assert_eq!(path.bbr().inflight_longterm, UNBOUNDED);
}

#[test]
fn a07_without_loss_a_limited_application_stays_in_startup_or_up() {
    for (mut path, state) in [(usual(), Startup), (in_state(Refill), Up)] {
        path.source = Source::Every(ms(10), 2);
        path.until(|it| it.state() == state);
        // Only ProbeRTT, once it is due, would take it elsewhere.
        path.watch(ms(1500), |it| assert_eq!(it.state(), state));
    }
}

#[test]
fn a08_down_ends_when_the_queue_has_gone_and_there_is_headroom() {
    for mut path in [in_state(Up), bounded(mbps(10.0))] {
        path.reach(Down);
        assert_paces_at(&path, 0.9);
        let is_drained = |it: &Path| {
            let bbr = it.bbr();
            it.pipe() <= bbr.bdp_at(bbr.max_bw.get()).min(bbr.inflight_with_headroom())
        };
        assert!(!is_drained(&path));
        path.leave();
        assert!(path.state() == Cruise && is_drained(&path));
    }
}

#[test]
fn a09_down_ends_when_the_next_probe_is_due() {
    let mut path = Path::new(mbps(50.0), ms(16));
    path.reach(Up);
    path.reach(Down);
    path.rate *= 0.89;
    let (due_at, entered) = (path.bbr().probe.due_at, path.now);
    assert!((ms(2000)..ms(3000)).contains(&(due_at - entered)));
    let before = path.leave();
    assert_eq!(path.state(), Refill);
    // The wait ends by the clock or after 63 rounds, whichever comes first.
    assert!(path.now > due_at || path.bbr().rounds.count - before.probe.from_round == 63);
}

#[test]
fn a10_probe_rtt_comes_after_five_seconds_and_halves_the_flight() {
    let mut path = usual();
    let start = path.now;
    let before = path.reach(ProbeRtt);
    assert!(before.state.is_probe_bw());
    assert_near((path.now - start).secs(), PROBE_RTT_INTERVAL.secs(), 0.02);
    assert_near(path.info().cwnd as f64, 0.5 * path.bdp() as f64, 0.05);
    let entered = path.now;
    path.leave();
    assert!((PROBE_RTT_DURATION..ms(400)).contains(&(path.now - entered)));
    assert_eq!(path.state(), Cruise);
    assert_near(path.run(ms(1000)), path.rate, 0.05);
}

#[test]
fn a11_an_idle_time_stands_in_for_probe_rtt() {
    let mut path = in_state(Cruise);
    path.source = Source::Nothing;
    path.run(ms(6000));
    let cwnd = path.info().cwnd;
    assert!(path.pipe() == 0 && !path.bbr().idle_restart);
    path.source = Source::Plenty;
    path.step();
    assert!(path.bbr().idle_restart && path.info().cwnd == cwnd);
    assert_paces_at(&path, 1.0);
    path.watch(ms(2000), |it| assert_ne!(it.state(), ProbeRtt));
}

#[test]
fn a12_startup_finds_the_bandwidth_behind_aggregation() {
    let mut path = Path::with(mbps(40.0), ms(20), |path| path.ack_slot = ms(15));
    path.until(|it| it.bbr().full_pipe.was_reached);
    let bbr = path.bbr();
    assert!(bbr.rounds.count <= 10, "the rate did not double in each round");
    assert!((0.98..1.3).contains(&(bbr.max_bw.get() / path.rate)), "{}", bbr.max_bw.get());
    assert!(bbr.aggregation.extra_acked() as f64 > 0.5 * path.rate * 0.015);
    assert!(path.info().cwnd > 2 * path.bdp());
}

#[test]
fn a13_the_window_makes_room_for_aggregation_and_forgets_it_after_ten_rounds() {
    let mut path = Path::new(mbps(20.0), ms(10));
    path.reach(Cruise);
    path.run(ms(200));
    assert!(path.bbr().aggregation.extra_acked() < 4 * MSS);
    path.ack_slot = ms(25);
    path.run(ms(1000));
    assert!(path.run(ms(2000)) > 0.95 * path.rate);
    let extra = path.bbr().aggregation.extra_acked();
    assert!(
        extra as f64 > 0.9 * path.rate * 0.025 && path.info().cwnd >= 2 * path.bdp() + extra / 2
    );
    // A link that stays full shows an excess of its own.
    (path.ack_slot, path.source) = (Span::ZERO, Source::Every(ms(10), 2));
    let round = path.bbr().rounds.count;
    path.until(|it| it.bbr().aggregation.extra_acked() < extra / 4);
    let rounds = path.bbr().rounds.count - round;
    assert!((9..=13).contains(&rounds), "{rounds}");
}

#[test]
fn a14_a_path_that_holds_less_than_a_segment_keeps_four_in_flight() {
    let mut path = Path::new(mbps(1.0), ms(2));
    assert!(path.bdp() < MSS);
    path.until(|it| it.state().is_probe_bw());
    let goodput = path.watch(ms(12_000), |it| assert!(it.info().cwnd >= 4 * MSS));
    assert_near(goodput, path.rate, 0.05);
    assert_near(path.bbr().max_bw.get(), path.rate, 0.02);
    path.reach(Cruise);
    assert_paces_at(&path, 1.0);
}

#[test]
fn a15_ten_times_the_bandwidth_is_found_in_steps_that_double() {
    let mut path = bounded(mbps(10.0));
    path.reach(Down);
    path.rate *= 10.0;
    let (mut bounds, mut rounds_up, mut round) = (Vec::new(), 0, 0);
    path.until(|it| {
        let bbr = it.bbr();
        if bbr.state == Up && std::mem::replace(&mut round, bbr.rounds.count) != bbr.rounds.count {
            bounds.push(bbr.inflight_longterm / MSS);
            rounds_up += 1;
        }
        bbr.max_bw.get() > 0.98 * it.rate
    });
    let steps = Vec::from_iter(bounds.windows(2).map(|pair| pair[1] as f64 - pair[0] as f64));
    let doublings = steps.windows(2).filter(|it| it[0] > 0.0 && it[1] >= 1.5 * it[0]).count();
    assert!(doublings >= 4 && rounds_up <= 30, "{bounds:?}");
}

#[test]
fn a16_a_tenth_of_the_bandwidth_is_followed_at_once_and_learnt_in_two_cycles() {
    let mut path = Path::with(mbps(100.0), ms(20), |path| path.buffer = ms(20));
    path.reach(Cruise);
    path.rate /= 10.0;
    let start = path.now;
    path.until(|it| it.bbr().bw_shortterm < 1.1 * it.rate);
    assert!(path.now - start < ms(1000) && path.bbr().max_bw.get() > 9.0 * path.rate);
    for _ in 0..2 {
        path.reach(Refill);
        path.until(|it| !it.state().is_accelerating());
    }
    path.reach(Refill);
    assert_near(path.bbr().max_bw.get(), path.rate, 0.02);
}

#[test]
fn a17_behind_a_policer_it_settles_at_the_token_rate() {
    let policed = mbps(5.0);
    let mut path = Path::with(mbps(20.0), ms(40), |path| path.policer = Some((policed, 2e6)));
    path.until(|it| it.dropped > 0);
    assert!(path.state().is_probe_bw());
    path.until(|it| it.bbr().bw_shortterm < 1.2 * policed);
    assert!(path.bbr().inflight_shortterm < path.bdp() / 2);
    path.run(ms(10_000));
    let (sent, dropped) = (path.sent, path.dropped);
    assert_near(path.run(ms(20_000)), policed, 0.1);
    let loss = (path.dropped - dropped) as f64 / (path.sent - sent) as f64;
    // At the link's rate it would lose three segments in four.
    assert!(loss < 0.1, "{loss}");
}

/// Has `delays` make a recovery of the kind `phase` in Up, and sees it undone.
fn undo(delays: impl IntoIterator<Item = Span>, phase: Phase) {
    let mut path = in_state(Up);
    let before = path.bbr().clone();
    path.delays.extend(delays);
    path.until(|it| it.info().phase == phase && !it.state().is_accelerating());
    let (bbr, cwnd) = (path.bbr(), path.bbr().prior_cwnd);
    assert_eq!(bbr.undo.state, Some(Up));
    assert_eq!(
        (bbr.undo.bw_shortterm, bbr.undo.inflight_shortterm, bbr.undo.inflight_longterm),
        (before.bw_shortterm, before.inflight_shortterm, before.inflight_longterm)
    );
    assert!(bbr.inflight_longterm < UNBOUNDED);
    path.until(|it| it.stats[Count::Undone] > 0);
    let bbr = path.bbr();
    assert!(matches!(bbr.state, Refill | Up) && bbr.inflight_longterm == UNBOUNDED);
    assert_eq!((bbr.bw_shortterm, bbr.inflight_shortterm), (f64::INFINITY, UNBOUNDED));
    assert!(path.info().cwnd >= cwnd.min(2 * path.bdp()) && path.dropped == 0);
    let undone_at = path.now;
    path.until(|it| it.state() == Up);
    assert!(path.now - undone_at < ms(200));
}

#[test]
fn a18_a_spurious_fast_recovery_is_undone() {
    undo([ms(20)], Phase::FastRecovery);
}

#[test]
fn a19_a_spurious_timeout_is_undone() {
    undo([ms(600); 120], Phase::RtoRecovery);
}

#[test]
fn a20_probe_rtt_in_startup_returns_to_startup() {
    let mut path = Path::with(mbps(10.0), ms(40), |path| path.source = Source::Every(ms(10), 2));
    assert_eq!(path.reach(ProbeRtt).state, Startup);
    path.leave();
    assert!(path.state() == Startup && !path.bbr().full_pipe.was_reached);
    path.source = Source::Plenty;
    path.reach(Drain);
    assert_near(path.bbr().max_bw.get(), path.rate, 0.02);
}

#[test]
fn a21_loss_in_up_lowers_the_long_term_bound_by_no_more_than_beta() {
    let mut path = bounded(mbps(10.0));
    path.loses_every = Some(4);
    let before = path.leave();
    let (bbr, target) = (path.bbr(), before.bdp_at(before.bw()).min(before.inflight_longterm));
    assert!(matches!(bbr.state, Down | Cruise) && bbr.probe.was_too_high);
    assert!(!before.full_pipe.is_reached && bbr.inflight_longterm < before.inflight_longterm);
    assert!(bbr.inflight_longterm as f64 >= BETA * target as f64 - 1.0);
}

#[test]
fn a22_a_pause_in_refill_leaves_the_bandwidth_as_it_was() {
    let mut path = in_state(Refill);
    let max_bw = path.bbr().max_bw.get();
    path.source = Source::Every(ms(20), 2);
    path.leave();
    assert_eq!(path.state(), Up);
    path.run(ms(1000));
    let sample = path.info().delivery_rate.unwrap();
    assert!(sample.is_app_limited && sample.per_second() < max_bw / 2.0);
    assert_near(path.bbr().max_bw.get(), max_bw, 0.001);
    path.source = Source::Plenty;
    path.leave();
    assert_eq!(path.state(), Down);
}
