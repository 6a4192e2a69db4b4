//! BBR, version 3 (draft-ietf-ccwg-bbr-06). Volumes are in bytes, and rates in bytes a second.
//!
//! This file holds the steps of an ACK and the two controls, the pacing rate and the window. `filters`
//! holds the estimates, `states` the state machine, and `loss` the response to losses and marks.

mod filters;
mod loss;
mod states;
#[cfg(test)]
mod tests;

use super::pacer::Rate;
use super::{Algorithm, Delivered, Event, Lost, Sample, Window};
use crate::send::SendState;
use crate::{Config, Instant, Span};
use filters::{Aggregation, FullPipe, MaxBw, MinRtt, Rounds};
use loss::{LossRound, Undo};
use states::{Probe, ProbeRtt, State};

/// BBR.MinPipeCwnd, in segments.
const LEAST_WINDOW: u64 = 4;
/// What BBR.PacingMarginPercent leaves.
const PACING_MARGIN: f64 = 0.99;
/// BBR.Headroom.
const HEADROOM: f64 = 0.15;
const LARGEST_QUANTUM: u64 = 64 << 10;
const UNBOUNDED: u64 = u64::MAX;

#[derive(Clone)]
pub(crate) struct Bbr {
    state: State,
    mss: u64,
    initial_cwnd: u64,
    pacing_rate: f64,
    rounds: Rounds,
    max_bw: MaxBw,
    min_rtt: MinRtt,
    aggregation: Aggregation,
    full_pipe: FullPipe,
    bw_shortterm: f64,
    inflight_shortterm: u64,
    inflight_longterm: u64,
    loss_round: LossRound,
    probe: Probe,
    probe_rtt: ProbeRtt,
    undo: Undo,
    /// The last window that neither recovery nor ProbeRTT had lowered.
    prior_cwnd: u64,
    /// Whether the window is to return to `prior_cwnd`.
    is_restoring: bool,
    is_recovering: bool,
    idle_restart: bool,
}

/// §5.2.1.
impl Bbr {
    pub fn new(now: Instant, state: &SendState) -> Bbr {
        let mut bbr = Bbr {
            state: State::Startup,
            mss: state.mss(),
            initial_cwnd: state.window().cwnd,
            pacing_rate: 0.0,
            rounds: Rounds::default(),
            max_bw: MaxBw::default(),
            min_rtt: MinRtt::new(now, state.rtt().smoothed()),
            aggregation: Aggregation::new(now),
            full_pipe: FullPipe::default(),
            bw_shortterm: f64::INFINITY,
            inflight_shortterm: UNBOUNDED,
            inflight_longterm: UNBOUNDED,
            loss_round: LossRound::default(),
            probe: Probe::new(state.una().position()),
            probe_rtt: ProbeRtt::default(),
            undo: Undo::default(),
            prior_cwnd: 0,
            is_restoring: false,
            is_recovering: false,
            idle_restart: false,
        };
        bbr.pace_initial_window(state.rtt().smoothed().unwrap_or(Span::from_millis(1)));
        bbr
    }

    fn pace_initial_window(&mut self, rtt: Span) {
        let nominal = self.initial_cwnd as f64 / rtt.max(Span::from_nanos(1)).secs();
        self.pacing_rate = State::Startup.pacing_gain() * nominal;
    }
}

/// The controls (§5.6).
impl Bbr {
    fn bw(&self) -> f64 {
        self.max_bw.get().min(self.bw_shortterm)
    }

    fn least_window(&self) -> u64 {
        LEAST_WINDOW * self.mss
    }

    /// What `bw` carries in one least RTT.
    fn bdp_at(&self, bw: f64) -> u64 {
        self.min_rtt.get().map_or(self.initial_cwnd, |rtt| (bw * rtt.secs()) as u64)
    }

    /// QuantizationBudget().
    fn with_budget(&self, inflight: u64) -> u64 {
        let quantum = ((self.pacing_rate * 1e-3) as u64).min(LARGEST_QUANTUM).max(2 * self.mss);
        let probing = if self.state == State::Up { 2 * self.mss } else { 0 };
        inflight.max(3 * quantum).max(self.least_window()).saturating_add(probing)
    }

    /// TargetInflight().
    fn target_inflight(&self, window: &Window) -> u64 {
        self.bdp_at(self.bw()).min(window.cwnd)
    }

    fn inflight_with_headroom(&self) -> u64 {
        if self.inflight_longterm == UNBOUNDED {
            return UNBOUNDED;
        }
        let headroom = ((HEADROOM * self.inflight_longterm as f64) as u64).max(self.mss);
        self.inflight_longterm.saturating_sub(headroom).max(self.least_window())
    }

    fn probe_rtt_cwnd(&self) -> u64 {
        self.bdp_at(State::ProbeRtt.cwnd_gain() * self.bw()).max(self.least_window())
    }

    fn set_pacing_rate(&mut self, gain: f64) {
        let rate = gain * self.bw() * PACING_MARGIN;
        // With no sample yet, as when Startup ends for loss at once, a rate of zero would stop the flow.
        if rate > self.pacing_rate || (self.full_pipe.was_reached && rate > 0.0) {
            self.pacing_rate = rate;
        }
    }

    fn set_cwnd(&mut self, window: &mut Window, ack: &Delivered) {
        if std::mem::take(&mut self.is_restoring) {
            window.cwnd = window.cwnd.max(self.prior_cwnd);
        }
        let bdps = self.bdp_at(self.state.cwnd_gain() * self.bw());
        let max_inflight = self.with_budget(bdps.saturating_add(self.aggregation.extra_acked()));
        if self.full_pipe.was_reached {
            window.cwnd = (window.cwnd + ack.bytes).min(max_inflight);
        } else if window.cwnd < max_inflight || ack.total < self.initial_cwnd {
            window.cwnd += ack.bytes;
        }
        let cap = match self.state {
            State::Startup | State::Drain => UNBOUNDED,
            State::Down | State::Refill | State::Up => self.inflight_longterm,
            State::Cruise => self.inflight_with_headroom(),
            State::ProbeRtt => self.inflight_with_headroom().min(self.probe_rtt_cwnd()),
        };
        window.cwnd = window.cwnd.min(cap).min(self.inflight_shortterm).max(self.least_window());
    }

    fn save_cwnd(&mut self, window: &Window) {
        let is_lowered = self.is_recovering || self.is_restoring || self.state == State::ProbeRtt;
        self.prior_cwnd = window.cwnd.max(if is_lowered { self.prior_cwnd } else { 0 });
    }
}

impl Algorithm for Bbr {
    /// HandleRestartFromIdle() (§5.4.1).
    fn on_sent(&mut self, now: Instant, _: u64, flight_size: u64, is_app_limited: bool) {
        if flight_size > 0 || !is_app_limited {
            return;
        }
        self.idle_restart = true;
        self.aggregation.restart(now);
        if self.state.is_probe_bw() {
            self.set_pacing_rate(1.0);
        } else if self.state == State::ProbeRtt {
            self.check_probe_rtt_done(now);
        }
    }

    fn on_ack(&mut self, _: &mut Window, _: &Sample) {}

    /// UpdateOnACK() (§5.2.3).
    fn on_delivered(&mut self, window: &mut Window, ack: &Delivered) {
        self.mss = ack.mss;
        self.rounds.on_ack(ack);
        self.loss_round.on_ack(ack);
        self.max_bw.on_ack(ack);
        self.adapt_short_term_model(window);
        let horizon = if self.full_pipe.was_reached { filters::EXTRA_ACKED_ROUNDS } else { 2 };
        self.aggregation.on_ack(ack, self.bw(), window.cwnd, (&self.rounds, horizon));
        self.full_pipe.on_ack(ack, &self.rounds);
        self.check_startup_done(ack);
        self.check_drain_done(ack);
        self.update_probe_bw(window, ack);
        if let (None, Some(first)) = (self.min_rtt.get(), ack.rtt) {
            self.pace_initial_window(first);
        }
        let is_min_rtt_stale = self.min_rtt.on_ack(ack);
        self.check_probe_rtt(window, ack, is_min_rtt_stale);
        self.loss_round.advance(ack);
        if self.is_recovering && !ack.is_recovering {
            (self.is_recovering, self.is_restoring) = (false, true);
        }
        self.set_pacing_rate(self.state.pacing_gain());
        self.set_cwnd(window, ack);
    }

    fn on_lost(&mut self, window: &Window, lost: &Lost) {
        self.handle_loss(window, lost);
    }

    fn on_congestion(&mut self, window: &mut Window, event: &Event) {
        self.enter_recovery(window, event.signal);
    }

    fn on_undo(&mut self) {
        self.undo_loss();
    }

    fn pacing_rate(&self, _: &Config, _: &SendState) -> Option<Rate> {
        // Never less than a segment a second, so that the retransmission timer need not stand in.
        Some(Rate { bytes: (self.pacing_rate as u64).max(self.mss), per: Span::from_secs(1) })
    }

    fn flight_limit(&self, state: &SendState) -> u64 {
        state.window().cwnd.max(if self.is_restoring { self.prior_cwnd } else { 0 })
    }

    fn needs_every_ack(&self) -> bool {
        true
    }

    fn is_holding_back(&self) -> bool {
        self.state == State::ProbeRtt
    }
}
