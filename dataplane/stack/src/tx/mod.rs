//! The way out: the `scheduler` picks a connection, `turns` lets it transmit, its `sink` puts each
//! segment in a frame, and `egress` hands the frames to the port.

pub(crate) mod egress;
pub(crate) mod scheduler;
pub(crate) mod sink;
mod turns;
