//! One worker's shard of the stack.
//!
//! This crate owns all that lies between a port and an application apart from TCP itself: the
//! connection table, timers, listeners, neighbours and steering. It knows ports only as a
//! [`Device`] and applications only as an [`App`], and it reads no clock. A [`Worker`] joins the
//! two, and each call of [`Worker::poll`] is one pass of its loop.

mod app;
mod conn;
mod control;
mod cookies;
mod device;
mod egress;
mod host;
mod hosts;
mod ingress;
mod interface;
mod neighbours;
mod outlet;
mod predicted;
mod prefetch;
mod rate_limit;
mod ready;
mod segments;
mod service;
mod settings;
mod slots;
mod steering;
mod strangers;
mod table;
mod time_wait;
mod tuples;
mod wheel;
mod worker;

pub use app::{App, Trouble};
pub use conn::Conn;
pub use device::{BURST, Capabilities, Checksums, Device, Frame, Layout, Offload};
pub use host::{ConnectError, Host, Occupancy};
pub use interface::AddressRange;
pub use settings::{Limits, Profile, Settings, SettingsError};
pub use slots::ConnId;
pub use steering::{Seat, Steering};
pub use tidemark_tcp::{
    self as tcp, Aggregation, CloseReason, Count, Discard, Instant, Nagle, Span, Stats,
};
pub use tidemark_wire::{self as wire, Ip, Mac};
pub use worker::{Activity, Worker};
