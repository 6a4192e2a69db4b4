//! Brings a probed device up, with the features that its driver really has.

use std::sync::{Arc, Mutex};

use super::control::Control;
use super::driver::RingSizes;
use super::ethdev::Ethdev;
use super::features::Features;
use super::gate::Gate;
use super::ring::Rings;
use super::{SharedPort, filters, rss};
use crate::buffer::pool::{Pool, PoolSize};
use crate::eal::cores::{Cores, Peer};
use crate::error::Result;
use crate::memif::Relay;
use crate::{Port, PortConfig, PortSpec};

const ETHERNET_MTU: u16 = 1500;

/// A device that is ready to be configured.
pub(crate) struct Probed {
    pub relay: Option<Relay>,
    pub ethdev: Ethdev,
    /// For one end of a ring pair: the rings, and the pool that both ends share.
    pub pair: Option<(Arc<Rings>, Pool)>,
}

/// Configures and starts the device.
pub(crate) fn open(probed: Probed, config: &PortConfig, cores: &Cores) -> Result<Port> {
    let (info, driver_name) = probed.ethdev.info()?;
    let (driver, is_nic) = (probed.ethdev.driver().clone(), config.spec.is_nic());
    let node = driver.node().filter(|_| is_nic);
    let features = Features::choose(config, &info, &driver_name)?;
    let wanted = RingSizes { rx: config.slots(), tx: config.slots() };
    let slots = probed.ethdev.step("size its rings", |driver| driver.adjust_rings(wanted))?;

    let new_pool = |purpose: &str, size| {
        Pool::new(probed.ethdev.name(), &format!("{}{purpose}", driver.id()), size, node)
    };
    let (rings, pool) = match probed.pair {
        Some((rings, pool)) => (Some(rings), pool),
        None => (None, new_pool("", PoolSize::for_rings(config, features.ring_buffers(slots)))?),
    };
    let [tso_room, lro_room] = features.large_rooms();
    let large_pools = u32::from(features.tso) + u32::from(features.lro);
    let large_pool = |purpose, room: Option<u16>| {
        room.map(|room| new_pool(purpose, PoolSize::large(config, room, large_pools))).transpose()
    };
    let (tso_pool, lro_pool) = (large_pool("tso", tso_room)?, large_pool("lro", lro_room)?);

    let peer = if is_nic || rings.is_some() { Peer::OnOtherCores } else { Peer::OnThisHost };
    let queues = features.conf.queues;
    let gate = probed.relay.as_ref().map(Relay::gate).or_else(|| {
        let gate = Gate::new(config.cores.len());
        gate.open(queues);
        (usize::from(queues) < config.cores.len()).then(|| Arc::new(gate))
    });
    // DPDK's drivers for virtual ports are held to returning every buffer, where they have been read.
    let may_leak = is_nic || !features.quirks.is_read;
    let mut shared = SharedPort {
        relay: probed.relay,
        control: Arc::new(Control::new(driver.clone())),
        ethdev: probed.ethdev,
        _rings: rings,
        pool,
        tso_pool,
        lro_pool,
        capabilities: features.capabilities(config),
        driver_may_keep: u32::from(may_leak) * u32::from(queues) * features.ring_buffers(slots),
        features,
        gate,
        refusals: Default::default(),
        notices: Default::default(),
        counters: Default::default(),
        interface: match &config.spec {
            PortSpec::AfPacket(name) | PortSpec::AfXdp(name) => Some(name.clone()),
            _ => None,
        },
        link_was_up: Default::default(),
    };
    start(&mut shared, config, slots)?;
    // The table's size may depend on the number of queues, so it is asked for again.
    let rss = match shared.features.conf.rss_types {
        0 => None,
        _ => rss::program(&*driver, &shared.ethdev.info()?.0, &shared.features.conf),
    };

    let mut port = Port {
        queues: Vec::new(),
        placements: config.cores.iter().map(|core| cores.placement(*core, node, peer)).collect(),
        lease: Arc::default(),
        vlan: config.vlan,
        shared: Arc::new(shared),
        rss,
        node,
        samples: Vec::new(),
    };
    port.renew_queues();
    port.samples = port.queues[0].offer_samples(config.vlan);
    port.shared.relay.iter().for_each(|relay| relay.admit(port.shared.control.clone()));
    Ok(port)
}

fn start(port: &mut SharedPort, config: &PortConfig, slots: RingSizes) -> Result<()> {
    let SharedPort { ethdev, features, .. } = port;
    ethdev.configure(features)?;
    let mtu = features.conf.mtu;
    if features.driver == "net_tap" {
        ethdev.set_mtu(mtu)?;
    }
    let unchained = port.lro_pool.as_ref().filter(|_| features.quirks.allocates_late);
    ethdev.set_up_queues(features, slots, unchained.unwrap_or(&port.pool))?;
    // netvsc takes its channels down to set an MTU, even the one that it has.
    if config.spec.is_nic() && (features.driver != "net_netvsc" || mtu != ETHERNET_MTU) {
        ethdev.set_mtu(mtu)?;
    }
    ethdev.step("start", |driver| driver.start())?;
    let mut notices = Vec::new();
    port.capabilities.mac = filters::program(ethdev, config, features, &mut notices)?;
    port.notices = Mutex::new(notices);
    Ok(())
}
