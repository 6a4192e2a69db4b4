//! ICMP (RFC 792), ICMPv6 (RFC 4443) and the neighbour discovery messages (RFC 4861).

use crate::checksum::Sum;
use crate::{Ip, Mac, Malformed, array, be16, be32, ip};

/// The hop limit that shows a neighbour discovery message came from this link (RFC 4861 §7.1).
pub const NDP_HOP_LIMIT: u8 = 255;

const SOURCE_LINK_ADDRESS: u8 = 1;
const TARGET_LINK_ADDRESS: u8 = 2;
const SOLICITED: u32 = 1 << 30;
const OVERRIDE: u32 = 1 << 29;

/// What an error message reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The packet was larger than this MTU. A router older than RFC 1191 gives zero.
    TooBig(u32),
    /// The protocol or port is unreachable, or the traffic is prohibited (RFC 9293 §3.9.2.2).
    Hard,
    /// Anything that may pass: no route, no host, time exceeded, a parameter problem.
    Soft,
}

/// A message of either family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// A ping: identifier, sequence number and data.
    EchoRequest(&'a [u8]),
    /// The answer to a ping.
    EchoReply(&'a [u8]),
    /// An error, and the start of the packet that caused it.
    Error(Error, &'a [u8]),
    /// Who has `target`?
    Solicitation {
        /// The address asked for.
        target: Ip,
        /// The sender's link address.
        source: Option<Mac>,
    },
    /// The sender has `target`.
    Advertisement {
        /// The address advertised.
        target: Ip,
        /// Its link address.
        mac: Option<Mac>,
        /// Whether this answers a solicitation.
        solicited: bool,
        /// Whether this replaces a cached link address.
        overrides: bool,
    },
}

/// ICMPv6 sums the pseudo-header; ICMP does not.
fn sum(header: &ip::Header, bytes: &[u8]) -> Sum {
    let pseudo =
        if header.source.is_v4() { Sum::default() } else { header.pseudo_sum(bytes.len()) };
    pseudo + Sum::of(bytes)
}

impl<'a> Message<'a> {
    /// Verifies and reads the payload of `header`. A well-formed message of another type, source
    /// quench among them, gives `None`.
    pub fn parse(header: &ip::Header, bytes: &'a [u8]) -> Result<Option<Message<'a>>, Malformed> {
        if bytes.len() < 8 {
            return Err(Malformed::Truncated);
        }
        if !sum(header, bytes).is_valid() {
            return Err(Malformed::Checksum);
        }
        let error = |error| Message::Error(error, &bytes[8..]);
        Ok(Some(match (header.source.is_v4(), bytes[0], bytes[1]) {
            (true, 8, _) | (false, 128, _) => Message::EchoRequest(&bytes[4..]),
            (true, 0, _) | (false, 129, _) => Message::EchoReply(&bytes[4..]),
            (true, 3, 4) => error(Error::TooBig(be16(bytes, 6).into())),
            (false, 2, _) => error(Error::TooBig(be32(bytes, 4))),
            (true, 3, 2 | 3 | 9 | 10 | 13) | (false, 1, 1 | 4) => error(Error::Hard),
            (true, 3 | 11 | 12, _) | (false, 1 | 3 | 4, _) => error(Error::Soft),
            (false, 135 | 136, _) => parse_ndp(header, bytes)?,
            _ => return Ok(None),
        }))
    }

    /// Writes the message as the payload of `header`, and returns its length.
    ///
    /// # Panics
    /// If it does not fit in `out`.
    pub fn write(&self, header: &ip::Header, out: &mut [u8]) -> usize {
        let by_family = |v4: [u8; 2], v6: [u8; 2]| if header.source.is_v4() { v4 } else { v6 };
        let mut len = 4;
        let mut put = |bytes: &[u8]| {
            out[len..len + bytes.len()].copy_from_slice(bytes);
            len += bytes.len();
        };
        let mut ndp = |flags: u32, target: Ip, option: u8, mac: Option<Mac>| {
            put(&flags.to_be_bytes());
            put(&target.bits().to_be_bytes());
            if let Some(mac) = mac {
                put(&[option, 1]);
                put(&mac.0);
            }
        };
        let [kind, code] = match *self {
            Message::Solicitation { target, source } => {
                ndp(0, target, SOURCE_LINK_ADDRESS, source);
                [135, 0]
            }
            Message::Advertisement { target, mac, solicited, overrides } => {
                let flags = (u32::from(solicited) * SOLICITED) | (u32::from(overrides) * OVERRIDE);
                ndp(flags, target, TARGET_LINK_ADDRESS, mac);
                [136, 0]
            }
            Message::EchoRequest(body) => {
                put(body);
                by_family([8, 0], [128, 0])
            }
            Message::EchoReply(body) => {
                put(body);
                by_family([0, 0], [129, 0])
            }
            Message::Error(error, quoted) => {
                let (mtu, kind) = match error {
                    Error::TooBig(mtu) => (mtu, by_family([3, 4], [2, 0])),
                    Error::Hard => (0, by_family([3, 3], [1, 4])),
                    Error::Soft => (0, by_family([3, 1], [1, 3])),
                };
                put(&mtu.to_be_bytes());
                put(quoted);
                kind
            }
        };
        out[..4].copy_from_slice(&[kind, code, 0, 0]);
        let checksum = sum(header, &out[..len]).checksum();
        out[2..4].copy_from_slice(&checksum.to_be_bytes());
        len
    }
}

/// The validity checks of RFC 4861 §7.1.1 and §7.1.2.
fn parse_ndp(header: &ip::Header, bytes: &[u8]) -> Result<Message<'static>, Malformed> {
    let mut options = bytes.get(24..).ok_or(Malformed::Truncated)?;
    let target = Ip::from_bits(u128::from_be_bytes(array(bytes, 8)));
    if header.hop_limit != NDP_HOP_LIMIT || bytes[1] != 0 || target.is_v4() || !target.is_unicast()
    {
        return Err(Malformed::Header);
    }
    let is_solicitation = bytes[0] == 135;
    let wanted = if is_solicitation { SOURCE_LINK_ADDRESS } else { TARGET_LINK_ADDRESS };
    let mut mac = None;
    while let [kind, units, ..] = *options {
        let len = usize::from(units) * 8;
        if len == 0 || len > options.len() {
            return Err(Malformed::Option);
        }
        if kind == wanted && units == 1 {
            mac = Some(Mac(array(options, 2)));
        }
        options = &options[len..];
    }
    let flags = be32(bytes, 4);
    let solicited = flags & SOLICITED != 0;
    if is_solicitation {
        let from_nobody = header.source == Ip::UNSPECIFIED;
        if from_nobody && (mac.is_some() || header.destination != target.solicited_node()) {
            return Err(Malformed::Header);
        }
        Ok(Message::Solicitation { target, source: mac })
    } else if solicited && !header.destination.is_unicast() {
        Err(Malformed::Header)
    } else {
        Ok(Message::Advertisement { target, mac, solicited, overrides: flags & OVERRIDE != 0 })
    }
}
