//! Routes, and the choice of a next hop by the longest prefix.

use std::cmp::Reverse;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use crate::api::settings::require;
use crate::{Ip, Settings, SettingsError};

const MOST_ROUTES: usize = 1024;
/// The bits of an [`Ip`] before an IPv4 address.
const MAPPED_BITS: u8 = 96;

/// A network. An IPv6 prefix must not be asked about an IPv4 address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Prefix {
    network: Ip,
    mask: Ip,
}

impl Prefix {
    /// The network that `ip` is in, by a prefix length of its own family.
    pub fn around(ip: Ip, len: u8) -> Prefix {
        let bits = len + if ip.is_v4() { MAPPED_BITS } else { 0 };
        let mask = !u128::MAX.unbounded_shr(bits.into());
        Prefix { network: Ip::from_bits(ip.bits() & mask), mask: Ip::from_bits(mask) }
    }

    fn host(ip: Ip) -> Prefix {
        Prefix { network: ip, mask: Ip::from_bits(u128::MAX) }
    }

    #[inline(always)]
    fn matches(&self, ip: Ip) -> bool {
        ip.bits() & self.mask.bits() == self.network.bits()
    }

    /// Whether `ip`, of either family, is in the network.
    pub fn holds(&self, ip: Ip) -> bool {
        ip.is_v4() == self.network.is_v4() && self.matches(ip)
    }

    /// The broadcast address of an IPv4 network. A /31 has none (RFC 3021).
    pub fn broadcast(&self) -> Option<Ip> {
        let hosts = !self.mask.bits();
        (self.network.is_v4() && hosts > 1).then(|| Ip::from_bits(self.network.bits() | hosts))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mapped = if self.network.is_v4() { MAPPED_BITS.into() } else { 0 };
        write!(out, "{}/{}", self.network, self.mask.bits().count_ones() - mapped)
    }
}

/// A network and the router that leads to it, written `198.19.0.0/16=198.18.0.1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    prefix: Prefix,
    gateway: Ip,
}

impl Route {
    /// The router.
    pub fn gateway(&self) -> IpAddr {
        self.gateway.into()
    }
}

impl FromStr for Route {
    type Err = SettingsError;

    fn from_str(text: &str) -> Result<Route, SettingsError> {
        let wrong = |what: &str| SettingsError(format!("route `{text}` {what}"));
        let form = || wrong("is not PREFIX=GATEWAY; write it as 198.19.0.0/16=198.18.0.1");
        let parse = |part: &str| part.trim().parse::<IpAddr>().map(Ip::from).map_err(|_| form());
        let (destination, gateway) = text.split_once('=').ok_or_else(form)?;
        let (network, len) =
            destination.split_once('/').map_or((destination, None), |(ip, len)| (ip, Some(len)));
        let (network, gateway) = (parse(network)?, parse(gateway)?);
        let longest = if network.is_v4() { 32 } else { 128 };
        let len = len.map_or(Some(longest), |len| len.trim().parse().ok());
        let len = len.filter(|len| *len <= longest);
        let len =
            len.ok_or_else(|| wrong(&format!("needs a prefix length from 0 to {longest}")))?;
        let prefix = Prefix::around(network, len);
        if prefix.network != network {
            return Err(wrong(&format!("has bits set past its prefix; write {prefix}")));
        }
        if gateway.is_v4() != network.is_v4() {
            return Err(wrong("mixes IPv4 and IPv6; give a gateway of the prefix's version"));
        }
        Ok(Route { prefix, gateway })
    }
}

impl fmt::Display for Route {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}={}", self.prefix, self.gateway)
    }
}

/// The routes of `settings`, with each of its gateways as a default route.
fn given(settings: &Settings) -> impl Iterator<Item = Route> + Clone {
    let defaults = settings.gateways.iter().map(|ip| Ip::from(*ip));
    let defaults = defaults.map(|gateway| Route { prefix: Prefix::around(gateway, 0), gateway });
    settings.routes.iter().copied().chain(defaults)
}

/// Refuses routes and fixed neighbours that repeat, or whose next hop cannot be another host.
pub(crate) fn validate(settings: &Settings) -> Result<(), SettingsError> {
    let counts = [
        (settings.routes.len() + settings.gateways.len(), "routes"),
        (settings.neighbours.len(), "fixed neighbours"),
    ];
    for (count, what) in counts {
        require(count <= MOST_ROUTES, || {
            format!("there are {count} {what}; the most is {MOST_ROUTES}")
        })?;
    }
    let is_other_host = |role: &str, ip: Ip| {
        let family = if ip.is_v4() { "IPv4" } else { "IPv6" };
        let ours = || settings.addresses.iter();
        let link = ours().find(|range| range.first().is_ipv4() == ip.is_v4());
        let is_broadcast = link.is_some_and(|link| link.subnet().broadcast() == Some(ip));
        require(ip.is_unicast() && !is_broadcast, || {
            format!("{role} {ip} cannot be a host; give a unicast address")
        })?;
        require(link.is_some(), || {
            format!("{role} {ip} is not on the link of any local address; add an {family} address")
        })?;
        require(!ours().any(|range| range.holds(ip)), || {
            format!("{role} {ip} is one of the local addresses; give the other host's")
        })
    };
    for (index, Route { prefix, gateway }) in given(settings).enumerate() {
        is_other_host("gateway", gateway)?;
        require(given(settings).take(index).all(|other| other.prefix != prefix), || {
            format!("there are two gateways for {prefix}; give one")
        })?;
    }
    for (index, (ip, mac)) in settings.neighbours.iter().enumerate() {
        is_other_host("neighbour", Ip::from(*ip))?;
        require(mac.is_unicast(), || {
            format!("neighbour {ip} cannot have {mac}; give a unicast Ethernet address")
        })?;
        require(settings.neighbours[..index].iter().all(|(other, _)| other != ip), || {
            format!("neighbour {ip} is given twice; give it once")
        })?;
    }
    Ok(())
}

/// One family's routes, longest prefix first. A route with no gateway is on the link.
#[derive(Clone)]
pub(crate) struct RouteTable(Vec<(Prefix, Option<Ip>)>);

impl RouteTable {
    /// The routes in the family of `link`, the subnet of that family's first address.
    pub fn new(settings: &Settings, link: Option<Prefix>) -> RouteTable {
        let Some(link) = link else { return RouteTable(Vec::new()) };
        let routes = given(settings).map(|route| (route.prefix, Some(route.gateway)));
        // Gateways and fixed neighbours are on the link, whatever their subnet.
        let fixed = settings.neighbours.iter().map(|(ip, _)| Ip::from(*ip));
        let hosts = given(settings).map(|route| route.gateway).chain(fixed);
        let is_diverted = |ip| routes.clone().any(|(it, _)| it.mask >= link.mask && it.holds(ip));
        let hosts: Vec<_> =
            hosts.filter(|ip| !link.holds(*ip) || is_diverted(*ip)).map(Prefix::host).collect();
        // Between equal prefixes, a route that was asked for wins. A default route never does.
        let (defaults, routes): (Vec<_>, Vec<_>) =
            routes.partition(|(prefix, _)| *prefix == Prefix::around(prefix.network, 0));
        let on_link = hosts.into_iter().chain([link]).map(|prefix| (prefix, None));
        let mut table: Vec<_> = routes.into_iter().chain(on_link).chain(defaults).collect();
        table.retain(|(prefix, _)| prefix.network.is_v4() == link.network.is_v4());
        table.sort_by_key(|(prefix, _)| Reverse(prefix.mask));
        RouteTable(table)
    }

    /// Where to send what is meant for `remote`, an address of this family.
    #[inline(always)]
    pub fn next_hop(&self, remote: Ip) -> Option<Ip> {
        let (_, gateway) = self.0.iter().find(|(prefix, _)| prefix.matches(remote))?;
        Some(gateway.unwrap_or(remote))
    }

    pub fn gateways(&self) -> impl Iterator<Item = Ip> {
        self.0.iter().filter_map(|(_, gateway)| *gateway)
    }
}
