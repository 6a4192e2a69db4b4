//! What time does to loss recovery. The reordering timer, the probe timeout and the retransmission timeout
//! show as one deadline (RFC 8985 §8), worked out when it is asked for rather than at each segment.

use super::undo::Frto;
use super::{Exempt, Phase, Recovery, tlp};
use crate::congestion::{PathModel, Signal};
use crate::send::SendState;
use crate::{Config, Context, Count, Instant};

/// Which timer ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Expired {
    /// None that the connection needs to know of.
    Nothing,
    Probe,
    Retransmission,
    /// R2 (RFC 9293 §3.8.3).
    UserTimeout,
}

#[derive(Default)]
pub(super) struct Clocks {
    rto_from: Instant,
    probe_from: Instant,
    reorder_at: Instant,
    /// When SND.UNA last moved, or the flight began.
    progress_at: Instant,
    timeouts: u8,
}

impl Clocks {
    pub fn new(sent_at: Instant) -> Clocks {
        let mut clocks = Clocks { reorder_at: Instant::NEVER, ..Clocks::default() };
        clocks.on_progress(sent_at);
        clocks
    }

    /// RFC 6298 §5.1 and §5.3, RFC 8985 §7.2.
    #[inline]
    pub fn on_progress(&mut self, now: Instant) {
        (self.rto_from, self.probe_from, self.progress_at, self.timeouts) = (now, now, now, 0);
    }

    #[inline]
    pub fn schedule_probe(&mut self, now: Instant) {
        self.probe_from = now;
    }

    /// RFC 8985 §7.3: after a probe comes the RTO, never another probe.
    pub fn on_probe(&mut self, now: Instant) {
        (self.rto_from, self.probe_from) = (now, Instant::NEVER);
    }

    pub fn restart_rto(&mut self, now: Instant) {
        self.rto_from = now;
    }

    #[inline]
    pub fn check_reordering_at(&mut self, at: Instant) {
        self.reorder_at = at;
    }
}

impl Recovery {
    pub fn timeouts(&self) -> u8 {
        self.clocks.timeouts
    }

    pub fn on_peer_alive(&mut self, now: Instant) {
        (self.clocks.progress_at, self.clocks.timeouts) = (now, self.clocks.timeouts.min(1));
    }

    #[inline]
    fn rto_deadline(&self, config: &Config, state: &SendState) -> Instant {
        self.clocks.rto_from + state.rtt().timeout(config)
    }

    /// RFC 8985 §7.2, and beyond it, fast recovery that has fallen silent: when nothing can follow a
    /// retransmission, RACK never learns of its loss.
    #[inline]
    fn probe_deadline(&self, config: &Config, state: &SendState) -> Instant {
        let useful = match self.phase {
            Phase::Open => self.board.sacked_segments() == 0 && self.board.lost_bytes() == 0,
            Phase::FastRecovery => {
                self.clocks.reorder_at == Instant::NEVER && !self.board.has_reneged()
            }
            Phase::RtoRecovery => false,
        };
        // §7.3: one probe at a time, and an RTT sample between any two.
        let scheduled = self.clocks.probe_from != Instant::NEVER
            && !self.tlp.is_outstanding()
            && state.has_fresh_rtt();
        if !(state.uses_sack() && useful && scheduled) {
            return Instant::NEVER;
        }
        let timeout = tlp::probe_timeout(config, state.rtt(), state.flight_size(), state.mss());
        self.clocks.probe_from + timeout
    }

    #[inline]
    fn user_deadline(&self, config: &Config) -> Instant {
        if self.clocks.timeouts == 0 {
            Instant::NEVER
        } else {
            self.clocks.progress_at + config.user_timeout
        }
    }

    /// §7.2: a probe that would come after the retransmission timeout takes that timeout's place.
    fn is_probe_timeout(&self, cx: &Context, state: &SendState) -> bool {
        let deadline = self.probe_deadline(cx.config, state);
        deadline != Instant::NEVER && cx.now >= deadline.min(self.rto_deadline(cx.config, state))
    }

    /// The deadline while something is in flight.
    pub fn deadline(&self, config: &Config, state: &SendState) -> Instant {
        let loss = self
            .clocks
            .reorder_at
            .min(self.probe_deadline(config, state))
            .min(self.rto_deadline(config, state));
        loss.min(self.user_deadline(config))
    }

    pub fn on_timer(
        &mut self,
        cx: &mut Context,
        (state, model): (&mut SendState, &mut PathModel),
        fixed_options: u16,
    ) -> Expired {
        if state.flight_size() == 0 {
            Expired::Nothing
        } else if cx.now >= self.user_deadline(cx.config) {
            Expired::UserTimeout
        } else if cx.now >= self.clocks.reorder_at {
            let flight_size = state.flight_size();
            self.detect_loss(cx, (state, model), flight_size);
            self.report_losses(cx.now, state, model);
            if self.phase == Phase::FastRecovery {
                self.prr.on_ack(0, self.pipe(state), state.window().ssthresh, state.mss());
            }
            Expired::Nothing
        } else if self.is_probe_timeout(cx, state) {
            self.exempt = Exempt::LossProbe;
            self.clocks.on_probe(cx.now);
            Expired::Probe
        } else if cx.now >= self.rto_deadline(cx.config, state) {
            self.on_rto(cx, (state, model), fixed_options);
            Expired::Retransmission
        } else {
            Expired::Nothing
        }
    }

    /// RFC 6298 §5.4 to §5.6, RFC 5681 §3.1, RFC 8985 §6.3.
    fn on_rto(
        &mut self,
        cx: &mut Context,
        (state, model): (&mut SendState, &mut PathModel),
        fixed_options: u16,
    ) {
        cx.stats.count(Count::Rto);
        let testable = self.phase == Phase::Open || self.frto != Frto::Off;
        self.begin_recovery(cx, state, model, Phase::RtoRecovery);
        self.frto = if testable { Frto::Waiting } else { Frto::Off };
        if self.clocks.timeouts == 0 {
            let flight_size = state.flight_size();
            model.reduce(cx, state, Signal::Timeout, flight_size);
        }
        state.rtt_mut().back_off();
        self.clocks.timeouts = self.clocks.timeouts.saturating_add(1);
        (self.clocks.rto_from, self.history.timed_out_at) = (cx.now, cx.now);
        self.clocks.reorder_at = Instant::NEVER;
        self.history.newreno.on_timeout(state.nxt());

        let reneged = self.board.has_reneged();
        if reneged {
            cx.stats.count(Count::Reneging);
            self.board.forget_sacks();
        }
        if state.uses_sack() && !reneged {
            self.history.rack.mark_losses_on_rto(&mut self.board, cx.now, state.rtt(), state.una());
        } else {
            self.board.mark_lost_where(state.nxt(), |_| true);
        }

        self.report_losses(cx.now, state, model);

        let first = self.board.segment_at(state.una()).map_or(0, |segment| segment.len());
        // Padding can make even a short segment too large.
        let longest = first + u64::from(cx.config.option_padding);
        if state.size_mut().on_timeout(cx.now, self.clocks.timeouts, longest, fixed_options) {
            cx.stats.count(Count::BlackHoles);
        }
        let mss = state.mss();
        state.window_mut().cwnd = mss;
    }
}
