//! How long one flow's packets waited in the queue.

use std::collections::BTreeMap;

use tidemark_stack::Span;

use crate::Delays;

/// [`Delays`] keeps three digits by splitting each power of two into this many buckets.
const OCTAVE: u64 = 1024;
const PAGE: u64 = 16;

/// The buckets of a [`Delays`], in pages that exist only once they are used. A whole histogram takes
/// over 100 kB, and one flow's waits fall in a small part of it.
#[derive(Default)]
pub(super) struct Waits {
    pages: BTreeMap<u64, Box<[u64; PAGE as usize]>>,
}

impl Waits {
    pub fn record(&mut self, wait: Span) {
        let shift = (wait.nanos() / OCTAVE).max(1).ilog2();
        let bucket = u64::from(shift) * OCTAVE + (wait.nanos() >> shift);
        self.pages.entry(bucket / PAGE).or_default()[(bucket % PAGE) as usize] += 1;
    }

    pub fn add_to(&self, delays: &mut Delays) {
        let buckets = self.pages.iter().flat_map(|(page, counts)| (page * PAGE..).zip(**counts));
        for (bucket, count) in buckets.filter(|(_, count)| *count > 0) {
            let shift = (bucket / OCTAVE).saturating_sub(1);
            delays.record(Span::from_nanos((bucket - shift * OCTAVE) << shift), count);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_precision_is_lost_on_the_way_to_the_histogram() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut waits, mut direct, mut paged) =
            (Waits::default(), Delays::default(), Delays::default());
        for _ in 0..20_000 {
            let wait = Span::from_nanos(rng.u64(..) >> rng.u32(8..64));
            waits.record(wait);
            direct.record(wait, 1);
        }
        waits.add_to(&mut paged);
        assert!(paged == direct);
        assert_eq!((paged.mean(), paged.max()), (direct.mean(), direct.max()));
    }
}
