//! One connection's place in its workload.

use tidemark_stack::Instant;

use crate::Counter;
use crate::pool::Slot;
use crate::random::draw;
use crate::stream::Stream;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    /// Its handshake is in flight.
    Connecting,
    /// It is open, with no request.
    Ready,
    /// Its request waits for room in the stack.
    Unsent,
    /// Its request is queued, and no byte of the response has come.
    Awaiting,
    /// Part of the response has come.
    Receiving,
    /// It streams, or idles.
    Streaming,
    /// All of its fixed transfer is queued, and the peer's close will complete it.
    Draining,
    /// It is accounted for, and only the stack has yet to finish with it.
    #[default]
    Closing,
}

/// What a [`Load`](super::Load) keeps for each connection.
#[derive(Debug, Default)]
pub struct Flow {
    /// When the request or transfer was meant to start.
    pub(super) started: Instant,
    /// While connecting, when that began. Then the bytes moved, or else [`Flow::slot`] and
    /// [`Flow::waiting`].
    pub(super) progress: u64,
    /// The requests completed, modulo 2^32. A stream makes none, and may keep a slot in a pool here.
    pub(super) requests: u32,
    pub(super) target: u16,
    pub(super) lane: u8,
    pub(super) phase: Phase,
}

const _: () = assert!(size_of::<Flow>() <= 24);

impl Flow {
    /// Its workload's place in the mix.
    pub fn workload(&self) -> usize {
        self.lane.into()
    }

    /// The request or transfer of a connection that has one at a time.
    #[inline(always)]
    pub(super) fn request(&self) -> Request {
        Request {
            has_first_byte: !matches!(self.phase, Phase::Awaiting | Phase::Unsent),
            ..Request::due_at(self.started)
        }
    }

    /// Where its protocol keeps more state.
    #[inline(always)]
    pub(super) fn slot(&self) -> Option<Slot> {
        Slot::new(self.progress as u32)
    }

    #[inline(always)]
    pub(super) fn set_slot(&mut self, slot: Option<Slot>) {
        self.progress = u64::from(self.waiting()) << 32 | u64::from(slot.map_or(0, Slot::get));
    }

    pub(super) fn take_slot(&mut self) -> Option<Slot> {
        let slot = self.slot();
        self.set_slot(None);
        slot
    }

    /// How many turns a multiplexed connection is waiting for.
    #[inline(always)]
    pub(super) fn waiting(&self) -> u32 {
        (self.progress >> 32) as u32
    }

    #[inline(always)]
    pub(super) fn add_waiting(&mut self, turns: i64) {
        self.progress = self.progress.wrapping_add_signed(turns << 32);
    }

    /// A random number that belongs to the request in flight. Deriving it saves storing it.
    #[inline(always)]
    pub(super) fn salt(stream: &mut impl Stream<Flow>, seed: u64) -> u64 {
        let identity = (stream.id().index() as u64) << 32 | u64::from(stream.data().requests);
        draw(draw(seed, identity), stream.data().started.nanos())
    }
}

/// A request, from when it falls due until it is accounted for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Request {
    /// When it was meant to start.
    pub(super) due: Instant,
    /// When it left, where that is kept, and otherwise `due`.
    pub(super) sent: Instant,
    /// What `{request}` stands for, or 0 until it has a number.
    pub(super) number: u64,
    pub(super) step: Option<u16>,
    /// Whether it has been sent again after a connection failed, which happens only once.
    pub(super) was_lost: bool,
    /// How often a server has turned it away unprocessed.
    pub(super) refusals: u8,
    /// Whether part of its response came in an earlier segment.
    pub(super) has_first_byte: bool,
}

impl Request {
    #[inline(always)]
    pub(super) fn due_at(due: Instant) -> Request {
        Request {
            due,
            sent: due,
            number: 0,
            step: None,
            was_lost: false,
            refusals: 0,
            has_first_byte: false,
        }
    }
}

/// What became of a request when bytes, or the peer's close, arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Pending,
    /// Its response is whole.
    Answered {
        /// The check that the response missed, if any.
        miss: Option<Counter>,
        /// The connection may not be used again.
        is_last: bool,
    },
    /// It has failed, and so has the connection.
    Failed(Counter),
}

impl Outcome {
    pub(super) const COMPLETE: Outcome = Outcome::Answered { miss: None, is_last: false };
}
