//! A worker on a port in memory, with a clock of its own.

use std::collections::VecDeque;
use std::sync::LazyLock;

use tidemark_stack::tcp::{Config, Sharing};
use tidemark_stack::wire::ethernet::MAX_HEADER;
use tidemark_stack::wire::{ip, tcp};
use tidemark_stack::{
    App, BURST, Capabilities, Device, Instant, Mac, Occupancy, Settings, Span, Worker, WorkerLink,
};

use crate::input::Input;

const START: Instant = Instant::from_nanos(1 << 40);
/// More passes than any moment's work takes.
const MOST_PASSES: usize = 2000;

pub struct Port {
    pub mac: Mac,
    pub received: VecDeque<Vec<u8>>,
    pub sent: Vec<Vec<u8>>,
    /// Whether it refuses to send, as a full ring does.
    pub is_full: bool,
}

impl Device for Port {
    type Frame = Vec<u8>;

    fn capabilities(&self) -> Capabilities {
        Capabilities::new(self.mac, 1500)
    }

    fn receive(&mut self, now: Instant, frames: &mut Vec<Vec<u8>>) {
        frames.extend(self.received.drain(..self.received.len().min(BURST)));
        trace(now, '<', frames);
    }

    fn allocate(&mut self) -> Option<Vec<u8>> {
        Some(vec![0; 1500 + MAX_HEADER])
    }

    fn transmit(&mut self, now: Instant, frames: &mut Vec<Vec<u8>>) {
        if !self.is_full {
            trace(now, '>', frames);
            self.sent.append(frames);
        }
    }
}

/// With `FUZZ_TRACE` set, prints frames as they pass. That explains a finding.
fn trace(now: Instant, direction: char, frames: &[Vec<u8>]) {
    static IS_ON: LazyLock<bool> = LazyLock::new(|| std::env::var_os("FUZZ_TRACE").is_some());
    for frame in frames.iter().filter(|_| *IS_ON) {
        let packet = frame.get(14..).and_then(|it| ip::Header::parse_quoted(it).ok());
        let segment = packet.filter(|(header, _)| header.protocol == ip::TCP);
        let text = match segment.map(|(header, bytes)| (header.ecn, tcp::Segment::parse(bytes))) {
            Some((ecn, Ok(it))) => {
                format!("{ecn:?} ({}) {:?} {:?}", it.payload.len(), it.header, it.options)
            }
            _ => format!("{frame:02x?}"),
        };
        eprintln!("{:.9} {direction} {text}", (now - START).secs());
    }
}

/// Host `number` of 198.18.0.0/24 and 2001:db8::/64, with tables small enough to fill.
pub fn settings(number: u8) -> Settings {
    let mut settings = Settings::new(format!("198.18.0.{number}/24").parse().unwrap());
    settings.addresses.push(format!("2001:db8::{number}/64").parse().unwrap());
    let limits = &mut settings.limits;
    (limits.connections, limits.time_wait, limits.half_open, limits.neighbours) = (8, 4, 2, 4);
    settings.secret = number.into();
    settings
}

/// Turns on any of the extensions.
pub fn extend(tcp: &mut Config, input: &mut Input) {
    (tcp.edo, tcp.extended_options) = input.pick(&[(false, false), (true, false), (false, true)]);
    tcp.seq64 = input.flag();
    tcp.option_padding = input.pick(&[0, 0, 0, 200]);
    tcp.sharing = input.pick(&[Sharing::Off, Sharing::Temporal, Sharing::Ensemble]);
}

pub const fn mac(number: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, number])
}

pub struct Bench<A: App> {
    pub worker: Worker<Port, A>,
    pub now: Instant,
}

impl<A: App> Bench<A> {
    pub fn new(number: u8, settings: &Settings, app: A) -> Bench<A> {
        let port =
            Port { mac: mac(number), received: VecDeque::new(), sent: Vec::new(), is_full: false };
        Bench {
            worker: Worker::new(settings, WorkerLink::alone(), port, app, START).unwrap(),
            now: START,
        }
    }

    pub fn port(&mut self) -> &mut Port {
        self.worker.device_mut()
    }

    /// Runs passes until the worker has nothing more to do just now, and returns what it sent.
    pub fn settle(&mut self) -> Vec<Vec<u8>> {
        for _ in 0..MOST_PASSES {
            if self.worker.wake_at() > self.now && self.port().received.is_empty() {
                return std::mem::take(&mut self.port().sent);
            }
            self.worker.poll(self.now);
            self.now += Span::from_nanos(1);
        }
        panic!("the worker does not come to rest");
    }

    /// Ends every connection and waits TIME-WAIT out. Nothing may be left.
    pub fn assert_no_leak(&mut self) {
        self.port().is_full = false;
        self.settle();
        self.worker.abort_all();
        for _ in 0..3 {
            self.settle();
            self.now += Span::from_secs(100);
        }
        assert_eq!(self.worker.occupancy(), Occupancy::default());
    }
}
