//! Divides a load among the entries of its mix, and each entry among the workers.

use std::ops::Range;

use crate::LoadSpec;
use crate::random::draw;

/// One worker's part of one entry.
#[derive(Debug, PartialEq)]
pub(super) struct Share {
    pub(super) entry: u8,
    pub(super) connections: u32,
    /// Its fraction of the whole rate.
    pub(super) rate: f64,
    /// The entry's connections that earlier workers have. Its own go on through the targets from there.
    pub(super) dealt_earlier: usize,
    /// Its place among the workers that have a part of the entry, as a fraction of the interval between its own requests.
    pub(super) phase: f64,
    pub(super) seed: u64,
    /// Its part of the load's number of requests, if that is given.
    pub(super) requests: Option<u64>,
    /// Its fraction of the bit rate.
    pub(super) bitrate: f64,
    /// The whole entry's connections, and its fraction of the bit rate.
    pub(super) entry_connections: u32,
    pub(super) entry_bitrate: f64,
    /// Its place among the workers that have a part of the entry, and their number.
    turn: (u64, u64),
}

impl Share {
    pub(super) fn numbering(&self) -> Numbering {
        Numbering { next: self.turn.0 + 1, stride: self.turn.1 }
    }
}

/// Counts from 1, and leaves out the numbers that other workers use for the same entry.
pub(super) struct Numbering {
    next: u64,
    stride: u64,
}

impl Numbering {
    #[inline]
    pub(super) fn next(&mut self) -> u64 {
        self.next += self.stride;
        self.next - self.stride
    }
}

/// The part of `total` that falls to `range`, of `0..whole`. The parts of adjoining ranges add up.
fn portion(total: u64, range: Range<u64>, whole: u64) -> u64 {
    let before = |end| (u128::from(total) * u128::from(end)).div_ceil(whole.into()) as u64;
    before(range.end) - before(range.start)
}

/// Numbers the connections entry by entry, and deals them to the workers like cards.
pub(super) fn divide(spec: &LoadSpec, worker: usize, workers: usize) -> Vec<Share> {
    let (worker, workers) = (worker as u64, workers as u64);
    let total = u64::from(spec.connections);
    let weights: u64 = spec.mix.iter().map(|entry| u64::from(entry.weight)).sum();
    let paced = spec.mix.iter().filter(|entry| entry.workload.makes_requests());
    let paced_weights: f64 = paced.map(|entry| f64::from(entry.weight)).sum();
    let streams = spec.mix.iter().filter(|entry| entry.workload.is_stream());
    let stream_weights: f64 = streams.map(|entry| f64::from(entry.weight)).sum();
    let dealt_before = |number: u64| (number + workers - 1 - worker) / workers;
    let (mut first, mut weight_so_far) = (0, 0);
    let shares = spec.mix.iter().enumerate().map(|(index, entry)| {
        weight_so_far += u64::from(entry.weight);
        let fair = (total as f64 * weight_so_far as f64 / weights as f64).round() as u64;
        let later_entries = (spec.mix.len() - 1 - index) as u64;
        let end = fair.clamp(first + 1, total - later_entries);
        let (mine, all) = (dealt_before(end) - dealt_before(first), end - first);
        let turn = (worker + workers - first % workers) % workers;
        first = end;
        let paced = entry.workload.makes_requests();
        let entry_rate = if paced { f64::from(entry.weight) / paced_weights } else { 0.0 };
        let entry_bitrate =
            if entry.workload.is_stream() { f64::from(entry.weight) / stream_weights } else { 0.0 };
        let dealt_earlier = turn * (all / workers) + turn.min(all % workers);
        let requests = spec.requests.map(|total| {
            let own_weight = weight_so_far - u64::from(entry.weight)..weight_so_far;
            portion(portion(total, own_weight, weights), dealt_earlier..dealt_earlier + mine, all)
        });
        Share {
            requests,
            entry_connections: all as u32,
            entry_bitrate,
            bitrate: entry_bitrate * mine as f64 / all as f64,
            turn: (turn, workers.min(all)),
            entry: index as u8,
            connections: mine as u32,
            rate: entry_rate * mine as f64 / all as f64,
            dealt_earlier: dealt_earlier as usize,
            phase: turn as f64 / workers.min(all) as f64,
            seed: draw(draw(spec.seed, worker), index as u64),
        }
    });
    shares.collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{MixEntry, Workload};

    proptest! {
        #[test]
        fn shares_add_up_and_no_entry_is_left_out(
            weights in prop::collection::vec(1..u32::MAX, 1..6), extra in 0..1000u32, workers in 1..9usize,
            requests in prop_oneof![1..50u64, any::<u64>()],
        ) {
            let workload = Workload::Rr { size: 1 };
            let connections = weights.len() as u32 + extra;
            let mut spec = LoadSpec::new("198.18.0.1:7".parse().unwrap(), workload.clone(), connections);
            spec.mix = weights.iter().map(|&weight| MixEntry { weight, ..MixEntry::new(workload.clone()) }).collect();
            spec.requests = Some(requests);
            let all: Vec<Share> = (0..workers).flat_map(|worker| divide(&spec, worker, workers)).collect();
            prop_assert_eq!(all.iter().map(|share| share.connections).sum::<u32>(), connections);
            prop_assert!((all.iter().map(|share| share.rate).sum::<f64>() - 1.0).abs() < 1e-9);
            let served = all.iter().filter(|share| share.connections > 0);
            prop_assert_eq!(served.filter_map(|share| share.requests).sum::<u64>(), requests);
            for entry in 0..weights.len() as u8 {
                prop_assert!(all.iter().any(|share| share.entry == entry && share.connections > 0));
            }
        }
    }
}
