//! Work that some received frames need before the stack sees them: copying a chained or shared mbuf
//! into one buffer of its own, putting back a VLAN tag that the port strips, verifying an IPv4 checksum
//! that it skips, and checking the port's
//! first RSS hashes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tidemark_stack::wire::toeplitz::Toeplitz;
use tidemark_stack::wire::{Verify, ethernet, ip, tcp};
use tidemark_stack::{BURST, Frame};

use super::SharedPort;
use crate::{Mbuf, Rss};

/// How many hashes each queue compares. A wrong key or hash input shows in the first few.
const HASHES_TO_CHECK: u64 = 256;
/// The most frames to take at once while aggregates arrive. A full burst would not fit the CPU cache.
const AGGREGATE_BURST: u16 = 8;

/// One queue's fix-up state. Dropping the value adds its counts to the port's counters.
#[derive(Debug)]
pub(crate) struct RxFixup {
    /// Whether every frame needs [`RxFixup::apply`], and not only chained or shared mbufs.
    pub inspects_all: bool,
    /// How many frames to ask for next.
    pub burst: u16,
    /// The flag of a stripped tag, on a port that has a VLAN. A VF's host may strip tags unasked. Without
    /// a VLAN of ours, such a tag is the host's own, and stays out.
    pub stripped_flag: u64,
    checks_ip: bool,
    /// The software hash, until enough of the port's hashes have been compared with it.
    hash_check: Option<Toeplitz>,
    merged: u64,
    hashes_checked: u64,
    hashes_wrong: u64,
    port: Arc<SharedPort>,
}

/// A TCP frame's IP header and its segment.
pub(super) fn tcp_in(frame: &[u8], verify: Verify) -> Option<(ip::Header, &[u8])> {
    let (link, packet) = ethernet::Header::parse(frame).ok()?;
    let parsed = match link.ethertype {
        ethernet::IPV4 => ip::Header::parse_v4(packet, verify),
        ethernet::IPV6 => ip::Header::parse_v6(packet),
        _ => return None,
    };
    parsed.ok().filter(|(header, _)| header.protocol == ip::TCP)
}

impl RxFixup {
    pub fn new(port: &Arc<SharedPort>, rss: Option<&Rss>, vlan: Option<u16>) -> RxFixup {
        let (checks_ip, hash_check) =
            (port.features.checks_only_tcp(), rss.and_then(|rss| Toeplitz::new(&rss.key)));
        RxFixup {
            inspects_all: checks_ip || hash_check.is_some(),
            burst: BURST as u16,
            stripped_flag: vlan.map_or(0, |_| dpdk_sys::TM_F_RX_VLAN_STRIPPED),
            checks_ip,
            hash_check,
            merged: 0,
            hashes_checked: 0,
            hashes_wrong: 0,
            port: port.clone(),
        }
    }

    /// Fixes up the frames from `first` on, and drops those that cannot be given one buffer of their own.
    #[inline(never)]
    pub fn apply(&mut self, frames: &mut Vec<Mbuf>, first: usize) {
        let before = self.merged;
        frames.extract_if(first.., |frame| !self.fix(frame)).for_each(drop);
        let has_aggregates = self.merged > before;
        self.burst = if has_aggregates { AGGREGATE_BURST } else { BURST as u16 };
        self.inspects_all = self.checks_ip || self.hash_check.is_some() || has_aggregates;
    }

    fn fix(&mut self, frame: &mut Mbuf) -> bool {
        self.merged += u64::from(frame.is_chained() || frame.stride().is_some());
        if frame.has_any(self.stripped_flag) {
            frame.restore_vlan();
        }
        if !frame.is_plain() && !self.make_plain(frame) {
            return false;
        }
        if self.checks_ip
            && frame.has_intact_tcp()
            && tcp_in(frame.bytes(), Verify::InSoftware).is_some()
        {
            frame.mark_checksums_good();
        }
        if self.hash_check.is_some() {
            self.compare_hash(frame);
        }
        true
    }

    /// Puts a chained or shared frame into one buffer of its own, or counts the frame as lost.
    fn make_plain(&mut self, frame: &mut Mbuf) -> bool {
        let (len, counters) = (frame.packet_len(), &self.port.counters);
        let pool = if len <= self.port.pool.room.into() {
            Some(self.port.pool)
        } else {
            (self.port.lro_pool.or(self.port.tso_pool)).filter(|_| len <= u16::MAX.into())
        };
        let lost = match pool {
            _ if frame.linearize() => None,
            Some(pool) => (!frame.move_to(&pool)).then_some(&counters.no_buffer),
            None => Some(&counters.oversize),
        };
        lost.map(|counter| counter.fetch_add(1, Relaxed)).is_none()
    }

    #[cold]
    fn compare_hash(&mut self, frame: &Mbuf) {
        let Some((header, segment)) = tcp_in(frame.bytes(), Verify::Done) else { return };
        let (Some(toeplitz), Ok((from, to))) = (&self.hash_check, tcp::ports(segment)) else {
            return;
        };
        let ours = toeplitz.hash((header.source, from), (header.destination, to));
        let theirs = frame.rss_hash();
        self.hashes_checked += u64::from(theirs.is_some());
        self.hashes_wrong += u64::from(theirs.is_some_and(|theirs| theirs != ours));
        // A port that reports no hash for one segment reports none for any.
        if self.hashes_checked == HASHES_TO_CHECK || theirs.is_none() {
            self.hash_check = None;
        }
    }
}

impl Drop for RxFixup {
    fn drop(&mut self) {
        self.port.counters.merged.fetch_add(self.merged, Relaxed);
        self.port.counters.hashes_checked.fetch_add(self.hashes_checked, Relaxed);
        self.port.counters.hashes_wrong.fetch_add(self.hashes_wrong, Relaxed);
    }
}
