//! One packet buffer, as an owned value.

use std::ptr::NonNull;
use std::slice;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Acquire;

use dpdk_sys as sys;
use tidemark_stack::{Checksums, Frame, Layout, Offload};

use super::pool::Pool;
use crate::TxOffload;

pub(crate) const ETHERNET_HEADER: u8 = 14;
const IPV4_HEADER: u8 = 20;
const IPV6_HEADER: u8 = 40;

/// Whether `layout` describes possible headers that lie within a frame of `len` bytes. Drivers read
/// and write at these offsets without a check.
#[inline(always)]
fn fits(layout: Layout, len: u16) -> bool {
    let Layout { link_len, ip_len, tcp_len } = layout;
    // The mbuf's `l2_len` has seven bits, and TCP's Data Offset counts at most 15 words.
    (ETHERNET_HEADER..128).contains(&link_len)
        && matches!(ip_len, IPV4_HEADER | IPV6_HEADER)
        && (20..=60).contains(&tcp_len)
        && u16::from(link_len) + u16::from(ip_len) + tcp_len <= len
}

/// A frame in a DPDK buffer. Dropping it returns the buffer to its pool.
///
/// Pools are never freed, so a frame may outlive its port. A frame is the only owner of its buffer:
/// a queue copies any received mbuf that the driver shares or has attached to other memory.
#[derive(Debug)]
#[repr(transparent)]
pub struct Mbuf(NonNull<sys::rte_mbuf>);

// SAFETY: the value owns the buffer, and pools take buffers back from any thread.
unsafe impl Send for Mbuf {}

/// A field of `rte_mbuf`, by its offset: its path through the unions differs between releases.
struct Field<T>(usize, std::marker::PhantomData<T>);

const fn field<T>(offset: usize) -> Field<T> {
    Field(offset, std::marker::PhantomData)
}

const BUF_ADDR: Field<*mut u8> = field(sys::TM_MBUF_BUF_ADDR);
const BUF_LEN: Field<u16> = field(sys::TM_MBUF_BUF_LEN);
const DATA_OFF: Field<u16> = field(sys::TM_MBUF_DATA_OFF);
const DATA_LEN: Field<u16> = field(sys::TM_MBUF_DATA_LEN);
const PKT_LEN: Field<u32> = field(sys::TM_MBUF_PKT_LEN);
const REFCNT: Field<u16> = field(sys::TM_MBUF_REFCNT);
const NB_SEGS: Field<u16> = field(sys::TM_MBUF_NB_SEGS);
const OL_FLAGS: Field<u64> = field(sys::TM_MBUF_OL_FLAGS);
const POOL: Field<*mut sys::rte_mempool> = field(sys::TM_MBUF_POOL);
const RSS_HASH: Field<u32> = field(sys::TM_MBUF_RSS_HASH);
const TX_OFFLOAD: Field<u64> = field(sys::TM_MBUF_TX_OFFLOAD);

impl Mbuf {
    #[inline(always)]
    fn get<T: Copy>(&self, field: Field<T>) -> T {
        // SAFETY: the mbuf is live, and shim.h asserts the size of the field at this offset.
        unsafe { self.0.byte_add(field.0).cast::<T>().read() }
    }

    #[inline(always)]
    fn set<T: Copy>(&mut self, field: Field<T>, value: T) {
        // SAFETY: as in `get`, and `Queue::receive` replaces a shared mbuf before any write.
        unsafe { self.0.byte_add(field.0).cast::<T>().write(value) }
    }

    #[inline(always)]
    fn data(&self) -> *mut u8 {
        self.get(BUF_ADDR).wrapping_add(self.get(DATA_OFF).into())
    }

    #[inline(always)]
    fn room(&self) -> usize {
        usize::from(self.get(BUF_LEN)) - usize::from(self.get(DATA_OFF))
    }

    /// Whether the mbuf has another owner, or points into a buffer that is not its own.
    #[inline(always)]
    fn is_shared(&self) -> bool {
        // SAFETY: the mbuf is live, and any other owner changes the aligned count atomically.
        let owners = unsafe { AtomicU16::from_ptr(self.0.byte_add(REFCNT.0).cast().as_ptr()) };
        (owners.load(Acquire) != 1) | (self.get(OL_FLAGS) & sys::TM_F_BORROWED != 0)
    }

    /// Whether an mbuf from a driver is unchained and unshared, as every `Mbuf` handed out must be.
    #[inline(always)]
    pub(crate) fn is_plain(&self) -> bool {
        !(self.is_shared() | self.is_chained())
    }

    #[inline(always)]
    pub(crate) fn is_from(&self, pool: &Pool) -> bool {
        self.get(POOL) == pool.raw()
    }

    /// Makes the frame empty.
    #[inline(always)]
    pub(crate) fn reset(&mut self) {
        self.set(DATA_OFF, sys::TM_HEADROOM);
        self.set(OL_FLAGS, 0);
        self.set(PKT_LEN, 0);
        self.set(DATA_LEN, 0);
    }

    #[inline(always)]
    pub(crate) fn is_chained(&self) -> bool {
        self.get(NB_SEGS) != 1
    }

    /// Gathers a chain into its first buffer, if that buffer is unshared and has room.
    pub(crate) fn linearize(&mut self) -> bool {
        // SAFETY: the chain is live, and only its first mbuf is written, which has no other owner.
        !self.is_shared() && unsafe { sys::tm_mbuf_linearize(self.0.as_ptr()) }
    }

    /// The length of a chain.
    pub(crate) fn packet_len(&self) -> u32 {
        self.get(PKT_LEN)
    }

    /// An empty frame from `pool`, unless the pool is exhausted.
    pub(crate) fn from_pool(pool: &Pool) -> Option<Mbuf> {
        // SAFETY: pools are never freed.
        NonNull::new(unsafe { sys::tm_mbuf_alloc(pool.raw()) }).map(Mbuf)
    }

    /// Replaces a received mbuf or chain with a copy in one buffer of `pool`. Returns false if the
    /// pool is exhausted or its buffers are too small.
    pub(crate) fn move_to(&mut self, pool: &Pool) -> bool {
        // SAFETY: the chain and the pool are live.
        let whole = NonNull::new(unsafe { sys::tm_mbuf_gather(self.0.as_ptr(), pool.raw()) });
        whole.map(|whole| *self = Mbuf(whole)).is_some()
    }

    /// Whether the port reports the TCP segment as intact. A virtio peer may leave the checksum
    /// field of an intact segment unfinished.
    #[inline]
    pub(crate) fn has_intact_tcp(&self) -> bool {
        let verdict = self.get(OL_FLAGS) & sys::TM_F_RX_L4_MASK;
        verdict == sys::TM_F_RX_L4_GOOD || verdict == sys::TM_F_RX_L4_STALE
    }

    /// Marks both of a received frame's checksums as verified.
    #[inline]
    pub(crate) fn mark_checksums_good(&mut self) {
        let others = self.get(OL_FLAGS) & !(sys::TM_F_RX_IP_MASK | sys::TM_F_RX_L4_MASK);
        self.set(OL_FLAGS, others | sys::TM_F_RX_IP_GOOD | sys::TM_F_RX_L4_GOOD);
    }

    /// The frame's RSS hash, if the port reports hashes.
    pub(crate) fn rss_hash(&self) -> Option<u32> {
        (self.get(OL_FLAGS) & sys::TM_F_RX_RSS_HASH != 0).then(|| self.get(RSS_HASH))
    }

    /// Whether the port has set any of these flags on it.
    #[inline(always)]
    pub(crate) fn has_any(&self, flags: u64) -> bool {
        self.get(OL_FLAGS) & flags != 0
    }

    /// Puts back the VLAN tag of a frame that the port says it has stripped, unless the tag is still there.
    pub(crate) fn restore_vlan(&mut self) {
        if !matches!(self.bytes().get(12..14), Some([0x81, 0x00])) {
            // SAFETY: the mbuf is live, and is written only if it has no other owner.
            unsafe { sys::tm_mbuf_restore_vlan(self.0.as_ptr()) }
        }
    }

    /// The offload that a sealed frame asks for.
    pub(crate) fn tx_offload(&self) -> Option<TxOffload> {
        let has = |flags| self.get(OL_FLAGS) & flags == flags;
        TxOffload::ALL.into_iter().find(|offload| {
            has(if offload.is_v4() { sys::TM_F_TX_TCP_V4 } else { sys::TM_F_TX_TCP_V6 })
                && has(sys::TM_F_TX_TSO) == offload.is_tso()
        })
    }

    /// Stops an aggregate from asking for its IPv4 header checksum, which is already right.
    #[inline(always)]
    pub(crate) fn keep_ip_checksum(&mut self) {
        self.set(OL_FLAGS, self.get(OL_FLAGS) & !sys::TM_F_TX_IP_CHECKSUM);
    }

    /// Starts to load the two cache lines that hold the headers.
    #[inline(always)]
    pub(crate) fn prefetch(&self) {
        #[cfg(target_arch = "x86_64")]
        for offset in [0, 64] {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            // SAFETY: a prefetch never faults.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(self.data().wrapping_add(offset).cast()) }
        }
    }

    /// Tells the driver where the headers lie, and for an aggregate, the size of its segments.
    #[inline(always)]
    fn describe(&mut self, layout: Layout, stride: u16) {
        let lengths = u64::from(layout.link_len) << sys::TM_L2_LEN_SHIFT
            | u64::from(layout.ip_len) << sys::TM_L3_LEN_SHIFT
            | u64::from(layout.tcp_len) << sys::TM_L4_LEN_SHIFT
            | u64::from(stride) << sys::TM_TSO_SEGSZ_SHIFT;
        self.set(TX_OFFLOAD, lengths);
    }

    /// Whether the frame is IPv6, which has no header checksum for a NIC to verify.
    fn is_ipv6(&self) -> bool {
        let after_addresses = self.bytes().get(12..);
        matches!(after_addresses, Some([0x86, 0xdd, ..] | [0x81, 0x00, _, _, 0x86, 0xdd, ..]))
    }
}

impl Frame for Mbuf {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        // SAFETY: drivers and `seal` keep the data within the buffer, which is initialised memory.
        unsafe { slice::from_raw_parts(self.data(), self.get(DATA_LEN).into()) }
    }

    #[inline(always)]
    fn checksums(&self) -> Checksums {
        let flags = self.get(OL_FLAGS);
        if flags & sys::TM_F_RX_L4_MASK == sys::TM_F_RX_L4_GOOD
            && (flags & sys::TM_F_RX_IP_MASK == sys::TM_F_RX_IP_GOOD || self.is_ipv6())
        {
            Checksums::Verified
        } else {
            Checksums::Unverified
        }
    }

    #[inline]
    fn stride(&self) -> Option<u16> {
        let is_merged = self.get(OL_FLAGS) & sys::TM_F_RX_LRO != 0;
        is_merged.then(|| (self.get(TX_OFFLOAD) >> sys::TM_TSO_SEGSZ_SHIFT) as u16)
    }

    #[inline(always)]
    fn buffer(&mut self) -> &mut [u8] {
        // SAFETY: the range ends with the buffer, which has no other owner.
        unsafe { slice::from_raw_parts_mut(self.data(), self.room()) }
    }

    /// If `offload` has a stride of zero, or headers that do not fit in `len` bytes, the frame is left
    /// empty. A queue drops an empty frame, and counts it in [`Drops::tx_errors`](crate::Drops).
    #[inline(always)]
    fn seal(&mut self, len: usize, offload: Offload) {
        let len = len.min(self.room()) as u16;
        self.set(DATA_LEN, len);
        self.set(PKT_LEN, len.into());
        let request = match offload {
            Offload::None => 0,
            Offload::TcpChecksum(layout) if fits(layout, len) => {
                self.describe(layout, 0);
                if layout.ip_len == IPV4_HEADER { sys::TM_F_TX_TCP_V4 } else { sys::TM_F_TX_TCP_V6 }
            }
            Offload::Segments { layout, stride: stride @ 1.. } if fits(layout, len) => {
                self.describe(layout, stride);
                let v4 = sys::TM_F_TX_TCP_V4 | sys::TM_F_TX_IP_CHECKSUM;
                sys::TM_F_TX_TSO
                    | if layout.ip_len == IPV4_HEADER { v4 } else { sys::TM_F_TX_TCP_V6 }
            }
            _ => return self.reset(),
        };
        self.set(OL_FLAGS, request);
    }
}

impl Drop for Mbuf {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the mbuf is owned, and pools are never freed.
        unsafe { sys::tm_mbuf_free(self.0.as_ptr()) }
    }
}
