//! What each workload says on a connection, and how it checks the answer.

use tidemark_stack::Conn;

use super::flow::{Flow, Outcome};
use super::http::HttpClient;
use crate::payload::{Cycle, NOISE, PATTERN};
use crate::{Counter, Counters, LoadSpec, MixEntry, Workload};

/// The length of a stream that has no end.
const ENDLESS: u64 = u64::MAX;

#[repr(u8)]
pub(super) enum Protocol {
    Echo { size: u64, verify: bool, seed: u64 },
    Http(HttpClient),
    Send { length: u64 },
    Recv { length: u64, verify: bool },
    Idle,
}

impl Protocol {
    pub(super) fn new(spec: &LoadSpec, entry: &MixEntry, seed: u64) -> Protocol {
        let verify = spec.verify;
        match entry.workload {
            Workload::Rr { size } | Workload::Crr { size } => Protocol::Echo { size, verify, seed },
            Workload::Http(ref request) => {
                Protocol::Http(HttpClient::new(request, spec.targets_of(entry), verify, seed))
            }
            Workload::Send { bytes } => Protocol::Send { length: bytes.unwrap_or(ENDLESS) },
            Workload::Recv { bytes } => Protocol::Recv { length: bytes.unwrap_or(ENDLESS), verify },
            Workload::Idle => Protocol::Idle,
        }
    }

    pub(super) fn makes_requests(&self) -> bool {
        matches!(self, Protocol::Echo { .. } | Protocol::Http(_))
    }

    pub(super) fn moves_data(&self) -> bool {
        !matches!(self, Protocol::Idle)
    }

    pub(super) fn only_sends(&self) -> bool {
        matches!(self, Protocol::Send { .. })
    }

    pub(super) fn expects_data(&self) -> bool {
        self.moves_data() && !self.only_sends()
    }

    /// Whether a connection's work ends, and so completes or fails as a request does.
    pub(super) fn has_end(&self) -> bool {
        !matches!(
            self,
            Protocol::Idle
                | Protocol::Send { length: ENDLESS }
                | Protocol::Recv { length: ENDLESS, .. }
        )
    }

    /// Queues a whole request by reference, so that reading never waits for sending.
    /// Returns its length.
    #[inline(always)]
    pub(super) fn send_request(&self, conn: &mut Conn<Flow>) -> Option<u64> {
        match *self {
            Protocol::Http(ref client) => client.send(conn),
            Protocol::Echo { size, verify: false, .. } => {
                PATTERN.send(conn, 0, size).then_some(size)
            }
            Protocol::Echo { size, seed, .. } => {
                let offset = noise_offset(conn, seed);
                NOISE.send(conn, offset, size).then_some(size)
            }
            _ => None,
        }
    }

    /// Takes in bytes of a response.
    #[inline(always)]
    pub(super) fn receive(
        &mut self,
        conn: &mut Conn<Flow>,
        bytes: &[u8],
        counters: &mut Counters,
    ) -> Outcome {
        match *self {
            Protocol::Http(ref mut client) => client.receive(conn, bytes, counters),
            Protocol::Echo { size, verify, seed } => {
                let before = conn.data().progress;
                let received = before + bytes.len() as u64;
                conn.data().progress = received;
                if received > size
                    || (verify && !check(NOISE, noise_offset(conn, seed) + before, bytes, counters))
                {
                    Outcome::Failed(Counter::RequestCorrupt)
                } else if received == size {
                    Outcome::Complete
                } else {
                    Outcome::Pending
                }
            }
            _ => Outcome::Pending,
        }
    }

    /// Takes in bytes of a stream. Only `recv` expects any.
    #[inline]
    pub(super) fn receive_stream(
        &self,
        flow: &mut Flow,
        bytes: &[u8],
        counters: &mut Counters,
    ) -> Outcome {
        let Protocol::Recv { length, verify } = *self else { return Outcome::Pending };
        if verify && !check(PATTERN, flow.progress, bytes, counters) {
            return Outcome::Failed(Counter::RequestCorrupt);
        }
        flow.progress += bytes.len() as u64;
        if flow.progress >= length { Outcome::Last } else { Outcome::Pending }
    }

    /// The peer has closed while a request or stream was under way.
    pub(super) fn finished(&mut self, flow: &mut Flow, counters: &mut Counters) -> Outcome {
        match self {
            Protocol::Http(client) => client.finished(flow, counters),
            // A sink may close its own half at once, and still read.
            Protocol::Send { .. } => Outcome::Pending,
            _ => Outcome::Failed(Counter::RequestClosed),
        }
    }

    /// Frees what an open connection holds.
    #[inline(always)]
    pub(super) fn release(&mut self, flow: &mut Flow) {
        if let Protocol::Http(client) = self {
            client.release(flow);
        }
    }
}

/// Where a verified request starts in the noise. It differs between connections and between
/// requests, so that an echo of the wrong one shows.
#[inline(always)]
fn noise_offset(conn: &mut Conn<Flow>, seed: u64) -> u64 {
    Flow::salt(conn, seed) >> 32
}

fn check(cycle: Cycle, offset: u64, bytes: &[u8], counters: &mut Counters) -> bool {
    let right = cycle.matches(offset, bytes);
    if right {
        counters[Counter::BytesVerified] += bytes.len() as u64;
    }
    right
}
