//! Whether a run failed, and why.

use serde::{Deserialize, Serialize};
use tidemark_apps::{Counter, Workload};

use super::document::Document;
use super::tls::NEEDS_TLS;
use super::units;
use super::work::Work;

/// How a run fared against one threshold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    /// Its key in `[thresholds]`.
    pub name: String,
    pub limit: f64,
    /// `None` if there was nothing to measure, which is a miss.
    pub measured: Option<f64>,
    pub held: bool,
}

impl Verdict {
    /// For a figure that must not be above `limit`.
    pub fn ceiling(name: &str, limit: f64, measured: Option<f64>) -> Verdict {
        let held = measured.is_some_and(|measured| measured <= limit);
        Verdict { name: name.to_owned(), limit, measured, held }
    }

    /// For a figure that must not be below `limit`.
    pub fn floor(name: &str, limit: f64, measured: Option<f64>) -> Verdict {
        let held = measured.is_some_and(|measured| measured >= limit);
        Verdict { name: name.to_owned(), limit, measured, held }
    }

    /// The figure and its limit, as a phrase.
    pub fn phrase(&self) -> String {
        let (name, limit) = (self.name.as_str(), self.limit);
        let Some(measured) = self.measured else {
            return format!("{name} was not measured, as no request completed");
        };
        let (above, below) = if self.held { ("within", "at least") } else { ("over", "under") };
        let both = |format: fn(f64) -> String| (format(measured), format(limit));
        match name {
            "errors" => {
                let (measured, limit) = both(units::percent);
                format!("errors at {measured} are {above} {limit}")
            }
            "rate" => {
                let (measured, limit) = both(units::count);
                format!("{measured} requests/s is {below} {limit}")
            }
            "goodput" => {
                let (measured, limit) = both(units::bits);
                format!("goodput {measured} is {below} {limit}")
            }
            _ => {
                let (measured, limit) = both(units::time);
                format!("{name} latency {measured} is {above} {limit}")
            }
        }
    }
}

/// A phrase for each of `verdicts` that is a miss.
pub fn misses(verdicts: &[Verdict]) -> Vec<String> {
    verdicts.iter().filter(|verdict| !verdict.held).map(Verdict::phrase).collect()
}

/// A sentence that names each of `verdicts` that is a miss, if any is.
pub fn missed_thresholds(verdicts: &[Verdict]) -> Option<String> {
    let missed = misses(verdicts);
    (!missed.is_empty()).then(|| format!("a threshold was missed: {}", missed.join("; ")))
}

const CONNECT_CAUSES: &[(Counter, &str)] = &[
    (
        Counter::ConnectNoNeighbour,
        "no ARP reply or NDP reply from the target or gateway; check the link, VLAN and addresses",
    ),
    (Counter::ConnectRefused, "the target refused; check that it listens on that port"),
    (Counter::ConnectNoSeq64, "the target or the path does not take 64-bit sequence numbers"),
    (Counter::ConnectUnreachable, "ICMP says that the target is unreachable"),
    (
        Counter::ConnectTimedOut,
        "the handshake timed out; look for a firewall, or a missing route back",
    ),
    (Counter::ConnectNoRoute, "there is no route to the target; give --gateway"),
    (Counter::ConnectNoPort, "no source port is free; give --addr a range"),
    (Counter::ConnectTableFull, "the connection table is full; raise limits.connections"),
];

const MISSED_CHECKS: &[(Counter, &str)] = &[
    (Counter::RequestUnexpectedStatus, "the status was not the one expected"),
    (Counter::RequestUnexpectedBody, "the body lacked the expected text"),
    (Counter::RequestUnexpectedBytes, "the answer was not the bytes expected; --pcap shows it"),
];

/// Why a load that nothing but its number of requests was to end did not make them all.
pub fn shortfall(results: &Document, asked: u64) -> Option<String> {
    let requests = &results.work().requests;
    let made = requests.completed + requests.failed;
    let why =
        if requests.unsent > 0 { "the target stopped answering" } else { "no connection was left" };
    (made < asked && !results.interrupted).then(|| {
        format!(
            "only {} of the {} requests were made: {why}",
            units::exact(made),
            units::exact(asked)
        )
    })
}

fn nothing_connected(Work { connects, tls, .. }: &Work) -> String {
    if let Some(&(_, advice)) =
        tls.as_ref().map(|tls| tls.advice(false)).unwrap_or_default().first()
    {
        return format!("no TLS handshake succeeded: {advice}");
    }
    let counted =
        |(counter, cause): &(Counter, _)| Some((connects.errors.of(counter.name())?, *cause));
    let commonest = CONNECT_CAUSES.iter().filter_map(counted).max_by_key(|(count, _)| *count);
    let unanswered = "no handshake was answered, though none had yet timed out; look for a \
                      firewall, or a missing route back";
    format!("nothing connected: {}", commonest.map_or(unanswered, |(_, cause)| cause))
}

/// Why a workload achieved nothing, if it did not.
fn fruitless(workload: &Workload, work: &Work, results: &Document) -> Option<String> {
    let Work { requests, connects, payload, .. } = work;
    let tried_to_connect = connects.errors.total() > 0 || connects.cut_off > Some(0);
    let missed = MISSED_CHECKS.iter().find(|(cause, _)| requests.errors.of(cause.name()).is_some());
    let (tls, statuses) = (work.tls.as_ref(), &work.http.status);
    let why = match workload {
        _ if connects.completed == 0 && tls.is_some_and(|tls| tls.failed > 0) => {
            return Some(nothing_connected(work));
        }
        Workload::Idle => return None,
        Workload::Iperf3(_) => return work.iperf3.as_ref()?.failure(),
        _ if requests.completed == 0 && tls.is_some_and(|tls| tls.failed > 0) => {
            return Some(nothing_connected(work));
        }
        _ if requests.completed <= statuses.client_errors
            && tls.is_some_and(|tls| tls.unexpected > 0) =>
        {
            return Some(NEEDS_TLS.to_owned());
        }
        _ if requests.completed == 0
            && work.http2.as_ref().is_some_and(|http2| http2.not_spoken > 0) =>
        {
            return Some(
                "the target does not speak HTTP/2 on that port; leave out --http2".to_owned(),
            );
        }
        _ if requests.completed == 0 && work.http.unexpected > Some(0) => {
            let name = workload.name();
            return Some(format!(
                "the target speaks HTTP, and {name} does not; give it a URL or --workload http"
            ));
        }
        _ if requests.completed > 0 || results.measurements.duration_s == 0.0 => return None,
        _ if connects.completed + payload.queued + payload.received == 0 && tried_to_connect => {
            return Some(nothing_connected(work));
        }
        Workload::Recv { .. } if payload.received == 0 => "nothing was received",
        Workload::Send { .. } if results.measurements.bytes.tx == 0 => "nothing was acknowledged",
        _ if missed.is_some() => {
            return missed.map(|(_, why)| format!("no request passed its check: {why}"));
        }
        _ if workload.makes_requests() && requests.due() > 0 => "no request was answered",
        _ => return None,
    };
    Some(format!(
        "{why}; check that the target's service fits the workload, and whether it needs TLS"
    ))
}

/// Why the run in `results` failed, whatever its thresholds say. `load` has each workload with what
/// it counted, and is empty for a server.
pub fn failure(results: &Document, load: &[(&Workload, &Work)]) -> Option<String> {
    let work = results.work();
    if work.integrity_errors > 0 {
        let connections = units::exact(work.integrity_errors);
        return Some(format!("corrupt data arrived on {connections} of the connections"));
    }
    if !load.is_empty() && results.measurements.connections.opened == 0 {
        return Some(nothing_connected(work));
    }
    load.iter().enumerate().find_map(|(index, (workload, work))| {
        let why = fruitless(workload, work, results)?;
        Some(if load.len() > 1 { format!("mix {index} ({}): {why}", workload.name()) } else { why })
    })
}
