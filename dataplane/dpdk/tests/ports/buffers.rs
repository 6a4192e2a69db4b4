//! What keeps `Mbuf` sound: pools that last, buffers with one owner, and checked lengths.

use std::ffi::c_char;

use dpdk_sys as sys;
use tidemark_dpdk::Eal;

use crate::support::*;

unsafe extern "C" {
    fn rte_mempool_lookup(name: *const c_char) -> *mut sys::rte_mempool;
}

#[test]
fn a_pool_outlives_its_port_even_when_it_counts_no_buffer_in_use() {
    alone(|| {
        let (eal, ports) = Eal::start(&[config("null", 1)], "").unwrap();
        // SAFETY: the EAL is running, and the name is a C string.
        let find = || unsafe { rte_mempool_lookup(c"tidemark0.2048".as_ptr()) };
        assert!(!find().is_null());
        eal.shutdown(ports).unwrap();
        assert!(!find().is_null());
    });
}
