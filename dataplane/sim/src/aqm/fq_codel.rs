//! FQ-CoDel (RFC 8290): connections are hashed to queues, which take turns by deficit round robin.

use std::collections::{BTreeMap, VecDeque};

use tidemark_stack::{Instant, Span};

use super::codel::Codel;
use super::{Departure, Fifo, Verdict};
use crate::packet::Packet;

/// The defaults of §5.2: 1024 queues, and a quantum of one Ethernet frame.
const QUEUE_BITS: u32 = 10;
const QUANTUM: i64 = 1514;
/// The most packets that one overflow drops (§4.1).
const MOST_SHED: usize = 64;

struct FlowQueue {
    fifo: Fifo,
    codel: Codel,
    credits: i64,
    is_listed: bool,
}

pub(super) struct FqCodel {
    target: Span,
    interval: Span,
    queues: BTreeMap<u16, FlowQueue>,
    new: VecDeque<u16>,
    old: VecDeque<u16>,
    bytes: u64,
}

/// A flow stands for its pair of addresses, so this is a hash of the five-tuple.
fn classify(packet: &Packet) -> u16 {
    let (source, destination) = packet.ports();
    let tuple = u64::from(packet.flow) << 32 | u64::from(source) << 16 | u64::from(destination);
    (fastrand::Rng::with_seed(tuple).u64(..) >> (64 - QUEUE_BITS)) as u16
}

impl FqCodel {
    pub fn new(target: Span, interval: Span) -> FqCodel {
        let (queues, new, old) = Default::default();
        FqCodel { target, interval, queues, new, old, bytes: 0 }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// §4.1. Returns what it dropped to come back under `limit`.
    pub fn push(&mut self, now: Instant, packet: Packet, limit: u64) -> Vec<Packet> {
        let (index, limit) = (classify(&packet), limit.max(packet.len()));
        let queue = self.queues.entry(index).or_insert_with(|| FlowQueue {
            fifo: Fifo::default(),
            codel: Codel::new(self.target, self.interval),
            credits: 0,
            is_listed: false,
        });
        self.bytes += packet.len();
        queue.fifo.push(now, packet);
        if !std::mem::replace(&mut queue.is_listed, true) {
            queue.credits = QUANTUM;
            self.new.push_back(index);
        }
        let mut shed = Vec::new();
        while self.bytes > limit
            && let Some(fattest) = self.queues.values_mut().max_by_key(|queue| queue.fifo.bytes)
        {
            let count = (fattest.fifo.packets.len() / 2).clamp(1, MOST_SHED);
            for head in std::iter::from_fn(|| fattest.fifo.pop(now)).take(count) {
                self.bytes -= head.packet.len();
                shed.push(head.packet);
            }
        }
        shed
    }

    /// §4.2.
    pub fn pop(&mut self, now: Instant) -> Option<Departure> {
        loop {
            let is_new = !self.new.is_empty();
            let list = if is_new { &mut self.new } else { &mut self.old };
            let index = *list.front()?;
            let queue = self.queues.get_mut(&index)?;
            if queue.credits <= 0 {
                queue.credits += QUANTUM;
            } else if let Some(mut head) = queue.fifo.pop(now) {
                self.bytes -= head.packet.len();
                head.verdict = queue.codel.judge(now, &head, queue.fifo.bytes);
                if head.verdict != Verdict::Drop {
                    queue.credits -= head.packet.len() as i64;
                }
                return Some(head);
            } else {
                // A new queue that has emptied goes round as an old one, so that it cannot starve them.
                queue.is_listed = is_new;
            }
            list.pop_front();
            if queue.is_listed {
                self.old.push_back(index);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tidemark_stack::wire::ip::Ecn;

    use super::*;
    use crate::packet::sample::{data, label};

    fn filled(flows: &[u32], limit: u64) -> (FqCodel, Vec<Packet>) {
        let mut queue = FqCodel::new(Span::from_millis(5), Span::from_millis(100));
        let shed = (0..).zip(flows).flat_map(|(label, flow)| push(&mut queue, *flow, label, limit));
        let shed = shed.collect();
        (queue, shed)
    }

    fn push(queue: &mut FqCodel, flow: u32, label: u32, limit: u64) -> Vec<Packet> {
        let mut packet = data(Ecn::Ect0, label);
        packet.flow = flow;
        queue.push(Instant::ZERO, packet, limit)
    }

    fn served(queue: &mut FqCodel, count: usize) -> Vec<u32> {
        let heads = std::iter::from_fn(|| queue.pop(Instant::ZERO));
        heads.take(count).map(|head| head.packet.flow).collect()
    }

    #[test]
    fn backlogged_queues_are_served_a_quantum_at_a_time() {
        let (mut queue, _) = filled(&[[0; 20], [1; 20]].concat(), u64::MAX);
        // After two packets of 1,250 bytes a queue owes 986, and each turn pays off 264 of that.
        assert_eq!(served(&mut queue, 14), [0, 0, 1, 1, 0, 1, 0, 1, 0, 1, 0, 0, 1, 1]);
    }

    #[test]
    fn a_sparse_flow_goes_first_but_cannot_starve_the_others() {
        let (mut queue, _) = filled(&[0; 20], u64::MAX);
        served(&mut queue, 3);
        push(&mut queue, 1, 0, u64::MAX);
        assert_eq!(served(&mut queue, 2), [1, 0]);
        (0..9).for_each(|label| drop(push(&mut queue, 1, label, u64::MAX)));
        assert!(served(&mut queue, 4).contains(&0));
    }

    #[test]
    fn an_overflow_drops_half_of_the_longest_queue_from_its_head() {
        let (queue, shed) = filled(&[0, 0, 0, 0, 0, 0, 1, 1, 1], 8 * 1250);
        assert_eq!(Vec::from_iter(shed.iter().map(label)), [0, 1, 2]);
        assert_eq!(queue.bytes(), 6 * 1250);
    }
}
