//! ARP for IPv4 over Ethernet (RFC 826).

use crate::{Ip, Mac, Malformed, array, be16, be32};

/// Hardware type, protocol type and their address lengths.
const PREAMBLE: [u8; 6] = [0, 1, 8, 0, 6, 4];

/// The length of a packet.
pub const LEN: usize = 28;

/// A question or an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Who has the target address?
    Request = 1,
    /// The sender has it.
    Reply = 2,
}

/// An ARP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    /// A question or an answer.
    pub operation: Operation,
    /// The sender's addresses.
    pub sender: (Mac, Ip),
    /// The target's addresses.
    pub target: (Mac, Ip),
}

impl Packet {
    /// Reads a packet from an Ethernet payload.
    pub fn parse(bytes: &[u8]) -> Result<Packet, Malformed> {
        let bytes = bytes.get(..LEN).ok_or(Malformed::Truncated)?;
        let operation = match (bytes[..6] == PREAMBLE, be16(bytes, 6)) {
            (true, 1) => Operation::Request,
            (true, 2) => Operation::Reply,
            _ => return Err(Malformed::Header),
        };
        let station = |at| (Mac(array(bytes, at)), Ip::v4(be32(bytes, at + 6)));
        Ok(Packet { operation, sender: station(8), target: station(18) })
    }

    /// Writes [`LEN`] bytes.
    pub fn write(&self, out: &mut [u8]) {
        out[..6].copy_from_slice(&PREAMBLE);
        out[6..8].copy_from_slice(&(self.operation as u16).to_be_bytes());
        for (at, (mac, ip)) in [(8, self.sender), (18, self.target)] {
            out[at..at + 6].copy_from_slice(&mac.0);
            out[at + 6..at + 10].copy_from_slice(&ip.low().to_be_bytes());
        }
    }
}
