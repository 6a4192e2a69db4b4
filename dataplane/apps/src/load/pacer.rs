//! Keeps to a schedule, and says whose fault it was when it could not.

use tidemark_stack::{Instant, Span};

use super::schedule::Schedule;
use crate::{Counter, Counters};

/// A request that leaves later than this has missed its time.
const TOLERANCE: Span = Span::from_millis(1);

pub(super) struct Pacer {
    schedule: Schedule,
    running: bool,
    sent_this_pass: bool,
    /// The last pass had a request due and could send none. A worker that is itself the limit has
    /// no such pass: each one finds responses waiting, and so frees connections.
    starved: bool,
    starved_until: Instant,
}

impl Pacer {
    pub(super) fn new(schedule: Schedule) -> Pacer {
        Pacer {
            schedule,
            running: false,
            sent_this_pass: false,
            starved: false,
            starved_until: Instant::ZERO,
        }
    }

    pub(super) fn set_origin(&mut self, origin: Instant) {
        self.schedule.set_origin(origin);
    }

    /// Lets requests fall due from `now` on, unless they already do.
    pub(super) fn run(&mut self, now: Instant) {
        if !std::mem::replace(&mut self.running, true) {
            self.schedule.resume(now);
        }
    }

    /// Gives up the backlog, and goes on at a new rate.
    pub(super) fn set_rate(&mut self, per_second: f64, now: Instant, counters: &mut Counters) {
        counters[Counter::Unsent] += self.schedule.overdue(now - TOLERANCE);
        self.schedule.set_rate(per_second);
        if self.running {
            self.schedule.resume(now);
        }
    }

    /// The intended time of the oldest request that is due.
    #[inline]
    pub(super) fn due(&self, now: Instant) -> Option<Instant> {
        Some(self.schedule.next()).filter(|next| *next <= now)
    }

    /// Notes that that request has left.
    #[inline]
    pub(super) fn sent(&mut self, now: Instant, counters: &mut Counters) {
        if std::mem::take(&mut self.starved) {
            self.starved_until = now;
        }
        let intended = self.schedule.next();
        if now - intended > TOLERANCE {
            counters
                [if intended < self.starved_until { Counter::Waited } else { Counter::Late }] += 1;
        }
        self.sent_this_pass = true;
        self.schedule.advance();
    }

    /// Ends a pass, and returns when the next is needed if no connection comes free.
    #[inline]
    pub(super) fn end_pass(&mut self, now: Instant) -> Instant {
        self.starved = !std::mem::take(&mut self.sent_this_pass) && self.due(now).is_some();
        if self.starved { Instant::NEVER } else { self.schedule.next() }
    }
}
