//! The whole stack over simulated paths.

mod decoder;
mod ecn;
mod experiments;
mod models;
mod random;
mod recovery;
mod simulation;
mod talker;
