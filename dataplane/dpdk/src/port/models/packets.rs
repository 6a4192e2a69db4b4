//! A model's packet path. It is entered in ethdev's table of burst functions, so a queue reaches it by
//! the same calls as a real driver.

use std::ffi::c_void;
use std::slice;

use dpdk_sys as sys;
use tidemark_stack::Frame;
use tidemark_stack::wire::ethernet;

use super::Model;
use super::drivers::{Op, Request};
use crate::Mbuf;

/// The port number of the one model that is open.
pub const PORT: u16 = sys::TM_MAX_PORTS - 1;

type Burst = *mut *mut sys::rte_mbuf;

fn request(frame: &Mbuf) -> Request {
    // SAFETY: an Mbuf is a pointer to a live mbuf, which has these two fields of eight bytes.
    let field =
        |offset| unsafe { *std::mem::transmute_copy::<_, *const u64>(frame).byte_add(offset) };
    let segment_size = (field(sys::TM_MBUF_TX_OFFLOAD) >> sys::TM_TSO_SEGSZ_SHIFT) as u16;
    Request { flags: field(sys::TM_MBUF_OL_FLAGS), segment_size }
}

unsafe extern "C" fn prepare(model: *mut c_void, frames: Burst, count: u16) -> u16 {
    // SAFETY: each queue's data is the model, and the caller passes `count` live mbufs.
    let (model, frames) =
        unsafe { (&*model.cast::<Model>(), slice::from_raw_parts(frames.cast(), count.into())) };
    let refused = model.state().refused_flags;
    let is_taken =
        |it: &Request| (model.behaviour.tx_prepare)(it) && (refused == 0 || !it.has(refused));
    frames.iter().map(request).take_while(is_taken).count() as u16
}

unsafe extern "C" fn transmit(model: *mut c_void, frames: Burst, count: u16) -> u16 {
    // SAFETY: each queue's data is the model.
    let model = unsafe { &*model.cast::<Model>() };
    let mut state = model.state();
    for index in 0..count.into() {
        // SAFETY: the caller gives up each mbuf that is counted as taken.
        let frame = unsafe { frames.cast::<Mbuf>().add(index).read() };
        let longest = match request(&frame).has(sys::TM_F_TX_TSO) {
            true => model.behaviour.longest_aggregate,
            false => usize::from(state.mtu) + 18,
        };
        if frame.bytes().len() <= longest {
            state.wire.push(frame.bytes().into());
        }
        state.tx_ring.push_back(frame);
        if state.tx_ring.len() > state.tx_slots {
            state.tx_ring.pop_front();
        }
    }
    count
}

unsafe extern "C" fn receive(model: *mut c_void, frames: Burst, count: u16) -> u16 {
    // SAFETY: each queue's data is the model.
    let mut state = unsafe { &*model.cast::<Model>() }.state();
    let count = state.arriving.len().min(count.into());
    for (index, frame) in state.arriving.drain(..count).enumerate() {
        // SAFETY: the caller has room for that many.
        unsafe { frames.cast::<Mbuf>().add(index).write(frame) };
    }
    count as u16
}

impl Model {
    /// Makes it the driver of [`PORT`].
    ///
    /// # Safety
    /// No burst may run on that port meanwhile, or after the model is dropped.
    pub(super) unsafe fn install(&self) {
        let for_each_queue =
            |value: *mut c_void| vec![value; self.behaviour.queues.into()].leak().as_mut_ptr();
        let data = for_each_queue(std::ptr::from_ref(self).cast_mut().cast());
        let queues =
            sys::rte_ethdev_qdata { data, clbk: for_each_queue(std::ptr::null_mut()).cast() };
        let table = (&raw mut sys::rte_eth_fp_ops).cast::<sys::rte_eth_fp_ops>();
        // SAFETY: the table has an entry for each port, and the caller keeps bursts out.
        let entry = unsafe { &mut *table.add(PORT.into()) };
        (entry.rxq, entry.txq) = (queues, queues);
        entry.rx_pkt_burst = Some(receive);
        entry.tx_pkt_burst = Some(transmit);
        entry.tx_pkt_prepare = Some(prepare);
    }

    /// Whether the device's filters and its MTU let `frame` in.
    pub(super) fn hears(&self, frame: &[u8]) -> bool {
        let ((link, packet), state) = (ethernet::Header::parse(frame).unwrap(), self.state());
        let is_addressed = match link.destination.is_multicast() {
            true if self.behaviour.promiscuous == Op::Absent => true,
            true => state.takes_all_multicast || state.groups.contains(&link.destination),
            false => link.destination == state.mac,
        };
        let offloads = state.conf.as_ref().unwrap().rx_offloads;
        let filters_vlans =
            self.behaviour.always_filters_vlans || offloads & sys::TM_RX_OFFLOAD_VLAN_FILTER != 0;
        (is_addressed || state.is_promiscuous)
            && link.vlan.is_none_or(|id| !filters_vlans || state.vlans.contains(&id))
            && packet.len() <= state.mtu.into()
    }
}
