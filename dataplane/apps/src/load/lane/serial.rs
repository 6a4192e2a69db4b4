//! Drives connections that have one request at a time. The request lives in the connection's [`Flow`].

use tidemark_stack::{CloseReason, Host, Instant, Span};

use super::Driver;
use super::common::Common;
use crate::load::flow::{Flow, Outcome, Phase, Request};
use crate::load::protocol::SerialProtocol;
use crate::stream::{Stream, Transport};
use crate::{Counter, Results};

pub(super) struct Serial<P> {
    protocol: P,
}

impl<P: SerialProtocol> Serial<P> {
    pub(super) fn new(protocol: P) -> Serial<P> {
        Serial { protocol }
    }

    #[inline(always)]
    fn send(&mut self, stream: &mut impl Stream<Flow>, due: Instant, results: &mut Results) {
        let flow = stream.data();
        (flow.started, flow.progress, flow.phase) = (due, 0, Phase::Awaiting);
        match self.protocol.send(stream) {
            Some(length) => results.counters[Counter::BytesQueued] += length,
            None => {
                stream.data().phase = Phase::Unsent;
                stream.notify_writable();
            }
        }
    }

    /// Queues the request of a connection that is still opening.
    #[inline(never)]
    pub(super) fn send_early(&mut self, stream: &mut impl Stream<Flow>, results: &mut Results) {
        // An empty queue takes any request.
        results.counters[Counter::BytesQueued] += self.protocol.send(stream).unwrap_or(0);
    }

    /// Sends a request that has waited, for its connection or for the schedule.
    #[inline(always)]
    fn send_waiting(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        request: Request,
        results: &mut Results,
    ) {
        lane.rules.arm(stream);
        self.send(stream, request.due, results);
        lane.requests.watchdog.on_sent(stream, request);
    }

    #[inline(never)]
    fn on_data_outside_a_request(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        bytes: &[u8],
        results: &mut Results,
    ) {
        let Some(cause) = self.protocol.judge_surplus(bytes) else { return };
        match stream.data().phase {
            // Some HTTP servers say 408 before they close an idle connection.
            Phase::Ready if cause != Counter::RequestCorrupt => lane.dismiss(stream),
            Phase::Ready => lane.abandon(stream, cause, results),
            Phase::Unsent => self.fail(lane, stream, cause, results),
            _ => {}
        }
    }

    #[inline(always)]
    fn conclude(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        outcome: Outcome,
        results: &mut Results,
    ) {
        let request = stream.data().request();
        let is_last = match outcome {
            Outcome::Pending => return,
            Outcome::Failed(cause) => {
                return self.fail(lane, &mut stream.reborrow(), cause, results);
            }
            Outcome::Answered { miss: Some(cause), is_last } => {
                count_failed(lane, &mut stream.reborrow(), cause, results);
                is_last
            }
            Outcome::Answered { miss: None, is_last } => {
                lane.requests.count_completed(stream, request, results);
                is_last
            }
        };
        let (now, flow) = (stream.now(), stream.data());
        flow.requests = flow.requests.wrapping_add(1);
        if is_last || u64::from(flow.requests) >= lane.request_limit {
            if lane.rules.think > Span::ZERO {
                wait(lane, stream, now + lane.rules.think);
            }
        } else if lane.rules.waits_between_requests {
            return wait(lane, stream, now + lane.rules.think);
        } else if lane.requests.start_unpaced() {
            return self.send(stream, now, results);
        }
        lane.close(stream);
    }

    #[cold]
    fn fail(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        cause: Counter,
        results: &mut Results,
    ) {
        self.protocol.release(stream.data());
        count_failed(lane, stream, cause, results);
        lane.abandon(stream, cause, results);
    }

    fn may_retry(&self, lane: &Common, flow: &Flow) -> bool {
        self.protocol.is_idempotent() && lane.may_retry(flow, flow.request())
    }
}

#[cold]
#[inline(never)]
fn count_failed(
    lane: &mut Common,
    stream: &mut impl Stream<Flow>,
    cause: Counter,
    results: &mut Results,
) {
    let request = stream.data().request();
    lane.requests.count_failed(stream, request, cause, results);
}

#[inline(always)]
fn wait(lane: &mut Common, stream: &mut impl Stream<Flow>, from: Instant) {
    stream.data().phase = Phase::Ready;
    lane.wait(stream, from);
}

impl<P: SerialProtocol> Driver for Serial<P> {
    #[inline(always)]
    fn on_open(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        let now = stream.now();
        if let Some(request) = lane.request_of_new(stream.data()) {
            if lane.rules.sends_early {
                stream.data().phase = Phase::Awaiting;
            } else {
                self.send(stream, request.due, results);
            }
            if lane.requests.pacer.is_some() {
                lane.requests.watchdog.on_sent(stream, request);
            }
        } else if let Some(request) = lane.requests.retries.pop_front() {
            self.send_waiting(lane, stream, request, results);
        } else if let Some(pacer) = &mut lane.requests.pacer {
            pacer.run(now);
            wait(lane, stream, now);
        } else if lane.requests.start_unpaced() {
            self.send(stream, now, results);
        } else {
            lane.close(stream);
        }
    }

    #[inline(always)]
    fn on_data(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        bytes: &[u8],
        results: &mut Results,
    ) -> usize {
        let (phase, request) = (stream.data().phase, stream.data().request());
        if !matches!(phase, Phase::Awaiting | Phase::Receiving) {
            self.on_data_outside_a_request(lane, &mut stream.reborrow(), bytes, results);
            return bytes.len();
        }
        lane.requests.watchdog.on_answer(stream, request);
        let outcome = self.protocol.receive(stream, bytes, results);
        if outcome == Outcome::Pending && phase == Phase::Awaiting {
            lane.requests.count_first_byte(request, stream.now(), results);
            stream.data().phase = Phase::Receiving;
        }
        self.conclude(lane, stream, outcome, results);
        bytes.len()
    }

    fn on_finished(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        if stream.data().phase == Phase::Ready {
            lane.dismiss(stream);
        } else if self.may_retry(lane, stream.data()) {
            let request = stream.data().request();
            lane.retry(stream, request, results);
            lane.close(stream);
        } else {
            let outcome = self.protocol.on_finished(stream.data(), results);
            self.conclude(lane, stream, outcome, results);
        }
    }

    fn on_writable(
        &mut self,
        _: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        let Flow { started, phase, .. } = *stream.data();
        if phase == Phase::Unsent {
            self.send(stream, started, results);
        }
    }

    fn on_timer(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        let request = stream.data().request();
        if stream.data().phase != Phase::Ready && lane.rules.has_timed_out(stream, request) {
            self.fail(lane, stream, Counter::RequestTimedOut, results);
        }
    }

    fn on_lost(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        reason: CloseReason,
        results: &mut Results,
    ) {
        let request = stream.data().request();
        self.protocol.release(stream.data());
        match (stream.data().phase, reason) {
            (Phase::Ready, _) => lane.count_lost_idle(stream, reason, results),
            (_, CloseReason::Aborted) => lane.requests.count_cut_off(stream, request, results),
            (_, CloseReason::Reset) if self.may_retry(lane, stream.data()) => {
                lane.retry(stream, request, results)
            }
            _ => count_failed(lane, stream, Counter::RequestReset, results),
        }
    }

    #[inline]
    fn poll(
        &mut self,
        lane: &mut Common,
        host: &mut Host<Flow>,
        transport: &mut impl Transport<Flow>,
        results: &mut Results,
    ) -> Instant {
        lane.give_turns(host, results, |lane, conn, request, results| {
            transport.with(conn, |stream| {
                match request {
                    Some(request) => self.send_waiting(lane, stream, request, results),
                    None => {
                        // It waits no longer, so it is to be replaced at once if a retry needs that.
                        stream.data().phase = Phase::Awaiting;
                        lane.close(stream);
                    }
                }
                request.is_some()
            })
        })
    }

    fn wind_down(&mut self, lane: &mut Common, stream: &mut impl Stream<Flow>, _: &mut Results) {
        if stream.data().phase == Phase::Ready {
            lane.close(stream);
        }
    }
}
