//! `demo`, `serve` and `load`: a run on DPDK, from its configuration to its results.

mod capture;
mod crew;
mod host;
mod impair;
mod launch;
mod ledger;
mod ports;
mod search;
mod station;
mod watch;

use std::time::{SystemTime, UNIX_EPOCH};

use capture::{Capture, Tape};
use impair::{Harm, Impaired};
use launch::Launch;
use ledger::Ledger;
pub use ledger::{Drops, Interval};
use search::Search;
use serde_json::{Value, json};
use watch::Watch;
pub use watch::{Signals, nap};

use crate::config::{Config, Mode};
use crate::error::{Error, Result};
use crate::live::Live;
use crate::output::{Output, note};
use crate::pcap::Pcap;
use crate::reader::Setting;
use crate::results::{self, put, verdict};

/// Runs `config`, and reports the results.
pub fn run(config: &Config) -> Result<()> {
    let claim = host::claim_cores(config)?;
    host::check_memory(config)?;
    let output = config.json.as_deref().map(Output::prepare).transpose()?;
    config.pcap.as_ref().map(|plan| plan.check(config.json.as_deref())).transpose()?;
    let launch = Launch::new(config)?;
    let live = Live::new(config)?;
    let (eal, mut ports) = ports::open(config, &claim.cores)?;
    let signals = Signals::catch()?;
    eal.notices().iter().for_each(|notice| note(notice));

    let clock = eal.clock();
    let epoch = unix_nanos(SystemTime::now()).saturating_sub(clock.now().nanos());
    let tape =
        config.pcap.as_ref().map(Pcap::create).transpose()?.map(|pcap| Tape::new(pcap, epoch));
    let search = config.load.rate.filter(|_| config.find_max);
    let search = search.map(|rate| Search::new(rate, config.thresholds.clone()));
    let (harm, ledger) = (Harm::new(config.impair), Ledger::default());
    let mut watch = Watch { config, signals: &signals, harm: &harm, live, ledger, search };
    let wrap = |queue| Capture::new(Impaired::new(queue, &harm), tape.as_ref());
    let (began, far) = match tape.is_none() && harm.is_none() {
        true => launch.run(&mut ports, clock, &mut watch, std::convert::identity),
        false => launch.run(&mut ports, clock, &mut watch, wrap),
    }?;
    let Watch { live, ledger, search, .. } = watch;
    drop(live);

    let mut document = results::heading(&config.mode.text());
    document["host"] = host_name().into();
    document["started"] = began.show();
    document["started_unix_s"] = (unix_nanos(began) as f64 / 1e9).into();
    document["interrupted"] = signals.arrived().into();
    document["failure"] = Value::Null;
    put_sides(&mut document, config, &ledger, &far);
    ports::put_results(&mut document, config, &ports, &harm);
    let shutdown = eal.shutdown(ports);
    put(&mut document, "mbufs.leaked", shutdown.as_ref().err().map_or(0, |error| error.leaked()));
    let captured = tape.map(|tape| tape.lock().finish()).transpose();
    document["pcap"] = captured.as_ref().ok().cloned().flatten().into();
    document["find_max"] = search.as_ref().map(Search::to_json).into();
    document["config"] = config.resolved.clone();
    if config.ports().count() == 1 {
        document["config"]["cores"] = claim.cores.clone().into();
    }
    ledger.put_series(&mut document);

    let failure = judge(config, &document, search.as_ref())
        .or(shutdown.err().map(|error| error.to_string()))
        .or(captured.err().map(|error| error.to_string()));
    results::publish(document, failure, output)
}

/// Validates `config` against this machine too, and returns it resolved.
pub fn check(config: &Config) -> Result<&Value> {
    host::claim_cores(config)?;
    host::check_memory(config)?;
    Ok(&config.resolved)
}

fn judge(config: &Config, document: &Value, search: Option<&Search>) -> Option<String> {
    let load = (config.mode != Mode::Serve).then_some(&config.load);
    verdict::failure(document, load).or_else(|| match search {
        Some(search) => search.failure(),
        None => load.and_then(|_| config.thresholds.failure(document)),
    })
}

fn put_sides(document: &mut Value, config: &Config, near: &Ledger, far: &Ledger) {
    near.put_totals(document);
    if config.mode != Mode::Serve {
        let parts = config.load.mix.iter().zip(&near.total.apps.workloads).enumerate();
        let parts = parts.map(|(index, (entry, total))| {
            let tcp = config.profile(entry.profile);
            let mut part =
                json!({"workload": entry.workload.name(), "congestion": tcp.congestion.show()});
            results::put_workload(&mut part, total, &near.window, index);
            part
        });
        document["workloads"] = parts.collect();
    }
    if config.mode == Mode::Demo {
        far.put_totals(&mut document["server"]);
        document["integrity_errors"] = (near.integrity_errors() + far.integrity_errors()).into();
    }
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
