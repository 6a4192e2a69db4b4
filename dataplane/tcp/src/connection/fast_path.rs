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
use super::segment::Outgoing;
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
    /// The handshake is going on.
    Opening,
    /// The connection has ended, uses an extension, holds data that is unread or out of order, or
    /// faces a shut window.
    General,
}

impl Mode {
    #[inline]
    pub fn after_close(self) -> Mode {
        if self == Mode::Steady { Mode::Closing } else { self }
    }
}

/// The steps that a segment on the fast path needs, beyond those that all need.
#[derive(Clone, Copy)]
pub(crate) struct Steps {
    /// Its ACK has news for loss recovery or congestion control.
    has_news: bool,
    /// It has a FIN, or may acknowledge ours.
    closes: bool,
}

impl Steps {
    /// No extra steps, as for a request, a response, or a stream's data.
    pub const NONE: Steps = Steps { has_news: false, closes: false };
}

impl Connection {
    #[inline(always)]
    pub(super) fn derive_mode(&self, config: &Config) -> Mode {
        let is_healthy = || {
            config.fast_path
                && self.extensions.is_plain()
                && self.receiver.held().is_none()
                && !self.peer_window.is_shut()
        };
        let state = self.state();
        if state.is_opening() {
            Mode::Opening
        } else if state.has_ended() || !is_healthy() {
            Mode::General
        } else if state == State::Established {
            Mode::Steady
        } else {
            Mode::Closing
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
        let Segment { header, options, payload } = segment;
        let fits_mode = !unlikely(self.mode != Mode::Steady)
            || (self.mode == Mode::Closing
                && (self.state().expects_data() || segment.sequence_len() == 0));
        fits_mode
            && !unlikely(!segment.is_ordinary_but_for(Flags::FIN))
            && !unlikely(header.seq != self.receiver.nxt().wire())
            && !unlikely(!self.receiver.has_room_for(payload.len()))
            && !unlikely(!self.sender.accepts_ack(header.ack))
            && !unlikely(header.window == 0)
            && !unlikely(self.timestamps.is_old(options.timestamps))
            && !unlikely(self.ecn.is_congested(arrived))
            && !unlikely(self.receiver.ack_due() == AckDue::Now)
    }

    #[inline(always)]
    fn has_news(&self, segment: &Segment) -> bool {
        unlikely(!self.sender.is_lone_ack(segment.header.ack))
            || unlikely(!self.ecn.reports_no_marks(segment, self.sender.lone_delivery()))
    }

    #[inline(always)]
    fn closes(&self, segment: &Segment) -> bool {
        unlikely(self.mode != Mode::Steady) || unlikely(segment.header.flags.has(Flags::FIN))
    }

    #[inline(always)]
    pub(crate) fn steps_for(&self, segment: &Segment) -> Steps {
        Steps { has_news: self.has_news(segment), closes: self.closes(segment) }
    }

    /// Whether [`Connection::steps_for`] would give [`Steps::NONE`].
    #[inline(always)]
    pub(super) fn needs_no_steps(&self, segment: &Segment) -> bool {
        !self.closes(segment) && !self.has_news(segment)
    }

    /// Takes a segment that the connection [expects](Connection::expects).
    #[inline(always)]
    pub(crate) fn on_expected_segment(
        &mut self,
        cx: &mut Context,
        (segment, arrived): (&Segment, Ecn),
        steps: Steps,
        user: &mut impl User,
    ) {
        cx.stats.count(Count::FastPath);
        let (seq, delivery) = (self.receiver.nxt(), self.sender.lone_delivery());
        let is_newest = self.note_arrival(cx, segment, seq, arrived);
        if steps.has_news {
            let ack = self.sender.una().nearest(segment.header.ack);
            self.take_ack(cx, segment, Numbers { seq, ack, sacks: &[] }, is_newest);
        } else {
            self.peer_window.update(seq, segment.header.window, delivery.bytes);
            self.ecn.on_no_marks(cx.stats, segment, delivery, is_newest);
            if delivery.bytes > 0 {
                self.dequeue(cx, delivery.bytes);
                self.sender.on_lone_segment_acked(cx);
            }
        }
        if steps.closes {
            self.check_fin_acked();
        }
        let mut taken = Ok(());
        if !segment.payload.is_empty() {
            taken = self.deliver_in_order(cx, segment.payload, user);
        }
        if steps.closes && segment.header.flags.has(Flags::FIN) && taken.is_ok() {
            taken = self.take_fin(cx, seq + segment.payload.len() as u64, user);
            self.update_mode(cx.config);
        }
        if let Err(why) = taken {
            cx.stats.discard(why);
        }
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
            self.mode == Mode::Closing && (len > 0 || self.lifecycle.is_fin_queued())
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
    /// no timer.
    #[inline(always)]
    pub(crate) fn send_lone_segment(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        len: u64,
    ) -> Result<Instant, Blocked> {
        // Two copies in the machine code, so that a request or a response pays nothing for the FIN.
        if unlikely(self.mode != Mode::Steady) {
            self.emit_lone_segment(cx, link, len, self.lifecycle.is_fin_queued())?;
        } else {
            self.emit_lone_segment(cx, link, len, false)?;
        }
        Ok(cx.now + Rtt::least_timeout(cx.config))
    }

    #[inline(always)]
    fn emit_lone_segment(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        len: u64,
        fin: bool,
    ) -> Result<(), Blocked> {
        self.sender.restart_if_idle(cx);
        let (kind, push) = match len {
            0 => (SegmentKind::Other, Flags::NONE),
            _ => (SegmentKind::NewData, Flags::PSH),
        };
        let flags = if unlikely(fin) { push | Flags::FIN } else { push };
        let (seq, plan) = (self.sender.una(), self.common_options());
        self.emit(cx, link, Outgoing { seq, len, flags, urgent: 0, kind, plan })?;
        self.sender.on_sent(cx, len + u64::from(fin), len + u64::from(fin));
        self.on_new_data_sent(fin);
        Ok(())
    }
}
