//! Transmit records: what is in flight, when it was sent, and what became of it.
//!
//! Records lie in sequence order in two rings. `runs` holds what has only been sent, one record for
//! all the segments that left together. Whatever a SACK, a loss or a retransmission reaches moves to
//! `singles`, one record to a segment. So records split only at the boundary between the rings, and
//! every operation costs in proportion to what it changes rather than to the window.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use crate::Instant;
use crate::options::timestamps::Tick;
use crate::recv::reassembly::MAX_SACK_BLOCKS;
use crate::seq::{Block, Seq};

/// Rings larger than this are not kept for the next connection.
const KEPT_CAPACITY: usize = 1024;

/// Which transmission of a segment was the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Attempt {
    First,
    /// A retransmission that looks like an earlier copy.
    Again,
    /// A retransmission whose timestamp tells it from every earlier copy.
    Distinct,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Status {
    InFlight,
    Lost,
    Sacked,
}

/// One transmission of a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sent {
    pub range: Block,
    pub at: Instant,
    pub attempt: Attempt,
}

#[derive(Clone, Copy)]
struct Run {
    range: Block,
    sent_at: Instant,
    /// The length of each segment but the last, which may be shorter.
    stride: u32,
    segments: u32,
}

#[derive(Clone, Copy)]
struct Single {
    sent: Sent,
    status: Status,
    /// If SACKed: at least this many records from here on are SACKed.
    skip: u32,
}

/// The two kinds of transmission. Each is in time order, and RACK walks them side by side.
#[derive(Clone, Copy)]
pub(crate) enum Timeline {
    Originals,
    Retransmissions,
}

#[derive(Default)]
pub(crate) struct Scoreboard {
    singles: VecDeque<Single>,
    runs: VecDeque<Run>,
    /// No original before this is still in flight.
    judged: Seq,
    /// The ends of retransmitted records, in time order. Entries that no longer hold are skipped.
    resent: VecDeque<(Seq, Instant)>,
    /// The ends of lost records. Entries that no longer hold are skipped.
    lost: BinaryHeap<Reverse<Seq>>,
    /// The latest blocks that were marked whole. Each ACK repeats most of the blocks before it.
    marked: [Block; MAX_SACK_BLOCKS],
    /// What has been marked lost since [`Scoreboard::take_newly_lost`].
    newly_lost: Vec<Sent>,
    lost_bytes: u64,
    sacked_bytes: u64,
    sacked_segments: u64,
}

impl Run {
    fn take_front(&mut self, segments: u32) -> Sent {
        let start = self.range.start;
        let end = self.range.end.min(start + u64::from(segments) * u64::from(self.stride));
        self.range.start = end;
        self.segments -= segments;
        Sent { range: Block { start, end }, at: self.sent_at, attempt: Attempt::First }
    }
}

impl Scoreboard {
    /// Empties it, keeping modest allocations.
    pub fn clear(&mut self) {
        if self.singles.capacity() + self.runs.capacity() > KEPT_CAPACITY {
            *self = Scoreboard::default();
        }
        self.singles.clear();
        self.runs.clear();
        self.resent.clear();
        self.lost.clear();
        self.marked = Default::default();
        (self.judged, self.lost_bytes, self.sacked_bytes, self.sacked_segments) =
            Default::default();
    }

    /// The numbers from the first record to the last.
    pub fn span(&self) -> Option<Block> {
        let singles = self.singles.iter().map(|single| single.sent.range);
        let ranges = singles.chain(self.runs.iter().map(|run| run.range));
        Some(Block { start: ranges.clone().next()?.start, end: { ranges }.next_back()?.end })
    }

    /// Bytes marked lost and not yet retransmitted.
    #[inline]
    pub fn lost_bytes(&self) -> u64 {
        self.lost_bytes
    }

    #[inline]
    pub fn sacked_bytes(&self) -> u64 {
        self.sacked_bytes
    }

    /// RACK.segs_sacked.
    #[inline]
    pub fn sacked_segments(&self) -> u64 {
        self.sacked_segments
    }

    /// Records the first transmission of `range`, which is one or more whole segments of `stride` bytes.
    #[inline]
    pub fn push(&mut self, range: Block, stride: u64, now: Instant) {
        let segments = if range.len() == stride { 1 } else { (range.len() / stride) as u32 };
        match self.runs.back_mut() {
            Some(run)
                if run.sent_at == now
                    && (stride == u64::from(run.stride)
                        || range.len() < u64::from(run.stride) && segments == 1)
                    && run.range.len() == u64::from(run.stride) * u64::from(run.segments) =>
            {
                run.range.end = range.end;
                run.segments += segments;
            }
            _ => self.runs.push_back(Run { range, sent_at: now, stride: stride as u32, segments }),
        }
    }

    /// Gives every segment that starts before `end` a record of its own.
    fn split_up_to(&mut self, end: Seq) {
        while let Some(run) = self.runs.front_mut().filter(|run| run.range.start < end) {
            self.singles.push_back(Single {
                sent: run.take_front(1),
                status: Status::InFlight,
                skip: 0,
            });
            if run.segments == 0 {
                self.runs.pop_front();
            }
        }
    }

    /// The index of the first single that ends after `seq`. Segments mostly have one size, so a
    /// division usually finds it.
    fn index_of(&self, seq: Seq) -> usize {
        let (Some(first), Some(last)) = (self.singles.front(), self.singles.back()) else {
            return 0;
        };
        let (start, end) = (first.sent.range.start, last.sent.range.end);
        if seq >= end {
            return self.singles.len();
        }
        let guess =
            ((seq - start).wrapping_mul(self.singles.len() as u64) / (end - start).max(1)) as usize;
        let holds = |index: &usize| {
            self.singles
                .get(*index)
                .is_some_and(|it| it.sent.range.start <= seq && seq < it.sent.range.end)
        };
        let near = [guess, guess.wrapping_add(1), guess.wrapping_sub(1)].into_iter().find(holds);
        near.unwrap_or_else(|| self.singles.partition_point(|single| single.sent.range.end <= seq))
    }

    /// The single that ends at `end`, if it is still unacknowledged.
    fn ending_at(&self, end: Seq) -> Option<(usize, &Single)> {
        let index = self.index_of(end - 1);
        self.singles
            .get(index)
            .filter(|single| single.sent.range.end == end)
            .map(|single| (index, single))
    }

    /// Removes all before `ack`. `delivered` gets what had not been SACKed, with its number of
    /// segments; a segment counts when its last byte does.
    #[inline]
    pub fn acknowledge(&mut self, ack: Seq, mut delivered: impl FnMut(Sent, u32)) {
        loop {
            if let Some(single) = self.singles.front_mut() {
                let mut sent = single.sent;
                if sent.range.start >= ack {
                    return;
                }
                let whole = sent.range.end <= ack;
                sent.range.end = sent.range.end.min(ack);
                single.sent.range.start = sent.range.end;
                match single.status {
                    Status::InFlight => {}
                    Status::Lost => self.lost_bytes -= sent.range.len(),
                    Status::Sacked => {
                        self.sacked_bytes -= sent.range.len();
                        self.sacked_segments -= u64::from(whole);
                    }
                }
                if single.status != Status::Sacked {
                    delivered(sent, whole.into());
                }
                if whole {
                    self.singles.pop_front();
                }
                if self.singles.is_empty() {
                    self.resent.clear();
                    self.lost.clear();
                }
            } else if let Some(run) = self.runs.front_mut().filter(|run| run.range.start < ack) {
                let segments = if run.range.end <= ack {
                    run.segments
                } else {
                    ((ack - run.range.start) / u64::from(run.stride)) as u32
                };
                if segments == 0 {
                    self.split_up_to(ack);
                    continue;
                }
                delivered(run.take_front(segments), segments);
                if run.segments == 0 {
                    self.runs.pop_front();
                }
            } else {
                return;
            }
        }
    }

    /// Marks the segments that `block` covers whole. A part of a segment says nothing that could
    /// spare its retransmission, and honouring it would let a peer multiply records.
    pub fn sack(&mut self, block: Block, mut delivered: impl FnMut(Sent, u32)) {
        if self.marked.iter().any(|marked| marked.covers(block)) {
            return;
        }
        // A block that has grown replaces its older self.
        let older = self.marked.iter().position(|marked| block.covers(*marked));
        for place in (0..older.unwrap_or(MAX_SACK_BLOCKS - 1)).rev() {
            self.marked[place + 1] = self.marked[place];
        }
        self.marked[0] = block;
        self.split_up_to(block.end);
        let mut first = self.index_of(block.start);
        first += usize::from(
            self.singles.get(first).is_some_and(|it| it.sent.range.start < block.start),
        );
        let mut index = first;
        while let Some(single) =
            self.singles.get_mut(index).filter(|it| it.sent.range.end <= block.end)
        {
            if single.status != Status::Sacked {
                let len = single.sent.range.len();
                self.lost_bytes -= if single.status == Status::Lost { len } else { 0 };
                self.sacked_bytes += len;
                self.sacked_segments += 1;
                (single.status, single.skip) = (Status::Sacked, 1);
                delivered(single.sent, 1);
            }
            index += single.skip as usize;
        }
        // Path compression: the next block that starts at any record visited jumps straight here.
        while first < index {
            first +=
                std::mem::replace(&mut self.singles[first].skip, (index - first) as u32) as usize;
        }
    }

    /// The transmission in `timeline` that has been in flight the longest.
    #[inline]
    pub fn oldest(&mut self, timeline: Timeline) -> Option<Sent> {
        match timeline {
            Timeline::Originals => {
                let mut index = self.index_of(self.judged);
                while let Some(single) = self.singles.get(index) {
                    if single.status == Status::InFlight && single.sent.attempt == Attempt::First {
                        return Some(single.sent);
                    }
                    self.judged = single.sent.range.end;
                    index += 1;
                }
                self.runs.front().map(|run| { *run }.take_front(1))
            }
            Timeline::Retransmissions => loop {
                let (end, at) = *self.resent.front()?;
                match self.ending_at(end) {
                    Some((_, it)) if it.status == Status::InFlight && it.sent.at == at => {
                        return Some(it.sent);
                    }
                    _ => self.resent.pop_front(),
                };
            },
        }
    }

    /// Marks the segment that holds `seq` as lost, if it is in flight.
    pub fn mark_lost(&mut self, seq: Seq) {
        self.split_up_to(seq + 1);
        self.mark_index_lost(self.index_of(seq));
    }

    fn mark_index_lost(&mut self, index: usize) {
        if let Some(single) = self.singles.get_mut(index).filter(|it| it.status == Status::InFlight)
        {
            single.status = Status::Lost;
            if self.lost_bytes == 0 {
                self.lost.clear();
            }
            self.lost_bytes += single.sent.range.len();
            self.lost.push(Reverse(single.sent.range.end));
            self.newly_lost.push(single.sent);
        }
    }

    /// The segments that have been marked lost since the last call. Whatever marks any ends with it.
    pub fn take_newly_lost(&mut self) -> impl Iterator<Item = Sent> {
        self.newly_lost.drain(..)
    }

    #[inline]
    pub fn has_newly_lost(&self) -> bool {
        !self.newly_lost.is_empty()
    }

    /// Marks every segment in flight before `end` that `is_lost` picks.
    pub fn mark_lost_where(&mut self, end: Seq, is_lost: impl Fn(&Sent) -> bool) {
        self.split_up_to(end);
        for index in 0..self.singles.len() {
            if is_lost(&self.singles[index].sent) {
                self.mark_index_lost(index);
            }
        }
    }

    /// Takes back the marks on originals, after a recovery proved spurious.
    pub fn unmark_lost(&mut self) {
        let mut marks = std::mem::take(&mut self.lost);
        marks.retain(|&Reverse(end)| {
            let Some((index, _)) = self.ending_at(end) else { return false };
            let single = &mut self.singles[index];
            if single.status == Status::Lost && single.sent.attempt == Attempt::First {
                single.status = Status::InFlight;
                self.lost_bytes -= single.sent.range.len();
                self.judged = self.judged.min(single.sent.range.start);
            }
            single.status == Status::Lost
        });
        self.lost = marks;
    }

    /// Whether the peer SACKed the very next segment and yet does not acknowledge it.
    pub fn has_reneged(&self) -> bool {
        self.singles.front().is_some_and(|single| single.status == Status::Sacked)
    }

    /// Forgets every SACK (RFC 2018 §8). The caller marks the segments lost.
    pub fn forget_sacks(&mut self) {
        for single in self.singles.iter_mut().filter(|single| single.status == Status::Sacked) {
            single.status = Status::InFlight;
        }
        (self.marked, self.sacked_bytes, self.sacked_segments) = Default::default();
    }

    /// The lowest segment that is marked lost.
    pub fn next_lost(&mut self) -> Option<Block> {
        loop {
            let Reverse(end) = *self.lost.peek()?;
            match self.ending_at(end) {
                Some((_, single)) if single.status == Status::Lost => {
                    return Some(single.sent.range);
                }
                _ => self.lost.pop(),
            };
        }
    }

    /// The segment that holds `seq`.
    pub fn segment_at(&mut self, seq: Seq) -> Option<Block> {
        self.split_up_to(seq + 1);
        self.singles.get(self.index_of(seq)).map(|single| single.sent.range)
    }

    /// Records the retransmission of `range`: a segment that is not SACKed, or the start of one.
    pub fn resend(&mut self, range: Block, now: Instant) {
        let index = self.index_of(range.start);
        let Some(single) = self.singles.get_mut(index).filter(|it| it.status != Status::Sacked)
        else {
            return;
        };
        let mut rest = *single;
        let attempt = if Tick::at(rest.sent.at) == Tick::at(now) {
            Attempt::Again
        } else {
            Attempt::Distinct
        };
        *single =
            Single { sent: Sent { range, at: now, attempt }, status: Status::InFlight, skip: 0 };
        self.lost_bytes -= if rest.status == Status::Lost { range.len() } else { 0 };
        self.resent.push_back((range.end, now));
        if range.end < rest.sent.range.end {
            rest.sent.range.start = range.end;
            self.singles.insert(index + 1, rest);
            self.marked = Default::default();
        }
    }
}
