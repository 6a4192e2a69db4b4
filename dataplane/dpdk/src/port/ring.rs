//! Two ports in one process, joined by rings of buffers.

use std::ffi::CString;
use std::ptr::NonNull;
use std::sync::Arc;

use dpdk_sys as sys;
use tidemark_stack::Mac;

use super::driver::Pmd;
use super::ethdev::Ethdev;
use super::open::Probed;
use crate::buffer::pool::{Pool, PoolSize};
use crate::error::{Error, Result, last_cause};
use crate::{PortConfig, PortSpec};

/// For each end, one ring into each of its workers.
#[derive(Debug, Default)]
pub(crate) struct Rings([Vec<NonNull<sys::rte_ring>>; 2]);

// SAFETY: the pointers are used only to build the ports, and to free the rings after them.
unsafe impl Send for Rings {}
// SAFETY: as above.
unsafe impl Sync for Rings {}

impl Drop for Rings {
    fn drop(&mut self) {
        for ring in self.0.iter().flatten() {
            // SAFETY: both ports are closed, and the rings hold only mbufs.
            unsafe {
                sys::tm_ring_drain(ring.as_ptr());
                sys::rte_ring_free(ring.as_ptr());
            }
        }
    }
}

fn fault() -> Error {
    Error::usage(format!(
        "the ring port cannot be made ({}); raise any memory limit in --eal",
        last_cause()
    ))
}

fn c_name(name: String) -> CString {
    CString::new(name).unwrap_or_default()
}

/// What the two ends ask for, with a worker for each of their cores.
pub(crate) fn ends([first, second]: [&[usize]; 2], mtu: u16) -> [PortConfig; 2] {
    [(first, 1), (second, 2)].map(|(cores, number)| PortConfig {
        mtu,
        mac: Some(Mac([2, 0, 0, 0, 0, number])),
        ..PortConfig::new(PortSpec::Vdev(format!("net_ring{number}")), cores.to_vec())
    })
}

/// Makes the two ends. Worker `i` of one sends to worker `i` of the other, modulo their number.
pub(crate) fn pair(ends: &[PortConfig; 2]) -> Result<[Probed; 2]> {
    let workers = ends.each_ref().map(|end| end.cores.len());
    if workers.iter().any(|count| *count > sys::TM_MAX_RING_QUEUES) {
        let most = sys::TM_MAX_RING_QUEUES;
        return Err(Error::usage(format!(
            "a ring port has {most} queue pairs; give each end at most {most} cores"
        )));
    }
    let mut size = PoolSize::of(&ends[0]);
    size.buffers += PoolSize::of(&ends[1]).buffers;
    let pool = Pool::new("ring", "ring", size, None)?;

    let mut rings = Rings::default();
    for end in 0..2 {
        let producers =
            if workers[1 - end] <= workers[end] { sys::TM_RING_ONE_PRODUCER } else { 0 };
        let (slots, flags) = (ends[end].slots().into(), producers | sys::TM_RING_ONE_CONSUMER);
        for worker in 0..workers[end] {
            let name = c_name(format!("into{end}.{worker}"));
            // SAFETY: the EAL is running, and the name is a C string.
            let ring = unsafe { sys::rte_ring_create(name.as_ptr(), slots, -1, flags) };
            rings.0[end].push(NonNull::new(ring).ok_or_else(fault)?);
        }
    }

    let rings = Arc::new(rings);
    let port = |end: usize| {
        let (rx, name) = (&rings.0[end], c_name(format!("end{end}")));
        let tx: Vec<_> = rings.0[1 - end].iter().copied().cycle().take(rx.len()).collect();
        let count = rx.len() as u32;
        // SAFETY: both arrays hold `count` rings, which the port keeps alive. They are copied.
        let id = unsafe {
            sys::rte_eth_from_rings(
                name.as_ptr(),
                rx.as_ptr().cast(),
                count,
                tx.as_ptr().cast(),
                count,
                u32::MAX,
            )
        };
        let ethdev =
            Ethdev::adopt(Arc::new(Pmd(id.try_into().map_err(|_| fault())?)), "ring".into());
        Ok(Probed { relay: None, ethdev, pair: Some((rings.clone(), pool)) })
    };
    Ok([port(0)?, port(1)?])
}
