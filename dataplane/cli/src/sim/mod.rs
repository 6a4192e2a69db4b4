//! `sim`: a scenario in virtual time, from its file to its results.

mod path;
mod scenario;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

pub use scenario::Scenario;
use tidemark_apps::{Counter, Load, LoadResults, Server};
use tidemark_sim::{Simulation, jain_index};
use tidemark_tcp::{Count, Instant, Span, Stats};

use crate::config::Serve;
use crate::error::{Error, Result};
use crate::output::Output;
use crate::pcap::Pcap;
use crate::results::simulated::{Flow, Path, Samples};
use crate::results::work::Label;
use crate::results::{self, Document, Gauges, Measurements, Point, Series, Tally, Window, verdict};
use crate::signals::Signals;

/// Runs `scenario`, and reports the results.
pub fn run(scenario: &Scenario) -> Result<()> {
    let output = scenario.json.as_deref().map(Output::prepare).transpose()?;
    scenario.pcap.as_ref().map(|plan| plan.check(scenario.json.as_deref())).transpose()?;
    let mut trial = Trial::new(scenario)?;
    let pcap = scenario.pcap.as_ref().map(Pcap::create).transpose()?.map(RefCell::new).map(Rc::new);
    if let Some(pcap) = pcap.clone() {
        trial.simulation.capture(move |at, frame| pcap.borrow_mut().record(at.nanos(), frame));
    }
    let signals = Signals::catch()?;
    trial.run(&signals);

    let mut document = trial.into_document();
    document.interrupted = signals.arrived();
    let captured = pcap.map(|pcap| pcap.borrow_mut().finish()).transpose();
    document.pcap = captured.as_ref().ok().cloned().flatten();
    document.config = scenario.resolved.clone();
    document.thresholds = scenario.thresholds.judge(&document);
    // A flow that others starve, or that starts late, is a finding and no failure.
    let first = scenario.flows.first().map(|(_, load)| (&load.mix[0].workload, document.work()));
    document.failure = verdict::failure(&document, first.as_slice())
        .or_else(|| verdict::missed_thresholds(&document.thresholds))
        .or(captured.err().map(|error| error.to_string()));
    results::publish(&document, output)
}

/// What some flows have counted.
#[derive(Default)]
struct Account {
    total: Tally,
    window: Window,
}

impl Account {
    /// An account for one flow, of which there may be thousands.
    fn sparse() -> Account {
        let total = Tally { apps: LoadResults::sparse(1), ..Tally::default() };
        Account { total, window: Window::default() }
    }

    fn book(&mut self, interval: &Tally, length: Span, is_warmup: bool) {
        self.total.add(interval);
        if is_warmup { self.total.forget_requests() } else { self.window.extend(length, interval) }
    }
}

/// A scenario being run.
struct Trial<'a> {
    scenario: &'a Scenario,
    simulation: Simulation<Load, Server>,
    all: Account,
    series: Series,
    flows: Vec<(Account, Samples)>,
    /// The flows that have yet to stop, and when: the last one first.
    stops: Vec<(Instant, usize)>,
    /// The goodput of each flow that has stopped, up to then.
    stopped: BTreeMap<usize, f64>,
}

impl<'a> Trial<'a> {
    fn new(scenario: &'a Scenario) -> Result<Trial<'a>> {
        let mut simulation =
            Simulation::new(&scenario.path, scenario.seed).map_err(Error::usage)?;
        for (index, (flow, load)) in scenario.flows.iter().enumerate() {
            let mut client = Load::new(load, 0, 1).map_err(Error::usage)?;
            client.swap_results(&mut LoadResults::sparse(1));
            let server = Serve::default()
                .answering(load, scenario.tls.as_ref())
                .server(std::time::UNIX_EPOCH)
                .map_err(Error::usage)?;
            let added = simulation.add_flow(flow, client, server);
            added.map_err(|why| Error::usage(format!("flow {index}: {why}")))?;
        }
        let flows =
            scenario.flows.iter().map(|_| (Account::sparse(), Samples::default())).collect();
        let stops = scenario.roles.iter().enumerate();
        let mut stops =
            Vec::from_iter(stops.filter_map(|(flow, it)| Some((Instant::ZERO + it.stop?, flow))));
        stops.sort_by(|a, b| b.cmp(a));
        Ok(Trial {
            stops,
            stopped: BTreeMap::new(),
            scenario,
            simulation,
            all: Account::default(),
            series: Series::default(),
            flows,
        })
    }

    fn run(&mut self, signals: &Signals) {
        let Scenario { warmup, duration, sample, interval, .. } = *self.scenario;
        let (warm, end) = (Instant::ZERO + warmup, Instant::ZERO + duration);
        let (mut last_cut, mut sample_at) = (Instant::ZERO, Instant::ZERO + sample);
        loop {
            let cut_at = (last_cut + interval).min(if last_cut < warm { warm } else { end });
            let stop_at = self.stops.last().map_or(Instant::NEVER, |(at, _)| *at);
            self.simulation.run_while(cut_at.min(sample_at).min(stop_at), || !signals.arrived());
            let now = self.simulation.now();
            while let Some((_, flow)) = self.stops.pop_if(|(at, _)| *at <= now) {
                let goodput = if now > warm { self.simulation.goodput(flow) } else { 0.0 };
                self.stopped.insert(flow, goodput);
                self.simulation.client_mut(flow).app_mut().stop_as_of(now);
            }
            if now == sample_at {
                sample_at += sample;
                for (index, (_, samples)) in self.flows.iter_mut().enumerate() {
                    samples.push(self.simulation.sample(index));
                }
            }
            let is_done =
                (0..self.flows.len()).all(|flow| self.simulation.client(flow).app().is_done());
            let is_over = now == end || is_done || signals.arrived();
            if is_over {
                for flow in 0..self.flows.len() {
                    self.simulation.client_mut(flow).with_host(Load::write_off);
                }
            }
            if now == cut_at || is_over {
                self.cut(now, now - last_cut, now <= warm);
                last_cut = now;
            }
            if now == warm {
                self.simulation.begin_measurement();
            }
            if is_over {
                return;
            }
        }
    }

    fn cut(&mut self, now: Instant, length: Span, is_warmup: bool) {
        let (mut sum, mut gauges) = (Tally::default(), Gauges::default());
        for (index, (account, _)) in self.flows.iter_mut().enumerate() {
            let stats = stats(&self.simulation, index).since(&account.total.stats);
            let mut interval = Tally { stats, apps: LoadResults::sparse(1), peak: 0 };
            let client = self.simulation.client_mut(index);
            let held = Gauges::new(client.stats(), client.occupancy().connections, 0);
            let load = client.app_mut();
            load.swap_results(&mut interval.apps);
            interval.peak = load.take_peak().into();
            let (open, overdue) = (load.established().into(), load.overdue(now));
            gauges.add(Gauges { open, overdue, ..held });
            let served = self.simulation.server(index).app().counters();
            let (counters, known) =
                (&mut interval.apps.workloads[0].counters, account.total.apps.counters());
            // What the client sends is checked by the server, which keeps running totals.
            if self.scenario.flows[index].1.mix[0].workload.name() == "send" {
                for what in [Counter::IntegrityErrors, Counter::BytesVerified] {
                    counters[what] = served[what].saturating_sub(known[what]);
                }
            }
            let started = now - (Instant::ZERO + self.scenario.flows[index].0.start);
            let stop = self.scenario.roles[index].stop;
            let stopped = stop.map_or(Span::ZERO, |stop| now - (Instant::ZERO + stop));
            if stopped < length || is_warmup {
                account.book(&interval, length.min(started) - stopped, is_warmup);
            } else {
                account.total.add(&interval);
            }
            sum.add_beside(&interval);
        }
        self.all.book(&sum, length, is_warmup);
        let point = Point::new(now - Instant::ZERO, length, gauges, &sum);
        self.series.push(Point { warmup: is_warmup, ..point });
    }

    fn into_document(self) -> Document {
        let Trial { scenario, simulation, all, series, flows, stopped, .. } = self;
        let rate = |flow| stopped.get(&flow).copied().unwrap_or_else(|| simulation.goodput(flow));
        let rates: Vec<f64> = (0..flows.len()).map(rate).collect();
        let flows = flows.into_iter().zip(&scenario.flows).enumerate();
        let flows = flows.map(|(index, ((account, series), (flow, load)))| Flow {
            name: scenario.roles[index].name.clone(),
            label: Label::new(&load.mix[0].workload, &flow.client),
            measurements: Measurements::new(&account.total, &account.window),
            path: Path::new(|way| simulation.flow_report(index, way)),
            series,
        });
        Document {
            jain_index: Some(jain_index(&rates)),
            path: Some(Path::new(|way| simulation.report(way))),
            flows: flows.collect(),
            ..Document::new("sim", Measurements::new(&all.total, &all.window), series)
        }
    }
}

/// A flow's counters: the client's, and also the server's where they tell of the path. A fault that
/// both ends of a connection see counts once.
fn stats(simulation: &Simulation<Load, Server>, flow: usize) -> Stats {
    let (client, server) = (simulation.client(flow).stats(), simulation.server(flow).stats());
    let mut mirrored = Stats::default();
    for &what in Count::ALL {
        let name = what.name();
        let is_own = name.starts_with("tcp.") || name.starts_with("ecn.");
        if !is_own || name.starts_with("ecn.connections.") {
            mirrored.add(what, server[what]);
        } else if name.starts_with("ecn.faults.") {
            mirrored.add(what, server[what].min(client[what]));
        }
    }
    let mut both = server.since(&mirrored);
    both += client;
    both
}
