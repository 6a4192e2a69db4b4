//! What keeps `Mbuf` sound: pools that last, buffers with one owner, and checked lengths.

use std::ffi::c_char;

use dpdk_sys as sys;
use tidemark_dpdk::{Choice, Eal, Mbuf, Port, Queue};
use tidemark_stack::{Device, Frame, Layout, Offload};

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

#[test]
fn a_frame_that_its_layout_does_not_fit_is_counted_and_never_reaches_the_driver() {
    over_a_ring(|port, from, to| {
        let layout = |link_len, ip_len, tcp_len| Layout { link_len, ip_len, tcp_len };
        let mut is_sent = |len, offload| {
            let mut sealed = frame(from, &numbered(1, 1514));
            sealed.seal(len, offload);
            let (errors, follower) = (port.drops().tx_errors, frame(from, &numbered(2, 60)));
            let arrived = pass(from, to, vec![sealed, follower]);
            assert_eq!(arrived.last().unwrap().bytes(), numbered(2, 60));
            assert_eq!(port.drops().tx_errors - errors, 2 - arrived.len() as u64);
            arrived.len() == 2
        };
        for (len, layout, fits) in [
            (54, layout(14, 20, 20), true),
            (118, layout(18, 40, 60), true),
            (53, layout(14, 20, 20), false),
            (1514, layout(13, 20, 20), false),
            (1514, layout(128, 20, 20), false),
            (1514, layout(14, 0, 20), false),
            (1514, layout(14, 24, 20), false),
            (1514, layout(14, 20, 19), false),
            (1514, layout(14, 20, 256), false),
        ] {
            for offload in [Offload::TcpChecksum(layout), Offload::Segments { layout, stride: 500 }]
            {
                assert_eq!(is_sent(len, offload), fits, "{len} {offload:?}");
            }
        }
        assert!(!is_sent(1514, Offload::Segments { layout: layout(14, 20, 20), stride: 0 }));
        assert_eq!([0, 13, 14].map(|len| is_sent(len, Offload::None)), [false, false, true]);
    });
}

#[test]
fn a_port_refuses_a_frame_that_is_longer_than_its_own_buffers() {
    alone(|| {
        let directory = tempfile::tempdir().unwrap();
        let mut vhost =
            config(&format!("vdev:net_vhost0,iface={}/vhost", directory.path().display()), 1);
        vhost.tso = Choice::On;
        let (eal, mut ports) = Eal::start(&[vhost, config("null", 1)], "").unwrap();
        let [mut wide, mut narrow] = [0, 1].map(|port| ports[port].take_queues().remove(0));
        let room = narrow.allocate().unwrap().buffer().len();
        for (len, errors) in [(room, 0), (room + 1, 1)] {
            let mut frames = vec![wide.allocate_large().unwrap()];
            frames[0].seal(len, Offload::None);
            narrow.transmit(NOW, &mut frames);
            assert_eq!((frames.len(), ports[1].drops().tx_errors), (0, errors));
        }
        drop((wide, narrow));
        eal.shutdown(ports).unwrap();
    });
}
