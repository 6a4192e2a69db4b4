//! Closing ports, and checking that every buffer came back.

use std::sync::Arc;

use crate::Port;
use crate::buffer::pool::Pool;
use crate::error::{Error, Result};

/// The slots in an AF_XDP socket's fill and tx rings. The driver closes without emptying the rings.
const XDP_RINGS: u32 = 2 * 2048;

/// What is left of a closed port.
struct Remains {
    name: String,
    driver: String,
    /// The first is the one that the ends of a ring pair share.
    pools: Vec<Pool>,
    /// Missing buffers that are expected, and that are put down to the driver.
    expected: u32,
    driver_may_keep: u32,
}

fn close_one(Port { queues, shared, .. }: Port) -> Result<Remains> {
    drop(queues);
    let name = shared.ethdev.name().to_owned();
    let port = Arc::into_inner(shared).ok_or_else(|| {
        Error::failure(format!("port {name} cannot close while one of its queues is in use"))
    })?;
    let (driver, queues) = (port.features.driver.clone(), u32::from(port.features.conf.queues));
    Ok(Remains {
        name,
        expected: if driver == "net_af_xdp" { XDP_RINGS * queues } else { 0 },
        driver,
        pools: [Some(port.pool), port.tso_pool, port.lro_pool].into_iter().flatten().collect(),
        driver_may_keep: port.driver_may_keep,
    })
}

/// Returns a warning for each driver that kept some buffers, which several NICs' drivers do. More
/// missing buffers than a driver's rings hold are our own leak, and an error.
pub(crate) fn close(ports: impl IntoIterator<Item = Port>) -> Result<Vec<String>> {
    // The ends of a pair share a pool, so all ports close before any is counted.
    let closed: Vec<_> = ports.into_iter().map(close_one).collect();
    let mut closed = closed.into_iter().collect::<Result<Vec<_>>>()?;
    closed.dedup_by_key(|port| port.pools[0].raw());
    let (mut warnings, mut leaking, mut leaked) = (Vec::new(), Vec::new(), 0);
    for Remains { name, driver, pools, expected, driver_may_keep } in closed {
        match pools.iter().map(Pool::in_use).sum::<u32>().saturating_sub(expected) {
            0 => {}
            missing if missing <= driver_may_keep => warnings.push(format!(
                "port {name}: {missing} mbufs did not come back from DPDK's {driver} driver; the results stand"
            )),
            missing => {
                leaking.push(name);
                leaked += u64::from(missing);
            }
        }
    }
    if leaking.is_empty() { Ok(warnings) } else { Err(Error::leak(leaked, &leaking.join(" and "))) }
}
