//! One worker, or a few, against frames written by hand.

mod bench;
mod connections;
mod cookies;
mod ip_fields;
mod link;
mod offloads;
mod pressure;
mod strays;
mod troubles;
mod workers;
