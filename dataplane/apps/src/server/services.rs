//! What the server does with each connection's bytes, over TCP or over TLS.

use tidemark_stack::{Conn, Instant, Span};

use super::http::HttpService;
use super::http2::Http2Service;
use super::iperf3::Iperf3Service;
use super::reply::Style;
use super::steps::StepService;
use super::{Peer, Role};
use crate::iperf3::{Ending, Newcomer, Registry, Session};
use crate::random::scramble;
use crate::stream::Stream;
use crate::tls::{Agreed, During, Upper};
use crate::{Counter, Counters};

/// How long a TLS handshake may take, and how long a peer whose TLS has failed has to close.
pub(super) const HANDSHAKE_TIMEOUT: Span = Span::from_secs(10);

pub(super) struct Services {
    pub(super) http: HttpService,
    pub(super) http2: Http2Service,
    /// Each port that plays steps, in order.
    pub(super) scripts: Vec<(u16, StepService)>,
    pub(super) iperf3: Iperf3Service,
    pub(super) counters: Counters,
}

impl Services {
    pub(super) fn style(&self) -> Style {
        self.http.style
    }

    pub(super) fn set_style(&mut self, style: Style) {
        (self.http, self.http2) = (HttpService::new(style), Http2Service::new(style));
    }

    /// Has a service that speaks first do so.
    #[inline]
    pub(super) fn begin(&mut self, stream: &mut impl Stream<Peer>) {
        if stream.data().role == Role::Source {
            stream.data().place =
                scramble(self.counters[Counter::Connected] ^ stream.id().index() as u64) as u16;
        }
        if matches!(stream.data().role, Role::Source | Role::Steps) {
            self.on_writable(&mut stream.reborrow());
        }
    }

    #[inline(never)]
    pub(super) fn begin_iperf3(&mut self, stream: &mut impl Stream<Peer>, tests: &Registry) {
        stream.data().role = Role::Iperf3;
        let newcomer = Newcomer::new(stream, tests, self.style().filler);
        self.iperf3.begin(stream, Session::Newcomer(newcomer), &mut self.counters);
    }

    fn feed(&mut self, stream: &mut impl Stream<Peer>) {
        let (filler, Peer { offset, place, .. }) = (self.style().filler, stream.data());
        let offset = filler.offset(*place) + *offset;
        let queued = filler.cycle.pump(stream, offset, u64::MAX);
        stream.data().offset += queued;
        self.counters[Counter::BytesQueued] += queued;
    }

    #[inline(never)]
    fn other_data(&mut self, stream: &mut impl Stream<Peer>, bytes: &[u8]) -> usize {
        match stream.data().role {
            Role::Echo => {
                let taken = stream.send(bytes);
                self.counters[Counter::BytesQueued] += taken as u64;
                return taken;
            }
            Role::VaryingHttp => return self.read_http(stream, bytes, bytes),
            Role::Http2 => self.serve_http2(stream, bytes),
            Role::Steps => return self.play(stream, bytes),
            Role::Verify => self.verify(stream, bytes),
            Role::Iperf3 => {
                self.iperf3.visit(stream, &mut self.counters, |session, stream, counters| {
                    session.on_data(stream, bytes, counters)
                })
            }
            _ => {}
        }
        bytes.len()
    }

    /// Reads the `rest` of `bytes` on HTTP's general path. Returns how many of the bytes are consumed.
    #[inline(never)]
    fn read_http(&mut self, stream: &mut impl Stream<Peer>, bytes: &[u8], rest: &[u8]) -> usize {
        let Some(seen) = self.http.take_preface(stream.data(), rest) else {
            return bytes.len() - self.http.read(stream, rest, &mut self.counters);
        };
        stream.data().role = Role::Http2;
        self.counters[Counter::Http2Connections] += 1;
        self.http2.begin(stream, seen);
        self.serve_http2(stream, rest);
        bytes.len()
    }

    #[inline(never)]
    fn serve_http2(&mut self, stream: &mut impl Stream<Peer>, bytes: &[u8]) {
        self.http2.serve(stream, bytes, &mut self.counters);
    }

    #[inline(never)]
    fn play(&mut self, stream: &mut impl Stream<Peer>, bytes: &[u8]) -> usize {
        let (_, script) = &self.scripts[usize::from(stream.data().script)];
        script.play(stream, bytes, self.http.style.filler, &mut self.counters)
    }

    fn verify(&mut self, stream: &mut impl Stream<Peer>, bytes: &[u8]) {
        let Peer { offset, place, .. } = stream.data();
        if self.http.style.filler.verify(place, *offset, bytes, &mut self.counters) {
            *offset += bytes.len() as u64;
        } else {
            self.counters[Counter::IntegrityErrors] += 1;
            stream.data().role = Role::Closing;
            stream.abort();
        }
    }

    pub(super) fn on_timer(&mut self, stream: &mut impl Stream<Peer>) {
        match stream.data().role {
            Role::Http | Role::VaryingHttp => self.http.timer(stream, &mut self.counters),
            Role::Http2 => self.http2.on_timer(stream, &mut self.counters),
            Role::Iperf3 => self.iperf3.visit(stream, &mut self.counters, Session::advance),
            Role::Failed => stream.abort(),
            _ => {}
        }
    }

    /// Closes a connection of a server that has been stopped.
    pub(super) fn wind_down(&mut self, stream: &mut impl Stream<Peer>) {
        match stream.data().role {
            Role::Closing | Role::Failed => {}
            Role::Iperf3 => self
                .iperf3
                .visit(stream, &mut self.counters, |session, stream, _| session.wind_down(stream)),
            Role::Http2 => self.http2.wind_down(stream, false, &mut self.counters),
            _ => {
                Peer::close(stream);
                // What was left unread hides the FIN of the peer.
                stream.resume();
            }
        }
    }

    /// Frees what a connection holds.
    #[inline(always)]
    pub(super) fn release(&mut self, peer: &mut Peer) {
        if peer.exchange.is_some() {
            match peer.role {
                Role::Http2 => self.http2.release(peer),
                Role::Iperf3 => self.iperf3.release(peer, &mut self.counters),
                _ => self.http.release(peer),
            }
        }
    }
}

impl Upper<Peer> for Services {
    fn on_secured(&mut self, stream: &mut impl Stream<Peer>, agreed: Agreed) {
        self.counters.count_handshake(agreed);
        stream.set_timer(Instant::NEVER);
        self.begin(stream);
    }

    fn on_failed(&mut self, conn: &mut Conn<Peer>, cause: Counter, during: During) {
        self.counters.fail_tls(cause, during);
        self.release(conn.data());
        conn.data().role = Role::Failed;
        conn.set_timer(conn.now() + HANDSHAKE_TIMEOUT);
    }

    #[inline(always)]
    fn on_data(&mut self, stream: &mut impl Stream<Peer>, bytes: &[u8]) -> usize {
        let consumed = match stream.data().role {
            Role::Http => match self.http.answer_at_once(stream, bytes, &mut self.counters) {
                None => bytes.len(),
                Some(rest) => self.read_http(&mut stream.reborrow(), bytes, rest),
            },
            Role::Discard => bytes.len(),
            _ => self.other_data(&mut stream.reborrow(), bytes),
        };
        self.counters[Counter::BytesReceived] += consumed as u64;
        consumed
    }

    #[inline(always)]
    fn on_finished(&mut self, stream: &mut impl Stream<Peer>) {
        match stream.data().role {
            Role::Http | Role::VaryingHttp => {
                self.http.finished(&mut stream.reborrow(), &mut self.counters)
            }
            Role::Http2 => self.http2.wind_down(&mut stream.reborrow(), true, &mut self.counters),
            Role::Iperf3 => {
                self.iperf3.visit(&mut stream.reborrow(), &mut self.counters, |_, _, _| {
                    Some(Ending::Close)
                })
            }
            _ => Peer::close(stream),
        }
    }

    #[inline(never)]
    fn on_writable(&mut self, stream: &mut impl Stream<Peer>) {
        match stream.data().role {
            Role::Source => self.feed(stream),
            Role::Steps => drop(self.play(stream, &[])),
            Role::Http | Role::VaryingHttp => self.http.writable(stream, &mut self.counters),
            Role::Http2 => self.serve_http2(stream, &[]),
            Role::Iperf3 => {
                self.iperf3.visit(stream, &mut self.counters, |session, stream, counters| {
                    session.on_writable(stream, counters);
                    None
                })
            }
            _ => {}
        }
    }
}
