//! The times at which an open-loop load means to send.
//!
//! Arrivals are spaced by the integral of the rate: one unit apart when even, and an exponential
//! draw apart when Poisson. Only the next one is held, so a backlog takes no memory.

use tidemark_stack::{Instant, Span};

use super::share::Share;
use crate::random::draw;
use crate::{Arrivals, LoadSpec, Stage};

/// Connections and streams make up for this much lost time, and no more: a longer stall must not end in
/// a longer burst.
pub(super) const MOST_LAG: Span = Span::from_millis(100);
/// A longer backlog is skipped in this many equal groups, so that skipping takes bounded time.
const MOST_STEPS: u64 = 1 << 14;

/// A stretch over which the rate is linear. Times are nanoseconds from the origin.
#[derive(Clone, Copy, Debug)]
struct Piece {
    start: f64,
    end: f64,
    /// Requests in a nanosecond, at the start.
    rate: f64,
    slope: f64,
}

impl Piece {
    fn lasting(start: f64, rate: f64) -> Piece {
        Piece { start, end: f64::INFINITY, rate, slope: 0.0 }
    }

    fn rate_at(&self, time: f64) -> f64 {
        (self.rate + self.slope * (time - self.start)).max(0.0)
    }

    /// The requests expected in the part of `from..to` that it covers.
    fn expected(&self, from: f64, to: f64) -> f64 {
        let (from, to) = (from.max(self.start), to.min(self.end));
        if to > from { (to - from) * (self.rate_at(from) + self.rate_at(to)) / 2.0 } else { 0.0 }
    }
}

pub(super) struct Schedule {
    /// The last one has no end.
    pieces: Vec<Piece>,
    piece: usize,
    origin: Instant,
    /// The next arrival, exactly and as an instant.
    time: f64,
    next: Instant,
    /// Turns the whole load's requests per second into this schedule's per nanosecond.
    scale: f64,
    phase: f64,
    arrivals: Arrivals,
    seed: u64,
    draws: u64,
}

impl Schedule {
    /// A schedule with no arrival until it is told to `resume`.
    pub(super) fn new(spec: &LoadSpec, share: &Share) -> Schedule {
        Schedule::with((spec.rate, &spec.stages), share.rate, spec, share)
    }

    /// The same, for the opening of connections.
    pub(super) fn of_connects(spec: &LoadSpec, share: &Share) -> Schedule {
        let fraction = f64::from(share.connections) / f64::from(spec.connections);
        Schedule::with((spec.connect_rate, &spec.connect_stages), fraction, spec, share)
    }

    fn with(
        (rate, stages): (Option<f64>, &[Stage]),
        fraction: f64,
        spec: &LoadSpec,
        share: &Share,
    ) -> Schedule {
        let scale = fraction * 1e-9;
        let (mut start, mut before) = (0.0, rate.unwrap_or(0.0) * scale);
        let mut pieces = Vec::with_capacity(stages.len() + 1);
        for stage in stages {
            let length = stage.duration().nanos() as f64;
            let after = stage.rate().map_or(before, |rate| rate * scale);
            let rate = if matches!(stage, Stage::Ramp { .. }) { before } else { after };
            pieces.push(Piece { start, end: start + length, rate, slope: (after - rate) / length });
            (start, before) = (start + length, after);
        }
        pieces.push(Piece::lasting(start, before));
        Schedule {
            pieces,
            piece: 0,
            origin: Instant::ZERO,
            time: f64::INFINITY,
            next: Instant::NEVER,
            scale,
            phase: share.phase,
            arrivals: spec.arrivals,
            seed: share.seed,
            draws: 0,
        }
    }

    /// Sets the time at which the first stage begins.
    pub(super) fn set_origin(&mut self, origin: Instant) {
        self.origin = origin;
    }

    /// Replaces the stages with one rate, for the whole load. It counts from the next `resume`.
    pub(super) fn set_rate(&mut self, per_second: f64) {
        self.pieces.clear();
        self.pieces.push(Piece::lasting(0.0, per_second * self.scale));
    }

    /// Has no arrival after `end`.
    pub(super) fn end_at(&mut self, end: Instant) {
        let end = (end - self.origin).nanos() as f64;
        if self.time > end {
            return self.next = Instant::NEVER;
        }
        self.pieces.truncate(self.pieces.partition_point(|piece| piece.start <= end));
        self.pieces.iter_mut().for_each(|piece| piece.end = piece.end.min(end));
        self.pieces.push(Piece::lasting(end, 0.0));
    }

    /// Starts arrivals afresh from `now`.
    pub(super) fn resume(&mut self, now: Instant) {
        self.time = (now - self.origin).nanos() as f64;
        self.piece = self.pieces.partition_point(|piece| piece.end <= self.time);
        let gap = self.gap(self.phase);
        self.travel(gap);
    }

    /// The next arrival, which may be long past.
    #[inline]
    pub(super) fn next(&self) -> Instant {
        self.next
    }

    #[inline]
    pub(super) fn advance(&mut self) {
        let gap = self.gap(1.0);
        self.travel(gap);
    }

    /// The arrivals due by `now`. For Poisson arrivals it is their expected number.
    pub(super) fn overdue(&self, now: Instant) -> u64 {
        if self.next > now {
            return 0;
        }
        let now = (now - self.origin).nanos() as f64;
        let pieces = self.pieces[self.piece..].iter().take_while(|piece| piece.start < now);
        1 + pieces.map(|piece| piece.expected(self.time, now)).sum::<f64>() as u64
    }

    /// Passes over the arrivals due by `now`. `each` is given a time, and how many arrive from it on.
    pub(super) fn skip_to(&mut self, now: Instant, mut each: impl FnMut(Instant, u64)) {
        let mut left = self.overdue(now);
        let group = left.div_ceil(MOST_STEPS);
        while group > 1 && left > 0 {
            let count = group.min(left);
            each(self.next, count);
            self.travel(count as f64);
            left -= count;
        }
        while self.next <= now {
            each(self.next, 1);
            self.advance();
        }
    }

    #[inline]
    fn gap(&mut self, even: f64) -> f64 {
        if self.arrivals == Arrivals::Even {
            return even;
        }
        self.draws += 1;
        let uniform = ((draw(self.seed, self.draws) >> 11) + 1) as f64 / (1u64 << 53) as f64;
        -uniform.ln()
    }

    /// Moves on to where the integral of the rate has grown by `gap`.
    #[inline]
    fn travel(&mut self, mut gap: f64) {
        while self.piece + 1 < self.pieces.len() {
            let piece = &self.pieces[self.piece];
            let left = piece.expected(self.time, piece.end);
            if gap < left {
                break;
            }
            (gap, self.time, self.piece) = (gap - left, piece.end, self.piece + 1);
        }
        let piece = &self.pieces[self.piece];
        self.time += if piece.slope == 0.0 {
            if piece.rate > 0.0 { gap / piece.rate } else { f64::INFINITY }
        } else if gap > 0.0 {
            let rate = piece.rate_at(self.time);
            2.0 * gap / (rate + (rate * rate + 2.0 * piece.slope * gap).max(0.0).sqrt())
        } else {
            0.0
        };
        self.next = self.origin + Span::from_nanos(self.time as u64);
    }
}

#[cfg(test)]
mod tests {
    use super::super::share::divide;
    use super::*;
    use crate::Workload;

    const SECOND: Span = Span::from_secs(1);

    fn schedule(change: impl FnOnce(&mut LoadSpec)) -> Schedule {
        let mut spec = LoadSpec::new("198.18.0.1:7".parse().unwrap(), Workload::Rr { size: 1 }, 1);
        change(&mut spec);
        let mut schedule = Schedule::new(&spec, &divide(&spec, 0, 1)[0]);
        schedule.resume(Instant::ZERO);
        schedule
    }

    fn until(schedule: &mut Schedule, second: u64) -> Vec<u64> {
        let mut times = Vec::new();
        while schedule.next() < Instant::ZERO + SECOND * second {
            times.push(schedule.next().nanos());
            schedule.advance();
        }
        times
    }

    #[test]
    fn an_even_rate_does_not_drift() {
        for rate in [3.0, 100.0, 999_983.0] {
            let count = until(&mut schedule(|spec| spec.rate = Some(rate)), 2).len();
            assert!((count as f64 - 2.0 * rate).abs() <= 1.0, "{count} at {rate}");
        }
    }

    #[test]
    fn each_stage_sends_the_area_under_its_rate() {
        let mut schedule = schedule(|spec| {
            spec.stages = vec![
                Stage::Ramp { to: 1000.0, duration: SECOND * 2 },
                Stage::Hold { duration: SECOND },
                Stage::Step { to: 0.0, duration: SECOND },
                Stage::Step { to: 400.0, duration: SECOND },
                Stage::Ramp { to: 0.0, duration: SECOND },
            ];
        });
        assert!(schedule.overdue(Instant::ZERO + SECOND * 9).abs_diff(2600) <= 1);
        for (second, expected) in (1..).zip([250, 750, 1000, 0, 400, 200, 0]) {
            let count = until(&mut schedule, second).len();
            assert!(count.abs_diff(expected) <= 1, "{count} in second {second}");
        }
        assert_eq!(schedule.next(), Instant::NEVER);
    }

    #[test]
    fn a_backlog_of_any_length_is_skipped_whole_in_bounded_steps() {
        for rate in [1.0, 1000.0, 16_383.0, 40_001.0, 1e8] {
            let (mut schedule, mut steps) = (schedule(|spec| spec.rate = Some(rate)), Vec::new());
            let end = Instant::ZERO + SECOND - Span::from_nanos(5);
            schedule.skip_to(end, |due, count| steps.push((due, count)));
            assert_eq!(steps.iter().map(|(_, count)| count).sum::<u64>(), rate as u64);
            assert!(steps.len() as u64 <= MOST_STEPS + 1 && steps.is_sorted());
            assert_eq!(schedule.overdue(end), 0);
        }
    }

    #[test]
    fn nothing_arrives_after_the_end() {
        let mut schedule = schedule(|spec| spec.rate = Some(10.0));
        schedule.end_at(Instant::ZERO + Span::from_millis(1450));
        assert_eq!((until(&mut schedule, 9).len(), schedule.next()), (15, Instant::NEVER));
    }

    #[test]
    fn poisson_gaps_are_exponential_and_follow_the_seed() {
        let times = |seed| {
            let poisson = |spec: &mut LoadSpec| {
                (spec.rate, spec.arrivals, spec.seed) = (Some(1e5), Arrivals::Poisson, seed);
            };
            until(&mut schedule(poisson), 1)
        };
        let first = times(1);
        assert!(first.len().abs_diff(100_000) < 1000);
        let long = first.windows(2).filter(|pair| pair[1] - pair[0] > 10_000).count();
        assert!((long as f64 / first.len() as f64 - (-1f64).exp()).abs() < 0.01);
        assert_eq!(first, times(1));
        assert_ne!(first, times(2));
    }
}
