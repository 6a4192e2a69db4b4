//! The real start-up, queues and shutdown on each model.

use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};

use dpdk_sys as sys;
use tidemark_stack::wire::checksum::Sum;
use tidemark_stack::wire::{Verify, ethernet};
use tidemark_stack::{Device, Frame, Instant, Mac, Offload};

use super::drivers::*;
use super::{Model, OWN_MAC, packets};
use crate::eal::cores::Cores;
use crate::error::Result;
use crate::port::close::close;
use crate::port::ethdev::Ethdev;
use crate::port::open::{Probed, open};
use crate::port::rx_fixup::tcp_in;
use crate::{Choice, Eal, Mbuf, Port, PortConfig, Queue, TxOffload, available_cores};

const NOW: Instant = Instant::ZERO;
const OTHER_MAC: Mac = Mac([2, 0, 0, 0, 0, 0x77]);

unsafe extern "C" {
    fn rte_mempool_lookup(name: *const std::ffi::c_char) -> *mut sys::rte_mempool;
    fn rte_pktmbuf_copy(
        from: *const sys::rte_mbuf,
        pool: *mut sys::rte_mempool,
        offset: u32,
        len: u32,
    ) -> *mut sys::rte_mbuf;
}

fn config(workers: usize) -> PortConfig {
    PortConfig::new("3b:00.0".parse().unwrap(), vec![available_cores()[0]; workers])
}

fn groups(count: u8) -> Vec<Mac> {
    (0..count).map(|number| Mac([0x33, 0x33, 0xff, 0, 0, number])).collect()
}

fn frame_to(destination: Mac, vlan: Option<u16>, packet_len: u16) -> Vec<u8> {
    let mut frame = vec![0; 18];
    let link = ethernet::Header { destination, source: OTHER_MAC, vlan, ethertype: ethernet::IPV6 };
    let len = link.write(&mut frame) + usize::from(packet_len);
    frame.resize(len, 0);
    frame
}

/// A model in the place of DPDK's port. One exists at a time.
struct Bench {
    model: Arc<Model>,
    _turn: MutexGuard<'static, Eal>,
}

impl Bench {
    fn new(behaviour: Behaviour) -> Bench {
        static EAL: LazyLock<Mutex<Eal>> =
            LazyLock::new(|| Mutex::new(Eal::start(&[], "--no-huge -m 1024").unwrap().0));
        let _turn = EAL.lock().unwrap_or_else(PoisonError::into_inner);
        let model = Arc::new(Model::new(behaviour));
        // SAFETY: the lock keeps other tests out, and each test drops its queues before its bench.
        unsafe { model.install() };
        Bench { model, _turn }
    }

    fn ethdev(&self) -> Ethdev {
        Ethdev::adopt(self.model.clone(), "model".into())
    }

    fn open(&self, config: &PortConfig) -> Result<Port> {
        self.open_device(self.ethdev(), config)
    }

    fn open_device(&self, ethdev: Ethdev, config: &PortConfig) -> Result<Port> {
        open(Probed { relay: None, ethdev, pair: None }, config, &Cores::new(config.cores.clone())?)
    }

    /// Sends a frame that asks for `offload`, and returns whether it left.
    fn sends(&self, queue: &mut Queue, offload: TxOffload) -> bool {
        let frame = if offload.is_tso() { queue.allocate_large() } else { queue.allocate() };
        let (mut frames, before) = (vec![frame.unwrap()], self.model.state().wire.len());
        offload.write_sample(&mut frames[0], &queue.capabilities(), None);
        queue.transmit(NOW, &mut frames);
        assert!(frames.is_empty());
        self.model.state().wire.len() > before
    }
}

/// Frees the pools, which the product never does, so that the next model's can have their names.
impl Drop for Bench {
    fn drop(&mut self) {
        *self.model.state() = Default::default();
        let rooms = ["", "tso", "lro"].into_iter().flat_map(|purpose| {
            [2048, 9216, 15 << 10, u16::MAX - sys::TM_HEADROOM].map(|room| (purpose, room))
        });
        for (purpose, room) in rooms {
            let name = format!("tidemark{}{purpose}.{room}\0", packets::PORT);
            // SAFETY: the name is a C string, and the test has dropped its port and its frames.
            unsafe { sys::rte_mempool_free(rte_mempool_lookup(name.as_ptr().cast())) };
        }
    }
}

#[test]
fn every_driver_starts_and_carries_all_that_the_stack_would_ask_of_it() {
    let settings = [(1, 1500, None, true), (2, 1500, Some(7), false), (2, 9000, None, true)];
    for (behaviour, (workers, mtu, vlan, ecn)) in
        ALL.iter().flat_map(|it| settings.map(|set| (*it, set)))
    {
        let case =
            format!("{} with {workers} workers, MTU {mtu}, {vlan:?}, ECN {ecn}", behaviour.name);
        let (bench, multicast) = (Bench::new(behaviour), groups(3));
        let opened = bench.open(&PortConfig { mtu, vlan, ecn, multicast, ..config(workers) });
        if u32::from(mtu) > behaviour.max_rx_pktlen {
            assert!(
                opened.unwrap_err().to_string().contains("cannot carry an MTU of 9000"),
                "{case}"
            );
            continue;
        }
        let mut port = opened.expect(&case);
        let (mut queue, capabilities) = (port.take_queues().remove(0), port.capabilities());
        assert!(capabilities.tcp_checksum, "{case}");
        for offload in TxOffload::ALL.into_iter().filter(|it| it.is_used_on(&capabilities)) {
            assert!(bench.sends(&mut queue, offload), "{case}: {offload}");
        }
        let longest = capabilities.aggregation.map_or(0, |it| usize::from(it.longest) + 128);
        assert!(longest <= behaviour.longest_aggregate, "{case}");
        for destination in [OWN_MAC, groups(3)[2]] {
            assert!(bench.model.hears(&frame_to(destination, vlan, mtu)), "{case}: {destination}");
        }
        assert_eq!(port.rss().is_some(), workers > 1 && behaviour.table_len > 0, "{case}");
        if let Some(rss) = port.rss() {
            let state = bench.model.state();
            assert_eq!((Some(&rss.key), &rss.table), (state.key.as_ref(), &state.table), "{case}");
        }
        assert_eq!(port.drops(), Default::default(), "{case}");
        drop(queue);
        assert_eq!(close([port]).expect(&case).len(), behaviour.keeps_at_close.min(1), "{case}");
    }
}

#[test]
fn auto_uses_tso_and_lro_only_on_drivers_that_have_been_read() {
    let unheard_of = Behaviour { name: "net_unheard_of", ..IXGBE };
    for (behaviour, expected) in [
        (IXGBE, (true, true)),
        (VMXNET3, (true, true)),
        (GVE_23, (false, false)),
        (BNXT, (false, false)),
        (unheard_of, (false, false)),
    ] {
        let bench = Bench::new(behaviour);
        let port = bench.open(&PortConfig { ecn: false, ..config(1) }).unwrap();
        let used = (port.capabilities().aggregation.is_some(), port.usage().lro);
        assert_eq!(used, expected, "{}", behaviour.name);
    }
}

#[test]
fn vmxnet3_takes_aggregates_with_their_ip_checksum_already_right() {
    let bench = Bench::new(VMXNET3);
    let mut port = bench.open(&config(1)).unwrap();
    assert_eq!(port.samples(), TxOffload::ALL.map(|offload| (offload, true)));
    assert!(bench.sends(&mut port.take_queues()[0], TxOffload::TsoV4));
    assert!(tcp_in(&bench.model.state().wire[0], Verify::InSoftware).is_some());
}

#[test]
fn vmxnet3_names_the_number_of_workers_that_it_refuses() {
    let bench = Bench::new(VMXNET3);
    assert!(bench.open(&config(3)).unwrap_err().to_string().contains("for 3 workers"));
}

#[test]
fn an_ena_that_sums_only_ipv4_has_ipv6_summed_in_software_from_the_start() {
    let bench = Bench::new(ENA);
    let port = bench.open(&config(1)).unwrap();
    let capabilities = port.capabilities();
    assert!(capabilities.tcp_checksum && !capabilities.sums_ipv6);
    assert!(port.samples().contains(&(TxOffload::ChecksumV6, false)));
    let notices = port.monitor().notices();
    assert!(notices.len() == 1 && notices[0].contains("the TCP checksum over IPv6"), "{notices:?}");
}

#[test]
fn an_offload_that_is_refused_during_a_run_is_given_up_and_told_once() {
    let bench = Bench::new(ICE);
    let mut port = bench.open(&config(2)).unwrap();
    let mut queues = port.take_queues();
    bench.model.state().refused_flags = sys::TM_F_TX_TCP_V6;
    for queue in &mut queues {
        assert!(bench.sends(queue, TxOffload::ChecksumV6));
        assert!(queue.has_lost_offload() && !queue.has_lost_offload());
        assert!(queue.capabilities().tcp_checksum && !queue.capabilities().sums_ipv6);
    }
    for frame in &bench.model.state().wire {
        let (header, segment) = tcp_in(frame, Verify::InSoftware).unwrap();
        assert!((header.pseudo_sum(segment.len()) + Sum::of(segment)).is_valid());
    }
    assert_eq!((port.monitor().notices().len(), port.drops().tx_errors), (1, 0));

    bench.model.state().refused_flags = sys::TM_F_TX_TSO;
    assert!(!bench.sends(&mut queues[0], TxOffload::TsoV4));
    assert!(queues[0].has_lost_offload() && queues[0].capabilities().aggregation.is_none());
    assert_eq!((port.monitor().notices().len(), port.drops().tx_errors), (2, 1));
}

#[test]
fn a_vf_with_more_groups_than_filters_joins_the_first_and_says_how_to_be_trusted() {
    let (bench, multicast) = (Bench::new(IAVF), groups(40));
    let port = bench.open(&PortConfig { multicast, ..config(1) }).unwrap();
    let heard = groups(40).into_iter().filter(|it| bench.model.hears(&frame_to(*it, None, 72)));
    assert_eq!(heard.collect::<Vec<_>>(), groups(16));
    let notice = port.monitor().notices().remove(0);
    assert!(notice.contains("16 of the 40") && notice.contains("trust on"), "{notice}");
}

#[test]
fn a_physical_function_hears_any_number_of_groups() {
    for behaviour in [ICE, MLX5, BNXT] {
        let (bench, multicast) = (Bench::new(behaviour), groups(250));
        let port = bench.open(&PortConfig { multicast, ..config(1) }).unwrap();
        assert!(bench.model.hears(&frame_to(groups(250)[249], None, 72)), "{}", behaviour.name);
        assert!(port.monitor().notices().is_empty());
    }
}

#[test]
fn another_ethernet_address_is_heard_or_else_warned_of_or_refused() {
    let asking = PortConfig { mac: Some(OTHER_MAC), ..config(1) };
    for behaviour in [Behaviour { set_mac: Op::Works, ..IAVF }, ICE, NETVSC] {
        let bench = Bench::new(behaviour);
        let port = bench.open(&asking).unwrap();
        assert!(bench.model.hears(&frame_to(OTHER_MAC, None, 60)), "{}", behaviour.name);
        drop(port);
        assert_eq!(bench.model.state().mac, OWN_MAC);
    }
    let notices = Bench::new(IAVF).open(&asking).map(|port| port.monitor().notices()).unwrap();
    assert!(notices[0].contains("only if the VF is trusted"));
    assert!(Bench::new(ENA).open(&asking).unwrap_err().to_string().contains("leave mac unset"));
}

#[test]
fn gve_takes_the_whole_mtu_of_its_network_and_no_more() {
    for (mtu, is_taken) in [(1460, true), (1461, false)] {
        let bench = Bench::new(Behaviour { max_rx_pktlen: 1474, max_mtu: 1460, ..GVE_24 });
        assert_eq!(bench.open(&PortConfig { mtu, ..config(1) }).is_ok(), is_taken);
    }
}

#[test]
fn the_kernels_mtu_is_put_back_on_mlx5() {
    let bench = Bench::new(MLX5);
    let mut ethdev = bench.ethdev();
    (ethdev.former_mtu, bench.model.state().mtu) = (Some(9000), 9000);
    let port = bench.open_device(ethdev, &config(1)).unwrap();
    assert_eq!(bench.model.state().mtu, 1500);
    close([port]).unwrap();
    assert_eq!(bench.model.state().mtu, 9000);
}

#[test]
fn rings_that_take_several_buffers_for_a_descriptor_leave_enough_to_fill_the_tx_ring() {
    for behaviour in [BNXT, VMXNET3] {
        let bench = Bench::new(behaviour);
        let long = PortConfig { lro: Choice::On, descriptors: Some(4096), ..config(1) };
        let mut queue = bench.open(&long).unwrap().take_queues().remove(0);
        assert!((0..5000).all(|_| bench.sends(&mut queue, TxOffload::ChecksumV4)));
    }
}

#[test]
fn aggregates_in_ixgbes_tx_ring_leave_lro_its_buffers() {
    let bench = Bench::new(IXGBE);
    let mut port = bench.open(&PortConfig { ecn: false, ..config(1) }).unwrap();
    let mut queue = port.take_queues().remove(0);
    let mut whole = queue.allocate_large().unwrap();
    TxOffload::TsoV4.write_sample(&mut whole, &port.capabilities(), None);
    // SAFETY: an Mbuf is a pointer to an mbuf, and the copy is a new chain, as LRO makes.
    let chain: Option<Mbuf> = unsafe {
        let copy =
            rte_pktmbuf_copy(std::mem::transmute_copy(&whole), port.shared.pool.raw(), 0, u32::MAX);
        (!copy.is_null()).then(|| std::mem::transmute(copy))
    };
    bench.model.state().arriving.extend(chain);
    while queue.allocate_large().is_some() {
        assert!(bench.sends(&mut queue, TxOffload::TsoV4));
    }
    let mut frames = Vec::new();
    queue.receive(NOW, &mut frames);
    assert!(frames[0].bytes() == whole.bytes());
}

#[test]
fn a_tag_that_a_vfs_host_has_stripped_is_put_back_only_on_a_port_with_a_vlan() {
    for vlan in [Some(42), None] {
        let bench = Bench::new(IAVF);
        let mut queue =
            bench.open(&PortConfig { vlan, ..config(1) }).unwrap().take_queues().remove(0);
        let (mut frame, untagged) = (queue.allocate().unwrap(), frame_to(OWN_MAC, None, 60));
        frame.buffer()[..untagged.len()].copy_from_slice(&untagged);
        frame.seal(untagged.len(), Offload::None);
        // SAFETY: an Mbuf is a pointer to a live mbuf, which has these two fields.
        unsafe {
            let mbuf: *mut u8 = std::mem::transmute_copy(&frame);
            *mbuf.add(sys::TM_MBUF_OL_FLAGS).cast() = sys::TM_F_RX_VLAN_STRIPPED;
            *mbuf.add(sys::TM_MBUF_VLAN_TCI).cast() = 42u16;
        }
        bench.model.state().arriving.push(frame);
        let mut frames = Vec::new();
        queue.receive(NOW, &mut frames);
        assert_eq!(frames[0].bytes(), frame_to(OWN_MAC, vlan, 60));
    }
}

#[test]
fn a_leak_is_the_drivers_only_up_to_what_its_rings_hold() {
    for (held, is_ours) in [(256, false), (257, true)] {
        let bench = Bench::new(ICE);
        let mut port = bench.open(&PortConfig { descriptors: Some(128), ..config(1) }).unwrap();
        let mut queue = port.take_queues().remove(0);
        let frames: Vec<_> = (0..held).map(|_| queue.allocate().unwrap()).collect();
        drop(queue);
        match close([port]) {
            Ok(warnings) => assert!(!is_ours && warnings[0].contains("256 mbufs")),
            Err(error) => assert!(is_ours && error.leaked() == 257),
        }
        drop(frames);
    }
}

#[test]
fn a_reset_is_the_ports_failure() {
    let bench = Bench::new(IAVF);
    let monitor = bench.open(&config(1)).unwrap().monitor();
    assert_eq!(monitor.failure(), None);
    bench.model.raise_reset();
    assert!(monitor.failure().unwrap().to_string().contains("was reset"));
}
