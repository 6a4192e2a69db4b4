//! The `rr` and `crr` workloads: some bytes, and as many back.

use super::SerialProtocol;
use crate::load::flow::{Flow, Outcome};
use crate::payload::{NOISE, PATTERN};
use crate::stream::Stream;
use crate::{Counter, LoadSpec, Results};

pub(in crate::load) struct Echo {
    size: u64,
    verify: bool,
    seed: u64,
}

impl Echo {
    pub(in crate::load) fn new(size: u64, spec: &LoadSpec, seed: u64) -> Echo {
        Echo { size, verify: spec.verify, seed }
    }

    /// Where a verified request starts in the noise. It differs between connections and between
    /// requests, so that an echo of the wrong one shows.
    #[inline(always)]
    fn offset(&self, stream: &mut impl Stream<Flow>) -> u64 {
        Flow::salt(stream, self.seed) >> 32
    }
}

impl SerialProtocol for Echo {
    #[inline(always)]
    fn send(&self, stream: &mut impl Stream<Flow>) -> Option<u64> {
        let is_queued = if self.verify {
            let offset = self.offset(stream);
            NOISE.send(stream, offset, self.size)
        } else {
            PATTERN.send(stream, 0, self.size)
        };
        is_queued.then_some(self.size)
    }

    #[inline(always)]
    fn receive(
        &mut self,
        stream: &mut impl Stream<Flow>,
        bytes: &[u8],
        results: &mut Results,
    ) -> Outcome {
        let before = stream.data().progress;
        let received = before + bytes.len() as u64;
        stream.data().progress = received;
        if received > self.size
            || (self.verify
                && !NOISE.verify(self.offset(stream) + before, bytes, &mut results.counters))
        {
            Outcome::Failed(Counter::RequestCorrupt)
        } else if received == self.size {
            Outcome::Complete
        } else {
            Outcome::Pending
        }
    }

    fn judge_surplus(&self, _: &[u8]) -> Option<Counter> {
        Some(Counter::RequestCorrupt)
    }
}
