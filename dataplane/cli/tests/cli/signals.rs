//! Signals, and readers that take nothing: neither may cost a run its results or hold it up.

use std::fs::File;
use std::io::Read;
use std::net::TcpStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;

use crate::bed::{isolated, turn};
use crate::process::{Background, Tidemark, binary, file, shell, wait_for};

/// A simulation that would take most of an hour.
const LONG_SCENARIO: &[u8] =
    b"duration = '10h'\nsample = '1h'\ninterval = '1h'\npath.rate = '1Gbps'\n[[flow]]";

/// Waits until `process` has a handler for SIGINT.
fn await_handler(process: &Background) {
    wait_for("a handler for signals", || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", process.0.id())).unwrap();
        let caught = status.lines().find_map(|line| line.strip_prefix("SigCgt:")).unwrap();
        u64::from_str_radix(caught.trim(), 16).unwrap() >> (libc::SIGINT - 1) & 1 == 1
    });
}

/// Sends SIGINT until it ends `process`, which a single one would only have begun to wind down.
#[track_caller]
fn assert_ends_on_a_second_signal(process: &mut Background) {
    process.signal("INT");
    std::thread::sleep(Duration::from_millis(500));
    assert_eq!(process.0.try_wait().unwrap(), None);
    process.signal("INT");
    wait_for("the end", || process.0.try_wait().unwrap().is_some());
    assert_eq!(process.0.wait().unwrap().signal(), Some(libc::SIGINT));
}

/// A named pipe that has a reader, which is returned too and reads nothing by itself.
fn unread_pipe(folder: &TempDir) -> (String, File) {
    let path = format!("{}/pipe", folder.path().display());
    shell(&format!("mkfifo {path}"));
    let reader = File::options().read(true).write(true).open(&path).unwrap();
    (path, reader)
}

#[test]
fn a_signal_ends_a_run_in_order_with_its_results() {
    let _turn = turn();
    for signal in ["INT", "TERM", "HUP"] {
        let mut command = Command::new("env");
        command.args(["--default-signal=HUP", &binary(), "demo", "-d", "1h", "--json", "run.json"]);
        let mut demo = Tidemark::spawn(&mut command);
        demo.await_line("req/s");
        demo.child.signal(signal);
        let results = demo.succeed();
        results.answered();
        assert!((1.0..30.0).contains(&results.number("duration_s")));
        assert_eq!(results.field("interrupted"), true);
    }
}

#[test]
fn under_nohup_a_hang_up_ends_nothing() {
    let _turn = turn();
    let flags = ["demo", "-d", "1s", "--interval", "100ms", "--json", "run.json"];
    let mut demo = Tidemark::spawn(Command::new("nohup").arg(binary()).args(flags));
    demo.await_line("req/s");
    demo.child.signal("HUP");
    assert_eq!(demo.succeed().field("interrupted"), false);
}

#[test]
fn a_second_signal_ends_a_long_drain() {
    isolated(&[], || {
        let server = crate::bed::serve_on("memif:@link", "");
        let mut load = Tidemark::start(
            "load --port memif:@link --addr 198.18.0.1/24 --target 198.18.0.2:9 -d 5min \
             --timeout 5min --set drain=5min",
        );
        load.await_line("256 open");
        assert_ends_on_a_second_signal(&mut load.child);
        server.stop();
    });
}

#[test]
fn a_simulation_obeys_a_signal_in_the_middle_of_an_interval() {
    let scenario = file(LONG_SCENARIO);
    let simulation = Tidemark::start(&format!("sim {}", scenario.display()));
    await_handler(&simulation.child);
    std::thread::sleep(Duration::from_millis(200));
    simulation.child.signal("INT");
    let results = simulation.finish();
    assert_eq!(results.field("interrupted"), true);
    assert!(results.number("duration_s") < 3600.0);
}

#[test]
fn a_second_signal_ends_a_capture_that_waits_for_its_pipe() {
    let (folder, scenario) = (TempDir::new().unwrap(), file(LONG_SCENARIO));
    let (pipe, mut reader) = unread_pipe(&folder);
    let mut simulation = Tidemark::start(&format!("sim {} --pcap {pipe}", scenario.display()));
    // Anything after the file's header is part of a write that is larger than the pipe.
    reader.read_exact(&mut [0; 100]).unwrap();
    assert_ends_on_a_second_signal(&mut simulation.child);
}

#[test]
fn a_capture_to_a_pipe_that_nobody_reads_holds_up_no_worker() {
    let (_turn, folder) = (turn(), TempDir::new().unwrap());
    let (pipe, _reader) = unread_pipe(&folder);
    let results = Tidemark::start(&format!("demo -d 1s -R 20k --pcap {pipe}")).succeed();
    assert!(results.answered() > 10_000 && results.count("pcap.dropped") > 10_000);
    assert!(results.stdout.contains("its pipe was too slow"));
}

#[test]
fn a_capture_to_a_pipe_that_is_read_is_whole() {
    let (_turn, folder) = (turn(), TempDir::new().unwrap());
    let pipe = format!("{}/pipe", folder.path().display());
    shell(&format!("mkfifo {pipe}"));
    let demo = Tidemark::start(&format!("demo -d 500ms -R 5k --pcap {pipe}"));
    let (capture, results) = (std::fs::read(pipe).unwrap(), demo.succeed());
    let (mut at, mut frames) = (24, 0);
    while at < capture.len() {
        at += 16 + u32::from_le_bytes(capture[at + 8..at + 12].try_into().unwrap()) as usize;
        frames += 1;
    }
    assert_eq!((at, results.count("pcap.written")), (capture.len(), frames));
    assert_eq!(frames, results.count("packets.tx") + results.count("packets.rx"));
}

#[test]
fn progress_that_nobody_reads_is_dropped_and_the_load_goes_on() {
    let (_turn, folder) = (turn(), TempDir::new().unwrap());
    let (reader, writer) = std::io::pipe().unwrap();
    // SAFETY: the descriptor is an open pipe. One page fills in half a second.
    unsafe { libc::fcntl(std::os::fd::AsRawFd::as_raw_fd(&reader), libc::F_SETPIPE_SZ, 4096) };
    let mut command = Command::new(binary());
    command
        .args("demo -d 4s -R 2k --interval 10ms --json run.json".split(' '))
        .current_dir(&folder);
    let mut demo = Background(command.stdout(Stdio::null()).stderr(writer).spawn().unwrap());
    let mut peak_kilobytes = 0;
    wait_for("the end", || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", demo.0.id())).unwrap();
        let anonymous = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
        let kilobytes = anonymous.map_or(0, |it| it.trim_end_matches("kB").trim().parse().unwrap());
        peak_kilobytes = peak_kilobytes.max(kilobytes);
        demo.0.try_wait().unwrap().is_some()
    });
    assert_eq!(demo.0.wait().unwrap().code(), Some(0));
    let results = std::fs::read(folder.path().join("run.json")).unwrap();
    let results: Value = serde_json::from_slice(&results).unwrap();
    assert_eq!(results["series"].as_array().unwrap().len(), 400);
    assert!(results["requests"]["completed"].as_u64().unwrap() > 7000);
    // Were the intervals to pile up, each would hold over a megabyte.
    assert!(peak_kilobytes < 300_000, "{peak_kilobytes} kB");
}

#[test]
fn idle_clients_keep_no_scrape_waiting() {
    isolated(&["curl"], || {
        let mut demo = Tidemark::start("demo -d 1m -R 1k --interval 100ms --metrics 9100");
        demo.await_line("p99");
        for count in [4, 200] {
            let idle: Vec<_> =
                (0..count).map(|_| TcpStream::connect("127.0.0.1:9100").unwrap()).collect();
            let page = shell("curl -sSf --noproxy '*' http://127.0.0.1:9100/metrics");
            assert!(page.contains("tidemark_requests_overdue"));
            // The scrape was answered while the newest of them was still being waited for.
            let newest = idle.last().unwrap();
            newest.set_nonblocking(true).unwrap();
            assert_eq!(newest.peek(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
        }
        demo.stop();
    });
}

#[test]
fn output_that_cannot_be_written_is_an_error() {
    let [settings, scenario, script] = [
        &b"mtu = 1500"[..],
        b"duration = '10ms'\npath.delay = '1ms'\n[[flow]]",
        b"0 socket(..., SOCK_STREAM, IPPROTO_TCP) = 3",
    ]
    .map(file);
    let [settings, scenario, script] = [&settings, &scenario, &script].map(|it| it.display());
    for arguments in [
        format!("check {settings}"),
        format!("sim {scenario}"),
        format!("sim {scenario} --json -"),
        format!("script {script}"),
        "completions bash".to_owned(),
        "--help".to_owned(),
    ] {
        let mut command = Command::new(binary());
        command.args(arguments.split(' ')).stdout(File::create("/dev/full").unwrap());
        let output = command.output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{arguments}");
        assert!(String::from_utf8_lossy(&output.stderr).contains("cannot write standard output"));
    }
}
