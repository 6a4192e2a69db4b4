//! The calls that several threads make on a running port, outside the data path.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use dpdk_sys as sys;

use super::driver::Driver;

/// A port's control path. DPDK's control calls are not thread-safe, so each method holds one lock.
#[derive(Debug)]
pub(crate) struct Control {
    driver: Mutex<Arc<dyn Driver>>,
    was_reset: &'static AtomicBool,
}

impl Control {
    pub fn new(driver: Arc<dyn Driver>) -> Control {
        // DPDK's interrupt thread may still be raising the flag as the port closes.
        let was_reset = Box::leak(Box::default());
        driver.watch_for_reset(was_reset);
        Control { driver: Mutex::new(driver), was_reset }
    }

    fn lock(&self) -> MutexGuard<'_, Arc<dyn Driver>> {
        self.driver.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether the link is up, and its speed in Mb/s.
    pub fn link(&self) -> (bool, u32) {
        self.lock().link()
    }

    /// The driver's counters, which are zero if the driver keeps none.
    pub fn stats(&self) -> sys::rte_eth_stats {
        self.lock().stats()
    }

    /// Whether the device has been reset or removed under the driver, and so carries nothing more.
    pub fn was_reset(&self) -> bool {
        self.was_reset.load(Relaxed)
    }

    /// Stops the port and starts it again. Returns whether the port started.
    ///
    /// # Safety
    /// Until this returns, no worker may be in the driver and the port must not be closed.
    pub unsafe fn restart(&self) -> bool {
        let driver = self.lock();
        // SAFETY: the caller keeps workers out.
        unsafe { driver.stop() };
        driver.start().is_ok()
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
        let control = Control::new(Arc::new(crate::port::driver::Pmd(sys::TM_MAX_PORTS + 1)));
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
