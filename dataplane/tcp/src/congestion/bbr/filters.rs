//! BBR's estimates: round trips, bandwidth, the least RTT, aggregation, and whether the pipe is full.

use crate::congestion::Delivered;
use crate::{Instant, Span};

/// BBR.ExtraAckedFilterLen.
pub(super) const EXTRA_ACKED_ROUNDS: usize = 10;
/// BBR.MinRTTFilterLen.
const MIN_RTT_WINDOW: Span = Span::from_secs(10);
pub(super) const PROBE_RTT_INTERVAL: Span = Span::from_secs(5);

/// Packet-timed round trips (§5.5.1).
#[derive(Clone, Default)]
pub(super) struct Rounds {
    pub count: u64,
    /// Whether this ACK begins a round.
    pub is_start: bool,
    /// C.delivered.
    pub delivered: u64,
    next_delivered: u64,
}

impl Rounds {
    pub fn on_ack(&mut self, ack: &Delivered) {
        self.delivered = ack.total;
        self.is_start = ack.sent.is_some_and(|sent| sent.prior_delivered >= self.next_delivered);
        if self.is_start {
            self.count += 1;
            self.restart();
        }
    }

    /// StartRound().
    pub fn restart(&mut self) {
        self.next_delivered = self.delivered;
    }
}

/// The highest delivery rate of this cycle of ProbeBW and the last (§5.5.3 to §5.5.6).
#[derive(Clone, Default)]
pub(super) struct MaxBw {
    last_cycle: f64,
    this_cycle: f64,
}

impl MaxBw {
    pub fn get(&self) -> f64 {
        self.last_cycle.max(self.this_cycle)
    }

    pub fn on_ack(&mut self, ack: &Delivered) {
        if ack.rate >= self.get() || !ack.is_app_limited() {
            self.this_cycle = self.this_cycle.max(ack.rate);
        }
    }

    /// A cycle without a sample does not count.
    pub fn advance(&mut self) {
        if self.this_cycle > 0.0 {
            self.last_cycle = std::mem::take(&mut self.this_cycle);
        }
    }
}

/// BBR.min_rtt, and the shorter filter that says when to probe for it (§5.3.4.3).
#[derive(Clone)]
pub(super) struct MinRtt {
    least: Option<(Span, Instant)>,
    recent: Option<Span>,
    recent_at: Instant,
}

impl MinRtt {
    pub fn new(now: Instant, rtt: Option<Span>) -> MinRtt {
        MinRtt { least: rtt.map(|rtt| (rtt, now)), recent: rtt, recent_at: now }
    }

    pub fn get(&self) -> Option<Span> {
        self.least.map(|(rtt, _)| rtt)
    }

    /// Returns BBR.probe_rtt_expired.
    pub fn on_ack(&mut self, ack: &Delivered) -> bool {
        let is_stale = ack.now > self.recent_at + PROBE_RTT_INTERVAL;
        if ack.rtt.is_some() && (is_stale || self.recent.is_none() || ack.rtt < self.recent) {
            (self.recent, self.recent_at) = (ack.rtt, ack.now);
        }
        if let Some(recent) = self.recent
            && self.least.is_none_or(|(rtt, at)| recent < rtt || ack.now > at + MIN_RTT_WINDOW)
        {
            self.least = Some((recent, self.recent_at));
        }
        is_stale
    }

    pub fn on_probed(&mut self, now: Instant) {
        self.recent_at = now;
    }
}

/// BBR.extra_acked (§5.5.9).
#[derive(Clone)]
pub(super) struct Aggregation {
    since: Instant,
    delivered: u64,
    /// The most in each of the last rounds, the current one first.
    by_round: [u64; EXTRA_ACKED_ROUNDS],
    most: u64,
}

impl Aggregation {
    pub fn new(now: Instant) -> Aggregation {
        Aggregation { since: now, delivered: 0, by_round: [0; EXTRA_ACKED_ROUNDS], most: 0 }
    }

    pub fn extra_acked(&self) -> u64 {
        self.most
    }

    pub fn restart(&mut self, now: Instant) {
        (self.since, self.delivered) = (now, 0);
    }

    /// The filter keeps `horizon` rounds, the current one included.
    pub fn on_ack(
        &mut self,
        ack: &Delivered,
        bw: f64,
        cwnd: u64,
        (rounds, horizon): (&Rounds, usize),
    ) {
        if rounds.is_start {
            self.by_round.copy_within(..EXTRA_ACKED_ROUNDS - 1, 1);
            self.by_round[0] = 0;
            self.by_round[horizon..].fill(0);
            self.most = self.by_round.into_iter().fold(0, u64::max);
        }
        let mut expected = (bw * (ack.now - self.since).secs()) as u64;
        if self.delivered <= expected {
            self.restart(ack.now);
            expected = 0;
        }
        self.delivered += ack.bytes;
        let extra = (self.delivered - expected).min(cwnd);
        self.by_round[0] = self.by_round[0].max(extra);
        self.most = self.most.max(extra);
    }
}

/// Looks for a plateau in the delivery rate (§5.3.1.2).
#[derive(Clone, Default)]
pub(super) struct FullPipe {
    /// BBR.full_bw_reached and BBR.full_bw_now.
    pub was_reached: bool,
    pub is_reached: bool,
    /// BBR.full_bw_count.
    pub flat_rounds: u8,
    baseline: f64,
}

impl FullPipe {
    pub fn restart(&mut self, baseline: f64) {
        *self = FullPipe { was_reached: self.was_reached, baseline, ..FullPipe::default() };
    }

    pub fn on_ack(&mut self, ack: &Delivered, rounds: &Rounds) {
        if self.is_reached || !rounds.is_start || ack.is_app_limited() || ack.rate == 0.0 {
            return;
        }
        if ack.rate >= 1.25 * self.baseline {
            return self.restart(ack.rate);
        }
        self.flat_rounds += 1;
        self.is_reached = self.flat_rounds >= 3;
        self.was_reached |= self.is_reached;
    }
}
