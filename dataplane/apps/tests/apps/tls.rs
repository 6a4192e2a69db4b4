//! Every workload over TLS, and each way in which TLS ends a connection.

use tidemark_apps::Counter::{self, *};
use tidemark_apps::{
    ClientTls, Exchange, HttpRequest, Identity, KeyKind, Latency, Load, LoadSpec, Message, Server,
    ServerTls, Service, ServiceSpec, Step, TlsSettings, TlsVersion, Workload,
};
use tidemark_stack::{App, CloseReason, Conn, Host, Instant, Span};

use crate::pair::*;
use crate::puppet::scripted;

const STEPS: u16 = 1000;

/// Hands its app each segment's data in pieces of `size` bytes.
struct Chopped<A> {
    app: A,
    size: usize,
}

macro_rules! forward {
    ($($name:ident),+) => {$(
        fn $name(&mut self, conn: &mut Conn<A::Data>) {
            self.app.$name(conn);
        }
    )+};
}

impl<A: App> App for Chopped<A> {
    type Data = A::Data;

    forward!(accept, connect, finished, writable, timer);

    fn start(&mut self, host: &mut Host<A::Data>) {
        self.app.start(host);
    }

    fn poll(&mut self, host: &mut Host<A::Data>) -> Instant {
        self.app.poll(host)
    }

    fn data(&mut self, conn: &mut Conn<A::Data>, bytes: &[u8]) -> usize {
        let mut consumed = 0;
        for piece in bytes.chunks(self.size) {
            let taken = self.app.data(conn, piece);
            consumed += taken;
            if taken < piece.len() {
                break;
            }
        }
        consumed
    }

    fn closed(&mut self, conn: &mut Conn<A::Data>, reason: CloseReason) {
        self.app.closed(conn, reason);
    }
}

fn identity() -> Identity {
    Identity::self_signed(&["198.18.0.1".into()], KeyKind::P256).unwrap()
}

/// The settings of a server, and of a client that trusts it.
fn settings() -> (TlsSettings, TlsSettings) {
    let (mut server, mut client, identity) =
        (TlsSettings::default(), TlsSettings::default(), identity());
    client.authorities = vec![identity.certificate().to_vec()];
    server.identity = Some(identity);
    (server, client)
}

fn steps() -> Vec<Step<Exchange>> {
    let exchanges = [
        (Message::Nothing, Message::Exact("hello".into())),
        (Message::Length(20_000), Message::Exact("ok".into())),
    ];
    exchanges.map(|(send, expect)| Step::new(Exchange::new(send, expect))).into()
}

fn secure_server(settings: Option<&TlsSettings>) -> Server {
    let tls = settings.map(|settings| ServerTls::new(settings).unwrap());
    let services = [
        (ECHO, Service::Echo),
        (DISCARD, Service::Discard),
        (SOURCE, Service::Source),
        (HTTP, Service::Http),
        (STEPS, Service::Steps),
    ];
    let specs = services.map(|(port, service)| {
        let mut spec = ServiceSpec::new(port, service);
        (spec.verify, spec.tls, spec.steps) = (true, tls.clone(), steps());
        spec
    });
    Server::new(&specs).unwrap()
}

fn secure_load(
    port: u16,
    workload: Workload,
    connections: u32,
    settings: &TlsSettings,
) -> LoadSpec {
    let mut spec = spec(port, workload, connections);
    spec.mix[0].tls = Some(ClientTls::new(settings).unwrap());
    spec
}

fn get() -> Workload {
    Workload::Http(HttpRequest::get("/bytes/20000"))
}

#[test]
fn every_workload_is_verified_in_each_version_however_records_and_frames_are_split() {
    let mut upload = HttpRequest::get("/bytes/20000");
    (upload.method, upload.body) = ("PUT".into(), vec![7; 70_000]);
    upload.headers.push(("X-Long".into(), "x".repeat(9000)));
    let workloads = [
        (ECHO, Workload::Rr { size: 20_000 }, 0),
        (DISCARD, Workload::Send { bytes: Some(20_000) }, 0),
        (SOURCE, Workload::Recv { bytes: Some(20_000) }, 0),
        (STEPS, Workload::ByteSteps(steps()), 0),
        (HTTP, get(), 0),
        (HTTP, get(), 3),
        (HTTP, Workload::Http(upload), 2),
    ];
    for version in [None, Some(TlsVersion::V12), Some(TlsVersion::V13)] {
        for ((port, workload, streams), size) in
            workloads.iter().flat_map(|it| [1, 2, 7, 1500].map(|size| (it, size)))
        {
            let (server, mut client) = settings();
            client.version = version.unwrap_or_default();
            let mut spec = secure_load(*port, workload.clone(), 2, &client);
            let entry = &mut spec.mix[0];
            (entry.http2, entry.streams, spec.requests) = (*streams > 0, 1.max(*streams), Some(6));
            entry.tls = entry.tls.take().filter(|_| version.is_some());
            let server = Chopped { app: secure_server(version.and(Some(&server))), size };
            let mut pair =
                Pair::new(server, Chopped { app: Load::new(&spec, 0, 1).unwrap(), size });
            pair.run(ms(500));
            let (load, served) = (&pair.client.app().app, pair.server.app().app.counters());
            let (counters, case) =
                (load.results().counters(), format!("{version:?}, {port} by {streams} in {size}"));
            assert!(load.is_done() && counters[Completed] == 6, "{case}: {counters:?}");
            assert!(
                *port == STEPS || counters[BytesVerified] + served[BytesVerified] >= 120_000,
                "{case}"
            );
            let faults = [TlsFailed, TlsBroken, IntegrityErrors, Http2Errors, Failed]
                .map(|what| counters[what] + served[what]);
            assert_eq!(faults, [0; 5], "{case}");
            assert_eq!(counters[TlsFull], if version.is_some() { counters[Connected] } else { 0 });
            assert_eq!(load.results().total()[Latency::Tls].len(), counters[TlsFull]);
            assert_eq!(
                [pair.client.occupancy().buffer_bytes, pair.server.occupancy().buffer_bytes],
                [0; 2],
                "{case}"
            );
        }
    }
}

#[test]
fn an_echo_larger_than_every_buffer_and_a_paced_stream_make_headway() {
    let (server, client) = settings();
    let mut paced = secure_load(SOURCE, Workload::Recv { bytes: Some(100_000) }, 1, &client);
    paced.bitrate = Some(10_000_000);
    for mut spec in [secure_load(ECHO, Workload::Rr { size: 3_000_000 }, 1, &client), paced] {
        spec.requests = Some(2);
        let mut pair =
            Pair::with(secure_server(Some(&server)), Load::new(&spec, 0, 1).unwrap(), |it| {
                (it.profiles[0].receive_buffer, it.profiles[0].send_buffer) = (4096, 4096);
            });
        pair.run(ms(9000));
        assert!(
            pair.client.app().is_done() && pair.counters()[Completed] == 2,
            "{:?}",
            pair.counters()
        );
    }
}

#[test]
fn sessions_resume_only_if_both_ends_ask() {
    for version in [TlsVersion::V12, TlsVersion::V13] {
        for (at_server, at_client) in [(true, true), (true, false), (false, true)] {
            let (mut server, mut client) = settings();
            (server.resume, client.resume, client.version) = (at_server, at_client, version);
            let mut spec = secure_load(ECHO, Workload::Crr { size: 1 }, 20, &client);
            spec.requests = Some(100);
            let mut pair = Pair::load(secure_server(Some(&server)), &spec);
            pair.run(ms(100));
            let counts = |counters: &tidemark_apps::Counters| {
                [TlsHandshakes, TlsFull, TlsResumed].map(|what| counters[what])
            };
            let expected = if at_server && at_client { [100, 20, 80] } else { [100, 100, 0] };
            assert_eq!(
                [counts(&pair.counters()), counts(pair.server.app().counters())],
                [expected; 2]
            );
        }
    }
}

#[test]
fn a_failed_handshake_is_counted_by_its_cause_at_both_ends() {
    type Change = fn(&mut TlsSettings, &mut TlsSettings);
    let cases: [(Change, Counter, Counter); 5] = [
        (
            |_, client| {
                client.authorities =
                    vec![Identity::self_signed(&[], KeyKind::P384).unwrap().certificate().into()]
            },
            TlsBadCertificate,
            TlsAlert,
        ),
        (
            |server, client| (server.version, client.version) = (TlsVersion::V13, TlsVersion::V12),
            TlsIncompatible,
            TlsIncompatible,
        ),
        (
            |server, client| {
                (server.groups, client.groups) = (vec!["P-384".into()], vec!["x25519".into()])
            },
            TlsIncompatible,
            TlsIncompatible,
        ),
        (
            |server, client| server.authorities = client.authorities.clone(),
            TlsCertificateRefused,
            TlsNoCertificate,
        ),
        (
            |server, client| {
                client.identity = Some(identity());
                server.authorities = vec![client.identity.as_ref().unwrap().certificate().into()];
            },
            Completed,
            TlsFull,
        ),
    ];
    for (change, at_client, at_server) in cases {
        let (mut server, mut client) = settings();
        change(&mut server, &mut client);
        let mut spec = secure_load(ECHO, Workload::Crr { size: 1 }, 1, &client);
        spec.requests = Some(3);
        let mut pair = Pair::load(secure_server(Some(&server)), &spec);
        pair.run(ms(100));
        let (counters, served) = (pair.counters(), pair.server.app().counters());
        let seen = |counters: &tidemark_apps::Counters| {
            Vec::from_iter(counters.iter().filter(|(_, count)| *count > 0))
        };
        assert_eq!(
            [counters[at_client], served[at_server]],
            [3; 2],
            "{:?} {:?}",
            seen(&counters),
            seen(served)
        );
        assert_eq!([counters[Failed], counters[TlsFailed]], [3 - counters[Completed]; 2]);
        assert!(pair.client.app().is_done() && pair.server.occupancy().connections == 0);
    }
}

#[test]
fn a_client_offers_a_post_quantum_group_only_on_request() {
    for (groups, handshakes) in [(vec![], 0), (vec!["X25519MLKEM768".to_owned()], 1)] {
        let (mut server, mut client) = settings();
        (server.groups, client.groups) = (vec!["X25519MLKEM768".into()], groups);
        let mut pair =
            Pair::load(secure_server(Some(&server)), &secure_load(HTTP, get(), 1, &client));
        pair.run(ms(5));
        assert_eq!(pair.counters()[TlsFull], handshakes);
    }
}

#[test]
fn plain_text_and_tls_each_recognise_the_other() {
    let (server, client) = settings();
    let mut secure = secure_load(HTTP, get(), 1, &client);
    (secure.requests, secure.requests_per_connection) = (Some(1), Some(1));
    let mut plain = secure.clone();
    plain.mix[0].tls = None;
    for (spec, server, [at_client, at_server]) in [
        (plain, Some(&server), [TlsUnexpected, TlsNotTls]),
        (secure, None, [TlsNotTls, TlsUnexpected]),
    ] {
        let mut pair = Pair::load(secure_server(server), &spec);
        pair.run(ms(10));
        assert_eq!([pair.counters()[at_client], pair.server.app().counters()[at_server]], [1; 2]);
    }
}

#[test]
fn a_handshake_that_stalls_is_ended_at_both_ends() {
    let (server, client) = settings();
    let mut pair = Pair::dial(secure_server(Some(&server)), HTTP);
    pair.say([22, 3, 1, 1, 0, 1]);
    pair.run(ms(9900));
    assert!(pair.client.app().ended.is_none() && pair.server.occupancy().buffer_bytes > 0);
    pair.run(ms(200));
    assert_eq!(
        (pair.server.app().counters()[TlsTimedOut], pair.server.occupancy().buffer_bytes),
        (1, 0)
    );
    assert_eq!(pair.client.app().ended, Some(CloseReason::Reset));

    let mut pair = Pair::load(scripted(|_, _| {}), &secure_load(HTTP, get(), 1, &client));
    pair.run(ms(10_100));
    assert_eq!([TlsTimedOut, ConnectTls, Connected].map(|what| pair.counters()[what]), [1, 1, 0]);
}

#[test]
fn unfinished_records_count_against_the_buffer_budget() {
    let limit = |settings: &mut tidemark_stack::Settings| settings.limits.buffer_bytes = 1 << 20;
    let start = Message::Exact([&[22, 3, 1, 0x40, 0][..], &[0; 100]].concat());
    let mut spec = spec(
        HTTP,
        Workload::ByteSteps(vec![Step::new(Exchange::new(start, Message::Length(1)))]),
        100,
    );
    spec.reconnect = false;
    let mut pair =
        Pair::with(secure_server(Some(&settings().0)), Load::new(&spec, 0, 1).unwrap(), limit);
    pair.run(ms(100));
    let (held, refused) = (pair.server.occupancy(), pair.server.app().counters()[TlsNoBuffer]);
    assert!((16_384 * held.connections as u64..=1 << 20).contains(&held.buffer_bytes));
    assert!(refused > 30 && refused + held.connections as u64 == 100);
}

/// A server whose connections end with the start of a record, when a request comes.
struct CutShort(Server, bool);

impl App for CutShort {
    type Data = <Server as App>::Data;

    fn start(&mut self, host: &mut Host<Self::Data>) {
        self.0.start(host);
    }

    fn poll(&mut self, host: &mut Host<Self::Data>) -> Instant {
        self.0.poll(host)
    }

    fn accept(&mut self, conn: &mut Conn<Self::Data>) {
        self.0.accept(conn);
    }

    fn data(&mut self, conn: &mut Conn<Self::Data>, bytes: &[u8]) -> usize {
        if !self.1 {
            return self.0.data(conn, bytes);
        }
        conn.send(&[23, 3, 3, 0, 100, 1, 2, 3]);
        conn.close();
        bytes.len()
    }
}

#[test]
fn a_fin_in_the_middle_of_a_record_is_no_orderly_close() {
    let (server, client) = settings();
    let mut spec = secure_load(HTTP, get(), 1, &client);
    (spec.think, spec.requests) = (ms(50), Some(2));
    let mut pair = Pair::load(CutShort(secure_server(Some(&server)), false), &spec);
    pair.run(ms(20));
    pair.server.app_mut().1 = true;
    pair.run(ms(100));
    assert_eq!([Completed, Failed, TlsBroken].map(|it| pair.counters()[it]), [1; 3]);
}

#[test]
fn a_pass_takes_one_step_of_a_handshake_at_most() {
    let (server, client) = settings();
    let mut pair = Pair::load(
        secure_server(Some(&server)),
        &secure_load(DISCARD, Workload::Idle, 50, &client),
    );
    let mut done = 0;
    while done < 50 {
        pair.now += Span::from_micros(10);
        pair.client.poll(pair.now);
        pair.server.poll(pair.now);
        let before = std::mem::replace(&mut done, pair.server.app().counters()[TlsFull]);
        assert!(done <= before + 1 && pair.counters()[TlsFailed] == 0);
    }
}

#[test]
fn settings_that_cannot_work_are_refused_and_no_key_is_printed() {
    let (mut server, _) = settings();
    assert!(format!("{server:?}").contains("Identity { certificates: 1, .. }"));
    for (ciphers, version, complaint) in [
        ("RC4-MD5", TlsVersion::Any, "is not among"),
        ("TLS_AES_128_GCM_SHA256", TlsVersion::V12, "that version"),
        ("ECDHE-RSA-AES128-GCM-SHA256", TlsVersion::Any, "the server's key"),
    ] {
        (server.ciphers, server.version) = (vec![ciphers.into()], version);
        assert!(ServerTls::new(&server).unwrap_err().problem.contains(complaint), "{ciphers}");
    }
}
