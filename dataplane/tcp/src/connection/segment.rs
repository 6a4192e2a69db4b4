//! Building the segments that a connection sends: their headers, options and data.

use tidemark_wire::fast_open::Cookie;
use tidemark_wire::tcp::{Flags, HEADER_LEN, Header, OPTION_SPACE, Writer};

use crate::ecn::SegmentKind;
use crate::options::planner::OptionPlan;
use crate::recv::Receiver;
use crate::recv::reassembly::MAX_SACK_BLOCKS;
use crate::send::window::MAX_SHIFT;
use crate::seq::{Block, Seq};
use crate::{Blocked, Config, Connection, Context, Link, Reply, State};

/// No limit on a segment's spare bytes, since its data shrinks to fit the options.
pub(super) const ANY_SPACE: usize = usize::MAX;

/// Whether a segment reports the SACK blocks that are due.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sack {
    Report,
    Omit,
}

/// One segment of a synchronised connection.
pub(super) struct Outgoing {
    pub seq: Seq,
    /// The bytes of data.
    pub len: u64,
    /// Flags other than ACK and ECN's. Any ACE bits here are AccECN's handshake encoding, and are kept.
    pub flags: Flags,
    pub urgent: u16,
    pub kind: SegmentKind,
    pub plan: OptionPlan,
}

impl Connection {
    /// The segment of `len` bytes from `seq`, with PSH and URG as the send queue calls for.
    #[inline(always)]
    pub(super) fn outgoing(
        &self,
        (seq, len): (Seq, u64),
        mut flags: Flags,
        kind: SegmentKind,
        plan: OptionPlan,
    ) -> Outgoing {
        let offset = seq - self.sender.una();
        if len > 0 && offset + len == self.queue.len() {
            flags |= Flags::PSH;
        }
        let urgent = self.queue.urgent_len().saturating_sub(offset);
        if urgent > 0 && seq >= self.sender.una() {
            flags |= Flags::URG;
        }
        Outgoing { seq, len, flags, urgent: urgent.min(u16::MAX.into()) as u16, kind, plan }
    }

    /// The options beyond timestamps that are due, if no SACK block is.
    #[inline(always)]
    pub(super) fn common_options(&self) -> OptionPlan {
        OptionPlan { accecn_len: self.ecn.option_len(), ..OptionPlan::default() }
    }

    /// As many of the options that are due as fit both in the header and in `spare` bytes of the segment.
    #[inline(always)]
    pub(super) fn plan_options(&self, cx: &Context, sack: Sack, spare: usize) -> OptionPlan {
        let held = self.receiver.held().filter(|_| sack == Sack::Report && self.sender.uses_sack());
        let sack_blocks = held.map_or(0, |held| held.sack_blocks());
        self.fit_options(cx, OptionPlan { sack_blocks, ..self.common_options() }, spare)
    }

    #[inline(always)]
    pub(super) fn fit_options(&self, cx: &Context, wanted: OptionPlan, spare: usize) -> OptionPlan {
        if self.extensions.is_plain() {
            wanted.within(spare.min(OPTION_SPACE - usize::from(self.timestamps.option_len())))
        } else {
            self.fit_extended(cx, wanted, spare)
        }
    }

    /// The header of every segment after the handshake but a reset. It acknowledges all that has
    /// arrived, so no ACK is due once it is built.
    #[inline(always)]
    pub(super) fn build_header(&mut self, config: &Config, segment: &Outgoing) -> Header {
        let Outgoing { seq, mut flags, urgent, kind, .. } = *segment;
        if flags.ace() == 0 {
            flags |= self.ecn.flags(kind == SegmentKind::NewData && self.sender.is_cwr_due());
        }
        Header {
            seq: seq.wire(),
            ack: self.receiver.nxt().wire(),
            flags: flags | Flags::ACK,
            window: self.receiver.advertise(config, self.sender.mss()),
            urgent,
        }
    }

    /// Hands a segment to the link.
    #[inline(always)]
    pub(super) fn emit(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        segment: Outgoing,
    ) -> Result<(), Blocked> {
        let Outgoing { seq, len, kind, plan, .. } = segment;
        let offset = seq - self.sender.una();
        link.send(
            self.ecn.codepoint(cx.config, kind),
            #[inline(always)]
            |out| {
                if let Some(layout) = plan.layout {
                    self.write_extended(cx, out, (plan, layout), (seq, len as usize));
                } else {
                    self.write_common_options(cx, out, plan);
                    if plan.sack_blocks > 0 {
                        let blocks = &mut [Block::default(); MAX_SACK_BLOCKS][..plan.sack_blocks];
                        self.receiver.report_blocks(cx.pools, blocks, Block::ALL);
                        out.sack_edges(blocks.iter().map(Block::wire));
                    }
                }
                self.queue.write(offset, len as usize, out);
                self.build_header(cx.config, &segment)
            },
        )
    }

    /// One copy of [`Connection::emit`] in the machine code, for the segments that are seldom sent.
    #[inline(never)]
    pub(super) fn emit_out_of_line(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        segment: Outgoing,
    ) -> Result<(), Blocked> {
        self.emit(cx, link, segment)
    }

    /// Timestamps and AccECN.
    #[inline(always)]
    pub(super) fn write_common_options(
        &mut self,
        cx: &Context,
        out: &mut Writer,
        plan: OptionPlan,
    ) {
        if let Some(stamps) = self.timestamps.outgoing(cx.now) {
            out.timestamps(stamps);
        }
        if plan.accecn_len > 0 {
            self.ecn.write_option(out);
        }
    }

    /// Hands our SYN, or our SYN-ACK, to the link, with any Fast Open `cookie`.
    #[inline(always)]
    pub(super) fn emit_syn(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        iss: Seq,
        cookie: Option<&Cookie>,
    ) -> Result<(), Blocked> {
        let (config, level) = (cx.config, self.handshake.fallback_level());
        let is_syn_ack = self.state() == State::SynReceived;
        let offers_extensions = self.offers_extensions(config);
        let (ace, codepoint) =
            if is_syn_ack { self.ecn.syn_ack(config, level) } else { self.ecn.syn(config, level) };
        link.send(
            codepoint,
            #[inline(always)]
            |out| {
                out.mss(self.handshake.link_mss());
                let sack = if is_syn_ack { self.sender.uses_sack() } else { config.sack };
                match (sack, self.timestamps.outgoing(cx.now)) {
                    (true, Some(stamps)) => out.sack_permitted_and_timestamps(stamps),
                    (true, None) => out.sack_permitted(),
                    (false, Some(stamps)) => out.timestamps(stamps),
                    (false, None) => {}
                }
                if self.handshake.scales_windows() {
                    let most =
                        if offers_extensions { self.extensions.max_shift() } else { MAX_SHIFT };
                    out.window_scale(Receiver::shift_for(config, most));
                }
                if offers_extensions {
                    let ack = is_syn_ack.then(|| self.receiver.nxt());
                    self.extensions.write_syn(out, config, iss, ack);
                }
                if let Some(cookie) = cookie {
                    self.write_cookie(out, cookie);
                }
                // Only the AccECN option can wait for a later segment, so it goes if there is space left.
                if (1..=HEADER_LEN + OPTION_SPACE - out.header_len())
                    .contains(&self.ecn.option_len())
                {
                    self.ecn.write_option(out);
                }
                if let Some(cookie) = cookie {
                    self.write_syn_data(cx, out, cookie);
                }
                Header {
                    seq: iss.wire(),
                    ack: self.receiver.nxt().wire(),
                    flags: Flags::SYN | ace | if is_syn_ack { Flags::ACK } else { Flags::NONE },
                    window: Receiver::syn_window(config),
                    urgent: 0,
                }
            },
        )
    }

    /// Hands the link a reset, with timestamps if they were agreed (RFC 7323 §5.2).
    #[cold]
    pub(super) fn emit_reset(&self, cx: &Context, link: &mut impl Link) -> Result<(), Blocked> {
        let (seq, ack) = (self.acceptable_seq(), self.receiver.nxt());
        let flags = Flags::RST | Flags::ACK;
        let reset = Reply::new(
            Header { seq: seq.wire(), ack: ack.wire(), flags, ..Header::default() },
            self.timestamps.outgoing(cx.now),
            self.extensions.mandatory_options(cx.config, seq, ack).without_edo(),
        );
        link.send(Default::default(), |out| reset.write(out))
    }

    /// The number for a segment without data. A peer whose window has shrunk, or had no room for our FIN,
    /// would drop a segment at SND.NXT, and with it the ACK that it may be waiting for.
    #[inline]
    pub(super) fn acceptable_seq(&self) -> Seq {
        if self.sender.flight_size() <= self.peer_window.reach() || !self.was_established() {
            self.sender.nxt()
        } else {
            self.sender.una() + self.peer_window.size()
        }
    }
}
