//! The `rr` and `crr` workloads: some bytes, and as many back.

use super::{SerialProtocol, wrong_answer};
use crate::load::flow::{Flow, Outcome};
use crate::payload::{Cycle, Filler, NOISE, PATTERN};
use crate::stream::Stream;
use crate::tls::looks_like_tls;
use crate::{Counter, LoadSpec, Results};

pub(in crate::load) struct Echo {
    size: u64,
    /// What requests are cut from, unless all are the start of the pattern.
    noise: Option<Cycle>,
    verify: bool,
    seed: u64,
}

impl Echo {
    pub(in crate::load) fn new(size: u64, spec: &LoadSpec, seed: u64) -> Echo {
        let filler = Filler::new(spec.payload);
        let noise =
            if filler.is_random() { Some(filler.cycle) } else { spec.verify.then_some(NOISE) };
        Echo { size, noise, verify: spec.verify, seed }
    }

    /// Where a request starts in the noise. It differs between connections and between requests, so
    /// that an echo of the wrong one shows.
    #[inline(always)]
    fn offset(&self, stream: &mut impl Stream<Flow>) -> u64 {
        Flow::salt(stream, self.seed) >> 32
    }

    /// Judges `bytes`, which come after `before` others.
    #[inline(never)]
    fn judge(
        &self,
        stream: &mut impl Stream<Flow>,
        before: u64,
        bytes: &[u8],
        results: &mut Results,
    ) -> Outcome {
        let (received, start) = (stream.data().progress, if before == 0 { bytes } else { &[] });
        let is_right = received <= self.size
            && match self.noise.filter(|_| self.verify) {
                Some(noise) => {
                    noise.verify(self.offset(stream) + before, bytes, &mut results.counters)
                }
                None => !start.starts_with(b"HTTP/1.") && !looks_like_tls(start),
            };
        match is_right {
            true if received == self.size => Outcome::COMPLETE,
            true => Outcome::Pending,
            false => Outcome::Failed(wrong_answer(start, Counter::RequestCorrupt, results)),
        }
    }
}

impl SerialProtocol for Echo {
    #[inline(always)]
    fn send(&self, stream: &mut impl Stream<Flow>) -> Option<u64> {
        let is_queued = match self.noise {
            None => PATTERN.send(stream, 0, self.size),
            Some(noise) => {
                let offset = self.offset(stream);
                noise.send(stream, offset, self.size)
            }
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
        stream.data().progress += bytes.len() as u64;
        if stream.data().progress == self.size && !self.verify {
            return Outcome::COMPLETE;
        }
        self.judge(&mut stream.reborrow(), before, bytes, results)
    }

    fn judge_surplus(&self, _: &[u8]) -> Option<Counter> {
        Some(Counter::RequestCorrupt)
    }
}
