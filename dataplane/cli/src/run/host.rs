//! What a run takes from the machine: cores and memory.

use std::fs::File;

use tidemark_dpdk::available_cores;

use crate::config::{Config, Mode};
use crate::error::{Error, Result};
use crate::results::units;

/// A connection's slot, with its share of the table and the timers.
const CONNECTION_BYTES: u64 = 320;

/// The cores of a run. Other instances keep off them while it lives, where they have a choice.
pub struct Claim {
    pub cores: Vec<usize>,
    _locks: Vec<File>,
}

/// Locks the core's own folder in sysfs: every user can open it, and nothing is left behind.
fn lock(core: usize) -> Option<File> {
    let folder = File::open(format!("/sys/devices/system/cpu/cpu{core}")).ok()?;
    folder.try_lock().is_ok().then_some(folder)
}

/// For each port in turn: the cores that it names, or else free ones, from the highest down. The
/// lowest takes most of the kernel's own work.
pub fn claim_cores(config: &Config) -> Result<Claim> {
    let available = available_cores();
    let named: Vec<usize> = config.ports().flat_map(|port| port.cores.clone()).collect();
    if let Some(core) = named.iter().find(|core| !available.contains(core)) {
        let list: Vec<_> = available.iter().map(usize::to_string).collect();
        return Err(Error::usage(format!(
            "core {core} does not exist or is closed to this process; choose --cores from {}",
            list.join(",")
        )));
    }
    let each = if config.mode == Mode::Demo && !config.demo.paired { 2 } else { 1 };
    let wanted = each * config.ports().filter(|port| port.cores.is_empty()).count();
    let mut locks: Vec<File> = named.iter().copied().filter_map(lock).collect();
    let free = available.iter().rev().filter_map(|&core| Some((core, lock(core)?)));
    let mut chosen = Vec::new();
    for (core, lock) in free.take(wanted) {
        chosen.push(core);
        locks.push(lock);
    }
    let taken = available.iter().filter(|core| !chosen.contains(core) && !named.contains(core));
    let mut spare = chosen.iter().chain(taken).chain(available.iter().cycle()).copied();
    let cores = config.ports().flat_map(|port| match port.cores.is_empty() {
        true => spare.by_ref().take(each).collect(),
        false => port.cores.clone(),
    });
    Ok(Claim { cores: cores.collect(), _locks: locks })
}

/// Refuses connection tables that this machine cannot hold.
pub fn check_memory(config: &Config) -> Result<()> {
    let sides = if config.mode == Mode::Demo { 2 } else { 1 };
    let slots = u64::from(config.limits.connections) * config.workers() as u64 * sides;
    let needed = slots * CONNECTION_BYTES;
    match available_memory().filter(|free| needed > *free) {
        None => Ok(()),
        Some(free) => Err(Error::usage(format!(
            "tables for {slots} connections need about {} of memory, and {} is available; \
             lower --connections",
            units::bytes(needed as f64),
            units::bytes(free as f64)
        ))),
    }
}

/// The bytes that the machine has free, or that a container allows if that is less.
fn available_memory() -> Option<u64> {
    let read = |path| std::fs::read_to_string(path).ok();
    let info = read("/proc/meminfo")?;
    let line = info.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    let machine = line.trim_end_matches("kB").trim().parse::<u64>().ok()? * 1024;
    let container = read("/sys/fs/cgroup/memory.max").and_then(|text| text.trim().parse().ok());
    Some(machine.min(container.unwrap_or(u64::MAX)))
}
