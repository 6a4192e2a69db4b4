//! What keeps `Mbuf` sound: pools that last, buffers with one owner, and checked lengths.

use std::ffi::c_char;

use dpdk_sys as sys;
use tidemark_dpdk::{Eal, Mbuf, Port, Queue};
use tidemark_stack::{Device, Frame, Offload};

use crate::support::*;

unsafe extern "C" {
    fn rte_mempool_lookup(name: *const c_char) -> *mut sys::rte_mempool;
    fn rte_pktmbuf_clone(
        mbuf: *mut sys::rte_mbuf,
        pool: *mut sys::rte_mempool,
    ) -> *mut sys::rte_mbuf;
}

/// Runs `test` with the sending port of a ring pair and both queues, and checks for leaks.
fn over_a_ring(test: impl FnOnce(&Port, &mut Queue, &mut Queue)) {
    alone(|| {
        let (eal, mut ports) = Eal::start_pair(&cores(1), &cores(1), 1500, "").unwrap();
        let [mut from, mut to] = ports.each_mut().map(|port| port.take_queues().remove(0));
        test(&ports[0], &mut from, &mut to);
        drop((from, to));
        eal.shutdown(ports).unwrap();
    });
}

/// Sends `frames`, and returns the frames that arrive.
fn pass(from: &mut Queue, to: &mut Queue, mut frames: Vec<Mbuf>) -> Vec<Mbuf> {
    until(|| {
        from.transmit(NOW, &mut frames);
        frames.is_empty()
    });
    to.receive(NOW, &mut frames);
    frames
}

fn raw(frame: &Mbuf) -> *mut sys::rte_mbuf {
    // SAFETY: an Mbuf is a pointer to an mbuf.
    unsafe { std::mem::transmute_copy(frame) }
}

/// A second reference to the same mbuf, as a bond in broadcast mode makes.
fn share(frame: &Mbuf) -> Mbuf {
    // SAFETY: the raised count pays for the second owner.
    unsafe {
        *raw(frame).byte_add(sys::TM_MBUF_REFCNT).cast::<u16>() += 1;
        std::ptr::read(frame)
    }
}

/// An indirect mbuf that points into the buffer of `frame`.
fn borrow(frame: &Mbuf) -> Mbuf {
    // SAFETY: the mbuf and its pool are live, and an Mbuf is a non-null pointer to an mbuf.
    unsafe {
        let clone = rte_pktmbuf_clone(raw(frame), *raw(frame).byte_add(sys::TM_MBUF_POOL).cast());
        assert!(!clone.is_null());
        std::mem::transmute(clone)
    }
}

#[test]
fn a_pool_outlives_its_port_even_when_it_counts_no_buffer_in_use() {
    alone(|| {
        let (eal, ports) = Eal::start(&[config("null", 1)], "").unwrap();
        // SAFETY: the EAL is running, and the name is a C string.
        let find = || unsafe { rte_mempool_lookup(c"tidemark0.2048".as_ptr()) };
        assert!(!find().is_null());
        eal.shutdown(ports).unwrap();
        assert!(!find().is_null());
    });
}

#[test]
fn writing_to_a_received_frame_never_reaches_a_buffer_with_another_owner() {
    over_a_ring(|_, from, to| {
        for alias in [share, borrow] {
            let original = frame(from, &numbered(7, 1514));
            let mut arrived = pass(from, to, vec![alias(&original)]);
            assert_eq!(arrived[0].bytes(), numbered(7, 1514));
            arrived[0].buffer().fill(0);
            arrived[0].seal(60, Offload::None);
            assert!(original.bytes() == numbered(7, 1514));
            to.release(&mut arrived);
        }
    });
}
