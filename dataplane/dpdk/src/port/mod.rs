//! A running port: its queues, its link and its counters.

pub(crate) mod close;
pub(crate) mod control;
mod driver;
mod ethdev;
mod features;
mod filters;
pub(crate) mod gate;
#[cfg(test)]
mod models;
pub(crate) mod open;
pub(crate) mod probe;
pub(crate) mod queue;
mod quirks;
pub(crate) mod ring;
pub(crate) mod rss;
mod rx_fixup;
pub(crate) mod spec;
pub(crate) mod tx_offloads;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tidemark_stack::Capabilities;

use self::control::Control;
use self::ethdev::Ethdev;
use self::features::Features;
use self::gate::Gate;
use self::ring::Rings;
use self::rx_fixup::RxFixup;
use self::tx_offloads::Refusals;
use crate::buffer::pool::Pool;
use crate::eal::cores::Placement;
use crate::error::{Error, Result};
use crate::host::interface::Interface;
use crate::memif::Relay;
use crate::{Queue, Rss, TxOffload};

/// What a port and its queues own together. The fields are dropped in this order, so the relay ends
/// before the device closes.
#[derive(Debug)]
pub(crate) struct SharedPort {
    pub relay: Option<Relay>,
    pub ethdev: Ethdev,
    pub _rings: Option<Arc<Rings>>,
    pub pool: Pool,
    /// Buffers for aggregates, if TSO is on, and if LRO is.
    pub tso_pool: Option<Pool>,
    pub lro_pool: Option<Pool>,
    pub features: Features,
    pub gate: Option<Arc<Gate>>,
    /// What it was configured for, before any of `refusals`.
    capabilities: Capabilities,
    refusals: Refusals,
    notices: Mutex<Vec<String>>,
    /// The most missing buffers that are put down to the driver when it closes.
    driver_may_keep: u32,
    pub counters: PortCounters,
    pub control: Arc<Control>,
    /// The kernel's interface, where the driver does not tell when that loses its carrier.
    interface: Option<String>,
    /// Whether the link was up when last read.
    pub link_was_up: Mutex<bool>,
}

/// What the driver does not count. Workers write these only on a failure, or when they end.
#[derive(Debug, Default)]
pub(crate) struct PortCounters {
    pub oversize: AtomicU64,
    pub no_buffer: AtomicU64,
    pub refused: AtomicU64,
    pub link_down: AtomicU64,
    pub merged: AtomicU64,
    pub hashes_checked: AtomicU64,
    pub hashes_wrong: AtomicU64,
    link_losses: AtomicU64,
}

impl SharedPort {
    fn capabilities(&self) -> Capabilities {
        self.refusals.apply(self.capabilities.clone())
    }

    fn notices(&self) -> MutexGuard<'_, Vec<String>> {
        self.notices.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Does without an offload from now on, and says so the first time.
    fn give_up(&self, offload: TxOffload) {
        if self.refusals.add(offload) {
            let (name, driver) = (self.ethdev.name(), &self.features.driver);
            self.notices().push(format!(
                "port {name}: DPDK's {driver} driver refuses {offload}, so that is done in software"
            ));
        }
    }

    fn link(&self) -> Link {
        let has_carrier = |name: &str| Interface::named(name).is_some_and(|it| it.has_carrier);
        self.link_if(self.interface.as_deref().is_none_or(has_carrier))
    }

    /// The link as the driver has it, or down without `has_carrier`.
    fn link_if(&self, has_carrier: bool) -> Link {
        let mut was_up = self.link_was_up.lock().unwrap_or_else(PoisonError::into_inner);
        let (up, mbps) = self.control.link();
        let up = up && has_carrier && self.gate.as_ref().is_none_or(|gate| gate.is_open());
        if std::mem::replace(&mut *was_up, up) && !up {
            self.counters.link_losses.fetch_add(1, Relaxed);
        }
        Link { up, mbps }
    }
}

/// A started port. It closes once it and all its queues are dropped.
#[derive(Debug)]
pub struct Port {
    pub(crate) queues: Vec<Queue>,
    /// Where each queue's worker runs.
    placements: Vec<Placement>,
    /// Each queue holds a clone, so the count tells whether any queue is alive.
    lease: Arc<()>,
    vlan: Option<u16>,
    pub(crate) shared: Arc<SharedPort>,
    pub(crate) rss: Option<Rss>,
    node: Option<u32>,
    samples: Vec<(TxOffload, bool)>,
}

/// A view of a port's link for another thread. The port stays open while the view lives.
#[derive(Debug)]
pub struct Monitor(Arc<SharedPort>);

impl Monitor {
    /// The link's state now.
    pub fn link(&self) -> Link {
        self.0.link()
    }

    /// The port's name.
    pub fn name(&self) -> &str {
        self.0.ethdev.name()
    }

    /// What the user should be told about how the port runs, one sentence each. A later call gives the
    /// same sentences, and then any new ones.
    pub fn notices(&self) -> Vec<String> {
        self.0.notices().clone()
    }

    /// Why the port will carry nothing more, if it will not.
    pub fn failure(&self) -> Option<Error> {
        self.0.control.was_reset().then(|| {
            Error::failure(format!(
                "port {} was reset or removed under its driver, as happens to a VF when its PF restarts, \
                 and carries nothing more; run again",
                self.name()
            ))
        })
    }
}

/// A port's totals. A queue's counts are included once that queue is dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Whether the port verifies the TCP checksums that it receives.
    pub rx_checksums: bool,
    /// Whether LRO is on.
    pub lro: bool,
    /// Aggregates that arrived.
    pub merged: u64,
    /// Segments whose RSS hash, as the port reported it, was compared with ours.
    pub hashes_checked: u64,
    /// Segments for which the two hashes differed.
    pub hashes_wrong: u64,
    /// How often the link was seen to go from up to down.
    pub link_losses: u64,
}

/// The state of a port's link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Link {
    /// Whether the link carries frames.
    pub up: bool,
    /// The speed in Mb/s, or 0 if unknown. A virtual port's speed is nominal.
    pub mbps: u32,
}

/// Frames that were lost below the stack.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Drops {
    /// Frames that arrived at a full rx ring.
    pub missed: u64,
    /// The times that the driver found no buffer for its rx ring, or none was free to copy a
    /// chained or shared mbuf into.
    pub no_buffer: u64,
    /// Frames that arrived damaged.
    pub rx_errors: u64,
    /// Frames that the driver failed or refused to send, or whose length or layout was impossible.
    pub tx_errors: u64,
    /// Received frames that were longer than a buffer.
    pub oversize: u64,
    /// Frames that were sent while a memif port had no peer.
    pub link_down: u64,
}

impl Drops {
    /// Each counter with its name in reports.
    pub fn named(&self) -> [(&'static str, u64); 6] {
        [
            ("port_missed", self.missed),
            ("port_no_buffer", self.no_buffer),
            ("port_rx_error", self.rx_errors),
            ("port_tx_error", self.tx_errors),
            ("port_oversize", self.oversize),
            ("port_link_down", self.link_down),
        ]
    }
}

impl Port {
    /// One queue for each of the port's cores, in their order. Later calls return none.
    pub fn take_queues(&mut self) -> Vec<Queue> {
        std::mem::take(&mut self.queues)
    }

    /// Makes new queues for [`Port::take_queues`], so that the port can serve another run without losing
    /// its link. It does nothing while any earlier queue is alive.
    pub fn renew_queues(&mut self) {
        if Arc::get_mut(&mut self.lease).is_none() {
            return;
        }
        let queue = |(worker, placement): (u16, &Placement)| {
            let rx_fixup = RxFixup::new(&self.shared, self.rss.as_ref(), self.vlan);
            Queue::new(&self.shared, worker, rx_fixup, *placement, self.lease.clone())
        };
        self.queues = (0..).zip(&self.placements).map(queue).collect();
    }

    /// The address, MTU and offloads that its queues have.
    pub fn capabilities(&self) -> Capabilities {
        self.shared.capabilities()
    }

    /// The name of DPDK's driver, such as `net_ice`.
    pub fn driver(&self) -> &str {
        &self.shared.features.driver
    }

    /// A NIC's NUMA node, if the host says.
    pub fn node(&self) -> Option<u32> {
        self.node
    }

    /// Each offload that the driver was shown a sample frame for at the start, and whether it took that.
    pub fn samples(&self) -> &[(TxOffload, bool)] {
        &self.samples
    }

    /// How the port spreads connections, or `None` if software must.
    pub fn rss(&self) -> Option<&Rss> {
        self.rss.as_ref()
    }

    /// The link's state now.
    pub fn link(&self) -> Link {
        self.shared.link()
    }

    /// A view of the link for another thread.
    pub fn monitor(&self) -> Monitor {
        Monitor(self.shared.clone())
    }

    /// The port's totals since it started.
    pub fn usage(&self) -> Usage {
        let counters = &self.shared.counters;
        Usage {
            rx_checksums: self.shared.features.conf.rx_offloads
                & dpdk_sys::TM_RX_OFFLOAD_TCP_CHECKSUM
                != 0,
            lro: self.shared.features.lro,
            merged: counters.merged.load(Relaxed),
            hashes_checked: counters.hashes_checked.load(Relaxed),
            hashes_wrong: counters.hashes_wrong.load(Relaxed),
            link_losses: counters.link_losses.load(Relaxed),
        }
    }

    /// Waits until the link is up. A memif server's link is down until a client connects. A kernel
    /// interface's carrier is waited for only if the driver reports it.
    pub fn wait_for_link(&self, patience: Duration) -> Result<()> {
        let began = Instant::now();
        while !self.shared.link_if(true).up {
            if began.elapsed() >= patience {
                return Err(Error::failure(format!(
                    "port {} has no link after {patience:?}; check that the other end is connected and up",
                    self.shared.ethdev.name()
                )));
            }
            crate::eal::clock::sleep_through_signals(Duration::from_millis(2));
        }
        Ok(())
    }

    /// The frames lost since the port started.
    pub fn drops(&self) -> Drops {
        let (stats, counters) = (self.shared.control.stats(), &self.shared.counters);
        let tx_errors = if self.shared.features.quirks.never_full { 0 } else { stats.oerrors };
        Drops {
            missed: stats.imissed,
            no_buffer: stats.rx_nombuf + counters.no_buffer.load(Relaxed),
            rx_errors: stats.ierrors,
            tx_errors: tx_errors + counters.refused.load(Relaxed),
            oversize: counters.oversize.load(Relaxed),
            link_down: counters.link_down.load(Relaxed),
        }
    }
}
