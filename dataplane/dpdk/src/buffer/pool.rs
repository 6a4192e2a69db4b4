//! A port's buffers, and each worker's list of recently used buffers.

use std::ffi::CString;
use std::ptr::NonNull;

use dpdk_sys as sys;
use tidemark_stack::BURST;

use crate::eal::log;
use crate::error::{Error, Result, last_cause};
use crate::{Choice, Mbuf, PortConfig, PortSpec};

/// The size of the mempool's per-core cache.
const CACHE: u32 = 256;
const LARGE_CACHE: u32 = 16;
/// Each worker's memory for TSO and LRO buffers. Drivers keep a sent mbuf until its descriptor is
/// reused, so this is about what a tx ring of the usual size holds.
const LARGE_BYTES: u32 = 32 << 20;
const FREE_LIST_LEN: usize = 4 * BURST;
/// Each worker's buffers outside the rings: frames that wait for the tx ring or for another worker,
/// the per-core cache, and the free list.
const OUTSIDE_RINGS: u32 = 4096;
/// Ethernet's header and checksum, and two VLAN tags.
const FRAMING: u16 = 26;
/// The mbuf, its headroom, and the pool's own header and padding.
const OVERHEAD: u64 = 512;

/// How many buffers a pool has, and how large they are.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PoolSize {
    pub buffers: u32,
    pub room: u16,
    cache: u32,
}

impl PoolSize {
    /// Enough that full rings on every queue leave the workers with buffers.
    pub fn of(config: &PortConfig) -> PoolSize {
        PoolSize::for_rings(config, 2 * u32::from(config.slots()))
    }

    /// The same, where each worker's rings hold this many buffers.
    pub fn for_rings(config: &PortConfig, in_rings: u32) -> PoolSize {
        let room = match config.spec {
            // The kernel's ring holds a header before each frame, in slots that must tile a page.
            PortSpec::AfPacket(_) => (config.mtu + 128).next_power_of_two(),
            // Several NICs take their buffer size in kilobytes.
            _ => (config.mtu + FRAMING).next_multiple_of(1024),
        };
        let each = in_rings + OUTSIDE_RINGS;
        PoolSize { buffers: each * config.cores.len() as u32, room: room.max(2048), cache: CACHE }
    }

    /// For aggregates, in buffers with this much room, as one of `pools` that share the memory for them.
    pub fn large(config: &PortConfig, room: u16, pools: u32) -> PoolSize {
        let each = LARGE_BYTES / pools / (u32::from(room) + OVERHEAD as u32);
        PoolSize { buffers: each * config.cores.len() as u32, room, cache: LARGE_CACHE }
    }

    /// The bytes in all the pools that the port may turn out to need.
    pub fn most_bytes(config: &PortConfig) -> u64 {
        let may_aggregate = match config.spec {
            PortSpec::Pci(_) | PortSpec::Vmbus(_) => {
                [config.tso, config.lro] != [Choice::Off; 2] && config.offloads
            }
            PortSpec::Vdev(ref devargs) => devargs.contains("virtio") || devargs.contains("vhost"),
            _ => false,
        };
        let large = if may_aggregate || config.tso == Choice::On { LARGE_BYTES.into() } else { 0 };
        PoolSize::of(config).bytes() + large * config.cores.len() as u64
    }

    fn bytes(self) -> u64 {
        u64::from(self.buffers) * (u64::from(self.room) + OVERHEAD)
    }
}

/// A pool of equal buffers on one NUMA node.
///
/// A pool is never freed. An [`Mbuf`] may outlive its port on any thread, and DPDK's count of buffers
/// in use can read zero while another thread is still freeing some. The EAL starts once in a process,
/// so pools do not accumulate.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pool {
    raw: NonNull<sys::rte_mempool>,
    /// The bytes in each buffer, after the headroom.
    pub room: u16,
}

// SAFETY: a mempool with the default handler takes any number of producers and consumers.
unsafe impl Send for Pool {}
// SAFETY: as above.
unsafe impl Sync for Pool {}

impl Pool {
    /// A pool for the port with this name. `label` sets it apart from the process's other pools.
    pub fn new(port: &str, label: &str, size: PoolSize, node: Option<u32>) -> Result<Pool> {
        let name = CString::new(format!("tidemark{label}.{}", size.room)).unwrap_or_default();
        let (room, socket) = (size.room + sys::TM_HEADROOM, node.map_or(-1, |node| node as i32));
        log::clear();
        // SAFETY: the EAL is running, and the name is a C string.
        let pool = unsafe {
            sys::rte_pktmbuf_pool_create(name.as_ptr(), size.buffers, size.cache, 0, room, socket)
        };
        NonNull::new(pool).map(|raw| Pool { raw, room: size.room }).ok_or_else(|| {
            let place = node.map(|node| format!(" on NUMA node {node}")).unwrap_or_default();
            Error::usage(format!(
                "there is too little memory{place} for the {} MB of buffers of port {port} ({}); \
                 reserve more hugepages, raise any limit in --eal, or use fewer workers",
                size.bytes() >> 20,
                last_cause()
            ))
        })
    }

    #[inline(always)]
    pub fn raw(&self) -> *mut sys::rte_mempool {
        self.raw.as_ptr()
    }

    /// The buffers that are not in the pool. The count is exact only while no worker runs.
    pub fn in_use(&self) -> u32 {
        // SAFETY: pools are never freed.
        unsafe { sys::rte_mempool_in_use_count(self.raw()) }
    }
}

/// A stack of one pool's free buffers. The frame received last is the first to be reused, while it is still
/// in the processor's cache, and the pool is visited only in bulk.
#[derive(Debug)]
pub(crate) struct FreeList {
    buffers: Vec<Mbuf>,
    pool: Pool,
}

impl FreeList {
    pub fn new(pool: Pool) -> FreeList {
        FreeList { buffers: Vec::with_capacity(FREE_LIST_LEN + BURST), pool }
    }

    #[inline(always)]
    pub fn take(&mut self) -> Option<Mbuf> {
        let mut buffer = self.buffers.pop().or_else(|| self.refill())?;
        buffer.reset();
        Some(buffer)
    }

    #[inline(never)]
    fn refill(&mut self) -> Option<Mbuf> {
        let (pool, into) = (self.pool.raw(), self.buffers.as_mut_ptr().cast());
        // SAFETY: the free list is empty and has room for a burst, and an Mbuf is a pointer to an mbuf.
        unsafe {
            let count =
                [BURST / 2, 1].into_iter().find(|n| sys::tm_pool_get(pool, into, *n as u32))?;
            self.buffers.set_len(count);
        }
        self.buffers.pop()
    }

    /// Empties `frames` into the free list. Frames from another pool go back to that pool.
    #[inline]
    pub fn keep(&mut self, frames: &mut Vec<Mbuf>) {
        let pool = self.pool;
        if !frames.iter().all(|frame| frame.is_from(&pool)) {
            frames.retain(|frame| frame.is_from(&pool));
        }
        if self.buffers.len() + frames.len() <= FREE_LIST_LEN {
            self.buffers.append(frames);
        } else if !frames.is_empty() {
            // SAFETY: every `Mbuf` is unchained and unshared, these are from this pool, and the
            // vector gives them up.
            unsafe {
                sys::tm_pool_put(pool.raw(), frames.as_ptr().cast(), frames.len() as u32);
                frames.set_len(0);
            }
        }
    }
}
