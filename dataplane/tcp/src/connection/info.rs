//! A snapshot of a connection.

use crate::recovery::{self, Recovery};
use crate::{
    Config, CongestionControl, Connection, DeliveryRate, EcnMode, FastOpen, Instant, Span, State,
};

/// How a sender stands towards loss and congestion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Nothing is amiss.
    Open,
    /// Data has arrived beyond a hole that is not yet taken for a loss.
    Disorder,
    /// The window has been reduced for CE marks, and the data from before that is still in flight.
    Reducing,
    /// Fast recovery.
    FastRecovery,
    /// Recovery after a timeout.
    RtoRecovery,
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
    /// The latest sample of the delivery rate, while the connection sends more than a segment at a time.
    pub delivery_rate: Option<DeliveryRate>,
    /// The pacing rate in bytes a second, likewise, if it is paced.
    pub pacing_rate: Option<u64>,
    /// The congestion control that its settings name.
    pub congestion: CongestionControl,
    /// How it stands towards loss and congestion.
    pub phase: Phase,
    /// The part of the flight that is known to have arrived.
    pub sacked: u64,
    /// The part that is taken for lost, and has yet to be sent again.
    pub lost: u64,
    /// Segments of data retransmitted. The count starts again after a second or more of silence.
    pub retransmissions: u64,
    /// CE marks that the peer has reported, likewise.
    pub marks: u64,
    /// What Fast Open has come to.
    pub fast_open: FastOpen,
}

impl Connection {
    /// A snapshot.
    #[inline]
    pub fn info(&self, config: &Config) -> Info {
        let sender = &self.sender;
        let (model, state) = (sender.model(), sender.state());
        let (sacked, lost) = sender.recovery().map_or((0, 0), Recovery::sacked_and_lost);
        let tally = model.map(|model| model.tally()).unwrap_or_default();
        let phase = match sender.recovery().map(Recovery::phase) {
            Some(recovery::Phase::FastRecovery) => Phase::FastRecovery,
            Some(recovery::Phase::RtoRecovery) => Phase::RtoRecovery,
            _ if model.is_some_and(|model| model.is_reducing_for_marks(state)) => Phase::Reducing,
            _ if sacked > 0 => Phase::Disorder,
            _ => Phase::Open,
        };
        Info {
            state: self.state(),
            srtt: sender.rtt().smoothed(),
            min_rtt: sender.rtt().min(),
            rto: sender.rtt().timeout(config),
            cwnd: sender.window().cwnd,
            ssthresh: sender.window().ssthresh,
            flight: sender.flight_size(),
            peer_window: self.peer_window.size(),
            mss: sender.mss(),
            sack: sender.uses_sack(),
            ecn: self.ecn.mode(),
            edo: self.extensions.uses_edo(),
            extended_options: self.extensions.uses_extended_options(),
            seq64: self.extensions.is_wide(),
            timeouts: if self.state().is_opening() {
                self.handshake.timeouts()
            } else {
                sender.timeouts()
            },
            next_deadline: self.deadline(config),
            progress_at: self.progress_at(config),
            delivery_rate: model.and_then(|model| model.delivery_rate()),
            pacing_rate: model.and_then(|model| model.pacing_rate(config, state)),
            congestion: config.control(),
            phase,
            sacked,
            lost,
            retransmissions: tally.retransmissions,
            marks: tally.marks,
            fast_open: self.fast_open(),
        }
    }
}
