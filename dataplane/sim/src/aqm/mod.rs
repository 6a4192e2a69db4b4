//! The bottleneck's queue, under each kind of management.

mod codel;
mod dualpi2;
mod fq_codel;

use std::collections::VecDeque;

use tidemark_stack::wire::ip::Ecn;
use tidemark_stack::{Instant, Span};

use self::codel::Codel;
use self::dualpi2::DualPi2;
use self::fq_codel::FqCodel;
use crate::Aqm;
use crate::packet::Packet;

/// What an AQM does with the packet at the head of its queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Pass,
    /// Set CE, if the packet is ECN-capable.
    Mark,
    Drop,
}

impl Verdict {
    /// The congestion signal that `packet` can take.
    fn signal(packet: &Packet) -> Verdict {
        if packet.ecn() == Ecn::NotEct { Verdict::Drop } else { Verdict::Mark }
    }

    fn mark_if(due: bool) -> Verdict {
        if due { Verdict::Mark } else { Verdict::Pass }
    }
}

/// A packet that has left the queue.
pub(crate) struct Departure {
    pub packet: Packet,
    pub waited: Span,
    pub verdict: Verdict,
}

#[derive(Default)]
struct Fifo {
    packets: VecDeque<(Instant, Packet)>,
    bytes: u64,
}

impl Fifo {
    fn push(&mut self, now: Instant, packet: Packet) {
        self.bytes += packet.len();
        self.packets.push_back((now, packet));
    }

    fn pop(&mut self, now: Instant) -> Option<Departure> {
        let (arrived, packet) = self.packets.pop_front()?;
        self.bytes -= packet.len();
        Some(Departure { packet, waited: now - arrived, verdict: Verdict::Pass })
    }

    /// How long the first packet has waited.
    fn time(&self, now: Instant) -> Span {
        self.packets.front().map_or(Span::ZERO, |(arrived, _)| now - *arrived)
    }
}

/// Turns a likelihood into evenly spaced events: `recur()` of RFC 9332 Figure 4.
#[derive(Default)]
struct Recur(f64);

impl Recur {
    fn is_due(&mut self, likelihood: f64) -> bool {
        self.0 += likelihood;
        let due = self.0 > 1.0;
        if due {
            self.0 -= 1.0;
        }
        due
    }
}

/// `laqm()` of RFC 9332 Figure 5.
fn ramp(delay: Span, min: Span, max: Span) -> f64 {
    if delay >= max { 1.0 } else { (delay - min).nanos() as f64 / (max - min).nanos() as f64 }
}

enum Manager {
    None,
    Step(Span),
    Ramp(Span, Span, Recur),
    Codel(Codel),
    FqCodel(FqCodel),
    DualPi2(DualPi2),
}

pub(crate) struct Queue {
    /// The only queue, or DualPI2's Classic one.
    fifo: Fifo,
    manager: Manager,
    limit: u64,
}

impl Queue {
    pub fn new(aqm: Aqm, limit: u64) -> Queue {
        let manager = match aqm {
            Aqm::TailDrop => Manager::None,
            Aqm::Step { threshold } => Manager::Step(threshold),
            Aqm::Ramp { min, max } => Manager::Ramp(min, max, Recur::default()),
            Aqm::Codel { target, interval } => Manager::Codel(Codel::new(target, interval)),
            Aqm::FqCodel { target, interval } => Manager::FqCodel(FqCodel::new(target, interval)),
            Aqm::DualPi2 { target, l4s_min, l4s_max } => {
                Manager::DualPi2(DualPi2::new(target, l4s_min, l4s_max))
            }
        };
        Queue { fifo: Fifo::default(), manager, limit }
    }

    pub fn bytes(&self) -> u64 {
        match &self.manager {
            Manager::DualPi2(dual) => self.fifo.bytes + dual.l4s_bytes(),
            Manager::FqCodel(queues) => queues.bytes(),
            _ => self.fifo.bytes,
        }
    }

    /// Returns the packets for which there is no room. An empty queue takes a packet of any size.
    pub fn push(&mut self, now: Instant, packet: Packet) -> Vec<Packet> {
        let bytes = self.bytes();
        match &mut self.manager {
            Manager::FqCodel(queues) => return queues.push(now, packet, self.limit),
            _ if bytes > 0 && bytes + packet.len() > self.limit => return vec![packet],
            Manager::DualPi2(dual) => dual.push(now, &mut self.fifo, packet),
            _ => self.fifo.push(now, packet),
        }
        Vec::new()
    }

    pub fn pop(&mut self, now: Instant) -> Option<Departure> {
        let mut head = match &mut self.manager {
            Manager::DualPi2(dual) => return dual.pop(now, &mut self.fifo),
            Manager::FqCodel(queues) => return queues.pop(now),
            _ => self.fifo.pop(now)?,
        };
        head.verdict = match &mut self.manager {
            Manager::None | Manager::DualPi2(_) | Manager::FqCodel(_) => Verdict::Pass,
            Manager::Step(threshold) => Verdict::mark_if(head.waited > *threshold),
            Manager::Ramp(min, max, recur) => {
                Verdict::mark_if(recur.is_due(ramp(head.waited, *min, *max)))
            }
            Manager::Codel(codel) => codel.judge(now, &head, self.fifo.bytes),
        };
        Some(head)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::sample::data;

    /// How many of 100 packets are marked when each waits this long.
    fn marks(aqm: Aqm, micros: u64) -> usize {
        let mut queue = Queue::new(aqm, u64::MAX);
        (0..100).for_each(|_| drop(queue.push(Instant::ZERO, data(Ecn::Ect1, 0))));
        std::iter::from_fn(|| queue.pop(Instant::ZERO + Span::from_micros(micros)))
            .filter(|head| head.verdict == Verdict::Mark)
            .count()
    }

    #[test]
    fn a_step_marks_everything_above_its_threshold_and_nothing_else() {
        let step = Aqm::Step { threshold: Span::from_millis(1) };
        assert_eq!([1000, 1001].map(|wait| marks(step, wait)), [0, 100]);
    }

    #[test]
    fn a_ramp_marks_in_proportion_between_its_ends() {
        let ramp = Aqm::Ramp { min: Span::from_micros(800), max: Span::from_micros(1200) };
        // recur() fires above 1, not at it, so each count is one short.
        assert_eq!([800, 900, 1000, 1200].map(|wait| marks(ramp, wait)), [0, 24, 49, 99]);
    }

    #[test]
    fn a_full_queue_refuses_packets_until_one_leaves() {
        let mut queue = Queue::new(Aqm::TailDrop, 2500);
        let taken = [0; 3].map(|_| queue.push(Instant::ZERO, data(Ecn::Ect0, 0)).is_empty());
        assert_eq!(taken, [true, true, false]);
        queue.pop(Instant::ZERO);
        assert!(queue.push(Instant::ZERO, data(Ecn::Ect0, 0)).is_empty());
    }
}
