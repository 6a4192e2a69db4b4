//! The calls that several threads make on a running port, outside the data path.

use std::sync::{Mutex, MutexGuard, PoisonError};

use dpdk_sys as sys;

/// A port's control path. DPDK's control calls are not thread-safe, so each method holds one lock.
#[derive(Debug)]
pub(crate) struct Control {
    id: u16,
    lock: Mutex<()>,
}

impl Control {
    pub fn new(id: u16) -> Control {
        Control { id, lock: Mutex::new(()) }
    }

    fn lock(&self) -> MutexGuard<'_, ()> {
        self.lock.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether the link is up, and its speed in Mb/s.
    pub fn link(&self) -> (bool, u32) {
        let (_held, mut mbps) = (self.lock(), 0);
        // SAFETY: the lock is held, and the pointer is to an integer.
        (unsafe { sys::tm_link(self.id, &mut mbps) }, mbps)
    }

    /// The driver's counters, which are zero if the driver keeps none.
    pub fn stats(&self) -> sys::rte_eth_stats {
        let (_held, mut stats) = (self.lock(), sys::rte_eth_stats::default());
        // SAFETY: the lock is held, and the pointer is to a whole structure.
        unsafe { sys::rte_eth_stats_get(self.id, &mut stats) };
        stats
    }

    /// Stops the port and starts it again. Returns whether the port started.
    ///
    /// # Safety
    /// Until this returns, no worker may be in the driver and the port must not be closed.
    pub unsafe fn restart(&self) -> bool {
        let _held = self.lock();
        // SAFETY: the lock keeps other control calls out, and the caller keeps workers out.
        unsafe {
            sys::rte_eth_dev_stop(self.id);
            sys::rte_eth_dev_start(self.id) == 0
        }
    }
}

#[cfg(test)]
mod tests {
    use std::thread;
    use std::time::Duration;

    use super::*;

    #[test]
    fn each_control_call_waits_for_the_call_in_progress() {
        crate::eal::log::capture();
        let control = Control::new(sys::TM_MAX_PORTS);
        thread::scope(|scope| {
            let held = control.lock();
            let calls = [
                scope.spawn(|| _ = control.link()),
                scope.spawn(|| _ = control.stats()),
                // SAFETY: no port has this number, so DPDK refuses the calls.
                scope.spawn(|| _ = unsafe { control.restart() }),
            ];
            thread::sleep(Duration::from_millis(100));
            assert!(!calls.iter().any(|call| call.is_finished()));
            drop(held);
        });
    }
}
