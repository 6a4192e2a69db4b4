//! The connection table: slots, records of TIME-WAIT, and one index over both.

pub(crate) mod cookie_cache;
pub(crate) mod index;
pub(crate) mod peer_cache;
pub(crate) mod port_allocator;
pub(crate) mod slot_ref;
pub(crate) mod slots;
mod time_wait;
pub(crate) mod wheel;

use tidemark_tcp::{Connection, TimeWait};

use crate::secret::Secret;
use crate::{ConnId, Instant, Settings, SettingsError, Span, Stats};
use index::{Hash, Index, Key, Place};
use slots::{Meta, Slot, Slots, Status};
use time_wait::{TimeWaitEntry, TimeWaits};

/// Addresses and ports that a new connection may take.
#[derive(Clone, Copy)]
pub(crate) struct FreeTuple {
    pub key: Key,
    pub hash: Hash,
    /// The connection in TIME-WAIT that the new connection replaces.
    pub time_wait_id: Option<u32>,
}

pub(crate) struct Connections<T> {
    slots: Slots<T>,
    time_waits: TimeWaits,
    index: Index,
}

impl<T> Connections<T> {
    pub fn new(settings: &Settings, secret: &Secret) -> Result<Connections<T>, SettingsError> {
        let limits = &settings.limits;
        let (connections, time_wait) = (limits.connections as usize, limits.time_wait as usize);
        let no_memory = |count: usize, what: &str| {
            SettingsError(format!("there is not enough memory for {count} {what}; lower the limit"))
        };
        Ok(Connections {
            slots: Slots::new(connections, settings.reserved(connections))
                .ok_or_else(|| no_memory(connections, "connections"))?,
            time_waits: TimeWaits::new(time_wait, settings.reserved(time_wait))
                .ok_or_else(|| no_memory(time_wait, "connections in TIME-WAIT"))?,
            index: Index::new(
                settings.reserved(connections + time_wait),
                [0, 1, 2, 3].map(|purpose| secret.derive(purpose)),
            ),
        })
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.slots.is_full()
    }

    #[inline(always)]
    pub fn index(&self) -> &Index {
        &self.index
    }

    #[inline(always)]
    pub fn slot(&mut self, index: u32) -> &mut Slot<T> {
        self.slots.at(index)
    }

    /// The slots that have ever been used, free or not.
    pub fn used_slots(&self) -> &[Slot<T>] {
        self.slots.used()
    }

    #[inline]
    pub fn get(&self, id: ConnId) -> Option<&Slot<T>> {
        self.slots.get(id)
    }

    #[inline(always)]
    pub fn prefetch(&self, index: u32) {
        self.slots.prefetch(index);
    }

    /// Whether the slot exists, and holds the connection with this key.
    #[inline(always)]
    pub fn holds(&self, index: u32, key: &Key) -> bool {
        self.slots.status_for(index, key).is_some_and(|status| status != Status::Free)
    }

    #[inline(always)]
    pub fn lookup(&self, key: &Key, hash: Hash) -> Option<Place> {
        self.index.find(hash, |place| match place {
            Place::Slot(index) => self.holds(index, key),
            Place::TimeWait(id) => self.time_waits.get(id).key == *key,
        })
    }

    /// `key`, if an active open may use it.
    #[inline]
    pub fn free_tuple(&self, key: Key, now: Instant) -> Option<FreeTuple> {
        let hash = self.index.hash(&key);
        let time_wait_id = match self.lookup(&key, hash) {
            None => None,
            Some(Place::TimeWait(id)) if self.time_waits.get(id).tcp.is_reusable(now) => Some(id),
            Some(_) => return None,
        };
        Some(FreeTuple { key, hash, time_wait_id })
    }

    /// Puts a connection in a slot, of which one must be free, and ends any TIME-WAIT that it replaces.
    #[inline(always)]
    pub fn insert(
        &mut self,
        tuple: FreeTuple,
        meta: Meta,
        data: T,
        create: impl FnOnce() -> Connection,
    ) -> u32 {
        let index = self.slots.insert(meta, data, create);
        match tuple.time_wait_id {
            Some(id) => {
                self.time_waits.take(id);
                self.index.relocate(tuple.hash, Place::TimeWait(id), Place::Slot(index));
            }
            None => self.index.insert(tuple.hash, Place::Slot(index)),
        }
        index
    }

    /// Frees a slot, and keeps what its connection leaves for `length` of TIME-WAIT.
    #[inline(always)]
    pub fn retire(
        &mut self,
        index: u32,
        time_wait: Option<TimeWait>,
        (now, length): (Instant, Span),
        stats: &mut Stats,
    ) {
        let key = *self.slots.at(index).meta().key();
        let (hash, place) = (self.index.hash(&key), Place::Slot(index));
        match time_wait {
            Some(tcp) => {
                let entry = TimeWaitEntry { key, hash, tcp, length };
                self.time_waits.push(now, entry, place, &mut self.index, stats);
            }
            None => self.index.remove(hash, place),
        }
        self.slots.remove(index);
    }

    pub fn time_wait_len(&self) -> usize {
        self.time_waits.len()
    }

    #[inline]
    pub fn time_wait(&mut self, id: u32) -> &mut TimeWait {
        &mut self.time_waits.get_mut(id).tcp
    }

    pub fn restart_time_wait(&mut self, id: u32, now: Instant, stats: &mut Stats) {
        let entry = self.time_waits.take(id);
        self.time_waits.push(now, entry, Place::TimeWait(id), &mut self.index, stats);
    }

    #[inline]
    pub fn next_time_wait_expiry(&self) -> Instant {
        self.time_waits.next_expiry()
    }

    #[inline]
    pub fn expire_time_waits(&mut self, now: Instant) {
        self.time_waits.expire(now, &mut self.index);
    }
}
