//! What the stack needs from a port: one queue pair that moves frames in bursts.

use tidemark_wire::Mac;

use crate::{Aggregation, Instant};

/// The most frames that one call to [`Device::receive`] may return.
pub const BURST: usize = 64;

/// What a port found when it checked a received frame's checksums.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Checksums {
    /// It did not check them all, or found one wrong: the stack checks.
    #[default]
    Unverified,
    /// The IP header's and the TCP segment's are both right.
    Verified,
}

/// Where the headers of a TCP frame lie, for a port that finishes its checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The length of the Ethernet header, with any VLAN tag.
    pub link_len: u8,
    /// The length of the IP header: 20 for IPv4 and 40 for IPv6.
    pub ip_len: u8,
    /// The length of the TCP header, with options.
    pub tcp_len: u16,
}

/// What a port must still do to a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offload {
    /// Nothing.
    None,
    /// Finish the TCP checksum. Its field holds the pseudo-header's sum, and the IPv4 header's
    /// checksum is already right.
    TcpChecksum(Layout),
    /// Cut it into segments with `stride` bytes of payload, and finish all their checksums. The TCP
    /// checksum field holds the pseudo-header's sum for a length of zero.
    Segments {
        /// Where its headers lie.
        layout: Layout,
        /// The payload of each segment.
        stride: u16,
    },
}

/// What a port is and can do.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// The Ethernet address to use on it.
    pub mac: Mac,
    /// The largest IP packet that it carries.
    pub mtu: u16,
    /// Whether it takes [`Offload::TcpChecksum`].
    pub tcp_checksum: bool,
    /// Whether it takes [`Offload::Segments`], in frames from [`Device::allocate_large`].
    pub aggregation: Option<Aggregation>,
    /// The least `stride` of an aggregate that it takes.
    pub least_stride: u16,
    /// Whether it takes aggregates over IPv6.
    pub cuts_ipv6: bool,
    /// Whether `tcp_checksum` holds for IPv6 too.
    pub sums_ipv6: bool,
}

impl Capabilities {
    /// A port with no offloads.
    pub fn new(mac: Mac, mtu: u16) -> Capabilities {
        Capabilities {
            mac,
            mtu,
            tcp_checksum: false,
            aggregation: None,
            least_stride: 0,
            cuts_ipv6: true,
            sums_ipv6: true,
        }
    }
}

/// One Ethernet frame in one contiguous buffer. Dropping it frees the buffer, on any thread.
pub trait Frame: Send {
    /// The frame, from its destination address on, without the frame check sequence.
    fn bytes(&self) -> &[u8];

    /// The port's verdict on a received frame.
    fn checksums(&self) -> Checksums {
        Checksums::Unverified
    }

    /// If the port merged several segments into this frame and says so: the payload of each.
    fn stride(&self) -> Option<u16> {
        None
    }

    /// The whole buffer of a frame from [`Device::allocate`]: at least the MTU and 18 bytes more.
    fn buffer(&mut self) -> &mut [u8];

    /// Makes the first `len` bytes of the buffer the frame to send.
    fn seal(&mut self, len: usize, offload: Offload);
}

/// One worker's queue pair on a port.
pub trait Device {
    /// Its frames.
    type Frame: Frame;

    /// What the port is and can do. It is read at the start, and when an offload is lost.
    fn capabilities(&self) -> Capabilities;

    /// Whether the port has given up an offload since the last call. Asked after each
    /// [`Device::transmit`].
    #[inline(always)]
    fn has_lost_offload(&mut self) -> bool {
        false
    }

    /// Appends at most [`BURST`] received frames to `frames`, which has room for them.
    fn receive(&mut self, now: Instant, frames: &mut Vec<Self::Frame>);

    /// Called as each received frame is processed, so that the port can fetch one that comes later
    /// while the processor has other work.
    #[inline(always)]
    fn look_ahead(&mut self) {}

    /// Takes back frames that are done with, and leaves `frames` empty. They may have been received
    /// on another queue of the same port, or allocated and never sent.
    fn release(&mut self, frames: &mut Vec<Self::Frame>) {
        frames.clear();
    }

    /// A frame to fill, or `None` while no buffer is free.
    fn allocate(&mut self) -> Option<Self::Frame>;

    /// A frame with room for the longest aggregate and 128 bytes of headers, or `None` while none is free.
    fn allocate_large(&mut self) -> Option<Self::Frame> {
        None
    }

    /// Sends frames from the front of `frames` and removes them. Those that the port has no room
    /// for stay, in order, and are offered again.
    fn transmit(&mut self, now: Instant, frames: &mut Vec<Self::Frame>);
}

/// A frame on the heap, for ports that live in memory.
impl Frame for Vec<u8> {
    fn bytes(&self) -> &[u8] {
        self
    }

    fn buffer(&mut self) -> &mut [u8] {
        self
    }

    fn seal(&mut self, len: usize, _: Offload) {
        self.truncate(len);
    }
}
