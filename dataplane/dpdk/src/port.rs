//! A running port: its queues, its link and its counters.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tidemark_stack::Capabilities;

use crate::error::{Error, Result};
use crate::ethdev::{Ethdev, Features};
use crate::gate::Gate;
use crate::memif::Relay;
use crate::pool::Pool;
use crate::ring::Rings;
use crate::{Queue, Rss};

/// What a port and its queues own together. The fields are dropped in this order.
#[derive(Debug)]
pub(crate) struct Shared {
    pub relay: Option<Relay>,
    pub ethdev: Ethdev,
    pub _rings: Option<Arc<Rings>>,
    pub pool: Arc<Pool>,
    pub features: Features,
    pub gate: Option<Arc<Gate>>,
    pub capabilities: Capabilities,
    /// The most buffers that the driver fails to return when it closes.
    pub stranded: u32,
    pub oversize: AtomicU64,
    pub refused: AtomicU64,
    pub link_down: AtomicU64,
}

/// A started port. It closes once it and all its queues are dropped.
#[derive(Debug)]
pub struct Port {
    pub(crate) queues: Vec<Queue>,
    pub(crate) shared: Arc<Shared>,
    pub(crate) driver: String,
    pub(crate) rss: Option<Rss>,
    /// Keeps two threads from reading the driver's registers at once.
    pub(crate) control: Mutex<()>,
}

/// The state of a port's link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Link {
    /// Whether it carries frames.
    pub up: bool,
    /// Its speed in Mb/s, or 0 if unknown. A virtual port's is nominal.
    pub mbps: u32,
}

/// Frames that were lost below the stack.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Drops {
    /// They arrived at a full rx ring.
    pub missed: u64,
    /// The times that the driver found no buffer for its rx ring.
    pub no_buffer: u64,
    /// They arrived damaged.
    pub rx_errors: u64,
    /// The driver failed or refused to send them.
    pub tx_errors: u64,
    /// They arrived longer than a buffer.
    pub oversize: u64,
    /// They were sent while a memif port had no peer.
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

    /// The address, MTU and offloads that its queues have.
    pub fn capabilities(&self) -> Capabilities {
        self.shared.capabilities.clone()
    }

    /// The name of DPDK's driver, such as `net_ice`.
    pub fn driver(&self) -> &str {
        &self.driver
    }

    /// How the port spreads connections, or `None` if software must.
    pub fn rss(&self) -> Option<&Rss> {
        self.rss.as_ref()
    }

    /// The link's state now.
    pub fn link(&self) -> Link {
        let _alone = self.control.lock().unwrap_or_else(PoisonError::into_inner);
        let (up, mbps) = self.shared.ethdev.link();
        Link { up: up && self.shared.gate.as_ref().is_none_or(|gate| gate.is_open()), mbps }
    }

    /// Waits until the link is up. A memif server's is down until a client connects.
    pub fn wait_for_link(&self, patience: Duration) -> Result<()> {
        let began = Instant::now();
        while !self.link().up {
            if began.elapsed() >= patience {
                return Err(Error::failure(format!(
                    "port {} has no link after {patience:?}; check that the other end is connected and up",
                    self.shared.ethdev.name()
                )));
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }

    /// The frames lost since the port started.
    pub fn drops(&self) -> Drops {
        let _alone = self.control.lock().unwrap_or_else(PoisonError::into_inner);
        let stats = self.shared.ethdev.stats();
        Drops {
            missed: stats.imissed,
            no_buffer: stats.rx_nombuf,
            rx_errors: stats.ierrors,
            tx_errors: stats.oerrors + self.shared.refused.load(Relaxed),
            oversize: self.shared.oversize.load(Relaxed),
            link_down: self.shared.link_down.load(Relaxed),
        }
    }
}
