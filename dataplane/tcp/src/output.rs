//! Choosing and building the segments to send.

use tidemark_wire::hint::rarely;
use tidemark_wire::tcp::{Flags, Header, OPTION_SPACE, Writer};

use crate::close::Fin;
use crate::ecn::Cargo;
use crate::planner::Plan;
use crate::reassembly::MAX_SACK_BLOCKS;
use crate::receiver::AckDue;

use crate::sender::Sender;
use crate::seq::{Block, Seq};
use crate::{Blocked, Config, Connection, Context, Count, EcnMode, Link, Nagle, State};

/// The most segments of data in one turn, so that one connection cannot keep the others waiting.
const QUANTUM: u64 = 64;

/// For a segment whose data gives way to its options.
const ANY_SPACE: usize = usize::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sack {
    Report,
    Omit,
}

/// A control segment that is due.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Owed {
    Nothing,
    Syn,
    /// The ACK of a SYN-ACK.
    HandshakeAck,
    /// An old sequence number, which any peer answers: a keep-alive or a zero-window probe.
    Probe,
    /// Whatever fits the window, however small (RFC 9293 §3.8.6.2.1 rule 4).
    SmallSegment,
    Reset,
}

/// How far [`Connection::transmit`] got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// All that may be sent now has been.
    Done,
    /// Its turn is over, and it has more to send.
    More,
}

/// One segment of a synchronised connection.
struct Outgoing {
    seq: Seq,
    len: u64,
    /// FIN, and the handshake encoding in place of ACE.
    flags: Flags,
    cargo: Cargo,
    plan: Plan,
}

impl Outgoing {
    #[inline(always)]
    fn new_data(sender: &Sender, len: u64, fin: bool, plan: Plan) -> Outgoing {
        let flags = if fin { Flags::FIN } else { Flags::NONE };
        let cargo = if len > 0 { sender.next_cargo() } else { Cargo::Other };
        Outgoing { seq: sender.path().nxt, len, flags, cargo, plan }
    }
}

impl Connection {
    /// Sends what is due. A segment counts as sent only once the link has taken it; after
    /// [`Blocked`], call again when the link has room.
    #[inline(always)]
    pub fn transmit(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
    ) -> Result<Progress, Blocked> {
        if self.owes_control() {
            self.send_owed(cx, link)?;
        }
        if self.transmit_predicted(cx, link)?.is_some() {
            return Ok(Progress::Done);
        }
        self.transmit_unpredicted(cx, link)
    }

    #[inline(never)]
    pub(crate) fn transmit_unpredicted(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
    ) -> Result<Progress, Blocked> {
        if self.needs_ack_now() && self.receiver.held().is_some() {
            // A duplicate ACK counts only if it carries no data (RFC 5681 §2).
            self.send_ack(cx, link)?;
        }
        let mut progress = Progress::Done;
        if !self.state.is_opening() && !self.state.has_ended() {
            progress = self.send_data(cx, link)?;
        }
        if self.receiver.ack_due() >= AckDue::Soon {
            self.send_ack(cx, link)?;
        }
        Ok(progress)
    }

    /// Whether a SYN, the handshake's ACK, a probe or a reset is due.
    #[inline(always)]
    pub fn owes_control(&self) -> bool {
        self.owed != Owed::Nothing
    }

    /// The first part of [`Connection::transmit`], which sends that.
    #[inline(never)]
    pub fn send_owed(&mut self, cx: &mut Context, link: &mut impl Link) -> Result<(), Blocked> {
        let path = self.sender.path();
        match self.owed {
            Owed::Nothing | Owed::SmallSegment => return Ok(()),
            Owed::Syn => self.send_syn(cx, link)?,
            Owed::HandshakeAck => {
                let rides_on_data = !cx.config.accecn_handshake_ack && self.unsent() > 0;
                if self.ecn.mode() == EcnMode::Accurate && !rides_on_data {
                    self.emit_ack(cx, link, path.nxt, self.ecn.handshake_ack(), Sack::Omit)?;
                }
            }
            Owed::Probe => {
                let (seq, plan) = (path.una - 1, self.fit(cx.config, Plan::default(), ANY_SPACE));
                self.emit_control(
                    cx,
                    link,
                    Outgoing { seq, len: 0, flags: Flags::NONE, cargo: Cargo::Other, plan },
                )?;
            }
            Owed::Reset => {
                let (seq, ack) = (self.acceptable_seq(), self.receiver.nxt());
                let lead = self.extensions.lead(cx.config, seq, ack).without_edo();
                link.send(Default::default(), |out| {
                    lead.write(out, lead.len(), 0, true);
                    let flags = Flags::RST | Flags::ACK;
                    Header { seq: seq.wire(), ack: ack.wire(), flags, ..Header::default() }
                })?;
                cx.stats.count(Count::ResetsSent);
            }
        }
        self.owed = Owed::Nothing;
        Ok(())
    }

    /// Sends a pure ACK.
    #[inline(never)]
    pub fn send_ack(&mut self, cx: &mut Context, link: &mut impl Link) -> Result<(), Blocked> {
        if self.owed == Owed::HandshakeAck {
            self.send_owed(cx, link)?;
            if self.receiver.ack_due() == AckDue::No {
                return Ok(());
            }
        }
        let sack = if self.ecn.forbids_sack() { Sack::Omit } else { Sack::Report };
        self.emit_ack(cx, link, self.acceptable_seq(), Flags::NONE, sack)
    }

    /// Most ACKs have no SACK block and no extension, and get a copy of [`Connection::emit`] that knows it.
    #[inline(never)]
    fn emit_ack(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        seq: Seq,
        flags: Flags,
        sack: Sack,
    ) -> Result<(), Blocked> {
        let ack = |plan| Outgoing { seq, len: 0, flags, cargo: Cargo::Other, plan };
        if rarely(self.receiver.held().is_some() || !self.extensions.is_plain()) {
            let plan = self.fit(cx.config, self.wanted(sack), ANY_SPACE);
            return self.emit_control(cx, link, ack(plan));
        }
        self.emit(cx, link, ack(self.wanted(Sack::Omit)))
    }

    /// The number for a segment without data. A peer whose window has shrunk, or had no room for our FIN,
    /// would drop one at SND.NXT, and with it the ACK that it may be waiting for.
    #[inline]
    fn acceptable_seq(&self) -> Seq {
        let path = self.sender.path();
        if path.flight_size() <= self.peer_window.reach() || !self.was_established() {
            path.nxt
        } else {
            path.una + self.peer_window.size()
        }
    }

    /// The options that are due.
    #[inline(always)]
    fn wanted(&self, sack: Sack) -> Plan {
        let held = self.receiver.held().filter(|_| sack == Sack::Report && self.sender.path().sack);
        let sack_blocks = held.map_or(0, |held| held.sack_blocks());
        Plan { sack_blocks, accecn_len: self.ecn.option_len(), layout: None }
    }

    /// As much of `wanted` as fits both in the header and in `spare` bytes of the segment.
    #[inline(always)]
    fn fit(&self, config: &Config, wanted: Plan, spare: usize) -> Plan {
        if self.extensions.is_plain() {
            wanted.within(spare.min(OPTION_SPACE - usize::from(self.stamper.option_len())))
        } else {
            self.fit_extended(config, wanted, spare)
        }
    }

    #[inline(always)]
    fn plan(&self, config: &Config, spare: usize) -> Plan {
        self.fit(config, self.wanted(Sack::Report), spare)
    }

    #[inline]
    pub(crate) fn unsent(&self) -> u64 {
        self.queue.len().saturating_sub(self.sender.path().flight_size())
    }

    #[inline(always)]
    fn send_data(&mut self, cx: &mut Context, link: &mut impl Link) -> Result<Progress, Blocked> {
        let edge = self.sender.path().una + self.peer_window.size();
        let mut left = QUANTUM;
        while left > 0 {
            left -= 1;
            if self.unsent() > 2 * self.sender.path().size.get()
                && let sent @ 1.. = self.send_run(cx, link, edge, left + 1)?
            {
                left -= sent - 1;
            } else if let Some(lost) = self.sender.next_retransmission(cx, edge) {
                self.retransmit(cx, link, lost)?;
            } else if let Some(segment) = self.next_new_segment(cx, edge) {
                self.send_new(cx, link, segment)?;
            } else if let Some(range) = self.sender.substitute(cx, edge) {
                self.retransmit(cx, link, range)?;
            } else {
                return Ok(Progress::Done);
            }
        }
        Ok(Progress::More)
    }

    #[inline(always)]
    fn send_new(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        segment: Outgoing,
    ) -> Result<(), Blocked> {
        let fin = segment.flags.has(Flags::FIN);
        let len = segment.len + u64::from(fin);
        self.emit(cx, link, segment)?;
        self.sender.on_sent(cx, len, len);
        self.liveness.on_data_sent();
        self.owed = Owed::Nothing;
        if fin {
            self.fin = Fin::Sent;
        }
        Ok(())
    }

    /// The sender's silly window avoidance and Nagle's algorithm (RFC 9293 §3.8.6.2.1).
    #[inline(always)]
    fn next_new_segment(&mut self, cx: &mut Context, edge: Seq) -> Option<Outgoing> {
        let unsent = self.unsent();
        if unsent == 0 && self.fin != Fin::Queued {
            return None;
        }
        let path = self.sender.path();
        let (seq, plan) = (path.nxt, self.plan(cx.config, ANY_SPACE));
        let full = path.size.get() - plan.len();
        let len = unsent.min(full).min(edge - seq);
        let fin = self.fin == Fin::Queued && len == unsent;
        let worthwhile = len == full || fin || {
            let may_be_small = self.nagle == Nagle::Off || path.flight_size() == 0;
            let large_enough = len == unsent
                || 2 * len >= self.peer_window.largest()
                || self.owed == Owed::SmallSegment;
            len > 0 && may_be_small && large_enough
        };
        (worthwhile && self.sender.may_send(cx, len + u64::from(fin)))
            .then(|| Outgoing::new_data(&self.sender, len, fin, plan))
    }

    /// A retransmission keeps its size where it can. Options that do not fit beside it go in an ACK.
    #[inline(never)]
    fn retransmit(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        range: Block,
    ) -> Result<(), Blocked> {
        let path = self.sender.path();
        let (data_end, mss) = (path.una + self.queue.len(), path.size.get());
        let len = (range.end.min(data_end) - range.start).min(mss);
        let fin = range.end > data_end && range.start + len == data_end;
        let spare = (mss - len) as usize;
        if self.receiver.ack_due() != AckDue::No
            && self.plan(cx.config, spare) != self.plan(cx.config, ANY_SPACE)
        {
            self.send_ack(cx, link)?;
        }
        let flags = if fin { Flags::FIN } else { Flags::NONE };
        let segment = Outgoing {
            seq: range.start,
            len,
            flags,
            cargo: Cargo::Other,
            plan: self.plan(cx.config, spare),
        };
        self.emit_control(cx, link, segment)?;
        self.sender.on_retransmitted(
            cx,
            Block { start: range.start, end: range.start + len + u64::from(fin) },
        );
        Ok(())
    }

    /// One copy of [`Connection::emit`] for all but new data and plain ACKs.
    #[inline(never)]
    fn emit_control(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        segment: Outgoing,
    ) -> Result<(), Blocked> {
        self.emit(cx, link, segment)
    }

    #[inline(always)]
    fn emit(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        segment: Outgoing,
    ) -> Result<(), Blocked> {
        let Outgoing { seq, len, mut flags, cargo, plan } = segment;
        link.send(
            self.ecn.codepoint(cx.config, cargo),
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
                let path = self.sender.path();
                let offset = seq - path.una;
                if len > 0 && offset + len == self.queue.len() {
                    flags |= Flags::PSH;
                }
                let urgent = self.queue.urgent_len().saturating_sub(offset);
                if urgent > 0 && seq >= path.una {
                    flags |= Flags::URG;
                }
                if flags.ace() == 0 {
                    flags |= self.ecn.flags(cargo == Cargo::NewData && path.reduced);
                }
                let header = Header {
                    seq: seq.wire(),
                    ack: self.receiver.nxt().wire(),
                    flags: flags | Flags::ACK,
                    window: self.receiver.advertise(cx.config, path.size.get()),
                    urgent: urgent.min(u16::MAX.into()) as u16,
                };
                self.queue.write(offset, len as usize, out);
                header
            },
        )
    }

    /// Timestamps and AccECN.
    #[inline(always)]
    pub(crate) fn write_common_options(&mut self, cx: &Context, out: &mut Writer, plan: Plan) {
        if let Some(stamps) = self.stamper.outgoing(cx.now) {
            out.timestamps(stamps);
        }
        if plan.accecn_len > 0 {
            self.ecn.write_option(out);
        }
    }

    /// Whether there is data that only the peer's window holds back, with nothing in flight whose ACK
    /// would bring news of it.
    #[inline]
    pub(crate) fn is_window_blocked(&self) -> bool {
        let (path, window) = (self.sender.path(), self.peer_window.size());
        path.flight_size() == 0
            && window < self.queue.len().min(path.size.get())
            && (window == 0 || 2 * window < self.peer_window.largest())
            && self.state != State::Closed
    }
}
