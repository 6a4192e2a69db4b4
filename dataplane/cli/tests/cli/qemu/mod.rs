//! DPDK's own drivers on the NICs that QEMU emulates, through vfio-pci: `make test-nic`.
//!
//! tidemark runs in the guest, and the host is its peer.

mod igb;
mod machine;
mod traffic;
