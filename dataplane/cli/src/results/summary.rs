//! The results, for people to read.

use tidemark_tcp::Count;

use super::caveats::caveats;
use super::document::{Document, Origin, Port, Worker};
use super::latency::Percentiles;
use super::measurements::Measurements;
use super::merge::{Causes, total};
use super::parts::Outcomes;
use super::units::{bits, count, exact, percent, time};
use super::work::{Breaks, Label, Requests, Work};
use crate::output::printable;

const FAULTS: &[(Count, &str)] = &[
    (Count::EcnMangled, "changed the ECN field of the handshake"),
    (Count::EcnBleached, "cleared the ECN field"),
    (Count::EcnAlwaysMarked, "marked every packet"),
    (Count::AceZeroed, "zeroed the ACE field"),
    (Count::OptionZeroed, "zeroed the AccECN option"),
    (Count::OptionDropped, "dropped packets with the AccECN option"),
    (Count::OptionInconsistent, "left the AccECN option at odds with ACE"),
];

/// The summary shows this many stages, targets or steps. The JSON and the report have them all.
const MOST_PARTS: usize = 12;

/// A label and its text.
pub type Row = (String, String);

#[derive(Default)]
struct Rows(Vec<Row>);

/// `rows` as text.
pub fn text(rows: &[Row]) -> String {
    rows.iter().map(|(label, text)| format!("{label:<13} {text}\n")).collect()
}

/// The summary. What did not happen is left out.
pub fn rows(results: &Document) -> Vec<Row> {
    let (mut rows, measured) = (Rows(origins(&results.runs)), &results.measurements);
    let cut = if results.interrupted { ", ended by a signal" } else { "" };
    let all = if results.find_max.is_some() { ", over all trials" } else { "" };
    rows.row("duration", format!("{:.2} s{cut}{all}", measured.duration_s));
    rows.requests(&measured.work);
    rows.traffic(measured);
    rows.security(&measured.work);
    rows.iperf3(&measured.work);
    rows.latencies(&measured.work);
    rows.parts(results);
    rows.breakdown(results);
    rows.recovery(measured);
    rows.ports(results);
    rows.ecn(measured);
    if let Some(extensions) = &measured.extensions {
        rows.causes("extensions", &extensions.connections);
        rows.causes("fell back", &extensions.fallbacks);
    }
    rows.path(results);
    rows.far_side(results);
    rows.generator(results);
    let verdicts = results.thresholds.iter().map(|verdict| {
        format!("{}: {}", if verdict.held { "held" } else { "MISSED" }, verdict.phrase())
    });
    rows.block("thresholds", verdicts);
    caveats(results).into_iter().for_each(|caveat| rows.row("note", caveat));
    rows.0
}

/// A row for each of the runs that were added up.
pub fn origins(runs: &[Origin]) -> Vec<Row> {
    let mut rows = Rows::default();
    let texts = runs.iter().map(|run| {
        let outcome = match (&run.failure, run.requests_per_second.filter(|rate| *rate > 0.0)) {
            (Some(why), _) => format!("failed: {why}"),
            (None, Some(rate)) => format!("{} requests/s", count(rate)),
            (None, None) => "done".to_owned(),
        };
        let host = run.host.as_ref().map_or(String::new(), |host| format!(" on {host}"));
        format!("{}{host}: {outcome}", run.file)
    });
    rows.block("runs", texts);
    rows.0
}

/// Those of `counts` that are known and not zero, each with its words.
fn nonzero<'a, C: Into<Option<u64>>>(counts: impl IntoIterator<Item = (C, &'a str)>) -> String {
    let phrases = counts.into_iter().filter_map(|(count, words)| {
        Some(format!("{} {words}", exact(count.into().filter(|count| *count > 0)?)))
    });
    Vec::from_iter(phrases).join(", ")
}

/// `first`, and `rest` after a comma if there is any.
fn joined(first: String, rest: String) -> String {
    if rest.is_empty() { first } else { format!("{first}, {rest}") }
}

fn quantiles(times: [f64; 4]) -> String {
    let [p50, p99, p999, max] = times.map(time);
    format!("p50 {p50}, p99 {p99}, p99.9 {p999}, max {max}")
}

fn percentiles(Percentiles { p50, p99, p999, max, .. }: Percentiles) -> String {
    quantiles([p50, p99, p999, max])
}

/// How the requests of one part fared, if it had any.
fn outcome(requests: &Requests, latency: Percentiles) -> String {
    if requests.due() == 0 {
        return String::new();
    }
    let text = format!(
        "{} requests/s, {} completed",
        count(requests.per_second),
        exact(requests.completed)
    );
    let times = latency.measured().map(|it| format!("p50 {}, p99 {}", time(it.p50), time(it.p99)));
    joined(joined(text, shortfalls(requests)), times.unwrap_or_default())
}

fn busy(workers: &[Worker]) -> String {
    Vec::from_iter(workers.iter().map(|worker| percent(worker.busy))).join(", ")
}

fn shortfalls(requests: &Requests) -> String {
    nonzero([
        (requests.failed, "failed"),
        (requests.cut_off, "cut off"),
        (requests.unsent, "unsent"),
    ])
}

impl Rows {
    fn row(&mut self, label: &str, text: String) {
        if !text.is_empty() {
            self.0.push((label.to_owned(), printable(&text)));
        }
    }

    /// Several rows under one label.
    fn block(&mut self, mut label: &str, texts: impl IntoIterator<Item = String>) {
        texts.into_iter().for_each(|text| self.row(std::mem::take(&mut label), text));
    }

    fn causes(&mut self, label: &str, causes: &Causes) {
        let text = nonzero(causes.seen().map(|(cause, count)| (count, cause)));
        self.row(label, text.replace('_', " "));
    }

    fn requests(&mut self, Work { requests, http, .. }: &Work) {
        if requests.due() > 0 {
            let [done, failed] = [requests.completed, requests.failed].map(exact);
            let rate = count(requests.per_second);
            let rest = nonzero([(requests.cut_off, "cut off"), (requests.unsent, "unsent")]);
            let text = format!("{rate} requests/s, {done} completed, {failed} failed");
            self.row("requests", joined(text, rest));
        }
        self.causes("  failures", &requests.errors);
        let stalled = "of those cut off or unsent were waiting for a stalled target";
        self.row("  unanswered", nonzero([(requests.unanswered, stalled)]));
        self.row(
            "  delayed",
            nonzero([
                (requests.late, "left late"),
                (requests.waited, "waited for a connection"),
                (requests.retried, "were sent twice"),
            ]),
        );
        let status = &http.status;
        self.row(
            "  http status",
            nonzero([
                (status.interim, "1xx"),
                (status.successful, "2xx"),
                (status.redirections, "3xx"),
                (status.client_errors, "4xx"),
                (status.server_errors, "5xx"),
            ]),
        );
        let codes = Vec::from_iter(http.codes.iter().flat_map(Causes::seen));
        let codes = codes.iter().map(|(code, count)| format!("{} of {code}", exact(*count)));
        self.row("  by code", Vec::from_iter(codes).join(", "));
    }

    fn traffic(
        &mut self,
        Measurements { work, connections, packets_per_second, .. }: &Measurements,
    ) {
        let [tx, rx] = [work.goodput_bps.tx, work.goodput_bps.rx].map(bits);
        self.row("goodput", format!("{tx} sent, {rx} received"));
        let [tx, rx] = [packets_per_second.tx, packets_per_second.rx].map(count);
        self.row("packets", format!("{tx}/s sent, {rx}/s received"));
        let [opened, closed, failed] =
            [connections.opened, connections.closed, connections.failed].map(exact);
        let rate = count(connections.per_second);
        let Breaks { interrupted, broken_idle, stalled, .. } = connections.breaks;
        let breaks = nonzero([
            (Some(interrupted), "interrupted"),
            (broken_idle, "broken between requests"),
            (stalled, "stalled"),
        ]);
        let text = format!("{opened} opened ({rate}/s), {closed} closed, {failed} failed");
        let peak = nonzero([(connections.peak, "open at the peak")]);
        self.row("connections", joined(joined(text, breaks), peak));
        self.causes("  failures", &work.connects.errors);
        self.row(
            "  handshakes",
            nonzero([
                (work.connects.cut_off, "cut off by the end"),
                (work.connects.unanswered, "of them unanswered for long"),
            ]),
        );
        if work.payload.verified > 0 || work.integrity_errors > 0 {
            let [bytes, errors] = [work.payload.verified, work.integrity_errors].map(exact);
            self.row("integrity", format!("{bytes} bytes verified, {errors} errors"));
        }
    }

    fn security(&mut self, Work { tls, http2, .. }: &Work) {
        if let Some(tls) = tls {
            let handshakes =
                [(tls.full, "full handshakes"), (tls.resumed, "resumed"), (tls.failed, "failed")];
            self.row(
                "tls",
                nonzero(handshakes.into_iter().chain([(tls.broken, "sessions broken")])),
            );
            self.causes("  failures", &tls.errors);
        }
        if let Some(http2) = http2 {
            let ended = "ended for a fault of the peer or at a limit";
            self.row(
                "http/2",
                nonzero([(http2.connections, "connections"), (http2.errors, ended)]),
            );
        }
    }

    fn iperf3(&mut self, Work { iperf3, .. }: &Work) {
        if let Some(iperf3) = iperf3 {
            self.block("iperf3", iperf3.phrases());
            self.causes("  failures", &iperf3.errors);
        }
    }

    fn latencies(&mut self, Work { latencies, .. }: &Work) {
        let indent = if latencies.latency_us.count > 0 { "  " } else { "" };
        for (label, times) in [
            ("latency".to_owned(), Some(latencies.latency_us)),
            (format!("{indent}unfinished"), latencies.unfinished_us),
            (format!("{indent}first byte"), Some(latencies.first_byte_us)),
            (format!("{indent}connect"), Some(latencies.connect_us)),
            (format!("{indent}handshake"), latencies.tls_us),
            (format!("{indent}rtt"), Some(latencies.rtt_us)),
        ] {
            self.row(
                &label,
                times.and_then(Percentiles::measured).map(percentiles).unwrap_or_default(),
            );
        }
    }

    /// The workloads of a mix, or the flows of a scenario.
    fn parts(&mut self, results: &Document) {
        for (index, part) in results.workloads.iter().enumerate() {
            if results.workloads.len() > 1 {
                self.part(&format!("mix {index}"), &part.label, &part.work);
            }
        }
        if let Some(fairness) = results.jain_index.filter(|_| results.flows.len() > 1) {
            for (index, flow) in results.flows.iter().enumerate() {
                self.part(&flow.title(index), &flow.label, &flow.measurements.work);
            }
            self.row("fairness", format!("Jain's index {fairness:.3}"));
        }
    }

    fn part(&mut self, name: &str, Label { workload, congestion }: &Label, work: &Work) {
        let requests = &work.requests;
        let mut text =
            format!("{workload} with {congestion}: {}", bits(work.goodput_bps.both_ways()));
        if requests.completed > 0 {
            let (rate, p99) = (count(requests.per_second), time(work.latencies.latency_us.p99));
            text += &format!(", {rate} requests/s, p99 {p99}");
        }
        self.row(name, joined(text, shortfalls(requests)));
    }

    /// The stages, the targets if there are several, and the steps.
    fn breakdown(&mut self, results: &Document) {
        let stages = results.stages.iter().map(|stage| {
            let Measurements { work, connections, .. } = &stage.measurements;
            let outcome = outcome(&work.requests, work.latencies.latency_us);
            let opened = match connections.opened {
                0 => String::new(),
                _ => format!("{} new connections/s", count(connections.per_second)),
            };
            let goodput = bits(work.goodput_bps.both_ways());
            (
                format!("stage {}", stage.stage),
                format!("{}: {}", stage.name, joined(joined(goodput, outcome), opened)),
            )
        });
        self.some_of("stages", stages.collect());
        let of_part = |Outcomes { requests, times }: &Outcomes| outcome(requests, times.latency_us);
        let mut targets =
            Vec::from_iter(results.targets.iter().filter(|_| results.targets.len() > 1));
        // Those in trouble are the ones to show.
        targets
            .sort_by_key(|it| it.outcomes.requests.failed == 0 && it.connect_errors.total() == 0);
        let targets = targets.iter().filter_map(|it| {
            let parts =
                [of_part(&it.outcomes), nonzero([(it.connect_errors.total(), "connects failed")])];
            let text = Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join(", ");
            (!text.is_empty()).then(|| format!("{}: {text}", it.target))
        });
        let labels = ["targets"].into_iter().chain(std::iter::repeat("")).map(str::to_owned);
        self.some_of("targets", labels.zip(targets).collect());
        let steps = results.steps.iter().map(|it| {
            let label = match results.workloads.len() {
                ..=1 => format!("step {}", it.step),
                _ => format!("step {}.{}", it.workload, it.step),
            };
            let text = Some(of_part(&it.outcomes)).filter(|text| !text.is_empty());
            (label, format!("{}: {}", it.name, text.as_deref().unwrap_or("never played")))
        });
        self.some_of("steps", steps.collect());
    }

    fn some_of(&mut self, noun: &str, rows: Vec<Row>) {
        let untold = rows.len().saturating_sub(MOST_PARTS);
        rows.into_iter().take(MOST_PARTS).for_each(|(label, text)| self.row(&label, text));
        self.row(
            "",
            nonzero([(untold as u64, &*format!("more {noun} are in the JSON and the report"))]),
        );
    }

    fn recovery(&mut self, Measurements { tcp, drops, .. }: &Measurements) {
        let [again, rto, tlp] = [tcp.retransmits, tcp.rto, tcp.tlp].map(exact);
        self.row("recovery", format!("{again} retransmissions, {rto} timeouts, {tlp} loss probes"));
        self.causes("drops", drops);
        tcp.fast_open.iter().for_each(|counts| self.causes("fast open", counts));
        if let Some(share) = tcp.fast_path_share() {
            self.row("fast path", format!("{} of the segments received", percent(share)));
        }
    }

    fn ports(&mut self, results: &Document) {
        let sum = |count: fn(&Port) -> u64| total(results.ports.iter().map(count));
        let wrong = "RSS hashes unlike ours, so frames cross between workers";
        self.row(
            "port",
            nonzero([
                (results.measurements.packets.aggregates, "aggregates sent with TSO"),
                (sum(|port| port.lro_aggregates), "aggregates received with LRO"),
                (sum(|port| port.link_losses), "losses of link"),
                (sum(|port| port.rss_hashes_wrong), wrong),
            ]),
        );
    }

    fn ecn(&mut self, Measurements { ecn, .. }: &Measurements) {
        let modes = [ecn.connections.accecn, ecn.connections.classic, ecn.connections.off];
        if modes == [0; 3] {
            return;
        }
        let [accurate, classic, off] = modes.map(exact);
        self.row("ecn", format!("{accurate} AccECN, {classic} classic, {off} without"));
        if ecn.ce_received > 0 || ecn.ce_fed_back > 0 {
            let [received, reported] = [ecn.ce_received, ecn.ce_fed_back].map(exact);
            self.row(
                "",
                format!("{received} packets arrived marked, and peers reported {reported} marks"),
            );
        } else if modes[..2] != [0; 2] {
            self.row("", "no packet was seen marked".to_owned());
        }
        if let Some(connections) = ecn.faults.of(Count::OptionAbsent.name()).map(exact) {
            let causes = "stripped, not sent, or left off a retransmission";
            self.row("", format!("{connections} handshakes brought no AccECN option: {causes}"));
        }
        if let Some(times) = ecn.classic_bottlenecks.filter(|times| *times > 0).map(exact) {
            self.row("", format!("Prague found a bottleneck with classic ECN ({times} in all)"));
        }
        for (fault, effect) in FAULTS {
            if let Some(connections) = ecn.faults.of(fault.name()).map(exact) {
                self.row("", format!("the path {effect} on {connections} of the connections"));
            }
        }
    }

    /// The server of a run through a device, and what that device did.
    fn far_side(&mut self, results: &Document) {
        let (Some(server), Some(device)) = (&results.server, &results.device) else { return };
        let Measurements { connections, work, bytes, tcp, drops, .. } = &server.measurements;
        let [opened, sent, received] = [connections.opened, bytes.tx, bytes.rx].map(exact);
        let text = format!("{opened} connections, {received} bytes received, {sent} sent");
        let rest = nonzero([
            (work.requests.completed, "requests answered"),
            (work.requests.failed, "refused"),
            (connections.failed, "connections failed"),
            (tcp.retransmits, "retransmissions"),
        ]);
        self.row("server", joined(text, rest));
        self.causes("  drops", drops);
        self.row("  busy", busy(&server.workers));
        self.block("device", device.findings());
    }

    /// What a simulated path knows that it did.
    fn path(&mut self, results: &Document) {
        let Some(path) = &results.path else { return };
        for (label, link) in [("path forward", &path.forward), ("path reverse", &path.reverse)] {
            self.causes(label, &link.tally);
            if let Some((used, delay)) = link.utilisation.zip(link.queue_delay_us.as_ref()) {
                let delays = quantiles([delay.p50, delay.p99, delay.p999, delay.max]);
                self.row("", format!("{} used; queue delay {delays}", percent(used)));
            }
        }
    }

    fn generator(&mut self, results: &Document) {
        self.row("workers busy", busy(&results.workers));
        if let Some(search) = &results.find_max
            && let Some(rate) = search.rate
        {
            let so_far = if search.converged { "" } else { " so far" };
            let rate = exact(rate.round() as u64);
            self.row("highest rate", format!("{rate} requests/s held the thresholds{so_far}"));
            self.row("  latency", search.latency_us.map(percentiles).unwrap_or_default());
        }
    }
}
