//! Link and network addresses.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// An Ethernet address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// Every station on the link.
    pub const BROADCAST: Mac = Mac([0xff; 6]);

    /// Whether this names a group, broadcast included.
    #[inline]
    pub fn is_multicast(self) -> bool {
        self.0[0] & 1 != 0
    }

    /// Whether one station can own this address: it names no group, and is not all zeros.
    #[inline]
    pub fn is_unicast(self) -> bool {
        !self.is_multicast() && self.0 != [0; 6]
    }

    /// The group address that carries an IPv6 multicast address (RFC 2464 §7).
    pub fn of_multicast(group: Ip) -> Mac {
        let [a, b, c, d] = group.low().to_be_bytes();
        Mac([0x33, 0x33, a, b, c, d])
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

/// An address of either family in one form: IPv4 is held IPv4-mapped.
///
/// Two words rather than a `u128`, whose alignment would pad every connection.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ip {
    upper: u64,
    lower: u64,
}

impl Ip {
    /// The IPv6 address `::`.
    pub const UNSPECIFIED: Ip = Ip { upper: 0, lower: 0 };
    /// The IPv6 group `ff02::1`.
    pub const ALL_NODES: Ip = Ip { upper: 0xff02 << 48, lower: 1 };

    /// The IPv4 address with these bits.
    #[inline]
    pub const fn v4(bits: u32) -> Ip {
        Ip { upper: 0, lower: 0xffff << 32 | bits as u64 }
    }

    /// The address with these 128 bits.
    #[inline]
    pub const fn from_bits(bits: u128) -> Ip {
        Ip { upper: (bits >> 64) as u64, lower: bits as u64 }
    }

    /// All 128 bits.
    #[inline]
    pub const fn bits(self) -> u128 {
        (self.upper as u128) << 64 | self.lower as u128
    }

    /// The upper and lower 64 bits.
    #[inline]
    pub const fn halves(self) -> (u64, u64) {
        (self.upper, self.lower)
    }

    /// The last 32 bits: all of an IPv4 address.
    #[inline]
    pub const fn low(self) -> u32 {
        self.lower as u32
    }

    /// This address with its last 32 bits replaced.
    #[inline]
    pub const fn with_low(self, low: u32) -> Ip {
        Ip { upper: self.upper, lower: self.lower & !0xffff_ffff | low as u64 }
    }

    /// Whether this is an IPv4 address.
    #[inline]
    pub const fn is_v4(self) -> bool {
        self.upper == 0 && self.lower >> 32 == 0xffff
    }

    /// Whether one host can own this address: it is not unspecified, loopback, multicast or the
    /// limited broadcast.
    #[inline]
    pub const fn is_unicast(self) -> bool {
        if self.is_v4() {
            !matches!(self.low() >> 24, 0 | 127 | 224..=239) && self.low() != u32::MAX
        } else {
            self.upper >> 56 != 0xff && self.bits() > 1
        }
    }

    /// Whether this is an IPv6 address that no router forwards: one of fe80::/10.
    pub const fn is_link_local(self) -> bool {
        self.upper >> 54 == 0xfe80 >> 6
    }

    /// The group on which this IPv6 address is solicited (RFC 4291 §2.7.1).
    pub const fn solicited_node(self) -> Ip {
        Ip { upper: 0xff02 << 48, lower: 0x1_ff00_0000 | self.lower & 0xff_ffff }
    }
}

impl From<IpAddr> for Ip {
    #[inline]
    fn from(address: IpAddr) -> Ip {
        match address {
            IpAddr::V4(v4) => Ip::v4(v4.to_bits()),
            IpAddr::V6(v6) => Ip::from_bits(v6.to_bits()),
        }
    }
}

impl From<Ip> for IpAddr {
    #[inline]
    fn from(ip: Ip) -> IpAddr {
        if ip.is_v4() {
            Ipv4Addr::from_bits(ip.low()).into()
        } else {
            Ipv6Addr::from_bits(ip.bits()).into()
        }
    }
}

impl fmt::Display for Ip {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        IpAddr::from(*self).fmt(out)
    }
}

impl fmt::Debug for Ip {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}
