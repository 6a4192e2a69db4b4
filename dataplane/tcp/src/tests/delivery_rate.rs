//! Delivery-rate samples, worked out by hand from §4.1 of the BBR draft. The RTT is 100 ms.

use super::trace::{Trace, plain, segments};

/// The bytes, the milliseconds and the application-limited mark of the latest sample.
fn sample(trace: &mut Trace) -> Option<(u64, u64, bool)> {
    let rate = trace.info().delivery_rate?;
    Some((rate.bytes, rate.interval.nanos() / 1_000_000, rate.is_app_limited))
}

fn sending(len: u32) -> Trace {
    Trace::open(plain(), "sackok")
        .run(&format!("send {len} \n {}", segments(0, 10.min(len / 1000))))
}

#[test]
fn a_sample_is_all_that_was_delivered_since_its_segment_was_sent() {
    let mut trace = sending(40_000).run(&format!("+100ms < . 1 ack=2001 \n {}", segments(10, 14)));
    assert_eq!(sample(&mut trace), Some((2000, 100, false)));
    trace = trace.run(&format!("+25ms < . 1 ack=10001 \n {}", segments(14, 30)));
    assert_eq!(sample(&mut trace), Some((10_000, 125, false)));
    // These left when 2,000 bytes had been delivered.
    trace = trace.run(&format!("+85ms < . 1 ack=14001 \n {}", segments(30, 38)));
    assert_eq!(sample(&mut trace), Some((12_000, 110, false)));
}

#[test]
fn data_sent_after_the_queue_ran_dry_is_marked_as_limited_by_the_application() {
    let mut trace =
        sending(3000).run(&format!("+10ms send 3000 \n {} +90ms < . 1 ack=3001", segments(3, 6)));
    assert_eq!(sample(&mut trace), Some((3000, 100, false)));
    trace = trace.run("+10ms < . 1 ack=5001");
    assert_eq!(sample(&mut trace), Some((5000, 110, true)));
}

#[test]
fn congestion_control_gets_samples_during_recovery() {
    let mut trace = sending(10_000).run("+100ms < . 1 ack=1 sack=1001:5001 \n > . 1:1001 ack=1");
    assert_eq!(sample(&mut trace), Some((4000, 100, false)));
    trace = trace.run("+20ms < . 1 ack=1 sack=1001:9001 \n count tcp.recoveries 1");
    assert_eq!(sample(&mut trace), Some((8000, 120, false)));
}
