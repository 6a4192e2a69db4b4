//! The run-to-completion loop.

use crate::link::announce::Announcer;
use crate::rate_limit::RateLimit;
use crate::steering::BATCH;
use crate::timers::AbortSweep;
use crate::tx::egress::Egress;
use crate::{
    App, BURST, Count, Device, Host, Instant, Occupancy, Settings, SettingsError, Span, Stats,
    WorkerLink,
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
    /// A frame was received or sent, or a timer fired.
    Busy,
}

/// One queue pair, one shard of the connections, and the application that uses them.
pub struct Worker<D: Device, A: App> {
    pub(crate) host: Host<A::Data>,
    pub(crate) egress: Egress<D>,
    pub(crate) app: A,
    pub(crate) workers: WorkerLink<D::Frame>,
    pub(crate) resets: RateLimit,
    pub(crate) icmp: RateLimit,
    pub(crate) announcer: Announcer,
    pub(crate) coalescing: bool,
    pub(crate) aborting: Option<AbortSweep>,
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
        workers: WorkerLink<D::Frame>,
        device: D,
        mut app: A,
        now: Instant,
    ) -> Result<Self, SettingsError> {
        let mut host = Host::new(settings, &device.capabilities(), workers.shard().clone(), now)?;
        app.start(&mut host);
        Ok(Worker {
            host,
            egress: Egress::new(device),
            app,
            workers,
            resets: RateLimit::per_second(RESETS_PER_SECOND),
            icmp: RateLimit::per_second(ICMP_PER_SECOND),
            announcer: Announcer::new(),
            coalescing: settings.coalescing,
            aborting: None,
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
        self.egress.device_mut().receive(now, &mut frames);
        let received = frames.len();
        self.host.stats.add(Count::PacketsRx, received as u64);
        self.host.scheduler.set_behind(received == BURST && self.host.opener.is_client());
        busy |= self.on_burst(&mut frames);
        if self.host.shard.workers() > 1 {
            self.hear_neighbours();
            while frames.len() + BATCH <= BURST && self.workers.collect(&mut frames) {}
            busy |= self.on_burst(&mut frames);
        }
        self.received = frames;

        busy |= self.run_timers();
        self.app_wakes_at = self.app.poll(&mut self.host);
        if self.announcer.next_due() <= now {
            self.send_announcements();
        }
        self.ask_neighbours();
        if !self.host.scheduler.is_empty() {
            self.run_output();
        }
        busy |= self.egress.flush(now, &mut self.host.stats);
        if busy { Activity::Busy } else { Activity::Idle }
    }

    /// When [`Worker::poll`] next has work, if no frame arrives before.
    pub fn wake_at(&self) -> Instant {
        let host = &self.host;
        let output = if self.egress.is_full() {
            self.polled_at + FULL_PORT_RETRY
        } else if !host.scheduler.is_empty() || self.aborting.is_some() {
            Instant::ZERO
        } else {
            Instant::NEVER
        };
        let mail = if self.workers.has_mail() { Instant::ZERO } else { Instant::NEVER };
        let timers = host
            .timers
            .next_due()
            .min(host.scheduler.timer_check_at())
            .min(host.connections.next_time_wait_expiry())
            .min(host.neighbours.next_due())
            .min(self.announcer.next_due());
        output.min(mail).min(timers).min(self.app_wakes_at).max(self.polled_at)
    }

    /// Has the following passes reset every connection. A connection that has been opening for 200 ms or more
    /// with no answer ends with the reason for that, and counts as failed.
    pub fn abort_all(&mut self) {
        self.aborting = Some(AbortSweep::new(true));
    }

    /// [`Worker::abort_all`], except that a handshake fails only for a known reason: no reply from
    /// its next hop, or an ICMP error. A handshake that merely has no answer yet is aborted.
    pub fn cut_off_all(&mut self) {
        self.aborting = Some(AbortSweep::new(false));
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
        self.egress.device()
    }

    /// Its port, to change.
    pub fn device_mut(&mut self) -> &mut D {
        self.egress.device_mut()
    }

    /// Drops its connections without a word, and frees every frame that it holds.
    pub fn into_parts(self) -> (D, A) {
        (self.egress.into_device(), self.app)
    }
}
