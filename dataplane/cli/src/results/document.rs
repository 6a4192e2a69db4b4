//! The JSON document: the one source of every view of a run.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemark_sim::jain_index;

use super::device::Device;
use super::flow_log::FlowLog;
use super::measurements::Measurements;
use super::merge::{Merge, merge_present, section};
use super::outages::Outage;
use super::parts::{Stage, Step, Target, merge_by_key};
use super::search::FindMax;
use super::series::Series;
use super::simulated::{Flow, Path};
use super::transport::Totals;
use super::verdict::Verdict;
use super::work::{Work, Workload};

/// The version of the document. Adding a field does not change it.
pub const SCHEMA: u64 = 1;

/// The fields that begin every file that `--json` writes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Heading {
    pub schema: u64,
    pub version: String,
    pub command: String,
}

impl Heading {
    pub fn new(command: &str) -> Heading {
        let version = env!("CARGO_PKG_VERSION").to_owned();
        Heading { schema: SCHEMA, version, command: command.to_owned() }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Worker {
    pub core: usize,
    /// The share of the window for which it had work.
    pub busy: f64,
    /// For how long in the window it was stopped or kept off its core, in pauses of 20 ms or more.
    pub paused_s: Option<f64>,
    pub connections: u64,
    pub packets: Totals,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Port {
    pub name: String,
    pub driver: String,
    pub mac: String,
    pub mtu: u16,
    pub rss: bool,
    pub rss_hashes_checked: u64,
    pub rss_hashes_wrong: u64,
    pub checksum_offload: bool,
    pub tso: bool,
    pub tso_keeps_cwr: bool,
    pub lro: bool,
    pub lro_aggregates: u64,
    pub link_losses: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notices: Vec<String>,
}

/// The serving side of a run that has both.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Server {
    #[serde(flatten)]
    pub measurements: Measurements,
    pub workers: Vec<Worker>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ports: Vec<Port>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stages: Vec<Stage>,
    #[serde(default, skip_serializing_if = "Series::is_empty")]
    pub series: Series,
}

impl Merge for Server {
    fn merge(&mut self, Server { measurements, workers, ports, stages, series }: &Server) {
        self.measurements.merge(measurements);
        self.workers.extend_from_slice(workers);
        self.ports.extend_from_slice(ports);
        merge_by_key(&mut self.stages, stages);
        self.series.merge(series);
    }
}

section! {
    Mbufs {
        leaked: u64,
    }
}

section! {
    /// The frames of a capture.
    Captured {
        written: u64,
        omitted: u64,
        dropped: Option<u64>,
    }
}

/// One of the runs that were added up.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    pub file: String,
    pub host: Option<String>,
    pub failure: Option<String>,
    pub requests_per_second: Option<f64>,
}

/// The results of a run. `docs/results.md` describes each field.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Document {
    #[serde(flatten)]
    pub heading: Heading,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub started: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub started_unix_s: Option<f64>,
    pub interrupted: bool,
    pub failure: Option<String>,
    #[serde(default)]
    pub thresholds: Vec<Verdict>,
    #[serde(flatten)]
    pub measurements: Measurements,
    #[serde(default)]
    pub outages: Vec<Outage>,
    pub downtime: Option<f64>,
    #[serde(default)]
    pub workers: Vec<Worker>,
    #[serde(default)]
    pub workloads: Vec<Workload>,
    #[serde(default)]
    pub stages: Vec<Stage>,
    #[serde(default)]
    pub targets: Vec<Target>,
    #[serde(default)]
    pub steps: Vec<Step>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub server: Option<Server>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<Device>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<Port>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ports: Vec<Port>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mbufs: Option<Mbufs>,
    pub pcap: Option<Captured>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub flow_log: Option<FlowLog>,
    pub find_max: Option<FindMax>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jain_index: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<Path>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub flows: Vec<Flow>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub overlapped: Option<bool>,
    pub start_spread_s: Option<f64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub runs: Vec<Origin>,
    /// Every key with the value in effect. Its reader is the configuration's own.
    #[serde(default, skip_serializing_if = "Value::is_null")]
    pub config: Value,
    #[serde(default)]
    pub series: Series,
}

impl Document {
    /// The results of `command`, with none of the sections that only some runs have.
    pub fn new(command: &str, measurements: Measurements, series: Series) -> Document {
        Document {
            heading: Heading::new(command),
            host: None,
            started: None,
            started_unix_s: None,
            interrupted: false,
            failure: None,
            thresholds: Vec::new(),
            measurements,
            outages: Vec::new(),
            downtime: None,
            workers: Vec::new(),
            workloads: Vec::new(),
            stages: Vec::new(),
            targets: Vec::new(),
            steps: Vec::new(),
            server: None,
            device: None,
            port: None,
            ports: Vec::new(),
            mbufs: None,
            pcap: None,
            flow_log: None,
            find_max: None,
            jain_index: None,
            path: None,
            flows: Vec::new(),
            overlapped: None,
            start_spread_s: None,
            runs: Vec::new(),
            config: Value::Null,
            series,
        }
    }

    /// What the applications counted, over all workloads.
    pub fn work(&self) -> &Work {
        &self.measurements.work
    }

    /// The dotted name of a histogram that is damaged or, if they `are_needed`, missing.
    pub fn unusable_histogram(&self, are_needed: bool) -> Option<String> {
        let targets =
            (self.targets.iter().enumerate()).map(|(index, it)| ("targets", index, &it.outcomes));
        let steps = self.steps.iter().enumerate().map(|(index, it)| ("steps", index, &it.outcomes));
        let of_whole = self.parts().find_map(|(prefix, work)| {
            Some(format!("{prefix}histograms.{}", work.latencies.unusable(are_needed)?))
        });
        of_whole.or_else(|| {
            let (list, index, _) =
                targets.chain(steps).find(|(.., it)| it.times.is_unusable(are_needed))?;
            Some(format!("{list}.{index}.histograms.response"))
        })
    }

    /// Every part that has all the histograms, with the dotted name that leads to it.
    fn parts(&self) -> impl Iterator<Item = (String, &Work)> {
        let workloads = self.workloads.iter().map(|workload| &workload.work).enumerate();
        let flows = self.flows.iter().map(|flow| &flow.measurements.work).enumerate();
        let stages = self.stages.iter().map(|stage| &stage.measurements.work).enumerate();
        let served = self.server.iter().flat_map(|server| &server.stages).enumerate();
        let served =
            served.map(|(index, it)| (format!("server.stages.{index}."), &it.measurements.work));
        std::iter::once((String::new(), self.work()))
            .chain(served)
            .chain(self.server.iter().map(|it| ("server.".to_owned(), &it.measurements.work)))
            .chain(workloads.map(|(index, work)| (format!("workloads.{index}."), work)))
            .chain(stages.map(|(index, work)| (format!("stages.{index}."), work)))
            .chain(flows.map(|(index, work)| (format!("flows.{index}."), work)))
    }

    /// The share of errors. A load asks little of a target that is down, so counts alone would
    /// understate an outage.
    pub fn error_share(&self) -> f64 {
        self.measurements.error_share().max(self.downtime.unwrap_or(0.0))
    }
}

/// Keeps a fact about a run only if it is true of both.
fn keep_if_equal<T: PartialEq + Default>(mine: &mut T, theirs: &T) {
    if mine != theirs {
        *mine = T::default();
    }
}

impl Merge for Document {
    fn merge(&mut self, other: &Document) {
        let Document {
            // These tell of the files that were merged, which only the caller knows.
            heading: _,
            failure: _,
            overlapped: _,
            start_spread_s: _,
            runs: _,
            // These follow from the lists.
            port: _,
            jain_index: _,
            host,
            started,
            started_unix_s,
            interrupted,
            thresholds,
            measurements,
            outages,
            downtime,
            workers,
            workloads,
            stages,
            targets,
            steps,
            server,
            device,
            ports,
            mbufs,
            pcap,
            flow_log,
            find_max,
            path,
            flows,
            config,
            series,
        } = other;
        keep_if_equal(&mut self.host, host);
        keep_if_equal(&mut self.config, config);
        if *started_unix_s < self.started_unix_s {
            (self.started, self.started_unix_s) = (started.clone(), *started_unix_s);
        }
        self.interrupted |= interrupted;
        self.thresholds.extend_from_slice(thresholds);
        self.measurements.merge(measurements);
        self.outages.extend_from_slice(outages);
        self.downtime = self.downtime.into_iter().chain(*downtime).reduce(f64::max);
        self.workers.extend_from_slice(workers);
        if self.workloads.iter().map(|it| &it.label).ne(workloads.iter().map(|it| &it.label)) {
            self.workloads.clear();
        }
        self.workloads.iter_mut().zip(workloads).for_each(|(mine, theirs)| mine.merge(theirs));
        merge_by_key(&mut self.stages, stages);
        merge_by_key(&mut self.targets, targets);
        merge_by_key(&mut self.steps, steps);
        merge_present(&mut self.server, server);
        merge_present(&mut self.device, device);
        self.ports.extend_from_slice(ports);
        self.port = self.ports.first().cloned();
        merge_present(&mut self.mbufs, mbufs);
        merge_present(&mut self.pcap, pcap);
        merge_present(&mut self.flow_log, flow_log);
        self.find_max.merge(find_max);
        merge_present(&mut self.path, path);
        self.flows.extend_from_slice(flows);
        let goodputs = self.flows.iter().map(|flow| flow.measurements.work.goodput_bps.both_ways());
        self.jain_index = (!self.flows.is_empty()).then(|| jain_index(&Vec::from_iter(goodputs)));
        self.series.merge(series);
        if self.workloads.is_empty() {
            self.series.forget_workloads();
        }
    }
}
