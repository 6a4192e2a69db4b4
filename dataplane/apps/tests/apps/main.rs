//! The apps on two real workers, joined in memory, in virtual time.

mod allocation;
mod http_client;
mod pair;
mod puppet;
mod services;
mod shapes;
mod workloads;
