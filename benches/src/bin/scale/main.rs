//! How tidemark scales: with connections, in speed and in memory, and with workers.

#![forbid(unsafe_code)]

mod chart;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use serde_json::Value;
use tidemark_bench::process::{Process, command, number_after};

/// Connections that one address opens to one target.
const PORTS: u32 = 60_000;
/// What a slow machine manages.
const OPENED_PER_SECOND: u32 = 200_000;
const HANDSHAKES_PER_SECOND: u32 = 2_500;
const MOST_SECURED: u32 = 100_000;
const ROUNDS: usize = 15;

/// Measures requests/s and memory from 1 connection up, and two workers against one.
#[derive(Parser)]
struct Options {
    /// The most connections. Ten million take about 7 GB between the two ends
    #[arg(long, default_value_t = 10_000_000, value_parser = clap::value_parser!(u32).range(10..=100_000_000))]
    most: u32,
    /// Two cores
    #[arg(long, value_delimiter = ',', num_args = 2, default_values = ["0", "1"])]
    cores: Vec<String>,
    /// Also draw requests/s in this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
    /// The tidemark binary [default: the one beside this program]
    #[arg(long)]
    tidemark: Option<PathBuf>,
}

struct Rig {
    tidemark: PathBuf,
    cores: Vec<String>,
}

/// A load's results, its server's, and the most bytes that the server and the load had resident.
struct Session {
    results: Value,
    served: Value,
    resident: [f64; 2],
}

fn number(document: &Value, pointer: &str) -> f64 {
    document.pointer(pointer).and_then(Value::as_f64).unwrap_or(f64::NAN)
}

fn median(mut values: Vec<f64>) -> Result<f64> {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().context("nothing was measured")
}

fn read(file: &Path) -> Result<Value> {
    Ok(serde_json::from_slice(&std::fs::read(file)?)?)
}

fn resident(process: &Process) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id()))?;
    Ok(1024.0 * number_after(&status, "VmHWM:").context("the process has gone")?)
}

impl Rig {
    fn command(&self, words: &str, json: &Path) -> Command {
        let mut tidemark = command(&self.tidemark);
        tidemark.args(words.split_whitespace()).args(["--eal=--no-huge", "--json"]).arg(json);
        tidemark
    }

    /// `connections` over memif for long enough to open them all, and `seconds` more.
    /// `workload` may have flags after it.
    fn session(&self, workload: &str, connections: u32, seconds: u32) -> Result<Session> {
        let (service, opened_per_second) = match workload.contains("--tls") {
            true => ("https", HANDSHAKES_PER_SECOND),
            false => ("http", OPENED_PER_SECOND),
        };
        let folder = tempfile::tempdir()?;
        let (served, loaded) = (folder.path().join("serve"), folder.path().join("load"));
        let common = format!(
            "--port memif:{}/link --connections {connections} --set drain=30s",
            folder.path().display()
        );
        let serve = format!(
            "serve {common} --addr 198.18.0.1/15 --listen 80={service} --cores {} --set progress=off",
            self.cores[0]
        );
        let mut server = Process::start("tidemark serve", self.command(&serve, &served))?;
        server.until("ready")?;

        let last = std::net::Ipv4Addr::from_bits(0xc612_0101 + connections / PORTS);
        let seconds = seconds + connections / opened_per_second;
        let load = format!(
            "load {common} --addr 198.18.1.1-{last}/15 --target 198.18.0.1:80 --workload {workload} --cores {} \
             --duration {seconds}s --interval 500ms --set progress=off --set load.timeout=60s",
            self.cores[1]
        );
        let client = Process::start("tidemark load", self.command(&load, &loaded))?;
        std::thread::sleep(Duration::from_secs(seconds.into()) - Duration::from_millis(200));
        let resident = [resident(&server)?, resident(&client)?];
        client.finish(Duration::from_secs(60))?;
        server.signal("INT")?;
        server.finish(Duration::from_secs(60))?;

        let (served, results) = (read(&served)?, read(&loaded)?);
        let opened = number(&results, "/connections/opened");
        ensure!(opened == f64::from(connections), "{opened} connections opened, not {connections}");
        ensure!(
            number(&results, "/connections/failed") + number(&results, "/requests/failed") == 0.0,
            "some failed"
        );
        let [asked, answered] = [&results, &served].map(|end| number(end, "/requests/completed"));
        ensure!(answered >= asked, "the load counted {asked} requests and the server {answered}");
        Ok(Session { results, served, resident })
    }

    /// Prints what each of `connections` adds to the resident memory of both ends.
    fn weigh(&self, what: &str, workload: &str, connections: u32) -> Result<()> {
        let (few, many) = (self.session(workload, 1, 1)?, self.session(workload, connections, 2)?);
        let [server, load] =
            [0, 1].map(|end| (many.resident[end] - few.resident[end]) / f64::from(connections));
        println!("{what} takes {server:.0} bytes in the server and {load:.0} in the load");
        Ok(())
    }

    /// Requests/s of the demo, with a load and its server on each of `cores`.
    fn paired(&self, cores: &[String]) -> Result<f64> {
        let json = tempfile::NamedTempFile::new()?;
        let demo = format!(
            "demo --paired --cores {} --connections {} --warmup 200ms --duration 1s --set progress=off",
            cores.join(","),
            256 * cores.len()
        );
        Process::start("tidemark demo", self.command(&demo, json.path()))?
            .finish(Duration::ZERO)?;
        Ok(number(&read(json.path())?, "/requests/per_second"))
    }
}

/// The median rate while every connection was open, and how many requests each made in that time.
fn steady_rate(session: &Session, connections: u32) -> Result<(f64, f64)> {
    let series = session.results["series"].as_array().into_iter().flatten();
    let full =
        series.filter(|point| number(point, "/connections/open") >= f64::from(connections)).skip(1);
    let rates: Vec<_> = full.map(|point| number(point, "/requests/per_second")).collect();
    let each = rates.iter().sum::<f64>() / 2.0 / f64::from(connections);
    Ok((median(rates)?, each))
}

fn main() -> Result<()> {
    let options = Options::parse();
    let tidemark = options.tidemark.unwrap_or(std::env::current_exe()?.with_file_name("tidemark"));
    let rig = Rig { tidemark, cores: options.cores };

    let ratios = (0..ROUNDS).map(|_| Ok(rig.paired(&rig.cores)? / rig.paired(&rig.cores[..1])?));
    println!(
        "two workers do {:.2} times the requests of one",
        median(ratios.collect::<Result<_>>()?)?
    );

    rig.weigh("an idle connection", "idle", options.most)?;
    rig.weigh("an idle TLS connection", "idle --tls --insecure", options.most.min(MOST_SECURED))?;

    println!(
        "\n{:>12}{:>8}{:>16}{:>14}{:>14}",
        "connections", "M/s", "requests each", "load resent", "server resent"
    );
    let mut points = Vec::new();
    for connections in
        (0..9).map(|power| 10u32.pow(power)).take_while(|count| *count <= options.most)
    {
        let session = rig.session("http", connections, 4)?;
        let (rate, each) = steady_rate(&session, connections)?;
        let [load, server] =
            [&session.results, &session.served].map(|end| number(end, "/tcp/retransmits"));
        println!("{connections:>12}{:>8.2}{each:>16.0}{load:>14}{server:>14}", rate / 1e6);
        points.push((connections, rate / 1e6));
    }
    if let Some(file) = options.chart {
        std::fs::write(&file, chart::draw(&points))
            .with_context(|| format!("cannot write {}", file.display()))?;
    }
    Ok(())
}
