//! The whole stack over simulated paths.

mod decoder;
mod ecn;
mod experiments;
mod extensions;
mod models;
mod offloads;
mod random;
mod recovery;
mod rewriting;
mod simulation;
mod talker;
