//! What sysfs and procfs say about NICs and hugepages. Every path starts from a root that tests choose.

use std::ffi::CString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Drivers that hand the device to user space.
const USER_SPACE: [&str; 3] = ["vfio-pci", "uio_pci_generic", "igb_uio"];
/// Kernel drivers that DPDK works beside.
const BIFURCATED: [&str; 3] = ["mlx5_core", "mlx4_core", "mana"];

pub(crate) fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().to_owned()
}

/// The names in a directory, sorted.
pub(crate) fn entries(directory: impl AsRef<Path>) -> Vec<String> {
    let listing = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut names: Vec<_> =
        listing.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
    names.sort();
    names
}

fn link_name(path: PathBuf) -> Option<String> {
    Some(fs::read_link(path).ok()?.file_name()?.to_string_lossy().into_owned())
}

pub(crate) fn is_writable(path: &Path) -> bool {
    // SAFETY: the path is a C string.
    CString::new(path.as_os_str().as_bytes())
        .is_ok_and(|path| unsafe { libc::access(path.as_ptr(), libc::W_OK) } == 0)
}

/// A PCI device.
#[derive(Debug)]
pub(crate) struct Nic {
    pub address: String,
    pub is_ethernet: bool,
    pub driver: Option<String>,
    pub node: Option<u32>,
    pub interfaces: Vec<String>,
    group: Option<String>,
}

impl Nic {
    pub fn at(root: &Path, address: &str) -> Option<Nic> {
        let device = root.join("sys/bus/pci/devices").join(address);
        // virtio keeps its interfaces one level down.
        let children = entries(&device).into_iter().filter(|name| name.starts_with("virtio"));
        let holders = children.map(|child| device.join(child)).chain([device.clone()]);
        device.exists().then(|| Nic {
            address: address.into(),
            is_ethernet: read(device.join("class")).starts_with("0x02"),
            driver: link_name(device.join("driver")),
            node: read(device.join("numa_node")).parse().ok(),
            interfaces: holders.flat_map(|holder| entries(holder.join("net"))).collect(),
            group: link_name(device.join("iommu_group")),
        })
    }

    fn is_bifurcated(&self) -> bool {
        self.driver.as_deref().is_some_and(|driver| BIFURCATED.contains(&driver))
    }

    /// Whether a default route leaves through the NIC, or through a bond, bridge or VLAN above it.
    pub fn carries_default_route(&self, root: &Path) -> bool {
        let (v4, v6) = (read(root.join("proc/net/route")), read(root.join("proc/net/ipv6_route")));
        let routed = |name: &str| {
            v4.lines().chain(v6.lines()).any(|line| {
                match line.split_whitespace().collect::<Vec<_>>()[..] {
                    [device, "00000000", _, _, _, _, _, "00000000", ..]
                    | [_, "00", _, _, _, _, _, _, _, device] => device == name,
                    _ => false,
                }
            })
        };
        let mut names = self.interfaces.clone();
        while let Some(name) = names.pop() {
            if routed(&name) {
                return true;
            }
            let links = entries(root.join("sys/class/net").join(name));
            names.extend(
                links.iter().filter_map(|link| link.strip_prefix("upper_")).map(String::from),
            );
        }
        false
    }

    /// What keeps DPDK from using the NIC, and the remedy: a sentence whose subject is the NIC.
    pub fn obstacle(&self, root: &Path) -> Option<String> {
        let bind = format!("run: dpdk-devbind.py -b vfio-pci {}", self.address);
        match self.driver.as_deref() {
            _ if !self.is_ethernet => {
                Some("is not a NIC; list this host's NICs with: tidemark doctor".into())
            }
            _ if self.is_bifurcated() => None,
            Some("vfio-pci") => {
                let group = self.group.as_deref()?;
                let files = [group.into(), format!("noiommu-{group}")]
                    .map(|name: String| format!("dev/vfio/{name}"));
                let file = files.iter().find(|file| root.join(file).exists())?;
                (!is_writable(&root.join(file))).then(|| {
                    format!("is closed to this user; run as root, or run: chown $USER /{file}")
                })
            }
            Some(driver) if USER_SPACE.contains(&driver) => None,
            Some(driver) if self.carries_default_route(root) => Some(format!(
                "is bound to the kernel driver {driver} and carries the default route; use another NIC"
            )),
            Some(driver) => Some(format!("is bound to the kernel driver {driver}; {bind}")),
            None => Some(format!("is bound to no driver; {bind}")),
        }
    }
}

/// The bytes in free hugepages of every size, on one NUMA node or on all.
pub(crate) fn free_hugepage_bytes(root: &Path, node: Option<u32>) -> u64 {
    let local = node.map(|node| root.join(format!("sys/devices/system/node/node{node}/hugepages")));
    let directory =
        local.filter(|local| local.exists()).unwrap_or(root.join("sys/kernel/mm/hugepages"));
    let bytes = |name: String| {
        let kilobytes: u64 = name.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let count = |file| read(directory.join(&name).join(file)).parse::<u64>().unwrap_or(0);
        Some(count("free_hugepages").saturating_sub(count("resv_hugepages")) * kilobytes * 1024)
    };
    entries(&directory).into_iter().filter_map(bytes).sum()
}

/// The command that adds at least `bytes` of 2 MB hugepages to those reserved.
pub(crate) fn reserve_command(root: &Path, node: Option<u32>, bytes: u64) -> String {
    let place =
        node.map_or("sys/kernel/mm".into(), |node| format!("sys/devices/system/node/node{node}"));
    let file = format!("{place}/hugepages/hugepages-2048kB/nr_hugepages");
    let pages =
        read(root.join(&file)).parse().unwrap_or(0) + bytes.div_ceil(2 << 20).next_multiple_of(256);
    format!("echo {pages} | sudo tee /{file}")
}

/// A hugetlbfs mount that this user may write.
pub(crate) fn hugetlbfs(root: &Path) -> Option<String> {
    read(root.join("proc/mounts")).lines().find_map(|line| {
        match line.split(' ').collect::<Vec<_>>()[..] {
            [_, path, "hugetlbfs", ..] if is_writable(Path::new(path)) => Some(path.into()),
            _ => None,
        }
    })
}
