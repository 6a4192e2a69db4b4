//! Our addresses, and the way to everyone else's.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use tidemark_tcp::Config;
use tidemark_wire::envelope::Envelope;
use tidemark_wire::template::HeaderTemplate;
use tidemark_wire::{ethernet, ip, tcp};

use crate::api::settings::require;
use crate::table::index::Key;
use crate::{Capabilities, Ip, Mac, Settings, SettingsError};

/// The least MTUs that are accepted, from a port or from an ICMP error: what every IPv4 host must
/// take, and what every IPv6 link must carry.
const LEAST_MTU_V4: u16 = 576;
const LEAST_MTU_V6: u16 = 1280;

/// Consecutive local addresses and the length of their link's prefix, written `198.18.0.2/24` or
/// `198.18.0.2-198.18.0.200/24`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddressRange {
    first: Ip,
    count: u32,
    prefix_len: u8,
}

impl AddressRange {
    /// Its first address.
    pub fn first(&self) -> IpAddr {
        self.first.into()
    }

    /// How many addresses it has.
    pub fn count(&self) -> u32 {
        self.count
    }

    /// The length of the link's prefix.
    pub fn prefix_len(&self) -> u8 {
        self.prefix_len
    }

    /// Whether `ip` shares the prefix.
    pub fn is_on_link(&self, ip: IpAddr) -> bool {
        self.shares_prefix(ip.into())
    }

    /// Whether `ip` is one of its addresses.
    pub fn contains(&self, ip: IpAddr) -> bool {
        self.holds(ip.into())
    }

    #[inline(always)]
    fn shares_prefix(&self, ip: Ip) -> bool {
        let bits = u32::from(self.prefix_len) + if self.first.is_v4() { 96 } else { 0 };
        ip.is_v4() == self.first.is_v4() && (ip.bits() ^ self.first.bits()).leading_zeros() >= bits
    }

    #[inline]
    fn holds(&self, ip: Ip) -> bool {
        ip.with_low(0) == self.first.with_low(0)
            && ip.low().wrapping_sub(self.first.low()) < self.count
    }

    #[inline]
    pub(crate) fn nth(&self, index: u32) -> Ip {
        self.first.with_low(self.first.low() + index)
    }
}

impl FromStr for AddressRange {
    type Err = SettingsError;

    fn from_str(text: &str) -> Result<AddressRange, SettingsError> {
        let wrong = |what: &str| SettingsError(format!("address `{text}` {what}"));
        let (addresses, prefix) = text
            .split_once('/')
            .ok_or_else(|| wrong("has no prefix length; write it as 198.18.0.2/24"))?;
        let (first, last) = addresses.split_once('-').unwrap_or((addresses, addresses));
        let parse = |part: &str| match part.trim().parse::<IpAddr>().map(Ip::from) {
            Ok(ip) if ip.is_unicast() => Ok(ip),
            Ok(_) => Err(wrong(
                "cannot belong to a host on a link; use a unicast address other than loopback",
            )),
            Err(_) => {
                Err(wrong("is not an IP address; write it as 198.18.0.2/24 or 2001:db8::2/64"))
            }
        };
        let (first, last) = (parse(first)?, parse(last)?);
        let longest = if first.is_v4() { 32 } else { 128 };
        let prefix_len = prefix.trim().parse().ok().filter(|len| *len <= longest);
        let prefix_len = prefix_len
            .ok_or_else(|| wrong(&format!("needs a prefix length from 0 to {longest}")))?;
        if last < first {
            return Err(wrong("ends before it starts; write FIRST-LAST/PREFIX"));
        }
        let count = (last.low().wrapping_sub(first.low()))
            .checked_add(1)
            .filter(|_| last.with_low(0) == first.with_low(0));
        let count = count
            .ok_or_else(|| wrong("is too wide; its ends may differ only in their last 32 bits"))?;
        let range = AddressRange { first, count, prefix_len };
        if range.shares_prefix(last) {
            Ok(range)
        } else {
            Err(wrong("runs out of its prefix; shorten the prefix or the range"))
        }
    }
}

impl fmt::Display for AddressRange {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.count {
            1 => write!(out, "{}/{}", self.first, self.prefix_len),
            count => write!(out, "{}-{}/{}", self.first, self.nth(count - 1), self.prefix_len),
        }
    }
}

/// One address family's part of an interface. One that is not in use has an empty range.
#[derive(Clone, Copy)]
pub(crate) struct Family {
    pub range: AddressRange,
    pub envelope: Envelope,
    gateway: Option<Ip>,
    /// The bits of the link's prefix.
    netmask: Ip,
    /// The link's broadcast address, or else one that is not unicast.
    broadcast: Ip,
    /// The MSS for the port's MTU, and for the family's least.
    pub link_mss: u16,
    pub default_mss: u16,
    least_mtu: u16,
    /// The IP header and the fixed TCP header.
    overhead: u16,
}

impl Family {
    /// Whether one of its addresses ends in `low`.
    #[inline]
    pub fn owns(&self, low: u32) -> bool {
        low.wrapping_sub(self.range.first.low()) < self.range.count
    }

    /// The MSS that goes with `mtu`, or with the family's least.
    #[inline]
    pub fn mss(&self, mtu: u32) -> u16 {
        mtu.clamp(self.least_mtu.into(), u16::MAX.into()) as u16 - self.overhead
    }
}

pub(crate) struct Interface {
    pub mac: Mac,
    pub mtu: u16,
    pub vlan: Option<u16>,
    /// IPv6, then IPv4.
    families: [Family; 2],
}

impl Interface {
    pub fn new(settings: &Settings, port: &Capabilities) -> Result<Interface, SettingsError> {
        let family = |nobody: Ip, least_mtu: u16| {
            let is_mine = |ip: Ip| ip.is_v4() == nobody.is_v4();
            let range = settings.addresses.iter().copied().find(|range| is_mine(range.first));
            if let Some(range) = range {
                require(port.mtu >= least_mtu, || {
                    format!(
                        "an MTU of {} is too small for {range}; give {least_mtu} or more",
                        port.mtu
                    )
                })?;
            }
            let range = range.unwrap_or(AddressRange { first: nobody, count: 0, prefix_len: 128 });
            let host_bits =
                if nobody.is_v4() { 32u8 } else { 128 }.saturating_sub(range.prefix_len);
            let netmask = u128::MAX.unbounded_shl(host_bits.into());
            let has_broadcast = nobody.is_v4() && host_bits > 1;
            let overhead = (ip::header_len(nobody) + tcp::HEADER_LEN) as u16;
            Ok(Family {
                range,
                netmask: Ip::from_bits(netmask),
                broadcast: Ip::from_bits(if has_broadcast {
                    range.first.bits() | !netmask
                } else {
                    0
                }),
                link_mss: port.mtu.max(least_mtu) - overhead,
                default_mss: least_mtu - overhead,
                envelope: Envelope::new(port.mac, settings.vlan, range.first),
                gateway: settings.gateways.iter().map(|ip| Ip::from(*ip)).find(|ip| is_mine(*ip)),
                least_mtu,
                overhead,
            })
        };
        let families = [family(Ip::UNSPECIFIED, LEAST_MTU_V6)?, family(Ip::v4(0), LEAST_MTU_V4)?];
        Ok(Interface { mac: port.mac, mtu: port.mtu, vlan: settings.vlan, families })
    }

    #[inline]
    pub fn family(&self, ip: Ip) -> &Family {
        &self.families[usize::from(ip.is_v4())]
    }

    #[inline]
    pub fn ipv4(&self) -> &Family {
        &self.families[1]
    }

    #[inline]
    pub fn ipv6(&self) -> &Family {
        &self.families[0]
    }

    /// The headers of TCP under `config`, in the family of `ip`.
    pub fn template(&self, ip: Ip, config: &Config) -> HeaderTemplate {
        let ethertype = if ip.is_v4() { ethernet::IPV4 } else { ethernet::IPV6 };
        let (link, source) =
            (self.link_header(Mac::default(), ethertype), self.family(ip).range.first);
        HeaderTemplate::new(link, source, config.dscp, config.hop_limit)
    }

    #[inline]
    pub fn owns(&self, ip: Ip) -> bool {
        self.family(ip).range.holds(ip)
    }

    /// Whether one other host could have sent from `ip`.
    #[inline(always)]
    pub fn is_plausible_source(&self, ip: Ip) -> bool {
        let family = self.family(ip);
        ip.is_unicast() && ip != family.broadcast && !family.range.holds(ip)
    }

    /// Our address in a connection.
    #[inline]
    pub fn local(&self, key: &Key) -> Ip {
        self.family(key.remote).range.first.with_low(key.local)
    }

    /// Where to send what is meant for `remote`.
    #[inline(always)]
    pub fn next_hop(&self, remote: Ip) -> Option<Ip> {
        let family = self.family(remote);
        let is_on_link = (remote.bits() ^ family.range.first.bits()) & family.netmask.bits() == 0;
        if is_on_link { Some(remote) } else { family.gateway }
    }

    #[inline]
    pub fn link_header(&self, destination: Mac, ethertype: u16) -> ethernet::Header {
        ethernet::Header { destination, source: self.mac, vlan: self.vlan, ethertype }
    }
}
