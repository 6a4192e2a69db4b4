//! What time does to a flight. The reordering timer, the probe timeout and the retransmission timeout
//! show as one deadline (RFC 8985 §8), worked out when it is asked for rather than at each segment.

use super::{Exempt, Flight, Phase};
use crate::congestion::Signal;
use crate::path_mtu::{RAISE_AFTER, SUSPICIOUS_TIMEOUTS, SegmentSize};
use crate::sender::Path;
use crate::undo::Frto;
use crate::{Config, Context, Count, Instant, tlp};

/// Which timer ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Expired {
    /// None that the connection needs to know of.
    Nothing,
    Probe,
    Retransmission,
    /// R2 (RFC 9293 §3.8.3).
    Patience,
}

#[derive(Default)]
pub(super) struct Clocks {
    rto_from: Instant,
    probe_from: Instant,
    reorder_at: Instant,
    /// When SND.UNA last moved, or the flight began.
    progress_at: Instant,
    timed_out_at: Instant,
    raise_size_at: Instant,
    timeouts: u8,
}

impl Clocks {
    pub fn new(sent_at: Instant, raise_size_at: Instant) -> Clocks {
        let mut clocks = Clocks { reorder_at: Instant::NEVER, raise_size_at, ..Clocks::default() };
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

    pub fn has_timed_out_since(&self, moment: Instant) -> bool {
        self.timed_out_at >= moment
    }

    pub fn raise_size_at(&mut self, at: Instant) {
        self.raise_size_at = at;
    }

    #[inline]
    pub fn raise_size_if_due(&self, now: Instant, size: &mut SegmentSize) {
        if size.is_reduced() && now >= self.raise_size_at {
            size.raise();
        }
    }
}

impl Flight {
    pub fn timeouts(&self) -> u8 {
        self.clocks.timeouts
    }

    pub fn on_peer_alive(&mut self, now: Instant) {
        (self.clocks.progress_at, self.clocks.timeouts) = (now, self.clocks.timeouts.min(1));
    }

    #[inline]
    pub fn pacer_deadline(&self) -> Instant {
        self.pacer.deadline()
    }

    #[inline]
    fn rto_deadline(&self, config: &Config, path: &Path) -> Instant {
        self.clocks.rto_from + path.rtt.timeout(config)
    }

    /// RFC 8985 §7.2, and beyond it, fast recovery that has fallen silent: when nothing can follow a
    /// retransmission, RACK never learns of its loss.
    #[inline]
    fn probe_deadline(&self, config: &Config, path: &Path) -> Instant {
        let useful = match self.phase {
            Phase::Open => self.board.sacked_segments() == 0 && self.board.lost_bytes() == 0,
            Phase::FastRecovery => {
                self.clocks.reorder_at == Instant::NEVER && !self.board.has_reneged()
            }
            Phase::RtoRecovery => false,
        };
        let scheduled = self.clocks.probe_from != Instant::NEVER && self.tlp.may_probe(&path.rtt);
        if !(path.sack && useful && scheduled) {
            return Instant::NEVER;
        }
        let timeout = tlp::probe_timeout(config, &path.rtt, path.flight_size(), path.size.get());
        (self.clocks.probe_from + timeout).min(self.rto_deadline(config, path))
    }

    #[inline]
    fn patience_deadline(&self, config: &Config) -> Instant {
        if self.clocks.timeouts == 0 {
            Instant::NEVER
        } else {
            self.clocks.progress_at + config.user_timeout
        }
    }

    /// For a flight with something unacknowledged.
    pub fn deadline(&self, config: &Config, path: &Path) -> Instant {
        let loss = self
            .clocks
            .reorder_at
            .min(self.probe_deadline(config, path))
            .min(self.rto_deadline(config, path));
        loss.min(self.patience_deadline(config)).min(self.pacer.deadline())
    }

    pub fn on_timer(&mut self, cx: &mut Context, path: &mut Path, fixed_options: u16) -> Expired {
        self.pacer.on_timer(cx.now);
        if path.flight_size() == 0 {
            Expired::Nothing
        } else if cx.now >= self.patience_deadline(cx.config) {
            Expired::Patience
        } else if cx.now >= self.clocks.reorder_at {
            self.detect_loss(cx, path, path.flight_size());
            if self.phase == Phase::FastRecovery {
                self.prr.on_ack(0, self.pipe(path), path.window.ssthresh, path.size.get());
            }
            Expired::Nothing
        } else if cx.now >= self.probe_deadline(cx.config, path) {
            self.exempt = Exempt::LossProbe;
            self.clocks.on_probe(cx.now);
            Expired::Probe
        } else if cx.now >= self.rto_deadline(cx.config, path) {
            self.on_rto(cx, path, fixed_options);
            Expired::Retransmission
        } else {
            Expired::Nothing
        }
    }

    /// RFC 6298 §5.4 to §5.6, RFC 5681 §3.1, RFC 8985 §6.3.
    fn on_rto(&mut self, cx: &mut Context, path: &mut Path, fixed_options: u16) {
        cx.stats.count(Count::Rto);
        let testable = self.phase == Phase::Open || self.frto != Frto::Off;
        self.begin_recovery(cx, path, Phase::RtoRecovery);
        self.frto = if testable { Frto::Waiting } else { Frto::Off };
        if self.clocks.timeouts == 0 {
            self.reduce(cx, path, Signal::Timeout, path.flight_size());
        }
        path.rtt.back_off();
        self.clocks.timeouts = self.clocks.timeouts.saturating_add(1);
        (self.clocks.rto_from, self.clocks.timed_out_at) = (cx.now, cx.now);
        self.clocks.reorder_at = Instant::NEVER;
        self.newreno.on_timeout(path.nxt);

        let reneged = self.board.has_reneged();
        if reneged {
            cx.stats.count(Count::Reneging);
            self.board.forget_sacks();
        }
        if path.sack && !reneged {
            self.rack.mark_losses_on_rto(&mut self.board, cx.now, &path.rtt, path.una);
        } else {
            self.board.mark_lost_where(path.nxt, |_| true);
        }

        let first = self.board.segment_at(path.una).map_or(0, |segment| segment.len());
        // Padding can make even a short segment too large.
        let longest = first + u64::from(cx.config.option_padding);
        if self.clocks.timeouts >= SUSPICIOUS_TIMEOUTS
            && path.size.suspect_black_hole(longest, fixed_options)
        {
            cx.stats.count(Count::BlackHoles);
            self.clocks.raise_size_at(cx.now + RAISE_AFTER);
        }
        path.window.cwnd = path.size.get();
    }
}
