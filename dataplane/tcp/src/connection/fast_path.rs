//! The fast path: the next segment of a healthy connection on the way in, and a lone segment on the
//! way out.
//!
//! Each direction tests its conditions before it changes anything, and then calls the same steps as
//! the general path, less those that would find nothing to do.

use tidemark_wire::hint::rarely;
use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{Flags, Segment};

use super::input::Numbers;
use super::segment::Outgoing;
use crate::ecn::{LONGEST_OPTION, SegmentKind};
use crate::recovery::rto::Rtt;
use crate::recv::AckDue;
use crate::{Blocked, Config, Connection, Context, Count, Instant, Link, State, User};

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
    #[inline(always)]
    fn is_fast(self) -> bool {
        matches!(self, Mode::Steady | Mode::Closing)
    }

    #[inline]
    pub fn after_close(self) -> Mode {
        if self == Mode::Steady { Mode::Closing } else { self }
    }
}

impl Connection {
    #[inline]
    pub(super) fn derive_mode(&self, config: &Config) -> Mode {
        let is_healthy = config.fast_path
            && self.extensions.is_plain()
            && self.receiver.held().is_none()
            && !self.peer_window.is_shut();
        match self.state() {
            State::SynSent | State::SynReceived => Mode::Opening,
            State::Established if is_healthy => Mode::Steady,
            state if is_healthy && !state.has_ended() => Mode::Closing,
            _ => Mode::General,
        }
    }

    /// Whatever may have changed an input of [`Connection::derive_mode`] ends with this.
    #[inline]
    pub(super) fn update_mode(&mut self, config: &Config) {
        self.mode = self.derive_mode(config);
    }

    /// Whether the segment passes every check of RFC 9293 §3.10.7.4, can go straight to the user,
    /// and needs no ACK to leave before it.
    #[inline(always)]
    pub(crate) fn expects(&self, segment: &Segment, arrived: Ecn) -> bool {
        let Segment { header, options, payload } = segment;
        let fits_mode = if rarely(self.mode != Mode::Steady) {
            self.mode == Mode::Closing
                && (self.state().expects_data() || segment.sequence_len() == 0)
        } else {
            true
        };
        fits_mode
            && !rarely(!segment.is_ordinary_but_for(Flags::FIN))
            && !rarely(header.seq != self.receiver.nxt().wire())
            && !rarely(!self.receiver.has_room_for(payload.len()))
            && !rarely(!self.sender.accepts_ack(header.ack))
            && !rarely(header.window == 0)
            && !rarely(self.timestamps.is_old(options.timestamps))
            && !rarely(self.ecn.is_congested(arrived))
            && !rarely(self.receiver.ack_due() == AckDue::Now)
    }

    /// Takes a segment that the connection [expects](Connection::expects).
    #[inline(always)]
    pub(crate) fn on_expected_segment(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) {
        cx.stats.count(Count::FastPath);
        let (seq, delivery) = (self.receiver.nxt(), self.sender.lone_delivery());
        let is_newest = self.note_arrival(cx, segment, seq, arrived);
        if rarely(!self.sender.is_lone_ack(segment.header.ack))
            || rarely(!self.ecn.reports_no_marks(segment, delivery))
        {
            let ack = self.sender.una().nearest(segment.header.ack);
            let numbers = Numbers { seq, ack, sacks: &[] };
            self.take_ack(&mut cx.reborrow(), &segment.clone(), numbers, is_newest);
        } else {
            self.ecn.on_no_marks(cx.stats, segment, delivery, is_newest);
            self.peer_window.update(seq, segment.header.window, delivery.bytes);
            if delivery.bytes > 0 {
                self.sender.on_lone_segment_acked(cx);
                self.dequeue(cx, delivery.bytes);
            }
        }
        if rarely(self.mode != Mode::Steady) {
            self.check_fin_acked();
        }
        let end = seq + segment.payload.len() as u64;
        if !segment.payload.is_empty()
            && let Err(why) = self.deliver_in_order(cx, segment.payload, user)
        {
            return cx.stats.discard(why);
        }
        if rarely(segment.header.flags.has(Flags::FIN)) {
            if let Err(why) = self.take_fin(cx, end, user) {
                cx.stats.discard(why);
            }
            self.update_mode(cx.config);
        }
    }

    /// The bytes queued, if they and any FIN may leave now as one segment, with nothing in flight.
    #[inline(always)]
    pub(crate) fn lone_segment(&self, now: Instant) -> Option<u64> {
        let len = self.queue.len_unless_urgent()?;
        let is_lone = !rarely(!self.mode.is_fast())
            && !rarely(len == 0 && !self.lifecycle.is_fin_queued())
            && !rarely(self.has_pending_control())
            && !rarely(!self.sender.may_send_lone(now))
            && !rarely(len + LONGEST_OPTION as u64 > self.sender.mss())
            && !rarely(len > self.peer_window.size());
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
        let fin = self.lifecycle.is_fin_queued();
        self.sender.restart_if_idle(cx);
        let (kind, push) = match len {
            0 => (SegmentKind::Other, Flags::NONE),
            _ => (SegmentKind::NewData, Flags::PSH),
        };
        let flags = if rarely(fin) { push | Flags::FIN } else { push };
        let (seq, plan) = (self.sender.una(), self.common_options());
        self.emit(cx, link, Outgoing { seq, len, flags, urgent: 0, kind, plan })?;
        self.sender.on_sent(cx, len + u64::from(fin), len + u64::from(fin));
        self.on_new_data_sent(fin);
        Ok(cx.now + Rtt::least_timeout(cx.config))
    }
}
