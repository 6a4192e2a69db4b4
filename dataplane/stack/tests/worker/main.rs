//! One worker, or a few, against frames written by hand.

mod announcing;
mod bench;
mod bounds;
mod connections;
mod cookies;
mod extensions;
mod fast_path;
mod headers;
mod ip_fields;
mod link;
mod offloads;
mod opens;
mod pressure;
mod routing;
mod sharing;
mod strays;
mod troubles;
mod workers;
