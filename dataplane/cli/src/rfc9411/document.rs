//! The JSON document of a benchmark, which is also what an interrupted one resumes from.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::plan::Unit;
use crate::error::{Error, Result};
use crate::reader::{FileKind, read_text};
use crate::report::typed;
use crate::results::document::{Heading, SCHEMA};
use crate::results::units::percent;

pub const COMMAND: &str = "rfc9411";

/// In milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Times {
    pub min: f64,
    pub mean: f64,
    pub max: f64,
}

/// The key performance indicators of RFC 9411 §6.3, over the sustain phase.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Figures {
    pub connections_per_second: f64,
    pub transactions_per_second: f64,
    pub tls_handshakes_per_second: f64,
    pub concurrent_connections: f64,
    /// At layer 2, in both directions.
    pub throughput_bps: f64,
    pub throughput_to_clients_bps: f64,
    pub goodput_bps: f64,
    pub ttfb_ms: Times,
    pub ttlb_ms: Times,
    /// The mean of TCP's handshake and that of TLS, together.
    pub handshake_ms: f64,
    pub retransmits: u64,
}

impl Figures {
    /// The one that is counted in `unit`.
    pub fn of(&self, unit: Unit) -> f64 {
        match unit {
            Unit::ConnectionsPerSecond => self.connections_per_second,
            Unit::BitsPerSecond => self.throughput_bps,
            Unit::Connections => self.concurrent_connections,
        }
    }
}

/// One interval of the sustain phase.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    /// Its end, from the start of the phase.
    pub time_s: f64,
    pub connections_per_second: f64,
    pub transactions_per_second: f64,
    pub concurrent_connections: f64,
    pub throughput_bps: f64,
    /// The median.
    pub ttlb_ms: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rule {
    UnexpectedResets,
    FailedTransactions,
    ForwardingRateDeviation,
    ConcurrentConnectionsDeviation,
    LoadShortfall,
}

impl Rule {
    pub const ALL: [Rule; 5] = [
        Rule::FailedTransactions,
        Rule::UnexpectedResets,
        Rule::ForwardingRateDeviation,
        Rule::ConcurrentConnectionsDeviation,
        Rule::LoadShortfall,
    ];

    pub fn words(self) -> &'static str {
        match self {
            Rule::FailedTransactions => "failed transactions",
            Rule::UnexpectedResets => "connections reset by the device",
            Rule::ForwardingRateDeviation => "deviation of the forwarding rate",
            Rule::ConcurrentConnectionsDeviation => "deviation of concurrent connections",
            Rule::LoadShortfall => "shortfall of the load",
        }
    }
}

/// A validation criterion. Its `limit` and `measured` are shares.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Criterion {
    pub name: Rule,
    pub limit: f64,
    pub measured: f64,
    pub held: bool,
    /// For a criterion that counts faults: among how many transactions or connections.
    pub out_of: Option<u64>,
    pub detail: Option<String>,
}

impl Criterion {
    pub fn phrase(&self) -> String {
        let detail = self.detail.as_ref().map_or(String::new(), |detail| format!(" ({detail})"));
        let [measured, limit] = [self.measured, self.limit].map(percent);
        format!("{} {measured}{detail}, against a limit of {limit}", self.name.words())
    }
}

/// One pass through the phases, at one load.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Trial {
    #[serde(flatten)]
    pub attempt: Attempt,
    /// Whether it held the criteria that its step requires.
    pub passed: bool,
    pub criteria: Vec<Criterion>,
    /// Whether a worker was kept off its core, which may be why it failed.
    pub disturbed: bool,
    /// The sign, if there was any, that tidemark could not have offered more.
    pub generator_limit: Option<String>,
    /// What a connection put on the wire at layer 2.
    pub bits_per_connection: f64,
    #[serde(flatten)]
    pub figures: Figures,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub samples: Vec<Sample>,
}

impl Trial {
    /// The criteria that it missed, as a phrase.
    pub fn misses(&self) -> String {
        let missed = self.criteria.iter().filter(|it| !it.held);
        Vec::from_iter(missed.map(Criterion::phrase)).join("; ")
    }
}

/// What a trial is to try.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attempt {
    /// Of the RFC's procedure: 1, 2 or 3.
    pub step: u8,
    pub load: f64,
    /// Whether its sustain phase is the shorter one of a search.
    pub short: bool,
}

/// Why a result is no higher.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Limit {
    /// The target was met, so no more was tried.
    Target,
    Device,
    Generator,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Suite {
    pub version: String,
    pub ciphers: Vec<String>,
    pub groups: Vec<String>,
    pub key: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Test {
    pub section: String,
    pub title: String,
    pub variant: String,
    /// None for a mix.
    pub object_bytes: Option<u64>,
    pub requests_per_connection: u32,
    pub tls: Option<Suite>,
    pub unit: Unit,
    pub target: Option<f64>,
    pub valid: bool,
    pub limited_by: Option<Limit>,
    /// Why it is not valid, or else why it is no higher.
    pub reason: Option<String>,
    pub criteria: Vec<Criterion>,
    #[serde(flatten)]
    pub figures: Figures,
    pub samples: Vec<Sample>,
    pub trials: Vec<Trial>,
}

impl Test {
    /// As [`Case::name`](super::plan::Case::name).
    pub fn name(&self) -> String {
        format!("{} {}, {}", self.section, self.title, self.variant)
    }
}

/// One kind of traffic, flat out and with no device.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    /// The server's key, for HTTPS.
    pub key: Option<String>,
    pub requests_per_connection: u32,
    pub object_bytes: u64,
    pub failed_transactions: u64,
    #[serde(flatten)]
    pub figures: Figures,
}

/// The reference test of RFC 9411 §5.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reference {
    /// Whether the tests had no device either, and so belong to it.
    pub is_whole_run: bool,
    pub profiles: Vec<Profile>,
}

/// The test that was under way.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pending {
    pub name: String,
    pub trials: Vec<Trial>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Results {
    #[serde(flatten)]
    pub heading: Heading,
    pub started: String,
    pub updated: String,
    /// Whether every test of the plan has been run.
    pub complete: bool,
    pub failure: Option<String>,
    /// Whether it had a device, and phases as long as the RFC asks.
    pub conforms: bool,
    pub quick: bool,
    /// Pairs of a subject and what the report says of it.
    pub device: Vec<(String, String)>,
    pub testbed: Vec<(String, String)>,
    pub departures: Vec<String>,
    pub reference: Reference,
    pub plan: Vec<String>,
    pub tests: Vec<Test>,
    pub pending: Option<Pending>,
    pub config: Value,
}

impl Results {
    /// The results in the file at `path`, unless it holds something else.
    pub fn read(path: &Path) -> Result<Option<Results>> {
        let Ok(text) = read_text(path, FileKind::Results) else { return Ok(None) };
        let refuse = |why: String| Error::usage(format!("{} {why}", path.display()));
        match serde_json::from_str::<Heading>(&text) {
            Ok(Heading { command, schema, .. }) if command == COMMAND && schema > SCHEMA => {
                Err(refuse(format!("has schema {schema}; read it with a later tidemark")))
            }
            Ok(heading) if heading.command == COMMAND => typed(&text).map(Some).map_err(refuse),
            _ => Ok(None),
        }
    }

    pub fn test(&self, name: &str) -> Option<&Test> {
        self.tests.iter().find(|test| test.name() == name)
    }

    /// The dotted name of a setting that bears on the figures, and that `config` has changed.
    pub fn changed_setting(&self, config: &Value) -> Option<String> {
        fn first(key: String, old: &Value, new: &Value) -> Option<String> {
            const FREE: [&str; 7] = [
                "json",
                "progress",
                "rfc9411.tests",
                "rfc9411.html",
                "rfc9411.device",
                "rfc9411.device_details",
                "rfc9411.tester",
            ];
            match old.as_object() {
                _ if old == new || FREE.contains(&key.as_str()) => None,
                None => Some(key),
                Some(fields) => fields.iter().find_map(|(name, old)| {
                    first(
                        format!("{key}.{name}").trim_start_matches('.').to_owned(),
                        old,
                        &new[name],
                    )
                }),
            }
        }
        first(String::new(), &self.config, config)
    }
}
