use tidemark_apps::Counter::{self, *};
use tidemark_apps::{Counters, HttpRequest, Workload};

use crate::pair::*;
use crate::puppet::scripted;

const OK: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";

/// What one request for `/bytes/3` counts when the server says `response` and closes.
fn counted(response: &'static str) -> Counters {
    let server = scripted(|conn, _| {
        conn.send_static(response.as_bytes());
        conn.close();
    });
    let mut spec = spec(HTTP, Workload::Http(HttpRequest::get("/bytes/3")), 1);
    (spec.requests_per_connection, spec.reconnect) = (Some(1), false);
    let mut pair = Pair::load(server, &spec);
    pair.run(ms(10));
    assert!(pair.client.app().is_done());
    pair.counters()
}

#[test]
fn each_kind_of_response_is_counted_as_what_it_is() {
    let cases: [(&str, &[Counter]); 11] = [
        ("HTTP/1.1 200 OK\r\n\r\n\0\x01\x02", &[Completed, Http2xx]),
        (
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n\0\r\n2\r\n\x01\x02\r\n0\r\n\r\n",
            &[Completed],
        ),
        ("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 304 Same\r\n\r\n", &[Completed, Http1xx, Http3xx]),
        ("HTTP/1.1 404 No\r\nContent-Length: 1\r\n\r\na", &[Completed, Http4xx, HttpUnverified]),
        ("HTTP/1.1 503 Busy\r\n\r\n", &[Completed, Http5xx]),
        ("HTTP/1.1 200 OK\r\n\r\n\0\x01\x03", &[Failed, RequestCorrupt, IntegrityErrors]),
        ("HTTP/1.1 200 OK\r\n\r\n\0\x01", &[Failed, RequestCorrupt, IntegrityErrors]),
        ("HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\n\0", &[Failed, RequestClosed]),
        ("HTTP/1.1 20", &[Failed, RequestClosed]),
        ("HTTP/1.1 204 None\r\n\r\nsurplus", &[Failed, RequestMalformed]),
        ("SSH-2.0-OpenSSH\r\n", &[Failed, RequestMalformed]),
    ];
    for (response, expected) in cases {
        let counters = counted(response);
        assert!(
            expected.iter().all(|&counter| counters[counter] == 1),
            "{response:?}: {counters:?}"
        );
        assert_eq!(counters[Completed] + counters[Failed], 1);
    }
}

#[test]
fn a_server_that_closes_kept_alive_connections_causes_no_failure() {
    let announced: &[u8] = b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";
    for (last, rate) in [(announced, None), (OK, None), (OK, Some(5000.0))] {
        let server = scripted(|conn, _| match *conn.data() {
            0..2 => drop(conn.send_static(OK)),
            2 => drop((conn.send_static(last), conn.close())),
            _ => {}
        });
        let mut spec = spec(HTTP, Workload::Http(HttpRequest::default()), 2);
        (spec.verify, spec.rate) = (false, rate);
        let mut pair = Pair::load(server, &spec);
        pair.run(ms(100));
        let counters = pair.stop();
        assert!(counters[Completed] > 490 && counters[Failed] == 0, "{counters:?}");
        assert!((counters[Completed] / 3).abs_diff(counters[Connected]) <= 3, "{counters:?}");
        assert_eq!(counters[Retried] > 0, last == OK && rate.is_none());
    }
}

#[test]
fn requests_carry_the_method_headers_and_body_on_paths_chosen_by_weight() {
    let mut request = HttpRequest::default();
    request.method = "POST".into();
    request.paths = vec![("/a".into(), 1), ("/b".into(), 3)];
    request.headers = vec![("X-Key".into(), "1".into())];
    request.body = b"hi".to_vec();
    let mut seen = Vec::new();
    let server = scripted(|conn, bytes| {
        seen.push(String::from_utf8_lossy(bytes).into_owned());
        conn.send_static(OK);
    });
    Pair::load(server, &spec(HTTP, Workload::Http(request), 10)).run(ms(100));
    let share = |path| {
        let text = format!(
            "POST {path} HTTP/1.1\r\nHost: 198.18.0.1\r\nX-Key: 1\r\nContent-Length: 2\r\n\r\nhi"
        );
        seen.iter().filter(|request| **request == text).count() as f64 / seen.len() as f64
    };
    assert!((share("/a") - 0.25).abs() < 0.02 && (share("/b") - 0.75).abs() < 0.02);
}

#[test]
fn each_of_several_paths_is_verified_against_its_own_length() {
    for (method, unverified) in [("GET", false), ("HEAD", true)] {
        let mut request = HttpRequest::default();
        request.method = method.into();
        request.paths = vec![("/bytes/10".into(), 1), ("/bytes/40000".into(), 1)];
        let mut pair = Pair::load(server(), &spec(HTTP, Workload::Http(request), 3));
        pair.run(ms(20));
        let counters = pair.stop();
        assert!(counters[Completed] > 100 && counters[Failed] == 0, "{counters:?}");
        assert_eq!(counters[HttpUnverified], if unverified { counters[Completed] } else { 0 });
    }
}

#[test]
fn no_part_of_a_request_can_inject_a_line() {
    let cases: [fn(&mut HttpRequest); 6] = [
        |request| request.method = "GET / HTTP/1.1\r\nX:".into(),
        |request| request.paths[0].0 = "/\r\nX: 1".into(),
        |request| request.paths[0].0 = "/ HTTP/1.0".into(),
        |request| request.headers.push(("A".into(), "1\nB: 2".into())),
        |request| request.headers.push(("A: 1\r\nB".into(), "2".into())),
        |request| request.headers.push(("content-length".into(), "2".into())),
    ];
    for spoil in cases {
        let mut request = HttpRequest::default();
        spoil(&mut request);
        assert!(spec(HTTP, Workload::Http(request.clone()), 1).validate().is_err(), "{request:?}");
    }
}
