//! Guards a port whose queues are fewer than its workers, or come and go.
//!
//! A memif port has as many queues as its two ends agree on, and none between peers. Its driver
//! unmaps the rings from another thread, with no regard for a burst in progress. So workers enter
//! through this gate, and the control side shuts it and waits before the driver hears of a change.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU16, compiler_fence};
use std::time::Duration;

use crate::eal::clock::sleep_through_signals;

#[derive(Debug, Default)]
#[repr(align(128))]
struct Flag(AtomicBool);

#[derive(Debug)]
pub(crate) struct Gate {
    queues: AtomicU16,
    /// For each worker: whether the worker is inside the driver.
    inside: Box<[Flag]>,
    /// For each tx queue: whether a worker is using the queue. Only for shared queues.
    taken: Box<[Flag]>,
}

impl Gate {
    /// A gate that is shut.
    pub fn new(workers: usize) -> Gate {
        let flags = || (0..workers).map(|_| Flag::default()).collect();
        Gate { queues: AtomicU16::new(0), inside: flags(), taken: flags() }
    }

    /// Lets workers use the first `queues` queue pairs.
    pub fn open(&self, queues: u16) {
        self.queues.store(queues.min(self.inside.len() as u16), Release);
    }

    pub fn is_open(&self) -> bool {
        self.queues.load(Relaxed) > 0
    }

    /// Returns once no worker is in the driver, and none can enter it.
    pub fn shut(&self) {
        if self.queues.swap(0, SeqCst) == 0 {
            return;
        }
        fence_every_thread();
        while self.inside.iter().any(|inside| inside.0.load(Acquire)) {
            sleep_through_signals(Duration::from_micros(100));
        }
    }

    #[inline(always)]
    fn enter<T>(&self, worker: u16, work: impl FnOnce(u16) -> T) -> T {
        let inside = &self.inside[usize::from(worker)].0;
        inside.store(true, Relaxed);
        // `shut` supplies the processor's half of this fence, so a burst pays nothing for it.
        compiler_fence(SeqCst);
        let result = work(self.queues.load(Acquire));
        inside.store(false, Release);
        result
    }

    /// Runs `burst` if this worker has an rx queue.
    #[inline(always)]
    pub fn receive(&self, worker: u16, burst: impl FnOnce() -> usize) -> usize {
        self.enter(worker, |queues| if worker < queues { burst() } else { 0 })
    }

    /// Runs `burst` on this worker's tx queue, unless another worker is using that queue. Returns
    /// `None` while the gate is shut.
    #[inline(always)]
    pub fn transmit(&self, worker: u16, burst: impl FnOnce(u16) -> usize) -> Option<usize> {
        self.enter(worker, |queues| {
            if usize::from(queues) == self.inside.len() {
                return Some(burst(worker));
            }
            let queue = worker.checked_rem(queues)?;
            let taken = &self.taken[usize::from(queue)].0;
            if taken.swap(true, Acquire) {
                return Some(0);
            }
            let sent = burst(queue);
            taken.store(false, Release);
            Some(sent)
        })
    }
}

fn fence_every_thread() {
    // SAFETY: membarrier takes only integers.
    let membarrier =
        |command: libc::c_int| unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) };
    if membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED) != 0
        || membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED) != 0
    {
        // Without the call, wait far longer than any store stays in a processor's buffer.
        sleep_through_signals(Duration::from_millis(20));
    }
}
