//! Choosing what to send in a turn: control segments, retransmissions, new data, and last a pure
//! ACK if none of those carried it.

use tidemark_wire::hint::unlikely;
use tidemark_wire::tcp::Flags;

use super::pending::PendingControl;
use super::segment::{ANY_SPACE, Outgoing, Sack};
use crate::ecn::SegmentKind;
use crate::options::planner::OptionPlan;
use crate::recv::AckDue;
use crate::seq::{Block, Seq};
use crate::{
    Blocked, Connection, Context, Count, EcnMode, Instant, Link, Nagle, State, Turn, Want,
};

/// The most segments of data in one turn, so that one connection cannot keep the others waiting.
const QUANTUM: u64 = 64;

impl Connection {
    /// Sends what is due and `turn` allows. Returns the turn that the rest needs.
    #[inline(always)]
    pub(crate) fn send_due(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        turn: Turn,
    ) -> Result<Want, Blocked> {
        if turn == Turn::Unreachable {
            self.give_up_reset();
            return Ok(Want::Nothing);
        }
        if self.has_pending_control() {
            self.send_pending_control(cx, link)?;
        }
        let mut want = Want::Nothing;
        if (self.lifecycle.is_synchronised() || self.sends_early())
            && (self.queue.len() > 0 || self.lifecycle.has_closed())
        {
            if turn == Turn::Control && self.unsent() > 0 && !self.has_control_due() {
                return Ok(Want::DataTurn);
            }
            let sent = self.send_data(cx, link, turn);
            // Reporting the last SACK block frees the reassembly state.
            self.update_mode(cx.config);
            want = sent?;
        }
        if self.has_prompt_ack_due() {
            self.send_pure_ack(cx, link)?;
        }
        Ok(want)
    }

    /// Sends the handshake's ACK and then a lone segment, if those are all that is due, and returns a
    /// time before which no timer is needed.
    #[inline(always)]
    pub(super) fn send_first_request(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
    ) -> Option<Instant> {
        if self.control != PendingControl::HANDSHAKE_ACK {
            return None;
        }
        self.send_handshake_ack(cx, link).ok()?;
        let len = self.lone_segment(cx.now)?;
        self.send_lone_segment(cx, link, len).ok()
    }

    #[inline(always)]
    pub(super) fn has_only_syn_due(&self) -> bool {
        self.control == PendingControl::SYN
            && !self.has_pending_calls()
            && !self.has_prompt_ack_due()
    }

    /// Whether a turn would find nothing to do, and only keep-alive could need a timer.
    #[inline(always)]
    pub(super) fn is_at_rest(&self) -> bool {
        self.state() == State::Established
            && self.queue.len() == 0
            && !self.has_pending_control()
            && !self.has_pending_calls()
            && !self.has_ack_due()
            && self.receiver.held().is_none()
            && self.sender.is_idle()
    }

    pub(crate) fn give_up_reset(&mut self) {
        self.control.remove(PendingControl::RESET);
    }

    #[inline(always)]
    pub(crate) fn has_pending_control(&self) -> bool {
        !self.control.is_empty()
    }

    #[inline(always)]
    pub(super) fn has_prompt_ack_due(&self) -> bool {
        self.receiver.ack_due() >= AckDue::Soon
    }

    /// Whether it has a segment of data, a FIN or a control segment to send, and nothing in flight.
    #[inline(always)]
    pub(super) fn has_reply(&self) -> bool {
        let len = self.queue.len();
        let has_any = || self.lifecycle.is_fin_queued() || self.has_pending_control();
        (!unlikely(len.wrapping_sub(1) >= self.sender.mss()) || (len == 0 && has_any()))
            && !unlikely(self.sender.flight_size() > 0)
    }

    /// Whether a [`Turn::Control`] would find anything to send.
    pub(super) fn has_control_due(&self) -> bool {
        self.has_pending_control()
            || self.has_prompt_ack_due()
            || self.sender.has_repairs_due()
            || (self.lifecycle.is_fin_queued() && self.unsent() == 0)
    }

    /// Sends the SYN, the handshake's ACK, a probe or a reset.
    #[inline(always)]
    pub(crate) fn send_pending_control(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
    ) -> Result<(), Blocked> {
        if self.control.contains(PendingControl::SYN) {
            return self.send_syn(cx, link);
        }
        self.send_handshake_ack(cx, link)?;
        if unlikely(self.control.contains(PendingControl::PROBE)) {
            let plan = self.fit_options(cx, OptionPlan::default(), ANY_SPACE);
            let range = (self.sender.una() - 1, 0);
            let probe = self.outgoing(range, Flags::NONE, SegmentKind::Other, plan);
            self.emit_out_of_line(cx, link, probe)?;
            self.control.remove(PendingControl::PROBE);
        }
        if self.control.contains(PendingControl::RESET) {
            self.emit_reset(cx, link)?;
            cx.stats.count(Count::ResetsSent);
            self.control.remove(PendingControl::RESET);
        }
        Ok(())
    }

    /// Under AccECN, the ACK of a SYN-ACK is a segment of its own (RFC 9768 §3.2.2.1).
    #[inline(always)]
    fn send_handshake_ack(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
    ) -> Result<(), Blocked> {
        if self.control.contains(PendingControl::HANDSHAKE_ACK) {
            let rides_on_data = !cx.config.accecn_handshake_ack && self.unsent() > 0;
            if self.ecn.mode() == EcnMode::Accurate && !rides_on_data {
                self.emit_ack(cx, link, self.sender.nxt(), self.ecn.handshake_ack(), Sack::Omit)?;
            }
            self.control.remove(PendingControl::HANDSHAKE_ACK);
        }
        Ok(())
    }

    #[inline(always)]
    pub(crate) fn send_pure_ack(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
    ) -> Result<(), Blocked> {
        if unlikely(self.control.contains(PendingControl::HANDSHAKE_ACK)) {
            self.send_handshake_ack(cx, link)?;
            if self.receiver.ack_due() == AckDue::No {
                return Ok(());
            }
        }
        let sack = if self.ecn.forbids_sack() { Sack::Omit } else { Sack::Report };
        self.emit_ack(cx, link, self.acceptable_seq(), Flags::NONE, sack)
    }

    /// Inlines [`Connection::emit`] for the common ACK, which has no SACK block and no extension.
    #[inline(never)]
    fn emit_ack(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        seq: Seq,
        flags: Flags,
        sack: Sack,
    ) -> Result<(), Blocked> {
        let ack = |plan| self.outgoing((seq, 0), flags, SegmentKind::Other, plan);
        if unlikely(self.receiver.held().is_some() || !self.extensions.is_plain())
            || unlikely(!cx.config.fast_path)
        {
            let sent = self.emit_out_of_line(cx, link, ack(self.plan_options(cx, sack, ANY_SPACE)));
            self.update_mode(cx.config);
            return sent;
        }
        self.emit(cx, link, ack(self.common_options()))
    }

    #[inline]
    pub(super) fn unsent(&self) -> u64 {
        self.queue.len().saturating_sub(self.sender.flight_size())
    }

    /// Sends up to [`QUANTUM`] segments that take sequence space, retransmissions first.
    #[inline(never)]
    fn send_data(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        turn: Turn,
    ) -> Result<Want, Blocked> {
        if self.receiver.ack_due() == AckDue::Now && self.receiver.held().is_some() {
            // A duplicate ACK counts only if it carries no data (RFC 5681 §2).
            self.send_pure_ack(cx, link)?;
        }
        self.sender.retry_full_size(cx.now, self.unsent());
        let edge = self.sender.una() + self.peer_window.size();
        let mut left = QUANTUM;
        while left > 0 {
            left -= 1;
            if turn == Turn::Data
                && self.unsent() > 2 * self.sender.mss()
                && let sent @ 1.. = self.send_burst(cx, link, edge, left + 1)?
            {
                left -= sent - 1;
            } else if let Some(lost) = self.sender.next_retransmission(cx, edge) {
                self.retransmit(cx, link, lost)?;
            } else if let Some(segment) = self.next_new_segment(cx, edge) {
                if turn != Turn::Data && segment.len > 0 && !self.is_probe_due() {
                    return Ok(Want::DataTurn);
                }
                self.send_new(cx, link, segment)?;
            } else if let Some(range) = self.sender.probe_retransmission(cx, edge) {
                self.retransmit(cx, link, range)?;
            } else {
                if self.unsent() == 0 {
                    self.sender.on_app_limited();
                }
                return Ok(Want::Nothing);
            }
        }
        Ok(if self.sender.has_repairs_due() { Want::ControlTurn } else { Want::DataTurn })
    }

    /// Whether a timer has asked for a segment of new data.
    fn is_probe_due(&self) -> bool {
        self.control.contains(PendingControl::SMALL_SEGMENT) || self.sender.is_loss_probe_due()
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
        self.control.remove(PendingControl::SMALL_SEGMENT);
        self.on_new_data_sent(fin);
        Ok(())
    }

    #[inline(always)]
    pub(super) fn on_new_data_sent(&mut self, fin: bool) {
        self.liveness.on_data_sent();
        self.receiver.leave_quick_ack();
        if unlikely(fin) {
            self.lifecycle.on_fin_sent();
        }
    }

    /// The sender's silly window avoidance and Nagle's algorithm (RFC 9293 §3.8.6.2.1).
    #[inline(always)]
    fn next_new_segment(&mut self, cx: &mut Context, edge: Seq) -> Option<Outgoing> {
        let unsent = self.unsent();
        if unsent == 0 && !self.lifecycle.is_fin_queued() {
            return None;
        }
        let (seq, plan) = (self.sender.nxt(), self.plan_options(cx, Sack::Report, ANY_SPACE));
        let full = self.sender.mss() - plan.len();
        let len = unsent.min(full).min(edge - seq);
        let fin = self.lifecycle.is_fin_queued() && len == unsent;
        let is_worthwhile = len == full || fin || {
            let may_be_small = self.nagle == Nagle::Off || self.sender.flight_size() == 0;
            let is_large_enough = len == unsent
                || 2 * len >= self.peer_window.largest()
                || self.control.contains(PendingControl::SMALL_SEGMENT);
            len > 0 && may_be_small && is_large_enough
        };
        (is_worthwhile && self.sender.may_send(cx, len + u64::from(fin))).then(|| {
            let kind = if len > 0 { self.sender.next_kind() } else { SegmentKind::Other };
            self.outgoing((seq, len), if fin { Flags::FIN } else { Flags::NONE }, kind, plan)
        })
    }

    /// A retransmission keeps its size where it can. Options that do not fit beside it go in an ACK.
    #[inline(never)]
    fn retransmit(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        range: Block,
    ) -> Result<(), Blocked> {
        let (data_end, mss) = (self.sender.una() + self.queue.len(), self.sender.mss());
        let len = (range.end.min(data_end) - range.start).min(mss);
        let fin = range.end > data_end && range.start + len == data_end;
        let spare = (mss - len) as usize;
        if self.receiver.ack_due() != AckDue::No
            && self.plan_options(cx, Sack::Report, spare)
                != self.plan_options(cx, Sack::Report, ANY_SPACE)
        {
            self.send_pure_ack(cx, link)?;
        }
        let flags = if fin { Flags::FIN } else { Flags::NONE };
        let plan = self.plan_options(cx, Sack::Report, spare);
        let segment = self.outgoing((range.start, len), flags, SegmentKind::Other, plan);
        self.emit_out_of_line(cx, link, segment)?;
        let end = range.start + len + u64::from(fin);
        self.sender.on_retransmitted(cx, Block { start: range.start, end });
        Ok(())
    }

    /// Whether there is data that only the peer's window holds back, with nothing in flight whose ACK
    /// would bring news of that window.
    #[inline]
    pub(super) fn is_window_blocked(&self) -> bool {
        let window = self.peer_window.size();
        self.sender.flight_size() == 0
            && window < self.queue.len().min(self.sender.mss())
            && (window == 0 || 2 * window < self.peer_window.largest())
            && self.state() != State::Closed
    }
}
