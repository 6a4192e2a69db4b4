//! How each driver behaves, from the functions named. They are DPDK 22.11's unless a release is given.
//! Where a figure comes from the device, it is that of a common one.

use dpdk_sys::*;

/// What becomes of a call that changes a filter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    Works,
    /// The driver has no such operation.
    Absent,
    Refused,
    /// It reports success, and nothing changes.
    Pretends,
}

/// How the device learns its MTU.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MtuRule {
    AtConfigure,
    OnlyByMtuSet,
    /// The driver has no `mtu_set`.
    Fixed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RssRule {
    AtConfigure,
    /// It reports a table only once it runs, and its key cannot be read or changed.
    TableOnceStarted,
    /// It ignores the key in the configuration, and has no table until it is given a key.
    KeyOnlyByUpdate,
}

/// What `tx_prepare` looks at in a frame.
pub struct Request {
    pub flags: u64,
    pub segment_size: u16,
}

impl Request {
    pub fn has(&self, flags: u64) -> bool {
        self.flags & flags == flags
    }

    fn has_segments_within(&self, least: u16, most: u16) -> bool {
        !self.has(TM_F_TX_TSO) || (least..=most).contains(&self.segment_size)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Behaviour {
    pub name: &'static str,
    pub queues: u16,
    /// Or else only a power of two.
    pub takes_any_queues: bool,
    /// The least and the most descriptors in a ring.
    pub ring_slots: (u16, u16),
    pub max_rx_pktlen: u32,
    pub max_mtu: u16,
    pub mtu: MtuRule,
    pub rx_offloads: u64,
    pub tx_offloads: u64,
    pub tx_prepare: fn(&Request) -> bool,
    /// The longest aggregate that the device cuts rightly.
    pub longest_aggregate: usize,
    pub rss: RssRule,
    pub rss_types: u64,
    pub key_len: u8,
    pub table_len: u16,
    pub set_mac: Op,
    /// Promiscuous and all-multicast mode. A device that has neither filters no multicast.
    pub promiscuous: Op,
    /// `None` if the driver takes no list.
    pub most_groups: Option<usize>,
    pub list_ends_all_multicast: bool,
    /// Whether it drops a tagged frame even if its VLAN filter was not asked for.
    pub always_filters_vlans: bool,
    /// The buffers that it takes for each rx descriptor, without LRO and with it.
    pub rx_buffers: [usize; 2],
    /// The most sent buffers that it fails to free when it stops.
    pub keeps_at_close: usize,
}

const RX_SUMS: u64 = TM_RX_OFFLOAD_IP_CHECKSUM | TM_RX_OFFLOAD_TCP_CHECKSUM;
const RX_USUAL: u64 =
    RX_SUMS | TM_RX_OFFLOAD_SCATTER | TM_RX_OFFLOAD_RSS_HASH | TM_RX_OFFLOAD_VLAN_FILTER;
const TX_TCP: u64 = TM_TX_OFFLOAD_TCP_CHECKSUM | TM_TX_OFFLOAD_TSO;

/// `ice_dev_info_get`, `ice_prep_pkts` and `ice_mtu_set`. `ice_eth_dev_ops` has no `set_mc_addr_list`.
pub const ICE: Behaviour = Behaviour {
    name: "net_ice",
    queues: 64,
    takes_any_queues: true,
    ring_slots: (64, 4096),
    max_rx_pktlen: 9728,
    max_mtu: 9702,
    mtu: MtuRule::AtConfigure,
    rx_offloads: RX_USUAL,
    tx_offloads: TX_TCP | TM_TX_OFFLOAD_IP_CHECKSUM,
    tx_prepare: |frame| frame.has_segments_within(64, 9728),
    longest_aggregate: usize::MAX,
    rss: RssRule::AtConfigure,
    rss_types: TM_RSS_TCP,
    key_len: 52,
    table_len: 512,
    set_mac: Op::Works,
    promiscuous: Op::Works,
    most_groups: None,
    list_ends_all_multicast: false,
    always_filters_vlans: false,
    rx_buffers: [1, 1],
    keeps_at_close: 0,
};

/// `i40e_dev_info_get` and `i40e_prep_pkts`.
pub const I40E: Behaviour =
    Behaviour { name: "net_i40e", tx_prepare: |frame| frame.has_segments_within(256, 9674), ..ICE };

/// A VF that is not trusted, and whose address its host has set. `iavf_dev_info_get`, `iavf_prep_pkts`,
/// `iavf_dev_set_default_mac_addr`, `iavf_set_mc_addr_list`, and the buffers that
/// `_iavf_tx_queue_release_mbufs_vec` skips. The filters are those of Linux's ice as the PF, in
/// `ice_vc_cfg_promiscuous_mode_msg` and `ICE_MAX_MACADDR_PER_VF`.
pub const IAVF: Behaviour = Behaviour {
    name: "net_iavf",
    tx_prepare: |frame| frame.has_segments_within(256, 9668),
    table_len: 64,
    set_mac: Op::Refused,
    promiscuous: Op::Pretends,
    most_groups: Some(16),
    always_filters_vlans: true,
    keeps_at_close: 31,
    ..ICE
};

/// An 82599. `ixgbe_dev_info_get`, `ixgbe_get_rx_port_offloads`, `ixgbe_prep_pkts`, and `ixgbe_xmit_pkts`,
/// which puts each buffer in one descriptor.
pub const IXGBE: Behaviour = Behaviour {
    name: "net_ixgbe",
    max_rx_pktlen: 15872,
    max_mtu: 15854,
    rx_offloads: RX_USUAL | TM_RX_OFFLOAD_LRO,
    tx_prepare: |_| true,
    longest_aggregate: 1 << 14,
    key_len: 40,
    table_len: 128,
    most_groups: Some(usize::MAX),
    ..ICE
};

/// `mlx5_dev_infos_get`, `mlx5_get_tx_port_offloads` and `mlx5_dev_set_mtu`, which up to 22.11.5 only
/// `mtu_set` calls. It has no `tx_prepare`.
pub const MLX5: Behaviour = Behaviour {
    name: "mlx5_pci",
    ring_slots: (1, 32768),
    max_rx_pktlen: 10000,
    max_mtu: 9978,
    mtu: MtuRule::OnlyByMtuSet,
    longest_aggregate: usize::MAX,
    table_len: 512,
    most_groups: Some(128),
    ..IXGBE
};

/// A device with no IPv6 checksum offload. `ena_infos_get`, `ena_get_tx_port_offloads`,
/// `eth_ena_prep_pkts` and `ena_mtu_set`. `ena_dev_ops` has no filters.
pub const ENA: Behaviour = Behaviour {
    name: "net_ena",
    queues: 8,
    ring_slots: (128, 1024),
    max_rx_pktlen: 9234,
    max_mtu: 9216,
    mtu: MtuRule::OnlyByMtuSet,
    rx_offloads: RX_USUAL & !TM_RX_OFFLOAD_VLAN_FILTER,
    tx_prepare: |frame| !frame.has(TM_F_TX_TCP_V6),
    key_len: 40,
    table_len: 128,
    set_mac: Op::Absent,
    promiscuous: Op::Absent,
    ..ICE
};

/// DQO queues in 23.11, on a network with an MTU of 1500. `gve_dev_info_get`, `gve_dev_mtu_set`, and
/// `gve_tx_burst_dqo`, which has no TSO.
pub const GVE_23: Behaviour = Behaviour {
    name: "net_gve",
    ring_slots: (1024, 4096),
    max_rx_pktlen: 1514,
    max_mtu: 1500,
    rx_offloads: TM_RX_OFFLOAD_LRO,
    tx_offloads: TX_TCP,
    tx_prepare: |_| true,
    longest_aggregate: 0,
    table_len: 0,
    ..ENA
};

/// The same in 24.11, with `gve_dev_configure`, `gve_rss_hash_update` and `gve_rss_reta_update`.
pub const GVE_24: Behaviour = Behaviour {
    rx_offloads: RX_SUMS | TM_RX_OFFLOAD_RSS_HASH | TM_RX_OFFLOAD_LRO,
    tx_offloads: ICE.tx_offloads,
    longest_aggregate: usize::MAX,
    rss: RssRule::KeyOnlyByUpdate,
    table_len: 128,
    ..GVE_23
};

/// Before version 6 of the device. `vmxnet3_dev_info_get`, `vmxnet3_dev_configure`, `vmxnet3_prep_pkts`,
/// `vmxnet3_rss_configure`, and `vmxnet3_dev_rxtx_init`, which fills two rings for each queue.
pub const VMXNET3: Behaviour = Behaviour {
    name: "net_vmxnet3",
    queues: 8,
    takes_any_queues: false,
    ring_slots: (512, 4096),
    max_rx_pktlen: 16384,
    max_mtu: 9000,
    rx_offloads: IXGBE.rx_offloads & !TM_RX_OFFLOAD_IP_CHECKSUM,
    tx_offloads: TX_TCP,
    tx_prepare: |frame| !frame.has(TM_F_TX_IP_CHECKSUM),
    rss: RssRule::TableOnceStarted,
    key_len: 0,
    table_len: 64,
    most_groups: None,
    rx_buffers: [2, 2],
    ..IXGBE
};

/// `bnxt_dev_info_get_op`, `bnxt_get_rx_port_offloads`, `bnxt_dev_set_mc_addr_list_op`, and
/// `bnxt_init_one_rx_ring`, which fills an aggregation ring too. It has no `tx_prepare`.
pub const BNXT: Behaviour = Behaviour {
    name: "net_bnxt",
    ring_slots: (16, 4096),
    max_rx_pktlen: 9600,
    max_mtu: 9574,
    longest_aggregate: usize::MAX,
    list_ends_all_multicast: true,
    rx_buffers: [1, 5],
    ..IXGBE
};

/// With no VF. `hn_dev_info_get`, `hn_rndis_get_offload` and `hn_dev_configure`. `hn_eth_dev_ops` has no
/// `mtu_set` or `mac_addr_set`, and `hn_dev_mc_addr_list` passes its list only to a VF.
pub const NETVSC: Behaviour = Behaviour {
    name: "net_netvsc",
    ring_slots: (1, 4096),
    max_rx_pktlen: 2048,
    max_mtu: u16::MAX,
    mtu: MtuRule::Fixed,
    rx_offloads: RX_SUMS | TM_RX_OFFLOAD_RSS_HASH,
    tx_prepare: |_| true,
    key_len: 40,
    table_len: 128,
    set_mac: Op::Absent,
    ..ICE
};

pub const ALL: [Behaviour; 11] =
    [ICE, I40E, IAVF, IXGBE, MLX5, ENA, GVE_23, GVE_24, VMXNET3, BNXT, NETVSC];
