//! A host's port onto the path.

use std::collections::VecDeque;

use tidemark_stack::wire::ethernet::MAX_HEADER;
use tidemark_stack::{BURST, Capabilities, Device, Instant, Mac};

/// The most buffers that a port keeps for reuse.
const SPARES: usize = 1024;

/// The [`Device`] of a simulated host. It has no offloads, so every checksum is made and verified.
#[derive(Debug)]
pub struct Port {
    capabilities: Capabilities,
    pub(crate) received: VecDeque<Vec<u8>>,
    pub(crate) sent: Vec<Vec<u8>>,
    spares: Vec<Vec<u8>>,
}

impl Port {
    pub(crate) fn new(mac: Mac, mtu: u16) -> Port {
        let capabilities = Capabilities::new(mac, mtu);
        Port { capabilities, received: VecDeque::new(), sent: Vec::new(), spares: Vec::new() }
    }
}

impl Device for Port {
    type Frame = Vec<u8>;

    fn capabilities(&self) -> Capabilities {
        self.capabilities.clone()
    }

    fn receive(&mut self, _: Instant, frames: &mut Vec<Vec<u8>>) {
        frames.extend(self.received.drain(..self.received.len().min(BURST)));
    }

    fn release(&mut self, frames: &mut Vec<Vec<u8>>) {
        frames.truncate(SPARES - self.spares.len());
        self.spares.append(frames);
    }

    fn allocate(&mut self) -> Option<Vec<u8>> {
        let mut buffer = self.spares.pop().unwrap_or_default();
        buffer.resize(usize::from(self.capabilities.mtu) + MAX_HEADER, 0);
        Some(buffer)
    }

    fn transmit(&mut self, _: Instant, frames: &mut Vec<Vec<u8>>) {
        self.sent.append(frames);
    }
}
