//! Keeps to a schedule, and counts the requests that miss it.

use tidemark_stack::{Instant, Span};

use super::blame::Blame;
use super::schedule::Schedule;
use crate::{Counter, Counters, Latency, Limit, Results};

/// A request that leaves later than this has missed its time.
const TOLERANCE: Span = Span::from_millis(1);
/// A worker that has found no free connection for this long would gain nothing from more time.
const LONG_STARVATION: Span = Span::from_millis(100);

pub(super) struct Pacer {
    schedule: Schedule,
    running: bool,
    sent_this_pass: bool,
    /// The first and last of the latest passes, if each had a request due and could send none.
    starved: Option<(Instant, Instant)>,
    /// Whether the worker has no time to spare, if its caller measures that.
    saturated: Option<bool>,
    blame: Blame,
}

impl Pacer {
    pub(super) fn new(schedule: Schedule) -> Pacer {
        Pacer {
            schedule,
            running: false,
            sent_this_pass: false,
            starved: None,
            saturated: None,
            blame: Blame::default(),
        }
    }

    pub(super) fn set_origin(&mut self, origin: Instant) {
        self.schedule.set_origin(origin);
    }

    pub(super) fn set_saturated(&mut self, saturated: bool) {
        self.saturated = Some(saturated);
    }

    /// Lets requests fall due from `now` on, unless they already do.
    pub(super) fn run(&mut self, now: Instant) {
        if !std::mem::replace(&mut self.running, true) {
            self.schedule.resume(now);
        }
    }

    /// Lets no request fall due after `end`.
    pub(super) fn end_at(&mut self, end: Instant) {
        self.schedule.end_at(end);
    }

    /// The requests that are due by `now` and not yet sent.
    pub(super) fn overdue(&self, now: Instant) -> u64 {
        self.schedule.overdue(now)
    }

    /// Gives up the requests that were due by `until`, and returns their number, which is at `most`.
    pub(super) fn drop_backlog(&mut self, until: Instant, most: u64, results: &mut Results) -> u64 {
        self.begin_pass(until);
        let mut unsent = 0;
        self.schedule.skip_to(until, |due, count| {
            let count = count.min(most - unsent);
            if count > 0 {
                results.record(Latency::Unfinished, (until - due).nanos(), count);
            }
            unsent += count;
        });
        results.counters[Counter::Unsent] += unsent;
        if self.blame.culprit() == Limit::Generator {
            results.counters[Counter::UnsentByGenerator] += unsent;
        }
        self.blame = Blame::default();
        unsent
    }

    /// Goes on from `now` at a new rate.
    pub(super) fn set_rate(&mut self, per_second: f64, now: Instant) {
        self.schedule.set_rate(per_second);
        if self.running {
            self.schedule.resume(now);
        }
    }

    /// Charges the time since the last pass, if a request was overdue in it.
    #[inline]
    pub(super) fn begin_pass(&mut self, now: Instant) {
        // Unmeasured, a worker that is itself the limit shows by never starving: each pass finds
        // responses waiting, and so frees connections.
        let is_generator = self.saturated.unwrap_or(self.starved.is_none())
            && self.starved.is_none_or(|(first, last)| last - first < LONG_STARVATION);
        let cause = if is_generator { Limit::Generator } else { Limit::Connections };
        self.blame.rise_to(now - self.schedule.next(), cause);
    }

    /// The intended time of the oldest request that is due.
    #[inline]
    pub(super) fn due(&self, now: Instant) -> Option<Instant> {
        Some(self.schedule.next()).filter(|next| *next <= now)
    }

    /// Notes that the oldest request has left.
    #[inline]
    pub(super) fn sent(&mut self, now: Instant, counters: &mut Counters) {
        if now - self.schedule.next() > TOLERANCE {
            counters[match self.blame.culprit() {
                Limit::Generator => Counter::Late,
                Limit::Connections => Counter::Waited,
            }] += 1;
        }
        self.sent_this_pass = true;
        self.schedule.advance();
    }

    /// Ends a pass, and returns when the next is needed if no connection comes free.
    #[inline]
    pub(super) fn end_pass(&mut self, now: Instant) -> Instant {
        self.blame.fall_to(now - self.schedule.next());
        let is_starved = !std::mem::take(&mut self.sent_this_pass) && self.due(now).is_some();
        self.starved = is_starved.then(|| (self.starved.map_or(now, |(first, _)| first), now));
        if is_starved { Instant::NEVER } else { self.schedule.next() }
    }
}
