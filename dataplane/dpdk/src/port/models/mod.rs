//! Models of NICs' drivers, and the real start-up run against them.
//!
//! A model takes DPDK's place behind [`Driver`], and in ethdev's table of burst functions. It reports
//! what its driver reports, refuses what that refuses, and keeps the filters that its device would.

mod drivers;
mod packets;
mod tests;

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use dpdk_sys as sys;
use libc::{EBUSY, EINVAL, EIO, ENOMEM, ENOSYS, ENOTSUP};
use tidemark_stack::Mac;

use super::driver::{Conf, Driver, Outcome, RingSizes};
use crate::Mbuf;
use crate::buffer::pool::Pool;
use drivers::{Behaviour, MtuRule, Op, RssRule};

const OWN_MAC: Mac = Mac([2, 0, 0, 0, 0, 0x10]);
const DEVICE_KEY: u8 = 0x5a;

/// What a device holds, and has been told.
#[derive(Debug, Default)]
struct State {
    conf: Option<Conf>,
    is_started: bool,
    mac: Mac,
    /// The MTU that the device itself has.
    mtu: u16,
    is_promiscuous: bool,
    takes_all_multicast: bool,
    groups: Vec<Mac>,
    vlans: Vec<u16>,
    key: Option<Vec<u8>>,
    table: Vec<u16>,
    rx_queues: Vec<(u16, Pool)>,
    rx_buffers: Vec<Mbuf>,
    tx_slots: usize,
    /// A sent buffer stays until its descriptor is used again.
    tx_ring: VecDeque<Mbuf>,
    /// Buffers that the driver has lost track of.
    kept: Vec<Mbuf>,
    arriving: Vec<Mbuf>,
    /// The frames that have left.
    wire: Vec<Vec<u8>>,
    /// Flags that `tx_prepare` has begun to refuse, beyond its own rule.
    refused_flags: u64,
    reset_flag: Option<&'static AtomicBool>,
}

#[derive(Debug)]
struct Model {
    behaviour: Behaviour,
    state: Mutex<State>,
}

fn require(holds: bool, errno: i32) -> Outcome {
    if holds { Ok(()) } else { Err(-errno) }
}

impl Model {
    fn new(behaviour: Behaviour) -> Model {
        Model {
            behaviour,
            state: Mutex::new(State { mac: OWN_MAC, mtu: 1500, ..State::default() }),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn conf(&self) -> Outcome<Conf> {
        self.state().conf.clone().ok_or(-EINVAL)
    }

    /// ethdev's `eth_dev_validate_mtu`.
    fn validate_mtu(&self, mtu: u16) -> Outcome {
        let Behaviour { max_rx_pktlen, max_mtu, .. } = self.behaviour;
        let is_stated = max_mtu != u16::MAX && max_rx_pktlen > max_mtu.into();
        let overhead = if is_stated { max_rx_pktlen - u32::from(max_mtu) } else { 18 };
        require(mtu <= max_mtu && u32::from(mtu) + overhead <= max_rx_pktlen, EINVAL)
    }

    fn apply(&self, op: Op, act: impl FnOnce(&mut State)) -> Outcome {
        match op {
            Op::Absent => return Err(-ENOTSUP),
            Op::Refused => return Err(-EIO),
            Op::Pretends => {}
            Op::Works => act(&mut self.state()),
        }
        Ok(())
    }

    fn raise_reset(&self) {
        self.state().reset_flag.inspect(|flag| flag.store(true, Relaxed));
    }
}

impl Driver for Model {
    fn id(&self) -> u16 {
        packets::PORT
    }

    fn info(&self) -> Outcome<(sys::rte_eth_dev_info, String)> {
        let it = &self.behaviour;
        let has_table = it.rss != RssRule::TableOnceStarted || self.state().is_started;
        let info = sys::rte_eth_dev_info {
            max_rx_queues: it.queues,
            max_tx_queues: it.queues,
            max_rx_pktlen: it.max_rx_pktlen,
            max_mtu: it.max_mtu,
            rx_offload_capa: it.rx_offloads,
            tx_offload_capa: it.tx_offloads,
            flow_type_rss_offloads: if it.table_len == 0 { 0 } else { it.rss_types },
            hash_key_size: it.key_len,
            reta_size: if has_table { it.table_len } else { 0 },
            ..Default::default()
        };
        Ok((info, it.name.into()))
    }

    fn node(&self) -> Option<u32> {
        None
    }

    fn mac(&self) -> Outcome<Mac> {
        Ok(self.state().mac)
    }

    /// The checks of `rte_eth_dev_configure`, and then the driver's own.
    fn configure(&self, conf: &Conf) -> Outcome {
        let it = &self.behaviour;
        self.validate_mtu(conf.mtu)?;
        require(
            conf.queues <= it.queues && (it.takes_any_queues || conf.queues.is_power_of_two()),
            EINVAL,
        )?;
        require(
            conf.rx_offloads & !it.rx_offloads == 0 && conf.tx_offloads & !it.tx_offloads == 0,
            EINVAL,
        )?;
        require(conf.rss_types & !self.info()?.0.flow_type_rss_offloads == 0, EINVAL)?;
        require(conf.rss_key.is_none_or(|key| key.len() == it.key_len.max(40).into()), EINVAL)?;
        let mut state = self.state();
        if it.mtu == MtuRule::AtConfigure {
            state.mtu = conf.mtu;
        }
        if conf.rss_types != 0 && it.rss != RssRule::KeyOnlyByUpdate {
            state.key = Some(conf.rss_key.map_or(vec![DEVICE_KEY; 40], Vec::from));
        }
        state.conf = Some(conf.clone());
        Ok(())
    }

    fn adjust_rings(&self, RingSizes { rx, tx }: RingSizes) -> Outcome<RingSizes> {
        let (least, most) = self.behaviour.ring_slots;
        Ok(RingSizes { rx: rx.clamp(least, most), tx: tx.clamp(least, most) })
    }

    fn set_up_tx_queue(&self, queue: u16, slots: u16, _: Option<u16>) -> Outcome {
        require(
            queue < self.conf()?.queues
                && self.adjust_rings(RingSizes { rx: 0, tx: slots })?.tx == slots,
            EINVAL,
        )?;
        self.state().tx_slots = slots.into();
        Ok(())
    }

    fn set_up_rx_queue(&self, queue: u16, slots: u16, pool: &Pool) -> Outcome {
        require(
            queue < self.conf()?.queues
                && self.adjust_rings(RingSizes { rx: slots, tx: 0 })?.rx == slots,
            EINVAL,
        )?;
        self.state().rx_queues.push((slots, *pool));
        Ok(())
    }

    fn set_mtu(&self, mtu: u16) -> Outcome {
        require(self.behaviour.mtu != MtuRule::Fixed, ENOTSUP)?;
        self.conf()?;
        self.validate_mtu(mtu)?;
        require(!self.state().is_started, EBUSY)?;
        self.state().mtu = mtu;
        Ok(())
    }

    /// Fills the rx rings.
    fn start(&self) -> Outcome {
        let has_lro = self.conf()?.rx_offloads & sys::TM_RX_OFFLOAD_LRO != 0;
        let (each, mut state) = (self.behaviour.rx_buffers[usize::from(has_lro)], self.state());
        for (slots, pool) in state.rx_queues.clone() {
            for _ in 0..each * usize::from(slots) {
                let buffer = Mbuf::from_pool(&pool).ok_or(-ENOMEM)?;
                state.rx_buffers.push(buffer);
            }
        }
        state.is_started = true;
        Ok(())
    }

    unsafe fn stop(&self) {
        let state = &mut *self.state();
        let kept = state.tx_ring.len().min(self.behaviour.keeps_at_close);
        state.kept.extend(state.tx_ring.drain(..kept));
        (state.rx_buffers, state.tx_ring, state.is_started) = Default::default();
    }

    unsafe fn close(&self) {}

    fn set_mac(&self, mac: Mac) -> Outcome {
        self.apply(self.behaviour.set_mac, |state| state.mac = mac)
    }

    fn enable_promiscuous(&self) -> Outcome {
        self.apply(self.behaviour.promiscuous, |state| state.is_promiscuous = true)
    }

    fn enable_all_multicast(&self) -> Outcome {
        self.apply(self.behaviour.promiscuous, |state| state.takes_all_multicast = true)
    }

    fn set_multicast_list(&self, groups: &[Mac]) -> Outcome {
        require(groups.len() <= self.behaviour.most_groups.ok_or(-ENOTSUP)?, EINVAL)?;
        let mut state = self.state();
        state.groups = groups.into();
        state.takes_all_multicast &= !self.behaviour.list_ends_all_multicast;
        Ok(())
    }

    fn add_vlan(&self, id: u16) -> Outcome {
        require(self.conf()?.rx_offloads & sys::TM_RX_OFFLOAD_VLAN_FILTER != 0, ENOSYS)?;
        self.state().vlans.push(id);
        Ok(())
    }

    fn set_rss_key(&self, key: &'static [u8], _: u64) -> Outcome {
        require(
            self.behaviour.rss != RssRule::TableOnceStarted && self.conf()?.rss_types != 0,
            ENOTSUP,
        )?;
        self.state().key = Some(key.into());
        Ok(())
    }

    fn rss_key(&self, _: usize) -> Outcome<Vec<u8>> {
        require(self.behaviour.rss != RssRule::TableOnceStarted, ENOTSUP)?;
        self.state().key.clone().ok_or(-ENOTSUP)
    }

    fn set_rss_table(&self, table: &[u16]) -> Outcome {
        require(self.state().key.is_some(), ENOTSUP)?;
        require(table.len() == self.behaviour.table_len.into(), EINVAL)?;
        self.state().table = table.into();
        Ok(())
    }

    fn rss_table(&self, len: u16) -> Outcome<Vec<u16>> {
        Some(self.state().table.clone()).filter(|table| table.len() == len.into()).ok_or(-ENOTSUP)
    }

    fn link(&self) -> (bool, u32) {
        (self.state().is_started, 10_000)
    }

    fn stats(&self) -> sys::rte_eth_stats {
        Default::default()
    }

    fn watch_for_reset(&self, flag: &'static AtomicBool) {
        self.state().reset_flag = Some(flag);
    }
}
