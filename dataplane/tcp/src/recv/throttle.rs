//! Limits the answers to bad segments (RFC 5961 §7).

use crate::Instant;

/// Each connection has its own throttle, since a shared count would tell an attacker which guesses
/// hit a connection.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Throttle {
    /// The period modulo 16, and in the low four bits, the answers given in it.
    tally: u8,
}

impl Throttle {
    const PER_PERIOD: u8 = 8;
    /// 2^29 ns, about half a second.
    const PERIOD: u32 = 29;

    pub fn allows(&mut self, now: Instant) -> bool {
        let period = ((now.nanos() >> Throttle::PERIOD) as u8) << 4;
        let used = if self.tally & 0xf0 == period { self.tally & 0xf } else { 0 };
        let allowed = used < Throttle::PER_PERIOD;
        self.tally = period | (used + u8::from(allowed));
        allowed
    }
}
