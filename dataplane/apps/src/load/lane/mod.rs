//! One entry of the mix on one worker: the life of its connections and requests.

mod endings;

use std::collections::VecDeque;

use std::net::SocketAddr;

use tidemark_stack::{CloseReason, Conn, ConnId, ConnectError, Host, Instant, Span};

use super::availability::Availability;
use super::cause;
use super::flow::{Flow, Outcome, Phase};
use super::meter::Meter;
use super::opener::Opener;
use super::pacer::Pacer;
use super::protocol::Protocol;
use super::rules::Rules;
use super::schedule::Schedule;
use super::share::Share;
use super::watchdog::Watchdog;
use crate::payload::PATTERN;
use crate::{Counter, Latency, LoadSpec, Results};

/// The most connections opened in one pass.
const OPEN_BURST: usize = 64;
/// The most waiting connections given a request in one pass.
const REQUEST_BURST: usize = 128;

pub(super) struct Lane {
    protocol: Protocol,
    rules: Rules,
    opener: Opener,
    pacer: Option<Pacer>,
    meter: Meter,
    watchdog: Watchdog,
    /// Connections that wait for the schedule or think, each with the time from which it may go
    /// on. One that closes while it thinks is replaced only then.
    waiting: VecDeque<(Instant, ConnId)>,
    /// Entries in `waiting` whose connection has closed and been replaced.
    stale: usize,
    /// The start times of requests to send again, each on a new connection.
    retries: VecDeque<Instant>,
    /// Connections that the stack holds, and those of them that are open and that are closing.
    live: u32,
    established: u32,
    closing: u32,
    /// A connection closes once it has completed this many requests.
    request_limit: u64,
    stopping: bool,
}

impl Lane {
    pub(super) fn new(spec: &LoadSpec, share: &Share) -> Lane {
        let entry = &spec.mix[usize::from(share.entry)];
        let paced = entry.workload.makes_requests() && spec.is_open_loop();
        let rules = Rules::new(spec, share.entry);
        Lane {
            protocol: Protocol::new(spec, entry, share.seed),
            request_limit: rules.per_connection.map_or(u64::MAX, u64::from),
            rules,
            opener: Opener::new(spec.targets_of(entry), share, spec.handshakes),
            pacer: paced.then(|| Pacer::new(Schedule::new(spec, share))),
            meter: Meter::new(),
            watchdog: Watchdog::new(spec.targets_of(entry)),
            waiting: VecDeque::new(),
            stale: 0,
            retries: VecDeque::new(),
            live: 0,
            established: 0,
            closing: 0,
            stopping: false,
        }
    }

    pub(super) fn established(&self) -> u32 {
        self.established
    }

    pub(super) fn is_done(&self) -> bool {
        self.live == 0 && (self.stopping || (!self.rules.reconnect && self.opener.missing() == 0))
    }

    pub(super) fn targets(&self) -> impl Iterator<Item = SocketAddr> {
        self.opener.targets()
    }

    pub(super) fn begin(&mut self, now: Instant) {
        if let Some(pacer) = &mut self.pacer {
            pacer.set_origin(now);
            if self.rules.one_shot {
                pacer.run(now);
            }
        }
    }

    pub(super) fn set_rate(&mut self, per_second: f64, now: Instant, results: &mut Results) {
        self.drop_backlog(now, results);
        if let Some(pacer) = &mut self.pacer {
            pacer.set_rate(per_second, now);
        }
    }

    pub(super) fn set_saturated(&mut self, saturated: bool) {
        self.pacer.iter_mut().for_each(|pacer| pacer.set_saturated(saturated));
    }

    pub(super) fn on_resumed(&mut self, now: Instant) {
        self.watchdog.on_resumed(now);
    }

    /// The requests that are due by `now` and not yet sent.
    pub(super) fn overdue(&self, now: Instant) -> u64 {
        self.pacer.as_ref().map_or(0, |pacer| pacer.overdue(now))
    }

    pub(super) fn report_availability(&self, end: Instant, availability: &mut Availability) {
        self.watchdog.report(end, availability);
    }

    /// Sends what was due by `end`, as far as one pass can, and starts nothing after that.
    pub(super) fn stop(&mut self, end: Instant, host: &mut Host<Flow>, results: &mut Results) {
        if let Some(pacer) = &mut self.pacer {
            pacer.end_at(end);
            self.poll(host, results);
        }
        self.set_rate(0.0, end, results);
        self.drop_retries(host.now(), results);
        (self.stopping, self.request_limit) = (true, 0);
    }

    /// Closes a connection of a stopped lane, unless a response or a handshake is on its way.
    pub(super) fn wind_down(&mut self, conn: &mut Conn<Flow>, results: &mut Results) {
        match conn.data().phase {
            Phase::Ready => {}
            Phase::Streaming => self.count_cut_off(conn, results),
            _ => return,
        }
        self.close(conn);
    }

    #[inline]
    pub(super) fn poll(&mut self, host: &mut Host<Flow>, results: &mut Results) -> Instant {
        self.meter.flush(results);
        if self.stopping {
            return Instant::NEVER;
        }
        if let Some(pacer) = &mut self.pacer {
            pacer.begin_pass(host.now());
        }
        let wake = self.resume_waiting(host, results).min(self.open(host, results));
        self.pacer.as_mut().map_or(wake, |pacer| wake.min(pacer.end_pass(host.now())))
    }

    #[inline]
    fn resume_waiting(&mut self, host: &mut Host<Flow>, results: &mut Results) -> Instant {
        let now = host.now();
        if self.stale > self.waiting.len() / 2 + REQUEST_BURST {
            self.drop_stale(host);
        }
        for _ in 0..REQUEST_BURST {
            let Some(&(from, id)) = self.waiting.front() else { return Instant::NEVER };
            if from > now {
                return from;
            }
            let intended = self.pacer.as_ref().map_or(Some(now), |pacer| pacer.due(now));
            let Some(intended) = intended else { return Instant::NEVER };
            self.waiting.pop_front();
            let resume = |conn: &mut Conn<Flow>| {
                let ready = conn.data().phase == Phase::Ready;
                if ready {
                    self.rules.arm(conn);
                    self.issue(conn, intended, results);
                    self.watchdog.on_sent(conn);
                }
                ready
            };
            match (host.with(id, resume) == Some(true), &mut self.pacer) {
                (true, Some(pacer)) => pacer.sent(now, &mut results.counters),
                (false, Some(_)) => self.stale = self.stale.saturating_sub(1),
                (false, None) if self.rules.reconnect => self.opener.replace(),
                (_, None) => {}
            }
        }
        now
    }

    /// Keeps the queue bounded when a server closes connections faster than requests fall due.
    #[cold]
    fn drop_stale(&mut self, host: &mut Host<Flow>) {
        self.waiting
            .retain(|&(_, id)| host.with(id, |conn| conn.data().phase) == Some(Phase::Ready));
        self.stale = 0;
    }

    #[inline]
    fn open(&mut self, host: &mut Host<Flow>, results: &mut Results) -> Instant {
        let now = host.now();

        let credit = host.send_credit();
        if credit == 0 {
            // The backlog that has used the credit up will bring another pass.
            return Instant::NEVER;
        }
        for _ in 0..credit.min(OPEN_BURST) {
            let (target, address) = match self.opener.pick(now) {
                Ok(picked) => picked,
                Err(retry_at) => return retry_at,
            };
            let pacer = self.pacer.as_mut().filter(|_| self.rules.one_shot);
            let Some(started) = pacer.as_ref().map_or(Some(now), |pacer| pacer.due(now)) else {
                return Instant::NEVER;
            };
            let (lane, phase) = (self.rules.lane, Phase::Connecting);
            let flow = Flow { started, progress: now.nanos(), requests: 0, target, lane, phase };
            match host.connect(address, self.rules.profile, flow) {
                Ok(id) => {
                    if let Some(pacer) = pacer {
                        pacer.sent(now, &mut results.counters);
                    }
                    self.opener.began(target);
                    self.live += 1;
                    host.with(id, |conn| self.rules.arm(conn));
                }
                // A slot is about to come free.
                Err(ConnectError::TableFull) if self.closing > 0 => return Instant::NEVER,
                Err(error) => {
                    results.counters[cause::of_error(error)] += 1;
                    self.watchdog.on_loss(target, now, cause::of_error(error), now);
                    self.opener.back_off(target, now);
                }
            }
        }
        now
    }

    #[inline]
    pub(super) fn connected(&mut self, conn: &mut Conn<Flow>, results: &mut Results) {
        let now = conn.now();
        let flow = conn.data();
        let began = Instant::from_nanos(std::mem::take(&mut flow.progress));
        let (started, target) = (flow.started, flow.target);
        self.opener.succeeded(target);
        self.established += 1;
        results.counters[Counter::Connected] += 1;
        self.meter.connected(now - began, results);
        self.meter.sample_rtt(conn, results);
        if self.rules.one_shot {
            self.issue(conn, started, results);
            if self.pacer.is_some() {
                self.watchdog.on_sent(conn);
            }
        } else if self.stopping {
            self.close(conn);
        } else if !self.protocol.makes_requests() {
            conn.data().phase = Phase::Streaming;
            if !self.protocol.expects_data() {
                self.watchdog.on_sign_of_life(target, now);
            }
            conn.set_timer(Instant::NEVER);
            self.writable(conn, results);
        } else if let Some(started) = self.retries.pop_front() {
            self.rules.arm(conn);
            self.issue(conn, started, results);
            self.watchdog.on_sent(conn);
        } else if let Some(pacer) = &mut self.pacer {
            pacer.run(now);
            self.wait(conn, now);
        } else {
            self.issue(conn, now, results);
        }
    }

    #[inline(always)]
    fn issue(&mut self, conn: &mut Conn<Flow>, started: Instant, results: &mut Results) {
        let flow = conn.data();
        (flow.started, flow.progress, flow.phase) = (started, 0, Phase::Awaiting);
        match self.protocol.send_request(conn) {
            Some(length) => results.counters[Counter::BytesQueued] += length,
            None => {
                conn.data().phase = Phase::Unsent;
                conn.notify_writable();
            }
        }
    }

    #[inline(always)]
    fn wait(&mut self, conn: &mut Conn<Flow>, until: Instant) {
        conn.data().phase = Phase::Ready;
        self.waiting.push_back((until, conn.id()));
    }

    pub(super) fn writable(&mut self, conn: &mut Conn<Flow>, results: &mut Results) {
        let Flow { started, progress, phase, target, .. } = *conn.data();
        match (phase, &self.protocol) {
            (Phase::Unsent, _) => self.issue(conn, started, results),
            (Phase::Streaming, &Protocol::Send { length }) => {
                self.watchdog.on_sign_of_life(target, conn.now());
                let queued = PATTERN.pump(conn, progress, length);
                conn.data().progress += queued;
                results.counters[Counter::BytesQueued] += queued;
                self.meter.sample_rtt(conn, results);
                if progress + queued == length {
                    conn.data().phase = Phase::Draining;
                    conn.close();
                }
            }
            _ => {}
        }
    }

    #[inline(always)]
    pub(super) fn data(&mut self, conn: &mut Conn<Flow>, bytes: &[u8], results: &mut Results) {
        results.counters[Counter::BytesReceived] += bytes.len() as u64;
        let phase = conn.data().phase;
        if !matches!(phase, Phase::Awaiting | Phase::Receiving) {
            return self.data_outside_a_request(&mut conn.reborrow(), bytes, results);
        }
        self.watchdog.on_answer(conn);
        let outcome = self.protocol.receive(conn, bytes, &mut results.counters);
        if outcome == Outcome::Pending && phase == Phase::Awaiting {
            results.record(Latency::FirstByte, (conn.now() - conn.data().started).nanos(), 1);
            conn.data().phase = Phase::Receiving;
        }
        self.conclude(conn, outcome, results);
    }

    #[inline(never)]
    fn data_outside_a_request(
        &mut self,
        conn: &mut Conn<Flow>,
        bytes: &[u8],
        results: &mut Results,
    ) {
        let phase = conn.data().phase;
        if phase == Phase::Streaming && self.protocol.expects_data() {
            self.watchdog.on_answer(conn);
        }
        let outcome = match (phase, &self.protocol) {
            (Phase::Ready | Phase::Unsent, Protocol::Echo { .. }) => {
                Outcome::Failed(Counter::RequestCorrupt)
            }
            (Phase::Ready | Phase::Unsent, _) if bytes.trim_ascii().is_empty() => Outcome::Pending,
            // Some HTTP servers say 408 before they close an idle connection.
            (Phase::Ready, _) => return self.dismissed(conn),
            (Phase::Unsent, _) => Outcome::Failed(Counter::RequestMalformed),
            _ => self.protocol.receive_stream(conn.data(), bytes, &mut results.counters),
        };
        if phase != Phase::Closing {
            self.conclude_out_of_line(conn, outcome, results);
        } else if matches!(outcome, Outcome::Failed(_)) {
            results.counters[Counter::IntegrityErrors] += 1;
            conn.abort();
        }
    }

    #[inline(always)]
    fn conclude(&mut self, conn: &mut Conn<Flow>, outcome: Outcome, results: &mut Results) {
        match outcome {
            Outcome::Pending => return,
            Outcome::Failed(cause) => return self.give_up(&mut conn.reborrow(), cause, results),
            Outcome::Complete | Outcome::Last => self.count_completed(conn, results),
        }
        let (now, flow) = (conn.now(), conn.data());
        flow.requests = flow.requests.wrapping_add(1);
        if outcome == Outcome::Last || u64::from(flow.requests) >= self.request_limit {
            if self.rules.think > Span::ZERO {
                self.wait(conn, now + self.rules.think);
            }
            self.close(conn);
        } else if self.rules.waits_between_requests {
            self.wait(conn, now + self.rules.think);
        } else {
            self.issue(conn, now, results);
        }
    }

    /// One copy of [`Lane::conclude`] for all but responses.
    #[inline(never)]
    fn conclude_out_of_line(
        &mut self,
        conn: &mut Conn<Flow>,
        outcome: Outcome,
        results: &mut Results,
    ) {
        self.conclude(conn, outcome, results);
    }

    #[inline(always)]
    fn count_completed(&mut self, conn: &mut Conn<Flow>, results: &mut Results) {
        let time = conn.now() - conn.data().started;
        results.counters[Counter::Completed] += 1;
        if conn.data().phase == Phase::Awaiting {
            self.meter.whole_response(conn, time, results);
        } else {
            results.record(Latency::Response, time.nanos(), 1);
            self.meter.sample_rtt(conn, results);
        }
    }

    #[cold]
    fn give_up(&mut self, conn: &mut Conn<Flow>, cause: Counter, results: &mut Results) {
        self.count_failure(conn, cause, results);
        if cause == Counter::RequestClosed {
            self.close(conn);
        } else {
            self.retire(conn);
            conn.abort();
        }
    }

    /// The server has no more use for a connection that has no request.
    fn dismissed(&mut self, conn: &mut Conn<Flow>) {
        if conn.data().requests == 0 {
            self.opener.back_off(conn.data().target, conn.now());
        }
        self.close(conn);
    }

    #[inline(never)]
    pub(super) fn finished(&mut self, conn: &mut Conn<Flow>, results: &mut Results) {
        let phase = conn.data().phase;
        match phase {
            Phase::Closing | Phase::Draining | Phase::Connecting => {}
            Phase::Ready => self.dismissed(conn),
            Phase::Awaiting | Phase::Unsent if self.may_retry(conn.data()) => {
                if self.stopping {
                    self.count_cut_off(conn, results);
                } else {
                    results.counters[Counter::Retried] += 1;
                    self.retries.push_back(conn.data().started);
                }
                self.close(conn);
            }
            _ => {
                let outcome = self.protocol.finished(conn.data(), &mut results.counters);
                self.conclude_out_of_line(conn, outcome, results);
            }
        }
    }

    /// A server may close a kept-alive connection just as a request leaves (RFC 9112 §9.3.1).
    fn may_retry(&self, flow: &Flow) -> bool {
        let idempotent = matches!(&self.protocol, Protocol::Http(client) if client.is_idempotent());
        idempotent && flow.requests > 0 && self.rules.reconnect
    }

    pub(super) fn timer(&mut self, conn: &mut Conn<Flow>, results: &mut Results) {
        let Some(timeout) = self.rules.timeout else { return };
        let deadline = conn.data().started + timeout;
        let phase = conn.data().phase;
        match phase {
            Phase::Connecting => {
                self.not_connected(conn, Some(Counter::ConnectTimedOut), results);
                conn.abort();
            }
            Phase::Unsent | Phase::Awaiting | Phase::Receiving if conn.now() < deadline => {
                conn.set_timer(deadline)
            }
            Phase::Unsent | Phase::Awaiting | Phase::Receiving => {
                self.give_up(conn, Counter::RequestTimedOut, results)
            }
            Phase::Closing => conn.abort(),
            Phase::Ready | Phase::Streaming | Phase::Draining => {}
        }
    }

    #[inline]
    pub(super) fn closed(
        &mut self,
        conn: &mut Conn<Flow>,
        reason: CloseReason,
        results: &mut Results,
    ) {
        match conn.data().phase {
            Phase::Closing => {}
            Phase::Connecting => self.not_connected(conn, cause::of_close(reason), results),
            phase => {
                match (phase, reason) {
                    (Phase::Draining, CloseReason::Finished) => self.count_completed(conn, results),
                    (Phase::Ready, CloseReason::Aborted) => {}
                    (Phase::Ready, _) => {
                        results.counters[Counter::BrokenIdle] += 1;
                        self.opener.back_off(conn.data().target, conn.now());
                    }
                    (_, CloseReason::Aborted) => self.count_cut_off(conn, results),
                    _ => self.count_failure(conn, Counter::RequestReset, results),
                }
                self.retire(conn);
            }
        }
        self.closing -= 1;
        self.live -= 1;
    }

    #[inline(always)]
    fn close(&mut self, conn: &mut Conn<Flow>) {
        self.retire(conn);
        self.rules.arm(conn);
        conn.close();
    }

    /// Takes an open connection out of use, and sees to its replacement.
    #[inline(always)]
    fn retire(&mut self, conn: &mut Conn<Flow>) {
        self.protocol.release(conn.data());
        self.established -= 1;
        self.closing += 1;
        let waits = std::mem::take(&mut conn.data().phase) == Phase::Ready;
        let thinks = waits && self.pacer.is_none();
        self.stale += usize::from(waits && !thinks);
        if self.rules.reconnect && !thinks {
            self.opener.replace();
        }
    }
}
