//! The limits on input, each tried under a cap on memory and CPU time.

use std::fs::File;

use tempfile::TempPath;

use crate::process::{Ended, capped, file};

const MIB: usize = 1 << 20;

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
    let script = "0 socket(..., SOCK_STREAM, IPPROTO_TCP) = 3\n";
    assert_eq!(on_text(100, "script", &padded(script, 4 * MIB)).status, Some(0));
    assert_invalid(&on_text(100, "script", &padded(script, 4 * MIB + 1)), "limit of 4 MiB");
}

#[test]
fn results_past_their_limit_are_refused_unread_and_lack_of_memory_is_an_error() {
    let report = |len| on_file(100, "report", &sparse(&[b' '; 8192], len));
    report(512 * MIB + 1).assert_refused("over the limit of 512 MiB");
    report(512 * MIB).assert_refused("out of memory");
}
