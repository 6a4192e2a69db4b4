//! memif ports.
//!
//! Frames go through DPDK's driver, but its control socket is not given to the peer. The driver talks
//! to a private socket, and a [`Relay`] carries the messages between the two. The relay can then stop
//! the workers before the driver unmaps a departing peer's rings, which would crash them, and can tell
//! a client how many queues the server has, which the driver does not. It also learns where the rings
//! lie, for each queue's [`Lookahead`].

mod lookahead;
mod regions;
mod relay;
mod socket;

pub(crate) use lookahead::Lookahead;
pub(crate) use relay::Relay;

use crate::{PortConfig, Role};

const CACHE_LINE: u16 = 64;
/// Ethernet's header and a VLAN tag.
const FRAMING: u16 = 18;

/// A slot holds a whole frame, and is an odd number of cache lines. With the usual 2,048 bytes, the
/// headers of all frames would compete for one in 32 of the cache's sets.
fn slot_bytes(mtu: u16) -> u16 {
    ((mtu + FRAMING).div_ceil(CACHE_LINE) | 1) * CACHE_LINE
}

/// The arguments that attach the driver to the relay.
pub(crate) fn devargs(index: usize, config: &PortConfig, relay: &Relay) -> String {
    let role = match config.role {
        Role::Server => "server",
        Role::Client => "client",
    };
    format!(
        "net_memif{index},role={role},socket={},socket-abstract=yes,rsize={},bsize={}",
        relay.private_name(),
        config.slots().ilog2(),
        slot_bytes(config.mtu)
    )
}
