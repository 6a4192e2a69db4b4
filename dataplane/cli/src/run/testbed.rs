//! Ports that are open, on which one run after another can be made.

use std::time::{SystemTime, UNIX_EPOCH};

use tidemark_dpdk::{Eal, Port};

use super::capture::{Capture, Tape};
use super::host::Claim;
use super::impair::{Harm, Impaired};
use super::launch::Launch;
use super::ledger::Ledger;
use super::search::Search;
use super::stages::Stages;
use super::watch::Watch;
use super::{judge, measured, ports};
use crate::config::{Config, Mode};
use crate::error::Result;
use crate::flow_log::Log;
use crate::live::Live;
use crate::output::note;
use crate::pcap::Pcap;
use crate::reader::Setting;
use crate::results::Document;
use crate::results::document::Captured;
use crate::results::flow_log::FlowLog;
use crate::signals::Signals;

/// As many queues as a ring port has.
const MOST_RING_WORKERS: usize = 16;

/// What to open beside a configuration's own ports.
#[derive(Clone, Copy, PartialEq)]
pub enum Spare {
    None,
    /// Two ports that are joined to each other, so that the same cores can also run the demo.
    Ring,
}

pub struct Testbed {
    eal: Eal,
    ports: Vec<Port>,
    /// Where among them the demo's two begin.
    ring_at: usize,
    /// The demo's `cores`.
    ring_cores: Vec<usize>,
    claim: Claim,
    tape: Option<Tape>,
    flow_log: Option<Log>,
    pub signals: Signals,
}

/// What closing found.
pub struct Closing {
    pub leaked: u64,
    pub captured: Option<Captured>,
    pub logged: Option<FlowLog>,
    pub failure: Option<String>,
}

impl Testbed {
    /// Starts DPDK with the ports of `config`. From then on a signal ends a run in order.
    pub fn open(config: &Config, claim: Claim, spare: Spare) -> Result<Testbed> {
        let (loading, serving) = claim.cores.split_at(config.workers());
        let each = loading.len().min(serving.len()).min(MOST_RING_WORKERS);
        let pair = (spare == Spare::Ring && config.mode == Mode::Run)
            .then(|| [&loading[..each], &serving[..each]]);
        let (eal, ports) = ports::open(config, &claim.cores, pair)?;
        eal.notices().iter().for_each(|notice| note(notice));
        let epoch = unix_nanos(SystemTime::now()).saturating_sub(eal.clock().now().nanos());
        let pcap = config.pcap.as_ref().map(Pcap::live).transpose()?;
        Ok(Testbed {
            ring_at: if pair.is_some() { ports.len() - 2 } else { 0 },
            ring_cores: pair.map_or(claim.cores.clone(), |[load, server]| [server, load].concat()),
            tape: pcap.map(|pcap| Tape::new(pcap, epoch)),
            flow_log: config.flow_log.as_ref().map(Log::open).transpose()?,
            // Until here a signal ends the process, as it must while a pipe waits for its reader.
            signals: Signals::catch()?,
            eal,
            ports,
            claim,
        })
    }

    /// The `cores` that a demo on it must have.
    pub fn ring_cores(&self) -> &[usize] {
        &self.ring_cores
    }

    /// The cores of its workers, port by port.
    pub fn cores(&self) -> &[usize] {
        &self.claim.cores
    }

    /// Its ports, in the order of [`Config::all_ports`].
    pub fn ports(&self) -> &[Port] {
        &self.ports
    }

    /// DPDK's name and release.
    pub fn dpdk_version(&self) -> String {
        self.eal.version()
    }

    /// Why one of its ports will carry nothing more, if one will not.
    pub fn port_failure(&self) -> Option<String> {
        self.ports.iter().find_map(|port| Some(port.monitor().failure()?.to_string()))
    }

    /// Makes one run. `config` must have the ports that were opened, or be a demo on [`Testbed::ring_cores`].
    pub fn measure(&mut self, config: &Config, live: Live) -> Result<Document> {
        let launch = Launch::new(config, self.flow_log.as_ref())?;
        let ports = match config.mode {
            Mode::Demo => &mut self.ports[self.ring_at..],
            _ => &mut self.ports[..config.all_ports().count()],
        };
        ports.iter_mut().for_each(Port::renew_queues);
        let (near, far) = ports.split_at(config.ports().count());
        let [ledger, far] = [near, far]
            .map(|ports| Ledger::new(Stages::new(&config.load), ports::drops_below(ports, 0)));
        let search = config.load.rate.filter(|_| config.find_max);
        let search = search.map(|rate| Search::new(rate, config.thresholds.clone()));
        let (harm, signals, tape) = (&Harm::new(config.impair), &self.signals, self.tape.as_ref());
        let mut watch = Watch { config, signals, harm, live, ledger, far, search, failure: None };
        let wrap = |queue| Capture::new(Impaired::new(queue, harm), tape);
        let began = match tape.is_none() && harm.is_none() {
            true => launch.run(ports, self.eal.clock(), &mut watch, std::convert::identity),
            false => launch.run(ports, self.eal.clock(), &mut watch, wrap),
        }?;
        let mut document = Document {
            host: Some(host_name()),
            started: Some(began.text()),
            started_unix_s: Some(unix_nanos(began) as f64 / 1e9),
            interrupted: signals.arrived(),
            find_max: watch.search.as_ref().map(Search::results),
            config: config.resolved.clone(),
            ..measured(config, &mut watch.ledger, &mut watch.far)
        };
        if config.all_ports().count() == 1 {
            document.config["cores"] = self.claim.cores.clone().into();
        }
        ports::put_results(&mut document, (ports, launch.links()), &watch);
        let Watch { live, ledger, search, failure, .. } = watch;
        live.finish(&ledger.total.apps.counters());
        judge(config, &mut document, search.as_ref());
        document.failure = self.port_failure().or(failure).or(document.failure.take());
        Ok(document)
    }

    /// Closes the ports, the capture and the flow log.
    pub fn close(self) -> Closing {
        let shutdown = self.eal.close(self.ports);
        let shutdown = shutdown.map(|warnings| warnings.iter().for_each(|it| note(it))).err();
        let captured = self.tape.map(|tape| tape.lock().finish()).transpose();
        let (logged, unlogged) = self.flow_log.map(Log::finish).unwrap_or_default();
        Closing {
            logged,
            leaked: shutdown.as_ref().map_or(0, |it| it.leaked()),
            captured: captured.as_ref().ok().cloned().flatten(),
            failure: (shutdown.map(|error| error.to_string()))
                .or(captured.err().map(|error| error.to_string()))
                .or(unlogged),
        }
    }
}

fn unix_nanos(moment: SystemTime) -> u64 {
    moment.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
}

pub fn host_name() -> String {
    std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim().to_owned()
}
