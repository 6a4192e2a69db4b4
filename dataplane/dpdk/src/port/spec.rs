//! How a port is named, and what is asked of it.

use std::fmt;
use std::ops::RangeInclusive;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use tidemark_stack::Mac;

use crate::error::{Error, Result};
use crate::host::nic::Nic;

const MTUS: RangeInclusive<u16> = 576..=9000;
const DESCRIPTORS: RangeInclusive<u16> = 128..=16384;
const LONGEST_INTERFACE: usize = libc::IFNAMSIZ - 1;
const LONGEST_SOCKET: usize = 107;

/// A port, as the command line names it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PortSpec {
    /// `0000:3b:00.0`: a PCI NIC. Arguments for its driver may follow, after commas.
    Pci(String),
    /// `tap:NAME`: a new kernel interface.
    Tap(String),
    /// `memif:SOCKET`: shared memory. A socket that begins with `@` is abstract.
    Memif(String),
    /// `af_packet:IF`: an existing kernel interface.
    AfPacket(String),
    /// `af_xdp:IF`: an existing kernel interface.
    AfXdp(String),
    /// `null`: receives arbitrary frames and discards what is sent.
    Null,
    /// `vdev:DEVARGS`: any other virtual device.
    Vdev(String),
    /// `vmbus:UUID`: a synthetic NIC of Hyper-V or Azure. Arguments for its driver may follow.
    Vmbus(String),
}

/// A device's name: its arguments up to the first comma.
pub(crate) fn device_name(devargs: &str) -> &str {
    devargs.split(',').next().unwrap_or(devargs)
}

/// The address in sysfs's spelling, followed by its arguments.
fn pci(text: &str) -> Option<String> {
    let (address, arguments) = text.split_at(device_name(text).len());
    let (slot, function) = address.split_once('.')?;
    let hex = |field: &str, max: u32| {
        u32::from_str_radix(field, 16).ok().filter(|value| *value <= max && !field.starts_with('+'))
    };
    let (domain, bus, device) = match slot.split(':').collect::<Vec<_>>()[..] {
        [bus, device] => (0, bus, device),
        [domain, bus, device] => (hex(domain, u32::MAX)?, bus, device),
        _ => return None,
    };
    let (bus, device, function) = (hex(bus, 0xff)?, hex(device, 0x1f)?, hex(function, 7)?);
    Some(format!("{domain:04x}:{bus:02x}:{device:02x}.{function}{arguments}"))
}

impl FromStr for PortSpec {
    type Err = Error;

    fn from_str(text: &str) -> Result<PortSpec> {
        let spec = match text.split_once(':') {
            None if text == "null" => PortSpec::Null,
            Some(("tap", name)) => PortSpec::Tap(name.into()),
            Some(("memif", socket)) => PortSpec::Memif(socket.into()),
            Some(("af_packet", name)) => PortSpec::AfPacket(name.into()),
            Some(("af_xdp", name)) => PortSpec::AfXdp(name.into()),
            Some(("vdev", devargs)) => PortSpec::Vdev(devargs.into()),
            Some(("vmbus", devargs)) => PortSpec::Vmbus(devargs.to_lowercase()),
            _ => PortSpec::Pci(pci(text).ok_or_else(|| {
                Error::usage(format!(
                    "{text:?} is not a port; give a PCI address such as 0000:3b:00.0, vmbus:UUID, \
                     tap:NAME, memif:SOCKET, af_packet:IF, af_xdp:IF, null or vdev:DEVARGS"
                ))
            })?),
        };
        spec.validate()?;
        Ok(spec)
    }
}

fn is_uuid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit())
}

impl PortSpec {
    /// Whether it is a device on a bus, and not one that DPDK makes up.
    pub(crate) fn is_nic(&self) -> bool {
        matches!(self, PortSpec::Pci(_) | PortSpec::Vmbus(_))
    }

    /// The cores on a NIC's own NUMA node. Empty for any other port, or if the host does not say.
    pub fn local_cores(&self) -> Vec<usize> {
        Nic::of(Path::new("/"), self).map(|nic| nic.local_cores()).unwrap_or_default()
    }

    fn validate(&self) -> Result<()> {
        let forbidden = |c: char| !c.is_ascii_graphic() || "/:,=%".contains(c);
        let need = match self {
            PortSpec::Tap(name) | PortSpec::AfPacket(name) | PortSpec::AfXdp(name)
                if !(1..=LONGEST_INTERFACE).contains(&name.len()) || name.contains(forbidden) =>
            {
                format!("an interface name of 1 to {LONGEST_INTERFACE} plain characters")
            }
            PortSpec::Memif(socket) if !(1..=LONGEST_SOCKET).contains(&socket.len()) => {
                format!("a socket path of 1 to {LONGEST_SOCKET} bytes")
            }
            PortSpec::Vdev(devargs) if device_name(devargs).is_empty() => {
                "a device, as in vdev:net_pcap0,iface=eth0".into()
            }
            PortSpec::Vmbus(devargs) if !is_uuid(device_name(devargs)) => {
                "a device's UUID, as /sys/bus/vmbus/devices lists them".into()
            }
            _ if self.to_string().contains('\0') => "a name without NUL characters".into(),
            _ => return Ok(()),
        };
        Err(Error::usage(format!("port {self} needs {need}")))
    }
}

impl fmt::Display for PortSpec {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            PortSpec::Pci(address) => out.write_str(address),
            PortSpec::Tap(name) => write!(out, "tap:{name}"),
            PortSpec::Memif(socket) => write!(out, "memif:{socket}"),
            PortSpec::AfPacket(name) => write!(out, "af_packet:{name}"),
            PortSpec::AfXdp(name) => write!(out, "af_xdp:{name}"),
            PortSpec::Null => out.write_str("null"),
            PortSpec::Vdev(devargs) => write!(out, "vdev:{devargs}"),
            PortSpec::Vmbus(devargs) => write!(out, "vmbus:{devargs}"),
        }
    }
}

/// Which end of a memif link a port is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The end that listens, and takes one client after another.
    Server,
    /// The end that connects, and provides the shared memory.
    Client,
}

/// A setting that is forced on or off, or chosen to suit the port's driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Choice {
    /// Chosen to suit the driver.
    Auto,
    /// Forced on.
    On,
    /// Forced off.
    Off,
}

impl Choice {
    pub(crate) fn or(self, known: bool) -> bool {
        self == Choice::On || self == Choice::Auto && known
    }
}

/// One port and its workers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PortConfig {
    /// The port.
    pub spec: PortSpec,
    /// The core of each worker. Workers may share a core.
    pub cores: Vec<usize>,
    /// The largest IP packet, up to 9000.
    pub mtu: u16,
    /// The role on memif. Other ports have none.
    pub role: Role,
    /// An Ethernet address to use in place of the port's own.
    pub mac: Option<Mac>,
    /// The slots in each rx and tx ring, a power of two. `None` picks what suits the port.
    pub descriptors: Option<u16>,
    /// Whether to use any of the port's offloads.
    pub offloads: bool,
    /// Whether to use TSO. `Auto` uses TSO where it is faster.
    pub tso: Choice,
    /// Whether the port's TSO is trusted to leave CWR on every segment, as AccECN needs (RFC 9768 §3.3.4).
    pub tso_keeps_cwr: Choice,
    /// Whether a memif queue prefetches the slots of its rings. No other port has a use for it.
    pub memif_prefetch: bool,
    /// Whether to use LRO. `Auto` uses LRO where no ECN mark can be lost.
    pub lro: Choice,
    /// Whether the port's connections may use ECN.
    pub ecn: bool,
    /// How long a memif client waits for its server.
    pub patience: Duration,
    /// The VLAN that a NIC's filter must let in.
    pub vlan: Option<u16>,
    /// The multicast groups that a NIC's filter must let in.
    pub multicast: Vec<Mac>,
    /// Whether to take over an interface that carries the host's default route, and so cut the host off.
    pub take_default_route: bool,
}

impl PortConfig {
    /// A port with an MTU of 1500, its offloads on, and the server's role.
    pub fn new(spec: PortSpec, cores: Vec<usize>) -> PortConfig {
        PortConfig {
            spec,
            cores,
            mtu: 1500,
            role: Role::Server,
            mac: None,
            descriptors: None,
            offloads: true,
            tso: Choice::Auto,
            tso_keeps_cwr: Choice::Auto,
            memif_prefetch: true,
            lro: Choice::Auto,
            ecn: true,
            patience: Duration::from_secs(5),
            vlan: None,
            multicast: Vec::new(),
            take_default_route: false,
        }
    }

    /// Checks all that does not depend on the host.
    pub fn validate(&self) -> Result<()> {
        self.spec.validate()?;
        let need = if self.cores.is_empty() {
            "at least one core".into()
        } else if !MTUS.contains(&self.mtu) {
            format!("an MTU from {} to {}, not {}", MTUS.start(), MTUS.end(), self.mtu)
        } else if !DESCRIPTORS.contains(&self.slots()) || !self.slots().is_power_of_two() {
            let (least, most) = DESCRIPTORS.into_inner();
            format!("a power of two from {least} to {most} descriptors, not {}", self.slots())
        } else if let Some(mac) = self.mac.filter(|mac| !mac.is_unicast()) {
            format!("a unicast Ethernet address, not {mac}")
        } else {
            return Ok(());
        };
        Err(Error::usage(format!("port {} needs {need}", self.spec)))
    }

    /// Whether the port is a server whose link comes and goes with its clients.
    pub fn awaits_clients(&self) -> bool {
        let meets_peers = match &self.spec {
            PortSpec::Vdev(devargs) => devargs.starts_with("net_vhost"),
            spec => matches!(spec, PortSpec::Memif(_)),
        };
        meets_peers && self.role == Role::Server
    }

    pub(crate) fn slots(&self) -> u16 {
        self.descriptors.unwrap_or(match self.spec {
            PortSpec::Pci(_) | PortSpec::Vmbus(_) | PortSpec::AfPacket(_) | PortSpec::AfXdp(_) => {
                2048
            }
            _ => 1024,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_prints_as_it_was_written() {
        let forms = "0000:3b:00.0 0000:3b:00.1,mprq_en=1 tap:t0 memif:/run/a,b memif:@a \
                     af_packet:eth0 af_xdp:eth0 null vdev:net_pcap0,iface=lo \
                     vmbus:000d3a6e-4548-000d-3a6e-4548000d3a6e,latency=10";
        for form in forms.split(' ') {
            assert_eq!(form.parse::<PortSpec>().unwrap().to_string(), form);
        }
    }

    #[test]
    fn a_short_pci_address_gets_its_domain() {
        assert_eq!("3B:0.1".parse(), Ok(PortSpec::Pci("0000:3b:00.1".into())));
    }

    #[test]
    fn a_malformed_port_is_a_usage_error() {
        let bad = "eth0 tap: tap:a,mac=fixed tap:sixteen_letters_ memif: vdev: 3b:20.0 3b:00.8 vmbus:eth1 ";
        for form in bad.split(' ') {
            assert!(form.parse::<PortSpec>().unwrap_err().is_usage(), "{form}");
        }
    }
}
