//! Bad flags and files, and files as people save them.

use crate::bed::turn;
use crate::process::{file, run};

#[test]
fn a_bad_command_line_gets_one_sentence_and_status_2() {
    const LOAD: &str = "load --port null --addr 198.18.0.2/24";
    const SERVE: &str = "serve --addr 198.18.0.2/24 --listen 7=echo --duration 10ms";
    let _turn = turn();
    for (command, flags, expected) in [
        ("dmeo", "", "'demo'"),
        ("demo", "--conections 4", "'--connections'"),
        ("demo", "--size", "--size"),
        ("demo", "--workload udp", "expected one of rr, crr"),
        ("demo", "--connections 0", "the least is 1"),
        ("demo", "--connections 4G --cores 0,0,0,0,0,0,0,0", "of memory"),
        ("demo", "--rate -5", "--rate \"-5\": expected a number"),
        ("demo", "--rate 5 --workload send", "only rr, crr, http and steps"),
        ("demo", "--rate 1Gbps", "in requests"),
        ("demo", "--html page.html", "tidemark report"),
        ("demo", "--metrics here", "such as 9100"),
        ("demo", "--congestion bic", "expected one of cubic"),
        ("demo", "--stage hold:1s -R 1 --warmup 2s", "outlasts the stages"),
        ("demo", "--duration soon", "such as 50us, 500ms or 10s"),
        ("demo", "--duration 0", "no time to measure"),
        ("demo", "--path index.html", "must start with /"),
        ("demo", "--expect-status 99", "such as 200 or 2xx"),
        ("demo", "--pipeline 2", "only http and steps of bytes"),
        ("demo", "--bitrate 1G", "paces send, recv and iperf3"),
        ("demo", "--connect-rate 0", "--connect-rate \"0\": 0 sends nothing"),
        ("demo", "-n 5 --workload idle", "make none"),
        ("demo", "-n 5 --warmup 1s", "uncounted"),
        ("demo", "--workload steps", "there is no step"),
        ("demo", "--path-file /dev/zero", "it is not text"),
        ("demo", "--path-file /dev/null", "no path or URL"),
        (
            "demo",
            "--set load.step=[{send='a'},{think='1s'}]",
            "load.step.1.path: the step is empty",
        ),
        ("demo", "--set load.step=[{send='a'},{path='/'}]", "either HTTP steps or"),
        ("demo", "--set load.step=[{send='a',method='GET'}]", "load.step.0.method"),
        ("demo", "--set load.step=[{send='a',send_hex='61'}]", "either send or send_hex"),
        ("demo", "--set load.step=[{expect_hex='6'}]", "two hexadecimal digits"),
        ("demo", "--set load.step=[{expcet='a'}]", "the nearest is load.step.0.expect"),
        ("demo", "--set load.step=[{send='{request}'}] --template", "cannot tell where"),
        (SERVE, "--port null --listen 8=steps", "no steps of bytes"),
        (SERVE, "--port null -H Content-Length:1", "follows from the body"),
        (LOAD, "http://a:99999/", "invalid port"),
        (LOAD, "http://a/ --resolve a", "NAME=IP"),
        ("demo", "--cores ,", "names no core"),
        ("demo", "--cores 3-1", "rising range"),
        ("demo", "--cores 9999", "core 9999 does not exist"),
        ("demo", "--cores 0,0,0", "even number"),
        ("demo", "--set tcp.enc=off", "unknown key tcp.enc; the nearest is tcp.ecn"),
        ("demo", "--set tcp.ecn", "KEY=VALUE"),
        ("demo", "--set tcp.rto_min=200", "with its unit"),
        ("demo", "--config absent.toml", "cannot read absent.toml"),
        ("demo", "--config /dev/null", "holds no settings"),
        ("demo", "--json absent/run.json", "its folder does not exist"),
        ("demo", "--json .", "cannot write"),
        ("demo", "--pcap absent/run.pcap", "its folder does not exist"),
        ("demo", "--pcap same --json ./same", "a file of its own"),
        ("demo", "--eal --no-such-option", "--eal"),
        ("serve", "--port null --listen 7=echo", "--addr"),
        ("serve", "--port null --addr 198.18.0.2/24", "7=echo"),
        (
            "serve",
            "--port null --addr 198.18.0.256/24 --listen 7=echo",
            "--addr \"198.18.0.256/24\"",
        ),
        (SERVE, "", "--port"),
        (SERVE, "--port eth0", "is not a port"),
        (SERVE, "--port ffff:ff:1f.7", "ffff:ff:1f.7"),
        (SERVE, "--port af_packet:absent0", "absent0"),
        (SERVE, "--port null --listen 7=http", "two services"),
        (SERVE, "--port null --listen 8=ftp", "echo, discard, source, http, steps or iperf3"),
        (SERVE, "--port null --vlan 4095", "1 to 4094"),
        (SERVE, "--port null --mtu 9001", "the most is 9000"),
        (LOAD, "", "--target"),
        (LOAD, "--target 198.18.0.1", "and a port"),
        (LOAD, "--target server", "a host and a port"),
        (LOAD, "ftp://198.18.0.1/", "ftp is not spoken"),
        (LOAD, "--target 198.18.0.2:7", "our own"),
        (LOAD, "--target 198.19.0.1:7", "--gateway"),
        (LOAD, "--target [2001:db8::1]:7", "IPv6 address"),
        (LOAD, "--target 198.18.0.1:7 --connections 200k", "need 4 addresses"),
    ] {
        run(&format!("{command} {flags}")).assert_refused(expected);
    }
}

fn check(bytes: &[u8], flags: &str) -> serde_json::Value {
    let file = file(bytes);
    serde_json::from_str(&run(&format!("check {} {flags}", file.display())).stdout).unwrap()
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let text =
        "# café\n[load]\nconnections = \"10k\"\nsize = \"64KiB\"\n[tcp]\necn = \"classic\"\n";
    let plain = check(text.as_bytes(), "");
    assert!(plain["load"]["connections"] == 10_000 && plain["load"]["size"] == 65_536);
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1: Vec<u8> = text.chars().map(|c| c as u8).collect();
    for variant in [windows.as_bytes(), &utf16, &latin1, text.to_uppercase().as_bytes()] {
        assert_eq!(check(variant, ""), plain);
    }
}

#[test]
fn an_unknown_key_names_its_line() {
    let file = file(b"duration = 5\n\n[load]\nconection = 5\n");
    let expected = ":4: unknown key load.conection; the nearest is load.connections";
    run(&format!("check {}", file.display())).assert_refused(expected);
}

#[test]
fn tables_are_sized_from_the_connections_unless_given() {
    let table = |flags| {
        check(b"load.connections = \"1M\"", flags)["limits"]["connections"].as_u64().unwrap()
    };
    assert!((1_000_000..1_100_000).contains(&table("")));
    assert_eq!(table("--set limits.connections=2M"), 2_000_000);
}

#[test]
fn credentials_stay_out_of_the_resolved_configuration() {
    let resolved = check(b"load.header = ['Authorization: Bearer abc', 'Accept: a, b']", "");
    assert_eq!(
        resolved["load"]["header"],
        serde_json::json!(["Authorization: (hidden)", "Accept: a, b"])
    );
}

#[test]
fn doctor_gives_a_verdict_that_matches_its_status() {
    let doctor = run("doctor");
    assert!(doctor.stdout.contains("hugepages"));
    assert_eq!(doctor.status, Some(i32::from(doctor.stdout.contains("not ready"))));
}

#[test]
fn a_file_of_the_other_kind_is_sent_to_its_command() {
    let (scenario, load) = (file(b"[[flow]]"), file(b"[load]"));
    run(&format!("demo --config {}", scenario.display())).assert_refused("run: tidemark sim");
    run(&format!("sim {}", load.display())).assert_refused("is not a scenario");
}

#[test]
fn a_setting_that_would_do_nothing_is_pointed_out() {
    let file = file(b"[load]\nworkload = 'send'\nsize = 1\nbytes = 1\narrivals = 'poisson'");
    let checked = run(&format!("check {}", file.display()));
    assert_eq!((checked.status, checked.stderr.lines().count()), (Some(0), 2));
    assert!(checked.stderr.contains(":3: load.size = \"1\": it has no effect on this send"));
    assert!(checked.stderr.contains(":5: load.arrivals"));
}
