//! Brings a probed device up, with the features that its driver really has.

use std::sync::Arc;

use tidemark_stack::Mac;

use super::SharedPort;
use super::control::Control;
use super::ethdev::Ethdev;
use super::features::Features;
use super::gate::Gate;
use super::ring::Rings;
use super::rss;
use super::rx_fixup::RxFixup;
use crate::buffer::pool::{Pool, PoolSize};
use crate::eal::cores::{Cores, Peer};
use crate::error::Result;
use crate::memif::Relay;
use crate::{Port, PortConfig, PortSpec, Queue};

/// The slots in an AF_XDP socket's fill and tx rings. The driver closes without emptying the rings.
const XDP_RINGS: u32 = 2 * 2048;

/// A device that is ready to be configured.
pub(crate) struct Probed {
    pub relay: Option<Relay>,
    pub ethdev: Ethdev,
    /// For one end of a ring pair: the rings, and the pool that both ends share.
    pub pair: Option<(Arc<Rings>, Pool)>,
}

/// The address that the stack answers to.
fn choose_mac(config: &PortConfig, ethdev: &Ethdev, driver: &str) -> Result<Mac> {
    let own = ethdev.mac()?;
    match config.mac {
        Some(mac) if mac == own || driver == "net_tap" => Ok(mac),
        Some(mac) => ethdev.accept_all().map(|()| mac),
        // The kernel's end of a tap has the port's address, so ours must be another.
        None if driver == "net_tap" => {
            let [a, b, c, d, e, f] = own.0;
            Ok(Mac([a | 0x02, b, c, d, e, f ^ 0x01]))
        }
        None => Ok(own),
    }
}

/// Configures and starts the device.
pub(crate) fn open(probed: Probed, config: &PortConfig, cores: &Cores) -> Result<Port> {
    let (info, driver) = probed.ethdev.info()?;
    let is_nic = matches!(config.spec, PortSpec::Pci(_));
    let node = probed.ethdev.node().filter(|_| is_nic);
    let features = Features::choose(config, &info, &driver)?;
    let new_pool = |size| Pool::new(probed.ethdev.name(), probed.ethdev.id(), size, node);
    let (rings, pool) = match probed.pair {
        Some((rings, pool)) => (Some(rings), pool),
        None => (None, new_pool(PoolSize::of(config))?),
    };
    let large = features.large_room().map(|room| new_pool(PoolSize::large(config, room)));
    let peer = if is_nic || rings.is_some() { Peer::OnOtherCores } else { Peer::OnThisHost };
    let gate = probed.relay.as_ref().map(Relay::gate).or_else(|| {
        let gate = Gate::new(config.cores.len());
        gate.open(features.queues);
        (usize::from(features.queues) < config.cores.len()).then(|| Arc::new(gate))
    });
    let unreturned_buffers =
        if driver == "net_af_xdp" { XDP_RINGS * u32::from(features.queues) } else { 0 };
    let mut shared = SharedPort {
        relay: probed.relay,
        control: Arc::new(Control::new(probed.ethdev.id())),
        ethdev: probed.ethdev,
        _rings: rings,
        pool,
        large: large.transpose()?,
        capabilities: features.capabilities(config),
        features,
        gate,
        unreturned_buffers,
        counters: Default::default(),
        link_was_up: Default::default(),
    };

    let SharedPort { ethdev, features, pool, large, capabilities, .. } = &mut shared;
    if let Err(error) = ethdev.configure(features) {
        // Some NICs have a fixed key.
        features.rss_key.take().ok_or(error)?;
        ethdev.configure(features)?;
    }
    if driver == "net_tap" {
        ethdev.set_mtu(features.mtu)?;
    }
    let unchained = large.as_ref().filter(|_| features.lro && features.quirks.allocates_late);
    ethdev.set_up_queues(features, config.slots(), unchained.unwrap_or(pool))?;
    ethdev.start()?;
    capabilities.mac = choose_mac(config, ethdev, &driver)?;
    if !features.quirks.emulates_offloads && !ethdev.accept_multicast() && is_nic {
        // A virtual function may be denied both, and then has IPv4 alone.
        let _ = ethdev.accept_all();
    }
    // The table's size may depend on the number of queues, so it is asked for again.
    let rss = match features.rss_types {
        0 => None,
        _ => {
            rss::program(ethdev.id(), &ethdev.info()?.0, features.queues, features.rss_key.clone())
        }
    };

    shared.relay.iter().for_each(|relay| relay.admit(shared.control.clone()));
    let shared = Arc::new(shared);
    let queue = |(worker, core): (u16, &usize)| {
        Queue::new(
            &shared,
            worker,
            RxFixup::new(&shared, rss.as_ref()),
            cores.placement(*core, node, peer),
        )
    };
    let queues = (0..).zip(&config.cores).map(queue).collect();
    Ok(Port { queues, shared, driver, rss })
}
