//! Every configuration key: its name, its default and its bounds.

mod demo;
pub mod load;
pub mod port;
pub mod rfc9411;
mod serve;
mod sides;
mod targets;
pub mod tcp;
mod thresholds;
mod timing;
pub mod tls;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::PathBuf;

pub use demo::Demo;
use load::{Lookup, Names, Sources};
use port::PortConfig;
use rfc9411::Rfc9411;
use serde_json::Value;
pub use serve::{Serve, aim_at};
pub use thresholds::Thresholds;
use tidemark_apps::{LoadSpec, Service, ServiceSpec};
use tidemark_stack::{Limits, Settings};
pub use timing::Timing;
use tls::{Ends, Tls};

use crate::error::{Error, Result};
use crate::reader::{Fraction, Node, Reader, Setting, Subjects, named, resolve_quietly, tell};
use crate::{flow_log, pcap};

/// What a configuration is read for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Demo,
    Serve,
    Load,
    /// Some ports load, and others serve.
    Run,
}

named!(Mode { "demo" => Demo, "serve" => Serve, "load" => Load, "run" => Run });

impl Mode {
    /// The one that the tables of `root` are for.
    pub fn of(root: &Node) -> Mode {
        match (["port", "addr", "ports"].iter().any(|key| root.has(key)), root.has("load")) {
            (false, _) => Mode::Demo,
            _ if root.has_in_list("ports", "role") => Mode::Run,
            (true, true) => Mode::Load,
            (true, false) => Mode::Serve,
        }
    }

    /// Whether its load has a server of its own.
    pub fn has_both_sides(self) -> bool {
        matches!(self, Mode::Demo | Mode::Run)
    }

    /// Whether its load goes out on ports that the user names.
    fn loads_ports(self) -> bool {
        matches!(self, Mode::Load | Mode::Run)
    }
}

/// What is shown while a run lasts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Progress {
    /// The dashboard on a terminal, and lines elsewhere.
    Auto,
    Lines,
    Off,
}

named!(Progress { "auto" => Auto, "lines" => Lines, "off" => Off });

/// The shares of arriving frames to harm on purpose.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Impair {
    pub loss: f64,
    pub mark: f64,
}

/// Where metrics are served. A bare port is on loopback.
struct Listener(SocketAddr);

impl Setting for Listener {
    fn parse(text: &str) -> Result<Listener, String> {
        let address =
            SocketAddr::parse(text).or_else(|_| SocketAddr::parse(&format!("127.0.0.1:{text}")));
        let forms = "expected a port such as 9100 for this host alone, or 0.0.0.0:9100 for all";
        address.map(Listener).map_err(|_| forms.to_owned())
    }

    fn show(&self) -> Value {
        self.0.show()
    }
}

/// A configuration that can run.
pub struct Config {
    pub mode: Mode,
    pub port: PortConfig,
    more_ports: Vec<PortConfig>,
    /// The other side of [`Mode::Run`].
    pub serving: Vec<PortConfig>,
    pub eal: String,
    pub timing: Timing,
    pub json: Option<PathBuf>,
    pub pcap: Option<pcap::Plan>,
    pub flow_log: Option<flow_log::Plan>,
    pub impair: Impair,
    pub progress: Progress,
    pub metrics: Option<SocketAddr>,
    pub serve: Serve,
    pub load: LoadSpec,
    pub find_max: bool,
    pub thresholds: Thresholds,
    pub demo: Demo,
    profiles: Vec<tidemark_tcp::Config>,
    pub limits: Limits,
    /// Those of each worker that serves the run's own load.
    pub serving_limits: Limits,
    pub rfc9411: Rfc9411,
    secret: Option<u64>,
    /// Every key with the value in effect.
    pub resolved: Value,
}

impl Config {
    /// Whether `root` has keys that only a configuration has.
    pub fn is_in(root: &Node) -> bool {
        ["load", "serve", "port", "ports"].iter().any(|key| root.has(key)) && !root.has("flow")
    }

    /// Reads and validates `root`. With no `mode`, its tables tell which it is for.
    pub fn read(root: Node, mode: Option<Mode>) -> Result<Config> {
        Config::read_with(root, mode, Lookup::AskHost)
    }

    /// The same, with a choice of how a load finds the names of its targets.
    pub fn read_with(root: Node, mode: Option<Mode>, lookup: Lookup) -> Result<Config> {
        let (config, remarks) = Config::read_quietly(root, mode, lookup)?;
        tell(&remarks);
        Ok(config)
    }

    /// The same, with its remarks returned and not printed.
    pub fn read_quietly(
        root: Node,
        given: Option<Mode>,
        lookup: Lookup,
    ) -> Result<(Config, Vec<String>)> {
        let mode = given.unwrap_or_else(|| Mode::of(&root));
        let ((mut config, resolved), remarks) = resolve_quietly(root, |keys| {
            let config = read(keys, mode, lookup);
            config.remark_on_unused_tables(keys, given.is_some());
            config
        })?;
        config.resolved = resolved;
        for port in config.all_ports() {
            config.settings(port)?;
            if let Some(port) = port.for_dpdk(mode, &[0], config.timing.link_timeout) {
                port.validate()?;
            }
        }
        let mut loading = config.ports().filter(|_| mode.loads_ports());
        loading.try_for_each(|port| config.check_reach(port)).map_err(Error::Usage)?;
        drop(loading);
        Ok((config, remarks))
    }

    /// `[rfc9411]` is for the commands that take any kind of file, and so do not name a mode.
    fn remark_on_unused_tables(&self, keys: &mut Reader, is_mode_named: bool) {
        let plays_steps = self.serve.services.iter().any(|spec| spec.service == Service::Steps);
        for (table, is_used, users) in [
            ("serve", self.mode != Mode::Load, "serve and run"),
            ("load", self.mode != Mode::Serve || plays_steps, "load and run"),
            ("thresholds", self.mode != Mode::Serve, "load and run"),
            ("demo", self.mode == Mode::Demo, "demo"),
            ("rfc9411", !is_mode_named, "rfc9411"),
        ] {
            if !is_used {
                let mode = self.mode.text();
                keys.remark(table, format!("{mode} does not use this table; it is for {users}"));
            }
        }
    }

    /// Turns LRO off on each port that has not asked for it.
    pub fn forgo_lro(&mut self) {
        let others = self.more_ports.iter_mut().chain(&mut self.serving);
        others.chain([&mut self.port]).for_each(PortConfig::forgo_lro);
    }

    /// [`Config::ports`], and then those that serve their load.
    pub fn all_ports(&self) -> impl Iterator<Item = &PortConfig> {
        self.ports().chain(&self.serving)
    }

    /// The number of workers that serve the run's own load.
    pub fn serving_workers(&self) -> usize {
        match self.mode {
            Mode::Demo => self.workers(),
            _ => self.serving.iter().map(PortConfig::workers).sum(),
        }
    }

    /// Every port of the side that the run reports on first, in order.
    pub fn ports(&self) -> impl Iterator<Item = &PortConfig> {
        std::iter::once(&self.port).chain(&self.more_ports)
    }

    /// The number of workers on [`Config::ports`].
    pub fn workers(&self) -> usize {
        workers(self.mode, &self.port, &self.more_ports, &self.demo)
    }

    /// The whole load, with the targets that it has on `port`.
    pub fn load_on(&self, port: &PortConfig) -> LoadSpec {
        let mut load = self.load.clone();
        if !port.targets.is_empty() {
            load.targets = port.targets.clone();
        }
        load
    }

    /// The stack's settings for `port`.
    pub fn settings(&self, port: &PortConfig) -> Result<Settings> {
        let mut settings = port.settings();
        settings.profiles = self.profiles.clone();
        let is_far = self.mode == Mode::Run && port.side == Some(port::Side::Serve);
        settings.limits = if is_far { &self.serving_limits } else { &self.limits }.clone();
        settings.secret = self.secret.map_or(settings.secret, u128::from);
        settings.secret = if is_far { !settings.secret } else { settings.secret };
        settings.validate().map_err(Error::usage)?;
        Ok(settings)
    }

    /// Whether any of its connections has TLS.
    pub fn has_tls(&self) -> bool {
        let serves = self.serve.services.iter().any(|spec| spec.tls.is_some());
        serves
            || (self.mode != Mode::Serve && self.load.mix.iter().any(|entry| entry.tls.is_some()))
    }

    /// The TCP settings with this index.
    pub fn profile(&self, index: u8) -> &tidemark_tcp::Config {
        &self.profiles[usize::from(index)]
    }

    fn check_reach(&self, port: &PortConfig) -> Result<(), String> {
        let load = &self.load;
        let weights: u64 = load.mix.iter().map(|entry| u64::from(entry.weight)).sum();
        let (sharing, aimed): (Vec<_>, Vec<_>) =
            load.mix.iter().partition(|entry| entry.targets.is_empty());
        let shared = if port.targets.is_empty() { &load.targets } else { &port.targets };
        let shared_weight: u128 = sharing.iter().map(|entry| u128::from(entry.weight)).sum();
        let lists = (!sharing.is_empty()).then_some((shared, shared_weight)).into_iter();
        let mut lists =
            lists.chain(aimed.iter().map(|entry| (&entry.targets, entry.weight.into())));
        // Entries with the same targets compete for the same source ports.
        let mut rivals = HashMap::<_, u128>::new();
        lists.clone().for_each(|(targets, weight)| *rivals.entry(targets).or_default() += weight);
        lists.try_for_each(|(targets, _)| {
            let weight = rivals[targets];
            let share = (u128::from(load.connections) * weight).div_ceil(weights.into());
            let own = (share as u64 * port.workers() as u64).div_ceil(self.workers() as u64);
            port.check_reach(targets, own)
        })
    }
}

fn workers(mode: Mode, port: &PortConfig, more: &[PortConfig], demo: &Demo) -> usize {
    let is_split = mode == Mode::Demo && !demo.paired;
    (port.cores.len() / if is_split { 2 } else { 1 }).max(1)
        + more.iter().map(PortConfig::workers).sum::<usize>()
}

fn read(keys: &mut Reader, mode: Mode, lookup: Lookup) -> Config {
    let mut port = PortConfig::read(keys);
    let [more_ports, mut serving] = port.read_more(keys, mode);
    // Where every port has targets, the load needs none of its own.
    let stand_in = if more_ports.iter().all(|port| !port.targets.is_empty()) {
        &port.targets[..]
    } else {
        &[]
    };
    let eal = keys.get("eal", String::new());
    let mut profiles = vec![tcp::read(keys, "tcp", &Default::default())];
    let demo = Demo::read(keys, port.cores.len());
    let ends = match mode {
        Mode::Demo | Mode::Run => Ends::Both,
        Mode::Serve => Ends::Server,
        Mode::Load => Ends::Client,
    };
    let mut sources = Sources::new(Tls::read(keys, ends));
    let (mut load, find_max, subjects) = keys.table("load", |keys| {
        let ours = port.addresses.iter().map(|range| range.first()).collect();
        let names = Names::read(keys, if mode.loads_ports() { lookup } else { Lookup::Skip }, ours);
        let mut spec = load::read(keys, names, &mut sources, stand_in, &mut profiles);
        load::fit_receive_windows(keys, &spec, port.mtu, &mut profiles);
        let find_max = finish_load(keys, mode, &demo, &mut spec);
        (spec, find_max, keys.subjects())
    });
    let near = Vec::from_iter(std::iter::once(&port).chain(&more_ports));
    let served = match mode {
        Mode::Demo => vec![demo.server()],
        Mode::Run => serving.iter().flat_map(|port| port.addresses.clone()).collect(),
        _ => near.iter().flat_map(|port| port.addresses.clone()).collect(),
    };
    let served = Vec::from_iter(served.iter().map(|range| range.first().to_string()));
    let mut serve = keys.table("serve", |keys| {
        let is_used = mode == Mode::Serve || (mode == Mode::Run && keys.has("listen"));
        Serve::read(keys, is_used, &load, |keys| sources.tls.server(keys, &served))
    });
    if mode.loads_ports() {
        let unknown = Serve::default();
        let services = if mode == Mode::Run { &serve } else { &unknown };
        sides::aim(keys, &mut load, services, (&near, &serving));
    }
    if mode != Mode::Serve {
        validate_load(keys, &load, &subjects);
    }
    if mode == Mode::Demo || (mode == Mode::Run && serve.services.is_empty()) {
        let has_tls = load.mix.iter().any(|entry| entry.tls.is_some());
        let tls = has_tls.then(|| sources.tls.server(keys, &served)).flatten();
        serve = match mode {
            Mode::Demo => serve.answering(&load, tls.as_ref()),
            _ => serve
                .answering_through(&load, tls.as_ref(), |it| sides::ports_asked(&load, it, &near)),
        };
        if let Err(error) = ServiceSpec::validate(&serve.services) {
            keys.refuse_as(&subjects.of(error.field), error.problem);
        }
    }
    if mode != Mode::Run {
        serving.clear();
    }
    sources.tls.remark_if_unused(keys);
    if mode == Mode::Demo {
        demo.adapt(keys, &mut port, load.connections);
    } else {
        port.require_place(keys);
    }
    let connections = if mode == Mode::Serve { serve.connections } else { Some(load.connections) };
    let table =
        connections.map(|count| port::table_size(count, workers(mode, &port, &more_ports, &demo)));
    let serving_table = match serving.iter().map(PortConfig::workers).sum() {
        0 => table,
        workers => Some(port::table_size(serve.connections.unwrap_or(load.connections), workers)),
    };
    let [limits, serving_limits] = port::read_limits(keys, [table, serving_table]);
    let timing = Timing::read(keys, (mode != Mode::Serve && !find_max).then_some(&load));
    for test in load::iperf3_tests(&mut load) {
        test.duration = timing.duration.map(|window| timing.warmup + window);
        if mode.loads_ports() && !more_ports.is_empty() {
            keys.refuse("ports", "an iperf3 test has one client; give it one port to load from");
        }
    }
    Config {
        limits,
        serving_limits,
        serving,
        rfc9411: Rfc9411::read(keys),
        secret: keys.get("secret", None),
        thresholds: Thresholds::read(keys, find_max.then_some(Fraction(0.01))),
        timing,
        json: keys.get("json", None),
        pcap: pcap::Plan::read(keys),
        flow_log: flow_log::Plan::read(keys),
        progress: keys.get("progress", Progress::Auto),
        metrics: keys.get("metrics", None).map(|Listener(address)| address),
        impair: keys.table("impair", |keys| Impair {
            loss: keys.get("loss", Fraction(0.0)).0,
            mark: keys.get("mark", Fraction(0.0)).0,
        }),
        serve,
        resolved: Value::Null,
        mode,
        port,
        more_ports,
        eal,
        load,
        find_max,
        demo,
        profiles,
    }
}

fn require(keys: &mut Reader, is_there: bool, key: &str, advice: &str) {
    if !is_there {
        keys.refuse(key, format!("it is missing; {advice}"));
    }
}

/// Refuses a load that cannot run, by the key of `[load]` that is at fault.
fn validate_load(keys: &mut Reader, load: &LoadSpec, subjects: &Subjects) {
    if load.mix.iter().any(|entry| load.targets_of(entry).is_empty()) {
        let why = "it is missing; give one, such as --target 198.18.0.1:80 or a URL";
        keys.refuse_as(&subjects.of("target"), why);
    }
    if !keys.has_refused()
        && let Err(error) = load.validate()
    {
        keys.refuse_as(&subjects.of(error.field), error.problem);
    }
}

/// Reads the last of `[load]`, and aims the demo's. Returns whether to search for the highest rate.
fn finish_load(keys: &mut Reader, mode: Mode, demo: &Demo, spec: &mut LoadSpec) -> bool {
    let find_max = keys.get("find_max", false) && mode != Mode::Serve;
    if find_max {
        keys.forbid("stages", "the search for the highest rate sets the rate itself");
        keys.forbid("requests", "the search for the highest rate ends by itself");
        spec.rate.get_or_insert(1000.0);
        if !spec.mix.iter().any(|entry| entry.workload.makes_requests()) {
            keys.refuse("find_max", "it counts requests, which only rr, crr, http and steps make");
        }
    }
    if mode == Mode::Demo {
        aim_at(keys, spec, demo.server().first());
        keys.settle("target", &spec.mix.iter().map(|entry| entry.targets[0]).collect::<Vec<_>>());
    }
    find_max
}
