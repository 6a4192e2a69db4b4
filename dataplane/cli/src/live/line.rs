//! One interval as one line.

use crate::results::Point;
use crate::results::units::{bits, count, time};

/// The line for `point`. Trouble shows only where there is some.
pub fn progress(point: &Point, has_latency: bool) -> String {
    let (requests, opened) = (count(point.rate(point.completed)), count(point.rate(point.opened)));
    let ([tx, rx], open) = (point.goodput().map(bits), count(point.open as f64));
    let seconds = (point.time * 100.0).round() / 100.0;
    let mut line = format!(
        "{seconds:>4} s {requests:>6} req/s  tx {tx:>9}  rx {rx:>9}  {open:>5} open {opened:>6} new/s"
    );
    if has_latency && point.completed > 0 {
        line += &format!("  p50 {:>7}  p99 {:>7}", time(point.latency[0]), time(point.latency[1]));
    }
    let trouble = [
        (point.failed, "requests failed"),
        (point.connections_failed, "connections failed"),
        (point.retransmits, "retransmitted"),
        (point.ce_received + point.ce_fed_back, "CE"),
        (point.drops, "dropped"),
    ];
    for (number, what) in trouble.into_iter().filter(|(number, _)| *number > 0) {
        line += &format!("  {} {what}", count(number as f64));
    }
    if point.is_warmup { line + "  (warm-up)" } else { line }
}
