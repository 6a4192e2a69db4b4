//! Drives connections whose protocol keeps the requests, and may have several in flight.
//!
//! A connection has room for some number of requests. Each place is in flight, or waits in the lane's
//! queue for its turn, or is filled at once.

use tidemark_stack::{CloseReason, Host, Instant, Span};

use super::Driver;
use super::common::Common;
use crate::load::flow::{Flow, Phase, Request};
use crate::load::protocol::{Ending, Event, MultiplexedProtocol};
use crate::load::share::{Numbering, Share};
use crate::stream::{Stream, Transport};
use crate::{Counter, Results};

/// A request that servers turn away more often than this has failed.
const MOST_REFUSALS: u8 = 16;

/// What is known of the requests that are in flight when a connection ends.
#[derive(Clone, Copy)]
enum Fate {
    /// The server has said that it did not act on them.
    Unprocessed,
    /// The peer closed or reset the connection, and may have acted on them.
    Lost(Counter),
    /// The oldest failed for this cause, and we reset the connection.
    Failed(Counter),
    CutOff,
}

pub(super) struct Multiplexed<P> {
    protocol: P,
    numbers: Numbering,
}

impl<P: MultiplexedProtocol> Multiplexed<P> {
    pub(super) fn new(protocol: P, share: &Share) -> Multiplexed<P> {
        Multiplexed { protocol, numbers: share.numbering() }
    }

    #[inline(always)]
    fn send(
        &mut self,
        lane: &Common,
        stream: &mut impl Stream<Flow>,
        mut request: Request,
        results: &mut Results,
    ) {
        if request.number == 0 {
            request.number = self.numbers.next();
        }
        (request.sent, request.has_first_byte) = (stream.now(), false);
        if std::mem::replace(&mut stream.data().phase, Phase::Awaiting) != Phase::Awaiting {
            lane.rules.arm(stream);
        }
        self.protocol.send(stream, request, results);
    }

    /// The requests in flight, and how many more the connection could take.
    #[inline(always)]
    fn room(&mut self, lane: &Common, flow: &Flow) -> (u32, u32) {
        let (in_flight, capacity) = self.protocol.load(flow);
        let unanswered = lane.request_limit.saturating_sub(flow.requests.into());
        (in_flight, (unanswered.min(capacity.into()) as u32).saturating_sub(in_flight))
    }

    /// Fills the connection's free places, after `think`, and closes it if it has nothing left to do.
    #[inline(always)]
    fn refill(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        think: Span,
        results: &mut Results,
    ) {
        let now = stream.now();
        let (in_flight, room) = loop {
            let (in_flight, room) = self.room(lane, stream.data());
            if room <= stream.data().waiting() {
                break (in_flight, room);
            }
            if let Some(request) = lane.take_retry(stream.data()) {
                self.send(lane, stream, request, results);
            } else if lane.requests.is_exhausted() {
                break (in_flight, 0);
            } else if think > Span::ZERO || lane.requests.pacer.is_some() {
                stream.data().add_waiting(1);
                lane.wait(stream, now + think);
            } else {
                lane.requests.on_started(now, results);
                self.send(lane, stream, Request::due_at(now), results);
            }
        };
        if in_flight == 0 && room == 0 {
            self.finish(lane, stream, think, results);
        } else if in_flight == 0 {
            stream.data().phase = Phase::Ready;
        }
    }

    /// Closes a connection that has no request in flight. Its replacement comes after `think`.
    #[inline(never)]
    fn finish(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        think: Span,
        results: &mut Results,
    ) {
        self.protocol.on_closing(stream, results);
        if think > Span::ZERO && stream.data().waiting() == 0 {
            stream.data().add_waiting(1);
            lane.wait(stream, stream.now() + think);
        }
        self.release(lane, stream.data(), Ending::Orderly);
        lane.close(stream);
    }

    /// Frees the protocol's state, and leaves the phase that tells the lane whether the connection waits.
    fn release(&mut self, lane: &mut Common, flow: &mut Flow, ending: Ending) {
        lane.add_stale(flow.waiting().saturating_sub(1));
        flow.phase = if flow.waiting() > 0 { Phase::Ready } else { Phase::Awaiting };
        self.protocol.release(flow, ending);
    }

    /// Accounts for each request in flight on a connection that is ending.
    #[inline(never)]
    fn settle(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        mut fate: Fate,
        results: &mut Results,
    ) -> Ending {
        let mut ending = Ending::Orderly;
        while let Some((request, is_idempotent)) = self.protocol.withdraw(stream.data()) {
            let cause = match fate {
                Fate::CutOff => {
                    lane.requests.count_cut_off(stream, request, results);
                    continue;
                }
                Fate::Unprocessed if lane.rules.reconnect => {
                    lane.retry(stream, request, results);
                    continue;
                }
                Fate::Lost(_) if is_idempotent && lane.may_retry(stream.data(), request) => {
                    lane.retry(stream, Request { was_lost: true, ..request }, results);
                    continue;
                }
                Fate::Unprocessed => Counter::RequestClosed,
                Fate::Lost(cause) | Fate::Failed(cause) => cause,
            };
            lane.requests.count_failed(stream, request, cause, results);
            ending = Ending::Failure;
            if let Fate::Failed(_) = fate {
                fate = Fate::Failed(Counter::RequestReset);
            }
        }
        ending
    }

    #[cold]
    fn fail(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        cause: Counter,
        results: &mut Results,
    ) {
        self.settle(lane, stream, Fate::Failed(cause), results);
        self.release(lane, stream.data(), Ending::Failure);
        lane.abandon(stream, cause, results);
    }

    /// Sees to a request that the server has not acted on: here if there is room, or else on another connection.
    #[cold]
    fn send_again(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        request: Request,
        results: &mut Results,
    ) {
        let has_room = self.room(lane, stream.data()).1 > 0;
        // A one-shot connection knows only when its request was due, so there the limit is a time.
        let is_hopeless = request.refusals > MOST_REFUSALS
            || (lane.rules.one_shot && stream.now() - request.due > lane.patience());
        if is_hopeless || !(has_room || lane.rules.reconnect) {
            return lane.requests.count_failed(stream, request, Counter::RequestRefused, results);
        }
        lane.retry(stream, request, results);
        if has_room && let Some(request) = lane.requests.retries.pop_back() {
            self.send(lane, stream, request, results);
        }
    }

    /// Counts a whole response, and returns the pause that follows it.
    #[inline(always)]
    fn count_answer(
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        request: Request,
        miss: Option<Counter>,
        results: &mut Results,
    ) -> Span {
        match miss {
            None => lane.requests.count_completed(stream, request, results),
            Some(cause) => lane.requests.count_failed(stream, request, cause, results),
        }
        stream.data().requests = stream.data().requests.wrapping_add(1);
        lane.rules.think_after(request.step)
    }

    /// Acts on all that `bytes` brings, and returns how many of them it consumed.
    #[inline(never)]
    fn receive(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        bytes: &[u8],
        results: &mut Results,
    ) -> usize {
        if matches!(stream.data().phase, Phase::Closing) {
            return bytes.len();
        }
        // In HTTP/2, bytes need not be for the oldest request, or for any.
        let is_unordered = lane.rules.is_http2;
        if let Some(oldest) = self.protocol.oldest(stream.data()).filter(|_| !bytes.is_empty())
            && (oldest.has_first_byte || !is_unordered)
        {
            lane.requests.watchdog.on_answer(stream, oldest);
        }
        let (mut input, mut think) = (bytes, Span::ZERO);
        loop {
            match self.protocol.receive(stream, &mut input, results) {
                Event::Pending => break,
                Event::FirstByte(request) => {
                    if is_unordered {
                        lane.requests.watchdog.on_answer(stream, request);
                    }
                    lane.requests.count_first_byte(request, stream.now(), results)
                }
                Event::Answered { request, miss, is_last } => {
                    if is_unordered {
                        lane.requests.watchdog.on_answer(stream, request);
                    } else if bytes.is_empty() {
                        // A step that only sends is complete once the peer has made room.
                        lane.requests.watchdog.on_sign_of_life(stream.data().target, stream.now());
                    }
                    think = Self::count_answer(lane, stream, request, miss, results);
                    if is_last {
                        self.settle(lane, stream, Fate::Unprocessed, results);
                        self.finish(lane, stream, think, results);
                        return bytes.len();
                    }
                }
                Event::Unprocessed(request) => self.send_again(lane, stream, request, results),
                // Some HTTP servers say 408 before they close an idle connection.
                Event::Unasked(Counter::RequestMalformed) => {
                    self.release(lane, stream.data(), Ending::Orderly);
                    lane.dismiss(stream);
                    return bytes.len();
                }
                Event::Unasked(cause) | Event::Broken(cause) => {
                    if self.protocol.oldest(stream.data()).is_none() {
                        lane.count_lost_idle(stream, CloseReason::Reset, results);
                    }
                    self.fail(lane, stream, cause, results);
                    return bytes.len();
                }
            }
        }
        self.refill(lane, stream, think, results);
        if stream.data().phase == Phase::Closing { bytes.len() } else { bytes.len() - input.len() }
    }
}

impl<P: MultiplexedProtocol> Driver for Multiplexed<P> {
    #[inline(never)]
    fn on_open(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        self.protocol.on_open(stream, results);
        if let Some(request) = lane.request_of_new(stream.data()) {
            return self.send(lane, stream, request, results);
        }
        lane.requests.pacer.iter_mut().for_each(|pacer| pacer.run(stream.now()));
        self.refill(lane, stream, Span::ZERO, results);
    }

    #[inline(always)]
    fn on_data(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        bytes: &[u8],
        results: &mut Results,
    ) -> usize {
        self.receive(lane, &mut stream.reborrow(), bytes, results)
    }

    fn on_finished(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        let mut think = Span::ZERO;
        match self.protocol.on_finished(stream.data(), results) {
            Event::Answered { request, miss, .. } => {
                think = Self::count_answer(lane, stream, request, miss, results);
            }
            Event::Broken(cause) if cause != Counter::RequestClosed => {
                return self.fail(lane, stream, cause, results);
            }
            Event::Pending if stream.data().requests == 0 => lane.back_off(stream),
            _ => {}
        }
        if self.settle(lane, stream, Fate::Lost(Counter::RequestClosed), results) == Ending::Orderly
        {
            return self.finish(lane, stream, think, results);
        }
        self.release(lane, stream.data(), Ending::Failure);
        lane.close(stream);
    }

    fn on_writable(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        self.protocol.on_writable(stream);
        self.receive(lane, stream, &[], results);
    }

    fn on_timer(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        while let Some(oldest) = self.protocol.oldest(stream.data())
            && lane.rules.has_timed_out(stream, oldest)
        {
            if !self.protocol.cancel_oldest(stream, results) {
                return self.fail(lane, stream, Counter::RequestTimedOut, results);
            }
            let think =
                Self::count_answer(lane, stream, oldest, Some(Counter::RequestTimedOut), results);
            self.refill(lane, stream, think, results);
            if stream.data().phase == Phase::Closing {
                return;
            }
        }
    }

    fn on_lost(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        reason: CloseReason,
        results: &mut Results,
    ) {
        if self.protocol.oldest(stream.data()).is_none() {
            lane.count_lost_idle(stream, reason, results);
            return self.release(lane, stream.data(), Ending::Failure);
        }
        let fate = match reason {
            CloseReason::Aborted => Fate::CutOff,
            CloseReason::Reset => Fate::Lost(Counter::RequestReset),
            _ => Fate::Failed(Counter::RequestReset),
        };
        let ending = self.settle(lane, stream, fate, results);
        self.release(lane, stream.data(), ending);
    }

    #[inline(never)]
    fn poll(
        &mut self,
        lane: &mut Common,
        host: &mut Host<Flow>,
        transport: &mut impl Transport<Flow>,
        results: &mut Results,
    ) -> Instant {
        lane.give_turns(host, results, |lane, conn, request, results| {
            transport.with(conn, |stream| {
                stream.data().add_waiting(-1);
                let request = request.filter(|_| self.room(lane, stream.data()).1 > 0);
                match request {
                    Some(request) => self.send(lane, stream, request, results),
                    None => self.refill(lane, stream, Span::ZERO, results),
                }
                request.is_some()
            })
        })
    }

    fn wind_down(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        if self.protocol.oldest(stream.data()).is_none() {
            self.finish(lane, stream, Span::ZERO, results);
        }
    }
}
