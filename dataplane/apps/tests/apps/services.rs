use tidemark_apps::Counter::*;
use tidemark_apps::{Server, Service, ServiceSpec};
use tidemark_stack::CloseReason;

use crate::pair::*;

const GET: &str = "GET / HTTP/1.1\r\nHost: a\r\n\r\n";
const GREETING: &str = "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\ntidemark\n";

fn bytes_response(len: usize) -> Vec<u8> {
    [format!("HTTP/1.1 200 OK\r\nContent-Length: {len}\r\n\r\n").into_bytes(), pattern(len)]
        .concat()
}

#[test]
fn echo_waits_for_a_stalled_reader_and_closes_after_the_last_byte() {
    let mut pair = Pair::dial(server(), ECHO);
    pair.client.app_mut().stalled = true;
    pair.say(pattern(30_000_000));
    pair.act(|conn| conn.close());
    pair.run(ms(3000));
    assert!(pair.server.app().counters()[BytesReceived] < 30_000_000);
    pair.client.app_mut().stalled = false;
    pair.act(|conn| conn.resume());
    pair.run(ms(3000));
    assert!(pair.heard() == pattern(30_000_000));
    assert!(pair.ended_in_order());
}

#[test]
fn source_sends_the_pattern_until_the_peer_closes() {
    let mut pair = Pair::dial(server(), SOURCE);
    pair.act(|conn| conn.close());
    pair.run(ms(100));
    let heard = pair.heard();
    assert!(heard.len() > 100_000 && heard == pattern(heard.len()));
    assert!(pair.ended_in_order());
}

#[test]
fn a_verifying_discard_resets_at_the_first_wrong_byte() {
    let mut pair = Pair::dial(server(), DISCARD);
    pair.say(pattern(252));
    pair.say([2]);
    let counters = pair.server.app().counters();
    assert_eq!((counters[BytesVerified], counters[IntegrityErrors]), (252, 1));
    assert_eq!(pair.client.app().ended, Some(CloseReason::Reset));
}

#[test]
fn a_stopped_server_closes_its_connections_in_order() {
    for port in [ECHO, DISCARD, SOURCE, HTTP] {
        let mut pair = Pair::dial(server(), port);
        pair.server.app_mut().stop();
        assert!(!pair.server.app().is_done());
        pair.run(ms(100));
        assert!(pair.ended_in_order() && pair.server.app().is_done(), "port {port}");
    }
}

#[test]
fn two_services_cannot_share_a_port() {
    let specs = [ServiceSpec::new(7, Service::Echo), ServiceSpec::new(7, Service::Http)];
    assert_eq!(
        Server::new(&specs).err().unwrap().to_string(),
        "listen: port 7 has two services; keep one"
    );
}

#[test]
fn bytes_n_returns_n_bytes_of_the_pattern() {
    let mut pair = Pair::dial(server(), HTTP);
    for len in [0, 1, 1, 2048, 2049, 2049, 100_000] {
        pair.say(format!("GET /bytes/{len} HTTP/1.1\r\nHost: a\r\n\r\n"));
        assert!(pair.heard() == bytes_response(len), "{len}");
    }
    pair.say("GET http://a/bytes/3?x=1 HTTP/1.1\r\nHost: a\r\n\r\n");
    assert_eq!(pair.heard(), bytes_response(3));
    pair.say("HEAD /bytes/7 HTTP/1.1\r\nHost: a\r\n\r\n");
    assert_eq!(pair.heard_text(), "HTTP/1.1 200 OK\r\nContent-Length: 7\r\n\r\n");
    pair.say("GET /bytes/99999999999999999999 HTTP/1.1\r\nHost: a\r\n\r\n");
    assert_eq!(pair.heard_text(), "HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n");
}

#[test]
fn http_10_is_kept_alive_only_if_it_asks() {
    let mut pair = Pair::dial(server(), HTTP);
    pair.say("GET / HTTP/1.0\r\nConnection: Keep-Alive\r\nUser-Agent: ApacheBench/2.3\r\n\r\n");
    assert_eq!(pair.heard_text(), GREETING.replace("OK\r\n", "OK\r\nConnection: keep-alive\r\n"));
    pair.say(format!("GET / HTTP/1.0\r\n\r\n{GET}"));
    assert_eq!(pair.heard_text(), GREETING.replace("OK\r\n", "OK\r\nConnection: close\r\n"));
    assert!(pair.ended_in_order());
}

#[test]
fn a_body_is_consumed_even_when_it_looks_like_the_last_request() {
    let mut pair = Pair::dial(server(), HTTP);
    let post = format!(
        "POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: {}\r\n\r\n",
        GET.len()
    );
    for _ in 0..2 {
        pair.say(&post);
        assert_eq!(pair.heard_text(), "HTTP/1.1 100 Continue\r\n\r\n");
        pair.say(GET.repeat(2));
        assert_eq!(pair.heard_text(), GREETING.repeat(2));
    }
}

#[test]
fn requests_that_come_a_byte_at_a_time_are_answered() {
    let mut pair = Pair::dial(server(), HTTP);
    let chunked =
        "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n";
    [GET, chunked, GET].concat().bytes().for_each(|byte| pair.say([byte]));
    pair.run(ms(60_000));
    assert_eq!(pair.heard_text(), GREETING.repeat(3));
    assert_eq!(pair.client.app().ended, None);
}

#[test]
fn a_pipeline_that_is_not_read_is_held_back_and_then_answered_in_order() {
    for lengths in [[2000, 2000, 2000], [3000, 1, 2000]] {
        let mut pair = Pair::dial(server(), HTTP);
        pair.client.app_mut().stalled = true;
        pair.say(
            lengths
                .map(|len| format!("GET /bytes/{len} HTTP/1.1\r\nHost: a\r\n\r\n"))
                .concat()
                .repeat(6000),
        );
        pair.act(|conn| conn.close());
        pair.run(ms(1000));
        assert!(pair.server.app().counters()[Completed] < 18_000);
        pair.client.app_mut().stalled = false;
        pair.act(|conn| conn.resume());
        pair.run(ms(20_000));
        assert!(pair.heard() == lengths.map(bytes_response).concat().repeat(6000));
        assert!(pair.ended_in_order());
    }
}

#[test]
fn a_refused_request_gets_its_status_and_a_close() {
    for (request, status) in [
        ("\x16\x03\x01 hello".to_owned(), "400"),
        ("GET / HTTP/1.1\r\nHos".to_owned(), "408"),
        (
            "PUT / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\nffffffffffffffffff\r\n"
                .to_owned(),
            "413",
        ),
        (format!("GET /{}", "a".repeat(100_000)), "431"),
        ("GET / HTTP/1.1\r\n\r\n".to_owned(), "400"),
        ("GET / HTTP/1.0\r\nHost: a\r\nhost: a\r\n\r\n".to_owned(), "400"),
        ("CONNECT a:1 HTTP/1.1\r\nHost: a\r\n\r\n".to_owned(), "501"),
    ] {
        let mut pair = Pair::dial(server(), HTTP);
        pair.say(request);
        pair.run(ms(31_000));
        assert!(pair.heard_text().starts_with(&format!("HTTP/1.1 {status} ")), "{status}");
        assert!(pair.ended_in_order(), "{status}");
        assert_eq!(pair.server.app().counters()[Failed], 1);
    }
}

#[test]
fn a_close_in_the_middle_of_a_head_ends_the_connection() {
    let mut pair = Pair::dial(server(), HTTP);
    pair.say("GET / HT");
    pair.act(|conn| conn.close());
    assert!(pair.ended_in_order());
    assert_eq!(pair.server.app().counters()[RequestClosed], 1);
}
