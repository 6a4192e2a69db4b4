//! `tidemark serve` and `tidemark load`, at the two ends of a link.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::link::Link;
use super::{CLIENT, SERVER, Session, Window, confirm, secure};
use crate::process::Process;

/// With these the request has 85 bytes and the response 99, as dperf's have.
const HTTP: [&str; 4] = [
    "--path",
    "/bytes/60",
    "--set",
    r#"load.header=["User-Agent: tidemark", "Accept: text/html"]"#,
];
/// The same sizes, with the server closing after its response as dperf's does.
const HTTP_CLOSE: [&str; 4] = [
    "--path",
    "/bytes/41",
    "--set",
    r#"load.header=["User-Agent: tidemark", "Connection: close"]"#,
];
const STREAMS: u32 = 8;
pub(super) const WINDOW_MS: usize = 200;

#[derive(Clone, Copy, Debug)]
pub enum Work {
    Exchanges,
    NewConnections,
    Stream,
    Http { connections: u32 },
    HttpClose,
    RoundTrip,
    Secure(secure::Work),
}

#[derive(Clone, Copy, Debug)]
pub enum Variant {
    Default,
    NoEcn,
    NoSack,
    NoHandshakeAck,
    Prefetch,
}

impl Variant {
    pub fn setting(self) -> Option<&'static str> {
        match self {
            Variant::Default => None,
            Variant::NoEcn => Some("tcp.ecn=off"),
            Variant::NoSack => Some("tcp.sack=false"),
            Variant::NoHandshakeAck => Some("tcp.accecn_handshake_ack=false"),
            Variant::Prefetch => Some("memif_prefetch=true"),
        }
    }
}

fn number(document: &Value, pointer: &str) -> Result<f64> {
    document
        .pointer(pointer)
        .and_then(Value::as_f64)
        .with_context(|| format!("its results have no {pointer}"))
}

pub(super) fn session(
    session: &Session,
    directory: &Path,
    link: Link,
    work: Work,
    variant: Variant,
) -> Result<Vec<Window>> {
    let (workload, service, connections, measure) = match work {
        Work::Exchanges => ("rr", "echo", 256, "/requests/per_second"),
        Work::NewConnections => ("crr", "echo", 256, "/requests/per_second"),
        Work::Stream => ("send", "discard", STREAMS, "/goodput_bps/tx"),
        Work::Http { connections } => ("http", "http", connections, "/requests/per_second"),
        Work::HttpClose => ("http", "http", 256, "/requests/per_second"),
        Work::RoundTrip => ("rr", "echo", 1, "/latency_us/p50"),
        Work::Secure(work @ secure::Work::Bulk) => {
            ("http", "https", work.connections(), "/goodput_bps/rx")
        }
        Work::Secure(work) => ("http", "https", work.connections(), "/requests/per_second"),
    };
    let bench = session.bench;
    let laid = link.lay(directory)?;
    let end = |name: &str, core: usize, addresses: String| {
        let mut end = laid.end(&bench.tidemark, name);
        end.args(["--addr", &format!("{addresses}/15"), "--cores", &core.to_string()]);
        end.arg("--json").arg(directory.join(name)).args(["--set", "progress=off"]);
        // The others run without hugepages too, and prefetching memif's slots would help on no NIC.
        end.args(["--eal=--no-huge", "--set", "memif_prefetch=false"]);
        for setting in bench.settings.iter().map(String::as_str).chain(variant.setting()) {
            end.args(["--set", setting]);
        }
        end
    };

    let mut serve = end("serve", bench.cores[0], SERVER.into());
    serve.args(["--listen", &format!("80={service}")]);
    if let Work::Secure(_) = work {
        serve.args(["--cert", &secure::make_identity(directory)?]);
    }
    let mut server = Process::start("tidemark serve", serve)?;
    server.until("ready")?;

    let many = connections > 60_000;
    // The first windows are skipped here: a warm-up would be left out of the totals that are confirmed.
    let (warm_up, measured) = (
        if many || session.place.is_some() { 5 } else { 1 },
        session.seconds as usize * 1000 / WINDOW_MS,
    );
    let mut load = end(
        "load",
        bench.cores[1],
        if many { format!("{CLIENT}-198.18.1.4") } else { CLIENT.into() },
    );
    load.args(["--target", &format!("{SERVER}:80"), "--workload", workload]);
    load.args([
        "--connections",
        &connections.to_string(),
        "--duration",
        &format!("{}ms", (warm_up + measured) * WINDOW_MS),
    ]);
    load.args(["--set", &format!("interval={WINDOW_MS}ms")]);
    match work {
        Work::Http { .. } => load.args(HTTP),
        Work::HttpClose => load.args(HTTP_CLOSE),
        Work::Secure(work) => load.args(work.flags()),
        Work::Stream => &mut load,
        _ => load.args(["--size", "64"]),
    };
    let load = Process::start("tidemark load", load)?;
    session.join(&[&server, &load])?;
    load.finish(Duration::from_secs(session.seconds.into()))?;
    session.leave();
    server.signal("INT")?;
    server.finish(Duration::ZERO)?;

    let read = |name| -> Result<Value> {
        Ok(serde_json::from_slice(&std::fs::read(directory.join(name))?)?)
    };
    let (served, loaded) = (read("serve")?, read("load")?);
    check_faults(&loaded)?;
    let aggregates = number(&loaded, "/packets/aggregates")?;
    ensure!((aggregates > 0.0) == link.has_aggregates(), "it sent {aggregates} aggregates");
    let (client, server, in_flight) = match work {
        Work::Stream => {
            (number(&loaded, "/bytes/tx")?, number(&served, "/bytes/rx")?, f64::from(4 << 20))
        }
        Work::Http { .. } | Work::HttpClose | Work::Secure(_) => {
            (number(&loaded, "/requests/completed")?, number(&served, "/requests/completed")?, 1.0)
        }
        _ => (number(&loaded, "/requests/completed")?, number(&served, "/bytes/rx")? / 64.0, 1.0),
    };
    confirm(client, server, in_flight * f64::from(connections))?;

    windows(&loaded, measure, warm_up..warm_up + measured)
}

pub(super) fn check_faults(results: &Value) -> Result<()> {
    for fault in ["/connections/failed", "/requests/failed", "/integrity_errors"] {
        let count = number(results, fault)?;
        ensure!(count == 0.0, "{fault} is {count}");
    }
    Ok(())
}

/// The figure at `measure` in these points of a run's series.
pub(super) fn windows(results: &Value, measure: &str, points: Range<usize>) -> Result<Vec<Window>> {
    let origin = number(results, "/started_unix_s")?;
    let window = |point: &Value| {
        let (end, length) = (origin + number(point, "/time_s")?, number(point, "/duration_s")?);
        Ok(Window { start: end - length, end, value: number(point, measure)? })
    };
    results["series"]
        .as_array()
        .into_iter()
        .flatten()
        .take(points.end)
        .skip(points.start)
        .map(window)
        .collect()
}
