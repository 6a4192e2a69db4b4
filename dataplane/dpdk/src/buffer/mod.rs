//! Packet buffers, and the pools that they come from.

pub(crate) mod mbuf;
pub(crate) mod pool;
