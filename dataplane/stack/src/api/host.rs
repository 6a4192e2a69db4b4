//! One worker's connections, and what an application can ask of them as a whole.

use tidemark_tcp::{Config, Connection, Context, Info, Opening, Pools};

use super::connect::Opener;
use super::profiles::Profiles;
use super::settings::validate_profile;
use crate::link::interface::Interface;
use crate::link::neighbours::Neighbours;
use crate::listen::Listeners;
use crate::secret::Secret;
use crate::steering::Shard;
use crate::table::index::Key;
use crate::table::peer_cache::PeerCache;
use crate::table::slots::Meta;
use crate::table::{Connections, FreeTuple};
use crate::timers::Timers;
use crate::tx::scheduler::Scheduler;
use crate::{Capabilities, Conn, ConnId, Count, Instant, Profile, Settings, SettingsError, Stats};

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
    pub(crate) shard: Shard,
    pub(crate) connections: Connections<T>,
    pub(crate) timers: Timers,
    pub(crate) scheduler: Scheduler,
    pub(crate) listeners: Listeners,
    pub(crate) opener: Opener,
    pub(crate) neighbours: Neighbours,
    pub(crate) profiles: Profiles,
    pub(crate) pools: Pools,
    pub(crate) stats: Stats,
    peers: PeerCache,
    secret: Secret,
}

/// The settings that a connection cannot change. While it is opening, that includes all that its SYN
/// or SYN-ACK offers, since the answer is read under the same settings.
fn fixed_settings(config: &Config, is_opening: bool) -> impl PartialEq {
    let extensions = (config.edo, config.extended_options, config.seq64, config.exids);
    let options = (config.sack, config.timestamps, config.window_scaling, config.receive_buffer);
    let offer =
        (options, config.ecn, config.accecn_option, config.seq64_required, config.fast_open);
    (config.control(), config.sharing, config.fast_path, extensions, is_opening.then_some(offer))
}

impl<T> Host<T> {
    pub(crate) fn new(
        settings: &Settings,
        port: &Capabilities,
        shard: Shard,
        now: Instant,
    ) -> Result<Host<T>, SettingsError> {
        settings.validate()?;
        let (limits, secret) = (&settings.limits, Secret::new(settings.secret));
        let reserved = settings.reserved(limits.connections as usize);
        let interface = Interface::new(settings, port)?;
        Ok(Host {
            now,
            profiles: Profiles::new(&settings.profiles, &interface),
            interface,
            connections: Connections::new(settings, &secret)?,
            timers: Timers::new(reserved, now),
            scheduler: Scheduler::new(reserved),
            listeners: Listeners::new(limits, &secret),
            opener: Opener::new(settings, &shard, &secret),
            shard,
            neighbours: Neighbours::new(&settings.neighbours, limits.neighbours as usize),
            pools: Pools::new(limits.buffer_bytes),
            stats: Stats::default(),
            peers: PeerCache::new(limits.hosts as usize),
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
            connections: self.connections.len(),
            time_wait: self.connections.time_wait_len(),
            buffer_bytes: self.pools.buffer_bytes(),
        }
    }

    /// How many connections wait for their turn to send. It grows while the port is the limit.
    #[inline]
    pub fn backlog(&self) -> usize {
        self.scheduler.len()
    }

    /// How many more connections are worth opening, or giving a request, in this pass. More would only
    /// lengthen the backlog, or starve the connections that wait in it.
    #[inline]
    pub fn send_credit(&self) -> usize {
        self.scheduler.credit()
    }

    /// The TCP settings of a profile, if there is such a profile.
    pub fn config(&self, profile: Profile) -> Option<&Config> {
        self.profiles.get(profile)
    }

    /// The profile with these TCP settings, which is added if there is none.
    pub fn profile_for(&mut self, config: &Config) -> Result<Profile, SettingsError> {
        validate_profile(config)?;
        let profile = self.profiles.find_or_add(config, &self.interface);
        profile.ok_or_else(|| SettingsError("there are 256 sets of TCP settings already".into()))
    }

    /// Gives a connection other timers and buffer limits; what its handshake agreed stays.
    ///
    /// Returns `false` if the connection is gone, or the profile does not exist. It also does if the
    /// profile differs in congestion control, sharing, extensions or `fast_path`, or during the
    /// handshake, in anything that a SYN offers.
    pub fn set_profile(&mut self, id: ConnId, profile: Profile) -> bool {
        let Some(slot) = self.connections.get(id) else { return false };
        let fixed = |profile: Profile| {
            let config = self.profiles.get(profile)?;
            Some(fixed_settings(config, slot.tcp().state().is_opening()))
        };
        if fixed(slot.meta().profile()) != fixed(profile) {
            return false;
        }
        self.connections.slot(id.slot()).set_profile(profile);
        self.schedule(id.slot());
        true
    }

    /// Accepts connections to `port` at every local address.
    ///
    /// # Panics
    /// If there is no such profile.
    pub fn listen(&mut self, port: u16, profile: Profile) {
        assert!(
            self.profiles.get(profile).is_some(),
            "{profile:?} is not among the settings' profiles"
        );
        self.listeners.insert(port, profile);
    }

    /// Stops accepting connections to `port`. Those that have begun go on.
    pub fn unlisten(&mut self, port: u16) {
        self.listeners.remove(port);
    }

    /// Acts on a connection, if it still exists.
    #[inline]
    pub fn with<R>(&mut self, id: ConnId, act: impl FnOnce(&mut Conn<T>) -> R) -> Option<R> {
        self.connections.get(id)?;
        let mut slot = self.borrow_slot(id.slot());
        slot.schedule();
        Some(act(&mut slot.conn()))
    }

    /// A snapshot of a connection, if it still exists. Unlike [`Host::with`], it gives it no turn.
    pub fn info(&self, id: ConnId) -> Option<Info> {
        let slot = self.connections.get(id)?;
        Some(slot.tcp().info(&self.profiles[slot.meta().profile()]))
    }

    /// Walks the connections: the first for `None`, else the one that follows `after`, gone or not.
    pub fn next_connection(&self, after: Option<ConnId>) -> Option<ConnId> {
        let slots = self.connections.used_slots().iter().enumerate();
        let mut rest = slots.skip(after.map_or(0, |id| id.index() + 1));
        rest.find(|(_, slot)| slot.is_known()).map(|(index, slot)| slot.meta().id(index as u32))
    }

    /// The settings for a segment that has no connection: its port's listener's, or else the first.
    pub(crate) fn profile_at(&self, port: u16) -> Profile {
        self.listeners.get(port).unwrap_or_default()
    }

    /// The worker that owns a connection, if it is another.
    #[inline(always)]
    pub(crate) fn other_owner(&self, key: &Key) -> Option<usize> {
        if self.shard.workers() == 1 {
            return None;
        }
        self.shard
            .other_owner((key.remote, key.remote_port), (self.interface.local(key), key.local_port))
    }

    #[inline(always)]
    pub(crate) fn opening(&self, key: &Key) -> Opening {
        let (iss, timestamp_offset) = self.secret.numbers(key, self.now);
        let family = self.interface.family(key.remote);
        Opening {
            iss,
            timestamp_offset,
            link_mss: family.link_mss,
            default_mss: family.default_mss,
        }
    }

    /// Puts a new connection in a slot, of which one must be free.
    #[inline(always)]
    pub(crate) fn insert(
        &mut self,
        tuple: FreeTuple,
        meta: Meta,
        data: T,
        create: impl FnOnce(&Context, Opening) -> Connection,
    ) -> u32 {
        let mut opening = self.opening(&tuple.key);
        if let Some(id) = tuple.time_wait_id {
            opening.iss = self.connections.time_wait(id).next_iss(opening.iss);
            self.stats.count(Count::TimeWaitReused);
        }
        let config = &self.profiles[meta.profile()];
        let cx = Context { now: self.now, config, pools: &mut self.pools, stats: &mut self.stats };
        self.connections.insert(
            tuple,
            meta,
            data,
            #[inline(always)]
            || create(&cx, opening),
        )
    }

    /// Lets a connection that shares state, and the others to its host, learn from each other.
    #[inline(never)]
    pub(crate) fn exchange_shared_state(&mut self, index: u32) {
        let (meta, _, tcp, _) = self.connections.slot(index).parts();
        let config = &self.profiles[meta.profile()];
        let mut cx =
            Context { now: self.now, config, pools: &mut self.pools, stats: &mut self.stats };
        self.peers.exchange(index, meta.key().remote, tcp, &mut cx);
    }

    #[inline(never)]
    pub(crate) fn leave_shared_state(&mut self, index: u32) {
        let slot = self.connections.slot(index);
        let config = &self.profiles[slot.meta().profile()];
        let cx = Context { now: self.now, config, pools: &mut self.pools, stats: &mut self.stats };
        self.peers.leave(index, slot.tcp(), &cx);
    }
}
