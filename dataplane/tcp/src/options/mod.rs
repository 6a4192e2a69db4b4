//! The options of an open connection. `tidemark_wire::options` has their encodings.
//!
//! To add an option: parse and write it in `tidemark_wire::options`, offer and agree on it in
//! `connection/handshake.rs`, give it space in [`planner`], write it in `connection/segment.rs`, and
//! act on it in `connection/input.rs`. The fast path reads and writes only timestamps and AccECN,
//! so `connection/fast_path.rs` must leave a connection that uses the option in `Mode::General`.

pub(crate) mod planner;
pub(crate) mod timestamps;
