//! Brings a probed device up, with the features that its driver really has.

use std::sync::Arc;

use dpdk_sys as sys;
use tidemark_stack::{Capabilities, Mac};

use crate::cores::{Cores, Peer};
use crate::error::{Error, Result};
use crate::ethdev::{Ethdev, Features};
use crate::gate::Gate;
use crate::memif::Relay;
use crate::pool::{Pool, PoolSize};
use crate::port::Shared;
use crate::ring::Rings;
use crate::{Port, PortConfig, PortSpec, Queue, rss};

/// Their offloads and RSS are done in software, more slowly than the stack does, or not at all.
const EMULATING: [&str; 5] = ["net_tap", "net_null", "net_ring", "net_af_packet", "net_vhost"];
/// They carry any frame that fits a buffer, whatever limit they report.
const UNBOUNDED: [&str; 4] = ["net_memif", "net_ring", "net_null", "net_af_packet"];
/// Ethernet's header and checksum.
const FRAMING: u32 = 18;
/// An AF_XDP socket's fill and tx rings. Its driver closes it without emptying them.
const XDP_RINGS: u32 = 2 * 2048;

/// A device that is ready to be configured.
pub(crate) struct Probed {
    pub relay: Option<Relay>,
    pub ethdev: Ethdev,
    /// For one end of a ring pair: the rings, and the pool that both ends share.
    pub pair: Option<(Arc<Rings>, Arc<Pool>)>,
}

fn choose_features(
    config: &PortConfig,
    info: &sys::rte_eth_dev_info,
    driver: &str,
) -> Result<Features> {
    let (spec, workers) = (&config.spec, config.cores.len() as u16);
    let queues = workers.min(info.max_rx_queues).min(info.max_tx_queues);
    if queues == 0 || queues < workers && matches!(spec, PortSpec::Pci(_)) {
        return Err(Error::usage(format!(
            "port {spec} has {queues} queue pairs, too few for {workers} workers; give it fewer cores"
        )));
    }
    let largest = info.max_rx_pktlen.saturating_sub(FRAMING).min(info.max_mtu.into()) as u16;
    if config.mtu > largest && !UNBOUNDED.contains(&driver) {
        return Err(Error::usage(format!(
            "port {spec} cannot carry an MTU of {}; DPDK's {driver} driver allows at most {largest}",
            config.mtu
        )));
    }
    let real = !EMULATING.contains(&driver);
    // All or nothing: virtio offers to check TCP alone, and by that means leaves checksums unfinished.
    let offered = |capable: u64, wanted: u64| {
        if real && config.offloads && capable & wanted == wanted { wanted } else { 0 }
    };
    let spreads = real && queues > 1 && info.reta_size > 0;
    let rss_types = if spreads { info.flow_type_rss_offloads & sys::TM_RSS_TCP } else { 0 };
    // ena tells its key, which may not be the one that it was given, only with this on.
    let hash = if rss_types != 0 { info.rx_offload_capa & sys::TM_RX_OFFLOAD_RSS_HASH } else { 0 };
    Ok(Features {
        queues,
        mtu: config.mtu.min(largest),
        rx_offloads: offered(info.rx_offload_capa, sys::TM_RX_OFFLOAD_CHECKSUMS) | hash,
        tx_offloads: offered(info.tx_offload_capa, sys::TM_TX_OFFLOAD_TCP_CHECKSUM),
        rss_types,
        rss_key: (rss_types != 0).then(|| rss::key_for(info)),
    })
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
    let features = choose_features(config, &info, &driver)?;
    let (rings, pool) = match probed.pair {
        Some((rings, pool)) => (Some(rings), pool),
        None => {
            (None, Pool::new(probed.ethdev.name(), probed.ethdev.id(), PoolSize::of(config), node)?)
        }
    };
    let peer = if is_nic || rings.is_some() { Peer::OnOtherCores } else { Peer::OnThisHost };
    let gate = probed.relay.as_ref().map(Relay::gate).or_else(|| {
        let gate = Gate::new(config.cores.len());
        gate.open(features.queues);
        (usize::from(features.queues) < config.cores.len()).then(|| Arc::new(gate))
    });
    let stranded = if driver == "net_af_xdp" { XDP_RINGS * u32::from(features.queues) } else { 0 };
    let mut shared = Shared {
        relay: probed.relay,
        ethdev: probed.ethdev,
        _rings: rings,
        pool,
        features,
        gate,
        capabilities: Capabilities::new(Mac::default(), config.mtu),
        stranded,
        oversize: 0.into(),
        refused: 0.into(),
        link_down: 0.into(),
    };

    let Shared { ethdev, features, pool, capabilities, .. } = &mut shared;
    if let Err(error) = ethdev.configure(features) {
        // Some NICs have a fixed key.
        features.rss_key.take().ok_or(error)?;
        ethdev.configure(features)?;
    }
    if driver == "net_tap" {
        ethdev.set_mtu(config.mtu)?;
    }
    ethdev.set_up_queues(features.queues, config.slots(), pool)?;
    ethdev.start()?;
    capabilities.mac = choose_mac(config, ethdev, &driver)?;
    capabilities.tcp_checksum = features.tx_offloads & sys::TM_TX_OFFLOAD_TCP_CHECKSUM != 0;
    if !EMULATING.contains(&driver.as_str()) && !ethdev.accept_multicast() && is_nic {
        // A virtual function may be denied both, and then has IPv4 alone.
        let _ = ethdev.accept_all();
    }
    // The table's size may depend on the number of queues, so it is asked for again.
    let rss = match features.rss_types {
        0 => None,
        _ => rss::settle(ethdev.id(), &ethdev.info()?.0, features.queues, features.rss_key.clone()),
    };

    shared.relay.iter().for_each(Relay::admit);
    let shared = Arc::new(shared);
    let queue = |(worker, core): (u16, &usize)| {
        Queue::new(&shared, worker, cores.placement(*core, node, peer))
    };
    let queues = (0..).zip(&config.cores).map(queue).collect();
    Ok(Port { queues, shared, driver, rss, control: Default::default() })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A NIC with four queue pairs, every offload and a 52-byte key.
    fn nic() -> sys::rte_eth_dev_info {
        sys::rte_eth_dev_info {
            max_rx_queues: 4,
            max_tx_queues: 4,
            max_rx_pktlen: 9728,
            max_mtu: 9702,
            rx_offload_capa: u64::MAX,
            tx_offload_capa: u64::MAX,
            flow_type_rss_offloads: u64::MAX,
            reta_size: 512,
            hash_key_size: 52,
            ..Default::default()
        }
    }

    fn choose(workers: usize, info: &sys::rte_eth_dev_info, driver: &str) -> Result<Features> {
        choose_features(&PortConfig::new("3b:00.0".parse()?, vec![0; workers]), info, driver)
    }

    #[test]
    fn a_nic_refuses_more_workers_than_it_has_queues() {
        let refusal = choose(5, &nic(), "net_ice").unwrap_err().to_string();
        assert_eq!(
            refusal,
            "port 0000:3b:00.0 has 4 queue pairs, too few for 5 workers; give it fewer cores"
        );
    }

    #[test]
    fn rss_needs_a_real_table_and_gets_a_key_of_the_nics_length() {
        assert_eq!(choose(3, &nic(), "net_ice").unwrap().rss_key.unwrap().len(), 52);
        let tableless = sys::rte_eth_dev_info { reta_size: 0, ..nic() };
        assert_eq!(choose(3, &tableless, "net_ice").unwrap().rss_types, 0);
        assert_eq!(choose(3, &nic(), "net_null").unwrap().rss_types, 0);
    }

    #[test]
    fn a_port_that_checks_only_one_checksum_is_asked_to_check_none() {
        let both = sys::TM_RX_OFFLOAD_CHECKSUMS;
        assert_eq!(choose(1, &nic(), "net_ice").unwrap().rx_offloads, both);
        let partial = sys::rte_eth_dev_info { rx_offload_capa: both & (both - 1), ..nic() };
        assert_eq!(choose(1, &partial, "net_virtio").unwrap().rx_offloads, 0);
    }
}
