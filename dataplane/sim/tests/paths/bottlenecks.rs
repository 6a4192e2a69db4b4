//! Prague on bottlenecks that are not made for it, and FQ-CoDel.

use tidemark_sim::{Aqm, Direction, Flow, jain_index};
use tidemark_stack::tcp::CongestionControl::{Bbr, Cubic, Prague};
use tidemark_stack::{Count, Span};

use crate::experiments::{Bulk, at, flow, measure, path};

fn on(aqm: Aqm, flows: &[Flow]) -> Bulk {
    let mut path = path(Some(40), 20);
    path.forward.aqm = aqm;
    measure(&path, flows, 10, 30)
}

#[test]
fn prague_finds_a_classic_bottleneck_and_leaves_cubic_its_share() {
    let shares = [true, false].map(|falls_back| {
        let prague = flow(Prague, |tcp| tcp.classic_fallback = falls_back);
        let sim = on(Aqm::CODEL, &[prague, flow(Cubic, |_| {})]);
        assert!(sim.client(0).stats()[Count::ClassicBottlenecks] > 0);
        sim.goodput(1) / (sim.goodput(0) + sim.goodput(1))
    });
    println!("CUBIC's share with and without the fall-back: {shares:?}");
    assert!(shares[0] > 0.35 && shares[1] < 0.25);
}

#[test]
fn prague_takes_no_l4s_bottleneck_for_a_classic_one() {
    for aqm in [Aqm::DUALPI2, Aqm::Step { threshold: Span::from_millis(1) }] {
        for other in [Prague, Cubic] {
            let sim = on(aqm, &[flow(Prague, |_| {}), flow(other, |_| {})]);
            assert_eq!(sim.client(0).stats()[Count::ClassicBottlenecks], 0, "{aqm:?} {other:?}");
        }
    }
}

#[test]
fn fq_codel_shares_the_link_evenly_whatever_the_congestion_control() {
    let sim = on(Aqm::FQ_CODEL, &[Prague, Bbr, Cubic].map(|it| flow(it, |_| {})));
    let rates = [0, 1, 2].map(|flow| sim.goodput(flow));
    assert!(jain_index(&rates) > 0.97 && rates.iter().sum::<f64>() > 36e6, "{rates:?}");
}

#[test]
fn each_flows_samples_have_its_own_queue_delay() {
    let mut sim = on(Aqm::DUALPI2, &[Prague, Cubic].map(|it| flow(it, |_| {})));
    sim.begin_measurement();
    let mut sums = [0.0; 2];
    for step in 1..=500 {
        sim.run_until(at(30_000 + 10 * step));
        (0..2).for_each(|flow| sums[flow] += sim.sample(flow).queue_delay.secs());
    }
    for (flow, sum) in sums.into_iter().enumerate() {
        let mean = sim.flow_report(flow, Direction::Forward).queue_delay.mean().secs();
        assert!((sum / 500.0 / mean - 1.0).abs() < 0.3, "flow {flow}: {sum}, {mean}");
    }
    assert!(sums[1] > 10.0 * sums[0]);
}
