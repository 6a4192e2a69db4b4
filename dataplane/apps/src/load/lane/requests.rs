//! When each request falls due, and what became of it. Nothing here knows what a connection says.

use std::collections::VecDeque;

use tidemark_stack::Instant;

use crate::load::flow::{Flow, Request};
use crate::load::meter::Meter;
use crate::load::pacer::Pacer;
use crate::load::schedule::Schedule;
use crate::load::share::Share;
use crate::load::watchdog::Watchdog;
use crate::stream::Stream;
use crate::{Counter, Latency, LoadSpec, Results};

pub(super) struct Requests {
    pub(super) pacer: Option<Pacer>,
    pub(super) meter: Meter,
    pub(super) watchdog: Watchdog,
    /// Requests to send again.
    pub(super) retries: VecDeque<Request>,
}

impl Requests {
    pub(super) fn new(spec: &LoadSpec, share: &Share) -> Requests {
        let entry = &spec.mix[usize::from(share.entry)];
        let is_paced = entry.workload.makes_requests() && spec.is_open_loop();
        Requests {
            pacer: is_paced.then(|| Pacer::new(Schedule::new(spec, share))),
            meter: Meter::new(),
            watchdog: Watchdog::new(spec.targets_of(entry)),
            retries: VecDeque::new(),
        }
    }

    /// The intended time of the next request, if it may leave at `now`.
    #[inline]
    pub(super) fn due(&self, now: Instant) -> Option<Instant> {
        self.pacer.as_ref().map_or(Some(now), |pacer| pacer.due(now))
    }

    /// Notes that the request that was [`Requests::due`] has left.
    #[inline]
    pub(super) fn on_started(&mut self, now: Instant, results: &mut Results) {
        if let Some(pacer) = &mut self.pacer {
            pacer.sent(now, &mut results.counters);
        }
    }

    pub(super) fn set_rate(&mut self, per_second: f64, now: Instant, results: &mut Results) {
        self.drop_backlog(now, results);
        if let Some(pacer) = &mut self.pacer {
            pacer.set_rate(per_second, now);
        }
    }

    /// Times the first part of a response that goes on in later segments.
    #[inline(always)]
    pub(super) fn count_first_byte(
        &mut self,
        request: Request,
        now: Instant,
        results: &mut Results,
    ) {
        results.record(Latency::FirstByte, (now - request.due).nanos(), 1);
    }

    #[inline(always)]
    pub(super) fn count_completed(
        &mut self,
        stream: &mut impl Stream<Flow>,
        request: Request,
        results: &mut Results,
    ) {
        let time = stream.now() - request.due;
        results.counters[Counter::Completed] += 1;
        if request.has_first_byte {
            results.record(Latency::Response, time.nanos(), 1);
            self.meter.sample_rtt(stream, results);
        } else {
            self.meter.whole_response(stream, time, results);
        }
    }

    pub(super) fn count_failed(
        &mut self,
        stream: &mut impl Stream<Flow>,
        request: Request,
        cause: Counter,
        results: &mut Results,
    ) {
        results.counters.fail(cause);
        if cause == Counter::RequestTimedOut {
            record_wait(request, stream.now(), results);
        }
        self.note_loss(stream, request, cause);
    }

    /// Tells the watchdog of a request or a stream that was lost to `cause`.
    pub(super) fn note_loss(
        &mut self,
        stream: &mut impl Stream<Flow>,
        request: Request,
        cause: Counter,
    ) {
        // A wrong answer is still an answer.
        if !matches!(cause, Counter::RequestCorrupt | Counter::RequestMalformed) {
            let asked = self.watchdog.waiting_since(stream, request);
            self.watchdog.on_loss(stream.data().target, asked, cause, stream.now());
        }
    }

    /// Whether a request or a stream that the run's end interrupts had stalled, which is then a loss.
    pub(super) fn check_stall(&mut self, stream: &mut impl Stream<Flow>, request: Request) -> bool {
        let since = self.watchdog.waiting_since(stream, request);
        let has_stalled = self.watchdog.is_stall(since, stream.now());
        if has_stalled {
            self.note_loss(stream, request, Counter::Unanswered);
        }
        has_stalled
    }

    /// Counts a request that the end of the run interrupts.
    pub(super) fn count_cut_off(
        &mut self,
        stream: &mut impl Stream<Flow>,
        request: Request,
        results: &mut Results,
    ) {
        let has_stalled = self.check_stall(stream, request);
        cut_off(request, has_stalled, stream.now(), results);
    }

    /// Counts a handshake, begun at `began`, that failed or with no cause was cut off. `request`
    /// was to be sent on it.
    pub(super) fn count_unconnected(
        &mut self,
        stream: &mut impl Stream<Flow>,
        began: Instant,
        request: Option<Request>,
        cause: Option<Counter>,
        results: &mut Results,
    ) {
        let (target, now) = (stream.data().target, stream.now());
        let Some(cause) = cause else {
            let has_stalled = self.watchdog.is_stall(began, now);
            results.counters[Counter::ConnectCutOff] += 1;
            if has_stalled {
                self.watchdog.on_loss(target, began, Counter::Unanswered, now);
            }
            return match request {
                Some(request) => cut_off(request, has_stalled, now, results),
                None => results.counters[Counter::ConnectUnanswered] += u64::from(has_stalled),
            };
        };
        results.counters[cause] += 1;
        self.watchdog.on_loss(target, began, cause, now);
        if let Some(request) = request {
            results.counters.fail(Counter::RequestUnconnected);
            if matches!(cause, Counter::ConnectTimedOut | Counter::ConnectNoNeighbour) {
                record_wait(request, now, results);
            }
        }
    }

    /// Gives up the requests that were due by `until` and are not yet sent.
    fn drop_backlog(&mut self, until: Instant, results: &mut Results) {
        let Some(pacer) = &mut self.pacer else { return };
        let Some(oldest) = pacer.due(until) else { return };
        let unsent = pacer.drop_backlog(until, results);
        if self.watchdog.is_stall(oldest.max(self.watchdog.last_answer()), until) {
            results.counters[Counter::Unanswered] += unsent;
        }
    }

    /// Gives up the requests that wait to be sent a second time.
    pub(super) fn drop_retries(&mut self, now: Instant, results: &mut Results) {
        let last_answer = self.watchdog.last_answer();
        for request in self.retries.drain(..) {
            let has_stalled = self.watchdog.is_stall(request.due.max(last_answer), now);
            cut_off(request, has_stalled, now, results);
        }
    }
}

/// Records how long a request had waited when it was given up.
fn record_wait(request: Request, now: Instant, results: &mut Results) {
    results.record(Latency::Unfinished, (now - request.due).nanos(), 1);
}

pub(super) fn cut_off(request: Request, has_stalled: bool, now: Instant, results: &mut Results) {
    results.counters[Counter::CutOff] += 1;
    results.counters[Counter::Unanswered] += u64::from(has_stalled);
    record_wait(request, now, results);
}
