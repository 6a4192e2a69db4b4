//! Where connections are kept.

use tidemark_tcp::{Config, Connection, Origin, Sharing};

use crate::prefetch::prefetch;
use crate::table::Key;
use crate::{Instant, Mac, Profile};

/// The name of a connection on its worker. Once the connection is gone, it names nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnId {
    pub(crate) index: u32,
    generation: u32,
}

impl ConnId {
    /// A number that no other live connection of the worker has, and that stays below the most that it
    /// has held at once.
    #[inline]
    pub fn index(self) -> usize {
        self.index as usize
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Status {
    Free,
    /// Waiting for the next hop's link address.
    Unresolved,
    /// Begun by a peer, and counted against the limit on those.
    HalfOpen,
    Live,
    /// Live, and sharing state with the other connections to its host.
    Sharing,
}

impl Status {
    /// That of a connection with these settings, unless it is half-open or unresolved.
    #[inline]
    pub fn usual(config: &Config) -> Status {
        if config.sharing == Sharing::Off { Status::Live } else { Status::Sharing }
    }
}

/// What the stack keeps for a connection.
pub(crate) struct Meta {
    pub key: Key,
    /// The deadline that it was last put in the wheel for.
    pub armed: Instant,
    pub app_timer: Instant,
    generation: u32,
    pub next_hop: Mac,
    /// The neighbours' epoch when `next_hop` was looked up.
    pub epoch: u16,
    pub profile: Profile,
    pub status: Status,
    /// Whether the slot's index is in the output queue. It may stay there past the connection's end.
    pub queued: bool,
}

impl Meta {
    #[inline]
    pub fn id(&self, index: u32) -> ConnId {
        ConnId { index, generation: self.generation }
    }
}

pub(crate) struct Slot<T> {
    pub meta: Meta,
    pub tcp: Connection,
    pub data: T,
}

impl<T> Slot<T> {
    /// Whether the application has heard of it.
    #[inline]
    pub fn is_known(&self) -> bool {
        self.meta.status != Status::Free
            && (self.tcp.origin() == Origin::Active || self.tcp.was_established())
    }
}

pub(crate) struct Slots<T> {
    /// The capacity that is reserved at the start costs memory only as it is first used.
    pub all: Vec<Slot<T>>,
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
    pub fn insert(&mut self, key: Key, profile: Profile, tcp: Connection, data: T) -> u32 {
        let mut meta = Meta {
            key,
            armed: Instant::NEVER,
            app_timer: Instant::NEVER,
            generation: 0,
            next_hop: Mac::default(),
            epoch: 0,
            profile,
            status: Status::Live,
            queued: false,
        };
        let Some(index) = self.free.pop() else {
            self.all.push(Slot { meta, tcp, data });
            return self.all.len() as u32 - 1;
        };
        let slot = &mut self.all[index as usize];
        (meta.generation, meta.queued) = (slot.meta.generation, slot.meta.queued);
        *slot = Slot { meta, tcp, data };
        index
    }

    #[inline]
    pub fn remove(&mut self, index: u32) {
        let meta = &mut self.all[index as usize].meta;
        (meta.status, meta.generation) = (Status::Free, meta.generation.wrapping_add(1));
        self.free.push(index);
    }

    #[inline]
    pub fn holds(&self, index: u32, key: &Key) -> bool {
        self.all
            .get(index as usize)
            .is_some_and(|slot| slot.meta.key == *key && slot.meta.status != Status::Free)
    }

    /// Whether there is such a slot, and its handshake is behind it.
    #[inline(always)]
    pub fn is_open(&self, index: u32) -> bool {
        self.all.get(index as usize).is_some_and(|slot| !slot.tcp.state().is_opening())
    }

    #[inline(always)]
    pub fn prefetch(&self, index: u32) {
        prefetch(self.all.as_ptr().wrapping_add(index as usize));
    }

    #[inline]
    pub fn get_mut(&mut self, id: ConnId) -> Option<&mut Slot<T>> {
        self.get(id)?;
        self.all.get_mut(id.index())
    }

    #[inline]
    pub fn get(&self, id: ConnId) -> Option<&Slot<T>> {
        self.all.get(id.index()).filter(|slot| {
            slot.meta.generation == id.generation && slot.meta.status != Status::Free
        })
    }
}
