//! The `[rfc9411]` table.

use serde_json::{Value, json};
use tidemark_apps::KeyKind;
use tidemark_tcp::Span;

use crate::reader::{BitRate, Bytes, Reader, Seconds, Setting};

const LARGEST_OBJECT: u64 = 1 << 30;
const LONGEST_PHASE: Span = Span::from_secs(86_400);

/// A test, by the last number of its section: 7.2 is `Section(2)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Section(pub u8);

impl Setting for Section {
    fn parse(text: &str) -> Result<Section, String> {
        match text.trim().as_bytes() {
            [b'7', b'.', digit @ b'1'..=b'9'] => Ok(Section(digit - b'0')),
            _ => Err("expected sections from 7.1 to 7.9, such as 7.2,7.5".into()),
        }
    }

    fn show(&self) -> Value {
        json!(format!("7.{}", self.0))
    }
}

/// What each GET asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Object {
    Bytes(u64),
    /// The ten sizes of the RFC's Table 5.
    Mix,
}

impl Setting for Object {
    fn parse(text: &str) -> Result<Object, String> {
        match Bytes::parse(text) {
            _ if text.trim().eq_ignore_ascii_case("mix") => Ok(Object::Mix),
            Ok(Bytes(size @ 1..=LARGEST_OBJECT)) => Ok(Object::Bytes(size)),
            _ => Err("expected a size from 1 byte to 1GiB, such as 16kB, or mix".into()),
        }
    }

    fn show(&self) -> Value {
        match self {
            Object::Bytes(size) => json!(size),
            Object::Mix => json!("mix"),
        }
    }
}

/// The lengths of a trial's phases (RFC 9411 §4.3.4).
#[derive(Clone, Copy, Debug)]
pub struct Phases {
    pub init: Span,
    pub ramp_up: Span,
    pub sustain: Span,
    pub ramp_down: Span,
}

#[derive(Clone, Debug)]
pub struct Rfc9411 {
    /// Empty for the default.
    pub tests: Vec<Section>,
    pub quick: bool,
    pub html: Option<std::path::PathBuf>,
    pub connection_rate: Option<f64>,
    pub throughput: Option<f64>,
    pub connections: Option<u32>,
    /// Empty for the RFC's own.
    pub object_sizes: Vec<Object>,
    /// Empty for the default.
    pub keys: Vec<KeyKind>,
    pub phases: Phases,
    /// What the report says of the device, and of who tested it.
    pub device: String,
    pub device_details: Vec<String>,
    pub tester: String,
}

impl Rfc9411 {
    pub fn read(keys: &mut Reader) -> Rfc9411 {
        keys.table("rfc9411", |keys| {
            let quick = keys.get("quick", false);
            let table = Rfc9411 {
                quick,
                tests: distinct(keys.list("tests")),
                html: keys.get("html", None),
                connection_rate: keys.get("connection_rate", None),
                throughput: keys.get("throughput", None).map(|BitRate(bits)| bits as f64),
                connections: keys.get("connections", None),
                object_sizes: distinct(keys.short_list("object_sizes", 64)),
                keys: keys.short_list("keys", 4),
                phases: Phases {
                    init: read_phase(keys, "init", [5000, 200], quick),
                    ramp_up: read_phase(keys, "ramp_up", [30_000, 1000], quick),
                    sustain: read_phase(keys, "sustain", [300_000, 2000], quick),
                    ramp_down: read_phase(keys, "ramp_down", [10_000, 200], quick),
                },
                device: keys.get("device", String::new()),
                device_details: keys.texts("device_details"),
                tester: keys.get("tester", String::new()),
            };
            for (key, target, least, most) in [
                ("connection_rate", table.connection_rate, 10.0, 1e9),
                ("throughput", table.throughput, 1e5, 1e13),
                ("connections", table.connections.map(f64::from), 10.0, 4e9),
            ] {
                if target.is_some_and(|target| !(least..=most).contains(&target)) {
                    keys.refuse(key, format!("expected a target from {least} to {most:e}"));
                }
            }
            table
        })
    }
}

fn distinct<T: Ord>(mut values: Vec<T>) -> Vec<T> {
    values.sort();
    values.dedup();
    values
}

/// The defaults are in milliseconds: for a full run, and for a quick one.
fn read_phase(keys: &mut Reader, key: &str, defaults: [u64; 2], is_quick: bool) -> Span {
    let [least, default] = [100, defaults[usize::from(is_quick)]].map(Span::from_millis);
    let Seconds(length) = keys.at_least(key, Seconds(least), Seconds(default));
    if length > LONGEST_PHASE {
        keys.refuse(key, "the most is 24h");
    }
    length
}
