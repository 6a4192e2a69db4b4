//! The fuzz targets that drive a worker. Each takes any bytes, and panics where a rule is broken.

#![forbid(unsafe_code)]

mod bench;
pub mod connection;
pub mod frames;
pub mod http;
pub mod http2;
mod input;
mod peer;
