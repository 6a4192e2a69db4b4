//! The states of RFC 9293 §3.3.2, and how a connection ends.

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
