//! The sections of the results that the stack counts.

use tidemark_tcp::{Count, Stats};

use super::merge::{Causes, section};

section! {
    /// A count for each direction.
    Totals(tx: u64, rx: u64) {
        tx: u64 = tx,
        rx: u64 = rx,
    }
}

section! {
    /// A rate for each direction.
    Rates(tx: f64, rx: f64) {
        tx: f64 = tx,
        rx: f64 = rx,
    }
}

impl Rates {
    pub fn both_ways(&self) -> f64 {
        self.tx + self.rx
    }
}

section! {
    Packets(stats: &Stats) {
        rx: u64 = stats[Count::PacketsRx],
        tx: u64 = stats[Count::PacketsTx],
        handed_over: u64 = stats[Count::HandedOver],
        aggregates: u64 = stats[Count::Aggregates],
        coalesced: u64 = stats[Count::Coalesced],
        rx_bytes: Option<u64> = Some(stats[Count::FrameBytesRx]),
    }
}

impl Packets {
    /// The bits of the frames received, as layer 2 counts them.
    pub fn layer2_bits(&self) -> f64 {
        layer2_bits(self.rx, self.rx_bytes.unwrap_or(0))
    }
}

/// The bits in `frames` that hold `bytes`, with the frame check sequence that the port has taken off each.
pub fn layer2_bits(frames: u64, bytes: u64) -> f64 {
    (bytes as f64 + 4.0 * frames as f64) * 8.0
}

section! {
    Tcp(stats: &Stats) {
        retransmits: u64 = stats[Count::Retransmits],
        rto: u64 = stats[Count::Rto],
        tlp: u64 = stats[Count::Tlp],
        tlp_repairs: u64 = stats[Count::TlpRepairs],
        recoveries: u64 = stats[Count::Recoveries],
        undone: u64 = stats[Count::Undone],
        dsacks_received: u64 = stats[Count::DsacksReceived],
        bad_sacks: u64 = stats[Count::BadSacks],
        reneging: u64 = stats[Count::Reneging],
        out_of_order: u64 = stats[Count::OutOfOrder],
        window_probes: u64 = stats[Count::WindowProbes],
        keep_alives: u64 = stats[Count::KeepAlives],
        challenge_acks: u64 = stats[Count::ChallengeAcks],
        resets_sent: u64 = stats[Count::ResetsSent],
        resets_received: u64 = stats[Count::ResetsReceived],
        path_mtu_reductions: u64 = stats[Count::PathMtuReductions],
        black_holes: u64 = stats[Count::BlackHoles],
        time_wait_reused: u64 = stats[Count::TimeWaitReused],
        time_wait_evicted: u64 = stats[Count::TimeWaitEvicted],
        cookies_sent: u64 = stats[Count::CookiesSent],
        cookies_accepted: u64 = stats[Count::CookiesAccepted],
        stray_resets: Option<u64> = Some(stats[Count::StrayResets]),
        bytes_unacknowledged: Option<u64> = Some(stats[Count::BytesUnacknowledged]),
        fast_open: Option<Causes> = Some(Causes::under("tcp.fast_open.", stats.iter())),
        /// These two are unknown in results from before they were counted.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        fast_path: Option<u64> = Some(stats[Count::FastPath]),
        #[serde(default, skip_serializing_if = "Option::is_none")]
        general_path: Option<u64> = Some(stats[Count::GeneralPath]),
    }
}

impl Tcp {
    /// The share of connections' segments that took the fast path, if any were counted.
    pub fn fast_path_share(&self) -> Option<f64> {
        let (fast, general) = (self.fast_path? as f64, self.general_path? as f64);
        (fast + general > 0.0).then(|| fast / (fast + general))
    }
}

section! {
    /// Connections, by the ECN feedback that they agreed on.
    EcnModes(stats: &Stats) {
        accecn: u64 = stats[Count::EcnAccurate],
        classic: u64 = stats[Count::EcnClassic],
        off: u64 = stats[Count::EcnOff],
    }
}

section! {
    Ecn(stats: &Stats) {
        connections: EcnModes = EcnModes::new(stats),
        ce_received: u64 = stats[Count::CeReceived],
        ce_bytes_received: u64 = stats[Count::CeBytesReceived],
        ce_fed_back: u64 = stats[Count::CeFedBack],
        ce_bytes_fed_back: u64 = stats[Count::CeBytesFedBack],
        reductions: u64 = stats[Count::EcnReductions],
        ace_ambiguous: u64 = stats[Count::AceAmbiguous],
        classic_bottlenecks: Option<u64> = Some(stats[Count::ClassicBottlenecks]),
        faults: Causes = Causes::under("ecn.faults.", stats.iter()),
    }
}

section! {
    Extensions(stats: &Stats) {
        connections: Causes = Causes::under("extensions.connections.", stats.iter()),
        fallbacks: Causes = Causes::under("extensions.fallbacks.", stats.iter()),
        seq64_wrong_form: u64 = stats[Count::Seq64WrongForm],
    }
}
