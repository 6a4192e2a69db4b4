//! What Linux provides without DPDK: its NICs, network interfaces and hugepages.

pub(crate) mod allocator;
pub mod doctor;
pub(crate) mod interface;
pub(crate) mod nic;
pub(crate) mod sysfs;
