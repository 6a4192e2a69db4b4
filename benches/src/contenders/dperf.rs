//! dperf over memif. It reports once a second, so those are its windows.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::{CLIENT, SERVER, Session, Window, confirm, mac, memif_eal};
use crate::process::{Process, command, number_after};

/// dperf is paced, and reaches the rate of new connections that it is given in this many steps.
const STEPS: u32 = 10;
const TOP_RATE: u32 = 2_000_000;
/// The steps that are measured past its limit.
const OVERLOADED_STEPS: usize = 2;

#[derive(Clone, Copy, Debug)]
pub enum Work {
    /// Its default exchange, in a closed loop. It drops what its ring has no room for, so the ring's
    /// size is one of its settings.
    Http { connections: u32, slots: u32, burst: u32 },
    /// The same exchange, on a new connection each time. The first window is the last step that it kept up with.
    NewConnections,
    /// The same in a closed loop: its pace is beyond its reach, and a cap on open connections holds it back.
    Reconnecting { connections: u32 },
}

impl Work {
    fn slots_and_burst(self) -> (u32, u32) {
        match self {
            Work::Http { slots, burst, .. } => (slots, burst),
            Work::NewConnections => (16384, 32),
            Work::Reconnecting { .. } => (1024, 32),
        }
    }

    pub fn label(self) -> String {
        let (slots, burst) = self.slots_and_burst();
        format!("dperf, {slots} slots, burst {burst}")
    }

    /// The file for one end: 0 is the server and 1 the client.
    fn configuration(self, end: usize, core: usize) -> String {
        let (rate, lines) = match self {
            Work::Http { connections, .. } => (
                (5 * connections).max(10_000),
                ["keepalive 1s".into(), format!("keepalive 0us\ncc {connections}")],
            ),
            Work::NewConnections => (TOP_RATE, [String::new(), "launch_num 10".into()]),
            // A cap needs `keepalive`. The server has none, and so closes with its response all the same.
            Work::Reconnecting { connections } => (
                TOP_RATE,
                [String::new(), format!("launch_num 10\nkeepalive 1s\ncc {connections}")],
            ),
        };
        let (mode, own, peer) = [("server", SERVER, CLIENT), ("client", CLIENT, SERVER)][end];
        let pace = [String::new(), format!("cps {rate}\nwait 1\nslow_start {STEPS}")];
        // It wants a socket for each connection that it may open in two seconds.
        let addresses = (2 * rate).div_ceil(60_000);
        format!(
            "mode {mode}\ncpu {core}\nduration 900s\nport 0000:00:00.0 {own} {peer} {}\n\
             client {CLIENT} {addresses}\nserver {SERVER} 1\nlisten 80 1\ntx_burst {}\n{}\n{}\n",
            mac(1 - end),
            self.slots_and_burst().1,
            pace[end],
            lines[end]
        )
    }
}

/// One end, and the responses that it has reported so far.
struct End {
    process: Process,
    responses: f64,
    reported_at: Option<f64>,
}

impl End {
    /// The responses of its next second, and the connections that were then open.
    fn second(&mut self) -> Result<(Window, f64)> {
        let (end, text) = self.process.until("imissed")?;
        let value = number_after(&text, "http2XX").or(number_after(&text, "tcpRsp"));
        let (value, open) =
            value.zip(number_after(&text, "skCon")).context("dperf printed no counts")?;
        self.responses += value;
        let start = self.reported_at.replace(end).unwrap_or(end - 1.0);
        Ok((Window { start, end, value: value / (end - start) }, open))
    }
}

fn await_connections(client: &mut End, connections: u32) -> Result<()> {
    let mut waited = 0;
    while client.second()?.1 < 0.99 * f64::from(connections) {
        waited += 1;
        ensure!(waited <= STEPS, "dperf did not open {connections} connections");
    }
    Ok(())
}

fn ramp(client: &mut End) -> Result<Vec<Window>> {
    let mut windows = vec![client.second()?.0];
    for step in 2..=STEPS {
        let (window, _) = client.second()?;
        if window.value >= 0.97 * f64::from(TOP_RATE / STEPS * step) {
            windows.clear();
        }
        windows.push(window);
        if windows.len() > OVERLOADED_STEPS {
            break;
        }
    }
    Ok(windows)
}

pub(super) fn session(session: &Session, directory: &Path, work: Work) -> Result<Vec<Window>> {
    let bench = session.bench;
    let start = |end: usize| -> Result<End> {
        let file = directory.join(format!("{end}.conf"));
        std::fs::write(&file, work.configuration(end, bench.cores[end]))?;
        let mut dperf = command(bench.dperf.as_ref().context("there is no dperf")?);
        dperf.arg("-c").arg(file).env("RUNTIME_DIRECTORY", directory);
        dperf.env("DPERF_EAL", memif_eal(directory, end, work.slots_and_burst().0));
        let mut process = Process::start("dperf", dperf)?;
        process.until("socket allocation succeeded")?;
        Ok(End { process, responses: 0.0, reported_at: None })
    };
    let (mut server, mut client) = (start(0)?, start(1)?);
    match work {
        Work::Http { connections, .. } => await_connections(&mut client, connections)?,
        Work::Reconnecting { .. } => (0..=STEPS).try_for_each(|_| client.second().map(drop))?,
        Work::NewConnections => {}
    }
    session.join(&[&server.process, &client.process])?;
    let windows = match work {
        Work::NewConnections => ramp(&mut client)?,
        _ => (0..session.seconds).map(|_| Ok(client.second()?.0)).collect::<Result<_>>()?,
    };
    session.leave();
    // An orderly end takes five seconds, and a peer that vanishes can crash the server's driver.
    client.process.signal("STOP")?;
    let stopped = crate::probe::now();
    while server.second()?.0.end < stopped + 0.01 {}
    // It ran on for a moment after its last report, and the server counts responses that it dropped.
    confirm(client.responses, server.responses, 0.25 * client.responses)?;
    Ok(windows)
}
