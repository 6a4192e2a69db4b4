//! Choosing a local address and port for an active open (RFC 6056).
//!
//! The replies must hash to this worker. The Toeplitz hash is linear, so a port's share of it sorts
//! the ports once and for all into classes, one for each entry of the redirection table. The addresses'
//! share then says which class leads to which entry, and no port has to be tried in vain.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use super::index::Key;
use crate::Ip;
use crate::link::addresses::Addresses;
use crate::secret::Secret;
use crate::steering::Shard;

/// Targets that were not named beforehand share this many cursors (RFC 6056 §3.3.4).
const CURSORS: usize = 256;

/// The ports of one address family, by their share of the hash.
struct Classes {
    ports: Vec<u16>,
    /// Where each class starts in `ports`, and where the last ends.
    starts: Vec<u32>,
    /// The size of the largest.
    largest: u32,
}

impl Classes {
    /// `None` if most of the `count` classes would be empty, as they are for a narrow range of ports.
    fn new(
        ports: &RangeInclusive<u16>,
        count: usize,
        class: impl Fn(u16) -> usize,
    ) -> Option<Classes> {
        let mut ports: Vec<_> = ports.clone().collect();
        ports.sort_by_cached_key(|port| class(*port));
        let start = |wanted| ports.partition_point(|port| class(*port) < wanted) as u32;
        let starts: Vec<_> = (0..=count).map(start).collect();
        let sizes = || starts.windows(2).map(|ends| ends[1] - ends[0]);
        let (largest, used) = (sizes().max()?, sizes().filter(|size| *size > 0).count());
        (2 * used > count).then_some(Classes { ports, starts, largest })
    }

    #[inline]
    fn port(&self, class: usize, rank: u32) -> Option<u16> {
        let at = self.starts[class] + rank;
        (at < self.starts[class + 1]).then(|| self.ports[at as usize])
    }
}

/// The entries of the redirection table that name this worker, and the classes for IPv6 and IPv4.
struct Steered {
    entries: Vec<u32>,
    mask: usize,
    classes: [Option<Classes>; 2],
}

impl Steered {
    /// `None` for a worker that is alone, and for a table whose size is no power of two.
    fn new(ports: &RangeInclusive<u16>, shard: &Shard) -> Option<Steered> {
        let (entries, count) =
            shard.entries().filter(|(ours, all)| !ours.is_empty() && all.is_power_of_two())?;
        let classes = [Ip::UNSPECIFIED, Ip::v4(0)].map(|zero| {
            Classes::new(ports, count, |port| shard.hash((zero, 0), (zero, port)) as usize % count)
        });
        Some(Steered { entries, mask: count - 1, classes })
    }
}

/// A place in the walk. The address moves fastest, and the rank slowest.
#[derive(Clone, Copy)]
struct Cursor {
    address: u32,
    entry: u32,
    /// The port's place in its class, or in the range.
    rank: u32,
}

/// Walks each target through every pair of local address and port, from a secret start, so that a pair
/// is used again as late as possible.
pub(crate) struct PortAllocator {
    ports: RangeInclusive<u16>,
    steered: Option<Steered>,
    /// The shared cursors, and then one for each of `targets`.
    cursors: Vec<Cursor>,
    /// In order.
    targets: Vec<(Ip, u16)>,
    multiplier: u64,
}

impl PortAllocator {
    pub fn new(ports: RangeInclusive<u16>, shard: &Shard, secret: &Secret) -> PortAllocator {
        let start = |cursor: usize| {
            let rank = (secret.derive(0x100 + cursor as u64) % ports.len() as u64) as u32;
            Cursor { address: 0, entry: 0, rank }
        };
        PortAllocator {
            steered: Steered::new(&ports, shard),
            cursors: (0..CURSORS).map(start).collect(),
            targets: Vec::new(),
            multiplier: secret.derive(0xff) | 1,
            ports,
        }
    }

    /// Gives each of `targets` a cursor of its own. The cursors of all targets and workers start at even
    /// distances among the `addresses` of their family.
    pub fn spread(
        &mut self,
        mut targets: Vec<(Ip, u16)>,
        addresses: impl Fn(Ip) -> u32,
        shard: &Shard,
    ) {
        let mut seen = BTreeSet::new();
        targets.retain(|target| seen.insert(*target));
        let (v4, v6): (Vec<_>, Vec<_>) = targets.into_iter().partition(|(ip, _)| ip.is_v4());
        let (workers, mut placed) = (shard.workers() as u128, Vec::new());
        for family in [v4, v6] {
            let count = family.len() as u128;
            for (index, (ip, port)) in (0..).zip(family) {
                let addresses = u128::from(addresses(ip).max(1));
                // With more targets than addresses, the first few connections must differ too.
                let address = match count >= addresses {
                    true => index % addresses,
                    false => {
                        (index * workers + shard.index() as u128) * addresses / (count * workers)
                    }
                };
                let shared = self.cursors[self.shared_cursor(ip, port)];
                placed.push(((ip, port), Cursor { address: address as u32, ..shared }));
            }
        }
        placed.sort_unstable_by_key(|(target, _)| *target);
        self.targets = placed.iter().map(|(target, _)| *target).collect();
        self.cursors.splice(CURSORS.., placed.into_iter().map(|(_, cursor)| cursor));
    }

    #[inline(always)]
    fn shared_cursor(&self, remote: Ip, port: u16) -> usize {
        ((remote.halves().1 ^ u64::from(port) << 48).wrapping_mul(self.multiplier) >> 56) as usize
    }

    /// The index of a target's cursor.
    #[inline(always)]
    pub fn cursor(&self, remote: Ip, port: u16) -> usize {
        let own = match self.targets[..] {
            [only] if only == (remote, port) => Ok(0),
            _ => self.targets.binary_search(&(remote, port)),
        };
        own.map_or_else(|_| self.shared_cursor(remote, port), |index| CURSORS + index)
    }

    #[inline(always)]
    fn classes(&self, remote: Ip) -> Option<(&Steered, &Classes)> {
        let steered = self.steered.as_ref()?;
        Some((steered, steered.classes[usize::from(remote.is_v4())].as_ref()?))
    }

    /// How many entries and ranks the walk has.
    #[inline(always)]
    fn extent(&self, remote: Ip) -> (u32, u32) {
        let all = u32::from(self.ports.end() - self.ports.start()) + 1;
        self.classes(remote)
            .map_or((1, all), |(it, classes)| (it.entries.len() as u32, classes.largest))
    }

    /// After this many steps, the walk repeats itself.
    #[inline]
    pub fn steps(&self, sources: &Addresses, remote: Ip) -> u64 {
        let (entries, ranks) = self.extent(remote);
        u64::from(entries) * u64::from(ranks) * u64::from(sources.source_count())
    }

    /// Takes one step, and gives its pair if the replies to that come to this worker.
    #[inline(always)]
    pub fn next(
        &mut self,
        cursor: usize,
        sources: &Addresses,
        shard: &Shard,
        (remote, remote_port): (Ip, u16),
    ) -> Option<Key> {
        let (entries, ranks) = self.extent(remote);
        let cursor = &mut self.cursors[cursor];
        // A cursor may last have served the other family, whose walk has another extent.
        if cursor.address >= sources.source_count() {
            (cursor.address, cursor.entry) = (0, cursor.entry + 1);
        }
        if cursor.entry >= entries {
            (cursor.entry, cursor.rank) = (0, cursor.rank + 1);
        }
        if cursor.rank >= ranks {
            cursor.rank %= ranks;
        }
        let Cursor { address, entry, rank } = *cursor;
        cursor.address += 1;

        let (local, number) = sources.source(address);
        let local_port = match self.classes(remote) {
            Some((steered, classes)) => {
                let others = shard.hash((remote, remote_port), (local, 0));
                classes.port(
                    (others ^ steered.entries[entry as usize]) as usize & steered.mask,
                    rank,
                )?
            }
            None => Some(self.ports.start() + rank as u16).filter(|port| {
                shard.other_owner((remote, remote_port), (local, *port)).is_none()
            })?,
        };
        Some(Key { remote, local: number, local_port, remote_port })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{AddressRange, Steering, WorkerLink};
    use tidemark_wire::toeplitz::DEFAULT_KEY;

    #[test]
    fn a_walk_gives_every_pair_whose_replies_come_to_its_worker_once() {
        let uneven =
            Steering::new(&DEFAULT_KEY, (0..384).map(|entry| entry % 3).collect()).unwrap();
        let symmetric =
            Steering::new(&[0x6d, 0x5a].repeat(20), (0..128).map(|it| it % 4).collect()).unwrap();
        let steerings = [
            (Steering::software(1), 1),
            (Steering::software(16), 16),
            (Steering::software(3), 3),
            (uneven, 3),
            (symmetric, 4),
        ];
        let families = [
            ("198.18.1.1-198.18.1.3/16", "198.18.0.1"),
            ("2001:db8::2-2001:db8::3/64", "2001:db8::1"),
        ];
        for (steering, workers) in steerings {
            let links = WorkerLink::<Vec<u8>>::group(steering.clone(), workers);
            for (ports, (range, remote)) in [1024..=9000, 5000..=5040]
                .into_iter()
                .flat_map(|it| families.map(|family| (it.clone(), family)))
            {
                let (range, remote): (AddressRange, _) =
                    (range.parse().unwrap(), Ip::from(remote.parse::<std::net::IpAddr>().unwrap()));
                let (worker, shard) = (workers - 1, links[workers - 1].shard());
                let mut allocator = PortAllocator::new(ports.clone(), shard, &Secret::new(7));
                let sources = Addresses::new(&[range], remote.with_low(0));
                allocator.spread(vec![(remote, 79), (remote, 80)], |_| range.count(), shard);
                let cursor = allocator.cursor(remote, 80);
                let walk = (0..allocator.steps(&sources, remote))
                    .filter_map(|_| allocator.next(cursor, &sources, shard, (remote, 80)));
                let low = |key: Key| sources.main().address(key.local).low();
                let mut walked: Vec<_> = walk.map(|key| (low(key), key.local_port)).collect();
                walked.sort_unstable();
                let all = (0..range.count())
                    .flat_map(|nth| ports.clone().map(move |port| (range.nth(nth), port)));
                let ours: BTreeSet<_> = all
                    .filter(|local| steering.queue((remote, 80), *local) == worker)
                    .map(|(ip, port)| (ip.low(), port))
                    .collect();
                assert!(walked.into_iter().eq(ours), "{workers} workers, {ports:?}, {range}");
            }
        }
    }
}
