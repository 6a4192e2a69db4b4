//! Drives connections that send a stream, receive one, or idle. A stream that has a length counts as a request.

use tidemark_stack::{CloseReason, Host, Instant};

use super::Driver;
use super::common::Common;
use super::requests::cut_off;
use crate::load::flow::{Flow, Phase};
use crate::payload::PATTERN;
use crate::stream::{Stream, Transport};
use crate::{Counter, LoadSpec, Results, Workload};

/// The length of a stream that has no end.
const ENDLESS: u64 = u64::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Send,
    Receive,
    Neither,
}

pub(super) struct Streams {
    direction: Direction,
    length: u64,
    verify: bool,
}

impl Streams {
    pub(super) fn new(workload: &Workload, spec: &LoadSpec) -> Streams {
        let (direction, length) = match *workload {
            Workload::Send { bytes } => (Direction::Send, bytes),
            Workload::Recv { bytes } => (Direction::Receive, bytes),
            _ => (Direction::Neither, None),
        };
        Streams { direction, length: length.unwrap_or(ENDLESS), verify: spec.verify }
    }

    #[inline(never)]
    fn receive(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        bytes: &[u8],
        results: &mut Results,
    ) {
        let (is_open, request) = (stream.data().phase == Phase::Streaming, stream.data().request());
        if is_open {
            lane.requests.watchdog.on_answer(stream, request);
        }
        if self.verify && !PATTERN.verify(stream.data().progress, bytes, &mut results.counters) {
            if is_open {
                return self.fail(lane, stream, Counter::RequestCorrupt, results);
            }
            results.counters[Counter::IntegrityErrors] += 1;
            return stream.abort();
        }
        stream.data().progress += bytes.len() as u64;
        if is_open && stream.data().progress >= self.length {
            lane.requests.count_completed(stream, request, results);
            lane.close(stream);
        }
    }

    fn fail(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        cause: Counter,
        results: &mut Results,
    ) {
        self.count_failed(lane, stream, cause, results);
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

    /// Counts a stream that the end of the run interrupts.
    fn count_cut_off(
        &self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        let (requests, request) = (&mut lane.requests, stream.data().request());
        let has_stalled =
            self.direction != Direction::Neither && requests.check_stall(stream, request);
        if self.direction == Direction::Send && !has_stalled {
            let since = requests.watchdog.waiting_since(stream, request);
            requests.watchdog.on_sign_of_life(stream.data().target, since);
        }
        if self.length == ENDLESS {
            results.counters[Counter::Stalled] += u64::from(has_stalled);
        } else {
            cut_off(request, has_stalled, stream.now(), results);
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
        stream.data().phase = Phase::Streaming;
        if self.direction != Direction::Receive {
            lane.requests.watchdog.on_sign_of_life(stream.data().target, stream.now());
        }
        stream.set_timer(Instant::NEVER);
        self.on_writable(lane, stream, results);
    }

    #[inline(always)]
    fn on_data(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        bytes: &[u8],
        results: &mut Results,
    ) -> usize {
        if self.direction == Direction::Receive {
            self.receive(lane, &mut stream.reborrow(), bytes, results);
        }
        bytes.len()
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
        let Flow { progress, phase, target, .. } = *stream.data();
        if (phase, self.direction) != (Phase::Streaming, Direction::Send) {
            return;
        }
        lane.requests.watchdog.on_sign_of_life(target, stream.now());
        let queued = PATTERN.pump(stream, progress, self.length);
        stream.data().progress += queued;
        results.counters[Counter::BytesQueued] += queued;
        lane.requests.meter.sample_rtt(stream, results);
        if progress + queued == self.length {
            stream.data().phase = Phase::Draining;
            stream.close();
        }
    }

    fn on_timer(&mut self, _: &mut Common, _: &mut impl Stream<Flow>, _: &mut Results) {}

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
    }

    fn poll(
        &mut self,
        _: &mut Common,
        _: &mut Host<Flow>,
        _: &mut impl Transport<Flow>,
        _: &mut Results,
    ) -> Instant {
        Instant::NEVER
    }

    fn wind_down(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        if stream.data().phase == Phase::Streaming {
            self.count_cut_off(lane, stream, results);
            lane.close(stream);
        }
    }
}
