//! What a protocol has sent and TLS has yet to seal, and the [`Stream`] that takes it.

use std::collections::VecDeque;

use tidemark_stack::tcp::Info;
use tidemark_stack::{Conn, ConnId, Instant};

use crate::stream::Stream;

/// The most plaintext in a record (RFC 8446 §5.1).
pub(super) const RECORD: usize = 16 << 10;
/// The most bytes that are queued by copy, and the most pieces.
const MOST_COPIED: usize = 4 * RECORD;
const MOST_PIECES: usize = 1024;

enum Piece {
    /// So many of the copied bytes.
    Copied(usize),
    /// `len` bytes of `period` repeated, from `start` on.
    Cycle { period: &'static [u8], start: usize, len: u64 },
}

/// Bytes that are sent by reference stay so until TCP has room for their record.
#[derive(Default)]
pub(super) struct Queue {
    pieces: VecDeque<Piece>,
    copied: Vec<u8>,
    len: u64,
}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The memory that it has.
    pub(super) fn capacity(&self) -> usize {
        self.copied.capacity() + self.pieces.capacity() * size_of::<Piece>()
    }

    /// The plaintext of the next record. Unless that lies together, it is gathered in `scratch`.
    #[inline]
    pub(super) fn peek<'a>(&'a self, scratch: &'a mut Vec<u8>) -> &'a [u8] {
        let wanted = self.len.min(RECORD as u64) as usize;
        match self.pieces.front() {
            Some(&Piece::Copied(len)) if len >= wanted => return &self.copied[..wanted],
            Some(&Piece::Cycle { period, start, len })
                if len >= wanted as u64 && period.len() - start >= wanted =>
            {
                return &period[start..start + wanted];
            }
            _ => scratch.clear(),
        }
        let mut copied = &self.copied[..];
        for piece in &self.pieces {
            let room = wanted - scratch.len();
            match *piece {
                _ if room == 0 => break,
                Piece::Copied(len) => {
                    scratch.extend_from_slice(&copied[..len.min(room)]);
                    copied = &copied[len..];
                }
                Piece::Cycle { period, mut start, len } => {
                    let end = scratch.len() + len.min(room as u64) as usize;
                    while scratch.len() < end {
                        let rest = &period[std::mem::take(&mut start)..];
                        scratch.extend_from_slice(&rest[..rest.len().min(end - scratch.len())]);
                    }
                }
            }
        }
        scratch
    }

    /// Drops `count` bytes from the front.
    #[inline]
    pub(super) fn consume(&mut self, mut count: usize) {
        self.len -= count as u64;
        if self.len == 0 {
            self.pieces.clear();
            return self.copied.clear();
        }
        let mut of_copied = 0;
        while count > 0
            && let Some(piece) = self.pieces.front_mut()
        {
            let (taken, is_used_up) = match piece {
                Piece::Copied(len) => {
                    let taken = count.min(*len);
                    (*len, of_copied) = (*len - taken, of_copied + taken);
                    (taken, *len == 0)
                }
                Piece::Cycle { period, start, len } => {
                    let taken = (count as u64).min(*len) as usize;
                    (*start, *len) = ((*start + taken) % period.len(), *len - taken as u64);
                    (taken, *len == 0)
                }
            };
            count -= taken;
            if is_used_up {
                self.pieces.pop_front();
            }
        }
        self.copied.drain(..of_copied);
    }
}

/// All that a protocol asks of its session.
#[derive(Default)]
pub(super) struct Plaintext {
    pub(super) queue: Queue,
    pub(super) wants_writable: bool,
    pub(super) wants_resume: bool,
    /// It takes no more bytes, and is to close once the queue is sealed.
    pub(super) is_closed: bool,
    pub(super) is_aborted: bool,
}

impl Plaintext {
    pub(super) fn aborted() -> Plaintext {
        Plaintext { is_closed: true, is_aborted: true, ..Plaintext::default() }
    }
}

/// A connection with TLS on it.
pub(crate) struct TlsStream<'a, T> {
    pub(super) conn: Conn<'a, T>,
    pub(super) plaintext: &'a mut Plaintext,
}

impl<T> Stream<T> for TlsStream<'_, T> {
    type Reborrowed<'a>
        = TlsStream<'a, T>
    where
        Self: 'a;

    #[inline]
    fn reborrow(&mut self) -> TlsStream<'_, T> {
        TlsStream { conn: self.conn.reborrow(), plaintext: self.plaintext }
    }

    #[inline]
    fn id(&self) -> ConnId {
        self.conn.id()
    }

    #[inline]
    fn now(&self) -> Instant {
        self.conn.now()
    }

    #[inline]
    fn data(&mut self) -> &mut T {
        self.conn.data()
    }

    fn info(&self) -> Info {
        self.conn.info()
    }

    fn send(&mut self, bytes: &[u8]) -> usize {
        let room = self.room().min((MOST_COPIED - self.plaintext.queue.copied.len()) as u64);
        let queue = &mut self.plaintext.queue;
        let taken =
            if queue.pieces.len() < MOST_PIECES { bytes.len().min(room as usize) } else { 0 };
        match queue.pieces.back_mut() {
            Some(Piece::Copied(len)) => *len += taken,
            _ if taken > 0 => queue.pieces.push_back(Piece::Copied(taken)),
            _ => {}
        }
        queue.copied.extend_from_slice(&bytes[..taken]);
        queue.len += taken as u64;
        self.plaintext.wants_writable |= taken < bytes.len();
        taken
    }

    #[inline]
    fn send_static(&mut self, bytes: &'static [u8]) -> bool {
        self.send_cycle(bytes, 0, bytes.len() as u64)
    }

    #[inline]
    fn send_cycle(&mut self, period: &'static [u8], start: usize, len: u64) -> bool {
        let Plaintext { queue, wants_writable, is_closed, .. } = &mut *self.plaintext;
        let fits = !*is_closed && queue.pieces.len() < MOST_PIECES;
        if fits && len > 0 {
            queue.pieces.push_back(Piece::Cycle { period, start, len });
            queue.len += len;
        }
        *wants_writable |= !fits;
        fits
    }

    #[inline]
    fn room(&self) -> u64 {
        if self.plaintext.is_closed {
            0
        } else {
            self.conn.room().saturating_sub(self.plaintext.queue.len)
        }
    }

    #[inline]
    fn queued(&self) -> u64 {
        self.conn.queued() + self.plaintext.queue.len
    }

    fn notify_writable(&mut self) {
        self.plaintext.wants_writable = true;
    }

    fn resume(&mut self) {
        self.plaintext.wants_resume = true;
    }

    fn close(&mut self) {
        self.plaintext.is_closed = true;
    }

    fn abort(&mut self) {
        *self.plaintext = Plaintext::aborted();
        self.conn.abort();
    }

    #[inline]
    fn set_timer(&mut self, at: Instant) {
        self.conn.set_timer(at);
    }
}
