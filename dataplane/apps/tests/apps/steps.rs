//! Lists of steps, against the service `steps` and against scripted servers.

use std::cell::RefCell;

use tidemark_apps::Counter::*;
use tidemark_apps::Message::{self, *};
use tidemark_apps::{
    Exchange, HttpRequest, LoadSpec, Server, Service, ServiceSpec, Step, Workload,
};

use crate::pair::*;
use crate::puppet::scripted;

fn text(text: &str) -> Message {
    Exact(text.into())
}

fn list<const N: usize>(exchanges: [(Message, Message); N]) -> Vec<Step<Exchange>> {
    exchanges.map(|(send, expect)| Step::new(Exchange::new(send, expect))).into()
}

fn other_half(steps: &[Step<Exchange>]) -> Server {
    let mut service = ServiceSpec::new(ECHO, Service::Steps);
    service.steps = steps.to_vec();
    Server::new(&[service]).unwrap()
}

fn load(steps: &[Step<Exchange>], connections: u32) -> LoadSpec {
    LoadSpec::new(address(ECHO), Workload::ByteSteps(steps.to_vec()), connections)
}

#[test]
fn both_halves_play_every_kind_of_step_and_a_greeting_comes_once() {
    let steps = list([
        (Nothing, text("220 ready\r\n")),
        (text("HELO\r\n"), Until(b"250 ok\r\n".into())),
        (Length(70_000), Nothing),
        (text("."), Length(30_000)),
        (Nothing, text("bye")),
    ]);
    for (pipeline, rate) in [(1, None), (7, None), (1, Some(2000.0)), (3, Some(2000.0))] {
        let mut spec = load(&steps, 1);
        (spec.requests, spec.pipeline, spec.rate) = (Some(41), pipeline, rate);
        let mut pair = Pair::load(other_half(&steps), &spec);
        pair.run(ms(500));
        assert!(pair.client.app().is_done(), "{pipeline} at {rate:?}");
        let (client, server) = (pair.counters(), pair.server.app().counters().clone());
        assert_eq!(
            [client[Completed], client[Failed], server[Completed], server[Failed]],
            [41, 0, 41, 0]
        );
        assert_eq!([client[BytesQueued], client[BytesReceived]], [700_070, 300_121]);
        let parts = pair.client.app_mut().take_breakdown();
        assert_eq!(
            Vec::from_iter(parts.steps.values().map(|it| it[Completed])),
            [1, 10, 10, 10, 10]
        );
    }
}

#[test]
fn a_wrong_or_longer_answer_fails_its_step_and_http_is_recognised() {
    for (answer, cause) in [
        ("+PONG\r\n", Completed),
        ("-ERR\r\n", RequestUnexpectedBytes),
        ("+PONG\r\n+", RequestUnexpectedBytes),
        ("HTTP/1.1 400 Bad Request\r\n", HttpUnexpected),
    ] {
        let mut spec = load(&list([(text("PING\r\n"), text("+PONG\r\n"))]), 1);
        spec.requests = Some(3);
        let mut pair =
            Pair::load(scripted(|conn, _| assert!(conn.send_static(answer.as_bytes()))), &spec);
        pair.run(ms(50));
        let counters = pair.counters();
        assert_eq!([counters[cause], counters[Completed] + counters[Failed]], [3, 3], "{answer}");
    }
}

#[test]
fn the_service_resets_a_client_that_strays_and_waits_for_one_that_does_not_read() {
    let steps = list([(text("abc"), Length(1_000_000))]);
    let mut pair = Pair::dial(other_half(&steps), ECHO);
    pair.client.app_mut().stalled = true;
    pair.say("abc".repeat(1000));
    pair.run(ms(500));
    assert!((1..100).contains(&pair.server.app().counters()[Completed]));

    let mut pair = Pair::dial(other_half(&steps), ECHO);
    ["a", "bx"].into_iter().for_each(|piece| pair.say(piece));
    assert_eq!(pair.server.app().counters()[RequestUnexpectedBytes], 1);
    assert!(pair.client.app().ended.is_some() && pair.heard().is_empty());
}

#[test]
fn each_step_has_its_own_pause() {
    let mut steps = list([(text("a"), text("b")), (text("c"), text("d")), (text("e"), text("f"))]);
    (steps[0].think, steps[1].think) = (Some(ms(90)), Some(ms(0)));
    for per_connection in [None, Some(3)] {
        let mut spec = load(&steps, 10);
        (spec.think, spec.requests_per_connection) = (ms(10), per_connection);
        let mut pair = Pair::load(other_half(&steps), &spec);
        pair.run(ms(980));
        assert_eq!(pair.stop()[Completed], 10 * (9 * 3 + 1));
    }
}

#[test]
fn users_whose_connections_close_go_on_in_the_order_in_which_they_paused() {
    let users = RefCell::new(Vec::new());
    let server = scripted(|conn, bytes| {
        users.borrow_mut().push(bytes[5]);
        conn.send_static(b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
    });
    let mut request = HttpRequest::get("/{connection}");
    request.template = true;
    let mut spec =
        LoadSpec::new(address(HTTP), Workload::HttpSteps(vec![Step::new(request); 3]), 4);
    (spec.think, spec.requests) = (ms(50), Some(12));
    Pair::load(server, &spec).run(ms(120));
    assert_eq!(*users.borrow(), b"123412341234");
}

#[test]
fn a_user_keeps_their_cookie_and_their_place_however_the_server_closes() {
    for ending in ["keeps", "says so", "closes", "resets"] {
        let seen = RefCell::new(Vec::new());
        let server = scripted(|conn, bytes| {
            if ending == "resets" && *conn.data() > 0 {
                return conn.abort();
            } else if ending != "keeps" && *conn.data() > 0 {
                return;
            }
            let request = String::from_utf8_lossy(bytes).into_owned();
            let user = request.strip_prefix("POST").map(|_| request.rsplit('=').next().unwrap());
            let cookie = user.map_or(String::new(), |user| format!("Set-Cookie: id={user}\r\n"));
            let close = if ending == "says so" { "Connection: close\r\n" } else { "" };
            conn.send(
                format!("HTTP/1.1 200 OK\r\n{cookie}{close}Content-Length: 0\r\n\r\n").as_bytes(),
            );
            if ending == "says so" || ending == "closes" {
                conn.close();
            }
            seen.borrow_mut().push(request);
        });
        let (mut login, mut fetch) =
            (HttpRequest::get("/login"), HttpRequest::get("/of/{connection}"));
        (login.method, login.body, login.template) =
            ("POST".into(), "user={connection}".into(), true);
        (fetch.headers, fetch.template) =
            (vec![("Cookie".into(), "a=b".into()), ("X".into(), "y".into())], true);
        let mut spec = LoadSpec::new(
            address(HTTP),
            Workload::HttpSteps(vec![Step::new(login), Step::new(fetch)]),
            12,
        );
        (spec.requests_per_connection, spec.requests) = (Some(2), Some(24));
        let mut pair = Pair::load(server, &spec);
        pair.run(ms(50));
        assert_eq!([pair.counters()[Completed], pair.counters()[Failed]], [24, 0], "{ending}");
        let mut expected = Vec::from_iter((1..=12).flat_map(|user| {
            let (host, len) = ("HTTP/1.1\r\nHost: 198.18.0.1\r\n", format!("user={user}").len());
            [
                format!("POST /login {host}Content-Length: {len}\r\n\r\nuser={user}"),
                format!("GET /of/{user} {host}X: y\r\nCookie: a=b; id={user}\r\n\r\n"),
            ]
        }));
        expected.sort();
        seen.borrow_mut().sort();
        assert_eq!(*seen.borrow(), expected, "{ending}");
    }
}
