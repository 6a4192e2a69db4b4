//! The kernel's TCP: wrk against nginx, in two network namespaces joined by veth.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::{Bench, CLIENT, SERVER, Window, confirm};
use crate::probe::now;
use crate::process::{Namespace, Process, command, number_after, output};

const CONNECTIONS: u32 = 256;
/// wrk's shortest run is a second, in which the cores seldom stay put. It reports when interrupted.
const WINDOW: &str = "0.29s";

#[derive(Clone, Copy, Debug)]
pub enum Work {
    KeepAlive,
    NewConnections,
}

/// Spins whenever the core has nothing else to do, as the polling contenders do. A virtual core that
/// sleeps is slow to wake, and is often moved.
pub(super) fn keep_awake(core: usize) -> Result<Process> {
    let mut spinner = command("taskset");
    spinner.args([
        "-c",
        &core.to_string(),
        "chrt",
        "--idle",
        "0",
        "sh",
        "-c",
        "while :; do :; done",
    ]);
    Process::start("a spinner", spinner)
}

fn nginx_configuration(directives: &str) -> String {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path .;"));
    format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr;
         events {{ worker_connections 1000; multi_accept on; }}
         http {{
             access_log off; server_tokens off; keepalive_requests 1000000000; {}
             server {{
                 listen {SERVER}:80 backlog=4096;
                 location / {{ return 200 {}; }}
                 location = /status {{ stub_status; }}
                 {directives}
             }}
         }}",
        temporary.concat(),
        "x".repeat(64)
    )
}

/// nginx on the server's core, and a namespace from which the client's core reaches it.
pub(super) struct Site {
    _processes: [Process; 3],
    _server: Namespace,
    client: Namespace,
    client_core: usize,
}

impl Site {
    /// With these `directives` in nginx's server, besides its own.
    pub(super) fn start(bench: &Bench, directory: &Path, directives: &str) -> Result<Site> {
        let (server, client) = (Namespace::new()?, Namespace::new()?);
        server
            .run(&format!("ip link add bench type veth peer name bench netns {}", client.id()))?;
        for (namespace, address) in [(&server, SERVER), (&client, CLIENT)] {
            namespace.run(&format!("ip address add {address}/15 dev bench"))?;
            namespace.run("ip link set bench up")?;
        }
        std::fs::write(directory.join("nginx.conf"), nginx_configuration(directives))?;
        let mut nginx = server
            .command(&format!("taskset -c {} nginx -e stderr -c nginx.conf -p", bench.cores[0]));
        nginx.arg(directory);
        let _processes = [
            Process::start("nginx", nginx)?,
            keep_awake(bench.cores[0])?,
            keep_awake(bench.cores[1])?,
        ];
        Ok(Site { _processes, _server: server, client, client_core: bench.cores[1] })
    }

    /// A command for the client's namespace and core.
    pub(super) fn client(&self, words: &str) -> Command {
        self.client.command(&format!("taskset -c {} {words}", self.client_core))
    }

    /// The requests that nginx has had, this one included.
    pub(super) fn served(&self) -> Result<f64> {
        let status = self.client.run(&format!(
            "curl -qsSf --noproxy * -m 5 --retry 3 --retry-connrefused http://{SERVER}/status"
        ))?;
        let counts =
            status.split_once("requests").and_then(|(_, counts)| counts.split_whitespace().nth(2));
        counts.and_then(|count| count.parse().ok()).context("nginx gave no count of requests")
    }
}

pub(super) fn session(bench: &Bench, directory: &Path, work: Work) -> Result<Vec<Window>> {
    let site = Site::start(bench, directory, "")?;
    let window = |_| {
        let mut wrk = site.client(&format!(
            "timeout --preserve-status -s INT {WINDOW} wrk -t1 -c{CONNECTIONS} -d2s http://{SERVER}/"
        ));
        if matches!(work, Work::NewConnections) {
            wrk.args(["-H", "Connection: close"]);
        }
        let (before, start) = (site.served()?, now());
        let (text, end) = (output(&mut wrk)?, now());
        ensure!(!text.contains("Non-2xx"), "nginx answered with errors");
        let total = text
            .lines()
            .find(|line| line.contains("requests in"))
            .and_then(|line| number_after(line, ""));
        // The server also counts the request for its status.
        confirm(
            total.context("wrk printed no total")?,
            site.served()? - before - 1.0,
            CONNECTIONS.into(),
        )?;
        Ok(Window {
            start,
            end,
            value: number_after(&text, "Requests/sec:").context("wrk printed no rate")?,
        })
    };
    (0..3 * bench.seconds).map(window).collect()
}
