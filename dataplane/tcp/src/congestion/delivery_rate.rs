//! Delivery-rate samples (§4.1 of the BBR draft).
//!
//! The draft keeps a snapshot with each packet. Here all that leaves at one time shares a snapshot, and
//! snapshots wait in the order of sending. An ACK that delivers only data older than some already
//! delivered gives no sample, unless the sampler keeps the snapshots of all that is in flight.

use std::collections::VecDeque;

use crate::{Instant, Span};

/// The most snapshots that are kept. What is sent beyond them gives no sample.
const MOST_SNAPSHOTS: usize = 1 << 17;
/// A queue larger than this is not kept for the next connection.
const KEPT_CAPACITY: usize = 1024;

/// How fast the path delivered data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeliveryRate {
    /// The bytes delivered.
    pub bytes: u64,
    /// The time that they took, to be sent or to be acknowledged, whichever is longer.
    pub interval: Span,
    /// Whether the sender had run out of data, so that the path may be faster than this.
    pub is_app_limited: bool,
}

impl DeliveryRate {
    /// In bytes a second.
    pub fn per_second(&self) -> f64 {
        self.bytes as f64 / self.interval.secs()
    }
}

/// What is known of a segment's time in the network.
#[derive(Clone, Copy)]
pub(super) struct Transmission {
    /// What had been delivered when it left, and what was in flight with it.
    pub prior_delivered: u64,
    pub in_flight: u64,
    /// What has been lost since.
    pub lost: u64,
    pub is_app_limited: bool,
}

#[derive(Clone, Copy)]
struct Snapshot {
    sent_at: Instant,
    first_sent_at: Instant,
    delivered: u64,
    delivered_at: Instant,
    /// These two wrap, and saturate, at 4 GiB.
    lost: u32,
    in_flight: u32,
    is_app_limited: bool,
}

#[derive(Default)]
pub(super) struct RateSampler {
    snapshots: VecDeque<Snapshot>,
    /// C.delivered, C.delivered_time and C.first_send_time.
    delivered: u64,
    delivered_at: Instant,
    first_sent_at: Instant,
    /// C.app_limited: what is sent before this much is delivered is limited by the application.
    app_limited_until: u64,
    /// C.lost.
    lost: u32,
    /// Whether snapshots stay until [`RateSampler::forget_before`].
    keeps_flight: bool,
}

impl RateSampler {
    /// An empty sampler, with this one's allocation if that is modest.
    pub fn recycle(&mut self, keeps_flight: bool) -> RateSampler {
        let mut snapshots = std::mem::take(&mut self.snapshots);
        snapshots.clear();
        snapshots.shrink_to(KEPT_CAPACITY);
        RateSampler { snapshots, keeps_flight, ..RateSampler::default() }
    }

    #[inline]
    pub fn is_app_limited(&self) -> bool {
        self.delivered < self.app_limited_until
    }

    pub fn delivered(&self) -> u64 {
        self.delivered
    }

    pub fn on_lost(&mut self, bytes: u64) {
        self.lost = self.lost.wrapping_add(bytes as u32);
    }

    /// What was just sent has left `pipe` bytes in the network.
    pub fn note_pipe(&mut self, now: Instant, pipe: u64) {
        if let Some(last) = self.snapshots.back_mut().filter(|last| last.sent_at == now) {
            last.in_flight = pipe.try_into().unwrap_or(u32::MAX);
        }
    }

    fn find(&self, sent_at: Instant) -> Option<&Snapshot> {
        // An ACK is mostly for one of the oldest.
        let near = self.snapshots.iter().take(4).position(|it| it.sent_at >= sent_at);
        let index =
            near.unwrap_or_else(|| self.snapshots.partition_point(|it| it.sent_at < sent_at));
        self.snapshots.get(index).filter(|it| it.sent_at == sent_at)
    }

    pub fn transmission(&self, sent_at: Instant) -> Option<Transmission> {
        self.find(sent_at).map(|snapshot| Transmission {
            prior_delivered: snapshot.delivered,
            in_flight: snapshot.in_flight.into(),
            lost: self.lost.wrapping_sub(snapshot.lost).into(),
            is_app_limited: snapshot.is_app_limited,
        })
    }

    pub fn forget_before(&mut self, sent_at: Instant) {
        while self.snapshots.front().is_some_and(|oldest| oldest.sent_at < sent_at) {
            self.snapshots.pop_front();
        }
    }

    /// §4.1.2.4.
    #[inline]
    pub fn on_app_limited(&mut self, in_flight: u64) {
        self.app_limited_until = self.delivered + in_flight + 1;
    }

    /// §4.1.2.2. `in_flight` leaves out what is being sent.
    #[inline]
    pub fn on_sent(&mut self, now: Instant, in_flight: u64) {
        if in_flight == 0 || self.first_sent_at == Instant::ZERO {
            self.snapshots.clear();
            (self.first_sent_at, self.delivered_at) = (now, now);
        }
        if self.snapshots.back().is_none_or(|last| last.sent_at != now)
            && self.snapshots.len() < MOST_SNAPSHOTS
        {
            self.snapshots.push_back(Snapshot {
                sent_at: now,
                first_sent_at: self.first_sent_at,
                delivered: self.delivered,
                delivered_at: self.delivered_at,
                lost: self.lost,
                in_flight: 0,
                is_app_limited: self.is_app_limited(),
            });
        }
    }

    /// §4.1.2.3, for an ACK that delivers `bytes`, the newest of which were sent at `sent_at`.
    #[inline]
    pub fn on_delivered(
        &mut self,
        now: Instant,
        bytes: u64,
        sent_at: Instant,
        min_rtt: Option<Span>,
    ) -> Option<DeliveryRate> {
        (self.delivered, self.delivered_at) = (self.delivered + bytes, now);
        let snapshot = loop {
            match *self.snapshots.front()? {
                older if older.sent_at < sent_at && self.keeps_flight => {
                    break *self.find(sent_at)?;
                }
                older if older.sent_at < sent_at => self.snapshots.pop_front(),
                newer if newer.sent_at > sent_at => return None,
                snapshot => break snapshot,
            };
        };
        self.first_sent_at = sent_at;
        let interval = (sent_at - snapshot.first_sent_at).max(now - snapshot.delivered_at);
        let bytes = self.delivered - snapshot.delivered;
        // A shorter interval comes from an ACK that was taken for a retransmission's.
        (interval >= min_rtt? && interval > Span::ZERO).then_some(DeliveryRate {
            bytes,
            interval,
            is_app_limited: snapshot.is_app_limited,
        })
    }
}
