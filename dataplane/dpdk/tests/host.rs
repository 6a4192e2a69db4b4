//! `doctor` and `scripts/nic`, on a host that is made of plain files.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use tidemark_dpdk::doctor;

const NIC: &str = "0000:3b:00.0";
const DEVICE: &str = "sys/bus/pci/devices/0000:3b:00.0";
const NODE_PAGES: &str = "sys/devices/system/node/node1/hugepages/hugepages-2048kB";
const DEFAULT_V4: &str = "00000000\t010012C6\t0003\t0\t0\t0\t00000000\t0\t0\t0";

struct Host(tempfile::TempDir);

impl Host {
    /// A host with one NIC, `eth1`, on node 1. Its default route leaves through another.
    fn with_driver(driver: &str) -> Host {
        let host = Host(tempfile::tempdir().unwrap());
        for (file, text) in [
            ("class", "0x020000"),
            ("numa_node", "1"),
            ("driver_override", ""),
            ("net/eth1/mtu", "1500"),
        ] {
            host.write(&format!("{DEVICE}/{file}"), text);
        }
        host.write("sys/bus/pci/devices/0000:00:02.0/class", "0x030000");
        host.write(&format!("sys/bus/pci/drivers/{driver}/unbind"), "");
        symlink(format!("../../drivers/{driver}"), host.0.path().join(DEVICE).join("driver"))
            .unwrap();
        host.write("proc/net/route", &format!("eth0\t{DEFAULT_V4}\n"));
        host
    }

    fn write(&self, file: &str, text: &str) {
        let path = self.0.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.0.path().join(file)).unwrap()
    }

    fn lacks(&self) -> Vec<String> {
        let findings = doctor::examine(self.0.path());
        findings
            .iter()
            .filter(|found| !found.ok)
            .map(|found| format!("{}: {}", found.subject, found.text))
            .collect()
    }

    /// All that the script prints.
    fn script(&self, action: &str) -> String {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/nic");
        let output = Command::new(script)
            .args([action, NIC])
            .env("NIC_ROOT", self.0.path())
            .output()
            .unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    }
}

#[test]
fn a_bare_host_is_told_the_command_for_each_lack() {
    let host = Host::with_driver("ice");
    host.write("proc/cpuinfo", "vendor_id : GenuineIntel");
    host.write("proc/self/limits", "Max locked memory  8388608  8388608  bytes");
    let remedies = [
        "echo 256 | sudo tee /sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages",
        "intel_iommu=on",
        "modprobe vfio-pci",
        "--memlock=unlimited",
        "(eth1, NUMA node 1) is bound to the kernel driver ice; run: sudo scripts/nic bind 0000:3b:00.0",
    ];
    let lacks = host.lacks();
    assert_eq!(lacks.len(), remedies.len(), "{lacks:?}");
    assert!(lacks.iter().zip(remedies).all(|(lack, remedy)| lack.contains(remedy)), "{lacks:?}");
}

#[test]
fn a_host_is_ready_only_with_hugepages_on_the_nics_own_node() {
    let host = Host::with_driver("vfio-pci");
    host.write("sys/class/iommu/dmar0/uevent", "");
    host.write("sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages", "512");
    host.write(&format!("{NODE_PAGES}/free_hugepages"), "0");
    assert!(!doctor::examine(host.0.path()).is_ready());
    assert!(host.lacks()[0].contains(NODE_PAGES));
    host.write(&format!("{NODE_PAGES}/free_hugepages"), "512");
    assert!(doctor::examine(host.0.path()).is_ready());
}

#[test]
fn a_bifurcated_nic_needs_no_vfio_and_is_not_rebound() {
    let host = Host::with_driver("mlx5_core");
    host.write(&format!("{NODE_PAGES}/free_hugepages"), "512");
    assert!(doctor::examine(host.0.path()).is_ready());
    assert!(host.script("bind").contains("is bound to mlx5_core"));
    assert_eq!(host.read("sys/bus/pci/drivers/mlx5_core/unbind"), "");
}

#[test]
fn the_nic_under_a_default_route_is_refused_and_untouched() {
    let zero = "0".repeat(32);
    let routes = [
        ("proc/net/route", format!("eth1\t{DEFAULT_V4}\n")),
        ("proc/net/route", format!("vlan7\t{DEFAULT_V4}\n")),
        (
            "proc/net/ipv6_route",
            format!("{zero} 00 {zero} 00 {zero} 00000400 00000001 00000000 00000003 eth1\n"),
        ),
    ];
    for ((file, route), driver) in routes.iter().flat_map(|it| [(it, "ice"), (it, "mlx5_core")]) {
        let host = Host::with_driver(driver);
        host.write("sys/bus/pci/drivers/vfio-pci/bind", "");
        host.write("sys/class/net/eth1/upper_bond0", "");
        host.write("sys/class/net/bond0/upper_vlan7", "");
        host.write(file, route);
        assert!(host.script("bind").contains("carries the default route"), "{route}");
        assert_eq!(host.read(&format!("sys/bus/pci/drivers/{driver}/unbind")), "");
        assert!(
            host.lacks().last().unwrap().ends_with("carries the default route; use another NIC")
        );
    }
}

#[test]
fn a_bind_that_does_not_take_is_undone() {
    let host = Host::with_driver("ice");
    assert!(host.script("bind").contains("modprobe vfio-pci"));
    assert_eq!(host.read("sys/bus/pci/drivers/ice/unbind"), "");
    host.write("sys/bus/pci/drivers/vfio-pci/bind", "");
    assert!(host.script("bind").contains("vfio-pci did not take"));
    assert_eq!(host.read("sys/bus/pci/drivers/ice/unbind").trim(), NIC);
    assert_eq!(host.read(&format!("{DEVICE}/driver_override")), "\n");
}

#[test]
fn restoring_clears_the_override_and_probes_again() {
    let host = Host::with_driver("vfio-pci");
    host.write(&format!("{DEVICE}/driver_override"), "vfio-pci");
    host.script("restore");
    assert_eq!(host.read(&format!("{DEVICE}/driver_override")), "\n");
    assert_eq!(host.read("sys/bus/pci/drivers/vfio-pci/unbind").trim(), NIC);
    assert_eq!(host.read("sys/bus/pci/drivers_probe").trim(), NIC);
}

/// A host that lacks nothing for its NIC on vfio-pci.
fn ready_host() -> Host {
    let host = Host::with_driver("vfio-pci");
    host.write("sys/class/iommu/dmar0/uevent", "");
    host.write(&format!("{NODE_PAGES}/free_hugepages"), "512");
    assert_eq!(host.lacks(), [""; 0]);
    host
}

#[test]
fn another_port_of_the_card_in_the_same_iommu_group_must_be_bound_too() {
    let (host, other) = (ready_host(), format!("{DEVICE}/iommu_group/devices/0000:3b:00.1"));
    host.write(&format!("{other}/class"), "0x020000");
    host.write("usr/share/tidemark/nic", "");
    symlink("../ice", host.0.path().join(other).join("driver")).unwrap();
    let lack = host.lacks().pop().unwrap();
    assert!(lack.ends_with("run: sudo /usr/share/tidemark/nic bind 0000:3b:00.1"), "{lack}");
    assert!(host.script("bind").contains("0000:3b:00.1 is in the same IOMMU group"));
}

#[test]
fn an_e810_needs_its_ddp_package_and_its_vf_does_not() {
    let host = ready_host();
    host.write(&format!("{DEVICE}/vendor"), "0x8086");
    host.write(&format!("{DEVICE}/device"), "0x1889");
    assert!(host.lacks().is_empty());
    host.write(&format!("{DEVICE}/device"), "0x1592");
    host.write("lib/firmware/intel/ice/ddp/ice.pkg.zst", "");
    assert!(host.lacks()[0].contains("/lib/firmware/intel/ice/ddp/ice.pkg"));
    host.write("lib/firmware/intel/ice/ddp/ice.pkg", "");
    assert!(host.lacks().is_empty());
}

#[test]
fn an_ena_on_vfio_is_told_of_write_combining() {
    let host = ready_host();
    host.write(&format!("{DEVICE}/vendor"), "0x1d0f");
    let findings = doctor::examine(host.0.path());
    assert!(findings.is_ready() && findings.to_string().contains("write combining"));
}

#[test]
fn a_synthetic_nic_is_listed_under_the_name_of_its_port() {
    let (host, uuid) = (ready_host(), "000d3a6e-4548-000d-3a6e-4548000d3a6e");
    let class = "{f8615163-df3e-46c5-913f-f2d2f965ed0e}";
    host.write(&format!("sys/bus/vmbus/devices/{uuid}/class_id"), class);
    let lack = host.lacks().pop().unwrap();
    assert!(
        lack.starts_with(&format!("vmbus:{uuid}")) && lack.ends_with("uio_hv_generic"),
        "{lack}"
    );
}
