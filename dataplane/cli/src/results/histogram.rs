//! Histograms in HdrHistogram's compressed V2 encoding, in base64.

use std::io::Read;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::read::ZlibDecoder;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::{Deserializer, Serializer, V2DeflateSerializer};
use serde::{Deserialize, Serialize};

/// The cookie and the length that precede the compressed part.
const OUTER_HEADER: usize = 8;
const INNER_HEADER: usize = 40;
/// A histogram of three digits has at most 56,320 counts, each of at most nine bytes.
const LONGEST_PAYLOAD: u64 = 1 << 20;
/// Far above any run, and low enough that no sum of histograms overflows.
const MOST_SAMPLES: u64 = 1 << 50;
/// Two hours in nanoseconds: beyond the last bucket that a worker has.
const LONGEST_TIME: u64 = 7_200_000_000_000;

/// A histogram of nanoseconds, as a file holds it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Encoded(String);

impl Encoded {
    pub fn new(histogram: &Histogram<u64>) -> Option<Encoded> {
        let mut bytes = Vec::new();
        V2DeflateSerializer::new().serialize(histogram, &mut bytes).ok()?;
        Some(Encoded(STANDARD.encode(bytes)))
    }

    /// The histogram, unless it is damaged.
    pub fn decode(&self) -> Option<Histogram<u64>> {
        let (compressed, mut plain) = (STANDARD.decode(&self.0).ok()?, Vec::new());
        let inflater = ZlibDecoder::new(compressed.get(OUTER_HEADER..)?);
        inflater.take(LONGEST_PAYLOAD).read_to_end(&mut plain).ok()?;
        // The library allocates whatever the header asks for, so the header is checked first.
        let (header, payload) = plain.split_first_chunk::<INNER_HEADER>()?;
        let field = |at: usize, len: usize| {
            header[at..at + len].iter().fold(0, |value, byte| value << 8 | u64::from(*byte))
        };
        let (length, digits, lowest) = (field(4, 4), field(12, 4), field(16, 8));
        // It also overflows on the largest numbers, which take nine bytes. No real count does.
        let has_huge_count = payload.windows(8).any(|bytes| bytes.iter().all(|byte| *byte >= 0x80));
        if length != payload.len() as u64 || digits != 3 || lowest != 1 || has_huge_count {
            return None;
        }
        let histogram: Histogram<u64> = Deserializer::new().deserialize(&mut &plain[..]).ok()?;
        (histogram.len() <= MOST_SAMPLES && histogram.max() <= LONGEST_TIME).then_some(histogram)
    }
}

/// The sum of `parts`, unless one is missing or damaged.
pub fn sum(parts: [&Option<Encoded>; 2]) -> Option<Histogram<u64>> {
    let mut sum = Histogram::new(3).ok()?;
    for part in parts {
        sum.add(part.as_ref()?.decode()?).ok()?;
    }
    Some(sum)
}

/// The time in microseconds that this share of a histogram of nanoseconds did not exceed.
pub fn quantile(histogram: &Histogram<u64>, share: f64) -> f64 {
    if histogram.is_empty() { 0.0 } else { histogram.value_at_quantile(share) as f64 / 1e3 }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::write::ZlibEncoder;
    use hdrhistogram::serialization::V2Serializer;

    use super::*;

    /// A histogram of one sample, with `change` made to its bytes before they are compressed.
    fn changed(change: impl FnOnce(&mut Vec<u8>)) -> Option<Histogram<u64>> {
        let (mut histogram, mut plain) = (Histogram::<u64>::new(3).unwrap(), Vec::new());
        histogram.record(5).unwrap();
        V2Serializer::new().serialize(&histogram, &mut plain).unwrap();
        change(&mut plain);
        let mut deflater = ZlibEncoder::new(vec![0; OUTER_HEADER], Default::default());
        deflater.write_all(&plain).unwrap();
        Encoded(STANDARD.encode(deflater.finish().unwrap())).decode()
    }

    fn with_payload(payload: &[u8]) -> Option<Histogram<u64>> {
        changed(|plain| {
            plain.truncate(INNER_HEADER);
            plain[4..8].copy_from_slice(&(payload.len() as u32).to_be_bytes());
            plain.extend(payload);
        })
    }

    #[test]
    fn a_header_that_asks_for_more_than_a_run_could_write_is_refused() {
        assert_eq!(changed(|_| {}).unwrap().max(), 5);
        assert!(changed(|plain| plain[4..8].fill(0xff)).is_none());
        assert!(changed(|plain| plain[15] = 5).is_none());
        assert!(changed(|plain| plain[16] = 0x7f).is_none());
    }

    #[test]
    fn counts_that_would_overflow_or_lie_beyond_the_range_are_refused() {
        let huge = [[0xfe].as_slice(), &[0xff; 8]].concat();
        assert!(with_payload(&huge.repeat(3)).is_none());
        assert!(with_payload(&[0xff; 27]).is_none());
        for first in [0xfe, 0xff] {
            let largest = [[first].as_slice(), &[0xff; 6], &[0x7f]].concat();
            assert!(with_payload(&[largest.repeat(1000), vec![2]].concat()).is_none());
        }
        assert!(with_payload(&vec![2; 2 << 20]).is_none());
    }
}
