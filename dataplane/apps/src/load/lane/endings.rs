//! Counts each request and connection that does not end well.

use tidemark_stack::{Conn, Instant};

use super::Lane;
use crate::load::flow::{Flow, Phase};
use crate::{Counter, Latency, Results};

/// Records how long a request that was due at `due` had waited when it was given up.
fn record_wait(due: Instant, now: Instant, results: &mut Results) {
    results.record(Latency::Unfinished, (now - due).nanos(), 1);
}

impl Lane {
    /// Counts a request or a stream that has failed.
    pub(super) fn count_failure(
        &mut self,
        conn: &mut Conn<Flow>,
        cause: Counter,
        results: &mut Results,
    ) {
        let (now, asked) = (conn.now(), self.watchdog.waiting_since(conn));
        let Flow { started, target, phase, .. } = *conn.data();
        results.counters[Counter::IntegrityErrors] += u64::from(cause == Counter::RequestCorrupt);
        if phase == Phase::Ready {
            return;
        }
        if self.protocol.has_end() {
            results.counters.fail(cause);
        } else {
            results.counters[Counter::Interrupted] += 1;
            self.opener.back_off(target, now);
        }
        if cause == Counter::RequestTimedOut {
            record_wait(started, now, results);
        }
        // A wrong answer is still an answer.
        if !matches!(cause, Counter::RequestCorrupt | Counter::RequestMalformed) {
            self.watchdog.on_loss(target, asked, cause, now);
        }
    }

    /// Counts a request or a stream that the end of the run interrupts.
    pub(super) fn count_cut_off(&mut self, conn: &mut Conn<Flow>, results: &mut Results) {
        let (now, since) = (conn.now(), self.watchdog.waiting_since(conn));
        let Flow { started, target, .. } = *conn.data();
        let has_stalled = self.protocol.moves_data() && self.watchdog.is_stall(since, now);
        if has_stalled {
            self.watchdog.on_loss(target, since, Counter::Unanswered, now);
        } else if self.protocol.only_sends() {
            self.watchdog.on_sign_of_life(target, since);
        }
        if self.protocol.has_end() {
            cut_off(started, has_stalled, now, results);
        } else {
            results.counters[Counter::Stalled] += u64::from(has_stalled);
        }
    }

    /// Counts a handshake that has failed or, with no cause, was cut off.
    #[cold]
    pub(super) fn not_connected(
        &mut self,
        conn: &mut Conn<Flow>,
        cause: Option<Counter>,
        results: &mut Results,
    ) {
        let now = conn.now();
        let Flow { started, progress, target, .. } = *conn.data();
        let began = Instant::from_nanos(progress);
        self.opener.failed(target, now);
        conn.data().phase = Phase::Closing;
        self.closing += 1;
        let request = if self.rules.one_shot { Some(started) } else { self.retries.pop_front() };
        let Some(cause) = cause else {
            let has_stalled = self.watchdog.is_stall(began, now);
            results.counters[Counter::ConnectCutOff] += 1;
            if has_stalled {
                self.watchdog.on_loss(target, began, Counter::Unanswered, now);
            }
            return match request {
                Some(due) => cut_off(due, has_stalled, now, results),
                None => results.counters[Counter::ConnectUnanswered] += u64::from(has_stalled),
            };
        };
        results.counters[cause] += 1;
        self.watchdog.on_loss(target, began, cause, now);
        if let Some(due) = request {
            results.counters.fail(Counter::RequestUnconnected);
            if matches!(cause, Counter::ConnectTimedOut | Counter::ConnectNoNeighbour) {
                record_wait(due, now, results);
            }
        }
    }

    /// Gives up the requests that were due by `until` and are not yet sent.
    pub(super) fn drop_backlog(&mut self, until: Instant, results: &mut Results) {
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
        for due in self.retries.drain(..) {
            cut_off(due, self.watchdog.is_stall(due.max(last_answer), now), now, results);
        }
    }

    /// Counts whatever a connection is doing as cut off, and takes it out of use.
    pub(in crate::load) fn write_off(&mut self, conn: &mut Conn<Flow>, results: &mut Results) {
        match conn.data().phase {
            Phase::Closing => {}
            Phase::Connecting => self.not_connected(conn, None, results),
            Phase::Ready => self.retire(conn),
            _ => {
                self.count_cut_off(conn, results);
                self.retire(conn);
            }
        }
    }
}

fn cut_off(due: Instant, has_stalled: bool, now: Instant, results: &mut Results) {
    results.counters[Counter::CutOff] += 1;
    results.counters[Counter::Unanswered] += u64::from(has_stalled);
    record_wait(due, now, results);
}
