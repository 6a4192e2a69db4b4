//! `make soak`: churn, loss and marking over memif, after each side has been killed once.

use std::thread::sleep;
use std::time::Duration;

use crate::bed::isolated_for;
use crate::process::{Ended, Tidemark, repository, shell, wait_for};

/// Keep-alive is what tells a server that an idle client has died.
const SERVER: &str = "--set impair.loss=0.1% --set impair.mark=2% --set tcp.keep_alive=true \
    --set tcp.keep_alive_idle=5s --set tcp.keep_alive_interval=2s --set tcp.keep_alive_probes=5 \
    --set tcp.user_timeout=30s --set tcp.fin_wait_timeout=10s --metrics 9100";
const SAMPLES: u32 = 30;

fn start(command: &str, file: &str, flags: &str, limit: Duration) -> Tidemark {
    let (file, limit) = (repository("config").join(file), limit.as_secs());
    let run = format!("--config {} --duration {limit} --set drain=30s", file.display());
    let mut started = Tidemark::start(&format!("{command} {run} {flags}"));
    started.await_line("req/s");
    started
}

/// The number of the server's that Prometheus knows by `name`.
fn metric(name: &str) -> u64 {
    let page = shell("curl -sSf --noproxy '*' http://127.0.0.1:9100/metrics");
    let value = page.lines().find_map(|line| line.strip_prefix(&format!("tidemark_{name} ")));
    value.map_or(0, |value| value.parse().unwrap())
}

fn await_traffic() {
    let before = metric("connections_opened_total");
    wait_for("new connections", || metric("connections_opened_total") > before + 10_000);
}

/// Tables and buffers reach their size in the first half, and must then keep it.
fn assert_flat(side: &str, samples: &[u64]) {
    let megabytes: Vec<_> = samples.iter().map(|bytes| bytes >> 20).collect();
    eprintln!("{side}, MiB resident: {megabytes:?}");
    let (early, late) = megabytes.split_at(megabytes.len() / 2);
    let [early, late] = [early, late].map(|half| *half.iter().max().unwrap());
    assert!(late <= early + early / 20, "the {side} grew from {early} MiB to {late} MiB");
}

fn assert_whole(results: &Ended) {
    assert_eq!(results.count("connections.opened"), results.count("connections.closed"));
    for name in ["payload.verified", "drops.impaired", "tcp.retransmits", "ecn.ce_fed_back"] {
        assert!(results.count(name) > 0, "{name}");
    }
}

#[test]
#[ignore = "make soak"]
fn a_long_run_gives_everything_back_and_either_side_outlives_the_other() {
    let length = std::env::var("SOAK").unwrap_or("1min".to_owned());
    let length = humantime::parse_duration(&length).expect("SOAK is a time, such as 20min");
    let limit = length + Duration::from_secs(300);
    isolated_for(limit, &["curl"], || {
        let serve = || start("serve", "serve-memif.toml", SERVER, limit);
        let load = |flags| start("load", "load-churn.toml", flags, limit);

        // A request that the dead server had acknowledged would hold up the end until its timeout.
        let (doomed, survivor) = (serve(), load("--set drain=3s"));
        await_traffic();
        drop(doomed);
        let server = serve();
        await_traffic();
        let results = survivor.stop();
        assert!(results.count("requests.failed") > 0 && results.count("connections.failed") > 0);
        assert_whole(&results);

        let doomed = load("");
        await_traffic();
        drop(doomed);
        let load = load("");
        await_traffic();

        let sample = |_| {
            sleep(length / SAMPLES);
            (load.memory(), server.memory())
        };
        let (of_load, of_server): (Vec<_>, Vec<_>) = (0..SAMPLES).map(sample).unzip();
        let results = load.stop();
        assert_whole(&results);
        assert_eq!(results.count("requests.failed"), 0);
        let series = results.field("series").as_array().unwrap();
        assert!(series.iter().rev().skip(1).all(|point| point["requests"]["completed"] != 0));

        // Before the end of its run would take them back by force.
        wait_for("the server's slots", || metric("connections_open") == 0);
        let results = server.stop();
        assert_whole(&results);
        assert!(results.count("connections.failed") > 0);
        assert_flat("load", &of_load);
        assert_flat("server", &of_server);
    });
}
