//! The model of the path: a congestion controller, with the pacer and the rate sampler that serve it.

use super::delivery_rate::{DeliveryRate, RateSampler};
use super::pacer::Pacer;
use super::{Controller, Event, Sample, Signal, Window};
use crate::ecn::canary::Canary;
use crate::ecn::{Delivery, Marks};
use crate::recovery::Phase;
use crate::send::SendState;
use crate::seq::Seq;
use crate::{Aggregation, Config, Context, Count, Instant, Span};

/// Congestion state from before a reduction, for undoing it.
#[derive(Clone, Copy)]
pub(crate) struct Saved {
    window: Window,
    controller: Controller,
}

/// What loss recovery makes of one ACK, for congestion control.
pub(crate) struct Acked {
    /// The phase in which the ACK arrived, or fast recovery if the ACK began it.
    pub phase: Phase,
    /// SND.UNA before the ACK.
    pub una_before: Seq,
    /// The bytes that may grow the window, and where they start.
    pub bytes: u64,
    pub from: Seq,
    pub marks: Marks,
    pub rtt: Option<Span>,
    pub rate: Option<DeliveryRate>,
}

#[derive(Default)]
pub(crate) struct PathModel {
    controller: Controller,
    pacer: Pacer,
    sampler: RateSampler,
    delivery_rate: Option<DeliveryRate>,
    canary: Canary,
    /// SND.NXT when the window was last reduced.
    reduction_point: Seq,
    /// Data before this was sent while the window was the limit.
    limited_until: Seq,
    /// Whether the window has refused data since any was last sent.
    is_held: bool,
    /// Whether the sender has met congestion or the window's limit.
    knows_path: bool,
}

impl PathModel {
    pub fn start(&mut self, config: &Config, state: &SendState) {
        *self = PathModel {
            controller: Controller::new(config.congestion, state.feedback()),
            sampler: self.sampler.recycle(),
            ..PathModel::default()
        };
    }

    /// Whether the model is worth keeping while nothing is in flight.
    #[inline]
    pub fn knows_path(&self) -> bool {
        self.knows_path
    }

    pub fn keep(&mut self) {
        self.knows_path = true;
    }

    /// Whether a lone segment could neither be held back by the model nor change it.
    pub fn ignores_lone_segments(&self, cx: &Context, state: &SendState) -> bool {
        !self.controller.needs_every_ack()
            && self.controller.pacing_rate(cx.config, state).is_none()
            && self.is_clear(cx.now)
            && !has_least_window(state)
    }

    pub fn delivery_rate(&self) -> Option<DeliveryRate> {
        self.delivery_rate
    }

    /// Whether the next new segment should be Not-ECT.
    #[inline]
    pub fn wants_canary(&self) -> bool {
        self.canary.is_due()
    }

    /// Whether the pacer is released, and the next segment need not be a canary.
    #[inline]
    pub fn is_clear(&self, now: Instant) -> bool {
        self.pacer.is_released(now) && !self.canary.is_due()
    }

    #[inline]
    pub fn deadline(&self) -> Instant {
        self.pacer.deadline()
    }

    pub fn on_timer(&mut self, now: Instant) {
        self.pacer.on_timer(now);
    }
}

/// Any segment fills a window of one. Otherwise marks would leave a sender of small requests there
/// for ever, and each further mark would cost it a timeout.
#[inline]
fn has_least_window(state: &SendState) -> bool {
    state.window().cwnd < 2 * state.mss()
}

/// Sending.
impl PathModel {
    /// The bytes that the window has room for, with `pipe` in the network.
    #[inline]
    pub fn room(&self, state: &SendState, pipe: u64) -> u64 {
        self.controller.flight_limit(state).saturating_sub(pipe)
    }

    /// Whether `len` bytes may leave now. `fits` says whether the window, or PRR, has room for them.
    #[inline]
    pub fn allows(
        &mut self,
        now: Instant,
        state: &SendState,
        pipe: u64,
        len: u64,
        fits: bool,
    ) -> bool {
        // With nothing in the network, no ACK will come to open the window.
        if !fits && pipe > 0 {
            (self.limited_until, self.knows_path, self.is_held) = (state.nxt(), true, true);
            return false;
        }
        let is_released = self.pacer.allows(now);
        if !is_released && 2 * (pipe + state.mss()) > state.window().cwnd {
            (self.limited_until, self.knows_path) = (state.nxt() + len, true);
        }
        is_released
    }

    /// Under pacing, an aggregate holds one burst's worth of the rate, and without aggregates a burst
    /// holds the segments that are already due.
    #[inline]
    pub fn burst_allowance(
        &self,
        cx: &Context,
        state: &SendState,
        pipe: u64,
        aggregation: Option<Aggregation>,
    ) -> u64 {
        if !self.is_clear(cx.now) {
            return 0;
        }
        let burst = match self.controller.pacing_rate(cx.config, state) {
            None => u64::MAX,
            Some(rate) if aggregation.is_some() => Pacer::burst(rate),
            Some(rate) => {
                self.pacer.segments_due(cx.now, state.mss(), rate).saturating_mul(state.mss())
            }
        };
        self.room(state, pipe).min(burst).min(aggregation.map_or(u64::MAX, |it| it.longest.into()))
    }

    /// The last `len` bytes before SND.NXT have been sent, in segments of `stride`.
    #[inline]
    pub fn on_new_data(&mut self, cx: &Context, state: &SendState, len: u64, stride: u64) {
        self.canary.on_sent();
        // Slow start doubles the window, so half of it in use is enough to justify growth.
        if state.window().in_slow_start() && 2 * state.flight_size() > state.window().cwnd {
            self.limited_until = state.nxt();
        }
        self.on_sent(cx, state, (len, stride), state.flight_size() - len);
    }

    #[inline]
    pub fn on_retransmission(&mut self, cx: &Context, state: &SendState, len: u64) {
        self.on_sent(cx, state, (len, len), state.flight_size());
    }

    #[inline(always)]
    fn on_sent(
        &mut self,
        cx: &Context,
        state: &SendState,
        (len, stride): (u64, u64),
        flight_size: u64,
    ) {
        self.is_held = false;
        self.sampler.on_sent(cx.now, flight_size);
        self.controller.on_sent(cx.now, len, flight_size, self.sampler.is_app_limited());
        if let Some(rate) = self.controller.pacing_rate(cx.config, state) {
            self.pacer.on_sent(cx.now, (len / stride.max(1), stride), rate);
        }
    }

    /// There is nothing more to send, with `pipe` bytes in the network.
    #[inline]
    pub fn on_app_limited(&mut self, state: &SendState, pipe: u64) {
        if pipe < state.window().cwnd {
            self.sampler.on_app_limited(pipe);
        }
    }
}

/// Acknowledgments and congestion.
impl PathModel {
    /// Takes what an ACK delivers, the newest of which was sent at `sent_at`, and returns its rate.
    #[inline]
    pub fn on_delivery(
        &mut self,
        now: Instant,
        state: &SendState,
        (delivery, marks): (Delivery, Marks),
        sent_at: Instant,
    ) -> Option<DeliveryRate> {
        self.canary.on_ack(state, delivery, marks);
        self.sampler.on_delivered(now, delivery.bytes, sent_at, state.rtt().min())
    }

    /// Takes the ACK of a lone segment of `bytes`, sent at `sent_at`, that reports no mark.
    pub fn on_lone_ack(
        &mut self,
        cx: &Context,
        state: &mut SendState,
        bytes: u64,
        sent_at: Instant,
    ) {
        let (marks, from) = (Marks::default(), state.una() - bytes);
        let rate =
            self.on_delivery(cx.now, state, (Delivery { bytes, packets: 1 }, marks), sent_at);
        let (phase, rtt) = (Phase::Open, Some(cx.now - sent_at));
        self.on_ack(cx, state, &Acked { phase, una_before: from, bytes, from, marks, rtt, rate });
    }

    #[inline(always)]
    fn sample(&mut self, cx: &Context, state: &SendState, acked: &Acked) -> Sample {
        let after_timeout = acked.phase == Phase::RtoRecovery;
        let sample = Sample {
            now: cx.now,
            delivered: acked.bytes,
            marked: if acked.marks.congested { acked.marks.bytes } else { 0 },
            rtt: acked.rtt,
            srtt: state.srtt(),
            rate: acked.rate,
            una: state.una(),
            nxt: state.nxt(),
            mss: state.mss(),
            window_limited: after_timeout
                || acked.una_before < self.limited_until
                || has_least_window(state),
            reducing: !after_timeout
                && (acked.from < self.reduction_point || acked.marks.congested),
        };
        if sample.rate.is_some() {
            self.delivery_rate = sample.rate;
        }
        sample
    }

    /// Takes an ACK that leaves the sender outside fast recovery.
    #[inline]
    pub fn on_ack(&mut self, cx: &Context, state: &mut SendState, acked: &Acked) {
        let sample = self.sample(cx, state, acked);
        self.controller.on_ack(state.window_mut(), &sample);
    }

    /// Takes an ACK that leaves the sender in fast recovery.
    #[inline]
    pub fn on_recovery_ack(&mut self, cx: &Context, state: &mut SendState, acked: &Acked) {
        let sample = self.sample(cx, state, acked);
        self.controller.on_recovery_ack(state.window_mut(), &sample);
    }

    /// Responds to ECN at most once for each window of data. Until new data is sent the window of data
    /// is the same, even if the model that responded has been forgotten.
    pub fn on_marks(&mut self, cx: &mut Context, state: &mut SendState) {
        if state.una() <= self.reduction_point
            || state.is_cwr_due()
            || !self.controller.heeds_marks(cx.now)
        {
            return;
        }
        cx.stats.count(Count::EcnReductions);
        if state.window().cwnd <= state.mss() && !self.controller.is_scalable() {
            // RFC 3168 §6.1.2: the window can fall no further, so wait for one timeout.
            self.pacer.hold(cx.now + state.rtt().timeout(cx.config));
        }
        self.reduce(cx, state, Signal::Ecn, state.flight_size());
    }

    /// Responds to the loss that begins a fast recovery, unless a response to marks in the same window
    /// of data stands in for that. `is_first` says that no recovery was going on.
    pub fn on_loss(
        &mut self,
        cx: &Context,
        state: &mut SendState,
        flight_size: u64,
        is_first: bool,
    ) {
        if !is_first || state.una() >= self.reduction_point || self.controller.is_scalable() {
            self.reduce(cx, state, Signal::Loss, flight_size);
        }
        self.reduction_point = state.nxt();
    }

    pub fn reduce(
        &mut self,
        cx: &Context,
        state: &mut SendState,
        signal: Signal,
        flight_size: u64,
    ) {
        // Output waits for the end of a burst, so the ACKs ahead of the one that shows a loss have
        // drained a flight that the sender was about to refill.
        let refilled = if self.is_held && signal == Signal::Loss { state.window().cwnd } else { 0 };
        let flight_size = flight_size.max(refilled);
        let event = Event { signal, now: cx.now, flight_size, mss: state.mss(), config: cx.config };
        self.controller.on_congestion(state.window_mut(), &event);
        (self.reduction_point, self.knows_path) = (state.nxt(), true);
        state.on_window_reduced();
    }

    pub fn save(&self, state: &SendState) -> Saved {
        Saved { window: state.window(), controller: self.controller }
    }

    /// Undoes the response to a loss that was none.
    pub fn restore(&mut self, state: &mut SendState, saved: Saved) {
        let window = state.window_mut();
        window.cwnd = window.cwnd.max(saved.window.cwnd);
        window.ssthresh = window.ssthresh.max(saved.window.ssthresh);
        self.controller = saved.controller;
        // What held the sender back was PRR, which says nothing for the window that returns.
        (self.reduction_point, self.limited_until) = Default::default();
    }
}
