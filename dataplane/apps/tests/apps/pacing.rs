//! Rates of connections and of bits, payloads, and closing by reset.

use tidemark_apps::Counter::*;
use tidemark_apps::{Close, HttpRequest, Load, LoadSpec, Payload, Stage, Workload};
use tidemark_stack::Count;

use crate::pair::*;

#[test]
fn connections_open_at_the_connect_rate_and_through_its_stages() {
    let mut idle = LoadSpec::new(address(DISCARD), Workload::Idle, 2500);
    idle.connect_stages = vec![Stage::Ramp { to: 2000.0, duration: ms(1000) }];
    let mut pair = Pair::load(server(), &idle);
    for expected in [250, 1000, 2000, 2500, 2500] {
        pair.run(ms(500));
        assert!(pair.client.app().established().abs_diff(expected) <= 1, "{expected}");
    }
    assert_eq!((pair.client.app_mut().take_peak(), pair.counters()[ConnectSkipped]), (2500, 0));

    let mut churn = spec(ECHO, Workload::Crr { size: 10 }, 50);
    churn.connect_rate = Some(5000.0);
    let mut pair = Pair::load(server(), &churn);
    pair.run(ms(1000));
    assert!(pair.counters()[Completed].abs_diff(5000) <= 1);
    // Only a tenth of a second is made up for.
    pair.client_paused = true;
    pair.run(ms(600));
    pair.client_paused = false;
    pair.run(ms(400));
    let counters = pair.counters();
    assert!(
        counters[Completed].abs_diff(7500) <= 5 && counters[ConnectSkipped].abs_diff(2500) <= 5
    );
}

#[test]
fn streams_keep_to_the_bit_rate_and_none_counts_as_stalled() {
    for (port, workload) in
        [(DISCARD, Workload::Send { bytes: None }), (SOURCE, Workload::Recv { bytes: None })]
    {
        for (bitrate, connections, millis) in [(1_000_000, 200, 8000), (400_000_000, 3, 100)] {
            let mut spec = spec(port, workload.clone(), connections);
            spec.bitrate = Some(bitrate);
            let load = Load::new(&spec, 0, 1).unwrap();
            let mut pair =
                Pair::with(server(), load, |it| it.profiles[0].receive_buffer = 64 << 10);
            pair.run(ms(millis));
            let moved = pair.counters()[BytesQueued] + pair.counters()[BytesReceived];
            let share = moved as f64 * 8000.0 / (bitrate * millis) as f64;
            assert!((share - 1.0).abs() < 0.005, "{workload:?} at {bitrate}: {share}");
            let counters = pair.stop();
            assert_eq!(
                [counters[Stalled], counters[Interrupted], counters[IntegrityErrors]],
                [0; 3]
            );
            assert_eq!(pair.client.app().availability().outages(), []);
        }
    }
}

#[test]
fn a_random_payload_is_verified_in_every_workload_and_is_not_the_pattern() {
    for (port, workload) in [
        (ECHO, Workload::Rr { size: 5000 }),
        (DISCARD, Workload::Send { bytes: Some(5000) }),
        (SOURCE, Workload::Recv { bytes: Some(5000) }),
        (HTTP, Workload::Http(HttpRequest::get("/bytes/500"))),
    ] {
        for served in [Payload::Random, Payload::Pattern] {
            let (mut spec, mut server) = (spec(port, workload.clone(), 2), server());
            (spec.payload, spec.requests) = (Payload::Random, Some(10));
            server.set_payload(served);
            let mut pair = Pair::load(server, &spec);
            pair.run(ms(100));
            let both = |what| pair.counters()[what] + pair.server.app().counters()[what];
            let agrees = served == Payload::Random || port == ECHO;
            assert_eq!(
                [both(IntegrityErrors) == 0, both(BytesVerified) >= 5000],
                [agrees; 2],
                "{workload:?}"
            );
        }
    }
}

#[test]
fn closing_by_reset_loses_no_data_and_leaves_no_time_wait() {
    for (port, workload) in
        [(ECHO, Workload::Crr { size: 50_000 }), (DISCARD, Workload::Send { bytes: Some(50_000) })]
    {
        let mut spec = spec(port, workload, 3);
        (spec.close, spec.requests) = (Close::Reset, Some(20));
        let mut pair = Pair::load(server(), &spec);
        pair.run(ms(1000));
        assert!(pair.client.app().is_done());
        assert_eq!(
            [pair.counters()[Completed], pair.server.app().counters()[BytesReceived]],
            [20, 1_000_000]
        );
        assert_eq!(pair.server.stats()[Count::Failed], pair.counters()[Connected]);
        assert_eq!(pair.client.occupancy().time_wait + pair.server.occupancy().time_wait, 0);
    }
}

#[test]
fn responses_carry_the_servers_headers_whether_or_not_they_are_prebuilt() {
    let mut server = server();
    server.set_headers(&[("Server".into(), "x".into())]).unwrap();
    assert!(server.set_headers(&[("Content-Length".into(), "1".into())]).is_err());
    let mut pair = Pair::dial(server, HTTP);
    for len in [3, 3000] {
        pair.say(format!("GET /bytes/{len} HTTP/1.1\r\nHost: a\r\n\r\n"));
        let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {len}\r\nServer: x\r\n\r\n");
        assert_eq!(pair.heard(), [head.into_bytes(), pattern(len)].concat());
    }
}
