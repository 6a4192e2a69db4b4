//! The index from a connection's addresses to where it is kept.
//!
//! It is open addressing with linear probing. An entry holds the key's hash rather than the key, so
//! a probe reads one cache line, and only a likely match reads the connection.

use crate::Ip;
use crate::prefetch::prefetch;

/// A connection's identity. Our address is known from its number (`link::addresses::Block`) and the
/// peer's family.
#[derive(Clone, Copy, Debug, Default, Eq)]
#[repr(C)]
pub(crate) struct Key {
    pub remote: Ip,
    // On a little-endian processor, these three are one byte-swapped load from an incoming frame.
    pub local_port: u16,
    pub remote_port: u16,
    pub local: u32,
}

impl PartialEq for Key {
    #[inline(always)]
    fn eq(&self, other: &Key) -> bool {
        let ([a, b, c], [x, y, z]) = (self.words(), other.words());
        (a ^ x) | (b ^ y) | (c ^ z) == 0
    }
}

impl Key {
    #[inline(always)]
    pub fn words(&self) -> [u64; 3] {
        let (upper, lower) = self.remote.halves();
        [
            upper,
            lower,
            u64::from(self.local_port)
                | u64::from(self.remote_port) << 16
                | u64::from(self.local) << 32,
        ]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Hash(u32);

/// Where a connection is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    Slot(u32),
    TimeWait(u32),
}

const TIME_WAIT_BIT: u32 = 1 << 31;
const EMPTY: u64 = 0;
/// The size that a table keeps until it is a quarter full. In a large one, a few connections would
/// each have a page to themselves, and miss the TLB.
const SMALL: usize = 1 << 14;

fn entry(hash: Hash, place: Place) -> u64 {
    let low = match place {
        Place::Slot(index) => index + 1,
        Place::TimeWait(time_wait_id) => time_wait_id | TIME_WAIT_BIT,
    };
    u64::from(hash.0) << 32 | u64::from(low)
}

fn hash_of(entry: u64) -> Hash {
    Hash((entry >> 32) as u32)
}

fn place_of(entry: u64) -> Place {
    match entry as u32 {
        low if low & TIME_WAIT_BIT == 0 => Place::Slot(low - 1),
        low => Place::TimeWait(low & !TIME_WAIT_BIT),
    }
}

pub(crate) struct Index {
    entries: Vec<u64>,
    /// The table at its full size, until it is needed.
    full: Vec<u64>,
    outgrown: Vec<u64>,
    len: usize,
    /// The table grows when `len` passes this.
    grows_past: usize,
    keys: [u64; 4],
}

impl Index {
    /// A table that `capacity` entries fill to three quarters. Past that, it allocates as it grows.
    /// The hash is keyed by `keys`, so a peer cannot choose ports that collide.
    pub fn new(capacity: usize, keys: [u64; 4]) -> Index {
        let mut full = vec![EMPTY; capacity + capacity / 3 + 8];
        let (entries, grows_past) = if full.len() > SMALL {
            (vec![EMPTY; SMALL], SMALL / 4)
        } else {
            (std::mem::take(&mut full), capacity)
        };
        Index {
            entries,
            full,
            outgrown: Vec::new(),
            len: 0,
            grows_past,
            keys: keys.map(|key| key | 1),
        }
    }

    #[inline(always)]
    pub fn hash(&self, key: &Key) -> Hash {
        let mix = |a: u64, b: u64| {
            let product = u128::from(a) * u128::from(b);
            (product >> 64) as u64 ^ product as u64
        };
        let [upper, lower, rest] = key.words();
        let remote =
            if upper == 0 { lower } else { mix(upper ^ self.keys[2], lower ^ self.keys[3]) };
        // The last product spreads neighbouring ports over the top bits, which choose the entry.
        let mixed = mix(remote ^ self.keys[0], rest ^ self.keys[1]);
        Hash((mixed.wrapping_mul(self.keys[3]) >> 32) as u32)
    }

    #[inline]
    fn home(&self, hash: Hash) -> usize {
        ((u64::from(hash.0) * self.entries.len() as u64) >> 32) as usize
    }

    #[inline]
    fn next(&self, index: usize) -> usize {
        if index + 1 == self.entries.len() { 0 } else { index + 1 }
    }

    #[inline]
    pub fn prefetch(&self, hash: Hash) {
        prefetch(self.entries.as_ptr().wrapping_add(self.home(hash)));
    }

    /// The first entry from `hash`'s home on that is empty or that `stop` picks.
    #[inline]
    fn probe(&self, hash: Hash, stop: impl Fn(u64) -> bool) -> usize {
        let mut index = self.home(hash);
        while self.entries[index] != EMPTY && !stop(self.entries[index]) {
            index = self.next(index);
        }
        index
    }

    /// The place with this hash that `holds_key` confirms.
    #[inline(always)]
    pub fn find(&self, hash: Hash, holds_key: impl Fn(Place) -> bool) -> Option<Place> {
        let mut index = self.home(hash);
        loop {
            match self.entries[index] {
                EMPTY => return None,
                entry if hash_of(entry) == hash && holds_key(place_of(entry)) => {
                    return Some(place_of(entry));
                }
                _ => index = self.next(index),
            }
        }
    }

    #[inline(always)]
    pub fn insert(&mut self, hash: Hash, place: Place) {
        self.len += 1;
        if self.len > self.grows_past {
            self.grow();
        }
        self.put(entry(hash, place));
    }

    #[inline]
    fn put(&mut self, entry: u64) {
        let index = self.probe(hash_of(entry), |_| false);
        self.entries[index] = entry;
    }

    #[cold]
    fn grow(&mut self) {
        if self.full.is_empty() {
            self.full = vec![EMPTY; 2 * self.entries.len()];
        }
        self.grows_past = self.full.len() - self.full.len() / 4;
        let small = std::mem::replace(&mut self.entries, std::mem::take(&mut self.full));
        small.iter().filter(|entry| **entry != EMPTY).for_each(|entry| self.put(*entry));
        // Freeing it could make a system call.
        self.outgrown = small;
    }

    #[inline]
    pub fn relocate(&mut self, hash: Hash, from: Place, to: Place) {
        let index = self.probe(hash, |found| found == entry(hash, from));
        self.entries[index] = entry(hash, to);
    }

    /// Later entries shift back into the gap, so there are no tombstones to slow a long run down.
    #[inline(always)]
    pub fn remove(&mut self, hash: Hash, place: Place) {
        let mut gap = self.probe(hash, |found| found == entry(hash, place));
        let mut index = self.next(gap);
        while self.entries[index] != EMPTY {
            let home = self.home(hash_of(self.entries[index]));
            if index.wrapping_sub(home) >= index.wrapping_sub(gap) {
                self.entries[gap] = self.entries[index];
                gap = index;
            }
            index = self.next(index);
        }
        self.entries[gap] = EMPTY;
        self.len -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn ports_that_collide_under_one_secret_scatter_under_another() {
        let table = |secret| {
            let secret = crate::secret::Secret::new(secret);
            Index::new(1000, [0, 1, 2, 3].map(|purpose| secret.derive(purpose)))
        };
        let home = |table: &Index, remote_port| {
            table.home(table.hash(&Key {
                remote: Ip::v4(1),
                local: 2,
                local_port: 80,
                remote_port,
            }))
        };
        let known = table(0);
        let chosen: Vec<_> = (0..=u16::MAX).filter(|port| home(&known, *port) == 0).collect();
        assert!(chosen.len() > 20);
        for other in (1..50).map(table) {
            let homes: std::collections::HashSet<_> =
                chosen.iter().map(|port| home(&other, *port)).collect();
            assert!(homes.len() > chosen.len() * 3 / 4);
        }
    }

    #[test]
    fn a_table_keeps_its_entries_as_it_grows_to_its_capacity() {
        let all = || (0..50_000u32).map(|i| (Hash(i.wrapping_mul(0x9e37_79b9)), Place::Slot(i)));
        let mut table = Index::new(all().count(), [0; 4]);
        for (hash, place) in all() {
            table.insert(hash, place);
            table.remove(hash, place);
        }
        assert_eq!(table.entries.len(), SMALL);
        all().for_each(|(hash, place)| table.insert(hash, place));
        assert!(all().all(|(hash, place)| table.find(hash, |found| found == place) == Some(place)));
    }

    #[test]
    fn a_table_with_nothing_reserved_grows_as_it_fills() {
        let all = || (0..5_000u32).map(|i| (Hash(i.wrapping_mul(0x9e37_79b9)), Place::Slot(i)));
        let mut table = Index::new(0, [0; 4]);
        all().for_each(|(hash, place)| table.insert(hash, place));
        assert_eq!(table.entries.len(), 8192);
        assert!(all().all(|(hash, place)| table.find(hash, |found| found == place) == Some(place)));
    }

    proptest! {
        #[test]
        fn every_entry_is_found_until_it_is_removed(hashes in prop::collection::vec(any::<u32>(), 1..40), order in any::<u64>()) {
            let mut table = Index::new(hashes.len(), [0; 4]);
            // Crowding the hashes at both ends makes runs that wrap around.
            let crowded = hashes.iter().map(|hash| Hash((hash >> 2).wrapping_sub(1 << 29)));
            let mut live: Vec<_> = crowded.zip(0..).map(|(hash, i)| (hash, Place::Slot(i))).collect();
            for (hash, place) in &live {
                table.insert(*hash, *place);
            }
            while !live.is_empty() {
                let (hash, place) = live.swap_remove(order as usize % live.len());
                table.remove(hash, place);
                prop_assert_eq!(table.find(hash, |found| found == place), None);
                for (hash, place) in &live {
                    prop_assert_eq!(table.find(*hash, |found| found == *place), Some(*place));
                }
            }
        }
    }
}
