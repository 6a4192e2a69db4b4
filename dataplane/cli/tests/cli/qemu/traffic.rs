//! Verified requests and bulk data on each NIC: as server and as client, in both IP versions, with jumbo
//! frames and with a VLAN.

use super::machine::{HUGEPAGES, Machine, NIC};
use crate::bed::{V4, V6, isolated};
use crate::linux::{MB, echo, echo_server};
use crate::process::{Ended, Tidemark, shell};

const TOOLS: &[&str] = &["busybox", "nstat"];
const VF: &str = "0000:01:10.0";
const ONCE: &str = "--verify --connections 4 --requests-per-connection 3 --set load.reconnect=false \
                    --duration 20s --timeout 20s --set link_timeout=20s --progress off";

/// What a NIC is expected to do.
struct Expected {
    driver: &'static str,
    cores: &'static str,
    /// The longest that it is given to cut, in KiB.
    aggregate: u64,
    has_rss: bool,
}

impl Expected {
    #[track_caller]
    fn check(&self, results: &Ended) {
        eprintln!("{}", results.field("port"));
        assert_eq!(
            (results.status, results.field("port.driver").as_str()),
            (Some(0), Some(self.driver))
        );
        let fits_two_segments = self.aggregate << 10 > 2 * results.count("port.mtu");
        assert_eq!(results.count("packets.aggregates") > 0, fits_two_segments);
        assert_eq!(results.field("port.rss"), self.has_rss);
        for counter in
            ["integrity_errors", "mbufs.leaked", "drops.bad_checksum", "drops.port_tx_error"]
        {
            assert_eq!(results.count(counter), 0, "{counter}");
        }
        let errors = shell("nstat -saz TcpInCsumErrors IpExtInCsumErrors | grep Csum");
        assert!(errors.lines().all(|line| line.split_whitespace().nth(1) == Some("0")), "{errors}");
    }

    fn carry(&self, machine: &mut Machine) {
        let (port, cores) = (machine.port, format!("--cores {}", self.cores));
        machine.guest.run(&format!("echo 400 > {HUGEPAGES}; nic bind {port}"));
        let doctor =
            format!("tidemark doctor --port {port} {cores} {} --gateway {}", V4.addr(), V4.linux);
        let report = machine.guest.run(&doctor);
        eprint!("{report}");
        assert!(report.contains("answers from") && !report.contains("refused"));

        echo_server();
        for mtu in [1500, 9000] {
            shell(&format!("ip link set vm0 mtu {mtu}; ip neigh flush dev vm0"));
            machine.serve(&format!("{cores} --mtu {mtu}"));
            for family in [V4, V6] {
                shell(&format!("ping -c 1 -w 30 -M do -s {} {}", mtu - 48, family.ours));
                (0..8).for_each(|_| echo(family.ours_at(7), 100));
                echo(family.ours_at(7), MB);
            }
            self.check(&machine.stop("TERM"));

            let targets = format!("--target {} --target {}", V4.linux_at(7), V6.linux_at(7));
            let addresses = format!("{} {}", V4.addr(), V6.addr());
            machine.start(&format!(
                "load --port {port} {cores} --mtu {mtu} {addresses} {targets} --size 100kB {ONCE}"
            ));
            let results = machine.finish();
            self.check(&results);
            assert_eq!(results.answered(), 12);
        }

        self.carry_vlan(machine, &cores);
    }

    /// Not every kernel has VLAN interfaces, so here the peer is a tidemark too.
    fn carry_vlan(&self, machine: &mut Machine, cores: &str) {
        // Nothing between virtio and a packet socket would finish its frames.
        let has_offloads = self.driver != "net_virtio";
        machine.serve(&format!("{cores} --vlan 42 --set offloads={has_offloads}"));
        let ours = "--port af_packet:vm0 --vlan 42 --addr 198.18.0.9/24 --addr 2001:db8::9/64";
        let targets = format!("--target {} --target {}", V4.ours_at(7), V6.ours_at(7));
        let loads = ["64", "100kB"].map(|size| {
            Tidemark::start(&format!("load {ours} {targets} --size {size} {ONCE}")).finish()
        });
        Expected { aggregate: self.aggregate * u64::from(has_offloads), ..*self }
            .check(&machine.stop("TERM"));
        assert!(loads.iter().all(|load| load.status == Some(0) && load.answered() == 12));
    }
}

#[test]
#[ignore = "it needs QEMU: make test-nic"]
fn igb() {
    let expected = Expected { driver: "net_e1000_igb", cores: "0,1", aggregate: 32, has_rss: true };
    isolated(TOOLS, || expected.carry(&mut Machine::boot("igb", "igb")));
}

#[test]
#[ignore = "it needs QEMU: make test-nic"]
fn e1000e() {
    let expected = Expected { driver: "net_e1000_em", cores: "1", aggregate: 0, has_rss: false };
    isolated(TOOLS, || expected.carry(&mut Machine::boot("e1000e", "e1000e")));
}

#[test]
#[ignore = "it needs QEMU: make test-nic"]
fn virtio_net() {
    let expected = Expected { driver: "net_virtio", cores: "1", aggregate: 63, has_rss: false };
    let device = "virtio-net-pci,disable-legacy=on,iommu_platform=on";
    isolated(TOOLS, || expected.carry(&mut Machine::boot(device, "virtio_net")));
}

#[test]
#[ignore = "it needs QEMU: make test-nic"]
fn vmxnet3() {
    let expected = Expected { driver: "net_vmxnet3", cores: "1", aggregate: 15, has_rss: false };
    isolated(TOOLS, || expected.carry(&mut Machine::boot("vmxnet3", "vmxnet3")));
}

#[test]
#[ignore = "it needs QEMU: make test-nic"]
fn igb_vf() {
    isolated(TOOLS, || {
        let mut machine = Machine::boot("igb", "igb");
        machine.guest.run(&format!(
            "echo 1 > /sys/bus/pci/devices/{NIC}/sriov_numvfs; ip link set eth0 mtu 9000 up"
        ));
        machine.port = VF;
        Expected { driver: "net_e1000_igb_vf", cores: "1", aggregate: 32, has_rss: false }
            .carry(&mut machine);
    });
}
