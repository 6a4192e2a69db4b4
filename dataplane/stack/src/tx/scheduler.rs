//! Which connection transmits next.
//!
//! Whatever a segment, a timer or the application has touched joins the *control ring*, and gets a
//! turn in the same pass. It sends its ACKs, handshake segments, FINs, resets and retransmissions in
//! that turn, and new data too if no other connection is waiting to send any. Otherwise it joins the
//! *data ring*, which is served round robin after the control ring. When the port cannot take both,
//! data still gets one turn in five. A client that is behind with its input sends less than it reads.

use std::collections::VecDeque;

use tidemark_tcp::Turn;
use tidemark_wire::hint::rarely;

use crate::{BURST, Instant, Span};

/// Bounds on one pass, so that input is never kept waiting for long.
const CONTROL_TURNS: usize = 16 * BURST;
const DATA_BUDGET: usize = 4 * BURST;
/// A turn that leaves data unsent costs this much of the budget, and any other costs one.
const LONG_TURN: usize = 2 * BURST;
/// Data is owed a turn for this many control turns that it waits through.
const CONTROL_PER_DATA: usize = 4;
/// Control turns go first until data is owed this much, which is more than one pass mostly has.
const MOST_DEBT: usize = 8 * BURST;
/// A connection that has waited this long in the data ring has its timers run. So a deadline that is
/// at least this far off when it joins, as a delayed ACK's is by default, needs no timer of its own.
const TIMER_CHECK_AFTER: Span = Span::from_millis(40);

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
}

impl Pass {
    /// Charges for a turn that left data unsent.
    pub fn on_long_turn(&mut self) {
        self.data_budget = self.data_budget.saturating_sub(LONG_TURN - 1);
    }
}

pub(crate) struct Scheduler {
    control: VecDeque<u32>,
    data: VecDeque<u32>,
    /// The control turns that data has waited through, and not been repaid for.
    debt: usize,
    /// Positions in the data ring count all that have ever joined it. These have left it, and these
    /// have had their timers run or have left.
    served: u64,
    checked: u64,
    /// For each pass in which some joined: when their timers are due, and the position after them.
    checks: VecDeque<(Instant, u64)>,
    is_behind: bool,
    credit: usize,
}

impl Scheduler {
    pub fn new(capacity: usize) -> Scheduler {
        Scheduler {
            control: VecDeque::with_capacity(capacity),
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
            self.control.push_back(index);
        }
    }

    /// Returns whether the data ring will have the slot's timers run by `deadline`.
    #[inline]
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

    #[inline]
    pub fn begin_pass(&self) -> Pass {
        let data_budget = match self.is_behind {
            false => DATA_BUDGET,
            true if self.data.is_empty() => BURST,
            true => BURST / 2,
        };
        Pass { control_turns: self.control.len().min(CONTROL_TURNS), data_budget }
    }

    #[inline(always)]
    pub fn next(&mut self, pass: &mut Pass) -> Option<Grant> {
        if rarely(!self.data.is_empty() || pass.data_budget == 0) {
            return self.next_under_load(pass);
        }
        pass.control_turns = pass.control_turns.checked_sub(1)?;
        pass.data_budget -= 1;
        Some(Grant { index: self.control.pop_front()?, turn: Turn::Data, from: Ring::Control })
    }

    #[inline(always)]
    fn next_under_load(&mut self, pass: &mut Pass) -> Option<Grant> {
        let may_send_data = pass.data_budget > 0 && !self.data.is_empty();
        if may_send_data && (pass.control_turns == 0 || self.debt >= MOST_DEBT) {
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
        self.debt += usize::from(may_send_data);
        Some(Grant { index: self.control.pop_front()?, turn: Turn::Control, from: Ring::Control })
    }

    /// The slot whose turn is `ahead` places off in the ring that `grant` came from.
    #[inline(always)]
    pub fn upcoming(&self, grant: Grant, ahead: usize) -> Option<u32> {
        if grant.from == Ring::Data { &self.data } else { &self.control }.get(ahead).copied()
    }

    /// The data turns that the ring has given so far.
    #[inline]
    pub fn served(&self) -> u64 {
        self.served
    }

    /// Ends a pass that began when [`Scheduler::served`] was `served_before`.
    #[inline]
    pub fn end_pass(&mut self, served_before: u64) {
        // Behind a long backlog, new work gets half of the turns, so that neither it nor the backlog starves.
        let turns = self.served.saturating_sub(served_before) as usize;
        self.credit = DATA_BUDGET.saturating_sub(self.len()).max(turns.div_ceil(2));
        if self.control.is_empty() {
            // This moves the ring's head back to its start, so it stays in a few lines of memory.
            self.control.clear();
            self.debt = 0;
        }
        if self.data.is_empty() {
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
