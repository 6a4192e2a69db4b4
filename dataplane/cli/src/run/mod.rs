//! `demo`, `serve`, `load` and `run`: a run on DPDK, from its configuration to its results.

mod capture;
pub mod host;
mod impair;
mod launch;
mod ledger;
mod links;
mod mailbox;
mod next_hops;
mod ports;
mod role;
mod search;
mod stages;
mod testbed;
#[cfg(test)]
mod tests;
mod threads;
mod timesheet;
mod watch;
mod worker_run;

use std::collections::HashSet;
use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;

use ledger::Ledger;
pub use ledger::{Drops, Interval};
use search::Search;
use serde_json::Value;
pub use testbed::{Spare, Testbed, host_name};
use tidemark_tcp::{Count, EcnMode};

use crate::config::{Config, Mode, tls};
use crate::error::{Error, Result};
use crate::live::Live;
use crate::output::{Output, note};
use crate::reader::Setting;
use crate::results::device::{Device, Sides};
use crate::results::document::{Mbufs, Server};
use crate::results::work::{Label, Workload};
use crate::results::{self, Document, outages, parts, verdict};

/// Runs `config`, and reports the results.
pub fn run(config: &Config) -> Result<()> {
    let claim = host::claim_cores(config)?;
    host::check_memory(config)?;
    let output = config.json.as_deref().map(Output::prepare).transpose()?;
    config.pcap.as_ref().map(|plan| plan.check(config.json.as_deref())).transpose()?;
    let others = [config.json.as_deref(), config.pcap.as_ref().map(|plan| &*plan.path)];
    config.flow_log.as_ref().map(|plan| plan.check(&others)).transpose()?;
    check_key_log(config)?;
    let live = Live::new(config)?;
    let mut testbed = Testbed::open(config, claim, Spare::None)?;
    let mut document = testbed.measure(config, live)?;
    let closing = testbed.close();
    document.mbufs = Some(Mbufs { leaked: closing.leaked });
    (document.pcap, document.flow_log) = (closing.captured, closing.logged);
    document.failure = document.failure.take().or(closing.failure);
    results::publish(&document, output)
}

/// rustls would say nothing of a key log that it cannot write.
pub fn check_key_log(config: &Config) -> Result<()> {
    let Some(path) = tls::key_log().filter(|_| config.has_tls()) else { return Ok(()) };
    let opened = OpenOptions::new().append(true).create(true).mode(0o600).open(&path);
    opened.map_err(|why| {
        Error::usage(format!("cannot write SSLKEYLOGFILE, {}: {why}", path.display()))
    })?;
    note(&format!("note: the secrets of each TLS session go to {}", path.display()));
    Ok(())
}

/// Validates `config` against this machine too, and returns it resolved.
pub fn check(config: &Config) -> Result<&Value> {
    host::claim_cores(config)?;
    host::check_memory(config)?;
    Ok(&config.resolved)
}

/// Fills in the verdicts, and why the run failed if it did.
fn judge(config: &Config, document: &mut Document, search: Option<&Search>) {
    document.thresholds = match search {
        Some(search) => search.verdicts(),
        None if config.mode == Mode::Serve => Vec::new(),
        None => config.thresholds.judge(document),
    };
    let mix = config.load.mix.iter().zip(&document.workloads);
    let load: Vec<_> = mix.map(|(entry, part)| (&entry.workload, &part.work)).collect();
    document.failure = verdict::failure(document, &load)
        .or_else(|| {
            let asked = config
                .load
                .requests
                .filter(|_| config.mode != Mode::Serve && config.timing.duration.is_none());
            verdict::shortfall(document, asked?)
        })
        .or_else(|| search?.failure())
        .or_else(|| verdict::missed_thresholds(&document.thresholds));
}

/// What the run's own workers counted, and the `far` side that served them, if there is one.
fn measured(config: &Config, near: &mut Ledger, far: &mut Ledger) -> Document {
    let series = std::mem::take(&mut near.series);
    let mut document = Document::new(&config.mode.text(), near.measurements(), series);
    document.workers = near.workers();
    if config.mode == Mode::Serve {
        return document;
    }
    let workloads = config.load.mix.iter().zip(&near.total.apps.workloads).enumerate();
    let workloads = workloads.map(|(index, (entry, total))| {
        let label = Label::new(&entry.workload, config.profile(entry.profile));
        Workload::new(label, total, &near.window, index)
    });
    document.workloads = workloads.collect();
    document.stages = near.stages.finish();
    let (whole, breakdown) =
        (&document.measurements.work.requests, std::mem::take(&mut near.breakdown));
    let targets = breakdown.targets.into_iter();
    document.targets =
        targets.map(|(target, it)| parts::Target::new(target.to_string(), &it, whole)).collect();
    let steps = breakdown.steps.into_iter().map(|((workload, step), results)| parts::Step {
        workload,
        step,
        name: parts::step_name(&config.load.mix[workload].workload, step),
        outcomes: parts::Outcomes::new(&results, whole),
    });
    document.steps = steps.collect();
    let warm = near.start + config.timing.warmup;
    let window = warm..warm + near.window.length;
    document.outages = outages::list(&near.availability, near.start);
    document.downtime = Some(outages::downtime(&near.availability, window, count_targets(config)));
    if config.mode.has_both_sides() {
        let mut stages = far.stages.finish();
        stages.retain(|theirs| document.stages.iter().any(|ours| ours.stage == theirs.stage));
        document.server = Some(Server {
            measurements: far.measurements(),
            workers: far.workers(),
            ports: Vec::new(),
            stages,
            series: std::mem::take(&mut far.series),
        });
        document.measurements.work.integrity_errors += far.integrity_errors();
    }
    document.device = (config.mode == Mode::Run).then(|| {
        Device::between(Sides {
            load: &near.total.stats,
            server: &far.total.stats,
            server_resets: far.window.stats[Count::ResetsSent],
            ecn: least_ecn(config),
        })
    });
    document
}

/// The least ECN feedback that the settings of any workload, or of the server, allow.
fn least_ecn(config: &Config) -> EcnMode {
    let profiles = config.load.mix.iter().map(|entry| entry.profile).chain([0]);
    let modes = Vec::from_iter(profiles.map(|index| config.profile(index).ecn));
    let lesser = [EcnMode::Off, EcnMode::Classic].into_iter().find(|mode| modes.contains(mode));
    lesser.unwrap_or(EcnMode::Accurate)
}

fn count_targets(config: &Config) -> usize {
    let mut targets = HashSet::<std::net::SocketAddr>::new();
    for load in config.ports().map(|port| config.load_on(port)) {
        load.mix.iter().for_each(|entry| targets.extend(load.targets_of(entry)));
    }
    targets.len()
}

impl From<tidemark_dpdk::Error> for Error {
    fn from(error: tidemark_dpdk::Error) -> Error {
        if error.is_usage() { Error::usage(error) } else { Error::failed(error) }
    }
}
