//! Sends all that it is given, in order, and keeps what the stream has no room for yet.

use std::collections::VecDeque;
use std::marker::PhantomData;

use tidemark_stack::Instant;

use crate::payload::Cycle;
use crate::stream::Stream;
use crate::template::{Template, Values};

/// A shorter piece is cheaper to copy than to send by reference, between others that are copied.
const LONGEST_COPIED: usize = 1024;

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

/// Writes through an [`Outbox`]. Short pieces are gathered, and go to the stream together.
pub(crate) struct Writer<'a, T, S> {
    stream: &'a mut S,
    outbox: &'a mut Outbox,
    gathered: &'a mut Vec<u8>,
    len: u64,
    data: PhantomData<T>,
}

impl<'a, T, S: Stream<T>> Writer<'a, T, S> {
    /// `gathered` must be empty, and is so again after [`Writer::finish`].
    #[inline(always)]
    pub(crate) fn new(
        stream: &'a mut S,
        outbox: &'a mut Outbox,
        gathered: &'a mut Vec<u8>,
    ) -> Self {
        Writer { stream, outbox, gathered, len: 0, data: PhantomData }
    }

    #[inline(always)]
    pub(crate) fn stream(&mut self) -> &mut S {
        self.stream
    }

    #[inline(always)]
    pub(crate) fn now(&self) -> Instant {
        self.stream.now()
    }

    /// Whether more is worth writing now.
    #[inline(always)]
    pub(crate) fn has_room(&self) -> bool {
        self.outbox.is_empty() && self.stream.room() > self.gathered.len() as u64
    }

    #[inline(always)]
    pub(crate) fn copy(&mut self, pieces: &[&[u8]]) {
        pieces.iter().for_each(|piece| self.gathered.extend_from_slice(piece));
    }

    #[inline(always)]
    fn flush(&mut self) {
        if !self.gathered.is_empty() {
            self.len += self.gathered.len() as u64;
            self.outbox.send(self.stream, self.gathered);
            self.gathered.clear();
        }
    }

    /// Sends what is gathered, and returns how many bytes were written in all.
    #[inline(always)]
    pub(crate) fn finish(mut self) -> u64 {
        self.flush();
        self.len
    }

    #[inline(always)]
    pub(crate) fn send_static(&mut self, bytes: &'static [u8]) {
        self.flush();
        self.len += bytes.len() as u64;
        self.outbox.send_static(self.stream, bytes);
    }

    #[inline(always)]
    pub(crate) fn send_cycle(&mut self, cycle: Cycle, offset: u64, len: u64) {
        self.flush();
        self.len += len;
        self.outbox.send_cycle(self.stream, cycle, offset, len);
    }

    /// Writes `bytes` by copy or by reference, whichever is cheaper.
    #[inline]
    pub(crate) fn literal(&mut self, bytes: &'static [u8]) {
        if bytes.len() <= LONGEST_COPIED { self.copy(&[bytes]) } else { self.send_static(bytes) }
    }

    /// The same, for a stretch of a payload.
    #[inline]
    pub(crate) fn cycle(&mut self, cycle: Cycle, offset: u64, len: usize) {
        match cycle.contiguous(offset, len) {
            Some(bytes) => self.literal(bytes),
            None => self.send_cycle(cycle, offset, len as u64),
        }
    }

    #[inline(always)]
    pub(crate) fn fill(&mut self, template: &Template, values: Values) {
        match template.literal() {
            Some(whole) if self.gathered.is_empty() => self.send_static(whole),
            _ => template.fill(values, |literal, value| {
                self.literal(literal);
                self.copy(&[value]);
            }),
        }
    }
}
