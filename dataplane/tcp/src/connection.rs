//! The connection: what it is made of, and the calls that its user makes (RFC 9293 §3.9.1).

use crate::close::{Fin, PeerFin};
use crate::ecn::Signalling;
use crate::extensions::Extensions;
use crate::handshake::Handshake;
use crate::input::Throttle;
use crate::output::Owed;
use crate::receiver::Receiver;
use crate::send_queue::SendQueue;
use crate::send_window::SendWindow;
use crate::sender::Sender;
use crate::timers::Liveness;
use crate::timestamps::Stamper;
use crate::{CloseReason, Config, Context, EcnMode, Instant, Origin, Pools, Span, State, User};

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

/// Why the user is waiting to be told that it can write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Waiting {
    No,
    ForRoom,
    /// The worker's budget refused a buffer. Nothing announces that it has eased, so a timer retries.
    ForMemory,
}

/// A snapshot of a connection. Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Info {
    /// Its state.
    pub state: State,
    /// The smoothed RTT, once there is a sample.
    pub srtt: Option<Span>,
    /// The least RTT of the last minute or two.
    pub min_rtt: Option<Span>,
    /// The retransmission timeout, with any back-off.
    pub rto: Span,
    /// The congestion window.
    pub cwnd: u64,
    /// The slow start threshold: `u64::MAX` until there has been congestion.
    pub ssthresh: u64,
    /// Sequence space sent and not yet acknowledged.
    pub flight: u64,
    /// The window that the peer offers.
    pub peer_window: u64,
    /// The payload of a full-size segment.
    pub mss: u64,
    /// Whether SACK was agreed.
    pub sack: bool,
    /// The ECN feedback that was agreed.
    pub ecn: EcnMode,
    /// Whether EDO was agreed.
    pub edo: bool,
    /// Whether the peer takes Extended Options.
    pub extended_options: bool,
    /// Whether sequence numbers have 64 bits on the wire.
    pub seq64: bool,
    /// Retransmission timeouts in a row. Three or more suggest that the path has failed.
    pub timeouts: u8,
    /// When its next timer ends.
    pub next_deadline: Instant,
    /// When the peer was last heard from or, if it only answers probes of its shut window, about
    /// when that window shut.
    pub progress_at: Instant,
}

/// One TCP connection. When it is over, [`Connection::release`] gives back what it took from the pools.
pub struct Connection {
    pub(crate) state: State,
    pub(crate) reason: CloseReason,
    pub(crate) handshake: Handshake,
    pub(crate) sender: Sender,
    pub(crate) queue: SendQueue,
    pub(crate) peer_window: SendWindow,
    pub(crate) receiver: Receiver,
    pub(crate) stamper: Stamper,
    pub(crate) ecn: Signalling,
    pub(crate) extensions: Extensions,
    pub(crate) liveness: Liveness,
    pub(crate) challenges: Throttle,
    pub(crate) fin: Fin,
    pub(crate) peer_fin: PeerFin,
    pub(crate) owed: Owed,
    pub(crate) nagle: Nagle,
    pub(crate) waiting: Waiting,
    pub(crate) resuming: bool,
}

impl Connection {
    /// Its state.
    #[inline]
    pub fn state(&self) -> State {
        self.state
    }

    /// Who opened it.
    #[inline]
    pub fn origin(&self) -> Origin {
        self.handshake.origin()
    }

    /// Whether its handshake completed, whatever has happened since.
    #[inline]
    pub fn was_established(&self) -> bool {
        self.handshake.is_complete()
    }

    #[inline]
    fn accepts_data(&self) -> bool {
        self.fin == Fin::None && self.state != State::Closed
    }

    /// Unacknowledged and unsent bytes.
    #[inline]
    pub fn queued(&self) -> u64 {
        self.queue.len()
    }

    /// One window in flight and one ready to follow it.
    #[inline]
    fn send_limit(&self) -> u64 {
        let window = self.sender.path().window.cwnd.min(self.peer_window.largest());
        (2 * window).max(LEAST_SEND_BUFFER)
    }

    /// How many more bytes are worth queueing now.
    #[inline]
    pub fn room(&self) -> u64 {
        if self.accepts_data() { self.send_limit().saturating_sub(self.queue.len()) } else { 0 }
    }

    /// Queues a copy of as much of `bytes` as there is room for, and returns how much that was. After a
    /// short count, [`User::writable`] follows.
    #[inline]
    pub fn send(&mut self, cx: &mut Context, bytes: &[u8]) -> usize {
        let room = self.room().min(cx.config.send_buffer.saturating_sub(self.queue.len()));
        let offered = &bytes[..bytes.len().min(room as usize)];
        let taken = self.queue.push_copy(cx.pools, offered);
        if taken < offered.len() {
            self.waiting = Waiting::ForMemory;
        } else if taken < bytes.len() {
            self.notify_writable();
        }
        taken
    }

    /// Queues `bytes` by reference: all of them, or none.
    #[inline(always)]
    pub fn send_static(&mut self, cx: &mut Context, bytes: &'static [u8]) -> bool {
        let taken = self.accepts_data() && self.queue.push_static(cx.pools, bytes);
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
        let taken = self.accepts_data() && self.queue.push_cycle(cx.pools, period, start, len);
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
        if self.waiting == Waiting::No {
            self.waiting = Waiting::ForRoom;
        }
    }

    /// Has unread data offered again.
    #[inline]
    pub fn resume(&mut self) {
        self.resuming = true;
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
        self.receiver.held().map_or(0, |held| held.urgent_remaining())
    }

    #[inline]
    fn is_writable(&self, config: &Config) -> bool {
        self.waiting == Waiting::ForRoom
            && matches!(self.state, State::Established | State::CloseWait)
            && self.queue.has_space()
            && self.queue.len() <= self.send_limit().min(config.send_buffer) / 2
    }

    /// Whether the user has asked for any call, due or not.
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.resuming | (self.waiting != Waiting::No)
    }

    /// Whether [`Connection::notify`] has anything to tell.
    #[inline]
    pub fn has_notices(&self, config: &Config) -> bool {
        self.resuming || self.is_writable(config)
    }

    /// Makes the calls that the user asked for. It belongs just before [`Connection::transmit`], so that
    /// a burst of ACKs brings one call.
    #[inline]
    pub fn notify(&mut self, cx: &mut Context, user: &mut impl User) {
        if self.is_writable(cx.config) {
            (self.waiting, self.resuming) = (Waiting::No, true);
            user.writable(self, cx);
        }
        if std::mem::take(&mut self.resuming) {
            self.deliver_held(cx, user);
        }
    }

    /// A snapshot.
    pub fn info(&self, config: &Config) -> Info {
        let path = self.sender.path();
        Info {
            state: self.state,
            srtt: path.rtt.smoothed(),
            min_rtt: path.rtt.min(),
            rto: path.rtt.timeout(config),
            cwnd: path.window.cwnd,
            ssthresh: path.window.ssthresh,
            flight: path.flight_size(),
            peer_window: self.peer_window.size(),
            mss: path.size.get(),
            sack: path.sack,
            ecn: self.ecn.mode(),
            edo: self.extensions.uses_edo(),
            extended_options: self.extensions.uses_extended_options(),
            seq64: self.extensions.is_wide(),
            timeouts: if self.state.is_opening() {
                self.handshake.timeouts()
            } else {
                self.sender.timeouts()
            },
            next_deadline: self.deadline(config),
            progress_at: self.progress_at(config),
        }
    }

    /// Gives every buffer back.
    #[inline]
    pub fn release(&mut self, pools: &mut Pools) {
        self.sender.release(pools);
        self.queue.release(pools);
        self.receiver.release(pools);
    }
}

// Ten million idle connections must fit in a few gigabytes, so its small parts are packed.
const _: () = assert!(size_of::<Connection>() <= 216);
