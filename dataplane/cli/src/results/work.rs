//! The sections of the results that the applications count.
//!
//! A count is optional where the first release of schema 1 did not write it.

use serde::{Deserialize, Serialize};
use tidemark_apps::{Counter, Counters, Results};
use tidemark_tcp::Config;

use super::Merge;
use super::iperf3::Iperf3;
use super::latency::Latencies;
use super::merge::{Causes, section, total};
use super::tally::Window;
use super::tls::{Http2, Tls};
use super::transport::Rates;

pub(super) fn causes(prefix: &str, counters: &Counters) -> Causes {
    Causes::under(prefix, counters.iter().map(|(what, count)| (what.name(), count)))
}

section! {
    Requests(counters: &Counters, per_second: f64) {
        completed: u64 = counters[Counter::Completed],
        failed: u64 = counters[Counter::Failed],
        cut_off: u64 = counters[Counter::CutOff],
        unsent: u64 = counters[Counter::Unsent],
        unanswered: Option<u64> = Some(counters[Counter::Unanswered]),
        retried: u64 = counters[Counter::Retried],
        late: u64 = counters[Counter::Late],
        waited: u64 = counters[Counter::Waited],
        unsent_by_generator: Option<u64> = Some(counters[Counter::UnsentByGenerator]),
        errors: Causes = causes("requests.errors.", counters),
        per_second: f64 = per_second,
    }
}

impl Requests {
    /// All that fell due.
    pub fn due(&self) -> u64 {
        total([self.completed, self.failed, self.cut_off, self.unsent])
    }
}

section! {
    Connects(counters: &Counters) {
        completed: u64 = counters[Counter::Connected],
        cut_off: Option<u64> = Some(counters[Counter::ConnectCutOff]),
        unanswered: Option<u64> = Some(counters[Counter::ConnectUnanswered]),
        skipped: Option<u64> = Some(counters[Counter::ConnectSkipped]),
        errors: Causes = causes("connects.errors.", counters),
    }
}

section! {
    /// Open connections that went wrong with no request on them.
    Breaks(counters: &Counters) {
        interrupted: u64 = counters[Counter::Interrupted],
        broken_idle: Option<u64> = Some(counters[Counter::BrokenIdle]),
        stalled: Option<u64> = Some(counters[Counter::Stalled]),
        reset_at_close: Option<u64> = Some(counters[Counter::ResetAtClose]),
    }
}

section! {
    Statuses(counters: &Counters) {
        #[serde(rename = "1xx")]
        interim: u64 = counters[Counter::Http1xx],
        #[serde(rename = "2xx")]
        successful: u64 = counters[Counter::Http2xx],
        #[serde(rename = "3xx")]
        redirections: u64 = counters[Counter::Http3xx],
        #[serde(rename = "4xx")]
        client_errors: u64 = counters[Counter::Http4xx],
        #[serde(rename = "5xx")]
        server_errors: u64 = counters[Counter::Http5xx],
    }
}

section! {
    Http(results: &Results) {
        status: Statuses = Statuses::new(&results.counters),
        codes: Option<Causes> = Some(results.statuses().into_iter().collect()),
        unverified: u64 = results[Counter::HttpUnverified],
        judged: Option<u64> = Some(results[Counter::HttpJudged]),
        unexpected: Option<u64> = Some(results[Counter::HttpUnexpected]),
    }
}

section! {
    Payload(counters: &Counters) {
        queued: u64 = counters[Counter::BytesQueued],
        received: u64 = counters[Counter::BytesReceived],
        verified: u64 = counters[Counter::BytesVerified],
    }
}

section! {
    /// What a whole run and one workload of a mix both have.
    Work(results: &Results, requests_per_second: f64, goodput_bps: Rates) {
        requests: Requests = Requests::new(&results.counters, requests_per_second),
        connects: Connects = Connects::new(&results.counters),
        http: Http = Http::new(results),
        http2: Option<Http2> = Some(Http2::new(&results.counters)),
        tls: Option<Tls> = Some(Tls::new(&results.counters)),
        iperf3: Option<Iperf3> = Some(Iperf3::new(&results.counters)),
        payload: Payload = Payload::new(&results.counters),
        integrity_errors: u64 = results[Counter::IntegrityErrors],
        goodput_bps: Rates = goodput_bps,
        #[serde(flatten)]
        latencies: Latencies = Latencies::new(results),
    }
}

/// What a workload of a mix, or a simulated flow, is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Label {
    pub workload: String,
    pub congestion: String,
}

impl Label {
    pub fn new(workload: &tidemark_apps::Workload, tcp: &Config) -> Label {
        Label { workload: workload.name().to_owned(), congestion: tcp.control().name().to_owned() }
    }
}

/// Only parts with equal labels are merged.
impl Merge for Label {
    fn merge(&mut self, _: &Label) {}
}

section! {
    /// One workload of a mix.
    Workload {
        #[serde(flatten)]
        label: Label,
        connections: Breaks,
        #[serde(flatten)]
        work: Work,
    }
}

impl Workload {
    /// The workload `index` of the mix, with its counts in `total` and its rates over `window`.
    pub fn new(label: Label, total: &Results, window: &Window, index: usize) -> Workload {
        let rate =
            |what| window.workloads.get(index).map_or(0.0, |counters| window.rate(counters[what]));
        let goodput =
            Rates::new(rate(Counter::BytesQueued) * 8.0, rate(Counter::BytesReceived) * 8.0);
        let work = Work::new(total, rate(Counter::Completed), goodput);
        Workload { label, connections: Breaks::new(&total.counters), work }
    }
}
