//! When each request falls due, and what became of it. Nothing here knows what a connection says.

use std::collections::VecDeque;

use tidemark_stack::Instant;

use crate::load::breakdown::Parts;
use crate::load::flow::{Flow, Request};
use crate::load::meter::Meter;
use crate::load::pacer::Pacer;
use crate::load::schedule::Schedule;
use crate::load::share::Share;
use crate::load::watchdog::Watchdog;
use crate::stream::Stream;
use crate::{Counter, Latency, LoadSpec, Results};

/// More requests than any run makes.
const UNLIMITED: u64 = u64::MAX;

pub(super) struct Requests {
    /// How many more may start.
    left: u64,
    pub(super) parts: Parts,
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
            left: share.requests.unwrap_or(UNLIMITED),
            parts: Parts::new(spec.targets_of(entry).len(), entry.workload.thinks().len()),
            pacer: is_paced.then(|| Pacer::new(Schedule::new(spec, share))),
            meter: Meter::new(),
            watchdog: Watchdog::new(spec.targets_of(entry), entry.http2 && entry.streams > 1),
            retries: VecDeque::new(),
        }
    }

    /// Whether all that were asked for have started.
    #[inline(always)]
    pub(super) fn is_exhausted(&self) -> bool {
        self.left == 0
    }

    /// How many have yet to be given to a connection.
    #[inline]
    pub(super) fn unplaced(&self) -> u64 {
        self.left.saturating_add(self.retries.len() as u64)
    }

    /// Starts a request that keeps to no schedule, unless none is left.
    #[inline(always)]
    pub(super) fn start_unpaced(&mut self) -> bool {
        self.left.checked_sub(1).map(|left| self.left = left).is_some()
    }

    /// The intended time of the next request, if it may leave at `now`.
    #[inline]
    pub(super) fn due(&self, now: Instant) -> Option<Instant> {
        self.pacer.as_ref().map_or(Some(now), |pacer| pacer.due(now))
    }

    /// The same, for a request that gets a connection of its own. Those to send again go first.
    #[inline]
    pub(super) fn next_due(&self, now: Instant) -> Option<Instant> {
        self.retries.front().map_or_else(|| self.due(now), |retry| Some(retry.due))
    }

    /// Notes that the request that was [`Requests::due`] has left.
    #[inline]
    pub(super) fn on_started(&mut self, now: Instant, results: &mut Results) {
        self.left -= 1;
        if let Some(pacer) = &mut self.pacer {
            pacer.sent(now, &mut results.counters);
            if self.left == 0 {
                pacer.set_rate(0.0, now);
            }
        }
    }

    pub(super) fn set_rate(&mut self, per_second: f64, now: Instant, results: &mut Results) {
        self.drop_backlog(now, results);
        if let Some(pacer) = &mut self.pacer {
            pacer.set_rate(if self.left == 0 { 0.0 } else { per_second }, now);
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
        self.parts.complete(stream.data().target, request.step, time);
        if request.has_first_byte {
            results.record(Latency::Response, time.nanos(), 1);
            self.meter.sample_rtt(stream, results);
        } else {
            self.meter.whole_response(stream, time, results);
        }
    }

    #[cold]
    pub(super) fn count_failed(
        &mut self,
        stream: &mut impl Stream<Flow>,
        request: Request,
        cause: Counter,
        results: &mut Results,
    ) {
        let place = (Some(stream.data().target), request.step);
        self.parts.count(place, results, |it| it.counters.fail(cause));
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
        use Counter::{RequestClosed, RequestReset, RequestTimedOut, Unanswered};
        if matches!(cause, RequestClosed | RequestReset | RequestTimedOut | Unanswered) {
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
        self.cut_off(Some(stream.data().target), request, has_stalled, stream.now(), results);
    }

    pub(super) fn cut_off(
        &mut self,
        target: Option<u16>,
        request: Request,
        has_stalled: bool,
        now: Instant,
        results: &mut Results,
    ) {
        self.parts.count((target, request.step), results, |it| {
            it.counters[Counter::CutOff] += 1;
            it.counters[Counter::Unanswered] += u64::from(has_stalled);
        });
        record_wait(request, now, results);
    }

    /// Counts a request that is to be sent again.
    pub(super) fn queue_retry(&mut self, target: u16, request: Request, results: &mut Results) {
        self.parts
            .count((Some(target), request.step), results, |it| it.counters[Counter::Retried] += 1);
        self.retries.push_back(request);
    }

    /// Counts a connect that failed for `cause`, after waiting since `began`.
    pub(super) fn count_connect_error(
        &mut self,
        target: u16,
        began: Instant,
        cause: Counter,
        now: Instant,
        results: &mut Results,
    ) {
        self.parts.count((Some(target), None), results, |it| it.counters[cause] += 1);
        self.watchdog.on_loss(target, began, cause, now);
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
                Some(request) => self.cut_off(Some(target), request, has_stalled, now, results),
                None => results.counters[Counter::ConnectUnanswered] += u64::from(has_stalled),
            };
        };
        self.count_connect_error(target, began, cause, now, results);
        if let Some(request) = request {
            let place = (Some(target), request.step);
            self.parts.count(place, results, |it| it.counters.fail(Counter::RequestUnconnected));
            if matches!(cause, Counter::ConnectTimedOut | Counter::ConnectNoNeighbour) {
                record_wait(request, now, results);
            }
        }
    }

    /// Gives up the requests that were due by `until` and are not yet sent.
    fn drop_backlog(&mut self, until: Instant, results: &mut Results) {
        let Some(pacer) = &mut self.pacer else { return };
        let Some(oldest) = pacer.due(until) else { return };
        let unsent = pacer.drop_backlog(until, self.left, results);
        self.left -= unsent;
        if self.watchdog.is_stall(oldest.max(self.watchdog.last_answer()), until) {
            results.counters[Counter::Unanswered] += unsent;
        }
    }

    /// Gives up the requests that wait to be sent a second time.
    pub(super) fn drop_retries(&mut self, now: Instant, results: &mut Results) {
        let last_answer = self.watchdog.last_answer();
        while let Some(request) = self.retries.pop_front() {
            let has_stalled = self.watchdog.is_stall(request.due.max(last_answer), now);
            self.cut_off(None, request, has_stalled, now, results);
        }
    }

    /// Gives up all of a fixed number of requests that have not started.
    pub(super) fn give_up(&mut self, now: Instant, results: &mut Results) {
        self.set_rate(0.0, now, results);
        self.drop_retries(now, results);
        let unsent = std::mem::take(&mut self.left);
        for counter in [Counter::Unsent, Counter::Unanswered] {
            results.counters[counter] = results.counters[counter].saturating_add(unsent);
        }
    }
}

/// Records how long a request had waited when it was given up.
fn record_wait(request: Request, now: Instant, results: &mut Results) {
    results.record(Latency::Unfinished, (now - request.due).nanos(), 1);
}
