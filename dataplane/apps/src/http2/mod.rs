//! HTTP/2 (RFC 9113): its frames, its field blocks, and what both ends do alike. No I/O.

mod endpoint;
mod fields;
mod frame;
mod hpack;
mod reader;

pub(crate) use endpoint::{Endpoint, Inflow, Output, Received, Side};
pub(crate) use fields::{Fields, encode_request, is_connection_specific};
pub(crate) use frame::Code;
pub(crate) use hpack::encode_field;

/// What a client says first (§3.4).
pub(crate) const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// The most streams that a client may have open on the server.
pub(crate) const MAX_STREAMS: u32 = 256;

/// What one end accepts in a field section.
#[derive(Clone, Copy)]
struct Limits {
    /// Its bytes, both as it is sent and as §6.5.2 counts them once decoded.
    field_bytes: usize,
    continuations: u32,
}

const OF_REQUESTS: Limits = Limits { field_bytes: 32 << 10, continuations: 16 };
const OF_RESPONSES: Limits = Limits { field_bytes: 320 << 10, continuations: 256 };
