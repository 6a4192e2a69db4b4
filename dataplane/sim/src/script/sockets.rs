//! The application that a script drives: it remembers what the stack tells it until a call asks.

use std::collections::{BTreeMap, VecDeque};

use tidemark_stack::tcp::State;
use tidemark_stack::{App, CloseReason, Conn, ConnId};

use super::segment::is_pattern;

/// One connection, as its socket sees it. Data stays unread in the stack until a call reads it.
#[derive(Default)]
pub(super) struct Stream {
    /// `None` once the connection is gone.
    pub id: Option<ConnId>,
    pub is_open: bool,
    /// The error that the next call reports.
    pub error: Option<&'static str>,
    /// Bytes that were last offered and left.
    pub unread: u64,
    /// Bytes that the read in progress may still take.
    pub wanted: u64,
    pub read: u64,
    pub written: u64,
    pub peer_finished: bool,
    pub read_shut: bool,
    pub write_shut: bool,
    /// Whether its socket is closed, so that nobody will read what comes.
    pub is_orphan: bool,
}

#[derive(Default)]
pub(super) struct Sockets {
    pub streams: Vec<Stream>,
    /// For each listening port, the streams that await `accept`.
    pub backlogs: BTreeMap<u16, VecDeque<usize>>,
    /// Whether the stack has delivered a byte that the peer did not send at that place.
    pub is_corrupt: bool,
    /// What the latest ICMP error stands for. The stack says only that the peer was unreachable.
    pub icmp_error: Option<&'static str>,
}

impl Sockets {
    fn stream(&mut self, conn: &mut Conn<usize>) -> &mut Stream {
        &mut self.streams[*conn.data()]
    }
}

impl App for Sockets {
    /// An index into `streams`.
    type Data = usize;

    fn accept(&mut self, conn: &mut Conn<usize>) {
        *conn.data() = self.streams.len();
        self.streams.push(Stream { id: Some(conn.id()), is_open: true, ..Stream::default() });
        match self.backlogs.get_mut(&conn.local_port()) {
            Some(backlog) => backlog.push_back(*conn.data()),
            None => conn.abort(),
        }
    }

    fn connect(&mut self, conn: &mut Conn<usize>) {
        self.stream(conn).is_open = true;
    }

    fn data(&mut self, conn: &mut Conn<usize>, bytes: &[u8]) -> usize {
        let stream = self.stream(conn);
        if stream.is_orphan {
            // RFC 9293 §3.6.1: the peer must learn that its data was lost.
            conn.abort();
        }
        let (offset, taken) = (stream.read, stream.wanted.min(bytes.len() as u64));
        stream.read += taken;
        stream.wanted -= taken;
        stream.unread = bytes.len() as u64 - taken;
        self.is_corrupt |= !is_pattern(&bytes[..taken as usize], offset);
        taken as usize
    }

    fn finished(&mut self, conn: &mut Conn<usize>) {
        self.stream(conn).peer_finished = true;
    }

    fn closed(&mut self, conn: &mut Conn<usize>, reason: CloseReason) {
        let unreachable = self.icmp_error.unwrap_or("EHOSTUNREACH");
        let stream = self.stream(conn);
        (stream.id, stream.unread) = (None, 0);
        stream.error = match reason {
            CloseReason::Finished | CloseReason::Aborted => None,
            CloseReason::Reset if stream.peer_finished && !stream.write_shut => Some("EPIPE"),
            CloseReason::Reset => Some("ECONNRESET"),
            CloseReason::Refused => Some("ECONNREFUSED"),
            CloseReason::TimedOut => Some("ETIMEDOUT"),
            _ => Some(unreachable),
        };
    }
}

/// Whether the peer's FIN has come, read or not.
pub(super) fn has_peer_closed(state: State) -> bool {
    matches!(state, State::CloseWait | State::Closing | State::LastAck) || state.has_ended()
}
