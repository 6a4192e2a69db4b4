//! Goodput and timeouts under random loss: tidemark beside Linux's CUBIC.
//!
//! The near end is always Linux, in a namespace whose nftables rules drop segments each way. The far
//! end is tidemark on a tap, or a second Linux on a veth. Offloads are off, so a drop takes one segment.

#![forbid(unsafe_code)]

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use tidemark_bench::process::{Namespace, Process, number_after, output};

const NEAR: &str = "198.18.0.1";
const FAR: &str = "198.18.0.2";
const PORT: u16 = 9;
/// The longest that a transfer may take, and that a socket may be silent.
const PATIENCE: Duration = Duration::from_secs(900);
/// Byte i of tidemark's streams is i modulo this.
const PERIOD: usize = 251;
const BLOCK: usize = 256 * PERIOD;

/// Measures goodput and timeouts under random loss, for tidemark and for Linux's CUBIC. Needs root.
#[derive(Parser)]
struct Options {
    /// The percentages of segments to drop each way
    #[arg(long, value_delimiter = ',', default_value = "1,5", value_parser = clap::value_parser!(u8).range(..=20))]
    loss: Vec<u8>,
    /// The size of each transfer
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    megabytes: u32,
    /// What the far end does
    #[arg(long, value_delimiter = ',', default_value = "send,recv")]
    work: Vec<Work>,
    /// The stacks to put at the far end
    #[arg(long, value_delimiter = ',', default_value = "tidemark,linux")]
    stacks: Vec<Stack>,
    /// The tidemark binary [default: the one beside this program]
    #[arg(long)]
    tidemark: Option<PathBuf>,
    /// Be this end of one transfer, on Linux's sockets
    #[arg(long, hide = true)]
    end: Option<End>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Work {
    Send,
    Recv,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Stack {
    Tidemark,
    Linux,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum End {
    Near,
    Far,
}

fn name(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

/// Sends or verifies `len` bytes of the pattern, and prints how long that and the close took.
fn be(end: End, work: Work, len: usize) -> Result<()> {
    let mut stream = if end == End::Near {
        let listener = TcpListener::bind((NEAR, PORT))?;
        println!("listening");
        listener.accept()?.0
    } else {
        TcpStream::connect((NEAR, PORT))?
    };
    stream.set_read_timeout(Some(PATIENCE))?;
    let pattern: Vec<u8> = (0..BLOCK).map(|index| (index % PERIOD) as u8).collect();
    let (start, mut buffer) = (Instant::now(), vec![0; BLOCK]);
    let sends = (end == End::Far) == (work == Work::Send);
    for size in (0..len).step_by(BLOCK).map(|done| BLOCK.min(len - done)) {
        if sends {
            stream.write_all(&pattern[..size])?;
        } else {
            stream.read_exact(&mut buffer[..size])?;
            ensure!(buffer[..size] == pattern[..size], "the data is corrupt");
        }
    }
    stream.shutdown(Shutdown::Write)?;
    if sends {
        ensure!(stream.read(&mut buffer)? == 0, "the receiver sent data");
    }
    println!("seconds {}", start.elapsed().as_secs_f64());
    Ok(())
}

/// A sender's timeouts, loss probes and retransmitted segments.
type Counts = [u64; 3];

fn linux_counts(namespace: &Namespace) -> Result<Counts> {
    let names = ["TcpExtTCPTimeouts", "TcpExtTCPLossProbes", "TcpRetransSegs"];
    let text = namespace.run(&format!("nstat -asz {}", names.join(" ")))?;
    let [rto, tlp, again] = names.map(|name| number_after(&text, name).map(|count| count as u64));
    rto.zip(tlp).zip(again).map(|((a, b), c)| [a, b, c]).context("nstat lacks a counter")
}

/// Gives Linux an address on `wire`, with CUBIC and no offloads.
fn attach(namespace: &Namespace, address: &str) -> Result<()> {
    for line in [
        "ip link set lo up",
        "ethtool -K wire tx off tso off gso off gro off",
        "ip link set wire gso_max_segs 1 txqueuelen 4096 up",
        &format!("ip address add {address}/24 dev wire noprefixroute"),
        "ip route add 198.18.0.0/24 dev wire congctl cubic",
    ] {
        namespace.run(line)?;
    }
    Ok(())
}

/// Linux tells a socket when its own segment is dropped, so those are turned aside to loopback.
fn lose(near: &Namespace, percent: u8) -> Result<()> {
    let chosen = format!("meta l4proto tcp numgen random mod 100 < {percent}");
    let rules = format!(
        "table inet loss {{ chain in {{ type filter hook input priority 0; {chosen} drop; }}; }};
         table netdev loss {{ chain out {{ type filter hook egress device wire priority 0; {chosen} fwd to lo; }}; }}"
    );
    output(near.command("nft").arg(rules)).map(drop)
}

impl Options {
    fn bytes(&self) -> usize {
        self.megabytes as usize * 1_000_000
    }

    fn linux_end(&self, namespace: &Namespace, end: End, work: Work) -> Result<Process> {
        let mut command = namespace.command("env");
        command.arg(std::env::current_exe()?).args(["--end", &name(end), "--work", &name(work)]);
        command.args(["--megabytes", &self.megabytes.to_string()]);
        Process::start("Linux's end", command)
    }

    fn run_tidemark(&self, mut command: Command, work: Work) -> Result<Counts> {
        let beside = std::env::current_exe()?.with_file_name("tidemark");
        let json = tempfile::NamedTempFile::new()?;
        let flags = format!(
            "load --port tap:wire --addr {FAR}/24 --target {NEAR}:{PORT} --connections 1 --verify \
             --workload {} --bytes {} --set load.reconnect=false --duration {}s --json",
            name(work),
            self.bytes(),
            PATIENCE.as_secs()
        );
        command.arg(self.tidemark.as_ref().unwrap_or(&beside));
        command.args(flags.split(' ')).arg(json.path());
        Process::start("tidemark", command)?.finish(PATIENCE)?;
        let results: serde_json::Value = serde_json::from_slice(&std::fs::read(json.path())?)?;
        let count = |name| results["tcp"][name].as_u64().context("tidemark's results lack a count");
        Ok([count("rto")?, count("tlp")?, count("retransmits")?])
    }

    /// The goodput in bits each second, and the sender's counts.
    fn transfer(&self, percent: u8, work: Work, stack: Stack) -> Result<(f64, Counts)> {
        let (near, far) = (Namespace::new()?, Namespace::new()?);
        match stack {
            Stack::Tidemark => near.run("ip tuntap add wire mode tap multi_queue")?,
            Stack::Linux => {
                near.run(&format!("ip link add wire type veth peer name wire netns {}", far.id()))?
            }
        };
        attach(&near, NEAR)?;
        lose(&near, percent)?;
        let mut server = self.linux_end(&near, End::Near, work)?;
        server.until("listening")?;
        let far_counts = match stack {
            Stack::Tidemark => self.run_tidemark(near.command("env"), work)?,
            Stack::Linux => {
                attach(&far, FAR)?;
                self.linux_end(&far, End::Far, work)?.finish(PATIENCE)?;
                linux_counts(&far)?
            }
        };
        let seconds = number_after(&server.until("seconds")?.1, "seconds").context("no time")?;
        let counts = if work == Work::Send { far_counts } else { linux_counts(&near)? };
        Ok((self.bytes() as f64 * 8.0 / seconds, counts))
    }
}

fn main() -> Result<()> {
    let options = Options::parse();
    if let Some(end) = options.end {
        return be(end, options.work[0], options.bytes());
    }
    println!("| loss | sender | receiver | goodput, Mb/s | RTOs | probes | retransmissions |");
    println!("|---|---|---|---|---|---|---|");
    for &percent in &options.loss {
        for &work in &options.work {
            for &stack in &options.stacks {
                let (goodput, [rto, tlp, again]) = options.transfer(percent, work, stack)?;
                let ends = match work {
                    Work::Send => format!("{} | linux", name(stack)),
                    Work::Recv => format!("linux | {}", name(stack)),
                };
                println!(
                    "| {percent}% | {ends} | {:.1} | {rto} | {tlp} | {again} |",
                    goodput / 1e6
                );
            }
        }
    }
    Ok(())
}
