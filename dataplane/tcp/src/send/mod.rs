//! The sender: what has been sent, and what may be sent next.
//!
//! A *lone segment* is one that is in flight on its own with nothing amiss. Its send time is its whole
//! transmit record, so it needs nothing from the pools. Anything more takes a [`Busy`].

mod busy;
pub(crate) mod path_mtu;
pub(crate) mod queue;
mod state;
pub(crate) mod window;

pub(crate) use busy::Busy;
pub(crate) use state::SendState;

use tidemark_wire::hint::unlikely;

use crate::congestion::{PathModel, Window};
use crate::ecn::{Delivery, Marks, SegmentKind};
use crate::options::timestamps::Tick;
use crate::recovery::rto::Rtt;
use crate::recovery::{Expired, Recovery, dsack_in, tlp};
use crate::seq::{Block, Seq};
use crate::{Aggregation, Config, Context, Count, EcnMode, Instant, Pools, Span};

/// The acknowledgment in a segment. Its number is at or past SND.UNA.
pub(crate) struct Ack<'a> {
    pub number: Seq,
    /// Whether the segment has no data and repeats the number and the window (RFC 5681 §2).
    pub repeats: bool,
    pub echoed: Option<Tick>,
    pub sacks: &'a [Block],
}

pub(crate) struct Sender {
    state: SendState,
    /// When sequence space was last sent for the first time, or a SYN or window probe was.
    sent_at: Instant,
    busy: Option<Box<Busy>>,
}

/// What it knows.
impl Sender {
    #[inline(always)]
    pub fn una(&self) -> Seq {
        self.state.una()
    }

    #[inline(always)]
    pub fn nxt(&self) -> Seq {
        self.state.nxt()
    }

    #[inline(always)]
    pub fn flight_size(&self) -> u64 {
        self.state.flight_size()
    }

    #[inline(always)]
    pub fn mss(&self) -> u64 {
        self.state.mss()
    }

    #[inline(always)]
    pub fn window(&self) -> Window {
        self.state.window()
    }

    #[inline(always)]
    pub fn rtt(&self) -> &Rtt {
        self.state.rtt()
    }

    #[inline(always)]
    pub fn uses_sack(&self) -> bool {
        self.state.uses_sack()
    }

    #[inline(always)]
    pub fn is_cwr_due(&self) -> bool {
        self.state.is_cwr_due()
    }

    #[inline]
    pub fn sent_at(&self) -> Instant {
        self.sent_at
    }

    pub fn state(&self) -> &SendState {
        &self.state
    }

    /// For connections that share their window and RTT.
    pub fn state_mut(&mut self) -> &mut SendState {
        &mut self.state
    }

    #[inline]
    pub fn recovery(&self) -> Option<&Recovery> {
        self.busy.as_ref()?.recovery()
    }

    /// Whether it has nothing in flight and nothing from the pools, and so no deadline.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.flight_size() == 0 && self.busy.is_none()
    }

    pub fn is_recovering(&self) -> bool {
        self.recovery().is_some_and(Recovery::is_recovering)
    }

    pub fn is_loss_probe_due(&self) -> bool {
        self.recovery().is_some_and(Recovery::is_probe_due)
    }

    /// Whether a lost segment or a loss probe waits to be sent.
    pub fn has_repairs_due(&self) -> bool {
        self.recovery().is_some_and(|recovery| recovery.has_losses() || recovery.is_probe_due())
    }

    /// Timeouts in a row.
    pub fn timeouts(&self) -> u8 {
        self.recovery().map_or(0, Recovery::timeouts)
    }

    pub fn model(&self) -> Option<&PathModel> {
        self.busy.as_deref().map(Busy::model)
    }

    pub fn assert_invariants(&self) {
        assert!(self.una() <= self.nxt() && self.window().cwnd > 0);
        self.recovery().inspect(|recovery| recovery.assert_invariants(&self.state));
        assert!(self.recovery().is_none() || self.awake().is_some());
        assert!(self.busy.is_some() || !self.state.is_awake());
    }
}

/// The handshake.
impl Sender {
    /// A sender whose SYN has the number `iss`, and whose peer has yet to name an MSS.
    #[inline]
    pub fn new(cx: &Context, iss: Seq, default_mss: u16) -> Sender {
        Sender { state: SendState::new(iss, default_mss), sent_at: cx.now, busy: None }
    }

    #[inline]
    pub fn negotiate(&mut self, mss: u16, sack: bool, feedback: EcnMode) {
        self.state.negotiate(mss, sack, feedback);
    }

    /// Takes `len` more bytes of every segment for options.
    pub fn reserve_options(&mut self, len: u16) {
        self.negotiate(self.mss() as u16 - len, self.uses_sack(), self.state.feedback());
    }

    #[inline]
    pub fn on_syn_sent(&mut self, now: Instant) {
        self.sent_at = now;
    }

    pub fn on_syn_timeout(&mut self) {
        self.state.rtt_mut().back_off();
    }

    /// Our SYN, sent `copies` times, is acknowledged. A cookie was not timed, and counts as no copy.
    /// After a lost or marked SYN the window starts at one segment (RFC 5681 §3.1).
    #[inline(always)]
    pub fn on_syn_acked(&mut self, cx: &Context, copies: u8, marks: Marks) {
        if copies == 1 {
            self.time_lone_segment(cx.now);
        } else {
            self.state.acknowledge(self.nxt());
            self.state.rtt_mut().on_ambiguous_handshake();
        }
        let is_congested = copies > 1 || marks.congested;
        self.state.window_mut().cwnd =
            if is_congested { self.mss() } else { self.state.initial_window(cx.config) };
    }
}

/// Sending behind a SYN-ACK (RFC 7413 §4.2.2). The handshake goes on timing the SYN-ACK, and the data's
/// own timers begin to run once that is acknowledged.
impl Sender {
    pub fn start_early(&mut self, config: &Config) {
        self.state.acknowledge(self.nxt());
        self.state.window_mut().cwnd = self.state.initial_window(config);
    }

    /// Whether it has a window to send in.
    #[inline]
    pub fn has_started(&self) -> bool {
        self.window().cwnd > 0
    }

    /// When the pacer next lets a segment go, if one waits for it.
    pub fn pacer_deadline(&self) -> Instant {
        self.model().map_or(Instant::NEVER, PathModel::deadline)
    }

    pub fn on_pacer_timer(&mut self, now: Instant) {
        if let Some(busy) = &mut self.busy {
            busy.parts().1.on_timer(now);
        }
    }

    /// As [`Sender::on_syn_acked`]. If data has been sent, its ACK gives the first RTT sample.
    pub fn on_early_syn_acked(&mut self, cx: &Context, copies: u8, marks: Marks) {
        if copies > 1 {
            self.state.rtt_mut().on_ambiguous_handshake();
        } else if self.flight_size() == 0 {
            self.time_lone_segment(cx.now);
        }
        if copies > 1 || marks.congested {
            self.state.window_mut().cwnd = self.mss();
        }
    }
}

/// Lone segments.
impl Sender {
    /// The pooled state, unless a lone segment is nothing to it.
    #[inline(always)]
    fn awake(&self) -> Option<&Busy> {
        if unlikely(self.state.is_awake()) { self.busy.as_deref() } else { None }
    }

    /// Whether nothing is in flight or being recovered, and the model has no objection.
    #[inline(always)]
    pub fn may_send_lone(&self, now: Instant) -> bool {
        self.flight_size() == 0
            && self.awake().is_none_or(|it| it.recovery().is_none() && it.model().is_clear(now))
    }

    /// Whether `ack` lies from SND.UNA to SND.NXT.
    #[inline(always)]
    pub fn accepts_ack(&self, ack: u32) -> bool {
        ack == self.nxt().wire()
            || u64::from(ack.wrapping_sub(self.una().wire())) <= self.flight_size()
    }

    /// Whether `ack` covers all that is in flight, and that is at most a lone segment.
    #[inline(always)]
    pub fn is_lone_ack(&self, ack: u32) -> bool {
        ack == self.nxt().wire() && self.awake().is_none_or(|busy| busy.recovery().is_none())
    }

    /// What the ACK of a lone segment delivers.
    #[inline(always)]
    pub fn lone_delivery(&self) -> Delivery {
        let bytes = self.flight_size();
        Delivery { bytes, packets: u32::from(bytes > 0) }
    }

    #[inline(always)]
    fn time_lone_segment(&mut self, now: Instant) {
        let rtt = now.since(self.sent_at);
        self.state.sample_rtt(now, rtt, rtt);
        self.state.acknowledge(self.nxt());
    }

    /// Takes the ACK of a lone segment that reports no mark.
    #[inline(always)]
    pub fn on_lone_segment_acked(&mut self, cx: &mut Context) {
        let acked = self.flight_size();
        self.time_lone_segment(cx.now);
        if unlikely(self.state.is_awake()) {
            self.tell_model_of_lone_ack(&cx.reborrow(), acked);
        }
    }

    #[inline(never)]
    fn tell_model_of_lone_ack(&mut self, cx: &Context, acked: u64) {
        if let Some(busy) = &mut self.busy {
            busy.parts().1.on_lone_ack(cx, &mut self.state, acked, self.sent_at);
            busy.linger(cx, &mut self.state, self.sent_at);
        }
    }
}

/// Acknowledgments.
impl Sender {
    /// The pooled state, taken if need be.
    #[inline(always)]
    fn wake(&mut self, cx: &mut Context) -> (&mut Recovery, &mut PathModel, &mut SendState) {
        let busy = self.busy.get_or_insert_with(|| Busy::take(cx, &mut self.state));
        let (recovery, model) = busy.wake(cx.pools, &mut self.state, self.sent_at);
        (recovery, model, &mut self.state)
    }

    /// Takes an acknowledgment. `decode` turns what it delivers into the ECN feedback that it carries.
    #[inline(always)]
    pub fn on_ack(
        &mut self,
        cx: &mut Context,
        ack: Ack,
        decode: impl FnOnce(&mut Context, Delivery) -> Marks,
    ) {
        let acked = ack.number.since(self.una());
        // Without SACK, an ACK that delivers nothing may be a duplicate, which recovery must count.
        let is_plain = ack.number == self.nxt() || (acked == 0 && self.uses_sack());
        if self.recovery().is_none() && is_plain && ack.sacks.is_empty() {
            let marks = decode(cx, Delivery { bytes: acked, packets: u32::from(acked > 0) });
            if unlikely(marks.congested) {
                self.recover(cx, &ack, |_, _| marks);
            } else if acked > 0 {
                self.on_lone_segment_acked(cx);
            }
        } else {
            self.recover(cx, &ack, decode);
        }
    }

    #[inline]
    fn recover(
        &mut self,
        cx: &mut Context,
        ack: &Ack,
        decode: impl FnOnce(&mut Context, Delivery) -> Marks,
    ) {
        let (recovery, model, state) = self.wake(cx);
        let reading = recovery.read_ack(cx, state, ack);
        let marks = decode(cx, reading.delivery());
        recovery.react(cx, (state, model), ack, &reading, marks);
    }

    /// Takes an ACK that a later ACK has overtaken. A duplicate is reported only once, so its D-SACK
    /// still counts (RFC 2883 §4). The later ACK has superseded the rest.
    #[cold]
    pub fn on_overtaken_ack(&mut self, cx: &mut Context, ack: Seq, sacks: &[Block], queued: u64) {
        if let Some(block) = dsack_in(sacks, ack, self.nxt()).filter(|_| self.uses_sack()) {
            let (recovery, model, state) = self.wake(cx);
            recovery.on_late_dsack(cx, (state, model), block);
            self.rest_if_done(cx, queued);
        }
    }

    /// Ends an ACK that has left `queued` bytes in the send queue, and gives back what is no longer needed.
    #[inline]
    pub fn rest_if_done(&mut self, cx: &mut Context, queued: u64) {
        if self.flight_size() == 0 && self.recovery().is_some() {
            self.rest(cx, queued);
        }
    }

    #[inline(never)]
    fn rest(&mut self, cx: &mut Context, queued: u64) {
        let Some(busy) = &mut self.busy else { return };
        if queued == 0 && !busy.recovery().is_some_and(Recovery::awaits_probe_verdict) {
            if !busy.model().knows_path() {
                return self.release(cx.pools);
            }
            busy.release_recovery(cx.pools, &mut self.state);
            busy.parts().1.on_app_limited(&self.state, 0);
        }
        busy.linger(cx, &mut self.state, self.sent_at);
    }

    /// A shut window has opened, so the silence that backed the timer off was not congestion.
    pub fn on_window_opened(&mut self) {
        self.state.rtt_mut().clear_backoff();
    }

    /// The peer answers, though its window is shut: that may go on for ever (RFC 9293 MUST-37). The peer
    /// has nothing to answer until the next timeout, so R2 runs from then.
    pub fn on_window_shut(&mut self, cx: &Context) {
        if let Some((Some(recovery), _)) = self.busy.as_mut().map(|busy| busy.parts()) {
            recovery.on_peer_alive(cx.now + self.state.rtt().timeout(cx.config));
        }
    }
}

/// Sending.
impl Sender {
    pub fn on_window_probe(&mut self, cx: &Context) {
        self.restart_if_idle(cx);
        self.sent_at = cx.now;
    }

    /// RFC 5681 §4.1. BBR paces its restart instead, while it has its model.
    #[inline(always)]
    pub fn restart_if_idle(&mut self, cx: &Context) {
        let idle = cx.now.since(self.sent_at);
        if idle > cx.config.rto_min {
            self.restart_after(idle, cx.config);
        }
    }

    #[cold]
    fn restart_after(&mut self, idle: Span, config: &Config) {
        if idle > self.rtt().base_timeout(config)
            && !self.model().is_some_and(PathModel::models_path)
        {
            let cwnd = self.window().cwnd.min(self.state.initial_window(config));
            self.state.window_mut().cwnd = cwnd;
        }
    }

    /// Whether congestion control lets `len` bytes of new sequence space go now.
    #[inline]
    pub fn may_send(&mut self, cx: &mut Context, len: u64) -> bool {
        if self.flight_size() == 0 {
            self.restart_if_idle(cx);
            if self.may_send_lone(cx.now) {
                return true;
            }
        }
        let (recovery, model, state) = self.wake(cx);
        recovery.may_send(cx, (state, model), len)
    }

    /// What the next segment of new data is.
    #[inline]
    pub fn next_kind(&self) -> SegmentKind {
        let is_canary = self.awake().is_some_and(|busy| busy.model().wants_canary());
        if is_canary { SegmentKind::Canary } else { SegmentKind::NewData }
    }

    /// How many bytes of new data may go at once, in an aggregate or else back to back.
    #[inline]
    pub fn burst_allowance(&mut self, cx: &mut Context, aggregation: Option<Aggregation>) -> u64 {
        if self.flight_size() == 0 {
            self.restart_if_idle(cx);
        }
        let (recovery, model, state) = self.wake(cx);
        recovery
            .open_pipe(state)
            .map_or(0, |pipe| model.burst_allowance(cx, state, pipe, aggregation))
    }

    /// Records `len` bytes of new sequence space, sent in segments of `stride`.
    #[inline(always)]
    pub fn on_sent(&mut self, cx: &mut Context, len: u64, stride: u64) {
        self.state.on_sent(len);
        self.sent_at = cx.now;
        if unlikely(self.state.is_awake()) {
            self.record_sent(&mut cx.reborrow(), len, stride);
        }
    }

    #[inline(never)]
    fn record_sent(&mut self, cx: &mut Context, len: u64, stride: u64) {
        let Some((recovery, model)) = self.busy.as_mut().map(|busy| busy.parts()) else { return };
        model.on_new_data(cx, &self.state, len, stride);
        if model.models_path() {
            model.note_pipe(cx.now, recovery.as_ref().map_or(len, |it| it.pipe(&self.state)));
        }
        match recovery {
            Some(recovery) => recovery.on_sent(cx, &mut self.state, len, stride),
            None => model.on_app_limited(&self.state, len),
        }
    }

    /// The send queue has no unsent data.
    #[inline]
    pub fn on_app_limited(&mut self) {
        if let Some((Some(recovery), model)) = self.busy.as_mut().map(|busy| busy.parts())
            && !recovery.has_losses()
        {
            model.on_app_limited(&self.state, recovery.pipe(&self.state));
        }
    }

    /// The lost segment to retransmit now, if it starts before `edge` or is the first.
    #[inline]
    pub fn next_retransmission(&mut self, cx: &Context, edge: Seq) -> Option<Block> {
        let (recovery, model) = self.busy.as_mut()?.parts();
        recovery?.next_retransmission(cx, (&self.state, model), edge)
    }

    /// What to retransmit when a loss probe or F-RTO wanted new data, and none could be sent.
    #[inline]
    pub fn probe_retransmission(&mut self, cx: &Context, edge: Seq) -> Option<Block> {
        let (recovery, model) = self.busy.as_mut()?.parts();
        recovery?.probe_retransmission(cx, (&self.state, model), edge)
    }

    pub fn on_retransmitted(&mut self, cx: &mut Context, range: Block) {
        let (recovery, model, state) = self.wake(cx);
        model.on_retransmission(cx, state, range.len());
        recovery.on_retransmitted(cx, state, range);
        model.note_pipe(cx.now, recovery.pipe(state));
    }

    /// Lowers the segment size, and resends what was too large. That loss is not congestion.
    pub fn on_too_big(&mut self, cx: &mut Context, mss: u16) {
        if self.state.size_mut().on_too_big(cx.now, mss) {
            cx.stats.count(Count::PathMtuReductions);
            if self.flight_size() > 0 {
                let (recovery, _, state) = self.wake(cx);
                recovery.on_size_reduced(state);
            }
        }
    }

    /// Tries the agreed segment size again, if that is due and the `unsent` bytes have a use for it.
    #[inline]
    pub fn retry_full_size(&mut self, now: Instant, unsent: u64) {
        if unlikely(self.state.size().is_reduced()) && unsent > self.mss() && !self.is_recovering()
        {
            self.state.size_mut().raise_if_due(now);
        }
    }
}

/// Timers.
impl Sender {
    #[inline]
    pub fn deadline(&self, config: &Config) -> Instant {
        let Some(busy) = self.awake() else {
            return self.lone_deadline(config).min(self.expires_at(config));
        };
        let pacer = busy.model().deadline();
        match busy.recovery().filter(|_| self.flight_size() > 0) {
            Some(recovery) => recovery.deadline(config, &self.state).min(pacer),
            None => self.lone_deadline(config).min(busy.expires_at()).min(pacer),
        }
    }

    #[inline]
    fn lone_deadline(&self, config: &Config) -> Instant {
        if self.flight_size() == 0 {
            return Instant::NEVER;
        }
        let (timeout, probe) =
            (self.rtt().timeout(config), tlp::probe_timeout(config, self.rtt(), 0, 0));
        self.sent_at + if self.uses_sack() { probe.min(timeout) } else { timeout }
    }

    /// When the pooled state goes back. State that does not hear of lone segments goes by the last one.
    #[inline]
    fn expires_at(&self, config: &Config) -> Instant {
        match &self.busy {
            None => Instant::NEVER,
            Some(busy) if self.state.is_awake() => busy.expires_at(),
            Some(_) => self.sent_at + busy::lifetime(config, &self.state),
        }
    }

    pub fn on_timer(&mut self, cx: &mut Context, fixed_options: u16) -> Expired {
        let is_tracked = self.flight_size() > 0 && self.recovery().is_some();
        if !is_tracked && cx.now >= self.expires_at(cx.config) {
            // Only the pacer could enforce a window of less than a segment.
            self.state.window_mut().cwnd = self.window().cwnd.max(self.mss());
            self.release(cx.pools);
        }
        if cx.now < self.deadline(cx.config) {
            return Expired::Nothing;
        }
        let (recovery, model, state) = self.wake(cx);
        model.on_timer(cx.now);
        recovery.on_timer(cx, (state, model), fixed_options)
    }

    #[inline(always)]
    pub fn release(&mut self, pools: &mut Pools) {
        if let Some(busy) = self.busy.take() {
            self.give_back(busy, pools);
        }
    }

    #[inline(never)]
    fn give_back(&mut self, mut busy: Box<Busy>, pools: &mut Pools) {
        busy.release_recovery(pools, &mut self.state);
        self.state.set_awake(false);
        pools.busy.put(busy);
    }
}
