//! One worker, or a few, against frames written by hand.

mod bench;
mod connections;
mod link;
mod pressure;
mod workers;
