//! The parts of the specification that a lane needs as it runs.

use tidemark_stack::{Instant, Profile, Span};

use super::flow::Request;
use crate::stream::Stream;
use crate::{Close, LoadSpec, Workload};

pub(super) struct Rules {
    pub(super) lane: u8,
    pub(super) profile: Profile,
    pub(super) think: Span,
    /// The pause after each step.
    thinks: Vec<Span>,
    /// The most requests in flight on a connection.
    pub(super) depth: u32,
    /// A request waits for the schedule or a think time, and does not follow a response at once.
    pub(super) waits_between_requests: bool,
    pub(super) timeout: Option<Span>,
    pub(super) per_connection: Option<u32>,
    /// Each request has a connection of its own, and begins with the connect.
    pub(super) one_shot: bool,
    /// A connection's first request begins with the connect: it is one-shot, or sends early.
    pub(super) opens_with_request: bool,
    /// That request is queued at once, for Fast Open to put on the SYN.
    pub(super) sends_early: bool,
    pub(super) reconnect: bool,
    pub(super) close: Close,
    pub(super) is_secure: bool,
    pub(super) is_http2: bool,
}

impl Rules {
    pub(super) fn new(spec: &LoadSpec, lane: u8) -> Rules {
        let entry = &spec.mix[usize::from(lane)];
        let makes_requests = entry.workload.makes_requests();
        let is_crr = matches!(entry.workload, Workload::Crr { .. });
        let per_connection = if is_crr { Some(1) } else { spec.requests_per_connection };
        let closes = matches!(&entry.workload, Workload::Http(request) if request.closes());
        let pipelines = matches!(entry.workload, Workload::Http(_) | Workload::ByteSteps(_));
        let one_shot = makes_requests && per_connection == Some(1);
        Rules {
            thinks: entry.workload.thinks().iter().map(|own| own.unwrap_or(spec.think)).collect(),
            depth: match (entry.http2, pipelines) {
                (true, _) => entry.streams,
                (false, true) => spec.pipeline,
                (false, false) => 1,
            },
            is_secure: entry.tls.is_some(),
            is_http2: entry.http2,
            close: spec.close,
            lane,
            profile: Profile(entry.profile),
            think: if makes_requests { spec.think } else { Span::ZERO },
            waits_between_requests: makes_requests
                && (spec.think > Span::ZERO || spec.is_open_loop()),
            timeout: spec.timeout,
            per_connection: if closes { Some(1) } else { per_connection },
            one_shot,
            opens_with_request: one_shot,
            sends_early: false,
            reconnect: spec.reconnect && !matches!(entry.workload, Workload::Iperf3(_)),
        }
    }

    #[inline(always)]
    pub(super) fn think_after(&self, step: Option<u16>) -> Span {
        step.and_then(|step| self.thinks.get(usize::from(step))).copied().unwrap_or(self.think)
    }

    /// Judges `request` when the timer fires. If it has time left, the timer is moved on.
    pub(super) fn has_timed_out<T>(&self, stream: &mut impl Stream<T>, request: Request) -> bool {
        let deadline = self.timeout.map_or(Instant::NEVER, |timeout| request.sent + timeout);
        if stream.now() < deadline {
            stream.set_timer(deadline);
        }
        stream.now() >= deadline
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
