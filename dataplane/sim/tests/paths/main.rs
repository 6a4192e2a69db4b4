//! The whole stack over simulated paths.

mod bbr;
mod bottlenecks;
mod decoder;
mod ecn;
mod experiments;
mod extensions;
mod fast_open;
mod models;
mod offloads;
mod random;
mod recovery;
mod rewriting;
mod simulation;
mod talker;
