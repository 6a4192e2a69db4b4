//! Delivery-rate samples (§4.1 of the BBR draft).
//!
//! The draft keeps a snapshot with each packet. Here all that leaves at one time shares a snapshot, and
//! snapshots wait in the order of sending. An ACK that delivers only data older than some already
//! delivered gives no sample.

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

#[derive(Clone, Copy)]
struct Snapshot {
    sent_at: Instant,
    first_sent_at: Instant,
    delivered: u64,
    delivered_at: Instant,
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
}

impl RateSampler {
    /// An empty sampler, with this one's allocation if that is modest.
    pub fn recycle(&mut self) -> RateSampler {
        let mut snapshots = std::mem::take(&mut self.snapshots);
        snapshots.clear();
        snapshots.shrink_to(KEPT_CAPACITY);
        RateSampler { snapshots, ..RateSampler::default() }
    }

    #[inline]
    pub fn is_app_limited(&self) -> bool {
        self.delivered < self.app_limited_until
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
