//! `tidemark import`, on captures of Linux's TCP and on input that is too large.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;

use toml::de::DeTable;

use crate::bed::{Family, V4, V6, address_linux, isolated};
use crate::linux;
use crate::process::{binary, capped, file, run, shell};

/// The response that takes several segments.
const LONG: usize = 100_000;

/// Holds a conversation with a server on `port`, which speaks first.
fn converse(family: Family, port: u16) {
    let listener = TcpListener::bind(family.linux_at(port)).unwrap();
    let client = TcpStream::connect(family.linux_at(port)).unwrap();
    let ends = [listener.accept().unwrap().0, client];
    let turns: [&[u8]; 6] = [b"hello\r\n", b"get\r\n", &[b'x'; LONG], b"\0\xff", b"\x01", b"bye"];
    for (index, turn) in turns.into_iter().enumerate() {
        std::thread::scope(|scope| {
            scope.spawn(|| (&ends[index % 2]).write_all(turn).unwrap());
            (&ends[1 - index % 2]).read_exact(&mut vec![0; turn.len()]).unwrap();
        });
    }
}

/// Captures a conversation on port 7004 over IPv4, and then one on port 7006 over IPv6.
fn capture(path: &Path, flags: &str) {
    linux::capture(flags, V4.linux_at(9), path.to_str().unwrap(), || {
        converse(V4, 7004);
        converse(V6, 7006);
    });
}

/// The lines of valid TOML that are not comments, joined by spaces.
fn settings(toml: &str) -> String {
    DeTable::parse(toml).unwrap();
    Vec::from_iter(toml.lines().filter(|line| !line.is_empty() && !line.starts_with('#'))).join(" ")
}

fn expected() -> String {
    format!(
        "[load] requests_per_connection = 4 [[load.step]] expect = \"hello\\r\\n\" \
         [[load.step]] send = \"get\\r\\n\" expect = \"{}\" \
         [[load.step]] send_hex = \"00ff\" expect_hex = \"01\" [[load.step]] send = \"bye\"",
        "x".repeat(LONG)
    )
}

#[test]
fn a_real_conversation_gives_the_same_steps_in_every_format() {
    isolated(&["dumpcap", "gzip"], || {
        address_linux("lo");
        for flags in ["-i lo -P", "-i lo -i any", "-i any -y LINUX_SLL2"] {
            let path = file(b"");
            capture(&path, flags);
            let name = path.display();
            let first = run(&format!("import {name}"));
            assert_eq!(settings(&first.stdout), expected(), "{flags}");
            assert!(first.stdout.contains("--target 198.18.0.1:7004"));
            assert!(first.stderr.contains("first of 2") && first.stderr.contains("]:7006"));
            for choice in ["--conversation 2", "--port 7006"] {
                let second = run(&format!("import {name} {choice}"));
                assert_eq!((settings(&second.stdout), &*second.stderr), (expected(), ""));
                assert!(second.stdout.contains("--target [2001:db8::1]:7006"));
            }
            let piped = format!("gzip < {name} | '{}' import - --lengths --think", binary());
            let piped = settings(&shell(&piped));
            assert!(piped.contains(&format!("expect_bytes = {LONG} think = \"")), "{piped}");
        }
    });
}

#[test]
fn a_capture_that_lacks_something_is_refused() {
    isolated(&["dumpcap", "editcap", "tshark"], || {
        address_linux("lo");
        let (whole, edited) = (file(b""), file(b""));
        capture(&whole, "-i lo");
        let (whole, edited) = (whole.display(), edited.display());
        let without = |filter| format!("tshark -r {whole} -Y '!({filter})' -w {edited}");
        for (edit, refusal) in [
            (format!("head -c -3 {whole} > {edited}"), "cut short in the record at byte"),
            (format!("editcap -s 200 {whole} {edited}"), "no snap length"),
            (format!("editcap -s 40 {whole} {edited}"), "cut within its headers"),
            (format!("editcap -T ppp {whole} {edited}"), "has link type 9"),
            (format!("editcap -F snoop {whole} {edited}"), "neither a pcap nor a pcapng"),
            (without("tcp.len > 0"), "carries TCP data"),
            (without("tcp.len == 5"), "lacks 5 bytes from the client, from byte 0"),
            (without("tcp.len == 3"), "lacks 3 bytes from the client, from byte 7"),
        ] {
            shell(&edit);
            run(&format!("import {edited}")).assert_refused(refusal);
        }
        run(&format!("import {whole} --port 9")).assert_refused("TCP data on port 9");
        run(&format!("import {whole} --conversation 3")).assert_refused("from 1 to 2");
    });
}

/// A pcap file of segments to 198.18.0.1:80. Each is given by its source, counted through the addresses
/// and ports of 198.19.0.0/16, its sequence number, and the length of its data.
fn segments(segments: impl Iterator<Item = (u32, u32, u16)>) -> Vec<u8> {
    let mut bytes = [0xa1b2_c3d4, 0x0002_0004, 0, 0, 0, 101].map(u32::to_be_bytes).concat();
    for (source, seq, data_len) in segments {
        let len = 40 + u32::from(data_len);
        let record = [0, 0, len, len];
        let ip = [0x4500_0000 | len, 0, 0x4006_0000, 0xc613_0000 | source >> 15, 0xc612_0001];
        let tcp = [(source | 0x8000) << 16 | 80, seq, 0, 0x5018_0000, 0];
        bytes.extend(record.into_iter().chain(ip).chain(tcp).flat_map(u32::to_be_bytes));
        bytes.resize(bytes.len() + usize::from(data_len), b'x');
    }
    bytes
}

#[test]
fn endless_or_absent_input_is_refused_at_once() {
    capped(200, "import /dev/zero").assert_refused("neither a pcap nor a pcapng");
    capped(200, "import -").assert_refused("standard input: the file is empty");
    capped(200, "import /").assert_refused("cannot be read");
    capped(200, "import absent.pcap").assert_refused("cannot read absent.pcap");
    let header = file(&segments(std::iter::empty()));
    let bomb = file(b"");
    let (header, name) = (header.display(), bomb.display());
    shell(&format!("(cat {header}; head -c 50M /dev/zero) | gzip -1 > {name}"));
    capped(200, &format!("import {name}")).assert_refused("byte 24 of the decompressed data");
}

#[test]
fn many_conversations_take_bounded_memory() {
    let crowd = file(&segments((0..500_000).map(|source| (source, 0, 2))));
    let import = |flags| capped(400, &format!("import {} {flags}", crowd.display()));
    assert!(import("").stderr.contains("first of at least 400000"));
    import("--conversation 450000").assert_refused("limit of 400000 conversations");
}

#[test]
fn overlapping_segments_take_bounded_time_and_memory() {
    let import = |count: u32| {
        let overlaps = file(&segments((0..count).rev().map(|seq| (0, seq, 16))));
        capped(500, &format!("import {}", overlaps.display()))
    };
    assert!(import(1_000_000).stdout.ends_with(&format!("\"{}\"\n", "x".repeat(1_000_015))));
    import(1_000_001).assert_refused("limit of 1000000 segments");
}
