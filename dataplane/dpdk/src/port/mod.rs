//! A running port: its queues, its link and its counters.

pub(crate) mod control;
mod ethdev;
mod features;
pub(crate) mod gate;
pub(crate) mod open;
pub(crate) mod probe;
pub(crate) mod queue;
mod quirks;
pub(crate) mod ring;
pub(crate) mod rss;
mod rx_fixup;
pub(crate) mod spec;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tidemark_stack::Capabilities;

use self::control::Control;
use self::ethdev::Ethdev;
use self::features::Features;
use self::gate::Gate;
use self::ring::Rings;
use crate::buffer::pool::Pool;
use crate::error::{Error, Result};
use crate::memif::Relay;
use crate::{Queue, Rss};

/// What a port and its queues own together. The fields are dropped in this order, so the relay ends
/// before the device closes.
#[derive(Debug)]
pub(crate) struct SharedPort {
    pub relay: Option<Relay>,
    pub ethdev: Ethdev,
    pub _rings: Option<Arc<Rings>>,
    pub pool: Pool,
    /// Buffers for aggregates, if TSO or LRO is on.
    pub large: Option<Pool>,
    pub features: Features,
    pub gate: Option<Arc<Gate>>,
    pub capabilities: Capabilities,
    /// The most buffers that the driver fails to return when it closes.
    pub unreturned_buffers: u32,
    pub counters: PortCounters,
    pub control: Arc<Control>,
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
    fn link(&self) -> Link {
        let mut was_up = self.link_was_up.lock().unwrap_or_else(PoisonError::into_inner);
        let (up, mbps) = self.control.link();
        let up = up && self.gate.as_ref().is_none_or(|gate| gate.is_open());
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
    pub(crate) shared: Arc<SharedPort>,
    pub(crate) driver: String,
    pub(crate) rss: Option<Rss>,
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
}

/// A port's totals. A queue's counts are included once that queue is dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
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
            lro: self.shared.features.lro,
            merged: counters.merged.load(Relaxed),
            hashes_checked: counters.hashes_checked.load(Relaxed),
            hashes_wrong: counters.hashes_wrong.load(Relaxed),
            link_losses: counters.link_losses.load(Relaxed),
        }
    }

    /// Waits until the link is up. A memif server's link is down until a client connects.
    pub fn wait_for_link(&self, patience: Duration) -> Result<()> {
        let began = Instant::now();
        while !self.link().up {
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
