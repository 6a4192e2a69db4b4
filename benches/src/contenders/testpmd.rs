//! The bare link: two testpmd processes that return each frame without reading it.

use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{LINK_SLOTS, Session, Window, confirm, memif_eal};
use crate::process::{Process, command, number_after};

const WINDOW: Duration = Duration::from_millis(200);
const IN_FLIGHT: u32 = 256;
const BURST: u32 = 32;
/// 64 bytes under Ethernet, IPv4, TCP and timestamps.
const SMALL: u32 = 130;
const FULL: u32 = 1514;

#[derive(Clone, Copy, Debug)]
pub enum Work {
    /// Small frames each second, each way.
    SmallFrames,
    /// Bits each second, each way, headers included.
    FullFrames,
    /// The mean microseconds for one small frame to go and return.
    RoundTrip,
}

/// When it answered, the frames that it has received, and their rate since it was last asked.
fn ask(end: &mut Process) -> Result<(f64, f64, f64)> {
    end.tell("show port stats 0")?;
    let (time, text) = end.until("Rx-pps:")?;
    let read =
        |label| number_after(&text, label).with_context(|| format!("testpmd printed no {label}"));
    Ok((time, read("RX-packets:")?, read("Rx-pps:")?))
}

pub(super) fn session(session: &Session, directory: &Path, work: Work) -> Result<Vec<Window>> {
    let (len, burst, frames) = match work {
        Work::SmallFrames => (SMALL, BURST, IN_FLIGHT),
        Work::FullFrames => (FULL, BURST, IN_FLIGHT),
        Work::RoundTrip => (SMALL, 1, 1),
    };
    let start = |end: usize| -> Result<Process> {
        let mut testpmd = command("dpdk-testpmd");
        testpmd
            .env("RUNTIME_DIRECTORY", directory)
            .arg(format!("--lcores=(0,1)@{}", session.bench.cores[end]));
        testpmd.args(memif_eal(directory, end, LINK_SLOTS).split(' '));
        testpmd.args(["--", "-i", "--total-num-mbufs=4096", "--no-mlockall", "--no-flush-rx"]);
        testpmd.args([format!("--txpkts={len}"), format!("--burst={burst}")]);
        let mut process = Process::start("testpmd", testpmd)?;
        ask(&mut process).map(|_| process)
    };
    let (mut server, mut client) = (start(0)?, start(1)?);
    for _ in 0..100 {
        client.tell("show port info 0")?;
        if client.until("Link status")?.1.contains("status: up") {
            break;
        }
        sleep(WINDOW / 10);
    }
    // The server can send only once the client polls, so it is the one to start the frames.
    client.tell("start")?;
    ask(&mut client)?;
    sleep(WINDOW / 10);
    server.tell(&format!("start tx_first {}", frames / burst))?;
    sleep(WINDOW);

    session.join(&[&server, &client])?;
    let (mut start, _, _) = ask(&mut server)?;
    let mut windows = Vec::new();
    for _ in 0..5 * session.seconds {
        sleep(WINDOW);
        let (end, _, rate) = ask(&mut server)?;
        ensure!(rate > 0.0, "the frames were lost");
        let value = match work {
            Work::SmallFrames => rate,
            Work::FullFrames => rate * f64::from(8 * len),
            Work::RoundTrip => 1e6 / rate,
        };
        windows.push(Window { start, end, value });
        start = end;
    }
    session.leave();
    server.tell("stop")?;
    confirm(ask(&mut server)?.1, ask(&mut client)?.1, frames.into())?;
    Ok(windows)
}
