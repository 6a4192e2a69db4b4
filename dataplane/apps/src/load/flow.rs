//! One connection's place in its workload.

use tidemark_stack::Instant;

use crate::Counter;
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
    /// While connecting, when that began. Then the bytes moved or, for HTTP, a slot in a pool.
    pub(super) progress: u64,
    /// The requests completed, modulo 2^32.
    pub(super) requests: u32,
    pub(super) target: u16,
    pub(super) lane: u8,
    pub(super) phase: Phase,
}

const _: () = assert!(size_of::<Flow>() <= 24);

impl Flow {
    /// The request or transfer of a connection that has one at a time.
    #[inline(always)]
    pub(super) fn request(&self) -> Request {
        Request { due: self.started, has_first_byte: self.phase != Phase::Awaiting }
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
    /// Whether part of its response came in an earlier segment.
    pub(super) has_first_byte: bool,
}

impl Request {
    #[inline(always)]
    pub(super) fn due_at(due: Instant) -> Request {
        Request { due, has_first_byte: false }
    }
}

/// What became of a request when bytes, or the peer's close, arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Pending,
    Complete,
    /// It is complete, and the connection may not be used again.
    Last,
    Failed(Counter),
}
