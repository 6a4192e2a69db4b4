//! The three calls that drive a connection, and what each asks of its caller.

use tidemark_wire::hint::{cold_path, unlikely};
use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::Segment;

use super::fast_path::{HeldFin, Mode};
use super::input::Rejection;
use crate::{Advice, Blocked, CloseReason, Connection, Context, Instant, Link, User};

/// What a connection may send in one call of [`Driver::transmit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Turn {
    /// Nothing, because the link has no way to the peer. A pending reset is given up.
    Unreachable,
    /// Nothing yet. The connection only says which turn it needs.
    Deferred,
    /// All but new data: ACKs, handshake segments, a bare FIN, resets, retransmissions and probes.
    Control,
    /// All of those, and new data.
    Data,
}

/// What a connection wants from its caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Want {
    /// Nothing, until a segment arrives or [`Next::wake_at`] comes.
    Nothing,
    /// A turn soon, without waiting for other connections' data.
    ControlTurn,
    /// As [`Want::ControlTurn`], but it has at most one segment of data to send and none in flight. The
    /// turn may as well come at once, unless the next segment is its own too.
    Reply,
    /// A [`Turn::Data`], when its place in the queue comes.
    DataTurn,
    /// A turn at once. The connection has ended, and the next segment may want its ports.
    LastTurn,
    /// To be released: it has ended for this reason, and has nothing more to send or deliver.
    Release(CloseReason),
}

/// What the caller must do after a call of a [`Driver`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct Next {
    /// What the connection wants.
    pub want: Want,
    /// Call [`Driver::on_timer`] by this time, or by an earlier one that was named since the last
    /// such call. Calling it early does no harm.
    pub wake_at: Instant,
    /// What the layer below should make of a timeout.
    pub advice: Advice,
    /// Whether the link refused a segment. The turn that is wanted should wait until it has room.
    pub is_blocked: bool,
    /// Whether the segment belongs to no connection of ours. Answer it with [`crate::Reply::reset`].
    pub is_refused: bool,
    /// Whether the segment completed the handshake.
    pub has_opened: bool,
    /// Whether [`Driver::transmit`] ran a callback that the user had asked for.
    pub has_called_user: bool,
}

impl Next {
    #[inline(always)]
    fn new(want: Want, wake_at: Instant) -> Next {
        Next {
            want,
            wake_at,
            advice: Advice::None,
            is_blocked: false,
            is_refused: false,
            has_opened: false,
            has_called_user: false,
        }
    }

    /// A copy of what a turn that is not inlined returned. A `Next` from the fast path then need not
    /// share its place in memory, and can stay in registers.
    #[inline(always)]
    fn reload_after_turn(&self) -> Next {
        let (is_blocked, has_called_user) = (self.is_blocked, self.has_called_user);
        Next { is_blocked, has_called_user, ..Next::new(self.want, self.wake_at) }
    }

    /// The same, after a segment.
    #[inline(always)]
    fn reload(&self) -> Next {
        let (is_refused, has_opened) = (self.is_refused, self.has_opened);
        Next { is_refused, has_opened, ..Next::new(self.want, self.wake_at) }
    }
}

/// A connection, with what it needs for one call: [`Driver::on_segment`], [`Driver::on_timer`] or
/// [`Driver::transmit`].
///
/// Segments and timers leave their output to the next turn, so that one ACK covers a whole
/// burst and rides on the user's answer.
pub struct Driver<'a, U, L> {
    tcp: &'a mut Connection,
    cx: Context<'a>,
    user: U,
    link: L,
}

impl<'a, U: User, L: Link> Driver<'a, U, L> {
    /// Prepares one call. `user` and `link` may be references.
    #[inline(always)]
    pub fn new(tcp: &'a mut Connection, cx: Context<'a>, user: U, link: L) -> Self {
        Driver { tcp, cx, user, link }
    }

    /// A copy to pass to a function that is not inlined. The original can then stay in registers.
    #[inline(always)]
    fn spill(self) -> Self {
        cold_path();
        let Driver { tcp, cx: Context { now, config, pools, stats }, user, link } = self;
        Driver { tcp, cx: Context { now, config, pools, stats }, user, link }
    }

    /// Takes a segment that arrived with the codepoint `arrived`: a `&Segment`, or a `CommonSegment`.
    /// The link is used only for an ACK that must leave before the segment is processed.
    #[inline(always)]
    pub fn on_segment<'s>(mut self, segment: impl Into<Segment<'s>> + Copy, arrived: Ecn) -> Next {
        let read = &segment.into();
        if !self.tcp.expects(read, arrived) {
            // A copy of its own, so that the usual case need not put the segment in memory.
            return self.spill().on_unexpected_segment(&segment.into(), arrived).reload();
        }
        let Driver { tcp, cx, user, .. } = &mut self;
        if let Some(HeldFin) = tcp.on_expected_segment(cx, (read, segment), arrived, user) {
            return self.spill().on_held_fin().reload();
        }
        self.after_segment()
    }

    #[inline(never)]
    fn on_held_fin(&mut self) -> Next {
        self.tcp.take_held_fin(&mut self.cx, &mut self.user);
        self.after_segment()
    }

    /// The rest of [`Driver::on_segment`], kept out of the caller's loop.
    #[inline(never)]
    fn on_unexpected_segment(&mut self, segment: &Segment, arrived: Ecn) -> Next {
        let Driver { tcp, cx, user, link } = self;
        if tcp.must_ack_before(cx.config, arrived) {
            // If the link is blocked, the ACK stays due and the next one covers it.
            let _ = tcp.send_pure_ack(cx, link);
        }
        let was_established = tcp.was_established();
        let is_refused =
            tcp.on_any_segment(cx, segment, arrived, user).is_err_and(Rejection::resets);
        let has_opened = !was_established && tcp.was_established();
        if has_opened && tcp.is_at_rest() {
            tcp.check_invariants(cx.config);
            let wake_at = cx.config.keep_alive.map_or(Instant::NEVER, |_| tcp.deadline(cx.config));
            return Next { has_opened, ..Next::new(Want::Nothing, wake_at) };
        }
        Next { is_refused, has_opened, ..self.after_segment() }
    }

    #[inline(always)]
    fn after_segment(&self) -> Next {
        self.tcp.check_invariants(self.cx.config);
        let want = if unlikely(self.tcp.state().has_ended()) {
            self.tcp.outcome().map_or(Want::LastTurn, Want::Release)
        } else if self.tcp.has_reply() {
            Want::Reply
        } else {
            Want::ControlTurn
        };
        Next::new(want, Instant::NEVER)
    }

    /// Acts on every deadline that has passed.
    #[inline]
    pub fn on_timer(mut self) -> Next {
        let deadline = self.tcp.deadline(self.cx.config);
        if deadline > self.cx.now && !self.tcp.waits_for_memory() {
            return Next::new(Want::Nothing, deadline);
        }
        let advice = self.tcp.run_timers(&mut self.cx);
        self.tcp.check_invariants(self.cx.config);
        Next { advice, ..Next::new(Want::ControlTurn, Instant::NEVER) }
    }

    /// Makes the calls that the user asked for, and sends what is due and `turn` allows. A segment
    /// counts as sent only once the link has taken it.
    #[inline(always)]
    pub fn transmit(mut self, turn: Turn) -> Next {
        let Driver { tcp, cx, link, .. } = &mut self;
        if !unlikely(tcp.has_pending_calls())
            && let Some(len) = tcp.lone_segment(cx.now)
        {
            if unlikely(turn != Turn::Data) {
                if turn != Turn::Unreachable && len > 0 && !tcp.has_prompt_ack_due() {
                    return Next::new(Want::DataTurn, tcp.deadline_before_turn(cx.config));
                }
            } else if let Ok(wake_at) = tcp.send_lone_segment(cx, link, len) {
                tcp.check_invariants(cx.config);
                return Next::new(Want::Nothing, wake_at);
            }
        }
        if turn == Turn::Deferred {
            return Next::new(Want::ControlTurn, Instant::NEVER);
        }
        if turn != Turn::Unreachable && tcp.has_only_syn_due() && !unlikely(cx.config.fast_open) {
            return self.spill().transmit_syn().reload_after_turn();
        }
        self.spill().general_transmit(turn).reload_after_turn()
    }

    #[inline(never)]
    fn transmit_syn(&mut self) -> Next {
        let Driver { tcp, cx, link, .. } = self;
        let is_blocked = tcp.send_plain_syn(cx, link).is_err();
        tcp.check_invariants(cx.config);
        let want = if is_blocked { Want::ControlTurn } else { Want::Nothing };
        Next { is_blocked, ..Next::new(want, tcp.wake_at(cx)) }
    }

    #[inline(never)]
    fn general_transmit(&mut self, turn: Turn) -> Next {
        let Driver { tcp, cx, user, link } = self;
        let has_called_user = tcp.has_pending_calls() && tcp.has_due_calls(cx.config);
        if has_called_user {
            tcp.make_due_calls(cx, user);
        }
        let shortcut = match tcp.mode {
            _ if turn != Turn::Data || tcp.has_pending_calls() => None,
            Mode::Extended => tcp.send_extended_lone_segment(cx, link),
            _ => tcp.send_first_request(cx, link),
        };
        if let Some(wake_at) = shortcut {
            tcp.check_invariants(cx.config);
            return Next { has_called_user, ..Next::new(Want::Nothing, wake_at) };
        }
        let sent = tcp.send_due(cx, link, turn);
        tcp.check_invariants(cx.config);
        if tcp.state().has_ended()
            && let Some(reason) = tcp.outcome()
        {
            return Next::new(Want::Release(reason), Instant::NEVER);
        }
        let want = match sent {
            Ok(Want::Nothing) if tcp.has_pending_calls() && tcp.has_due_calls(cx.config) => {
                Want::ControlTurn
            }
            Ok(want) => want,
            Err(Blocked) if tcp.has_control_due() => Want::ControlTurn,
            Err(Blocked) => Want::DataTurn,
        };
        Next { is_blocked: sent.is_err(), has_called_user, ..Next::new(want, tcp.wake_at(cx)) }
    }
}
