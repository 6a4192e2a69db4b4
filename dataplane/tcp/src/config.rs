//! The settings that a group of connections shares.

use crate::Span;

/// The ECN feedback to ask for, or to agree to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EcnMode {
    /// RFC 9768, falling back to what the peer has.
    #[default]
    Accurate,
    /// RFC 3168.
    Classic,
    /// None.
    Off,
}

/// A congestion control algorithm. [`CongestionControl`] has more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Congestion {
    /// RFC 9438, with HyStart++ (RFC 9406).
    #[default]
    Cubic,
    /// RFC 5681.
    Reno,
    /// RFC 8257.
    Dctcp,
    /// The scalable control of RFC 9331 §4.3. Always paced.
    Prague,
}

/// Every congestion control algorithm.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CongestionControl {
    /// See [`Congestion::Cubic`].
    #[default]
    Cubic,
    /// See [`Congestion::Reno`].
    Reno,
    /// See [`Congestion::Dctcp`].
    Dctcp,
    /// See [`Congestion::Prague`].
    Prague,
    /// BBR, version 3 (draft-ietf-ccwg-bbr-06). Always paced.
    Bbr,
}

impl CongestionControl {
    /// Its usual name, in lower case.
    pub const fn name(self) -> &'static str {
        match self {
            CongestionControl::Cubic => "cubic",
            CongestionControl::Reno => "reno",
            CongestionControl::Dctcp => "dctcp",
            CongestionControl::Prague => "prague",
            CongestionControl::Bbr => "bbr",
        }
    }
}

impl From<Congestion> for CongestionControl {
    #[inline]
    fn from(congestion: Congestion) -> CongestionControl {
        match congestion {
            Congestion::Cubic => CongestionControl::Cubic,
            Congestion::Reno => CongestionControl::Reno,
            Congestion::Dctcp => CongestionControl::Dctcp,
            Congestion::Prague => CongestionControl::Prague,
        }
    }
}

/// What connections to the same host share (RFC 9040).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sharing {
    /// Nothing.
    #[default]
    Off,
    /// A new connection starts from what earlier ones learnt.
    Temporal,
    /// That, and concurrent connections divide one window.
    Ensemble,
}

/// Keep-alive probing (RFC 9293 §3.8.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeepAlive {
    /// Silence before the first probe.
    pub idle: Span,
    /// Time between probes.
    pub interval: Span,
    /// Unanswered probes before the connection is given up.
    pub probes: u8,
}

impl Default for KeepAlive {
    fn default() -> KeepAlive {
        KeepAlive { idle: Span::from_secs(7200), interval: Span::from_secs(75), probes: 9 }
    }
}

/// The identifiers of the experimental options that have none assigned (RFC 6994).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExIds {
    /// Extended Options Permitted.
    pub extended_options: u16,
    /// The 64-bit Sequence Number option.
    pub seq64: u16,
    /// The 64-bit SACK option.
    pub sack64: u16,
}

impl ExIds {
    /// These and EDO's, which must all differ.
    pub fn all(&self) -> [u16; 4] {
        [tidemark_wire::extensions::EDO, self.extended_options, self.seq64, self.sack64]
    }
}

impl Default for ExIds {
    fn default() -> ExIds {
        ExIds { extended_options: 0xee01, seq64: 0xee64, sack64: 0xee65 }
    }
}

/// TCP settings. Start from [`Config::default`] and assign to what should differ.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// ECN feedback.
    pub ecn: EcnMode,
    /// Whether to send AccECN options. They are read either way.
    pub accecn_option: bool,
    /// Whether an AccECN client acknowledges the SYN-ACK with a pure ACK even when it has data to
    /// send. Skipping it is valid only where the ECN field is not mangled (RFC 9768 §3.2.2.1).
    pub accecn_handshake_ack: bool,
    /// Whether control packets and retransmissions are ECN-capable (RFC 8311 §4.3).
    pub ect_on_control: bool,
    /// Congestion control, unless `congestion_control` is set.
    pub congestion: Congestion,
    /// Congestion control, in place of `congestion`.
    pub congestion_control: Option<CongestionControl>,
    /// Whether Prague responds as Reno does once it finds a classic ECN bottleneck (RFC 9331 §4.3).
    pub classic_fallback: bool,
    /// Alternative Backoff with ECN (RFC 8511).
    pub abe: bool,
    /// CUBIC's fast convergence (RFC 9438 §4.7). Turn it off for a flow alone on its path.
    pub fast_convergence: bool,
    /// Whether to spread a window over its round trip.
    pub pacing: bool,
    /// The initial window, in segments (RFC 6928).
    pub initial_window: u16,
    /// The retransmission timeout is at least SRTT plus this.
    pub rto_min: Span,
    /// The cap on the retransmission timeout. Less than 60 s counts as 60 s (RFC 8961 §4).
    pub rto_max: Span,
    /// The floor of the loss probe timeout.
    pub pto_min: Span,
    /// The longest that a peer is assumed to delay an ACK (RFC 8985's TLP.max_ack_delay).
    pub peer_ack_delay: Span,
    /// The longest that an ACK is delayed. Zero delays none; the cap is 499 ms (RFC 9293 MUST-40).
    pub ack_delay: Span,
    /// Whether to offer SACK. RACK-TLP needs it.
    pub sack: bool,
    /// Whether to offer timestamps.
    pub timestamps: bool,
    /// Whether to offer window scaling.
    pub window_scaling: bool,
    /// Whether to send and accept data on a SYN (RFC 7413).
    pub fast_open: bool,
    /// Whether new connections start with Nagle's algorithm on.
    pub nagle: bool,
    /// Keep-alive probing, if any.
    pub keep_alive: Option<KeepAlive>,
    /// R2 for a SYN: how long a handshake is tried.
    pub connect_timeout: Span,
    /// R2: how long data is retransmitted, or a window probed, with no answer.
    pub user_timeout: Span,
    /// How long a peer that answers may keep its window shut, if there is a limit.
    pub zero_window_timeout: Option<Span>,
    /// How long a silent peer may stay open after acknowledging our FIN.
    pub fin_wait_timeout: Span,
    /// The length of TIME-WAIT: twice the maximum segment lifetime.
    pub time_wait: Span,
    /// The size in bytes to which the receive window may grow.
    pub receive_buffer: u64,
    /// The size in bytes to which the buffer for data sent by copy may grow.
    pub send_buffer: u64,
    /// A cap on the MSS below what the MTU allows.
    pub mss: Option<u16>,
    /// Whether to offer the Extended Data Offset option.
    pub edo: bool,
    /// Whether the EDO Extension has Segment_Length, which shows up a path that splits or merges segments.
    pub edo_segment_length: bool,
    /// Whether to offer Extended Options, and to take segments whose Data Offset is zero.
    pub extended_options: bool,
    /// The most bytes of options to send under either: from 40 to 1,016.
    pub option_limit: u16,
    /// The length to which options are padded under either.
    pub option_padding: u16,
    /// Whether to offer 64-bit sequence numbers.
    pub seq64: bool,
    /// Whether to reset a connection that does not agree on them.
    pub seq64_required: bool,
    /// The experimental options' identifiers.
    pub exids: ExIds,
    /// What connections to the same host share.
    pub sharing: Sharing,
    /// The Differentiated Services codepoint that the layer below sends segments under, up to 63.
    pub dscp: u8,
    /// Their TTL, or hop limit.
    pub hop_limit: u8,
    /// Whether the segments that a connection expects take the fast path. It changes nothing but speed.
    pub fast_path: bool,
}

impl Config {
    /// Whether [`Config::control`] is `congestion`, in two comparisons.
    #[inline(always)]
    pub(crate) fn uses(&self, congestion: Congestion) -> bool {
        self.congestion_control.map_or(self.congestion == congestion, |it| it == congestion.into())
    }

    /// The congestion control in force.
    #[inline]
    pub fn control(&self) -> CongestionControl {
        self.congestion_control.unwrap_or(self.congestion.into())
    }

    /// Whether it offers EDO, Extended Options or 64-bit sequence numbers. A port must not merge the
    /// segments of a connection that has one.
    #[inline]
    pub fn extends_header(&self) -> bool {
        self.edo | self.extended_options | self.seq64
    }
}

impl Default for Config {
    fn default() -> Config {
        Config {
            ecn: EcnMode::default(),
            accecn_option: true,
            accecn_handshake_ack: true,
            ect_on_control: false,
            congestion: Congestion::default(),
            congestion_control: None,
            classic_fallback: true,
            abe: false,
            fast_convergence: true,
            pacing: false,
            initial_window: 10,
            rto_min: Span::from_millis(200),
            rto_max: Span::from_secs(60),
            pto_min: Span::from_millis(10),
            peer_ack_delay: Span::from_millis(200),
            ack_delay: Span::from_millis(40),
            sack: true,
            timestamps: true,
            window_scaling: true,
            fast_open: false,
            nagle: false,
            keep_alive: None,
            connect_timeout: Span::from_secs(180),
            user_timeout: Span::from_secs(300),
            zero_window_timeout: None,
            fin_wait_timeout: Span::from_secs(60),
            time_wait: Span::from_secs(60),
            receive_buffer: 16 << 20,
            send_buffer: 16 << 20,
            mss: None,
            edo: false,
            edo_segment_length: true,
            extended_options: false,
            option_limit: 256,
            option_padding: 0,
            seq64: false,
            seq64_required: false,
            exids: ExIds::default(),
            sharing: Sharing::Off,
            dscp: 0,
            hop_limit: 64,
            fast_path: true,
        }
    }
}
