//! Counters. Each has the dotted name under which it is reported.

use std::ops::{AddAssign, Index};

use tidemark_wire::Malformed;

macro_rules! counters {
    ($(#[$meta:meta])* $set:ident of $kind:ident { $($(#[$doc:meta])+ $variant:ident = $name:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $kind {
            $($(#[$doc])+ $variant,)+
        }

        impl $kind {
            /// Every one, in the order of reporting.
            pub const ALL: &[$kind] = &[$($kind::$variant),+];

            /// The name in results.
            pub const fn name(self) -> &'static str {
                match self {
                    $($kind::$variant => $name,)+
                }
            }
        }

        impl Index<$kind> for Stats {
            type Output = u64;
            #[inline]
            fn index(&self, which: $kind) -> &u64 {
                &self.$set[which as usize]
            }
        }
    };
}

counters! {
    /// Something that happened.
    counts of Count {
        /// Frames received from the port.
        PacketsRx = "packets.rx",
        /// Frames that the port took.
        PacketsTx = "packets.tx",
        /// Frames passed to the worker that owns their connection.
        HandedOver = "packets.handed_over",
        /// Aggregates that the port took to cut into segments. Each counts once in `packets.tx`.
        Aggregates = "packets.aggregates",
        /// Received segments that were taken together with the one before them.
        Coalesced = "packets.coalesced",
        /// Payload bytes received in order, each once.
        BytesRx = "bytes.rx",
        /// Payload bytes that the peer acknowledged.
        BytesTx = "bytes.tx",
        /// Handshakes completed.
        Opened = "connections.opened",
        /// Connections that completed their handshake and have ended, for any reason.
        Closed = "connections.closed",
        /// Active opens that never completed, and open connections ended by a reset or a timeout.
        Failed = "connections.failed",
        /// Segments retransmitted, SYNs and probes included.
        Retransmits = "tcp.retransmits",
        /// Retransmission timeouts.
        Rto = "tcp.rto",
        /// Loss probes sent.
        Tlp = "tcp.tlp",
        /// Losses that a probe repaired on its own.
        TlpRepairs = "tcp.tlp_repairs",
        /// Fast recoveries begun.
        Recoveries = "tcp.recoveries",
        /// Recoveries and timeouts found spurious, and undone.
        Undone = "tcp.undone",
        /// D-SACK blocks received.
        DsacksReceived = "tcp.dsacks_received",
        /// SACK blocks ignored as out of range.
        BadSacks = "tcp.bad_sacks",
        /// Times that a peer discarded data it had SACKed.
        Reneging = "tcp.reneging",
        /// Segments that arrived ahead of a hole.
        OutOfOrder = "tcp.out_of_order",
        /// Zero-window probes sent.
        WindowProbes = "tcp.window_probes",
        /// Keep-alive probes sent.
        KeepAlives = "tcp.keep_alives",
        /// Challenge ACKs sent (RFC 5961).
        ChallengeAcks = "tcp.challenge_acks",
        /// Resets sent.
        ResetsSent = "tcp.resets_sent",
        /// Connections that a peer reset or refused.
        ResetsReceived = "tcp.resets_received",
        /// Path MTU reductions after an ICMP error.
        PathMtuReductions = "tcp.path_mtu_reductions",
        /// Path MTU reductions after full-size segments vanished with no ICMP error.
        BlackHoles = "tcp.black_holes",
        /// Address pairs taken out of TIME-WAIT for a new connection.
        TimeWaitReused = "tcp.time_wait_reused",
        /// TIME-WAITs cut short because their table was full.
        TimeWaitEvicted = "tcp.time_wait_evicted",
        /// SYNs answered with a cookie, because too many connections were half-open.
        CookiesSent = "tcp.cookies_sent",
        /// Connections opened by a cookie that came back.
        CookiesAccepted = "tcp.cookies_accepted",
        /// Connections that agreed on AccECN.
        EcnAccurate = "ecn.connections.accecn",
        /// Connections that agreed on classic ECN.
        EcnClassic = "ecn.connections.classic",
        /// Connections without ECN.
        EcnOff = "ecn.connections.off",
        /// Acceptable packets that arrived marked CE.
        CeReceived = "ecn.ce_received",
        /// Payload bytes in those packets.
        CeBytesReceived = "ecn.ce_bytes_received",
        /// Marks that peers reported. Classic ECN shows at most one for each window.
        CeFedBack = "ecn.ce_fed_back",
        /// Marked bytes that peers reported: estimated where there is no AccECN option.
        CeBytesFedBack = "ecn.ce_bytes_fed_back",
        /// Window reductions for ECN.
        EcnReductions = "ecn.reductions",
        /// ACKs whose ACE field could have wrapped, with no option to tell.
        AceAmbiguous = "ecn.ace_ambiguous",
        /// Connections whose path changed the ECN field of a handshake packet unsafely.
        EcnMangled = "ecn.faults.mangled",
        /// Connections whose path cleared the ECN field of data.
        EcnBleached = "ecn.faults.bleached",
        /// Connections whose path marked every packet from the start.
        EcnAlwaysMarked = "ecn.faults.always_marked",
        /// Connections whose ACE field arrived zeroed on the handshake's last ACK.
        AceZeroed = "ecn.faults.ace_zeroed",
        /// AccECN connections whose handshake brought no option.
        OptionAbsent = "ecn.faults.option_absent",
        /// Connections whose AccECN option arrived zeroed.
        OptionZeroed = "ecn.faults.option_zeroed",
        /// Connections that stopped sending the option because segments that carried it were lost.
        OptionDropped = "ecn.faults.option_dropped",
        /// Connections whose option contradicted their ACE field.
        OptionInconsistent = "ecn.faults.option_inconsistent",
        /// Connections that agreed on EDO.
        EdoAgreed = "extensions.connections.edo",
        /// Connections that agreed on Extended Options.
        ExtendedOptionsAgreed = "extensions.connections.extended_options",
        /// Connections that agreed on 64-bit sequence numbers.
        Seq64Agreed = "extensions.connections.seq64",
        /// Connections that would have used EDO, and did not agree on it.
        EdoFellBack = "extensions.fallbacks.edo",
        /// Connections that would have used Extended Options, and did not agree on them or gave them up.
        ExtendedOptionsFellBack = "extensions.fallbacks.extended_options",
        /// Connections that would have used 64-bit sequence numbers, and did not agree on them.
        Seq64FellBack = "extensions.fallbacks.seq64",
        /// Connections that started from what earlier ones to their host had learnt.
        Inherited = "extensions.connections.inherited",
        /// Segments with 32-bit numbers where 64 were agreed, or the reverse. They count as out of window.
        Seq64WrongForm = "extensions.seq64_wrong_form",
        /// Received segments that took the fast path.
        FastPath = "tcp.fast_path",
        /// Received segments of a connection that took the general path, handshakes included.
        GeneralPath = "tcp.general_path",
        /// The bytes in the frames received, without their frame check sequences.
        FrameBytesRx = "packets.rx_bytes",
        /// Payload bytes that were sent, and still unacknowledged when their connection ended.
        BytesUnacknowledged = "tcp.bytes_unacknowledged",
        /// Active opens that ended before their handshake did, for any reason.
        Unopened = "connections.unopened",
        /// Resets that arrived for no connection, or for one in TIME-WAIT.
        StrayResets = "tcp.stray_resets",
        /// Prague senders that found their bottleneck to be a classic ECN one.
        ClassicBottlenecks = "ecn.classic_bottlenecks",
        /// SYNs that asked for a Fast Open cookie, sent or received.
        FastOpenRequests = "tcp.fast_open.cookie_requests",
        /// SYNs whose data was accepted, sent or received.
        FastOpenAccepted = "tcp.fast_open.accepted",
        /// SYNs with a cookie and data, sent or received, whose data was not accepted.
        FastOpenDeclined = "tcp.fast_open.declined",
        /// Those received of them that met the limit on pending connections.
        FastOpenOverflows = "tcp.fast_open.overflows",
        /// Times that Fast Open to a server was paused, because it was ignored or lost.
        FastOpenPauses = "tcp.fast_open.pauses",
    }
}

counters! {
    /// Why a packet was dropped.
    drops of Discard {
        /// Shorter than its headers say.
        Truncated = "drops.truncated",
        /// A header that its format forbids.
        BadHeader = "drops.bad_header",
        /// A wrong checksum.
        BadChecksum = "drops.bad_checksum",
        /// An option of impossible length.
        BadOption = "drops.bad_option",
        /// An IP fragment.
        Fragment = "drops.fragment",
        /// For another Ethernet address.
        OtherMac = "drops.other_mac",
        /// On another VLAN.
        OtherVlan = "drops.other_vlan",
        /// For another IP address.
        OtherAddress = "drops.other_address",
        /// From an address that no host can have.
        BadSource = "drops.bad_source",
        /// An EtherType, IP protocol or ICMP type that is not served.
        OtherProtocol = "drops.other_protocol",
        /// A SYN to a port with no listener.
        NoListener = "drops.no_listener",
        /// A segment of no connection.
        NoConnection = "drops.no_connection",
        /// A SYN with no room in the connection table.
        TableFull = "drops.table_full",
        /// An ACK to a listening port, while cookies are out, that holds none.
        BadCookie = "drops.bad_cookie",
        /// Outside the receive window, or a duplicate.
        OutOfWindow = "drops.out_of_window",
        /// An old timestamp (RFC 7323 §5).
        Paws = "drops.paws",
        /// No ACK, or one for something never sent or long past.
        BadAck = "drops.bad_ack",
        /// A reset that was not exactly in sequence.
        BadReset = "drops.bad_reset",
        /// A SYN on a synchronised connection, or none where one was due.
        BadSyn = "drops.bad_syn",
        /// Data after the peer's FIN.
        AfterFin = "drops.after_fin",
        /// A stray segment for a connection in TIME-WAIT.
        TimeWait = "drops.time_wait",
        /// Data that the worker's buffer budget had no room for.
        NoBuffer = "drops.no_buffer",
        /// Data that would have opened one hole too many.
        TooManyHoles = "drops.too_many_holes",
        /// A marked segment that would have wrapped ACE while the port took no ACK.
        AceOverflow = "drops.ace_overflow",
        /// An ICMP error that matched nothing in flight (RFC 5927).
        BadIcmp = "drops.bad_icmp",
        /// A reply withheld by a rate limit.
        RateLimited = "drops.rate_limited",
        /// The owning worker's queue was full.
        HandoverFull = "drops.handover_full",
        /// A reply outside any connection, for which the port had no room or no buffer.
        TxFull = "drops.tx_full",
        /// A frame that the port refused for too long.
        TxStalled = "drops.tx_stalled",
        /// A ping larger than the MTU.
        TooLong = "drops.too_long",
        /// No EDO Extension, on a connection that agreed on EDO.
        EdoMissing = "drops.edo_missing",
        /// An EDO Header_Length that does not lie between Data Offset and the segment's end.
        EdoHeaderLength = "drops.edo_header_length",
        /// An EDO Segment_Length that shows the segment to have been split or merged.
        EdoSegmentLength = "drops.edo_segment_length",
        /// A Data Offset of zero, with Extended Options off.
        ExtendedOptions = "drops.extended_options",
        /// It could not be answered, since the next hop on the way back has not answered ARP or NDP.
        NoNeighbour = "drops.no_neighbour",
        /// It was another host's claim, by ARP or NDP, to one of our addresses.
        AddressConflict = "drops.address_conflict",
    }
}

impl From<Malformed> for Discard {
    fn from(malformed: Malformed) -> Discard {
        match malformed {
            Malformed::Truncated => Discard::Truncated,
            Malformed::Header => Discard::BadHeader,
            Malformed::Checksum => Discard::BadChecksum,
            Malformed::Fragment => Discard::Fragment,
            Malformed::Option => Discard::BadOption,
        }
    }
}

/// One worker's counters, or the sum of several. Index it with a [`Count`] or a [`Discard`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stats {
    counts: [u64; Count::ALL.len()],
    drops: [u64; Discard::ALL.len()],
}

impl Default for Stats {
    fn default() -> Stats {
        Stats { counts: [0; Count::ALL.len()], drops: [0; Discard::ALL.len()] }
    }
}

impl Stats {
    /// Counts one event.
    #[inline]
    pub fn count(&mut self, what: Count) {
        self.add(what, 1);
    }

    /// Counts `amount` events or bytes.
    #[inline]
    pub fn add(&mut self, what: Count, amount: u64) {
        self.counts[what as usize] += amount;
    }

    /// Counts one dropped packet.
    #[inline]
    pub fn discard(&mut self, why: Discard) {
        self.drops[why as usize] += 1;
    }

    /// Packets dropped for any reason.
    pub fn total_drops(&self) -> u64 {
        self.drops.iter().sum()
    }

    /// Every counter with its name.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let counts = Count::ALL.iter().map(|what| (what.name(), self[*what]));
        counts.chain(Discard::ALL.iter().map(|why| (why.name(), self[*why])))
    }

    /// What was counted since the snapshot `earlier`.
    pub fn since(&self, earlier: &Stats) -> Stats {
        let mut change = self.clone();
        change.combine(earlier, u64::saturating_sub);
        change
    }

    fn combine(&mut self, other: &Stats, operation: fn(u64, u64) -> u64) {
        let mine = self.counts.iter_mut().chain(&mut self.drops);
        for (mine, theirs) in mine.zip(other.counts.iter().chain(&other.drops)) {
            *mine = operation(*mine, *theirs);
        }
    }
}

impl AddAssign<&Stats> for Stats {
    fn add_assign(&mut self, other: &Stats) {
        self.combine(other, u64::saturating_add);
    }
}
