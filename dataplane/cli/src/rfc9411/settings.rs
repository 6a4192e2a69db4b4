//! Turns the user's file into the configuration of each trial, by setting the keys that `run` has.

use tidemark_apps::KeyKind;
use tidemark_tcp::Span;

use super::plan::{Case, GETS, Kind, MIX, Unit};
use crate::config::load::Lookup;
use crate::config::rfc9411::{Object, Phases, Section};
use crate::config::{Config, Mode};
use crate::error::{Error, Result};
use crate::reader::{Given, Node, Setting, tell};
use crate::results::seconds;

/// Where the sustain phase stands among a trial's stages.
pub const SUSTAIN: usize = 3;
/// For this last share of the ramp up, the load is already at its height.
const SETTLING: f64 = 0.3;
/// A trial that is paced by a rate has at most this many connections open.
const MOST_OPEN: f64 = 1e6;

/// What each trial sets for itself.
#[rustfmt::skip]
const TAKEN: &[&str] = &[
    "duration", "warmup", "drain", "interval", "start_at", "metrics", "pcap", "thresholds",
    "load.rate", "load.stages", "load.connect_rate", "load.connect_stages", "load.bitrate",
    "load.requests", "load.find_max", "load.reconnect", "load.arrivals", "load.connections",
];
/// The keys of `[load]` that make it a mix for 7.1.
const OWN_MIX: &[&str] = &["workload", "mix", "step", "path", "path_file", "size"];
/// Those that hold for the other tests too.
const SHARED: &[&str] = &["target", "resolve", "header", "http2", "payload", "verify", "timeout"];
/// RFC 9411 §4.3.1.1, where that differs from tidemark's defaults.
pub const TCP: &[(&str, &str)] = &[("tcp.ecn", "off"), ("tcp.receive_buffer", "65535")];

fn text(value: impl ToString) -> Node {
    Node { value: Given::Text(value.to_string()), origin: "rfc9411".to_owned() }
}

/// Settings that are being put together.
#[derive(Clone)]
struct Draft(Node);

impl Draft {
    fn set(&mut self, key: &str, value: impl ToString) -> Result<()> {
        self.0.set(key, text(value))
    }

    fn set_unless_given(&mut self, key: &str, value: impl ToString) -> Result<()> {
        if self.0.get(key).is_some() { Ok(()) } else { self.set(key, value) }
    }
}

/// How hard one trial pushes.
#[derive(Clone, Copy)]
pub struct Pace {
    /// New connections each second, at the top.
    pub connection_rate: f64,
    /// For a test of capacity, how many to open.
    pub connections: u32,
    pub sustain: Span,
}

/// The user's settings, with the RFC's where they are silent.
pub struct Settings {
    draft: Draft,
    /// What the ports are opened with.
    pub base: Config,
    pub sections: Vec<Section>,
    pub keys: Vec<KeyKind>,
    /// The keys of `[tcp]` that the user gave.
    pub own_tcp: Vec<String>,
}

impl Settings {
    pub fn read(mut root: Node) -> Result<Settings> {
        for key in TAKEN {
            if let Some(Node { origin, .. }) = root.remove(key) {
                tell(&[format!(
                    "{origin}: {key}: rfc9411 does not use it; the tests set their own load"
                )]);
            }
        }
        let own_tcp = match root.get("tcp").map(|node| &node.value) {
            Some(Given::Table(keys)) => keys.keys().cloned().collect(),
            _ => Vec::new(),
        };
        let has_mix = OWN_MIX.iter().any(|key| root.get(&format!("load.{key}")).is_some());
        let mut draft = Draft(root);
        TCP.iter().try_for_each(|(key, value)| draft.set_unless_given(key, value))?;
        if !Mode::of(&draft.0).has_both_sides() {
            return Err(Error::usage(format!(
                "{}: rfc9411 drives both sides; give a [[ports]] table with role = \"load\", and one with \"serve\"",
                draft.0.origin
            )));
        }
        let mut base = draft.clone();
        if !has_mix {
            base.0.remove("serve.listen");
            base.set("load.tls", true)?;
        }
        let (mut base, remarks) = Config::read_quietly(base.0, None, Lookup::AskHost)?;
        tell(&remarks);
        // An aggregate would hide the headers of its segments from the count at layer 2.
        base.forgo_lro();
        let table = &base.rfc9411;
        let sections = match &table.tests[..] {
            [] => (if has_mix { 1 } else { 2 }..=9).map(Section).collect(),
            [Section(1), ..] if !has_mix => {
                return Err(Error::usage(
                    "test 7.1 needs your own traffic; give the file [[load.mix]] tables",
                ));
            }
            given => given.to_vec(),
        };
        if sections[0] == Section(1) && !base.load.mix.iter().all(|it| it.workload.has_end()) {
            let why =
                "test 7.1 counts transactions, and idle or a stream with no bytes would never end";
            return Err(Error::usage(why));
        }
        let has_own_key = ["tls.cert", "tls.key_type", "load.target"]
            .iter()
            .any(|key| draft.0.get(key).is_some());
        let keys = match &table.keys[..] {
            [] if has_own_key || table.quick => {
                let given = base.resolved["tls"]["key_type"].as_str().map(KeyKind::parse);
                vec![given.and_then(Result::ok).unwrap_or_default()]
            }
            [] => vec![KeyKind::P256, KeyKind::P384],
            given => given.to_vec(),
        };
        Ok(Settings { draft, base, sections, keys, own_tcp })
    }

    pub fn has_device(&self) -> bool {
        self.base.mode == Mode::Run
    }

    pub fn phases(&self) -> Phases {
        self.base.rfc9411.phases
    }

    /// The most connections that the addresses and source ports allow. The demo takes as many as it needs.
    pub fn most_connections(&self, case: &Case) -> Result<f64> {
        if !self.has_device() {
            return Ok(f64::from(u32::MAX));
        }
        let config = self.read_trial(self.traffic(case)?, self.base.mode)?;
        let of_port = config.ports().map(|port| {
            let load = config.load_on(port);
            let each = load.mix.iter().map(|entry| port.most_connections(load.targets_of(entry)));
            each.min().unwrap_or(0) / port.workers() as u64
        });
        Ok(of_port.min().unwrap_or(0) as f64 * config.workers() as f64)
    }

    /// A trial of `case`, through all its phases.
    pub fn trial(&self, case: &Case, pace: Pace) -> Result<Config> {
        let (mut draft, Phases { init, ramp_up, ramp_down, .. }) =
            (self.traffic(case)?, self.phases());
        let (mut rate, mut sustain) = (pace.connection_rate, seconds(pace.sustain));
        let (settling, mut fall) = (seconds(ramp_up) * SETTLING, seconds(ramp_down));
        let (rise, open) = if case.kind == Kind::Capacity {
            let ramp = CapacityRamp::new(f64::from(pace.connections) / rate, settling + sustain);
            (rate, sustain) = (f64::from(pace.connections) / ramp.length, ramp.hold - settling);
            draft.set("load.think", micros(ramp.think))?;
            // One more GET falls due after the sustain phase, so connections close at the pace that they opened.
            draft.set("load.requests_per_connection", GETS + 1)?;
            draft.set("load.reconnect", false)?;
            fall += ramp.length;
            (format!("step:{rate}:{}", micros(ramp.length)), f64::from(pace.connections))
        } else {
            // The user's own connections may pause between their requests.
            let lifetime = if case.kind == Kind::OwnMix { 30.0 } else { 1.0 };
            let most = MOST_OPEN.min(self.most_connections(case)? / 2.0);
            let open = (rate * lifetime + 256.0).min(most).max(1.0);
            (format!("ramp:{rate}:{}", micros(seconds(ramp_up) - settling)), open)
        };
        let stages = [
            format!("step:0:{}", micros(seconds(init))),
            rise,
            format!("hold:{}", micros(settling)),
            format!("hold:{}", micros(sustain)),
            format!("ramp:0:{}", micros(fall)),
        ];
        let paced = if case.gets == 1 { "load.stages" } else { "load.connect_stages" };
        draft.set(paced, stages.join(","))?;
        draft.set("load.connections", open.ceil())?;
        draft.set_unless_given("load.handshakes", open.min(rate + 256.0).ceil())?;
        draft.set("interval", micros((sustain / 2.0).min(1.0)))?;
        draft.set("drain", micros(sustain.clamp(2.0, 10.0)))?;
        self.read_trial(draft, self.base.mode)
    }

    /// A few connections of `case`, to learn how many bytes each puts on the wire.
    pub fn calibration(&self, case: &Case) -> Result<Config> {
        let mut draft = self.traffic(case)?;
        let weights = self.base.load.mix.iter().map(|entry| u64::from(entry.weight)).sum::<u64>();
        let (connections, each) = match case.kind {
            Kind::OwnMix => (
                weights.clamp(2, 256),
                self.base.load.requests_per_connection.unwrap_or(GETS).min(1000),
            ),
            _ => (2, GETS),
        };
        draft.set("load.connections", connections)?;
        draft.set("load.requests", connections * u64::from(each))?;
        draft.set("load.connect_rate", 50)?;
        draft.set("duration", "30s")?;
        self.read_trial(draft, self.base.mode)
    }

    /// `case` flat out, in the demo on `cores`.
    pub fn reference(&self, case: &Case, cores: &[usize], duration: Span) -> Result<Config> {
        let mut draft = self.traffic(case)?;
        for key in ["ports", "load.target", "impair"] {
            draft.0.remove(key);
        }
        draft.set("cores", Vec::from_iter(cores.iter().map(usize::to_string)).join(","))?;
        draft.set("mtu", self.base.port.mtu)?;
        draft.set("load.connections", 128 * cores.len())?;
        draft.set("warmup", micros(seconds(duration) / 5.0))?;
        draft.set("duration", micros(seconds(duration)))?;
        self.read_trial(draft, Mode::Demo)
    }

    fn read_trial(&self, mut draft: Draft, mode: Mode) -> Result<Config> {
        draft.0.remove("json");
        if self.base.progress != crate::config::Progress::Lines {
            draft.set("progress", "off")?;
        }
        Ok(Config::read_quietly(draft.0, Some(mode), Lookup::AskHost)?.0)
    }

    /// The settings that say what the connections of `case` do.
    fn traffic(&self, case: &Case) -> Result<Draft> {
        let mut draft = self.draft.clone();
        let Some(object) = case.object else {
            draft.set_unless_given("load.requests_per_connection", case.gets)?;
            return Ok(draft);
        };
        draft.0.remove("serve.listen");
        let mut own = draft.0.remove("load").unwrap_or_else(Node::empty);
        for key in SHARED {
            own.remove(key).map(|node| draft.0.set(&format!("load.{key}"), node)).transpose()?;
        }
        retarget(&mut draft.0, case.key.is_some());
        let agent = concat!("User-Agent: tidemark/", env!("CARGO_PKG_VERSION"));
        draft.set_unless_given("load.header", agent)?;
        draft.set("load.expect_status", 200)?;
        draft.set("load.requests_per_connection", case.gets)?;
        draft.set("load.tls", case.key.is_some())?;
        match object {
            Object::Bytes(size) => draft.set("load.path", format!("/bytes/{size}"))?,
            Object::Mix => {
                let steps = MIX.map(|size| format!("{{path = '/bytes/{size}'}}"));
                draft.0.assign(&format!("load.step=[{}]", steps.join(",")))?;
            }
        }
        case.key.map(|key| secure(&mut draft, key)).transpose()?;
        Ok(draft)
    }
}

/// Sets the suite and the group that RFC 9411 §4.3.1.4 pairs with `key`.
fn secure(draft: &mut Draft, key: KeyKind) -> Result<()> {
    let (bits, hash, group) = match key {
        KeyKind::P384 | KeyKind::Rsa4096 => (256, 384, "P-384"),
        _ => (128, 256, "P-256"),
    };
    draft.set_unless_given("tls.version", "1.3")?;
    let version = draft.0.get("tls.version").map(|node| &node.value);
    // In TLS 1.2 the kind of key decides between these two, and it may be the device's.
    let ciphers = match version {
        Some(Given::Text(version)) if version.trim() == "1.2" => ["ECDSA", "RSA"]
            .map(|signer| format!("ECDHE-{signer}-AES{bits}-GCM-SHA{hash}"))
            .join(","),
        _ => format!("TLS_AES_{bits}_GCM_SHA{hash}"),
    };
    draft.set_unless_given("tls.ciphers", ciphers)?;
    draft.set_unless_given("tls.groups", group)?;
    draft.set("tls.key_type", key.text())?;
    draft.set("tls.resume", false)
}

/// Moves each target that is at the customary port of HTTP or HTTPS to that of the test.
fn retarget(node: &mut Node, is_https: bool) {
    fn visit(node: &mut Node, is_target: bool, swaps: &[(&str, &str); 2]) {
        match &mut node.value {
            Given::Table(keys) => {
                keys.iter_mut().for_each(|(key, node)| visit(node, key == "target", swaps))
            }
            Given::List(items) => items.iter_mut().for_each(|item| visit(item, is_target, swaps)),
            Given::Text(text) if is_target => {
                let [(old_scheme, scheme), (old_port, port)] = swaps;
                let each = text.split(',').map(|target| {
                    let target = target.trim().replacen(old_scheme, scheme, 1);
                    target
                        .strip_suffix(old_port)
                        .map_or(target.clone(), |host| format!("{host}{port}"))
                });
                *text = Vec::from_iter(each).join(",");
            }
            Given::Text(_) => {}
        }
    }
    let swaps = [("http://", "https://"), (":80", ":443")];
    visit(
        node,
        false,
        &swaps.map(|(plain, secure)| if is_https { (plain, secure) } else { (secure, plain) }),
    );
}

fn micros(seconds: f64) -> String {
    format!("{}us", (seconds * 1e6).round())
}

/// The times of a test of capacity, in seconds (RFC 9411 §7.5.3.2).
#[derive(Debug, PartialEq)]
struct CapacityRamp {
    length: f64,
    /// For how long all connections are open.
    hold: f64,
    think: f64,
}

impl CapacityRamp {
    /// The think time is a tenth of the ramp and the hold together. GETs come at an even rate only
    /// if the ramp lasts a whole number of think times, so this is the first such ramp that is `least` long.
    fn new(least: f64, hold: f64) -> CapacityRamp {
        let gets = f64::from(GETS);
        let hold = hold.max(least / (gets - 1.0));
        let thinks = (gets * least / (least + hold)).ceil().clamp(1.0, gets - 1.0);
        let think = hold / (gets - thinks);
        CapacityRamp { length: thinks * think, hold, think }
    }
}

impl Pace {
    /// The pace of `load` in the unit of `case`. `scale` is the bits that a connection puts on the wire, or for a
    /// test of capacity the highest rate of the ramp.
    pub fn new(case: &Case, load: f64, scale: f64, sustain: Span) -> Pace {
        let (connection_rate, connections) = match case.unit() {
            Unit::ConnectionsPerSecond => (load, 0),
            Unit::BitsPerSecond => (load / scale, 0),
            Unit::Connections => (scale, load.round().max(1.0) as u32),
        };
        Pace { connection_rate, connections, sustain }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ramp_lasts_whole_think_times_and_never_passes_its_rate() {
        assert_eq!(
            CapacityRamp::new(70.0, 300.0),
            CapacityRamp { length: 75.0, hold: 300.0, think: 37.5 }
        );
        assert_eq!(
            CapacityRamp::new(90.0, 2.0),
            CapacityRamp { length: 90.0, hold: 10.0, think: 10.0 }
        );
        for least in [0.001, 1.0, 33.3, 34.0, 2700.0, 1e5] {
            let CapacityRamp { length, hold, think } = CapacityRamp::new(least, 300.0);
            assert!(length >= least * (1.0 - 1e-9) && (think * 10.0 - length - hold).abs() < 1e-6);
        }
    }

    #[test]
    fn a_target_at_a_customary_port_follows_the_protocol_of_the_test() {
        let file = "[[ports]]\nrole = 'load'\nport = 'tap:a'\naddr = '198.18.0.2/24'\n\
                    [[ports]]\nrole = 'serve'\nport = 'tap:b'\naddr = '198.18.1.2/24'\n\
                    [load]\ntarget = ['198.18.0.1:443', '198.18.0.3:8080']";
        let settings = Settings::read(Node::from_toml(file, "a.toml").unwrap()).unwrap();
        for (key, port) in [(None, 80), (Some(KeyKind::P384), 443)] {
            let case = Case { kind: Kind::Throughput, object: Some(Object::Mix), gets: GETS, key };
            let config = settings.calibration(&case).unwrap();
            assert_eq!(
                Vec::from_iter(config.load.targets.iter().map(|it| it.port())),
                [port, 8080]
            );
            assert_eq!(config.load.mix[0].workload.http_requests().count(), MIX.len());
            let tls = &config.resolved["tls"];
            assert_eq!(tls["ciphers"][0] == "TLS_AES_256_GCM_SHA384", key.is_some());
        }
    }
}
