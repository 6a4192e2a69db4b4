//! The `[load]` table: what each connection does, and at what pace.

mod aim;
mod files;
mod http;
mod names;
mod paths;
mod steps;
mod url;
mod workload;

use std::net::SocketAddr;

use serde_json::{Value, json};
use tidemark_apps::{Arrivals, Close, Iperf3, LoadSpec, Payload, Stage, Workload};
use tidemark_tcp::Config as Tcp;

use self::aim::Aim;
use self::files::Files;
pub use self::http::read_headers;
pub use self::names::{Lookup, Names};
pub use self::paths::parse_list;
pub use self::url::Url;
pub use self::workload::Kind;
use super::tls::Tls;
use crate::reader::{BitRate, Reader, Seconds, Setting, named};

/// Each entry of a mix has its own TCP settings, and the stack holds 256 with the top level's.
const MOST_WORKLOADS: usize = 255;
/// A load with more stages has no results for each.
pub const MOST_REPORTED_STAGES: usize = 1000;

named!(Arrivals { "even" => Even, "poisson" => Poisson });
named!(Payload { "pattern" => Pattern, "random" => Random });
named!(Close { "fin" => Fin, "reset" => Reset });

/// What the workloads of one configuration or scenario share while they are read.
#[derive(Default)]
pub struct Sources {
    files: Files,
    names: Names,
    pub tls: Tls,
    /// Whether a request of the workload being read has placeholders that are not filled in.
    has_unused_placeholders: bool,
}

impl Sources {
    pub fn new(tls: Tls) -> Sources {
        Sources { tls, ..Sources::default() }
    }
}

/// Reads the keys of `[load]`. Each entry of a mix adds its TCP settings to `profiles`. `port_targets`
/// stand in if it names no target.
pub fn read(
    keys: &mut Reader,
    names: Names,
    sources: &mut Sources,
    port_targets: &[SocketAddr],
    profiles: &mut Vec<Tcp>,
) -> LoadSpec {
    sources.names = names;
    let mut aim = Aim::read(keys, &mut sources.names);
    aim.is_aimed_elsewhere = !port_targets.is_empty();
    let shared = aim.clone();
    let mut spec = read_shape(keys, (Kind::Rr, 256), &mut aim, sources);
    spec.targets = if aim.is_empty() { port_targets.to_vec() } else { aim.addresses() };
    let mix = keys.tables("mix", MOST_WORKLOADS, |keys| {
        let mut aim = Aim::read(keys, &mut sources.names);
        let inherits = aim.is_empty() && !spec.targets.is_empty();
        if inherits {
            aim = shared.clone();
        }
        let mut entry = workload::read(keys, Kind::Rr, &mut aim, sources);
        entry.weight = keys.at_least("weight", 1, 1);
        entry.targets = if inherits { Vec::new() } else { aim.addresses() };
        entry.profile = profiles.len() as u8;
        profiles.push(super::tcp::read(keys, "tcp", &profiles[0]));
        entry
    });
    if !mix.is_empty() {
        for key in workload::keys().chain(["workload"]) {
            keys.forbid(key, "with a mix, it belongs in each [[load.mix]]");
        }
        spec.mix = mix;
    }
    spec
}

/// Reads the keys of a scenario's flow that a load has too. The result has no targets.
pub fn read_flow(keys: &mut Reader, sources: &mut Sources) -> LoadSpec {
    read_shape(keys, (Kind::Send, 1), &mut Aim::default(), sources)
}

fn read_shape(
    keys: &mut Reader,
    (kind, connections): (Kind, u32),
    aim: &mut Aim,
    sources: &mut Sources,
) -> LoadSpec {
    let entry = workload::read(keys, kind, aim, sources);
    let usual = if matches!(entry.workload, Workload::Iperf3(_)) { 1 } else { connections };
    let connections = keys.at_least("connections", 1, usual);
    let mut spec = LoadSpec::new(SocketAddr::from(([0; 4], 0)), Workload::Idle, connections);
    (spec.targets, spec.mix) = (Vec::new(), vec![entry]);
    keys.update("rate", &mut spec.rate);
    spec.stages = keys.list("stages");
    keys.update("connect_rate", &mut spec.connect_rate);
    spec.connect_stages = keys.list("connect_stages");
    if reported_stages(&spec).len() > MOST_REPORTED_STAGES {
        let key = if spec.stages.is_empty() { "connect_stages" } else { "stages" };
        keys.advise(
            key,
            format!("with over {MOST_REPORTED_STAGES}, there are no results for each"),
        );
    }
    keys.update("arrivals", &mut spec.arrivals);
    if !spec.is_open_loop() && !spec.paces_connects() {
        keys.remark("arrivals", "it has no effect without a rate");
    }
    spec.bitrate = keys.get("bitrate", None).map(|BitRate(bits)| bits);
    keys.update("think", &mut spec.think);
    keys.update("requests", &mut spec.requests);
    keys.update("pipeline", &mut spec.pipeline);
    keys.update("requests_per_connection", &mut spec.requests_per_connection);
    keys.update("close", &mut spec.close);
    keys.update("timeout", &mut spec.timeout);
    keys.update("reconnect", &mut spec.reconnect);
    keys.update("handshakes", &mut spec.handshakes);
    keys.update("payload", &mut spec.payload);
    keys.update("verify", &mut spec.verify);
    keys.update("seed", &mut spec.seed);
    spec
}

/// The stages that results are given for: those of the requests, or else those of the connections.
pub fn reported_stages(spec: &LoadSpec) -> &[Stage] {
    if spec.stages.is_empty() { &spec.connect_stages } else { &spec.stages }
}

/// A receiver keeps to a bit rate by reading slowly, and so a whole window arrives ahead of the rate.
/// Unless the user has sized it, this cuts the window of the TCP `profiles` to what arrives in 50 ms.
pub fn fit_receive_windows(keys: &mut Reader, spec: &LoadSpec, mtu: u16, profiles: &mut [Tcp]) {
    let Some(bitrate) = spec.bitrate else { return };
    let streams = spec.mix.iter().filter(|entry| entry.workload.is_stream());
    let [of_streams, of_all] = [
        streams.map(|it| f64::from(it.weight)).sum::<f64>(),
        spec.mix.iter().map(|it| f64::from(it.weight)).sum(),
    ];
    let each = bitrate as f64 / 8.0 / (f64::from(spec.connections) * of_streams / of_all);
    let (window, default) =
        (((each * 0.05) as u64).max(2 * u64::from(mtu)), Tcp::default().receive_buffer);
    for entry in spec.mix.iter().filter(|entry| matches!(entry.workload, Workload::Recv { .. })) {
        let buffer = &mut profiles[usize::from(entry.profile)].receive_buffer;
        if *buffer == default && window < default {
            *buffer = window;
            keys.remark(
                "bitrate",
                format!("recv keeps to it with a tcp.receive_buffer of {window} bytes"),
            );
        }
    }
}

/// The iperf3 tests among the workloads of `spec`.
pub fn iperf3_tests(spec: &mut LoadSpec) -> impl Iterator<Item = &mut Iperf3> {
    spec.mix.iter_mut().filter_map(|entry| match &mut entry.workload {
        Workload::Iperf3(test) => Some(test),
        _ => None,
    })
}

/// Refuses a `spec` that cannot run, by the key at fault.
pub fn validate(keys: &mut Reader, spec: &LoadSpec) {
    if !keys.has_refused()
        && let Err(error) = spec.validate()
    {
        keys.refuse(error.field, error.problem);
    }
}

impl Setting for Stage {
    fn parse(text: &str) -> Result<Stage, String> {
        let span = |text| Seconds::parse(text).map(|Seconds(span)| span);
        match text.to_lowercase().split(':').map(str::trim).collect::<Vec<_>>()[..] {
            ["ramp", to, time] => Ok(Stage::Ramp { to: f64::parse(to)?, duration: span(time)? }),
            ["step", to, time] => Ok(Stage::Step { to: f64::parse(to)?, duration: span(time)? }),
            ["hold", time] => Ok(Stage::Hold { duration: span(time)? }),
            _ => Err("expected ramp:RATE:TIME, step:RATE:TIME or hold:TIME".to_owned()),
        }
    }

    fn show(&self) -> Value {
        let start = match self {
            Stage::Ramp { to, .. } => format!("ramp:{to}"),
            Stage::Step { to, .. } => format!("step:{to}"),
            _ => "hold".to_owned(),
        };
        json!(format!("{start}:{}", self.duration().text()))
    }
}
