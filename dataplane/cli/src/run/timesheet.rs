//! How a worker spends its time: on work, looking for work, or off its core.

use tidemark_stack::{Activity, Instant, Span};

/// An idle pass that took longer than this was interrupted, so its time was not spare.
const LONGEST_IDLE_PASS: Span = Span::from_micros(50);
/// A shorter stretch may be a single burst, and says nothing about saturation.
const SHORTEST_STRETCH: Span = Span::from_micros(500);
/// A worker is saturated when less than one part in this many of its time is spare.
const SPARE_PARTS: u64 = 10;
/// A stretch that is this long held a pause, since one ends every millisecond otherwise.
const PAUSE: Span = Span::from_millis(20);
/// A pause that is this long could make a healthy target look stalled.
const SUSPENSION: Span = Span::from_millis(100);

/// What a worker did between two looks at its schedule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stretch {
    /// It had time to spare.
    AtEase,
    /// It was busy or off its core nearly throughout.
    Saturated,
    /// It was stopped for long.
    Suspended,
}

pub struct Timesheet {
    /// Where the current stretch began, and what it has held so far.
    since: Instant,
    working: Span,
    spare: Span,
    /// Over the stretches that have ended since [`Timesheet::take`].
    busy: Span,
    paused: Span,
}

impl Timesheet {
    pub fn new(start: Instant) -> Timesheet {
        let zero = Span::ZERO;
        Timesheet { since: start, working: zero, spare: zero, busy: zero, paused: zero }
    }

    /// Counts a loop pass that took `span`.
    #[inline]
    pub fn charge(&mut self, activity: Activity, span: Span) {
        if activity != Activity::Idle {
            self.working = self.working + span;
        } else if span <= LONGEST_IDLE_PASS {
            self.spare = self.spare + span;
        }
    }

    /// Ends the current stretch at `now`, unless it is too short to judge.
    pub fn review(&mut self, now: Instant) -> Option<Stretch> {
        let length = now - self.since;
        if length < SHORTEST_STRETCH {
            return None;
        }
        let (working, spare) = (std::mem::take(&mut self.working), std::mem::take(&mut self.spare));
        self.since = now;
        if length >= PAUSE {
            self.paused = self.paused + length;
        } else {
            self.busy = self.busy + working;
        }
        Some(if length >= SUSPENSION {
            Stretch::Suspended
        } else if spare * SPARE_PARTS < length {
            Stretch::Saturated
        } else {
            Stretch::AtEase
        })
    }

    /// The time spent on work, and the time paused, since the last call.
    pub fn take(&mut self) -> (Span, Span) {
        let busy = std::mem::take(&mut self.busy) + std::mem::take(&mut self.working);
        (busy, std::mem::take(&mut self.paused))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Activity::{Busy, Idle};

    /// The verdict on runs of passes, each a count and a length, with the busy and paused times.
    fn review(passes: &[(Activity, u64, u64)]) -> (Option<Stretch>, [u64; 2]) {
        let (mut sheet, mut now) = (Timesheet::new(Instant::ZERO), Instant::ZERO);
        for &(activity, count, micros) in passes {
            (0..count).for_each(|_| sheet.charge(activity, Span::from_micros(micros)));
            now += Span::from_micros(micros * count);
        }
        let (stretch, (busy, paused)) = (sheet.review(now), sheet.take());
        (stretch, [busy, paused].map(|span| span.nanos() / 1000))
    }

    #[test]
    fn only_a_worker_with_no_time_to_spare_is_saturated() {
        assert_eq!(review(&[(Busy, 80, 10), (Idle, 200, 1)]), (Some(Stretch::AtEase), [800, 0]));
        assert_eq!(review(&[(Busy, 95, 10), (Idle, 50, 1)]), (Some(Stretch::Saturated), [950, 0]));
        assert_eq!(review(&[(Idle, 100, 1), (Idle, 1, 4000)]), (Some(Stretch::Saturated), [0, 0]));
        assert_eq!(review(&[(Busy, 1, 100)]), (None, [100, 0]));
    }

    #[test]
    fn a_pause_is_not_work_even_if_it_falls_in_a_busy_pass() {
        assert_eq!(review(&[(Busy, 1, 30_000)]), (Some(Stretch::Saturated), [0, 30_000]));
        assert_eq!(review(&[(Busy, 1, 900_000)]), (Some(Stretch::Suspended), [0, 900_000]));
    }
}
