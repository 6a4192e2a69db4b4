//! Explicit Congestion Notification: AccECN (RFC 9768), with RFC 3168 as its fall-back.

pub(crate) mod canary;
mod classic;
mod counters;
mod decoder;
mod faults;
mod negotiation;
mod option_path;

pub use decoder::{Decoded, Decoder, Delivery, worst_case};

use tidemark_wire::hint::unlikely;
use tidemark_wire::ip::Ecn;
use tidemark_wire::options::AccEcn;
use tidemark_wire::tcp::{Flags, Segment, Writer};

use crate::{Config, Congestion, Context, Count, EcnMode, Span, Stats};
use classic::{Echo, Style};
use counters::ReceiverCounters;
use faults::{Finding, MarkingCheck, PeerOption};
use negotiation::Negotiation;
use option_path::OptionPathCheck;

/// Timeouts after which a SYN or SYN-ACK stops asking for ECN (RFC 9768 §3.1.4.1, §3.2.3.2.2).
pub(crate) const FALL_BACK_AFTER: u8 = 2;

/// A retransmission after this much silence shows a peer whose timer has backed off several times.
const STALL: Span = Span::from_secs(3);

/// The space that an option with all three fields takes.
pub(crate) const LONGEST_OPTION: usize = 12;

/// The congestion that one ACK reports.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Marks {
    pub packets: u32,
    pub bytes: u64,
    /// Whether the sender should respond.
    pub congested: bool,
    /// Whether ACE could have wrapped, with no option of use to tell.
    pub ambiguous: bool,
}

/// One handshake has held both a classic and an AccECN offer, and must be reset (§3.1.5).
pub(crate) struct Conflict;

/// What a segment is, as far as its codepoint goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SegmentKind {
    NewData,
    /// New data that must not be markable, so that ACE cannot hide a path that marks all the rest.
    Canary,
    /// A pure ACK, a bare FIN, a probe or a retransmission.
    Other,
}

/// Both halves of one connection's ECN.
#[derive(Debug)]
pub(crate) struct EcnState {
    mode: EcnMode,
    /// The codepoint for new data.
    codepoint: Ecn,
    negotiation: Negotiation,
    /// Whether feedback is believed enough to respond to it.
    responsive: bool,
    /// Whether the next ACK answers only other ACKs, and so must carry no SACK block (§3.2.2.5.1).
    ack_of_acks: bool,
    peer_option: PeerOption,
    option_path: OptionPathCheck,
    marking_check: MarkingCheck,
    echo: Echo,
    counters: ReceiverCounters,
    decoder: Decoder,
}

fn style(config: &Config) -> Style {
    if config.uses(Congestion::Dctcp) { Style::Dctcp } else { Style::Latched }
}

/// The handshake.
impl EcnState {
    #[inline]
    pub fn new(config: &Config) -> EcnState {
        EcnState {
            mode: EcnMode::Off,
            codepoint: Ecn::NotEct,
            negotiation: Negotiation::default(),
            responsive: true,
            ack_of_acks: false,
            peer_option: PeerOption::Absent,
            option_path: if config.accecn_option {
                OptionPathCheck::TESTING
            } else {
                OptionPathCheck::BLOCKED
            },
            marking_check: MarkingCheck::default(),
            echo: Echo::default(),
            counters: ReceiverCounters::INITIAL,
            decoder: Decoder::default(),
        }
    }

    #[inline]
    pub fn mode(&self) -> EcnMode {
        self.mode
    }

    #[inline]
    fn enter(&mut self, config: &Config, mode: EcnMode, arrived: Ecn) {
        self.mode = mode;
        self.negotiation.set_arrived_as(arrived);
        self.codepoint = match mode {
            EcnMode::Off => Ecn::NotEct,
            EcnMode::Accurate if config.uses(Congestion::Prague) => Ecn::Ect1,
            _ => Ecn::Ect0,
        };
    }

    /// The flags and codepoint of a SYN that follows `timeouts` timeouts.
    #[inline]
    pub fn syn(&mut self, config: &Config, timeouts: u8) -> (Flags, Ecn) {
        let mode = if timeouts < FALL_BACK_AFTER { config.ecn } else { EcnMode::Off };
        let capable = config.ect_on_control && mode == EcnMode::Accurate && timeouts == 0;
        let codepoint = if capable { Ecn::Ect0 } else { Ecn::NotEct };
        (Flags::from_ace(negotiation::request(mode)), self.note_sent(codepoint, timeouts))
    }

    #[inline]
    fn note_sent(&mut self, codepoint: Ecn, timeouts: u8) -> Ecn {
        let alike = timeouts == 0 || self.negotiation.sent_as() == Some(codepoint);
        self.negotiation.set_sent_as(alike.then_some(codepoint));
        codepoint
    }

    #[inline(always)]
    pub fn on_syn(&mut self, config: &Config, flags: Flags, arrived: Ecn) {
        let offered = negotiation::on_syn(config.ecn, flags.ace());
        self.enter(config, offered, arrived);
        self.negotiation.set_offered(offered);
        self.negotiation.set_encoding_possible(true);
    }

    /// §3.1.5: the mode stays, whatever a later SYN asks for.
    pub fn on_repeated_syn(
        &mut self,
        cx: &mut Context,
        flags: Flags,
        arrived: Ecn,
    ) -> Result<(), Conflict> {
        match (self.negotiation.offered(), negotiation::on_syn(cx.config.ecn, flags.ace())) {
            (_, EcnMode::Off) => self.codepoint = Ecn::NotEct,
            (before, now) if before == EcnMode::Off || before == now => {
                self.negotiation.set_offered(now)
            }
            _ => return Err(Conflict),
        }
        self.negotiation.set_arrived_as(arrived);
        self.on_loss_suspected(cx.stats);
        Ok(())
    }

    /// The flags and codepoint of a SYN-ACK that follows `timeouts` timeouts.
    #[inline]
    pub fn syn_ack(&mut self, config: &Config, timeouts: u8) -> (Flags, Ecn) {
        let ace = match self.mode {
            EcnMode::Accurate if timeouts >= FALL_BACK_AFTER => {
                self.codepoint = Ecn::NotEct;
                0b000
            }
            EcnMode::Accurate => negotiation::reflect(self.negotiation.arrived_as()),
            EcnMode::Classic => 0b001,
            EcnMode::Off => 0b000,
        };
        let codepoint =
            if timeouts == 0 { self.codepoint(config, SegmentKind::Other) } else { Ecn::NotEct };
        (Flags::from_ace(ace), self.note_sent(codepoint, timeouts))
    }

    /// Returns what the SYN-ACK says of our SYN, which had timed out `timeouts` times.
    #[inline(always)]
    pub fn on_syn_ack(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        timeouts: u8,
    ) -> Marks {
        let flags = segment.header.flags.ace();
        self.enter(cx.config, negotiation::on_syn_ack(cx.config.ecn, flags), arrived);
        if self.mode != EcnMode::Accurate {
            if timeouts >= FALL_BACK_AFTER {
                // RFC 3168 §6.1.1: the server may have taken our last SYN as a refusal.
                self.codepoint = Ecn::NotEct;
            }
            return Marks::default();
        }
        self.note_syn_ack(cx.stats, arrived);
        self.counters.count_bytes(arrived, segment.payload.len());
        self.peer_option = PeerOption::test(segment.options.accecn, cx.stats);
        self.read_reflection(cx.stats, flags)
    }

    /// The SYN-ACK came again, so our ACK of it may have been dropped for its option.
    pub fn on_repeated_syn_ack(&mut self, stats: &mut Stats, arrived: Ecn) {
        self.note_syn_ack(stats, arrived);
        self.on_loss_suspected(stats);
    }

    #[inline]
    fn note_syn_ack(&mut self, stats: &mut Stats, arrived: Ecn) {
        self.negotiation.set_arrived_as(arrived);
        if arrived == Ecn::Ce && self.mode == EcnMode::Accurate {
            stats.count(Count::CeReceived);
            self.counters.on_marked_syn_ack();
        }
    }

    /// The SYN-ACK of a simultaneous open, whose mode the peer's SYN has already settled.
    pub fn on_crossing_syn_ack(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
    ) -> Result<(), Conflict> {
        let agreed = negotiation::on_syn_ack(cx.config.ecn, segment.header.flags.ace());
        if agreed == EcnMode::Off {
            self.codepoint = Ecn::NotEct;
        } else if agreed != self.mode && self.mode != EcnMode::Off {
            return Err(Conflict);
        }
        if self.mode == EcnMode::Accurate {
            self.note_syn_ack(cx.stats, arrived);
            self.peer_option = PeerOption::test(segment.options.accecn, cx.stats);
        }
        Ok(())
    }

    /// The ACE field of the pure ACK of a SYN-ACK (Table 3).
    #[inline]
    pub fn handshake_ack(&self) -> Flags {
        Flags::from_ace(negotiation::reflect(self.negotiation.arrived_as()))
    }

    /// Returns what the segment that acknowledges our SYN-ACK says of it (Table 4).
    #[inline(always)]
    pub fn on_handshake_ack(&mut self, cx: &mut Context, segment: &Segment) -> Marks {
        if self.mode != EcnMode::Accurate {
            return Marks::default();
        }
        self.peer_option = PeerOption::test(segment.options.accecn, cx.stats);
        if segment.sequence_len() > 0 || segment.options.has_sack() {
            return Marks::default();
        }
        let flags = segment.header.flags.ace();
        if flags == 0 {
            cx.stats.count(Count::AceZeroed);
            (self.codepoint, self.responsive) = (Ecn::NotEct, false);
        } else if negotiation::reflected(flags) == Some(Ecn::Ce) {
            self.decoder.on_marked_syn_ack();
        }
        self.read_reflection(cx.stats, flags)
    }

    #[inline(always)]
    fn read_reflection(&mut self, stats: &mut Stats, flags: u8) -> Marks {
        let Some(arrived) = negotiation::reflected(flags) else { return Marks::default() };
        if self.negotiation.sent_as().is_some_and(|sent| negotiation::is_mangled(sent, arrived)) {
            stats.count(Count::EcnMangled);
            self.codepoint = Ecn::NotEct;
        }
        let congested = arrived == Ecn::Ce;
        stats.add(Count::CeFedBack, congested.into());
        Marks { packets: congested.into(), congested, ..Marks::default() }
    }
}

/// The open connection.
impl EcnState {
    /// Whether the ACK that is due must leave before a packet marked `arrived` is processed.
    #[inline]
    pub fn needs_ack_before(&self, config: &Config, arrived: Ecn) -> bool {
        self.mode == EcnMode::Classic
            && style(config) == Style::Dctcp
            && self.echo.would_flip(arrived == Ecn::Ce)
    }

    /// Whether a packet marked `arrived` has to be refused, because ACE cannot move further without an ACK.
    #[inline]
    pub fn would_wrap(&self, arrived: Ecn) -> bool {
        arrived == Ecn::Ce && self.counters.is_full()
    }

    /// Whether a packet marked `arrived` has a mark, or finds us echoing one under classic ECN.
    #[inline(always)]
    pub fn is_congested(&self, arrived: Ecn) -> bool {
        arrived == Ecn::Ce || self.echo.is_sending()
    }

    /// Counts an acceptable packet, and returns whether it calls for an ACK before the next packet.
    /// `is_ack_due` says whether earlier packets have earned an ACK.
    #[inline(always)]
    pub fn on_packet(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        is_ack_due: bool,
    ) -> bool {
        let (len, is_marked) = (segment.payload.len(), arrived == Ecn::Ce);
        if is_marked {
            cx.stats.count(Count::CeReceived);
            cx.stats.add(Count::CeBytesReceived, len as u64);
        }
        if unlikely(self.mode != EcnMode::Accurate) {
            return self.mode == EcnMode::Classic
                && len > 0
                && self.echo.on_packet(style(cx.config), segment.header.flags, is_marked);
        }
        self.option_path.on_progress();
        if len > 0 {
            self.ack_of_acks = false;
        }
        let is_prompt = self.counters.on_packet(arrived, len, || is_ack_due);
        if unlikely(is_prompt) {
            self.ack_of_acks |= segment.sequence_len() == 0 && !is_ack_due;
        }
        is_prompt
    }

    /// Whether the feedback in a segment that reports `delivery` has no new mark, and can hide none.
    #[inline(always)]
    pub fn reports_no_marks(&self, segment: &Segment, delivery: Delivery) -> bool {
        let flags = segment.header.flags;
        if unlikely(self.mode != EcnMode::Accurate) {
            return self.mode == EcnMode::Off || self.echo.reports_no_marks(flags);
        }
        let ce_bytes = segment.options.accecn.and_then(|option| option.ce());
        !unlikely(self.peer_option == PeerOption::Zeroed)
            && self.decoder.is_quiet(flags.ace(), ce_bytes, delivery)
    }

    /// Takes feedback that [reports no marks](EcnState::reports_no_marks). Only the check of a
    /// connection's first packets has any use for it.
    #[inline(always)]
    pub fn on_no_marks(
        &mut self,
        stats: &mut Stats,
        segment: &Segment,
        delivery: Delivery,
        is_newest: impl FnOnce() -> bool,
    ) {
        // The check outlasts the handshake encoding, since it needs data to be delivered.
        if unlikely(self.marking_check.is_running())
            && self.mode == EcnMode::Accurate
            && (delivery.bytes > 0 || is_newest())
            && self.has_fresh_ace(segment, delivery, true)
        {
            self.check_marking(stats, delivery, 0, segment.options.accecn);
        }
    }

    /// An ACK that delivers nothing may have been superseded (Appendix A.1), or may be the client's
    /// ACK of the SYN-ACK, whose ACE field is no counter.
    #[inline(always)]
    fn has_fresh_ace(&mut self, segment: &Segment, delivery: Delivery, is_newest: bool) -> bool {
        if delivery.bytes > 0 {
            self.negotiation.set_encoding_possible(false);
            return true;
        }
        is_newest && !(self.negotiation.is_encoding_possible() && segment.payload.is_empty())
    }

    /// Reads the feedback in a segment whose ACK is at or past SND.UNA. `is_newest` says that its
    /// timestamp is later than any before it.
    #[inline(always)]
    pub fn on_feedback(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        delivery: Delivery,
        is_newest: bool,
        mss: u64,
    ) -> Marks {
        if self.reports_no_marks(segment, delivery) {
            self.on_no_marks(cx.stats, segment, delivery, || is_newest);
            return Marks::default();
        }
        let mut marks = if self.mode == EcnMode::Classic {
            self.echo.on_ack(style(cx.config), segment.header.flags, delivery)
        } else if self.has_fresh_ace(segment, delivery, is_newest) {
            self.decode(cx.stats, segment, delivery, mss)
        } else {
            Marks::default()
        };
        if marks.congested {
            cx.stats.add(Count::CeFedBack, marks.packets.into());
            cx.stats.add(Count::CeBytesFedBack, marks.bytes);
            marks.congested = self.responsive;
        }
        marks
    }

    #[inline(always)]
    fn decode(
        &mut self,
        stats: &mut Stats,
        segment: &Segment,
        delivery: Delivery,
        mss: u64,
    ) -> Marks {
        let option = segment.options.accecn.filter(|_| self.peer_option != PeerOption::Zeroed);
        // An option too short for ECEB says that it has not changed, but not what it is.
        let ce_bytes = option.and_then(|option| option.ce());
        let decoded = self.decoder.decode(segment.header.flags.ace(), ce_bytes, delivery, mss);
        if decoded.ambiguous {
            stats.count(Count::AceAmbiguous);
        }
        if decoded.inconsistent && self.codepoint != Ecn::NotEct {
            stats.count(Count::OptionInconsistent);
            self.codepoint = Ecn::NotEct;
        }
        if self.marking_check.is_running() {
            self.check_marking(stats, delivery, decoded.packets, option);
        }
        Marks {
            packets: decoded.packets,
            bytes: decoded.bytes,
            congested: decoded.packets > 0 || decoded.bytes > 0,
            ambiguous: decoded.ambiguous,
        }
    }

    #[inline(always)]
    fn check_marking(
        &mut self,
        stats: &mut Stats,
        delivery: Delivery,
        marked: u32,
        option: Option<AccEcn>,
    ) {
        self.marking_check.observe(delivery, marked, option);
        if !self.marking_check.is_running() {
            self.conclude_marking_check(stats);
        }
    }

    #[cold]
    fn conclude_marking_check(&mut self, stats: &mut Stats) {
        match self.marking_check.finding() {
            Some(Finding::AlwaysMarked) => {
                stats.count(Count::EcnAlwaysMarked);
                (self.codepoint, self.responsive) = (Ecn::NotEct, false);
            }
            // Only counted: a peer that has stopped sending the option looks the same, and ECT
            // that is bleached does no harm.
            Some(Finding::Bleached)
                if self.peer_option == PeerOption::Present && self.codepoint != Ecn::NotEct =>
            {
                stats.count(Count::EcnBleached);
            }
            _ => {}
        }
    }

    /// The path is known to drop segments that have the option.
    pub fn withhold_option(&mut self) {
        self.option_path = OptionPathCheck::BLOCKED;
    }

    pub fn withholds_option(&self) -> bool {
        self.option_path == OptionPathCheck::BLOCKED
    }

    /// The peer repeated what we had acknowledged, after this long without a word.
    pub fn on_repeat(&mut self, stats: &mut Stats, silence: Span) {
        self.on_loss_suspected(stats);
        if silence > STALL {
            self.option_path.on_stall();
        }
    }

    /// We timed out, or the peer repeated what we had acknowledged.
    pub fn on_loss_suspected(&mut self, stats: &mut Stats) {
        if self.mode == EcnMode::Accurate && self.option_path.on_loss() {
            stats.count(Count::OptionDropped);
        }
    }

    /// RFC 3168 §6.1.4 to §6.1.6 keep ECT to new data. RFC 8311 §4.3 lifts that where feedback can
    /// count marks on anything.
    #[inline]
    pub fn codepoint(&self, config: &Config, kind: SegmentKind) -> Ecn {
        let capable = match kind {
            SegmentKind::NewData => true,
            SegmentKind::Canary => false,
            SegmentKind::Other => config.ect_on_control && self.mode == EcnMode::Accurate,
        };
        if capable { self.codepoint } else { Ecn::NotEct }
    }

    /// The three flags for a segment that is being sent. `announce_reduction` is for the first new data
    /// after the window was reduced.
    #[inline(always)]
    pub fn flags(&mut self, announce_reduction: bool) -> Flags {
        self.ack_of_acks = false;
        match self.mode {
            EcnMode::Accurate => Flags::from_ace(self.counters.report()),
            EcnMode::Classic if announce_reduction => self.echo.flags() | Flags::CWR,
            EcnMode::Classic => self.echo.flags(),
            EcnMode::Off => Flags::NONE,
        }
    }

    /// The three flags for a segment that repeats the last ACK.
    #[inline]
    pub fn current_flags(&self) -> Flags {
        if self.mode == EcnMode::Accurate {
            Flags::from_ace(self.counters.ace())
        } else {
            self.echo.flags()
        }
    }

    #[inline]
    pub fn forbids_sack(&self) -> bool {
        self.ack_of_acks
    }

    /// Whether the next segment should have the AccECN option.
    #[inline(always)]
    pub fn wants_option(&self) -> bool {
        self.mode == EcnMode::Accurate && self.option_path.wants_option(self.counters.has_changed())
    }

    /// The space that it wants there.
    #[inline(always)]
    pub fn option_len(&self) -> usize {
        if self.wants_option() { self.counters.option_len() } else { 0 }
    }

    #[inline(always)]
    pub fn write_option(&mut self, out: &mut Writer) {
        self.option_path.on_option_sent();
        self.counters.write_option(out);
    }
}
