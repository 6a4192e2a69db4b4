//! What a run takes from the machine: cores and memory.

use std::cmp::Reverse;
use std::fs::File;

use tidemark_dpdk::{PortSpec, available_cores};

use crate::config::port::PortConfig;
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

/// The `available` cores in the order that they are taken: the `local` ones first, and from the highest
/// down, since the lowest takes most of the kernel's own work.
fn by_preference(mut available: Vec<usize>, local: &[usize]) -> Vec<usize> {
    available.sort_by_key(|core| Reverse((local.contains(core), *core)));
    available
}

fn preferred_cores(port: &PortConfig) -> Vec<usize> {
    by_preference(
        available_cores(),
        &port.spec.as_ref().map(PortSpec::local_cores).unwrap_or_default(),
    )
}

/// The core that `port` would take, if no other instance held it.
pub fn default_core(port: &PortConfig) -> usize {
    preferred_cores(port).first().copied().unwrap_or(0)
}

/// For each port in turn: the cores that it names, or else free ones, on its NIC's NUMA node if it can.
pub fn claim_cores(config: &Config) -> Result<Claim> {
    let available = available_cores();
    let named: Vec<usize> = config.all_ports().flat_map(|port| port.cores.clone()).collect();
    if let Some(core) = named.iter().find(|core| !available.contains(core)) {
        let list: Vec<_> = available.iter().map(usize::to_string).collect();
        return Err(Error::usage(format!(
            "core {core} does not exist or is closed to this process; choose --cores from {}",
            list.join(",")
        )));
    }
    let each = if config.mode == Mode::Demo && !config.demo.paired { 2 } else { 1 };
    let mut locks: Vec<File> = named.iter().copied().filter_map(lock).collect();
    let (mut cores, mut used) = (Vec::new(), named);
    for port in config.all_ports() {
        cores.extend(&port.cores);
        for _ in 0..if port.cores.is_empty() { each } else { 0 } {
            let free = preferred_cores(port).into_iter().find_map(|core| Some((core, lock(core)?)));
            let least_used =
                available.iter().min_by_key(|core| used.iter().filter(|it| it == core).count());
            let core = free.as_ref().map(|(core, _)| core).or(least_used).copied();
            cores.extend(core);
            used.extend(core);
            locks.extend(free.map(|(_, lock)| lock));
        }
    }
    Ok(Claim { cores, _locks: locks })
}

/// Refuses connection tables that this machine cannot hold.
pub fn check_memory(config: &Config) -> Result<()> {
    let slots = u64::from(config.limits.connections) * config.workers() as u64
        + u64::from(config.serving_limits.connections) * config.serving_workers() as u64;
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
pub fn available_memory() -> Option<u64> {
    let read = |path| std::fs::read_to_string(path).ok();
    let info = read("/proc/meminfo")?;
    let line = info.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    let machine = line.trim_end_matches("kB").trim().parse::<u64>().ok()? * 1024;
    let container = read("/sys/fs/cgroup/memory.max").and_then(|text| text.trim().parse().ok());
    Some(machine.min(container.unwrap_or(u64::MAX)))
}

#[cfg(test)]
mod tests {
    use super::by_preference;

    #[test]
    fn the_cores_of_the_nics_node_are_taken_first() {
        assert_eq!(by_preference(vec![0, 1, 2, 3], &[0, 1, 8]), [1, 0, 3, 2]);
        assert_eq!(by_preference(vec![0, 1, 2], &[]), [2, 1, 0]);
    }
}
