//! A segment's data and FIN: the seventh and eighth checks of RFC 9293 §3.10.7.4, and delivery.

use tidemark_wire::hint::unlikely;
use tidemark_wire::tcp::{Flags, Segment};

use super::input::Rejection;
use crate::recv::AckDue;
use crate::recv::reassembly::Stored;
use crate::seq::{Block, Seq};
use crate::{Connection, Context, Count, Discard, State, User};

impl Connection {
    /// Takes the data, which starts at `seq`, and the FIN of an acceptable segment.
    #[inline]
    pub(super) fn take_text(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        seq: Seq,
        user: &mut impl User,
    ) -> Result<(), Rejection> {
        let end = seq + segment.payload.len() as u64;
        let fin = segment.header.flags.has(Flags::FIN).then_some(end);
        if segment.payload.is_empty() && fin.is_none() {
            return Ok(());
        }
        if !self.state().expects_data() {
            return Err(Rejection::Drop(Discard::AfterFin));
        }
        let nxt = self.receiver.nxt();
        let edge = nxt + self.receiver.window();
        if seq < nxt {
            self.report_duplicate(cx, Block { start: seq, end: nxt });
        }
        if end > edge || seq < nxt {
            self.receiver.schedule_ack(AckDue::Now);
        }
        let start = seq.max(nxt);
        let data = segment
            .payload
            .get((start - seq) as usize..(end.min(edge) - seq) as usize)
            .unwrap_or_default();
        // A FIN takes no buffer, so it fits at the edge.
        let fin = fin.filter(|at| *at <= edge);
        if data.is_empty() && fin.is_none() {
            return Err(Rejection::Drop(Discard::OutOfWindow));
        }
        if start > nxt || self.receiver.held().is_some() {
            return self.reassemble(cx, start, data, fin, user).map_err(Rejection::Drop);
        }
        if !data.is_empty() {
            self.deliver_in_order(cx, data, user).map_err(Rejection::Drop)?;
        }
        fin.map_or(Ok(()), |at| self.take_fin(cx, at, user).map_err(Rejection::Drop))
    }

    /// Takes the FIN at `at`, just after data that came in order.
    #[inline(always)]
    pub(super) fn take_fin(
        &mut self,
        cx: &mut Context,
        at: Seq,
        user: &mut impl User,
    ) -> Result<(), Discard> {
        if !self.state().expects_data() {
            return Ok(());
        }
        if self.receiver.held().is_some() {
            return self.reassemble(cx, at, &[], Some(at), user);
        }
        self.pass_fin(cx, user);
        Ok(())
    }

    /// Takes a FIN at RCV.NXT, with all the data before it consumed.
    #[inline(always)]
    pub(super) fn pass_fin(&mut self, cx: &mut Context, user: &mut impl User) {
        self.advance_receiver(cx, self.receiver.nxt() + 1);
        self.on_fin();
        self.tell_finished(cx, user);
    }

    pub(super) fn report_duplicate(&mut self, cx: &mut Context, block: Block) {
        if self.sender.uses_sack() {
            self.receiver.hold(cx.pools).report_duplicate(block);
        }
    }

    #[inline(always)]
    fn advance_receiver(&mut self, cx: &Context, nxt: Seq) {
        self.receiver.advance_to(cx, nxt, || self.sender.rtt().smoothed().unwrap_or_default());
    }

    #[inline(always)]
    fn schedule_data_ack(&mut self, cx: &Context, data: &[u8]) {
        self.receiver.on_data(cx);
        if unlikely(data.len() > self.handshake.link_mss().into()) {
            // The port merged several segments into this one.
            self.receiver.schedule_ack(AckDue::Soon);
        }
    }

    /// Hands data at RCV.NXT to the user straight from the frame, and keeps what it leaves.
    #[inline(always)]
    pub(super) fn deliver_in_order(
        &mut self,
        cx: &mut Context,
        data: &[u8],
        user: &mut impl User,
    ) -> Result<(), Discard> {
        self.schedule_data_ack(cx, data);
        self.advance_receiver(cx, self.receiver.nxt() + data.len() as u64);
        let consumed = user.data(self, cx, data).min(data.len());
        cx.stats.add(Count::BytesRx, consumed as u64);
        if unlikely(consumed < data.len()) && self.state() != State::Closed {
            self.keep(&mut cx.reborrow(), &data[consumed..])
        } else {
            Ok(())
        }
    }

    /// No ACK has covered `unread` yet, so if there is no buffer for it, it can still be refused.
    #[inline(never)]
    fn keep(&mut self, cx: &mut Context, unread: &[u8]) -> Result<(), Discard> {
        self.receiver.retreat(unread.len() as u64);
        let stored = self.store(cx, self.receiver.nxt(), unread, None);
        self.update_mode(cx.config);
        stored.map(drop)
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
        if !self.sender.uses_sack() {
            held.on_sack_sent();
        }
        cx.stats.add(Count::BytesRx, (nxt - before).saturating_sub(fin_arrived.into()));
        self.advance_receiver(cx, nxt);
        if fin_arrived {
            self.on_fin();
        }
        self.receiver.release_if_empty(cx.pools);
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
            let told_by_next = stored == Stored::Extended && self.sender.uses_sack();
            self.receiver.schedule_ack(if told_by_next { AckDue::Soon } else { AckDue::Now });
            self.receiver.enter_quick_ack();
        } else {
            self.schedule_data_ack(cx, data);
        }
        if self.receiver.nxt() > before {
            self.deliver_held(cx, user);
        }
        Ok(())
    }

    /// Offers the user all that is in order and unread.
    pub(super) fn deliver_held(&mut self, cx: &mut Context, user: &mut impl User) {
        while self.lifecycle.may_deliver()
            && let unread @ 1.. = self.receiver.unread() as usize
            && let Some((mut ring, read)) = self.receiver.held_mut().map(|held| held.lend())
        {
            let (first, wrapped) = ring.read(read.position(), unread);
            let consumed = user.data(self, cx, first).min(first.len());
            let (stalled, wraps) = (consumed < first.len(), !wrapped.is_empty());
            if stalled && wraps {
                // The user may be waiting for the bytes beyond the wrap, so it must see them joined.
                ring.straighten(read.position() + consumed as u64);
            }
            self.receiver.hold(cx.pools).take_back(ring, consumed as u64);
            if !wraps {
                break;
            }
        }
        if self.state().expects_data() {
            self.receiver.on_consumed(cx.config, self.sender.mss());
        }
        self.receiver.release_if_empty(cx.pools);
        if self.lifecycle.may_deliver() {
            self.tell_finished(cx, user);
        }
    }

    /// Eighth check: RCV.NXT has passed the FIN.
    #[inline(always)]
    fn on_fin(&mut self) {
        if self.lifecycle.on_peer_fin() {
            self.receiver.schedule_ack(AckDue::Soon);
        }
    }

    #[inline(always)]
    fn tell_finished(&mut self, cx: &mut Context, user: &mut impl User) {
        if self.receiver.unread() == 0 && self.lifecycle.on_all_read() {
            user.finished(self, cx);
        }
    }
}
