//! A host's port onto the path, and the offloads of its NIC.

use std::collections::VecDeque;

use tidemark_stack::wire::ethernet::MAX_HEADER;
use tidemark_stack::{Aggregation, BURST, Capabilities, Device, Frame, Instant, Mac, Offload};

use crate::packet::{Cwr, Likeness, Packet};

/// The most buffers that a port keeps for reuse. A receiver of bulk data always has this many, so
/// they count towards the memory of every flow.
const SPARES: usize = 16;
/// The most payload in an aggregate, either way.
const LONGEST: u16 = 64_000;

/// How an offload treats ECN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hardware {
    /// TSO clears CWR after the first segment, and LRO merges segments whatever their codepoints.
    Legacy,
    /// TSO copies the flags to every segment, and LRO merges only segments that are alike.
    AceSafe,
}

/// A host's NIC. The default has no offloads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Nic {
    /// Its segmentation offload, if any.
    pub tso: Option<Hardware>,
    /// Its receive offload, if any. It merges frames that reach the host together.
    pub lro: Option<Hardware>,
    /// Turns the policy off: legacy hardware is used as if it were safe for ACE.
    pub trusted: bool,
}

/// A frame in a simulated port.
#[derive(Debug)]
pub struct Buffer {
    bytes: Vec<u8>,
    /// For an aggregate: the payload of each of its segments.
    stride: Option<u16>,
}

impl Frame for Buffer {
    fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn stride(&self) -> Option<u16> {
        self.stride
    }

    fn buffer(&mut self) -> &mut [u8] {
        &mut self.bytes
    }

    fn seal(&mut self, len: usize, offload: Offload) {
        self.bytes.truncate(len);
        if let Offload::Segments { stride, .. } = offload {
            self.stride = Some(stride);
        }
    }
}

/// The [`Device`] of a simulated host. Every checksum that arrives is verified by the stack.
#[derive(Debug)]
pub struct Port {
    capabilities: Capabilities,
    tso: Option<Hardware>,
    lro: Option<Hardware>,
    pub(crate) received: VecDeque<Vec<u8>>,
    pub(crate) sent: Vec<Vec<u8>>,
    spares: Vec<Vec<u8>>,
    merged: u64,
}

impl Port {
    /// Applies a real port's policy: no aggregate with CWR set for a NIC that would clear it, and no
    /// LRO for a host that `uses_ecn` unless it keeps codepoints apart.
    pub(crate) fn new(mac: Mac, mtu: u16, nic: Nic, uses_ecn: bool) -> Port {
        let is_safe = |hardware| nic.trusted || hardware == Hardware::AceSafe;
        let mut capabilities = Capabilities::new(mac, mtu);
        capabilities.aggregation =
            nic.tso.map(|tso| Aggregation { longest: LONGEST, keeps_cwr: is_safe(tso) });
        Port {
            capabilities,
            tso: nic.tso,
            lro: nic.lro.filter(|lro| is_safe(*lro) || !uses_ecn),
            received: VecDeque::new(),
            sent: Vec::new(),
            spares: Vec::new(),
            merged: 0,
        }
    }

    /// How many segments LRO has joined to the one before.
    pub fn merged(&self) -> u64 {
        self.merged
    }

    /// The next frame, with those behind it that LRO joins to it.
    fn next_frame(&mut self) -> Option<Buffer> {
        let bytes = self.received.pop_front()?;
        let likeness = match self.lro {
            None => return Some(Buffer { bytes, stride: None }),
            Some(Hardware::Legacy) => Likeness::Contiguous,
            Some(Hardware::AceSafe) => Likeness::Identical,
        };
        let mut whole = match Packet::new(bytes, 0) {
            Ok(packet) => packet,
            Err(bytes) => return Some(Buffer { bytes, stride: None }),
        };
        let stride = whole.payload_len();
        // Only the last segment may be short, or the stride would miscount them.
        while whole.payload_len().is_multiple_of(stride)
            && let Some(Ok(next)) = self.received.front().map(|next| Packet::new(next.clone(), 0))
            && next.payload_len() <= stride
            && whole.join(&next, likeness, LONGEST.into())
        {
            self.received.pop_front();
            self.merged += 1;
        }
        let stride = (whole.payload_len() > stride).then_some(stride as u16);
        Some(Buffer { bytes: whole.frame, stride })
    }
}

impl Device for Port {
    type Frame = Buffer;

    fn capabilities(&self) -> Capabilities {
        self.capabilities.clone()
    }

    fn receive(&mut self, _: Instant, frames: &mut Vec<Buffer>) {
        frames.extend(std::iter::from_fn(|| self.next_frame()).take(BURST));
    }

    fn release(&mut self, frames: &mut Vec<Buffer>) {
        frames.truncate(SPARES - self.spares.len());
        self.spares.extend(frames.drain(..).map(|frame| frame.bytes));
    }

    fn allocate(&mut self) -> Option<Buffer> {
        let mut bytes = self.spares.pop().unwrap_or_default();
        bytes.resize(usize::from(self.capabilities.mtu) + MAX_HEADER, 0);
        Some(Buffer { bytes, stride: None })
    }

    fn allocate_large(&mut self) -> Option<Buffer> {
        Some(Buffer { bytes: vec![0; usize::from(LONGEST) + 128], stride: None })
    }

    fn transmit(&mut self, _: Instant, frames: &mut Vec<Buffer>) {
        let cwr = if self.tso == Some(Hardware::Legacy) { Cwr::OnFirst } else { Cwr::OnAll };
        for Buffer { bytes, stride } in frames.drain(..) {
            let Some(stride) = stride else {
                self.sent.push(bytes);
                continue;
            };
            let aggregate = Packet::new(bytes, 0).expect("an aggregate is TCP");
            self.sent
                .extend(aggregate.cut(stride.into(), cwr).into_iter().map(|piece| piece.frame));
        }
    }
}
