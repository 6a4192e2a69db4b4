//! Every form of port, on the installed DPDK. The EAL starts once in a process, so each test runs
//! in a process of its own.

mod buffers;
mod failures;
mod kernel;
mod memif;
mod ring;
mod support;
mod virtio;
