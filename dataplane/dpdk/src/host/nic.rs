//! A NIC as sysfs shows it, and what keeps DPDK from using it.

use std::path::{Path, PathBuf};

use super::sysfs::{self, entries, is_writable, link_name, read};
use crate::PortSpec;
use crate::port::spec::device_name;

/// Drivers that hand the device to user space.
const USER_SPACE: [&str; 4] = ["vfio-pci", "uio_pci_generic", "igb_uio", "uio_hv_generic"];
/// Kernel drivers that DPDK works beside.
const BIFURCATED: [&str; 3] = ["mlx5_core", "mlx4_core", "mana"];
/// Drivers that vfio allows in an IOMMU group that it uses.
const HARMLESS_IN_GROUP: [&str; 3] = ["vfio-pci", "pci-stub", "pcieport"];
/// The class of a synthetic NIC on VMBus.
const NETVSC_CLASS: &str = "f8615163-df3e-46c5-913f-f2d2f965ed0e";
/// The folders in which DPDK's ice driver looks for its DDP package.
const DDP_FOLDERS: [&str; 2] = ["lib/firmware/updates/intel/ice/ddp", "lib/firmware/intel/ice/ddp"];
const INSTALLED_SCRIPT: &str = "usr/share/tidemark/nic";
pub(crate) const DEFAULT_ROUTE: &str = "carries the default route; use another NIC";

/// A device on PCI or VMBus.
#[derive(Debug)]
pub(crate) struct Nic {
    /// Its name as a port.
    pub name: String,
    pub is_ethernet: bool,
    pub driver: Option<String>,
    pub node: Option<u32>,
    pub interfaces: Vec<String>,
    folder: PathBuf,
}

impl Nic {
    /// The device of a port, if the port is a NIC and the host has it.
    pub fn of(root: &Path, spec: &PortSpec) -> Option<Nic> {
        let (bus, devargs, prefix) = match spec {
            PortSpec::Pci(devargs) => ("pci", devargs, ""),
            PortSpec::Vmbus(devargs) => ("vmbus", devargs, "vmbus:"),
            _ => return None,
        };
        let folder = root.join("sys/bus").join(bus).join("devices").join(device_name(devargs));
        // virtio keeps its interfaces one level down.
        let children = entries(&folder).into_iter().filter(|name| name.starts_with("virtio"));
        let holders = children.map(|child| folder.join(child)).chain([folder.clone()]);
        let interfaces = holders.flat_map(|holder| entries(holder.join("net"))).collect();
        folder.exists().then(|| Nic {
            name: format!("{prefix}{}", device_name(devargs)),
            is_ethernet: read(folder.join("class")).starts_with("0x02")
                || read(folder.join("class_id")).contains(NETVSC_CLASS),
            driver: link_name(folder.join("driver")),
            node: read(folder.join("numa_node")).parse().ok(),
            interfaces,
            folder,
        })
    }

    /// Every NIC of the host.
    pub fn all(root: &Path) -> Vec<Nic> {
        let on = |bus| entries(root.join("sys/bus").join(bus).join("devices")).into_iter();
        let specs = on("pci").map(PortSpec::Pci).chain(on("vmbus").map(PortSpec::Vmbus));
        specs.filter_map(|spec| Nic::of(root, &spec)).filter(|nic| nic.is_ethernet).collect()
    }

    fn is_bifurcated(&self) -> bool {
        self.driver.as_deref().is_some_and(|driver| BIFURCATED.contains(&driver))
    }

    /// The MTU of the kernel's interface, which DPDK changes where it works beside the kernel's driver.
    pub fn kernel_mtu(&self) -> Option<u16> {
        let interface = self.interfaces.first().filter(|_| self.is_bifurcated())?;
        read(self.folder.join("net").join(interface).join("mtu")).parse().ok()
    }

    /// The cores of its NUMA node, if it has one.
    pub fn local_cores(&self) -> Vec<usize> {
        let list = self.node.map(|_| read(self.folder.join("local_cpulist"))).unwrap_or_default();
        let range = |item: &str| {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            Some(first.parse::<u16>().ok()?..=last.parse().ok()?)
        };
        list.split(',').filter_map(range).flatten().map(usize::from).collect()
    }

    fn id(&self, file: &str) -> Option<u16> {
        u16::from_str_radix(read(self.folder.join(file)).strip_prefix("0x")?, 16).ok()
    }

    /// Whether it is Amazon's ENA.
    pub fn is_ena(&self) -> bool {
        self.id("vendor") == Some(0x1d0f)
    }

    /// Whether it is a physical function of Intel's 800 series. 0x1889 is the series' virtual function.
    fn is_ice(&self) -> bool {
        let is_of_series = |device| {
            matches!(device, 0x124c..=0x124f | 0x12d1..=0x12de | 0x151d | 0x1591..=0x159b)
                || matches!(device, 0x1888 | 0x188a..=0x189a | 0x579c..=0x579f)
        };
        self.id("vendor") == Some(0x8086) && self.id("device").is_some_and(is_of_series)
    }

    pub fn carries_default_route(&self, root: &Path) -> bool {
        self.interfaces.iter().any(|name| sysfs::carries_default_route(root, name))
    }

    /// What keeps DPDK from using the NIC, and the remedy: a sentence whose subject is the NIC.
    pub fn obstacle(&self, root: &Path) -> Option<String> {
        match self.driver.as_deref().filter(|_| self.carries_default_route(root)) {
            Some(driver) => {
                Some(format!("is bound to the kernel driver {driver} and {DEFAULT_ROUTE}"))
            }
            None => self.other_obstacle(root),
        }
    }

    /// [`Nic::obstacle`], apart from the default route.
    pub fn other_obstacle(&self, root: &Path) -> Option<String> {
        let bind = || bind_command(root, &self.name);
        match self.driver.as_deref() {
            _ if !self.is_ethernet => {
                Some("is not a NIC; list this host's NICs with: tidemark doctor".into())
            }
            _ if self.is_bifurcated() => None,
            Some("vfio-pci") => self.group_obstacle(root),
            Some(driver) if USER_SPACE.contains(&driver) => None,
            Some(driver) => {
                Some(format!("is bound to the kernel driver {driver}; run: {}", bind()))
            }
            None => Some(format!("is bound to no driver; run: {}", bind())),
        }
    }

    /// vfio gives a process a whole IOMMU group, or nothing of it.
    fn group_obstacle(&self, root: &Path) -> Option<String> {
        let members = self.folder.join("iommu_group/devices");
        for member in entries(&members) {
            let driver = link_name(members.join(&member).join("driver"));
            if let Some(driver) = driver.filter(|it| !HARMLESS_IN_GROUP.contains(&it.as_str())) {
                return Some(format!(
                    "shares its IOMMU group with {member}, which is bound to {driver}; move the NIC to \
                     another slot, or if that is a spare NIC too, run: {}",
                    bind_command(root, &member)
                ));
            }
        }
        let group = link_name(self.folder.join("iommu_group"))?;
        let files = [format!("dev/vfio/{group}"), format!("dev/vfio/noiommu-{group}")];
        let file = files.iter().find(|file| root.join(file).exists())?;
        (!is_writable(&root.join(file)))
            .then(|| format!("is closed to this user; run as root, or run: chown $USER /{file}"))
    }

    /// What ice needs to start, unless it is told to run without RSS and offloads.
    pub fn missing_firmware(&self, root: &Path) -> Option<String> {
        let mut files = DDP_FOLDERS.iter().flat_map(|folder| entries(root.join(folder)));
        let is_package = |file: String| {
            file.starts_with("ice") && [".pkg", ".pkg.xz"].iter().any(|end| file.ends_with(end))
        };
        (self.is_ice() && !files.any(is_package)).then(|| {
            format!(
                "needs Intel's DDP package, /{}/ice.pkg; install your distribution's firmware for Intel NICs, \
                 and unpack the file if it ends in .zst",
                DDP_FOLDERS[1]
            )
        })
    }
}

/// The command that hands the NIC with this name to DPDK.
fn bind_command(root: &Path, name: &str) -> String {
    match name.strip_prefix("vmbus:") {
        Some(uuid) => format!("sudo driverctl -b vmbus set-override {uuid} uio_hv_generic"),
        None if root.join(INSTALLED_SCRIPT).exists() => {
            format!("sudo /{INSTALLED_SCRIPT} bind {name}")
        }
        None => format!("sudo scripts/nic bind {name}"),
    }
}
