//! Signing and checking SYN cookies.
//!
//! A cookie is the SYN's offer and 22 bits of a keyed hash of the offer, the ports, the peer's ISN and
//! the time. Cookies are accepted only while some are being sent, so a guess is of use only in a flood.

use tidemark_tcp::Offer;

use crate::Instant;
use crate::secret::Secret;
use crate::table::index::Key;

/// A cookie is good in its own period and the next. A period is 2^35 ns, about 34 s.
const PERIOD: u32 = 35;

pub(super) struct Cookies {
    secret: Secret,
    /// The period in which a cookie was last sent.
    last_sent: Option<u64>,
}

impl Cookies {
    pub fn new(secret: &Secret) -> Cookies {
        let key = u128::from(secret.derive(0x10)) << 64 | u128::from(secret.derive(0x11));
        Cookies { secret: Secret::new(key), last_sent: None }
    }

    fn sign(&self, key: &Key, peer_isn: u32, offer: Offer, period: u64) -> u32 {
        let [a, b, c] = key.words();
        let digest = self.secret.digest([
            a,
            b,
            c,
            u64::from(peer_isn) << 32 | u64::from(offer.bits()),
            period,
        ]);
        (digest as u32) << Offer::BITS | offer.bits()
    }

    pub fn make(&mut self, key: &Key, peer_isn: u32, offer: Offer, now: Instant) -> u32 {
        let period = now.nanos() >> PERIOD;
        self.last_sent = Some(period);
        self.sign(key, peer_isn, offer, period)
    }

    /// Whether any cookie that was sent could still be good.
    pub fn are_out(&self, now: Instant) -> bool {
        self.last_sent.is_some_and(|period| now.nanos() >> PERIOD <= period + 1)
    }

    pub fn check(&self, key: &Key, peer_isn: u32, cookie: u32, now: Instant) -> Option<Offer> {
        let (offer, period) = (Offer::from_bits(cookie), now.nanos() >> PERIOD);
        [period, period.wrapping_sub(1)]
            .into_iter()
            .any(|it| self.sign(key, peer_isn, offer, it) == cookie)
            .then_some(offer)
    }
}
