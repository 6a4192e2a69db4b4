//! The limits on input, each tried under a cap on memory and CPU time.

use std::fmt::Display;
use std::fs::File;

use tempfile::TempPath;
use tidemark::resolve;

use crate::process::{Ended, capped, file};

const MIB: usize = 1 << 20;
/// The start of a scenario.
const PATH: &str = "path.delay = '10ms'\npath.rate = '1Mbps'\n";
/// The start of a script.
const SOCKET: &str = "0 socket(..., SOCK_STREAM, IPPROTO_TCP) = 3\n";

/// Runs `command` on a file that holds `text`.
fn on_text(megabytes: u64, command: &str, text: &str) -> Ended {
    on_file(megabytes, command, &file(text.as_bytes()))
}

fn on_file(megabytes: u64, command: &str, path: &TempPath) -> Ended {
    capped(megabytes, &format!("{command} {}", path.display()))
}

/// A file of `len` bytes that starts with `start`, and takes no room on the disk for the rest.
fn sparse(start: &[u8], len: usize) -> TempPath {
    let path = file(start);
    File::options().write(true).open(&path).unwrap().set_len(len as u64).unwrap();
    path
}

/// `text`, then spaces up to `len` bytes.
fn padded(text: &str, len: usize) -> String {
    text.to_owned() + &" ".repeat(len - text.len())
}

/// A script's verdict is on standard output, as other scripts may follow it.
#[track_caller]
fn assert_invalid(ended: &Ended, expected: &str) {
    assert!(ended.stdout.contains(expected), "no `{expected}` in: {}", ended.stdout);
    assert_eq!(ended.status, Some(2));
}

#[test]
fn an_endless_device_is_refused_from_its_first_block() {
    for (command, limit) in [("check", 8), ("sim", 8), ("load --config", 8), ("report", 512)] {
        let ended = capped(100, &format!("{command} /dev/zero"));
        ended.assert_refused("/dev/zero: it is not text");
        ended.assert_refused(&format!("limit is {limit} MiB"));
    }
    assert_invalid(&capped(100, "script /dev/zero"), "limit is 4 MiB");
}

#[test]
fn a_file_is_read_at_its_limit_and_refused_past_it() {
    assert_eq!(on_text(100, "check", &padded("mtu = 1500", 8 * MIB)).status, Some(0));
    on_text(100, "check", &padded("mtu = 1500", 8 * MIB + 1)).assert_refused("limit of 8 MiB");
    assert_eq!(on_text(100, "script", &padded(SOCKET, 4 * MIB)).status, Some(0));
    assert_invalid(&on_text(100, "script", &padded(SOCKET, 4 * MIB + 1)), "limit of 4 MiB");
}

#[test]
fn results_past_their_limit_are_refused_unread_and_lack_of_memory_is_an_error() {
    let report = |len| on_file(100, "report", &sparse(&[b' '; 8192], len));
    report(512 * MIB + 1).assert_refused("over the limit of 512 MiB");
    report(512 * MIB).assert_refused("out of memory");
}

/// The text that `item` makes of each number below `count`.
fn numbered(count: usize, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect()
}

/// A TOML list of `count` times `item`.
fn list(item: &str, count: usize) -> String {
    format!("[{}]\n", format!("{item},").repeat(count))
}

/// Checks the text that `settings` makes of `most`, which passes, and of one more, which does not.
#[track_caller]
fn assert_most(megabytes: u64, most: usize, refusal: &str, settings: impl Fn(usize) -> String) {
    let ended = on_text(megabytes, "check", &settings(most));
    assert_eq!(ended.status, Some(0), "{}", ended.stderr);
    on_text(megabytes, "check", &settings(most + 1)).assert_refused(refusal);
}

#[test]
fn forty_thousand_keys_are_read_to_the_end() {
    for line in ["key# = 1\n", "table#.key = 1\n", "[table#]\nkey = 1\n"] {
        let keys = numbered(40_000, |at| line.replace('#', &at.to_string()));
        on_text(300, "check", &keys).assert_refused("unknown key");
    }
    // So many would outlast the cap on CPU time if each key cost a scan of the text before it.
    let keys = numbered(240_000, |at| format!("key{at} = {at}\n"));
    on_text(400, "check", &(keys + "KEY0 = 1")).assert_refused(":1: key0 is also given at");
}

#[test]
fn tokens_tables_and_depth_are_limited() {
    assert_most(200, 1_000_000, "limit of 1000000 tokens", |count| {
        "[tcp]".to_owned() + &"\n".repeat(count - 3)
    });
    let tables = |count| on_text(400, "check", &numbered(count, |at| format!("[table{at}]\n")));
    tables(100_000).assert_refused("unknown key");
    tables(100_001).assert_refused("limit of 100000 tables");
    let nested = |depth| format!("key = {}{}", "[".repeat(depth), "]".repeat(depth));
    on_text(100, "check", &nested(32)).assert_refused("unknown key");
    on_text(100, "check", &nested(33)).assert_refused("limit of 32 deep");
    for text in [nested(90_000), format!("{}a = 1", "a.".repeat(90_000))] {
        on_text(200, "check", &text).assert_refused("limit of 32 deep");
    }
}

#[test]
fn a_refusal_does_not_repeat_a_huge_key_or_value() {
    let word = "x".repeat(4 * MIB);
    for text in [format!("{word} = 1"), format!("mtu = '{word}'"), format!("mtu = {word} {{")] {
        let ended = on_text(200, "check", &text);
        ended.assert_refused(":1: ");
        assert!(ended.stderr.len() < 2000);
    }
}

#[test]
fn the_lists_of_a_configuration_are_limited() {
    assert_most(200, 255, "the most is 255", |count| "[[load.mix]]\n".repeat(count));
    let port = |at| format!("[[ports]]\nport = 'tap:tm{at}'\naddr = '198.18.{at}.2/24'\n");
    let ports = |count| resolve(&format!("serve.listen = '7=echo'\n{}", numbered(count, port)));
    assert_eq!(ports(64).map(drop), Ok(()));
    on_text(100, "check", &numbered(65, port)).assert_refused("the most is 64");
    assert_eq!(resolve("cores = '0-1023'").map(drop), Ok(()));
    for cores in ["'0-1024'".to_owned(), list("'0-65535'", 400_000)] {
        on_text(400, "check", &format!("cores = {cores}")).assert_refused("the most is 1024");
    }
}

#[test]
fn what_every_workload_of_a_mix_copies_is_limited() {
    let mix = "[[load.mix]]\n".repeat(250);
    assert_most(200, 4000, "limit of 1000000 in all", |count| {
        format!("load.stages = {}{mix}", list("'step:100:1s'", count))
    });
    let port = "port = 'tap:tm0'\naddr = '198.18.0.2/24'\n";
    let targets = |count| format!("{port}load.target = {}{mix}", list("'198.18.0.1:7'", count));
    assert_eq!(resolve(&targets(4000)).map(drop), Ok(()));
    on_text(200, "check", &targets(4001)).assert_refused("limit of 1000000");
    let alone = format!("{port}load.target = {}", list("'198.18.0.1:7'", 65_536));
    on_text(200, "check", &alone).assert_refused("give 1 to 65535");
}

#[test]
fn body_files_are_limited_each_and_together() {
    let load = |path: &dyn Display| format!("[[load.mix]]\nbody_file = '{path}'\n");
    let (largest, too_large) = (sparse(b"", 255 * MIB), sparse(b"", 256 * MIB + 1));
    assert_eq!(on_text(400, "check", &load(&largest.display())).status, Some(0));
    on_text(100, "check", &load(&too_large.display())).assert_refused("limit of 256 MiB");
    on_text(700, "check", &load(&"/dev/zero").repeat(255)).assert_refused("limit of 256 MiB");
    on_text(1300, "check", &load(&largest.display()).repeat(255))
        .assert_refused("limit of 1024 MiB for all bodies");
}

#[test]
fn prebuilt_requests_are_limited_for_each_workload_and_together() {
    let body = sparse(b"", MIB);
    let request =
        |paths| format!("body_file = '{}'\npath = {}", body.display(), list("'/'", paths));
    assert_most(100, 255, "limit of 268435456", |paths| format!("[load]\n{}", request(paths)));
    for (head, table) in [("", "[[load.mix]]"), (PATH, "[[flow]]")] {
        assert_most(100, 4, "limit of 1 GiB", |count| {
            head.to_owned() + &format!("{table}\n{}", request(255)).repeat(count)
        });
    }
}

#[test]
fn the_lists_of_a_scenario_are_limited() {
    assert_most(800, 10_000, "the most is 10000", |count| {
        PATH.to_owned() + &"[[flow]]\n".repeat(count)
    });
    assert_most(100, 64_512, "64512 source ports", |count| {
        format!("{PATH}[[flow]]\nconnections = {count}")
    });
    assert_most(100, 1000, "sample", |seconds| {
        format!("duration = '{seconds}s'\nsample = '1ms'\n{PATH}[[flow]]")
    });
    assert_most(100, 200, "limit of 10000000", |count| {
        PATH.to_owned() + &"[[flow]]\nconnections = 50000\n".repeat(count)
    });
    assert_most(100, 64, "the most is 64", |count| {
        format!("{PATH}path.middleboxes = {}[[flow]]", list("'bleach'", count))
    });
    assert_most(100, 256, "the most is 256", |count| {
        format!("{PATH}path.strip.kinds = {}[[flow]]", list("8", count))
    });
    assert_most(300, 500_000, "limit is 500000 values", |count| {
        let packets = "1,".repeat(count);
        format!("{PATH}path.loss = {{ kind = 'scripted', packets = '{packets}' }}\n[[flow]]")
    });
}

#[test]
fn the_length_of_a_scenario_is_limited_in_time_and_in_packets() {
    assert_most(100, 3650, "the most is 3650d", |days| {
        format!("duration = '{days}d'\n{PATH}[[flow]]\nworkload = 'idle'")
    });
    assert_most(100, 1388, "limit of 1e10", |days| format!("duration = '{days}d'\n{PATH}[[flow]]"));
}

#[test]
fn a_scenario_with_no_path_is_refused_if_its_flows_never_rest() {
    let pathless = |flow: &str| on_text(200, "sim", &format!("duration = '1ms'\n[[flow]]\n{flow}"));
    for flow in ["", "workload = 'rr'", "workload = 'crr'", "bytes = 1000"] {
        pathless(flow).assert_refused("no delay and no rate");
    }
    for flow in ["bytes = 1000\nreconnect = false", "workload = 'rr'\nrate = 10000"] {
        assert_eq!(pathless(flow).status, Some(0), "{flow}");
    }
}

#[test]
fn a_long_transfer_with_no_path_ends_with_its_duration_or_is_refused() {
    let transfer = |bytes| {
        let flow = format!("[[flow]]\nbytes = '{bytes}'\nreconnect = false");
        on_text(300, "sim", &format!("duration = '1ms'\n{flow}"))
    };
    assert_eq!(transfer("10TB").status, Some(0));
    transfer("1000TB").assert_refused("limit of 1e10");
}

#[test]
fn a_thousand_flows_are_simulated_in_500_megabytes() {
    let path = "duration = '1s'\npath.delay = '10ms'\npath.rate = '100Mbps'\n";
    let ended = on_text(500, "sim", &(path.to_owned() + &"[[flow]]\n".repeat(1000)));
    assert_eq!(ended.status, Some(0), "{}", ended.stderr);
    assert!(ended.stdout.contains("flow 999"), "{}", ended.stdout);
}

#[test]
fn the_options_of_a_script_are_limited() {
    let script = |options: String| on_text(100, "script", &(options + SOCKET));
    let set = |count| script("--set=tcp.sack=true\n".repeat(count));
    assert_eq!(set(256).status, Some(0));
    assert_invalid(&set(257), "limit is 256 of --set");
    assert_invalid(&script(format!("--set=tcp.mss={}\n", "1".repeat(249))), "is 256 bytes");
    let expanding = format!("--define=A={}\n`{}`\n", "x".repeat(MIB), "A ".repeat(MIB));
    assert_invalid(&script(expanding), "limit of 4 MiB");
}

#[test]
fn the_work_of_a_scripts_calls_is_limited() {
    let script = |calls: String| on_text(200, "script", &format!("{SOCKET}{calls}"));
    let options = "+0 setsockopt(3, SOL_TCP, TCP_NODELAY, [1], 4) = 0\n".repeat(50_000);
    assert_invalid(&script(options), "limit of 5000000 steps");
    let blocked = "+0...1 accept(3, ..., ...) = 4\n".repeat(50_000);
    let ended = script(format!("+0 listen(3, 1) = 0\n{blocked}"));
    assert!(ended.stdout.contains("200000 loop passes"), "{}", ended.stdout);
    assert_eq!(ended.status, Some(1));
}

#[test]
fn a_scripts_nesting_time_and_unexpected_segments_are_limited() {
    let script = |events: &str| on_text(100, "script", &format!("{SOCKET}{events}"));
    assert_invalid(&script(&format!("+0 read(3, {}", "[".repeat(MIB))), "more than 32 deep");
    assert_invalid(&script("315360001 close(3) = 0"), "within ten years");
    let ended = script(&"+.001 < S 0:0(0) win 1000\n".repeat(10_001));
    assert!(ended.stdout.contains("10000 segments that no line expected"), "{}", ended.stdout);
    assert_eq!(ended.status, Some(1));
}

#[test]
fn a_long_script_is_read_to_the_end_whatever_it_repeats() {
    let variables = numbered(150_000, |at| format!("v{at} = v{}\n", at.saturating_sub(1)));
    for body in [
        "#ifndef A\n".repeat(200_000) + &"#endif\n".repeat(200_000),
        format!("+0 %{{ v0 = 1\n{variables} }}%"),
        format!("+0 %{{ print({}) }}%", "/* ".repeat(MIB)),
    ] {
        assert_eq!(on_text(300, "script", &format!("{SOCKET}{body}")).status, Some(0));
    }
}
