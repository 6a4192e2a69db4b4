//! The seam below a port's control path: each of ethdev's calls, with nothing added. Tests put a model
//! of a driver in DPDK's place. Bursts and `tx_prepare` do not pass through it.

use std::ffi::{CStr, c_int, c_void};
use std::fmt::Debug;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use dpdk_sys as sys;
use tidemark_stack::Mac;

use crate::buffer::pool::Pool;

/// A call's value, or the negative `errno` that it failed with.
pub(crate) type Outcome<T = ()> = Result<T, c_int>;

/// What a device is configured with.
#[derive(Clone, Debug, Default)]
pub(crate) struct Conf {
    pub queues: u16,
    pub mtu: u16,
    pub rx_offloads: u64,
    pub tx_offloads: u64,
    /// The longest packet that LRO may build, or 0 to leave that to the driver.
    pub longest_merged: u32,
    /// The kinds of packet to spread over the queues, or 0.
    pub rss_types: u64,
    /// `None` leaves the driver's own key. Drivers read it again when they start, so it lasts for ever.
    pub rss_key: Option<&'static [u8]>,
}

/// The descriptors in each rx and each tx ring.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RingSizes {
    pub rx: u16,
    pub tx: u16,
}

/// One Ethernet device. No two threads may call it at once.
pub(crate) trait Driver: Debug + Send + Sync + UnwindSafe + RefUnwindSafe {
    /// The number that bursts name the port by.
    fn id(&self) -> u16;
    /// What it can do, and the driver's name.
    fn info(&self) -> Outcome<(sys::rte_eth_dev_info, String)>;
    fn node(&self) -> Option<u32>;
    fn mac(&self) -> Outcome<Mac>;
    fn configure(&self, conf: &Conf) -> Outcome;
    /// The nearest sizes that it takes.
    fn adjust_rings(&self, wanted: RingSizes) -> Outcome<RingSizes>;
    /// With no `free_threshold`, the driver's defaults.
    fn set_up_tx_queue(&self, queue: u16, slots: u16, free_threshold: Option<u16>) -> Outcome;
    fn set_up_rx_queue(&self, queue: u16, slots: u16, pool: &Pool) -> Outcome;
    fn set_mtu(&self, mtu: u16) -> Outcome;
    fn start(&self) -> Outcome;
    /// # Safety
    /// No burst may be running, or begin before the device is started again.
    unsafe fn stop(&self);
    /// # Safety
    /// It must be stopped, and never be used again.
    unsafe fn close(&self);

    fn set_mac(&self, mac: Mac) -> Outcome;
    fn enable_promiscuous(&self) -> Outcome;
    fn enable_all_multicast(&self) -> Outcome;
    fn set_multicast_list(&self, groups: &[Mac]) -> Outcome;
    fn add_vlan(&self, id: u16) -> Outcome;

    fn set_rss_key(&self, key: &'static [u8], types: u64) -> Outcome;
    /// `len` is the length that [`Driver::info`] gives, and at least 40.
    fn rss_key(&self, len: usize) -> Outcome<Vec<u8>>;
    fn set_rss_table(&self, table: &[u16]) -> Outcome;
    fn rss_table(&self, len: u16) -> Outcome<Vec<u16>>;

    /// Whether the link is up, and its speed in Mb/s.
    fn link(&self) -> (bool, u32);
    /// Zero if the driver keeps none.
    fn stats(&self) -> sys::rte_eth_stats;
    /// Has `flag` set when the device needs a reset or is removed.
    fn watch_for_reset(&self, flag: &'static AtomicBool);
}

/// DPDK's port with this number.
#[derive(Debug)]
pub(crate) struct Pmd(pub u16);

fn outcome(code: c_int) -> Outcome {
    if code < 0 { Err(code) } else { Ok(()) }
}

const GROUP: usize = sys::TM_RETA_GROUP;

fn groups(table: &[u16]) -> Vec<sys::rte_eth_rss_reta_entry64> {
    let group = |queues: &[u16]| {
        let mut reta = [0; GROUP];
        reta[..queues.len()].copy_from_slice(queues);
        sys::rte_eth_rss_reta_entry64 { mask: u64::MAX >> (GROUP - queues.len()), reta }
    };
    table.chunks(GROUP).map(group).collect()
}

fn hash_conf(key: *const [u8], types: u64) -> sys::rte_eth_rss_conf {
    // Later releases have more fields.
    let mut conf = sys::rte_eth_rss_conf::default();
    (conf.rss_key, conf.rss_key_len, conf.rss_hf) = (key.cast_mut().cast(), key.len() as u8, types);
    conf
}

unsafe extern "C" fn raise(
    _: u16,
    _: sys::rte_eth_event_type,
    flag: *mut c_void,
    _: *mut c_void,
) -> c_int {
    // SAFETY: the argument that was registered is a flag that lasts for ever.
    unsafe { &*flag.cast::<AtomicBool>() }.store(true, Relaxed);
    0
}

impl Pmd {
    /// Every port that DPDK has.
    pub fn all() -> impl Iterator<Item = Pmd> {
        // SAFETY: it only reads DPDK's table of ports.
        (0..sys::TM_MAX_PORTS).filter(|id| unsafe { sys::rte_eth_find_next(*id) } == *id).map(Pmd)
    }

    /// The name of the device that it is a port of.
    pub fn device_name(&self) -> Option<String> {
        let device = Some(self.info().ok()?.0.device).filter(|device| !device.is_null())?;
        // SAFETY: a probed device has a name, which is a C string.
        Some(unsafe { CStr::from_ptr(sys::rte_dev_name(device)) }.to_string_lossy().into_owned())
    }

    fn socket(&self) -> u32 {
        self.node().unwrap_or(u32::MAX)
    }
}

impl Driver for Pmd {
    fn id(&self) -> u16 {
        self.0
    }

    fn info(&self) -> Outcome<(sys::rte_eth_dev_info, String)> {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: the pointer is to a whole structure.
        outcome(unsafe { sys::rte_eth_dev_info_get(self.0, &mut info) })?;
        // SAFETY: a call that succeeds sets the name to a C string that the driver keeps.
        Ok((info, unsafe { CStr::from_ptr(info.driver_name) }.to_string_lossy().into_owned()))
    }

    fn node(&self) -> Option<u32> {
        // SAFETY: it takes only the port's number.
        unsafe { sys::rte_eth_dev_socket_id(self.0) }.try_into().ok()
    }

    fn mac(&self) -> Outcome<Mac> {
        let mut address = sys::rte_ether_addr::default();
        // SAFETY: the pointer is to a whole address.
        outcome(unsafe { sys::rte_eth_macaddr_get(self.0, &mut address) })?;
        Ok(Mac(address.addr_bytes))
    }

    fn configure(&self, wanted: &Conf) -> Outcome {
        let mut conf = sys::rte_eth_conf::default();
        conf.rxmode.mtu = wanted.mtu.into();
        conf.rxmode.offloads = wanted.rx_offloads;
        conf.rxmode.max_lro_pkt_size = wanted.longest_merged;
        conf.txmode.offloads = wanted.tx_offloads;
        if wanted.rss_types != 0 {
            conf.rxmode.mq_mode = sys::rte_eth_rx_mq_mode_RTE_ETH_MQ_RX_RSS;
            conf.rx_adv_conf.rss_conf.rss_hf = wanted.rss_types;
        }
        if let Some(key) = wanted.rss_key {
            conf.rx_adv_conf.rss_conf = hash_conf(key, wanted.rss_types);
        }
        // SAFETY: the structure is whole, and its key lasts for ever.
        outcome(unsafe { sys::rte_eth_dev_configure(self.0, wanted.queues, wanted.queues, &conf) })
    }

    fn adjust_rings(&self, RingSizes { mut rx, mut tx }: RingSizes) -> Outcome<RingSizes> {
        // SAFETY: the pointers are to two integers.
        outcome(unsafe { sys::rte_eth_dev_adjust_nb_rx_tx_desc(self.0, &mut rx, &mut tx) })?;
        Ok(RingSizes { rx, tx })
    }

    fn set_up_tx_queue(&self, queue: u16, slots: u16, free_threshold: Option<u16>) -> Outcome {
        let conf = free_threshold
            .map(|tx_free_thresh| sys::rte_eth_txconf { tx_free_thresh, ..Default::default() });
        let conf = conf.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
        // SAFETY: the settings are null, or outlive the call.
        outcome(unsafe { sys::rte_eth_tx_queue_setup(self.0, queue, slots, self.socket(), conf) })
    }

    fn set_up_rx_queue(&self, queue: u16, slots: u16, pool: &Pool) -> Outcome {
        let (socket, defaults) = (self.socket(), std::ptr::null());
        // SAFETY: pools are never freed.
        outcome(unsafe {
            sys::rte_eth_rx_queue_setup(self.0, queue, slots, socket, defaults, pool.raw())
        })
    }

    fn set_mtu(&self, mtu: u16) -> Outcome {
        // SAFETY: it takes only integers.
        outcome(unsafe { sys::rte_eth_dev_set_mtu(self.0, mtu) })
    }

    fn start(&self) -> Outcome {
        // SAFETY: it takes only the port's number.
        outcome(unsafe { sys::rte_eth_dev_start(self.0) })
    }

    unsafe fn stop(&self) {
        // SAFETY: the caller keeps bursts out.
        unsafe { sys::rte_eth_dev_stop(self.0) };
    }

    unsafe fn close(&self) {
        // SAFETY: the caller has stopped the port, and is done with it.
        unsafe { sys::rte_eth_dev_close(self.0) };
    }

    fn set_mac(&self, mac: Mac) -> Outcome {
        let mut address = sys::rte_ether_addr { addr_bytes: mac.0 };
        // SAFETY: the pointer is to a whole address.
        outcome(unsafe { sys::rte_eth_dev_default_mac_addr_set(self.0, &mut address) })
    }

    fn enable_promiscuous(&self) -> Outcome {
        // SAFETY: it takes only the port's number.
        outcome(unsafe { sys::rte_eth_promiscuous_enable(self.0) })
    }

    fn enable_all_multicast(&self) -> Outcome {
        // SAFETY: it takes only the port's number.
        outcome(unsafe { sys::rte_eth_allmulticast_enable(self.0) })
    }

    fn set_multicast_list(&self, groups: &[Mac]) -> Outcome {
        let mut list: Vec<_> =
            groups.iter().map(|mac| sys::rte_ether_addr { addr_bytes: mac.0 }).collect();
        // SAFETY: the list has that many addresses.
        outcome(unsafe {
            sys::rte_eth_dev_set_mc_addr_list(self.0, list.as_mut_ptr(), list.len() as u32)
        })
    }

    fn add_vlan(&self, id: u16) -> Outcome {
        // SAFETY: it takes only integers.
        outcome(unsafe { sys::rte_eth_dev_vlan_filter(self.0, id, 1) })
    }

    fn set_rss_key(&self, key: &'static [u8], types: u64) -> Outcome {
        // SAFETY: the key has the length that is given with it, and is only read.
        outcome(unsafe { sys::rte_eth_dev_rss_hash_update(self.0, &mut hash_conf(key, types)) })
    }

    fn rss_key(&self, len: usize) -> Outcome<Vec<u8>> {
        let mut key = vec![0; len];
        let mut conf = hash_conf(std::ptr::from_mut(&mut key[..]), 0);
        // SAFETY: the key has the length that the port asks for.
        outcome(unsafe { sys::rte_eth_dev_rss_hash_conf_get(self.0, &mut conf) })?;
        Ok(key)
    }

    fn set_rss_table(&self, table: &[u16]) -> Outcome {
        let (mut groups, len) = (groups(table), table.len() as u16);
        // SAFETY: the groups have that many entries.
        outcome(unsafe { sys::rte_eth_dev_rss_reta_update(self.0, groups.as_mut_ptr(), len) })
    }

    fn rss_table(&self, len: u16) -> Outcome<Vec<u16>> {
        let mut groups = groups(&vec![0; len.into()]);
        // SAFETY: the groups have that many entries.
        outcome(unsafe { sys::rte_eth_dev_rss_reta_query(self.0, groups.as_mut_ptr(), len) })?;
        Ok(groups.iter().flat_map(|group| group.reta).take(len.into()).collect())
    }

    fn link(&self) -> (bool, u32) {
        let mut mbps = 0;
        // SAFETY: the pointer is to an integer.
        (unsafe { sys::tm_link(self.0, &mut mbps) }, mbps)
    }

    fn stats(&self) -> sys::rte_eth_stats {
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the pointer is to a whole structure.
        unsafe { sys::rte_eth_stats_get(self.0, &mut stats) };
        stats
    }

    fn watch_for_reset(&self, flag: &'static AtomicBool) {
        let flag = std::ptr::from_ref(flag).cast_mut().cast();
        for event in [
            sys::rte_eth_event_type_RTE_ETH_EVENT_INTR_RESET,
            sys::rte_eth_event_type_RTE_ETH_EVENT_INTR_RMV,
        ] {
            // SAFETY: the callback may run on any thread, and its argument lasts for ever.
            unsafe { sys::rte_eth_dev_callback_register(self.0, event, Some(raise), flag) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_of_any_size_masks_only_its_own_entries() {
        let masks = |len| groups(&vec![1; len]).iter().map(|group| group.mask).collect::<Vec<_>>();
        assert_eq!(masks(128), [u64::MAX; 2]);
        assert_eq!(masks(67), [u64::MAX, 0b111]);
    }
}
