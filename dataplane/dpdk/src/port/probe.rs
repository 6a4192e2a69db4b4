//! Turns each form of port into a device, and explains why when it cannot.

use std::path::Path;

use super::ethdev::Ethdev;
use super::open::Probed;
use super::spec::device_name;
use crate::buffer::pool::PoolSize;
use crate::error::{Error, Result};
use crate::host::interface::Interface;
use crate::host::sysfs;
use crate::memif::{self, Relay};
use crate::{PortConfig, PortSpec};

/// Finds what would keep the port from opening, before the EAL starts. It may return a warning.
pub(crate) fn check(config: &PortConfig) -> Result<Option<String>> {
    let spec = &config.spec;
    let fault = |what: String| Err(Error::usage(format!("port {spec} {what}")));
    match spec {
        PortSpec::Pci(devargs) => {
            let address = device_name(devargs);
            match sysfs::Nic::at(Path::new("/"), address) {
                None => fault("does not exist; list this host's NICs with: tidemark doctor".into()),
                Some(nic) => nic.obstacle(Path::new("/")).map_or(Ok(None), fault),
            }
        }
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
    let attach = |devargs: &str| {
        Ethdev::probe(devargs, spec.to_string()).map_err(|cause| {
            Error::usage(format!("port {spec} cannot be opened ({cause}); {}", advice(spec)))
        })
    };
    let mut relay = None;
    let ethdev = match spec {
        PortSpec::Pci(devargs) | PortSpec::Vdev(devargs) => attach(devargs)?,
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
    Ok(Probed { relay, ethdev, pair: None })
}
