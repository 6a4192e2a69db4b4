//! What a sender takes from the pools, split by how long it is needed.
//!
//! - [`Recovery`] tracks what is in flight, and goes back once all that was queued is acknowledged.
//! - [`PathModel`] holds congestion control. If it has met congestion or the window's limit, it
//!   lingers for a second more, beside the [`History`] that a late D-SACK needs.
//!
//! The fast path runs beside a model that lingers.

use super::SendState;
use crate::congestion::PathModel;
use crate::recovery::{History, Recovery};
use crate::{Config, CongestionControl, Context, Instant, Pools, Span};

/// A model of the path is kept through idle times up to this long, or two RTOs if that is longer.
const LINGER: Span = Span::from_secs(1);

/// BBR's stands for as long as its least RTT does.
const BBR_LINGER: Span = Span::from_secs(10);

/// How long a model of the path outlives the last use of it.
#[inline]
pub(super) fn lifetime(config: &Config, state: &SendState) -> Span {
    let is_bbr = config.congestion_control == Some(CongestionControl::Bbr);
    if is_bbr { BBR_LINGER } else { LINGER }.max(state.rtt().base_timeout(config) * 2)
}

#[derive(Default)]
pub(crate) struct Busy {
    recovery: Option<Box<Recovery>>,
    model: PathModel,
    history: Option<History>,
    /// When all of this goes back to the pools, unless recovery has something in flight.
    expires_at: Instant,
}

impl Busy {
    #[inline(never)]
    pub fn take(cx: &mut Context, state: &mut SendState) -> Box<Busy> {
        let mut busy = cx.pools.busy.take();
        busy.model.start(cx, state);
        busy.history = None;
        busy.linger(cx, state, cx.now);
        busy
    }

    #[inline]
    pub fn expires_at(&self) -> Instant {
        self.expires_at
    }

    #[inline]
    pub fn model(&self) -> &PathModel {
        &self.model
    }

    #[inline]
    pub fn recovery(&self) -> Option<&Recovery> {
        self.recovery.as_deref()
    }

    #[inline]
    pub fn parts(&mut self) -> (Option<&mut Recovery>, &mut PathModel) {
        (self.recovery.as_deref_mut(), &mut self.model)
    }

    /// As [`Busy::parts`], with recovery state that takes over any lone segment, sent at `sent_at`.
    #[inline(always)]
    pub fn wake(
        &mut self,
        pools: &mut Pools,
        state: &mut SendState,
        sent_at: Instant,
    ) -> (&mut Recovery, &mut PathModel) {
        let recovery = self.recovery.get_or_insert_with(|| {
            state.set_awake(true);
            Recovery::take(pools, state, sent_at, &mut self.history)
        });
        (recovery, &mut self.model)
    }

    /// Starts the wait after which the model is forgotten. New data was last sent at `sent_at`.
    pub fn linger(&mut self, cx: &Context, state: &mut SendState, sent_at: Instant) {
        self.expires_at = cx.now + lifetime(cx.config, state);
        // Asleep, it is timed from `sent_at`, which after a long recovery would leave a late D-SACK no time.
        let is_stale = cx.now - sent_at > LINGER / 2;
        state.set_awake(
            is_stale || self.recovery.is_some() || !self.model.ignores_lone_segments(cx, state),
        );
    }

    /// Gives the recovery state back, and keeps what it has learnt if the model will linger.
    #[inline(always)]
    pub fn release_recovery(&mut self, pools: &mut Pools, state: &mut SendState) {
        if let Some(mut recovery) = self.recovery.take() {
            if recovery.has_seen_reordering() {
                state.on_reordering();
            }
            if self.model.knows_path() {
                self.history = Some(recovery.take_history());
            }
            pools.recoveries.put(recovery);
        }
    }
}
