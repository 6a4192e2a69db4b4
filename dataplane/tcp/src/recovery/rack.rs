//! RACK: loss detection by time (RFC 8985 §6).

use crate::options::timestamps::Tick;
use crate::recovery::rto::{INITIAL_RTO, Rtt};
use crate::recovery::scoreboard::{Attempt, Scoreboard, Sent, Timeline};
use crate::seq::Seq;
use crate::{Instant, Span};

/// DupThresh.
pub(crate) const DUPLICATE_THRESHOLD: u64 = 3;
/// Recoveries without a D-SACK after which the reordering window shrinks back.
const WINDOW_PERSISTENCE: u8 = 16;

/// Transmissions are ordered by time, with ties broken by sequence number: RACK_sent_after().
type Order = (Instant, Seq);

fn order(sent: &Sent) -> Order {
    (sent.at, sent.range.end)
}

#[derive(Default)]
pub(crate) struct Rack {
    /// RACK.xmit_ts and RACK.end_seq: the most recently sent segment that has been delivered.
    delivered: Order,
    /// RACK.rtt.
    rtt: Span,
    fack: Seq,
    reordering_seen: bool,
    dsack_round: Option<Seq>,
    /// RACK.reo_wnd_mult, less one.
    extra_quarters: u32,
    persist: u8,
    longest: RecentLongest,
}

/// The longest RACK.rtt of the last one or two round trips.
#[derive(Default)]
struct RecentLongest {
    this_period: Span,
    last_period: Span,
    period_end: Instant,
}

impl RecentLongest {
    fn add(&mut self, now: Instant, rtt: Span) {
        if now >= self.period_end {
            let is_recent = now < self.period_end + rtt;
            self.last_period = if is_recent { self.this_period } else { Span::ZERO };
            (self.this_period, self.period_end) = (Span::ZERO, now + rtt);
        }
        self.this_period = self.this_period.max(rtt);
    }

    fn get(&self) -> Span {
        self.this_period.max(self.last_period)
    }
}

/// What steps 2 and 3 gather from the segments that one ACK delivers, in whatever order they come.
#[derive(Default)]
pub(crate) struct Evidence {
    newest: Option<Order>,
    highest: Seq,
    reordered: bool,
}

/// Whether the sender is in fast or RTO recovery.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Recovering {
    Yes,
    No,
}

/// The outcome of step 5.
pub(crate) struct Detected {
    /// When the last of the segments newly marked lost was sent.
    pub newest_loss: Option<Instant>,
    /// When the reordering timer ends.
    pub check_at: Instant,
}

impl Rack {
    pub fn new(rtt: &Rtt, reordering_seen: bool) -> Rack {
        Rack { rtt: rtt.smoothed().unwrap_or(INITIAL_RTO), reordering_seen, ..Rack::default() }
    }

    pub fn reordering_seen(&self) -> bool {
        self.reordering_seen
    }

    /// A fast retransmission proved needless. That is reordering too, which step 3 cannot see.
    pub fn on_spurious_retransmission(&mut self) {
        self.reordering_seen = true;
    }

    /// Steps 2 and 3, for one newly delivered segment. `echoed` is given only for segments that are
    /// acknowledged cumulatively: an ACK that SACKs echoes the last segment in order (RFC 7323 §4.3),
    /// which says nothing about the one SACKed.
    #[inline]
    pub fn weigh(
        &self,
        evidence: &mut Evidence,
        sent: &Sent,
        now: Instant,
        echoed: Option<Tick>,
        rtt: &Rtt,
    ) {
        evidence.highest = evidence.highest.max(sent.range.end);
        if sent.attempt == Attempt::First {
            evidence.reordered |= sent.range.end < self.fack;
        } else if echoed.is_some_and(|tick| tick.is_before(Tick::at(sent.at)))
            || rtt.min().is_none_or(|min| now - sent.at < min)
        {
            return;
        }
        evidence.newest = evidence.newest.max(Some(order(sent)));
    }

    /// Steps 2 and 3, once the ACK has been read.
    #[inline]
    pub fn update(&mut self, evidence: &Evidence, now: Instant) {
        if let Some(newest) = evidence.newest {
            self.rtt = now - newest.0;
            if self.reordering_seen && newest > self.delivered {
                self.longest.add(now, self.rtt);
            }
            self.delivered = self.delivered.max(newest);
        }
        self.fack = self.fack.max(evidence.highest);
        self.reordering_seen |= evidence.reordered;
    }

    /// Step 4: the window grows once for each round trip that brings a D-SACK.
    pub fn on_dsack(&mut self, una: Seq, nxt: Seq) {
        if self.dsack_round.is_none_or(|end| una >= end) {
            self.dsack_round = Some(nxt);
            self.extra_quarters = self.extra_quarters.saturating_add(1);
            self.persist = WINDOW_PERSISTENCE;
        }
    }

    /// Step 4: and shrinks back after enough recoveries without one.
    pub fn on_recovery_end(&mut self) {
        self.persist = self.persist.saturating_sub(1);
        if self.persist == 0 {
            self.extra_quarters = 0;
        }
    }

    /// Step 4: RACK.reo_wnd.
    fn reordering_window(&self, board: &Scoreboard, rtt: &Rtt, recovering: Recovering) -> Span {
        let confident =
            recovering == Recovering::Yes || board.sacked_segments() >= DUPLICATE_THRESHOLD;
        if confident && !self.reordering_seen {
            return Span::ZERO;
        }
        let window = rtt.min().unwrap_or_default() * (u64::from(self.extra_quarters) + 1) / 4;
        window.min(rtt.smoothed().unwrap_or_default())
    }

    /// Step 5. Each timeline is in time order, so the walk ends at the first segment that is not lost.
    #[inline]
    pub fn detect_loss(
        &self,
        board: &mut Scoreboard,
        now: Instant,
        rtt: &Rtt,
        recovering: Recovering,
    ) -> Detected {
        let mut detected = Detected { newest_loss: None, check_at: Instant::NEVER };
        for timeline in [Timeline::Originals, Timeline::Retransmissions] {
            while let Some(sent) =
                board.oldest(timeline).filter(|sent| self.delivered > order(sent))
            {
                // Beyond the RFC, on a path that reorders: a queue that drains after a late segment
                // has waited in it must not use up that segment's reordering window.
                let expected_at = sent.at + self.rtt.max(self.longest.get());
                let lost_at = expected_at + self.reordering_window(board, rtt, recovering);
                if lost_at > now {
                    detected.check_at = detected.check_at.min(lost_at);
                    break;
                }
                board.mark_lost(sent.range.start);
                detected.newest_loss = detected.newest_loss.max(Some(sent.at));
            }
        }
        detected
    }

    /// §6.3: the first segment is lost, and so is any other that is overdue.
    pub fn mark_losses_on_rto(&self, board: &mut Scoreboard, now: Instant, rtt: &Rtt, una: Seq) {
        board.mark_lost(una);
        let allowance = self.rtt + self.reordering_window(board, rtt, Recovering::Yes);
        for timeline in [Timeline::Originals, Timeline::Retransmissions] {
            while let Some(sent) = board.oldest(timeline).filter(|sent| sent.at + allowance <= now)
            {
                board.mark_lost(sent.range.start);
            }
        }
    }
}
