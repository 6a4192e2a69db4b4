//! Received data that the user has not consumed, in order or not, and its SACK blocks
//! (RFC 2018 §4, RFC 2883 §4).

use std::collections::VecDeque;

use crate::ring::Ring;
use crate::seq::{Block, Seq};
use crate::{Discard, Pools};

/// The most blocks that fit in 40 bytes of options.
pub(crate) const MAX_SACK_BLOCKS: usize = 4;
/// One block may be held for each this many bytes of buffer, which bounds the work that tiny
/// segments can cause. Full-size segments with every other one lost need far fewer.
const BYTES_PER_BLOCK: u64 = 1024;
const MIN_BLOCKS: u64 = 16;

#[derive(Default)]
pub(crate) struct Reassembly {
    ring: Ring,
    /// The first byte not consumed.
    read: Seq,
    /// What is held beyond RCV.NXT: sorted, and never touching. A FIN counts as one byte.
    blocks: VecDeque<Block>,
    /// A number within each of the blocks that changed last, the newest first.
    recent: [Seq; MAX_SACK_BLOCKS],
    duplicate: Option<Block>,
    fin: Option<Seq>,
}

/// What storing a segment did.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stored {
    /// It extended the data in order, or a block that was already reported.
    Extended,
    /// It opened, closed or repeated something, which the sender should hear of by an ACK of its own.
    Reshaped,
}

impl Reassembly {
    pub fn start(&mut self, nxt: Seq) {
        self.blocks.clear();
        self.read = nxt;
        (self.duplicate, self.fin) = (None, None);
        self.recent = Default::default();
    }

    pub fn release(&mut self, pools: &mut Pools) {
        self.ring.release(pools);
    }

    /// The end of the data that is in order, given RCV.NXT, which may have passed the FIN.
    fn data_end(&self, nxt: Seq) -> Seq {
        self.fin.map_or(nxt, |fin| fin.min(nxt))
    }

    pub fn unread(&self, nxt: Seq) -> u64 {
        self.data_end(nxt) - self.read
    }

    pub fn has_holes(&self) -> bool {
        !self.blocks.is_empty()
    }

    pub fn has_passed_fin(&self, nxt: Seq) -> bool {
        self.fin.is_some_and(|fin| fin < nxt)
    }

    /// Whether nothing here is needed any more.
    pub fn is_spent(&self, nxt: Seq) -> bool {
        self.unread(nxt) == 0 && self.sack_blocks() == 0
    }

    /// Stores `data`, which starts at `seq`, at or after `nxt`, and is followed by a FIN if `fin`.
    /// Moves `nxt` over all that is then in order.
    pub fn store(
        &mut self,
        pools: &mut Pools,
        nxt: &mut Seq,
        seq: Seq,
        mut data: &[u8],
        fin: Option<Seq>,
    ) -> Result<Stored, Discard> {
        let highest = self.blocks.back().map_or(*nxt, |block| block.end);
        // The first FIN stands. One that contradicts data already held is ignored.
        let fin = fin.filter(|at| self.fin.map_or(*at >= highest, |known| known == *at));
        if let Some(known) = self.fin {
            data = &data[..data.len().min((known - seq) as usize)];
        }
        let data_end = seq + data.len() as u64;
        let new = Block { start: seq, end: data_end + u64::from(fin.is_some()) };
        if new.len() == 0 {
            return Err(Discard::AfterFin);
        }
        let first = self.blocks.partition_point(|block| block.end < new.start);
        let touched = self.blocks.range(first..).take_while(|block| block.start <= new.end).count();
        let live = self.read.position()..self.data_end(highest).position();
        if !self.ring.reserve(pools, live, data_end.position()) {
            return Err(Discard::NoBuffer);
        }
        let most = MIN_BLOCKS + self.ring.capacity() / BYTES_PER_BLOCK;
        if touched == 0 && seq > *nxt && self.blocks.len() as u64 >= most {
            return Err(Discard::TooManyHoles);
        }
        self.fin = self.fin.or(fin);

        // Bytes already held stay as they first came.
        let mut merged = new;
        let mut written = seq;
        let mut write_up_to = |ring: &mut Ring, end: Seq, resume: Seq| {
            let gap = (written - seq) as usize..(end.min(data_end) - seq) as usize;
            if !gap.is_empty() {
                ring.write(written.position(), &data[gap]);
            }
            written = written.max(resume);
        };
        let mut overlap = None;
        for held in self.blocks.drain(first..first + touched) {
            write_up_to(&mut self.ring, held.start, held.end);
            let common = Block { start: held.start.max(new.start), end: held.end.min(new.end) };
            overlap = overlap.or(Some(common).filter(|common| common.len() > 0));
            merged = Block { start: merged.start.min(held.start), end: merged.end.max(held.end) };
        }
        write_up_to(&mut self.ring, data_end, data_end);
        self.duplicate = self.duplicate.or(overlap);

        let in_order = seq == *nxt;
        if in_order {
            *nxt = merged.end;
        } else {
            self.blocks.insert(first, merged);
            let same = |seq: &Seq| merged.start <= *seq && *seq < merged.end;
            let replaced = self.recent.iter().position(same).unwrap_or(MAX_SACK_BLOCKS - 1);
            self.recent[..=replaced].rotate_right(1);
            self.recent[0] = seq;
        }
        let extended = overlap.is_none() && touched == usize::from(!in_order);
        Ok(if extended { Stored::Extended } else { Stored::Reshaped })
    }

    /// Forgets what lies beyond the holes, which a sender must keep until it is acknowledged (RFC 2018 §8).
    pub fn renege(&mut self) {
        self.blocks.clear();
        (self.duplicate, self.fin) = (None, None);
    }

    /// Has the next ACK report `block` as a duplicate.
    pub fn report_duplicate(&mut self, block: Block) {
        self.duplicate = Some(block);
    }

    /// Each duplicate is reported once.
    pub fn on_sack_sent(&mut self) {
        self.duplicate = None;
    }

    /// How many blocks there are to report.
    pub fn sack_blocks(&self) -> usize {
        self.blocks.len() + usize::from(self.duplicate.is_some())
    }

    fn within(&self, reach: Block) -> impl DoubleEndedIterator<Item = &Block> + ExactSizeIterator {
        self.blocks.range(..self.blocks.partition_point(|block| block.end <= reach.end))
    }

    /// How many of those lie within `reach`, which starts at or before RCV.NXT.
    pub fn sack_blocks_in(&self, reach: Block) -> usize {
        self.within(reach).len()
            + usize::from(self.duplicate.is_some_and(|block| reach.covers(block)))
    }

    /// Fills `out`, which is no longer than [`Self::sack_blocks_in`]: any duplicate, then the blocks that
    /// changed last, then the highest.
    pub fn write_sack(&self, out: &mut [Block], reach: Block) {
        let holding = |seq: &Seq| {
            let index = self.blocks.partition_point(|block| block.end <= *seq);
            self.blocks.get(index).filter(|block| block.start <= *seq && block.end <= reach.end)
        };
        let mut len = 0;
        if let (Some(duplicate), [first, ..]) =
            (self.duplicate.filter(|it| reach.covers(*it)), &mut *out)
        {
            *first = duplicate;
            len = 1;
        }
        let plain = len;
        for block in self.recent.iter().filter_map(holding).chain(self.within(reach).rev()) {
            if len == out.len() {
                break;
            }
            if !out[plain..len.min(plain + MAX_SACK_BLOCKS)].contains(block) {
                out[len] = *block;
                len += 1;
            }
        }
    }

    /// Lends out the buffer, so that the user can read it while holding the connection.
    pub fn lend(&mut self) -> (Ring, Seq) {
        (std::mem::take(&mut self.ring), self.read)
    }

    pub fn take_back(&mut self, ring: Ring, consumed: u64) {
        self.ring = ring;
        self.read += consumed;
    }

    /// The first byte not consumed.
    pub fn read_position(&self) -> Seq {
        self.read
    }

    pub fn assert_invariants(&self, nxt: Seq) {
        assert!(self.read <= nxt && self.blocks.front().is_none_or(|first| first.start > nxt));
    }
}
