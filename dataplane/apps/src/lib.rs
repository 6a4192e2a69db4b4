//! Services and workloads, written against the `App` trait alone.
//!
//! [`Server`] runs the services of a list of [`ServiceSpec`], and [`Load`] one worker's share of a
//! [`LoadSpec`]. The crate owns what is said on a connection and how it is measured. It knows
//! nothing of ports, threads, clocks or report formats.

#![forbid(unsafe_code)]

mod http;
mod load;
mod payload;
mod pool;
mod random;
mod results;
mod server;
mod spec;
mod stream;
mod sweep;
mod times;

pub use hdrhistogram::Histogram;
pub use load::{Availability, Flow, Load, Outage};
pub use results::{Counter, Counters, Latency, Limit, LoadResults, Results};
pub use server::{Peer, Server};
pub use spec::{
    Arrivals, HttpRequest, LoadSpec, MixEntry, Service, ServiceSpec, SpecError, Stage, Workload,
};
