//! `demo`, `serve` and `load`: a run on DPDK, from its configuration to its results.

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
#[cfg(test)]
mod tests;
mod threads;
mod timesheet;
mod watch;
mod worker_run;

use std::collections::HashSet;
use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::time::{SystemTime, UNIX_EPOCH};

use capture::{Capture, Tape};
use impair::{Harm, Impaired};
use launch::Launch;
use ledger::Ledger;
pub use ledger::{Drops, Interval};
use search::Search;
use serde_json::Value;
use stages::Stages;
use watch::Watch;

use crate::config::{Config, Mode, tls};
use crate::error::{Error, Result};
use crate::live::Live;
use crate::output::{Output, note};
use crate::pcap::Pcap;
use crate::reader::Setting;
use crate::results::document::{Mbufs, Server};
use crate::results::work::{Label, Workload};
use crate::results::{self, Document, outages, parts, verdict};
use crate::signals::Signals;

/// Runs `config`, and reports the results.
pub fn run(config: &Config) -> Result<()> {
    let claim = host::claim_cores(config)?;
    host::check_memory(config)?;
    let output = config.json.as_deref().map(Output::prepare).transpose()?;
    config.pcap.as_ref().map(|plan| plan.check(config.json.as_deref())).transpose()?;
    check_key_log(config)?;
    let launch = Launch::new(config)?;
    let live = Live::new(config)?;
    let (eal, mut ports) = ports::open(config, &claim.cores)?;
    eal.notices().iter().for_each(|notice| note(notice));

    let clock = eal.clock();
    let epoch = unix_nanos(SystemTime::now()).saturating_sub(clock.now().nanos());
    let tape = config.pcap.as_ref().map(Pcap::live).transpose()?.map(|pcap| Tape::new(pcap, epoch));
    // Until here a signal ends the process, as it must while a pipe waits for its reader.
    let signals = Signals::catch()?;
    let search = config.load.rate.filter(|_| config.find_max);
    let search = search.map(|rate| Search::new(rate, config.thresholds.clone()));
    let (harm, ledger) = (Harm::new(config.impair), Ledger::new(Stages::new(&config.load)));
    let mut watch =
        Watch { config, signals: &signals, harm: &harm, live, ledger, search, failure: None };
    let wrap = |queue| Capture::new(Impaired::new(queue, &harm), tape.as_ref());
    let (began, far) = match tape.is_none() && harm.is_none() {
        true => launch.run(&mut ports, clock, &mut watch, std::convert::identity),
        false => launch.run(&mut ports, clock, &mut watch, wrap),
    }?;
    let Watch { live, ledger, search, failure, .. } = watch;
    live.finish(&ledger.total.apps.counters());

    let mut document = Document {
        host: Some(host_name()),
        started: Some(began.text()),
        started_unix_s: Some(unix_nanos(began) as f64 / 1e9),
        interrupted: signals.arrived(),
        find_max: search.as_ref().map(Search::results),
        config: config.resolved.clone(),
        ..measured(config, ledger, &far)
    };
    if config.ports().count() == 1 {
        document.config["cores"] = claim.cores.clone().into();
    }
    ports::put_results(&mut document, config, (&ports, launch.links()), &harm);
    let port_failure = ports.iter().find_map(|port| Some(port.monitor().failure()?.to_string()));
    let shutdown = eal.close(ports).map(|warnings| warnings.iter().for_each(|it| note(it))).err();
    document.mbufs = Some(Mbufs { leaked: shutdown.as_ref().map_or(0, |it| it.leaked()) });
    let captured = tape.map(|tape| tape.lock().finish()).transpose();
    document.pcap = captured.as_ref().ok().cloned().flatten();
    judge(config, &mut document, search.as_ref());
    document.failure = port_failure
        .or(failure)
        .or(document.failure.take())
        .or(shutdown.map(|error| error.to_string()))
        .or(captured.err().map(|error| error.to_string()));
    results::publish(&document, output)
}

/// rustls would say nothing of a key log that it cannot write.
fn check_key_log(config: &Config) -> Result<()> {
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

/// What the run's own workers counted, and in a demo the `far` side's.
fn measured(config: &Config, mut near: Ledger, far: &Ledger) -> Document {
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
    if config.mode == Mode::Demo {
        document.server = Some(Server { measurements: far.measurements(), workers: far.workers() });
        document.measurements.work.integrity_errors += far.integrity_errors();
    }
    document
}

fn count_targets(config: &Config) -> usize {
    let mut targets = HashSet::<std::net::SocketAddr>::new();
    for load in config.ports().map(|port| config.load_on(port)) {
        load.mix.iter().for_each(|entry| targets.extend(load.targets_of(entry)));
    }
    targets.len()
}

fn unix_nanos(moment: SystemTime) -> u64 {
    moment.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
}

fn host_name() -> String {
    std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim().to_owned()
}

impl From<tidemark_dpdk::Error> for Error {
    fn from(error: tidemark_dpdk::Error) -> Error {
        if error.is_usage() { Error::usage(error) } else { Error::failed(error) }
    }
}
