//! One Ethernet device: the steps that bring it up, each with the sentence for its failure.

use std::ffi::CString;
use std::sync::Arc;

use dpdk_sys as sys;
use tidemark_stack::Mac;

use super::driver::{Driver, Outcome, Pmd, RingSizes};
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
    driver: Arc<dyn Driver>,
    name: String,
    /// What the device had before, where a change would outlast the process.
    pub former_mac: Option<Mac>,
    pub former_mtu: Option<u16>,
}

/// The port that has this name, or else the first of the device that has it. Some drivers name their
/// ports differently from the device.
fn find(name: &str) -> Option<Pmd> {
    let (c_name, mut id) = (CString::new(name).ok()?, 0);
    // SAFETY: the EAL is running, the name is a C string, and the pointer is to an integer.
    let is_named = unsafe { sys::rte_eth_dev_get_port_by_name(c_name.as_ptr(), &mut id) } == 0;
    let of_device = || Pmd::all().find(|port| port.device_name().as_deref() == Some(name));
    is_named.then_some(Pmd(id)).or_else(of_device)
}

impl Ethdev {
    /// Takes over a device. `name` is what messages call it.
    pub fn adopt(driver: Arc<dyn Driver>, name: String) -> Ethdev {
        Ethdev { driver, name, former_mac: None, former_mtu: None }
    }

    /// Attaches a driver to the device that `devargs` describes, unless the EAL has. The error is DPDK's
    /// reason.
    pub fn probe(devargs: &str, name: String) -> std::result::Result<Ethdev, String> {
        if let Some(port) = find(spec::device_name(devargs)) {
            return Ok(Ethdev::adopt(Arc::new(port), name));
        }
        let devargs = CString::new(devargs).map_err(|error| error.to_string())?;
        let before: Vec<_> = Pmd::all().map(|port| port.0).collect();
        log::clear();
        // SAFETY: the EAL is running, and the argument is a C string.
        let code = unsafe { sys::rte_dev_probe(devargs.as_ptr()) };
        let new = Pmd::all().find(|port| !before.contains(&port.0));
        new.map(|port| Ethdev::adopt(Arc::new(port), name))
            .ok_or_else(|| cause(if code < 0 { code } else { libc::ENODEV }))
    }

    pub fn driver(&self) -> &Arc<dyn Driver> {
        &self.driver
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Makes a call that must succeed. `what` follows "cannot" in the sentence for its failure.
    pub fn step<T>(&self, what: &str, call: impl FnOnce(&dyn Driver) -> Outcome<T>) -> Result<T> {
        log::clear();
        call(&*self.driver).map_err(|code| {
            Error::usage(format!(
                "port {} cannot {what} ({}); --eal \"--log-level=pmd.*:debug\" shows its driver's log",
                self.name,
                cause(code)
            ))
        })
    }

    /// What the driver can do, and its name.
    pub fn info(&self) -> Result<(sys::rte_eth_dev_info, String)> {
        self.step("describe itself", |driver| driver.info())
    }

    /// Configures it. `features` loses its RSS key if the device has a fixed one.
    pub fn configure(&self, features: &mut Features) -> Result<()> {
        let conf = &mut features.conf;
        let what = match conf.queues {
            1 => "be configured".to_owned(),
            queues => format!("be configured for {queues} workers"),
        };
        let Err(error) = self.step(&what, |driver| driver.configure(conf)) else { return Ok(()) };
        conf.rss_key.take().ok_or(error)?;
        self.step(&what, |driver| driver.configure(conf))
    }

    pub fn set_up_queues(&self, features: &Features, slots: RingSizes, pool: &Pool) -> Result<()> {
        // Large buffers must come back while they are still in the cache. virtio does not tell how
        // long its ring is, and refuses a threshold above that length, so shorter lengths are tried.
        let eager = features.tso && features.quirks.frees_late;
        let lengths = std::iter::successors(eager.then_some(slots.tx), |length| Some(length / 2));
        let thresholds = lengths.map_while(|length| length.checked_sub(MOST_UNFREED));
        (0..features.conf.queues).try_for_each(|queue| {
            let accepts = |it| self.driver.set_up_tx_queue(queue, slots.tx, Some(it)).is_ok();
            // The tx queue comes first, or 24.11's tap leaves out what its TSO needs.
            if !thresholds.clone().any(accepts) {
                self.step("set up a tx queue", |it| it.set_up_tx_queue(queue, slots.tx, None))?;
            }
            self.step("set up an rx queue", |it| it.set_up_rx_queue(queue, slots.rx, pool))
        })
    }

    /// Tells the device its MTU. ena, gve and older mlx5 do not pass on the one in the configuration.
    pub fn set_mtu(&self, mtu: u16) -> Result<()> {
        self.step(&format!("take an MTU of {mtu}"), |driver| match driver.set_mtu(mtu) {
            Err(code) if code == -libc::ENOTSUP => Ok(()),
            outcome => outcome,
        })
    }
}

impl Drop for Ethdev {
    fn drop(&mut self) {
        if let Some(mac) = self.former_mac {
            let _ = self.driver.set_mac(mac);
        }
        // SAFETY: every queue shares ownership of this value, so none is left to use the device.
        unsafe { self.driver.stop() };
        if let Some(mtu) = self.former_mtu {
            let _ = self.driver.set_mtu(mtu);
        }
        // SAFETY: as above.
        unsafe { self.driver.close() };
    }
}
