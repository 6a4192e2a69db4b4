//! Two workers on one cable, and the clock that drives them.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::rc::Rc;

use tidemark_apps::{Counters, Load, LoadSpec, Server, Service, ServiceSpec, Workload};
use tidemark_stack::{
    App, BURST, Capabilities, Device, Instant, Mac, Settings, Span, Worker, WorkerLink,
};

/// The cable's delay, each way.
pub const DELAY: Span = Span::from_micros(50);
pub const ECHO: u16 = 7;
pub const DISCARD: u16 = 9;
pub const SOURCE: u16 = 19;
pub const HTTP: u16 = 80;

pub fn ms(millis: u64) -> Span {
    Span::from_millis(millis)
}

pub fn address(port: u16) -> SocketAddr {
    SocketAddr::from(([198, 18, 0, 1], port))
}

pub fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|i| (i % 251) as u8).collect()
}

/// A load that verifies.
pub fn spec(port: u16, workload: Workload, connections: u32) -> LoadSpec {
    let mut spec = LoadSpec::new(address(port), workload, connections);
    spec.verify = true;
    spec
}

/// Every service on its usual port.
pub fn server() -> Server {
    let services = [
        (ECHO, Service::Echo),
        (DISCARD, Service::Discard),
        (SOURCE, Service::Source),
        (HTTP, Service::Http),
    ];
    let mut specs = services.map(|(port, service)| ServiceSpec::new(port, service));
    specs[1].verify = true;
    Server::new(&specs).unwrap()
}

#[derive(Default)]
struct Cable {
    towards: [VecDeque<(Instant, Vec<u8>)>; 2],
    spare: Vec<Vec<u8>>,
}

pub struct Plug {
    end: usize,
    cable: Rc<RefCell<Cable>>,
}

impl Device for Plug {
    type Frame = Vec<u8>;

    fn capabilities(&self) -> Capabilities {
        Capabilities::new(Mac([2, 0, 0, 0, 0, 1 + self.end as u8]), 1500)
    }

    fn receive(&mut self, now: Instant, frames: &mut Vec<Vec<u8>>) {
        let queue = &mut self.cable.borrow_mut().towards[self.end];
        let arrived = queue.partition_point(|(at, _)| *at <= now).min(BURST);
        frames.extend(queue.drain(..arrived).map(|(_, frame)| frame));
    }

    fn release(&mut self, frames: &mut Vec<Vec<u8>>) {
        self.cable.borrow_mut().spare.append(frames);
    }

    fn allocate(&mut self) -> Option<Vec<u8>> {
        let mut frame = self.cable.borrow_mut().spare.pop().unwrap_or_default();
        frame.resize(1518, 0);
        Some(frame)
    }

    fn transmit(&mut self, now: Instant, frames: &mut Vec<Vec<u8>>) {
        let queue = &mut self.cable.borrow_mut().towards[1 - self.end];
        queue.extend(frames.drain(..).map(|frame| (now + DELAY, frame)));
    }
}

pub struct Pair<S: App, C: App> {
    pub server: Worker<Plug, S>,
    pub client: Worker<Plug, C>,
    pub now: Instant,
    /// Whether each is frozen. Frames wait for it.
    pub server_paused: bool,
    pub client_paused: bool,
    cable: Rc<RefCell<Cable>>,
}

impl<S: App, C: App> Pair<S, C> {
    pub fn new(server: S, client: C) -> Self {
        Pair::with(server, client, |_| {})
    }

    /// `change` edits the settings of both.
    pub fn with(server: S, client: C, change: impl Fn(&mut Settings)) -> Self {
        let (cable, now) = (Rc::<RefCell<Cable>>::default(), Instant::from_nanos(5_000_000_000));
        let plug = |end| Plug { end, cable: cable.clone() };
        let settings = |address: &str| {
            let mut settings = Settings::new(address.parse().unwrap());
            settings.secret = 1;
            change(&mut settings);
            settings
        };
        let server =
            Worker::new(&settings("198.18.0.1/24"), WorkerLink::alone(), plug(0), server, now)
                .unwrap();
        let client =
            Worker::new(&settings("198.18.0.2/24"), WorkerLink::alone(), plug(1), client, now)
                .unwrap();
        Pair { server, client, now, server_paused: false, client_paused: false, cable }
    }

    /// Polls a worker only when it asks or a frame arrives, so a missed wake-up shows.
    pub fn run(&mut self, span: Span) {
        let end = self.now + span;
        let (mut server_at, mut client_at, mut passes) = (self.now, self.now, 0);
        loop {
            let wake = |end: usize, asked: Instant, paused| {
                let frame =
                    self.cable.borrow().towards[end].front().map_or(Instant::NEVER, |(at, _)| *at);
                if paused { Instant::NEVER } else { asked.min(frame).max(self.now) }
            };
            let (server, client) =
                (wake(0, server_at, self.server_paused), wake(1, client_at, self.client_paused));
            let next = server.min(client);
            if next > end {
                break;
            }
            passes = if next == self.now { passes + 1 } else { 0 };
            assert!(passes < 100_000, "a worker asks for passes without end");
            self.now = next;
            if client == next {
                self.client.poll(next);
                client_at = self.client.wake_at();
            }
            if server == next {
                self.server.poll(next);
                server_at = self.server.wake_at();
            }
        }
        self.now = end;
    }
}

impl<S: App> Pair<S, Load> {
    pub fn load(server: S, spec: &LoadSpec) -> Self {
        Pair::new(server, Load::new(spec, 0, 1).unwrap())
    }

    pub fn counters(&self) -> Counters {
        self.client.app().results().counters()
    }

    /// Stops the load, and checks that it ends in order.
    pub fn stop(&mut self) -> Counters {
        self.client.app_mut().stop();
        self.run(ms(500));
        assert!(self.client.app().is_done());
        assert_eq!(self.client.occupancy().connections, 0);
        self.counters()
    }

    /// Stops the load and resets what is left.
    pub fn cut_off(&mut self) -> Counters {
        self.client.app_mut().stop();
        self.run(ms(1));
        self.client.abort_all();
        self.run(ms(1));
        assert!(self.client.app().is_done());
        self.counters()
    }
}
