//! What some received frames need before the stack sees them: a chain is merged, a checksum that
//! the port leaves to us is checked, and the first hashes that it reports are compared with ours.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tidemark_stack::wire::toeplitz::Toeplitz;
use tidemark_stack::wire::{Verify, ethernet, ip, tcp};
use tidemark_stack::{BURST, Frame};

use super::Shared;
use crate::{Mbuf, Rss};

/// How many hashes each queue compares. A wrong key or input shows at once.
const AUDITED: u64 = 256;
/// The most frames to take at once while aggregates arrive. A whole burst of them outgrows the cache.
const AGGREGATE_BURST: u16 = 8;

/// One queue's state for that work. Its counts go to the port when it is dropped.
#[derive(Debug)]
pub(crate) struct Intake {
    /// Whether a frame in one buffer needs anything.
    pub inspects_all: bool,
    /// How many frames to ask for next.
    pub burst: u16,
    checks_ip: bool,
    audit: Option<Toeplitz>,
    merged: u64,
    hashes_checked: u64,
    hashes_wrong: u64,
    port: Arc<Shared>,
}

/// A TCP frame's IP header and its segment.
fn tcp_in(frame: &[u8], verify: Verify) -> Option<(ip::Header, &[u8])> {
    let (link, packet) = ethernet::Header::parse(frame).ok()?;
    let parsed = match link.ethertype {
        ethernet::IPV4 => ip::Header::parse_v4(packet, verify),
        ethernet::IPV6 => ip::Header::parse_v6(packet),
        _ => return None,
    };
    parsed.ok().filter(|(header, _)| header.protocol == ip::TCP)
}

impl Intake {
    pub fn new(port: &Arc<Shared>, rss: Option<&Rss>) -> Intake {
        let (checks_ip, audit) =
            (port.features.checks_only_tcp(), rss.and_then(|rss| Toeplitz::new(&rss.key)));
        Intake {
            inspects_all: checks_ip || audit.is_some(),
            burst: BURST as u16,

            checks_ip,
            audit,
            merged: 0,
            hashes_checked: 0,
            hashes_wrong: 0,
            port: port.clone(),
        }
    }

    /// Readies the frames from `first` on, and drops those that cannot be made contiguous.
    #[inline(never)]
    pub fn settle(&mut self, frames: &mut Vec<Mbuf>, first: usize) {
        let before = self.merged;
        frames.extract_if(first.., |frame| !self.ready(frame)).for_each(drop);
        let has_aggregates = self.merged > before;
        self.burst = if has_aggregates { AGGREGATE_BURST } else { BURST as u16 };
        self.inspects_all = self.checks_ip || self.audit.is_some() || has_aggregates;
    }

    fn ready(&mut self, frame: &mut Mbuf) -> bool {
        self.merged += u64::from(frame.is_chained() || frame.stride().is_some());
        if frame.is_chained() && !self.gather(frame) {
            return false;
        }
        if self.checks_ip
            && frame.has_intact_tcp()
            && tcp_in(frame.bytes(), Verify::InSoftware).is_some()
        {
            frame.approve();
        }
        if self.audit.is_some() {
            self.compare_hash(frame);
        }
        true
    }

    fn gather(&mut self, frame: &mut Mbuf) -> bool {
        let lost = match &self.port.large {
            _ if frame.linearize() => None,
            Some(pool) if frame.whole_len() <= u16::MAX.into() => {
                (!frame.move_to(pool)).then_some(&self.port.counters.no_buffer)
            }
            _ => Some(&self.port.counters.oversize),
        };
        lost.map(|counter| counter.fetch_add(1, Relaxed)).is_none()
    }

    #[cold]
    fn compare_hash(&mut self, frame: &Mbuf) {
        let Some((header, segment)) = tcp_in(frame.bytes(), Verify::Done) else { return };
        let (Some(toeplitz), Ok((from, to))) = (&self.audit, tcp::ports(segment)) else { return };
        let ours = toeplitz.hash((header.source, from), (header.destination, to));
        let theirs = frame.rss_hash();
        self.hashes_checked += u64::from(theirs.is_some());
        self.hashes_wrong += u64::from(theirs.is_some_and(|theirs| theirs != ours));
        // A port that reports no hash for one segment reports none for any.
        if self.hashes_checked == AUDITED || theirs.is_none() {
            self.audit = None;
        }
    }
}

impl Drop for Intake {
    fn drop(&mut self) {
        self.port.counters.merged.fetch_add(self.merged, Relaxed);
        self.port.counters.hashes_checked.fetch_add(self.hashes_checked, Relaxed);
        self.port.counters.hashes_wrong.fetch_add(self.hashes_wrong, Relaxed);
    }
}
