//! One worker's shard of the stack.

mod device;

pub use device::{BURST, Capabilities, Checksums, Device, Frame, Layout, Offload};
pub use tidemark_tcp::{self as tcp, Count, Discard, Instant, Span, Stats};
pub use tidemark_wire::{self as wire, Ip, Mac};
