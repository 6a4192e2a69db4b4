//! One direction of a conversation: its segments as captured, and then its bytes in order.
//!
//! A position is a sequence number that does not wrap. Segments are only stored as they come, and
//! sorted once, so no pattern of overlaps costs more than n log n.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::Refusal;
use super::segment::{FIN, Segment};

/// The most data that is kept of one direction, retransmissions included. Beyond it, only lengths are.
pub const MOST_KEPT: usize = 64 << 20;

/// A segment with data.
struct Piece {
    range: Range<i64>,
    /// Where its data starts in [`Stream::kept`].
    kept_at: usize,
    /// The position in the other direction that it acknowledges.
    ack: Option<i64>,
    packet: u64,
    time: Option<i64>,
    may_be_keep_alive: bool,
}

/// A position that a packet shows the sender to have reached.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Evidence {
    position: i64,
    /// Reversed, so that the greatest evidence is the first packet to show the highest position.
    packet: Reverse<u64>,
}

/// The segments of one direction.
#[derive(Default)]
pub struct Stream {
    /// The first sequence number that was seen, which is position 0.
    anchor: Option<u32>,
    /// The position of the latest data, near which sequence numbers are taken to lie.
    latest: i64,
    pieces: Vec<Piece>,
    kept: Vec<u8>,
    has_overflowed: bool,
    /// The highest sequence number sent, the highest acknowledged, and that of the FIN.
    sent: Option<Evidence>,
    acked: Option<Evidence>,
    fin: Option<Evidence>,
}

/// Consecutive bytes that the same segments carried.
pub struct Run {
    /// Its end, as a position. It starts where the run before it ends.
    pub end: i64,
    /// The sender had received at most this much of the other direction when it first sent the run.
    pub ack: Option<i64>,
    /// The first packet to carry this run or a later one.
    pub packet: u64,
    /// When the run was first captured.
    pub time: Option<i64>,
}

/// One direction, in order and with no holes.
pub struct Reassembled {
    /// The positions of its bytes.
    pub range: Range<i64>,
    pub runs: Vec<Run>,
    /// `None` if the direction passed [`MOST_KEPT`].
    bytes: Option<Vec<u8>>,
    /// A guess that the user should know of.
    pub caveat: Option<String>,
}

impl Reassembled {
    /// The bytes at the positions `range`, if they were kept.
    pub fn bytes(&self, range: &Range<i64>) -> Option<&[u8]> {
        let index = |position: i64| (position - self.range.start) as usize;
        Some(&self.bytes.as_ref()?[index(range.start)..index(range.end)])
    }

    pub fn lacks_times(&self) -> bool {
        self.runs.iter().any(|run| run.time.is_none())
    }
}

impl Stream {
    /// How many segments with data it holds.
    pub fn segments(&self) -> usize {
        self.pieces.len()
    }

    fn position(&mut self, seq: u32) -> i64 {
        let offset = seq.wrapping_sub(*self.anchor.get_or_insert(seq));
        self.latest + i64::from(offset.wrapping_sub(self.latest as u32) as i32)
    }

    /// Takes the peer's acknowledgment number, and returns it as a position.
    pub fn acknowledge(&mut self, ack: u32, packet: u64) -> i64 {
        let position = self.position(ack);
        self.acked = self.acked.max(Some(Evidence { position, packet: Reverse(packet) }));
        position
    }

    /// Takes a whole segment, which acknowledges the position `ack` of the other direction.
    pub fn add(&mut self, segment: &Segment, ack: Option<i64>) {
        let Segment { packet, time, data, .. } = *segment;
        let start = self.position(segment.data_seq());
        let end = start + data.len() as i64;
        let evidence = Some(Evidence { position: end, packet: Reverse(packet) });
        self.sent = self.sent.max(evidence);
        if segment.has(FIN) {
            self.fin = self.fin.max(evidence);
        }
        let may_be_keep_alive = segment.may_be_keep_alive();
        let is_acked = self.acked.is_some_and(|acked| acked.position >= end);
        if data.is_empty() || may_be_keep_alive && is_acked {
            return;
        }
        self.latest = start;
        let kept_at = self.kept.len();
        self.has_overflowed |= kept_at + data.len() > MOST_KEPT;
        if !self.has_overflowed {
            self.kept.extend_from_slice(data);
        }
        self.pieces.push(Piece {
            range: start..end,
            kept_at,
            ack,
            packet,
            time,
            may_be_keep_alive,
        });
    }

    /// Puts the bytes in order. `first_seq` is the sequence number after the SYN, if that is known,
    /// `peer` is the other direction, and `sender` is what messages call this one's sender.
    pub fn reassemble(
        &self,
        first_seq: Option<u32>,
        peer: &Stream,
        sender: &str,
    ) -> Result<Reassembled, Refusal> {
        let start = self.start(first_seq, peer);
        let hole = |from: i64, to: i64, packet| {
            format!(
                "packet {packet} shows that the capture lacks {} bytes from the {sender}, from \
                 byte {} of its stream; capture both directions again with a larger buffer \
                 (tcpdump -B), or choose another --conversation",
                to - from,
                from - start
            )
        };
        let limit = self.fin.map_or(i64::MAX, |fin| fin.position);
        let mut whole = self
            .merge(start..limit)
            .map_err(|(reached, next)| hole(reached, next.range.start, next.packet))?;
        let end = whole.range.end;
        match self.fin.or(self.sent.max(self.acked)) {
            Some(Evidence { position, packet }) if position == end + 1 && self.fin.is_none() => {
                whole.caveat = Some(format!(
                    "packet {} counts one byte more from the {sender} than the capture has, which \
                     is taken for a FIN",
                    packet.0
                ));
            }
            Some(Evidence { position, packet }) if position > end => {
                return Err(hole(end, position, packet.0));
            }
            _ => {}
        }
        // A run was first sent no later than the runs after it, whichever copies were captured.
        for index in (1..whole.runs.len()).rev() {
            let Run { ack, packet, .. } = whole.runs[index];
            let earlier = &mut whole.runs[index - 1];
            (earlier.ack, earlier.packet) = (earlier.ack.min(ack), earlier.packet.min(packet));
        }
        Ok(whole)
    }

    /// The position of the first byte. With no handshake, that is the lowest that was captured or that
    /// the peer's data still waited for.
    fn start(&self, first_seq: Option<u32>, peer: &Stream) -> i64 {
        if let Some((seq, anchor)) = first_seq.zip(self.anchor) {
            return i64::from(seq.wrapping_sub(anchor) as i32);
        }
        let data = self.pieces.iter().filter(|piece| !piece.may_be_keep_alive);
        let awaited = peer.pieces.iter().filter_map(|piece| piece.ack);
        data.map(|piece| piece.range.start).chain(awaited).min().unwrap_or(0)
    }

    /// Joins the pieces that lie `within`, from its start. Where pieces overlap, the bytes are those
    /// captured first, and the acknowledgment is the lowest. A hole gives its start and the next piece.
    fn merge(&self, within: Range<i64>) -> Result<Reassembled, (i64, &Piece)> {
        let mut sorted =
            Vec::from_iter(self.pieces.iter().filter(|it| it.range.start < within.end));
        sorted.sort_by_key(|piece| piece.range.start);
        // Both heaps hold the indices of the pieces that start at or before `at`.
        let (mut by_age, mut by_ack) = (BinaryHeap::new(), BinaryHeap::new());
        let (mut at, mut next) = (within.start, 0);
        let (mut runs, mut bytes) = (Vec::new(), (!self.has_overflowed).then(Vec::new));
        while at < within.end {
            while let Some(piece) = sorted.get(next).filter(|piece| piece.range.start <= at) {
                by_age.push(Reverse(((piece.may_be_keep_alive, piece.packet), next)));
                by_ack.push(Reverse((piece.ack, next)));
                next += 1;
            }
            let covering = least(&mut by_age, &sorted, at).zip(least(&mut by_ack, &sorted, at));
            let (first, lowest) = match (covering, sorted.get(next)) {
                (Some(pieces), _) => pieces,
                (None, Some(piece)) => return Err((at, piece)),
                (None, None) => break,
            };
            let next_start = sorted.get(next).map_or(within.end, |piece| piece.range.start);
            let end = first.range.end.min(lowest.range.end).min(next_start);
            if let Some(bytes) = &mut bytes {
                let from = first.kept_at + (at - first.range.start) as usize;
                bytes.extend_from_slice(&self.kept[from..][..(end - at) as usize]);
            }
            runs.push(Run { end, ack: lowest.ack, packet: first.packet, time: first.time });
            at = end;
        }
        Ok(Reassembled { range: within.start..at, runs, bytes, caveat: None })
    }
}

/// The piece with the least key among those of `heap` that reach beyond `at`.
fn least<'a, K: Ord>(
    heap: &mut BinaryHeap<Reverse<(K, usize)>>,
    pieces: &[&'a Piece],
    at: i64,
) -> Option<&'a Piece> {
    loop {
        let piece = pieces[heap.peek()?.0.1];
        if piece.range.end > at {
            return Some(piece);
        }
        heap.pop();
    }
}
