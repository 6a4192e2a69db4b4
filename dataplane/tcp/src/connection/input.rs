//! An arriving segment on the general path: the numbered checks of RFC 9293 §3.10.7.4. The seventh
//! and eighth are in `delivery`.

use tidemark_wire::hint::unlikely;
use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{Flags, Segment};

use super::fast_path::Mode;
use super::pending::PendingControl;
use crate::ecn::Marks;
use crate::recv::AckDue;
use crate::recv::reassembly::MAX_SACK_BLOCKS;
use crate::send::Ack;
use crate::seq::{Block, Seq};
use crate::{CloseReason, Config, Connection, Context, Count, Discard, Origin, State, User};

/// Why a segment was dropped, and what answers it.
#[derive(Clone, Copy)]
pub(crate) enum Rejection {
    /// Nothing does.
    Drop(Discard),
    /// A challenge ACK does.
    Challenge(Discard),
    /// A reset does.
    Reset(Discard),
}

impl Rejection {
    pub fn resets(self) -> bool {
        matches!(self, Rejection::Reset(_))
    }
}

/// A segment's sequence numbers, unwrapped.
#[derive(Clone, Copy)]
pub(super) struct Numbers<'a> {
    pub seq: Seq,
    pub ack: Seq,
    pub sacks: &'a [Block],
}

impl Connection {
    /// Whether an ACK must leave before a packet marked `arrived` is processed.
    #[inline]
    pub(crate) fn must_ack_before(&self, config: &Config, arrived: Ecn) -> bool {
        self.receiver.ack_due() == AckDue::Now
            || (self.ecn.needs_ack_before(config, arrived) && self.receiver.has_unacknowledged())
    }

    pub(crate) fn has_ack_due(&self) -> bool {
        self.receiver.ack_due() != AckDue::No
    }

    /// Takes any segment, in any state.
    #[inline(always)]
    pub(crate) fn on_any_segment(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) -> Result<(), Rejection> {
        let is_extended = !self.extensions.is_plain() || segment.options.is_unusual();
        cx.stats.add(Count::GeneralPath, (!is_extended).into());
        let outcome = match self.state() {
            State::Closed => Err(Rejection::Drop(Discard::NoConnection)),
            _ if is_extended => self.on_extended(cx, segment, arrived, user),
            State::SynSent => self.on_segment_in_syn_sent(cx, segment, arrived, user),
            State::SynReceived if self.expects_handshake_ack(cx.config, segment, arrived) => {
                self.on_handshake_ack(cx, (segment, arrived), user)
            }
            _ if segment.options.has_sack() => {
                let blocks = &mut [Block::default(); MAX_SACK_BLOCKS];
                self.run_checks(cx, segment, self.narrow_numbers(segment, blocks), arrived, user)
            }
            _ => self.run_checks(cx, segment, self.narrow_numbers(segment, &mut []), arrived, user),
        };
        self.update_mode(cx.config);
        outcome.inspect_err(|&rejection| {
            let (Rejection::Drop(why) | Rejection::Challenge(why) | Rejection::Reset(why)) =
                rejection;
            cx.stats.discard(why);
            if matches!(rejection, Rejection::Challenge(_))
                && self.receiver.may_answer_bad_segment(cx.now)
            {
                cx.stats.count(Count::ChallengeAcks);
                self.receiver.schedule_ack(AckDue::Soon);
            }
        })
    }

    /// The numbers nearest to ours that have the 32 bits on the wire.
    #[inline(always)]
    pub(super) fn narrow_numbers<'a>(
        &self,
        segment: &Segment,
        blocks: &'a mut [Block],
    ) -> Numbers<'a> {
        let ack = self.sender.una().nearest(segment.header.ack);
        let edges = segment
            .options
            .sack_blocks()
            .map(|(left, right)| (ack.nearest(left), ack.nearest(right)));
        Numbers {
            seq: self.receiver.nxt().nearest(segment.header.seq),
            ack,
            sacks: Block::fill(blocks, edges),
        }
    }

    #[inline(never)]
    pub(super) fn run_checks(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        numbers: Numbers,
        arrived: Ecn,
        user: &mut impl User,
    ) -> Result<(), Rejection> {
        let (flags, seq) = (segment.header.flags, numbers.seq);
        if flags.has(Flags::SYN) && !flags.has(Flags::RST) {
            return self.check_syn(cx, segment, seq, arrived, user);
        }
        self.check_sequence(cx, segment, seq)?;
        if flags.has(Flags::RST) {
            return self.check_reset(cx, seq);
        }
        if self.ecn.would_wrap(arrived) {
            return Err(Rejection::Drop(Discard::AceOverflow));
        }
        self.check_ack(cx, segment, numbers.ack, user)?;
        let is_newest = self.note_arrival(cx, segment, seq, arrived);
        self.take_ack(cx, segment, numbers, is_newest);
        self.check_fin_acked();
        if flags.has(Flags::URG) {
            self.check_urgent(cx, seq + u64::from(segment.header.urgent), user);
        }
        self.take_text(cx, segment, seq, user)
    }

    /// First check, with PAWS before it (RFC 7323 §5.3).
    #[inline(always)]
    fn check_sequence(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        seq: Seq,
    ) -> Result<(), Rejection> {
        let is_reset = segment.header.flags.has(Flags::RST);
        let (nxt, len) = (self.receiver.nxt(), segment.sequence_len());
        let edge = nxt + self.receiver.window();
        let is_old = !is_reset
            && self
                .timestamps
                .fails_paws(segment.options.timestamps, self.liveness.silence(cx.now));
        // A segment at the very edge has no data that fits, but its ACK, URG and RST count: that is
        // the allowance for a zero window, and a sender that has filled the window puts its ACKs there.
        // A reset needs that allowance only while the window is zero (RFC 5961 §3.2).
        let is_inside = match is_reset {
            true => seq == nxt || (nxt < seq && seq < edge),
            false => seq <= edge && (seq >= nxt || seq + len > nxt),
        };
        if !is_old && is_inside {
            return Ok(());
        }
        self.on_unacceptable(
            cx,
            segment,
            seq,
            if is_old { Discard::Paws } else { Discard::OutOfWindow },
        )
    }

    #[inline(never)]
    fn on_unacceptable(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        seq: Seq,
        why: Discard,
    ) -> Result<(), Rejection> {
        let (nxt, len) = (self.receiver.nxt(), segment.sequence_len());
        if segment.header.flags.has(Flags::RST) {
            return Err(Rejection::Drop(Discard::BadReset));
        }
        if len == 0 || self.state() == State::SynReceived {
            return Err(Rejection::Challenge(why));
        }
        // Unacceptable data mostly follows a lost ACK, so it is always acknowledged. That cannot loop,
        // since an ACK elicits no data.
        if seq < nxt {
            self.report_duplicate(cx, Block { start: seq, end: (seq + len).min(nxt) });
            self.ecn.on_repeat(cx.stats, self.liveness.silence(cx.now));
        }
        self.receiver.enter_quick_ack();
        self.receiver.schedule_ack(AckDue::Now);
        Err(Rejection::Drop(why))
    }

    /// Second check, as RFC 5961 §3.2 amends it.
    fn check_reset(&mut self, cx: &mut Context, seq: Seq) -> Result<(), Rejection> {
        if seq != self.receiver.nxt() {
            return Err(Rejection::Challenge(Discard::BadReset));
        }
        if self.state() == State::TimeWait {
            // RFC 1337 §3, fix F1.
            return Err(Rejection::Drop(Discard::TimeWait));
        }
        cx.stats.count(Count::ResetsReceived);
        let refused = self.state() == State::SynReceived && self.origin() == Origin::Active;
        self.end(if refused { CloseReason::Refused } else { CloseReason::Reset });
        Ok(())
    }

    /// Fourth check, as RFC 5961 §4.2 amends it: a SYN is challenged whatever its number.
    fn check_syn(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        seq: Seq,
        arrived: Ecn,
        user: &mut impl User,
    ) -> Result<(), Rejection> {
        let repeats = seq + 1 == self.receiver.nxt();
        if self.state() == State::SynReceived {
            if self.peer_window.is_from(segment.header.seq) {
                return self.on_syn_again(cx, segment, arrived, user);
            }
            let in_window =
                self.receiver.nxt() <= seq && seq < self.receiver.nxt() + self.receiver.window();
            if in_window && self.origin() == Origin::Passive {
                self.end(CloseReason::Reset);
                return Err(Rejection::Drop(Discard::BadSyn));
            }
        } else if repeats && segment.header.flags.has(Flags::ACK) && self.origin() == Origin::Active
        {
            self.ecn.on_repeated_syn_ack(cx.stats, arrived);
            // The answer has the handshake encoding (RFC 9768 §3.2.2.1), which an open server would
            // read as marks if the answer acknowledged new data. So it leaves before any is taken.
            if !self.control.contains(PendingControl::HANDSHAKE_ACK)
                && self.receiver.may_answer_bad_segment(cx.now)
            {
                self.control.insert(PendingControl::HANDSHAKE_ACK);
                self.receiver.schedule_ack(AckDue::Now);
            }
            return Err(Rejection::Drop(Discard::BadSyn));
        }
        Err(Rejection::Challenge(Discard::BadSyn))
    }

    /// Fifth check, as RFC 5961 §5.2 amends it.
    #[inline]
    fn check_ack(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        ack: Seq,
        user: &mut impl User,
    ) -> Result<(), Rejection> {
        if !segment.header.flags.has(Flags::ACK) {
            return Err(Rejection::Drop(Discard::BadAck));
        }
        if self.state() == State::SynReceived {
            self.acknowledges_syn(&segment.header)?;
            let marks = self.read_handshake_ack(cx, segment);
            self.establish(cx, marks, PendingControl::empty(), user)?;
        }
        if ack > self.sender.nxt() || ack < self.sender.una() - self.peer_window.largest() {
            return Err(Rejection::Challenge(Discard::BadAck));
        }
        Ok(())
    }

    /// An ACK that covers data sent behind the SYN-ACK has a count in ACE, not the handshake encoding.
    #[inline]
    fn read_handshake_ack(&mut self, cx: &mut Context, segment: &Segment) -> Marks {
        if self.sends_early() && segment.header.ack != self.sender.una().wire() {
            return Marks::default();
        }
        self.ecn.on_handshake_ack(cx, segment)
    }

    /// Notes that an acceptable segment has come: its timestamp and its codepoint. Returns whether the
    /// timestamp is later than any before it.
    #[inline(always)]
    pub(super) fn note_arrival(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        seq: Seq,
        arrived: Ecn,
    ) -> bool {
        let is_newest = self.receiver.was_acked_up_to(seq)
            && self.timestamps.record(segment.options.timestamps);
        self.liveness.on_heard(cx.now);
        if unlikely(self.ecn.on_packet(cx, segment, arrived, self.has_ack_due())) {
            self.receiver.schedule_ack(AckDue::Now);
        }
        is_newest
    }

    /// Takes the acknowledgment, the window and the ECN feedback of an acceptable segment.
    #[inline(never)]
    pub(super) fn take_ack(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        Numbers { seq, ack, sacks }: Numbers,
        is_newest: bool,
    ) {
        let (header, mss) = (&segment.header, self.sender.mss());
        if unlikely(ack < self.sender.una()) {
            return self.sender.on_overtaken_ack(cx, ack, sacks, self.queue.len());
        }
        let acked = ack - self.sender.una();
        let repeats = acked == 0
            && segment.sequence_len() == 0
            && self.peer_window.is_unchanged(header.window);
        let was_shut = self.peer_window.is_shut();
        self.peer_window.update(seq, header.window, acked);
        if acked > 0 {
            self.dequeue(cx, acked);
        }
        let echoed = self.timestamps.echoed(segment.options.timestamps);
        self.sender.on_ack(
            cx,
            Ack { number: ack, repeats, echoed, sacks },
            #[inline(always)]
            |cx, delivery| self.ecn.on_feedback(cx, segment, delivery, is_newest, mss),
        );
        self.sender.rest_if_done(cx, self.queue.len());
        if unlikely(header.window == 0) {
            self.sender.on_window_shut(cx);
            if !was_shut && self.sender.flight_size() == 0 {
                // The first probe is timed from here (RFC 9293 SHLD-29).
                self.sender.on_window_probe(cx);
            }
        } else if unlikely(was_shut) {
            self.sender.on_window_opened();
        }
    }

    /// Drops `acked` bytes of sequence space from the send queue. The last may be our FIN.
    #[inline(always)]
    pub(super) fn dequeue(&mut self, cx: &mut Context, acked: u64) {
        let data = self.queue.consume(cx.pools, acked);
        cx.stats.add(Count::BytesTx, data);
    }

    /// The rest of the fifth check.
    #[inline(always)]
    pub(super) fn check_fin_acked(&mut self) {
        if self.lifecycle.is_fin_sent() && self.sender.flight_size() == 0 {
            self.lifecycle.on_fin_acked();
            if self.state().has_ended() {
                self.mode = Mode::General;
            }
        }
    }

    /// Sixth check.
    fn check_urgent(&mut self, cx: &mut Context, end: Seq, user: &mut impl User) {
        if self.state().expects_data() && self.receiver.raise_urgent(cx.pools, end) {
            user.urgent(self, cx);
        }
        self.receiver.release_if_empty(cx.pools);
    }
}
