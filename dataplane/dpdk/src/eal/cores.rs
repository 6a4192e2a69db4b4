//! Where threads run, and how a worker with nothing to do treats its core.

use std::sync::OnceLock;

use core_affinity::CoreId;
use dpdk_sys as sys;
use tidemark_stack::{Instant, Span};

use crate::error::{Error, Result};

/// Longer than a round trip over shared memory, and far shorter than the scheduler's time slice.
const SPIN_BEFORE_YIELD: Span = Span::from_micros(50);

/// The cores that this process was started with, in order.
pub fn available_cores() -> Vec<usize> {
    static CORES: OnceLock<Vec<usize>> = OnceLock::new();
    let find = || core_affinity::get_core_ids().into_iter().flatten().map(|core| core.id).collect();
    CORES.get_or_init(find).clone()
}

pub(crate) fn list(cores: &[usize]) -> String {
    cores.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
}

/// The cores of every worker in the process.
#[derive(Debug)]
pub(crate) struct Cores(Vec<usize>);

impl Cores {
    pub fn new(workers: Vec<usize>) -> Result<Cores> {
        let available = available_cores();
        if let Some(core) = workers.iter().find(|core| !available.contains(core)) {
            return Err(Error::usage(format!(
                "core {core} is not available to this process; choose from {}",
                list(&available)
            )));
        }
        if workers.len() >= sys::TM_MAX_LCORES {
            return Err(Error::usage(format!(
                "{} workers are more than this DPDK was built for; use at most {}",
                workers.len(),
                sys::TM_MAX_LCORES - 1
            )));
        }
        Ok(Cores(workers))
    }

    /// Moves the calling thread to a core that has no worker, if any, and returns the thread's
    /// affinity. Threads that it starts later, DPDK's among them, inherit that affinity.
    pub fn place_control_thread(&self) -> Vec<usize> {
        let available = available_cores();
        match available.iter().find(|core| !self.0.contains(core)) {
            Some(&id) if core_affinity::set_for_current(CoreId { id }) => vec![id],
            _ => available,
        }
    }

    pub fn placement(&self, core: usize, node: Option<u32>, peer: Peer) -> Placement {
        let spin = match peer {
            _ if self.0.iter().filter(|other| **other == core).count() > 1 => Some(Span::ZERO),
            Peer::OnThisHost => Some(SPIN_BEFORE_YIELD),
            Peer::OnOtherCores => None,
        };
        Placement { core, node, spin }
    }
}

/// Where the other end of a port runs, which decides whether it may need the worker's core.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Peer {
    /// Another process or the kernel, which may be scheduled anywhere.
    OnThisHost,
    /// Another machine, or a worker of this process.
    OnOtherCores,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Placement {
    pub core: usize,
    node: Option<u32>,
    spin: Option<Span>,
}

impl Placement {
    /// Pins the calling thread, sets its NUMA policy and registers it with DPDK while `work` runs.
    /// These steps only add speed, so a step that the host forbids is skipped.
    pub fn run<T>(self, work: impl FnOnce(Pause) -> T) -> T {
        core_affinity::set_for_current(CoreId { id: self.core });
        if let Some(mask) = self.node.and_then(|node| 1u64.checked_shl(node)) {
            // SAFETY: the kernel reads one bit fewer than it is told, which is all of `mask`.
            unsafe { libc::syscall(libc::SYS_set_mempolicy, libc::MPOL_PREFERRED, &mask, 65usize) };
        }
        // SAFETY: the EAL is running.
        unsafe { sys::rte_thread_register() };
        let result = work(Pause { spin: self.spin, idle_since: Instant::NEVER });
        // SAFETY: as above. It does nothing on a thread that failed to register.
        unsafe { sys::rte_thread_unregister() };
        result
    }
}

/// Decides when an idle worker yields its core. Call `busy` or `idle` after each loop pass.
///
/// A worker that has a core to itself, on a NIC or a ring, never yields. A worker that shares its core
/// with another yields as soon as it is idle. A worker whose peer is on this host yields after 50 µs.
#[derive(Debug)]
pub struct Pause {
    spin: Option<Span>,
    idle_since: Instant,
}

impl Pause {
    /// The pass did some work.
    #[inline]
    pub fn busy(&mut self) {
        self.idle_since = Instant::NEVER;
    }

    /// The pass found nothing to do.
    #[inline]
    pub fn idle(&mut self, now: Instant) {
        self.idle_since = self.idle_since.min(now);
        if self.spin.is_some_and(|spin| now - self.idle_since >= spin) {
            std::thread::yield_now();
        }
    }
}
