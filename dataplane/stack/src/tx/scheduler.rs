//! Which connection transmits next.
//!
//! Whatever a segment, a timer or the application has touched joins the *control ring*, and gets a
//! turn in the same pass. It sends its ACKs, handshake segments, FINs, resets and retransmissions in
//! that turn, and new data too if no other connection is waiting to send any. Otherwise it joins the
//! *data ring*, which is served round robin after the control ring. When the port cannot take both,
//! data still gets one turn in five. A client that is behind with its input sends less than it reads.
//!
//! While no data waits, a reply of one segment gets its turn at once, in `rx/segments.rs`.

use std::collections::VecDeque;

use tidemark_tcp::Turn;

use crate::{BURST, Instant, Span};

/// Bounds on one pass, so that input is never kept waiting for long.
const CONTROL_TURNS: usize = 16 * BURST;
const DATA_BUDGET: usize = 4 * BURST;
/// A turn that leaves data unsent costs this much of the budget, and any other costs one.
const LONG_TURN: usize = 2 * BURST;
/// Data is owed a turn for this many control turns that send while it waits.
const CONTROL_PER_DATA: usize = 4;
/// Control goes first until this many of its turns have overtaken waiting data.
const MOST_DEBT: usize = 8 * BURST;
/// A connection that has waited this long in the data ring has its timers run. So a deadline that is
/// at least this far off when it joins, as a waiting ACK's is by default, needs no timer of its own.
const TIMER_CHECK_AFTER: Span = Span::from_millis(100);

/// The rings that a slot is in. It is in each at most once.
#[derive(Clone, Copy, Default)]
pub(crate) struct Queued(u8);

impl Queued {
    /// Returns whether the slot was out of the ring.
    #[inline(always)]
    fn enter(&mut self, ring: Ring) -> bool {
        let was_out = self.0 & ring as u8 == 0;
        if was_out {
            self.0 |= ring as u8;
        }
        was_out
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ring {
    Control = 1,
    Data = 2,
}

/// A turn for one slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Grant {
    pub index: u32,
    pub turn: Turn,
    from: Ring,
}

impl Grant {
    /// A turn for the slot outside the rings, and so ahead of them.
    pub fn at_once(index: u32) -> Grant {
        Grant { index, turn: Turn::Control, from: Ring::Control }
    }

    /// Notes in the slot that it has left its ring.
    #[inline(always)]
    pub fn accept(self, queued: &mut Queued) {
        debug_assert!(queued.0 & self.from as u8 != 0, "a slot was in a ring without knowing it");
        queued.0 &= !(self.from as u8);
    }
}

/// What is left of one pass.
pub(crate) struct Pass {
    /// A connection that rejoins the control ring waits for the next pass.
    control_turns: usize,
    data_budget: usize,
    /// The turns that the data ring had given when the pass began.
    served_before: u64,
}

impl Pass {
    /// The port takes no more. Control turns go on until one has something to send.
    pub fn on_port_full(&mut self) {
        self.data_budget = 0;
    }

    /// Charges for a turn that left data unsent.
    pub fn on_long_turn(&mut self) {
        self.data_budget = self.data_budget.saturating_sub(LONG_TURN - 1);
    }
}

/// A queue that is mostly filled and then emptied. Joining and leaving are a store and a load.
struct Batches {
    leaving: Vec<u32>,
    /// How many of `leaving` have left.
    left: usize,
    joining: Vec<u32>,
}

impl Batches {
    #[inline]
    fn len(&self) -> usize {
        self.leaving.len() - self.left + self.joining.len()
    }

    /// Those at the front: all, unless an earlier batch has been left unfinished.
    #[inline]
    fn front(&mut self) -> &[u32] {
        if self.left == self.leaving.len() {
            self.leaving.clear();
            self.left = 0;
            std::mem::swap(&mut self.leaving, &mut self.joining);
        }
        &self.leaving[self.left..]
    }

    /// Takes the first of [`Batches::front`].
    #[inline(always)]
    fn pop(&mut self) -> Option<u32> {
        let index = *self.leaving.get(self.left)?;
        self.left += 1;
        Some(index)
    }

    fn push_front(&mut self, index: u32) {
        match self.left.checked_sub(1) {
            Some(place) => (self.leaving[place], self.left) = (index, place),
            None => self.joining.push(index),
        }
    }
}

pub(crate) struct Scheduler {
    control: Batches,
    data: VecDeque<u32>,
    /// The control turns that data has waited through, and not been repaid for.
    debt: usize,
    /// The entries that have ever left the data ring. Positions in it count from the first of those.
    served: u64,
    /// The entries that have had their timers run, or have left.
    checked: u64,
    /// For each pass in which some joined: when their timers are due, and the position after them.
    checks: VecDeque<(Instant, u64)>,
    is_behind: bool,
    credit: usize,
}

impl Scheduler {
    pub fn new(capacity: usize) -> Scheduler {
        Scheduler {
            control: Batches {
                leaving: Vec::with_capacity(capacity),
                left: 0,
                joining: Vec::with_capacity(capacity),
            },
            data: VecDeque::with_capacity(capacity),
            debt: 0,
            served: 0,
            checked: 0,
            checks: VecDeque::new(),
            is_behind: false,
            credit: DATA_BUDGET,
        }
    }

    /// The entries in both rings.
    #[inline]
    pub fn len(&self) -> usize {
        self.control.len() + self.data.len()
    }

    pub fn control_len(&self) -> usize {
        self.control.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many more connections can be given something to send without the wait growing.
    #[inline]
    pub fn credit(&self) -> usize {
        if self.is_behind { self.credit.min(BURST / 2) } else { self.credit }
    }

    /// Says whether this is a client that has more input waiting than the pass has read. What it sends
    /// comes back as input, so sending more would only move its queue into the network, where the wait
    /// looks like loss.
    #[inline]
    pub fn set_behind(&mut self, is_behind: bool) {
        self.is_behind = is_behind;
    }

    #[inline(always)]
    pub fn push_control(&mut self, index: u32, queued: &mut Queued) {
        if queued.enter(Ring::Control) {
            self.control.joining.push(index);
        }
    }

    /// Returns whether the data ring will have the slot's timers run by `deadline`.
    #[inline(always)]
    pub fn push_data(
        &mut self,
        index: u32,
        queued: &mut Queued,
        now: Instant,
        deadline: Instant,
    ) -> bool {
        if !queued.enter(Ring::Data) {
            return false;
        }
        self.data.push_back(index);
        let (due, end) = (now + TIMER_CHECK_AFTER, self.served + self.data.len() as u64);
        match self.checks.back_mut() {
            Some(last) if last.0 == due => last.1 = end,
            _ => self.checks.push_back((due, end)),
        }
        due <= deadline
    }

    /// The port refused a control segment, which goes first when there is room.
    pub fn retry_control(&mut self, index: u32, queued: &mut Queued) {
        if queued.enter(Ring::Control) {
            self.control.push_front(index);
        }
    }

    /// The port took nothing in this turn, so the slot keeps its place if that was in the data ring.
    pub fn retry_data(&mut self, grant: Grant, queued: &mut Queued) {
        if grant.from == Ring::Data && queued.enter(Ring::Data) {
            self.data.push_front(grant.index);
            self.served -= 1;
        }
    }

    /// `replies` frames have left already, each straight after the segment that it answers.
    #[inline]
    pub fn begin_pass(&self, replies: usize) -> Pass {
        let budget = match self.is_behind {
            false => DATA_BUDGET,
            true if self.data.is_empty() => BURST,
            true => BURST / 2,
        };
        let control_turns = self.control.len().min(CONTROL_TURNS);
        let data_budget =
            if self.data.is_empty() { budget.saturating_sub(replies) } else { budget };
        Pass { control_turns, data_budget, served_before: self.served }
    }

    /// Notes that a [`Turn::Control`] has used the port.
    #[inline]
    pub fn on_control_sent(&mut self) {
        self.debt += usize::from(self.is_data_waiting() && self.debt < MOST_DEBT);
    }

    #[inline(always)]
    pub fn is_data_waiting(&self) -> bool {
        !self.data.is_empty()
    }

    #[inline(always)]
    pub fn next(&mut self, pass: &mut Pass) -> Option<Grant> {
        let has_budget = pass.data_budget > 0;
        if has_budget
            && self.is_data_waiting()
            && (pass.control_turns == 0 || self.debt >= MOST_DEBT)
        {
            pass.data_budget -= 1;
            self.debt = self.debt.saturating_sub(CONTROL_PER_DATA);
            self.served += 1;
            return Some(Grant {
                index: self.data.pop_front()?,
                turn: Turn::Data,
                from: Ring::Data,
            });
        }
        pass.control_turns = pass.control_turns.checked_sub(1)?;
        self.control.front();
        let is_unopposed = has_budget && !self.is_data_waiting();
        pass.data_budget -= usize::from(is_unopposed);
        let turn = if is_unopposed { Turn::Data } else { Turn::Control };
        Some(Grant { index: self.control.pop()?, turn, from: Ring::Control })
    }

    /// The slot whose turn is `ahead` places off in the ring that `grant` came from.
    #[inline(always)]
    pub fn upcoming(&self, grant: Grant, ahead: usize) -> Option<u32> {
        match grant.from {
            Ring::Data => self.data.get(ahead).copied(),
            Ring::Control => self.control.leaving.get(self.control.left + ahead).copied(),
        }
    }

    #[inline]
    pub fn end_pass(&mut self, pass: &Pass) {
        // Behind a long backlog, new work gets one turn for every two of the backlog's, so neither starves.
        let turns = self.served.saturating_sub(pass.served_before) as usize;
        self.credit = DATA_BUDGET.saturating_sub(self.len()).max(turns.div_ceil(2));
        if self.control.len() == 0 || self.data.is_empty() {
            self.debt = 0;
        }
        if self.data.is_empty() {
            // This moves the ring's head back to its start, so that it stays in a few lines of memory.
            self.data.clear();
            self.checks.clear();
        }
    }

    /// When [`Scheduler::next_timer_check`] next has a slot.
    #[inline]
    pub fn timer_check_at(&self) -> Instant {
        self.checks.front().map_or(Instant::NEVER, |(due, _)| *due)
    }

    /// The next slot that has waited in the data ring long enough to have its timers run, and the slot
    /// `ahead` places behind it.
    #[inline]
    pub fn next_timer_check(&mut self, now: Instant, ahead: usize) -> Option<(u32, Option<u32>)> {
        loop {
            let &(due, end) = self.checks.front()?;
            self.checked = self.checked.max(self.served);
            if self.checked >= end {
                self.checks.pop_front();
            } else if due > now {
                return None;
            } else {
                let place = (self.checked - self.served) as usize;
                self.checked += 1;
                return Some((self.data[place], self.data.get(place + ahead).copied()));
            }
        }
    }
}

#[cfg(test)]
mod tests;
