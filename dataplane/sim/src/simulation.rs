//! The event loop.

use std::ops::Range;

use fastrand::Rng;
use tidemark_stack::{App, Instant, Span, Worker, tcp};

use crate::agenda::Agenda;
use crate::host::{Blueprint, Host, Sink};
use crate::link::Pipe;
use crate::{Direction, Flow, FlowError, Path, PathError, Port, Report};

/// How many events [`Simulation::run_while`] runs before it asks again whether to go on.
const EVENTS_PER_QUESTION: usize = 256;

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
    /// How long this flow's latest packet waited there, or zero while it has none on its way.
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
    /// When either host of each pair next needs a pass.
    agenda: Agenda,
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
            agenda: Agenda::default(),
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
        self.reschedule(index);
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
        self.forward.wake_at().min(self.reverse.wake_at()).min(self.agenda.earliest())
    }

    /// Runs every event up to and including `end`, and moves the time there. With
    /// [`Instant::NEVER`] it runs until nothing is left to happen, and the time stays at the last event.
    pub fn run_until(&mut self, end: Instant) {
        self.run_while(end, || true);
    }

    /// As [`Simulation::run_until`], but asks `go_on` every few hundred events. If that returns
    /// `false`, the time stays at the last event. Stopping and going on does not change the run.
    pub fn run_while(&mut self, end: Instant, mut go_on: impl FnMut() -> bool) {
        let mut events = 0;
        loop {
            let now = self.next_event();
            if now > end || now == Instant::NEVER {
                break;
            }
            if events >= EVENTS_PER_QUESTION {
                if !go_on() {
                    return;
                }
                events = 0;
            }
            events += self.step(now);
        }
        if end != Instant::NEVER {
            self.now = self.now.max(end);
        }
    }

    /// Gives a turn to the links, and then to each flow that is due. Returns the number of turns.
    fn step(&mut self, now: Instant) -> usize {
        self.now = now;
        for pipe in [&mut self.forward, &mut self.reverse] {
            if pipe.wake_at() <= now {
                pipe.advance(now);
            }
        }
        self.reschedule_receivers();
        let (mut turns, mut from) = (1, 0);
        while let Some(flow) = self.agenda.first_due(from, now) {
            let (forward, reverse) = (&mut self.forward, &mut self.reverse);
            let Pair { client, server, .. } = &mut self.pairs[flow];
            if client.due(reverse) <= now {
                client.poll(now, reverse, forward, self.sink.as_mut());
            }
            if server.due(forward) <= now {
                server.poll(now, forward, reverse, None);
            }
            self.reschedule(flow);
            self.reschedule_receivers();
            (turns, from) = (turns + 1, flow + 1);
        }
        turns
    }

    fn reschedule(&mut self, flow: usize) {
        let Pair { client, server, .. } = &self.pairs[flow];
        self.agenda.set(flow, client.due(&self.reverse).min(server.due(&self.forward)));
    }

    /// Reschedules the flows whose next frame now arrives earlier.
    fn reschedule_receivers(&mut self) {
        while let Some(flow) = self.forward.take_hastened().or_else(|| self.reverse.take_hastened())
        {
            self.reschedule(flow);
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
        self.pairs[flow].client.disturb(self.now);
        self.reschedule(flow);
        &mut self.pairs[flow].client.worker
    }

    /// A flow's server, to act on. It gets a pass when the run goes on.
    pub fn server_mut(&mut self, flow: usize) -> &mut Worker<Port, S> {
        self.pairs[flow].server.disturb(self.now);
        self.reschedule(flow);
        &mut self.pairs[flow].server.worker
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
        let (queue_bytes, queue_delay) = pipe.backlog(flow);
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
