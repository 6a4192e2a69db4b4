//! Reads a trial's figures and validation criteria off the results of its run.

use tidemark_apps::Counter;

use super::document::{Attempt, Criterion, Figures, Rule, Sample, Times, Trial};
use super::plan::{Case, Kind};
use super::settings::{Pace, SUSTAIN};
use crate::results::latency::Percentiles;
use crate::results::parts::Stage;
use crate::results::units::{exact, percent};
use crate::results::{Causes, Document, Measurements, Merge, Point, Series};

/// RFC 9411 §7.x.3.3.
const MOST_FAULTS: f64 = 1e-5;
const MOST_RATE_DEVIATION: f64 = 0.05;
const MOST_CONNECTIONS_DEVIATION: f64 = 0.10;
/// A load is held if it falls short by less than this share, or by less than these seconds of it.
const MOST_SHORTFALL: (f64, f64) = (0.005, 0.04);
/// A worker that had work for this share of the time may have had no more to give.
const SATURATED: f64 = 0.9;
/// Frames that are dropped for these reasons were lost to tidemark's own limits.
const OWN_DROPS: [&str; 6] =
    ["port_missed", "port_no_buffer", "tx_full", "handover_full", "table_full", "no_buffer"];

fn mean(values: impl Iterator<Item = f64> + Clone) -> f64 {
    values.clone().sum::<f64>() / values.count().max(1) as f64
}

/// The most by which any of `values` differs from their mean.
fn deviation(values: impl Iterator<Item = f64> + Clone) -> f64 {
    let mean = mean(values.clone());
    values.map(|value| (value - mean).abs()).fold(0.0, f64::max)
}

/// The figures of a stretch of time, from what the `load` and the `server` measured over it.
pub fn figures(load: &Measurements, server: &Measurements) -> Figures {
    let work = &load.work;
    let rate = |side: &Measurements, count: f64| count / side.duration_s.max(f64::MIN_POSITIVE);
    let [to_clients, to_servers] =
        [load, server].map(|side| rate(side, side.packets.layer2_bits()));
    let times =
        |it: Percentiles| Times { min: it.min / 1e3, mean: it.mean / 1e3, max: it.max / 1e3 };
    let tls_us = work.latencies.tls_us.map_or(0.0, |it| it.mean);
    Figures {
        connections_per_second: load.connections.per_second,
        transactions_per_second: work.requests.per_second,
        tls_handshakes_per_second: rate(
            load,
            work.tls.as_ref().map_or(0, |it| it.handshakes) as f64,
        ),
        concurrent_connections: load.connections.peak.unwrap_or(0) as f64,
        throughput_bps: to_clients + to_servers,
        throughput_to_clients_bps: to_clients,
        goodput_bps: work.goodput_bps.both_ways(),
        ttfb_ms: times(work.latencies.first_byte_us),
        ttlb_ms: times(work.latencies.latency_us),
        handshake_ms: (work.latencies.connect_us.mean + tls_us) / 1e3,
        retransmits: load.tcp.retransmits + server.tcp.retransmits,
    }
}

/// What a connection of the run put on the wire at layer 2, if any did its work.
pub fn bits_per_connection(run: &Document) -> Option<f64> {
    let (load, server) = (&run.measurements, &run.server.as_ref()?.measurements);
    let bits = load.packets.layer2_bits() + server.packets.layer2_bits();
    (load.work.requests.completed > 0).then(|| bits / load.connections.opened as f64)
}

/// The sustain phase of a run, at both sides.
struct Sustain<'a> {
    run: &'a Document,
    load: &'a Measurements,
    server: &'a Measurements,
    start_s: f64,
    /// The load's interval and the server's.
    points: Vec<(&'a Point, &'a Point)>,
}

impl<'a> Sustain<'a> {
    fn of(run: &'a Document) -> Option<Sustain<'a>> {
        let far = run.server.as_ref()?;
        let find = |stages: &'a [Stage]| stages.iter().find(|stage| stage.stage == SUSTAIN);
        let (load, server) = (find(&run.stages)?, &find(&far.stages)?.measurements);
        let (start_s, length) = (load.start_s, load.measurements.duration_s);
        // The last interval may be too short to judge.
        let within = |series: &'a Series| {
            series.iter().filter(move |point| {
                (start_s..start_s + length).contains(&(point.time_s - point.duration_s / 2.0))
                    && point.duration_s > (length / 4.0).min(0.5)
            })
        };
        let points = within(&run.series).zip(within(&far.series)).collect();
        Some(Sustain { run, load: &load.measurements, server, start_s, points })
    }

    fn samples(&self) -> Vec<Sample> {
        let sample = |(load, server): &(&Point, &Point)| Sample {
            time_s: ((load.time_s - self.start_s) * 1e3).round() / 1e3,
            connections_per_second: load.connections.per_second,
            transactions_per_second: load.requests.per_second,
            concurrent_connections: load.connections.open as f64,
            throughput_bps: [load, server].iter().filter_map(|side| side.layer2_rx_bps).sum(),
            ttlb_ms: load.latency().map(|it| it.p50 / 1e3),
        };
        self.points.iter().map(sample).collect()
    }

    /// All that the load counted while faults are watched for. A transaction that begins in the sustain phase
    /// may fail only after it, and 7.6 is watched from the start.
    fn watched(&self, case: &Case) -> Measurements {
        let is_whole = case.kind == Kind::ConnectionRate && case.key.is_some();
        let others = (self.run.stages.iter())
            .filter(|stage| stage.stage > SUSTAIN || (is_whole && stage.stage < SUSTAIN));
        others.fold(self.load.clone(), |mut sum, stage| {
            sum.merge(&stage.measurements);
            sum
        })
    }

    fn generator_limit(&self) -> Option<String> {
        let busiest =
            |side: fn(&(&Point, &Point)) -> Option<f64>| mean(self.points.iter().filter_map(side));
        let busy = [("load", busiest(|it| it.0.busy)), ("server", busiest(|it| it.1.busy))];
        let busy = busy.into_iter().find(|(_, busy)| *busy >= SATURATED).map(|(side, busy)| {
            format!("a worker of the {side} was busy {} of the time; add cores", percent(busy))
        });
        let dropped = OWN_DROPS.iter().find_map(|reason| {
            let count = self.load.drops.of(reason).or(self.server.drops.of(reason))?;
            Some(format!("it dropped {} frames itself, as {reason}", exact(count)))
        });
        let short = [Counter::ConnectNoPort, Counter::ConnectTableFull].into_iter();
        let short =
            short.filter_map(|cause| self.load.work.connects.errors.of(cause.name())).next();
        let short = short.map(|_| {
            "it ran out of source ports or table space; give the load more addresses".to_owned()
        });
        let paused =
            Some(paused_s(self.run)).filter(|paused| *paused > 0.05 * self.load.duration_s);
        let paused = paused.map(|time| format!("it was kept off its cores for {time:.2} s"));
        busy.or(dropped).or(short).or(paused)
    }
}

fn paused_s(run: &Document) -> f64 {
    let workers = run.workers.iter().chain(run.server.iter().flat_map(|server| &server.workers));
    workers.filter_map(|worker| worker.paused_s).fold(0.0, f64::max)
}

fn criterion(name: Rule, limit: f64, measured: f64) -> Criterion {
    let measured = measured.max(0.0);
    Criterion { name, limit, measured, held: measured < limit, out_of: None, detail: None }
}

fn faults(name: Rule, count: u64, out_of: u64, causes: &str) -> Criterion {
    let out_of = out_of.max(count);
    let detail = (count > 0).then(|| format!("{} of {}{causes}", exact(count), exact(out_of)));
    let share = count as f64 / out_of.max(1) as f64;
    Criterion { out_of: Some(out_of), detail, ..criterion(name, MOST_FAULTS, share) }
}

/// A request that had to be sent twice has failed once, and a connect that failed stands for its first request.
fn failed_transactions(watched: &Measurements, run: &Document) -> Criterion {
    let (requests, connects) = (&watched.work.requests, &watched.work.connects);
    let mut causes = connects.errors.clone();
    let own = requests.errors.seen().filter(|(cause, _)| *cause != "connect");
    let unfinished = requests.cut_off + connects.unanswered.unwrap_or(0);
    causes.merge(&Causes::from_iter(
        own.chain([("sent_twice", requests.retried), ("unfinished", unfinished)]),
    ));
    let names = Vec::from_iter(causes.seen().map(|(cause, _)| cause.replace('_', " ")));
    let count = causes.total();
    let mut criterion = faults(
        Rule::FailedTransactions,
        count,
        requests.completed + count,
        &format!(": {}", names.join(", ")),
    );
    if let Some(why) = &run.failure {
        (criterion.measured, criterion.held, criterion.detail) = (1.0, false, Some(why.clone()));
    }
    criterion
}

fn unexpected_resets(watched: &Measurements, run: &Document) -> Criterion {
    let Measurements { connections, tcp, .. } = watched;
    let harmful =
        tcp.resets_received.saturating_sub(connections.breaks.reset_at_close.unwrap_or(0));
    let forged = run.device.as_ref().map_or(0, |device| device.resets.to_load);
    // Those that were already open were there to be reset too.
    let exposed = connections.closed + connections.unopened.unwrap_or(0);
    faults(Rule::UnexpectedResets, harmful.min(forged), exposed, "")
}

/// The criteria of each test, and how many of them, from the first on, its first step requires.
fn rules(case: &Case) -> (&'static [Rule], usize) {
    use Rule::{
        ConcurrentConnectionsDeviation as C, FailedTransactions as F, ForwardingRateDeviation as T,
        LoadShortfall as H, UnexpectedResets as R,
    };
    match case.kind {
        Kind::OwnMix => (&[R, F, H], 3),
        Kind::ConnectionRate | Kind::Latency => (&[R, F, H, T, C], 5),
        Kind::Throughput => (&[F, H, T, C], 2),
        Kind::Capacity => (&[R, F, H, T], if case.key.is_some() { 3 } else { 4 }),
    }
}

/// Judges `run`, unless it ended before its sustain phase.
pub fn judge(case: &Case, attempt: Attempt, pace: Pace, run: &Document) -> Option<Trial> {
    let sustain = Sustain::of(run)?;
    let (samples, watched, length) =
        (sustain.samples(), sustain.watched(case), sustain.load.duration_s);
    let open = samples.iter().map(|sample| sample.concurrent_connections);
    let figures = Figures {
        concurrent_connections: mean(open.clone()),
        ..figures(sustain.load, sustain.server)
    };
    let (rules, required) = rules(case);
    // Traffic comes in whole connections or, where those stay open, in whole transactions. One more or less
    // in an interval is the generator's doing.
    let lumps_per_second = match case.kind {
        Kind::Capacity => figures.transactions_per_second,
        _ => pace.connection_rate,
    };
    let lumps = lumps_per_second * length / samples.len().max(1) as f64;
    let judge = |rule: &Rule| match rule {
        Rule::FailedTransactions => failed_transactions(&watched, run),
        Rule::UnexpectedResets => unexpected_resets(&watched, run),
        Rule::ForwardingRateDeviation => {
            let rates = samples.iter().map(|sample| sample.throughput_bps);
            let share = deviation(rates.clone()) / mean(rates).max(1.0);
            criterion(*rule, MOST_RATE_DEVIATION, share - 1.0 / lumps)
        }
        Rule::ConcurrentConnectionsDeviation => {
            let usual = figures.concurrent_connections.max(pace.connection_rate).max(100.0);
            criterion(*rule, MOST_CONNECTIONS_DEVIATION, deviation(open.clone()) / usual)
        }
        Rule::LoadShortfall => {
            let (asked, done) = match case.kind {
                Kind::Capacity => {
                    (f64::from(pace.connections), open.clone().fold(f64::MAX, f64::min))
                }
                _ => (pace.connection_rate * length, sustain.load.connections.closed as f64 + 1.0),
            };
            criterion(*rule, MOST_SHORTFALL.0.max(MOST_SHORTFALL.1 / length), 1.0 - done / asked)
        }
    };
    let criteria = Vec::from_iter(rules.iter().map(judge));
    let required = if attempt.step == 1 { required } else { criteria.len() };
    Some(Trial {
        attempt,
        passed: criteria[..required].iter().all(|criterion| criterion.held),
        disturbed: paused_s(run) > 0.0,
        generator_limit: sustain.generator_limit(),
        bits_per_connection: bits_per_connection(run).unwrap_or(0.0),
        criteria,
        figures,
        samples,
    })
}
