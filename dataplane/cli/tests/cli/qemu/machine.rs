//! A guest with one emulated NIC, and tidemark's runs inside it.

use std::io::Write;
use std::os::unix::net::UnixStream;

use tempfile::TempDir;

use crate::bed::{SERVICES, V4, V6, address_linux};
use crate::guest::{Guest, unpacked};
use crate::process::{Ended, shell};

pub const NIC: &str = "0000:01:00.0";
pub const HUGEPAGES: &str = "/sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages";

/// The guest, and QEMU's monitor.
pub struct Machine {
    pub guest: Guest,
    /// The PCI address that tidemark is given.
    pub port: &'static str,
    folder: TempDir,
}

impl Machine {
    /// Boots it with the NIC `device` at [`NIC`], and the kernel's `modules` for that. The host's end of
    /// the wire is `vm0`.
    pub fn boot(device: &str, modules: &str) -> Machine {
        shell("ip tuntap add vm0 mode tap");
        address_linux("vm0");
        let (root, folder) = (unpacked("qemu10").join("usr"), TempDir::new().unwrap());
        // With no offloads on the tap, the emulated NIC does all of its own work. virtio has no offloads
        // but those that it passes on to the tap.
        let qemu = format!(
            "env LD_LIBRARY_PATH={root}/lib/x86_64-linux-gnu {root}/bin/qemu-system-x86_64 \
             -L {root}/share/qemu -L {root}/share/seabios -m 1536 -smp 2 -cpu max \
             -M q35,kernel-irqchip=split -device intel-iommu,intremap=on,aw-bits=48 \
             -device pcie-root-port,id=riser,addr=5 -device {device},id=nic,netdev=wire,bus=riser,romfile= \
             -netdev tap,id=wire,ifname=vm0,script=no,downscript=no,vnet_hdr={} \
             -monitor unix:{}/monitor,server,nowait",
            if device.starts_with("virtio") { "on" } else { "off" },
            folder.path().display(),
            root = root.display(),
        );
        let guest =
            Guest::boot(&qemu, "intel_iommu=on", &format!("{modules} vfio_iommu_type1 vfio-pci"));
        Machine { guest, port: NIC, folder }
    }

    pub fn set_link(&self, state: &str) -> UnixStream {
        let mut monitor = UnixStream::connect(self.folder.path().join("monitor")).unwrap();
        writeln!(monitor, "set_link nic {state}").unwrap();
        monitor
    }

    pub fn start(&mut self, arguments: &str) {
        self.guest.run(&format!(
            "cd /tmp; rm -f status run.json; : > stderr
             (set +e; tidemark {arguments} --json run.json >stdout 2>stderr &
              echo $! >pid; wait $!; echo $? >done; mv done status) &"
        ));
    }

    pub fn await_line(&mut self, text: &str) {
        self.guest.run(&format!(
            "cd /tmp; until grep -q '{text}' stderr; do
                 if [ -e status ]; then cat stderr; exit 1; fi; sleep 0.3
             done"
        ));
    }

    pub fn finish(&mut self) -> Ended {
        let status = self.guest.run("cd /tmp; until [ -e status ]; do sleep 0.3; done; cat status");
        let [stdout, stderr, json] = ["stdout", "stderr", "run.json"]
            .map(|name| self.guest.run(&format!("cat /tmp/{name} 2>/dev/null || true")));
        eprint!("{stderr}{stdout}status {status}");
        let (status, json) = (status.trim().parse().ok(), serde_json::from_str(&json));
        Ended {
            status,
            stdout,
            stderr,
            json: json.unwrap_or_default(),
            folder: TempDir::new().unwrap(),
        }
    }

    pub fn serve(&mut self, flags: &str) {
        let (v4, v6) = (V4.addr(), V6.addr());
        self.start(&format!(
            "serve --port {} {v4} {v6} --gateway {} {SERVICES} --progress off {flags}",
            self.port, V4.linux
        ));
        self.await_line("ready");
    }

    pub fn stop(&mut self, signal: &str) -> Ended {
        self.guest.run(&format!("kill -{signal} $(cat /tmp/pid)"));
        self.finish()
    }

    #[track_caller]
    pub fn assert_refused(&mut self, flags: &str, expected: &str) {
        self.start(&format!("serve {} {SERVICES} --duration 1ms {flags}", V4.addr()));
        self.finish().assert_refused(expected);
    }
}
