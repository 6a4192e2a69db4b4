//! One data stream, at either end.

use tidemark_stack::{Instant, Span};

use super::test::{End, Shared, Stage, Tally};
use super::{Ending, lock};
use crate::payload::Filler;
use crate::stream::Stream;
use crate::{Counter, Counters};

/// A stream with a bit rate waits until it may send this much.
const LEAST_WRITE: u64 = 1400;

/// What a sender may queue.
#[derive(Clone, Copy)]
struct Quota {
    from: Instant,
    bitrate: Option<u64>,
    bytes: u64,
}

pub(crate) struct Data {
    test: Shared,
    index: usize,
    end: End,
    filler: Filler,
    /// Known once the test runs.
    sends: Option<bool>,
    quota: Option<Quota>,
    bytes: u64,
    moved_at: Instant,
    retransmissions: u64,
    /// The bytes and the retransmissions of the time that the results leave out.
    omitted: (u64, u64),
}

impl Data {
    /// Joins `test`, if that has a place for it. A client's stream sends the cookie.
    pub(crate) fn join<T>(
        test: &Shared,
        stream: &mut impl Stream<T>,
        began_at: Instant,
        filler: Filler,
    ) -> Option<Data> {
        let mut shared = lock(test);
        if shared.stage != Stage::Joining || shared.is_full() {
            return None;
        }
        shared.streams.push(Tally { began_at, ..Tally::default() });
        if shared.end == End::Client {
            stream.send(&shared.cookie);
        }
        Some(Data {
            test: test.clone(),
            index: shared.streams.len() - 1,
            end: shared.end,
            filler,
            sends: None,
            quota: None,
            bytes: 0,
            moved_at: Instant::ZERO,
            retransmissions: 0,
            omitted: (0, 0),
        })
    }

    pub(super) fn end(&self) -> End {
        self.end
    }

    pub(super) fn on_data<T>(&mut self, stream: &impl Stream<T>, bytes: &[u8]) {
        if self.sends != Some(true) && !bytes.is_empty() {
            (self.bytes, self.moved_at) = (self.bytes + bytes.len() as u64, stream.now());
        }
    }

    pub(super) fn send<T>(&mut self, stream: &mut impl Stream<T>, counters: &mut Counters) {
        let Some(Quota { from, bitrate, bytes }) = self.quota else { return };
        let due =
            bitrate.map_or(bytes, |rate| (rate as f64 / 8.0 * (stream.now() - from).secs()) as u64);
        let wanted = due.min(bytes).saturating_sub(self.bytes);
        if wanted >= LEAST_WRITE || (wanted > 0 && due >= bytes) {
            let offset = self.filler.offset(self.index as u16 * 251) + self.bytes;
            let queued = self.filler.cycle.pump(stream, offset, wanted);
            self.bytes += queued;
            counters[Counter::BytesQueued] += queued;
        }
    }

    pub(super) fn advance<T>(
        &mut self,
        stream: &mut impl Stream<T>,
        counters: &mut Counters,
    ) -> Option<Ending> {
        let (now, shared) = (stream.now(), self.test.clone());
        let mut test = lock(&shared);
        if self.sends.is_none() && matches!(test.stage, Stage::Running | Stage::Ending) {
            let (sends, plan) = (test.sends_on(self.index), &test.plan);
            let bytes = plan.bytes.map_or(u64::MAX, |all| all.div_ceil(plan.parallel.into()));
            self.quota = sends.then_some(Quota { from: now, bitrate: plan.bitrate, bytes });
            self.sends = Some(sends);
        }
        self.retransmissions = self.retransmissions.max(stream.info().retransmissions);
        if test.plan.omit > Span::ZERO && now < test.started_at + test.plan.omit {
            self.omitted = (self.bytes, self.retransmissions);
        }
        let (stage, sends) = (test.stage, self.sends == Some(true));
        let is_drained = stage == Stage::Ending && sends && stream.queued() == 0;
        self.report(&mut test.streams[self.index], is_drained);
        drop(test);
        match stage {
            Stage::Running => self.send(stream, counters),
            // Its FIN tells the client that it has had all.
            Stage::Ending if sends && self.end == End::Server => return Some(Ending::Close),
            Stage::Ending => self.quota = None,
            Stage::Over => return Some(Ending::Close),
            Stage::Agreeing | Stage::Joining => {}
        }
        None
    }

    fn report(&self, tally: &mut Tally, is_done: bool) {
        *tally = Tally {
            bytes: self.bytes - self.omitted.0,
            retransmissions: self.retransmissions - self.omitted.1,
            moved_at: self.moved_at,
            is_done,
            began_at: tally.began_at,
        };
    }

    pub(super) fn leave(self) {
        let mut test = lock(&self.test);
        test.is_broken |= matches!(test.stage, Stage::Joining | Stage::Running);
        self.report(&mut test.streams[self.index], true);
    }
}
