//! BBR at 50 Mb/s and 40 ms.

use tidemark_sim::{Direction, Flow, Hardware, Loss, Nic, Path, Thinning, jain_index};
use tidemark_stack::Span;
use tidemark_stack::tcp::CongestionControl::{Bbr, Cubic};

use crate::experiments::{flow, measure, path};

const BDP: u64 = 250_000;

fn buffered(bytes: u64) -> Path {
    let mut path = path(Some(50), 40);
    path.forward.queue = Some(bytes);
    path
}

#[track_caller]
fn assert_fills_the_link_with_a_short_queue(path: &Path, flow: Flow) {
    let sim = measure(path, &[flow], 5, 35);
    let (goodput, queue) =
        (sim.goodput(0), sim.report(Direction::Forward).queue_delay.quantile(0.5));
    println!("{goodput:.0} b/s, median queue {queue:?}");
    assert!(goodput > 0.9 * 50e6 && queue < Span::from_millis(20));
}

#[test]
fn behind_a_deep_buffer_it_keeps_the_link_full_and_the_queue_short() {
    assert_fills_the_link_with_a_short_queue(&buffered(16 * BDP), flow(Bbr, |_| {}));
}

#[test]
fn it_does_so_under_stretch_acks_and_with_tso() {
    let mut stretched = buffered(16 * BDP);
    stretched.reverse.thinning = Some(Thinning { segments: 32, hold: Span::from_millis(10) });
    assert_fills_the_link_with_a_short_queue(&stretched, flow(Bbr, |_| {}));
    let mut offloaded = flow(Bbr, |_| {});
    offloaded.nic =
        Nic { tso: Some(Hardware::AceSafe), lro: Some(Hardware::AceSafe), trusted: true };
    assert_fills_the_link_with_a_short_queue(&buffered(16 * BDP), offloaded);
}

#[test]
fn at_half_a_percent_of_loss_it_gets_over_four_times_cubics_goodput() {
    let mut path = buffered(4 * BDP);
    path.forward.loss = Loss::Random(0.005);
    let [bbr, cubic] = [Bbr, Cubic].map(|it| measure(&path, &[flow(it, |_| {})], 5, 35).goodput(0));
    println!("BBR {bbr:.0} b/s, CUBIC {cubic:.0} b/s");
    assert!(bbr > 4.0 * cubic);
}

#[test]
fn two_flows_share_fairly_in_a_shallow_buffer_and_in_a_deep_one() {
    for bytes in [BDP, 16 * BDP] {
        let mut flows = [flow(Bbr, |_| {}), flow(Bbr, |_| {})];
        flows[1].start = Span::from_secs(2);
        let sim = measure(&buffered(bytes), &flows, 10, 60);
        let fairness = jain_index(&[sim.goodput(0), sim.goodput(1)]);
        println!("a buffer of {bytes}: Jain's index {fairness:.3}");
        assert!(fairness >= 0.9);
    }
}
