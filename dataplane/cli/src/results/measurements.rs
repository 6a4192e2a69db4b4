//! All that one side of a run, or one simulated flow, counted.

use serde::{Deserialize, Serialize};
use tidemark_apps::{Counter, Limit};
use tidemark_tcp::Count;

use super::Merge;
use super::merge::{Causes, section, total};
use super::tally::{Tally, Window, seconds};
use super::transport::{Ecn, Extensions, Packets, Rates, Tcp, Totals};
use super::work::{Breaks, Work};

/// What kept a load from its schedule. Of two runs, the later in this order is the one to report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LimitedBy {
    Connections,
    Generator,
}

section! {
    Connections {
        opened: u64,
        closed: u64,
        failed: u64,
        unopened: Option<u64>,
        peak: Option<u64>,
        #[serde(flatten)]
        breaks: Breaks,
        per_second: f64,
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Measurements {
    pub duration_s: f64,
    pub packets: Packets,
    pub packets_per_second: Rates,
    pub bytes: Totals,
    pub connections: Connections,
    pub tcp: Tcp,
    pub ecn: Ecn,
    /// Merged results of the first release lack it.
    pub extensions: Option<Extensions>,
    pub drops: Causes,
    #[serde(flatten)]
    pub work: Work,
    pub limited_by: Option<LimitedBy>,
}

impl Measurements {
    /// The counts in `total`, and the rates over `window`.
    pub fn new(total: &Tally, window: &Window) -> Measurements {
        let (apps, stats) = (total.apps.total(), &total.stats);
        let rate = |what: Count| window.rate(window.stats[what]);
        let completed = window.workloads.iter().map(|counters| counters[Counter::Completed]).sum();
        let goodput = Rates::new(rate(Count::BytesTx) * 8.0, rate(Count::BytesRx) * 8.0);
        Measurements {
            duration_s: seconds(window.length),
            packets: Packets::new(stats),
            packets_per_second: Rates::new(rate(Count::PacketsTx), rate(Count::PacketsRx)),
            bytes: Totals::new(stats[Count::BytesTx], stats[Count::BytesRx]),
            connections: Connections {
                opened: stats[Count::Opened],
                closed: stats[Count::Closed],
                failed: stats[Count::Failed].saturating_sub(apps[Counter::ResetAtClose]),
                unopened: Some(stats[Count::Unopened]),
                peak: Some(total.peak),
                breaks: Breaks::new(&apps.counters),
                per_second: rate(Count::Opened),
            },
            tcp: Tcp::new(stats),
            ecn: Ecn::new(stats),
            extensions: Some(Extensions::new(stats)),
            drops: Causes::under("drops.", stats.iter()),
            work: Work::new(&apps, window.rate(completed), goodput),
            limited_by: apps.counters.limit().map(|limit| match limit {
                Limit::Generator => LimitedBy::Generator,
                _ => LimitedBy::Connections,
            }),
        }
    }

    /// The share of what was attempted that ended in an error. Each error counts once.
    pub fn error_share(&self) -> f64 {
        let Work { requests, connects, http, .. } = &self.work;
        let Breaks { interrupted, broken_idle, stalled, .. } = self.connections.breaks;
        let known = |counts: &[Option<u64>]| total(counts.iter().flatten().copied());
        let bad_statuses = total([http.status.client_errors, http.status.server_errors]);
        let unjudged = bad_statuses.saturating_sub(http.judged.unwrap_or(0));
        let of_requests = known(&[Some(requests.failed), Some(unjudged), requests.unanswered]);
        // A connect that was made for one request has failed as that request.
        let for_requests = requests.errors.of(Counter::RequestUnconnected.name()).unwrap_or(0);
        let failed_connects = connects.errors.total().saturating_sub(for_requests);
        let of_connects = known(&[Some(failed_connects), connects.unanswered]);
        let of_connections = known(&[Some(interrupted), broken_idle, stalled]);
        let errors = total([of_requests, of_connects, of_connections]);
        let attempts = match requests.due() {
            0 => total([self.connections.opened, of_connects]),
            due => total([due, of_connects, of_connections]),
        };
        errors as f64 / attempts.max(errors).max(1) as f64
    }
}

impl Merge for Measurements {
    fn merge(&mut self, other: &Measurements) {
        let Measurements {
            duration_s,
            packets,
            packets_per_second,
            bytes,
            connections,
            tcp,
            ecn,
            extensions,
            drops,
            work,
            limited_by,
        } = other;
        self.duration_s = self.duration_s.max(*duration_s);
        self.packets.merge(packets);
        self.packets_per_second.merge(packets_per_second);
        self.bytes.merge(bytes);
        self.connections.merge(connections);
        self.tcp.merge(tcp);
        self.ecn.merge(ecn);
        self.extensions.merge(extensions);
        self.drops.merge(drops);
        self.work.merge(work);
        self.limited_by = self.limited_by.max(*limited_by);
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;
    use tidemark_apps::{Latency, LoadResults};
    use tidemark_tcp::Discard;

    use super::*;

    /// A tally in which no two counters are equal.
    fn distinct() -> Tally {
        let (mut tally, mut counts) =
            (Tally { apps: LoadResults::new(1), ..Tally::default() }, 1..);
        Count::ALL.iter().zip(&mut counts).for_each(|(what, count)| tally.stats.add(*what, count));
        for (why, count) in Discard::ALL.iter().zip(&mut counts) {
            (0..count).for_each(|_| tally.stats.discard(*why));
        }
        let results = &mut tally.apps.workloads[0];
        Counter::ALL.iter().zip(&mut counts).for_each(|(what, n)| results.counters[*what] = n);
        Latency::ALL.iter().zip(counts).for_each(|(which, count)| results.record(*which, 7, count));
        tally
    }

    #[test]
    fn every_counter_is_written_under_its_name_and_is_read_back_and_merged() {
        let mut tally = distinct();
        let excused = tally.apps.total()[Counter::ResetAtClose];
        tally.stats.add(Count::Failed, excused);
        let mut sum = Measurements::new(&tally, &Window::default());
        sum.merge(&serde_json::from_str(&serde_json::to_string(&sum).unwrap()).unwrap());
        let (json, apps) = (serde_json::to_value(&sum).unwrap(), tally.apps.total());
        let field = |name: &str| name.split('.').fold(&json, |place: &Value, part| &place[part]);
        let counters = apps.counters.iter().map(|(what, count)| (what.name(), count));
        for (name, count) in distinct().stats.iter().chain(counters) {
            assert_eq!(field(name), 2 * count, "{name}");
        }
        for &which in Latency::ALL {
            let name = if which == Latency::Response { "latency" } else { which.name() };
            assert_eq!(field(&format!("{name}_us.count")), 2 * apps[which].len(), "{name}");
        }
    }
}
