//! The event loop.

use std::ops::Range;

use fastrand::Rng;
use tidemark_stack::{App, Instant, Span, Worker, tcp};

use crate::host::{Blueprint, Host, Sink};
use crate::link::Pipe;
use crate::{Direction, Flow, FlowError, Path, PathError, Port, Report};

/// A flow at one moment, seen from the end that has sent more. The window and the RTT are those of
/// its first connection, and are zero while it has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sample {
    /// The moment.
    pub time: Instant,
    /// The congestion window in bytes.
    pub cwnd: u64,
    /// The slow-start threshold in bytes.
    pub ssthresh: u64,
    /// The bytes in flight.
    pub flight: u64,
    /// The smoothed RTT, once there is one.
    pub srtt: Option<Span>,
    /// The payload bytes that both ends have received in order.
    pub delivered: u64,
    /// The bytes of all flows in the queue that this end sends into.
    pub queue_bytes: u64,
    /// How long those bytes take to send.
    pub queue_delay: Span,
}

struct Pair<C: App, S: App> {
    client: Host<C>,
    server: Host<S>,
    /// When the flow's measurement began, and what it had delivered by then.
    baseline: (Instant, u64),
}

impl<C: App, S: App> Pair<C, S> {
    fn delivered(&self) -> u64 {
        self.client.received() + self.server.received()
    }
}

/// Clients that run `C` and servers that run `S`, on one path. Time starts at [`Instant::ZERO`] and
/// jumps from one event to the next. The same seed gives the same run.
///
/// A flow is named by the index that [`Simulation::add_flow`] returned. Any other index panics.
pub struct Simulation<C: App, S: App> {
    now: Instant,
    measured_from: Instant,
    rng: Rng,
    path_mtu: u16,
    forward: Pipe,
    reverse: Pipe,
    pairs: Vec<Pair<C, S>>,
    sink: Option<Sink>,
}

impl<C: App, S: App> Simulation<C, S> {
    /// A path with no flows yet.
    pub fn new(path: &Path, seed: u64) -> Result<Self, PathError> {
        path.validate()?;
        let mut rng = Rng::with_seed(seed);
        Ok(Simulation {
            now: Instant::ZERO,
            measured_from: Instant::ZERO,
            path_mtu: path
                .forward
                .mtu
                .into_iter()
                .chain(path.reverse.mtu)
                .min()
                .unwrap_or(u16::MAX),
            forward: Pipe::new(&path.forward, rng.fork()),
            reverse: Pipe::new(&path.reverse, rng.fork()),
            rng,
            pairs: Vec::new(),
            sink: None,
        })
    }

    /// Adds a pair of hosts, and returns its index. The client should connect to
    /// [`Flow::server_ip`].
    pub fn add_flow(&mut self, flow: &Flow, client: C, server: S) -> Result<usize, FlowError> {
        let index = self.pairs.len();
        flow.validate(index, self.path_mtu)?;
        let start = self.now.max(Instant::ZERO + flow.start);
        let mut blueprint = |ip, tcp| {
            let secret = self.rng.u128(..);
            Blueprint { ip, tcp, limits: &flow.limits, mtu: flow.mtu, nic: flow.nic, secret, start }
        };
        let client = Host::new(index, blueprint(flow.client_ip(index), &flow.client), client)?;
        let server = Host::new(index, blueprint(flow.server_ip(index), &flow.server), server)?;
        self.pairs.push(Pair { client, server, baseline: (start, 0) });
        self.forward.add_flow(flow.extra_delay / 2);
        self.reverse.add_flow(flow.extra_delay - flow.extra_delay / 2);
        Ok(index)
    }

    /// Gives `sink` every frame that a client sends or receives from now on, in order of time.
    pub fn capture(&mut self, sink: impl FnMut(Instant, &[u8]) + 'static) {
        self.sink = Some(Box::new(sink));
    }

    /// The virtual time.
    pub fn now(&self) -> Instant {
        self.now
    }

    /// The time of the next event, or [`Instant::NEVER`] if nothing is left to happen.
    pub fn next_event(&self) -> Instant {
        let links = self.forward.wake_at().min(self.reverse.wake_at());
        self.pairs.iter().fold(links, |next, pair| {
            next.min(pair.client.due(&self.reverse)).min(pair.server.due(&self.forward))
        })
    }

    /// Runs every event up to and including `end`, and moves the time there. With
    /// [`Instant::NEVER`] it runs until nothing is left to happen, and the time stays at the last event.
    pub fn run_until(&mut self, end: Instant) {
        loop {
            let now = self.next_event();
            if now > end || now == Instant::NEVER {
                break;
            }
            self.now = now;
            let (forward, reverse) = (&mut self.forward, &mut self.reverse);
            for pipe in [&mut *forward, &mut *reverse] {
                if pipe.wake_at() <= now {
                    pipe.advance(now);
                }
            }
            for Pair { client, server, .. } in &mut self.pairs {
                if client.due(reverse) <= now {
                    client.poll(now, reverse, forward, self.sink.as_mut());
                }
                if server.due(forward) <= now {
                    server.poll(now, forward, reverse, None);
                }
            }
        }
        if end != Instant::NEVER {
            self.now = self.now.max(end);
        }
    }

    /// A flow's client.
    pub fn client(&self, flow: usize) -> &Worker<Port, C> {
        &self.pairs[flow].client.worker
    }

    /// A flow's server.
    pub fn server(&self, flow: usize) -> &Worker<Port, S> {
        &self.pairs[flow].server.worker
    }

    /// A flow's client, to act on. It gets a pass when the run goes on.
    pub fn client_mut(&mut self, flow: usize) -> &mut Worker<Port, C> {
        self.pairs[flow].client.disturb(self.now)
    }

    /// A flow's server, to act on. It gets a pass when the run goes on.
    pub fn server_mut(&mut self, flow: usize) -> &mut Worker<Port, S> {
        self.pairs[flow].server.disturb(self.now)
    }

    /// The state of a flow's first connection, at the end that sends in `direction`. Reading it does
    /// not change the run.
    pub fn info(&mut self, flow: usize, direction: Direction) -> Option<tcp::Info> {
        match direction {
            Direction::Forward => self.pairs[flow].client.info(),
            Direction::Reverse => self.pairs[flow].server.info(),
        }
    }

    /// A point of a flow's time series. Taking it does not change the run.
    pub fn sample(&mut self, flow: usize) -> Sample {
        let pair = &mut self.pairs[flow];
        let (info, pipe) = if pair.server.received() >= pair.client.received() {
            (pair.client.info(), &self.forward)
        } else {
            (pair.server.info(), &self.reverse)
        };
        let (queue_bytes, queue_delay) = pipe.backlog();
        let (cwnd, ssthresh, flight, srtt) =
            info.map_or((0, 0, 0, None), |info| (info.cwnd, info.ssthresh, info.flight, info.srtt));
        let (time, delivered) = (self.now, pair.delivered());
        Sample { time, cwnd, ssthresh, flight, srtt, delivered, queue_bytes, queue_delay }
    }

    /// Ends a warm-up: goodput, utilisation and queue delays are measured from now on.
    pub fn begin_measurement(&mut self) {
        self.measured_from = self.now;
        self.forward.begin_measurement();
        self.reverse.begin_measurement();
        for pair in &mut self.pairs {
            pair.baseline = (pair.baseline.0.max(self.now), pair.delivered());
        }
    }

    /// The bits of payload that a flow delivered each second, both ways together, since it started
    /// or the measurement began.
    pub fn goodput(&self, flow: usize) -> f64 {
        let pair = &self.pairs[flow];
        let (since, before) = pair.baseline;
        if self.now <= since {
            return 0.0;
        }
        (pair.delivered() - before) as f64 * 8.0 / (self.now - since).secs()
    }

    /// What one direction of the path did to all flows.
    pub fn report(&self, direction: Direction) -> Report {
        self.report_on(0..self.pairs.len(), direction)
    }

    /// What one direction of the path did to one flow.
    pub fn flow_report(&self, flow: usize, direction: Direction) -> Report {
        self.report_on(flow..flow + 1, direction)
    }

    fn report_on(&self, flows: Range<usize>, direction: Direction) -> Report {
        let pipe = match direction {
            Direction::Forward => &self.forward,
            Direction::Reverse => &self.reverse,
        };
        pipe.report(flows, self.now - self.measured_from)
    }
}
