//! Runs one connection against a written trace. A line is an optional delay, `+100ms`, and one of:
//!
//! - `< SEGMENT`: it arrives. With `<<`, the next one arrives in the same burst.
//! - `> SEGMENT`: it must be sent at just this time. Anything sent and not expected is a failure.
//! - A call: `connect`, `listen`, `send N`, `refer N` (by reference), `close`, `abort`, `stall`, `read`,
//!   `urgent`, `icmp SEQ KIND`.
//! - A check: `state S`, `ended REASON`, `received N`, `cwnd N`, `ssthresh N`, `count NAME N`.
//!
//! A segment is `FLAGS SEQ[:END] [ack=N] [KEY=VALUE]...`, with flags as tcpdump writes them and numbers
//! relative to each side's ISN. Expected flags (PSH aside), numbers and SACK blocks must match; other
//! keys are compared only if given. Byte N of either stream is N mod 251, and every byte is checked.

use std::collections::{BTreeMap, VecDeque};
use std::sync::LazyLock;

use tidemark_wire::ip::Ecn;
use tidemark_wire::options::{Order, Timestamps};
use tidemark_wire::tcp::{Flags, Header, Segment, Writer};

use crate::*;

const LETTERS: [(char, Flags); 5] =
    [('S', Flags::SYN), ('F', Flags::FIN), ('R', Flags::RST), ('U', Flags::URG), ('.', Flags::ACK)];
const CODEPOINTS: [(&str, Ecn); 4] =
    [("not", Ecn::NotEct), ("ect1", Ecn::Ect1), ("ect0", Ecn::Ect0), ("ce", Ecn::Ce)];
/// The time at which a trace starts.
const START: Instant = Instant::from_nanos(1 << 40);

pub fn pattern(from: u64, to: u64) -> Vec<u8> {
    (from..to).map(|n| (n % 251) as u8).collect()
}

/// The settings that traces start from: Reno, and no ECN.
pub fn plain() -> Config {
    Config { ecn: EcnMode::Off, congestion: Congestion::Reno, ..Config::default() }
}

#[derive(Default)]
pub struct Reader {
    pub received: u64,
    pub stalled: bool,
    pub events: Vec<&'static str>,
}

impl User for Reader {
    fn established(&mut self, _: &mut Connection, _: &mut Context) {
        self.events.push("established");
    }

    fn data(&mut self, _: &mut Connection, _: &mut Context, bytes: &[u8]) -> usize {
        assert!(
            bytes == pattern(self.received + 1, self.received + 1 + bytes.len() as u64),
            "corrupt data"
        );
        let consumed = if self.stalled { 0 } else { bytes.len() };
        self.received += consumed as u64;
        consumed
    }

    fn finished(&mut self, _: &mut Connection, _: &mut Context) {
        self.events.push("finished");
    }

    fn urgent(&mut self, _: &mut Connection, _: &mut Context) {
        self.events.push("urgent");
    }

    fn writable(&mut self, _: &mut Connection, _: &mut Context) {
        self.events.push("writable");
    }
}

#[derive(Default)]
pub struct Wire {
    pub sent: VecDeque<(Ecn, Vec<u8>)>,
    pub blocked: bool,
}

impl Link for Wire {
    fn send(&mut self, ecn: Ecn, fill: impl FnOnce(&mut Writer) -> Header) -> Result<(), Blocked> {
        if self.blocked {
            return Err(Blocked);
        }
        self.sent.push_back((ecn, build(fill)));
        Ok(())
    }
}

fn build(fill: impl FnOnce(&mut Writer) -> Header) -> Vec<u8> {
    let mut bytes = vec![0; 1 << 16];
    let mut writer = Writer::new(&mut bytes);
    let header = fill(&mut writer);
    let len = writer.finish((1, 2), &header).len;
    bytes[..len].to_vec()
}

pub struct Trace {
    pub config: Config,
    pub tcp: Option<Connection>,
    pub pools: Pools,
    pub stats: Stats,
    pub user: Reader,
    pub wire: Wire,
    pub now: Instant,
    /// Our ISN and the peer's.
    pub isn: (u32, u32),
    written: u64,
}

fn number(text: &str) -> u32 {
    text.parse::<i64>().unwrap_or_else(|_| panic!("`{text}` is no number")) as u32
}

fn pair(text: &str, separator: char) -> (u32, u32) {
    let (a, b) = text.split_once(separator).unwrap_or((text, text));
    (number(a), number(b))
}

fn keys<'a>(words: &[&'a str]) -> BTreeMap<&'a str, &'a str> {
    words.iter().map(|word| word.split_once('=').unwrap_or((word, "yes"))).collect()
}

impl Trace {
    pub fn new(config: Config) -> Trace {
        let (user, wire, stats) = Default::default();
        let pools = Pools::new(1 << 26);
        Trace {
            config,
            tcp: None,
            pools,
            stats,
            user,
            wire,
            now: START,
            isn: (7000, 9000),
            written: 0,
        }
    }

    /// A client that has connected with an RTT of 100 ms and an MSS of 1,000 bytes. `options` are the SYN-ACK's.
    pub fn open(config: Config, options: &str) -> Trace {
        let mss = if options.contains("ts=") { 1012 } else { 1000 };
        Trace::new(config).run(&format!(
            "connect \n > S 0 \n +100ms < S. 0 ack=1 mss={mss} {options} \n > . 1 ack=1"
        ))
    }

    /// Runs `script`, after which nothing more may have been sent.
    #[track_caller]
    pub fn run(mut self, script: &str) -> Trace {
        for line in script.lines().map(|line| line.split('#').next().unwrap_or_default().trim()) {
            self.line(line);
        }
        self.expect_silence("the end");
        self
    }

    #[track_caller]
    fn expect_silence(&mut self, before: &str) {
        if let Some((ecn, bytes)) = self.wire.sent.pop_front() {
            let at = (self.now - START).secs();
            panic!("at {at} s, before `{before}`, unexpected: {:?}", self.describe(ecn, &bytes));
        }
    }

    pub fn with<R>(
        &mut self,
        act: impl FnOnce(&mut Connection, &mut Context, &mut Reader, &mut Wire) -> R,
    ) -> R {
        let mut cx = Context {
            now: self.now,
            config: &self.config,
            pools: &mut self.pools,
            stats: &mut self.stats,
        };
        act(self.tcp.as_mut().expect("a connection"), &mut cx, &mut self.user, &mut self.wire)
    }

    pub fn info(&mut self) -> Info {
        self.with(|tcp, cx, _, _| tcp.info(cx.config))
    }

    /// Makes one of the driver's calls.
    pub fn drive(&mut self, call: impl FnOnce(Driver<&mut Reader, &mut Wire>) -> Next) -> Next {
        self.with(|tcp, cx, user, wire| call(Driver::new(tcp, cx.reborrow(), user, wire)))
    }

    /// Gives it a segment, and no turn.
    pub fn deliver(&mut self, segment: &Segment, ecn: Ecn) {
        if self.drive(|driver| driver.on_segment(segment, ecn)).is_refused
            && let Some(reset) = Reply::reset(segment)
        {
            let _ = self.wire.send(Ecn::NotEct, |out| reset.write(out));
        }
    }

    /// Gives it turns until it wants no more, or the link is blocked.
    pub fn flush(&mut self) {
        loop {
            let next = self.drive(|driver| driver.transmit(Turn::Data));
            if next.is_blocked || matches!(next.want, Want::Nothing | Want::Release(_)) {
                return;
            }
        }
    }

    /// Runs timers up to `until`, and stops early at one that sends.
    pub fn advance(&mut self, until: Instant) {
        while self.wire.sent.is_empty() && self.tcp.is_some() && self.info().next_deadline <= until
        {
            self.now = self.now.max(self.info().next_deadline);
            let _ = self.drive(|driver| driver.on_timer());
            self.flush();
            assert!(self.info().next_deadline > self.now, "a timer that ended is still due");
        }
        if self.wire.sent.is_empty() {
            self.now = until;
        }
    }

    fn opening(&self) -> Opening {
        Opening {
            iss: self.isn.0,
            timestamp_offset: 0u32.wrapping_sub((START.nanos() >> 20) as u32),
            link_mss: 1460,
            default_mss: 536,
        }
    }

    #[track_caller]
    pub fn line(&mut self, line: &str) {
        let mut words: &[&str] = &line.split_whitespace().collect::<Vec<_>>();
        if let Some(delay) =
            words.first().and_then(|word| word.strip_prefix('+')?.strip_suffix("ms"))
        {
            self.expect_silence(line);
            let until = self.now
                + Span::from_micros((delay.parse::<f64>().expect("a delay") * 1e3).round() as u64);
            self.advance(until);
            if self.now < until {
                self.expect_silence(line);
            }
            words = &words[1..];
        }
        match words {
            [] | ["listen"] => {}
            [">", segment @ ..] => self.expect(line, segment),
            ["state", name] => assert_eq!(format!("{:?}", self.info().state), *name, "{line}"),
            ["ended", why] => assert_eq!(
                self.with(|tcp, _, _, _| format!("{:?}", tcp.outcome())),
                format!("Some({why})")
            ),
            ["received", n] => assert_eq!(self.user.received, number(n).into(), "{line}"),
            ["cwnd", n] => assert_eq!(self.info().cwnd, number(n).into(), "{line}"),
            ["ssthresh", n] => assert_eq!(self.info().ssthresh, number(n).into(), "{line}"),
            ["count", name, n] => assert_eq!(
                self.stats.iter().find(|(it, _)| it == name),
                Some((*name, number(n).into()))
            ),
            _ => {
                if words[0] != "<<" && words[0] != "flush" {
                    self.expect_silence(line);
                }
                self.act(words);
                if words[0] != "<<" {
                    self.flush();
                }
            }
        }
    }

    pub fn act(&mut self, words: &[&str]) {
        match *words {
            ["<" | "<<", ref segment @ ..] => self.inject(segment),
            ["connect"] => {
                let opening = self.opening();
                let cx = Context {
                    now: self.now,
                    config: &self.config,
                    pools: &mut self.pools,
                    stats: &mut self.stats,
                };
                self.tcp = Some(Connection::connect(&cx, opening));
            }
            ["send" | "urgent", n] => {
                let bytes = pattern(self.written + 1, self.written + 1 + u64::from(number(n)));
                self.written += self.with(|tcp, cx, _, _| tcp.send(cx, &bytes)) as u64;
                if words[0] == "urgent" {
                    self.with(|tcp, cx, _, _| tcp.mark_urgent(cx));
                }
            }
            ["refer", n] => {
                static STREAM: LazyLock<Vec<u8>> = LazyLock::new(|| pattern(0, 1 << 16));
                let bytes = &STREAM[(self.written as usize + 1) % 251..][..number(n) as usize];
                if self.with(|tcp, cx, _, _| tcp.send_static(cx, bytes)) {
                    self.written += bytes.len() as u64;
                }
            }
            ["close"] => self.with(|tcp, _, _, _| tcp.close()),
            ["abort"] => self.with(|tcp, _, _, _| tcp.abort()),
            ["flush"] => {}
            ["stall"] => self.user.stalled = true,
            ["read"] => self.with(|tcp, _, user, _| {
                user.stalled = false;
                tcp.resume();
            }),
            ["icmp", seq, kind] => {
                let error = match kind {
                    "hard" => PathError::Hard,
                    "soft" => PathError::Soft,
                    mss => PathError::TooBig(number(mss) as u16),
                };
                let seq = self.isn.0.wrapping_add(number(seq));
                self.with(|tcp, cx, _, _| tcp.on_path_error(cx, seq, error));
            }
            _ => panic!("unknown line {words:?}"),
        }
    }

    fn inject(&mut self, words: &[&str]) {
        let ((start, end), keys, (ours, theirs)) =
            (pair(words[1], ':'), keys(&words[2..]), self.isn);
        let get = |key| keys.get(key).map(|value| number(value));
        let mut flags = Flags::from_ace(
            keys.get("ace").map_or(0, |bits| u8::from_str_radix(bits, 2).expect("three bits")),
        );
        LETTERS
            .iter()
            .filter(|(letter, _)| words[0].contains(*letter))
            .for_each(|(_, flag)| flags |= *flag);
        let bytes = build(|out| {
            get("mss").inspect(|mss| out.mss(*mss as u16));
            get("ws").inspect(|shift| out.window_scale(*shift as u8));
            keys.get("sackok").inspect(|_| out.sack_permitted());
            if let Some((value, echo)) = keys.get("ts").map(|text| pair(text, ',')) {
                out.timestamps(Timestamps { value, echo });
            }
            if let Some((ect0, ce)) = keys.get("e0,ce").map(|text| pair(text, ',')) {
                out.accecn(Order::Ect0First, ect0, ce, None);
            }
            if let Some(blocks) = keys.get("sack") {
                let edges = blocks.split(',').map(|block| pair(block, ':'));
                out.sack(
                    &edges
                        .map(|(l, r)| (ours.wrapping_add(l), ours.wrapping_add(r)))
                        .collect::<Vec<_>>(),
                );
            }
            let first = u64::from(start) + u64::from(flags.has(Flags::SYN));
            out.data(&pattern(first, first + u64::from(end.wrapping_sub(start))));
            let (window, urgent) =
                (get("win").unwrap_or(65535) as u16, get("urg").unwrap_or(0) as u16);
            Header {
                seq: theirs.wrapping_add(start),
                ack: ours.wrapping_add(get("ack").unwrap_or(0)),
                flags,
                window,
                urgent,
            }
        });
        let segment = Segment::parse(&bytes).expect("a well-formed segment");
        let ecn = CODEPOINTS
            .iter()
            .find(|(name, _)| keys.get("ip") == Some(name))
            .map_or(Ecn::NotEct, |(_, ecn)| *ecn);
        if self.tcp.is_none() {
            let opening = self.opening();
            let cx = Context {
                now: self.now,
                config: &self.config,
                pools: &mut self.pools,
                stats: &mut self.stats,
            };
            self.tcp = Some(Connection::accept(&cx, opening, &segment, ecn));
            return;
        }
        self.deliver(&segment, ecn);
    }

    /// A sent segment, in the keys of the trace language.
    pub fn describe(&self, ecn: Ecn, bytes: &[u8]) -> BTreeMap<&'static str, String> {
        let Segment { header, options, payload } =
            Segment::parse(bytes).expect("a well-formed segment");
        let (start, theirs) =
            (header.seq.wrapping_sub(self.isn.0), |n: u32| n.wrapping_sub(self.isn.1));
        assert!(
            payload == pattern(start.into(), u64::from(start) + payload.len() as u64),
            "corrupt data at {start}"
        );
        let or_none = |value: Option<String>| value.unwrap_or("none".into());
        let shown = |value: Option<u32>| or_none(value.map(|value| value.to_string()));
        let blocks: Vec<_> =
            options.sack_blocks().map(|(l, r)| format!("{}:{}", theirs(l), theirs(r))).collect();
        let range = if payload.is_empty() {
            format!("{}", start as i32)
        } else {
            format!("{start}:{}", start as usize + payload.len())
        };
        BTreeMap::from([
            (
                "flags",
                LETTERS
                    .iter()
                    .filter(|(_, flag)| header.flags.has(*flag))
                    .map(|(letter, _)| letter)
                    .collect(),
            ),
            ("seq", range),
            ("ack", shown(header.flags.has(Flags::ACK).then(|| theirs(header.ack)))),
            ("sack", or_none((!blocks.is_empty()).then(|| blocks.join(",")))),
            ("win", header.window.to_string()),
            ("urg", header.urgent.to_string()),
            ("psh", (if header.flags.has(Flags::PSH) { "yes" } else { "none" }).into()),
            ("ace", format!("{:03b}", header.flags.ace())),
            ("ip", CODEPOINTS[ecn as usize].0.into()),
            ("mss", shown(options.mss.map(u32::from))),
            ("ws", shown(options.window_scale.map(u32::from))),
            ("sackok", (if options.sack_permitted { "yes" } else { "none" }).into()),
            ("echo", shown(options.timestamps.map(|stamps| stamps.echo))),
            ("e0", shown(options.accecn.and_then(|option| option.ect0()))),
            ("ce", shown(options.accecn.and_then(|option| option.ce()))),
            ("e1", shown(options.accecn.and_then(|option| option.ect1()))),
        ])
    }

    #[track_caller]
    fn expect(&mut self, line: &str, words: &[&str]) {
        let Some((ecn, bytes)) = self.wire.sent.pop_front() else {
            panic!("nothing was sent for `{line}`")
        };
        let sent = self.describe(ecn, &bytes);
        let mut expected = BTreeMap::from([
            ("flags", words[0]),
            ("seq", words[1]),
            ("ack", "none"),
            ("sack", "none"),
        ]);
        expected.extend(keys(&words[2..]));
        for (key, value) in expected {
            assert_eq!(sent[key], value, "{key} of `{line}`: sent {sent:?}");
        }
    }
}

/// Lines that expect full segments of 1,000 bytes, from the `first` (counting from zero) to before `end`.
pub fn segments(first: u32, end: u32) -> String {
    (first..end).map(|n| format!("> . {}:{} ack=1\n", n * 1000 + 1, n * 1000 + 1001)).collect()
}
