//! What a connection has yet to tell its peer, and its user.

bitflags::bitflags! {
    /// The control segments that are due. Pure ACKs are the receiver's affair.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(super) struct PendingControl: u8 {
        /// Our SYN or SYN-ACK.
        const SYN = 1;
        /// The ACK of a SYN-ACK.
        const HANDSHAKE_ACK = 1 << 1;
        /// An old sequence number, which any peer answers: a keep-alive or a zero-window probe.
        const PROBE = 1 << 2;
        /// Whatever data fits the window, however small (RFC 9293 §3.8.6.2.1 rule 4).
        const SMALL_SEGMENT = 1 << 3;
        const RESET = 1 << 4;
    }

    /// The calls that the user has asked for.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(super) struct PendingCalls: u8 {
        /// `writable`, once the send queue has room.
        const ROOM = 1;
        /// `writable`, after the worker's budget refused a buffer. Nothing announces that memory is
        /// free again, so a timer retries.
        const MEMORY = 1 << 1;
        /// `data`, with what was left unread.
        const UNREAD = 1 << 2;
    }
}
