//! The names that a script's code can read: `tcp_info`'s fields, and the worker's counters.

use tidemark_stack::tcp::{EcnMode, FastOpen, Info, Phase, State};
use tidemark_stack::{Count, Span, Stats};

const INFINITE_SSTHRESH: u64 = 0x7fff_ffff;
const CLOSE: u64 = 7;
const LISTEN: u64 = 10;

#[rustfmt::skip]
const CONSTANTS: [(&str, u64); 32] = [
    ("TCP_ESTABLISHED", 1), ("TCP_SYN_SENT", 2), ("TCP_SYN_RECV", 3), ("TCP_FIN_WAIT1", 4),
    ("TCP_FIN_WAIT2", 5), ("TCP_TIME_WAIT", 6), ("TCP_CLOSE", CLOSE), ("TCP_CLOSE_WAIT", 8),
    ("TCP_LAST_ACK", 9), ("TCP_LISTEN", LISTEN), ("TCP_CLOSING", 11),
    // The same, under the names that scripts for FreeBSD use.
    ("TCPI_ESTABLISHED", 1), ("TCPI_SYN_SENT", 2), ("TCPI_SYN_RECEIVED", 3), ("TCPI_FIN_WAIT_1", 4),
    ("TCPI_FIN_WAIT_2", 5), ("TCPI_CLOSED", CLOSE), ("TCPI_CLOSE_WAIT", 8), ("TCPI_LAST_ACK", 9),
    ("TCPI_LISTEN", LISTEN), ("TCPI_CLOSING", 11),
    ("TCP_CA_Open", 0), ("TCP_CA_Disorder", 1), ("TCP_CA_CWR", 2), ("TCP_CA_Recovery", 3),
    ("TCP_CA_Loss", 4),
    ("TCPI_OPT_SACK", 2), ("TCPI_OPT_ECN", 8), ("TCPI_OPT_SYN_DATA", 32),
    ("TCP_INFINITE_SSTHRESH", INFINITE_SSTHRESH), ("True", 1), ("False", 0),
];

type Field = fn(&Info) -> u64;

/// In Linux's units: windows in segments, and times in microseconds.
const FIELDS: [(&str, Field); 13] = [
    ("tcpi_state", |info| state(info.state)),
    ("tcpi_snd_cwnd", |info| info.cwnd / info.mss.max(1)),
    ("tcpi_snd_ssthresh", |info| (info.ssthresh / info.mss.max(1)).min(INFINITE_SSTHRESH)),
    ("tcpi_snd_mss", |info| info.mss),
    ("tcpi_snd_wnd", |info| info.peer_window),
    ("tcpi_rtt", |info| micros(info.srtt.unwrap_or_default())),
    ("tcpi_min_rtt", |info| micros(info.min_rtt.unwrap_or_default())),
    ("tcpi_rto", |info| micros(info.rto)),
    ("tcpi_retransmits", |info| info.timeouts.into()),
    ("tcpi_ca_state", |info| ca_state(info.phase)),
    ("tcpi_unacked", |info| segments(info.flight, info)),
    ("tcpi_sacked", |info| segments(info.sacked, info)),
    ("tcpi_options", options),
];

/// The fields that are the worker's counters, and so a connection's only while there has been no other.
const COUNTED: [(&str, Count); 9] = [
    ("tcpi_delivered_ce", Count::CeFedBack),
    ("tcpi_delivered_ce_bytes", Count::CeBytesFedBack),
    ("tcpi_received_ce", Count::CeReceived),
    ("tcpi_received_ce_bytes", Count::CeBytesReceived),
    ("tcpi_total_retrans", Count::Retransmits),
    ("tcpi_total_rto", Count::Rto),
    ("tcpi_dsack_dups", Count::DsacksReceived),
    ("tcpi_rcv_ooopack", Count::OutOfOrder),
    ("tcpi_bytes_received", Count::BytesRx),
];

/// The stack counts bytes, so this is right for full segments.
fn segments(bytes: u64, info: &Info) -> u64 {
    bytes.div_ceil(info.mss.max(1))
}

fn ca_state(phase: Phase) -> u64 {
    match phase {
        Phase::Disorder => 1,
        Phase::Reducing => 2,
        Phase::FastRecovery => 3,
        Phase::RtoRecovery => 4,
        _ => 0,
    }
}

fn options(info: &Info) -> u64 {
    let bits =
        [(2, info.sack), (8, info.ecn != EcnMode::Off), (32, info.fast_open == FastOpen::Accepted)];
    bits.iter().filter(|(_, is_set)| *is_set).map(|(bit, _)| bit).sum()
}

/// Whether `name` is a field that is one of the worker's counters.
pub(super) fn is_counted(name: &str) -> bool {
    COUNTED.iter().any(|(field, _)| *field == name)
}

fn micros(span: Span) -> u64 {
    span.nanos().saturating_add(500) / 1000
}

fn state(state: State) -> u64 {
    match state {
        State::Established => 1,
        State::SynSent => 2,
        State::SynReceived => 3,
        State::FinWait1 => 4,
        State::FinWait2 => 5,
        // A socket is done with its connection by then.
        State::TimeWait | State::Closed => CLOSE,
        State::CloseWait => 8,
        State::LastAck => 9,
        State::Closing => 11,
    }
}

/// The socket that `tcp_info` describes.
pub(super) enum Subject {
    Closed,
    Listening,
    Connected(Info),
}

pub(super) fn exists(name: &str) -> bool {
    FIELDS.iter().any(|(field, _)| *field == name)
        || read(name, &Subject::Closed, &Stats::default()).is_some()
}

pub(super) fn read(name: &str, subject: &Subject, stats: &Stats) -> Option<i64> {
    let value = match (FIELDS.iter().find(|(field, _)| *field == name), subject) {
        (Some((_, field)), Subject::Connected(info)) => field(info),
        (Some(("tcpi_state", _)), Subject::Closed) => CLOSE,
        (Some(("tcpi_state", _)), Subject::Listening) => LISTEN,
        (Some(_), _) => return None,
        (None, _) => {
            let counted = COUNTED.map(|(field, count)| (field, stats[count]));
            stats.iter().chain(CONSTANTS).chain(counted).find(|(known, _)| *known == name)?.1
        }
    };
    value.try_into().ok()
}
