//! Opens the ports, and puts a worker on each of their queues.

use std::sync::{OnceLock, mpsc};
use std::thread::{self, Scope};
use std::time::SystemTime;

use tidemark_apps::{Load, Server};
use tidemark_dpdk::{Clock, Eal, Mbuf, Port, PortSpec, Queue};
use tidemark_stack::{Device, Seat, Settings, Span, Steering};

use super::crew::{Crew, Plan};
use super::ledger::Ledger;
use super::station::{Orders, Post};
use super::watch::Watch;
use crate::config::{Config, Mode, Timing};
use crate::error::{Error, Result};
use crate::output::note;

/// Starts DPDK. The port whose results are reported comes first; the demo's server follows it.
pub fn open(config: &Config, cores: &[usize]) -> Result<(Eal, Vec<Port>)> {
    let Some(port) = config.port.for_dpdk(config.mode, cores, config.timing.link_timeout) else {
        let half = cores.len() / 2;
        let (server, load) = if config.demo.paired { (cores, cores) } else { cores.split_at(half) };
        let (eal, ports) = Eal::start_pair(load, server, config.port.mtu, &config.eal)?;
        return Ok((eal, ports.into()));
    };
    let (eal, ports) = Eal::start(std::slice::from_ref(&port), &config.eal)?;
    // A memif server's link comes up with its first client.
    if !matches!(port.spec, PortSpec::Memif(_)) {
        ports[0].wait_for_link(port.patience)?;
    }
    Ok((eal, ports))
}

/// One port's workers: all loads, or all servers.
struct Side {
    settings: Settings,
    orders: Orders,
    timing: Timing,
}

impl Side {
    fn new(config: &Config, settings: Settings, timing: Timing) -> Side {
        Side { settings, orders: Orders::new(config.workers()), timing }
    }

    /// A plan for each queue of `port`. `app` is given the worker's index.
    fn plans<'a, A>(
        &'a self,
        port: &mut Port,
        seats: Vec<Seat<Mbuf>>,
        (ledger, workloads): (&mut Ledger, usize),
        app: impl Fn(usize) -> Result<A> + Send + Copy + 'a,
    ) -> Vec<(Queue, Plan<'a, A>)> {
        let plan = |(index, (queue, seat)): (usize, (Queue, _))| {
            let (post, inbox) = Post::new(&self.orders, workloads);
            ledger.enrol(queue.core(), inbox);
            let app = Box::new(move || app(index));
            (queue, Plan { settings: &self.settings, seat, app, post, timing: self.timing })
        };
        port.take_queues().into_iter().zip(seats).enumerate().map(plan).collect()
    }
}

fn seats(config: &Config, port: &Port) -> Result<Vec<Seat<Mbuf>>> {
    let workers = config.workers();
    if workers == 1 || config.mode == Mode::Demo && config.demo.paired {
        return Ok((0..workers).map(|_| Seat::alone()).collect());
    }
    let steering = match port.rss() {
        Some(rss) => Steering::new(&rss.key, rss.table.clone()).map_err(Error::usage)?,
        None => Steering::software(workers),
    };
    Ok(Seat::group(steering, workers))
}

/// A run's workers before they start.
pub struct Launch<'a> {
    config: &'a Config,
    near: Side,
    /// The demo's server.
    far: Option<Side>,
}

impl<'a> Launch<'a> {
    /// The workers that `config` asks for.
    pub fn new(config: &'a Config) -> Result<Launch<'a>> {
        let near = Side::new(config, config.settings()?, config.timing);
        let far = (config.mode == Mode::Demo).then(|| {
            let mut settings = near.settings.clone();
            settings.addresses = vec![config.demo.server()];
            settings.secret = !settings.secret;
            let endless = Span::from_nanos(u64::MAX);
            let timing =
                Timing { warmup: Span::ZERO, duration: None, interval: endless, ..config.timing };
            Side::new(config, settings, timing)
        });
        Ok(Launch { config, near, far })
    }

    /// Runs the workers to their end, on devices that `wrap` makes of the first port's queues.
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
            let crew = Crew { clock, built, start: &start };
            let spawned =
                self.spawn(scope, crew, ports, [&mut watch.ledger, &mut far_ledger], wrap);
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
            watch.follow(&self.near.orders, clock, now);
            Ok(began)
        })?;
        far_ledger.close();
        Ok((began, far_ledger))
    }

    fn spawn<'s, D: Device<Frame = Mbuf>>(
        &'s self,
        scope: &'s Scope<'s, '_>,
        crew: Crew<'s>,
        ports: &mut [Port],
        [ledger, far_ledger]: [&mut Ledger; 2],
        wrap: impl Fn(Queue) -> D + Send + Copy + 's,
    ) -> Result<()> {
        let config = self.config;
        let server = |_| Server::new(&config.services).map_err(Error::usage);
        let load = |index| Load::new(&config.load, index, config.workers()).map_err(Error::usage);
        let near_seats = seats(config, &ports[0])?;
        if config.mode == Mode::Serve {
            let servers = self.near.plans(&mut ports[0], near_seats, (ledger, 1), server);
            return servers.into_iter().try_for_each(|server| crew.spawn(scope, server, wrap));
        }
        let mix = config.load.mix.len();
        let loads = self.near.plans(&mut ports[0], near_seats, (ledger, mix), load);
        let mut servers = Vec::new();
        if let Some(far) = &self.far {
            let far_seats = seats(config, &ports[1])?;
            servers = far.plans(&mut ports[1], far_seats, (far_ledger, 1), server);
            servers.iter_mut().for_each(|(_, plan)| plan.post.leader = Some(&self.near.orders));
            if config.demo.paired {
                let mut pairs = loads.into_iter().zip(servers);
                return pairs
                    .try_for_each(|(load, server)| crew.spawn_pair(scope, load, server, wrap));
            }
        }
        servers
            .into_iter()
            .try_for_each(|server| crew.spawn(scope, server, std::convert::identity))?;
        loads.into_iter().try_for_each(|load| crew.spawn(scope, load, wrap))
    }
}

fn ready_line(config: &Config) -> String {
    use crate::reader::Setting;
    let services: Vec<_> = config.services.iter().map(Setting::text).collect();
    let addresses: Vec<_> = config.port.addresses.iter().map(Setting::text).collect();
    format!(
        "ready: {} at {} on {}",
        services.join(" "),
        addresses.join(" "),
        config.port.spec.text()
    )
}
