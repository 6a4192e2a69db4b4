//! A snapshot of a connection.

use crate::{Config, Connection, DeliveryRate, EcnMode, Instant, Span, State};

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
}

impl Connection {
    /// A snapshot.
    pub fn info(&self, config: &Config) -> Info {
        let sender = &self.sender;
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
            delivery_rate: sender.delivery_rate(),
        }
    }
}
