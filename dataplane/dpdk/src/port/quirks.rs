//! What is known of each driver beyond what it reports.

/// The largest buffer that an mbuf can have, after its headroom.
pub(crate) const LARGEST_BUFFER: u16 = u16::MAX - dpdk_sys::TM_HEADROOM;

/// A driver's ways and limits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ways {
    /// Its offloads and RSS are done in software, more slowly than the stack does, or not at all.
    pub emulates: bool,
    /// It carries any frame that fits a buffer, whatever limit it reports.
    pub unbounded: bool,
    /// The longest buffer that it can send. Most put each in one descriptor, without a check.
    pub longest_buffer: u16,
    /// The least payload that it cuts an aggregate into.
    pub least_stride: u16,
    /// Its TSO takes IPv6.
    pub cuts_ipv6: bool,
    /// Its TSO leaves CWR on every segment.
    pub keeps_cwr: bool,
    /// What it delivers as one aggregate had one ECN codepoint and one ACE value.
    pub keeps_codepoints: bool,
    /// It takes a buffer only when a frame arrives, so every frame can have a large one.
    pub allocates_late: bool,
    /// It frees what it has sent only once fewer descriptors than its threshold are left unused.
    pub frees_late: bool,
    /// It has no tx ring to fill, so a frame that it does not take has failed for good. Its own
    /// count of errors also covers every frame behind that one, each time that they are offered.
    pub never_full: bool,
}

/// The narrowest limits of any driver that has been read: ixgbe's descriptor, and i40e's segment.
const UNKNOWN: Ways = Ways {
    emulates: false,
    unbounded: false,
    longest_buffer: 15 << 10,
    least_stride: 256,
    cuts_ipv6: true,
    keeps_cwr: false,
    keeps_codepoints: false,
    allocates_late: false,
    frees_late: false,
    never_full: false,
};
const ROOMY: Ways = Ways { longest_buffer: LARGEST_BUFFER, ..UNKNOWN };
const SOFTWARE: Ways = Ways { emulates: true, unbounded: true, ..UNKNOWN };

impl Ways {
    /// The ways of the driver with this name.
    pub fn of(driver: &str) -> Ways {
        match driver {
            "net_ice" | "net_i40e" | "mlx5_pci" | "mlx5_auxiliary" => ROOMY,
            "net_virtio" => Ways { frees_late: true, ..ROOMY },
            "net_e1000_igb" | "net_e1000_igb_vf" => Ways { longest_buffer: 32 << 10, ..UNKNOWN },
            "net_ena" => Ways { cuts_ipv6: false, ..ROOMY },
            // Nothing is merged here: an aggregate arrives as its sender or Linux's GRO made it.
            "net_virtio_user" => Ways { keeps_codepoints: true, frees_late: true, ..ROOMY },
            "net_vhost" => Ways { keeps_codepoints: true, allocates_late: true, ..ROOMY },
            // It cuts with rte_gso, which knows only IPv4, into 64 segments at most.
            "net_tap" => Ways {
                emulates: true,
                longest_buffer: 64 * 512,
                least_stride: 512,
                cuts_ipv6: false,
                keeps_cwr: true,
                never_full: true,
                ..UNKNOWN
            },
            "net_memif" | "net_ring" | "net_null" | "net_af_packet" => SOFTWARE,
            _ => UNKNOWN,
        }
    }
}
