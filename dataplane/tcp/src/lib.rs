//! One connection's protocol.
//!
//! This crate owns TCP's state machine, loss recovery, congestion control and ECN. It does no I/O,
//! reads no clock, and knows nothing of addresses, tables or devices. A [`Connection`] is driven
//! by three calls: [`Connection::on_segment`], [`Connection::on_timer`] and
//! [`Connection::transmit`]. It reports to a [`User`] and writes to a [`Link`].

#![forbid(unsafe_code)]

mod close;
mod config;
mod congestion;
mod connection;
mod context;
mod cookie;
pub mod ecn;
mod exchange;
mod extensions;
mod flight;
mod handshake;
mod input;
mod newreno;
mod output;
mod pacer;
mod path_mtu;
mod planner;
mod pools;
mod prr;
mod rack;
mod reassembly;
mod receiver;
mod ring;
mod rto;
mod runs;
mod scoreboard;
mod send_queue;
mod send_window;
mod sender;
mod seq;
mod sharing;
mod state;
mod stats;
mod text;
mod time;
mod timers;
mod timestamps;
mod tlp;
mod undo;

#[cfg(test)]
mod tests;

pub use close::{Reply, TimeWait, TimeWaitVerdict};
pub use config::{Config, Congestion, EcnMode, ExIds, KeepAlive, Sharing};
pub use connection::{Connection, Info, Nagle};
pub use context::{Aggregation, Blocked, Context, Link, User};
pub use cookie::Offer;
pub use extensions::BadOption;
pub use handshake::Opening;
pub use input::Taken;
pub use output::Progress;
pub use path_mtu::PathError;
pub use pools::Pools;
pub use sharing::{Kin, Member};
pub use state::{CloseReason, Origin, State};
pub use stats::{Count, Discard, Stats};
pub use time::{Instant, Span};
pub use timers::Advice;
