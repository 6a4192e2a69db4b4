//! BBR's state machine (§5.3).

use super::{Bbr, UNBOUNDED};
use crate::congestion::{Delivered, Window};
use crate::{Instant, Span};

pub(super) const PROBE_RTT_DURATION: Span = Span::from_millis(200);
/// Bandwidth is probed at least once in this many rounds, as Reno would (§5.3.3.8).
const RENO_ROUNDS: u64 = 63;

/// Down, Cruise, Refill and Up are the phases of ProbeBW.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Startup,
    Drain,
    Down,
    Cruise,
    Refill,
    Up,
    ProbeRtt,
}

/// The table of §5.6.1.
impl State {
    pub fn pacing_gain(self) -> f64 {
        match self {
            State::Startup => 2.77,
            State::Drain => 0.5,
            State::Down => 0.9,
            State::Cruise | State::Refill | State::ProbeRtt => 1.0,
            State::Up => 1.25,
        }
    }

    pub fn cwnd_gain(self) -> f64 {
        match self {
            State::Up => 2.25,
            State::ProbeRtt => 0.5,
            _ => 2.0,
        }
    }

    pub fn is_probe_bw(self) -> bool {
        matches!(self, State::Down | State::Cruise | State::Refill | State::Up)
    }

    pub fn is_accelerating(self) -> bool {
        matches!(self, State::Startup | State::Refill | State::Up)
    }
}

/// What ProbeBW keeps (§2.14).
#[derive(Clone, Default)]
pub(super) struct Probe {
    /// The round in which Drain, or the wait for the next probe, began.
    pub from_round: u64,
    /// When that wait ends.
    pub due_at: Instant,
    /// BBR.is_bw_probe_sample.
    pub is_sampling: bool,
    /// ACKS_PROBE_STOPPING, the only ACK phase that anything depends on.
    is_stopping: bool,
    pub was_too_high: bool,
    was_precautionary: bool,
    up_rounds: u8,
    up_acked: u64,
    acked_per_step: u64,
    random: u64,
}

impl Probe {
    /// `seed` sets flows apart, so that they do not probe in step.
    pub fn new(seed: u64) -> Probe {
        Probe { random: seed, ..Probe::default() }
    }

    fn draw(&mut self, below: u64) -> u64 {
        self.random = self.random.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        (self.random >> 32) % below
    }

    /// RaiseInflightLongtermSlope().
    fn steepen(&mut self, cwnd: u64, mss: u64) {
        self.acked_per_step = (cwnd >> self.up_rounds).max(mss);
        self.up_rounds = (self.up_rounds + 1).min(30);
    }
}

#[derive(Clone, Default)]
pub(super) struct ProbeRtt {
    done_at: Option<Instant>,
    is_round_done: bool,
}

/// Startup and Drain.
impl Bbr {
    pub(super) fn check_startup_done(&mut self, ack: &Delivered) {
        self.check_startup_loss(ack);
        if self.state == State::Startup && self.full_pipe.was_reached {
            (self.state, self.probe.from_round) = (State::Drain, self.rounds.count);
        }
    }

    pub(super) fn check_drain_done(&mut self, ack: &Delivered) {
        if self.state == State::Drain
            && (ack.pipe <= self.with_budget(self.bdp_at(self.bw()))
                || self.rounds.count > self.probe.from_round + 3)
        {
            self.start_down(ack.now);
        }
    }
}

/// ProbeBW (§5.3.3.9).
impl Bbr {
    pub(super) fn start_down(&mut self, now: Instant) {
        self.loss_round.reset();
        let probe = &mut self.probe;
        probe.from_round = self.rounds.count.saturating_sub(probe.draw(2));
        probe.due_at = now + Span::from_micros(2_000_000 + probe.draw(1_000_000));
        (self.state, probe.is_stopping) = (State::Down, true);
        self.begin_round();
    }

    pub(super) fn start_refill(&mut self) {
        self.forget_short_term_model();
        let probe = &mut self.probe;
        (probe.up_rounds, probe.up_acked) = (0, 0);
        (probe.was_precautionary, probe.is_stopping) = (false, false);
        self.state = State::Refill;
        self.begin_round();
    }

    fn start_up(&mut self, window: &Window, ack: &Delivered) {
        (self.state, self.probe.is_sampling) = (State::Up, true);
        self.full_pipe.restart(ack.rate);
        self.probe.steepen(window.cwnd, self.mss);
        self.begin_round();
    }

    /// A state that waits for a round must not count the ACK that began it.
    fn begin_round(&mut self) {
        self.rounds.restart();
        self.rounds.is_start = false;
    }

    pub(super) fn update_probe_bw(&mut self, window: &Window, ack: &Delivered) {
        if !self.full_pipe.was_reached {
            return;
        }
        if self.probe.is_stopping && self.rounds.is_start {
            (self.probe.is_stopping, self.probe.is_sampling) = (false, false);
            if self.state.is_probe_bw() && !ack.is_app_limited() {
                self.max_bw.advance();
            }
            if self.state.is_probe_bw() && self.probe.was_precautionary && !self.probe.was_too_high
            {
                return self.start_refill();
            }
        }
        self.raise_inflight_longterm(window, ack);
        match self.state {
            State::Down | State::Cruise if self.is_time_to_probe(window, ack.now) => {
                self.start_refill();
            }
            State::Down if self.is_time_to_cruise(ack.pipe) => self.state = State::Cruise,
            State::Refill if self.rounds.is_start => self.start_up(window, ack),
            State::Up => self.check_up_done(window, ack),
            _ => {}
        }
    }

    fn is_time_to_probe(&self, window: &Window, now: Instant) -> bool {
        let rounds = self.rounds.count - self.probe.from_round;
        now > self.probe.due_at
            || rounds >= RENO_ROUNDS
            || rounds * self.mss >= self.target_inflight(window)
    }

    fn is_time_to_cruise(&self, pipe: u64) -> bool {
        pipe <= self.inflight_with_headroom().min(self.with_budget(self.bdp_at(self.max_bw.get())))
    }

    fn is_held_by_longterm(&self, window: &Window, ack: &Delivered) -> bool {
        ack.is_cwnd_limited && window.cwnd >= self.inflight_longterm
    }

    /// IsTimeToGoDown(). The flight is taken from before the ACK, and to within a segment: after it,
    /// a flight that the window bounds could never be seen at that bound.
    fn check_up_done(&mut self, window: &Window, ack: &Delivered) {
        if self.probe.was_too_high && ack.pipe + ack.bytes + self.mss > self.inflight_longterm {
            self.probe.was_precautionary = true;
        } else if self.is_held_by_longterm(window, ack) {
            return self.full_pipe.restart(ack.rate);
        } else if !self.full_pipe.is_reached {
            return;
        }
        self.probe.was_too_high = false;
        self.start_down(ack.now);
    }

    /// The second half of AdaptLongTermModel().
    fn raise_inflight_longterm(&mut self, window: &Window, ack: &Delivered) {
        if self.inflight_longterm == UNBOUNDED {
            return;
        }
        let Some(sent) = ack.sent.filter(|it| !super::loss::is_too_high(it, ack.has_sack)) else {
            return;
        };
        self.inflight_longterm = self.inflight_longterm.max(sent.in_flight);
        if self.state == State::Up && self.is_held_by_longterm(window, ack) {
            let probe = &mut self.probe;
            probe.up_acked += ack.bytes;
            self.inflight_longterm += probe.up_acked / probe.acked_per_step * self.mss;
            probe.up_acked %= probe.acked_per_step;
            if self.rounds.is_start {
                probe.steepen(window.cwnd, self.mss);
            }
        }
    }
}

/// ProbeRTT (§5.3.4).
impl Bbr {
    pub(super) fn check_probe_rtt(&mut self, window: &Window, ack: &Delivered, is_due: bool) {
        if self.state != State::ProbeRtt && is_due && !self.idle_restart {
            self.save_cwnd(window);
            (self.state, self.probe_rtt) = (State::ProbeRtt, ProbeRtt::default());
            self.probe.is_stopping = true;
            self.begin_round();
        }
        self.idle_restart = false;
        if self.state != State::ProbeRtt {
            return;
        }
        if self.probe_rtt.done_at.is_some() {
            self.probe_rtt.is_round_done |= self.rounds.is_start;
            if self.probe_rtt.is_round_done {
                self.check_probe_rtt_done(ack.now);
            }
        } else if ack.pipe <= self.probe_rtt_cwnd() {
            self.probe_rtt.done_at = Some(ack.now + PROBE_RTT_DURATION);
            self.begin_round();
        }
    }

    pub(super) fn check_probe_rtt_done(&mut self, now: Instant) {
        if self.probe_rtt.done_at.is_none_or(|done_at| now <= done_at) {
            return;
        }
        self.min_rtt.on_probed(now);
        self.forget_short_term_model();
        self.is_restoring = true;
        if self.full_pipe.was_reached {
            self.start_down(now);
            self.state = State::Cruise;
        } else {
            self.state = State::Startup;
        }
    }
}
