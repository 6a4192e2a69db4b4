//! Runs the reference test and each case on ports that stay open throughout.

use std::time::Duration;

use tidemark_tcp::Span;

use super::criteria::{bits_per_connection, figures, judge};
use super::document::{Attempt, Limit, Pending, Profile, Results, Suite, Test, Trial};
use super::plan::{Case, Kind, Unit};
use super::procedure::Procedure;
use super::settings::{Pace, Settings};
use super::summary::duration;
use crate::config::rfc9411::Object;
use crate::config::{Config, Progress};
use crate::error::{Error, Result};
use crate::live::Live;
use crate::output::note;
use crate::reader::Setting;
use crate::results::units::{count, percent};
use crate::results::{Document, seconds};
use crate::run::{Testbed, host};

/// The sustain phase of a search's trials, where that of the last is longer.
const SHORT_SUSTAIN: Span = Span::from_secs(30);
const LONGEST_REFERENCE: Span = Span::from_secs(10);
const REFERENCE_OBJECT: u64 = 1000;
/// A result that is this share of the reference's is too close to it to be credited to the device.
const NEAR_REFERENCE: f64 = 0.8;
/// What both ends of an open connection take, without TLS and with it, and some to spare.
const CONNECTION_BYTES: [f64; 2] = [2e3, 20e3];
/// About how many trials a search takes.
const SEARCH_TRIALS: f64 = 7.0;

pub struct Bench<'a> {
    pub settings: &'a Settings,
    pub testbed: &'a mut Testbed,
    pub results: &'a mut Results,
    /// Called after each trial.
    pub save: &'a dyn Fn(&mut Results) -> Result<()>,
}

fn sustain(settings: &Settings, is_short: bool) -> Span {
    settings.phases().sustain.min(if is_short { SHORT_SUSTAIN } else { Span::from_nanos(u64::MAX) })
}

/// The least time that `case` takes, and about the time that it takes with a search.
pub fn estimate(settings: &Settings, case: &Case) -> [Duration; 2] {
    let (phases, table) = (settings.phases(), &settings.base.rfc9411);
    let ramps = (table.connections.zip(table.connection_rate))
        .filter(|_| case.kind == Kind::Capacity)
        .map_or(0.0, |(connections, rate)| f64::from(connections) / (rate / 2.0) * 2.0);
    let around = seconds(phases.init + phases.ramp_up + phases.ramp_down) + ramps;
    let [full, short] = [false, true].map(|is_short| around + seconds(sustain(settings, is_short)));
    let search = SEARCH_TRIALS * short + if short < full { full } else { 0.0 };
    let times = match (case.kind, case.unit().target(table)) {
        (Kind::Latency, _) => [2.0 * full; 2],
        (_, Some(_)) => [2.0 * full, 2.0 * full + search],
        (_, None) => [search; 2],
    };
    times.map(|time| Duration::from_secs_f64(time.min(1e9)))
}

/// The case of the reference test that bounds `case`.
fn reference_of(case: &Case) -> Case {
    let kind = if case.gets == 1 { Kind::ConnectionRate } else { Kind::Throughput };
    Case { kind, object: Some(Object::Bytes(REFERENCE_OBJECT)), ..*case }
}

impl Bench<'_> {
    fn tell(&self, line: &str) {
        if self.settings.base.progress != Progress::Off {
            note(line);
        }
    }

    /// Runs `config` to its end. What would spoil every later trial too is an error.
    fn measure(&mut self, config: &Config) -> Result<Document> {
        host::check_memory(config)?;
        let run = self.testbed.measure(config, Live::new(config)?)?;
        if run.interrupted {
            return Err(Error::failed("a signal ended the benchmark"));
        }
        let is_called_off =
            run.measurements.duration_s < 0.01 && run.work().requests.completed == 0;
        match self.testbed.port_failure().or(run.failure.clone().filter(|_| is_called_off)) {
            Some(why) => Err(Error::failed(why)),
            None => Ok(run),
        }
    }

    fn profile(&self, case: &Case) -> Option<&Profile> {
        let key = case.key.map(|key| key.text());
        let is_same = |it: &&Profile| it.key == key && it.requests_per_connection == case.gets;
        self.results.reference.profiles.iter().find(is_same)
    }

    /// Measures what tidemark can do by itself, for each kind of traffic in `cases`.
    pub fn reference(&mut self, cases: &[Case]) -> Result<()> {
        let length =
            LONGEST_REFERENCE.min(Span::from_nanos(self.settings.phases().sustain.nanos() / 2));
        for case in cases.iter().map(reference_of) {
            if self.profile(&case).is_some() {
                continue;
            }
            let config = self.settings.reference(&case, self.testbed.ring_cores(), length)?;
            let run = self.measure(&config)?;
            let (Some(server), None) = (&run.server, &run.failure) else {
                let why = run.failure.unwrap_or_default();
                return Err(Error::failed(format!("the reference test failed: {why}")));
            };
            let mut figures = figures(&run.measurements, &server.measurements);
            // The load's counts of frames include its warm-up, which its time leaves out.
            let share = run.measurements.duration_s / server.measurements.duration_s;
            figures.throughput_bps -= figures.throughput_to_clients_bps * (1.0 - share);
            figures.throughput_to_clients_bps *= share;
            let reached = figures.of(case.unit());
            let title = format!("{}, {}", case.title(), case.variant());
            self.tell(&format!("reference, {title}: {}", case.unit().text(reached)));
            self.results.reference.profiles.push(Profile {
                key: case.key.map(|key| key.text()),
                requests_per_connection: case.gets,
                object_bytes: REFERENCE_OBJECT,
                failed_transactions: run.work().requests.failed,
                figures,
            });
            (self.save)(self.results)?;
        }
        Ok(())
    }

    /// Half of what the basis of `case` reached, or of its target if it is not in the plan.
    fn half_of_basis(&self, case: &Case) -> Result<Option<f64>, String> {
        let table = &self.settings.base.rfc9411;
        let Some(basis) = case.basis(table) else { return Ok(None) };
        let whole = match self.results.test(&basis.name()) {
            Some(test) => Some(test.figures.of(test.unit)).filter(|it| test.valid && *it > 0.0),
            None => basis.unit().target(table),
        };
        whole
            .map(|whole| Some(whole / 2.0))
            .ok_or(format!("it needs a valid result of {}", basis.name()))
    }

    fn procedure(&self, case: &Case, half: Option<f64>) -> Result<Procedure> {
        let (table, unit) = (&self.settings.base.rfc9411, case.unit());
        let own = self.profile(case).map_or(f64::MAX, |profile| profile.figures.of(unit));
        let (start, ceiling) = match unit {
            Unit::Connections => {
                let memory = host::available_memory().map_or(f64::MAX, |bytes| bytes as f64);
                let by_memory = memory / CONNECTION_BYTES[usize::from(case.key.is_some())];
                let by_time = half.unwrap_or(0.0) * 2.0 * seconds(table.phases.sustain);
                let most = (self.settings.most_connections(case)? * 0.9)
                    .min(by_memory)
                    .min(by_time)
                    .floor();
                (if self.settings.has_device() { 1000.0 } else { most }, most.max(10.0))
            }
            _ if !self.settings.has_device() => (own / 2.0, 1e12),
            Unit::ConnectionsPerSecond => (1000.0, 1e9),
            Unit::BitsPerSecond => (1e8, 1e13),
        };
        Ok(Procedure {
            unit,
            target: if case.kind == Kind::Latency { half } else { unit.target(table) },
            start,
            ceiling,
            precision: match (self.settings.has_device(), table.quick) {
                (false, _) => 0.2,
                (true, true) => 0.03,
                (true, false) => 0.01,
            },
            searches: case.kind != Kind::Latency,
            has_short_trials: table.phases.sustain > SHORT_SUSTAIN,
        })
    }

    /// What a connection of `case` puts on the wire: as the last trial that passed found, or as a few of them show.
    fn calibrate(&mut self, case: &Case, trials: &[Trial]) -> Result<f64> {
        if let Some(trial) = trials.iter().rfind(|it| it.passed && it.bits_per_connection > 0.0) {
            return Ok(trial.bits_per_connection);
        }
        let run = self.measure(&self.settings.calibration(case)?)?;
        // If nothing gets through, any guess lets the first trial show why.
        Ok(bits_per_connection(&run).unwrap_or(1e6))
    }

    fn trial(&mut self, case: &Case, attempt: Attempt, scale: f64) -> Result<Trial> {
        let pace = Pace::new(case, attempt.load, scale, sustain(self.settings, attempt.short));
        let run = self.measure(&self.settings.trial(case, pace)?)?;
        let mut trial = judge(case, attempt, pace, &run).ok_or_else(|| {
            Error::failed(
                run.failure.clone().unwrap_or("a trial ended before its sustain phase".into()),
            )
        })?;
        let own =
            self.profile(case).filter(|_| case.object.is_some() && case.kind != Kind::Capacity);
        let share = own
            .map(|own| trial.figures.transactions_per_second / own.figures.transactions_per_second);
        let near = share.filter(|share| *share >= NEAR_REFERENCE).map(|share| {
            format!(
                "its {} transactions/s are {} of the reference test's",
                count(trial.figures.transactions_per_second),
                percent(share)
            )
        });
        let alone = (!self.settings.has_device()).then(|| "there is no device".to_owned());
        trial.generator_limit = alone.or(trial.generator_limit.take()).or(near);
        Ok(trial)
    }

    /// Runs `case`, or what is left of it. `later` is about how long the cases after it take.
    pub fn run(&mut self, case: &Case, later: Duration) -> Result<()> {
        let (name, began) = (case.name(), std::time::Instant::now());
        let mut test = blank_test(case, &self.settings.calibration(case)?);
        let pending = self.results.pending.clone().filter(|pending| pending.name == name);
        let mut trials = pending.map_or(Vec::new(), |pending| pending.trials);
        self.tell(&format!(
            "{name} ({} of {})",
            self.results.tests.len() + 1,
            self.results.plan.len()
        ));
        match self.half_of_basis(case) {
            Err(why) => test.reason = Some(why),
            Ok(half) => {
                let procedure = self.procedure(case, half)?;
                while let Some(attempt) = procedure.next(&trials) {
                    let scale = match case.unit() {
                        Unit::BitsPerSecond => self.calibrate(case, &trials)?,
                        _ => half.unwrap_or(1.0),
                    };
                    let trial = self.trial(case, attempt, scale)?;
                    let left =
                        later + estimate(self.settings, case)[1].saturating_sub(began.elapsed());
                    let outcome = if trial.passed { "passed".to_owned() } else { trial.misses() };
                    self.tell(&format!(
                        "  step {} at {}: {outcome} [about {} left]",
                        attempt.step,
                        case.unit().text(attempt.load),
                        duration(left)
                    ));
                    trials.push(trial);
                    self.results.pending =
                        Some(Pending { name: name.clone(), trials: trials.clone() });
                    (self.save)(self.results)?;
                }
                fill(&mut test, &procedure, trials, self.settings.has_device());
            }
        }
        self.tell(&format!("  {}", super::summary::verdict(&test)));
        self.results.pending = None;
        self.results.tests.push(test);
        (self.save)(self.results)
    }
}

/// `case`, with what its `config` says of TLS, and with no result.
fn blank_test(case: &Case, config: &Config) -> Test {
    let tls = &config.resolved["tls"];
    let texts = |key: &str| serde_json::from_value(tls[key].clone()).unwrap_or_default();
    let suite = |key: tidemark_apps::KeyKind| Suite {
        version: tls["version"].as_str().unwrap_or_default().to_owned(),
        ciphers: texts("ciphers"),
        groups: texts("groups"),
        key: tls["cert"].as_str().map_or(key.text(), |file| format!("that of {file}")),
    };
    Test {
        section: case.section().text(),
        title: case.title(),
        variant: case.variant(),
        object_bytes: case.object.and_then(|object| object.show().as_u64()),
        requests_per_connection: config.load.requests_per_connection.unwrap_or(case.gets),
        tls: case.key.map(suite),
        unit: case.unit(),
        target: None,
        valid: false,
        limited_by: None,
        reason: None,
        criteria: Vec::new(),
        figures: Default::default(),
        samples: Vec::new(),
        trials: Vec::new(),
    }
}

fn fill(test: &mut Test, procedure: &Procedure, mut trials: Vec<Trial>, has_device: bool) {
    test.target = procedure.target;
    if let Some(found) = procedure.conclude(&trials) {
        let Trial { criteria, figures, samples, .. } = found.trial.clone();
        (test.criteria, test.figures, test.samples) = (criteria, figures, samples);
        (test.valid, test.reason) = (found.valid, found.reason);
        test.limited_by = if has_device { found.limited_by } else { Some(Limit::Generator) };
    }
    trials.iter_mut().for_each(|trial| trial.samples.clear());
    test.trials = trials;
}
