//! The services.

mod http;
mod reply;
mod steps;

use std::time::SystemTime;

use tidemark_stack::{App, CloseReason, Conn, Host, Instant, Profile};

use self::http::HttpService;
use self::reply::{Prebuilt, Style};
use self::steps::StepService;
use crate::payload::Filler;
use crate::pool::Slot;
use crate::random::scramble;
use crate::spec::{require, validate_fields};
use crate::stream::Stream;
use crate::sweep::Sweep;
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
    services: Vec<ServiceSpec>,
    http: HttpService,
    /// Each port that plays steps, in order.
    scripts: Vec<(u16, StepService)>,
    counters: Counters,
    connections: u32,
    peak: u32,
    listening: bool,
    stopping: Option<Sweep>,
}

impl Server {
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
        Ok(Server {
            scripts: scripts.map(|spec| (spec.port, StepService::new(&spec.steps))).collect(),
            services,
            http: HttpService::new(style),
            counters: Counters::default(),
            connections: 0,
            peak: 0,
            listening: false,
            stopping: None,
        })
    }

    /// Gives it the wall-clock time of [`Instant::ZERO`], and so a `Date` in each HTTP response. Responses
    /// are then built one by one, which is slower. Call it before the worker starts.
    pub fn set_epoch(&mut self, epoch: Option<SystemTime>) {
        self.http = HttpService::new(Style { epoch, ..self.http.style });
    }

    /// Adds these fields to each HTTP response. Call it before the worker starts.
    pub fn set_headers(&mut self, headers: &[(String, String)]) -> Result<(), SpecError> {
        Server::validate_headers(headers)?;
        self.http =
            HttpService::new(Style { prebuilt: Prebuilt::with(headers), ..self.http.style });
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
        self.http = HttpService::new(Style { filler: Filler::new(payload), ..self.http.style });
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
        &self.counters
    }

    fn feed(&mut self, conn: &mut Conn<Peer>) {
        let (filler, Peer { offset, place, .. }) = (self.http.style.filler, conn.data());
        let offset = filler.offset(*place) + *offset;
        let queued = filler.cycle.pump(conn, offset, u64::MAX);
        conn.data().offset += queued;
        self.counters[Counter::BytesQueued] += queued;
    }

    #[inline(never)]
    fn other_data(&mut self, conn: &mut Conn<Peer>, bytes: &[u8]) -> usize {
        match conn.data().role {
            Role::Echo => {
                let taken = conn.send(bytes);
                self.counters[Counter::BytesQueued] += taken as u64;
                return taken;
            }
            Role::VaryingHttp => {
                return bytes.len() - self.http.read(conn, bytes, &mut self.counters);
            }
            Role::Steps => return self.play(conn, bytes),
            Role::Verify => self.verify(conn, bytes),
            _ => {}
        }
        bytes.len()
    }

    #[inline(never)]
    fn play(&mut self, conn: &mut Conn<Peer>, bytes: &[u8]) -> usize {
        let (_, script) = &self.scripts[usize::from(conn.data().script)];
        script.play(conn, bytes, self.http.style.filler, &mut self.counters)
    }

    fn verify(&mut self, conn: &mut Conn<Peer>, bytes: &[u8]) {
        let Peer { offset, place, .. } = conn.data();
        if self.http.style.filler.verify(place, *offset, bytes, &mut self.counters) {
            *offset += bytes.len() as u64;
        } else {
            self.counters[Counter::IntegrityErrors] += 1;
            conn.data().role = Role::Closing;
            conn.abort();
        }
    }
}

impl App for Server {
    type Data = Peer;

    fn start(&mut self, host: &mut Host<Peer>) {
        self.services.iter().for_each(|spec| host.listen(spec.port, Profile(spec.profile)));
        self.listening = true;
    }

    #[inline]
    fn poll(&mut self, host: &mut Host<Peer>) -> Instant {
        let Some(sweep) = &mut self.stopping else { return Instant::NEVER };
        if std::mem::take(&mut self.listening) {
            self.services.iter().for_each(|spec| host.unlisten(spec.port));
        }
        sweep.step(host, |conn| {
            if conn.data().role != Role::Closing {
                Peer::close(conn);
                // What was left unread hides the FIN of the peer.
                conn.resume();
            }
        })
    }

    #[inline]
    fn accept(&mut self, conn: &mut Conn<Peer>) {
        self.connections += 1;
        self.peak = self.peak.max(self.connections);
        self.counters[Counter::Connected] += 1;
        let found = self.services.binary_search_by_key(&conn.local_port(), |spec| spec.port);
        let (Ok(index), None) = (found, &self.stopping) else { return conn.close() };
        let spec = &self.services[index];
        conn.data().role = match spec.service {
            Service::Echo => Role::Echo,
            Service::Discard if spec.verify => Role::Verify,
            Service::Discard => Role::Discard,
            Service::Source => Role::Source,
            Service::Http if self.http.style.varies() => Role::VaryingHttp,
            Service::Http => Role::Http,
            Service::Steps => Role::Steps,
        };
        match spec.service {
            Service::Source => {
                conn.data().place = scramble(self.counters[Counter::Connected]) as u16;
                self.feed(conn);
            }
            Service::Steps => {
                conn.data().script =
                    self.scripts.partition_point(|(port, _)| *port < spec.port) as u8;
                self.play(conn, &[]);
            }
            _ => {}
        }
    }

    #[inline(always)]
    fn data(&mut self, conn: &mut Conn<Peer>, bytes: &[u8]) -> usize {
        let consumed = match conn.data().role {
            Role::Http => self.http.data(conn, bytes, &mut self.counters),
            Role::Discard => bytes.len(),
            _ => self.other_data(&mut conn.reborrow(), bytes),
        };
        self.counters[Counter::BytesReceived] += consumed as u64;
        consumed
    }

    #[inline(always)]
    fn finished(&mut self, conn: &mut Conn<Peer>) {
        match conn.data().role {
            Role::Http | Role::VaryingHttp => {
                self.http.finished(&mut conn.reborrow(), &mut self.counters)
            }
            _ => Peer::close(conn),
        }
    }

    fn writable(&mut self, conn: &mut Conn<Peer>) {
        match conn.data().role {
            Role::Source => self.feed(conn),
            Role::Steps => drop(self.play(conn, &[])),
            Role::Http | Role::VaryingHttp => self.http.writable(conn, &mut self.counters),
            _ => {}
        }
    }

    fn timer(&mut self, conn: &mut Conn<Peer>) {
        if matches!(conn.data().role, Role::Http | Role::VaryingHttp) {
            self.http.timer(conn, &mut self.counters);
        }
    }

    #[inline]
    fn closed(&mut self, conn: &mut Conn<Peer>, _: CloseReason) {
        self.connections -= 1;
        self.http.release(conn.data());
    }
}
