//! Turns each form of port into a device, and explains why when it cannot.

use std::path::Path;

use super::ethdev::Ethdev;
use super::open::Probed;
use crate::buffer::pool::PoolSize;
use crate::eal::cores;
use crate::error::{Error, Result};
use crate::host::interface::Interface;
use crate::host::nic::{DEFAULT_ROUTE, Nic};
use crate::host::sysfs;
use crate::memif::{self, Relay};
use crate::{PortConfig, PortSpec};

/// The kernel's interface whose traffic a virtual port takes. af_packet only copies it.
fn interface_taken(spec: &PortSpec) -> Option<&str> {
    let takes_traffic =
        |devargs: &str| ["net_af_xdp", "net_vdev_netvsc"].iter().any(|it| devargs.starts_with(it));
    match spec {
        PortSpec::AfXdp(name) => Some(name),
        PortSpec::Vdev(devargs) if takes_traffic(devargs) => {
            devargs.split(',').find_map(|argument| argument.strip_prefix("iface="))
        }
        _ => None,
    }
}

/// A warning if some of a NIC's workers are on another NUMA node.
fn remote_cores(config: &PortConfig, nic: &Nic) -> Option<String> {
    let (node, local) = (nic.node?, nic.local_cores());
    let remote = config.cores.iter().find(|core| !local.is_empty() && !local.contains(core))?;
    Some(format!(
        "core {remote} is not on NUMA node {node} with port {}, which slows it; that node has cores {}",
        config.spec,
        cores::list(&local)
    ))
}

/// Finds what would keep the port from opening, before the EAL starts. It may return a warning. `root`
/// holds the host's `sys` and `proc`.
pub(crate) fn check(root: &Path, config: &PortConfig) -> Result<Option<String>> {
    let (spec, nic) = (&config.spec, Nic::of(root, &config.spec));
    let fault = |what: String| Err(Error::usage(format!("port {spec} {what}")));
    let is_vital = nic.as_ref().is_some_and(|nic| nic.carries_default_route(root))
        || interface_taken(spec).is_some_and(|name| sysfs::carries_default_route(root, name));
    if is_vital && !config.take_default_route {
        return fault(format!(
            "{DEFAULT_ROUTE}, or cut this host off for the run with --set take_default_route=true"
        ));
    }
    match spec {
        PortSpec::Pci(_) | PortSpec::Vmbus(_) => match nic {
            None => fault("does not exist; list this host's NICs with: tidemark doctor".into()),
            Some(nic) => {
                nic.other_obstacle(root).map_or_else(|| Ok(remote_cores(config, &nic)), fault)
            }
        },
        PortSpec::Tap(_) if !Path::new("/dev/net/tun").exists() => {
            fault("needs /dev/net/tun; run: modprobe tun".into())
        }
        PortSpec::AfPacket(name) | PortSpec::AfXdp(name) => match Interface::named(name) {
            None => fault("names no interface; list them with: ip link".into()),
            Some(found) if !found.up => fault(format!("is down; run: ip link set {name} up")),
            Some(found) if found.mtu < config.mtu.into() => fault(format!(
                "has an MTU of {}; lower ours to that, or run: ip link set {name} mtu {}",
                found.mtu, config.mtu
            )),
            Some(found) => Ok(found.is_veth.then(|| {
                format!(
                    "{name} is a veth: if Linux is at the other end, its segments arrive with \
                     unfinished checksums and are dropped until you run: ethtool -K PEER tx off"
                )
            })),
        },
        _ => Ok(None),
    }
}

fn advice(spec: &PortSpec) -> &'static str {
    // SAFETY: it takes no argument and cannot fail.
    let root = unsafe { libc::geteuid() } == 0;
    match spec {
        PortSpec::Tap(_) if !root => "it needs root or CAP_NET_ADMIN",
        PortSpec::AfPacket(_) if !root => "it needs root or CAP_NET_RAW",
        PortSpec::AfXdp(_) if !root => "it needs root",
        PortSpec::Tap(_) => "choose a name that no other interface has",
        PortSpec::Vdev(_) => "check the driver's name and arguments in DPDK's guide to NIC drivers",
        _ => "check that DPDK's driver for it is installed, and run: tidemark doctor",
    }
}

/// Attaches a driver to the `index`th port.
pub(crate) fn probe(config: &PortConfig, index: usize) -> Result<Probed> {
    let (spec, workers) = (&config.spec, config.cores.len());
    let (root, nic) = (Path::new("/"), Nic::of(Path::new("/"), spec));
    let attach = |devargs: &str| {
        Ethdev::probe(devargs, spec.to_string()).map_err(|cause| {
            let firmware = nic.as_ref().and_then(|nic| nic.missing_firmware(root));
            let advice = firmware.map_or(advice(spec).into(), |lack| format!("it {lack}"));
            Error::usage(format!("port {spec} cannot be opened ({cause}); {advice}"))
        })
    };
    let mut relay = None;
    let mut ethdev = match spec {
        PortSpec::Pci(devargs) | PortSpec::Vmbus(devargs) | PortSpec::Vdev(devargs) => {
            attach(devargs)?
        }
        PortSpec::Null => attach(&format!("net_null{index}"))?,
        PortSpec::Tap(name) => attach(&format!("net_tap{index},iface={name}"))?,
        PortSpec::AfPacket(name) => {
            let frame = PoolSize::of(config).room;
            attach(&format!(
                "net_af_packet{index},iface={name},qpairs={workers},framesz={frame},blocksz={},framecnt={}",
                1 << 16,
                config.slots()
            ))?
        }
        PortSpec::AfXdp(name) => {
            let queues = Interface::named(name).map_or(1, |found| found.channels).clamp(1, workers);
            attach(&format!("net_af_xdp{index},iface={name},queue_count={queues}"))?
        }
        PortSpec::Memif(socket) => {
            let started = relay.insert(Relay::start(socket, config)?);
            attach(&memif::devargs(index, config, started))?
        }
    };
    ethdev.former_mtu = nic.and_then(|nic| nic.kernel_mtu());
    Ok(Probed { relay, ethdev, pair: None })
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    /// A host whose mlx5 NIC `eth1` is on node 1, and whose default route leaves through `routed`.
    fn host(routed: &str) -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        let device = root.path().join("sys/bus/pci/devices/0000:3b:00.0");
        fs::create_dir_all(device.join("net/eth1")).unwrap();
        fs::create_dir_all(root.path().join("proc/net")).unwrap();
        std::os::unix::fs::symlink("../mlx5_core", device.join("driver")).unwrap();
        for (file, text) in [
            ("class", "0x020000"),
            ("numa_node", "1"),
            ("local_cpulist", "4-5,12"),
            ("net/eth1/mtu", "9000"),
        ] {
            fs::write(device.join(file), text).unwrap();
        }
        let route = format!("{routed} 00000000 010012C6 0003 0 0 0 00000000 0 0 0");
        fs::write(root.path().join("proc/net/route"), route).unwrap();
        root
    }

    fn config(port: &str, core: usize) -> PortConfig {
        PortConfig::new(port.parse().unwrap(), vec![core])
    }

    #[test]
    fn the_interface_under_the_default_route_is_taken_only_when_asked_for() {
        let root = host("eth1");
        for port in ["3b:00.0", "af_xdp:eth1", "vdev:net_af_xdp0,iface=eth1"] {
            let refusal = check(root.path(), &config(port, 4)).unwrap_err();
            assert!(
                refusal.is_usage() && refusal.to_string().contains("default route"),
                "{refusal}"
            );
        }
        let insisting = PortConfig { take_default_route: true, ..config("3b:00.0", 4) };
        assert_eq!(check(root.path(), &insisting), Ok(None));
        assert_eq!(check(host("eth0").path(), &config("3b:00.0", 4)), Ok(None));
    }

    #[test]
    fn a_core_on_another_node_draws_a_warning() {
        let root = host("eth0");
        let warning = check(root.path(), &config("3b:00.0", 6)).unwrap().unwrap();
        assert!(warning.starts_with("core 6 is not on NUMA node 1") && warning.ends_with("4,5,12"));
        let nic = Nic::of(root.path(), &config("3b:00.0", 4).spec).unwrap();
        assert_eq!(nic.kernel_mtu(), Some(9000));
    }
}
