//! Pipelining, exact numbers of requests, checks, and connections that end under a request.

use std::cell::RefCell;

use tidemark_apps::Counter::{self, *};
use tidemark_apps::{HttpRequest, Latency, LoadSpec, Workload};
use tidemark_stack::Conn;

use crate::pair::*;
use crate::puppet::scripted;

const OK: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";
const LAST: &[u8] = b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";

fn http(change: impl FnOnce(&mut HttpRequest)) -> LoadSpec {
    let mut request = HttpRequest::default();
    change(&mut request);
    LoadSpec::new(address(HTTP), Workload::Http(request), 3)
}

#[test]
fn exactly_the_number_of_requests_is_made_in_every_shape() {
    let shapes: [fn(&mut LoadSpec); 8] = [
        |_| {},
        |spec| spec.pipeline = 16,
        |spec| spec.rate = Some(5000.0),
        |spec| (spec.pipeline, spec.rate) = (4, Some(1e6)),
        |spec| spec.think = ms(1),
        |spec| spec.requests_per_connection = Some(1),
        |spec| (spec.pipeline, spec.requests_per_connection) = (5, Some(7)),
        |spec| (spec.requests_per_connection, spec.rate) = (Some(1), Some(5000.0)),
    ];
    for (shape, change) in shapes.iter().enumerate() {
        for (requests, template) in [(1, false), (2, true), (500, false), (500, true)] {
            let mut spec =
                http(|it| (it.paths[0].0, it.template) = ("/bytes/3000".into(), template));
            (spec.requests, spec.verify) = (Some(requests), true);
            change(&mut spec);
            let mut pair = Pair::load(server(), &spec);
            pair.run(ms(400));
            assert!(pair.client.app().is_done(), "shape {shape}, {requests} {template}");
            let counters = pair.stop();
            let ends = [
                counters[Completed],
                pair.server.app().counters()[Completed],
                counters[BytesVerified] / 3000,
            ];
            assert_eq!(
                (ends, counters[Unsent] + counters[Failed]),
                ([requests; 3], 0),
                "shape {shape}"
            );
        }
    }
}

#[test]
fn a_number_of_requests_is_given_up_once_the_target_has_long_been_silent() {
    let mut spec = LoadSpec::new(address(1), Workload::Rr { size: 1 }, 2);
    spec.requests = Some(1000);
    let mut pair = Pair::load(server(), &spec);
    pair.run(ms(9000));
    assert!(!pair.client.app().is_done());
    pair.run(ms(4000));
    assert!(pair.client.app().is_done());
    assert_eq!(pair.counters()[Unsent], 1000);
}

#[test]
fn a_number_of_requests_outlasts_one_silent_target_and_ends_a_silent_transfer() {
    let mut spec = LoadSpec::new(address(ECHO), Workload::Crr { size: 1 }, 1);
    spec.targets.insert(0, "198.18.0.9:7".parse().unwrap());
    (spec.requests, spec.timeout) = (Some(4), Some(ms(11_000)));
    let load = tidemark_apps::Load::new(&spec, 0, 1).unwrap();
    let silent = (spec.targets[0].ip(), tidemark_stack::Mac([2, 0, 0, 0, 0, 9]));
    let mut pair = Pair::with(server(), load, |settings| settings.neighbours = vec![silent]);
    pair.run(ms(30_000));
    assert_eq!([Completed, Failed, Unsent].map(|what| pair.counters()[what]), [3, 1, 0]);

    let mut spec = LoadSpec::new(address(DISCARD), Workload::Recv { bytes: Some(1) }, 2);
    spec.requests = Some(2);
    let mut pair = Pair::load(server(), &spec);
    pair.run(ms(10_100));
    assert!(pair.client.app().is_done() && pair.counters()[RequestTimedOut] == 2);
}

#[test]
fn a_pipeline_is_as_deep_as_asked_and_no_deeper() {
    let mut spec = http(|_| {});
    (spec.pipeline, spec.connections, spec.timeout) = (9, 1, Some(ms(100)));
    let heard = RefCell::new(0);
    let mut pair = Pair::load(scripted(|_, bytes| *heard.borrow_mut() += bytes.len()), &spec);
    pair.run(ms(99));
    assert_eq!(*heard.borrow(), 9 * HttpRequest::default().encode("/", address(HTTP)).len());
    pair.run(ms(10));
    let counters = pair.counters();
    assert_eq!([counters[RequestTimedOut], counters[RequestReset]], [1, 8]);
    assert_eq!(pair.cut_off()[CutOff], 9);
}

/// Runs 60 numbered requests against a server that answers five on each connection, and calls `end`
/// for the sixth. Returns the numbers that it answered.
fn against_a_limit(
    method: &str,
    pipeline: u32,
    last: &'static [u8],
    end: fn(&mut Conn<u32>),
) -> (Vec<u64>, [u64; 2]) {
    let (answered, counts) =
        (RefCell::new(Vec::new()), RefCell::new(std::collections::HashMap::new()));
    let server = scripted(|conn, bytes| {
        for path in
            String::from_utf8_lossy(bytes).split(' ').filter_map(|word| word.strip_prefix('/'))
        {
            let count =
                *counts.borrow_mut().entry(conn.id()).and_modify(|count| *count += 1).or_insert(1);
            if count <= 5 {
                answered.borrow_mut().push(path.parse().unwrap());
                conn.send_static(if count == 5 { last } else { OK });
            } else if count == 6 {
                end(conn);
            }
        }
    });
    let mut spec = http(|it| {
        (it.paths[0].0, it.method, it.template) = ("/{request}".into(), method.into(), true)
    });
    (spec.pipeline, spec.requests) = (pipeline, Some(60));
    let mut pair = Pair::load(server, &spec);
    pair.run(ms(100));
    assert!(pair.client.app().is_done());
    let (counters, mut answered) = (pair.counters(), answered.take());
    answered.sort_unstable();
    (answered, [counters[Completed], counters[Failed]])
}

#[test]
fn requests_behind_a_close_are_sent_again_only_where_rfc_9112_allows() {
    let (all, close) = (Vec::from_iter(1..=60), |conn: &mut Conn<u32>| conn.close());
    for pipeline in [1, 2, 8] {
        assert_eq!(against_a_limit("POST", pipeline, LAST, close), (all.clone(), [60, 0]));
        let (answered, [completed, failed]) = against_a_limit("POST", pipeline, OK, close);
        assert!(answered.len() as u64 == completed && completed + failed == 60 && failed > 0);
    }
    assert_eq!(against_a_limit("GET", 1, OK, |conn| conn.abort()), (all.clone(), [60, 0]));
    assert_eq!(against_a_limit("GET", 2, OK, close), (all, [60, 0]));
}

#[test]
fn a_get_that_meets_a_reset_is_sent_again_once_and_a_post_is_not() {
    for (method, answers, [completed, retried]) in
        [("GET", 1, [9, 8]), ("GET", 0, [0, 0]), ("POST", 1, [5, 0])]
    {
        let server = scripted(|conn, _| {
            if *conn.data() < answers {
                conn.send_static(OK);
            } else {
                conn.abort()
            }
        });
        let mut spec = http(|it| it.method = method.into());
        (spec.requests, spec.connections) = (Some(9), 1);
        let mut pair = Pair::load(server, &spec);
        pair.run(ms(50));
        let counters = pair.counters();
        assert_eq!(
            [counters[Completed], counters[Retried], counters[RequestReset]],
            [completed, retried, 9 - completed]
        );
    }
}

#[test]
fn a_request_that_says_close_is_the_last_on_its_connection() {
    for pipeline in [1, 4] {
        let mut spec = http(|it| {
            (it.method, it.headers) =
                ("POST".into(), vec![("connection".into(), "TE, Close".into())])
        });
        (spec.requests, spec.pipeline) = (Some(30), pipeline);
        let mut pair = Pair::load(
            scripted(|conn, _| {
                conn.send_static(OK);
                conn.close()
            }),
            &spec,
        );
        pair.run(ms(50));
        assert_eq!([pair.counters()[Completed], pair.counters()[Failed]], [30, 0]);
    }
}

#[test]
fn a_check_holds_across_any_split_and_a_miss_keeps_the_connection() {
    let chunked = "HTTP/1.1 201 Made\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nnene\r\n1\r\ne\r\n4\r\ndle!\r\n0\r\n\r\n";
    let cases: [(&[u16], &str, Counter); 5] = [
        (&[200, 201], "needle", Completed),
        (&[200], "needle", RequestUnexpectedStatus),
        (&[], "needles", RequestUnexpectedBody),
        (&[], "chunked", RequestUnexpectedBody),
        (&[], "e\r\n1", RequestUnexpectedBody),
    ];
    for ((statuses, text, outcome), pipeline) in
        cases.into_iter().flat_map(|case| [(case, 1), (case, 2)])
    {
        let mut spec =
            http(|it| (it.expect_status, it.expect_body) = (statuses.into(), text.into()));
        (spec.requests, spec.connections, spec.pipeline) = (Some(4), 1, pipeline);
        let id = RefCell::new(None);
        let mut pair = Pair::load(scripted(|conn, _| *id.borrow_mut() = Some(conn.id())), &spec);
        pair.run(ms(1));
        for size in [1, 2, 7, 100] {
            for piece in chunked.as_bytes().chunks(size) {
                pair.server.with_host(|_, host| {
                    host.with(id.borrow().unwrap(), |conn| conn.send_static(piece))
                });
                pair.run(ms(1));
            }
        }
        let results = pair.client.app().results().total();
        assert_eq!([results[outcome], results[Connected]], [4, 1], "{text} at depth {pipeline}");
        assert_eq!(
            (results.statuses(), results[Latency::Response].len()),
            (vec![(201, 4)], results[Completed])
        );
    }
}

#[test]
fn a_request_that_outgrows_the_send_buffer_leaves_whole_and_in_order() {
    let mut spec = http(|it| {
        (it.method, it.template) = ("PUT".into(), true);
        it.body = ["{random}", &"a".repeat(400), "{request}", &"b".repeat(600)]
            .concat()
            .repeat(40)
            .into();
    });
    (spec.requests, spec.pipeline) = (Some(30), 4);
    let load = tidemark_apps::Load::new(&spec, 0, 1).unwrap();
    let mut pair = Pair::with(server(), load, |settings| settings.profiles[0].send_buffer = 4096);
    pair.run(ms(2000));
    let served = pair.server.app().counters();
    assert_eq!([served[Completed], served[BytesReceived]], [30, pair.counters()[BytesQueued]]);
}
