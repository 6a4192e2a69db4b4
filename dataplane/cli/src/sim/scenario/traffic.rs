//! Refuses a scenario that asks for more packets than a run can get through.
//!
//! Hosts take no time, so only the path and the load's own pace hold a flow back. The estimate errs
//! on the low side: it is there to catch a missing or mistyped delay, rate or duration.

use tidemark_apps::{LoadSpec, Workload};
use tidemark_sim::{Flow, Link, Loss, Path};
use tidemark_tcp::Span;

use super::Scenario;

/// Some hours of a core's time.
const MOST_PACKETS: f64 = 1e10;
/// What a lost packet costs at the least, on a path with no delay.
const LEAST_REPAIR: Span = Span::from_micros(1);

pub fn check(scenario: &Scenario) -> Result<(), String> {
    let Scenario { path, flows, duration, .. } = scenario;
    let active = flows.iter().filter(|(flow, _)| flow.start < *duration);
    let wanted: f64 =
        active.map(|(flow, load)| packets(path, flow, load, *duration - flow.start)).sum();
    let largest = flows.iter().map(|(flow, _)| flow.mtu).max().unwrap_or(u16::MAX);
    let carried = links(path)
        .iter()
        .filter_map(|link| link.rate)
        .min()
        .map_or(f64::INFINITY, |rate| rate as f64 / 8.0 / f64::from(largest) * duration.secs());
    match wanted.min(carried) {
        f64::INFINITY => Err("the path has no delay and no rate, so virtual time would stand \
                              still; give [path] one, such as delay = \"10ms\""
            .to_owned()),
        packets if packets > MOST_PACKETS => Err(format!(
            "the flows would send about {packets:.0e} packets, over the limit of {MOST_PACKETS:e}; \
             shorten duration, or give [path] a lower rate or a longer delay"
        )),
        _ => Ok(()),
    }
}

fn links(path: &Path) -> [&Link; 2] {
    [&path.forward, &path.reverse]
}

/// The packets that a flow would send in `time` if the path had no rate.
fn packets(path: &Path, flow: &Flow, load: &LoadSpec, time: Span) -> f64 {
    let workload = &load.mix[0].workload;
    let window = flow.client.receive_buffer.min(flow.server.receive_buffer);
    let requests = load.requests_per_connection.map(f64::from);
    // The bytes of one exchange, and the exchanges after which a connection closes.
    let (bytes, exchanges) = match *workload {
        Workload::Send { bytes } | Workload::Recv { bytes } => {
            (bytes.unwrap_or(window), bytes.map(|_| 1.0))
        }
        Workload::Rr { size } => (size, requests),
        Workload::Crr { size } => (size, Some(1.0)),
        Workload::Http(_) | Workload::HttpSteps(_) | Workload::ByteSteps(_) => (1, requests),
        _ => return 0.0,
    };
    let segments = |bytes: u64| bytes.div_ceil(flow.mtu.max(1).into()) as f64;
    let connections = f64::from(load.connections);
    let in_all = (exchanges.filter(|_| !load.reconnect))
        .map_or(f64::INFINITY, |exchanges| connections * exchanges * segments(bytes));
    let loses = links(path).iter().any(|link| link.loss != Loss::None || link.corrupt > 0.0);
    let marks = links(path).iter().any(|link| link.marking.is_some());
    // Congestion control then sets the window, and it may be as small as one segment.
    let each_cycle = if loses || marks { 1.0 } else { segments(bytes.min(window)) };
    let one_way = |link: &Link| link.delay + link.jitter + link.coalesce;
    let round_trip = one_way(&path.forward) + one_way(&path.reverse) + flow.extra_delay;
    let think = if workload.makes_requests() { load.think } else { Span::ZERO };
    let cycle = (round_trip + think).max(if loses { LEAST_REPAIR } else { Span::ZERO });
    let flat_out = connections / cycle.secs();
    let paced = load.stages.iter().filter_map(|stage| stage.rate()).chain(load.rate);
    let churn = load.connect_rate.zip(exchanges).map(|(rate, exchanges)| rate * exchanges);
    let throttled = load.bitrate.map(|bits| segments(bits / 8) * time.secs());
    let counted = load.requests.map(|requests| requests as f64 * segments(bytes));
    let unbounded = paced.chain(churn).fold(flat_out, f64::min) * each_cycle * time.secs();
    throttled.into_iter().chain(counted).fold(in_all.min(unbounded), f64::min)
}
