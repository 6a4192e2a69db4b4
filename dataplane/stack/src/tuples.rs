//! What a new connection draws from the secret: its ports (RFC 6056), its initial sequence number
//! (RFC 6528) and its timestamp offset.

use std::hash::Hasher;
use std::ops::RangeInclusive;

use siphasher::sip::SipHasher13;

use crate::table::Key;
use crate::{AddressRange, Instant, Ip};

/// Targets share this many cursors (RFC 6056 §3.3.4).
const CURSORS: usize = 256;

#[derive(Clone, Copy)]
pub(crate) struct Secret(SipHasher13);

impl Secret {
    pub fn new(secret: u128) -> Secret {
        Secret(SipHasher13::new_with_key(&secret.to_le_bytes()))
    }

    #[inline]
    pub fn digest<const N: usize>(&self, words: [u64; N]) -> u64 {
        let mut hasher = self.0;
        words.into_iter().for_each(|word| hasher.write_u64(word));
        hasher.finish()
    }

    /// An independent value for each `purpose`. No connection has this key, whose peer is multicast.
    pub fn derive(&self, purpose: u64) -> u64 {
        self.digest([u64::MAX, u64::MAX, purpose])
    }

    /// The ISN, on a clock that ticks every 4 µs, and the timestamp offset.
    #[inline]
    pub fn numbers(&self, key: &Key, now: Instant) -> (u32, u32) {
        let [upper, lower, rest] = key.words();
        // Twelve bytes take two rounds fewer than twenty-four.
        let digest = if key.remote.is_v4() {
            self.0.hash(&(u128::from(lower) << 64 | u128::from(rest)).to_le_bytes()[..12])
        } else {
            self.digest([upper, lower, rest])
        };
        ((digest as u32).wrapping_add((now.nanos() >> 12) as u32), (digest >> 32) as u32)
    }
}

/// Walks each target through every pair of local address and port, from a secret start, so that a pair
/// is used again as late as possible.
pub(crate) struct Sources {
    ports: RangeInclusive<u16>,
    /// An index into the addresses, and one into the ports.
    cursors: Box<[(u32, u32); CURSORS]>,
    multiplier: u64,
}

impl Sources {
    pub fn new(ports: RangeInclusive<u16>, secret: &Secret) -> Sources {
        let start =
            |cursor: usize| (0, (secret.derive(0x100 + cursor as u64) % ports.len() as u64) as u32);
        Sources {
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

    /// The pair that [`Sources::next`] will give.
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
