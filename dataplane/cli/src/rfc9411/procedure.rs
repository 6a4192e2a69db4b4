//! The three steps of a test (RFC 9411 §7.x.4). Each choice follows from the trials so far, so a test can be
//! resumed after any of them.

use super::document::{Attempt, Limit, Rule, Trial};
use super::plan::Unit;
use crate::results::units::exact;

/// No search takes more trials.
const MOST_TRIALS: usize = 40;
/// With no bound on one side yet, the load changes by this factor.
const STRIDE: f64 = 4.0;
/// A trial that should have shown this many faults, and showed none, is without them with 95% confidence.
const EXPECTED_FAULTS: f64 = 3.0;

/// What a test tries, in its own unit.
#[derive(Clone, Copy, Debug)]
pub struct Procedure {
    pub unit: Unit,
    /// With none, there is only step 3.
    pub target: Option<f64>,
    /// Where a search with no target begins, and how high it may go.
    pub start: f64,
    pub ceiling: f64,
    /// The search ends when the lowest load that failed is within this share of the highest that passed.
    pub precision: f64,
    /// Whether there is a step 3.
    pub searches: bool,
    /// Whether the search has a shorter sustain phase than the last trial must.
    pub has_short_trials: bool,
}

/// What a test has found.
pub struct Conclusion<'a> {
    /// The trial whose figures stand for the test.
    pub trial: &'a Trial,
    pub valid: bool,
    pub limited_by: Option<Limit>,
    pub reason: Option<String>,
}

/// The trials that count: all but those that were run again. Once a trial of full length has overturned a short
/// one, short trials that passed prove nothing.
fn standing(trials: &[Trial]) -> Vec<&Trial> {
    let is_overturned =
        trials.iter().any(|it| it.attempt.step == 3 && !it.attempt.short && !it.passed);
    let stands = |(index, trial): &(usize, &Trial)| {
        !(is_overturned && trial.attempt.short && trial.passed)
            && trials[index + 1..].iter().all(|later| later.attempt.load != trial.attempt.load)
    };
    trials.iter().enumerate().filter(stands).map(|(_, trial)| trial).collect()
}

/// The highest trial that passed below all that failed, and the lowest that failed.
fn bracket(trials: &[Trial]) -> (Option<&Trial>, Option<&Trial>) {
    let mut all = standing(trials);
    all.sort_by(|a, b| a.attempt.load.total_cmp(&b.attempt.load));
    let failed = all.iter().position(|trial| !trial.passed).unwrap_or(all.len());
    (all[..failed].last().copied(), all.get(failed).copied())
}

impl Procedure {
    /// The trial that comes after `trials`, unless the test is over.
    pub fn next(&self, trials: &[Trial]) -> Option<Attempt> {
        let at = |step, load| Some(Attempt { step, load, short: false });
        let tries = |attempt| trials.iter().filter(|trial| trial.attempt == attempt).count();
        match (trials.last(), self.target) {
            (None, Some(target)) => return at(1, target / 10.0),
            (Some(last), _) if !last.passed && last.disturbed && tries(last.attempt) == 1 => {
                return Some(last.attempt);
            }
            (Some(last), Some(target)) if last.attempt.step == 1 => {
                return at(2, target).filter(|_| last.passed);
            }
            (Some(last), _) if last.attempt.step == 2 && (last.passed || !self.searches) => {
                return None;
            }
            _ => {}
        }
        let (passed, failed) = bracket(trials);
        let short = self.has_short_trials
            && trials.iter().all(|it| it.attempt.step != 3 || it.attempt.short);
        match self.narrow(passed, failed).filter(|_| trials.len() < MOST_TRIALS) {
            Some(load) => Some(Attempt { step: 3, load, short }),
            None => at(3, passed.filter(|trial| trial.attempt.short)?.attempt.load),
        }
    }

    fn narrow(&self, passed: Option<&Trial>, failed: Option<&Trial>) -> Option<f64> {
        let load = |trial: &Trial| trial.attempt.load;
        let (low, failed) = match (passed.map(load), failed) {
            (None, None) => return Some(self.start.min(self.ceiling)),
            (Some(low), None) => {
                return (low < self.ceiling).then(|| self.ceiling.min(low * STRIDE));
            }
            (None, Some(failed)) => {
                return Some(load(failed) / STRIDE).filter(|next| *next > self.start / 100.0);
            }
            (Some(low), Some(failed)) => (low, failed),
        };
        let (high, step) = (load(failed), 1.0 + self.precision);
        // A device with a hard limit shows that limit while it is overloaded.
        let carried = failed.figures.of(self.unit);
        let next = match (low / step * 1.001..high * 0.95).contains(&carried) {
            true => (carried * 0.99).max(low * step),
            false => (low * high).sqrt(),
        };
        (high > low * step * 1.001).then_some(next)
    }

    /// What `trials` show, once the test is over.
    pub fn conclude<'a>(&self, trials: &'a [Trial]) -> Option<Conclusion<'a>> {
        let (passed, failed) = bracket(trials);
        let at = |trial: &Trial| {
            format!("at {}: {}", self.unit.text(trial.attempt.load), trial.misses())
        };
        let best = passed.filter(|it| it.criteria.iter().all(|criterion| criterion.held));
        let Some(failed) = failed else {
            let (limited_by, reason) = match self.target {
                Some(_) => (Limit::Target, None),
                None => (
                    Limit::Generator,
                    Some("the search goes no higher without a target".to_owned()),
                ),
            };
            return Some(Conclusion {
                trial: best?,
                valid: true,
                limited_by: Some(limited_by),
                reason,
            });
        };
        let own_limit = failed.generator_limit.as_ref();
        let reason = at(failed)
            + &own_limit.map_or(String::new(), |why| format!("; tidemark was the limit: {why}"));
        let limited_by = own_limit.map(|_| Limit::Generator);
        let invalid =
            |reason| Conclusion { trial: failed, valid: false, limited_by, reason: Some(reason) };
        Some(match best.filter(|_| self.searches) {
            None if failed.attempt.step == 1 => {
                invalid(format!("a tenth of the target failed, {reason}"))
            }
            None => invalid(reason),
            Some(best) => match too_few_to_tell(best, failed, trials) {
                Some(count) => invalid(format!(
                    "{reason}; a lower load passed, but its {} attempts are too few to show so rare a fault",
                    exact(count)
                )),
                None => Conclusion {
                    trial: best,
                    valid: true,
                    limited_by: limited_by.or(Some(Limit::Device)),
                    reason: Some(reason),
                },
            },
        })
    }
}

/// A fault that strikes one attempt in so many, whatever the load, goes unseen in a trial that is small enough.
/// Returns the attempts of `best` if that may be all that sets it apart from `failed`.
fn too_few_to_tell(best: &Trial, failed: &Trial, trials: &[Trial]) -> Option<u64> {
    let kept_up = failed.criteria.iter().all(|it| it.held || it.name != Rule::LoadShortfall);
    let counted = failed.criteria.iter().filter(|it| kept_up && !it.held && it.out_of.is_some());
    let mut sizes = counted.map(|missed| {
        let of = |trial: &Trial| {
            let criterion = trial.criteria.iter().find(|it| it.name == missed.name)?;
            Some((criterion.measured, criterion.out_of?))
        };
        let failures = trials.iter().filter(|trial| !trial.passed).filter_map(of);
        let (faults, all) = failures.fold((0.0, 0.0), |(faults, all), (share, size)| {
            (faults + share * size as f64, all + size as f64)
        });
        of(best).map(|(_, size)| size).filter(|size| *size as f64 * faults / all < EXPECTED_FAULTS)
    });
    sizes.find_map(|size| size)
}

#[cfg(test)]
mod tests {
    use super::super::document::{Criterion, Figures};
    use super::*;

    const PROCEDURE: Procedure = Procedure {
        unit: Unit::ConnectionsPerSecond,
        target: Some(10_000.0),
        start: 1000.0,
        ceiling: 1e9,
        precision: 0.01,
        searches: true,
        has_short_trials: true,
    };

    /// A trial of two seconds, in which the device carries this rate and resets so many connections.
    fn trial(attempt: Attempt, carried: f64, resets: f64) -> Trial {
        let criterion = |name, limit, measured: f64, out_of| Criterion {
            name,
            limit,
            measured,
            held: measured < limit,
            out_of,
            detail: None,
        };
        let size = attempt.load * 2.0;
        let criteria = vec![
            criterion(Rule::UnexpectedResets, 1e-5, resets / size, Some(size as u64)),
            criterion(Rule::LoadShortfall, 0.005, 1.0 - carried / attempt.load, None),
        ];
        Trial {
            attempt,
            passed: criteria.iter().all(|it| it.held),
            criteria,
            disturbed: false,
            generator_limit: None,
            bits_per_connection: 0.0,
            figures: Figures { connections_per_second: carried, ..Figures::default() },
            samples: Vec::new(),
        }
    }

    fn run(procedure: Procedure, mut device: impl FnMut(Attempt) -> Trial) -> Vec<Trial> {
        let mut trials = Vec::new();
        while let Some(attempt) = procedure.next(&trials) {
            trials.push(device(attempt));
            assert!(trials.len() <= MOST_TRIALS + 3);
        }
        trials
    }

    fn steps(trials: &[Trial]) -> Vec<(u8, f64)> {
        trials.iter().map(|trial| (trial.attempt.step, trial.attempt.load)).collect()
    }

    #[test]
    fn a_target_that_is_met_takes_two_steps() {
        let trials = run(PROCEDURE, |it| trial(it, it.load, 0.0));
        assert_eq!(steps(&trials), [(1, 1000.0), (2, 10_000.0)]);
        assert_eq!(PROCEDURE.conclude(&trials).unwrap().limited_by, Some(Limit::Target));
    }

    #[test]
    fn a_test_stops_if_a_tenth_of_its_target_fails() {
        let trials = run(PROCEDURE, |it| trial(it, 500.0, 0.0));
        assert_eq!(steps(&trials), [(1, 1000.0)]);
        assert!(!PROCEDURE.conclude(&trials).unwrap().valid);
    }

    #[test]
    fn the_limit_is_found_whether_overload_levels_off_or_collapses_and_the_last_trial_is_full() {
        for target in [Some(10_000.0), None] {
            for (limit, overloaded) in [(1234.0, 1.0), (9000.0, 1.0), (4321.0, 0.1), (4321.0, 0.8)]
            {
                let procedure = Procedure { target, ..PROCEDURE };
                let carried = |load: f64| if load <= limit { load } else { limit * overloaded };
                let trials = run(procedure, |it| trial(it, carried(it.load), 0.0));
                let Conclusion { trial, valid, limited_by, .. } =
                    procedure.conclude(&trials).unwrap();
                assert!((trial.attempt.load / limit - 1.0).abs() < 0.011, "{:?}", steps(&trials));
                assert!(valid && !trial.attempt.short && limited_by == Some(Limit::Device));
                assert!(trials.len() <= 14, "{:?}", steps(&trials));
            }
        }
    }

    #[test]
    fn a_load_that_holds_only_for_a_short_time_is_not_the_result() {
        let limit = |it: Attempt| if it.short { 6000.0 } else { 3000.0 };
        let trials = run(PROCEDURE, |it| trial(it, it.load.min(limit(it)), 0.0));
        let found = PROCEDURE.conclude(&trials).unwrap().trial.attempt.load;
        assert!((found / 3000.0 - 1.0).abs() < 0.011, "{found}");
    }

    #[test]
    fn a_rare_fault_does_not_pass_for_a_limit_because_small_trials_miss_it() {
        let procedure = Procedure { target: Some(2000.0), ..PROCEDURE };
        let trials = run(procedure, |it| trial(it, it.load, (it.load * 2.0 / 1000.0).floor()));
        let Conclusion { valid, reason, .. } = procedure.conclude(&trials).unwrap();
        assert!(!valid && reason.unwrap().contains("reset by the device"));
        // Resets that begin with overload do mark a limit.
        let trials = run(PROCEDURE, |it| trial(it, it.load, (it.load - 4000.0).max(0.0).ceil()));
        assert!(PROCEDURE.conclude(&trials).unwrap().valid);
    }

    #[test]
    fn a_disturbed_trial_is_run_once_more_and_the_generators_limit_is_not_the_devices() {
        let trials = run(PROCEDURE, |it| Trial {
            disturbed: true,
            generator_limit: Some("busy".into()),
            ..trial(it, it.load.min(5000.0), 0.0)
        });
        assert_eq!(steps(&trials)[1..4], [(2, 10_000.0), (2, 10_000.0), (3, 4950.0)]);
        assert_eq!(PROCEDURE.conclude(&trials).unwrap().limited_by, Some(Limit::Generator));
    }
}
