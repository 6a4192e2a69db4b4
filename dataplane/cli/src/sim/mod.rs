//! `sim`: a scenario in virtual time, from its file to its results.

mod path;
mod scenario;

use std::cell::RefCell;
use std::rc::Rc;

pub use scenario::Scenario;
use serde_json::{Value, json};
use tidemark_apps::{Counter, Load, LoadResults, Server};
use tidemark_sim::{Delays, Direction, Report, Sample, Simulation, jain_index};
use tidemark_tcp::{Count, Instant, Span, Stats};

use crate::config::services_for;
use crate::error::{Error, Result};
use crate::output::Output;
use crate::pcap::Pcap;
use crate::reader::Setting;
use crate::results::{self, Point, Series, Tally, Window, seconds, verdict};
use crate::run::Signals;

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

    let mut document = results::heading("sim");
    document["interrupted"] = signals.arrived().into();
    document["failure"] = Value::Null;
    trial.put(&mut document);
    let captured = pcap.map(|pcap| pcap.borrow_mut().finish()).transpose();
    document["pcap"] = captured.as_ref().ok().cloned().flatten().into();
    document["config"] = scenario.resolved.clone();
    let failure = verdict::failure(&document, scenario.flows.first().map(|(_, load)| load))
        .or_else(|| scenario.thresholds.failure(&document))
        .or(captured.err().map(|error| error.to_string()));
    results::publish(document, failure, output)
}

/// What some flows have counted.
#[derive(Default)]
struct Account {
    total: Tally,
    window: Window,
}

impl Account {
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
    flows: Vec<(Account, Vec<Sample>)>,
}

impl<'a> Trial<'a> {
    fn new(scenario: &'a Scenario) -> Result<Trial<'a>> {
        let mut simulation =
            Simulation::new(&scenario.path, scenario.seed).map_err(Error::usage)?;
        for (index, (flow, load)) in scenario.flows.iter().enumerate() {
            let client = Load::new(load, 0, 1).map_err(Error::usage)?;
            let server = Server::new(&services_for(load)).map_err(Error::usage)?;
            let added = simulation.add_flow(flow, client, server);
            added.map_err(|why| Error::usage(format!("flow {index}: {why}")))?;
        }
        let flows = scenario.flows.iter().map(|_| Default::default()).collect();
        Ok(Trial {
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
            let now = cut_at.min(sample_at);
            self.simulation.run_until(now);
            if now == sample_at {
                sample_at += sample;
                for (index, (_, samples)) in self.flows.iter_mut().enumerate() {
                    samples.push(self.simulation.sample(index));
                }
            }
            let is_done =
                (0..self.flows.len()).all(|flow| self.simulation.client(flow).app().is_done());
            let is_over = now == end || is_done || signals.arrived();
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
        let (mut sum, mut open) = (Tally::default(), 0);
        for (index, (account, _)) in self.flows.iter_mut().enumerate() {
            let stats = stats(&self.simulation, index).since(&account.total.stats);
            let mut interval = Tally { stats, apps: LoadResults::new(1) };
            let load = self.simulation.client_mut(index).app_mut();
            load.swap_results(&mut interval.apps);
            open += u64::from(load.established());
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
            account.book(&interval, length.min(started), is_warmup);
            sum.add(&interval);
        }
        self.all.book(&sum, length, is_warmup);
        self.series
            .push(Point { is_warmup, ..Point::new(now - Instant::ZERO, length, open, &sum) });
    }

    fn put(&self, document: &mut Value) {
        results::put_measurements(document, &self.all.total, &self.all.window);
        let rates: Vec<f64> =
            (0..self.flows.len()).map(|flow| self.simulation.goodput(flow)).collect();
        document["jain_index"] = jain_index(&rates).into();
        document["path"] = both_ways(|way| self.simulation.report(way));
        let flows = self.flows.iter().zip(&self.scenario.flows).enumerate();
        let flows = flows.map(|(index, ((account, samples), (flow, load)))| {
            let workload = load.mix[0].workload.name();
            let mut part =
                json!({"workload": workload, "congestion": flow.client.congestion.show()});
            results::put_measurements(&mut part, &account.total, &account.window);
            part["path"] = both_ways(|way| self.simulation.flow_report(index, way));
            part["series"] = columns(samples);
            part
        });
        document["flows"] = flows.collect();
        self.series.put(document);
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

fn micros(span: Span) -> f64 {
    span.nanos() as f64 / 1e3
}

fn both_ways(report: impl Fn(Direction) -> Report) -> Value {
    let delays = |delays: &Delays| {
        let at = |share| micros(delays.quantile(share));
        json!({"mean": micros(delays.mean()), "p50": at(0.5), "p99": at(0.99), "p999": at(0.999), "max": micros(delays.max())})
    };
    let link = |report: Report| {
        let tally: Value = report.tally.iter().collect();
        json!({"tally": tally, "utilisation": report.utilisation, "queue_delay_us": delays(&report.queue_delay)})
    };
    json!({"forward": link(report(Direction::Forward)), "reverse": link(report(Direction::Reverse))})
}

/// One list for each quantity, which is far smaller than an object for each sample.
fn columns(samples: &[Sample]) -> Value {
    let column = |value: fn(&Sample) -> Value| samples.iter().map(value).collect::<Value>();
    json!({
        "time_s": column(|sample| seconds(sample.time - Instant::ZERO).into()),
        "cwnd": column(|sample| sample.cwnd.into()),
        "ssthresh": column(|sample| sample.ssthresh.into()),
        "flight": column(|sample| sample.flight.into()),
        "srtt_us": column(|sample| sample.srtt.map(micros).into()),
        "delivered": column(|sample| sample.delivered.into()),
        "queue_bytes": column(|sample| sample.queue_bytes.into()),
        "queue_delay_us": column(|sample| micros(sample.queue_delay).into()),
    })
}
