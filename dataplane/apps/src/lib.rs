//! Services and workloads, written against the `App` trait alone.
//!
//! The crate owns what is said on a connection and how it is measured. It knows nothing of ports,
//! threads, clocks or report formats.

#![forbid(unsafe_code)]

mod results;
mod spec;

pub use hdrhistogram::Histogram;
pub use results::{Counter, Counters, Latency, Limit, LoadResults, Results};
pub use spec::{
    Arrivals, HttpRequest, LoadSpec, MixEntry, Service, ServiceSpec, SpecError, Stage, Workload,
};
