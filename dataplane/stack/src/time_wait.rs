//! Connections in TIME-WAIT. They expire in the order that they came, so a queue serves as their timer,
//! and they give their slots back at once.

use std::collections::VecDeque;

use tidemark_tcp::TimeWait;

use crate::table::{Hash, Key, Place, Table};
use crate::{Count, Instant, Span, Stats};

/// Tickets count entries, modulo what fits in a [`Place`].
const TICKETS: u32 = (1 << 31) - 1;
const EXPIRIES_PER_PASS: usize = 64;
/// How far ahead of its expiry an entry's place in the table is fetched.
const LOOK_AHEAD: usize = 8;

#[derive(Clone, Copy)]
pub(crate) struct Waiter {
    pub key: Key,
    pub hash: Hash,
    pub tcp: TimeWait,
    pub length: Span,
}

pub(crate) struct TimeWaits {
    /// One that was taken out early leaves a gap, marked by [`Instant::ZERO`].
    queue: VecDeque<(Instant, Waiter)>,
    first_ticket: u32,
    live: usize,
    limit: usize,
}

impl TimeWaits {
    /// `None` if there is no memory for `reserved` entries.
    pub fn new(limit: usize, reserved: usize) -> Option<TimeWaits> {
        let mut queue = VecDeque::new();
        queue.try_reserve_exact(reserved).ok()?;
        Some(TimeWaits { queue, first_ticket: 0, live: 0, limit })
    }

    pub fn len(&self) -> usize {
        self.live
    }

    #[inline]
    fn position(&self, ticket: u32) -> usize {
        (ticket.wrapping_sub(self.first_ticket) & TICKETS) as usize
    }

    #[inline]
    pub fn get(&self, ticket: u32) -> &Waiter {
        &self.queue[self.position(ticket)].1
    }

    pub fn get_mut(&mut self, ticket: u32) -> &mut Waiter {
        let position = self.position(ticket);
        &mut self.queue[position].1
    }

    /// Adds `waiter`, whose entry in the table is at `from`.
    #[inline]
    pub fn push(
        &mut self,
        now: Instant,
        waiter: Waiter,
        from: Place,
        table: &mut Table,
        stats: &mut Stats,
    ) {
        if self.limit == 0 || waiter.length == Span::ZERO {
            return table.remove(waiter.hash, from);
        }
        if self.queue.len() == self.limit && self.pop(table) {
            stats.count(Count::TimeWaitEvicted);
        }
        let ticket = self.first_ticket.wrapping_add(self.queue.len() as u32) & TICKETS;
        table.relocate(waiter.hash, from, Place::TimeWait(ticket));
        self.queue.push_back((now + waiter.length, waiter));
        self.live += 1;
    }

    /// Takes one out, and leaves its entry in the table to the caller.
    #[inline]
    pub fn take(&mut self, ticket: u32) -> Waiter {
        let position = self.position(ticket);
        let (expires, waiter) = &mut self.queue[position];
        *expires = Instant::ZERO;
        self.live -= 1;
        *waiter
    }

    /// Returns whether the first was live.
    #[inline]
    fn pop(&mut self, table: &mut Table) -> bool {
        let Some((expires, waiter)) = self.queue.pop_front() else { return false };
        if expires != Instant::ZERO {
            self.queue.get(LOOK_AHEAD).inspect(|(_, later)| table.prefetch(later.hash));
            table.remove(waiter.hash, Place::TimeWait(self.first_ticket));
            self.live -= 1;
        }
        self.first_ticket = (self.first_ticket + 1) & TICKETS;
        expires != Instant::ZERO
    }

    #[inline]
    pub fn next_expiry(&self) -> Instant {
        self.queue.front().map_or(Instant::NEVER, |(expires, _)| *expires)
    }

    #[inline]
    pub fn expire(&mut self, now: Instant, table: &mut Table) {
        for _ in 0..EXPIRIES_PER_PASS {
            if self.next_expiry() > now {
                break;
            }
            self.pop(table);
        }
    }
}
