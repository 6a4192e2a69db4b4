//! Connections in TIME-WAIT. They give their slots back at once, and mostly expire in the order that
//! they came, so a queue serves as their timer.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use tidemark_tcp::TimeWait;

use crate::table::index::{Hash, Index, Key, Place};
use crate::{Count, Instant, Span, Stats};

/// Ids count entries, modulo what fits in a [`Place`].
const ID_MASK: u32 = (1 << 31) - 1;
const EXPIRIES_PER_PASS: usize = 64;
/// How far ahead of its expiry an entry's place in the table is fetched.
const LOOK_AHEAD: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct TimeWaitEntry {
    pub key: Key,
    pub hash: Hash,
    pub tcp: TimeWait,
    pub length: Span,
}

pub(super) struct TimeWaits {
    /// An entry that was taken out early leaves a gap, marked by [`Instant::ZERO`].
    queue: VecDeque<(Instant, TimeWaitEntry)>,
    first_id: u32,
    /// The latest expiry in the queue.
    last_expiry: Instant,
    /// The entries that expire before one that is ahead of them, because their profiles differ.
    early: BinaryHeap<Reverse<(Instant, u32)>>,
    live: usize,
    limit: usize,
}

impl TimeWaits {
    /// `None` if there is no memory for `reserved` entries.
    pub fn new(limit: usize, reserved: usize) -> Option<TimeWaits> {
        let mut queue = VecDeque::new();
        queue.try_reserve_exact(reserved).ok()?;
        Some(TimeWaits {
            queue,
            first_id: 0,
            last_expiry: Instant::ZERO,
            early: BinaryHeap::new(),
            live: 0,
            limit,
        })
    }

    pub fn len(&self) -> usize {
        self.live
    }

    #[inline]
    fn position(&self, time_wait_id: u32) -> usize {
        (time_wait_id.wrapping_sub(self.first_id) & ID_MASK) as usize
    }

    #[inline]
    pub fn get(&self, time_wait_id: u32) -> &TimeWaitEntry {
        &self.queue[self.position(time_wait_id)].1
    }

    pub fn get_mut(&mut self, time_wait_id: u32) -> &mut TimeWaitEntry {
        let position = self.position(time_wait_id);
        &mut self.queue[position].1
    }

    /// Adds `entry`, whose entry in the table is at `from`.
    #[inline(always)]
    pub fn push(
        &mut self,
        now: Instant,
        entry: TimeWaitEntry,
        from: Place,
        table: &mut Index,
        stats: &mut Stats,
    ) {
        if self.limit == 0 || entry.length == Span::ZERO {
            return table.remove(entry.hash, from);
        }
        if self.queue.len() == self.limit && self.pop(table) {
            stats.count(Count::TimeWaitEvicted);
        }
        let time_wait_id = self.first_id.wrapping_add(self.queue.len() as u32) & ID_MASK;
        table.relocate(entry.hash, from, Place::TimeWait(time_wait_id));
        let expires = now + entry.length;
        self.queue.push_back((expires, entry));
        self.live += 1;
        if expires >= self.last_expiry {
            self.last_expiry = expires;
        } else {
            self.note_early(expires, time_wait_id);
        }
    }

    #[cold]
    fn note_early(&mut self, expires: Instant, id: u32) {
        let mut early = std::mem::take(&mut self.early);
        if early.len() >= 2 * self.limit {
            early.retain(|&Reverse((expires, id))| self.still_waits(expires, id));
        }
        early.push(Reverse((expires, id)));
        self.early = early;
    }

    fn still_waits(&self, expires: Instant, id: u32) -> bool {
        self.queue.get(self.position(id)).is_some_and(|(at, _)| *at == expires)
    }

    /// Takes an entry out, and leaves its entry in the table to the caller.
    #[inline]
    pub fn take(&mut self, time_wait_id: u32) -> TimeWaitEntry {
        let position = self.position(time_wait_id);
        let (expires, entry) = &mut self.queue[position];
        *expires = Instant::ZERO;
        self.live -= 1;
        *entry
    }

    /// Returns whether the first entry was live.
    #[inline(always)]
    fn pop(&mut self, table: &mut Index) -> bool {
        let Some((expires, entry)) = self.queue.pop_front() else { return false };
        if expires != Instant::ZERO {
            self.queue.get(LOOK_AHEAD).inspect(|(_, later)| table.prefetch(later.hash));
            table.remove(entry.hash, Place::TimeWait(self.first_id));
            self.live -= 1;
        }
        self.first_id = (self.first_id + 1) & ID_MASK;
        expires != Instant::ZERO
    }

    #[inline]
    pub fn next_expiry(&self) -> Instant {
        let first = self.queue.front().map_or(Instant::NEVER, |(expires, _)| *expires);
        self.early.peek().map_or(first, |Reverse((expires, _))| first.min(*expires))
    }

    #[inline]
    pub fn expire(&mut self, now: Instant, table: &mut Index) {
        for _ in 0..EXPIRIES_PER_PASS {
            if self.queue.front().is_some_and(|(expires, _)| *expires <= now) {
                self.pop(table);
            } else if let Some(&Reverse((expires, id))) = self.early.peek()
                && expires <= now
            {
                self.early.pop();
                if self.still_waits(expires, id) {
                    table.remove(self.take(id).hash, Place::TimeWait(id));
                }
            } else {
                break;
            }
        }
    }
}
