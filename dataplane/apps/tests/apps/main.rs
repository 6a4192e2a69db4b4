//! The apps on two real workers, joined in memory, in virtual time.

mod allocation;
mod http2;
mod http_client;
mod pacing;
mod pair;
mod pipelines;
mod puppet;
mod services;
mod shapes;
mod steps;
mod tls;
mod workloads;
