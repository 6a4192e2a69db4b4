//! Keeps a lane's streams to a bit rate, by giving each in turn some bytes to move.

use std::collections::VecDeque;

use tidemark_stack::{ConnId, Host, Instant, Span};

use super::flow::Flow;
use super::schedule::MOST_LAG;

/// A turn moves the bytes of this much time, within the bounds below.
const TURN: Span = Span::from_micros(50);
const MOST_SEGMENTS: u64 = 44;

pub(super) struct Throttle {
    bytes_per_nano: f64,
    /// When the next turn is due, in nanoseconds. It starts with the first stream.
    next: Option<f64>,
    waiting: VecDeque<ConnId>,
}

impl Throttle {
    pub(super) fn new(bits_per_second: f64) -> Throttle {
        Throttle { bytes_per_nano: bits_per_second / 8e9, next: None, waiting: VecDeque::new() }
    }

    /// The bytes for one turn: whole segments.
    pub(super) fn quantum(&self, mss: u64) -> u64 {
        let bytes = (self.bytes_per_nano * TURN.nanos() as f64) as u64;
        (bytes / mss.max(1)).clamp(1, MOST_SEGMENTS) * mss
    }

    pub(super) fn wait(&mut self, id: ConnId) {
        self.waiting.push_back(id);
    }

    /// Forgets the streams that are gone, once they outnumber the `held` ones.
    pub(super) fn sweep(&mut self, host: &Host<Flow>, held: u32) {
        if self.waiting.len() > 2 * held as usize + 128 {
            self.waiting.retain(|id| host.info(*id).is_some());
        }
    }

    /// The stream whose turn it is, or else when to ask again.
    pub(super) fn take_turn(&mut self, now: Instant) -> Result<ConnId, Instant> {
        if self.waiting.is_empty() {
            return Err(Instant::NEVER);
        }
        let earliest = now.nanos().saturating_sub(MOST_LAG.nanos()) as f64;
        let next = self.next.unwrap_or(now.nanos() as f64).max(earliest);
        self.next = Some(next);
        match Instant::from_nanos(next as u64) {
            due if due > now => Err(due),
            _ => self.waiting.pop_front().ok_or(Instant::NEVER),
        }
    }

    /// Puts the next turn off by the time that `bytes` take.
    pub(super) fn charge(&mut self, bytes: u64) {
        self.next = self.next.map(|next| next + bytes as f64 / self.bytes_per_nano);
    }
}
