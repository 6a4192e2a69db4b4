//! A connection's deadlines. None is stored: each follows from its state, so none needs re-arming.

use super::pending::PendingControl;
use crate::recovery::Expired;
use crate::recovery::rto::Rtt;
use crate::recv::AckDue;
use crate::send::path_mtu::{MIN_MSS, SUSPICIOUS_TIMEOUTS};
use crate::{
    CloseReason, Config, Connection, Context, Count, Discard, Instant, Origin, PathError, Span,
    State,
};

/// How often a user that was refused a buffer tries again.
const MEMORY_RETRY: Span = Span::from_millis(5);
/// Well under the 200 ms after which a peer may take its segment for lost.
const LONGEST_WAIT_FOR_TURN: Span = Span::from_millis(120);
/// A half-open connection that a peer began is given up after this many timeouts, about a minute, so
/// that forged SYNs do not hold their slots for all of R2.
const SYN_ACK_TIMEOUTS: u8 = 5;

/// What the layer below should make of a timer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Advice {
    /// Nothing.
    None,
    /// The next hop may have failed or moved (RFC 9293 MUST-20).
    CheckNextHop,
}

impl Connection {
    /// When its next timer ends.
    #[inline(always)]
    pub fn deadline(&self, config: &Config) -> Instant {
        match self.state() {
            State::Closed | State::TimeWait => Instant::NEVER,
            State::SynSent | State::SynReceived => {
                let pacer = self.sender.pacer_deadline();
                self.syn_deadline(config).min(self.connect_deadline(config)).min(pacer)
            }
            _ => {
                let deadline = self.sender.deadline(config).min(self.ack_deadline(config));
                if self.sender.flight_size() > 0 {
                    deadline
                } else {
                    deadline.min(self.quiet_deadline(config)).min(self.holes_deadline(config))
                }
            }
        }
    }

    /// The only deadline that matters while a lone segment waits for its turn. That segment will carry the
    /// delayed ACK, which waits for it up to three times as long as usual. A worker that sent each ACK
    /// apart whenever it fell behind would do twice the work, and so stay behind.
    #[inline]
    pub(super) fn deadline_before_turn(&self, config: &Config) -> Instant {
        let usual = config.ack_delay;
        let longer = (usual * 3).min(LONGEST_WAIT_FOR_TURN).max(usual) - usual;
        self.ack_deadline(config) + longer
    }

    /// When the caller should next run the timers: at the deadline, or before it.
    #[inline(always)]
    pub(super) fn wake_at(&self, cx: &Context) -> Instant {
        if self.waits_for_memory() {
            return self.deadline(cx.config).min(cx.now + MEMORY_RETRY);
        }
        if self.state().is_opening() && self.liveness.heard_at() == cx.now && !self.sends_early() {
            // No handshake timer is shorter than this. The first data will ask for about this time,
            // and naming it now saves the caller from moving its timer.
            let soonest = Rtt::least_timeout(cx.config).min(cx.config.connect_timeout);
            return cx.now + soonest;
        }
        self.deadline(cx.config)
    }

    #[inline]
    fn syn_deadline(&self, config: &Config) -> Instant {
        if self.control.contains(PendingControl::SYN) {
            Instant::NEVER
        } else {
            self.sender.sent_at() + self.sender.rtt().timeout(config)
        }
    }

    #[inline]
    fn connect_deadline(&self, config: &Config) -> Instant {
        self.liveness.heard_at() + config.connect_timeout
    }

    #[inline]
    fn ack_deadline(&self, config: &Config) -> Instant {
        self.receiver.ack_deadline(config, self.liveness.heard_at())
    }

    /// A peer with a hole to fill retransmits, so one that stays silent this long has most likely gone.
    #[inline]
    fn holes_deadline(&self, config: &Config) -> Instant {
        match self.receiver.held() {
            Some(held) if held.has_holes() => self.liveness.heard_at() + config.user_timeout,
            _ => Instant::NEVER,
        }
    }

    /// With nothing in flight: the persist timer, the limit on FIN-WAIT-2, or keep-alive.
    #[inline]
    fn quiet_deadline(&self, config: &Config) -> Instant {
        let (heard_at, unanswered) = (self.liveness.heard_at(), self.liveness.unanswered());
        if self.is_window_blocked() {
            let interval = self.probe_interval(config, self.liveness.window_probes());
            let pending =
                self.control.contains(PendingControl::SMALL_SEGMENT) && self.peer_window.size() > 0;
            if pending { Instant::NEVER } else { self.sender.sent_at() + interval }
        } else if self.state() == State::FinWait2 && self.receiver.unread() == 0 {
            heard_at + config.fin_wait_timeout
        } else if let Some(keep_alive) = config.keep_alive.filter(|_| self.queue.len() == 0) {
            heard_at + keep_alive.idle + keep_alive.interval * unanswered.into()
        } else {
            Instant::NEVER
        }
    }

    /// Acts on every deadline that has passed. It does no harm to call it early.
    #[inline(never)]
    pub(crate) fn run_timers(&mut self, cx: &mut Context) -> Advice {
        self.retry_for_memory();
        if self.state().has_ended() {
            return Advice::None;
        }
        if self.state().is_opening() {
            return self.on_handshake_timer(cx);
        }
        let advice = self.on_open_timer(cx);
        self.update_mode(cx.config);
        advice
    }

    fn on_open_timer(&mut self, cx: &mut Context) -> Advice {
        if cx.now >= self.ack_deadline(cx.config) {
            self.receiver.schedule_ack(AckDue::Soon);
        }
        if cx.now >= self.holes_deadline(cx.config) {
            self.receiver.hold(cx.pools).renege();
            self.receiver.release_if_empty(cx.pools);
        }
        match self.sender.on_timer(cx, self.fixed_options_len()) {
            Expired::Nothing => {}
            Expired::Probe => self.ecn.on_loss_suspected(cx.stats),
            Expired::Retransmission => {
                self.ecn.on_loss_suspected(cx.stats);
                // Into a window that has shrunk to nothing, the retransmission is the probe.
                if self.peer_window.size() == 0 && !self.begin_window_probe(cx) {
                    self.time_out();
                } else if self.sender.timeouts() >= SUSPICIOUS_TIMEOUTS {
                    self.extensions.on_black_hole(cx.stats);
                    return Advice::CheckNextHop;
                }
            }
            Expired::UserTimeout => self.time_out(),
        }
        if self.sender.flight_size() == 0 && cx.now >= self.quiet_deadline(cx.config) {
            self.on_quiet_timer(cx);
        }
        Advice::None
    }

    fn on_handshake_timer(&mut self, cx: &mut Context) -> Advice {
        self.sender.on_pacer_timer(cx.now);
        let due = cx.now >= self.syn_deadline(cx.config);
        let has_tried_enough =
            self.origin() == Origin::Passive && self.handshake.timeouts() >= SYN_ACK_TIMEOUTS;
        if cx.now >= self.connect_deadline(cx.config) || (due && has_tried_enough) {
            self.end(self.timeout_reason());
        } else if due {
            cx.stats.count(Count::Rto);
            self.handshake.on_timeout();
            self.sender.on_syn_timeout();
            self.ecn.on_loss_suspected(cx.stats);
            self.control.insert(PendingControl::SYN);
            // A forged SYN must not make us ask the link about its source.
            if self.origin() == Origin::Active {
                return Advice::CheckNextHop;
            }
        }
        Advice::None
    }

    fn on_quiet_timer(&mut self, cx: &mut Context) {
        let config = cx.config;
        if self.is_window_blocked() {
            if self.peer_window.size() > 0 {
                self.control.insert(PendingControl::SMALL_SEGMENT);
                return;
            }
            // The peer may have been silent only because nothing was asked of it.
            let silence = self.liveness.silence(cx.now).min(self.shut_for(config));
            let silent = self.liveness.unanswered() > 0 && silence >= config.user_timeout;
            if silent || !self.begin_window_probe(cx) {
                return self.time_out();
            }
            self.sender.on_window_probe(cx);
        } else if (self.state() == State::FinWait2 && self.receiver.unread() == 0)
            || config
                .keep_alive
                .is_none_or(|keep_alive| self.liveness.unanswered() >= keep_alive.probes)
        {
            return self.time_out();
        } else {
            cx.stats.count(Count::KeepAlives);
        }
        self.liveness.await_answer();
        self.control = (self.control - PendingControl::SMALL_SEGMENT) | PendingControl::PROBE;
    }

    /// The persist timer's length after this many probes.
    #[inline]
    fn probe_interval(&self, config: &Config, probes: u16) -> Span {
        self.sender.rtt().doubled(config, probes.min(63) as u8)
    }

    /// How long the peer's window has been shut when a probe comes due, by the probes before it.
    fn shut_for(&self, config: &Config) -> Span {
        let probes = self.liveness.window_probes();
        let early =
            (0..=probes.min(63)).fold(Span::ZERO, |sum, n| sum + self.probe_interval(config, n));
        early + self.probe_interval(config, 63) * probes.saturating_sub(63).into()
    }

    pub(super) fn progress_at(&self, config: &Config) -> Instant {
        let (heard_at, probes) = (self.liveness.heard_at(), self.liveness.window_probes());
        if probes == 0 || self.peer_window.size() > 0 {
            return heard_at;
        }
        let running = self.probe_interval(config, probes);
        heard_at.min(self.sender.sent_at() - (self.shut_for(config) - running))
    }

    /// Counts a probe of a shut window, unless the window has been shut for too long. When buffers run
    /// short, there is a limit even if none was set (RFC 9293 §3.8.6.1).
    fn begin_window_probe(&mut self, cx: &mut Context) -> bool {
        let holds_buffer = self.queue.holds_buffer() || self.receiver.unread() > 0;
        let limits = [
            cx.config.zero_window_timeout,
            cx.pools.is_under_pressure().then_some(cx.config.user_timeout),
            cx.pools.shut_window_limit().filter(|_| holds_buffer),
        ];
        if limits.into_iter().flatten().any(|limit| self.shut_for(cx.config) >= limit) {
            return false;
        }
        cx.stats.count(Count::WindowProbes);
        self.liveness.on_window_probe();
        true
    }

    /// Why the connection would have failed if it were given up now.
    pub fn timeout_reason(&self) -> CloseReason {
        if self.liveness.is_unreachable() {
            CloseReason::Unreachable
        } else {
            CloseReason::TimedOut
        }
    }

    /// For how long a connection that is still opening has had no answer.
    pub fn unanswered_for(&self, now: Instant) -> Span {
        self.liveness.silence(now)
    }

    fn time_out(&mut self) {
        self.fail(self.timeout_reason());
    }

    /// Takes an ICMP error that quotes the sequence number `quoted`. It must be one in flight, and once
    /// the connection is open, no error ends it (RFC 5927 §4.1, §5.2). Returns whether it is a soft
    /// error, which the user should hear of.
    pub fn on_path_error(&mut self, cx: &mut Context, quoted: u32, error: PathError) -> bool {
        let first = self.iss();
        if self.state().has_ended()
            || u64::from(quoted.wrapping_sub(first.wire())) >= self.sender.nxt() - first
        {
            cx.stats.discard(Discard::BadIcmp);
            return false;
        }
        match error {
            PathError::TooBig(_) if self.state().is_opening() => {}
            PathError::TooBig(mss) => {
                self.sender.on_too_big(cx, mss.max(MIN_MSS) - self.fixed_options_len())
            }
            PathError::Hard if self.state().is_opening() => self.end(CloseReason::Unreachable),
            PathError::Hard | PathError::Soft => self.liveness.on_icmp_error(),
        }
        !matches!(error, PathError::TooBig(_)) && !self.state().has_ended()
    }
}
