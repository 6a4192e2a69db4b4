//! What a server offers on each port.

use std::collections::HashSet;
use std::fmt;
use std::str::FromStr;

use super::{Exchange, SpecError, Step, require, steps};
use crate::ServerTls;
use crate::iperf3::Registry;

/// The most ports that play steps.
const MAX_SCRIPTS: usize = 256;

/// What a server does with a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Service {
    /// Sends back what it receives.
    Echo,
    /// Consumes what it receives.
    Discard,
    /// Sends the pattern until the peer closes: byte *i* is *i* mod 251.
    Source,
    /// HTTP/1.1 and HTTP/2. `/bytes/N` returns N bytes of the pattern.
    Http,
    /// Plays the server's half of [`ServiceSpec::steps`].
    Steps,
    /// The server of iperf3's tests over TCP.
    Iperf3,
}

impl Service {
    /// Every service.
    pub const ALL: &[Service] = &[
        Service::Echo,
        Service::Discard,
        Service::Source,
        Service::Http,
        Service::Steps,
        Service::Iperf3,
    ];

    /// Its name in flags and configuration.
    pub const fn name(self) -> &'static str {
        match self {
            Service::Echo => "echo",
            Service::Discard => "discard",
            Service::Source => "source",
            Service::Http => "http",
            Service::Steps => "steps",
            Service::Iperf3 => "iperf3",
        }
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Service {
    type Err = SpecError;

    fn from_str(name: &str) -> Result<Service, SpecError> {
        let found = Service::ALL.iter().find(|service| name.eq_ignore_ascii_case(service.name()));
        found.copied().ok_or_else(|| {
            SpecError::new(
                "service",
                format!("{name:?} is unknown; use echo, discard, source, http, steps or iperf3"),
            )
        })
    }
}

/// One service on one TCP port.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServiceSpec {
    /// The TCP port.
    pub port: u16,
    /// What it serves.
    pub service: Service,
    /// The TCP settings of its connections: an index into the stack's profiles.
    pub profile: u8,
    /// Whether `discard` checks that it receives the pattern. Other services have nothing to check.
    pub verify: bool,
    /// The load's steps, for the service `steps`.
    pub steps: Vec<Step<Exchange>>,
    /// The TLS that its connections have, if any.
    pub tls: Option<ServerTls>,
    /// Whether `http` offers HTTP/2 by ALPN, as by default. By prior knowledge it always takes it.
    pub http2: bool,
    /// Its clones share this, so that the streams of one iperf3 test may reach different workers.
    pub(crate) tests: Registry,
}

impl ServiceSpec {
    /// `service` on `port`, with the first profile and no verification.
    pub fn new(port: u16, service: Service) -> ServiceSpec {
        ServiceSpec {
            port,
            service,
            profile: 0,
            verify: false,
            steps: Vec::new(),
            tls: None,
            http2: true,
            tests: Registry::default(),
        }
    }

    /// Checks that `services` can run together.
    pub fn validate(services: &[ServiceSpec]) -> Result<(), SpecError> {
        require!(!services.is_empty(), "listen", "there is no service; give one, such as 7=echo");
        let mut ports = HashSet::new();
        for &ServiceSpec { port, .. } in services {
            require!(port != 0, "listen", "port 0 cannot be served; use 1 to 65535");
            require!(ports.insert(port), "listen", "port {port} has two services; keep one");
        }
        require!(
            services.iter().all(|spec| spec.service != Service::Iperf3 || spec.tls.is_none()),
            "listen",
            "iperf3 has no TLS; leave it out"
        );
        let scripts = || services.iter().filter(|spec| spec.service == Service::Steps);
        require!(
            scripts().count() <= MAX_SCRIPTS,
            "listen",
            "over {MAX_SCRIPTS} ports play steps; give fewer"
        );
        scripts().try_for_each(|spec| {
            steps::validate(&spec.steps, |exchange| {
                require!(
                    !exchange.template || exchange.placeholders() == 0,
                    "send",
                    "the service steps cannot tell where a request with placeholders ends"
                );
                exchange.validate()
            })
        })
    }
}
