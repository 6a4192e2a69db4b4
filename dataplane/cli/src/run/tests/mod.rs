//! A load's `WorkerRun`, ledger and verdicts against a server that misbehaves, in virtual time. The
//! results are checked against a count of their own, which is made from the frames alone.

mod lab;
mod witness;

use lab::{DURATION, Fault, STEP, Trouble};
use proptest::prelude::*;
use proptest::test_runner::{Config as Runner, RngSeed};
use tidemark_tcp::Span;
use witness::{Count, Shape};

use crate::results::Document;

/// Each workload's keys, and what its requests look like.
const WORKLOADS: [(&str, Shape); 8] = [
    ("workload = 'rr'\ntarget = '198.18.0.1:7'", Shape::Exchanges),
    ("workload = 'crr'\ntarget = '198.18.0.1:7'", Shape::OneShot),
    ("path = '/bytes/100'\ntarget = '198.18.0.1:80'", Shape::Exchanges),
    ("workload = 'send'\nbytes = 20000\ntarget = '198.18.0.1:9'", Shape::Upload(20_000)),
    ("workload = 'recv'\nbytes = 20000\ntarget = '198.18.0.1:19'", Shape::Download(20_000)),
    ("workload = 'send'\ntarget = '198.18.0.1:9'", Shape::Endless),
    ("workload = 'recv'\ntarget = '198.18.0.1:19'", Shape::Endless),
    ("workload = 'idle'\ntarget = '198.18.0.1:7'", Shape::Idle),
];

/// The limits that each run is judged by, in milliseconds: on the median, p99 and the maximum.
const LIMITS: [(&str, f64, u64); 3] = [("p50", 0.5, 40), ("p99", 0.99, 150), ("max", 1.0, 900)];

#[derive(Clone, Debug)]
struct Case {
    keys: &'static str,
    shape: Shape,
    rate: Option<u32>,
    connections: u32,
    timeout: Span,
    trouble: Option<Trouble>,
}

impl Case {
    fn configuration(&self) -> String {
        let Case { keys, connections, .. } = self;
        let rate = self.rate.map_or(String::new(), |rate| format!("rate = {rate}"));
        let limits = LIMITS.iter().filter(|_| !matches!(self.shape, Shape::Endless | Shape::Idle));
        let limits: String = limits.map(|(key, _, most)| format!("{key} = '{most}ms'\n")).collect();
        format!(
            "port = 'null'\naddr = '198.18.0.2/24'\nduration = '{}ns'\n\
             [tcp]\nreceive_buffer = 8192\nsend_buffer = 8192\n\
             [load]\n{keys}\n{rate}\nconnections = {connections}\ntimeout = '{}ns'\n\
             [thresholds]\nerrors = 0\n{limits}",
            DURATION.nanos(),
            self.timeout.nanos()
        )
    }
}

fn millis(range: std::ops::Range<u64>) -> impl Strategy<Value = Span> {
    range.prop_map(Span::from_millis)
}

fn trouble() -> impl Strategy<Value = Trouble> {
    let fault = prop_oneof![
        Just(Fault::Kill),
        Just(Fault::Freeze),
        Just(Fault::Refuse),
        millis(5..400).prop_map(Fault::Slow)
    ];
    let length = prop_oneof![millis(10..2500), Just(Span::from_secs(100))];
    (fault, millis(100..2900), length).prop_map(|(fault, from, length)| Trouble {
        fault,
        from,
        length,
    })
}

/// Checks `cases` runs of each workload, with a rate and without.
fn check_each_workload(cases: u32, trouble: impl Strategy<Value = Option<Trouble>>) {
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |cases| cases.parse().unwrap());
    for (seed, (keys, shape)) in (0..).zip(WORKLOADS) {
        let takes_rate = matches!(shape, Shape::Exchanges | Shape::OneShot);
        for is_paced in [false, true].into_iter().filter(|is_paced| takes_rate || !is_paced) {
            println!("{keys}, with a rate: {is_paced}");
            let rng_seed = RngSeed::Fixed(2 * seed + u64::from(is_paced));
            let runner = Runner { cases, rng_seed, failure_persistence: None, ..Runner::default() };
            let timeouts = prop_oneof![Just(Span::from_secs(10)), millis(300..1500)];
            proptest!(runner, |(rate in 50..400u32, connections in 4..9u32, timeout in timeouts, trouble in &trouble)| {
                let rate = is_paced.then_some(rate);
                check(&Case { keys, shape, rate, connections, timeout, trouble });
            });
        }
    }
}

fn check(case: &Case) {
    let (results, witness) = lab::run(&case.configuration(), case.shape, case.trouble);
    let count = witness.count(case.rate);
    check_counts(&results, &count);
    check_latencies(&results, &count);
    let errors = results.thresholds.iter().find(|verdict| verdict.name == "errors").unwrap();
    if let Some(has_errors) = count.has_errors {
        assert_eq!(errors.held, !has_errors, "{errors:?}");
    }
    assert_eq!(results.failure.is_none(), results.thresholds.iter().all(|verdict| verdict.held));
    if case.trouble.is_none() {
        assert_eq!((&results.failure, &results.outages[..]), (&None, &[][..]));
    }
    assert_ne!(serde_json::to_value(results.measurements.limited_by).unwrap(), "generator");
}

fn check_counts(results: &Document, count: &Count) {
    let requests = &results.work().requests;
    assert_eq!(requests.due(), count.due, "{requests:?}");
    assert_eq!((requests.completed, requests.unsent), (count.completed, count.unsent));
    assert_eq!(requests.failed, requests.errors.total());
}

fn check_latencies(results: &Document, count: &Count) {
    for verdict in results.thresholds.iter().filter(|verdict| verdict.name != "errors") {
        let (_, share, _) = LIMITS.into_iter().find(|(name, ..)| *name == verdict.name).unwrap();
        if count.completed == 0 {
            assert!(!verdict.held);
            continue;
        }
        // The worker looks at the clock each millisecond, and a histogram has three digits.
        let expected = count.wait(share).nanos() as f64 / 1e3;
        let slack = 2e3 + (STEP.nanos() as f64 / 1e3) + expected / 500.0;
        assert!((verdict.measured.unwrap() - expected).abs() <= slack, "{verdict:?}: {expected}");
        if (expected - verdict.limit).abs() > slack {
            assert_eq!(verdict.held, expected <= verdict.limit);
        }
    }
}

#[test]
fn every_request_is_counted_and_judged_whatever_the_server_does() {
    check_each_workload(24, trouble().prop_map(Some));
}

#[test]
fn a_run_with_no_fault_passes() {
    check_each_workload(3, Just(None));
}
