//! Headers, options and checksums, as views over bytes.
//!
//! This crate owns the formats on the wire. It holds no state, knows nothing of connections or
//! devices, and never panics on what it parses.

mod address;
pub mod arp;
pub mod checksum;
mod compat;
pub mod envelope;
pub mod ethernet;
pub mod extensions;
pub mod fast_open;
pub mod hint;
pub mod icmp;
pub mod ip;
pub mod mld;
pub mod options;
pub mod tcp;
pub mod template;
pub mod toeplitz;

pub use address::{Ip, Mac};

/// Why bytes could not be read as the header that was expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Malformed {
    /// Shorter than its header, or than its own length field says.
    Truncated,
    /// A version, length or address that the format forbids.
    Header,
    /// The checksum does not add up.
    Checksum,
    /// An IP fragment. TCP avoids fragmentation, so there is no reassembly.
    Fragment,
    /// An option whose length is below two or runs past the header.
    Option,
}

/// Who verifies a checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verify {
    /// The parser does.
    InSoftware,
    /// It is known to be right, or there is none to verify.
    Done,
}

#[inline(always)]
fn array<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let mut field = [0; N];
    field.copy_from_slice(&bytes[at..at + N]);
    field
}

#[inline(always)]
fn be16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes(array(bytes, at))
}

#[inline(always)]
fn be32(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(array(bytes, at))
}
