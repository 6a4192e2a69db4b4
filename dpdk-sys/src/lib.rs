//! Raw bindings to the installed DPDK, 22.11 or later.
//!
//! Names that begin with `rte_` are DPDK's own. Those that begin with `tm_` or `TM_` come from
//! `shim.h`, and stand for DPDK's inline functions, its macros, and the fields whose spelling
//! changes between releases. This crate knows nothing of TCP and makes nothing safe.

#![allow(missing_docs, non_camel_case_types, non_snake_case, non_upper_case_globals)]
#![allow(unsafe_op_in_unsafe_fn, unnecessary_transmutes)]
#![allow(clippy::all, clippy::undocumented_unsafe_blocks)]

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
