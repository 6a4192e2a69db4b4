//! Proportional Rate Reduction, with the slow-start reduction bound (RFC 6937 §3).

#[derive(Default)]
pub(crate) struct Prr {
    delivered: u64,
    out: u64,
    /// RecoverFS.
    flight_at_start: u64,
    /// What is left of sndcnt.
    quota: u64,
}

impl Prr {
    pub fn new(flight_size: u64) -> Prr {
        Prr { flight_at_start: flight_size.max(1), ..Prr::default() }
    }

    pub fn on_ack(&mut self, delivered: u64, pipe: u64, ssthresh: u64, mss: u64) {
        self.delivered += delivered;
        self.quota = if pipe > ssthresh {
            let share = u128::from(self.delivered) * u128::from(ssthresh);
            // CEIL is to a whole segment, as in the examples of §3.1.
            let due = (share.div_ceil(self.flight_at_start.into()) as u64).saturating_sub(self.out);
            due.next_multiple_of(mss)
        } else {
            let limit = self.delivered.saturating_sub(self.out).max(delivered) + mss;
            (ssthresh - pipe).min(limit)
        };
    }

    pub fn allows(&self, len: u64) -> bool {
        len <= self.quota
    }

    pub fn on_sent(&mut self, len: u64) {
        self.out += len;
        self.quota = self.quota.saturating_sub(len);
    }
}
