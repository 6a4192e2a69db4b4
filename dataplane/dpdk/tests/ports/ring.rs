//! The in-process pair, and the life of buffers and workers.

use std::thread;

use tidemark_dpdk::{Eal, available_cores};
use tidemark_stack::{BURST, Device, Frame};

use crate::support::*;

#[test]
fn a_pair_carries_jumbo_frames_both_ways_between_unequal_worker_counts() {
    alone(|| {
        let (eal, mut ports) = Eal::start_pair(&cores(3), &cores(2), 9000, "").unwrap();
        assert_ne!(ports[0].capabilities().mac, ports[1].capabilities().mac);
        let [mut first, mut second] = ports.each_mut().map(|port| port.take_queues());
        exchange(&mut first, &mut second, 9018);
        exchange(&mut second, &mut first, 60);
        drop((first, second));
        eal.shutdown(ports).unwrap();
    });
}

#[test]
fn frames_that_a_full_ring_refuses_stay_in_order_and_none_leaks() {
    alone(|| {
        let (eal, mut ports) = Eal::start_pair(&cores(1), &cores(1), 1500, "").unwrap();
        let mut queue = ports[0].take_queues().remove(0);
        let mut frames: Vec<_> = (0..1500).map(|n| frame(&mut queue, &numbered(n, 60))).collect();
        queue.transmit(NOW, &mut frames);
        let taken = 1500 - frames.len() as u32;
        assert!((1..1500).contains(&taken));
        assert!(frames.iter().map(Frame::bytes).eq((taken..1500).map(|n| numbered(n, 60))));
        drop((frames, queue));
        eal.shutdown(ports).unwrap();
    });
}

#[test]
fn a_released_buffer_is_the_next_one_allocated_and_an_empty_pool_recovers() {
    alone(|| {
        let (eal, mut ports) = Eal::start(&[config("null", 1)], "").unwrap();
        let (mut queue, mut frames) = (ports[0].take_queues().remove(0), Vec::new());
        queue.receive(NOW, &mut frames);
        assert_eq!(frames.len(), BURST);
        let last = frames[BURST - 1].bytes().as_ptr();
        queue.release(&mut frames);
        assert_eq!(queue.allocate().unwrap().buffer().as_ptr(), last);
        frames.extend(std::iter::from_fn(|| queue.allocate()));
        queue.release(&mut frames);
        assert!(queue.allocate().is_some());
        drop(queue);
        eal.shutdown(ports).unwrap();
    });
}

#[test]
fn a_frame_kept_past_shutdown_is_reported_and_stays_valid() {
    alone(|| {
        let (eal, mut ports) = Eal::start_pair(&cores(1), &cores(1), 1500, "").unwrap();
        let kept = frame(&mut ports[0].take_queues()[0], &numbered(7, 60));
        assert_eq!(eal.shutdown(ports).unwrap_err().leaked(), 1);
        assert_eq!(kept.bytes(), numbered(7, 60));
    });
}

#[test]
fn a_worker_is_pinned_and_the_control_thread_leaves_its_core() {
    alone(|| {
        let allowed = || {
            core_affinity::get_core_ids().unwrap().iter().map(|core| core.id).collect::<Vec<_>>()
        };
        let (eal, mut ports) = Eal::start(&[config("null", 1)], "").unwrap();
        assert!(ports[0].rss().is_none());
        let queue = ports[0].take_queues().remove(0);
        let workers =
            thread::scope(|scope| queue.spawn(scope, |_, _| allowed()).unwrap().join().unwrap());
        assert_eq!(workers, cores(1));
        assert_eq!(allowed() == workers, available_cores().len() == 1);
        eal.shutdown(ports).unwrap();
    });
}

#[test]
fn a_port_that_the_eal_probed_is_found_by_its_device_though_it_has_another_name() {
    alone(|| {
        let extra = "--vdev=net_ring7,nodeaction=renamed:0:CREATE";
        let (eal, ports) = Eal::start(&[config("vdev:net_ring7", 1)], extra).unwrap();
        assert_eq!(ports[0].driver(), "net_ring");
        eal.shutdown(ports).unwrap();
    });
}
