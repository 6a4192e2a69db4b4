//! Active opens: choosing a route, an address and a port.

use std::net::SocketAddr;

use tidemark_tcp::Connection;

use crate::secret::Secret;
use crate::steering::Shard;
use crate::table::FreeTuple;
use crate::table::cookie_cache::CookieCache;
use crate::table::index::Key;
use crate::table::port_allocator::PortAllocator;
use crate::table::slots::{Meta, Status};
use crate::{ConnId, Host, Ip, Profile, Settings};

/// Pairs of address and port that one `connect` tries, for each worker.
const ATTEMPTS: u64 = 4096;

/// Why a connection could not be begun.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    /// The limit on connections has been reached.
    #[error("the connection table is full")]
    TableFull,
    /// The local address and port are in use, not ours, or another worker's.
    #[error("no local address and port is free")]
    NoPort,
    /// The target is not another host on the link, and no route leads to it.
    #[error("there is no route to the target")]
    NoRoute,
    /// There are no TCP settings with that index.
    #[error("there are no such TCP settings")]
    NoProfile,
}

pub(crate) struct Opener {
    ports: PortAllocator,
    /// The last target, and its next hop.
    last_route: Option<(Ip, Ip)>,
    /// The connections that this worker has opened and still has.
    active: u32,
    pub cookies: CookieCache,
}

impl Opener {
    pub fn new(settings: &Settings, shard: &Shard, secret: &Secret) -> Opener {
        let ports = PortAllocator::new(settings.source_ports.clone(), shard, secret);
        let cookies = CookieCache::new(settings.limits.fast_open_cookies as usize);
        Opener { ports, last_route: None, active: 0, cookies }
    }

    #[inline]
    pub fn is_client(&self) -> bool {
        self.active > 0
    }

    #[inline]
    pub fn on_released(&mut self, was_active: bool) {
        self.active -= u32::from(was_active);
    }
}

impl<T> Host<T> {
    /// Names the servers that [`Host::connect`] will be called for in turn. Each then starts from
    /// another of our addresses, on each worker, so that together they use all addresses evenly.
    pub fn expect_targets(&mut self, targets: impl IntoIterator<Item = SocketAddr>) {
        let targets = targets.into_iter().map(|target| (Ip::from(target.ip()), target.port()));
        let addresses = |ip| self.interface.family(ip).addresses.source_count();
        self.opener.ports.spread(targets.collect(), addresses, &self.shard);
    }

    /// Begins a connection from a local address and port whose replies come to this worker.
    ///
    /// Under Fast Open, what is sent through [`Host::with`] before this pass ends may go on the SYN.
    pub fn connect(
        &mut self,
        remote: SocketAddr,
        profile: Profile,
        data: T,
    ) -> Result<ConnId, ConnectError> {
        let (ip, port) = (Ip::from(remote.ip()), remote.port());
        let next_hop = self.admit(ip, profile)?;
        let (sources, cursor) =
            (&self.interface.family(ip).addresses, self.opener.ports.cursor(ip, port));
        let mut attempts = 0;
        // The bound is worked out only once an attempt has failed.
        while attempts == 0
            || attempts
                < self.opener.ports.steps(sources, ip).min(ATTEMPTS * self.shard.workers() as u64)
        {
            if let Some(key) = self.opener.ports.next(cursor, sources, &self.shard, (ip, port))
                && let Some(tuple) = self.connections.free_tuple(key, self.now)
                && self.listeners.get(key.local_port).is_none()
            {
                return Ok(self.open(tuple, next_hop, profile, data));
            }
            attempts += 1;
        }
        Err(ConnectError::NoPort)
    }

    /// Begins a connection from a chosen address and port.
    pub fn connect_from(
        &mut self,
        local: SocketAddr,
        remote: SocketAddr,
        profile: Profile,
        data: T,
    ) -> Result<ConnId, ConnectError> {
        let (ours, theirs) = (Ip::from(local.ip()), Ip::from(remote.ip()));
        let next_hop = self.admit(theirs, profile)?;
        let number = self.interface.number(ours).filter(|_| ours.is_v4() == theirs.is_v4());
        let key = Key {
            remote: theirs,
            local: number.ok_or(ConnectError::NoPort)?,
            local_port: local.port(),
            remote_port: remote.port(),
        };
        let tuple = self.free_tuple(key).ok_or(ConnectError::NoPort)?;
        Ok(self.open(tuple, next_hop, profile, data))
    }

    /// Checks that a connection to `remote` can be begun, and returns its next hop.
    #[inline]
    fn admit(&mut self, remote: Ip, profile: Profile) -> Result<Ip, ConnectError> {
        if self.profiles.get(profile).is_none() {
            return Err(ConnectError::NoProfile);
        }
        if self.connections.is_full() {
            return Err(ConnectError::TableFull);
        }
        if let Some((_, next_hop)) = self.opener.last_route.filter(|(last, _)| *last == remote) {
            return Ok(next_hop);
        }
        let next_hop = self.interface.route_to_peer(remote).ok_or(ConnectError::NoRoute)?;
        self.opener.last_route = Some((remote, next_hop));
        Ok(next_hop)
    }

    #[inline]
    fn free_tuple(&self, key: Key) -> Option<FreeTuple> {
        if self.other_owner(&key).is_some() {
            return None;
        }
        self.connections.free_tuple(key, self.now)
    }

    #[inline]
    #[expect(
        clippy::redundant_closure,
        reason = "the closure has the connection built in its slot"
    )]
    fn open(&mut self, tuple: FreeTuple, next_hop: Ip, profile: Profile, data: T) -> ConnId {
        let mac = self.neighbours.resolve(next_hop, self.now);
        let cached = match mac {
            Some(mac) => self.neighbours.cache(next_hop, mac),
            None => self.neighbours.unresolved(next_hop),
        };
        let meta = Meta::new(tuple.key, cached, profile, Status::live(&self.profiles[profile]));
        let index = self.insert(
            tuple,
            meta,
            data,
            #[inline(always)]
            |cx, opening| Connection::connect(cx, opening),
        );
        if self.profiles[profile].fast_open {
            self.offer_fast_open(index, &tuple.key);
        }
        self.schedule(index);
        self.opener.active += 1;
        let id = self.connections.slot(index).meta().id(index);
        if mac.is_none() {
            self.neighbours.wait_for(next_hop, self.now, id);
        }
        id
    }
}
