//! `doctor`: what the host lacks, and with `--port`, what a port does once it is open.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use tidemark_dpdk::{Clock, Eal, Port, Queue, TxOffload, doctor};
use tidemark_stack::{App, Conflict, Conn, Mac, Settings, Span, Worker, WorkerLink};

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
        let link = port.wait_for_link(self.patience.max(LEAST_LISTEN).into()).map(|()| port.link());
        let has_link = link.as_ref().is_ok_and(|link| link.up);
        let state = match link {
            Err(error) => error.to_string(),
            Ok(link) if !link.up => {
                "no carrier; check that the other end is connected and up".into()
            }
            Ok(link) if link.mbps == 0 => "up".into(),
            Ok(link) => format!("up at {} Mb/s", link.mbps),
        };
        report.line(has_link, "link", state)?;
        if self.port.routers().next().is_none() {
            report.line(true, "gateway", "not asked; give --addr and --gateway")?;
        }
        if let Some(settings) = self.settings().filter(|_| has_link) {
            self.ask_routers(report, &settings, port.take_queues(), eal.clock())?;
        }
        eal.close(ports)?.iter().try_for_each(|warning| report.line(true, "note", warning))?;
        Ok(report.is_well)
    }

    /// Asks for the routers from our address, unless another host has that: asking would take it from there.
    fn ask_routers(
        &self,
        report: &mut Report,
        settings: &Settings,
        queues: Vec<Queue>,
        clock: Clock,
    ) -> Result<()> {
        let worker =
            |queue| Worker::new(settings, WorkerLink::alone(), queue, Bystander, clock.now());
        let workers =
            queues.into_iter().map(worker).collect::<Result<_, _>>().map_err(Error::usage)?;
        let mut station = Station { workers, clock };
        let mut conflict = station.probe();
        if conflict.is_none() {
            let (began, patience) = (clock.now(), self.patience.max(LEAST_LISTEN));
            for (ip, mac) in station.resolve(self.port.routers(), patience) {
                let text = match mac {
                    Some(mac) if settings.neighbours.contains(&(ip, mac)) => {
                        format!("{ip} is not asked, since --neighbour puts it at {mac}")
                    }
                    Some(mac) => format!("{ip} answers from {mac}"),
                    None => format!(
                        "{ip} does not answer within {:?}; check the cable, VLAN and addresses, and \
                         spanning tree on the switch",
                        Duration::from(patience)
                    ),
                };
                report.line(mac.is_some(), "gateway", text)?;
            }
            if clock.now() - began > LEAST_LISTEN {
                // Whatever kept the router silent may have dropped the probes too.
                conflict = station.probe();
            }
        }
        conflict.map_or(Ok(()), |it| {
            report.line(false, "address", format!("the host at {} also claims {}", it.mac, it.ip))
        })
    }
}

/// A worker on each queue of the port, since an answer may come to any.
struct Station {
    workers: Vec<Worker<Queue, Bystander>>,
    clock: Clock,
}

impl Station {
    fn pass(&mut self) {
        self.workers.iter_mut().for_each(|worker| _ = worker.poll(self.clock.now()));
        nap(Duration::from_micros(50));
    }

    /// Looks for another host with one of our addresses.
    fn probe(&mut self) -> Option<Conflict> {
        // Naps stretch the time that the probes take.
        let longest = self.workers.iter_mut().map(Worker::probe).max()?;
        let until = self.clock.now() + longest * 2 + LEAST_LISTEN;
        while self.clock.now() < until {
            self.pass();
        }
        self.workers.iter().find_map(Worker::conflict)
    }

    /// The Ethernet address of each of `neighbours` that answers within `patience`.
    fn resolve(
        &mut self,
        neighbours: impl Iterator<Item = IpAddr>,
        patience: Span,
    ) -> BTreeMap<IpAddr, Option<Mac>> {
        let mut answers: BTreeMap<_, _> = neighbours.map(|ip| (ip, None)).collect();
        let until = self.clock.now() + patience;
        while answers.values().any(Option::is_none) && self.clock.now() < until {
            for worker in &mut self.workers {
                worker.with_host(|_, host| {
                    answers
                        .iter_mut()
                        .for_each(|(ip, mac)| *mac = mac.or_else(|| host.resolve(*ip)))
                });
            }
            self.pass();
        }
        answers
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
