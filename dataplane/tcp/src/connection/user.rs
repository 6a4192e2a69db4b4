//! The calls that the user makes (RFC 9293 §3.9.1), and the calls back that they ask for.

use super::pending::{PendingCalls, PendingControl};
use crate::{CloseReason, Config, Connection, Context, State, User};

/// The send buffer's limit while the window is small.
const LEAST_SEND_BUFFER: u64 = 64 << 10;

/// Whether small segments wait for what is in flight to be acknowledged (RFC 9293 §3.7.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nagle {
    /// They are sent at once.
    Off,
    /// They wait.
    On,
}

impl Connection {
    /// Unacknowledged and unsent bytes.
    #[inline]
    pub fn queued(&self) -> u64 {
        self.queue.len()
    }

    /// One window in flight and one ready to follow it.
    #[inline]
    fn send_limit(&self) -> u64 {
        let window = self.sender.window().cwnd.min(self.peer_window.largest());
        (2 * window).max(LEAST_SEND_BUFFER)
    }

    /// How many more bytes are worth queueing now.
    #[inline]
    pub fn room(&self) -> u64 {
        if self.lifecycle.may_queue() {
            self.send_limit().saturating_sub(self.queue.len())
        } else {
            0
        }
    }

    /// Queues a copy of as much of `bytes` as there is room for, and returns how much that was. After a
    /// short count, [`User::writable`] follows.
    #[inline]
    pub fn send(&mut self, cx: &mut Context, bytes: &[u8]) -> usize {
        let room = self.room().min(cx.config.send_buffer.saturating_sub(self.queue.len()));
        let offered = &bytes[..bytes.len().min(room as usize)];
        let taken = self.queue.push_copy(cx.pools, offered);
        if taken < offered.len() {
            self.calls = (self.calls - PendingCalls::ROOM) | PendingCalls::MEMORY;
        } else if taken < bytes.len() {
            self.notify_writable();
        }
        taken
    }

    /// Has `fill` write up to `most` bytes straight into the send buffer, and say how many. If there is no
    /// room for them all it is not called, and [`User::writable`] follows. The last bytes that the send
    /// buffer takes may pass its size.
    #[inline]
    pub fn send_with(
        &mut self,
        cx: &mut Context,
        most: usize,
        fill: impl FnOnce(&mut [u8]) -> usize,
    ) -> bool {
        if !self.lifecycle.may_queue()
            || !self.queue.has_space()
            || self.queue.len() >= cx.config.send_buffer
        {
            return self.notify_unless(false);
        }
        let is_queued = self.queue.push_with(cx.pools, most, fill);
        if !is_queued {
            self.calls = (self.calls - PendingCalls::ROOM) | PendingCalls::MEMORY;
        }
        is_queued
    }

    /// Queues `bytes` by reference: all of them, or none.
    #[inline(always)]
    pub fn send_static(&mut self, cx: &mut Context, bytes: &'static [u8]) -> bool {
        let taken = self.lifecycle.may_queue() && self.queue.push_static(cx.pools, bytes);
        self.notify_unless(taken)
    }

    /// Queues, by reference, `len` bytes of `period` repeated, from `period[start]` on: all, or none.
    #[inline]
    pub fn send_cycle(
        &mut self,
        cx: &mut Context,
        period: &'static [u8],
        start: usize,
        len: u64,
    ) -> bool {
        if period.is_empty() {
            return len == 0;
        }
        let taken =
            self.lifecycle.may_queue() && self.queue.push_cycle(cx.pools, period, start, len);
        self.notify_unless(taken)
    }

    #[inline]
    fn notify_unless(&mut self, taken: bool) -> bool {
        if !taken {
            self.notify_writable();
        }
        taken
    }

    /// Asks for one call of [`User::writable`], when half the room is free.
    #[inline]
    pub fn notify_writable(&mut self) {
        if !self.waits_for_memory() {
            self.calls.insert(PendingCalls::ROOM);
        }
    }

    /// Has unread data offered again.
    #[inline]
    pub fn resume(&mut self) {
        self.calls.insert(PendingCalls::UNREAD);
    }

    /// Turns Nagle's algorithm on or off.
    pub fn set_nagle(&mut self, nagle: Nagle) {
        self.nagle = nagle;
    }

    /// Makes all that has been queued urgent. Urgent data stays in the stream (RFC 9293 §3.8.5).
    pub fn mark_urgent(&mut self, cx: &mut Context) {
        self.queue.mark_urgent(cx.pools);
    }

    /// How many bytes remain to be consumed up to the end of the peer's urgent data.
    pub fn urgent_remaining(&self) -> u64 {
        self.receiver.urgent_remaining()
    }

    /// Sends a FIN after all that is queued (§3.10.4). Receiving goes on.
    #[inline(always)]
    pub fn close(&mut self) {
        if self.state() == State::SynSent {
            return self.end(CloseReason::Aborted);
        }
        self.lifecycle.on_close();
        self.mode = self.mode.after_close();
    }

    /// Discards all that is queued, and resets the peer (§3.10.5).
    pub fn abort(&mut self) {
        self.fail(CloseReason::Aborted);
    }

    /// As [`Connection::abort`], for a reason that the layer below has found.
    pub fn fail(&mut self, reason: CloseReason) {
        if self.state().has_ended() {
            return self.lifecycle.abandon_unread_data();
        }
        let peer_knows_us = self.state() != State::SynSent;
        self.end(reason);
        self.control.set(PendingControl::RESET, peer_knows_us);
    }

    /// Whether the user has asked for any call, due or not.
    #[inline(always)]
    pub(crate) fn has_pending_calls(&self) -> bool {
        !self.calls.is_empty()
    }

    #[inline]
    pub(crate) fn waits_for_memory(&self) -> bool {
        self.calls.contains(PendingCalls::MEMORY)
    }

    /// Has the user try again for the buffer that it was refused.
    pub(super) fn retry_for_memory(&mut self) {
        if self.waits_for_memory() {
            self.calls = (self.calls - PendingCalls::MEMORY) | PendingCalls::ROOM;
        }
    }

    #[inline]
    fn is_writable(&self, config: &Config) -> bool {
        self.calls.contains(PendingCalls::ROOM)
            && matches!(self.state(), State::Established | State::CloseWait)
            && self.queue.has_space()
            && self.queue.len() <= self.send_limit().min(config.send_buffer) / 2
    }

    /// Whether [`Connection::make_due_calls`] would call the user.
    #[inline]
    pub(crate) fn has_due_calls(&self, config: &Config) -> bool {
        self.calls.contains(PendingCalls::UNREAD) || self.is_writable(config)
    }

    /// Makes the calls that the user asked for. They wait for the turn to transmit, so that a burst of
    /// ACKs brings one call.
    #[inline(never)]
    pub(crate) fn make_due_calls(&mut self, cx: &mut Context, user: &mut impl User) {
        if self.is_writable(cx.config) {
            self.calls = PendingCalls::UNREAD;
            user.writable(self, cx);
        }
        if self.calls.contains(PendingCalls::UNREAD) {
            self.calls.remove(PendingCalls::UNREAD);
            self.deliver_held(cx, user);
            self.update_mode(cx.config);
        }
    }
}
