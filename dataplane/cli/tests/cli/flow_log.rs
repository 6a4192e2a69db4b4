//! `--flow-log`, and what the report draws of it.

use std::collections::{BTreeMap, BTreeSet};

use crate::bed::{V4, isolated, load_on_tap, make_tap, turn};
use crate::linux::listen;
use crate::process::{Ended, Tidemark, file, run, shell};

fn rows(run: &Ended) -> Vec<BTreeMap<String, String>> {
    let text = std::fs::read_to_string(run.folder.path().join("flows.csv")).unwrap();
    let mut lines = text.lines().map(|line| Vec::from_iter(line.split(',').map(str::to_owned)));
    let names = lines.next().unwrap();
    let rows = Vec::from_iter(lines.map(|cells| names.iter().cloned().zip(cells).collect()));
    assert_eq!(rows.len() as u64, run.count("flow_log.written"));
    rows
}

#[test]
fn the_log_of_a_flow_to_linux_shows_the_rate_of_its_bottleneck() {
    isolated(&["tc"], || {
        make_tap();
        shell(
            "ip link add slow type ifb && ip link set slow up && tc qdisc add dev tm0 ingress &&
            tc qdisc add dev slow root tbf rate 20mbit burst 4k latency 100ms &&
            tc filter add dev tm0 ingress u32 match u32 0 0 action mirred egress redirect dev slow",
        );
        listen(9, |mut stream| std::io::copy(&mut stream, &mut std::io::sink()).map(drop));
        let flags = "--workload send -c 1 -d 2s --congestion bbr --flow-log flows.csv";
        let rows = rows(&load_on_tap(V4, 9, flags).succeed());
        let median = |name: &str| {
            let mut values =
                Vec::from_iter(rows.iter().filter_map(|row| row[name].parse::<f64>().ok()));
            values.sort_by(f64::total_cmp);
            values[values.len() / 2]
        };
        assert!(rows.iter().all(|row| row["flow"] == "0" && row["remote"] == "198.18.0.1:9"));
        let delivery = median("delivery_bps");
        assert!((2e6..60e6).contains(&delivery), "{delivery}");
        // For some seconds BBR remembers the rate of the bucket's first burst.
        assert!(median("pacing_bps") > delivery / 2.0);
        assert!(median("flight") <= median("cwnd") && median("srtt_us") >= median("min_rtt_us"));
    });
}

#[test]
fn each_workload_of_a_mix_has_its_share_of_the_log_and_its_own_series_in_the_report() {
    let _turn = turn();
    let mix = file(
        b"flow_log_flows = 4\ninterval = '100ms'\nload.connections = 20\n\
          [[load.mix]]\nworkload = 'rr'\nweight = 4\n\
          [[load.mix]]\nworkload = 'send'\ntcp.congestion = 'bbr'",
    );
    let flags = format!("demo --config {} -d 500ms --flow-log flows.csv", mix.display());
    let demo = Tidemark::start(&flags).succeed();
    let mut flows = BTreeMap::<_, BTreeSet<_>>::new();
    for row in rows(&demo).iter().filter(|row| row["time_s"].as_str() < "0.5") {
        let kind = format!("{} {} {}", row["side"], row["workload"], row["congestion"]);
        flows.entry(kind).or_default().insert(row["flow"].clone());
    }
    let counts = Vec::from_iter(flows.iter().map(|(kind, flows)| (kind.as_str(), flows.len())));
    assert_eq!(counts, [("load 0 cubic", 2), ("load 1 bbr", 2), ("serve 0 cubic", 4)]);
    let page = demo.folder.path().join("page.html");
    let json = demo.folder.path().join("run.json");
    assert_eq!(
        run(&format!("report {} --html {}", json.display(), page.display())).status,
        Some(0)
    );
    let page = std::fs::read_to_string(page).unwrap();
    for text in ["Pacing rate", "(mix 1, bbr)", "Goodput, by workload", "mix 0 (rr, cubic)"] {
        assert!(page.contains(text), "{text}");
    }
}

#[test]
fn a_log_that_is_cut_short_or_cannot_be_written_says_so() {
    let _turn = turn();
    let demo =
        Tidemark::start("demo -d 300ms --flow-log flows.csv --set flow_log_limit=1kB").succeed();
    assert!(rows(&demo).len() < 15 && demo.stdout.contains("samples after flow_log_limit"));
    let full = Tidemark::start("demo -d 300ms --flow-log /dev/full").finish();
    assert!(full.status == Some(1) && full.stderr.contains("/dev/full") && full.answered() > 0);
    run("demo --flow-log same --json same").assert_refused("needs a file of its own");
}

#[test]
fn a_reader_that_takes_nothing_holds_up_no_worker() {
    let _turn = turn();
    let folder = tempfile::tempdir().unwrap();
    let pipe = folder.path().join("pipe");
    shell(&format!("mkfifo {}", pipe.display()));
    let _idle = std::fs::File::options().read(true).write(true).open(&pipe).unwrap();
    let flags = "--set flow_log_flows=256 --set flow_log_interval=1ms --interval 100ms -d 1s";
    let demo = Tidemark::start(&format!("demo {flags} --flow-log {}", pipe.display())).finish();
    assert!(demo.status == Some(1) && demo.stderr.contains("timed out"), "{}", demo.stderr);
    assert!(demo.count("series.9.requests.completed") > 0);
}
