//! The EAL's command line: what the ports need, then what the user adds.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;

use super::cores;
use crate::buffer::pool::PoolSize;
use crate::error::{Error, Result};
use crate::host::nic::Nic;
use crate::host::sysfs;
use crate::{PortConfig, PortSpec};

/// How the name of an instance's files begins.
pub(crate) const PREFIX: &str = "tidemark-";

/// For the EAL itself, descriptor rings and drivers' tables.
const BASE_BYTES: u64 = 48 << 20;

/// Options that tidemark sets from its own flags, or that end the process.
const REFUSED: [(&[&str], &str); 3] = [
    (&["-l", "-c", "-s", "-S", "--lcores", "--main-lcore"], "choose cores with --cores"),
    (&["-h", "--help"], "DPDK's guide lists the EAL's options"),
    (&["--proc-type"], "each instance is a primary process of its own"),
];
/// With any of these, the user has taken charge of memory.
const MEMORY: [&str; 5] =
    ["--in-memory", "--huge-dir", "--legacy-mem", "--socket-mem", "--numa-mem"];

/// The words of `--eal`.
#[derive(Debug)]
pub(crate) struct UserArguments(Vec<String>);

impl UserArguments {
    pub fn parse(text: &str) -> Result<UserArguments> {
        let extra = UserArguments(text.split_whitespace().map(String::from).collect());
        for (options, advice) in REFUSED {
            if let Some(option) = options.iter().find(|option| extra.has(option)) {
                return Err(Error::usage(format!("--eal cannot take {option}; {advice}")));
            }
        }
        Ok(extra)
    }

    pub fn has(&self, option: &str) -> bool {
        let is_short = option.len() == 2;
        let mut rests = self.0.iter().filter_map(|word| word.strip_prefix(option));
        rests.any(|rest| is_short || rest.is_empty() || rest.starts_with('='))
    }
}

/// A command line, and what the user should know about it.
#[derive(Debug)]
pub(crate) struct Arguments {
    pub words: Vec<String>,
    pub notice: Option<String>,
}

fn uses_driver(ports: &[PortConfig], driver: &str) -> bool {
    ports
        .iter()
        .any(|port| matches!(&port.spec, PortSpec::Vdev(devargs) if devargs.starts_with(driver)))
}

/// Checks that each NIC's node has hugepages for all the NICs on it.
fn require_hugepages(root: &Path, nics: &[&PortConfig]) -> Result<()> {
    let node_of = |port: &PortConfig| Nic::of(root, &port.spec).and_then(|nic| nic.node);
    for port in nics {
        let node = node_of(port);
        let neighbours = nics.iter().filter(|other| node_of(other) == node);
        let need = BASE_BYTES + neighbours.map(|port| PoolSize::most_bytes(port)).sum::<u64>();
        let free = sysfs::free_hugepage_bytes(root, node);
        if free < need {
            let place = node.map(|node| format!(" on NUMA node {node}")).unwrap_or_default();
            return Err(Error::usage(format!(
                "port {} needs {} MB of hugepages{place}, and {} MB are free; run: {}",
                port.spec,
                need >> 20,
                free >> 20,
                sysfs::reserve_command(root, node, need - free)
            )));
        }
    }
    Ok(())
}

/// Whether this process can map a hugepage. A container may see free pages that it cannot use.
pub(crate) fn can_map_hugepage() -> bool {
    let (len, kind) = (2 << 20, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_HUGETLB);
    let mut resident = [0u8; 1];
    // SAFETY: the mapping is new and never read, and `resident` has a byte for its first page.
    unsafe {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let page = libc::mmap(
            std::ptr::null_mut(),
            len,
            access,
            kind | libc::MAP_POPULATE | libc::MAP_HUGE_2MB,
            -1,
            0,
        );
        page != libc::MAP_FAILED && {
            libc::mincore(page, 1, resident.as_mut_ptr());
            libc::munmap(page, len);
            resident[0] & 1 == 1
        }
    }
}

impl Arguments {
    /// `control` is the cores of the calling thread. `permitted` says that hugepages can be mapped.
    pub fn new(
        root: &Path,
        ports: &[PortConfig],
        control: &[usize],
        extra: &UserArguments,
        permitted: bool,
    ) -> Result<Arguments> {
        let nics: Vec<_> = ports.iter().filter(|port| port.spec.is_nic()).collect();
        let need = BASE_BYTES + ports.iter().map(PoolSize::most_bytes).sum::<u64>();
        // memif's driver insists on the files that let processes share an EAL, and hugepages must
        // then be files too.
        let shares = uses_driver(ports, "net_memif")
            || ports.iter().any(|port| matches!(port.spec, PortSpec::Memif(_)));
        let (mount, free) = (sysfs::hugetlbfs(root), sysfs::free_hugepage_bytes(root, None));
        let chosen = MEMORY.iter().any(|option| extra.has(option));
        let obstacle = if extra.has("--no-huge") || chosen {
            None
        } else if !nics.is_empty() {
            require_hugepages(root, &nics).map(|()| None)?
        } else if free < need {
            Some(format!("{} MB are free, and {} MB would be needed", free >> 20, need >> 20))
        } else if !permitted {
            Some("this process may not map them".into())
        } else {
            (shares && mount.is_none())
                .then(|| "memif needs a hugetlbfs mount that this user may write".into())
        };

        let mut words = vec!["tidemark".into(), format!("--lcores=0@({})", cores::list(control))];
        let mut add = |option: &str, value: &str| {
            if !extra.has(option) {
                words.push(option.into());
                words.extend((!value.is_empty()).then(|| value.into()));
            }
        };
        add("--file-prefix", &format!("{PREFIX}{:016x}", RandomState::new().hash_one(0)));
        if !extra.has("--telemetry") {
            add("--no-telemetry", "");
        }
        if obstacle.is_some() || extra.has("--no-huge") {
            add("--no-huge", "");
            // Buffers may not straddle a page, which wastes up to half. Unused pages cost nothing.
            add("-m", &(need >> 19).to_string());
        } else if !chosen {
            match mount.filter(|_| shares) {
                Some(mount) => [("--huge-dir", &*mount), ("--huge-unlink", "")]
                    .into_iter()
                    .for_each(|(option, value)| add(option, value)),
                None => add("--in-memory", ""),
            }
            if uses_driver(ports, "net_virtio_user") || uses_driver(ports, "virtio_user") {
                add("--single-file-segments", "");
            }
        }
        if !shares {
            add("--no-shconf", "");
        }
        let has_pci = ports.iter().any(|port| matches!(port.spec, PortSpec::Pci(_)));
        if !has_pci && !extra.has("-a") && !extra.has("--allow") {
            add("--no-pci", "");
            if nics.is_empty() {
                add("--iova-mode", "va");
            }
        }
        words.extend(nics.iter().map(|port| format!("--allow={}", port.spec)));
        words.extend_from_slice(&extra.0);
        Ok(Arguments {
            words,
            notice: obstacle.map(|why| format!("running without hugepages: {why}")),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The command line for one port, on a host with this many free hugepages and no hugetlbfs.
    fn line(spec: &str, pages: u32, extra: &str) -> Result<(String, Option<String>)> {
        let root = tempfile::tempdir().unwrap();
        let directory = root.path().join("sys/kernel/mm/hugepages/hugepages-2048kB");
        std::fs::create_dir_all(&directory).unwrap();
        for file in ["free_hugepages", "nr_hugepages"] {
            std::fs::write(directory.join(file), pages.to_string()).unwrap();
        }
        let ports = [PortConfig::new(spec.parse()?, vec![1])];
        let arguments =
            Arguments::new(root.path(), &ports, &[0], &UserArguments::parse(extra)?, true)?;
        Ok((arguments.words.join(" "), arguments.notice))
    }

    #[test]
    fn a_nic_is_refused_without_enough_hugepages() {
        let refusal = line("3b:00.0", 4, "").unwrap_err().to_string();
        assert!(
            refusal.contains("needs 100 MB of hugepages, and 8 MB are free; run: echo 260 |"),
            "{refusal}"
        );
        let (words, _) = line("3b:00.0", 512, "").unwrap();
        assert!(words.ends_with("--in-memory --no-shconf --allow=0000:3b:00.0"), "{words}");
    }

    #[test]
    fn a_vmbus_nic_hides_the_pci_bus_unless_its_vf_is_named() {
        let port = "vmbus:000d3a6e-4548-000d-3a6e-4548000d3a6e";
        let (alone, _) = line(port, 512, "").unwrap();
        assert!(alone.ends_with(&format!("--no-pci --allow={port}")), "{alone}");
        assert!(!line(port, 512, "-a 1234:00:02.0").unwrap().0.contains("--no-pci"));
    }

    #[test]
    fn a_virtual_port_does_without_hugepages_that_it_cannot_use_and_says_so() {
        for (spec, pages, used) in
            [("null", 512, true), ("null", 4, false), ("memif:@a", 512, false)]
        {
            let (words, notice) = line(spec, pages, "").unwrap();
            assert_eq!((!words.contains("--no-huge"), notice.is_none()), (used, used), "{words}");
        }
    }

    #[test]
    fn an_option_from_the_user_replaces_ours() {
        let (words, _) = line("null", 0, "-m512 --file-prefix=mine").unwrap();
        assert!(!words.contains(" -m ") && !words.contains(PREFIX), "{words}");
    }
}
