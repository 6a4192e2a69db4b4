//! The programs that are measured. A session starts a server and a client, and yields timed windows.

pub mod demo;
pub mod dperf;
pub mod link;
pub mod linux;
pub mod secure;
pub mod testpmd;
pub mod tidemark;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::process::{Process, command, output};
use crate::turns::Place;

/// The memif link that tidemark makes by default at an MTU of 1500.
const LINK_SLOTS: u32 = 1024;
const SLOT_BYTES: u32 = 1600;

const SERVER: &str = "198.18.0.1";
const CLIENT: &str = "198.18.1.1";

/// What was measured between two moments of the wall clock, in units that the row names.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub start: f64,
    pub end: f64,
    pub value: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Program {
    Tidemark,
    Testpmd,
    Dperf,
    Linux,
    H2load,
    Rustls,
}

/// A program, with the work that it does in one row.
#[derive(Clone, Debug)]
pub enum Contender {
    Tidemark(tidemark::Work, tidemark::Variant),
    /// tidemark over a link with offloads.
    Offloaded(link::Link, tidemark::Work),
    Demo {
        change: demo::Change,
        is_made: bool,
    },
    Testpmd(testpmd::Work),
    Dperf(dperf::Work),
    Linux(linux::Work),
    H2load(secure::Work),
    Rustls,
}

impl Contender {
    pub fn program(&self) -> Program {
        match self {
            Contender::Tidemark(..) | Contender::Offloaded(..) | Contender::Demo { .. } => {
                Program::Tidemark
            }
            Contender::Testpmd(_) => Program::Testpmd,
            Contender::Dperf(_) => Program::Dperf,
            Contender::Linux(_) => Program::Linux,
            Contender::H2load(_) => Program::H2load,
            Contender::Rustls => Program::Rustls,
        }
    }

    pub fn label(&self) -> String {
        match self {
            Contender::Tidemark(_, tidemark::Variant::Default) => "tidemark".into(),
            Contender::Tidemark(_, tidemark::Variant::NoEcn) => "tidemark, tcp.ecn=off".into(),
            Contender::Tidemark(_, tidemark::Variant::NoSack) => "tidemark, tcp.sack=false".into(),
            Contender::Tidemark(_, tidemark::Variant::NoHandshakeAck) => {
                "tidemark, no handshake ACK".into()
            }
            Contender::Tidemark(_, tidemark::Variant::Prefetch) => {
                "tidemark, memif_prefetch=true".into()
            }
            Contender::Demo { change, is_made: true } => change.label(),
            Contender::Demo { .. } => "the same without".into(),
            Contender::Offloaded(link, _) => link.label().into(),
            Contender::Testpmd(_) => "testpmd (the bare link)".into(),
            Contender::Dperf(work) => work.label(),
            Contender::Linux(_) => "wrk and nginx over veth".into(),
            Contender::H2load(_) => "h2load and nginx over veth".into(),
            Contender::Rustls => "rustls alone, in memory".into(),
        }
    }

    /// Whether a session raises its rate step by step, to find the highest that holds.
    pub fn searches(&self) -> bool {
        matches!(self, Contender::Dperf(dperf::Work::NewConnections))
    }
}

/// What every session shares.
#[derive(Debug)]
pub struct Bench {
    /// The server's and the client's.
    pub cores: [usize; 2],
    pub seconds: u32,
    pub tidemark: PathBuf,
    pub settings: Vec<String>,
    pub dperf: Option<PathBuf>,
}

impl Bench {
    /// Why the program cannot run here, if it cannot.
    pub fn lack(&self, program: Program) -> Option<String> {
        let fails = |script| output(command("sh").args(["-c", script])).is_err();
        let lack = match program {
            Program::Testpmd if fails("command -v dpdk-testpmd") => "dpdk-testpmd is not installed",
            Program::Dperf if self.dperf.is_none() => "there is no dperf; set DPERF to its binary",
            Program::Linux if fails("command -v wrk && command -v nginx") => {
                "wrk or nginx is not installed"
            }
            Program::H2load if fails("command -v h2load && command -v nginx") => {
                "h2load or nginx is not installed"
            }
            Program::Linux | Program::H2load if fails("unshare --net true") => {
                "nginx and its clients need root, for network namespaces"
            }
            _ => return None,
        };
        Some(lack.into())
    }
}

/// One run of one contender.
pub struct Session<'a> {
    pub bench: &'a Bench,
    /// How long it is measured.
    pub seconds: u32,
    /// Its place, if it takes turns with another.
    pub place: Option<&'a Place<'a>>,
}

impl Session<'_> {
    /// Its processes are at work, and from now on take any turns.
    fn join(&self, processes: &[&Process]) -> Result<()> {
        self.place.map_or(Ok(()), |place| place.join(processes))
    }

    /// It has been measured.
    fn leave(&self) {
        self.place.inspect(|place| place.leave());
    }

    pub fn run(&self, contender: &Contender) -> Result<Vec<Window>> {
        let directory = tempfile::tempdir()?;
        let directory = directory.path();
        let windows = match *contender {
            Contender::Tidemark(work, variant) => {
                tidemark::session(self, directory, link::Link::Memif, work, variant)
            }
            Contender::Offloaded(link, work) => {
                tidemark::session(self, directory, link, work, tidemark::Variant::Default)
            }
            Contender::Demo { change, is_made } => demo::session(self, directory, change, is_made),
            Contender::Testpmd(work) => testpmd::session(self, directory, work),
            Contender::Dperf(work) => dperf::session(self, directory, work),
            Contender::Linux(work) => linux::session(self.bench, directory, work),
            Contender::H2load(work) => secure::h2load(self.bench, directory, work),
            Contender::Rustls => secure::rustls_in_memory(self.bench, directory),
        }?;
        ensure!(windows.iter().any(|window| window.value > 0.0), "it completed nothing");
        Ok(windows)
    }
}

/// The EAL's arguments for one end of a memif link: 0 is the server and 1 the client.
fn memif_eal(directory: &Path, end: usize, slots: u32) -> String {
    let role = ["server", "client"][end];
    format!(
        "--no-huge -m 2048 --no-pci --no-telemetry --file-prefix={role} \
         --vdev=net_memif0,role={role},socket={}/memif,rsize={},bsize={SLOT_BYTES},mac={}",
        directory.display(),
        slots.ilog2(),
        mac(end)
    )
}

fn mac(end: usize) -> String {
    format!("02:00:00:00:00:0{}", end + 1)
}

/// Checks the client's count against the server's, which may be ahead by `in_flight`.
fn confirm(client: f64, server: f64, in_flight: f64) -> Result<()> {
    ensure!(
        (client..=client + in_flight).contains(&server),
        "the client counted {client} and the server {server}"
    );
    Ok(())
}
