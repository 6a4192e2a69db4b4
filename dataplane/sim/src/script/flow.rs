//! Between a script's numbers and those on the wire, for one pair of ports.
//!
//! A segment with SYN has the script's absolute numbers. Any other counts from the two ISNs. The
//! stack's own ISN and timestamps are whatever it chose, so the first expected segment that shows
//! them names them.

use std::collections::BTreeMap;

use tidemark_stack::wire::tcp::Flags;

use super::options::Opt;
use super::segment::Segment;

#[derive(Default)]
pub(super) struct Flow {
    /// The stack's ISN, and what the script calls it.
    local_isn: u32,
    script_isn: u32,
    remote_isn: u32,
    /// Whether the stack's ISN has been named since it last opened a connection here.
    is_named: bool,
    /// Whether the stack has acknowledged the peer's SYN, so that a stray one changes nothing.
    is_synchronised: bool,
    /// What to add to a TSval of the stack's for the script's.
    clock_offset: Option<u32>,
    /// The stack's TSval for each of the script's.
    stamps: BTreeMap<u32, u32>,
}

impl Flow {
    /// The stack has begun a new connection, for a SYN with this number.
    pub fn reopen(&mut self, remote_isn: u32) {
        *self = Flow { remote_isn, ..Flow::default() };
    }

    /// The wire's number for one of the stack's bytes.
    pub fn local(&self, relative: u32) -> u32 {
        relative.wrapping_add(self.local_isn)
    }

    /// What to add to the stack's numbers, and to the peer's, to get the wire's.
    fn offsets(&self, flags: Flags) -> (u32, u32) {
        match flags.has(Flags::SYN) {
            true => (self.local_isn.wrapping_sub(self.script_isn), 0),
            false => (self.local_isn, self.remote_isn),
        }
    }

    /// An injected segment as it goes on the wire.
    pub fn inject(&mut self, segment: &Segment) -> Segment {
        if segment.flags.has(Flags::SYN) && !self.is_synchronised {
            self.remote_isn = segment.seq;
        }
        let (local, remote) = self.offsets(segment.flags);
        let mut live = shifted(segment, remote, local);
        for option in live.options.iter_mut().flatten() {
            if let (Opt::Timestamps { echo, .. }, true) = (option, segment.flags.has(Flags::ACK)) {
                let estimate = echo.wrapping_sub(self.clock_offset.unwrap_or(0));
                *echo = self.stamps.get(echo).copied().unwrap_or(estimate);
            }
        }
        live
    }

    /// Learns what `expected` calls the numbers that the stack chose for `live`.
    pub fn learn(&mut self, live: &Segment, expected: &Segment) {
        if live.flags.has(Flags::SYN) && !std::mem::replace(&mut self.is_named, true) {
            (self.local_isn, self.script_isn) = (live.seq, expected.seq);
        }
        self.is_synchronised |= live.flags & (Flags::ACK | Flags::RST) == Flags::ACK;
        if let Some((live, script)) = live.timestamp().zip(expected.timestamp()) {
            self.stamps.insert(script, live);
            self.clock_offset.get_or_insert(script.wrapping_sub(live));
        }
    }

    /// A segment of the stack's in the script's numbers.
    pub fn translate(&self, live: &Segment) -> Segment {
        let (local, remote) = self.offsets(live.flags);
        let mut segment = shifted(live, local.wrapping_neg(), remote.wrapping_neg());
        for option in segment.options.iter_mut().flatten() {
            if let Opt::Timestamps { value, .. } = option {
                *value = value.wrapping_add(self.clock_offset.unwrap_or(0));
            }
        }
        segment
    }
}

/// The stack chooses its Fast Open cookies too, so the SYN-ACK that is expected with one names it.
#[derive(Default)]
pub(super) struct Cookies(BTreeMap<Vec<u8>, Vec<u8>>);

impl Cookies {
    /// Gives the cookie in `sent` the name that it has in `expected`.
    pub fn name(&mut self, sent: &mut Segment, expected: &Segment) {
        let name = expected.options().iter().find_map(|option| match option {
            Opt::FastOpen(name) if !name.is_empty() => Some(name),
            _ => None,
        });
        if let Some((cookie, name)) = cookie(sent, Flags::SYN | Flags::ACK).zip(name) {
            self.0.insert(name.clone(), std::mem::replace(cookie, name.clone()));
        }
    }

    /// Puts the stack's own cookie on a SYN that has its name.
    pub fn resolve(&self, injected: &mut Segment) {
        if let Some(name) = cookie(injected, Flags::SYN)
            && let Some(cookie) = self.0.get(name)
        {
            name.clone_from(cookie);
        }
    }
}

/// The cookie of `segment`, if of SYN and ACK it has just `flags`.
fn cookie(segment: &mut Segment, flags: Flags) -> Option<&mut Vec<u8>> {
    let is_due = segment.flags & (Flags::SYN | Flags::ACK) == flags;
    segment.options.iter_mut().flatten().find_map(|option| match option {
        Opt::FastOpen(cookie) if is_due => Some(cookie),
        _ => None,
    })
}

/// `segment` with `own` added to its sender's numbers, and `other` to its receiver's.
fn shifted(segment: &Segment, own: u32, other: u32) -> Segment {
    let mut moved = Segment { seq: segment.seq.wrapping_add(own), ..segment.clone() };
    if segment.flags.has(Flags::ACK) {
        moved.ack = segment.ack.wrapping_add(other);
    }
    for option in moved.options.iter_mut().flatten() {
        if let Opt::Sack(blocks) = option {
            for (left, right) in blocks {
                (*left, *right) = (left.wrapping_add(other), right.wrapping_add(other));
            }
        }
    }
    moved
}
