//! One interval as one line.

use crate::results::Point;
use crate::results::units::{bits, count, time};

/// The line for `point`. Trouble shows only where there is some.
pub fn progress(point: &Point, has_latency: bool) -> String {
    let Point { requests, connections, goodput_bps, .. } = point;
    let [rate, opened, open] =
        [requests.per_second, connections.per_second, connections.open as f64].map(count);
    let [tx, rx] = [goodput_bps.tx, goodput_bps.rx].map(bits);
    let seconds = (point.time_s * 100.0).round() / 100.0;
    let mut line = format!(
        "{seconds:>4} s {rate:>6} req/s  tx {tx:>9}  rx {rx:>9}  {open:>5} open {opened:>6} new/s"
    );
    if let Some(latency) = point.latency().filter(|_| has_latency) {
        line += &format!("  p50 {:>7}  p99 {:>7}", time(latency.p50), time(latency.p99));
    }
    let trouble = [
        (requests.failed, "requests failed"),
        (requests.unsent.unwrap_or(0), "unsent"),
        (point.backlog(), "overdue"),
        (point.stuck_handshakes(), "opening"),
        (connections.failed, "connections failed"),
        (point.tcp.retransmits, "retransmitted"),
        (point.marks(), "CE"),
        (point.dropped, "dropped"),
    ];
    for (number, what) in trouble.into_iter().filter(|(number, _)| *number > 0) {
        line += &format!("  {} {what}", count(number as f64));
    }
    if point.warmup { line + "  (warm-up)" } else { line }
}
