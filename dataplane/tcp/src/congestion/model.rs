//! The model of the path: a congestion controller, with the pacer and the rate sampler that serve it.

use super::delivery_rate::{DeliveryRate, RateSampler};
use super::pacer::Pacer;
use super::{Controller, Delivered, Event, Lost, Sample, Signal, Window};
use crate::ecn::canary::Canary;
use crate::ecn::{Delivery, Marks};
use crate::recovery::Phase;
use crate::recovery::scoreboard::Sent;
use crate::send::SendState;
use crate::seq::Seq;
use crate::{Aggregation, Config, Context, Count, EcnMode, Instant, Span};

/// Congestion state from before a reduction, for undoing it.
pub(crate) struct Saved {
    window: Window,
    /// One that models the path undoes its own response.
    controller: Option<Controller>,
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

/// What has happened since the model was taken.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub retransmissions: u64,
    pub marks: u64,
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
    /// Data before this was in flight when the window last refused more.
    held_until: Seq,
    /// The end of the last segment that was lost.
    lost_until: Seq,
    /// Whether the window has refused data since any was last sent.
    is_held: bool,
    /// Whether the sender has met congestion or the window's limit.
    knows_path: bool,
    has_seen_classic_bottleneck: bool,
    /// Whether the last reduction was for marks.
    was_marked: bool,
    tally: Tally,
}

impl PathModel {
    pub fn start(&mut self, cx: &Context, state: &SendState) {
        self.controller.restart(cx, state);
        // A fresh model would grow the window again, each time that it was taken.
        self.knows_path = self.models_path();
        self.sampler = self.sampler.recycle(self.models_path());
        (self.pacer, self.delivery_rate, self.canary, self.is_held) = Default::default();
        (self.reduction_point, self.limited_until, self.held_until) = Default::default();
        (self.has_seen_classic_bottleneck, self.was_marked, self.tally) = Default::default();
    }

    /// Whether the controller must hear of every delivery and loss, and needs no PRR.
    #[inline(always)]
    pub fn models_path(&self) -> bool {
        self.controller.models_path()
    }

    #[cfg(test)]
    pub(super) fn controller(&self) -> &Controller {
        &self.controller
    }

    /// In bytes a second, if the sender is paced.
    pub fn pacing_rate(&self, config: &Config, state: &SendState) -> Option<u64> {
        let rate = self.controller.pacing_rate(config, state).filter(|it| it.per > Span::ZERO)?;
        Some((rate.bytes as f64 / rate.per.secs()) as u64)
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

    pub fn tally(&self) -> Tally {
        self.tally
    }

    pub fn count_marks(&mut self, marks: Marks) {
        self.tally.marks += u64::from(marks.packets);
    }

    /// Whether the window of data that met marks is still in flight.
    pub fn is_reducing_for_marks(&self, state: &SendState) -> bool {
        self.was_marked && state.una() <= self.reduction_point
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
            (self.limited_until, self.held_until) = (state.nxt(), state.nxt());
            (self.knows_path, self.is_held) = (true, true);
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
        self.tally.retransmissions += 1;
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

    /// What was just sent has left `pipe` bytes in the network. Only a model of the path needs this.
    pub fn note_pipe(&mut self, now: Instant, pipe: u64) {
        self.sampler.note_pipe(now, pipe);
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
        let acked = Acked { phase, una_before: from, bytes, from, marks, rtt, rate };
        self.on_ack(cx, state, &acked);
        if self.models_path() {
            self.update_model(cx, state, &acked, (bytes, sent_at), (Phase::Open, 0));
        }
    }

    /// Tells a model of the path of a segment that has been marked lost.
    pub fn on_segment_lost(&mut self, now: Instant, state: &SendState, segment: Sent) {
        let Sent { range, at, .. } = segment;
        let begins_range = std::mem::replace(&mut self.lost_until, range.end) != range.start;
        self.count_loss(now, state, (range.len(), at), begins_range, state.uses_sack());
    }

    fn count_loss(
        &mut self,
        now: Instant,
        state: &SendState,
        (bytes, sent_at): (u64, Instant),
        begins_range: bool,
        is_counted: bool,
    ) {
        self.sampler.on_lost(bytes);
        let sent = self.sampler.transmission(sent_at);
        self.controller
            .on_lost(&state.window(), &Lost { now, bytes, sent, begins_range, is_counted });
    }

    /// Tells a model of the path of an ACK that delivers `bytes`, the newest of which were sent at
    /// `sent_at`, and that leaves the sender in `phase` with `pipe` bytes in the network.
    #[inline(never)]
    pub fn update_model(
        &mut self,
        cx: &Context,
        state: &mut SendState,
        acked: &Acked,
        (bytes, sent_at): (u64, Instant),
        (phase, pipe): (Phase, u64),
    ) {
        if acked.marks.congested {
            let is_counted = state.feedback() == EcnMode::Accurate;
            self.count_loss(cx.now, state, (acked.marks.bytes.max(1), sent_at), true, is_counted);
        }
        let ack = Delivered {
            now: cx.now,
            bytes,
            total: self.sampler.delivered(),
            pipe,
            sent: self.sampler.transmission(sent_at),
            rate: acked.rate.map_or(0.0, |rate| rate.per_second()),
            rtt: acked.rtt,
            mss: state.mss(),
            is_cwnd_limited: acked.una_before < self.held_until,
            is_recovering: phase != Phase::Open,
            has_sack: state.uses_sack(),
        };
        self.controller.on_delivered(state.window_mut(), &ack);
        if self.controller.is_holding_back() {
            self.sampler.on_app_limited(pipe);
        }
    }

    /// Nothing that was sent before `sent_at` is still in flight.
    pub fn forget_before(&mut self, sent_at: Instant) {
        self.sampler.forget_before(sent_at);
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
        if self.controller.sees_classic_bottleneck() && !self.has_seen_classic_bottleneck {
            self.has_seen_classic_bottleneck = true;
            cx.stats.count(Count::ClassicBottlenecks);
        }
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
        let is_apart = self.controller.is_scalable() || self.models_path();
        if !is_first || state.una() >= self.reduction_point || is_apart {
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
        let (min_rtt, mss) = (state.rtt().min(), state.mss());
        let event = Event { signal, now: cx.now, flight_size, min_rtt, mss, config: cx.config };
        self.controller.on_congestion(state.window_mut(), &event);
        (self.reduction_point, self.knows_path) = (state.nxt(), true);
        self.was_marked = signal == Signal::Ecn;
        state.on_window_reduced();
    }

    pub fn save(&self, state: &SendState) -> Saved {
        Saved {
            window: state.window(),
            controller: (!self.models_path()).then(|| self.controller.clone()),
        }
    }

    /// Undoes the response to a loss that was none.
    pub fn restore(&mut self, state: &mut SendState, saved: Saved) {
        let window = state.window_mut();
        window.cwnd = window.cwnd.max(saved.window.cwnd);
        window.ssthresh = window.ssthresh.max(saved.window.ssthresh);
        match saved.controller {
            Some(controller) => self.controller = controller,
            None => self.controller.on_undo(),
        }
        // What held the sender back was PRR, which says nothing for the window that returns.
        (self.reduction_point, self.limited_until) = Default::default();
    }
}
