//! Drives connections that send a stream, receive one, or idle. A stream that has a length counts as a request.

use tidemark_stack::{CloseReason, Host, Instant, Span};

use super::Driver;
use super::common::{ACK_CHECK, Common, TURN_BURST};
use crate::load::flow::{Flow, Phase, Request};
use crate::load::protocol::notice_other_protocol;
use crate::load::share::Share;
use crate::load::throttle::Throttle;
use crate::payload::Filler;
use crate::pool::{Pool, Slot};
use crate::stream::{Stream, Transport};
use crate::{Close, Counter, LoadSpec, Results, Workload};

/// The length of a stream that has no end.
const ENDLESS: u64 = u64::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Send,
    Receive,
    Neither,
}

/// What a stream keeps if it is throttled or random. Its slot is in [`Flow::requests`].
#[derive(Clone, Copy, Default)]
struct Extra {
    /// Where it starts in the payload.
    start: u16,
    /// The bytes that a throttled receiver may still read.
    credit: u32,
    last_turn: Instant,
}

pub(super) struct Streams {
    direction: Direction,
    length: u64,
    filler: Filler,
    verify: bool,
    /// How long a transfer may make no headway. Only a load that ends by its number of requests needs that.
    patience: Option<Span>,
    throttle: Option<Throttle>,
    extras: Pool<Extra>,
    seed: u64,
}

impl Streams {
    pub(super) fn new(workload: &Workload, spec: &LoadSpec, share: &Share) -> Streams {
        let (direction, length) = match *workload {
            Workload::Send { bytes } => (Direction::Send, bytes),
            Workload::Recv { bytes } => (Direction::Receive, bytes),
            _ => (Direction::Neither, None),
        };
        let bitrate = spec.bitrate.filter(|_| workload.is_stream());
        Streams {
            direction,
            length: length.unwrap_or(ENDLESS),
            filler: Filler::new(spec.payload),
            verify: spec.verify,
            patience: spec.timeout.filter(|_| spec.requests.is_some()),
            throttle: bitrate.map(|whole| Throttle::new(whole as f64 * share.bitrate)),
            extras: Pool::default(),
            seed: share.seed,
        }
    }

    fn extra(&mut self, flow: &Flow) -> Option<&mut Extra> {
        Slot::new(flow.requests).map(|slot| self.extras.get(slot))
    }

    fn release(&mut self, flow: &mut Flow) {
        Slot::new(std::mem::take(&mut flow.requests))
            .into_iter()
            .for_each(|slot| self.extras.put(slot));
    }

    /// The transfer as the watchdog should see it: the peer owes a throttled one nothing before its turn.
    fn request(&mut self, flow: &Flow) -> Request {
        let last_turn = self.extra(flow).map_or(Instant::ZERO, |extra| extra.last_turn);
        Request { sent: flow.started.max(last_turn), ..flow.request() }
    }

    /// Queues up to `most` bytes, and returns how many.
    fn send(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        most: u64,
        results: &mut Results,
    ) -> u64 {
        let Flow { progress, target, .. } = *stream.data();
        lane.requests.watchdog.on_sign_of_life(target, stream.now());
        let start = self.extra(stream.data()).map_or(0, |extra| extra.start);
        let offset = self.filler.offset(start) + progress;
        let queued = self.filler.cycle.pump(stream, offset, most.min(self.length - progress));
        stream.data().progress += queued;
        results.counters[Counter::BytesQueued] += queued;
        lane.requests.meter.sample_rtt(stream, results);
        if progress + queued == self.length {
            stream.data().phase = Phase::Draining;
            match lane.rules.close {
                Close::Fin => stream.close(),
                Close::Reset => stream.set_timer(stream.now() + ACK_CHECK),
            }
        }
        queued
    }

    /// Lets a throttled stream move some bytes, and returns how many.
    fn take_turn(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) -> u64 {
        let Some(throttle) = &self.throttle else { return 0 };
        let quantum = throttle.quantum(stream.info().mss).min(self.length - stream.data().progress);
        let (now, was_idle) = (stream.now(), stream.queued() == 0);
        if let Some(extra) = self.extra(stream.data()) {
            extra.credit = quantum as u32;
            extra.last_turn = if was_idle { now } else { extra.last_turn };
        }
        if self.direction == Direction::Receive {
            stream.resume();
            return quantum;
        }
        // With less than a whole turn queued, it next waits for room.
        let queued = self.send(lane, stream, quantum, results);
        if queued == quantum {
            self.on_writable(lane, stream, results);
        }
        queued
    }

    /// Returns how many of the bytes it consumed.
    #[inline(never)]
    fn receive(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        mut bytes: &[u8],
        results: &mut Results,
    ) -> usize {
        let Flow { progress, phase, requests: slot, .. } = *stream.data();
        if self.direction != Direction::Receive || progress == 0 {
            // An HTTP server may tell an idle connection that it has timed out.
            let is_misdirected = phase != Phase::Closing && self.direction != Direction::Neither;
            let is_foreign = is_misdirected && notice_other_protocol(bytes, results);
            if is_foreign {
                self.fail(lane, stream, Counter::RequestMalformed, results);
            }
            if is_foreign || self.direction != Direction::Receive {
                return bytes.len();
            }
        }
        let (is_open, request) = (phase == Phase::Streaming, self.request(stream.data()));
        let mut plain = Extra::default();
        let extra = Slot::new(slot).map_or(&mut plain, |slot| self.extras.get(slot));
        if let Some(throttle) = self.throttle.as_mut().filter(|_| is_open) {
            bytes = &bytes[..bytes.len().min(extra.credit as usize)];
            extra.credit -= bytes.len() as u32;
            if extra.credit == 0 && !bytes.is_empty() {
                throttle.wait(stream.id());
            }
        }
        if is_open {
            lane.requests.watchdog.on_answer(stream, request);
        }
        // A stream that is closing no longer knows where in the random payload it started.
        let is_checked = self.verify && (is_open || !self.filler.is_random());
        if is_checked
            && !self.filler.verify(&mut extra.start, progress, bytes, &mut results.counters)
        {
            if is_open {
                self.fail(lane, stream, Counter::RequestCorrupt, results);
            } else {
                results.counters[Counter::IntegrityErrors] += 1;
                stream.abort();
            }
            return bytes.len();
        }
        stream.data().progress += bytes.len() as u64;
        if is_open && stream.data().progress >= self.length {
            lane.requests.count_completed(stream, request, results);
            self.close(lane, stream);
        }
        bytes.len()
    }

    fn close(&mut self, lane: &mut Common, stream: &mut impl Stream<Flow>) {
        self.release(stream.data());
        // What the throttle left unread would hide the peer's FIN.
        stream.resume();
        lane.close(stream);
    }

    fn fail(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        cause: Counter,
        results: &mut Results,
    ) {
        self.count_failed(lane, stream, cause, results);
        self.release(stream.data());
        lane.abandon(stream, cause, results);
    }

    fn count_failed(
        &self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        cause: Counter,
        results: &mut Results,
    ) {
        let request = stream.data().request();
        if self.length != ENDLESS {
            return lane.requests.count_failed(stream, request, cause, results);
        }
        results.counters[Counter::Interrupted] += 1;
        lane.back_off(stream);
        lane.requests.note_loss(stream, request, cause);
    }

    /// Whether it is the peer that the stream waits for, and not its turn.
    fn is_owed(&mut self, stream: &mut impl Stream<Flow>) -> bool {
        match self.direction {
            Direction::Neither => false,
            _ if self.throttle.is_none() || stream.data().phase == Phase::Draining => true,
            Direction::Send => stream.queued() > 0,
            Direction::Receive => self.extra(stream.data()).is_some_and(|extra| extra.credit > 0),
        }
    }

    /// Counts a stream that the end of the run interrupts.
    fn count_cut_off(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        let (requests, request) = (&mut lane.requests, self.request(stream.data()));
        let has_stalled = self.is_owed(stream) && requests.check_stall(stream, request);
        let target = stream.data().target;
        if self.direction == Direction::Send && !has_stalled {
            let since = requests.watchdog.waiting_since(stream, request);
            requests.watchdog.on_sign_of_life(target, since);
        }
        if self.length == ENDLESS {
            results.counters[Counter::Stalled] += u64::from(has_stalled);
        } else {
            requests.cut_off(Some(target), request, has_stalled, stream.now(), results);
        }
    }
}

impl Driver for Streams {
    fn on_open(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        if !lane.requests.start_unpaced() {
            return lane.close(stream);
        }
        stream.data().phase = Phase::Streaming;
        if self.direction != Direction::Receive {
            lane.requests.watchdog.on_sign_of_life(stream.data().target, stream.now());
        }
        stream.set_timer(self.patience.map_or(Instant::NEVER, |patience| stream.now() + patience));
        if self.throttle.is_some() || self.filler.is_random() {
            let (slot, start) = (self.extras.take(), Flow::salt(stream, self.seed) as u16);
            *self.extras.get(slot) = Extra { start, ..Extra::default() };
            stream.data().requests = slot.get();
        }
        match &mut self.throttle {
            Some(throttle) => throttle.wait(stream.id()),
            None => self.on_writable(lane, stream, results),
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
        self.receive(lane, &mut stream.reborrow(), bytes, results)
    }

    fn on_finished(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        // A sink may close its own half at once, and still read.
        if self.direction != Direction::Send {
            self.fail(lane, stream, Counter::RequestClosed, results);
        }
    }

    fn on_writable(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        if (stream.data().phase, self.direction) != (Phase::Streaming, Direction::Send) {
            return;
        }
        match &mut self.throttle {
            Some(throttle) => throttle.wait(stream.id()),
            None => drop(self.send(lane, stream, ENDLESS, results)),
        }
    }

    fn on_timer(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        let (now, request) = (stream.now(), self.request(stream.data()));
        let awaits_ack = (stream.data().phase, lane.rules.close) == (Phase::Draining, Close::Reset);
        if awaits_ack && stream.queued() == 0 {
            lane.requests.count_completed(stream, request, results);
            return self.close(lane, stream);
        }
        let since = if self.is_owed(stream) {
            lane.requests.watchdog.waiting_since(stream, request)
        } else {
            now
        };
        match self.patience.map_or(Instant::NEVER, |patience| since + patience) {
            deadline if deadline <= now => {
                self.fail(lane, stream, Counter::RequestTimedOut, results)
            }
            _ if awaits_ack => stream.set_timer(now + ACK_CHECK),
            deadline => stream.set_timer(deadline),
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
        match (stream.data().phase, reason) {
            (Phase::Draining, CloseReason::Finished) => {
                lane.requests.count_completed(stream, request, results)
            }
            (_, CloseReason::Aborted) => self.count_cut_off(lane, stream, results),
            _ => self.count_failed(lane, stream, Counter::RequestReset, results),
        }
        self.release(stream.data());
    }

    fn poll(
        &mut self,
        lane: &mut Common,
        host: &mut Host<Flow>,
        transport: &mut impl Transport<Flow>,
        results: &mut Results,
    ) -> Instant {
        let mut moved = 0;
        for turn in 0.. {
            let Some(throttle) = &mut self.throttle else { return Instant::NEVER };
            throttle.charge(moved);
            if turn == TURN_BURST {
                break;
            }
            let id = match throttle.take_turn(host.now()) {
                Ok(id) => id,
                Err(next) => {
                    throttle.sweep(host, lane.connections.held());
                    return next;
                }
            };
            let turn = host.with(id, |conn| match conn.data().phase {
                Phase::Streaming => {
                    transport.with(conn, |stream| self.take_turn(lane, stream, results))
                }
                _ => 0,
            });
            moved = turn.unwrap_or(0);
        }
        host.now()
    }

    fn wind_down(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        if stream.data().phase == Phase::Streaming {
            self.count_cut_off(lane, stream, results);
            self.close(lane, stream);
        }
    }
}
