//! One worker's shard of the stack.
//!
//! This crate owns all that lies between a port and an application apart from TCP itself: the
//! connection table, timers, listeners, neighbours and steering. It knows ports only as a
//! [`Device`] and applications only as an [`App`], and it reads no clock. A [`Worker`] joins the
//! two, and each call of [`Worker::poll`] is one pass of its loop.

mod api;
mod compat;
mod link;
mod listen;
mod prefetch;
mod rate_limit;
mod rx;
mod secret;
mod steering;
mod table;
mod timers;
mod tx;
mod worker;

pub use api::app::{App, Trouble};
pub use api::conn::Conn;
pub use api::connect::ConnectError;
pub use api::device::{BURST, Capabilities, Checksums, Device, Frame, Layout, Offload};
pub use api::host::{Host, Occupancy};
pub use api::settings::{Limits, Profile, Settings, SettingsError};
#[allow(deprecated)]
pub use compat::Seat;
pub use link::addresses::AddressRange;
pub use link::announce::Conflict;
pub use link::routes::Route;
pub use steering::{Steering, WorkerLink};
pub use table::slots::ConnId;
pub use tidemark_tcp::{
    self as tcp, Aggregation, CloseReason, Count, Discard, Instant, Nagle, Span, Stats,
};
pub use tidemark_wire::{self as wire, Ip, Mac};
pub use worker::{Activity, Worker};
