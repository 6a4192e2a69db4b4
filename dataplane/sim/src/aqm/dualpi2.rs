//! The DualQ Coupled PI2 AQM: RFC 9332 Appendix A, Figures 2, 3, 7 and 8.

use tidemark_stack::wire::ip::Ecn;
use tidemark_stack::{Instant, Span};

use super::{Departure, Fifo, Recur, Verdict, ramp};
use crate::packet::Packet;

/// k.
const COUPLING: f64 = 2.0;
const RTT_MAX: Span = Span::from_millis(100);
/// p_Cmax.
const CLASSIC_MAX: f64 = 1.0 / (COUPLING * COUPLING);
/// While both queues wait, the weighted round robin sends this many L4S bytes for each Classic one.
const L4S_WEIGHT: i64 = 15;

pub(super) struct DualPi2 {
    l4s: Fifo,
    target: Span,
    l4s_ramp: (Span, Span),
    /// Tupdate.
    period: Span,
    next_update: Instant,
    /// p'.
    base: f64,
    /// prevq.
    last_delay: Span,
    l4s_recur: Recur,
    classic_recur: Recur,
    /// The bytes that the L4S queue may send before the Classic one has a turn.
    credit: i64,
}

impl DualPi2 {
    pub fn new(target: Span, l4s_min: Span, l4s_max: Span) -> DualPi2 {
        let period = target.min(RTT_MAX / 3);
        DualPi2 {
            l4s: Fifo::default(),
            target,
            l4s_ramp: (l4s_min, l4s_max),
            period,
            next_update: Instant::ZERO + period,
            base: 0.0,
            last_delay: Span::ZERO,
            l4s_recur: Recur::default(),
            classic_recur: Recur::default(),
            credit: 0,
        }
    }

    pub fn l4s_bytes(&self) -> u64 {
        self.l4s.bytes
    }

    /// Runs the updates that fell due up to `now`. The queues have not changed since the last call,
    /// so each sees the delay that a timer would have seen.
    fn update(&mut self, now: Instant, classic: &Fifo) {
        while self.next_update <= now {
            let alpha = 0.1 * self.period.secs() / RTT_MAX.secs().powi(2);
            let beta = 0.3 / RTT_MAX.secs();
            let delay = classic.time(self.next_update).max(self.l4s.time(self.next_update));
            let change = alpha * (delay.secs() - self.target.secs())
                + beta * (delay.secs() - self.last_delay.secs());
            self.base = (self.base + change).clamp(0.0, 1.0);
            self.last_delay = delay;
            let is_at_rest = self.base == 0.0 && classic.bytes + self.l4s.bytes == 0;
            let skipped = (now - self.next_update).nanos() / self.period.nanos();
            // A wait above the target only grows, so p' stays at 1 and only the last update counts.
            let is_saturated = self.base == 1.0 && delay >= self.target;
            let periods = match (is_at_rest, is_saturated) {
                (true, _) => skipped + 1,
                (_, true) => skipped.max(1),
                _ => 1,
            };
            self.next_update += self.period * periods;
        }
    }

    pub fn push(&mut self, now: Instant, classic: &mut Fifo, packet: Packet) {
        self.update(now, classic);
        match packet.ecn() {
            Ecn::Ect1 | Ecn::Ce => self.l4s.push(now, packet),
            Ecn::NotEct | Ecn::Ect0 => classic.push(now, packet),
        }
    }

    pub fn pop(&mut self, now: Instant, classic: &mut Fifo) -> Option<Departure> {
        self.update(now, classic);
        let both_wait = i64::from(self.l4s.bytes > 0 && classic.bytes > 0);
        if classic.bytes == 0 || (self.l4s.bytes > 0 && self.credit >= 0) {
            let mut head = self.l4s.pop(now)?;
            self.credit -= both_wait * head.packet.len() as i64;
            head.verdict = self.judge_l4s(head.waited);
            Some(head)
        } else {
            let mut head = classic.pop(now)?;
            self.credit += both_wait * L4S_WEIGHT * head.packet.len() as i64;
            head.verdict = self.judge_classic(&head.packet);
            Some(head)
        }
    }

    fn judge_l4s(&mut self, waited: Span) -> Verdict {
        let coupled = COUPLING * self.base;
        if coupled >= 1.0 {
            // Overload: Classic drop, and a mark on all that remains.
            let is_dropped = self.l4s_recur.is_due(self.base * self.base);
            return if is_dropped { Verdict::Drop } else { Verdict::Mark };
        }
        let (min, max) = self.l4s_ramp;
        // Th_len: a packet that was alone in the queue is not marked for its wait.
        let native = if self.l4s.bytes > 0 { ramp(waited, min, max) } else { 0.0 };
        Verdict::mark_if(self.l4s_recur.is_due(native.max(coupled)))
    }

    fn judge_classic(&mut self, packet: &Packet) -> Verdict {
        let probability = self.base * self.base;
        match self.classic_recur.is_due(probability) {
            false => Verdict::Pass,
            true if probability >= CLASSIC_MAX => Verdict::Drop,
            true => Verdict::signal(packet),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::sample::data;

    fn at(millis: u64) -> Instant {
        Instant::ZERO + Span::from_millis(millis)
    }

    fn loaded(base: f64, packets: &[(Ecn, usize)]) -> (DualPi2, Fifo) {
        let (min, max) = (Span::from_micros(800), Span::from_micros(1200));
        let mut dual = DualPi2 { base, ..DualPi2::new(Span::from_millis(15), min, max) };
        let mut classic = Fifo::default();
        for (ecn, count) in packets {
            (0..*count).for_each(|_| dual.push(at(0), &mut classic, data(*ecn, 0)));
        }
        (dual, classic)
    }

    fn drain((mut dual, mut classic): (DualPi2, Fifo), now: Instant) -> Vec<Departure> {
        std::iter::from_fn(|| dual.pop(now, &mut classic)).collect()
    }

    /// Marks and drops among 1,025 packets that did not wait.
    fn signals(base: f64, ecn: Ecn) -> [usize; 2] {
        let heads = drain(loaded(base, &[(ecn, 1025)]), at(0));
        [Verdict::Mark, Verdict::Drop].map(|v| heads.iter().filter(|h| h.verdict == v).count())
    }

    #[test]
    fn the_base_probability_follows_figure_6_with_the_gains_of_figure_2() {
        // Tupdate = 15 ms, alpha = 0.15 Hz and beta = 3 Hz.
        let (mut dual, classic) = loaded(0.0, &[(Ecn::Ect0, 1)]);
        dual.update(at(15), &classic);
        assert!((dual.base - 3.0 * 0.015).abs() < 1e-12);
        dual.update(at(44), &classic);
        assert!((dual.base - (0.045 + 0.15 * 0.015 + 3.0 * 0.015)).abs() < 1e-12);
        dual.update(at(1 << 40), &Fifo::default());
        assert_eq!(dual.base, 0.0);
    }

    #[test]
    fn classic_gets_the_square_and_l4s_twice_the_base_probability() {
        assert_eq!(signals(0.125, Ecn::Ect0), [1024 / 64, 0]);
        assert_eq!(signals(0.125, Ecn::NotEct), [0, 1024 / 64]);
        assert_eq!(signals(0.125, Ecn::Ect1), [1024 / 4, 0]);
    }

    #[test]
    fn overload_drops_from_both_queues_alike() {
        assert_eq!(signals(0.5, Ecn::Ect0), [0, 256]);
        assert_eq!(signals(0.5, Ecn::Ect1), [1025 - 256, 256]);
    }

    #[test]
    fn the_native_ramp_spares_the_last_packet_in_the_queue() {
        let heads = drain(loaded(0.0, &[(Ecn::Ect1, 4)]), at(2));
        let verdicts: Vec<_> = heads.iter().map(|head| head.verdict).collect();
        assert_eq!(verdicts[1..], [Verdict::Mark, Verdict::Mark, Verdict::Pass]);
    }

    #[test]
    fn l4s_goes_first_but_leaves_classic_a_sixteenth() {
        let heads = drain(loaded(0.0, &[(Ecn::Ect0, 200), (Ecn::Ce, 200)]), at(0));
        assert_eq!(heads[0].packet.ecn(), Ecn::Ce);
        assert_eq!(heads[..160].iter().filter(|h| h.packet.ecn() == Ecn::Ect0).count(), 10);
    }
}
