//! The run-to-completion loop.

use arrayvec::ArrayVec;
use tidemark_wire::hint::seldom;

use crate::cookies::Cookies;
use crate::egress::Egress;
use crate::ingress::{Arrival, Incoming, classify};

use crate::rate_limit::RateLimit;
use crate::steering::BATCH;
use crate::table::Place;
use crate::tuples::Secret;
use crate::{
    App, BURST, Count, Device, Host, Instant, Occupancy, Seat, Settings, SettingsError, Span, Stats,
};

/// Resets and ICMP answers that one worker sends in a second.
const RESETS_PER_SECOND: u64 = 100_000;
const ICMP_PER_SECOND: u64 = 10_000;
/// How soon a full port is worth trying again.
const FULL_PORT_RETRY: Span = Span::from_micros(10);

/// Whether a pass found anything to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// No frame came or left, and no timer ended.
    Idle,
    /// It did.
    Busy,
}

/// A frame's position in its burst, and the worker that it belongs to.
type Stray = (u8, usize);
pub(crate) type Strays = ArrayVec<Stray, BURST>;

/// One queue pair, one shard of the connections, and the application that uses them.
pub struct Worker<D: Device, A: App> {
    pub(crate) host: Host<A::Data>,
    pub(crate) egress: Egress<D>,
    pub(crate) app: A,
    pub(crate) seat: Seat<D::Frame>,
    pub(crate) resets: RateLimit,
    pub(crate) icmp: RateLimit,
    pub(crate) cookies: Cookies,
    pub(crate) coalescing: bool,
    /// How many more connections peers may leave half-open.
    pub(crate) half_open_room: u32,
    /// The next slot for [`Worker::abort_all`] to visit.
    pub(crate) aborting: Option<u32>,
    /// Whether the handshakes that it finds unanswered count as timed out.
    pub(crate) times_out_handshakes: bool,
    pub(crate) app_wakes_at: Instant,
    /// The time that the caller last gave.
    polled_at: Instant,
    received: Vec<D::Frame>,
}

impl<D: Device, A: App> Worker<D, A> {
    /// Sets a worker up and starts its application. Call it on the thread that will run it, so that its
    /// memory is near that core.
    pub fn new(
        settings: &Settings,
        seat: Seat<D::Frame>,
        device: D,
        mut app: A,
        now: Instant,
    ) -> Result<Self, SettingsError> {
        let mut host = Host::new(settings, &device.capabilities(), seat.share.clone(), now)?;
        host.wheel.advance(now);
        app.start(&mut host);
        Ok(Worker {
            host,
            egress: Egress::new(device),
            app,
            seat,
            resets: RateLimit::per_second(RESETS_PER_SECOND),
            icmp: RateLimit::per_second(ICMP_PER_SECOND),
            cookies: Cookies::new(&Secret::new(settings.secret)),
            coalescing: settings.coalescing,
            half_open_room: settings.limits.half_open.min(settings.limits.connections.div_ceil(2)),
            aborting: None,
            times_out_handshakes: true,
            app_wakes_at: now,
            polled_at: now,
            received: Vec::with_capacity(BURST),
        })
    }

    /// One pass: input, timers, the application, output.
    pub fn poll(&mut self, now: Instant) -> Activity {
        // No two passes share a time, so the order of transmit records is the order of sending.
        let previous = self.host.now;
        (self.polled_at, self.host.now) = (now, now.max(previous + Span::from_nanos(1)));
        let now = self.host.now;
        let mut busy = self.egress.is_full() && self.egress.flush(now, &mut self.host.stats);

        let mut frames = std::mem::take(&mut self.received);
        self.egress.device.receive(now, &mut frames);
        let received = frames.len();
        self.host.stats.add(Count::PacketsRx, received as u64);
        busy |= self.process(&mut frames);
        if self.seat.share.workers > 1 {
            self.hear_neighbours();
            while frames.len() + BATCH <= BURST && self.seat.collect(&mut frames) {}
            busy |= self.process(&mut frames);
        }
        self.received = frames;

        busy |= self.run_timers();
        self.app_wakes_at = self.app.poll(&mut self.host);
        self.ask_neighbours();
        if !self.host.ready.is_empty() {
            self.run_output(received);
        }
        busy |= self.egress.flush(now, &mut self.host.stats);
        if busy { Activity::Busy } else { Activity::Idle }
    }

    /// Takes a burst in three stages, so that each stage's cache misses overlap: hash every segment and
    /// fetch its place in the table, fetch its connection, and only then process it.
    #[inline(never)]
    fn process(&mut self, frames: &mut Vec<D::Frame>) -> bool {
        if frames.is_empty() {
            return false;
        }
        let mut strays = Strays::new();
        {
            let mut arrivals = ArrayVec::<_, BURST>::new();
            for (position, frame) in (0..).zip(frames.iter()) {
                match Arrival::usual(&self.host.interface, &self.host.table, frame, position) {
                    Some(arrival) => {
                        self.host.table.prefetch(arrival.hash);
                        // There is always room, and with no way to fail the arrival is built in place.
                        let _ = arrivals.try_push(arrival);
                    }
                    None => {
                        seldom();
                        self.on_unusual_frame(frame, position, &mut arrivals, &mut strays)
                    }
                }
            }
            for arrival in &mut arrivals {
                if let Some(Place::Slot(index)) = self.host.table.find(arrival.hash, |_| true) {
                    self.host.slots.prefetch(index);
                    arrival.likely = index;
                }

                arrival.verify();
            }
            let waiting = self.host.ready.len();
            self.on_arrivals(&arrivals, &mut strays);
            self.acknowledge_newcomers(self.host.ready.len() - waiting);
        }
        if !strays.is_empty() {
            self.hand_over(frames, &mut strays);
        }
        self.egress.device.release(frames);
        true
    }

    #[inline(never)]
    fn on_unusual_frame<'a>(
        &mut self,
        frame: &'a D::Frame,
        position: u8,
        arrivals: &mut ArrayVec<Arrival<'a>, BURST>,
        strays: &mut Strays,
    ) {
        match classify(&self.host.interface, &self.host.table, frame, position) {
            Ok(Incoming::Tcp(arrival)) => {
                self.host.table.prefetch(arrival.hash);
                arrivals.push(arrival);
            }
            Ok(Incoming::Control(control)) => {
                strays.extend(self.on_control(&control).map(|owner| (position, owner)))
            }
            Err(why) => self.host.stats.discard(why),
        }
    }

    fn hand_over(&mut self, frames: &mut Vec<D::Frame>, strays: &mut [Stray]) {
        strays.sort_unstable();
        let (mut positions, mut wanted) =
            (0.., strays.iter().map(|(position, _)| *position).peekable());
        let is_stray = |_: &mut D::Frame| {
            positions.next().is_some_and(|position| wanted.next_if_eq(&position).is_some())
        };
        for (frame, (_, owner)) in frames.extract_if(.., is_stray).zip(strays.iter()) {
            self.seat.forward(*owner, frame, &mut self.host.stats);
        }
        self.seat.flush(&mut self.host.stats);
    }

    /// When [`Worker::poll`] next has work, if no frame arrives before.
    pub fn wake_at(&self) -> Instant {
        let host = &self.host;
        let output = if self.egress.is_full() {
            self.polled_at + FULL_PORT_RETRY
        } else if !host.ready.is_empty() || self.aborting.is_some() {
            Instant::ZERO
        } else {
            Instant::NEVER
        };
        let mail = if self.seat.has_mail() { Instant::ZERO } else { Instant::NEVER };
        let timers = host
            .wheel
            .next_due()
            .min(host.time_waits.next_expiry())
            .min(host.neighbours.next_due());
        output.min(mail).min(timers).min(self.app_wakes_at).max(self.polled_at)
    }

    /// Has the following passes reset every connection. One that has been opening for 200 ms or more
    /// with no answer ends with the reason for that, and counts as failed.
    pub fn abort_all(&mut self) {
        (self.aborting, self.times_out_handshakes) = (Some(0), true);
    }

    /// [`Worker::abort_all`], except that a handshake fails only for a known reason: no reply from
    /// its next hop, or an ICMP error. One that merely has no answer yet is aborted.
    pub fn cut_off_all(&mut self) {
        (self.aborting, self.times_out_handshakes) = (Some(0), false);
    }

    /// Lets the application act on its connections between passes.
    pub fn with_host<R>(&mut self, act: impl FnOnce(&mut A, &mut Host<A::Data>) -> R) -> R {
        self.app_wakes_at = Instant::ZERO;
        act(&mut self.app, &mut self.host)
    }

    /// Its connections, to look at.
    pub fn host(&self) -> &Host<A::Data> {
        &self.host
    }

    /// Its counters.
    pub fn stats(&self) -> &Stats {
        &self.host.stats
    }

    /// What it holds.
    pub fn occupancy(&self) -> Occupancy {
        self.host.occupancy()
    }

    /// Its application.
    pub fn app(&self) -> &A {
        &self.app
    }

    /// Its application, to change.
    pub fn app_mut(&mut self) -> &mut A {
        self.app_wakes_at = Instant::ZERO;
        &mut self.app
    }

    /// Its port.
    pub fn device(&self) -> &D {
        &self.egress.device
    }

    /// Its port, to change.
    pub fn device_mut(&mut self) -> &mut D {
        &mut self.egress.device
    }

    /// Drops its connections without a word, and frees every frame that it holds.
    pub fn into_parts(self) -> (D, A) {
        (self.egress.device, self.app)
    }
}
