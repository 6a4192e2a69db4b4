//! HTTP/2 against frames that are written out here, from RFC 9113 and RFC 7541.

use std::cell::RefCell;

use tidemark_apps::Counter::{self, *};
use tidemark_apps::{HttpRequest, LoadSpec, Server, Workload};
use tidemark_stack::Conn;

use crate::pair::*;
use crate::puppet::{Puppet, scripted};

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const CONTINUATION: u8 = 9;
/// END_HEADERS and END_STREAM.
const WHOLE: u8 = 5;
/// `GET http /`.
const GET: &[u8] = &[0x82, 0x86, 0x84];

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload]
        .concat()
}

fn get(stream: u32, path: &str) -> Vec<u8> {
    frame(
        HEADERS,
        WHOLE,
        stream,
        &[&[0x82, 0x86, 0x04, path.len() as u8], path.as_bytes()].concat(),
    )
}

/// The type, flags, stream and payload of each frame.
fn frames(bytes: &[u8]) -> Vec<(u8, u8, u32, Vec<u8>)> {
    let (mut bytes, mut all) = (bytes.strip_prefix(PREFACE).unwrap_or(bytes), Vec::new());
    while let Some((&[_, high, low, kind, flags, stream @ ..], rest)) =
        bytes.split_first_chunk::<9>()
    {
        let (payload, rest) = rest.split_at(u16::from_be_bytes([high, low]).into());
        all.push((kind, flags, u32::from_be_bytes(stream), payload.to_vec()));
        bytes = rest;
    }
    all
}

/// A client that has sent its preface with these `settings`, and acknowledged the server's.
fn client(settings: &[u8]) -> Pair<Server, Puppet> {
    let mut pair = Pair::dial(server(), HTTP);
    pair.say([PREFACE, &frame(SETTINGS, 0, 0, settings), &frame(SETTINGS, 1, 0, &[])].concat());
    assert_eq!(frames(&pair.heard())[0].0, SETTINGS);
    pair
}

fn content(heard: &[u8]) -> Vec<u8> {
    frames(heard).into_iter().filter(|frame| frame.0 == DATA).flat_map(|frame| frame.3).collect()
}

#[test]
fn the_requests_of_rfc_7541_appendix_c_4_are_answered_with_padding_and_continuations() {
    let blocks: [&[u8]; 3] = [
        b"\x82\x86\x84\x41\x8c\xf1\xe3\xc2\xe5\xf2\x3a\x6b\xa0\xab\x90\xf4\xff",
        b"\x82\x86\x84\xbe\x58\x86\xa8\xeb\x10\x64\x9c\xbf",
        b"\x82\x87\x85\xbf\x40\x88\x25\xa8\x49\xe9\x5b\xa9\x7d\x7f\x89\x25\xa8\x49\xe9\x5b\xb8\xe8\xb4\xbf",
    ];
    let said = [
        frame(HEADERS, WHOLE | 0x28, 1, &[&[2, 0, 0, 0, 0, 15], blocks[0], &[0, 0]].concat()),
        frame(0x42, 0xff, 9, b"an unknown type"),
        frame(HEADERS, 1, 3, &blocks[1][..5]),
        frame(CONTINUATION, 4, 3, &blocks[1][5..]),
        frame(HEADERS, 4, 5, blocks[2]),
        frame(DATA, 9, 5, b"\x03abc\0\0\0"),
        frame(PING, 0, 0, b"12345678"),
    ];
    for size in [1, 4, 1000] {
        let mut pair = client(&[]);
        said.concat().chunks(size).for_each(|piece| pair.say(piece));
        let heard = pair.heard();
        assert_eq!(content(&heard), b"tidemark\n".repeat(3));
        assert!(frames(&heard).contains(&(PING, 1, 0, b"12345678".into())));
    }
}

#[test]
fn a_response_keeps_to_both_windows_even_when_one_is_made_negative() {
    let window = |size: u32| [&[0, 4][..], &size.to_be_bytes()].concat();
    let grant = |stream, increment: u32| frame(WINDOW_UPDATE, 0, stream, &increment.to_be_bytes());
    let (mut pair, mut body) = (client(&window(100)), Vec::new());
    for (said, total) in [
        (get(1, "/bytes/70000"), 100),
        ([frame(SETTINGS, 0, 0, &window(10)), grant(1, 90)].concat(), 100),
        (grant(1, 1), 101),
        (grant(1, 1_000_000), 65_535),
        (grant(0, 5000), 70_000),
    ] {
        pair.say(said);
        body.extend(content(&pair.heard()));
        assert_eq!(body, pattern(total));
    }
}

#[test]
fn a_peer_that_breaks_a_rule_or_passes_a_limit_loses_its_connection_with_the_right_code() {
    let open = |stream| frame(HEADERS, 4, stream, GET);
    let each = |count: u32, frames: &dyn Fn(u32) -> Vec<u8>| {
        Vec::from_iter((0..count).flat_map(|n| frames(2 * n + 1)))
    };
    let continued = |count, payload: &[u8]| {
        [frame(HEADERS, 0, 1, GET), frame(CONTINUATION, 0, 1, payload).repeat(count)].concat()
    };
    // One long field goes in the table, and is then named again and again.
    let bomb = [GET, &[0x40, 1, b'a', 0x7f, 0x81, 0x1e], &[b'x'; 3968], &[0xbe; 8]].concat();
    for (name, said, code) in [
        ("streams", each(257, &open), 1),
        ("field block", continued(3, &[0x82; 16_000]), 11),
        ("field list", frame(HEADERS, WHOLE, 1, &bomb), 11),
        ("continuations", continued(17, &[]), 11),
        (
            "resets",
            each(1001, &|stream| {
                [open(stream), frame(RST_STREAM, 0, stream, &[0, 0, 0, 8])].concat()
            }),
            11,
        ),
        ("provoked resets", each(1001, &|stream| frame(HEADERS, WHOLE, stream, &[0x82])), 11),
        ("long frame", frame(DATA, 0, 1, &[0; 16_385]), 6),
        ("bad index", frame(HEADERS, WHOLE, 1, &[0xff, 0x7f]), 9),
        ("table size", frame(HEADERS, WHOLE, 1, &[0x3f, 0xe2, 0x1f]), 9),
        ("even stream", frame(HEADERS, WHOLE, 2, GET), 1),
        ("idle stream", frame(DATA, 0, 7, b"a"), 1),
        ("interleaved", [frame(HEADERS, 0, 1, GET), frame(PING, 0, 0, &[0; 8])].concat(), 1),
        ("padding", [open(1), frame(DATA, 8, 1, &[1])].concat(), 1),
        ("window", frame(WINDOW_UPDATE, 0, 0, &[0x7f, 0xff, 0xff, 0xff]), 3),
        ("setting", frame(SETTINGS, 0, 0, &[0, 5, 0, 0, 0, 1]), 1),
    ] {
        let mut pair = client(&[]);
        pair.say(said);
        pair.run(ms(50));
        let (kind, _, _, payload) = frames(&pair.heard()).pop().unwrap_or_default();
        assert_eq!((kind, payload.last()), (GOAWAY, Some(&code)), "{name}");
        assert!(pair.ended_in_order() && pair.server.app().counters()[Http2Errors] == 1, "{name}");
    }
    // Just inside each limit, it is served.
    let mut pair = client(&[]);
    pair.say(
        [
            each(1000, &|stream| frame(HEADERS, WHOLE, stream, &[0x82])),
            each(255, &|stream| open(2000 + stream)),
        ]
        .concat(),
    );
    pair.say(
        [
            frame(HEADERS, 1, 3001, GET),
            frame(CONTINUATION, 0, 3001, &[]).repeat(15),
            frame(CONTINUATION, 4, 3001, &[]),
        ]
        .concat(),
    );
    pair.run(ms(50));
    assert_eq!(content(&pair.heard()), b"tidemark\n");
}

#[test]
fn a_peer_that_pings_and_does_not_read_or_leaves_a_frame_unfinished_is_dropped() {
    for control in [frame(PING, 0, 0, &[0; 8]), frame(SETTINGS, 0, 0, &[])] {
        for is_reading in [true, false] {
            let mut pair = client(&[]);
            pair.client.app_mut().stalled = !is_reading;
            (0..100).for_each(|_| {
                if pair.client.app().ended.is_none() {
                    pair.say(control.repeat(900))
                }
            });
            assert_eq!(pair.server.app().counters()[Http2Errors], u64::from(!is_reading));
        }
    }
    let mut pair = client(&[]);
    pair.say(frame(HEADERS, 0, 1, GET));
    pair.run(ms(30_100));
    assert!(pair.ended_in_order());
}

#[test]
fn a_malformed_request_resets_only_its_stream() {
    let with = |name: &str, value: &str| {
        [GET, &[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()]
            .concat()
    };
    let mut pair = client(&[]);
    let blocks = [
        with("Upper", "a"),
        with("a", "b\r\n"),
        with("connection", "close"),
        with(":path", "/"),
        with(":status", "200"),
        with("content-length", "1"),
    ];
    for (block, stream) in blocks.iter().zip((1..).step_by(2)) {
        pair.say(frame(HEADERS, WHOLE, stream, block));
        assert_eq!(frames(&pair.heard()), [(RST_STREAM, 0, stream, vec![0, 0, 0, 1])], "{block:?}");
    }
    pair.say(get(99, "/"));
    assert_eq!(content(&pair.heard()), b"tidemark\n");
}

#[test]
fn a_server_that_stops_says_goaway_and_finishes_its_streams() {
    let mut pair = client(&[]);
    pair.say(get(1, "/bytes/70000"));
    pair.server.app_mut().stop();
    pair.run(ms(1));
    pair.say(
        [
            get(3, "/"),
            frame(WINDOW_UPDATE, 0, 0, &[0, 1, 0, 0]),
            frame(WINDOW_UPDATE, 0, 1, &[0, 1, 0, 0]),
        ]
        .concat(),
    );
    let heard = pair.heard();
    assert!(
        frames(&heard).contains(&(GOAWAY, 0, 0, vec![0, 0, 0, 1, 0, 0, 0, 0]))
            && pair.ended_in_order()
    );
    assert_eq!(content(&heard), pattern(70_000));
}

/// Runs 40 numbered POSTs on 8 streams against a server that has `answer` reply to each, given its
/// stream. Returns the load's counters, and the numbers of the requests that `answer` says it acted on.
fn against(
    settings: &[u8],
    answer: impl Fn(&mut Conn<u32>, u32) -> bool,
) -> (tidemark_apps::Counters, Vec<u64>) {
    against_with(settings, answer, |_| {})
}

fn against_with(
    settings: &[u8],
    answer: impl Fn(&mut Conn<u32>, u32) -> bool,
    change: impl FnOnce(&mut LoadSpec),
) -> (tidemark_apps::Counters, Vec<u64>) {
    let acted = RefCell::new(Vec::new());
    let server = scripted(|conn, bytes| {
        if *conn.data() == 0 {
            conn.send(&frame(SETTINGS, 0, 0, settings));
        }
        for (_, _, stream, body) in frames(bytes).into_iter().filter(|frame| frame.0 == DATA) {
            if answer(conn, stream) {
                acted.borrow_mut().push(String::from_utf8(body).unwrap().parse().unwrap());
            }
        }
    });
    let mut request = HttpRequest::default();
    (request.method, request.body, request.template) = ("POST".into(), "{request}".into(), true);
    let mut spec = LoadSpec::new(address(HTTP), Workload::Http(request), 1);
    (spec.mix[0].http2, spec.mix[0].streams, spec.requests, spec.timeout) =
        (true, 8, Some(40), Some(ms(100)));
    change(&mut spec);
    let mut pair = Pair::load(server, &spec);
    pair.run(ms(2000));
    assert!(pair.client.app().is_done());
    let (counters, mut acted) = (pair.counters(), acted.take());
    acted.sort_unstable();
    assert_eq!(counters[Completed] + counters[Failed], 40);
    (counters, acted)
}

fn ok(conn: &mut Conn<u32>, stream: u32) -> bool {
    conn.send(&frame(HEADERS, WHOLE, stream, &[0x88])) > 0
}

fn refuse(conn: &mut Conn<u32>, stream: u32) -> bool {
    conn.send(&frame(RST_STREAM, 0, stream, &[0, 0, 0, 7])) == 0
}

#[test]
fn no_request_is_lost_or_made_twice_through_goaways_and_refusals() {
    let going_away = against(&[], |conn, stream| {
        if stream == 5 {
            conn.send(&frame(GOAWAY, 0, 0, &[0, 0, 0, 5, 0, 0, 0, 0]));
        }
        stream <= 5 && ok(conn, stream)
    });
    let refusing = against(&[0, 3, 0, 0, 0, 2], |conn, stream| {
        if (5..=15).contains(&stream) { refuse(conn, stream) } else { ok(conn, stream) }
    });
    assert_eq!([going_away.0[Connected], refusing.0[Connected], refusing.0[Retried]], [14, 1, 6]);
    for (counters, acted) in [going_away, refusing] {
        assert_eq!((counters[Completed], acted), (40, Vec::from_iter(1..=40)));
    }
    assert_eq!(against(&[], refuse).0[RequestRefused], 40);
}

#[test]
fn a_request_that_has_a_connection_to_itself_gets_another_after_a_goaway() {
    let arrived = std::cell::Cell::new(0);
    let answer = |conn: &mut Conn<u32>, stream| match arrived.replace(arrived.get() + 1) % 5 {
        0 => conn.send(&frame(GOAWAY, 0, 0, &[0; 8])) == 0,
        _ => ok(conn, stream),
    };
    let (counters, acted) =
        against_with(&[], answer, |spec| spec.requests_per_connection = Some(1));
    assert_eq!([counters[Completed], counters[Retried], acted.len() as u64], [40, 10, 40]);
}

#[test]
fn a_stream_that_hangs_among_busy_ones_is_unanswered() {
    let server = scripted(|conn, bytes| {
        if *conn.data() == 0 {
            conn.send(&frame(SETTINGS, 0, 0, &[]));
        }
        for (kind, _, stream, _) in frames(bytes) {
            assert!(kind != HEADERS || stream == 3 || ok(conn, stream));
        }
    });
    let mut spec = LoadSpec::new(address(HTTP), Workload::Http(HttpRequest::default()), 1);
    (spec.mix[0].http2, spec.mix[0].streams, spec.think) = (true, 4, ms(10));
    let mut pair = Pair::load(server, &spec);
    pair.run(ms(5000));
    pair.client.app_mut().stop();
    pair.run(ms(10));
    assert_eq!(pair.cut_off()[Unanswered], 1);
}

#[test]
fn connect_is_answered_at_once_and_a_slow_download_outlasts_a_goaway() {
    let mut pair = client(&[0, 4, 0, 0, 0, 0]);
    pair.say(frame(HEADERS, 4, 1, b"\x02\x07CONNECT\x01\x03a:1"));
    assert!(frames(&pair.heard())[0].3.windows(3).any(|it| it == b"501"));
    let said = [get(3, "/bytes/10"), frame(GOAWAY, 0, 0, &[0; 8])].concat();
    said.chunks(5).for_each(|piece| pair.say(piece));
    for _ in 0..10 {
        pair.run(ms(8000));
        pair.say(frame(WINDOW_UPDATE, 0, 3, &[0, 0, 0, 1]));
    }
    assert_eq!(content(&pair.heard()), pattern(10));
}

#[test]
fn a_stream_that_fails_leaves_the_others_alone() {
    let cases: [(Vec<u8>, Counter); 6] = [
        (vec![], RequestTimedOut),
        (frame(RST_STREAM, 0, 3, &[0, 0, 0, 2]), RequestReset),
        (frame(HEADERS, WHOLE, 3, &[0x88, 0x0f, 0x0d, 1, b'5']), RequestMalformed),
        (frame(HEADERS, WHOLE, 3, &[0x82]), RequestMalformed),
        (frame(DATA, 1, 3, b"early"), RequestMalformed),
        (
            [
                frame(HEADERS, 4, 3, b"\x08\x03103"),
                frame(HEADERS, 4, 3, &[0x88]),
                frame(HEADERS, WHOLE, 3, b"\0\x01a\x01b"),
            ]
            .concat(),
            Http1xx,
        ),
    ];
    for (said, outcome) in cases {
        let (counters, _) =
            against(
                &[],
                |conn, stream| if stream == 3 { conn.send(&said) > 0 } else { ok(conn, stream) },
            );
        assert_eq!(
            [counters[outcome], counters[Connected], counters[Failed]],
            [1, 1, u64::from(outcome != Http1xx)],
            "{said:?}"
        );
    }
}

#[test]
fn bodies_longer_than_the_windows_flow_both_ways() {
    let mut request = HttpRequest::get("/bytes/40000000");
    (request.method, request.body) = ("PUT".into(), vec![1; 40_000_000]);
    let mut spec = spec(HTTP, Workload::Http(request), 1);
    (spec.mix[0].http2, spec.requests) = (true, Some(1));
    let mut pair = Pair::load(server(), &spec);
    pair.run(ms(5000));
    assert_eq!([pair.counters()[Completed], pair.counters()[BytesVerified]], [1, 40_000_000]);
}
