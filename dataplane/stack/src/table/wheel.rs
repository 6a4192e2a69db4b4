//! A hierarchical timer wheel with one entry for each connection.
//!
//! It stores no times. An entry comes due when its bucket begins, which at the upper levels is before
//! its deadline; the owner then asks the connection for the true deadline and inserts it again. So
//! a deadline that moves later, as nearly all do, needs no change here at all.

use crate::Instant;

/// A tick is 2^12 ns, about 4 µs.
const TICK: u32 = 12;
const LEVEL_BITS: u32 = 6;
const BUCKETS: usize = 1 << LEVEL_BITS;
const LEVELS: usize = (u64::BITS - TICK).div_ceil(LEVEL_BITS) as usize;
/// The lists' heads come first among the nodes: one for each bucket, then the list that is due.
const DUE: u32 = (LEVELS * BUCKETS) as u32;
const HEADS: u32 = DUE + 1;
/// This holds at any time, since time zero is always due.
const NO_RECENT: (Instant, u32) = (Instant::ZERO, DUE);

/// A link in a circular list. One that is in no list points to itself.
#[derive(Clone, Copy)]
struct Node {
    previous: u32,
    next: u32,
}

pub(crate) struct Wheel {
    nodes: Vec<Node>,
    occupied: [u64; LEVELS],
    /// The tick up to which buckets have been made due.
    elapsed: u64,
    /// No bucket begins before this tick.
    earliest: u64,
    /// The last deadline and its list. Connections that open in one pass all have the same.
    recent: (Instant, u32),
}

impl Wheel {
    pub fn new(capacity: usize) -> Wheel {
        let mut nodes = Vec::with_capacity(capacity + HEADS as usize);
        nodes.extend((0..HEADS).map(|node| Node { previous: node, next: node }));
        Wheel { nodes, occupied: [0; LEVELS], elapsed: 0, earliest: u64::MAX, recent: NO_RECENT }
    }

    #[inline]
    fn join(&mut self, previous: u32, next: u32) {
        self.nodes[previous as usize].next = next;
        self.nodes[next as usize].previous = previous;
    }

    /// Has `entry` come due at `deadline`, or before. It leaves any place that it had.
    #[inline]
    pub fn insert(&mut self, entry: u32, deadline: Instant) {
        let node = entry + HEADS;
        match self.nodes.get(node as usize) {
            Some(link) if link.next == node => {}
            _ => self.make_free(entry),
        }
        if deadline != self.recent.0 {
            self.recent = (deadline, self.choose_list(deadline));
        }
        let head = self.recent.1;
        let previous = std::mem::replace(&mut self.nodes[head as usize].previous, node);
        self.nodes[previous as usize].next = node;
        self.nodes[node as usize] = Node { previous, next: head };
    }

    /// Leaves `entry` with a node that is in no list.
    #[inline(never)]
    fn make_free(&mut self, entry: u32) {
        while self.nodes.len() <= (entry + HEADS) as usize {
            let new = self.nodes.len() as u32;
            self.nodes.push(Node { previous: new, next: new });
        }
        self.remove(entry);
    }

    /// The head of the list for `deadline`, which from now on counts as occupied.
    #[inline(never)]
    fn choose_list(&mut self, deadline: Instant) -> u32 {
        let tick = deadline.nanos().div_ceil(1 << TICK);
        if tick <= self.elapsed {
            return DUE;
        }
        let level = (tick ^ self.elapsed).ilog2() / LEVEL_BITS;
        let start = tick >> (level * LEVEL_BITS);
        self.occupied[level as usize] |= 1 << (start % BUCKETS as u64);
        self.earliest = self.earliest.min(start << (level * LEVEL_BITS));
        level * BUCKETS as u32 + (start % BUCKETS as u64) as u32
    }

    #[inline]
    pub fn remove(&mut self, entry: u32) {
        let node = entry + HEADS;
        let Some(&Node { previous, next }) = self.nodes.get(node as usize) else { return };
        self.join(previous, next);
        self.nodes[node as usize] = Node { previous: node, next: node };
        if previous == next && next < DUE {
            self.occupied[next as usize / BUCKETS] &= !(1 << (next as usize % BUCKETS));
            self.recent = NO_RECENT;
        }
    }

    /// The first occupied bucket: its head, and the tick at which it begins.
    fn first_bucket(&self) -> Option<(u32, u64)> {
        let level = self.occupied.iter().position(|bits| *bits != 0)?;
        let (bucket, shift) = (self.occupied[level].trailing_zeros(), level as u32 * LEVEL_BITS);
        let above = self.elapsed >> shift & !(BUCKETS as u64 - 1);
        Some(((level * BUCKETS) as u32 + bucket, (above | u64::from(bucket)) << shift))
    }

    /// Makes due every bucket that has begun, whatever its length, in constant time each.
    #[inline]
    pub fn advance(&mut self, now: Instant) {
        let tick = now.nanos() >> TICK;
        while self.earliest <= tick {
            let first = self.first_bucket();
            self.earliest = first.map_or(u64::MAX, |(_, begins)| begins);
            if let Some((head, _)) = first.filter(|_| self.earliest <= tick) {
                let Node { previous: last, next: first } = self.nodes[head as usize];
                self.join(self.nodes[DUE as usize].previous, first);
                self.join(last, DUE);
                self.join(head, head);
                self.occupied[head as usize / BUCKETS] &= !(1 << (head as usize % BUCKETS));
            }
        }
        (self.elapsed, self.recent) = (tick, NO_RECENT);
    }

    /// The next entry that is due.
    #[inline]
    pub fn peek(&self) -> Option<u32> {
        self.nodes[DUE as usize].next.checked_sub(HEADS)
    }

    /// When something next comes due.
    pub fn next_due(&self) -> Instant {
        match self.first_bucket() {
            _ if self.peek().is_some() => Instant::ZERO,
            Some((_, tick)) => Instant::from_nanos(tick.saturating_mul(1 << TICK)),
            None => Instant::NEVER,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_deadline_fires_though_its_bucket_was_emptied_or_made_due_since_its_last_use() {
        let (mut wheel, deadline) = (Wheel::new(2), Instant::from_nanos(1 << 20));
        wheel.insert(0, deadline);
        wheel.remove(0);
        wheel.insert(1, deadline);
        assert_eq!(wheel.next_due(), deadline);
        wheel.advance(deadline);
        wheel.insert(0, deadline);
        wheel.remove(1);
        assert_eq!(wheel.peek(), Some(0));
    }

    proptest! {
        #[test]
        fn each_deadline_fires_once_within_a_tick(spans in prop::collection::vec((0..50u32, any::<u64>()), 1..50)) {
            let deadlines: Vec<_> = spans.iter().map(|(bits, span)| Instant::from_nanos(span % (2 << bits))).collect();
            let mut wheel = Wheel::new(deadlines.len());
            for (entry, deadline) in (0..).zip(&deadlines) {
                wheel.insert(entry, Instant::from_nanos(1 << 55));
                wheel.insert(entry, *deadline);
            }
            let (mut now, mut fired) = (Instant::ZERO, 0);
            while wheel.next_due() != Instant::NEVER {
                now = now.max(wheel.next_due());
                wheel.advance(now);
                while let Some(entry) = wheel.peek() {
                    let deadline = deadlines[entry as usize];
                    if deadline > now {
                        wheel.insert(entry, deadline);
                    } else {
                        wheel.remove(entry);
                        prop_assert!((now - deadline).nanos() < 1 << TICK);
                        fired += 1;
                    }
                }
            }
            prop_assert_eq!(fired, deadlines.len());
        }
    }
}
