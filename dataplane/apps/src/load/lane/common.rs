//! What every driver does in the same way: it is here that requests meet connections.

use std::collections::VecDeque;

use tidemark_stack::{CloseReason, ConnId, ConnectError, Host, Instant};

use super::connections::Connections;
use super::requests::Requests;
use crate::load::cause;
use crate::load::flow::{Flow, Phase, Request};
use crate::load::opener::Opener;
use crate::load::rules::Rules;
use crate::load::share::Share;
use crate::stream::Stream;
use crate::{Counter, LoadSpec, Results};

/// The most connections opened in one pass.
const OPEN_BURST: usize = 64;
/// The most waiting connections given a turn in one pass.
pub(super) const TURN_BURST: usize = 128;

pub(super) struct Common {
    pub(super) rules: Rules,
    pub(super) connections: Connections,
    pub(super) requests: Requests,
    /// Connections that wait for the schedule or think, each with the time from which it may go
    /// on. One that closes while it thinks is replaced only then.
    waiting: VecDeque<(Instant, ConnId)>,
    /// Entries in `waiting` whose connection has closed and been replaced.
    stale: usize,
    /// A connection closes once it has completed this many requests.
    pub(super) request_limit: u64,
    is_stopping: bool,
}

impl Common {
    pub(super) fn new(spec: &LoadSpec, share: &Share) -> Common {
        let targets = spec.targets_of(&spec.mix[usize::from(share.entry)]);
        let rules = Rules::new(spec, share.entry);
        Common {
            request_limit: rules.per_connection.map_or(u64::MAX, u64::from),
            rules,
            connections: Connections::new(Opener::new(targets, share, spec.handshakes)),
            requests: Requests::new(spec, share),
            waiting: VecDeque::new(),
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
        self.connections.is_empty() && (self.is_stopping || opens_no_more)
    }

    pub(super) fn begin(&mut self, now: Instant) {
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
    pub(super) fn open(&mut self, host: &mut Host<Flow>, results: &mut Results) -> Instant {
        let (now, credit) = (host.now(), host.send_credit());
        if credit == 0 {
            // The backlog that has used the credit up will bring another pass.
            return Instant::NEVER;
        }
        for _ in 0..credit.min(OPEN_BURST) {
            let (target, address) = match self.connections.opener.pick(now) {
                Ok(picked) => picked,
                Err(retry_at) => return retry_at,
            };
            let due = if self.rules.one_shot { self.requests.due(now) } else { Some(now) };
            let Some(started) = due else { return Instant::NEVER };
            let (lane, phase) = (self.rules.lane, Phase::Connecting);
            let flow = Flow { started, progress: now.nanos(), requests: 0, target, lane, phase };
            match host.connect(address, self.rules.profile, flow) {
                Ok(id) => {
                    if self.rules.one_shot {
                        self.requests.on_started(now, results);
                    }
                    self.connections.on_connecting(target);
                    host.with(id, |conn| self.rules.arm(conn));
                }
                // A slot is about to come free.
                Err(ConnectError::TableFull) if self.connections.is_any_closing() => {
                    return Instant::NEVER;
                }
                Err(error) => {
                    results.counters[cause::of_error(error)] += 1;
                    self.requests.watchdog.on_loss(target, now, cause::of_error(error), now);
                    self.connections.opener.back_off(target, now);
                }
            }
        }
        now
    }

    #[inline]
    pub(super) fn on_connected(&mut self, stream: &mut impl Stream<Flow>, results: &mut Results) {
        let began = Instant::from_nanos(std::mem::take(&mut stream.data().progress));
        self.connections.on_connected(stream.data().target);
        results.counters[Counter::Connected] += 1;
        self.requests.meter.connected(stream.now() - began, results);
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
        let Flow { started, progress, target, .. } = *stream.data();
        self.connections.on_connect_failed(target, stream.now());
        stream.data().phase = Phase::Closing;
        let request = match self.rules.one_shot {
            true => Some(Request::due_at(started)),
            false => self.requests.retries.pop_front(),
        };
        let began = Instant::from_nanos(progress);
        self.requests.count_unconnected(stream, began, request, cause, results);
    }

    /// Has a connection wait until `from`, and then for the schedule.
    #[inline(always)]
    pub(super) fn wait(&mut self, stream: &impl Stream<Flow>, from: Instant) {
        self.waiting.push_back((from, stream.id()));
    }

    /// Calls `send` for each waiting connection whose turn has come, with the request for it. That
    /// returns whether the connection still took one. Returns when the next turn is.
    #[inline]
    pub(super) fn give_turns(
        &mut self,
        host: &mut Host<Flow>,
        results: &mut Results,
        mut send: impl FnMut(&mut Common, &mut Host<Flow>, ConnId, Request, &mut Results) -> bool,
    ) -> Instant {
        let now = host.now();
        if self.stale > self.waiting.len() / 2 + TURN_BURST {
            self.drop_stale(host);
        }
        for _ in 0..TURN_BURST {
            let Some(&(from, id)) = self.waiting.front() else { return Instant::NEVER };
            if from > now {
                return from;
            }
            let Some(due) = self.requests.due(now) else { return Instant::NEVER };
            self.waiting.pop_front();
            if send(self, host, id, Request::due_at(due), results) {
                self.requests.on_started(now, results);
            } else if self.requests.pacer.is_some() {
                self.stale = self.stale.saturating_sub(1);
            } else if self.rules.reconnect {
                self.connections.opener.replace();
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
            results.counters[Counter::Retried] += 1;
            self.requests.retries.push_back(request);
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
        self.rules.arm(stream);
        stream.close();
    }

    /// Takes an open connection out of use, and sees to its replacement.
    #[inline(always)]
    pub(super) fn retire(&mut self, stream: &mut impl Stream<Flow>) {
        self.connections.on_retired();
        let waits = std::mem::take(&mut stream.data().phase) == Phase::Ready;
        let thinks = waits && self.requests.pacer.is_none();
        self.stale += usize::from(waits && !thinks);
        if self.rules.reconnect && !thinks {
            self.connections.opener.replace();
        }
    }
}
