//! CoDel (RFC 8289), as a decision on each packet that leaves the queue.

use tidemark_stack::{Instant, Span};

use super::{Departure, Verdict};

pub(super) struct Codel {
    target: Span,
    interval: Span,
    /// When the delay will have been above the target for a whole interval.
    persistent_at: Option<Instant>,
    signalling: bool,
    next_signal: Instant,
    count: u32,
    /// The count with which the last episode began.
    first_count: u32,
    largest_packet: u64,
}

impl Codel {
    pub fn new(target: Span, interval: Span) -> Codel {
        Codel {
            target,
            interval,
            persistent_at: None,
            signalling: false,
            next_signal: Instant::ZERO,
            count: 0,
            first_count: 0,
            largest_packet: 0,
        }
    }

    /// `backlog` is the number of bytes left behind `head`.
    pub fn judge(&mut self, now: Instant, head: &Departure, backlog: u64) -> Verdict {
        self.largest_packet = self.largest_packet.max(head.packet.len());
        if head.waited < self.target || backlog <= self.largest_packet {
            self.persistent_at = None;
            self.signalling = false;
            return Verdict::Pass;
        }
        if now < *self.persistent_at.get_or_insert(now + self.interval) {
            return Verdict::Pass;
        }
        if !self.signalling {
            // A recent episode's rate is the best guess at what controls the queue.
            let gained = self.count - self.first_count;
            let is_recent = now - self.next_signal < self.interval * 16;
            self.count = if gained > 1 && is_recent { gained } else { 1 };
            self.first_count = self.count;
            self.signalling = true;
            self.next_signal = now;
        } else if now >= self.next_signal {
            self.count = self.count.saturating_add(1);
        } else {
            return Verdict::Pass;
        }
        let gap = self.interval.nanos() as f64 / f64::from(self.count).sqrt();
        self.next_signal += Span::from_nanos(gap as u64);
        Verdict::signal(&head.packet)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use tidemark_stack::wire::ip::Ecn;

    use super::*;
    use crate::packet::sample::data;

    fn codel() -> Codel {
        Codel::new(Span::from_millis(5), Span::from_millis(100))
    }

    /// The milliseconds at which a packet, of one each millisecond, is marked.
    fn marks(codel: &mut Codel, millis: Range<u64>, waited: u64, backlog: u64) -> Vec<u64> {
        let waited = Span::from_millis(waited);
        let head = Departure { packet: data(Ecn::Ect0, 0), waited, verdict: Verdict::Pass };
        let at = |ms| Instant::ZERO + Span::from_millis(ms);
        millis.filter(|ms| codel.judge(at(*ms), &head, backlog) == Verdict::Mark).collect()
    }

    #[test]
    fn signals_begin_after_an_interval_and_close_in_by_the_square_root() {
        // Gaps of 100, 100/√2, 100/√3 and 100/√4 ms.
        assert_eq!(marks(&mut codel(), 0..400, 5, 9000), [100, 200, 271, 329, 379]);
    }

    #[test]
    fn a_short_delay_or_a_single_packet_is_left_alone() {
        assert_eq!(marks(&mut codel(), 0..400, 4, 9000), []);
        assert_eq!(marks(&mut codel(), 0..400, 50, 1250), []);
    }

    #[test]
    fn an_episode_resumes_the_last_rate_only_within_sixteen_intervals() {
        for (start, gap) in [(500, 50), (5000, 100)] {
            let mut codel = codel();
            marks(&mut codel, 0..400, 5, 9000);
            marks(&mut codel, 400..401, 0, 9000);
            let marked = marks(&mut codel, start..start + 300, 5, 9000);
            assert_eq!(marked[..2], [start + 100, start + 100 + gap]);
        }
    }

    #[test]
    fn a_packet_that_cannot_be_marked_is_dropped() {
        let (mut codel, waited) = (codel(), Span::from_millis(9));
        let head = Departure { packet: data(Ecn::NotEct, 0), waited, verdict: Verdict::Pass };
        assert_eq!(codel.judge(Instant::ZERO, &head, 9000), Verdict::Pass);
        assert_eq!(codel.judge(Instant::from_nanos(100_000_000), &head, 9000), Verdict::Drop);
    }
}
