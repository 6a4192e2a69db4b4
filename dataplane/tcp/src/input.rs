//! An arriving segment: header prediction, then the numbered checks of RFC 9293 §3.10.7.4.

use tidemark_wire::hint::rarely;
use tidemark_wire::ip::Ecn;

use tidemark_wire::tcp::{Flags, Segment};

use crate::close::Fin;
use crate::output::Owed;
use crate::reassembly::MAX_SACK_BLOCKS;
use crate::receiver::AckDue;
use crate::sender::Ack;
use crate::seq::{Block, Seq};
use crate::{
    CloseReason, Connection, Context, Count, Discard, Instant, Origin, Reply, State, User,
};

/// Why processing stopped short.
#[derive(Clone, Copy)]
pub(crate) enum Stop {
    Drop(Discard),
    /// Drop it, and answer with a challenge ACK.
    Challenge(Discard),
    /// Drop it, and answer with a reset.
    Reset(Discard),
}

/// A segment's sequence numbers, unwrapped.
#[derive(Clone, Copy)]
pub(crate) struct Numbers<'a> {
    pub seq: Seq,
    pub ack: Seq,
    pub sacks: &'a [Block],
}

/// How a segment was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Taken {
    /// By header prediction, so [`Connection::on_continuation`] may take the next.
    Predicted,
    /// By the full checks, whatever they found.
    Checked,
    /// It belongs to no connection of ours, and this reset should answer it.
    Refused(Reply),
}

/// Limits the answers to bad segments (RFC 5961 §7). Each connection has its own, since a shared
/// count would tell an attacker which guesses hit a connection.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Throttle {
    /// The period modulo 16, and in the low four bits, the answers given in it.
    tally: u8,
}

impl Throttle {
    const PER_PERIOD: u8 = 8;
    /// 2^29 ns, about half a second.
    const PERIOD: u32 = 29;

    pub fn allows(&mut self, now: Instant) -> bool {
        let period = ((now.nanos() >> Throttle::PERIOD) as u8) << 4;
        let used = if self.tally & 0xf0 == period { self.tally & 0xf } else { 0 };
        let allowed = used < Throttle::PER_PERIOD;
        self.tally = period | (used + u8::from(allowed));
        allowed
    }
}

impl Connection {
    /// Whether [`Connection::send_ack`] should be called before a packet marked `arrived` is given to
    /// [`Connection::on_segment`].
    #[inline]
    pub fn needs_ack_before(&self, cx: &Context, arrived: Ecn) -> bool {
        self.needs_ack_now()
            || (self.ecn.needs_ack_before(cx.config, arrived) && self.receiver.has_unacknowledged())
    }

    /// Whether an ACK is owed, now or after a delay.
    #[inline]
    pub fn owes_ack(&self) -> bool {
        self.receiver.ack_due() != AckDue::No
    }

    #[inline]
    pub(crate) fn needs_ack_now(&self) -> bool {
        self.receiver.ack_due() == AckDue::Now
    }

    /// Processes a segment that arrived with the codepoint `arrived`. What it calls for is sent by the
    /// next [`Connection::transmit`].
    #[inline(always)]
    pub fn on_segment(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) -> Taken {
        if self.on_predicted(cx, segment, arrived, user) {
            Taken::Predicted
        } else {
            self.on_unpredicted(cx, segment, arrived, user)
        }
    }

    /// The part of [`Connection::on_segment`] that is header prediction. Returns `false`, having done
    /// nothing, unless the segment is the plain next one of an open connection.
    #[inline(always)]
    pub fn on_predicted(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) -> bool {
        let (seq, path) = (self.receiver.nxt(), self.sender.path());
        let acked = u64::from(segment.header.ack.wrapping_sub(path.una.wire()));
        let predicted = self.is_next(segment, arrived)
            && segment.is_ordinary()
            && acked <= path.flight_size()
            && self.extensions.is_plain()
            && !self.stamper.is_old(segment.options.timestamps);
        if rarely(!predicted) {
            return false;
        }
        self.take_control(cx, segment, Numbers { seq, ack: path.una + acked, sacks: &[] }, arrived);
        if !segment.payload.is_empty()
            && let Err(why) = self.deliver_in_order(cx, segment.payload, user)
        {
            cx.stats.discard(why);
        }
        true
    }

    /// Takes a segment whose header, its sequence number aside, repeats that of the one just
    /// [`Taken::Predicted`], and so has nothing to say but its data and its codepoint. Returns `false`,
    /// having done nothing, if it needs [`Connection::on_segment`] after all.
    #[inline]
    pub fn on_continuation(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) -> bool {
        let seq = self.receiver.nxt();
        if !self.is_next(segment, arrived) || self.needs_ack_before(cx, arrived) {
            return false;
        }
        self.peer_window.update(seq, segment.header.window, 0);
        let due = self.ecn.on_packet(cx, segment, arrived, self.receiver.ack_due());
        self.receiver.owe_ack(due);
        if let Err(why) = self.deliver_in_order(cx, segment.payload, user) {
            cx.stats.discard(why);
        }
        true
    }

    /// Whether a segment's data can go straight to the user.
    #[inline(always)]
    fn is_next(&self, segment: &Segment, arrived: Ecn) -> bool {
        self.state == State::Established
            && segment.header.seq == self.receiver.nxt().wire()
            && segment.payload.len() as u64 <= self.receiver.window()
            && self.receiver.held().is_none()
            && !self.ecn.would_wrap(arrived)
    }

    /// The part of [`Connection::on_segment`] that takes any segment, predicted or not.
    #[inline(never)]
    pub fn on_unpredicted(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) -> Taken {
        let outcome = match self.state {
            State::Closed => Err(Stop::Drop(Discard::NoConnection)),
            _ if !self.extensions.is_plain() || segment.options.is_unusual() => {
                self.on_extended(cx, segment, arrived, user)
            }
            State::SynSent => self.on_segment_in_syn_sent(cx, segment, arrived, user),
            _ if segment.options.has_sack() => {
                let blocks = &mut [Block::default(); MAX_SACK_BLOCKS];
                self.run_checks(cx, segment, self.narrow_numbers(segment, blocks), arrived, user)
            }
            _ => self.run_checks(cx, segment, self.narrow_numbers(segment, &mut []), arrived, user),
        };
        let Err(stop) = outcome else { return Taken::Checked };
        let (Stop::Drop(why) | Stop::Challenge(why) | Stop::Reset(why)) = stop;
        cx.stats.discard(why);
        if matches!(stop, Stop::Challenge(_)) && self.challenges.allows(cx.now) {
            cx.stats.count(Count::ChallengeAcks);
            self.receiver.owe_ack(AckDue::Soon);
        }
        Reply::reset(segment)
            .filter(|_| matches!(stop, Stop::Reset(_)))
            .map_or(Taken::Checked, Taken::Refused)
    }

    /// The numbers nearest to ours that have the 32 bits on the wire.
    #[inline(always)]
    pub(crate) fn narrow_numbers<'a>(
        &self,
        segment: &Segment,
        blocks: &'a mut [Block],
    ) -> Numbers<'a> {
        let ack = self.sender.path().una.nearest(segment.header.ack);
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
    pub(crate) fn run_checks(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        numbers: Numbers,
        arrived: Ecn,
        user: &mut impl User,
    ) -> Result<(), Stop> {
        let (flags, seq) = (segment.header.flags, numbers.seq);
        if flags.has(Flags::SYN) && !flags.has(Flags::RST) {
            return self.check_syn(cx, segment, seq, arrived, user);
        }
        self.check_sequence(cx, segment, seq)?;
        if flags.has(Flags::RST) {
            return self.check_reset(cx, seq);
        }
        if self.ecn.would_wrap(arrived) {
            return Err(Stop::Drop(Discard::AceOverflow));
        }
        self.check_ack(cx, segment, numbers.ack, user)?;
        self.take_control(cx, segment, numbers, arrived);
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
    ) -> Result<(), Stop> {
        let is_reset = segment.header.flags.has(Flags::RST);
        let (nxt, len) = (self.receiver.nxt(), segment.sequence_len());
        let edge = nxt + self.receiver.window();
        let is_old = !is_reset
            && self.stamper.fails_paws(segment.options.timestamps, self.liveness.silence(cx.now));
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
    ) -> Result<(), Stop> {
        let (nxt, len) = (self.receiver.nxt(), segment.sequence_len());
        if segment.header.flags.has(Flags::RST) {
            return Err(Stop::Drop(Discard::BadReset));
        }
        if len == 0 || self.state == State::SynReceived {
            return Err(Stop::Challenge(why));
        }
        // Data is always answered, since a lost ACK is the usual reason for it, and no ACK draws data.
        if seq < nxt {
            self.report_duplicate(cx, Block { start: seq, end: (seq + len).min(nxt) });
            self.ecn.on_repeat(cx.stats, self.liveness.silence(cx.now));
        }
        self.receiver.hurry();
        self.receiver.owe_ack(AckDue::Now);
        Err(Stop::Drop(why))
    }

    /// Second check, as RFC 5961 §3.2 amends it.
    fn check_reset(&mut self, cx: &mut Context, seq: Seq) -> Result<(), Stop> {
        if seq != self.receiver.nxt() {
            return Err(Stop::Challenge(Discard::BadReset));
        }
        if self.state == State::TimeWait {
            // RFC 1337 §3, fix F1.
            return Err(Stop::Drop(Discard::TimeWait));
        }
        cx.stats.count(Count::ResetsReceived);
        let refused = self.state == State::SynReceived && self.origin() == Origin::Active;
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
    ) -> Result<(), Stop> {
        let repeats = seq + 1 == self.receiver.nxt();
        if self.state == State::SynReceived {
            if repeats {
                return self.on_syn_again(cx, segment, arrived, user);
            }
            let in_window =
                self.receiver.nxt() <= seq && seq < self.receiver.nxt() + self.receiver.window();
            if in_window && self.origin() == Origin::Passive {
                self.end(CloseReason::Reset);
                return Err(Stop::Drop(Discard::BadSyn));
            }
        } else if repeats && segment.header.flags.has(Flags::ACK) && self.origin() == Origin::Active
        {
            self.ecn.on_repeated_syn_ack(cx.stats, arrived);
            // The answer has the handshake encoding (RFC 9768 §3.2.2.1). A server that is already
            // open would read that as marks if it acknowledged anything new, so it leaves first.
            if self.owed == Owed::Nothing && self.challenges.allows(cx.now) {
                self.owed = Owed::HandshakeAck;
                self.receiver.owe_ack(AckDue::Now);
            }
            return Err(Stop::Drop(Discard::BadSyn));
        }
        Err(Stop::Challenge(Discard::BadSyn))
    }

    /// Fifth check, as RFC 5961 §5.2 amends it.
    #[inline]
    fn check_ack(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        ack: Seq,
        user: &mut impl User,
    ) -> Result<(), Stop> {
        if !segment.header.flags.has(Flags::ACK) {
            return Err(Stop::Drop(Discard::BadAck));
        }
        if self.state == State::SynReceived {
            self.acknowledges_syn(&segment.header)?;
            let marks = self.ecn.on_handshake_ack(cx, segment);
            self.establish(cx, marks, Owed::Nothing, user)?;
        }
        let path = self.sender.path();
        if ack > path.nxt || ack < path.una - self.peer_window.largest() {
            return Err(Stop::Challenge(Discard::BadAck));
        }
        Ok(())
    }

    /// All that an acceptable segment says apart from its text: timestamp, ECN, ACK and window.
    #[inline(always)]
    fn take_control(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        Numbers { seq, ack, sacks }: Numbers,
        arrived: Ecn,
    ) {
        let (header, options) = (&segment.header, &segment.options);
        let is_newest =
            seq <= self.receiver.last_ack_sent() && self.stamper.record(options.timestamps);
        let owed = self.receiver.ack_due();
        self.liveness.on_heard(cx.now, owed);
        let due = self.ecn.on_packet(cx, segment, arrived, owed);
        self.receiver.owe_ack(due);

        let path = self.sender.path();
        if rarely(ack < path.una) {
            return;
        }
        let (acked, mss) = (ack - path.una, path.size.get());
        let repeats = acked == 0
            && segment.sequence_len() == 0
            && self.peer_window.is_unchanged(header.window);
        let was_shut = self.peer_window.is_shut();
        self.peer_window.update(seq, header.window, acked);
        if acked > 0 {
            let data = acked.min(self.queue.len());
            cx.stats.add(Count::BytesTx, data);
            self.queue.consume(cx.pools, data);
        }
        let ack =
            Ack { number: ack, repeats, echoed: self.stamper.echoed(options.timestamps), sacks };
        self.sender.on_ack(
            cx,
            ack,
            #[inline(always)]
            |cx, delivery| self.ecn.on_feedback(cx, segment, delivery, is_newest, mss),
        );
        if rarely(header.window == 0) {
            self.sender.on_window_shut(cx);
            if !was_shut && self.sender.path().flight_size() == 0 {
                // The first probe is timed from here (RFC 9293 SHLD-29).
                self.sender.on_window_probe(cx);
            }
        } else if rarely(was_shut) {
            self.sender.on_window_opened();
        }
    }

    /// The rest of the fifth check.
    #[inline]
    pub(crate) fn check_fin_acked(&mut self) {
        if self.fin == Fin::Sent && self.sender.path().flight_size() == 0 {
            self.state = match self.state {
                State::FinWait1 => State::FinWait2,
                State::Closing => State::TimeWait,
                State::LastAck => State::Closed,
                other => other,
            };
        }
    }

    /// Sixth check.
    fn check_urgent(&mut self, cx: &mut Context, end: Seq, user: &mut impl User) {
        if self.state.expects_data() && self.receiver.hold(cx.pools).raise_urgent(end) {
            user.urgent(self, cx);
        }
        self.receiver.tidy(cx.pools);
    }
}
