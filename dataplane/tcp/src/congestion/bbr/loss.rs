//! BBR's response to losses (§5.5.10), and its undoing (§5.5.11).
//!
//! The draft asks only that CE marks count as congestion (§3.7). Here a marked byte counts as a lost one.

use super::states::State;
use super::{Bbr, UNBOUNDED};
use crate::congestion::{Delivered, Lost, Signal, Transmission, Window};

/// BBR.LossThresh and BBR.Beta.
const LOSS_THRESHOLD: f64 = 0.02;
pub(super) const BETA: f64 = 0.7;
/// BBRStartupFullLossCnt.
const STARTUP_LOSS_RANGES: u32 = 6;

/// IsInflightTooHigh(). Where feedback cannot count losses, any is too many.
pub(super) fn is_too_high(sent: &Transmission, is_counted: bool) -> bool {
    sent.lost as f64 > LOSS_THRESHOLD * sent.in_flight as f64 || (sent.lost > 0 && !is_counted)
}

/// The round trip that began with a loss, or else with the end of the last.
#[derive(Clone, Default)]
pub(super) struct LossRound {
    /// Whether this ACK ends it.
    is_over: bool,
    ends_after: u64,
    has_loss: bool,
    /// The separate ranges lost in it.
    ranges: u32,
    has_uncounted_loss: bool,
    bw_latest: f64,
    inflight_latest: u64,
}

impl LossRound {
    /// UpdateLatestDeliverySignals().
    pub fn on_ack(&mut self, ack: &Delivered) {
        self.bw_latest = self.bw_latest.max(ack.rate);
        self.inflight_latest = self.inflight_latest.max(ack.since_sent());
        self.is_over = ack.sent.is_some_and(|sent| sent.prior_delivered >= self.ends_after);
    }

    /// AdvanceLatestDeliverySignals().
    pub fn advance(&mut self, ack: &Delivered) {
        if self.is_over {
            let (bw_latest, inflight_latest) = (ack.rate, ack.since_sent());
            *self =
                LossRound { ends_after: ack.total, bw_latest, inflight_latest, ..Self::default() };
        }
    }

    /// ResetCongestionSignals().
    pub fn reset(&mut self) {
        (self.has_loss, self.bw_latest, self.inflight_latest) = (false, 0.0, 0);
    }
}

/// §2.15.
#[derive(Clone, Default)]
pub(super) struct Undo {
    /// The state that the loss made it leave.
    pub state: Option<State>,
    pub bw_shortterm: f64,
    pub inflight_shortterm: u64,
    pub inflight_longterm: u64,
}

impl Bbr {
    /// OnEnterFastRecovery() and OnEnterRTO(). The whole of a recovery is undone or none of it, so the
    /// state is saved only at its start.
    pub(super) fn enter_recovery(&mut self, window: &Window, signal: Signal) {
        if signal == Signal::Ecn {
            return;
        }
        self.save_cwnd(window);
        if !self.is_recovering {
            self.undo = Undo {
                state: None,
                bw_shortterm: self.bw_shortterm,
                inflight_shortterm: self.inflight_shortterm,
                inflight_longterm: self.inflight_longterm,
            };
        }
        (self.is_recovering, self.is_restoring) = (true, false);
        self.note_loss();
    }

    fn note_loss(&mut self) {
        if !std::mem::replace(&mut self.loss_round.has_loss, true) {
            self.loss_round.ends_after = self.rounds.delivered;
        }
    }

    /// HandleLostPacket().
    pub(super) fn handle_loss(&mut self, window: &Window, lost: &Lost) {
        self.note_loss();
        self.loss_round.ranges += u32::from(lost.begins_range);
        self.loss_round.has_uncounted_loss |= !lost.is_counted;
        let is_excess = |sent: &Transmission| is_too_high(sent, lost.is_counted);
        let Some(sent) = lost.sent.filter(|sent| self.probe.is_sampling && is_excess(sent)) else {
            return;
        };
        (self.probe.was_too_high, self.probe.is_sampling) = (true, false);
        if !sent.is_app_limited {
            // InflightAtLoss().
            let [before, lost_before] =
                [sent.in_flight, sent.lost].map(|it| it.saturating_sub(lost.bytes) as f64);
            let prefix = (LOSS_THRESHOLD * before - lost_before) / (1.0 - LOSS_THRESHOLD);
            let at_loss = before + prefix.clamp(0.0, lost.bytes as f64);
            self.inflight_longterm = at_loss.max(BETA * self.target_inflight(window) as f64) as u64;
        }
        if self.state == State::Up {
            self.undo.state = Some(State::Up);
            self.start_down(lost.now);
        }
    }

    /// CheckStartupHighLoss() (§5.3.1.3).
    pub(super) fn check_startup_loss(&mut self, ack: &Delivered) {
        let round = &self.loss_round;
        let is_heavy = round.is_over
            && round.ranges >= STARTUP_LOSS_RANGES
            && ack.sent.is_some_and(|sent| is_too_high(&sent, true));
        if self.state == State::Startup && (is_heavy || round.has_uncounted_loss) {
            self.undo.state = Some(State::Startup);
            (self.full_pipe.was_reached, self.full_pipe.is_reached) = (true, true);
            self.inflight_longterm = self.bdp_at(self.bw()).max(round.inflight_latest);
        }
    }

    /// AdaptLowerBoundsFromCongestion() (§5.5.10.3).
    pub(super) fn adapt_short_term_model(&mut self, window: &Window) {
        let round = &self.loss_round;
        if !round.is_over || !round.has_loss || self.state.is_accelerating() {
            return;
        }
        if self.inflight_shortterm == UNBOUNDED {
            // After a timeout, the window says nothing of the path.
            let before = if self.is_recovering { self.prior_cwnd } else { 0 };
            (self.bw_shortterm, self.inflight_shortterm) =
                (self.max_bw.get(), window.cwnd.max(before));
        }
        self.bw_shortterm = round.bw_latest.max(BETA * self.bw_shortterm);
        self.inflight_shortterm =
            round.inflight_latest.max((BETA * self.inflight_shortterm as f64) as u64);
    }

    pub(super) fn forget_short_term_model(&mut self) {
        (self.bw_shortterm, self.inflight_shortterm) = (f64::INFINITY, UNBOUNDED);
    }

    /// HandleSpuriousLossDetection().
    pub(super) fn undo_loss(&mut self) {
        let undo = std::mem::take(&mut self.undo);
        (self.is_recovering, self.is_restoring) = (false, true);
        let round = &mut self.loss_round;
        (round.has_loss, round.has_uncounted_loss, round.ranges) = (false, false, 0);
        self.full_pipe.restart(0.0);
        self.bw_shortterm = self.bw_shortterm.max(undo.bw_shortterm);
        self.inflight_shortterm = self.inflight_shortterm.max(undo.inflight_shortterm);
        self.inflight_longterm = self.inflight_longterm.max(undo.inflight_longterm);
        self.full_pipe.was_reached &= undo.state != Some(State::Startup);
        self.probe.was_too_high &= undo.state != Some(State::Up);
        match (undo.state, self.state) {
            (_, State::ProbeRtt) | (None, _) | (Some(State::Up), State::Up) => {}
            (Some(State::Startup), _) => self.state = State::Startup,
            _ => self.start_refill(),
        }
    }
}
