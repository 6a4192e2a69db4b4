//! The peer's urgent pointer (RFC 9293 §3.8.5). Urgent data stays in the stream.

use crate::seq::Seq;

/// RCV.UP. Each method takes `read`, the first byte that the user has not consumed.
#[derive(Default)]
pub(super) struct UrgentPointer(Seq);

impl UrgentPointer {
    /// Returns whether the pointer moved forward, and past `read`.
    pub fn raise(&mut self, read: Seq, end: Seq) -> bool {
        let has_moved = end > self.0.max(read);
        self.0 = self.0.max(end);
        has_moved
    }

    /// The bytes that remain to be consumed up to the end of the urgent data.
    pub fn remaining(&self, read: Seq) -> u64 {
        self.0 - read
    }
}
