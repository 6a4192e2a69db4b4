use tidemark_apps::Counter::*;
use tidemark_apps::{HttpRequest, Latency, Load, LoadResults, Workload};
use tidemark_stack::Count;

use crate::pair::*;
use crate::puppet::scripted;

const RR: Workload = Workload::Rr { size: 64 };
const CRR: Workload = Workload::Crr { size: 64 };

#[test]
fn rr_takes_one_round_trip_and_every_request_is_recorded() {
    let mut pair = Pair::load(server(), &spec(ECHO, RR, 10));
    pair.run(ms(100));
    let counters = pair.stop();
    assert!(counters[Completed].abs_diff(10_000) < 50, "{counters:?}");
    assert_eq!((counters[Failed], counters[CutOff]), (0, 0));
    assert_eq!(counters[BytesVerified], counters[Completed] * 64);
    let results = pair.client.app().results().total();
    for &latency in
        Latency::ALL.iter().filter(|latency| ![Latency::Unfinished, Latency::Tls].contains(latency))
    {
        assert!(
            results[latency].equivalent(results[latency].min(), 100_000)
                || latency == Latency::Connect
        );
    }
    assert_eq!(results[Latency::Response].len(), counters[Completed]);
    assert_eq!(results[Latency::FirstByte].len(), counters[Completed]);
    assert_eq!(results[Latency::Connect].len(), 10);
}

#[test]
fn rr_larger_than_both_buffers_does_not_deadlock() {
    let mut spec = spec(ECHO, Workload::Rr { size: 20_000_000 }, 1);
    (spec.requests_per_connection, spec.reconnect) = (Some(2), false);
    let mut pair =
        Pair::with(server(), Load::new(&spec, 0, 1).unwrap(), |s| s.limits.buffer_bytes = 1 << 20);
    pair.run(ms(5000));
    assert!(pair.client.app().is_done());
    assert_eq!((pair.counters()[Completed], pair.counters()[BytesVerified]), (2, 40_000_000));
}

#[test]
fn crr_opens_a_connection_for_each_request_and_closes_first() {
    let mut pair = Pair::load(server(), &spec(ECHO, CRR, 4));
    pair.run(ms(100));
    let counters = pair.stop();
    assert!(counters[Completed].abs_diff(2000) < 20, "{counters:?}");
    assert_eq!(pair.server.stats()[Count::Opened], counters[Completed]);
    assert_eq!((counters[Failed], pair.server.occupancy().time_wait), (0, 0));
    let response = &pair.client.app().results().total()[Latency::Response];
    assert!(response.equivalent(response.min(), 200_000));
}

#[test]
fn crr_waits_for_a_closing_slot_when_the_table_is_just_large_enough() {
    let load = Load::new(&spec(ECHO, CRR, 8), 0, 1).unwrap();
    let mut pair = Pair::with(server(), load, |settings| settings.limits.connections = 8);
    pair.run(ms(30));
    let counters = pair.stop();
    assert!(counters[Completed] > 500, "{counters:?}");
    assert_eq!(counters.connect_errors().count(), 0);
}

#[test]
fn a_fixed_transfer_closes_in_order_and_ends_the_load() {
    let bytes = Some(1_000_003);
    for (port, workload) in
        [(DISCARD, Workload::Send { bytes }), (SOURCE, Workload::Recv { bytes })]
    {
        let mut spec = spec(port, workload, 3);
        spec.reconnect = false;
        let mut pair = Pair::load(server(), &spec);
        pair.run(ms(1000));
        assert!(pair.client.app().is_done());
        let (client, server) = (pair.counters(), pair.server.app().counters());
        assert_eq!((client[Completed], client[Failed]), (3, 0));
        assert_eq!(
            client[BytesVerified] + server[BytesVerified],
            client[BytesQueued] + server[BytesQueued]
        );
        assert!(client[BytesQueued] == 3_000_009 || client[BytesVerified] >= 3_000_009);
        assert_eq!(pair.server.stats()[Count::Failed] + pair.client.stats()[Count::Failed], 0);
    }
}

#[test]
fn endless_streams_stop_in_order_with_nothing_lost() {
    for (port, workload) in
        [(DISCARD, Workload::Send { bytes: None }), (SOURCE, Workload::Recv { bytes: None })]
    {
        let mut pair = Pair::load(server(), &spec(port, workload, 2));
        pair.run(ms(2));
        let (client, server) = (pair.stop(), pair.server.app().counters());
        let verified = client[BytesVerified] + server[BytesVerified];
        assert!(verified > 500_000);
        assert_eq!(verified, client[BytesQueued] + server[BytesQueued]);
        assert_eq!(client[Failed] + client[Interrupted] + client[CutOff], 0);
    }
}

#[test]
fn idle_connections_ramp_up_within_the_handshake_limit_and_stay() {
    let mut spec = spec(ECHO, Workload::Idle, 5000);
    spec.handshakes = 100;
    let mut pair = Pair::load(server(), &spec);
    for _ in 0..200 {
        pair.run(DELAY);
        assert!(
            pair.client.occupancy().connections as u64
                <= u64::from(pair.client.app().established()) + 100
        );
    }
    pair.run(ms(60_000));
    assert_eq!((pair.client.app().established(), pair.stop()[Connected]), (5000, 5000));
}

#[test]
fn verify_catches_the_echo_of_another_request_or_connection() {
    for connections in [1, 2] {
        let mut first = None;
        let replay = scripted(|conn, bytes| _ = conn.send(first.get_or_insert(bytes.to_vec())));
        let mut spec = spec(ECHO, RR, connections);
        spec.reconnect = false;
        let mut pair = Pair::load(replay, &spec);
        pair.run(ms(10));
        let counters = pair.counters();
        assert_eq!((counters[Completed], counters[IntegrityErrors]), (1, connections.into()));
    }
}

#[test]
fn a_refusing_target_is_retried_with_back_off() {
    let mut pair = Pair::load(server(), &spec(1234, RR, 1));
    pair.run(ms(5000));
    // After 1, 2, 4 ... 512 ms, and then each second.
    assert_eq!(pair.cut_off().connect_errors().collect::<Vec<_>>(), [(ConnectRefused, 14)]);
}

#[test]
fn each_way_of_not_connecting_has_its_cause() {
    for (target, cause) in [("198.18.0.9:7", ConnectNoNeighbour), ("198.19.0.1:7", ConnectNoRoute)]
    {
        let mut spec = spec(ECHO, RR, 2);
        spec.targets = vec![target.parse().unwrap()];
        let mut pair = Pair::load(server(), &spec);
        pair.run(ms(500));
        assert_eq!(
            pair.cut_off().connect_errors().map(|(cause, _)| cause).collect::<Vec<_>>(),
            [cause]
        );
    }
}

#[test]
fn a_silent_server_times_out_requests_and_connects_and_the_load_recovers() {
    let mut spec = spec(ECHO, RR, 3);
    spec.timeout = Some(ms(100));
    let mut pair = Pair::load(server(), &spec);
    pair.run(ms(150));
    pair.server_paused = true;
    pair.run(ms(98));
    assert_eq!(pair.counters()[Failed], 0);
    pair.run(ms(152));
    let before = pair.counters();
    assert_eq!((before[Failed], before[RequestTimedOut], before[ConnectTimedOut]), (3, 3, 3));
    pair.server_paused = false;
    pair.run(ms(100));
    let after = pair.stop().since(&before);
    assert!(after[Completed] > 1000 && after[Failed] == 0, "{after:?}");
}

#[test]
fn requests_cut_off_by_the_end_are_not_failures() {
    for workload in [RR, CRR] {
        let mut pair = Pair::load(server(), &spec(ECHO, workload, 5));
        pair.run(ms(10));
        pair.server_paused = true;
        pair.run(ms(10));
        let counters = pair.cut_off();
        assert_eq!((counters[CutOff], counters[Failed]), (5, 0));
    }
}

#[test]
fn a_reset_fails_the_request_and_the_connection_is_replaced() {
    let mut pair = Pair::load(server(), &spec(ECHO, RR, 5));
    pair.run(ms(10));
    pair.server.abort_all();
    pair.run(ms(100));
    let counters = pair.stop();
    assert_eq!((counters[Failed], counters[RequestReset], counters[Connected]), (5, 5, 10));
}

#[test]
fn intervals_add_up_to_what_the_server_counted() {
    let mut pair =
        Pair::load(server(), &spec(HTTP, Workload::Http(HttpRequest::get("/bytes/5000")), 7));
    let (mut sum, mut interval) = (LoadResults::default(), LoadResults::new(1));
    for last in [false, false, true] {
        pair.run(ms(10));
        if last {
            pair.stop();
        }
        interval.clear();
        pair.client.app_mut().swap_results(&mut interval);
        sum += &interval;
    }
    let (total, served) = (sum.total(), pair.server.app().counters()[Completed]);
    assert!(served > 1000);
    assert_eq!(
        [
            total[Completed],
            total[Http2xx],
            total[Latency::Response].len(),
            total[Latency::FirstByte].len()
        ],
        [served; 4]
    );
    assert_eq!(total[BytesVerified], served * 5000);
}
