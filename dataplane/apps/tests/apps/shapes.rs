use tidemark_apps::Counter::*;
use tidemark_apps::{
    Arrivals, HttpRequest, Latency, Limit, Load, LoadSpec, MixEntry, Stage, Workload,
};
use tidemark_stack::tcp::{Config, EcnMode};
use tidemark_stack::{Count, Span};

use crate::pair::*;
use crate::puppet::scripted;

const RR: Workload = Workload::Rr { size: 64 };
const CRR: Workload = Workload::Crr { size: 64 };

fn paced(workload: Workload, connections: u32, rate: f64) -> LoadSpec {
    let mut spec = spec(ECHO, workload, connections);
    spec.rate = Some(rate);
    spec
}

#[test]
fn the_achieved_rate_is_within_one_percent_of_the_one_asked_for() {
    for (workload, rate, millis, arrivals) in [
        (RR, 100.0, 10_000, Arrivals::Even),
        (RR, 1e6, 100, Arrivals::Even),
        (RR, 1e5, 1000, Arrivals::Poisson),
        (CRR, 1e4, 1000, Arrivals::Even),
    ] {
        let mut spec = paced(workload, 200, rate);
        spec.arrivals = arrivals;
        let mut pair = Pair::load(server(), &spec);
        pair.run(ms(millis));
        let counters = pair.stop();
        let ratio = counters[Completed] as f64 / (rate * millis as f64 / 1000.0);
        assert!((ratio - 1.0).abs() < 0.01, "{ratio} of {rate}");
        assert_eq!((counters[Failed], counters.limit()), (0, None));
    }
}

#[test]
fn a_pause_of_a_tenth_of_the_run_shows_in_p99() {
    for workload in [RR, CRR] {
        let mut pair = Pair::load(server(), &paced(workload, 10, 1000.0));
        for (millis, paused) in [(4000, false), (1000, true), (5000, false)] {
            pair.server_paused = paused;
            pair.run(ms(millis));
        }
        let counters = pair.stop();
        let p99 = pair.client.app().results().total()[Latency::Response].value_at_quantile(0.99);
        assert!(p99.abs_diff(900_000_000) < 10_000_000, "{p99}");
        assert_eq!((counters[Late], counters.limit()), (0, Some(Limit::Connections)));
    }
}

#[test]
fn a_stalled_generator_blames_itself() {
    let mut pair = Pair::load(server(), &paced(RR, 200, 1000.0));
    for (millis, paused) in [(400, false), (100, true), (500, false)] {
        pair.client_paused = paused;
        pair.run(ms(millis));
    }
    assert_eq!(pair.stop().limit(), Some(Limit::Generator));
}

#[test]
fn a_generator_that_is_short_of_time_is_not_blamed_for_a_dead_target() {
    let mut pair = Pair::load(server(), &paced(RR, 20, 1000.0));
    pair.run(ms(100));
    pair.server_paused = true;
    pair.client.app_mut().set_saturated(true);
    pair.run(ms(3000));
    assert_eq!(pair.cut_off().limit(), Some(Limit::Connections));
}

#[test]
fn a_new_rate_drops_the_backlog_and_counts_it() {
    let mut pair = Pair::load(server(), &paced(RR, 1, 50_000.0));
    pair.run(ms(1000));
    pair.client.app_mut().set_rate(2000.0).unwrap();
    pair.run(Span::ZERO);
    let first = pair.counters();
    assert!(
        first[Completed].abs_diff(10_000) < 10 && first[Unsent].abs_diff(40_000) < 100,
        "{first:?}"
    );
    pair.run(ms(1000));
    let second = pair.stop().since(&first);
    assert!(second[Completed].abs_diff(2000) <= 2 && second.limit().is_none(), "{second:?}");
}

#[test]
fn the_warm_up_is_left_out_of_a_staged_load() {
    let mut spec = spec(ECHO, RR, 4);
    spec.stages = vec![Stage::Ramp { to: 2000.0, duration: ms(2000) }];
    spec.warm_up = ms(1000);
    let mut pair = Pair::load(server(), &spec);
    pair.run(ms(3000));
    let completed = pair.stop()[Completed];
    assert!(completed.abs_diff(1500 + 2000) <= 2, "{completed}");
    assert_eq!(pair.client.app().results().total()[Latency::Response].len(), completed);
}

#[test]
fn think_time_spaces_requests_even_across_connections() {
    for (workload, connects) in [(RR, 2 * 25), (CRR, 2 * 98)] {
        let mut spec = spec(ECHO, workload, 2);
        (spec.think, spec.requests_per_connection, spec.timeout) = (ms(100), Some(4), Some(ms(30)));
        let mut pair = Pair::load(server(), &spec);
        pair.run(ms(9790));
        let counters = pair.stop();
        assert_eq!(
            (counters[Completed], counters[Connected], counters[Failed]),
            (2 * 98, connects, 0)
        );
    }
}

#[test]
fn targets_take_turns_and_a_dead_one_is_passed_over() {
    let mut ports = Vec::new();
    let echo = scripted(|conn, bytes| {
        ports.push(conn.local_port());
        conn.send(bytes);
    });
    let mut spec = spec(ECHO, CRR, 1);
    spec.targets.extend([address(1234), address(HTTP)]);
    let mut pair = Pair::load(echo, &spec);
    pair.run(ms(100));
    assert!((5..10).contains(&pair.stop()[ConnectRefused]));
    drop(pair);
    assert!(ports.len() > 400 && ports.chunks_exact(2).all(|turn| turn == [ECHO, HTTP]));
}

#[test]
fn a_mix_divides_connections_and_rate_by_weight_each_with_its_profile() {
    let mut spec = paced(RR, 10, 4000.0);
    let mut web = MixEntry::new(Workload::Http(HttpRequest::default()));
    (web.weight, web.profile, web.targets) = (3, 1, vec![address(HTTP)]);
    spec.mix.extend([web, MixEntry::new(Workload::Idle)]);
    let mut no_ecn = Config::default();
    no_ecn.ecn = EcnMode::Off;
    let mut pair =
        Pair::with(server(), Load::new(&spec, 0, 1).unwrap(), |s| s.profiles.push(no_ecn.clone()));
    pair.run(ms(1000));
    pair.stop();
    let results = pair.client.app().results().workloads.iter();
    let seen: Vec<_> = results.map(|results| (results[Connected], results[Completed])).collect();
    assert_eq!(seen, [(2, 1000), (6, 3000), (2, 0)]);
    assert_eq!(pair.client.stats()[Count::EcnOff], 6);
}

#[test]
fn a_bad_specification_names_its_field() {
    type Change = fn(&mut LoadSpec);
    let cases: [(&str, Change); 8] = [
        ("connections", |spec| spec.connections = 0),
        ("target", |spec| spec.targets.clear()),
        ("size", |spec| spec.mix[0].workload = Workload::Rr { size: 0 }),
        ("rate", |spec| spec.rate = Some(f64::NAN)),
        ("rate", |spec| spec.rate = Some(0.0)),
        ("rate", |spec| spec.mix[0].workload = Workload::Idle),
        ("think", |spec| spec.think = ms(1)),
        ("stages", |spec| spec.stages.push(Stage::Hold { duration: Span::ZERO })),
    ];
    for (field, spoil) in cases {
        let mut spec = paced(RR, 1, 1.0);
        spoil(&mut spec);
        assert_eq!(Load::new(&spec, 0, 1).err().unwrap().field, field);
    }
}
