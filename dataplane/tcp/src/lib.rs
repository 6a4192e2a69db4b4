//! One connection's protocol: no I/O, no clock, no DPDK.

#![forbid(unsafe_code)]

mod config;
mod stats;
mod time;

pub use config::{Config, Congestion, EcnMode, KeepAlive};
pub use stats::{Count, Discard, Stats};
pub use time::{Instant, Span};
