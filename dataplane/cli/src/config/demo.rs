//! The `[demo]` table, and the addresses of the demo's two sides.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use tidemark_stack::AddressRange;

use super::port::PortConfig;
use crate::reader::Reader;

/// The addresses that the load may take from 198.18.0.0/15.
const MOST_ADDRESSES: u32 = 100_000;

/// How the demo is laid out.
#[derive(Clone, Debug)]
pub struct Demo {
    /// Whether each core runs a load and its own server, on a ring of their own.
    pub paired: bool,
    ipv6: bool,
}

impl Demo {
    /// Reads the table. One core can only be paired.
    pub fn read(keys: &mut Reader, cores: usize) -> Demo {
        keys.table("demo", |keys| Demo {
            paired: keys.get("paired", false) || cores == 1,
            ipv6: keys.get("ipv6", false),
        })
    }

    /// The server's address.
    pub fn server(&self) -> AddressRange {
        self.range(1, 1)
    }

    /// Replaces what `port` says of the outside world, so that any load's file can be tried here.
    pub fn adapt(&self, keys: &mut Reader, port: &mut PortConfig, connections: u32) {
        if !self.paired && !port.cores.len().is_multiple_of(2) {
            let why = "the demo needs as many for the server as for the load; \
                       give an even number, or --paired";
            keys.refuse("cores", why);
        }
        // With half of the ports free, a search for one is short.
        let addresses = connections.div_ceil(port.source_ports.len().div_ceil(2) as u32);
        port.isolate(keys, self.range(256, addresses.clamp(1, MOST_ADDRESSES)));
    }

    fn range(&self, first: u32, count: u32) -> AddressRange {
        let ip = |host: u32| match self.ipv6 {
            true => IpAddr::from(Ipv6Addr::from_bits(0x2001_0db8 << 96 | u128::from(host))),
            false => IpAddr::from(Ipv4Addr::from_bits(0xc612_0000 | host)),
        };
        let prefix = if self.ipv6 { 64 } else { 15 };
        let text = format!("{}-{}/{prefix}", ip(first), ip(first + count - 1));
        text.parse().expect("the range lies inside its prefix")
    }
}
