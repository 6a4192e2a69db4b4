//! One worker's connections, and what an application can ask of them as a whole.

use std::net::SocketAddr;

use tidemark_tcp::{Config, Connection, Context, Info, Opening, Pools};

use crate::conn::Shell;
use crate::hosts::Hosts;
use crate::interface::Interface;
use crate::neighbours::Neighbours;
use crate::ready::Ready;
use crate::settings::validate_profile;
use crate::slots::{Slots, Status};
use crate::steering::Share;
use crate::table::{Hash, Key, Place, Table};
use crate::time_wait::TimeWaits;
use crate::tuples::{Secret, Sources};
use crate::wheel::Wheel;
use crate::{
    Capabilities, Conn, ConnId, Count, Instant, Ip, Profile, Settings, SettingsError, Stats,
};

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
    /// The target is not another host on the link, and there is no gateway to it.
    #[error("there is no route to the target")]
    NoRoute,
    /// There are no TCP settings with that index.
    #[error("there are no such TCP settings")]
    NoProfile,
}

/// What a worker holds just now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Occupancy {
    /// Connections, opening and closing ones included.
    pub connections: usize,
    /// Connections in TIME-WAIT.
    pub time_wait: usize,
    /// Bytes of send and receive buffer.
    pub buffer_bytes: u64,
}

/// One worker's connections. `T` is the application's state for each.
pub struct Host<T> {
    pub(crate) now: Instant,
    pub(crate) interface: Interface,
    pub(crate) share: Share,
    pub(crate) slots: Slots<T>,
    pub(crate) table: Table,
    pub(crate) wheel: Wheel,
    pub(crate) time_waits: TimeWaits,
    pub(crate) neighbours: Neighbours,
    pub(crate) hosts: Hosts,
    /// Slots that may have something to send, each at most once.
    pub(crate) ready: Ready,
    pub(crate) profiles: Vec<Config>,
    pub(crate) pools: Pools,
    pub(crate) stats: Stats,
    /// Sorted by port.
    listeners: Vec<(u16, Profile)>,
    sources: Sources,
    /// The last target, and its next hop.
    last_route: Option<(Ip, Ip)>,
    secret: Secret,
}

/// Whether a connection has ended.
#[derive(Clone, Copy)]
pub(crate) enum Life {
    GoesOn,
    Over,
}

/// A pair of ports that a new connection may take.
#[derive(Clone, Copy)]
pub(crate) struct Vacancy {
    pub key: Key,
    pub hash: Hash,
    /// The connection in TIME-WAIT that it replaces.
    pub ticket: Option<u32>,
}

impl<T> Host<T> {
    pub(crate) fn new(
        settings: &Settings,
        port: &Capabilities,
        share: Share,
        now: Instant,
    ) -> Result<Host<T>, SettingsError> {
        settings.validate()?;
        let (limits, secret) = (&settings.limits, Secret::new(settings.secret));
        let (connections, time_wait) = (limits.connections as usize, limits.time_wait as usize);
        let reserved = |limit: usize| if settings.reserve_tables { limit } else { 0 };
        let no_memory = |count: usize, what: &str| {
            SettingsError(format!("there is not enough memory for {count} {what}; lower the limit"))
        };
        Ok(Host {
            now,
            interface: Interface::new(settings, port)?,
            share,
            slots: Slots::new(connections, reserved(connections))
                .ok_or_else(|| no_memory(connections, "connections"))?,
            time_waits: TimeWaits::new(time_wait, reserved(time_wait))
                .ok_or_else(|| no_memory(time_wait, "connections in TIME-WAIT"))?,
            table: Table::new(
                reserved(connections + time_wait),
                [0, 1, 2, 3].map(|purpose| secret.derive(purpose)),
            ),
            wheel: Wheel::new(reserved(connections)),
            neighbours: Neighbours::new(limits.neighbours as usize),
            hosts: Hosts::new(limits.hosts as usize),
            ready: Ready::default(),
            profiles: settings.profiles.clone(),
            pools: Pools::new(limits.buffer_bytes),
            stats: Stats::default(),
            listeners: Vec::new(),
            sources: Sources::new(settings.source_ports.clone(), &secret),
            last_route: None,
            secret,
        })
    }

    /// The time at the start of this loop pass.
    #[inline]
    pub fn now(&self) -> Instant {
        self.now
    }

    /// The worker's counters.
    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    /// What the worker holds.
    pub fn occupancy(&self) -> Occupancy {
        Occupancy {
            connections: self.slots.len(),
            time_wait: self.time_waits.len(),
            buffer_bytes: self.pools.buffer_bytes(),
        }
    }

    /// How many connections wait for their turn to send. It grows while the port is the limit.
    #[inline]
    pub fn backlog(&self) -> usize {
        self.ready.len()
    }

    /// How many connections are worth opening in this pass. Their SYNs go ahead of a long backlog, and
    /// more of them would starve the connections that wait in it.
    #[inline]
    pub fn room_to_open(&self) -> usize {
        self.ready.room_to_hurry()
    }

    /// The profile with these TCP settings, which is added if there is none.
    pub fn profile_for(&mut self, config: &Config) -> Result<Profile, SettingsError> {
        validate_profile(config)?;
        let known = self.profiles.iter().position(|other| other == config);
        let index = u8::try_from(known.unwrap_or(self.profiles.len()))
            .map_err(|_| SettingsError("there are 256 sets of TCP settings already".into()))?;
        self.profiles.extend(known.is_none().then(|| config.clone()));
        Ok(Profile(index))
    }

    /// Gives a connection other timers and buffer limits; what its handshake agreed stays. Returns
    /// `false` if it is gone, or if the profile does not exist or has another congestion control or
    /// other extensions,
    /// or another receive buffer while the window's scale is still being agreed.
    pub fn set_profile(&mut self, id: ConnId, profile: Profile) -> bool {
        let Some(slot) = self.slots.get_mut(id) else { return false };
        let fixed = |profile: Profile| {
            let config = self.profiles.get(usize::from(profile.0))?;
            let extensions =
                (config.edo, config.extended_options, config.seq64, config.exids, config.sharing);
            Some((
                config.congestion,
                extensions,
                slot.tcp.state().is_opening().then_some(config.receive_buffer),
            ))
        };
        if fixed(slot.meta.profile) != fixed(profile) {
            return false;
        }
        slot.meta.profile = profile;
        self.touch(id.index);
        true
    }

    /// Accepts connections to `port` at every local address.
    ///
    /// # Panics
    /// If there is no such profile.
    pub fn listen(&mut self, port: u16, profile: Profile) {
        assert!(
            usize::from(profile.0) < self.profiles.len(),
            "{profile:?} is not among the settings' profiles"
        );
        self.unlisten(port);
        self.listeners
            .insert(self.listeners.partition_point(|(other, _)| *other < port), (port, profile));
    }

    /// Stops accepting connections to `port`. Those that have begun go on.
    pub fn unlisten(&mut self, port: u16) {
        self.listeners.retain(|(other, _)| *other != port);
    }

    #[inline]
    pub(crate) fn is_listening(&self) -> bool {
        !self.listeners.is_empty()
    }

    #[inline]
    pub(crate) fn listener(&self, port: u16) -> Option<Profile> {
        self.listeners
            .binary_search_by_key(&port, |(port, _)| *port)
            .ok()
            .map(|found| self.listeners[found].1)
    }

    /// The settings for a segment that has no connection: its port's listener's, or else the first.
    pub(crate) fn config_at(&self, port: u16) -> &Config {
        &self.profiles[usize::from(self.listener(port).unwrap_or_default().0)]
    }

    /// Begins a connection from a local address and port whose replies come to this worker.
    pub fn connect(
        &mut self,
        remote: SocketAddr,
        profile: Profile,
        data: T,
    ) -> Result<ConnId, ConnectError> {
        let (ip, port) = (Ip::from(remote.ip()), remote.port());
        let next_hop = self.admit(ip, profile)?;
        let range = self.interface.family(ip).range;
        for _ in 0..self.sources.count(&range).min(ATTEMPTS * self.share.workers as u64) {
            let key = self.sources.next(&range, ip, port);
            if let Some(vacancy) =
                self.vacancy(key).filter(|_| self.listener(key.local_port).is_none())
            {
                self.table.prefetch(self.table.hash(&self.sources.peek(&range, ip, port)));
                return Ok(self.open(vacancy, next_hop, profile, data));
            }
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
        let key = Key {
            remote: theirs,
            local: ours.low(),
            local_port: local.port(),
            remote_port: remote.port(),
        };
        let vacancy = self
            .vacancy(key)
            .filter(|_| self.interface.owns(ours) && ours.is_v4() == theirs.is_v4());
        Ok(self.open(vacancy.ok_or(ConnectError::NoPort)?, next_hop, profile, data))
    }

    /// Returns the next hop.
    #[inline]
    fn admit(&mut self, remote: Ip, profile: Profile) -> Result<Ip, ConnectError> {
        if usize::from(profile.0) >= self.profiles.len() {
            return Err(ConnectError::NoProfile);
        }
        if self.slots.is_full() {
            return Err(ConnectError::TableFull);
        }
        if let Some((_, next_hop)) = self.last_route.filter(|(last, _)| *last == remote) {
            return Ok(next_hop);
        }
        let routable = self.interface.family(remote).range.count() > 0
            && self.interface.is_plausible_source(remote);
        let next_hop =
            self.interface.next_hop(remote).filter(|_| routable).ok_or(ConnectError::NoRoute)?;
        self.last_route = Some((remote, next_hop));
        Ok(next_hop)
    }

    /// The worker that owns a connection, if it is another.
    #[inline(always)]
    pub(crate) fn other_owner(&self, key: &Key) -> Option<usize> {
        if self.share.workers == 1 {
            return None;
        }
        self.share
            .other_owner((key.remote, key.remote_port), (self.interface.local(key), key.local_port))
    }

    #[inline(always)]
    pub(crate) fn find(&self, key: &Key, hash: Hash) -> Option<Place> {
        self.table.find(hash, |place| match place {
            Place::Slot(index) => self.slots.holds(index, key),
            Place::TimeWait(ticket) => self.time_waits.get(ticket).key == *key,
        })
    }

    #[inline]
    fn vacancy(&self, key: Key) -> Option<Vacancy> {
        if self.other_owner(&key).is_some() {
            return None;
        }
        let hash = self.table.hash(&key);
        let ticket = match self.find(&key, hash) {
            None => None,
            Some(Place::TimeWait(ticket))
                if self.time_waits.get(ticket).tcp.is_reusable(self.now) =>
            {
                Some(ticket)
            }
            Some(_) => return None,
        };
        Some(Vacancy { key, hash, ticket })
    }

    #[inline]
    fn open(&mut self, vacancy: Vacancy, next_hop: Ip, profile: Profile, data: T) -> ConnId {
        let index = self.occupy(vacancy, profile, data, Connection::connect);
        // Otherwise each connection that opens would slow down the opening of the rest.
        self.ready.hurry(index);
        let meta = &mut self.slots.all[index as usize].meta;
        match self.neighbours.resolve(next_hop, self.now) {
            Some(mac) => meta.next_hop = mac,
            None => {
                meta.status = Status::Unresolved;
                self.neighbours.wait_for(next_hop, self.now, meta.id(index));
            }
        }
        meta.id(index)
    }

    #[inline(always)]
    pub(crate) fn opening(&self, key: &Key) -> Opening {
        let (iss, timestamp_offset) = self.secret.numbers(key, self.now);
        let family = self.interface.family(key.remote);
        Opening {
            iss,
            timestamp_offset,
            link_mss: family.mss(self.interface.mtu.into()),
            default_mss: family.mss(0),
        }
    }

    /// Puts a new connection in a slot, of which one must be free, and queues it for output.
    #[inline(always)]
    pub(crate) fn occupy(
        &mut self,
        Vacancy { key, hash, ticket }: Vacancy,
        profile: Profile,
        data: T,
        create: impl FnOnce(&Context, Opening) -> Connection,
    ) -> u32 {
        let mut opening = self.opening(&key);
        if let Some(ticket) = ticket {
            opening.iss = self.time_waits.take(ticket).tcp.next_iss(opening.iss);
            self.stats.count(Count::TimeWaitReused);
        }
        let config = &self.profiles[usize::from(profile.0)];
        let cx = Context { now: self.now, config, pools: &mut self.pools, stats: &mut self.stats };
        let index = self.slots.insert(key, profile, create(&cx, opening), data);
        let meta = &mut self.slots.all[index as usize].meta;
        (meta.epoch, meta.status) = (self.neighbours.epoch(), Status::usual(config));
        match ticket {
            Some(ticket) => self.table.relocate(hash, Place::TimeWait(ticket), Place::Slot(index)),
            None => self.table.insert(hash, Place::Slot(index)),
        }
        self.touch(index);
        index
    }

    /// Acts on a connection, if it still exists.
    #[inline]
    pub fn with<R>(&mut self, id: ConnId, act: impl FnOnce(&mut Conn<T>) -> R) -> Option<R> {
        self.slots.get(id)?;
        self.touch(id.index);
        let (tcp, mut cx, mut shell) = self.open_slot(id.index);
        Some(act(&mut shell.conn(tcp, &mut cx)))
    }

    /// A snapshot of a connection, if it still exists. Unlike [`Host::with`], it gives it no turn.
    pub fn info(&self, id: ConnId) -> Option<Info> {
        let slot = self.slots.get(id)?;
        Some(slot.tcp.info(&self.profiles[usize::from(slot.meta.profile.0)]))
    }

    /// Walks the connections: the first for `None`, else the one that follows `after`, gone or not.
    pub fn next_connection(&self, after: Option<ConnId>) -> Option<ConnId> {
        let mut rest = self.slots.all.iter().enumerate().skip(after.map_or(0, |id| id.index() + 1));
        rest.find(|(_, slot)| slot.is_known()).map(|(index, slot)| slot.meta.id(index as u32))
    }

    /// Lets a connection that shares state exchange it with its kin, or if it has ended, leave them.
    #[inline(never)]
    pub(crate) fn share(&mut self, index: u32, life: Life) {
        let slot = &mut self.slots.all[index as usize];
        let config = &self.profiles[usize::from(slot.meta.profile.0)];
        let mut cx =
            Context { now: self.now, config, pools: &mut self.pools, stats: &mut self.stats };
        match life {
            Life::GoesOn => self.hosts.tend(index, slot.meta.key.remote, &mut slot.tcp, &mut cx),
            Life::Over => self.hosts.leave(index, &slot.tcp, &cx),
        }
    }

    /// Queues a slot for output.
    #[inline(always)]
    pub(crate) fn touch(&mut self, index: u32) {
        if !std::mem::replace(&mut self.slots.all[index as usize].meta.queued, true) {
            self.ready.push(index);
        }
    }

    /// A slot's parts, with the context for its connection.
    #[inline(always)]
    pub(crate) fn open_slot(&mut self, index: u32) -> (&mut Connection, Context<'_>, Shell<'_, T>) {
        let slot = &mut self.slots.all[index as usize];
        let config = &self.profiles[usize::from(slot.meta.profile.0)];
        let cx = Context { now: self.now, config, pools: &mut self.pools, stats: &mut self.stats };
        (
            &mut slot.tcp,
            cx,
            Shell { index, meta: &mut slot.meta, data: &mut slot.data, interface: &self.interface },
        )
    }
}
