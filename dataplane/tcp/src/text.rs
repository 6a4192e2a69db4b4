//! A segment's data and FIN: the seventh and eighth checks of RFC 9293 §3.10.7.4, and delivery.

use tidemark_wire::hint::rarely;
use tidemark_wire::tcp::{Flags, Segment};

use crate::close::{Fin, PeerFin};
use crate::input::Stop;
use crate::reassembly::Stored;
use crate::receiver::AckDue;
use crate::seq::{Block, Seq};
use crate::{CloseReason, Connection, Context, Count, Discard, State, User};

impl Connection {
    /// Takes the data, which starts at `seq`, and the FIN of an acceptable segment.
    #[inline]
    pub(crate) fn take_text(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        seq: Seq,
        user: &mut impl User,
    ) -> Result<(), Stop> {
        let end = seq + segment.payload.len() as u64;
        let fin = segment.header.flags.has(Flags::FIN).then_some(end);
        if segment.payload.is_empty() && fin.is_none() {
            return Ok(());
        }
        if !self.state.expects_data() {
            return Err(Stop::Drop(Discard::AfterFin));
        }
        let nxt = self.receiver.nxt();
        let edge = nxt + self.receiver.window();
        if seq < nxt {
            self.report_duplicate(cx, Block { start: seq, end: nxt });
        }
        if end > edge || seq < nxt {
            self.receiver.owe_ack(AckDue::Now);
        }
        let start = seq.max(nxt);
        let data = segment
            .payload
            .get((start - seq) as usize..(end.min(edge) - seq) as usize)
            .unwrap_or_default();
        // A FIN takes no buffer, so it fits at the edge.
        let fin = fin.filter(|at| *at <= edge);
        if data.is_empty() && fin.is_none() {
            return Err(Stop::Drop(Discard::OutOfWindow));
        }
        if start > nxt || self.receiver.held().is_some() {
            return self.reassemble(cx, start, data, fin, user).map_err(Stop::Drop);
        }
        if !data.is_empty() {
            self.deliver_in_order(cx, data, user).map_err(Stop::Drop)?;
        }
        fin.map_or(Ok(()), |at| self.take_fin(cx, at, user).map_err(Stop::Drop))
    }

    /// Takes the FIN at `at`, just after data that came in order.
    #[inline(always)]
    pub(crate) fn take_fin(
        &mut self,
        cx: &mut Context,
        at: Seq,
        user: &mut impl User,
    ) -> Result<(), Discard> {
        if !self.state.expects_data() {
            return Ok(());
        }
        if self.receiver.held().is_some() {
            return self.reassemble(cx, at, &[], Some(at), user);
        }
        self.advance_receiver(cx, at + 1);
        self.on_fin();
        self.tell_finished(cx, user);
        Ok(())
    }

    pub(crate) fn report_duplicate(&mut self, cx: &mut Context, block: Block) {
        if self.sender.path().sack {
            self.receiver.hold(cx.pools).report_duplicate(block);
        }
    }

    #[inline(always)]
    fn advance_receiver(&mut self, cx: &Context, nxt: Seq) {
        self.receiver.advance_to(cx, nxt, || self.sender.path().rtt.smoothed().unwrap_or_default());
    }

    #[inline(always)]
    fn schedule_ack(&mut self, cx: &Context, data: &[u8]) {
        self.receiver.on_data(cx.config);
        if rarely(data.len() > self.handshake.link_mss()) {
            // The port merged several segments into this one.
            self.receiver.owe_ack(AckDue::Soon);
        }
    }

    /// Hands data at RCV.NXT to the user straight from the frame, and keeps what it leaves.
    #[inline(always)]
    pub(crate) fn deliver_in_order(
        &mut self,
        cx: &mut Context,
        data: &[u8],
        user: &mut impl User,
    ) -> Result<(), Discard> {
        self.accept_in_order(cx, data);
        self.offer(cx, data, user)
    }

    #[inline(always)]
    pub(crate) fn accept_in_order(&mut self, cx: &Context, data: &[u8]) {
        self.schedule_ack(cx, data);
        self.advance_receiver(cx, self.receiver.nxt() + data.len() as u64);
    }

    #[inline(always)]
    pub(crate) fn offer(
        &mut self,
        cx: &mut Context,
        data: &[u8],
        user: &mut impl User,
    ) -> Result<(), Discard> {
        let consumed = user.data(self, cx, data).min(data.len());
        cx.stats.add(Count::BytesRx, consumed as u64);
        if rarely(consumed < data.len()) && self.state != State::Closed {
            self.keep(&mut cx.reborrow(), &data[consumed..])
        } else {
            Ok(())
        }
    }

    /// No ACK has covered `unread` yet, so if there is no buffer for it, it can still be refused.
    #[inline(never)]
    fn keep(&mut self, cx: &mut Context, unread: &[u8]) -> Result<(), Discard> {
        self.receiver.retreat(unread.len() as u64);
        self.store(cx, self.receiver.nxt(), unread, None).map(drop)
    }

    fn store(
        &mut self,
        cx: &mut Context,
        seq: Seq,
        data: &[u8],
        fin: Option<Seq>,
    ) -> Result<Stored, Discard> {
        let before = self.receiver.nxt();
        let mut nxt = before;
        let held = self.receiver.hold(cx.pools);
        let stored = held.store(cx.pools, &mut nxt, seq, data, fin);
        let fin_arrived = held.has_passed_fin(nxt);
        if !self.sender.path().sack {
            held.on_sack_sent();
        }
        cx.stats.add(Count::BytesRx, (nxt - before).saturating_sub(fin_arrived.into()));
        self.advance_receiver(cx, nxt);
        if fin_arrived {
            self.on_fin();
        }
        self.receiver.tidy(cx.pools);
        stored
    }

    #[inline(never)]
    fn reassemble(
        &mut self,
        cx: &mut Context,
        seq: Seq,
        data: &[u8],
        fin: Option<Seq>,
        user: &mut impl User,
    ) -> Result<(), Discard> {
        let before = self.receiver.nxt();
        let had_holes = self.receiver.held().is_some_and(|held| held.has_holes());
        cx.stats.add(Count::OutOfOrder, (seq > before).into());
        let stored = self.store(cx, seq, data, fin)?;
        if seq > before || had_holes {
            // RFC 5681 §4.2. A sender without SACK counts the ACKs; one with it needs to see each block.
            let told_by_next = stored == Stored::Extended && self.sender.path().sack;
            self.receiver.owe_ack(if told_by_next { AckDue::Soon } else { AckDue::Now });
            self.receiver.hurry();
        } else {
            self.schedule_ack(cx, data);
        }
        if self.receiver.nxt() > before {
            self.deliver_held(cx, user);
        }
        Ok(())
    }

    /// Offers the user all that is in order and unread.
    pub(crate) fn deliver_held(&mut self, cx: &mut Context, user: &mut impl User) {
        let is_live =
            |tcp: &Connection| tcp.state != State::Closed || tcp.reason == CloseReason::Finished;
        while is_live(self)
            && let unread @ 1.. = self.receiver.unread() as usize
            && let Some((mut ring, read)) = self.receiver.held_mut().map(|held| held.lend())
        {
            let (first, wrapped) = ring.read(read.position(), unread);
            let consumed = user.data(self, cx, first).min(first.len());
            let (stalled, wraps) = (consumed < first.len(), !wrapped.is_empty());
            if stalled && wraps {
                // It may be waiting for the bytes beyond the wrap, so it must see them joined.
                ring.straighten(read.position() + consumed as u64);
            }
            self.receiver.hold(cx.pools).take_back(ring, consumed as u64);
            if !wraps {
                break;
            }
        }
        if self.state.expects_data() {
            self.receiver.on_consumed(cx.config, self.sender.path().size.get());
        }
        self.receiver.tidy(cx.pools);
        if is_live(self) {
            self.tell_finished(cx, user);
        }
    }

    /// Eighth check: RCV.NXT has passed the FIN.
    #[inline]
    fn on_fin(&mut self) {
        self.state = match self.state {
            State::Established => State::CloseWait,
            // Until our FIN has left, the peer is the one that closed first, and it will wait in TIME-WAIT.
            State::FinWait1 if self.fin == Fin::Queued => State::LastAck,
            State::FinWait1 => State::Closing,
            State::FinWait2 => State::TimeWait,
            _ => return,
        };
        self.peer_fin = PeerFin::Arrived;
        self.receiver.owe_ack(AckDue::Soon);
    }

    #[inline]
    fn tell_finished(&mut self, cx: &mut Context, user: &mut impl User) {
        if self.peer_fin == PeerFin::Arrived && self.receiver.unread() == 0 {
            self.peer_fin = PeerFin::Told;
            user.finished(self, cx);
        }
    }
}
