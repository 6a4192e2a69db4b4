//! A distribution of times, stored for speed or for size.

use std::sync::OnceLock;

use hdrhistogram::Histogram;

/// The longest time that a histogram tells apart: one hour, in nanoseconds.
const LONGEST: u64 = 3_600_000_000_000;
/// The leading bits of a time that a histogram with three significant digits keeps.
const SIGNIFICANT_BITS: u32 = 11;

/// The buckets that a sparse distribution allocates together.
const PAGE: usize = 64;

/// Nanoseconds, to three significant digits.
#[derive(Clone, Debug)]
pub(crate) enum Times {
    /// A counter for every bucket: 270 kB, and recording allocates nothing.
    Dense(Histogram<u64>),
    /// Only the pages of buckets in use.
    Sparse(Box<Buckets>),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Buckets {
    /// The count of each bucket, in the order of their times.
    pages: Vec<Option<Box<[u64; PAGE]>>>,
    /// The same as a histogram, from when one is asked for until the next change.
    expanded: OnceLock<Histogram<u64>>,
}

fn empty_histogram() -> Histogram<u64> {
    Histogram::new_with_max(LONGEST, 3).expect("the bounds are valid")
}

impl Buckets {
    #[inline(never)]
    fn record(&mut self, nanos: u64, count: u64) {
        let nanos = nanos.min(LONGEST);
        let dropped = (u64::BITS - nanos.leading_zeros()).saturating_sub(SIGNIFICANT_BITS);
        let bucket = ((dropped as usize) << (SIGNIFICANT_BITS - 1)) + (nanos >> dropped) as usize;
        if bucket / PAGE >= self.pages.len() {
            self.pages.resize(bucket / PAGE + 1, None);
        }
        let page = self.pages[bucket / PAGE].get_or_insert_with(|| Box::new([0; PAGE]));
        let total = &mut page[bucket % PAGE];
        *total = total.saturating_add(count);
        self.expanded.take();
    }

    /// The lowest time of each bucket in use, and its count.
    fn counts(&self) -> impl Iterator<Item = (u64, u64)> {
        let pages = self.pages.iter().enumerate();
        let buckets = pages.flat_map(|(number, page)| {
            (number * PAGE..).zip(page.iter().flat_map(|page| page.iter().copied()))
        });
        buckets.filter(|(_, count)| *count > 0).map(|(bucket, count)| {
            let dropped = (bucket >> (SIGNIFICANT_BITS - 1)).saturating_sub(1);
            (((bucket - (dropped << (SIGNIFICANT_BITS - 1))) as u64) << dropped, count)
        })
    }

    fn expand(&self) -> Histogram<u64> {
        let mut histogram = empty_histogram();
        self.counts().for_each(|(nanos, count)| histogram.saturating_record_n(nanos, count));
        histogram
    }
}

impl Times {
    pub fn dense() -> Times {
        Times::Dense(empty_histogram())
    }

    pub fn sparse() -> Times {
        Times::Sparse(Box::default())
    }

    #[inline]
    pub fn record(&mut self, nanos: u64, count: u64) {
        match self {
            Times::Dense(histogram) => histogram.saturating_record_n(nanos, count),
            Times::Sparse(buckets) => buckets.record(nanos, count),
        }
    }

    pub fn histogram(&self) -> &Histogram<u64> {
        match self {
            Times::Dense(histogram) => histogram,
            Times::Sparse(buckets) => buckets.expanded.get_or_init(|| buckets.expand()),
        }
    }

    pub fn clear(&mut self) {
        match self {
            Times::Dense(histogram) if histogram.is_empty() => {}
            Times::Dense(histogram) => histogram.reset(),
            Times::Sparse(buckets) => **buckets = Buckets::default(),
        }
    }

    pub fn add(&mut self, other: &Times) {
        match (self, other) {
            (Times::Dense(mine), Times::Dense(theirs)) => {
                mine.add(theirs).expect("all histograms have the same bounds")
            }
            (mine, Times::Dense(theirs)) => theirs.iter_recorded().for_each(|bucket| {
                mine.record(bucket.value_iterated_to(), bucket.count_at_value())
            }),
            (mine, Times::Sparse(theirs)) => {
                theirs.counts().for_each(|(nanos, count)| mine.record(nanos, count))
            }
        }
    }
}

impl PartialEq for Times {
    fn eq(&self, other: &Times) -> bool {
        self.histogram() == other.histogram()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]
        #[test]
        fn both_forms_hold_the_same_histogram(
            times in prop::collection::vec((0..LONGEST, 0..42u32, 1..1000u64), 1..50),
        ) {
            let mut forms = [Times::dense(), Times::sparse()];
            for (nanos, shift, count) in times {
                forms.iter_mut().for_each(|form| form.record(nanos >> shift, count));
                prop_assert_eq!(forms[0].histogram().len(), forms[1].histogram().len());
            }
            for part in &forms {
                for mut sum in [Times::dense(), Times::sparse()] {
                    sum.add(part);
                    prop_assert!(sum == forms[0]);
                }
            }
        }
    }
}
