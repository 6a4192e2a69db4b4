//! The services.

mod http;
mod reply;

use std::time::SystemTime;

use tidemark_stack::{App, CloseReason, Conn, Host, Instant, Profile};

use self::http::HttpService;
use crate::payload::PATTERN;
use crate::pool::Slot;
use crate::stream::Stream;
use crate::sweep::Sweep;
use crate::{Counter, Counters, Service, ServiceSpec, SpecError};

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
    /// With a `Date` in each response.
    DatedHttp,
}

/// What a [`Server`] keeps for each connection.
#[derive(Debug, Default)]
pub struct Peer {
    /// How far the pattern has been sent or checked.
    offset: u64,
    exchange: Option<Slot>,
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
    counters: Counters,
    connections: u32,
    listening: bool,
    stopping: Option<Sweep>,
}

impl Server {
    /// A server that listens on each service's port once its worker starts.
    pub fn new(services: &[ServiceSpec]) -> Result<Server, SpecError> {
        ServiceSpec::validate(services)?;
        let mut services = services.to_vec();
        services.sort_by_key(|spec| spec.port);
        Ok(Server {
            services,
            http: HttpService::new(None),
            counters: Counters::default(),
            connections: 0,
            listening: false,
            stopping: None,
        })
    }

    /// Gives it the wall-clock time of [`Instant::ZERO`], and so a `Date` in each HTTP response. Responses
    /// are then built one by one, which is slower. Call it before the worker starts.
    pub fn set_epoch(&mut self, epoch: Option<SystemTime>) {
        self.http = HttpService::new(epoch);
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
        let offset = conn.data().offset;
        let queued = PATTERN.pump(conn, offset, u64::MAX);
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
            Role::DatedHttp => {
                return bytes.len() - self.http.read(conn, bytes, &mut self.counters);
            }
            Role::Verify => self.verify(conn, bytes),
            _ => {}
        }
        bytes.len()
    }

    fn verify(&mut self, conn: &mut Conn<Peer>, bytes: &[u8]) {
        if PATTERN.matches(conn.data().offset, bytes) {
            conn.data().offset += bytes.len() as u64;
            self.counters[Counter::BytesVerified] += bytes.len() as u64;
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
        self.counters[Counter::Connected] += 1;
        let found = self.services.binary_search_by_key(&conn.local_port(), |spec| spec.port);
        let (Ok(index), None) = (found, &self.stopping) else { return conn.close() };
        let spec = &self.services[index];
        conn.data().role = match spec.service {
            Service::Echo => Role::Echo,
            Service::Discard if spec.verify => Role::Verify,
            Service::Discard => Role::Discard,
            Service::Source => Role::Source,
            Service::Http if self.http.sends_date() => Role::DatedHttp,
            Service::Http => Role::Http,
        };
        if spec.service == Service::Source {
            self.feed(conn);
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
            Role::Http | Role::DatedHttp => {
                self.http.finished(&mut conn.reborrow(), &mut self.counters)
            }
            _ => Peer::close(conn),
        }
    }

    fn writable(&mut self, conn: &mut Conn<Peer>) {
        match conn.data().role {
            Role::Source => self.feed(conn),
            Role::Http | Role::DatedHttp => self.http.writable(conn, &mut self.counters),
            _ => {}
        }
    }

    fn timer(&mut self, conn: &mut Conn<Peer>) {
        if matches!(conn.data().role, Role::Http | Role::DatedHttp) {
            self.http.timer(conn, &mut self.counters);
        }
    }

    #[inline]
    fn closed(&mut self, conn: &mut Conn<Peer>, _: CloseReason) {
        self.connections -= 1;
        self.http.release(conn.data());
    }
}
