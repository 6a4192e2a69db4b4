//! The cost of one ACK during recovery, against the number of segments in flight.
//!
//! A model of a path and a receiver plays one recovery against a connection, and records its ACKs. They
//! are then replayed to a fresh connection, so that only TCP is timed: parsing each ACK, processing it,
//! sending what it releases, and finding the next deadline.

#![forbid(unsafe_code)]

use std::collections::{BTreeMap, VecDeque};
use std::hint::black_box;

use anyhow::{Context as _, Result};
use clap::Parser;
use tidemark_stack::tcp::{
    Blocked, Config, Congestion, Connection, Context, Count, Driver, Instant, Link, Opening, Pools,
    Span, Stats, Turn, User, Want,
};
use tidemark_stack::wire::ip::Ecn;
use tidemark_stack::wire::tcp::{Flags, Header, Segment, Writer};

const FLIGHTS: [u32; 3] = [1000, 10_000, 100_000];
/// Small, so that copying data does not hide the cost of the scoreboard.
const MSS: u32 = 100;
/// The time from one segment to the next at the bottleneck.
const GAP: Span = Span::from_micros(1);
const ROUNDS: usize = 9;

/// Whether the segment at this place in a flight of this size is lost.
type Pattern = fn(u32, u32) -> bool;

const PATTERNS: [(&str, Pattern); 4] = [
    ("one segment", |place, _| place == 0),
    ("1 in 20", |place, _| place % 20 == 0),
    ("1 in 2", |place, _| place % 2 == 0),
    ("the first quarter", |place, flight| place < flight / 4),
];

/// Measures the cost of one ACK during recovery, at 1,000, 10,000 and 100,000 segments in flight.
#[derive(Parser)]
struct Options {
    /// Time nothing: replay this many ACKs of a recovery from 1 loss in 20. Two runs under an
    /// instruction counter then differ by those ACKs alone
    #[arg(long)]
    acks: Option<usize>,
    /// The segments in flight for --acks
    #[arg(long, default_value_t = 10_000, requires = "acks", value_parser = clap::value_parser!(u32).range(100..=1_000_000))]
    flight: u32,
}

struct Nobody;

impl User for Nobody {
    fn established(&mut self, _: &mut Connection, _: &mut Context) {}
    fn data(&mut self, _: &mut Connection, _: &mut Context, bytes: &[u8]) -> usize {
        bytes.len()
    }
    fn finished(&mut self, _: &mut Connection, _: &mut Context) {}
    fn urgent(&mut self, _: &mut Connection, _: &mut Context) {}
    fn writable(&mut self, _: &mut Connection, _: &mut Context) {}
}

struct Wire {
    buffer: [u8; 256],
    /// While recording: where each segment of data on the path starts.
    path: Option<VecDeque<u32>>,
}

impl Link for Wire {
    fn send(&mut self, _: Ecn, fill: impl FnOnce(&mut Writer) -> Header) -> Result<(), Blocked> {
        let mut writer = Writer::new(&mut self.buffer);
        let header = fill(&mut writer);
        let written = black_box(writer.finish((1, 2), &header));
        if let Some(path) = self.path.as_mut().filter(|_| written.len > written.header_len) {
            path.push_back(header.seq);
        }
        Ok(())
    }
}

/// A segment from the receiver, and when it arrives.
struct Arrival {
    at: Instant,
    bytes: [u8; 48],
    len: u8,
}

impl Arrival {
    fn new(at: Instant, flags: Flags, ack: u32, options: impl FnOnce(&mut Writer)) -> Arrival {
        let mut bytes = [0; 48];
        let mut writer = Writer::new(&mut bytes);
        options(&mut writer);
        let seq = u32::from(!flags.has(Flags::SYN));
        let header = Header { seq, ack, flags: flags | Flags::ACK, window: u16::MAX, urgent: 0 };
        let len = writer.finish((2, 1), &header).len as u8;
        Arrival { at, bytes, len }
    }
}

struct Sender {
    tcp: Connection,
    config: Config,
    pools: Pools,
    stats: Stats,
    wire: Wire,
}

impl Sender {
    /// An open connection with endless data.
    fn new(path: Option<VecDeque<u32>>) -> Sender {
        let (mut config, mut pools, mut stats) =
            (Config::default(), Pools::new(1 << 30), Stats::default());
        // HyStart++ would end slow start before the flight had its size.
        config.congestion = Congestion::Reno;
        let mut wire = Wire { buffer: [0; 256], path };
        let cx = &mut Context {
            now: Instant::ZERO,
            config: &config,
            pools: &mut pools,
            stats: &mut stats,
        };
        let opening =
            Opening { iss: 0, timestamp_offset: 0, link_mss: MSS as u16, default_mss: 536 };
        let mut tcp = Connection::connect(cx, opening);
        assert!(tcp.send_cycle(cx, &[0; 1 << 12], 0, 1 << 40));
        assert!(
            !Driver::new(&mut tcp, cx.reborrow(), Nobody, &mut wire)
                .transmit(Turn::Data)
                .is_blocked
        );
        let mut sender = Sender { tcp, config, pools, stats, wire };
        sender.take(&Arrival::new(Instant::ZERO + GAP, Flags::SYN, 1, |options| {
            options.window_scale(14);
            options.sack_permitted();
        }));
        sender
    }

    fn take(&mut self, arrival: &Arrival) {
        let Sender { tcp, config, pools, stats, wire } = self;
        let cx = &mut Context { now: arrival.at, config, pools, stats };
        let segment = Segment::parse(&arrival.bytes[..arrival.len.into()]).expect("we wrote it");
        let mut next =
            Driver::new(tcp, cx.reborrow(), Nobody, &mut *wire).on_segment(&segment, Ecn::NotEct);
        while next.want != Want::Nothing {
            next = Driver::new(tcp, cx.reborrow(), Nobody, &mut *wire).transmit(Turn::Data);
        }
        black_box(next.wake_at);
    }
}

/// A receiver that acknowledges every segment, with up to three SACK blocks (RFC 2018 §4).
struct Receiver {
    next: u32,
    held: BTreeMap<u32, u32>,
}

impl Receiver {
    fn take(&mut self, at: Instant, seq: u32) -> Arrival {
        let before = self.held.range(..seq).next_back().filter(|(_, end)| **end == seq);
        let start = before.map_or(seq, |(start, _)| *start);
        let end = self.held.remove(&(seq + MSS)).unwrap_or(seq + MSS);
        if start == self.next {
            self.next = end;
        } else {
            self.held.insert(start, end);
        }
        let newest_first = self.held.range(..=start).rev().chain(self.held.range(end..).rev());
        let blocks: Vec<_> = newest_first.take(3).map(|(start, end)| (*start, *end)).collect();
        Arrival::new(at, Flags::NONE, self.next, |options| {
            if !blocks.is_empty() {
                options.sack(&blocks);
            }
        })
    }
}

/// The ACKs that open the window, and those from the first loss to the end of recovery.
struct Recording {
    opening: Vec<Arrival>,
    recovery: Vec<Arrival>,
    lost: u64,
}

impl Recording {
    fn make(flight: u32, is_lost: Pattern) -> Recording {
        let mut sender = Sender::new(Some(VecDeque::new()));
        let mut receiver = Receiver { next: 1, held: BTreeMap::new() };
        let mut recording = Recording { opening: Vec::new(), recovery: Vec::new(), lost: 0 };
        let (mut now, mut place) = (Instant::ZERO + GAP, 0);
        while place < flight
            || !receiver.held.is_empty()
            || sender.stats[Count::Retransmits] < recording.lost
        {
            now += GAP;
            let path = sender.wire.path.as_mut().expect("it was given one");
            let is_opening = place == 0 && path.len() < flight as usize;
            let seq = path.pop_front().expect("recovery keeps the ACK clock going");
            place += u32::from(!is_opening);
            if (1..=flight).contains(&place) && is_lost(place - 1, flight) {
                recording.lost += 1;
                continue;
            }
            let ack = receiver.take(now, seq);
            sender.take(&ack);
            if is_opening { &mut recording.opening } else { &mut recording.recovery }.push(ack);
        }
        recording
    }

    fn opened_sender(&self) -> Sender {
        let mut sender = Sender::new(None);
        self.opening.iter().for_each(|ack| sender.take(ack));
        sender
    }

    /// Nanoseconds for each ACK of the recovery, over this many replays.
    fn time(&self, replays: u32) -> f64 {
        let mut seconds = 0.0;
        for _ in 0..replays {
            let mut sender = self.opened_sender();
            let start = std::time::Instant::now();
            self.recovery.iter().for_each(|ack| sender.take(ack));
            seconds += start.elapsed().as_secs_f64();
            let counts = [Count::Recoveries, Count::Retransmits].map(|count| sender.stats[count]);
            assert_eq!(counts, [1, self.lost], "each loss is repaired once, in one recovery");
        }
        seconds * 1e9 / f64::from(replays) / self.recovery.len() as f64
    }
}

fn main() -> Result<()> {
    let options = Options::parse();
    let Some(count) = options.acks else {
        print_table();
        return Ok(());
    };
    let recording = Recording::make(options.flight, PATTERNS[1].1);
    let too_many = || format!("the recovery has {} ACKs; raise --flight", recording.recovery.len());
    let acks = recording.recovery.get(..count).with_context(too_many)?;
    let mut sender = recording.opened_sender();
    acks.iter().for_each(|ack| sender.take(ack));
    Ok(())
}

fn print_table() {
    println!("Nanoseconds for each ACK, by segments in flight; the least of {ROUNDS} rounds\n");
    println!("| lost | {} | growth |", FLIGHTS.map(|flight| flight.to_string()).join(" | "));
    println!("|---|---|---|---|---|");
    for (name, pattern) in PATTERNS {
        let recordings = FLIGHTS.map(|flight| Recording::make(flight, pattern));
        let mut least = [f64::INFINITY; 3];
        for index in (0..3).cycle().take(3 * ROUNDS) {
            least[index] = least[index].min(recordings[index].time(FLIGHTS[2] / FLIGHTS[index]));
        }
        let [small, middle, large] = least;
        println!("| {name} | {small:.0} | {middle:.0} | {large:.0} | {:.2} |", large / small);
    }
}

#[test]
fn every_pattern_is_repaired_in_one_recovery_that_spans_the_flight() {
    for (name, pattern) in PATTERNS {
        let recording = Recording::make(FLIGHTS[0], pattern);
        assert!(
            recording.recovery.len() >= FLIGHTS[0] as usize && recording.time(1) > 0.0,
            "{name}"
        );
    }
}
