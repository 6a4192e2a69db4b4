//! Tells a target that has stalled from one that is only slow.
//!
//! A wait is a stall once it is twice as long as the slowest answer so far, and at least
//! [`LEAST_STALL`]. A time in which a target gave no answer at all, and something asked of it
//! stalled or was lost, is an [`Outage`].

use std::net::SocketAddr;

use tidemark_stack::wire::hint::cold_path;
use tidemark_stack::{Instant, Span};

use super::availability::{Availability, Outage};
use super::flow::{Flow, Request};
use crate::Counter;
use crate::stream::Stream;

/// Longer than a retransmission timeout and a delayed ACK together.
pub(super) const LEAST_STALL: Span = Span::from_millis(500);
/// A request that left less than this after it was due is taken to have left on time.
const SLACK: Span = Span::from_millis(100);
/// The most outages that are kept once they have ended.
const MOST_OUTAGES: usize = 1024;

/// What has been lost since a target's last answer.
#[derive(Clone, Copy)]
struct Losses {
    /// When the first and the last of them began to wait.
    first_asked: Instant,
    last_asked: Instant,
    /// When the last was given up, and why.
    noticed: Instant,
    cause: Counter,
}

struct Target {
    /// [`Instant::ZERO`] until it answers.
    answered: Instant,
    /// An answer does not clear these, so read them through [`Target::losses`].
    lost: Option<Losses>,
    address: SocketAddr,
}

impl Target {
    /// The losses since the answer at `answered`. A connection that hung while others were being
    /// answered says nothing of the whole target.
    fn losses(&self, answered: Instant) -> Option<Losses> {
        self.lost.filter(|lost| lost.noticed >= answered && lost.last_asked + SLACK >= answered)
    }
}

pub(super) struct Watchdog {
    targets: Vec<Target>,
    /// Whether requests are answered in any order, so that a busy connection may hide one that hangs.
    is_unordered: bool,
    /// The longest time from sending to the first byte of an answer, outages apart.
    slowest: Span,
    /// When the last outage ended.
    recovered: Instant,
    /// When the worker last came back from a pause. No target is to blame for a wait before that.
    resumed: Instant,
    /// For each connection's index, the due time and the sending time of its last request that left
    /// late. It stays empty while the load keeps up.
    late: Vec<(Instant, Instant)>,
    outages: Vec<Outage>,
}

impl Watchdog {
    pub(super) fn new(targets: &[SocketAddr], is_unordered: bool) -> Watchdog {
        let target = |&address| Target { answered: Instant::ZERO, lost: None, address };
        Watchdog {
            targets: targets.iter().map(target).collect(),
            is_unordered,
            slowest: Span::ZERO,
            recovered: Instant::ZERO,
            resumed: Instant::ZERO,
            late: Vec::new(),
            outages: Vec::new(),
        }
    }

    pub(super) fn on_resumed(&mut self, now: Instant) {
        self.resumed = now;
    }

    /// Notes that a request that waited for the schedule or for a connection leaves now.
    #[inline]
    pub(super) fn on_sent(&mut self, stream: &impl Stream<Flow>, request: Request) {
        let (due, now, index) = (request.due, stream.now(), stream.id().index());
        if now - due >= SLACK {
            self.late.resize(self.late.len().max(index + 1), (Instant::NEVER, now));
            self.late[index] = (due, now);
        }
    }

    #[inline(always)]
    fn sent_at(&self, stream: &impl Stream<Flow>, Request { due, sent, .. }: Request) -> Instant {
        let late = self.late.get(stream.id().index()).filter(|(when_due, _)| *when_due == due);
        late.map_or(sent, |(_, sent)| *sent)
    }

    /// Notes an answer to a request, or a part of a stream.
    #[inline(always)]
    pub(super) fn on_answer(&mut self, stream: &mut impl Stream<Flow>, request: Request) {
        let (now, target) = (stream.now(), stream.data().target);
        let previous = std::mem::replace(&mut self.targets[usize::from(target)].answered, now);
        if previous.min(request.due).nanos().wrapping_add(LEAST_STALL.nanos() / 2) < now.nanos() {
            cold_path();
            let sent = self.sent_at(stream, request);
            self.on_slow_answer(target, previous, (sent, request.has_first_byte), now);
        }
    }

    #[cold]
    #[inline(never)]
    fn on_slow_answer(
        &mut self,
        target: u16,
        previous: Instant,
        (sent, has_first_byte): (Instant, bool),
        now: Instant,
    ) {
        let silence = previous.max(sent).max(self.resumed);
        let has_stalled = previous != Instant::ZERO && now - silence >= self.patience();
        if !self.end_outage(target, previous, has_stalled.then_some(silence), now)
            && !has_first_byte
            && sent >= self.recovered.max(self.resumed)
        {
            self.slowest = self.slowest.max(now - sent);
        }
    }

    /// Notes a sign of life at `at`, for a workload that expects no data. Such signs may be far
    /// apart on a healthy path, so only losses between them make an outage.
    pub(super) fn on_sign_of_life(&mut self, target: u16, at: Instant) {
        let answered = &mut self.targets[usize::from(target)].answered;
        let previous = std::mem::replace(answered, at.max(*answered));
        self.end_outage(target, previous, None, at);
    }

    /// Records the outage that an answer at `now` ends, and returns whether there was one.
    fn end_outage(
        &mut self,
        target: u16,
        previous: Instant,
        stalled_from: Option<Instant>,
        now: Instant,
    ) -> bool {
        let target = &self.targets[usize::from(target)];
        let lost = target.losses(previous).filter(|lost| lost.noticed <= now);
        let lost_from = lost.map(|lost| lost.first_asked.max(previous).max(self.resumed));
        let from = lost_from.into_iter().chain(stalled_from).min();
        let Some(from) = from.filter(|from| now - *from >= LEAST_STALL) else { return false };
        if self.outages.len() < MOST_OUTAGES {
            let loss = lost.map(|lost| lost.cause);
            self.outages.push(Outage { target: target.address, from, until: Some(now), loss });
        }
        self.recovered = now;
        true
    }

    /// When a connection that expects something of its peer last got it, or asked for it.
    pub(super) fn waiting_since(&self, stream: &impl Stream<Flow>, request: Request) -> Instant {
        let sent = self.sent_at(stream, request);
        match self.is_unordered && !request.has_first_byte {
            true => sent,
            false => sent.max(stream.info().progress_at),
        }
    }

    /// Notes that a request or a connection, waiting since `asked`, was lost to `cause`.
    #[cold]
    pub(super) fn on_loss(&mut self, target: u16, asked: Instant, cause: Counter, now: Instant) {
        let target = &mut self.targets[usize::from(target)];
        let (first_asked, last_asked) = match target.losses(target.answered) {
            Some(earlier) => (earlier.first_asked.min(asked), earlier.last_asked.max(asked)),
            None => (asked, asked),
        };
        // That the run ended says less than an earlier refusal or reset does.
        let earlier = target.losses(target.answered).filter(|_| cause == Counter::Unanswered);
        let cause = earlier.map_or(cause, |earlier| earlier.cause);
        target.lost = Some(Losses { first_asked, last_asked, noticed: now, cause });
    }

    fn patience(&self) -> Span {
        LEAST_STALL.max(self.slowest * 2)
    }

    /// Whether a wait from `since` until `now` is a stall.
    pub(super) fn is_stall(&self, since: Instant, now: Instant) -> bool {
        now - since.max(self.resumed) >= self.patience()
    }

    /// The last answer of any target.
    pub(super) fn last_answer(&self) -> Instant {
        self.targets.iter().map(|target| target.answered).max().unwrap_or(Instant::ZERO)
    }

    /// Whether every target is losing what is asked of it, and none has answered for `patience`.
    pub(super) fn is_hopeless(&self, patience: Span) -> bool {
        let since = self.last_answer().max(self.resumed);
        let losses = || self.targets.iter().map(|target| target.losses(target.answered));
        losses().all(|lost| lost.is_some())
            && losses().flatten().any(|lost| lost.noticed - lost.first_asked.max(since) >= patience)
    }

    /// Adds what it has seen, for a load that asked until `end`.
    pub(super) fn report(&self, end: Instant, availability: &mut Availability) {
        availability.outages.extend(&self.outages);
        for target in &self.targets {
            if target.answered != Instant::ZERO {
                availability.note_answer(target.address, target.answered);
            }
            let Some(lost) = target.losses(target.answered) else { continue };
            let from = lost.first_asked.max(target.answered);
            if end - from >= LEAST_STALL {
                let (target, loss) = (target.address, Some(lost.cause));
                availability.outages.push(Outage { target, from, until: None, loss });
            }
        }
    }
}
