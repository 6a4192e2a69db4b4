//! `doctor`: what the host lacks, and with `--port`, what a port does once it is open.

use std::fmt::Display;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use tidemark_dpdk::{Clock, Eal, Port, Queue, TxOffload, doctor};
use tidemark_stack::{App, Conn, Settings, Span, Worker, WorkerLink};

use crate::config::Mode;
use crate::config::port::PortConfig;
use crate::error::{Error, Result};
use crate::output::print;
use crate::reader::{Node, Seconds, resolve};
use crate::run::host::default_core;
use crate::signals::nap;

/// How long another host has to claim one of our addresses.
const LEAST_LISTEN: Span = Span::from_millis(300);

/// Examines the host, and then the port that `settings` describe, if there are any.
pub fn run(settings: Option<Node>) -> Result<()> {
    let request = settings.map(Request::read).transpose()?;
    let findings = doctor::examine(Path::new("/"));
    print(&findings.to_string())?;
    let is_well = match request {
        Some(request) => request.examine()?,
        None => findings.is_ready(),
    };
    is_well.then_some(()).ok_or_else(|| Error::failed("mend each lack above to use a NIC"))
}

/// Prints findings as they come, since a wait may lie between them.
struct Report {
    is_well: bool,
}

impl Report {
    fn line(&mut self, is_ok: bool, subject: &str, text: impl Display) -> Result<()> {
        self.is_well &= is_ok;
        print(&format!("{:<5} {subject:<12}  {text}\n", if is_ok { "ok" } else { "lack" }))
    }
}

/// An application with no connections, for a worker that only asks for its neighbours.
struct Bystander;

impl App for Bystander {
    type Data = ();

    fn data(&mut self, _: &mut Conn<()>, bytes: &[u8]) -> usize {
        bytes.len()
    }
}

struct Request {
    port: PortConfig,
    eal: String,
    patience: Span,
}

impl Request {
    fn read(settings: Node) -> Result<Request> {
        let (request, _) = resolve(settings, |keys| {
            let port = PortConfig::read(keys);
            if port.spec.is_none() || port.routers().next().is_some() {
                port.require_place(keys);
            }
            let Seconds(patience) = keys.get("link_timeout", Seconds(Span::from_secs(10)));
            Request { port, eal: keys.get("eal", String::new()), patience }
        })?;
        request.settings().map(|it| it.validate()).transpose().map_err(Error::usage)?;
        Ok(request)
    }

    fn settings(&self) -> Option<Settings> {
        let mut settings = (!self.port.addresses.is_empty()).then(|| self.port.settings())?;
        settings.reserve_tables = false;
        Some(settings)
    }

    /// Returns whether the port lacks nothing.
    fn examine(&self) -> Result<bool> {
        let free = [default_core(&self.port)];
        let cores = if self.port.cores.is_empty() { &free[..] } else { &self.port.cores };
        let wanted = self.port.for_dpdk(Mode::Load, cores, self.patience);
        let (eal, mut ports) = Eal::start(wanted.as_slice(), &self.eal)?;
        let (report, port) = (&mut Report { is_well: true }, &mut ports[0]);
        print("\n")?;
        report.line(
            true,
            "version",
            format!("tidemark {}, {}", env!("CARGO_PKG_VERSION"), eal.version()),
        )?;
        describe(report, port, cores.len())?;
        for notice in eal.notices().iter().chain(&port.monitor().notices()) {
            report.line(true, "note", notice)?;
        }
        let has_link = port.wait_for_link(self.patience.into());
        match (&has_link, port.link().mbps) {
            (Err(error), _) => report.line(false, "link", error),
            (_, 0) => report.line(true, "link", "up"),
            (_, mbps) => report.line(true, "link", format!("up at {mbps} Mb/s")),
        }?;
        if self.port.routers().next().is_none() {
            report.line(true, "gateway", "not asked; give --addr and --gateway")?;
        }
        if let Some(settings) = self.settings().filter(|_| has_link.is_ok()) {
            self.ask_routers(report, &settings, port.take_queues().remove(0), eal.clock())?;
        }
        eal.close(ports)?.iter().try_for_each(|warning| report.line(true, "note", warning))?;
        Ok(report.is_well)
    }

    fn ask_routers(
        &self,
        report: &mut Report,
        settings: &Settings,
        queue: Queue,
        clock: Clock,
    ) -> Result<()> {
        let began = clock.now();
        let mut worker = Worker::new(settings, WorkerLink::alone(), queue, Bystander, began)
            .map_err(Error::usage)?;
        worker.announce();
        let mut silent: Vec<IpAddr> = self.port.routers().collect();
        silent.sort();
        silent.dedup();
        let mut answers = Vec::new();
        while clock.now() - began < if silent.is_empty() { LEAST_LISTEN } else { self.patience } {
            worker.poll(clock.now());
            let mut answer = |ip| {
                worker.with_host(|_, host| host.resolve(ip)).map(|mac| answers.push((ip, mac)))
            };
            silent.retain(|ip| answer(*ip).is_none());
            nap(Duration::from_micros(200));
        }
        for (ip, mac) in answers {
            let is_fixed = settings.neighbours.contains(&(ip, mac));
            let how = if is_fixed {
                "is not asked, since --neighbour puts it at"
            } else {
                "answers from"
            };
            report.line(true, "gateway", format!("{ip} {how} {mac}"))?;
        }
        for ip in silent {
            let advice = "check the cable, VLAN and addresses, and spanning tree on the switch";
            let patience = Duration::from(self.patience);
            report.line(
                false,
                "gateway",
                format!("{ip} does not answer within {patience:?}; {advice}"),
            )?;
        }
        worker.conflict().map_or(Ok(()), |it| {
            report.line(false, "address", format!("the host at {} also claims {}", it.mac, it.ip))
        })
    }
}

fn describe(report: &mut Report, port: &Port, queues: usize) -> Result<()> {
    let (capabilities, usage) = (port.capabilities(), port.usage());
    let (name, mac, mtu) = (port.monitor().name().to_owned(), capabilities.mac, capabilities.mtu);
    report.line(true, "port", format!("{name}, Ethernet address {mac}, MTU {mtu}"))?;
    report.line(true, "driver", port.driver())?;
    report.line(true, "NUMA node", port.node().map_or("none".into(), |node| node.to_string()))?;
    let offloads = [
        ("rx checksums", usage.rx_checksums),
        ("tx checksums", capabilities.tcp_checksum),
        ("TSO", capabilities.aggregation.is_some()),
        ("LRO", usage.lro),
    ];
    let offloads =
        offloads.map(|(name, is_on)| format!("{name} {}", if is_on { "on" } else { "off" }));
    report.line(true, "offloads", offloads.join(", "))?;
    let rss = match port.rss() {
        Some(rss) => {
            format!("a key of {} bytes, and a table of {}", rss.key.len(), rss.table.len())
        }
        None if queues == 1 => "not tried with one queue; give --cores several".into(),
        None => "none that can be predicted, so workers hand frames over".into(),
    };
    report.line(true, "RSS", rss)?;
    if port.samples().is_empty() {
        report.line(true, "sample", "no frame was offered, since the port prepares none")?;
    }
    port.samples().iter().try_for_each(|(offload, is_taken): &(TxOffload, bool)| {
        let outcome = if *is_taken { "accepted" } else { "refused, and done in software" };
        report.line(true, "sample", format!("{offload}: {outcome}"))
    })
}
