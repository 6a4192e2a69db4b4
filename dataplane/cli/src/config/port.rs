//! One port with its addresses, cores and limits. All that belongs to a port is read here, from
//! whichever table holds it.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use serde_json::{Value, json};
use tidemark_dpdk::{Choice, PortSpec, Role};
use tidemark_stack::{AddressRange, Limits, Mac, Route, Settings, Span};

use super::{Mode, require};
use crate::reader::{Bytes, Reader, Setting, named};

named!(Choice { "auto" => Auto, "on" => On, "off" => Off, "true" => On, "false" => Off });

/// Which side of a run a port is on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Side {
    Load,
    Serve,
}

named!(Side { "load" => Load, "serve" => Serve });

const MOST_PORTS: usize = 64;
/// As many as the C library's set of CPUs holds.
const MOST_CORES: usize = 1024;

/// What [`PortConfig::read`] reads beside `port`.
const KEYS: [&str; 17] = [
    "addr",
    "gateway",
    "route",
    "neighbour",
    "take_default_route",
    "vlan",
    "mtu",
    "mac",
    "descriptors",
    "offloads",
    "tso",
    "tso_keeps_cwr",
    "memif_prefetch",
    "lro",
    "coalescing",
    "source_ports",
    "cores",
];

/// A port, and the host that tidemark is on it.
#[derive(Clone, Debug)]
pub struct PortConfig {
    pub spec: Option<PortSpec>,
    /// Its `role`, if it was given one.
    pub side: Option<Side>,
    pub addresses: Vec<AddressRange>,
    pub gateways: Vec<IpAddr>,
    routes: Vec<Route>,
    neighbours: Vec<Neighbour>,
    take_default_route: bool,
    pub vlan: Option<u16>,
    pub mtu: u16,
    mac: Option<Mac>,
    descriptors: Option<u16>,
    offloads: bool,
    tso: Choice,
    tso_keeps_cwr: Choice,
    memif_prefetch: bool,
    lro: Choice,
    coalescing: bool,
    pub source_ports: RangeInclusive<u16>,
    /// Where its share of a load goes, in place of the load's own targets.
    pub targets: Vec<SocketAddr>,
    /// One for each worker. Empty for one worker on a core that is free.
    pub cores: Vec<usize>,
}

impl PortConfig {
    /// Reads a port's keys.
    pub fn read(keys: &mut Reader) -> PortConfig {
        let port = PortConfig {
            spec: keys.get("port", None),
            side: None,
            addresses: keys.list("addr"),
            gateways: keys.list("gateway"),
            routes: keys.list("route"),
            neighbours: keys.list("neighbour"),
            take_default_route: keys.get("take_default_route", false),
            vlan: keys.get("vlan", None),
            mtu: keys.at_least("mtu", 576, 1500),
            mac: keys.get("mac", None),
            descriptors: keys.get("descriptors", None),
            offloads: keys.get("offloads", true),
            tso: keys.get("tso", Choice::Auto),
            tso_keeps_cwr: keys.get("tso_keeps_cwr", Choice::Auto),
            memif_prefetch: keys.get("memif_prefetch", true),
            lro: keys.get("lro", Choice::Auto),
            coalescing: keys.get("coalescing", true),
            targets: Vec::new(),
            source_ports: keys.get("source_ports", 1024..=65535),
            cores: read_cores(keys),
        };
        if port.mtu > 9000 {
            keys.refuse("mtu", "the most is 9000");
        }
        if port.mtu < 1280 && port.addresses.iter().any(|range| range.first().is_ipv6()) {
            keys.refuse("mtu", "the least for IPv6 is 1280");
        }
        if port.vlan.is_some_and(|id| !(1..=4094).contains(&id)) {
            keys.refuse("vlan", "expected an id from 1 to 4094");
        }
        for (key, choice) in [("tso", port.tso), ("lro", port.lro)] {
            if choice == Choice::On && !port.offloads {
                keys.refuse(key, "it is an offload, and offloads is false");
            }
        }
        port
    }

    /// Reads `[[ports]]`. Returns those of this one's side that come after it, and those that serve
    /// its load. If the top level names no port, the first of its side takes its place. The demo takes
    /// none of them.
    pub fn read_more(&mut self, keys: &mut Reader, mode: Mode) -> [Vec<PortConfig>; 2] {
        let all = keys.tables("ports", MOST_PORTS, |keys| {
            let port = PortConfig {
                side: keys.get("role", None),
                targets: super::targets::read_addresses(keys),
                ..PortConfig::read(keys)
            };
            port.require_place(keys);
            let has_role = port.side.is_some() || mode != Mode::Run;
            require(keys, has_role, "role", "give each port role = \"load\" or \"serve\"");
            if port.side == Some(Side::Serve) {
                keys.forbid("target", "a port that serves opens no connections");
            }
            port
        });
        if mode == Mode::Demo {
            return Default::default();
        }
        let side = if mode == Mode::Serve { Side::Serve } else { Side::Load };
        let (mut more, others): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|port| port.side.is_none_or(|own| own == side));
        if mode == Mode::Run && (others.is_empty() || more.is_empty() && !keys.has("port")) {
            let why = "both sides need a port; give a [[ports]] table with role = \"load\", and one with \"serve\"";
            keys.refuse("ports", why);
        } else if mode != Mode::Run && !others.is_empty() {
            let role = side.text();
            keys.remark("ports", format!("{role} opens only those of its own role; run opens all"));
        }
        if !more.is_empty() && !keys.has("port") {
            for key in KEYS {
                keys.forbid(
                    key,
                    "it belongs to a port, and every port is in [[ports]]; move it there",
                );
            }
            *self = more.remove(0);
        }
        [more, if mode == Mode::Serve { Vec::new() } else { others }]
    }

    /// The addresses that clients should ask for: of each IP version its pools or, with none, all.
    pub fn served(&self) -> impl Iterator<Item = &AddressRange> {
        let is_pool = |range: &AddressRange| {
            let link = self.link_like(range.first());
            link.is_some_and(|link| !link.is_on_link(range.first())) && !is_link_local(range)
        };
        self.addresses.iter().filter(move |range| {
            let mut family =
                self.addresses.iter().filter(|it| it.first().is_ipv4() == range.first().is_ipv4());
            let is_link = self.link_like(range.first()) == Some(range);
            is_pool(range) || ((is_link || !is_link_local(range)) && !family.any(is_pool))
        })
    }

    /// The link's addresses of the IP version of `ip`.
    pub fn link_like(&self, ip: IpAddr) -> Option<&AddressRange> {
        self.addresses.iter().find(|range| range.first().is_ipv4() == ip.is_ipv4())
    }

    /// Turns LRO off, unless it was asked for.
    pub fn forgo_lro(&mut self) {
        if self.lro == Choice::Auto {
            self.lro = Choice::Off;
        }
    }

    /// How many connections it can have open to `targets`, by its addresses and source ports.
    pub fn most_connections(&self, targets: &[SocketAddr]) -> u64 {
        let settings = self.settings();
        let versions = [true, false].map(|is_v4| targets.iter().find(|it| it.is_ipv4() == is_v4));
        let sources = versions.into_iter().flatten().map(|it| settings.source_count(it.ip())).min();
        (u64::from(sources.unwrap_or(0)) * self.source_ports.len() as u64)
            .saturating_mul(targets.len() as u64)
    }

    /// Refuses a port that has no name or no address.
    pub fn require_place(&self, keys: &mut Reader) {
        require(keys, self.spec.is_some(), "port", "give one, such as --port tap:tm0");
        require(keys, !self.addresses.is_empty(), "addr", "give one, such as --addr 198.18.0.2/24");
    }

    /// Every router that it is given.
    pub fn routers(&self) -> impl Iterator<Item = IpAddr> {
        self.gateways.iter().copied().chain(self.routes.iter().map(Route::gateway))
    }

    /// Leaves it with only these addresses, and no way off their link.
    pub fn isolate(&mut self, keys: &mut Reader, addresses: AddressRange) {
        (self.spec, self.addresses) = (None, vec![addresses]);
        (self.gateways, self.routes, self.neighbours) = Default::default();
        keys.settle("addr", &self.addresses);
        ["gateway", "route", "neighbour"].iter().for_each(|key| keys.settle(key, &self.gateways));
    }

    /// The number of its workers, outside the demo.
    pub fn workers(&self) -> usize {
        self.cores.len().max(1)
    }

    /// The stack's default settings, on this port.
    pub fn settings(&self) -> Settings {
        let mut settings = Settings::new(self.addresses[0]);
        settings.addresses = self.addresses.clone();
        settings.gateways = self.gateways.clone();
        settings.routes = self.routes.clone();
        settings.neighbours =
            self.neighbours.iter().map(|Neighbour(ip, mac)| (*ip, *mac)).collect();
        settings.vlan = self.vlan;
        settings.source_ports = self.source_ports.clone();
        settings.coalescing = self.coalescing;
        settings
    }

    /// What to ask of DPDK. The demo, which has no port outside itself, asks nothing. The
    /// addresses must be valid.
    pub fn for_dpdk(
        &self,
        mode: Mode,
        cores: &[usize],
        patience: Span,
    ) -> Option<tidemark_dpdk::PortConfig> {
        let mut port = tidemark_dpdk::PortConfig::new(self.spec.clone()?, cores.to_vec());
        let serves = mode == Mode::Serve || self.side == Some(Side::Serve);
        port.role = if serves { Role::Server } else { Role::Client };
        (port.mtu, port.mac, port.descriptors) = (self.mtu, self.mac, self.descriptors);
        (port.offloads, port.patience) = (self.offloads, patience.into());
        (port.tso, port.tso_keeps_cwr, port.lro) = (self.tso, self.tso_keeps_cwr, self.lro);
        (port.memif_prefetch, port.vlan) = (self.memif_prefetch, self.vlan);
        port.take_default_route = self.take_default_route;
        if !self.addresses.is_empty() {
            port.multicast = self.settings().multicast_groups();
        }
        Some(port)
    }

    /// Why `connections` to `targets` cannot be made from this port, if they cannot.
    pub fn check_reach(&self, targets: &[SocketAddr], connections: u64) -> Result<(), String> {
        let (settings, ports) = (self.settings(), self.source_ports.len() as u64);
        let sources =
            [IpAddr::from([0u8; 16]), IpAddr::from([0; 4])].map(|ip| settings.source_count(ip));
        for (target, next_hop) in
            targets.iter().zip(settings.next_hops(targets.iter().map(SocketAddr::ip)))
        {
            let (ip, family) = (target.ip(), if target.is_ipv4() { "IPv4" } else { "IPv6" });
            let Some(link) = self.link_like(ip) else {
                return Err(format!("the target {target} needs an {family} address in --addr"));
            };
            if let Some(own) = self.addresses.iter().find(|range| range.contains(ip)) {
                return Err(format!("the target {ip} is one of our own addresses, {own}"));
            }
            if next_hop.is_none() && link.is_on_link(ip) {
                return Err(format!(
                    "the target {ip} is the broadcast address of {link}; leave it out"
                ));
            }
            if next_hop.is_none() {
                return Err(format!(
                    "the target {ip} is outside {link}; give an {family} --gateway, or a --route to it"
                ));
            }
            let each = connections.div_ceil(targets.len() as u64);
            let have = u64::from(sources[usize::from(ip.is_ipv4())]);
            if each > have * ports {
                return Err(format!(
                    "{each} connections to {target} need {} addresses of {ports} source ports \
                     each, and there are {have} to send from; give --addr a range, FIRST-LAST/PREFIX",
                    each.div_ceil(ports)
                ));
            }
        }
        Ok(())
    }
}

fn is_link_local(range: &AddressRange) -> bool {
    matches!(range.first(), IpAddr::V6(ip) if ip.is_unicast_link_local())
}

fn read_cores(keys: &mut Reader) -> Vec<usize> {
    let ranges: Vec<RangeInclusive<u16>> = keys.list("cores");
    if ranges.iter().map(ExactSizeIterator::len).sum::<usize>() > MOST_CORES {
        keys.refuse("cores", format!("the most is {MOST_CORES} cores for a port"));
    }
    let cores: Vec<usize> =
        ranges.into_iter().flatten().take(MOST_CORES).map(usize::from).collect();
    if cores.is_empty() {
        keys.forbid("cores", "it names no core; list one for each worker, such as 0,1 or 2-5");
    }
    keys.settle("cores", &cores);
    cores
}

/// Reads `[limits]`, for a worker of each side, which is `expected` to hold so many connections at most.
pub fn read_limits(keys: &mut Reader, [expected, far]: [Option<u32>; 2]) -> [Limits; 2] {
    keys.table("limits", |keys| {
        let mut limits = Limits::default();
        let sized = expected.unwrap_or(limits.connections);
        limits.connections = keys.at_least("connections", 1, sized);
        keys.update("time_wait", &mut limits.time_wait);
        limits.half_open = keys.at_least("half_open", 1, limits.half_open);
        limits.neighbours = keys.at_least("neighbours", 1, limits.neighbours);
        keys.update("hosts", &mut limits.hosts);
        keys.update("fast_open_pending", &mut limits.fast_open_pending);
        keys.update("fast_open_cookies", &mut limits.fast_open_cookies);
        limits.buffer_bytes =
            keys.at_least("buffer_bytes", Bytes(1 << 20), Bytes(limits.buffer_bytes)).0;
        let mut serving = limits.clone();
        serving.connections =
            far.filter(|_| !keys.has("connections")).unwrap_or(limits.connections);
        [limits, serving]
    })
}

/// The table that a worker needs for its share of `connections`: room for an uneven hash, and for
/// connections that are still closing while their successors open.
pub fn table_size(connections: u32, workers: usize) -> u32 {
    let share = u64::from(connections).div_ceil(workers as u64);
    (share + (2 * share).min(1 << 16) + 4096).try_into().unwrap_or(u32::MAX)
}

impl Setting for Route {
    fn parse(text: &str) -> Result<Route, String> {
        text.trim().parse().map_err(|why| format!("{why}"))
    }

    fn show(&self) -> Value {
        json!(self.to_string())
    }
}

/// `IP=MAC`.
#[derive(Clone, Debug)]
struct Neighbour(IpAddr, Mac);

impl Setting for Neighbour {
    fn parse(text: &str) -> Result<Neighbour, String> {
        let form = "expected IP=MAC, such as 198.18.0.1=02:00:00:00:00:01";
        let (ip, mac) = text.split_once('=').ok_or(form)?;
        Ok(Neighbour(IpAddr::parse(ip)?, Mac::parse(mac)?))
    }

    fn show(&self) -> Value {
        json!(format!("{}={}", self.0, self.1))
    }
}

impl Setting for AddressRange {
    fn parse(text: &str) -> Result<AddressRange, String> {
        text.trim().parse().map_err(|why| format!("{why}"))
    }

    fn show(&self) -> Value {
        json!(self.to_string())
    }
}

/// The form is read in any letter case. The name after it is the system's, and keeps its own.
impl Setting for PortSpec {
    fn parse(text: &str) -> Result<PortSpec, String> {
        let (form, name) = text.trim().split_at(text.trim().find(':').unwrap_or(text.trim().len()));
        (form.to_lowercase() + name).parse().map_err(|why| format!("{why}"))
    }

    fn show(&self) -> Value {
        json!(self.to_string())
    }
}

impl Setting for Mac {
    fn parse(text: &str) -> Result<Mac, String> {
        let octets = text.trim().split([':', '-']).map(|octet| u8::from_str_radix(octet, 16).ok());
        let octets = octets.collect::<Option<Vec<_>>>().and_then(|octets| octets.try_into().ok());
        octets
            .map(Mac)
            .ok_or_else(|| "expected an Ethernet address, such as 02:00:00:00:00:01".into())
    }

    fn show(&self) -> Value {
        json!(self.to_string())
    }
}
