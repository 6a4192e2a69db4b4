//! The state machine of RFC 9293 §3.3.2: its states, every transition, and how a connection ends.

use std::fmt;

/// A connection's state. LISTEN belongs to a port rather than to a connection, so the stack keeps it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Our SYN awaits an answer.
    SynSent,
    /// The peer's SYN has come, and ours awaits its ACK.
    SynReceived,
    /// Open both ways.
    Established,
    /// We have closed, and our FIN is not yet acknowledged.
    FinWait1,
    /// Our FIN is acknowledged, and the peer is still open.
    FinWait2,
    /// The peer has closed, and we have not.
    CloseWait,
    /// Both have closed, we first, and our FIN is not yet acknowledged.
    Closing,
    /// Both have closed, the peer first, and our FIN is not yet acknowledged.
    LastAck,
    /// Ended, with old segments perhaps still in the network.
    TimeWait,
    /// Ended.
    Closed,
}

impl State {
    /// Whether the handshake is still going on.
    #[inline]
    pub fn is_opening(self) -> bool {
        matches!(self, State::SynSent | State::SynReceived)
    }

    /// Whether the connection has ended.
    #[inline]
    pub fn has_ended(self) -> bool {
        matches!(self, State::TimeWait | State::Closed)
    }

    #[inline]
    pub(crate) fn expects_data(self) -> bool {
        matches!(self, State::Established | State::FinWait1 | State::FinWait2)
    }
}

/// Who opened a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// We did.
    Active,
    /// The peer did.
    Passive,
}

/// Why a connection ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CloseReason {
    /// Both sides closed in order.
    Finished,
    /// We aborted it.
    Aborted,
    /// The peer reset it.
    Reset,
    /// The peer answered our SYN with a reset.
    Refused,
    /// The peer stopped answering, or never did.
    TimedOut,
    /// An ICMP error said that the peer cannot be reached.
    Unreachable,
    /// The next hop answered no ARP request or neighbour solicitation.
    NoNeighbour,
    /// 64-bit sequence numbers were required, and the handshake did not agree on them.
    NoSeq64,
}

impl fmt::Display for CloseReason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            CloseReason::Finished => "finished",
            CloseReason::Aborted => "aborted",
            CloseReason::Reset => "reset by the peer",
            CloseReason::Refused => "refused",
            CloseReason::TimedOut => "timed out",
            CloseReason::Unreachable => "unreachable",
            CloseReason::NoNeighbour => "no ARP reply or neighbour advertisement",
            CloseReason::NoSeq64 => "64-bit sequence numbers were not agreed",
        })
    }
}

/// Our FIN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fin {
    None,
    Queued,
    Sent,
}

/// The peer's FIN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum PeerFin {
    None,
    /// The FIN is in sequence, but the user has yet to consume the data before it.
    Arrived,
    /// The user has been told.
    Delivered,
}

#[derive(Debug)]
pub(super) struct Lifecycle {
    state: State,
    reason: CloseReason,
    fin: Fin,
    peer_fin: PeerFin,
}

/// The transitions, in the order of a connection's life.
impl Lifecycle {
    /// A passive open starts here too, for the moment until it is given the peer's SYN.
    pub const START: Lifecycle = Lifecycle {
        state: State::SynSent,
        reason: CloseReason::Finished,
        fin: Fin::None,
        peer_fin: PeerFin::None,
    };

    /// A SYN has come that does not acknowledge ours.
    #[inline]
    pub fn on_syn(&mut self) {
        self.state = State::SynReceived;
    }

    #[inline]
    pub fn on_syn_acked(&mut self) {
        self.state = if self.has_closed() { State::FinWait1 } else { State::Established };
    }

    /// The user closes (§3.10.4).
    #[inline]
    pub fn on_close(&mut self) {
        self.state = match self.state {
            State::SynReceived => State::SynReceived,
            State::Established => State::FinWait1,
            State::CloseWait => State::LastAck,
            _ => return,
        };
        self.fin = Fin::Queued;
    }

    #[inline]
    pub fn on_fin_sent(&mut self) {
        self.fin = Fin::Sent;
    }

    #[inline]
    pub fn on_fin_acked(&mut self) {
        self.state = match self.state {
            State::FinWait1 => State::FinWait2,
            State::Closing => State::TimeWait,
            State::LastAck => State::Closed,
            other => other,
        };
    }

    /// RCV.NXT has passed the peer's FIN. Returns whether that is news.
    #[inline]
    pub fn on_peer_fin(&mut self) -> bool {
        self.state = match self.state {
            State::Established => State::CloseWait,
            // Until our FIN has left, the peer is the side that closed first, and waits in TIME-WAIT.
            State::FinWait1 if self.fin == Fin::Queued => State::LastAck,
            State::FinWait1 => State::Closing,
            State::FinWait2 => State::TimeWait,
            _ => return false,
        };
        self.peer_fin = PeerFin::Arrived;
        true
    }

    /// The user has consumed all data so far. Returns whether it must now be told of the peer's FIN.
    #[inline]
    pub fn on_all_read(&mut self) -> bool {
        let is_due = self.peer_fin == PeerFin::Arrived;
        if is_due {
            self.peer_fin = PeerFin::Delivered;
        }
        is_due
    }

    /// A reset, a timeout or an abort.
    pub fn end(&mut self, reason: CloseReason) {
        (self.state, self.reason) = (State::Closed, reason);
    }

    /// The user aborts a connection that has ended, and that only its unread data was keeping.
    pub fn abandon_unread_data(&mut self) {
        self.peer_fin = PeerFin::Delivered;
    }
}

impl Lifecycle {
    #[inline(always)]
    pub fn state(&self) -> State {
        self.state
    }

    /// Whether the handshake is over, and the connection is not.
    #[inline]
    pub fn is_synchronised(&self) -> bool {
        !self.state.is_opening() && !self.state.has_ended()
    }

    /// Whether the user has closed its half.
    #[inline]
    pub fn has_closed(&self) -> bool {
        self.fin != Fin::None
    }

    #[inline]
    pub fn is_fin_queued(&self) -> bool {
        self.fin == Fin::Queued
    }

    #[inline]
    pub fn is_fin_sent(&self) -> bool {
        self.fin == Fin::Sent
    }

    /// Whether the user may still queue data.
    #[inline]
    pub fn may_queue(&self) -> bool {
        !self.has_closed() && self.state != State::Closed
    }

    /// Whether the user may still read data: an orderly end keeps it, and any other discards it.
    #[inline]
    pub fn may_deliver(&self) -> bool {
        self.reason == CloseReason::Finished
    }

    /// Why the connection ended, once the user has nothing left to read.
    #[inline]
    pub fn outcome(&self) -> Option<CloseReason> {
        let is_read = !self.may_deliver() || self.peer_fin == PeerFin::Delivered;
        (self.state.has_ended() && is_read).then_some(self.reason)
    }

    pub fn assert_invariants(&self) {
        let (ours, theirs) = (self.has_closed(), self.peer_fin != PeerFin::None);
        let is_consistent = match self.state {
            State::SynSent | State::Established => !ours && !theirs,
            State::SynReceived => !theirs,
            State::FinWait1 => ours && !theirs,
            State::FinWait2 => self.is_fin_sent() && !theirs,
            State::CloseWait => !ours && theirs,
            State::LastAck => ours && theirs,
            State::Closing | State::TimeWait => self.is_fin_sent() && theirs,
            State::Closed => true,
        };
        assert!(is_consistent, "{self:?}");
    }
}
