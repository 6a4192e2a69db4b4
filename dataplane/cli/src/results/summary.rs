//! The results, for people to read.

use serde_json::Value;
use tidemark_apps::Latency;

use super::caveats::caveats;
use super::histogram::field_name;
use super::units::{bits, count, exact, percent, time};
use super::{field, items, number};
use crate::output::printable;

const FAULTS: &[(&str, &str)] = &[
    ("mangled", "changed the ECN field of the handshake"),
    ("bleached", "cleared the ECN field"),
    ("always_marked", "marked every packet"),
    ("ace_zeroed", "zeroed the ACE field"),
    ("option_zeroed", "zeroed the AccECN option"),
    ("option_dropped", "dropped packets with the AccECN option"),
    ("option_inconsistent", "left the AccECN option at odds with ACE"),
];

/// A label and its text.
pub type Row = (String, String);

struct Rows<'a> {
    results: &'a Value,
    rows: Vec<Row>,
}

/// The summary as text.
pub fn text(results: &Value) -> String {
    rows(results).iter().map(|(label, text)| format!("{label:<13} {text}\n")).collect()
}

/// The summary. What did not happen is left out.
pub fn rows(results: &Value) -> Vec<Row> {
    let mut rows = Rows { results, rows: Vec::new() };
    rows.origins();
    if results["duration_s"].is_null() {
        return rows.rows;
    }
    rows.traffic();
    rows.latencies();
    rows.parts();
    rows.tcp();
    rows.ports();
    rows.ecn();
    rows.counters("extensions", "extensions.connections");
    rows.counters("fell back", "extensions.fallbacks");
    rows.path();
    rows.generator();
    caveats(results).into_iter().for_each(|caveat| rows.row("note", caveat));
    rows.rows
}

/// The counters in the object `counters` that are not zero.
fn nonzero(counters: &Value) -> String {
    let counts = counters.as_object().into_iter().flatten();
    let counts =
        counts.filter_map(|(name, value)| Some((name, value.as_f64().filter(|n| *n > 0.0)?)));
    let phrases: Vec<_> =
        counts.map(|(name, n)| format!("{} {}", exact(n), name.replace('_', " "))).collect();
    phrases.join(", ")
}

fn percentiles(times: &Value) -> String {
    let at = |name| time(number(times, name));
    format!("p50 {}, p99 {}, p99.9 {}, max {}", at("p50"), at("p99"), at("p999"), at("max"))
}

impl Rows<'_> {
    fn get(&self, name: &str) -> f64 {
        number(self.results, name)
    }

    fn exact(&self, name: &str) -> String {
        exact(self.get(name))
    }

    fn row(&mut self, label: &str, text: String) {
        if !text.is_empty() {
            self.rows.push((label.to_owned(), printable(&text)));
        }
    }

    fn counters(&mut self, label: &str, name: &str) {
        self.row(label, nonzero(field(self.results, name)));
    }

    fn traffic(&mut self) {
        let cut = if self.results["interrupted"] == true { ", ended by a signal" } else { "" };
        self.row("duration", format!("{:.2} s{cut}", self.get("duration_s")));
        if self.get("requests.completed") + self.get("requests.failed") > 0.0 {
            let rate = count(self.get("requests.per_second"));
            let [done, failed] =
                ["requests.completed", "requests.failed"].map(|name| self.exact(name));
            self.row("requests", format!("{rate} requests/s, {done} completed, {failed} failed"));
        }
        self.counters("  failures", "requests.errors");
        self.counters("  http status", "http.status");
        let [tx, rx] = ["goodput_bps.tx", "goodput_bps.rx"].map(|name| bits(self.get(name)));
        self.row("goodput", format!("{tx} sent, {rx} received"));
        let [tx, rx] =
            ["tx", "rx"].map(|way| count(self.get(&format!("packets_per_second.{way}"))));
        self.row("packets", format!("{tx}/s sent, {rx}/s received"));
        let [opened, closed, failed] =
            ["opened", "closed", "failed"].map(|what| self.exact(&format!("connections.{what}")));
        let rate = count(self.get("connections.per_second"));
        self.row(
            "connections",
            format!("{opened} opened ({rate}/s), {closed} closed, {failed} failed"),
        );
        self.counters("  failures", "connects.errors");
        if self.get("payload.verified") + self.get("integrity_errors") > 0.0 {
            let [bytes, errors] =
                ["payload.verified", "integrity_errors"].map(|name| self.exact(name));
            self.row("integrity", format!("{bytes} bytes verified, {errors} errors"));
        }
    }

    fn latencies(&mut self) {
        for &which in Latency::ALL {
            let times = &self.results[field_name(which)];
            if number(times, "count") > 0.0 {
                let label = format!("  {}", which.name().replace('_', " "));
                let is_first = !self.rows.iter().any(|(label, _)| label == "latency");
                match (which, is_first) {
                    (Latency::Response, _) => self.row("latency", percentiles(times)),
                    (_, true) => self.row(label.trim(), percentiles(times)),
                    (_, false) => self.row(&label, percentiles(times)),
                }
            }
        }
    }

    /// The workloads of a mix, or the flows of a scenario.
    fn parts(&mut self) {
        for (list, label) in [("workloads", "mix"), ("flows", "flow")] {
            let parts = items(self.results, list);
            for (index, part) in parts.iter().enumerate().filter(|_| parts.len() > 1) {
                let name = |key| part[key].as_str().unwrap_or_default();
                let goodput = bits(number(part, "goodput_bps.tx") + number(part, "goodput_bps.rx"));
                let mut text =
                    format!("{} with {}: {goodput}", name("workload"), name("congestion"));
                if number(part, "requests.completed") > 0.0 {
                    let (rate, p99) =
                        (number(part, "requests.per_second"), number(part, "latency_us.p99"));
                    text += &format!(", {} requests/s, p99 {}", count(rate), time(p99));
                }
                self.row(&format!("{label} {index}"), text);
            }
        }
        if items(self.results, "flows").len() > 1 {
            self.row("fairness", format!("Jain's index {:.3}", self.get("jain_index")));
        }
    }

    fn tcp(&mut self) {
        let [again, rto, tlp] =
            ["tcp.retransmits", "tcp.rto", "tcp.tlp"].map(|name| self.exact(name));
        self.row("recovery", format!("{again} retransmissions, {rto} timeouts, {tlp} loss probes"));
        self.counters("drops", "drops");
    }

    fn ports(&mut self) {
        let ports = items(self.results, "ports");
        let total = |name| ports.iter().map(|port| number(port, name)).sum::<f64>();
        let used = [
            (self.get("packets.aggregates"), "aggregates sent with TSO"),
            (total("lro_aggregates"), "aggregates received with LRO"),
            (total("link_losses"), "losses of link"),
            (total("rss_hashes_wrong"), "RSS hashes unlike ours, so frames cross between workers"),
        ];
        let used = used.iter().filter(|(times, _)| *times > 0.0);
        let texts: Vec<_> = used.map(|(times, what)| format!("{} {what}", exact(*times))).collect();
        self.row("port", texts.join(", "));
    }

    fn ecn(&mut self) {
        let [accurate, classic, off] =
            ["accecn", "classic", "off"].map(|mode| self.get(&format!("ecn.connections.{mode}")));
        if accurate + classic + off == 0.0 {
            return;
        }
        self.row(
            "ecn",
            format!(
                "{} AccECN, {} classic, {} without",
                exact(accurate),
                exact(classic),
                exact(off)
            ),
        );
        let [received, reported] =
            ["ecn.ce_received", "ecn.ce_fed_back"].map(|name| self.get(name));
        if received + reported > 0.0 {
            let (received, reported) = (exact(received), exact(reported));
            self.row(
                "",
                format!("{received} packets arrived marked, and peers reported {reported} marks"),
            );
        } else if accurate + classic > 0.0 {
            self.row("", "no packet was seen marked".to_owned());
        }
        if self.get("ecn.faults.option_absent") > 0.0 {
            let connections = self.exact("ecn.faults.option_absent");
            let causes = "stripped, not sent, or left off a retransmission";
            self.row("", format!("{connections} handshakes brought no AccECN option: {causes}"));
        }
        for (fault, effect) in FAULTS {
            let connections = self.get(&format!("ecn.faults.{fault}"));
            if connections > 0.0 {
                self.row(
                    "",
                    format!("the path {effect} on {} of the connections", exact(connections)),
                );
            }
        }
    }

    /// What a simulated path knows that it did.
    fn path(&mut self) {
        for way in ["forward", "reverse"] {
            let link = &self.results["path"][way];
            self.row(&format!("path {way}"), nonzero(&link["tally"]));
            if let Some(used) = link["utilisation"].as_f64() {
                let delays = percentiles(&link["queue_delay_us"]);
                self.row("", format!("{} used; queue delay {delays}", percent(used)));
            }
        }
    }

    fn generator(&mut self) {
        let workers = items(self.results, "workers").iter();
        let busy: Vec<_> = workers.map(|worker| percent(number(worker, "busy"))).collect();
        self.row("workers busy", busy.join(", "));
        let search = &self.results["find_max"];
        if let Some(rate) = search["rate"].as_f64() {
            let so_far = if search["converged"] == true { "" } else { " so far" };
            let text = format!("{} requests/s held the thresholds{so_far}", exact(rate));
            self.row("highest rate", text);
            self.row("  latency", percentiles(&search["latency_us"]));
        }
    }

    /// The runs that were added up.
    fn origins(&mut self) {
        for (index, run) in items(self.results, "runs").iter().enumerate() {
            let text = |name: &str| run[name].as_str().unwrap_or_default();
            let outcome = match (text("failure"), number(run, "requests_per_second")) {
                ("", 0.0) => "done".to_owned(),
                ("", rate) => format!("{} requests/s", count(rate)),
                (why, _) => format!("failed: {why}"),
            };
            let label = if index == 0 { "runs" } else { "" };
            self.row(label, format!("{} on {}: {outcome}", text("file"), text("host")));
        }
    }
}
