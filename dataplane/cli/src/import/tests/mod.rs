//! Captures built byte by byte, and the steps that they give.

mod formats;
mod ordering;

use std::net::SocketAddr;

use toml::de::DeTable;

use super::segment::{ACK, FIN, PSH, RST, SYN};
use super::{Imported, Options, import};

const CLIENT: &str = "198.18.0.2:40000";
const SERVER: &str = "198.18.0.1:80";
/// Both streams wrap after a few bytes.
const CLIENT_START: u32 = u32::MAX - 2;
const SERVER_START: u32 = u32::MAX - 5;
const RAW_IP: u32 = 101;

#[derive(Clone, Debug)]
struct Tcp {
    from: SocketAddr,
    to: SocketAddr,
    seq: u32,
    ack: u32,
    flags: u8,
    data: Vec<u8>,
}

/// A segment from the client. `seq` and `ack` count from the first byte of each stream.
fn client(seq: i32, ack: i32, data: impl AsRef<[u8]>) -> Tcp {
    Tcp {
        from: CLIENT.parse().unwrap(),
        to: SERVER.parse().unwrap(),
        seq: CLIENT_START.wrapping_add_signed(seq),
        ack: SERVER_START.wrapping_add_signed(ack),
        flags: ACK | PSH,
        data: data.as_ref().to_vec(),
    }
}

fn server(seq: i32, ack: i32, data: impl AsRef<[u8]>) -> Tcp {
    let it = client(ack, seq, data);
    Tcp { from: it.to, to: it.from, seq: it.ack, ack: it.seq, ..it }
}

impl Tcp {
    fn flags(self, flags: u8) -> Tcp {
        Tcp { flags, ..self }
    }

    fn bytes(&self) -> Vec<u8> {
        let ports = [self.from.port(), self.to.port()].map(u16::to_be_bytes).concat();
        let numbers = [self.seq, self.ack].map(u32::to_be_bytes).concat();
        [&ports[..], &numbers, &[0x50, self.flags, 1, 0, 0, 0, 0, 0], &self.data].concat()
    }

    fn ipv4(&self) -> Vec<u8> {
        let [high, low] = (40 + self.data.len() as u16).to_be_bytes();
        let addresses = [self.from, self.to].map(|end| match end {
            SocketAddr::V4(end) => end.ip().octets(),
            SocketAddr::V6(_) => unreachable!(),
        });
        let header = [0x45, 0, high, low, 0, 0, 0, 0, 64, 6, 0, 0];
        [&header[..], &addresses.concat(), &self.bytes()].concat()
    }
}

fn handshake() -> Vec<Tcp> {
    vec![client(-1, 0, "").flags(SYN), server(-1, 0, "").flags(SYN | ACK), client(0, 0, "")]
}

fn opened(segments: &[Tcp]) -> Vec<Tcp> {
    [&handshake(), segments].concat()
}

/// A little-endian pcap file whose packets are 12 ms apart.
fn pcap(link_type: u32, packets: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 0, link_type].map(u32::to_le_bytes).concat();
    for (index, packet) in (0..).zip(packets) {
        let len = packet.len() as u32;
        file.extend([0, index * 12_000, len, len].map(u32::to_le_bytes).concat());
        file.extend(packet);
    }
    file
}

fn capture(segments: &[Tcp]) -> Vec<u8> {
    pcap(RAW_IP, segments.iter().map(Tcp::ipv4))
}

/// Each step as `key=value` words, as a TOML parser reads them.
fn steps_of(imported: &Imported) -> Vec<String> {
    let root = DeTable::parse(&imported.toml).unwrap().into_inner();
    let load = root["load"].get_ref();
    let steps = load.get("step").unwrap().get_ref().as_array().unwrap();
    let count = load.get("requests_per_connection").unwrap().get_ref().as_integer().unwrap();
    assert_eq!(count.as_str(), steps.len().to_string());
    let keys = ["send", "send_hex", "expect", "expect_hex", "expect_bytes", "think"];
    let words = steps.iter().map(|step| {
        let words = keys.iter().filter_map(|key| {
            let value = step.get_ref().get(*key)?.get_ref();
            Some(format!("{key}={}", value.as_str().or(value.as_integer().map(|it| it.as_str()))?))
        });
        Vec::from_iter(words).join(" ")
    });
    words.collect()
}

#[track_caller]
fn steps_with(file: &[u8], options: Options) -> Vec<String> {
    steps_of(&import(file, options).unwrap())
}

#[track_caller]
fn steps(segments: &[Tcp]) -> Vec<String> {
    steps_with(&capture(segments), Options::default())
}

#[track_caller]
fn assert_refused(file: &[u8], expected: &str) {
    let why = import(file, Options::default()).err().expect("it was imported");
    assert!(why.contains(expected), "no `{expected}` in: {why}");
}

#[test]
fn the_server_may_speak_first_and_the_client_last() {
    let talk =
        opened(&[server(0, 0, "hi"), client(0, 2, "a"), server(2, 1, "b"), client(1, 3, "c")]);
    assert_eq!(steps(&talk), ["expect=hi", "send=a expect=b", "send=c"]);
    let options = Options { lengths: true, think: true, ..Options::default() };
    assert_eq!(
        steps_with(&capture(&talk), options),
        ["expect_bytes=2 think=12ms", "send=a expect_bytes=1 think=12ms", "send=c"]
    );
}

#[test]
fn only_plain_text_is_written_as_text() {
    let text = "GET \"é\\\" \u{feff}\u{1f600}\x1b\x7f\t and more of the same\r\n";
    let imported = import(&capture(&[client(0, 0, text)])[..], Options::default()).unwrap();
    assert_eq!(steps_of(&imported), [format!("send={text}")]);
    assert!(imported.toml.ends_with("same\\r\\n\"\n"));
    for (bytes, hex) in [(&b"a\xff"[..], "61ff"), (b"\xef\xbf\xbd", "efbfbd"), (b"\0a", "0061")] {
        assert_eq!(steps(&[client(0, 0, bytes)]), [format!("send_hex={hex}")]);
    }
}

#[test]
fn a_new_syn_begins_a_new_conversation() {
    let first = opened(&[client(0, 0, "one")]);
    let mut second = opened(&[client(0, 0, "two")]);
    let closed = [&first[..], &[client(3, 0, "").flags(RST)], &second].concat();
    for it in &mut second {
        (it.seq, it.ack) = (it.seq.wrapping_add(900), it.ack.wrapping_add(900));
    }
    for file in [closed, [&first, &second[..]].concat(), [&first, &second[1..]].concat()] {
        let file = capture(&file);
        let imported = import(&file[..], Options::default()).unwrap();
        assert_eq!(steps_of(&imported), ["send=one"]);
        assert!(imported.notes[0].contains(&format!("(2 is {CLIENT} to {SERVER})")));
        let nth = |number| Options { conversation: Some(number), ..Options::default() };
        assert_eq!(steps_with(&file, nth(2)), ["send=two"]);
        assert!(import(&file[..], nth(3)).err().unwrap().contains("from 1 to 2"));
    }
}

#[test]
fn a_second_copy_of_a_whole_conversation_is_no_new_one() {
    let once =
        opened(&[client(0, 0, "one"), client(3, 0, "").flags(FIN), server(0, 4, "").flags(FIN)]);
    let imported = import(&capture(&[&once[..], &once].concat())[..], Options::default()).unwrap();
    assert_eq!((steps_of(&imported), imported.notes), (vec!["send=one".to_owned()], vec![]));
}

#[test]
fn with_no_handshake_the_ports_tell_the_client() {
    let file = capture(&[server(0, 0, "b"), client(0, 1, "a")]);
    let imported = import(&file[..], Options::default()).unwrap();
    assert_eq!(steps_of(&imported), ["expect=b", "send=a"]);
    let reason = format!("{CLIENT} is taken for the client because it has the higher port");
    assert!(imported.notes[0].contains(&reason) && imported.toml.contains(&reason));
    let options = Options { port: Some(40_000), ..Options::default() };
    assert_eq!(steps_with(&file, options), ["send=b expect=a"]);
}

#[test]
fn a_hole_is_refused_whatever_shows_it() {
    for witness in [
        server(4, 1, "late"),
        client(1, 4, ""),
        server(4, 1, "").flags(FIN | ACK),
        server(4, 1, ""),
    ] {
        let file = capture(&opened(&[client(0, 0, "a"), server(0, 1, "b"), witness]));
        assert_refused(&file, "packet 6 shows that the capture lacks 3 bytes from the server");
    }
    let midway = [client(0, 0, "a"), client(1, 2, "c"), server(2, 2, "d")];
    assert_refused(&capture(&midway), "lacks 2 bytes from the server");
}

#[test]
fn one_byte_acknowledged_beyond_the_end_is_taken_for_a_fin() {
    let file = capture(&opened(&[client(0, 0, "a"), server(0, 2, "b")]));
    let imported = import(&file[..], Options::default()).unwrap();
    assert_eq!(steps_of(&imported), ["send=a expect=b"]);
    assert!(imported.notes[0].contains("taken for a FIN"));
}

#[test]
fn steps_and_their_size_are_limited() {
    let rounds = |count| (0..count).flat_map(|at| [client(at, at, "a"), server(at, at + 1, "b")]);
    assert_eq!(steps(&Vec::from_iter(rounds(1024))).len(), 1024);
    assert_refused(&capture(&Vec::from_iter(rounds(1025))), "packet 2049 passes the limit of 1024");
    let download = Vec::from_iter((0..100).map(|at| server(at * 50_000, 0, [0; 50_000])));
    assert_refused(&capture(&download), "limit of 8 MiB");
    let lengths = Options { lengths: true, ..Options::default() };
    assert_eq!(steps_with(&capture(&download), lengths), ["expect_bytes=5000000"]);
}
