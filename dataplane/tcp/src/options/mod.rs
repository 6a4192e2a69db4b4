//! The options of an open connection. `tidemark_wire::options` has their encodings.
//!
//! To add an option that is agreed in the handshake, make it an extension. Unless
//! `Extensions::is_plain`, every segment is read and written by the two files named below.
//!
//! 1. Encode it in `tidemark_wire::extensions`, and reserve its kind in `options::is_standard`.
//! 2. Give it a setting, and name that in `Config::extends_header` and in the stack's `fixed_settings`.
//! 3. Offer it, agree on it and give it space in `extensions/mod.rs`. A SYN has 4 bytes left, so a
//!    longer offer must exclude another extension. A SYN cookie agrees on no extension.
//! 4. If every segment carries it, resets and TIME-WAIT's ACKs too, write it in
//!    `extensions/mandatory_options.rs`. Otherwise plan it in `connection/extended_output.rs`.
//! 5. Act on it in `connection/extended_input.rs`.

pub(crate) mod planner;
pub(crate) mod timestamps;
