//! The services.

mod http;
mod http2;
mod iperf3;
mod reply;
mod services;
mod steps;

use std::panic::AssertUnwindSafe;
use std::time::SystemTime;

use tidemark_stack::wire::hint::unlikely;
use tidemark_stack::{App, CloseReason, Conn, Host, Instant, Profile};

use self::http::HttpService;
use self::http2::Http2Service;
use self::reply::{Prebuilt, Style};
use self::services::{HANDSHAKE_TIMEOUT, Services};
use self::steps::StepService;
use crate::payload::Filler;
use crate::pool::Slot;
use crate::spec::{require, validate_fields};
use crate::stream::{Stream, Transport};
use crate::sweep::Sweep;
use crate::tls::{Acceptor, During, Tls, Upper};
use crate::{Counter, Counters, Payload, Service, ServiceSpec, SpecError};

/// The most bytes in the fields that the user gives each response.
const MAX_FIELD_BYTES: usize = 8 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Role {
    /// Not accepted yet, or closed on this side. Whatever arrives is dropped.
    #[default]
    Closing,
    Echo,
    Discard,
    Verify,
    Source,
    Http,
    /// With a `Date` or a random payload in each response.
    VaryingHttp,
    Steps,
    Http2,
    Iperf3,
    /// Its TLS has failed, and the peer has a while to close.
    Failed,
}

/// What a [`Server`] keeps for each connection.
#[derive(Debug, Default)]
pub struct Peer {
    /// How far the payload has been sent or checked.
    offset: u64,
    exchange: Option<Slot>,
    /// Where in the payload its stream started, or which step it has reached.
    place: u16,
    /// Which of the lists of steps it plays.
    script: u8,
    role: Role,
}

const _: () = assert!(size_of::<Peer>() <= 16);

impl Peer {
    #[inline(always)]
    fn close(stream: &mut impl Stream<Peer>) {
        if std::mem::take(&mut stream.data().role) != Role::Closing {
            stream.close();
        }
    }
}

/// The app that runs services. Each worker has its own, built from the same list.
pub struct Server {
    /// In order of port.
    ports: Vec<(ServiceSpec, Option<Acceptor>)>,
    services: Services,
    /// Whether any port has TLS.
    has_tls: bool,
    tls: AssertUnwindSafe<Tls>,
    connections: u32,
    peak: u32,
    listening: bool,
    stopping: Option<Sweep>,
}

impl Server {
    /// iperf3 closes the streams of a test that is over, whatever is still on its way to it.
    #[cold]
    fn on_reset(&mut self, conn: &mut Conn<Peer>) {
        let found = self.ports.binary_search_by_key(&conn.local_port(), |(spec, _)| spec.port);
        let is_iperf3 = found.is_ok_and(|index| self.ports[index].0.service == Service::Iperf3);
        let is_over = matches!(conn.data().role, Role::Closing);
        self.services.counters[Counter::ResetAtClose] += u64::from(is_iperf3 && is_over);
    }

    /// A server that listens on each service's port once its worker starts.
    pub fn new(services: &[ServiceSpec]) -> Result<Server, SpecError> {
        ServiceSpec::validate(services)?;
        let mut services = services.to_vec();
        services.sort_by_key(|spec| spec.port);
        let scripts = services.iter().filter(|spec| spec.service == Service::Steps);
        let style = Style {
            prebuilt: Prebuilt::with(&[]),
            epoch: None,
            filler: Filler::new(Payload::Pattern),
        };
        let scripts = scripts.map(|spec| (spec.port, StepService::new(&spec.steps))).collect();
        let (http, http2) = (HttpService::new(style), Http2Service::new(style));
        let with_acceptor = |spec: ServiceSpec| {
            let protocols: &[&[u8]] = match spec.service {
                Service::Http if spec.http2 => &[b"h2", b"http/1.1", b"http/1.0"],
                Service::Http => &[b"http/1.1", b"http/1.0"],
                _ => &[],
            };
            let acceptor = spec.tls.as_ref().map(|tls| tls.acceptor(protocols));
            (spec, acceptor)
        };
        Ok(Server {
            has_tls: services.iter().any(|spec| spec.tls.is_some()),
            ports: services.into_iter().map(with_acceptor).collect(),
            services: Services {
                http,
                http2,
                scripts,
                iperf3: Default::default(),
                counters: Counters::default(),
            },
            tls: AssertUnwindSafe(Tls::default()),
            connections: 0,
            peak: 0,
            listening: false,
            stopping: None,
        })
    }

    /// Gives it the wall-clock time of [`Instant::ZERO`], and so a `Date` in each HTTP response. Responses
    /// are then built one by one, which is slower. Call it before the worker starts.
    pub fn set_epoch(&mut self, epoch: Option<SystemTime>) {
        self.services.set_style(Style { epoch, ..self.services.style() });
    }

    /// Adds these fields to each HTTP response. Call it before the worker starts.
    pub fn set_headers(&mut self, headers: &[(String, String)]) -> Result<(), SpecError> {
        Server::validate_headers(headers)?;
        self.services
            .set_style(Style { prebuilt: Prebuilt::with(headers), ..self.services.style() });
        Ok(())
    }

    /// Checks fields for [`Server::set_headers`].
    pub fn validate_headers(headers: &[(String, String)]) -> Result<(), SpecError> {
        validate_fields(headers)?;
        require!(
            !headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("connection")),
            "header",
            "Connection follows from the request; remove it"
        );
        let len: usize = headers.iter().map(|(name, value)| name.len() + value.len() + 4).sum();
        require!(
            len <= MAX_FIELD_BYTES,
            "header",
            "they take {len} bytes, over the limit of {MAX_FIELD_BYTES}; give fewer"
        );
        Ok(())
    }

    /// Chooses what it sends, and verifies, where only a length is given. Call it before the worker starts.
    pub fn set_payload(&mut self, payload: Payload) {
        self.services.set_style(Style { filler: Filler::new(payload), ..self.services.style() });
    }

    /// The most connections that were open at once since the last call.
    pub fn take_peak(&mut self) -> u32 {
        std::mem::replace(&mut self.peak, self.connections)
    }

    /// From the next pass on, stops listening, and closes each connection after what is queued.
    pub fn stop(&mut self) {
        self.stopping.get_or_insert_default();
    }

    /// Whether it has been stopped and has no connection left.
    pub fn is_done(&self) -> bool {
        self.stopping.is_some() && self.connections == 0
    }

    /// What it has counted since it started.
    pub fn counters(&self) -> &Counters {
        &self.services.counters
    }

    /// Whether the connection has a TLS session.
    #[inline(always)]
    fn is_secured(&self, conn: &Conn<Peer>) -> bool {
        unlikely(self.has_tls) && self.tls.has_session(conn.id())
    }

    #[inline(never)]
    fn through_tls<R>(
        &mut self,
        mut conn: Conn<Peer>,
        act: impl FnOnce(&mut Tls, &mut Conn<Peer>, &mut Services) -> R,
    ) -> R {
        act(&mut self.tls, &mut conn, &mut self.services)
    }

    #[inline(never)]
    fn poll_tls(&mut self, host: &mut Host<Peer>) -> Instant {
        self.tls.poll(host.now(), |tls, id, chore| {
            host.with(id, |conn| tls.attend(conn, chore, &mut self.services)).is_some()
        });
        self.tls.wake_at(host.now())
    }

    #[cold]
    fn wind_down(&mut self, host: &mut Host<Peer>) -> Instant {
        let Server { stopping: Some(sweep), tls, services, .. } = self else {
            return Instant::NEVER;
        };
        if std::mem::take(&mut self.listening) {
            self.ports.iter().for_each(|(spec, _)| host.unlisten(spec.port));
        }
        sweep.step(host, |conn| match tls.has_session(conn.id()) {
            true => tls.with(conn, |stream| services.wind_down(stream)),
            false => services.wind_down(conn),
        })
    }
}

impl App for Server {
    type Data = Peer;

    fn start(&mut self, host: &mut Host<Peer>) {
        self.ports.iter().for_each(|(spec, _)| host.listen(spec.port, Profile(spec.profile)));
        self.listening = true;
    }

    #[inline]
    fn poll(&mut self, host: &mut Host<Peer>) -> Instant {
        let wake = if self.stopping.is_some() { self.wind_down(host) } else { Instant::NEVER };
        if self.has_tls { wake.min(self.poll_tls(host)) } else { wake }
    }

    #[inline(always)]
    fn accept(&mut self, conn: &mut Conn<Peer>) {
        self.connections += 1;
        self.peak = self.peak.max(self.connections);
        self.services.counters[Counter::Connected] += 1;
        let found = self.ports.binary_search_by_key(&conn.local_port(), |(spec, _)| spec.port);
        let (Ok(index), None) = (found, &self.stopping) else { return conn.close() };
        let (spec, acceptor) = &self.ports[index];
        conn.data().role = match spec.service {
            Service::Echo => Role::Echo,
            Service::Discard if spec.verify => Role::Verify,
            Service::Discard => Role::Discard,
            Service::Source => Role::Source,
            Service::Http if self.services.style().varies() => Role::VaryingHttp,
            Service::Http => Role::Http,
            Service::Iperf3 => {
                return self.services.begin_iperf3(&mut conn.reborrow(), &spec.tests);
            }
            Service::Steps => {
                conn.data().script =
                    self.services.scripts.partition_point(|(port, _)| *port < spec.port) as u8;
                Role::Steps
            }
        };
        match acceptor {
            None => self.services.begin(conn),
            Some(acceptor) => {
                conn.set_timer(conn.now() + HANDSHAKE_TIMEOUT);
                self.tls.begin(&mut conn.reborrow(), acceptor.engine());
            }
        }
    }

    #[inline(always)]
    fn data(&mut self, conn: &mut Conn<Peer>, bytes: &[u8]) -> usize {
        if self.is_secured(conn) {
            return self
                .through_tls(conn.reborrow(), |tls, conn, upper| tls.on_data(conn, bytes, upper));
        }
        self.services.on_data(conn, bytes)
    }

    #[inline(always)]
    fn finished(&mut self, conn: &mut Conn<Peer>) {
        if self.is_secured(conn) {
            return self
                .through_tls(conn.reborrow(), |tls, conn, upper| tls.on_finished(conn, upper));
        }
        self.services.on_finished(conn);
    }

    fn writable(&mut self, conn: &mut Conn<Peer>) {
        match self.is_secured(conn) {
            true => self.tls.on_writable(conn, &mut self.services),
            false => self.services.on_writable(conn),
        }
    }

    fn timer(&mut self, conn: &mut Conn<Peer>) {
        if self.tls.is_handshaking(conn.id()) {
            self.services.counters.fail_tls(Counter::TlsTimedOut, During::Handshake);
            self.tls.with(conn, |stream| stream.abort());
        } else if self.is_secured(conn) {
            self.tls.with(conn, |stream| self.services.on_timer(stream));
        } else {
            self.services.on_timer(conn);
        }
    }

    #[inline]
    fn closed(&mut self, conn: &mut Conn<Peer>, reason: CloseReason) {
        self.connections -= 1;
        self.services.release(conn.data());
        if !self.is_secured(conn) {
            if reason == CloseReason::Reset {
                self.on_reset(conn);
            }
            return;
        }
        let (was_done, failure) = self.through_tls(conn.reborrow(), |tls, conn, _| {
            (tls.is_closed_both_ways(conn.id()), tls.on_closed(conn, reason))
        });
        let counters = &mut self.services.counters;
        counters[Counter::ResetAtClose] += u64::from(was_done && reason == CloseReason::Reset);
        if let Some((cause, during)) = failure {
            counters.fail_tls(cause, during);
        }
    }
}
