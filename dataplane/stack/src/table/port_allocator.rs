//! Choosing a local address and port for an active open (RFC 6056).

use std::ops::RangeInclusive;

use super::index::Key;
use crate::secret::Secret;
use crate::{AddressRange, Ip};

/// Targets share this many cursors (RFC 6056 §3.3.4).
const CURSORS: usize = 256;

/// Walks each target through every pair of local address and port, from a secret start, so that a pair
/// is used again as late as possible.
pub(crate) struct PortAllocator {
    ports: RangeInclusive<u16>,
    /// An index into the addresses, and one into the ports.
    cursors: Box<[(u32, u32); CURSORS]>,
    multiplier: u64,
}

impl PortAllocator {
    pub fn new(ports: RangeInclusive<u16>, secret: &Secret) -> PortAllocator {
        let start =
            |cursor: usize| (0, (secret.derive(0x100 + cursor as u64) % ports.len() as u64) as u32);
        PortAllocator {
            cursors: Box::new(std::array::from_fn(start)),
            multiplier: secret.derive(0xff) | 1,
            ports,
        }
    }

    /// How many pairs there are.
    #[inline]
    pub fn count(&self, range: &AddressRange) -> u64 {
        self.ports.len() as u64 * u64::from(range.count())
    }

    #[inline]
    fn cursor(&self, remote: Ip, remote_port: u16) -> usize {
        ((remote.halves().1 ^ u64::from(remote_port) << 48).wrapping_mul(self.multiplier) >> 56)
            as usize
    }

    /// The pair that [`PortAllocator::next`] will give.
    #[inline]
    pub fn peek(&self, range: &AddressRange, remote: Ip, remote_port: u16) -> Key {
        let (address, port) = self.cursors[self.cursor(remote, remote_port)];
        let local = range.nth(address.min(range.count() - 1)).low();
        Key { remote, local, local_port: self.ports.start() + port as u16, remote_port }
    }

    #[inline]
    pub fn next(&mut self, range: &AddressRange, remote: Ip, remote_port: u16) -> Key {
        let key = self.peek(range, remote, remote_port);
        let (address, port) = &mut self.cursors[self.cursor(remote, remote_port)];
        *address += 1;
        if *address >= range.count() {
            (*address, *port) =
                (0, if *port + 1 == self.ports.len() as u32 { 0 } else { *port + 1 });
        }
        key
    }
}
