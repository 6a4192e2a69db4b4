//! The fast path: the next segment of a healthy connection on the way in, and a lone segment on the
//! way out.
//!
//! Each direction tests its conditions before it changes anything, and then calls the same steps as
//! the general path, less those that would find nothing to do.

use tidemark_wire::hint::unlikely;
use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{Flags, Segment};

use super::input::{Numbers, Rejection};
use super::pending::PendingControl;
use super::segment::{ANY_SPACE, Outgoing, Sack};
use crate::ecn::{LONGEST_OPTION, SegmentKind};
use crate::recovery::rto::Rtt;
use crate::recv::AckDue;
use crate::{Blocked, Config, Connection, Context, Count, EcnMode, Instant, Link, State, User};

/// Which code takes a connection's segments. It is stored, so that no segment has to work it out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    /// ESTABLISHED, with nothing that only the general path handles.
    Steady,
    /// The same, after either side has closed.
    Closing,
    /// [`Mode::Steady`] under a header extension: `extended_input` offers its segments to the fast path
    /// once it has read their options.
    Extended,
    /// The handshake is going on.
    Opening,
    /// The connection has ended, holds data that is unread or out of order, faces a shut window, or is
    /// closing under an extension.
    General,
}

impl Mode {
    #[inline]
    pub fn after_close(self) -> Mode {
        match self {
            Mode::Steady => Mode::Closing,
            Mode::Extended => Mode::General,
            other => other,
        }
    }
}

/// The user has left data unread, so the segment's FIN has yet to be given to
/// [`Connection::take_held_fin`].
pub(crate) struct HeldFin;

impl Connection {
    #[inline(always)]
    pub(super) fn derive_mode(&self, config: &Config) -> Mode {
        let is_healthy =
            || config.fast_path && self.receiver.held().is_none() && !self.peer_window.is_shut();
        let state = self.state();
        if state.is_opening() {
            Mode::Opening
        } else if state.has_ended() || !is_healthy() {
            Mode::General
        } else {
            match (state == State::Established, self.extensions.is_plain()) {
                (true, true) => Mode::Steady,
                (false, true) => Mode::Closing,
                (true, false) => Mode::Extended,
                (false, false) => Mode::General,
            }
        }
    }

    /// Whatever may have changed an input of [`Connection::derive_mode`] ends with this.
    #[inline(always)]
    pub(super) fn update_mode(&mut self, config: &Config) {
        self.mode = self.derive_mode(config);
    }

    /// Whether the segment passes every check of RFC 9293 §3.10.7.4, can go straight to the user, and
    /// needs no ACK to leave before it.
    #[inline(always)]
    pub(crate) fn expects(&self, segment: &Segment, arrived: Ecn) -> bool {
        let fits_mode = !unlikely(self.mode != Mode::Steady)
            || (self.mode == Mode::Closing
                && (self.state().expects_data() || segment.sequence_len() == 0));
        fits_mode && !unlikely(segment.options.is_unusual()) && self.is_next(segment, arrived)
    }

    /// [`Connection::expects`], apart from the mode and any unknown option.
    #[inline(always)]
    pub(super) fn is_next(&self, segment: &Segment, arrived: Ecn) -> bool {
        let Segment { header, options, payload } = segment;
        !unlikely(header.flags & (Flags::SYN | Flags::RST | Flags::URG | Flags::ACK) != Flags::ACK)
            && !unlikely(options.has_sack())
            && !unlikely(header.seq != self.receiver.nxt().wire())
            && !unlikely(!self.receiver.has_room_for(payload.len()))
            && !unlikely(!self.sender.accepts_ack(header.ack))
            && !unlikely(header.window == 0)
            && !unlikely(self.timestamps.is_old(options.timestamps))
            && !unlikely(self.ecn.is_congested(arrived))
            && !unlikely(self.receiver.ack_due() == AckDue::Now)
    }

    /// Whether the segment's ACK has news for loss recovery or congestion control.
    #[inline(always)]
    fn has_news(&self, segment: &Segment) -> bool {
        unlikely(!self.sender.is_lone_ack(segment.header.ack))
            || unlikely(!self.ecn.reports_no_marks(segment, self.sender.lone_delivery()))
    }

    /// Takes a segment that the connection [expects](Connection::expects), and that was read from
    /// `source`.
    #[inline(always)]
    pub(crate) fn on_expected_segment<'s>(
        &mut self,
        cx: &mut Context,
        (segment, source): (&Segment, impl Into<Segment<'s>>),
        arrived: Ecn,
        user: &mut impl User,
    ) -> Option<HeldFin> {
        let (seq, delivery) = (self.receiver.nxt(), self.sender.lone_delivery());
        if self.has_news(segment) {
            // A copy of its own, so that the usual case need not put the segment in memory.
            self.on_expected_news(&mut cx.reborrow(), &source.into(), arrived);
        } else {
            let is_newest = || {
                self.receiver.was_acked_up_to(seq)
                    && self.timestamps.has_moved(segment.options.timestamps)
            };
            self.ecn.on_no_marks(cx.stats, segment, delivery, is_newest);
            self.note_arrival(cx, segment, self.receiver.nxt(), arrived);
            self.peer_window.update(seq, segment.header.window, delivery.bytes);
            if delivery.bytes > 0 {
                self.dequeue(cx, delivery.bytes);
                self.sender.on_lone_segment_acked(cx);
            }
        }
        cx.stats.count(Count::FastPath);
        if unlikely(self.mode != Mode::Steady) {
            self.check_fin_acked();
        }
        if !segment.payload.is_empty()
            && let Err(why) = self.deliver_in_order(cx, segment.payload, user)
        {
            cx.stats.discard(why);
        } else if unlikely(segment.header.flags.has(Flags::FIN)) && self.state().expects_data() {
            if self.receiver.held().is_some() {
                return Some(HeldFin);
            }
            self.pass_fin(cx, user);
            self.update_mode(cx.config);
        }
        None
    }

    /// See [`HeldFin`].
    pub(crate) fn take_held_fin(&mut self, cx: &mut Context, user: &mut impl User) {
        if let Err(why) = self.take_fin(cx, self.receiver.nxt(), user) {
            cx.stats.discard(why);
        }
        self.update_mode(cx.config);
    }

    #[inline(never)]
    fn on_expected_news(&mut self, cx: &mut Context, segment: &Segment, arrived: Ecn) {
        let (seq, ack) = (self.receiver.nxt(), self.sender.una().nearest(segment.header.ack));
        let is_newest = self.note_arrival(cx, segment, seq, arrived);
        self.take_ack(cx, segment, Numbers { seq, ack, sacks: &[] }, is_newest);
    }

    /// Whether the segment is the pure ACK that a connection in SYN-RECEIVED waits for, with nothing else
    /// to say.
    #[inline(always)]
    pub(super) fn expects_handshake_ack(
        &self,
        config: &Config,
        segment: &Segment,
        arrived: Ecn,
    ) -> bool {
        let Segment { header, options, payload } = segment;
        config.fast_path
            && !self.handshake.has_syn_data()
            && segment.is_ordinary()
            && payload.is_empty()
            && (header.seq, header.ack) == (self.receiver.nxt().wire(), self.sender.nxt().wire())
            && header.window != 0
            && !self.has_pending_control()
            && !self.timestamps.is_old(options.timestamps)
            && arrived != Ecn::Ce
            && (self.ecn.mode() == EcnMode::Accurate || !header.flags.has(Flags::ECE))
    }

    #[inline(always)]
    pub(super) fn on_handshake_ack(
        &mut self,
        cx: &mut Context,
        (segment, arrived): (&Segment, Ecn),
        user: &mut impl User,
    ) -> Result<(), Rejection> {
        let (seq, marks) = (self.receiver.nxt(), self.ecn.on_handshake_ack(cx, segment));
        self.establish(cx, marks, PendingControl::empty(), user)?;
        self.note_arrival(cx, segment, seq, arrived);
        self.peer_window.update(seq, segment.header.window, 0);
        Ok(())
    }

    /// The bytes queued, if they and any FIN may leave now as one segment, with nothing in flight.
    #[inline(always)]
    pub(crate) fn lone_segment(&self, now: Instant) -> Option<u64> {
        let len = self.queue.len_unless_urgent()?;
        let has_any = if unlikely(self.mode != Mode::Steady) {
            match self.mode {
                Mode::Closing => len > 0 || self.lifecycle.is_fin_queued(),
                Mode::Extended => len > 0,
                _ => false,
            }
        } else {
            len > 0
        };
        let is_lone = !unlikely(!has_any)
            && !unlikely(self.has_pending_control())
            && !unlikely(!self.sender.may_send_lone(now))
            && !unlikely(len + LONGEST_OPTION as u64 > self.sender.mss())
            && !unlikely(len > self.peer_window.size());
        is_lone.then_some(len)
    }

    /// Sends the [`Connection::lone_segment`] of `len` bytes, and returns a time before which it needs
    /// no timer. It fails in [`Mode::Extended`], as it does if the link is blocked.
    #[inline(always)]
    pub(crate) fn send_lone_segment(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        len: u64,
    ) -> Result<Instant, Blocked> {
        self.sender.restart_if_idle(cx);
        let (seq, plan, flags) = (self.sender.una(), self.common_options(), Flags::PSH);
        let data = Outgoing { seq, len, flags, urgent: 0, kind: SegmentKind::NewData, plan };
        // Two copies in the machine code, so that a request or a response pays nothing for the FIN.
        if !unlikely(self.mode != Mode::Steady) {
            self.emit(cx, link, data)?;
            self.on_lone_segment_sent(cx, len, false);
        } else if self.mode == Mode::Closing {
            let fin = self.lifecycle.is_fin_queued();
            let last = match len {
                0 => Outgoing { flags: Flags::FIN, kind: SegmentKind::Other, ..data },
                _ => Outgoing { flags: if fin { flags | Flags::FIN } else { flags }, ..data },
            };
            self.emit(cx, link, last)?;
            self.on_lone_segment_sent(cx, len, fin);
        } else {
            return Err(Blocked);
        }
        Ok(cx.now + Rtt::least_timeout(cx.config))
    }

    /// [`Connection::send_lone_segment`] in [`Mode::Extended`], unless the options leave the data no room.
    #[inline(never)]
    pub(super) fn send_extended_lone_segment(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
    ) -> Option<Instant> {
        let (len, plan) =
            (self.lone_segment(cx.now)?, self.plan_options(cx, Sack::Report, ANY_SPACE));
        if len + plan.len() > self.sender.mss() {
            return None;
        }
        self.sender.restart_if_idle(cx);
        let (seq, kind) = (self.sender.una(), SegmentKind::NewData);
        self.emit(cx, link, Outgoing { seq, len, flags: Flags::PSH, urgent: 0, kind, plan })
            .ok()?;
        self.on_lone_segment_sent(cx, len, false);
        Some(cx.now + Rtt::least_timeout(cx.config))
    }

    #[inline(always)]
    fn on_lone_segment_sent(&mut self, cx: &mut Context, len: u64, fin: bool) {
        self.sender.on_sent(cx, len + u64::from(fin), len + u64::from(fin));
        self.on_new_data_sent(fin);
    }
}
