//! What a path did: the truth that the hosts' own counters are compared with.

use std::ops::AddAssign;

use hdrhistogram::Histogram;
use tidemark_stack::Span;

macro_rules! tally {
    ($($(#[$doc:meta])+ $field:ident,)+) => {
        /// What became of the TCP packets in one direction.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Tally {
            $($(#[$doc])+ pub $field: u64,)+
        }

        impl Tally {
            /// Every count with its name.
            pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$((stringify!($field), self.$field)),+].into_iter()
            }
        }

        impl AddAssign for Tally {
            fn add_assign(&mut self, other: Tally) {
                $(self.$field += other.$field;)+
            }
        }
    };
}

tally! {
    /// Packets that entered the path.
    packets,
    /// Those of them that carried data.
    data_packets,
    /// Packets that left the queue for the receiver.
    forwarded,
    /// Packets that left marked CE.
    marked,
    /// Payload bytes in those packets.
    marked_bytes,
    /// Packets that the loss model took.
    lost,
    /// Packets that found the queue full.
    overflowed,
    /// Packets that the AQM dropped.
    aqm_dropped,
    /// Packets larger than the MTU.
    too_big,
    /// ACKs that thinning removed.
    thinned,
    /// Packets that a middlebox dropped.
    filtered,
    /// Packets whose ECN field a middlebox cleared.
    bleached,
    /// Packets whose AccECN option or ACE field a middlebox changed.
    rewritten,
    /// Packets that lost an option to [`Strip`](crate::Strip).
    stripped,
    /// Packets that were cut into smaller ones.
    split,
    /// Packets that were joined to the one before.
    merged,
    /// Packets that were held back.
    reordered,
    /// Packets that arrived twice.
    duplicated,
    /// Packets that arrived damaged.
    corrupted,
}

/// A distribution of delays, to three significant digits.
#[derive(Clone, Debug, PartialEq)]
pub struct Delays(Histogram<u64>);

impl Default for Delays {
    fn default() -> Delays {
        Delays(Histogram::new(3).expect("three digits is a valid precision"))
    }
}

impl Delays {
    pub(crate) fn record(&mut self, delay: Span, packets: u64) {
        if self.0.record_n(delay.nanos(), packets).is_err() {
            self.0.saturating_record_n(delay.nanos(), packets);
        }
    }

    /// The delay that this share of packets, from 0 to 1, did not exceed.
    pub fn quantile(&self, share: f64) -> Span {
        Span::from_nanos(self.0.value_at_quantile(share))
    }

    /// The mean.
    pub fn mean(&self) -> Span {
        Span::from_nanos(self.0.mean() as u64)
    }

    /// The longest.
    pub fn max(&self) -> Span {
        Span::from_nanos(self.0.max())
    }
}

/// One direction of a path, for one flow or for all.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// Counts since the start of the run.
    pub tally: Tally,
    /// The share of the measured time that the link spent sending, if it has a rate.
    pub utilisation: Option<f64>,
    /// How long packets waited before their first bit was sent, over the measured time.
    pub queue_delay: Delays,
}

/// Jain's fairness index: 1 when all the rates are equal, and 1/n when one of n has everything.
pub fn jain_index(rates: &[f64]) -> f64 {
    let sum: f64 = rates.iter().sum();
    let squares: f64 = rates.iter().map(|rate| rate * rate).sum();
    if squares == 0.0 { 1.0 } else { sum * sum / (rates.len() as f64 * squares) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jain_index_runs_from_one_over_n_to_one() {
        assert_eq!(jain_index(&[3.0, 3.0]), 1.0);
        assert_eq!(jain_index(&[8.0, 0.0, 0.0, 0.0]), 0.25);
        assert_eq!(jain_index(&[2.0, 1.0]), 0.9);
    }
}
