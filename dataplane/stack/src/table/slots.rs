//! Where connections are kept.

use tidemark_tcp::{Config, Connection, FastOpen, Origin, Sharing};

use super::index::Key;
use crate::Profile;
use crate::link::neighbours::NextHop;
use crate::prefetch::prefetch;
use crate::timers::Deadlines;
use crate::tx::scheduler::Queued;

/// The name of a connection on its worker. Once the connection is gone, it names nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnId {
    index: u32,
    generation: u32,
}

impl ConnId {
    /// A number that no other live connection of the worker has, and that stays below the most that it
    /// has held at once.
    #[inline]
    pub fn index(self) -> usize {
        self.index as usize
    }

    #[inline]
    pub(crate) fn slot(self) -> u32 {
        self.index
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Live,
    /// Begun by a peer, and counted against the limit on half-open connections.
    HalfOpen,
    /// Live, and sharing state with the other connections to its host.
    Sharing,
    Free,
}

impl Status {
    /// The status of a connection with these settings that is not half-open.
    #[inline]
    pub fn live(config: &Config) -> Status {
        if config.sharing == Sharing::Off { Status::Live } else { Status::Sharing }
    }
}

/// What the stack knows of a connection, apart from its deadlines.
pub(crate) struct Meta {
    key: Key,
    generation: u32,
    next_hop: NextHop,
    profile: Profile,
    status: Status,
    /// The slot may stay in the scheduler's rings past the connection's end.
    queued: Queued,
}

impl Meta {
    #[inline]
    pub fn new(key: Key, next_hop: NextHop, profile: Profile, status: Status) -> Meta {
        Meta { key, generation: 0, next_hop, profile, status, queued: Queued::default() }
    }

    #[inline(always)]
    pub fn id(&self, index: u32) -> ConnId {
        ConnId { index, generation: self.generation }
    }

    #[inline(always)]
    pub fn key(&self) -> &Key {
        &self.key
    }

    #[inline(always)]
    pub fn next_hop(&self) -> &NextHop {
        &self.next_hop
    }

    #[inline(always)]
    pub fn profile(&self) -> Profile {
        self.profile
    }

    #[inline(always)]
    pub fn status(&self) -> Status {
        self.status
    }
}

pub(crate) struct Slot<T> {
    meta: Meta,
    deadlines: Deadlines,
    tcp: Connection,
    data: T,
}

impl<T> Slot<T> {
    #[inline(always)]
    pub fn meta(&self) -> &Meta {
        &self.meta
    }

    #[inline(always)]
    pub fn tcp(&self) -> &Connection {
        &self.tcp
    }

    /// What one call may change, beside what it may only read.
    #[inline(always)]
    pub fn parts(&mut self) -> (&Meta, &mut Deadlines, &mut Connection, &mut T) {
        (&self.meta, &mut self.deadlines, &mut self.tcp, &mut self.data)
    }

    #[inline(always)]
    pub fn queued(&mut self) -> &mut Queued {
        &mut self.meta.queued
    }

    pub fn set_profile(&mut self, profile: Profile) {
        self.meta.profile = profile;
    }

    pub fn set_next_hop(&mut self, next_hop: NextHop) {
        self.meta.next_hop = next_hop;
    }

    /// The connection is no longer half-open.
    #[inline]
    pub fn make_live(&mut self, config: &Config) {
        debug_assert_eq!(self.meta.status, Status::HalfOpen);
        self.meta.status = Status::live(config);
    }

    /// Whether the application has heard of the connection.
    #[inline]
    pub fn is_known(&self) -> bool {
        self.meta.status != Status::Free
            && (self.tcp.was_established()
                || self.tcp.origin() == Origin::Active
                || self.tcp.fast_open() == FastOpen::Accepted)
    }
}

pub(super) struct Slots<T> {
    /// The capacity that is reserved at the start costs memory only as it is first used.
    all: Vec<Slot<T>>,
    /// The slot freed last is used first, while it is still in the cache.
    free: Vec<u32>,
    limit: usize,
}

impl<T> Slots<T> {
    /// `None` if there is no memory for `reserved` slots.
    pub fn new(limit: usize, reserved: usize) -> Option<Slots<T>> {
        let (mut all, mut free) = (Vec::new(), Vec::new());
        all.try_reserve_exact(reserved).ok()?;
        free.try_reserve_exact(reserved).ok()?;
        Some(Slots { all, free, limit })
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.all.len() - self.free.len()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len() == self.limit
    }

    #[inline(always)]
    pub fn insert(&mut self, mut meta: Meta, data: T, create: impl FnOnce() -> Connection) -> u32 {
        let deadlines = Deadlines::NONE;
        let Some(index) = self.free.pop() else {
            self.all.push(Slot { meta, deadlines, tcp: create(), data });
            return self.all.len() as u32 - 1;
        };
        let slot = &mut self.all[index as usize];
        debug_assert_eq!(slot.meta.status, Status::Free);
        (meta.generation, meta.queued) = (slot.meta.generation, slot.meta.queued);
        (slot.meta, slot.deadlines, slot.data) = (meta, deadlines, data);
        // The old connection was released, and owns nothing. With no drop, the new one is built in place.
        std::mem::forget(std::mem::replace(&mut slot.tcp, create()));
        index
    }

    #[inline(always)]
    pub fn remove(&mut self, index: u32) {
        let meta = &mut self.all[index as usize].meta;
        (meta.status, meta.generation) = (Status::Free, meta.generation.wrapping_add(1));
        self.free.push(index);
    }

    /// The status of the slot, if there is such a slot and it was last used for `key`.
    #[inline(always)]
    pub fn status_for(&self, index: u32, key: &Key) -> Option<Status> {
        self.all
            .get(index as usize)
            .filter(|slot| slot.meta.key == *key)
            .map(|slot| slot.meta.status)
    }

    #[inline(always)]
    pub fn at(&mut self, index: u32) -> &mut Slot<T> {
        &mut self.all[index as usize]
    }

    /// The slots that have ever been used, free or not.
    pub fn used(&self) -> &[Slot<T>] {
        &self.all
    }

    #[inline(always)]
    pub fn prefetch(&self, index: u32) {
        prefetch(self.all.as_ptr().wrapping_add(index as usize));
    }

    #[inline]
    pub fn get(&self, id: ConnId) -> Option<&Slot<T>> {
        self.all.get(id.index()).filter(|slot| {
            slot.meta.generation == id.generation && slot.meta.status != Status::Free
        })
    }
}
