//! One connection's protocol.
//!
//! This crate owns TCP's state machine, loss recovery, congestion control and ECN. It does no I/O,
//! reads no clock, and knows nothing of addresses, tables or devices. A [`Connection`] is driven
//! by the three calls of a [`Driver`]. It reports to a [`User`] and writes to a [`Link`].

#![forbid(unsafe_code)]

mod compat;
mod config;
mod congestion;
mod connection;
mod context;
pub mod ecn;
mod extensions;
mod options;
mod pools;
mod recovery;
mod recv;
mod ring;
mod send;
mod seq;
mod sharing;
mod stateless;
mod stats;
mod time;

#[cfg(test)]
mod tests;

#[allow(deprecated)]
pub use compat::{Kin, Progress, Taken};
pub use config::{Config, Congestion, CongestionControl, EcnMode, ExIds, KeepAlive, Sharing};
pub use congestion::DeliveryRate;
pub use connection::{
    Advice, BadOption, CloseReason, Connection, Driver, FastOpen, Info, Nagle, Next, Opening,
    Origin, Phase, State, Turn, Want,
};
pub use context::{Aggregation, Blocked, Context, Link, User};
pub use pools::Pools;
pub use send::path_mtu::PathError;
pub use sharing::{Member, SharedPathState};
pub use stateless::{Offer, Reply, TimeWait, TimeWaitVerdict};
pub use stats::{Count, Discard, Stats};
pub use time::{Instant, Span};
