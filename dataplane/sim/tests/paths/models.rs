//! Congestion control against its published models and targets.

use tidemark_sim::{Aqm, Direction, jain_index};
use tidemark_stack::tcp::Congestion::{self, Cubic, Dctcp, Prague, Reno};
use tidemark_stack::tcp::EcnMode;
use tidemark_stack::{Count, Span};

use crate::experiments::*;

fn assert_follows_its_model(congestion: Congestion, rtt_millis: u64) {
    for every in [10_000, 1000, 100] {
        let (window, model) = window_under_loss(congestion, every, rtt_millis);
        assert!((window / model - 1.0).abs() <= 0.25, "1 in {every}: {window} for {model}");
    }
}

#[test]
fn reno_is_within_a_quarter_of_the_square_root_model() {
    assert_follows_its_model(Reno, 100);
}

#[test]
fn cubic_is_within_a_quarter_of_its_response_function_at_100_ms() {
    assert_follows_its_model(Cubic, 100);
}

#[test]
fn cubic_is_within_a_quarter_of_its_response_function_at_10_ms() {
    assert_follows_its_model(Cubic, 10);
}

#[test]
fn two_equal_flows_share_fairly_and_fill_the_link() {
    for congestion in [Reno, Cubic] {
        let rates = two_equal_flows(congestion);
        assert!(jain_index(&rates) >= 0.95, "{congestion:?}: {rates:?}");
        assert!(rates[0] + rates[1] > 45e6, "{congestion:?}: {rates:?}");
    }
}

#[test]
fn prague_fills_dualpi2_with_under_two_milliseconds_of_queue() {
    let report = on_dualpi2(&[Prague]).report(Direction::Forward);
    assert!(report.utilisation.unwrap() >= 0.95, "{:?}", report.utilisation);
    assert!(report.queue_delay.quantile(0.99) < Span::from_millis(2));
}

#[test]
fn prague_shares_dualpi2_with_cubic_within_a_factor_of_two() {
    let sim = on_dualpi2(&[Prague, Cubic]);
    let ratio = sim.goodput(0) / sim.goodput(1);
    assert!((0.5..=2.0).contains(&ratio), "{ratio}");
    assert!(
        sim.flow_report(0, Direction::Forward).queue_delay.quantile(0.99) < Span::from_millis(2)
    );
}

#[test]
fn abe_raises_throughput_on_codel() {
    for (congestion, gain) in [(Reno, 1.05), (Cubic, 1.0)] {
        let (with, without) = (on_codel(congestion, true), on_codel(congestion, false));
        assert!(with > gain * without, "{congestion:?}: {with} against {without}");
    }
}

#[test]
fn dctcp_fills_a_link_with_a_shallow_step_and_loses_nothing_on_either_feedback() {
    for ecn in [EcnMode::Accurate, EcnMode::Classic] {
        let mut path = path(Some(200), 2);
        path.forward.aqm = Aqm::Step { threshold: Span::from_micros(600) };
        let mut sim = bulk(&path, &[flow(Dctcp, |tcp| tcp.ecn = ecn)], None);
        sim.run_until(at(500));
        sim.begin_measurement();
        sim.run_until(at(2500));
        let report = sim.report(Direction::Forward);
        assert!(report.utilisation.unwrap() > 0.97, "{:?}", report.utilisation);
        assert!(report.queue_delay.quantile(0.99) < Span::from_millis(1));
        assert_eq!(sim.client(0).stats()[Count::Retransmits], 0);
    }
}

#[test]
fn prague_rates_hardly_depend_on_rtts_below_25_ms() {
    let mut path = path(Some(100), 4);
    path.forward.aqm = Aqm::DUALPI2;
    let mut flows = [flow(Prague, |_| {}), flow(Prague, |_| {})];
    flows[1].extra_delay = Span::from_millis(16);
    let mut sim = bulk(&path, &flows, None);
    sim.run_until(at(10_000));
    sim.begin_measurement();
    sim.run_until(at(20_000));
    let ratio = sim.goodput(0) / sim.goodput(1);
    assert!((0.67..1.5).contains(&ratio), "RTTs of 1 to 5 gave rates of {ratio} to 1");
}

#[test]
fn prague_keeps_the_queue_short_with_windows_below_two_segments() {
    // The path holds 8 packets, where 16 windows of two segments would queue for 7 ms.
    let mut path = path(Some(40), 2);
    path.forward.aqm = Aqm::Step { threshold: Span::from_millis(1) };
    let mut sim = bulk(&path, &vec![flow(Prague, |_| {}); 16], None);
    sim.run_until(at(3000));
    sim.begin_measurement();
    sim.run_until(at(6000));
    let report = sim.report(Direction::Forward);
    assert!(report.queue_delay.mean() < Span::from_millis(2), "{:?}", report.queue_delay.mean());
    assert!(report.utilisation.unwrap() > 0.9, "{:?}", report.utilisation);
}

#[test]
fn pacing_keeps_slow_start_out_of_the_queue() {
    let longest_wait = |pacing| {
        let mut sim =
            bulk(&path(Some(100), 50), &[flow(Cubic, |tcp| tcp.pacing = pacing)], Some(400_000));
        sim.run_until(at(1000));
        assert!(sim.client(0).app().is_done());
        sim.report(Direction::Forward).queue_delay.max()
    };
    assert!(longest_wait(true) * 10 < longest_wait(false));
}

#[test]
fn prague_takes_the_classic_queue_and_renos_share_when_its_peer_lacks_accecn() {
    let mut path = path(Some(40), 20);
    path.forward.aqm = Aqm::DUALPI2;
    let mut flows = [flow(Prague, |_| {}), flow(Reno, |_| {})];
    flows[0].server.ecn = EcnMode::Classic;
    let sim = measure(&path, &flows, 10, 40);
    assert!(sim.flow_report(0, Direction::Forward).queue_delay.mean() > Span::from_millis(5));
    assert!(jain_index(&[sim.goodput(0), sim.goodput(1)]) > 0.95);
}

#[test]
fn prague_answers_loss_as_reno_does() {
    let [prague, reno] = [Prague, Reno].map(|control| window_under_loss(control, 1000, 100).0);
    assert!((prague / reno - 1.0).abs() < 0.15, "{prague} against {reno}");
}
