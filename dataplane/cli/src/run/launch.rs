//! Puts a worker on each queue of the ports.

use std::sync::{OnceLock, mpsc};
use std::thread::{self, Scope};
use std::time::SystemTime;

use tidemark_apps::{Load, LoadSpec, Server};
use tidemark_dpdk::{Clock, Mbuf, Port, Queue};
use tidemark_stack::{Device, Settings, Span, Steering, WorkerLink};

use super::ledger::Ledger;
use super::mailbox::{Mailbox, Orders};
use super::ports;
use super::threads::{Plan, Threads};
use super::watch::Watch;
use crate::config::{Config, Mode, Timing};
use crate::error::{Error, Result};
use crate::output::note;

/// The workers of one or more ports: all loads, or all servers.
struct Side {
    /// For each port.
    settings: Vec<Settings>,
    orders: Orders,
    timing: Timing,
    /// Whether each worker has a link of its own, and so owns all that reaches it.
    paired: bool,
}

impl Side {
    fn new(config: &Config, settings: Vec<Settings>, timing: Timing) -> Side {
        let paired = config.mode == Mode::Demo && config.demo.paired;
        Side { settings, orders: Orders::new(config.workers()), timing, paired }
    }

    fn seats(&self, port: &Port, workers: usize) -> Result<Vec<WorkerLink<Mbuf>>> {
        if workers == 1 || self.paired {
            return Ok((0..workers).map(|_| WorkerLink::alone()).collect());
        }
        let steering = match port.rss() {
            Some(rss) => Steering::new(&rss.key, rss.table.clone()).map_err(Error::usage)?,
            None => Steering::software(workers),
        };
        Ok(WorkerLink::group(steering, workers))
    }

    /// A plan for each queue of its ports, which are the first of `ports`. `app` is given the port's
    /// index, and the worker's among those of all ports.
    fn plans<'a, A>(
        &'a self,
        ports: &mut [Port],
        (ledger, workloads): (&mut Ledger, usize),
        app: impl Fn(usize, usize) -> Result<A> + Send + Copy + 'a,
    ) -> Result<Vec<(Queue, Plan<'a, A>)>> {
        let mut plans = Vec::new();
        for (index, (port, settings)) in ports.iter_mut().zip(&self.settings).enumerate() {
            let queues = port.take_queues();
            for (seat, queue) in self.seats(port, queues.len())?.into_iter().zip(queues) {
                let (worker, (mailbox, inbox)) =
                    (plans.len(), Mailbox::new(&self.orders, workloads));
                ledger.enrol(queue.core(), inbox);
                let app = Box::new(move || app(index, worker));
                plans.push((queue, Plan { settings, seat, app, mailbox, timing: self.timing }));
            }
        }
        Ok(plans)
    }
}

/// A run's workers before they start.
pub struct Launch<'a> {
    config: &'a Config,
    near: Side,
    /// The load as each port sees it.
    loads: Vec<LoadSpec>,
    /// The demo's server.
    far: Option<Side>,
}

impl<'a> Launch<'a> {
    /// The workers that `config` asks for.
    pub fn new(config: &'a Config) -> Result<Launch<'a>> {
        let settings = config.ports().map(|port| config.settings(port)).collect::<Result<_>>()?;
        let near = Side::new(config, settings, config.timing);
        let far = (config.mode == Mode::Demo).then(|| {
            let mut settings = near.settings[0].clone();
            settings.addresses = vec![config.demo.server()];
            settings.secret = !settings.secret;
            let endless = Span::from_nanos(u64::MAX);
            let timing =
                Timing { warmup: Span::ZERO, duration: None, interval: endless, ..config.timing };
            Side::new(config, vec![settings], timing)
        });
        let loads = config.ports().map(|port| config.load_on(port)).collect();
        Ok(Launch { config, near, loads, far })
    }

    /// Runs the workers to their end, on devices that `wrap` makes of the queues of its own ports.
    /// Returns when they began, and what the demo's server counted.
    pub fn run<D: Device<Frame = Mbuf>>(
        &self,
        ports: &mut [Port],
        clock: Clock,
        watch: &mut Watch,
        wrap: impl Fn(Queue) -> D + Send + Copy,
    ) -> Result<(SystemTime, Ledger)> {
        let (start, mut far_ledger) = (OnceLock::new(), Ledger::default());
        let began = thread::scope(|scope| {
            let (built, reports) = mpsc::channel();
            let threads = Threads { clock, built, start: &start };
            let spawned =
                self.spawn(scope, threads, ports, [&mut watch.ledger, &mut far_ledger], wrap);
            if let Err(error) = spawned.and_then(|()| reports.iter().collect::<Result<()>>()) {
                start.get_or_init(|| None);
                return Err(error);
            }
            watch.await_start();
            let (began, now) = (SystemTime::now(), clock.now());
            start.get_or_init(|| Some(now));
            if self.config.mode == Mode::Serve {
                note(&ready_line(self.config));
            }
            let (links, (_running, run)) = (ports::links(self.config, ports), mpsc::channel());
            scope.spawn(|| ports::follow_links(links, run));
            watch.follow(&self.near.orders, ports, clock, now);
            Ok(began)
        })?;
        far_ledger.close();
        Ok((began, far_ledger))
    }

    fn spawn<'s, D: Device<Frame = Mbuf>>(
        &'s self,
        scope: &'s Scope<'s, '_>,
        threads: Threads<'s>,
        ports: &mut [Port],
        [ledger, far_ledger]: [&mut Ledger; 2],
        wrap: impl Fn(Queue) -> D + Send + Copy + 's,
    ) -> Result<()> {
        let config = self.config;
        let server = |_, _| Server::new(&config.services).map_err(Error::usage);
        let load = |port: usize, worker| {
            Load::new(&self.loads[port], worker, config.workers()).map_err(Error::usage)
        };
        if config.mode == Mode::Serve {
            let servers = self.near.plans(ports, (ledger, 1), server)?;
            return servers.into_iter().try_for_each(|server| threads.spawn(scope, server, wrap));
        }
        let mix = config.load.mix.len();
        let loads = self.near.plans(ports, (ledger, mix), load)?;
        let mut servers = Vec::new();
        if let Some(far) = &self.far {
            servers = far.plans(&mut ports[1..], (far_ledger, 1), server)?;
            servers.iter_mut().for_each(|(_, plan)| plan.mailbox.leader = Some(&self.near.orders));
            if config.demo.paired {
                let mut pairs = loads.into_iter().zip(servers);
                return pairs
                    .try_for_each(|(load, server)| threads.spawn_pair(scope, load, server, wrap));
            }
        }
        servers
            .into_iter()
            .try_for_each(|server| threads.spawn(scope, server, std::convert::identity))?;
        loads.into_iter().try_for_each(|load| threads.spawn(scope, load, wrap))
    }
}

fn ready_line(config: &Config) -> String {
    use crate::reader::Setting;
    let services: Vec<_> = config.services.iter().map(Setting::text).collect();
    let places = config.ports().map(|port| {
        let addresses: Vec<_> = port.addresses.iter().map(Setting::text).collect();
        format!("at {} on {}", addresses.join(" "), port.spec.text())
    });
    format!("ready: {} {}", services.join(" "), places.collect::<Vec<_>>().join(", "))
}
