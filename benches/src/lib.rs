//! What the benchmarks that drive other programs share.

#![forbid(unsafe_code)]

pub mod picture;
pub mod process;
