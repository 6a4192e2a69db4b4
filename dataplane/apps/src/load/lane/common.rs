//! What every driver does in the same way: it is here that requests meet connections.

use tidemark_stack::{CloseReason, Conn, ConnectError, Host, Instant, Span};

use super::connections::Connections;
use super::requests::Requests;
use super::turns::{Turn, Turns};
use crate::load::cause;
use crate::load::flow::{Flow, Phase, Request};
use crate::load::opener::Opener;
use crate::load::rules::Rules;
use crate::load::share::Share;
use crate::stream::Stream;
use crate::{Close, Counter, Latency, LoadSpec, Results};

/// The most connections opened in one pass.
const OPEN_BURST: usize = 64;
/// The most waiting connections given a turn in one pass.
pub(super) const TURN_BURST: usize = 128;
/// A fixed number of requests is given up once no target has answered for this long, or for the
/// timeout if that is longer. Nothing else would end such a load.
const PATIENCE: Span = Span::from_secs(10);
const PATIENCE_CHECK: Span = Span::from_millis(250);
/// How often a connection that is to be reset looks whether its data has been acknowledged.
pub(super) const ACK_CHECK: Span = Span::from_millis(1);

pub(super) struct Common {
    pub(super) rules: Rules,
    pub(super) connections: Connections,
    pub(super) requests: Requests,
    /// Connections that wait for the schedule or think, each with the time from which it may go on.
    waiting: Turns,
    /// Whether a connection that closes while it thinks is replaced only when its turn comes.
    replaces_at_turn: bool,
    /// Entries in `waiting` whose connection has closed and been replaced.
    stale: usize,
    /// A connection closes once it has completed this many requests.
    pub(super) request_limit: u64,
    check_patience_at: Instant,
    is_stopping: bool,
}

impl Common {
    pub(super) fn new(spec: &LoadSpec, share: &Share) -> Common {
        let targets = spec.targets_of(&spec.mix[usize::from(share.entry)]);
        let rules = Rules::new(spec, share.entry);
        let depth = rules.depth;
        Common {
            request_limit: rules.per_connection.map_or(u64::MAX, u64::from),
            rules,
            connections: Connections::new(Opener::new(targets, spec, share)),
            requests: Requests::new(spec, share),
            waiting: Turns::default(),
            replaces_at_turn: !spec.is_open_loop() && depth == 1,
            check_patience_at: if spec.requests.is_some() { Instant::ZERO } else { Instant::NEVER },
            stale: 0,
            is_stopping: false,
        }
    }

    #[inline]
    pub(super) fn is_stopping(&self) -> bool {
        self.is_stopping
    }

    pub(super) fn is_done(&self) -> bool {
        let opens_no_more = !self.rules.reconnect && self.connections.opener.missing() == 0;
        self.connections.held() == 0
            && (self.is_stopping || opens_no_more || self.requests.unplaced() == 0)
    }

    /// Has each connection queue its first request before its SYN leaves. A request that must wait for
    /// the schedule cannot, unless the connection is opened for it.
    pub(super) fn use_fast_open(&mut self) {
        let rules = &mut self.rules;
        rules.sends_early = !rules.is_secure && (rules.one_shot || self.requests.pacer.is_none());
        rules.opens_with_request |= rules.sends_early;
    }

    pub(super) fn begin(&mut self, now: Instant) {
        self.connections.opener.begin(now);
        if let Some(pacer) = &mut self.requests.pacer {
            pacer.set_origin(now);
            if self.rules.one_shot {
                pacer.run(now);
            }
        }
    }

    /// Lets no request fall due after `end`, and gives up those that are not yet sent.
    pub(super) fn stop(&mut self, end: Instant, now: Instant, results: &mut Results) {
        self.requests.set_rate(0.0, end, results);
        self.requests.drop_retries(now, results);
        (self.is_stopping, self.request_limit) = (true, 0);
    }

    /// Opens the connections that are missing. Returns when it next needs a pass.
    #[inline]
    pub(super) fn open(
        &mut self,
        host: &mut Host<Flow>,
        results: &mut Results,
        mut send_early: impl FnMut(&mut Conn<Flow>, &mut Results),
    ) -> Instant {
        let (now, credit) = (host.now(), host.send_credit());
        if now >= self.check_patience_at {
            self.check_patience(now, results);
        }
        let are_always_wanted = self.rules.one_shot && self.rules.think == Span::ZERO;
        let skipped = self.connections.opener.skip_overdue(now, are_always_wanted);
        if skipped > 0
            && !self.requests.is_exhausted()
            && !(self.rules.one_shot && self.requests.pacer.is_some())
        {
            results.counters[Counter::ConnectSkipped] += skipped;
        }
        if credit == 0 {
            // The backlog that has used the credit up will bring another pass.
            return Instant::NEVER;
        }
        for _ in 0..credit.min(OPEN_BURST) {
            let (target, address) = match self.connections.opener.pick(now) {
                Ok(picked) => picked,
                Err(retry_at) => return retry_at,
            };
            // Such a connection took its request when it began.
            let with_request = self.rules.opens_with_request;
            let takers = if with_request { 0 } else { self.connections.opener.handshakes() };
            if self.requests.unplaced() <= takers.into() {
                return Instant::NEVER;
            }
            let due = if with_request { self.requests.next_due(now) } else { Some(now) };
            let Some(started) = due else { return Instant::NEVER };
            let (lane, phase) = (self.rules.lane, Phase::Connecting);
            let flow = Flow { started, progress: now.nanos(), requests: 0, target, lane, phase };
            match host.connect(address, self.rules.profile, flow) {
                Ok(id) => {
                    if with_request && self.requests.retries.pop_front().is_none() {
                        self.requests.on_started(now, results);
                    }
                    self.connections.on_connecting(target);
                    host.with(id, |conn| {
                        self.rules.arm(conn);
                        if self.rules.sends_early {
                            send_early(&mut conn.reborrow(), results);
                        }
                    });
                }
                // A slot is about to come free.
                Err(ConnectError::TableFull) if self.connections.is_any_closing() => {
                    return Instant::NEVER;
                }
                Err(error) => {
                    self.requests.count_connect_error(
                        target,
                        now,
                        cause::of_error(error),
                        now,
                        results,
                    );
                    self.connections.opener.back_off(target, now);
                }
            }
        }
        now
    }

    #[cold]
    fn check_patience(&mut self, now: Instant, results: &mut Results) {
        self.check_patience_at = now + PATIENCE_CHECK;
        if self.requests.watchdog.is_hopeless(self.patience()) {
            self.requests.give_up(now, results);
        }
    }

    /// How long to go on trying in vain.
    pub(super) fn patience(&self) -> Span {
        PATIENCE.max(self.rules.timeout.unwrap_or(PATIENCE))
    }

    /// The request that a connection was opened with.
    #[inline(always)]
    pub(super) fn request_of_new(&self, flow: &Flow) -> Option<Request> {
        self.rules.opens_with_request.then(|| Request::due_at(flow.started))
    }

    /// TCP's handshake is done, and that of TLS begins.
    pub(super) fn on_tcp_connected(&mut self, conn: &mut Conn<Flow>, results: &mut Results) {
        let now = conn.now();
        let began = Instant::from_nanos(std::mem::replace(&mut conn.data().progress, now.nanos()));
        self.requests.meter.connected(now - began, results);
    }

    #[inline(always)]
    pub(super) fn on_connected(&mut self, stream: &mut impl Stream<Flow>, results: &mut Results) {
        let began = Instant::from_nanos(std::mem::take(&mut stream.data().progress));
        self.connections.on_connected(stream.data().target);
        results.counters[Counter::Connected] += 1;
        match self.rules.is_secure {
            true => results.record(Latency::Tls, (stream.now() - began).nanos(), 1),
            false => self.requests.meter.connected(stream.now() - began, results),
        }
        self.requests.meter.sample_rtt(stream, results);
    }

    /// Counts a handshake that has failed or, with no cause, was cut off.
    #[cold]
    pub(super) fn on_connect_failed(
        &mut self,
        stream: &mut impl Stream<Flow>,
        cause: Option<Counter>,
        results: &mut Results,
    ) {
        let Flow { progress, target, .. } = *stream.data();
        self.connections.on_connect_failed(target, stream.now());
        stream.data().phase = Phase::Closing;
        let request =
            self.request_of_new(stream.data()).or_else(|| self.requests.retries.pop_front());
        let began = Instant::from_nanos(progress);
        self.requests.count_unconnected(stream, began, request, cause, results);
    }

    /// Has a connection wait until `from`, and then for the schedule.
    #[inline(always)]
    pub(super) fn wait(&mut self, stream: &impl Stream<Flow>, from: Instant) {
        self.waiting.push(Turn { from, id: stream.id() });
    }

    /// Calls `take` for each waiting connection whose turn has come, with the request for it, or with
    /// none once all have been sent. That returns whether it sent one. Returns when the next turn is.
    #[inline]
    pub(super) fn give_turns(
        &mut self,
        host: &mut Host<Flow>,
        results: &mut Results,
        mut take: impl FnMut(&mut Common, &mut Conn<Flow>, Option<Request>, &mut Results) -> bool,
    ) -> Instant {
        let now = host.now();
        if self.stale > self.waiting.len() / 2 + TURN_BURST {
            self.drop_stale(host);
        }
        for _ in 0..TURN_BURST {
            let Some(Turn { from, id }) = self.waiting.first() else { return Instant::NEVER };
            let request = match self.requests.due(now) {
                _ if self.requests.is_exhausted() => None,
                _ if from > now => return from,
                Some(due) => Some(Request::due_at(due)),
                None => return Instant::NEVER,
            };
            self.waiting.pop();
            let has_sent = host.with(id, |conn| {
                (conn.data().phase != Phase::Closing).then(|| take(self, conn, request, results))
            });
            match has_sent.flatten() {
                Some(true) => self.requests.on_started(now, results),
                Some(false) => {}
                None if !self.replaces_at_turn => self.stale = self.stale.saturating_sub(1),
                None if self.rules.reconnect => self.connections.opener.replace(),
                None => {}
            }
        }
        now
    }

    /// Keeps the queue bounded when a server closes connections faster than requests fall due.
    #[cold]
    fn drop_stale(&mut self, host: &mut Host<Flow>) {
        self.waiting
            .retain(|id| host.with(id, |conn| conn.data().phase != Phase::Closing) == Some(true));
        self.stale = 0;
    }

    /// Whether an idempotent request may be sent again, now that the peer has closed or reset its
    /// connection. A server may do either to a kept-alive one just as a request leaves (RFC 9112 §9.3.1).
    pub(super) fn may_retry(&self, flow: &Flow, request: Request) -> bool {
        flow.requests > 0 && !request.has_first_byte && !request.was_lost && self.rules.reconnect
    }

    /// A request to send again on this connection. One that may be sent only once more waits for a new
    /// connection, which the server is the least likely to close, and so does every step of a list.
    #[inline(always)]
    pub(super) fn take_retry(&mut self, flow: &Flow) -> Option<Request> {
        let Request { was_lost, refusals, .. } = *self.requests.retries.front()?;
        // One that a new connection has refused has had its turn on one.
        let needs_new = was_lost && refusals == 0;
        let fits =
            flow.requests == 0 || (self.rules.depth > 1 && (flow.requests == 1 || !needs_new));
        if fits { self.requests.retries.pop_front() } else { None }
    }

    /// Has `request` sent again on another connection, unless the lane has stopped.
    pub(super) fn retry(
        &mut self,
        stream: &mut impl Stream<Flow>,
        request: Request,
        results: &mut Results,
    ) {
        if self.is_stopping {
            self.requests.count_cut_off(stream, request, results);
        } else {
            self.requests.queue_retry(stream.data().target, request, results);
        }
    }

    /// The server has no more use for a connection that has no request.
    pub(super) fn dismiss(&mut self, stream: &mut impl Stream<Flow>) {
        if stream.data().requests == 0 {
            self.back_off(stream);
        }
        self.close(stream);
    }

    /// Accounts for a connection that was lost with no request on it.
    pub(super) fn count_lost_idle(
        &mut self,
        stream: &mut impl Stream<Flow>,
        reason: CloseReason,
        results: &mut Results,
    ) {
        if reason != CloseReason::Aborted {
            results.counters[Counter::BrokenIdle] += 1;
            self.back_off(stream);
        }
    }

    pub(super) fn back_off(&mut self, stream: &mut impl Stream<Flow>) {
        self.connections.opener.back_off(stream.data().target, stream.now());
    }

    /// Ends a connection on which something failed for `cause`.
    pub(super) fn abandon(
        &mut self,
        stream: &mut impl Stream<Flow>,
        cause: Counter,
        results: &mut Results,
    ) {
        results.counters[Counter::IntegrityErrors] += u64::from(cause == Counter::RequestCorrupt);
        if cause == Counter::RequestClosed {
            self.close(stream);
        } else {
            self.retire(stream);
            stream.abort();
        }
    }

    #[inline(always)]
    pub(super) fn close(&mut self, stream: &mut impl Stream<Flow>) {
        self.retire(stream);
        if self.rules.close == Close::Reset {
            return self.reset_once_acknowledged(&mut stream.reborrow());
        }
        self.rules.arm(stream);
        stream.close();
    }

    /// The timer of a retired connection has fired.
    pub(super) fn on_closing_timer(&mut self, stream: &mut impl Stream<Flow>) {
        match self.rules.close {
            Close::Reset => self.reset_once_acknowledged(stream),
            Close::Fin => stream.abort(),
        }
    }

    /// A reset would discard what is queued, so it waits while that makes headway.
    #[inline(never)]
    fn reset_once_acknowledged(&self, stream: &mut impl Stream<Flow>) {
        let has_time = |timeout| stream.now() - stream.info().progress_at < timeout;
        if stream.queued() > 0 && self.rules.timeout.is_none_or(has_time) {
            stream.set_timer(stream.now() + ACK_CHECK);
        } else {
            stream.abort();
        }
    }

    /// Notes more turns in the queue for a connection that is being retired.
    pub(super) fn add_stale(&mut self, turns: u32) {
        self.stale += turns as usize;
    }

    /// Takes an open connection out of use, and sees to its replacement.
    #[inline(always)]
    pub(super) fn retire(&mut self, stream: &mut impl Stream<Flow>) {
        self.connections.on_retired();
        let waits = std::mem::take(&mut stream.data().phase) == Phase::Ready;
        let thinks = waits && self.replaces_at_turn;
        self.stale += usize::from(waits && !thinks);
        if self.rules.reconnect && !thinks {
            self.connections.opener.replace();
        }
    }
}
