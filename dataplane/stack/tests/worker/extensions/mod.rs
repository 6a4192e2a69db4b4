//! The extensions, against frames written out byte by byte from their drafts' figures.

mod edo;
mod extended_options;
mod seq64;

use tidemark_stack::tcp::{Config, EcnMode, Info};
use tidemark_stack::wire::checksum::Sum;
use tidemark_stack::wire::ip;
use tidemark_stack::*;

use crate::bench::*;

const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;
/// The peer's initial sequence number. Its inverse is `ffffefff`.
const ISN: u32 = 0x1000;
/// An MSS of 1,460 and SACK-Permitted.
const USUAL: &str = "020405b4 01010402";

fn bytes(hex: &str) -> Vec<u8> {
    let digits: Vec<u8> = hex.chars().filter_map(|c| Some(c.to_digit(16)? as u8)).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

/// In words, as the drafts draw them.
fn hex(bytes: &[u8]) -> String {
    let word = |word: &[u8]| word.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    bytes.chunks(4).map(word).collect::<Vec<_>>().join(" ")
}

fn nops(words: usize) -> String {
    "01010101 ".repeat(words)
}

/// A segment that the worker sent.
#[derive(Debug)]
struct Seen {
    offset: u8,
    flags: u8,
    /// Relative to the peer's ISN.
    ack: u32,
    window: u16,
    /// All that follows the fixed header.
    rest: String,
}

/// The other end of one connection.
struct Peer {
    bench: Bench,
    ends: Ends,
    isn: u32,
    /// The worker's initial sequence number.
    iss: u32,
    window: u16,
}

impl Peer {
    fn new(adjust: impl FnOnce(&mut Config)) -> Peer {
        Peer::on(Port::default(), |settings| adjust(&mut settings.profiles[0]))
    }

    fn on(port: Port, adjust: impl FnOnce(&mut Settings)) -> Peer {
        let mut settings = settings();
        let config = &mut settings.profiles[0];
        (config.ecn, config.timestamps, config.window_scaling) = (EcnMode::Off, false, false);
        adjust(&mut settings);
        let mut bench = Bench::seated(&settings, WorkerLink::alone(), port);
        bench.meet();
        Peer { bench, ends: to_echo(4000), isn: ISN, iss: 0, window: 65535 }
    }

    /// Has the worker connect, and returns its SYN.
    fn call(&mut self) -> Seen {
        self.bench.connect("198.18.0.1:80").unwrap();
        let syn = only(self.bench.wait(Span::ZERO));
        self.ends = syn.ends();
        self.read(vec![syn]).remove(0)
    }

    /// A frame with this Data Offset. Its numbers are relative, and `rest` follows the fixed header.
    fn frame(&self, flags: u8, (seq, ack): (u32, u32), offset: u8, rest: &str) -> Vec<u8> {
        let Ends((from, from_port), (to, to_port)) = self.ends;
        let (seq, ack, window) =
            (self.isn.wrapping_add(seq), self.iss.wrapping_add(ack), self.window);
        let mut segment = bytes(&format!(
            "{from_port:04x}{to_port:04x} {seq:08x} {ack:08x} {offset:x}0{flags:02x}{window:04x} 00000000 {rest}"
        ));
        packet(from, to, ip::TCP, |header, out| {
            let checksum = (header.pseudo_sum(segment.len()) + Sum::of(&segment)).checksum();
            segment[16..18].copy_from_slice(&checksum.to_be_bytes());
            out[..segment.len()].copy_from_slice(&segment);
            segment.len()
        })
    }

    fn send(&mut self, flags: u8, numbers: (u32, u32), offset: u8, rest: &str) -> Vec<Seen> {
        let sent = self.bench.give(self.frame(flags, numbers, offset, rest));
        self.read(sent)
    }

    /// Sends a segment that must draw exactly one.
    #[track_caller]
    fn ask(&mut self, flags: u8, numbers: (u32, u32), offset: u8, rest: &str) -> Seen {
        let [seen] = self.send(flags, numbers, offset, rest).try_into().expect("one answer");
        seen
    }

    /// Sends a segment that must be dropped for the reason `why`, with no answer.
    #[track_caller]
    fn refuse(&mut self, numbers: (u32, u32), offset: u8, rest: &str, why: Discard) {
        self.bench.refuse(self.frame(ACK, numbers, offset, rest), why);
    }

    fn wait(&mut self, millis: u64) -> Vec<Seen> {
        let sent = self.bench.wait(Span::from_millis(millis));
        self.read(sent)
    }

    fn read(&mut self, sent: Vec<Sent>) -> Vec<Seen> {
        let is_tcp = |sent: &&Sent| sent.link().ethertype == wire::ethernet::IPV4;
        let read = |sent: &Sent| {
            let (header, bytes) = sent.ip();
            let finished_by_port = self.bench.worker.device().offloads && bytes[12] >> 4 > 0;
            assert!(
                finished_by_port || (header.pseudo_sum(bytes.len()) + Sum::of(bytes)).is_valid()
            );
            assert!(sent.0.len() <= 1514);
            let number = |at: usize| u32::from_be_bytes(bytes[at..at + 4].try_into().unwrap());
            if bytes[13] & SYN != 0 {
                self.iss = number(4);
            }
            Seen {
                offset: bytes[12] >> 4,
                flags: bytes[13] & (FIN | SYN | RST | ACK),
                ack: number(8).wrapping_sub(self.isn),
                window: number(12) as u16,
                rest: hex(&bytes[20..]),
            }
        };
        sent.iter().filter(is_tcp).map(read).collect()
    }

    fn act(&mut self, act: impl FnOnce(&mut Conn<()>)) -> Vec<Seen> {
        let sent = self.bench.act(self.bench.worker.app().opened[0], act);
        self.read(sent)
    }

    fn info(&mut self) -> Info {
        self.bench
            .worker
            .with_host(|app, host| host.with(app.opened[0], |conn| conn.info()))
            .unwrap()
    }

    fn received(&self) -> String {
        hex(&self.bench.worker.app().received)
    }

    fn count(&self, what: Count) -> u64 {
        self.bench.worker.stats()[what]
    }
}

fn all_three(config: &mut Config) {
    (config.edo, config.extended_options, config.seq64) = (true, true, true);
}

#[test]
fn with_the_keys_off_nothing_is_offered_and_every_offer_is_ignored() {
    assert_eq!(Peer::new(|_| {}).call().rest, USUAL);
    let mut peer = Peer::new(|_| {});
    assert_eq!(
        peer.ask(SYN, (0, 0), 11, &format!("{USUAL} fd040ed0 fd04ee01 fd08ee64 ffffefff")).rest,
        USUAL
    );
    assert_eq!(peer.ask(ACK, (1, 1), 8, "fd0cee64 00000000 00000000 d1d2d3d4").rest, "d1d2d3d4");
}

#[test]
fn offered_both_kinds_of_room_either_role_takes_edo() {
    let mut server = Peer::new(all_three);
    assert_eq!(
        server.ask(SYN, (0, 0), 9, &format!("{USUAL} fd04ee01 fd040ed0")).rest,
        format!("{USUAL} fd040ed0")
    );
    let mut client = Peer::new(all_three);
    client.call();
    client.ask(SYN | ACK, (0, 1), 9, &format!("{USUAL} fd04ee01 fd040ed0"));
    assert_eq!((client.info().edo, client.info().extended_options), (true, false));
}

#[test]
fn a_syn_ack_that_cannot_hold_everything_leaves_out_the_accecn_option() {
    for (seq64, last) in [(false, "fd040ed0 ac080000 01000000"), (true, "ffffefff")] {
        let mut peer = Peer::new(|config| {
            *config = Config::default();
            (config.edo, config.seq64) = (true, seq64);
        });
        let offers = "020405b4 0402080a 00000001 00000000 01030307 fd040ed0 fd08ee64 ffffefff";
        // ECE and CWR here, and AE below, ask for AccECN.
        let mut syn = peer.frame(SYN | 0xc0, (0, 0), 13, offers);
        let checksum = u16::from_be_bytes([syn[50], syn[51]]);
        syn[46] |= 1;
        syn[50..52].copy_from_slice(
            &(Sum::default() + u32::from(!checksum) + 0x100).checksum().to_be_bytes(),
        );
        let sent = peer.bench.give(syn);
        let answer = peer.read(sent).remove(0);
        assert!(answer.rest.ends_with(last) && answer.offset == 13 + u8::from(seq64), "{answer:?}");
    }
}

#[test]
fn the_third_syn_offers_no_extension() {
    let mut peer = Peer::new(all_three);
    let first = peer.call().rest;
    assert_eq!(first, format!("{USUAL} fd040ed0 fd04ee01 fd08ee64 {:08x}", !peer.iss));
    let again: Vec<_> = peer.wait(3500).into_iter().map(|seen| seen.rest).collect();
    assert_eq!(again, [first.as_str(), USUAL]);
    peer.ask(SYN | ACK, (0, 1), 7, USUAL);
    let fallbacks = [Count::EdoFellBack, Count::ExtendedOptionsFellBack, Count::Seq64FellBack];
    assert_eq!(fallbacks.map(|what| peer.count(what)), [1; 3]);
}

#[test]
fn a_cookie_agrees_on_no_extension() {
    let mut peer = Peer::on(Port::default(), |settings| {
        all_three(&mut settings.profiles[0]);
        settings.limits.half_open = 1;
    });
    let offers = format!("{USUAL} fd040ed0 fd08ee64 ffffefff");
    peer.ask(SYN, (0, 0), 10, &offers);
    peer.ends = to_echo(4001);
    assert_eq!(peer.ask(SYN, (0, 0), 10, &offers).rest, USUAL);
    assert_eq!(peer.ask(ACK, (1, 1), 5, "d1d2d3d4").rest, "d1d2d3d4");
    assert_eq!(peer.count(Count::CookiesAccepted), 1);
}

#[test]
fn a_simultaneous_open_agrees_on_them() {
    let mut peer = Peer::new(all_three);
    peer.call();
    let ours = !peer.iss;
    let answer = peer.ask(SYN, (0, 0), 11, &format!("{USUAL} fd040ed0 fd04ee01 fd08ee64 ffffefff"));
    assert_eq!(answer.rest, format!("{USUAL} fd040ed0 fd0cee64 {ours:08x} ffffefff"));
    let ack =
        peer.ask(SYN | ACK, (0, 1), 11, &format!("{USUAL} fd040ed0 fd0cee64 ffffefff {ours:08x}"));
    assert_eq!(ack.rest, format!("fd080ed0 000a0028 fd0cee64 {ours:08x} ffffefff"));
}
