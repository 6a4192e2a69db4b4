//! Any bytes as HTTP requests to the service, and as responses to the workload.
//!
//! The service must give the same answer however the stream is cut into segments.

use std::net::SocketAddr;

use tidemark_apps::{HttpRequest, Load, LoadSpec, Server, Service, ServiceSpec, Step, Workload};
use tidemark_stack::{App, Conn, ConnId, Host, Profile};

use crate::bench::{self, Bench};
use crate::peer;

const HTTP: u16 = 80;
/// A request can ask for petabytes, so listening stops after this much.
pub(crate) const MOST_HEARD: usize = 20_000;

/// The other side: it says what it is given, and keeps what it hears.
#[derive(Default)]
struct Puppet {
    id: Option<ConnId>,
    heard: Vec<u8>,
}

impl App for Puppet {
    type Data = ();

    fn start(&mut self, host: &mut Host<()>) {
        host.listen(HTTP, Profile::default());
    }

    fn accept(&mut self, conn: &mut Conn<()>) {
        self.id = Some(conn.id());
    }

    fn data(&mut self, _: &mut Conn<()>, bytes: &[u8]) -> usize {
        let taken = bytes.len().min(MOST_HEARD - self.heard.len());
        self.heard.extend(&bytes[..taken]);
        taken
    }
}

fn host<A: App>(number: u8, app: A) -> Bench<A> {
    let mut settings = bench::settings(number);
    // No clock runs here, so nothing may wait for one.
    settings.profiles[0].ack_delay = tidemark_stack::Span::ZERO;
    settings.profiles[0].receive_buffer = 16 << 10;
    Bench::new(number, &settings, app)
}

pub(crate) fn server_at(number: u32) -> SocketAddr {
    SocketAddr::new(peer::address(true, number).into(), HTTP)
}

/// Has `puppet` say `stream` to `app` in pieces of `step` bytes, and then close. Returns what it heard.
fn converse<A: App>(mut puppet: Bench<Puppet>, app: A, stream: &[u8], step: usize) -> Vec<u8> {
    let mut other = host(2, app);
    let mut exchange = |puppet: &mut Bench<Puppet>| {
        loop {
            other.port().received.extend(puppet.settle());
            let answers = other.settle();
            if answers.is_empty() {
                break;
            }
            puppet.port().received.extend(answers);
        }
    };
    exchange(&mut puppet);
    for piece in stream.chunks(step) {
        puppet.worker.with_host(|app, host| host.with(app.id?, |conn| conn.send(piece)));
        exchange(&mut puppet);
    }
    puppet.worker.with_host(|app, host| host.with(app.id?, |conn| conn.close()));
    exchange(&mut puppet);
    puppet.worker.into_parts().1.heard
}

pub(crate) fn ask(requests: &[u8], step: usize) -> Vec<u8> {
    let mut client = host(1, Puppet::default());
    client
        .worker
        .with_host(|app, host| app.id = host.connect(server_at(2), Profile::default(), ()).ok());
    converse(client, Server::new(&[ServiceSpec::new(HTTP, Service::Http)]).unwrap(), requests, step)
}

/// Has a server say `responses` to a load, and returns what the load sent.
pub(crate) fn answer(spec: &LoadSpec, responses: &[u8], step: usize) -> Vec<u8> {
    converse(host(1, Puppet::default()), Load::new(spec, 0, 1).unwrap(), responses, step)
}

/// The length chooses the cut, so that a file of plain HTTP is a valid input.
pub(crate) fn step_for(stream: &[u8]) -> usize {
    [1, 2, 3, 7, 20, 100][stream.len() % 6].max(stream.len() / 64)
}

pub fn run(stream: &[u8]) {
    let step = step_for(stream);
    if stream.starts_with(b"HTTP") {
        let mut request = HttpRequest::get("/bytes/5");
        request.expect_body = b"tide".into();
        let steps = Workload::HttpSteps(vec![Step::new(request.clone()); 2]);
        let plain = Workload::Http(request);
        for (workload, pipeline) in [(plain.clone(), 1), (plain, 3), (steps, 1)] {
            let mut spec = LoadSpec::new(server_at(1), workload, 1);
            (spec.reconnect, spec.verify, spec.pipeline) = (false, true, pipeline);
            let sent = answer(&spec, stream, step);
            assert!(sent.starts_with(b"GET /bytes/5 HTTP/1.1\r\n"));
            // No cookie may add a line to a request.
            let starts: [&[u8]; 4] = [b"GET ", b"Host: ", b"Cookie: ", b"\r\n"];
            let mut lines =
                sent.split_inclusive(|byte| *byte == b'\n').filter(|it| it.ends_with(b"\n"));
            assert!(lines.all(|line| starts.iter().any(|start| line.starts_with(start))));
        }
    } else if !stream.starts_with(b"PRI ") {
        // A head that came in pieces is judged only at an empty line, so there must be one.
        let stream = &[stream, b"\r\n\r\n"].concat();
        let (whole, cut) = (ask(stream, usize::MAX), ask(stream, step));
        assert!(whole.is_empty() || whole.starts_with(b"HTTP/1.1 "));
        assert_eq!(String::from_utf8_lossy(&whole), String::from_utf8_lossy(&cut));
    }
}
