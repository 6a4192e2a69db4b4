//! What a host lacks for running on a NIC, and the commands that mend it. Nothing is changed.

use std::fmt;
use std::path::Path;

use super::nic::Nic;
use super::sysfs;

/// Enough for several workers on each of a few ports.
const ADVISED_HUGEPAGES: u64 = 256 << 20;

/// The result of one check.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// What was checked: `hugepages`, `iommu`, `vfio`, `memlock`, `nics`, or a NIC's address.
    pub subject: String,
    /// Whether it is fit for use.
    pub ok: bool,
    /// Its state and, if it is not fit, the remedy.
    pub text: String,
}

/// Every finding about a host. It prints as one line for each.
#[derive(Clone, Debug)]
pub struct Findings {
    host: Vec<Finding>,
    nics: Vec<Finding>,
}

impl Findings {
    /// The host's findings, then each NIC's.
    pub fn iter(&self) -> impl Iterator<Item = &Finding> {
        self.host.iter().chain(&self.nics)
    }

    /// Whether the host lacks nothing, and at least one NIC can be used.
    pub fn is_ready(&self) -> bool {
        self.host.iter().all(|finding| finding.ok) && self.nics.iter().any(|finding| finding.ok)
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Finding { subject, ok, text } in self.iter() {
            writeln!(out, "{:<5} {subject:<12}  {text}", if *ok { "ok" } else { "lack" })?;
        }
        let verdict = if self.is_ready() { "ready" } else { "not ready" };
        writeln!(out, "This host is {verdict} for a NIC. Virtual ports need none of the above.")
    }
}

fn finding(subject: &str, state: Result<String, String>) -> Finding {
    Finding { subject: subject.into(), ok: state.is_ok(), text: state.unwrap_or_else(|lack| lack) }
}

fn hugepages(root: &Path, node: Option<u32>) -> Result<String, String> {
    let free = sysfs::free_hugepage_bytes(root, node);
    let place = node.map(|node| format!(" on NUMA node {node}")).unwrap_or_default();
    let state = format!("{} MB free{place}", free >> 20);
    match ADVISED_HUGEPAGES.saturating_sub(free) {
        0 => Ok(state),
        short => Err(format!("{state}; run: {}", sysfs::reserve_command(root, node, short))),
    }
}

fn iommu(root: &Path) -> Result<String, String> {
    const WITHOUT: &str = "sys/module/vfio/parameters/enable_unsafe_noiommu_mode";
    if !sysfs::entries(root.join("sys/class/iommu")).is_empty() {
        return Ok("on".into());
    }
    if sysfs::read(root.join(WITHOUT)) == "Y" {
        return Ok("off, and vfio is allowed to work without it".into());
    }
    let intel = sysfs::read(root.join("proc/cpuinfo")).contains("GenuineIntel");
    Err(format!(
        "off; enable it in the firmware and boot with {}iommu=pt, or in a VM without one run: echo 1 | sudo tee /{WITHOUT}",
        if intel { "intel_iommu=on " } else { "" }
    ))
}

fn vfio(root: &Path) -> Result<String, String> {
    match root.join("sys/bus/pci/drivers/vfio-pci").exists() {
        true => Ok("vfio-pci is loaded".into()),
        false => Err("vfio-pci is not loaded; run: sudo modprobe vfio-pci".into()),
    }
}

/// Memory that a NIC can reach counts as locked.
fn memlock(root: &Path) -> Result<String, String> {
    const CAP_IPC_LOCK: u64 = 1 << 14;
    let value = |file: &str, label: &str| {
        let text = sysfs::read(root.join("proc/self").join(file));
        text.lines()
            .find_map(|line| line.strip_prefix(label)?.split_whitespace().next().map(String::from))
    };
    let capabilities =
        value("status", "CapEff:").and_then(|bits| u64::from_str_radix(&bits, 16).ok());
    let limit = value("limits", "Max locked memory").and_then(|bytes| bytes.parse::<u64>().ok());
    match limit.filter(|_| capabilities.unwrap_or(0) & CAP_IPC_LOCK == 0) {
        Some(bytes) if bytes < ADVISED_HUGEPAGES => Err(format!(
            "this user may lock {} MB; run as root, or run: sudo prlimit --memlock=unlimited --pid $$",
            bytes >> 20
        )),
        _ => Ok("this user may lock enough memory".into()),
    }
}

fn nic(root: &Path, nic: &Nic) -> Finding {
    let node = nic.node.map_or("no NUMA node".into(), |node| format!("NUMA node {node}"));
    let facts = [&nic.interfaces[..], &[node]].concat().join(", ");
    let driver = nic.driver.as_deref().unwrap_or_default();
    let state = match nic.obstacle(root).or_else(|| nic.missing_firmware(root)) {
        Some(lack) => Err(format!("({facts}) {lack}")),
        None if nic.is_ena() && driver == "vfio-pci" => Ok(format!(
            "({facts}) is bound to vfio-pci; ENA is slow without write combining, which mainline vfio-pci \
             lacks, so use Amazon's patch for it, or igb_uio with wc_activate=1"
        )),
        None => Ok(format!("({facts}) is bound to {driver}")),
    };
    finding(&nic.name, state)
}

/// Examines the host whose `sys`, `proc` and `dev` are under `root`, which is normally `/`.
pub fn examine(root: &Path) -> Findings {
    let nics = Nic::all(root);
    let usable: Vec<&Nic> = nics.iter().filter(|nic| nic.obstacle(root).is_none()).collect();

    let mut nodes: Vec<_> = usable.iter().map(|nic| nic.node).collect();
    nodes.sort();
    nodes.dedup();
    nodes.extend(nodes.is_empty().then_some(None));
    let mut host: Vec<_> =
        nodes.into_iter().map(|node| finding("hugepages", hugepages(root, node))).collect();
    if usable.is_empty() || usable.iter().any(|nic| nic.driver.as_deref() == Some("vfio-pci")) {
        host.extend([finding("iommu", iommu(root)), finding("vfio", vfio(root))]);
    }
    host.push(finding("memlock", memlock(root)));
    if nics.is_empty() {
        host.push(finding(
            "nics",
            Err("no PCI NIC found; try a virtual port, as in: tidemark demo".into()),
        ));
    }
    Findings { host, nics: nics.iter().map(|found| nic(root, found)).collect() }
}
