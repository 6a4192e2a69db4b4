//! The `[load]` table: what each connection does, and at what pace.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde_json::{Value, json};
use tidemark_apps::{Arrivals, HttpRequest, LoadSpec, MixEntry, Service, Stage, Workload};
use tidemark_tcp::Config as Tcp;

use super::body::Bodies;
use crate::reader::{Bytes, Reader, Seconds, Setting, named};

/// Each entry of a mix has its own TCP settings, and the stack holds 256 with the top level's.
const MOST_WORKLOADS: usize = 255;

/// A workload's name, before its other keys are known.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Rr,
    Crr,
    Send,
    Recv,
    Http,
    Idle,
}

named!(Kind {
    "rr" => Rr, "crr" => Crr, "send" => Send, "recv" => Recv, "http" => Http, "idle" => Idle,
});
named!(Arrivals { "even" => Even, "poisson" => Poisson });

/// The services that answer the workloads, on their customary ports.
pub const SERVICES: [(u16, Service); 4] =
    [(7, Service::Echo), (9, Service::Discard), (19, Service::Source), (80, Service::Http)];

/// The port in [`SERVICES`] that answers `workload`.
pub fn service_port(workload: &Workload) -> u16 {
    match workload {
        Workload::Send { .. } => 9,
        Workload::Recv { .. } => 19,
        Workload::Http(_) => 80,
        _ => 7,
    }
}

/// Reads the keys of `[load]`. Each entry of a mix adds its TCP settings to `profiles`.
pub fn read(keys: &mut Reader, profiles: &mut Vec<Tcp>) -> LoadSpec {
    let targets = super::targets::read(keys);
    let bodies = &mut Bodies::default();
    let mut spec = read_shape(keys, Kind::Rr, 256, bodies);
    spec.targets = targets;
    let mix = keys.tables("mix", MOST_WORKLOADS, |keys| {
        let mut entry = MixEntry::new(read_workload(keys, Kind::Rr, bodies));
        entry.weight = keys.at_least("weight", 1, 1);
        entry.targets = super::targets::read(keys);
        entry.profile = profiles.len() as u8;
        profiles.push(super::tcp::read(keys, "tcp", &profiles[0]));
        entry
    });
    if !mix.is_empty() {
        for key in ["workload"].iter().chain(WORKLOAD_KEYS) {
            keys.forbid(key, "with a mix, it belongs in each [[load.mix]]");
        }
        spec.mix = mix;
    }
    spec
}

/// Reads the keys that a load and a scenario's flow share. The result has no targets.
pub fn read_shape(
    keys: &mut Reader,
    workload: Kind,
    connections: u32,
    bodies: &mut Bodies,
) -> LoadSpec {
    let workload = read_workload(keys, workload, bodies);
    let connections = keys.at_least("connections", 1, connections);
    let mut spec = LoadSpec::new(SocketAddr::from(([0; 4], 0)), workload, connections);
    spec.targets.clear();
    keys.update("rate", &mut spec.rate);
    spec.stages = keys.list("stages");
    keys.update("arrivals", &mut spec.arrivals);
    if !spec.is_open_loop() {
        keys.remark("arrivals", "it has no effect without a rate");
    }
    keys.update("think", &mut spec.think);
    keys.update("requests_per_connection", &mut spec.requests_per_connection);
    keys.update("timeout", &mut spec.timeout);
    keys.update("reconnect", &mut spec.reconnect);
    keys.update("handshakes", &mut spec.handshakes);
    keys.update("verify", &mut spec.verify);
    keys.update("seed", &mut spec.seed);
    spec
}

/// Refuses a `spec` that cannot run, by the key at fault.
pub fn validate(keys: &mut Reader, spec: &LoadSpec) {
    if let Err(error) = spec.validate() {
        keys.refuse(error.field, error.problem);
    }
}

const WORKLOAD_KEYS: &[&str] = &["bytes", "size", "path", "method", "header", "body", "body_file"];
const HTTP_KEYS: &[&str] = WORKLOAD_KEYS.split_at(2).1;

fn read_workload(keys: &mut Reader, default: Kind, bodies: &mut Bodies) -> Workload {
    let is_http = HTTP_KEYS.iter().any(|key| keys.has(key));
    let kind = keys.get("workload", if is_http { Kind::Http } else { default });
    let Bytes(size) = keys.at_least("size", Bytes(1), Bytes(64));
    let bytes = keys.get("bytes", None).map(|Bytes(bytes)| bytes);
    // With no path, the request is for `size` bytes from tidemark's own server.
    let sized = keys.has("size").then(|| format!("/bytes/{size}"));
    let request = read_request(keys, sized.as_deref().unwrap_or("/"), bodies);
    let used: &[&str] = match kind {
        Kind::Rr | Kind::Crr => &["size"],
        Kind::Send | Kind::Recv => &["bytes"],
        Kind::Http if keys.has("path") => HTTP_KEYS,
        Kind::Http => &WORKLOAD_KEYS[1..],
        Kind::Idle => &[],
    };
    for key in WORKLOAD_KEYS.iter().filter(|key| !used.contains(key)) {
        keys.remark(key, format!("it has no effect on this {} workload", kind.text()));
    }
    match kind {
        Kind::Rr => Workload::Rr { size },
        Kind::Crr => Workload::Crr { size },
        Kind::Send => Workload::Send { bytes },
        Kind::Recv => Workload::Recv { bytes },
        Kind::Http => Workload::Http(request),
        Kind::Idle => Workload::Idle,
    }
}

fn read_request(keys: &mut Reader, default_path: &str, bodies: &mut Bodies) -> HttpRequest {
    let mut request = HttpRequest::get(default_path);
    let paths: Vec<WeightedPath> = keys.texts("path");
    if !paths.is_empty() {
        request.paths =
            paths.into_iter().map(|WeightedPath(path, weight)| (path, weight)).collect();
    }
    request.method = keys.get("method", request.method).trim().to_uppercase();
    request.headers =
        keys.texts("header").into_iter().map(|Header(name, value)| (name, value)).collect();
    request.body = keys.get("body", String::new()).into_bytes();
    if let Some(file) = keys.get("body_file", None::<PathBuf>) {
        keys.forbid("body", "give either body or body_file");
        if !keys.has_refused() {
            match bodies.read(&keys.beside("body_file", &file)) {
                Ok(body) => request.body = body,
                Err(why) => keys.refuse("body_file", why),
            }
        }
    }
    request
}

/// `/path`, or `WEIGHT:/path`.
struct WeightedPath(String, u32);

impl Setting for WeightedPath {
    fn parse(text: &str) -> Result<Self, String> {
        let weighted =
            text.split_once(':').and_then(|(weight, path)| Some((path, u32::parse(weight).ok()?)));
        let (path, weight) = weighted.unwrap_or((text, 1));
        Ok(WeightedPath(path.trim().to_owned(), weight))
    }

    fn show(&self) -> Value {
        match self {
            WeightedPath(path, 1) => json!(path),
            WeightedPath(path, weight) => json!(format!("{weight}:{path}")),
        }
    }
}

/// `Name: value`.
struct Header(String, String);

impl Setting for Header {
    fn parse(text: &str) -> Result<Self, String> {
        let (name, value) = text.split_once(':').ok_or("expected NAME: VALUE")?;
        Ok(Header(name.trim().to_owned(), value.trim_matches([' ', '\t']).to_owned()))
    }

    /// Results get passed around, so credentials stay out of them.
    fn show(&self) -> Value {
        let Header(name, value) = self;
        let lower = name.to_lowercase();
        let is_secret =
            ["auth", "cookie", "key", "token", "secret"].iter().any(|word| lower.contains(word));
        json!(format!("{name}: {}", if is_secret { "(hidden)" } else { value }))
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
