//! What sysfs and procfs say about routes and hugepages. Every path starts from a root that tests choose.

use std::ffi::CString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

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

pub(crate) fn link_name(path: PathBuf) -> Option<String> {
    Some(fs::read_link(path).ok()?.file_name()?.to_string_lossy().into_owned())
}

pub(crate) fn is_writable(path: &Path) -> bool {
    // SAFETY: the path is a C string.
    CString::new(path.as_os_str().as_bytes())
        .is_ok_and(|path| unsafe { libc::access(path.as_ptr(), libc::W_OK) } == 0)
}

/// Whether a default route leaves through the interface, or through a bond, bridge or VLAN above it.
pub(crate) fn carries_default_route(root: &Path, interface: &str) -> bool {
    let (v4, v6) = (read(root.join("proc/net/route")), read(root.join("proc/net/ipv6_route")));
    let is_routed = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [device, "00000000", _, _, _, _, _, "00000000", ..] => device == interface,
        // Loopback has the route that refuses what no other route takes.
        [_, "00", _, _, _, _, _, _, _, device] => device == interface && device != "lo",
        _ => false,
    };
    let links = entries(root.join("sys/class/net").join(interface));
    let mut uppers = links.iter().filter_map(|link| link.strip_prefix("upper_"));
    v4.lines().chain(v6.lines()).any(is_routed) || uppers.any(|it| carries_default_route(root, it))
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
