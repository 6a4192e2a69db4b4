//! DPDK's calls on one Ethernet device, in the order that brings it up.

use std::ffi::{CStr, CString, c_int};

use dpdk_sys as sys;
use tidemark_stack::Mac;

use super::features::Features;
use super::spec;
use crate::buffer::pool::Pool;
use crate::eal::log;
use crate::error::{Error, Result, cause};

/// How many sent mbufs a driver may hold before freeing them, where `tx_free_thresh` controls that.
const MOST_UNFREED: u16 = 8;

/// A probed device. Dropping it stops and closes it, which frees the buffers in its rings.
#[derive(Debug)]
pub(crate) struct Ethdev {
    id: u16,
    name: String,
}

fn all_ids() -> Vec<u16> {
    // SAFETY: it only reads DPDK's table of ports.
    (0..sys::TM_MAX_PORTS).filter(|id| unsafe { sys::rte_eth_find_next(*id) } == *id).collect()
}

impl Ethdev {
    /// Takes over the device with this number. `name` is what messages call it.
    pub fn adopt(id: u16, name: String) -> Ethdev {
        Ethdev { id, name }
    }

    /// Attaches a driver to the device that `devargs` describes. The error is DPDK's reason.
    pub fn probe(devargs: &str, name: String) -> std::result::Result<Ethdev, String> {
        let c_string = |text| CString::new(text).map_err(|error| error.to_string());
        let (device, devargs) = (c_string(spec::device_name(devargs))?, c_string(devargs)?);
        let (before, mut id) = (all_ids(), 0);
        // SAFETY: the EAL is running, and both arguments are C strings.
        let code = unsafe {
            if sys::rte_eth_dev_get_port_by_name(device.as_ptr(), &mut id) == 0 {
                return Ok(Ethdev { id, name });
            }
            log::clear();
            sys::rte_dev_probe(devargs.as_ptr())
        };
        // Some drivers name their ports differently from the device.
        let new = all_ids().into_iter().find(|id| !before.contains(id));
        new.map(|id| Ethdev { id, name })
            .ok_or_else(|| cause(if code < 0 { code } else { libc::ENODEV }))
    }

    #[inline]
    pub fn id(&self) -> u16 {
        self.id
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    fn step(&self, what: &str, call: impl FnOnce() -> c_int) -> Result<()> {
        log::clear();
        match call() {
            0.. => Ok(()),
            code => Err(Error::usage(format!(
                "port {} cannot {what} ({}); --eal \"--log-level=pmd.*:debug\" shows its driver's log",
                self.name,
                cause(code)
            ))),
        }
    }

    /// What the driver can do, and its name.
    pub fn info(&self) -> Result<(sys::rte_eth_dev_info, String)> {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: the pointer is to a whole structure.
        self.step("describe itself", || unsafe { sys::rte_eth_dev_info_get(self.id, &mut info) })?;
        // SAFETY: a call that succeeds sets the name to a C string that the driver keeps.
        let driver = unsafe { CStr::from_ptr(info.driver_name) };
        Ok((info, driver.to_string_lossy().into_owned()))
    }

    pub fn node(&self) -> Option<u32> {
        // SAFETY: it takes only the port's number.
        unsafe { sys::rte_eth_dev_socket_id(self.id) }.try_into().ok()
    }

    pub fn mac(&self) -> Result<Mac> {
        let mut address = sys::rte_ether_addr::default();
        // SAFETY: the pointer is to a whole address.
        self.step("tell its address", || unsafe {
            sys::rte_eth_macaddr_get(self.id, &mut address)
        })?;
        Ok(Mac(address.addr_bytes))
    }

    pub fn configure(&self, features: &mut Features) -> Result<()> {
        let mut conf = sys::rte_eth_conf::default();
        conf.rxmode.mtu = features.mtu.into();
        conf.rxmode.offloads = features.rx_offloads;
        conf.rxmode.max_lro_pkt_size = features.longest_merged;
        conf.txmode.offloads = features.tx_offloads;
        if features.rss_types != 0 {
            conf.rxmode.mq_mode = sys::rte_eth_rx_mq_mode_RTE_ETH_MQ_RX_RSS;
            conf.rx_adv_conf.rss_conf.rss_hf = features.rss_types;
        }
        if let Some(key) = &mut features.rss_key {
            conf.rx_adv_conf.rss_conf.rss_key = key.as_mut_ptr();
            conf.rx_adv_conf.rss_conf.rss_key_len = key.len() as u8;
        }
        let queues = features.queues;
        // SAFETY: drivers read the key again when they start, so the port keeps `features`.
        self.step("be configured", || unsafe {
            sys::rte_eth_dev_configure(self.id, queues, queues, &conf)
        })
    }

    /// Gives each queue about `slots` descriptors.
    pub fn set_up_queues(&self, features: &Features, slots: u16, pool: &Pool) -> Result<()> {
        let (id, mut rx, mut tx) = (self.id, slots, slots);
        let socket = self.node().unwrap_or(u32::MAX);
        // SAFETY: the pointers are to two integers.
        self.step("size its rings", || unsafe {
            sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut rx, &mut tx)
        })?;
        // Large buffers must come back while they are still in the cache. virtio does not tell how
        // long its ring is, and refuses a threshold above that length, so shorter lengths are tried.
        let eager = features.tso && features.quirks.frees_late;
        let lengths = std::iter::successors(eager.then_some(tx), |length| Some(length / 2));
        let thresholds = lengths.map_while(|length| length.checked_sub(MOST_UNFREED));
        (0..features.queues).try_for_each(|queue| {
            // SAFETY: the device is configured, and any settings outlive the call. Null asks for the
            // driver's defaults.
            let set_up = |conf: *const sys::rte_eth_txconf| unsafe {
                sys::rte_eth_tx_queue_setup(id, queue, tx, socket, conf)
            };
            let accepts = |tx_free_thresh| {
                set_up(&sys::rte_eth_txconf { tx_free_thresh, ..Default::default() }) == 0
            };
            // The tx queue comes first, or 24.11's tap leaves out what its TSO needs.
            if !thresholds.clone().any(accepts) {
                self.step("set up a tx queue", || set_up(std::ptr::null()))?;
            }
            // SAFETY: as above.
            self.step("set up an rx queue", || unsafe {
                sys::rte_eth_rx_queue_setup(id, queue, rx, socket, std::ptr::null(), pool.raw())
            })
        })
    }

    pub fn set_mtu(&self, mtu: u16) -> Result<()> {
        // SAFETY: it takes only integers.
        self.step(&format!("take an MTU of {mtu}"), || unsafe {
            sys::rte_eth_dev_set_mtu(self.id, mtu)
        })
    }

    pub fn start(&self) -> Result<()> {
        // SAFETY: every queue is set up.
        self.step("start", || unsafe { sys::rte_eth_dev_start(self.id) })
    }

    /// Receives frames for every address.
    pub fn accept_all(&self) -> Result<()> {
        self.step("take another Ethernet address", || {
            // SAFETY: it takes only the port's number.
            match unsafe { sys::rte_eth_promiscuous_enable(self.id) } {
                code if code == -libc::ENOTSUP => 0,
                code => code,
            }
        })
    }

    /// Receives every multicast group, as NDP needs for a range of addresses. False if refused.
    pub fn accept_multicast(&self) -> bool {
        // SAFETY: it takes only the port's number.
        unsafe { sys::rte_eth_allmulticast_enable(self.id) == 0 }
    }
}

impl Drop for Ethdev {
    fn drop(&mut self) {
        // SAFETY: every queue shares ownership of this value, so none is left to use the device.
        unsafe {
            sys::rte_eth_dev_stop(self.id);
            sys::rte_eth_dev_close(self.id);
        }
    }
}
