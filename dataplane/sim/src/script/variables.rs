//! The names that a script's code can read: `tcp_info`'s fields, and the worker's counters.

use tidemark_stack::tcp::{Info, State};
use tidemark_stack::{Span, Stats};

const INFINITE_SSTHRESH: u64 = 0x7fff_ffff;
const CLOSE: u64 = 7;
const LISTEN: u64 = 10;

#[rustfmt::skip]
const CONSTANTS: [(&str, u64); 24] = [
    ("TCP_ESTABLISHED", 1), ("TCP_SYN_SENT", 2), ("TCP_SYN_RECV", 3), ("TCP_FIN_WAIT1", 4),
    ("TCP_FIN_WAIT2", 5), ("TCP_TIME_WAIT", 6), ("TCP_CLOSE", CLOSE), ("TCP_CLOSE_WAIT", 8),
    ("TCP_LAST_ACK", 9), ("TCP_LISTEN", LISTEN), ("TCP_CLOSING", 11),
    // The same, under the names that scripts for FreeBSD use.
    ("TCPI_ESTABLISHED", 1), ("TCPI_SYN_SENT", 2), ("TCPI_SYN_RECEIVED", 3), ("TCPI_FIN_WAIT_1", 4),
    ("TCPI_FIN_WAIT_2", 5), ("TCPI_CLOSED", CLOSE), ("TCPI_CLOSE_WAIT", 8), ("TCPI_LAST_ACK", 9),
    ("TCPI_LISTEN", LISTEN), ("TCPI_CLOSING", 11),
    ("TCP_INFINITE_SSTHRESH", INFINITE_SSTHRESH), ("True", 1), ("False", 0),
];

type Field = fn(&Info) -> u64;

/// In Linux's units: windows in segments, and times in microseconds.
const FIELDS: [(&str, Field); 9] = [
    ("tcpi_state", |info| state(info.state)),
    ("tcpi_snd_cwnd", |info| info.cwnd / info.mss.max(1)),
    ("tcpi_snd_ssthresh", |info| (info.ssthresh / info.mss.max(1)).min(INFINITE_SSTHRESH)),
    ("tcpi_snd_mss", |info| info.mss),
    ("tcpi_snd_wnd", |info| info.peer_window),
    ("tcpi_rtt", |info| micros(info.srtt.unwrap_or_default())),
    ("tcpi_min_rtt", |info| micros(info.min_rtt.unwrap_or_default())),
    ("tcpi_rto", |info| micros(info.rto)),
    ("tcpi_retransmits", |info| info.timeouts.into()),
];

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
        (None, _) => stats.iter().chain(CONSTANTS).find(|(known, _)| *known == name)?.1,
    };
    value.try_into().ok()
}
