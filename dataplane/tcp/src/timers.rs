//! A connection's deadlines. None is stored: each follows from its state, so none needs re-arming.

use crate::connection::Waiting;
use crate::flight::Expired;
use crate::output::Owed;
use crate::path_mtu::{MIN_MSS, SUSPICIOUS_TIMEOUTS};
use crate::receiver::AckDue;
use crate::{
    CloseReason, Config, Connection, Context, Count, Discard, Instant, Origin, PathError, Span,
    State,
};

/// RFC 9293 MUST-40.
const LONGEST_ACK_DELAY: Span = Span::from_millis(499);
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

/// Signs that the peer is still there.
#[repr(Rust, packed)]
pub(crate) struct Liveness {
    /// When a segment last came. It stands still while an ACK is delayed, and so times that too.
    heard_at: Instant,
    /// Zero-window probes since data was last sent.
    window_probes: u16,
    /// Probes of either kind since the peer was last heard.
    unanswered: u8,
    /// Whether an ICMP error has come since the peer was last heard.
    unreachable: bool,
}

impl Liveness {
    #[inline]
    pub fn new(now: Instant) -> Liveness {
        Liveness { heard_at: now, window_probes: 0, unanswered: 0, unreachable: false }
    }

    #[inline]
    pub fn on_heard(&mut self, now: Instant, owed: AckDue) {
        if owed != AckDue::Delayed {
            self.heard_at = now;
        }
        (self.unanswered, self.unreachable) = (0, false);
    }

    #[inline]
    pub fn on_data_sent(&mut self) {
        self.window_probes = 0;
    }

    #[inline]
    pub fn silence(&self, now: Instant) -> Span {
        now - self.heard_at
    }
}

impl Connection {
    /// When [`Connection::on_timer`] next has work. Ask again after each call that changes the connection.
    #[inline(always)]
    pub fn deadline(&self, config: &Config) -> Instant {
        match self.state {
            State::Closed | State::TimeWait => Instant::NEVER,
            State::SynSent | State::SynReceived => {
                self.syn_deadline(config).min(self.connect_deadline(config))
            }
            _ => {
                let deadline = self.sender.deadline(config).min(self.ack_deadline(config));
                if self.sender.path().flight_size() > 0 {
                    deadline
                } else {
                    deadline.min(self.quiet_deadline(config)).min(self.holes_deadline(config))
                }
            }
        }
    }

    /// Whether the user waits for buffer memory. Until it is freed, call [`Connection::on_timer`] every
    /// few milliseconds.
    #[inline]
    pub fn is_starved(&self) -> bool {
        self.waiting == Waiting::ForMemory
    }

    #[inline]
    fn syn_deadline(&self, config: &Config) -> Instant {
        if self.owed == Owed::Syn {
            Instant::NEVER
        } else {
            self.sender.sent_at() + self.sender.path().rtt.timeout(config)
        }
    }

    #[inline]
    fn connect_deadline(&self, config: &Config) -> Instant {
        self.liveness.heard_at + config.connect_timeout
    }

    #[inline]
    fn ack_deadline(&self, config: &Config) -> Instant {
        match self.receiver.ack_due() {
            AckDue::Delayed => self.liveness.heard_at + config.ack_delay.min(LONGEST_ACK_DELAY),
            _ => Instant::NEVER,
        }
    }

    /// A peer with a hole to fill retransmits, so one that stays silent this long has most likely gone.
    #[inline]
    fn holes_deadline(&self, config: &Config) -> Instant {
        match self.receiver.held() {
            Some(held) if held.has_holes() => self.liveness.heard_at + config.user_timeout,
            _ => Instant::NEVER,
        }
    }

    /// With nothing in flight: the persist timer, the limit on FIN-WAIT-2, or keep-alive.
    #[inline]
    fn quiet_deadline(&self, config: &Config) -> Instant {
        let Liveness { heard_at, window_probes, unanswered, .. } = self.liveness;
        if self.is_window_blocked() {
            let interval = self.sender.path().rtt.doubled(config, window_probes.min(63) as u8);
            let pending = self.owed == Owed::SmallSegment && self.peer_window.size() > 0;
            if pending { Instant::NEVER } else { self.sender.sent_at() + interval }
        } else if self.state == State::FinWait2 && self.receiver.unread() == 0 {
            heard_at + config.fin_wait_timeout
        } else if let Some(keep_alive) = config.keep_alive.filter(|_| self.queue.len() == 0) {
            heard_at + keep_alive.idle + keep_alive.interval * unanswered.into()
        } else {
            Instant::NEVER
        }
    }

    /// Acts on every deadline that has passed. It does no harm to call it early.
    pub fn on_timer(&mut self, cx: &mut Context) -> Advice {
        if self.is_starved() {
            self.waiting = Waiting::ForRoom;
        }
        if self.state.has_ended() {
            return Advice::None;
        }
        if self.state.is_opening() {
            return self.on_handshake_timer(cx);
        }
        if cx.now >= self.ack_deadline(cx.config) {
            self.receiver.owe_ack(AckDue::Soon);
        }
        if cx.now >= self.holes_deadline(cx.config) {
            self.receiver.hold(cx.pools).renege();
            self.receiver.tidy(cx.pools);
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
            Expired::Patience => self.time_out(),
        }
        if self.sender.path().flight_size() == 0 && cx.now >= self.quiet_deadline(cx.config) {
            self.on_quiet_timer(cx);
        }
        Advice::None
    }

    fn on_handshake_timer(&mut self, cx: &mut Context) -> Advice {
        let due = cx.now >= self.syn_deadline(cx.config);
        let tired =
            self.origin() == Origin::Passive && self.handshake.timeouts() >= SYN_ACK_TIMEOUTS;
        if cx.now >= self.connect_deadline(cx.config) || (due && tired) {
            self.end(self.timeout_reason());
        } else if due {
            cx.stats.count(Count::Rto);
            self.handshake.on_timeout();
            self.sender.on_syn_timeout();
            self.ecn.on_loss_suspected(cx.stats);
            self.owed = Owed::Syn;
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
                self.owed = Owed::SmallSegment;
                return;
            }
            // The peer may have been silent only because nothing was asked of it.
            let silence = self.liveness.silence(cx.now).min(self.shut_for(config));
            let silent = self.liveness.unanswered > 0 && silence >= config.user_timeout;
            if silent || !self.begin_window_probe(cx) {
                return self.time_out();
            }
            self.sender.on_window_probe(cx);
        } else if (self.state == State::FinWait2 && self.receiver.unread() == 0)
            || config
                .keep_alive
                .is_none_or(|keep_alive| self.liveness.unanswered >= keep_alive.probes)
        {
            return self.time_out();
        } else {
            cx.stats.count(Count::KeepAlives);
        }
        self.liveness.unanswered = self.liveness.unanswered.saturating_add(1);
        self.owed = Owed::Probe;
    }

    /// How long the peer's window has been shut when a probe comes due, by the probes before it.
    fn shut_for(&self, config: &Config) -> Span {
        let (rtt, probes) = (&self.sender.path().rtt, self.liveness.window_probes);
        let early = (0..=probes.min(63))
            .fold(Span::ZERO, |sum, times| sum + rtt.doubled(config, times as u8));
        early + rtt.doubled(config, 63) * probes.saturating_sub(63).into()
    }

    pub(crate) fn progress_at(&self, config: &Config) -> Instant {
        let Liveness { heard_at, window_probes, .. } = self.liveness;
        if window_probes == 0 || self.peer_window.size() > 0 {
            return heard_at;
        }
        let running = self.sender.path().rtt.doubled(config, window_probes.min(63) as u8);
        heard_at.min(self.sender.sent_at() - (self.shut_for(config) - running))
    }

    /// Counts a probe of a shut window, unless that has been shut for too long. When buffers run short,
    /// there is a limit even if none was set (RFC 9293 §3.8.6.1).
    fn begin_window_probe(&mut self, cx: &mut Context) -> bool {
        let in_need = cx.pools.is_under_pressure().then_some(cx.config.user_timeout);
        if cx
            .config
            .zero_window_timeout
            .or(in_need)
            .is_some_and(|limit| self.shut_for(cx.config) >= limit)
        {
            return false;
        }
        cx.stats.count(Count::WindowProbes);
        self.liveness.window_probes = self.liveness.window_probes.saturating_add(1);
        true
    }

    /// Why the connection would have failed if it were given up now.
    pub fn timeout_reason(&self) -> CloseReason {
        if self.liveness.unreachable { CloseReason::Unreachable } else { CloseReason::TimedOut }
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
        let path = self.sender.path();
        if self.state.has_ended()
            || u64::from(quoted.wrapping_sub(path.una.wire())) >= path.flight_size()
        {
            cx.stats.discard(Discard::BadIcmp);
            return false;
        }
        match error {
            PathError::TooBig(_) if self.state.is_opening() => {}
            PathError::TooBig(mss) => {
                self.sender.on_too_big(cx, mss.max(MIN_MSS) - self.fixed_options_len())
            }
            PathError::Hard if self.state.is_opening() => self.end(CloseReason::Unreachable),
            PathError::Hard | PathError::Soft => self.liveness.unreachable = true,
        }
        !matches!(error, PathError::TooBig(_)) && !self.state.has_ended()
    }
}
