//! Sends all that it is given, in order, and keeps what the stream has no room for yet.

use std::collections::VecDeque;

use crate::payload::Cycle;
use crate::stream::Stream;

enum Piece {
    /// With how much of it has been sent.
    Copied(Vec<u8>, usize),
    Static(&'static [u8]),
    Cycle {
        cycle: Cycle,
        offset: u64,
        len: u64,
    },
}

impl Piece {
    /// Returns whether all of it is now queued. If not, the stream will say when it is writable.
    #[inline]
    fn send<T>(&mut self, stream: &mut impl Stream<T>) -> bool {
        match self {
            Piece::Copied(bytes, sent) => {
                *sent += stream.send(&bytes[*sent..]);
                *sent == bytes.len()
            }
            Piece::Static(bytes) => stream.send_static(bytes),
            Piece::Cycle { cycle, offset, len } => cycle.send(stream, *offset, *len),
        }
    }
}

/// It allocates only while the stream is full.
#[derive(Default)]
pub(crate) struct Outbox(VecDeque<Piece>);

impl Outbox {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn clear(&mut self) {
        self.0 = VecDeque::new();
    }

    pub(crate) fn send<T>(&mut self, stream: &mut impl Stream<T>, bytes: &[u8]) {
        let sent = if self.is_empty() { stream.send(bytes) } else { 0 };
        if sent < bytes.len() {
            self.0.push_back(Piece::Copied(bytes[sent..].to_vec(), 0));
        }
    }

    #[inline]
    pub(crate) fn send_static<T>(&mut self, stream: &mut impl Stream<T>, bytes: &'static [u8]) {
        if !(self.is_empty() && stream.send_static(bytes)) {
            self.0.push_back(Piece::Static(bytes));
        }
    }

    pub(crate) fn send_cycle<T>(
        &mut self,
        stream: &mut impl Stream<T>,
        cycle: Cycle,
        offset: u64,
        len: u64,
    ) {
        if !(self.is_empty() && cycle.send(stream, offset, len)) {
            self.0.push_back(Piece::Cycle { cycle, offset, len });
        }
    }

    pub(crate) fn flush<T>(&mut self, stream: &mut impl Stream<T>) {
        while self.0.front_mut().is_some_and(|piece| piece.send(stream)) {
            self.0.pop_front();
        }
    }
}
