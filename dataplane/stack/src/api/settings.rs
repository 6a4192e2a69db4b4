//! How a worker is set up.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::ops::RangeInclusive;

use crate::link::addresses::{self, Addresses};
use crate::link::mld::group_at;
use crate::link::routes::{self, RouteTable};
use crate::{AddressRange, Ip, Mac, Route, tcp};

/// The most connections, and the most in TIME-WAIT, for one worker.
const MOST_ENTRIES: u32 = 1 << 30;

/// Settings that cannot work, with what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SettingsError(pub(crate) String);

pub(crate) fn require(
    holds: bool,
    otherwise: impl FnOnce() -> String,
) -> Result<(), SettingsError> {
    if holds { Ok(()) } else { Err(SettingsError(otherwise())) }
}

/// An index into [`Settings::profiles`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Profile(pub u8);

/// The bounds of one worker. What passes them is refused and counted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Connections, opening and closing ones included.
    pub connections: u32,
    /// Connections in TIME-WAIT. Past this, the oldest is forgotten early.
    pub time_wait: u32,
    /// Connections that a peer has begun and not completed, and never more than half of all. Past
    /// this, SYNs are answered with cookies.
    pub half_open: u32,
    /// Connections that Fast Open is serving before their handshakes end. Past this, the data on a SYN
    /// waits for the handshake.
    pub fast_open_pending: u32,
    /// Fast Open cookies that a client keeps: one for each local address, server and port. Past this,
    /// the oldest is forgotten.
    pub fast_open_cookies: u32,
    /// Link addresses learnt from others.
    pub neighbours: u32,
    /// Hosts remembered for connections that share state. Past this, one with no connection is forgotten.
    pub hosts: u32,
    /// Bytes of send and receive buffer, for all connections together.
    pub buffer_bytes: u64,
}

impl Default for Limits {
    fn default() -> Limits {
        Limits {
            connections: 1 << 18,
            time_wait: 1 << 16,
            half_open: 1 << 16,
            fast_open_pending: 1 << 14,
            fast_open_cookies: 1 << 16,
            neighbours: 1 << 14,
            hosts: 1 << 12,
            buffer_bytes: 1 << 30,
        }
    }
}

/// What the workers of one port share. Start from [`Settings::new`] and assign to what should differ.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Our addresses. The first range of each family gives the link's subnet. A range outside it is a
    /// routed pool or a direct-return VIP: it is served, ARP and NDP never claim it, and if there is
    /// any, connections are opened only from such ranges.
    pub addresses: Vec<AddressRange>,
    /// Default routers: at most one of each family. A router is on the link, whatever its subnet.
    pub gateways: Vec<IpAddr>,
    /// Routes to other networks. The longest prefix wins.
    pub routes: Vec<Route>,
    /// Hosts on the link whose Ethernet addresses are fixed, and so are neither asked for nor learnt.
    pub neighbours: Vec<(IpAddr, Mac)>,
    /// The VLAN to send and receive on.
    pub vlan: Option<u16>,
    /// The TCP settings that connections and listeners choose from.
    pub profiles: Vec<tcp::Config>,
    /// The ports that active opens use.
    pub source_ports: RangeInclusive<u16>,
    /// Whether a burst's consecutive segments with the same header are taken together.
    pub coalescing: bool,
    /// The bounds of each worker.
    pub limits: Limits,
    /// Whether a worker reserves its tables at their limits from the start, as by default, so that no
    /// pass waits for one to grow. Turn it off to run many small workers in one process.
    pub reserve_tables: bool,
    /// The key for sequence numbers, timestamps, ports and the table's hash. Fix it only to repeat a run.
    pub secret: u128,
}

impl Settings {
    /// Defaults, with a random secret.
    pub fn new(address: AddressRange) -> Settings {
        // The standard library keys each `RandomState` from the operating system's generator.
        let random = |salt: u8| u128::from(RandomState::new().hash_one(salt));
        Settings {
            addresses: vec![address],
            gateways: Vec::new(),
            routes: Vec::new(),
            neighbours: Vec::new(),
            vlan: None,
            profiles: vec![tcp::Config::default()],
            source_ports: 1024..=65535,
            coalescing: true,
            limits: Limits::default(),
            reserve_tables: true,
            secret: random(0) << 64 | random(1),
        }
    }

    /// The room to reserve at the start for a table of at most `limit` entries.
    pub(crate) fn reserved(&self, limit: usize) -> usize {
        if self.reserve_tables { limit } else { 0 }
    }

    fn family(&self, like: Ip) -> Addresses {
        Addresses::new(&self.addresses, if like.is_v4() { Ip::v4(0) } else { Ip::UNSPECIFIED })
    }

    /// The next hop to each of `remotes`, or `None` where there is no route, as to the link's broadcast
    /// address. The settings must be valid.
    pub fn next_hops(
        &self,
        remotes: impl IntoIterator<Item = IpAddr>,
    ) -> impl Iterator<Item = Option<IpAddr>> {
        let subnets =
            [Ip::UNSPECIFIED, Ip::v4(0)].map(|like| self.family(like).link().map(|it| it.subnet()));
        let tables = subnets.map(|subnet| RouteTable::new(self, subnet));
        let broadcast = subnets[1].and_then(|subnet| subnet.broadcast());
        let next_hop = move |ip: Ip| {
            let next_hop = tables[usize::from(ip.is_v4())].next_hop(ip);
            next_hop.filter(|_| Some(ip) != broadcast).map(IpAddr::from)
        };
        remotes.into_iter().map(Ip::from).map(next_hop)
    }

    /// How many addresses connections to the family of `remote` are opened from. The settings must be
    /// valid.
    pub fn source_count(&self, remote: IpAddr) -> u32 {
        self.family(remote.into()).source_count()
    }

    /// The Ethernet groups that a port must receive for neighbour discovery. The
    /// settings must be valid.
    pub fn multicast_groups(&self) -> Vec<Mac> {
        let addresses = self.family(Ip::UNSPECIFIED);
        let all_nodes = addresses.link().map(|_| Ip::ALL_NODES);
        let solicited = (0..).map_while(|index| group_at(&addresses, index));
        all_nodes.into_iter().chain(solicited).map(Mac::of_multicast).collect()
    }

    /// Checks all that does not depend on the port.
    pub fn validate(&self) -> Result<(), SettingsError> {
        addresses::validate(&self.addresses)?;
        routes::validate(self)?;
        if let Some(id) = self.vlan {
            require((1..=4094).contains(&id), || {
                format!("VLAN {id} does not exist; give one from 1 to 4094")
            })?;
        }
        let profiles = self.profiles.len();
        require((1..=256).contains(&profiles), || {
            format!("there are {profiles} sets of TCP settings; give 1 to 256")
        })?;
        self.profiles.iter().try_for_each(validate_profile)?;
        let ports = &self.source_ports;
        require(!ports.is_empty() && *ports.start() > 0, || {
            format!(
                "source ports {}-{} are no range of ports; give one such as 1024-65535",
                ports.start(),
                ports.end()
            )
        })?;
        let Limits { connections, time_wait, half_open, .. } = self.limits;
        require(connections > 0 && half_open > 0, || {
            "a limit of 0 connections lets nothing connect; raise it".into()
        })?;
        require(connections.max(time_wait) <= MOST_ENTRIES, || {
            format!("one worker holds at most {MOST_ENTRIES} connections; use more workers")
        })
    }
}

pub(crate) fn validate_profile(config: &tcp::Config) -> Result<(), SettingsError> {
    require(config.receive_buffer > 0 && config.send_buffer > 0, || {
        "a TCP buffer of 0 bytes can carry nothing; give a size".into()
    })?;
    require(config.dscp < 64, || {
        format!("DSCP {} does not exist; give one from 0 to 63", config.dscp)
    })?;
    let (limit, padding) = (config.option_limit, config.option_padding);
    require((40..=1016).contains(&limit), || {
        format!("a limit of {limit} bytes of options cannot be kept; give one from 40 to 1016")
    })?;
    require(padding <= limit, || {
        format!(
            "options cannot be padded to {padding} bytes under a limit of {limit}; raise the limit"
        )
    })?;
    require(config.seq64 || !config.seq64_required, || {
        "64-bit sequence numbers are required but not offered; turn them on".into()
    })?;
    let exids = config.exids.all();
    require((1..exids.len()).all(|i| !exids[..i].contains(&exids[i])), || {
        "two experimental options have the same ExID; give each its own, and none EDO's 0x0ed0"
            .into()
    })?;
    let is_bbr = config.control() == tcp::CongestionControl::Bbr;
    require(!is_bbr || config.sharing != tcp::Sharing::Ensemble, || {
        "an ensemble divides a window, and BBR sets a rate; choose another congestion control, or \
         temporal sharing"
            .into()
    })?;
    require(config.hop_limit > 0, || {
        "a hop limit of 0 reaches nobody; give one from 1 to 255".into()
    })?;
    require(config.rto_min > crate::Span::ZERO, || {
        "the least retransmission timeout must be above zero".into()
    })?;
    require(config.keep_alive.is_none_or(|it| it.idle.min(it.interval) > crate::Span::ZERO), || {
        "keep-alive times must be above zero".into()
    })
}
