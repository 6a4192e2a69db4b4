//! What is known of each driver beyond what it reports.

/// The largest buffer that an mbuf can have, after its headroom.
pub(crate) const LARGEST_BUFFER: u16 = u16::MAX - dpdk_sys::TM_HEADROOM;

/// A driver's behaviour and limits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Quirks {
    /// The driver's transmit and receive paths have been read, so `auto` may use its TSO and LRO.
    pub is_read: bool,
    /// The device is a virtual function, whose host may claim to lift a filter and not do so.
    pub is_vf: bool,
    /// The buffers that each rx descriptor takes, without LRO and with it.
    pub rx_buffers: [u32; 2],
    /// The driver's offloads and RSS run in software, more slowly than the stack's, or do nothing.
    pub emulates_offloads: bool,
    /// The driver carries any frame that fits a buffer, whatever MTU limit it reports.
    pub ignores_max_mtu: bool,
    /// The longest buffer that can be sent. Most drivers put a buffer in one descriptor, unchecked.
    pub longest_buffer: u16,
    /// The smallest segment payload that TSO accepts.
    pub min_gso_size: u16,
    /// TSO works over IPv6.
    pub tso_ipv6: bool,
    /// TSO leaves CWR on every segment.
    pub keeps_cwr: bool,
    /// LRO merges only segments that have the same ECN codepoint and the same ACE value.
    pub keeps_codepoints: bool,
    /// The driver takes an rx buffer only when a frame arrives, so all rx buffers can be large.
    pub allocates_late: bool,
    /// The driver frees sent mbufs only once fewer than `tx_free_thresh` descriptors are unused.
    pub frees_late: bool,
    /// The driver has no tx ring to fill, so a frame that it does not take has failed for good. Its
    /// `oerrors` is useless: each burst also counts every frame behind the failed frame.
    pub never_full: bool,
}

/// The tightest limits among known drivers, which are ixgbe's descriptor length and i40e's smallest
/// segment.
const CONSERVATIVE: Quirks = Quirks {
    is_read: true,
    is_vf: false,
    rx_buffers: [1, 1],
    emulates_offloads: false,
    ignores_max_mtu: false,
    longest_buffer: 15 << 10,
    min_gso_size: 256,
    tso_ipv6: true,
    keeps_cwr: false,
    keeps_codepoints: false,
    allocates_late: false,
    frees_late: false,
    never_full: false,
};
const UNREAD: Quirks = Quirks { is_read: false, ..CONSERVATIVE };
const LARGE_BUFFERS: Quirks = Quirks { longest_buffer: LARGEST_BUFFER, ..CONSERVATIVE };
const SOFTWARE: Quirks = Quirks { emulates_offloads: true, ignores_max_mtu: true, ..CONSERVATIVE };

impl Quirks {
    /// The quirks of the driver with this name.
    pub fn of(driver: &str) -> Quirks {
        match driver {
            "net_ice" | "net_i40e" | "mlx5_pci" | "mlx5_auxiliary" => LARGE_BUFFERS,
            "net_virtio" => Quirks { frees_late: true, ..LARGE_BUFFERS },
            "net_e1000_igb" => Quirks { longest_buffer: 32 << 10, ..CONSERVATIVE },
            "net_e1000_igb_vf" => Quirks { is_vf: true, ..Quirks::of("net_e1000_igb") },
            "net_ixgbe" | "net_e1000_em" => CONSERVATIVE,
            "net_iavf" | "net_ixgbe_vf" => Quirks { is_vf: true, ..CONSERVATIVE },
            // Each queue has two rx rings.
            "net_vmxnet3" => Quirks { rx_buffers: [2, 2], ..CONSERVATIVE },
            // LRO adds an aggregation ring that is four times as long.
            "net_bnxt" => Quirks { rx_buffers: [1, 5], ..UNREAD },
            // 23.11 offers TSO on DQO queues and has no code for it, and the queue format is not told.
            "net_gve" => UNREAD,
            "net_ena" => Quirks { tso_ipv6: false, ..LARGE_BUFFERS },
            // Nothing is merged here: an aggregate arrives as its sender or Linux's GRO made it.
            "net_virtio_user" => {
                Quirks { keeps_codepoints: true, frees_late: true, ..LARGE_BUFFERS }
            }
            "net_vhost" => Quirks { keeps_codepoints: true, allocates_late: true, ..LARGE_BUFFERS },
            // tap segments with rte_gso, which knows only IPv4, into 64 segments at most.
            "net_tap" => Quirks {
                emulates_offloads: true,
                longest_buffer: 64 * 512,
                min_gso_size: 512,
                tso_ipv6: false,
                keeps_cwr: true,
                never_full: true,
                ..CONSERVATIVE
            },
            "net_memif" | "net_ring" | "net_null" | "net_af_packet" => SOFTWARE,
            _ => UNREAD,
        }
    }
}
