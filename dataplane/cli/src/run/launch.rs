//! Puts a worker on each queue of the ports.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::thread::{self, Scope};
use std::time::{Duration, SystemTime};

use tidemark_apps::{Load, LoadSpec};
use tidemark_dpdk::{Clock, Mbuf, Port, Queue};
use tidemark_stack::{Device, Settings, Span, Steering, WorkerLink};

use super::ledger::Ledger;
use super::links::{self, Follower, Link};
use super::mailbox::{Mailbox, Orders};
use super::next_hops::{self, NextHops};
use super::threads::{Plan, Start, Threads};
use super::watch::Watch;
use super::{ports, stages};
use crate::config::{Config, Mode, Timing};
use crate::error::{Error, Result};
use crate::flow_log::{Log, Sampler, Tap};
use crate::output::note;

/// The workers of one or more ports: all loads, or all servers.
struct Side {
    /// For each port.
    settings: Vec<Settings>,
    links: Vec<Link>,
    orders: Orders,
    timing: Timing,
    /// Whether each worker has a link of its own, and so owns all that reaches it.
    paired: bool,
    tap: Option<Tap>,
}

impl Side {
    fn new(
        config: &Config,
        settings: Vec<Settings>,
        links: Vec<Link>,
        timing: Timing,
        workers: usize,
    ) -> Side {
        let paired = config.mode == Mode::Demo && config.demo.paired;
        let stage_ends =
            if config.mode == Mode::Serve { Vec::new() } else { stages::ends(&config.load) };
        Side {
            settings,
            links,
            orders: Orders::new(workers, stage_ends),
            timing,
            paired,
            tap: None,
        }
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
                let (worker, (mut mailbox, inbox)) =
                    (plans.len(), Mailbox::new(&self.orders, workloads));
                mailbox.sampler = self.tap.clone().map(Sampler::new);
                ledger.enrol(queue.core(), inbox);
                let app = Box::new(move || app(index, worker));
                let (link, timing) = (&self.links[index], self.timing);
                plans.push((queue, Plan { settings, seat, app, mailbox, link, timing }));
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
    /// The server of a run that has both sides.
    far: Option<Side>,
}

impl<'a> Launch<'a> {
    /// The workers that `config` asks for. They sample their connections for `log`.
    pub fn new(config: &'a Config, log: Option<&Log>) -> Result<Launch<'a>> {
        let settings: Vec<_> =
            config.ports().map(|port| config.settings(port)).collect::<Result<_>>()?;
        let loads: Vec<_> = config.ports().map(|port| config.load_on(port)).collect();
        let links = config.ports().zip(&settings).zip(&loads).map(|((port, settings), load)| {
            let next_hops = match config.mode {
                Mode::Serve => NextHops::default(),
                _ => NextHops::of(port, settings, load),
            };
            Link::new(ports::is_steady(config, port), next_hops)
        });
        let links = links.collect();
        let far =
            config.mode.has_both_sides().then(|| far_side(config, &settings[0])).transpose()?;
        let serving = || log.map(|log| Tap::new(log, "serve", 1));
        let tap = match config.mode {
            Mode::Serve => serving(),
            _ => log.map(|log| Tap::new(log, "load", config.load.mix.len())),
        };
        let near =
            Side { tap, ..Side::new(config, settings, links, config.timing, config.workers()) };
        let far = far.map(|far| Side { tap: serving(), ..far });
        Ok(Launch { config, near, loads, far })
    }

    /// The link of each port, in the order of [`Config::all_ports`].
    pub fn links(&self) -> impl Iterator<Item = &Link> + Clone {
        self.near.links.iter().chain(self.far.iter().flat_map(|far| &far.links))
    }

    /// Runs the workers to their end, on devices that `wrap` makes of the queues of its own ports.
    /// Returns when they began.
    pub fn run<D: Device<Frame = Mbuf>>(
        &self,
        ports: &mut [Port],
        clock: Clock,
        watch: &mut Watch,
        wrap: impl Fn(Queue) -> D + Send + Copy,
    ) -> Result<SystemTime> {
        let start = Start::default();
        thread::scope(|scope| {
            let (built, reports) = mpsc::channel();
            let threads = Threads { clock, built, start: &start };
            let spawned =
                self.spawn(scope, threads, ports, [&mut watch.ledger, &mut watch.far], wrap);
            if let Err(error) = spawned.and_then(|()| reports.iter().collect::<Result<()>>()) {
                start.call_off();
                return Err(error);
            }
            let (stop, (_running, run)) = (&self.near.orders.stop, mpsc::channel());
            let followed =
                ports.iter().zip(self.links()).filter(|_| self.config.mode != Mode::Demo);
            let followers =
                followed.map(|(port, link)| Follower::new(port.monitor(), link)).collect();
            scope.spawn(|| links::follow(followers, run, stop));
            watch.await_start();
            start.let_ask();
            let next_hops = self.links().map(|link| &link.next_hops);
            watch.failure =
                next_hops::wait(next_hops, self.config.timing.link_timeout.into(), || {
                    watch.signals.arrived() || stop.load(Relaxed)
                })
                .err();
            stop.fetch_or(watch.failure.is_some(), Relaxed);
            let (began, now) = (SystemTime::now(), clock.now());
            start.begin(now);
            if self.config.mode == Mode::Serve {
                note(&ready_line(self.config));
            }
            watch.follow(&self.near.orders, ports, clock, now);
            Ok(began)
        })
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
        let epoch = SystemTime::now() - Duration::from_nanos(threads.clock.now().nanos());
        let server = move |_, _| config.serve.server(epoch).map_err(Error::usage);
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
            servers = far.plans(&mut ports[self.near.links.len()..], (far_ledger, 1), server)?;
            servers.iter_mut().for_each(|(_, plan)| plan.mailbox.leader = Some(&self.near.orders));
            if far.paired {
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

/// The workers that serve the run's own load. They have no warm-up, and stay for as long as the load does.
fn far_side(config: &Config, near: &Settings) -> Result<Side> {
    let (settings, links) = if config.mode == Mode::Demo {
        let mut settings = near.clone();
        (settings.addresses, settings.secret) = (vec![config.demo.server()], !near.secret);
        (vec![settings], vec![Link::default()])
    } else {
        let link = |port| Link::new(ports::is_steady(config, port), NextHops::of_server(port));
        let settings = config.serving.iter().map(|port| config.settings(port));
        (settings.collect::<Result<_>>()?, config.serving.iter().map(link).collect())
    };
    let timing = Timing { warmup: Span::ZERO, duration: None, ..config.timing };
    Ok(Side::new(config, settings, links, timing, config.serving_workers()))
}

fn ready_line(config: &Config) -> String {
    use crate::reader::Setting;
    let places = config.ports().map(|port| {
        let addresses: Vec<_> = port.addresses.iter().map(Setting::text).collect();
        format!("at {} on {}", addresses.join(" "), port.spec.text())
    });
    format!("ready: {} {}", config.serve.text(), places.collect::<Vec<_>>().join(", "))
}
