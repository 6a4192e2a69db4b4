//! The connections that wait for their turn to send, first come first served.

use crate::{Instant, Span};

const SHORT_WAIT: Span = Span::from_millis(1);

#[derive(Default)]
pub(crate) struct Ready {
    slots: Vec<u32>,
    /// How many at the front have had their turn.
    served: usize,
    /// One place in the queue is timed at a time: how many are ahead of it, and since when.
    timed: (usize, Instant),
    /// How long the last such place waited.
    wait: Span,
    /// How many at the front were hurried there.
    hurried: usize,
    /// The turns of the last pass that went to the others.
    progress: usize,
}

impl Ready {
    #[inline]
    pub fn len(&self) -> usize {
        self.slots.len() - self.served
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline(always)]
    pub fn push(&mut self, index: u32) {
        self.slots.push(index);
    }

    /// Moves the last to the front, if the wait is long and one that has been served has left a place.
    #[inline]
    pub fn hurry(&mut self, index: u32) {
        if self.wait > SHORT_WAIT
            && self.served > 0
            && self.slots[self.served..].last() == Some(&index)
        {
            self.slots.pop();
            self.served -= 1;
            self.slots[self.served] = index;
            self.hurried += 1;
        }
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Option<u32> {
        let index = *self.slots.get(self.served)?;
        self.served += 1;
        Some(index)
    }

    /// The one with `ahead` before it.
    #[inline(always)]
    pub fn peek(&self, ahead: usize) -> Option<u32> {
        self.slots.get(self.served + ahead).copied()
    }

    /// About how long a newcomer will wait.
    #[inline]
    pub fn wait(&self) -> Span {
        self.wait
    }

    /// How many may be hurried in this pass, if the others are to keep half of the turns.
    #[inline]
    pub fn room_to_hurry(&self) -> usize {
        if self.wait > SHORT_WAIT { self.progress } else { usize::MAX }
    }

    /// Notes that `turns` were taken. It forgets those served once they are the greater part, so that
    /// each is moved once at most.
    #[inline]
    pub fn end_pass(&mut self, turns: usize, now: Instant) {
        self.progress = turns.saturating_sub(self.hurried);
        self.hurried = self.hurried.saturating_sub(turns);
        let (ahead, since) = self.timed;
        (self.timed, self.wait) = match ahead {
            _ if self.is_empty() => ((0, now), Span::ZERO),
            0 => ((self.len(), now), self.wait),
            _ if ahead <= self.progress => ((self.len(), now), now - since),
            _ => ((ahead - self.progress, since), self.wait.max(now - since)),
        };
        if self.served > self.len() {
            self.slots.drain(..std::mem::take(&mut self.served));
        }
    }
}
