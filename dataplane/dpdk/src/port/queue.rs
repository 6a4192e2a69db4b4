//! One worker's queue pair: the stack's `Device`.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, Scope, ScopedJoinHandle};

use dpdk_sys as sys;
use tidemark_stack::{BURST, Capabilities, Device, Frame, Instant};

use super::SharedPort;
use super::gate::Gate;
use super::rx_fixup::RxFixup;
use super::tx_offloads::finish_checksum;
use crate::buffer::mbuf::ETHERNET_HEADER;
use crate::buffer::pool::FreeList;
use crate::eal::cores::{Pause, Placement};
use crate::error::{Error, Result};
use crate::memif::{Lookahead, Relay};
use crate::{Mbuf, TxOffload};

/// The most frames offered to the driver at once.
const LONGEST_TX: usize = 1024;

/// An rx and a tx queue of a running port, which stays open while the value lives.
#[derive(Debug)]
pub struct Queue {
    free_list: FreeList,
    id: u16,
    worker: u16,
    /// Whether the port has tx offloads, and so needs `rte_eth_tx_prepare`.
    prepares: bool,
    lacks_ip_checksum: bool,
    has_lost_offload: AtomicBool,
    never_full: bool,
    /// The longest frame that the driver may be given. A frame from another port's pool can be longer,
    /// and some drivers copy a frame into a buffer of their own without a check.
    longest_frame: u16,
    gate: Option<Arc<Gate>>,
    rx_fixup: RxFixup,
    lookahead: Lookahead,
    placement: Placement,
    port: Arc<SharedPort>,
    _lease: Arc<()>,
}

impl Queue {
    pub(crate) fn new(
        port: &Arc<SharedPort>,
        worker: u16,
        rx_fixup: RxFixup,
        placement: Placement,
        lease: Arc<()>,
    ) -> Queue {
        Queue {
            free_list: FreeList::new(port.pool),
            id: port.ethdev.driver().id(),
            worker,
            prepares: port.features.conf.tx_offloads != 0,
            lacks_ip_checksum: port.features.lacks_ip_checksum(),
            has_lost_offload: AtomicBool::new(false),
            never_full: port.features.quirks.never_full,
            longest_frame: match port.tso_pool.or(port.lro_pool) {
                Some(_) => port.features.quirks.longest_buffer.max(port.pool.room),
                None => port.pool.room,
            },
            gate: port.gate.clone(),
            rx_fixup,
            lookahead: port.relay.as_ref().map(Relay::lookahead).unwrap_or_default(),
            placement,
            port: port.clone(),
            _lease: lease,
        }
    }

    /// The core that this queue's worker was given.
    pub fn core(&self) -> usize {
        self.placement.core
    }

    /// Whether the queue prefetches ring slots. A memif queue does, once a frame has arrived.
    pub fn looks_ahead(&self) -> bool {
        self.lookahead.has_rings()
    }

    /// Runs `work` on a new thread that is pinned to the queue's core, prefers the port's NUMA node
    /// for its memory, and has its own cache of buffers.
    pub fn spawn<'scope, T: Send + 'scope>(
        self,
        scope: &'scope Scope<'scope, '_>,
        work: impl FnOnce(Queue, Pause) -> T + Send + 'scope,
    ) -> Result<ScopedJoinHandle<'scope, T>> {
        let placement = self.placement;
        let thread = thread::Builder::new().name(format!("worker-{}.{}", self.id, self.worker));
        thread.spawn_scoped(scope, move || placement.run(|pause| work(self, pause))).map_err(
            |error| {
                Error::failure(format!("cannot start a worker on core {}: {error}", placement.core))
            },
        )
    }

    /// Shows the driver a frame for each offload in use, and gives up those that it refuses. Returns
    /// whether each was taken.
    pub(crate) fn offer_samples(&mut self, vlan: Option<u16>) -> Vec<(TxOffload, bool)> {
        let (port, prepares) = (self.port.capabilities(), self.prepares);
        let used = TxOffload::ALL.into_iter().filter(|it| prepares && it.is_used_on(&port));
        let offer = |offload: TxOffload| {
            let mut frame = if offload.is_tso() { self.allocate_large() } else { self.allocate() }?;
            offload.write_sample(&mut frame, &port, vlan);
            let is_taken = self.prepare(self.worker, &mut [frame]) == 1;
            if !is_taken {
                self.port.give_up(offload);
            }
            Some((offload, is_taken))
        };
        used.filter_map(offer).collect()
    }

    /// Returns how many of `frames`, from the first on, the driver is willing to send.
    #[inline(always)]
    fn prepare(&self, queue: u16, frames: &mut [Mbuf]) -> u16 {
        if !self.prepares {
            return frames.len() as u16;
        }
        if self.lacks_ip_checksum {
            frames.iter_mut().for_each(Mbuf::keep_ip_checksum);
        }
        // SAFETY: the port runs, no other thread is using this tx queue, and the mbufs are live.
        unsafe {
            sys::tm_tx_prepare(self.id, queue, frames.as_mut_ptr().cast(), frames.len() as u16)
        }
    }

    /// Gives up the offload that the first of `frames` was refused for, and finishes any checksums that
    /// were left to it. Returns how many frames can then be sent. An aggregate is lost, and TCP repairs that.
    #[cold]
    fn after_refusal(&self, queue: u16, frames: &mut [Mbuf]) -> u16 {
        let Some(offload) = frames.first().and_then(Mbuf::tx_offload) else { return 0 };
        self.port.give_up(offload);
        self.has_lost_offload.store(true, Relaxed);
        if offload.is_tso() {
            return 0;
        }
        for frame in frames.iter_mut().filter(|frame| frame.tx_offload() == Some(offload)) {
            finish_checksum(frame);
        }
        self.prepare(queue, frames)
    }

    /// Hands the driver a prefix of `frames`, which must not be empty, and returns the prefix's length.
    /// A first frame that cannot be sent is freed, and counts as part of the prefix.
    #[inline(always)]
    fn send(&self, queue: u16, frames: &mut [Mbuf]) -> usize {
        let lengths = usize::from(ETHERNET_HEADER)..=self.longest_frame.into();
        let offered = &frames[..frames.len().min(LONGEST_TX)];
        let first_bad = offered.iter().position(|frame| !lengths.contains(&frame.bytes().len()));
        let count = first_bad.unwrap_or(offered.len());
        let ready = match self.prepare(queue, &mut frames[..count]) {
            0 => self.after_refusal(queue, &mut frames[..count]),
            ready => ready,
        };
        let mbufs: *mut *mut sys::rte_mbuf = frames.as_mut_ptr().cast();
        // SAFETY: the port runs, no other thread is using this tx queue, and the pointers are to
        // live mbufs. The caller forgets those that are counted as taken.
        unsafe {
            let taken = if ready == 0 { 0 } else { sys::tm_tx_burst(self.id, queue, mbufs, ready) };
            if ready == 0 || (taken < ready && self.never_full) {
                // The next frame can never be sent, and later frames must not wait for it.
                sys::tm_mbuf_free(*mbufs.add(taken.into()));
                self.port.counters.refused.fetch_add(1, Relaxed);
                return usize::from(taken) + 1;
            }
            taken.into()
        }
    }
}

impl Device for Queue {
    type Frame = Mbuf;

    fn capabilities(&self) -> Capabilities {
        self.port.capabilities()
    }

    #[inline(always)]
    fn has_lost_offload(&mut self) -> bool {
        std::mem::take(self.has_lost_offload.get_mut())
    }

    #[inline]
    fn receive(&mut self, _: Instant, frames: &mut Vec<Mbuf>) {
        frames.reserve(BURST);
        let first = frames.len();
        let into = frames.spare_capacity_mut().as_mut_ptr().cast();
        // SAFETY: the port runs, this rx queue is ours alone, and there is room for a burst.
        let burst =
            || unsafe { sys::tm_rx_burst(self.id, self.worker, into, self.rx_fixup.burst).into() };
        let count = match &self.gate {
            Some(gate) => gate.receive(self.worker, burst),
            None => burst(),
        };
        // SAFETY: the driver wrote that many pointers to mbufs, which are now ours.
        unsafe { frames.set_len(first + count) };
        if count == 0 {
            return;
        }
        self.lookahead.on_received(self.worker, frames[first + count - 1].bytes().len());
        let mut needs_fixup = self.rx_fixup.inspects_all;
        for frame in &frames[first..] {
            frame.prefetch();
            needs_fixup |= !frame.is_plain() | frame.has_any(self.rx_fixup.stripped_flag);
        }
        if needs_fixup {
            self.rx_fixup.apply(frames, first);
        }
    }

    #[inline]
    fn release(&mut self, frames: &mut Vec<Mbuf>) {
        self.free_list.keep(frames);
    }

    #[inline(always)]
    fn allocate(&mut self) -> Option<Mbuf> {
        self.lookahead.prefetch_tx_slot();
        self.free_list.take()
    }

    #[inline(always)]
    fn look_ahead(&mut self) {
        self.lookahead.prefetch_rx_slot();
    }

    fn allocate_large(&mut self) -> Option<Mbuf> {
        Mbuf::from_pool(self.port.tso_pool.as_ref()?)
    }

    #[inline]
    fn transmit(&mut self, _: Instant, frames: &mut Vec<Mbuf>) {
        let Some(len) = frames.last().map(|frame| frame.bytes().len()) else { return };
        let sent = match &self.gate {
            Some(gate) => gate.transmit(self.worker, |queue| self.send(queue, frames)),
            None => Some(self.send(self.worker, frames)),
        };
        let Some(sent) = sent else {
            // Frames for a peer that has gone must not reach the next peer.
            self.port.counters.link_down.fetch_add(frames.len() as u64, Relaxed);
            return self.free_list.keep(frames);
        };
        self.lookahead.on_transmitted(len);
        let left = frames.len() - sent;
        // SAFETY: the driver owns the first `sent` frames, so they are overwritten and not dropped.
        unsafe {
            if left > 0 {
                let front = frames.as_mut_ptr();
                front.copy_from(front.add(sent), left);
            }
            frames.set_len(left);
        }
    }
}
