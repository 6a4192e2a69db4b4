//! A scenario file.

mod traffic;

use std::path::PathBuf;

use serde_json::Value;
use tidemark_apps::{LoadSpec, ServerTls};
use tidemark_sim::{Flow, Hardware, Path};
use tidemark_tcp::{Config as Tcp, Span};

use crate::config::load::{self, Sources};
use crate::config::tls::{Ends, Tls};
use crate::config::{Thresholds, aim_at, port, tcp};
use crate::error::{Error, Result};
use crate::pcap;
use crate::reader::{Given, Node, Reader, Seconds, named, resolve};

/// The most points in all the flows' series together.
const MOST_SAMPLES: u64 = 1_000_000;
const MOST_FLOWS: usize = 10_000;
/// The most connections of all flows together. Both ends of each are in this one process.
const MOST_CONNECTIONS: u64 = 10_000_000;
/// Ten years, which is far from any overflow of virtual time.
const LONGEST_DAYS: u64 = 3650;

const LONGEST_NAME: usize = 64;

/// What a scenario says of a flow, beyond its hosts and its load.
pub struct Role {
    pub name: Option<String>,
    /// When it ends its work and closes.
    pub stop: Option<Span>,
}

/// A path, and the flows that share it.
pub struct Scenario {
    pub seed: u64,
    /// The whole run, with its warm-up.
    pub duration: Span,
    pub warmup: Span,
    /// The step of each flow's series.
    pub sample: Span,
    /// The step of the series of all flows together.
    pub interval: Span,
    pub path: Path,
    pub flows: Vec<(Flow, LoadSpec)>,
    /// One for each flow.
    pub roles: Vec<Role>,
    /// For the servers of the flows that have TLS.
    pub tls: Option<ServerTls>,
    pub thresholds: Thresholds,
    pub json: Option<PathBuf>,
    pub pcap: Option<pcap::Plan>,
    /// Every key with the value in effect.
    pub resolved: Value,
}

impl Scenario {
    /// Whether `root` is a scenario rather than a configuration.
    pub fn is_in(root: &Node) -> bool {
        matches!(&root.value, Given::Table(keys) if keys.contains_key("flow") || keys.contains_key("path"))
    }

    /// Reads and validates `root`.
    pub fn read(root: Node) -> Result<Scenario> {
        let origin = root.origin.clone();
        let (scenario, resolved) = resolve(root, read)?;
        scenario.path.validate().map_err(|why| Error::usage(format!("{origin}: path.{why}")))?;
        traffic::check(&scenario).map_err(|why| Error::usage(format!("{origin}: {why}")))?;
        Ok(Scenario { resolved, ..scenario })
    }
}

fn read(keys: &mut Reader) -> Scenario {
    let millis = |count| Seconds(Span::from_millis(count));
    let seed = keys.get("seed", 1);
    let Seconds(duration) =
        keys.at_least("duration", Seconds(Span::from_micros(1)), millis(10_000));
    if duration > Span::from_secs(LONGEST_DAYS * 86_400) {
        keys.refuse("duration", format!("the most is {LONGEST_DAYS}d"));
    }
    let Seconds(warmup) = keys.get("warmup", millis(0));
    if warmup >= duration {
        keys.refuse("warmup", "it leaves no time to measure; make duration longer");
    }
    let tcp = tcp::read(keys, "tcp", &Tcp::default());
    let path = super::path::read(keys);
    let (mut index, mut sources) = (0.., Sources::new(Tls::read(keys, Ends::Both)));
    let flows = keys.tables("flow", MOST_FLOWS, |keys| {
        let flow = read_flow(keys, &tcp, index.next().unwrap_or(0), seed, &mut sources);
        (read_role(keys, &flow.0), flow)
    });
    let (roles, flows): (Vec<_>, Vec<_>) = flows.into_iter().unzip();
    if let Err(error) = LoadSpec::validate_together(flows.iter().map(|(_, load)| load)) {
        keys.refuse("flow", error.problem);
    }
    let connections: u64 = flows.iter().map(|(_, load)| u64::from(load.connections)).sum();
    if connections > MOST_CONNECTIONS {
        let why =
            format!("{connections} connections in all is over the limit of {MOST_CONNECTIONS}");
        keys.refuse("flow", why + "; give fewer");
    }
    if flows.is_empty() {
        keys.refuse("flow", "there is none; add a [[flow]] table");
    }
    let finest = (duration * flows.len() as u64 / MOST_SAMPLES).max(Span::from_micros(1));
    let coarse = (duration / 10_000).max(Span::from_secs(1));
    let has_tls = flows.iter().any(|(_, load)| load.mix[0].tls.is_some());
    let tls = has_tls.then(|| sources.tls.server(keys, &[])).flatten();
    sources.tls.remark_if_unused(keys);
    Scenario {
        tls,
        sample: keys.at_least("sample", finest, finest.max(Span::from_millis(10))),
        interval: keys
            .at_least(
                "interval",
                Seconds((duration / 10_000).max(finest).min(coarse)),
                Seconds(coarse),
            )
            .0,
        thresholds: Thresholds::read(keys, None),
        json: keys.get("json", None),
        pcap: pcap::Plan::read(keys),
        resolved: Value::Null,
        seed,
        duration,
        warmup,
        path,
        flows,
        roles,
    }
}

fn read_role(keys: &mut Reader, flow: &Flow) -> Role {
    let role = Role { name: keys.get("name", None), stop: keys.get("stop", None) };
    if role.name.as_ref().is_some_and(|name| !(1..=LONGEST_NAME).contains(&name.len())) {
        keys.refuse("name", format!("give one of 1 to {LONGEST_NAME} bytes"));
    }
    if role.stop.is_some_and(|stop| stop <= flow.start) {
        keys.refuse("stop", "it must come after start; both count from the start of the run");
    }
    role
}

named!(Hardware { "legacy" => Legacy, "ace-safe" => AceSafe });

fn read_flow(
    keys: &mut Reader,
    shared: &Tcp,
    index: usize,
    seed: u64,
    sources: &mut Sources,
) -> (Flow, LoadSpec) {
    let mut spec = load::read_flow(keys, sources);
    spec.seed ^= seed.wrapping_add(index as u64);
    let mut flow = Flow::default();
    keys.update("start", &mut flow.start);
    keys.update("extra_delay", &mut flow.extra_delay);
    keys.update("mtu", &mut flow.mtu);
    keys.update("ipv6", &mut flow.ipv6);
    keys.table("nic", |keys| {
        keys.update("tso", &mut flow.nic.tso);
        keys.update("lro", &mut flow.nic.lro);
        keys.update("trusted", &mut flow.nic.trusted);
    });
    flow.client = tcp::read(keys, "tcp", shared);
    flow.server = tcp::read(keys, "server_tcp", &flow.client);
    [flow.limits, _] = port::read_limits(keys, [Some(port::table_size(spec.connections, 1)), None]);
    if spec.connections > 64_512 {
        keys.refuse("connections", "a flow has 64512 source ports; add more flows");
    }
    if load::iperf3_tests(&mut spec).next().is_some() {
        keys.refuse("workload", "iperf3 is for real peers; use send or recv");
    }
    load::fit_receive_windows(keys, &spec, flow.mtu, std::slice::from_mut(&mut flow.client));
    aim_at(keys, &mut spec, flow.server_ip(index));
    load::validate(keys, &spec);
    (flow, spec)
}
