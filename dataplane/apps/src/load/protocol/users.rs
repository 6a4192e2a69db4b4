//! The users who play a list of steps, one on each connection.

use std::collections::VecDeque;

use tidemark_stack::Instant;

use crate::load::flow::{Flow, Request};
use crate::load::share::{Numbering, Share};
use crate::random::draw;
use crate::stream::Stream;
use crate::template::Values;

/// All that decides what a request says.
#[derive(Clone, Copy)]
pub(in crate::load) struct Cue {
    pub(super) step: u16,
    pub(super) target: u16,
    pub(super) values: Values,
    /// A random number, to choose a path or a payload with.
    pub(super) choice: u64,
    pub(super) now: Instant,
}

#[derive(Default)]
pub(super) struct User<T> {
    /// What `{connection}` stands for.
    number: u64,
    pub(super) next_step: u16,
    pub(super) state: T,
}

pub(in crate::load) struct Users<T> {
    /// For each target, those whose connection closed in the middle of the list.
    interrupted: Vec<VecDeque<User<T>>>,
    numbers: Numbering,
    seed: u64,
}

impl<T: Default> Users<T> {
    pub(in crate::load) fn new(targets: usize, share: &Share) -> Users<T> {
        let interrupted = std::iter::repeat_with(VecDeque::new).take(targets).collect();
        Users { interrupted, numbers: share.numbering(), seed: share.seed }
    }

    /// The user of a new connection to `target`: the one that was interrupted first, or else a new one.
    pub(super) fn arrive(&mut self, target: u16) -> User<T> {
        let interrupted = self.interrupted[usize::from(target)].pop_front();
        interrupted.unwrap_or_else(|| User { number: self.numbers.next(), ..User::default() })
    }

    /// A connection has ended. If its user `may_go_on` and has steps left, the next one takes them.
    pub(super) fn leave(&mut self, target: u16, user: User<T>, may_go_on: bool) {
        if may_go_on && user.next_step != 0 {
            self.interrupted[usize::from(target)].push_back(user);
        }
    }

    /// The same request gets the same cue when it is sent, answered, and sent again.
    #[inline(always)]
    pub(super) fn cue(
        &self,
        stream: &mut impl Stream<Flow>,
        user: &User<T>,
        request: &Request,
    ) -> Cue {
        let random = draw(self.seed, request.number);
        Cue {
            step: request.step.unwrap_or(0),
            target: stream.data().target,
            values: Values { connection: user.number, request: request.number, random },
            choice: draw(!self.seed, request.number),
            now: stream.now(),
        }
    }
}
