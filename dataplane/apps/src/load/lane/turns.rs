//! Connections that wait, each until its own time, and then in the order of those times.

use std::cmp::Ordering;
use std::collections::{BinaryHeap, VecDeque};

use tidemark_stack::{ConnId, Instant};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Turn {
    pub(super) from: Instant,
    pub(super) id: ConnId,
}

/// The earliest is the greatest, for a heap.
impl Ord for Turn {
    fn cmp(&self, other: &Turn) -> Ordering {
        (other.from, other.id.index()).cmp(&(self.from, self.id.index()))
    }
}

impl PartialOrd for Turn {
    fn partial_cmp(&self, other: &Turn) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Default)]
pub(super) struct Turns {
    /// When all wait equally long, every turn is here.
    in_order: VecDeque<Turn>,
    /// Those that are earlier than a turn that was added before them.
    overtaking: BinaryHeap<Turn>,
}

impl Turns {
    pub(super) fn len(&self) -> usize {
        self.in_order.len() + self.overtaking.len()
    }

    #[inline(always)]
    pub(super) fn push(&mut self, turn: Turn) {
        match self.in_order.back() {
            Some(last) if turn.from < last.from => self.overtake(turn),
            _ => self.in_order.push_back(turn),
        }
    }

    #[inline(never)]
    fn overtake(&mut self, turn: Turn) {
        self.overtaking.push(turn);
    }

    #[inline]
    fn is_overtaken(&self) -> bool {
        let Some(overtaking) = self.overtaking.peek() else { return false };
        self.in_order.front().is_none_or(|first| overtaking.from < first.from)
    }

    #[inline]
    pub(super) fn first(&self) -> Option<Turn> {
        if self.is_overtaken() { self.overtaking.peek() } else { self.in_order.front() }.copied()
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<Turn> {
        if self.is_overtaken() { self.overtaking.pop() } else { self.in_order.pop_front() }
    }

    pub(super) fn retain(&mut self, mut keep: impl FnMut(ConnId) -> bool) {
        self.in_order.retain(|turn| keep(turn.id));
        self.overtaking.retain(|turn| keep(turn.id));
    }
}
