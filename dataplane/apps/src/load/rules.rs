//! The parts of the specification that a lane needs as it runs.

use tidemark_stack::{Profile, Span};

use crate::stream::Stream;
use crate::{LoadSpec, Workload};

pub(super) struct Rules {
    pub(super) lane: u8,
    pub(super) profile: Profile,
    pub(super) think: Span,
    /// A request waits for the schedule or a think time, and does not follow a response at once.
    pub(super) waits_between_requests: bool,
    pub(super) timeout: Option<Span>,
    pub(super) per_connection: Option<u32>,
    /// Each request has a connection of its own, and begins with the connect.
    pub(super) one_shot: bool,
    pub(super) reconnect: bool,
}

impl Rules {
    pub(super) fn new(spec: &LoadSpec, lane: u8) -> Rules {
        let entry = &spec.mix[usize::from(lane)];
        let makes_requests = entry.workload.makes_requests();
        let is_crr = matches!(entry.workload, Workload::Crr { .. });
        let per_connection = if is_crr { Some(1) } else { spec.requests_per_connection };
        Rules {
            lane,
            profile: Profile(entry.profile),
            think: if makes_requests { spec.think } else { Span::ZERO },
            waits_between_requests: makes_requests
                && (spec.think > Span::ZERO || spec.is_open_loop()),
            timeout: spec.timeout,
            per_connection,
            one_shot: makes_requests && per_connection == Some(1),
            reconnect: spec.reconnect,
        }
    }

    /// Sets the timer a timeout from now. A request that follows a response at once does not call
    /// this: the timer that is already set moves itself on when it fires.
    #[inline(always)]
    pub(super) fn arm<T>(&self, stream: &mut impl Stream<T>) {
        if let Some(timeout) = self.timeout {
            stream.set_timer(stream.now() + timeout);
        }
    }
}
