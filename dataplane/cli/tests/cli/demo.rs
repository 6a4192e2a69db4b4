//! `demo`, and through it the load's shapes and results.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::bed::{cores, isolated, turn};
use crate::process::{BINARY, Ended, Tidemark, file, run};

const NOBODY: u32 = 65534;

fn demo(flags: &str) -> Ended {
    let _turn = turn();
    Tidemark::start(&format!("demo --duration 300ms {flags}")).succeed()
}

#[test]
fn a_worker_on_a_ring_makes_no_system_call_once_it_runs() {
    isolated(&["strace"], || {
        for workload in ["rr", "crr", "send"] {
            let mut strace = Command::new("strace");
            strace.args([
                "-f", "-ttt", "-o", "trace", BINARY, "demo", "--paired", "--json", "run.json",
            ]);
            strace.args(["--duration", "2s", "--interval", "100ms", "--workload", workload]);
            strace.args(cores(1).split(' '));
            let ended = Tidemark::spawn(&mut strace).succeed();
            assert!(ended.count("packets.tx") > 10_000);
            let trace = std::fs::read_to_string(ended.folder.path().join("trace")).unwrap();
            let words = |line: &str| {
                line.split_whitespace().take(2).map(|word| word.parse().unwrap()).collect()
            };
            let calls: Vec<(Vec<f64>, &str)> =
                trace.lines().map(|line| (words(line), line)).collect();
            let worker = calls.iter().find(|(_, line)| line.contains("\"worker-")).unwrap().0[0];
            // The first second is for its tables and pools to reach their size.
            let start = ended.number("started_unix_s");
            let steady = calls
                .iter()
                .filter(|(it, _)| it[0] == worker && (1.0..1.9).contains(&(it[1] - start)));
            assert_eq!(steady.map(|(_, line)| *line).collect::<Vec<_>>(), [""; 0], "{workload}");
        }
    });
}

#[test]
fn an_ordinary_user_runs_the_demo_without_hugepages() {
    let _turn = turn();
    // The build folder may be closed to other users.
    let folder =
        tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o755)).tempdir().unwrap();
    let copy = folder.path().join("tidemark");
    crate::process::shell(&format!("cp '{BINARY}' {}", copy.display()));
    let mut command = Command::new(&copy);
    if copy.metadata().unwrap().uid() == 0 {
        command.uid(NOBODY).gid(NOBODY);
    }
    let ended = Tidemark::spawn(command.env_clear().args(["demo", "--duration", "1s"])).finish();
    assert_eq!(ended.status, Some(0));
    assert_eq!(ended.stderr.matches("req/s").count(), 1);
    for figure in ["requests/s", "goodput", "p50", "p99.9", "256 AccECN"] {
        assert!(ended.stdout.contains(figure), "{figure}");
    }
}

#[test]
fn every_workload_moves_verified_data() {
    for workload in ["rr", "crr", "http", "send", "recv"] {
        let results = demo(&format!("--workload {workload} --size 2000 --verify --connections 8"));
        assert!(results.count("payload.verified") + results.count("server.payload.verified") > 0);
        assert_eq!((results.count("requests.failed"), results.count("connections.failed")), (0, 0));
        assert_eq!(results.count("connections.opened"), results.count("connections.closed"));
    }
    assert_eq!(demo("--workload idle --set demo.ipv6=true").count("connections.opened"), 256);
}

#[test]
fn both_sides_count_the_same_bytes_on_any_layout_of_cores() {
    for layout in [cores(1), cores(2), cores(4), cores(2) + " --paired"] {
        let results = demo(&format!("{layout} --size 100 --verify --set drain=20s"));
        assert_eq!(results.count("server.bytes.rx"), results.answered() * 100);
        assert_eq!(results.count("latency_us.count"), results.answered());
    }
}

#[test]
fn rates_cover_the_window_and_nothing_else() {
    let results = demo("--warmup 250ms --interval 100ms --rate 10k --connections 16");
    assert_eq!(results.number("duration_s"), 0.3);
    let series = results.field("series").as_array().unwrap();
    let ends: Vec<_> = series.iter().map(|point| point["time_s"].as_f64().unwrap()).collect();
    assert_eq!(ends, [0.1, 0.2, 0.25, 0.35, 0.45, 0.55]);
    let measured = series.iter().filter(|point| point["warmup"] == false);
    let completed: u64 =
        measured.map(|point| point["requests"]["completed"].as_u64().unwrap()).sum();
    assert_eq!(results.number("requests.per_second"), completed as f64 / 0.3);
    assert!((completed..=completed + 16).contains(&results.answered()));
    assert!(completed <= 5501);
}

#[test]
fn flags_override_set_which_overrides_the_file() {
    let file = file(b"[load]\nconnections = 1\nsize = 1\nseed = 1");
    let results = demo(&format!(
        "--size 3 --set load.size=2 --set load.connections=2 --config {}",
        file.display()
    ));
    let load =
        ["seed", "connections", "size"].map(|key| results.count(&format!("config.load.{key}")));
    assert_eq!((load, results.count("connections.opened")), ([1, 2, 3], 2));
}

#[test]
fn a_missed_threshold_gives_status_1_and_still_writes_results() {
    let _turn = turn();
    let results =
        Tidemark::start("demo --duration 200ms --max-p99 1ns --min-rate 1G --max-p50 1h").finish();
    assert_eq!(results.status, Some(1));
    let failure = results.field("failure").as_str().unwrap();
    assert!(
        failure.contains("p99 latency")
            && failure.contains("under 1.00G")
            && !failure.contains("p50")
    );
}

#[test]
fn json_on_standard_output_stands_alone() {
    let _turn = turn();
    let ended = run("demo --duration 100ms --json -");
    assert_eq!(serde_json::from_str::<serde_json::Value>(&ended.stdout).unwrap()["schema"], 1);
    assert!(ended.stderr.contains("goodput"));
}

#[test]
fn a_run_waits_for_its_start_time() {
    let _turn = turn();
    let start = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64() + 1.0;
    let results = Tidemark::start(&format!("demo --duration 300ms --start-at {start}")).succeed();
    assert!(results.number("started_unix_s") >= start - 1e-3);
}

#[test]
fn a_capture_stops_at_its_limit_and_says_so() {
    let results = demo("--pcap run.pcap --set pcap_limit=100kB");
    let size = results.folder.path().join("run.pcap").metadata().unwrap().len();
    assert!((99_000..=100_000).contains(&size) && results.stdout.contains("pcap_limit"));
    let frames = results.count("packets.tx") + results.count("packets.rx");
    assert_eq!(results.count("pcap.written") + results.count("pcap.omitted"), frames);
}

#[test]
fn impairment_loses_and_marks_what_arrives_and_the_data_stays_whole() {
    for ipv6 in [false, true] {
        let results = demo(&format!(
            "--workload recv --bytes 2MB -c 2 --set load.reconnect=false --verify -d 50s \
             --set impair.loss=2% --set impair.mark=10% --set demo.ipv6={ipv6}"
        ));
        let share = |name| results.number(name) / results.number("packets.rx");
        assert!((0.01..0.04).contains(&share("drops.impaired")));
        assert!((0.06..0.14).contains(&share("ecn.ce_received")));
        assert_eq!((results.answered(), results.count("drops.bad_checksum")), (2, 0));
        let series = results.field("series").as_array().unwrap();
        assert!(series.iter().any(|point| point["dropped"] != 0));
        assert!(results.count("server.tcp.retransmits") > 0);
    }
}

#[test]
fn a_search_in_which_no_rate_holds_gives_status_1() {
    let _turn = turn();
    let results = Tidemark::start("demo --find-max -R 80 --interval 50ms --max-p99 1ns").finish();
    assert_eq!(results.status, Some(1));
    assert!(results.stderr.contains("no rate held the thresholds, down to 20 requests/s"));
    assert_eq!(results.field("find_max.trials").as_array().unwrap().len(), 3);
}

#[test]
fn the_fields_that_scripts_depend_on_are_numbers() {
    let results = demo("");
    let names = "schema duration_s connections.opened connections.closed connections.failed \
        requests.completed requests.failed requests.per_second goodput_bps.tx goodput_bps.rx \
        packets.tx packets.rx latency_us.p50 latency_us.p99 latency_us.p999 latency_us.max \
        integrity_errors tcp.retransmits tcp.rto tcp.tlp ecn.connections.accecn \
        ecn.connections.classic ecn.connections.off ecn.ce_received ecn.ce_fed_back drops.truncated";
    for name in names.split_whitespace() {
        assert!(results.field(name).is_number(), "{name}");
    }
}
