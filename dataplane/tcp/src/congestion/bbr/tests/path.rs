//! Two connections, the sender under BBR, joined by a bottleneck that a test can change as it runs.

use std::collections::{BTreeMap, VecDeque};

use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{Header, Segment, Writer};

use crate::congestion::Controller;
use crate::congestion::bbr::Bbr;
use crate::congestion::bbr::states::State;
use crate::*;

pub const MSS: u64 = 1448;

pub fn ms(millis: u64) -> Span {
    Span::from_millis(millis)
}

/// Megabits as bytes.
pub fn mbps(rate: f64) -> f64 {
    rate * 125_000.0
}

struct Sink;

impl User for Sink {
    fn established(&mut self, _: &mut Connection, _: &mut Context) {}
    fn data(&mut self, _: &mut Connection, _: &mut Context, bytes: &[u8]) -> usize {
        bytes.len()
    }
    fn finished(&mut self, _: &mut Connection, _: &mut Context) {}
    fn urgent(&mut self, _: &mut Connection, _: &mut Context) {}
    fn writable(&mut self, _: &mut Connection, _: &mut Context) {}
}

#[derive(Default)]
struct Outbox(Vec<Vec<u8>>);

impl Link for Outbox {
    fn send(&mut self, _: Ecn, fill: impl FnOnce(&mut Writer) -> Header) -> Result<(), Blocked> {
        let mut bytes = vec![0; 1500];
        let mut writer = Writer::new(&mut bytes);
        let header = fill(&mut writer);
        let len = writer.finish((1, 2), &header).len;
        bytes.truncate(len);
        self.0.push(bytes);
        Ok(())
    }
}

/// What the application writes.
#[derive(Clone, Copy)]
pub enum Source {
    Plenty,
    /// So many segments at each interval.
    Every(Span, u64),
    Nothing,
}

/// Rates count payload alone.
pub struct Path {
    pub rate: f64,
    pub rtt: Span,
    /// The longest wait at the bottleneck.
    pub buffer: Span,
    /// A policer's rate and its bucket's size.
    pub policer: Option<(f64, f64)>,
    /// ACKs are held to the next multiple of this.
    pub ack_slot: Span,
    /// One in so many segments of data is lost.
    pub loses_every: Option<u64>,
    /// The extra delays of the next segments of data.
    pub delays: VecDeque<Span>,
    pub source: Source,
    pub now: Instant,
    pub dropped: u64,
    pub sent: u64,
    pub stats: Stats,
    config: Config,
    pools: Pools,
    ends: Vec<Connection>,
    /// By arrival and order of sending: the end that it goes to, and the segment.
    travelling: BTreeMap<(Instant, u64), (usize, Vec<u8>)>,
    serial: u64,
    free_at: Instant,
    tokens: (f64, Instant),
    write_at: Instant,
}

impl Path {
    /// A path with a deep buffer, whose sender has plenty to send and has just taken its model.
    pub fn new(rate: f64, rtt: Span) -> Path {
        Path::with(rate, rtt, |_| {})
    }

    pub fn with(rate: f64, rtt: Span, change: impl FnOnce(&mut Path)) -> Path {
        let congestion_control = Some(CongestionControl::Bbr);
        let now = Instant::from_nanos(1 << 40);
        let mut path = Path {
            rate,
            rtt,
            buffer: Span::from_secs(10),
            policer: None,
            ack_slot: Span::ZERO,
            loses_every: None,
            delays: VecDeque::new(),
            source: Source::Plenty,
            now,
            dropped: 0,
            sent: 0,
            stats: Stats::default(),
            config: Config { congestion_control, ecn: EcnMode::Off, ..Config::default() },
            pools: Pools::new(1 << 28),
            ends: Vec::new(),
            travelling: BTreeMap::new(),
            serial: 0,
            free_at: now,
            tokens: (f64::INFINITY, now),
            write_at: now,
        };
        change(&mut path);
        path.add_end(Connection::connect);
        path.turn(0);
        while path.ends[0].sender().model().is_none() {
            path.step();
        }
        path
    }

    fn add_end(&mut self, open: impl FnOnce(&Context, Opening) -> Connection) {
        let Path { now, config, pools, stats, .. } = self;
        let opening = Opening { iss: 7000, timestamp_offset: 0, link_mss: 1460, default_mss: 536 };
        self.ends.push(open(&Context { now: *now, config, pools, stats }, opening));
    }

    pub fn bbr(&self) -> &Bbr {
        match self.ends[0].sender().model().map(|model| model.controller()) {
            Some(Controller::Bbr(bbr)) => bbr,
            _ => panic!("the sender has no BBR"),
        }
    }

    pub fn state(&self) -> State {
        self.bbr().state
    }

    pub fn info(&self) -> Info {
        self.ends[0].info(&self.config)
    }

    /// The bytes in the network.
    pub fn pipe(&self) -> u64 {
        let info = self.info();
        info.flight - info.sacked - info.lost
    }

    pub fn bdp(&self) -> u64 {
        (self.rate * self.rtt.secs()) as u64
    }

    fn drive(&mut self, end: usize, call: impl FnOnce(Driver<Sink, &mut Outbox>) -> Next) -> Next {
        let (Path { now, config, pools, stats, ends, .. }, mut outbox) =
            (&mut *self, Outbox::default());
        let cx = Context { now: *now, config, pools, stats };
        let next = call(Driver::new(&mut ends[end], cx, Sink, &mut outbox));
        outbox.0.into_iter().for_each(|segment| self.carry(1 - end, segment));
        next
    }

    fn turn(&mut self, end: usize) {
        while self.drive(end, |driver| driver.transmit(Turn::Data)).want != Want::Nothing {}
    }

    fn carry(&mut self, to: usize, segment: Vec<u8>) {
        let len = Segment::parse(&segment).unwrap().payload.len() as f64;
        let mut arrival = self.now + self.rtt / 2;
        if len > 0.0 {
            self.sent += 1;
            if self.is_dropped(len) {
                return self.dropped += 1;
            }
            self.free_at =
                self.free_at.max(self.now) + Span::from_nanos((len / self.rate * 1e9) as u64);
            arrival = self.free_at + self.rtt / 2 + self.delays.pop_front().unwrap_or_default();
        } else if to == 0 && self.ack_slot > Span::ZERO {
            arrival = Instant::from_nanos(arrival.nanos().next_multiple_of(self.ack_slot.nanos()));
        }
        self.serial += 1;
        self.travelling.insert((arrival, self.serial), (to, segment));
    }

    fn is_dropped(&mut self, len: f64) -> bool {
        if let Some((rate, size)) = self.policer {
            let tokens = (self.tokens.0 + rate * (self.now - self.tokens.1).secs()).min(size);
            self.tokens = (if tokens < len { tokens } else { tokens - len }, self.now);
            if tokens < len {
                return true;
            }
        }
        self.free_at - self.now > self.buffer
            || self.loses_every.is_some_and(|every| self.sent.is_multiple_of(every))
    }

    fn write(&mut self) {
        static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
        let len = match self.source {
            _ if !self.ends[0].was_established() => return,
            // Two segments beyond what the window has room for.
            Source::Plenty => (self.info().flight - self.pipe() + self.info().cwnd + 2 * MSS)
                .next_multiple_of(MSS)
                .saturating_sub(self.ends[0].queued()),
            Source::Every(interval, segments) if self.now >= self.write_at => {
                self.write_at = self.now + interval;
                segments * MSS
            }
            _ => return,
        };
        let Path { now, config, pools, stats, .. } = self;
        self.ends[0].send_cycle(&mut Context { now: *now, config, pools, stats }, &ZEROS, 0, len);
    }

    /// Goes on to the next arrival, timer or write, or by 100 ms.
    pub fn step(&mut self) {
        self.write();
        self.turn(0);
        let arrival = self.travelling.first_key_value().map_or(Instant::NEVER, |(key, _)| key.0);
        let timers = self.ends.iter().map(|end| end.deadline(&self.config));
        let is_writing = matches!(self.source, Source::Every(..)) && self.write_at > self.now;
        let write = if is_writing { self.write_at } else { self.now + ms(100) };
        self.now =
            timers.fold(arrival.min(write), Instant::min).max(self.now + Span::from_nanos(1));
        if arrival > self.now {
            for end in 0..self.ends.len() {
                let _ = self.drive(end, |driver| driver.on_timer());
            }
        } else if let Some((_, (to, bytes))) = self.travelling.pop_first() {
            let segment = Segment::parse(&bytes).unwrap();
            if to == self.ends.len() {
                self.add_end(|cx, opening| Connection::accept(cx, opening, &segment, Ecn::NotEct));
            } else {
                let _ = self.drive(to, |driver| driver.on_segment(&segment, Ecn::NotEct));
            }
        }
        // The sender's turn waits for the next step, so that a test sees what the ACK has left.
        (1..self.ends.len()).for_each(|end| self.turn(end));
    }

    /// Runs until `holds`, and returns BBR as it was just before.
    #[track_caller]
    pub fn until(&mut self, mut holds: impl FnMut(&Path) -> bool) -> Bbr {
        let (deadline, mut before) = (self.now + Span::from_secs(60), self.bbr().clone());
        while !holds(self) {
            assert!(self.now < deadline, "it is still in {:?}", self.state());
            before.clone_from(self.bbr());
            self.step();
        }
        before
    }

    /// Runs until it next enters `state`.
    #[track_caller]
    pub fn reach(&mut self, state: State) -> Bbr {
        self.until(|it| it.state() != state);
        self.until(|it| it.state() == state)
    }

    /// Runs until the state changes.
    #[track_caller]
    pub fn leave(&mut self) -> Bbr {
        let state = self.state();
        self.until(|it| it.state() != state)
    }

    /// Runs for `span`, shows `watch` each step, and returns the goodput.
    pub fn watch(&mut self, span: Span, mut watch: impl FnMut(&Path)) -> f64 {
        let (end, before) = (self.now + span, self.stats[Count::BytesRx]);
        while self.now < end {
            self.step();
            watch(self);
        }
        (self.stats[Count::BytesRx] - before) as f64 / span.secs()
    }

    pub fn run(&mut self, span: Span) -> f64 {
        self.watch(span, |_| {})
    }
}
