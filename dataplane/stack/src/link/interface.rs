//! What the stack is on its port: a link address, and for each family its addresses and routes.

use tidemark_tcp::Config;
use tidemark_wire::envelope::Envelope;
use tidemark_wire::template::HeaderTemplate;
use tidemark_wire::{ethernet, ip, tcp};

use super::addresses::{Addresses, Block};
use super::routes::RouteTable;
use crate::api::settings::require;
use crate::table::index::Key;
use crate::{Capabilities, Ip, Mac, Settings, SettingsError};

/// The least MTUs that are accepted, from a port or from an ICMP error: what every IPv4 host must
/// take, and what every IPv6 link must carry.
const LEAST_MTU_V4: u16 = 576;
const LEAST_MTU_V6: u16 = 1280;

/// One address family's part of an interface. One that is not in use has no addresses.
pub(crate) struct Family {
    pub addresses: Addresses,
    /// For the main block of addresses.
    pub envelope: Envelope,
    routes: RouteTable,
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
    fn new(
        settings: &Settings,
        port: &Capabilities,
        nobody: Ip,
        least_mtu: u16,
    ) -> Result<Family, SettingsError> {
        let addresses = Addresses::new(&settings.addresses, nobody);
        if let Some(range) = addresses.link() {
            require(port.mtu >= least_mtu, || {
                format!("an MTU of {} is too small for {range}; give {least_mtu} or more", port.mtu)
            })?;
        }
        let subnet = addresses.link().map(|range| range.subnet());
        let overhead = (ip::header_len(nobody) + tcp::HEADER_LEN) as u16;
        Ok(Family {
            envelope: Envelope::new(port.mac, settings.vlan, addresses.main().range.nth(0)),
            addresses,
            routes: RouteTable::new(settings, subnet),
            broadcast: subnet.and_then(|it| it.broadcast()).unwrap_or(Ip::UNSPECIFIED),
            link_mss: port.mtu.max(least_mtu) - overhead,
            default_mss: least_mtu - overhead,
            least_mtu,
            overhead,
        })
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
        let families = [
            Family::new(settings, port, Ip::UNSPECIFIED, LEAST_MTU_V6)?,
            Family::new(settings, port, Ip::v4(0), LEAST_MTU_V4)?,
        ];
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

    /// The headers of TCP under `config`, from the addresses of `block` by their numbers.
    pub fn template(&self, block: &Block, config: &Config) -> HeaderTemplate {
        let base = block.address(0);
        let ethertype = if base.is_v4() { ethernet::IPV4 } else { ethernet::IPV6 };
        let link = self.link_header(Mac::default(), ethertype);
        HeaderTemplate::new(link, base, config.dscp, config.hop_limit)
    }

    /// The number by which connections name `ip`, if it is one of our addresses.
    #[inline]
    pub fn number(&self, ip: Ip) -> Option<u32> {
        self.family(ip).addresses.find(ip)?.number(ip.low())
    }

    /// Whether `ip` is ours and on the link, so that ARP and NDP answer for it.
    pub fn claims(&self, ip: Ip) -> bool {
        self.family(ip).addresses.find(ip).is_some_and(|block| !block.is_routed)
    }

    /// Whether one other host could have sent from `ip`.
    #[inline(always)]
    pub fn is_plausible_source(&self, ip: Ip) -> bool {
        let family = self.family(ip);
        ip.is_unicast() && ip != family.broadcast && family.addresses.find(ip).is_none()
    }

    /// Our address in a connection.
    #[inline]
    pub fn local(&self, key: &Key) -> Ip {
        self.family(key.remote).addresses.numbered(key.local).address(key.local)
    }

    /// Where to send what is meant for `remote`.
    #[inline(always)]
    pub fn next_hop(&self, remote: Ip) -> Option<Ip> {
        self.family(remote).routes.next_hop(remote)
    }

    /// The next hop for a connection that we open to `remote`.
    pub fn route_to_peer(&self, remote: Ip) -> Option<Ip> {
        self.next_hop(remote).filter(|_| self.is_plausible_source(remote))
    }

    /// Every router, some perhaps more than once.
    pub fn gateways(&self) -> impl Iterator<Item = Ip> {
        self.families.iter().flat_map(|family| family.routes.gateways())
    }

    #[inline]
    pub fn link_header(&self, destination: Mac, ethertype: u16) -> ethernet::Header {
        ethernet::Header { destination, source: self.mac, vlan: self.vlan, ethertype }
    }
}
