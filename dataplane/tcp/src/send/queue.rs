//! Data from SND.UNA on: sent and unacknowledged, then unsent.

use std::collections::VecDeque;
use std::mem;

use tidemark_wire::tcp::Writer;

use crate::Pools;
use crate::ring::Ring;

/// The most pieces that one connection may queue.
const MAX_PIECES: usize = 4096;
/// The most bytes, which keeps every position far from overflow.
const MAX_LEN: u64 = 1 << 56;

pub(crate) enum SendQueue {
    /// Nothing, or one slice by reference: all that request and response traffic needs.
    Lone(&'static [u8]),
    Pieces(Box<Pieces>),
}

/// Positions here count bytes queued since the `Pieces` came from the pool.
#[derive(Default)]
pub(crate) struct Pieces {
    pieces: VecDeque<Piece>,
    start: u64,
    end: u64,
    urgent_end: u64,
    /// The copied bytes alone, with positions of their own.
    ring: Ring,
    ring_start: u64,
    ring_end: u64,
}

/// A piece starts where the piece before it ends.
struct Piece {
    end: u64,
    source: Source,
}

#[derive(Clone, Copy)]
enum Source {
    /// Position `p` is the ring's position `p - behind`.
    Copied { behind: u64 },
    /// Position `p` is `period[(p + phase) % period.len()]`.
    Cycle { period: &'static [u8], phase: u64 },
}

impl Source {
    fn continues(self, earlier: Source) -> bool {
        match (self, earlier) {
            (Source::Copied { .. }, Source::Copied { .. }) => true,
            (Source::Cycle { period: a, phase: x }, Source::Cycle { period: b, phase: y }) => {
                std::ptr::eq(a, b) && x == y
            }
            _ => false,
        }
    }
}

impl Pieces {
    #[inline]
    fn append(&mut self, source: Source, len: u64) {
        self.end += len;
        match self.pieces.back_mut() {
            Some(last) if source.continues(last.source) => last.end = self.end,
            _ => self.pieces.push_back(Piece { end: self.end, source }),
        }
    }

    fn consume(&mut self, len: u64) {
        self.start += len;
        while let Some(piece) = self.pieces.front() {
            if let Source::Copied { behind } = piece.source {
                self.ring_start = piece.end.min(self.start) - behind;
            }
            if piece.end > self.start {
                break;
            }
            self.pieces.pop_front();
        }
    }

    /// Up to `wanted` bytes of `piece`, from `position` on.
    #[inline(always)]
    fn read(&self, piece: &Piece, position: u64, wanted: usize) -> &[u8] {
        match piece.source {
            Source::Copied { behind } => self.ring.read(position - behind, wanted).0,
            Source::Cycle { period, phase } => {
                let rest = &period[((position + phase) % period.len() as u64) as usize..];
                &rest[..wanted.min(rest.len())]
            }
        }
    }

    #[inline(never)]
    fn release(mut self: Box<Self>, pools: &mut Pools) {
        self.ring.release(pools);
        self.pieces.clear();
        (self.start, self.end, self.urgent_end) = (0, 0, 0);
        (self.ring_start, self.ring_end) = (0, 0);
        pools.pieces.put(self);
    }

    fn append_cycle(&mut self, period: &'static [u8], start: usize, len: u64) {
        let size = period.len() as u64;
        let phase = (start as u64 % size + size - self.end % size) % size;
        self.append(Source::Cycle { period, phase }, len);
    }
}

impl SendQueue {
    pub const EMPTY: SendQueue = SendQueue::Lone(&[]);

    #[inline]
    pub fn len(&self) -> u64 {
        match self {
            SendQueue::Lone(bytes) => bytes.len() as u64,
            SendQueue::Pieces(queue) => queue.end - queue.start,
        }
    }

    /// The bytes queued, unless any of them is urgent.
    #[inline(always)]
    pub fn len_unless_urgent(&self) -> Option<u64> {
        (self.urgent_len() == 0).then(|| self.len())
    }

    /// Whether another piece may be queued.
    #[inline]
    pub fn has_space(&self) -> bool {
        !matches!(self, SendQueue::Pieces(queue) if queue.pieces.len() >= MAX_PIECES)
    }

    #[inline]
    fn pieces(&mut self, pools: &mut Pools) -> &mut Pieces {
        if let SendQueue::Lone(bytes) = *self {
            let mut queue = pools.pieces.take();
            if !bytes.is_empty() {
                queue.append_cycle(bytes, 0, bytes.len() as u64);
            }
            *self = SendQueue::Pieces(queue);
        }
        match self {
            SendQueue::Pieces(queue) => queue,
            SendQueue::Lone(_) => unreachable!("replaced just above"),
        }
    }

    /// Copies as much of `bytes` as the budget allows, and returns how much that was.
    #[inline]
    pub fn push_copy(&mut self, pools: &mut Pools, bytes: &[u8]) -> usize {
        if bytes.is_empty() || !self.has_space() {
            return 0;
        }
        let queue = self.pieces(pools);
        let live = queue.ring_start..queue.ring_end;
        let mut len = bytes.len() as u64;
        while len > 0 && !queue.ring.reserve(pools, live.clone(), live.end + len) {
            len /= 2;
        }
        if len > 0 {
            queue.ring.write(live.end, &bytes[..len as usize]);
            queue.ring_end += len;
            queue.append(Source::Copied { behind: queue.end - live.end }, len);
        } else if queue.pieces.is_empty() {
            self.release(pools);
        }
        len as usize
    }

    /// Has `fill` write up to `most` bytes in place, and say how many. Returns `false`, without calling
    /// it, if there is no buffer.
    #[inline]
    pub fn push_with(
        &mut self,
        pools: &mut Pools,
        most: usize,
        fill: impl FnOnce(&mut [u8]) -> usize,
    ) -> bool {
        let queue = self.pieces(pools);
        let live = queue.ring_start..queue.ring_end;
        let len = match queue.ring.reserve(pools, live.clone(), live.end + most as u64) {
            false => None,
            true => match queue.ring.contiguous_mut(live.end, most) {
                Some(room) => Some(fill(room).min(most)),
                None => pools.take_buffer(most).map(|mut spare| {
                    let len = fill(&mut spare[..most]).min(most);
                    queue.ring.write(live.end, &spare[..len]);
                    pools.put_buffer(spare);
                    len
                }),
            },
        };
        if let Some(len @ 1..) = len {
            queue.ring_end += len as u64;
            queue.append(Source::Copied { behind: queue.end - live.end }, len as u64);
        } else if queue.pieces.is_empty() {
            self.release(pools);
        }
        len.is_some()
    }

    #[inline(always)]
    pub fn push_static(&mut self, pools: &mut Pools, bytes: &'static [u8]) -> bool {
        if let SendQueue::Lone(lone @ []) = self {
            *lone = bytes;
            return true;
        }
        self.push_cycle(pools, bytes, 0, bytes.len() as u64)
    }

    pub fn push_cycle(
        &mut self,
        pools: &mut Pools,
        period: &'static [u8],
        start: usize,
        len: u64,
    ) -> bool {
        if len == 0 {
            return true;
        }
        let fits =
            !period.is_empty() && self.has_space() && len <= MAX_LEN.saturating_sub(self.len());
        if fits {
            self.pieces(pools).append_cycle(period, start, len);
        }
        fits
    }

    /// Makes all that is queued urgent.
    pub fn mark_urgent(&mut self, pools: &mut Pools) {
        if self.len() > 0 {
            let queue = self.pieces(pools);
            queue.urgent_end = queue.end;
        }
    }

    /// How many bytes from the front are urgent.
    #[inline]
    pub fn urgent_len(&self) -> u64 {
        match self {
            SendQueue::Lone(_) => 0,
            SendQueue::Pieces(queue) => queue.urgent_end.saturating_sub(queue.start),
        }
    }

    /// Drops up to `most` acknowledged bytes from the front, and returns how many.
    #[inline(always)]
    pub fn consume(&mut self, pools: &mut Pools, most: u64) -> u64 {
        let len = self.len();
        match self {
            SendQueue::Lone(bytes) if most >= len => *bytes = &bytes[..0],
            SendQueue::Lone(bytes) => *bytes = &bytes[most as usize..],
            SendQueue::Pieces(_) if most >= len => self.release(pools),
            SendQueue::Pieces(queue) => queue.consume(most),
        }
        len.min(most)
    }

    /// Writes the `len` bytes that lie `offset` from the front.
    #[inline(always)]
    pub fn write(&self, offset: u64, len: usize, out: &mut Writer) {
        match self {
            _ if len == 0 => {}
            SendQueue::Lone(bytes) => out.data(&bytes[offset as usize..][..len]),
            SendQueue::Pieces(queue) => {
                let mut position = queue.start + offset;
                let end = position + len as u64;
                let mut index = match queue.pieces.len() {
                    1 => 0,
                    _ => queue.pieces.partition_point(|piece| piece.end <= position),
                };
                while position < end {
                    let piece = &queue.pieces[index];
                    let wanted = (piece.end.min(end) - position) as usize;
                    let bytes = queue.read(piece, position, wanted);
                    out.data(bytes);
                    position += bytes.len() as u64;
                    index += usize::from(position == piece.end);
                }
            }
        }
    }

    /// As many of the `len` bytes from `offset` on as lie together.
    #[inline]
    pub fn contiguous(&self, offset: u64, len: usize) -> &[u8] {
        match self {
            SendQueue::Lone(bytes) => &bytes[offset as usize..][..len],
            SendQueue::Pieces(queue) => {
                let position = queue.start + offset;
                let piece =
                    &queue.pieces[queue.pieces.partition_point(|piece| piece.end <= position)];
                queue.read(piece, position, (piece.end - position).min(len as u64) as usize)
            }
        }
    }

    /// Whether any data is queued by copy, and so holds memory from the worker's budget.
    pub fn holds_buffer(&self) -> bool {
        matches!(self, SendQueue::Pieces(queue) if queue.ring.capacity() > 0)
    }

    /// Drops all data, and keeps nothing from the pools.
    #[inline(always)]
    pub fn release(&mut self, pools: &mut Pools) {
        if let SendQueue::Pieces(queue) = mem::replace(self, SendQueue::EMPTY) {
            queue.release(pools);
        }
    }
}
