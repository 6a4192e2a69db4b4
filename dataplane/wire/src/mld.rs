//! Multicast Listener Discovery for a host: reading queries and writing reports (RFC 3810).

use crate::checksum::Sum;
use crate::ip::{self, Ecn};
use crate::{Ip, array, be16};

const QUERY: u8 = 130;
const V1_REPORT: u8 = 131;
const V1_DONE: u8 = 132;
const V2_REPORT: u8 = 143;
const V1_LEN: usize = 24;
const LEAST_V2_QUERY_LEN: usize = 28;
const ALL_MLDV2_ROUTERS: Ip = Ip::from_bits(0xff02 << 112 | 0x16);
/// A hop-by-hop header before ICMPv6, with the Router Alert option for MLD and two bytes of padding.
const ROUTER_ALERT: [u8; 8] = [ip::ICMPV6, 0, 5, 2, 0, 0, 1, 0];

/// The most groups in one report, which then fits the least MTU.
pub const MOST_GROUPS: usize = 60;

/// Whether an ICMPv6 message is a listener's, which only routers and switches read.
pub fn is_report(message: &[u8]) -> bool {
    matches!(message.first(), Some(&(V1_REPORT | V1_DONE | V2_REPORT)))
}

/// A router's question: who listens?
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Query {
    /// The group asked about, or `None` for all.
    pub group: Option<Ip>,
    /// Whether the querier speaks only version 1 (§8.1).
    pub is_v1: bool,
    /// The longest that an answer may wait, in milliseconds.
    pub max_delay_ms: u32,
}

impl Query {
    /// Reads an ICMPv6 message whose checksum has been verified. `None` unless it is a query that
    /// passes the checks of §6.2.
    pub fn parse(header: &ip::Header, message: &[u8]) -> Option<Query> {
        let is_v1 = message.len() == V1_LEN;
        let is_from_link = header.source.is_link_local() && header.hop_limit == 1;
        if !is_from_link || (!is_v1 && message.len() < LEAST_V2_QUERY_LEN) || message[0] != QUERY {
            return None;
        }
        let code = u32::from(be16(message, 4));
        // §5.1.3.
        let max_delay_ms = if is_v1 || code < 0x8000 {
            code
        } else {
            (code & 0xfff | 0x1000) << ((code >> 12 & 7) + 3)
        };
        let group = Ip::from_bits(u128::from_be_bytes(array(message, 8)));
        Some(Query { group: Some(group).filter(|it| *it != Ip::UNSPECIFIED), is_v1, max_delay_ms })
    }
}

/// A host's statement that it listens to every source of some groups.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Report<'a> {
    /// Version 1's report, of one group.
    V1(Ip),
    /// It has just begun to listen: CHANGE_TO_EXCLUDE_MODE (§5.2.12).
    Joined(&'a [Ip]),
    /// It answers a query: MODE_IS_EXCLUDE.
    Current(&'a [Ip]),
}

impl Report<'_> {
    /// The group that it is sent to (§5.2.14).
    pub fn destination(&self) -> Ip {
        if let Report::V1(group) = self { *group } else { ALL_MLDV2_ROUTERS }
    }

    /// Writes the whole IPv6 packet, and returns its length.
    ///
    /// # Panics
    /// If it does not fit in `out`.
    pub fn write(&self, source: Ip, out: &mut [u8]) -> usize {
        let start = ip::header_len(source) + ROUTER_ALERT.len();
        let (headers, message) = out.split_at_mut(start);
        let mut len = 0;
        let mut put = |bytes: &[u8]| {
            message[len..][..bytes.len()].copy_from_slice(bytes);
            len += bytes.len();
        };
        match *self {
            Report::V1(group) => {
                put(&[V1_REPORT, 0, 0, 0, 0, 0, 0, 0]);
                put(&group.bits().to_be_bytes());
            }
            Report::Joined(groups) | Report::Current(groups) => {
                let record_type = if matches!(self, Report::Joined(_)) { 4 } else { 2 };
                put(&[V2_REPORT, 0, 0, 0, 0, 0]);
                put(&(groups.len() as u16).to_be_bytes());
                for group in groups {
                    put(&[record_type, 0, 0, 0]);
                    put(&group.bits().to_be_bytes());
                }
            }
        }
        let (destination, protocol, ecn) = (self.destination(), ip::ICMPV6, Ecn::NotEct);
        let header = ip::Header { source, destination, protocol, ecn, hop_limit: 1 };
        let checksum = (header.pseudo_sum(len) + Sum::of(&message[..len])).checksum();
        message[2..4].copy_from_slice(&checksum.to_be_bytes());
        let outer = ip::Header { protocol: ip::HOP_BY_HOP, ..header };
        let fixed_len = outer.write(headers, ROUTER_ALERT.len() + len);
        headers[fixed_len..].copy_from_slice(&ROUTER_ALERT);
        start + len
    }
}
