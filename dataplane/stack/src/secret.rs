//! The worker's secret, and the initial sequence numbers (RFC 6528) and timestamp offsets that it gives.

use std::hash::Hasher;

use siphasher::sip::SipHasher13;

use crate::Instant;
use crate::table::index::Key;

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

    /// An independent value for each `purpose`. The words look like a key whose peer is multicast,
    /// which no connection has.
    pub fn derive(&self, purpose: u64) -> u64 {
        self.digest([u64::MAX, u64::MAX, purpose])
    }

    /// The ISN, on a clock that ticks every 4 µs, and the timestamp offset.
    #[inline(always)]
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
