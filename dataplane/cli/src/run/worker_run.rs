//! One worker through the phases of a run. It keeps the schedule itself, so that a busy control
//! thread cannot stretch the window.

use tidemark_apps::{Availability, Breakdown, Counters, LoadResults};
use tidemark_stack::{Activity, Device, Instant, Span, Worker};
use tidemark_tcp::{Count, Stats};

use super::links::LinkView;
use super::mailbox::{Mailbox, Phase, Snapshot};
use super::role::Role;
use super::timesheet::Timesheet;
use crate::config::Timing;
use crate::results::{Gauges, Tally};

/// How often a worker looks up from its packets.
const TEND_EVERY: Span = Span::from_millis(1);
/// How long a worker stays for the last ACKs and resets to leave.
const LINGER: Span = Span::from_millis(10);
/// How long resets may make no headway, as on a port that takes no more frames.
const ABORT_PATIENCE: Span = Span::from_millis(250);

#[derive(Clone, Copy, PartialEq)]
enum State {
    Running(Phase),
    Closing { until: Instant },
    Aborting { left: u64, until: Instant },
    Lingering { until: Instant },
    Over,
}

/// A worker in a run.
pub struct WorkerRun<'a, D: Device, A: Role> {
    worker: Worker<D, A>,
    tend_at: Instant,
    timesheet: Timesheet,
    state: State,
    mailbox: Mailbox<'a>,
    link: LinkView<'a>,
    timing: Timing,
    start: Instant,
    /// Where the current interval began.
    last_cut: Instant,
    rate: u64,
    seen: (Stats, Counters),
}

impl<'a, D: Device, A: Role> WorkerRun<'a, D, A> {
    /// `worker` in a run that begins at `start`.
    pub fn new(
        worker: Worker<D, A>,
        (mailbox, link): (Mailbox<'a>, LinkView<'a>),
        timing: Timing,
        start: Instant,
    ) -> Self {
        let phase = if timing.warmup > Span::ZERO { Phase::WarmUp } else { Phase::Window };
        WorkerRun {
            worker,
            mailbox,
            link,
            timing,
            start,
            tend_at: start,
            timesheet: Timesheet::new(start),
            state: State::Running(phase),
            last_cut: start,
            rate: 0,
            seen: Default::default(),
        }
    }

    /// One loop pass, or `None` once the run is over.
    #[inline]
    pub fn pass(&mut self, now: Instant) -> Option<Activity> {
        if now >= self.tend_at && !self.tend(now) {
            return None;
        }
        Some(self.worker.poll(now))
    }

    /// Counts a loop pass that took `span`.
    #[inline]
    pub fn charge(&mut self, activity: Activity, span: Span) {
        self.timesheet.charge(activity, span);
    }

    /// Keeps the schedule, and returns whether the run goes on.
    #[cold]
    fn tend(&mut self, now: Instant) -> bool {
        self.tend_at = now + TEND_EVERY;
        if let Some(stretch) = self.timesheet.review(now) {
            self.worker.app_mut().observe(stretch, now);
        }
        self.link.tend(&mut self.worker);
        let time = now - self.start;
        if let Some(sampler) = self.mailbox.sampler.as_mut().filter(|it| it.is_due(time)) {
            self.worker.with_host(|_, host| sampler.sample(time, host, A::workload));
        }
        let open = self.open();
        self.state = match self.state {
            State::Running(phase) => self.measure(phase, now),
            State::Closing { .. } if self.worker.app().has_ended() => self.linger(),
            State::Closing { until } if now >= until => self.abort(now),
            State::Aborting { until, .. } if open == 0 || now >= until => self.linger(),
            State::Aborting { left, .. } if open < left => {
                State::Aborting { left: open, until: now + ABORT_PATIENCE }
            }
            State::Lingering { until } if now >= until => {
                let availability = self.worker.with_host(A::close_books);
                let breakdown = self.worker.app_mut().breakdown();
                let last = self.snapshot(Phase::Drain, now, Some(self.mailbox.spare()));
                self.mailbox.send(Snapshot { availability, breakdown, ..last });
                State::Over
            }
            State::Lingering { until } if !self.mailbox.is_anyone_holding() => {
                State::Lingering { until: until.min(now + LINGER) }
            }
            unchanged => unchanged,
        };
        if self.state == State::Over {
            self.tend_at = Instant::ZERO;
        }
        self.state != State::Over
    }

    fn open(&self) -> u64 {
        self.worker.occupancy().connections as u64
    }

    fn measure(&mut self, mut phase: Phase, now: Instant) -> State {
        let warm = self.start + self.timing.warmup;
        let end = self.timing.duration.map_or(Instant::NEVER, |duration| warm + duration);
        let mut is_catching_up = false;
        loop {
            let phase_end = if phase == Phase::WarmUp { warm } else { end };
            let stage_end = self.mailbox.stage_end_after(self.last_cut - self.start);
            let stage_end = stage_end.map_or(Instant::NEVER, |end| self.start + end);
            let due = phase_end.min(stage_end).min(self.last_cut + self.timing.interval);
            if now < due {
                self.tend_at = self.tend_at.min(due);
                break;
            }
            // Intervals that passed during a pause hold nothing, and need no memory for it.
            let spare = (!is_catching_up).then(|| self.mailbox.spare());
            self.cut(phase, due, spare);
            is_catching_up = true;
            if due == end {
                return self.wind_down(end, now);
            }
            if due == warm {
                self.worker.app_mut().breakdown();
                phase = Phase::Window;
            }
        }
        if self.obey() {
            return State::Running(phase);
        }
        self.cut(phase, now, Some(self.mailbox.spare()));
        self.wind_down(now, now)
    }

    /// Follows the orders, and returns whether the window stays open.
    fn obey(&mut self) -> bool {
        let rate = self.mailbox.rate();
        if rate != self.rate {
            self.rate = rate;
            self.worker.app_mut().pace(f64::from_bits(rate));
        }
        if self.worker.app().has_ended() {
            self.mailbox.stop_working();
        }
        self.mailbox.goes_on()
    }

    fn wind_down(&mut self, end: Instant, now: Instant) -> State {
        self.worker.app_mut().wind_down(end);
        // A target that has never answered is not waited for.
        if self.worker.stats()[Count::Opened] == 0 {
            return self.abort(now);
        }
        State::Closing { until: now + self.timing.drain }
    }

    fn abort(&mut self, now: Instant) -> State {
        self.worker.cut_off_all();
        State::Aborting { left: self.open(), until: now + ABORT_PATIENCE }
    }

    fn linger(&mut self) -> State {
        self.mailbox.stop_holding();
        State::Lingering { until: Instant::NEVER }
    }

    fn cut(&mut self, phase: Phase, at: Instant, spare: Option<LoadResults>) {
        let snapshot = self.snapshot(phase, at, spare);
        self.mailbox.send(snapshot);
    }

    /// Ends an interval at `at`. The application's results go with it if there is a `spare` to
    /// take their place.
    fn snapshot(&mut self, phase: Phase, at: Instant, mut spare: Option<LoadResults>) -> Snapshot {
        if let Some(spare) = &mut spare {
            self.worker.app_mut().collect(spare, &mut self.seen.1);
        }
        let peak = self.worker.app_mut().peak().into();
        let (total, connections) = (self.worker.stats(), self.worker.occupancy().connections);
        let tally =
            Tally { stats: total.since(&self.seen.0), apps: spare.unwrap_or_default(), peak };
        self.seen.0.clone_from(total);
        self.last_cut = at;
        let gauges = Gauges::new(total, connections, self.worker.app().backlog(at));
        let (busy, paused) = self.timesheet.take();
        let (availability, breakdown) = (Availability::default(), Breakdown::default());
        Snapshot {
            phase,
            end: at - self.start,
            busy,
            paused,
            gauges,
            tally,
            availability,
            breakdown,
        }
    }
}
