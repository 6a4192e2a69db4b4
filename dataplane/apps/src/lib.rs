//! Services and workloads, written against the `App` trait alone.
//!
//! [`Server`] runs the services of a list of [`ServiceSpec`], and [`Load`] one worker's share of a
//! [`LoadSpec`]. The crate owns what is said on a connection and how it is measured. It knows
//! nothing of ports, threads, clocks or report formats.

#![deny(unsafe_code)]

mod finder;
mod http;
mod http2;
mod iperf3;
mod load;
mod outbox;
mod payload;
mod pool;
mod random;
mod results;
mod server;
mod spec;
mod stream;
mod sweep;
mod template;
mod times;
mod tls;

pub use hdrhistogram::Histogram;
pub use load::{Availability, Breakdown, Flow, Load, Outage};
pub use results::{Counter, Counters, Latency, Limit, LoadResults, Results};
pub use server::{Peer, Server};
pub use spec::{
    Arrivals, Close, Exchange, HttpRequest, Iperf3, LoadSpec, MAX_STEPS, Message, MixEntry,
    Payload, Resource, Service, ServiceSpec, SpecError, Stage, Step, Workload,
};
pub use tls::{ClientTls, Identity, KeyKind, ServerTls, TlsSettings, TlsVersion};
