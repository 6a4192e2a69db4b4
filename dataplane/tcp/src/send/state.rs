//! The send sequence variables (RFC 9293 §3.3.1), and the little that even an idle connection
//! remembers of its path.

use super::path_mtu::SegmentSize;
use crate::congestion::Window;
use crate::recovery::rto::Rtt;
use crate::seq::Seq;
use crate::{Config, EcnMode, Instant, Span};

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    struct Facts: u8 {
        /// SACK was agreed.
        const SACK = 1;
        /// The path has been seen to reorder segments (RFC 8985 §6.2 step 3).
        const REORDERS = 1 << 1;
        /// The window has been reduced since new data was last sent (RFC 3168 §6.1.2).
        const CWR_DUE = 1 << 2;
        /// There has been no RTT sample since the last loss probe (RFC 8985 §7.3).
        const PROBED = 1 << 3;
        /// The sender has pooled state that must hear of every segment, lone ones too.
        const AWAKE = 1 << 4;
    }
}

pub(crate) struct SendState {
    una: Seq,
    nxt: Seq,
    window: Window,
    rtt: Rtt,
    size: SegmentSize,
    feedback: EcnMode,
    facts: Facts,
}

impl SendState {
    /// The state of a sender whose SYN has the number `iss`.
    #[inline]
    pub fn new(iss: Seq, default_mss: u16) -> SendState {
        SendState {
            una: iss,
            nxt: iss + 1,
            window: Window { cwnd: 0, ssthresh: u64::MAX },
            rtt: Rtt::UNKNOWN,
            size: SegmentSize::new(default_mss),
            feedback: EcnMode::Off,
            facts: Facts::empty(),
        }
    }

    #[inline]
    pub fn negotiate(&mut self, mss: u16, sack: bool, feedback: EcnMode) {
        (self.size, self.feedback) = (SegmentSize::new(mss), feedback);
        self.facts.set(Facts::SACK, sack);
    }

    /// SND.UNA.
    #[inline(always)]
    pub fn una(&self) -> Seq {
        self.una
    }

    /// SND.NXT.
    #[inline(always)]
    pub fn nxt(&self) -> Seq {
        self.nxt
    }

    /// FlightSize.
    #[inline(always)]
    pub fn flight_size(&self) -> u64 {
        self.nxt.since(self.una)
    }

    #[inline(always)]
    pub fn on_sent(&mut self, len: u64) {
        self.nxt += len;
        self.facts.remove(Facts::CWR_DUE);
    }

    /// Takes back the data of a SYN, from `nxt` on.
    pub fn rewind(&mut self, nxt: Seq) {
        debug_assert!(self.una < nxt && nxt <= self.nxt);
        self.nxt = nxt;
    }

    #[inline(always)]
    pub fn acknowledge(&mut self, ack: Seq) {
        debug_assert!(self.una <= ack && ack <= self.nxt);
        self.una = ack;
    }

    /// SMSS, less the options that every segment has.
    #[inline(always)]
    pub fn mss(&self) -> u64 {
        self.size.get()
    }

    #[inline]
    pub fn size(&self) -> &SegmentSize {
        &self.size
    }

    #[inline]
    pub fn size_mut(&mut self) -> &mut SegmentSize {
        &mut self.size
    }

    #[inline(always)]
    pub fn window(&self) -> Window {
        self.window
    }

    #[inline(always)]
    pub fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }

    /// RFC 6928 §2 counts segments of at most 1,460 bytes, and allows two of any size.
    #[inline]
    pub fn initial_window(&self, config: &Config) -> u64 {
        let (segments, mss) = (u64::from(config.initial_window.max(1)), self.mss());
        (segments * mss.min(1460)).max(segments.min(2) * mss)
    }

    #[inline(always)]
    pub fn rtt(&self) -> &Rtt {
        &self.rtt
    }

    #[inline]
    pub fn rtt_mut(&mut self) -> &mut Rtt {
        &mut self.rtt
    }

    /// SRTT, or zero before any sample.
    #[inline]
    pub fn srtt(&self) -> Span {
        self.rtt.smoothed().unwrap_or_default()
    }

    /// See [`Rtt::sample`].
    #[inline(always)]
    pub fn sample_rtt(&mut self, now: Instant, longest: Span, shortest: Span) {
        self.rtt.sample(now, longest, shortest);
        self.facts.remove(Facts::PROBED);
    }

    /// Whether the sender's `Busy` must hear of lone segments. Asking that itself would miss the cache.
    #[inline(always)]
    pub fn is_awake(&self) -> bool {
        self.facts.contains(Facts::AWAKE)
    }

    #[inline]
    pub fn set_awake(&mut self, is_awake: bool) {
        self.facts.set(Facts::AWAKE, is_awake);
    }

    pub fn on_loss_probe_sent(&mut self) {
        self.facts.insert(Facts::PROBED);
    }

    /// Whether there is an RTT sample, and one since any loss probe (RFC 8985 §7.3).
    #[inline]
    pub fn has_fresh_rtt(&self) -> bool {
        !self.facts.contains(Facts::PROBED) && self.rtt.smoothed().is_some()
    }

    #[inline]
    pub fn feedback(&self) -> EcnMode {
        self.feedback
    }

    #[inline(always)]
    pub fn uses_sack(&self) -> bool {
        self.facts.contains(Facts::SACK)
    }

    pub fn path_reorders(&self) -> bool {
        self.facts.contains(Facts::REORDERS)
    }

    pub fn on_reordering(&mut self) {
        self.facts.insert(Facts::REORDERS);
    }

    /// Whether the window has been reduced since new data was last sent.
    #[inline(always)]
    pub fn is_cwr_due(&self) -> bool {
        self.facts.contains(Facts::CWR_DUE)
    }

    pub fn on_window_reduced(&mut self) {
        self.facts.insert(Facts::CWR_DUE);
    }
}
