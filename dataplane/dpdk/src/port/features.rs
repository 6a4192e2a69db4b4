//! Chooses what a device is configured with, from what it offers and what the user asked for.

use dpdk_sys as sys;
use tidemark_stack::{Aggregation, Capabilities, Mac};

use super::driver::{Conf, RingSizes};
use super::quirks::{LARGEST_BUFFER, Quirks};
use super::rss;
use crate::error::{Error, Result};
use crate::{Choice, PortConfig};

/// Ethernet's header and checksum.
const FRAMING: u16 = 18;
/// The bytes that the stack leaves for the headers of a TSO packet.
const HEADERS: u16 = 128;
/// LRO's limit, for NICs that take a limit. mlx5 reserves this many bytes for every rx descriptor.
const LONGEST_MERGED: u32 = 63 * 256;

/// How a device is run.
#[derive(Debug)]
pub(crate) struct Features {
    /// The name of DPDK's driver.
    pub driver: String,
    pub conf: Conf,
    pub tso: bool,
    pub lro: bool,
    pub quirks: Quirks,
}

/// What a device offers, and what the user asks of the device.
struct Request<'a> {
    config: &'a PortConfig,
    info: &'a sys::rte_eth_dev_info,
    driver: &'a str,
    quirks: Quirks,
}

impl Request<'_> {
    fn refusal(&self, why: String) -> Error {
        Error::usage(format!("port {} {why}", self.config.spec))
    }

    fn queues(&self) -> Result<u16> {
        let workers = self.config.cores.len() as u16;
        let queues = workers.min(self.info.max_rx_queues).min(self.info.max_tx_queues);
        if queues == 0 || queues < workers && self.config.spec.is_nic() {
            return Err(self.refusal(format!(
                "has {queues} queue pairs, too few for {workers} workers; give it fewer cores"
            )));
        }
        Ok(queues)
    }

    fn mtu(&self, tso: bool) -> Result<u16> {
        // The rule of ethdev's `eth_dev_get_overhead_len`: some drivers' frames leave out the checksum.
        let (frame, stated) = (self.info.max_rx_pktlen, self.info.max_mtu);
        let largest = match stated != u16::MAX && frame > stated.into() {
            true => stated,
            false => frame.saturating_sub(FRAMING.into()).min(stated.into()) as u16,
        };
        // tap counts the Ethernet header of each segment that it cuts against its MTU.
        let (margin, case) =
            if tso && self.driver == "net_tap" { (FRAMING, " with tso on") } else { (0, "") };
        let mtu = self.config.mtu;
        if mtu + margin > largest && !self.quirks.ignores_max_mtu {
            return Err(self.refusal(format!(
                "cannot carry an MTU of {mtu}; DPDK's {} driver allows at most {}{case}",
                self.driver,
                largest.saturating_sub(margin)
            )));
        }
        Ok(largest.min(mtu + margin))
    }

    /// Whether to use the offload `name`. `has` says that the port offers the offload, and `suits`
    /// that `auto` should turn it on.
    fn decide(&self, name: &str, choice: Choice, has: bool, suits: bool) -> Result<bool> {
        let choice = if self.config.offloads { choice } else { Choice::Off };
        if choice == Choice::On && !has {
            return Err(self.refusal(format!(
                "has no {} with DPDK's {} driver; set {name} to auto or off",
                name.to_uppercase(),
                self.driver
            )));
        }
        Ok(has && choice.or(suits && self.quirks.is_read))
    }

    fn tso(&self) -> Result<bool> {
        let needed = sys::TM_TX_OFFLOAD_TSO | sys::TM_TX_OFFLOAD_TCP_CHECKSUM;
        let offered = self.info.tx_offload_capa & needed == needed;
        // vhost passes an aggregate on whole, and does not tell whether its peer takes them.
        let has = offered || self.driver == "net_vhost";
        self.decide("tso", self.config.tso, has, offered && !self.quirks.emulates_offloads)
    }

    fn lro(&self) -> Result<bool> {
        if self.driver == "net_vhost" {
            // vhost's `tso=1` argument lets the peer send aggregates.
            let has = self.config.spec.to_string().split(',').any(|argument| argument == "tso=1");
            return self.decide("lro", self.config.lro, has, has).map(|_| has);
        }
        // An aggregate's checksum is stale, so the port must vouch for it.
        let needed = sys::TM_RX_OFFLOAD_LRO | sys::TM_RX_OFFLOAD_TCP_CHECKSUM;
        let has = self.info.rx_offload_capa & needed == needed;
        self.decide("lro", self.config.lro, has, self.quirks.keeps_codepoints || !self.config.ecn)
    }
}

fn bits_if(condition: bool, bits: u64) -> u64 {
    if condition { bits } else { 0 }
}

impl Features {
    pub fn choose(
        config: &PortConfig,
        info: &sys::rte_eth_dev_info,
        driver: &str,
    ) -> Result<Features> {
        let quirks = Quirks::of(driver);
        let request = Request { config, info, driver, quirks };
        let (queues, tso, lro) = (request.queues()?, request.tso()?, request.lro()?);
        let sums = config.offloads && !quirks.emulates_offloads;
        let checks = sums && info.rx_offload_capa & sys::TM_RX_OFFLOAD_TCP_CHECKSUM != 0;
        // vmxnet3 reports no redirection table until it runs, so only the hash types decide.
        let spreads = !quirks.emulates_offloads && queues > 1;
        let rss_types = bits_if(spreads, info.flow_type_rss_offloads & sys::TM_RSS_TCP);
        let rx = bits_if(checks, sys::TM_RX_OFFLOAD_IP_CHECKSUM | sys::TM_RX_OFFLOAD_TCP_CHECKSUM)
            | bits_if(lro, sys::TM_RX_OFFLOAD_LRO | sys::TM_RX_OFFLOAD_SCATTER)
            | bits_if(
                config.vlan.is_some() && config.spec.is_nic(),
                sys::TM_RX_OFFLOAD_VLAN_FILTER,
            )
            | bits_if(rss_types != 0, sys::TM_RX_OFFLOAD_RSS_HASH);
        let tx = bits_if(sums || tso, sys::TM_TX_OFFLOAD_TCP_CHECKSUM)
            | bits_if(tso, sys::TM_TX_OFFLOAD_TSO | sys::TM_TX_OFFLOAD_IP_CHECKSUM);
        let conf = Conf {
            queues,
            mtu: request.mtu(tso)?,
            rx_offloads: rx & info.rx_offload_capa,
            tx_offloads: tx & info.tx_offload_capa,
            longest_merged: info.max_lro_pkt_size.min(LONGEST_MERGED),
            rss_types,
            rss_key: (rss_types != 0).then(|| rss::key_for(info)),
        };
        Ok(Features { driver: driver.into(), conf, tso, lro, quirks })
    }

    /// The size of a buffer for TSO's aggregates and for LRO's, where there are any. Each has a pool of its
    /// own, so that what waits in a tx ring cannot leave a received aggregate without a buffer.
    pub fn large_rooms(&self) -> [Option<u16>; 2] {
        [self.tso.then_some(self.quirks.longest_buffer), self.lro.then_some(LARGEST_BUFFER)]
    }

    /// The most buffers that one queue pair's rings hold.
    pub fn ring_buffers(&self, slots: RingSizes) -> u32 {
        self.quirks.rx_buffers[usize::from(self.lro)] * u32::from(slots.rx) + u32::from(slots.tx)
    }

    /// Whether an IPv4 aggregate must not ask for its header checksum. vmxnet3 refuses one that does.
    pub fn lacks_ip_checksum(&self) -> bool {
        self.tso && self.conf.tx_offloads & sys::TM_TX_OFFLOAD_IP_CHECKSUM == 0
    }

    /// Whether the port verifies received TCP checksums but not IPv4 header checksums.
    pub fn checks_only_tcp(&self) -> bool {
        let both = sys::TM_RX_OFFLOAD_IP_CHECKSUM | sys::TM_RX_OFFLOAD_TCP_CHECKSUM;
        self.conf.rx_offloads & both == sys::TM_RX_OFFLOAD_TCP_CHECKSUM
    }

    /// The offloads that the stack may ask of the port.
    pub fn capabilities(&self, config: &PortConfig) -> Capabilities {
        let (quirks, mut port) = (self.quirks, Capabilities::new(Mac::default(), config.mtu));
        port.tcp_checksum = !quirks.emulates_offloads
            && self.conf.tx_offloads & sys::TM_TX_OFFLOAD_TCP_CHECKSUM != 0;
        port.aggregation = self.tso.then(|| Aggregation {
            longest: quirks.longest_buffer - HEADERS,
            keeps_cwr: config.tso_keeps_cwr.or(quirks.keeps_cwr),
        });
        (port.least_stride, port.cuts_ipv6) = (quirks.min_gso_size, quirks.tso_ipv6);
        port
    }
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

    fn config(workers: usize) -> PortConfig {
        PortConfig::new("3b:00.0".parse().unwrap(), vec![0; workers])
    }

    #[test]
    fn a_nic_refuses_more_workers_than_it_has_queues() {
        assert_eq!(
            Features::choose(&config(5), &nic(), "net_ice").unwrap_err().to_string(),
            "port 0000:3b:00.0 has 4 queue pairs, too few for 5 workers; give it fewer cores"
        );
    }

    #[test]
    fn rss_needs_a_hash_of_tcp_and_gets_a_key_of_the_nics_length() {
        let choose = |info, driver| Features::choose(&config(3), &info, driver).unwrap();
        assert_eq!(choose(nic(), "net_ice").conf.rss_key.unwrap().len(), 52);
        let unhashed = sys::rte_eth_dev_info { flow_type_rss_offloads: 0, ..nic() };
        assert_eq!(choose(unhashed, "net_ice").conf.rss_types, 0);
        assert_eq!(choose(nic(), "net_null").conf.rss_types, 0);
    }

    #[test]
    fn cwr_is_trusted_to_a_driver_known_to_keep_it_or_on_the_users_word() {
        for (driver, tso_keeps_cwr, trusted) in [
            ("net_ice", Choice::Auto, false),
            ("net_unheard_of", Choice::Auto, false),
            ("net_ice", Choice::On, true),
            ("net_tap", Choice::Auto, true),
            ("net_tap", Choice::Off, false),
        ] {
            let config = PortConfig { tso: Choice::On, tso_keeps_cwr, ..config(1) };
            let port = Features::choose(&config, &nic(), driver).unwrap().capabilities(&config);
            assert_eq!(port.aggregation.unwrap().keeps_cwr, trusted, "{driver} {tso_keeps_cwr:?}");
        }
    }

    #[test]
    fn lro_is_off_for_ecn_traffic_unless_it_is_known_to_be_safe_or_insisted_on() {
        for (driver, ecn, lro, used) in [
            ("net_ixgbe", true, Choice::Auto, false),
            ("net_virtio", true, Choice::Auto, false),
            ("net_ixgbe", false, Choice::Auto, true),
            ("net_ixgbe", false, Choice::Off, false),
            ("net_ixgbe", true, Choice::On, true),
            ("net_virtio_user", true, Choice::Auto, true),
        ] {
            let features =
                Features::choose(&PortConfig { ecn, lro, ..config(1) }, &nic(), driver).unwrap();
            let asked = features.conf.rx_offloads & sys::TM_RX_OFFLOAD_LRO != 0;
            assert_eq!((features.lro, asked), (used, used), "{driver} {ecn} {lro:?}");
        }
    }

    #[test]
    fn an_aggregate_fits_one_of_ixgbes_descriptors_even_in_lros_buffers() {
        let config = PortConfig { lro: Choice::On, ..config(1) };
        let port = Features::choose(&config, &nic(), "net_ixgbe").unwrap().capabilities(&config);
        assert!(port.aggregation.unwrap().longest + HEADERS <= 1 << 14);
    }

    #[test]
    fn an_offload_that_the_port_lacks_is_refused_only_if_insisted_on() {
        let plain = sys::rte_eth_dev_info { rx_offload_capa: 0, tx_offload_capa: 0, ..nic() };
        let choose = |config| Features::choose(&config, &plain, "net_ena");
        assert_eq!(choose(config(1)).unwrap().large_rooms(), [None; 2]);
        assert_eq!(
            choose(PortConfig { tso: Choice::On, ..config(1) }).unwrap_err().to_string(),
            "port 0000:3b:00.0 has no TSO with DPDK's net_ena driver; set tso to auto or off"
        );
        assert!(choose(PortConfig { lro: Choice::On, ..config(1) }).is_err());
    }

    #[test]
    fn tap_needs_room_for_an_ethernet_header_in_its_mtu_to_cut_segments() {
        let tap = sys::rte_eth_dev_info { max_rx_pktlen: 1522, max_mtu: u16::MAX, ..nic() };
        let choose = |mtu| {
            Features::choose(&PortConfig { mtu, tso: Choice::On, ..config(1) }, &tap, "net_tap")
        };
        assert_eq!(choose(1486).unwrap().conf.mtu, 1504);
        assert!(choose(1487).unwrap_err().to_string().ends_with("at most 1486 with tso on"));
    }

    #[test]
    fn without_offloads_nothing_is_asked_of_the_port() {
        let config = PortConfig { offloads: false, tso: Choice::On, lro: Choice::On, ..config(1) };
        let features = Features::choose(&config, &nic(), "net_ixgbe").unwrap();
        assert_eq!((features.conf.rx_offloads, features.conf.tx_offloads), (0, 0));
    }
}
