//! The load to make. Its figures are totals: each worker takes its own share.

use std::net::SocketAddr;

use tidemark_stack::Span;

use super::{
    Arrivals, Close, Exchange, HttpRequest, Payload, SpecError, Stage, Step, require, steps,
};
use crate::ClientTls;
use crate::iperf3::{MAX_PARALLEL, Meeting};

/// The largest request or fixed transfer.
pub(super) const MAX_BYTES: u64 = 1_000_000_000_000_000;
/// The highest rate: one request in each nanosecond.
const MAX_RATE: f64 = 1e9;
/// The most requests in flight on one connection.
const MAX_PIPELINE: u32 = 1024;
/// Each workload keeps its own copy of its targets and of the stages. This is the most of either,
/// over the whole mix.
const MAX_COPIES: usize = 1_000_000;
/// The most bytes that the prebuilt HTTP requests of all workloads may take.
const MAX_ALL_PREBUILT: usize = 1 << 30;

/// What each connection does.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Workload {
    /// Sends `size` bytes, waits for as many, and repeats.
    Rr {
        /// The bytes in a request.
        size: u64,
    },
    /// As `Rr`, on a new connection each time. Its latency includes the handshake.
    Crr {
        /// The bytes in a request.
        size: u64,
    },
    /// Sends the pattern.
    Send {
        /// Closes after this many, and counts the transfer as one request.
        bytes: Option<u64>,
    },
    /// Receives the pattern.
    Recv {
        /// Closes after this many, and counts the transfer as one request.
        bytes: Option<u64>,
    },
    /// Makes HTTP requests.
    Http(HttpRequest),
    /// Connects and stays.
    Idle,
    /// Makes these HTTP requests in order, again and again, and keeps the cookies that it is given.
    HttpSteps(Vec<Step<HttpRequest>>),
    /// Plays these exchanges in order, again and again. A server's greeting is expected only once.
    ByteSteps(Vec<Step<Exchange>>),
    /// Is one stream of an iperf3 test, or one pair of them. The test lasts until the load is stopped.
    Iperf3(Iperf3),
}

/// An iperf3 test. The loads that are made from one such value, or its clones, run one test together.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Iperf3 {
    /// Whether the server sends.
    pub reverse: bool,
    /// Whether both ends send, on twice as many streams.
    pub bidirectional: bool,
    /// How long the server should expect it to last.
    pub duration: Option<Span>,
    pub(crate) meeting: Meeting,
}

impl Workload {
    /// Its name in flags and configuration.
    pub const fn name(&self) -> &'static str {
        match self {
            Workload::Rr { .. } => "rr",
            Workload::Crr { .. } => "crr",
            Workload::Send { .. } => "send",
            Workload::Recv { .. } => "recv",
            Workload::Http(_) => "http",
            Workload::Idle => "idle",
            Workload::Iperf3(_) => "iperf3",
            Workload::HttpSteps(_) | Workload::ByteSteps(_) => "steps",
        }
    }

    /// Whether it is made of requests and responses, so that a rate or a think time applies.
    pub const fn makes_requests(&self) -> bool {
        !self.is_stream() && !matches!(self, Workload::Idle)
    }

    /// Whether it sends or receives a stream, so that a bit rate applies.
    pub const fn is_stream(&self) -> bool {
        matches!(self, Workload::Send { .. } | Workload::Recv { .. } | Workload::Iperf3(_))
    }

    /// Each HTTP request that it makes.
    pub fn http_requests(&self) -> impl Iterator<Item = &HttpRequest> {
        let (alone, steps) = match self {
            Workload::Http(request) => (Some(request), &[][..]),
            Workload::HttpSteps(steps) => (None, &steps[..]),
            _ => (None, &[][..]),
        };
        alone.into_iter().chain(steps.iter().map(|step| &step.request))
    }

    /// The pause that each of its steps asks for.
    pub(crate) fn thinks(&self) -> Vec<Option<Span>> {
        match self {
            Workload::HttpSteps(steps) => steps.iter().map(|step| step.think).collect(),
            Workload::ByteSteps(steps) => steps.iter().map(|step| step.think).collect(),
            _ => Vec::new(),
        }
    }

    /// Whether its work ends, and so counts as requests.
    pub fn has_end(&self) -> bool {
        self.makes_requests()
            || matches!(self, Workload::Send { bytes: Some(_) } | Workload::Recv { bytes: Some(_) })
    }
}

/// One workload of a mix.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MixEntry {
    /// What its connections do.
    pub workload: Workload,
    /// Its share of the connections and, among entries that make requests, of the rate.
    pub weight: u32,
    /// The TCP settings of its connections: an index into the stack's profiles.
    pub profile: u8,
    /// Its own targets, in place of the load's. Empty by default.
    pub targets: Vec<SocketAddr>,
    /// The TLS that its connections have, if any.
    pub tls: Option<ClientTls>,
    /// Whether its requests go by HTTP/2: with TLS by ALPN, and without by prior knowledge.
    pub http2: bool,
    /// With HTTP/2, the most requests in flight on a connection. The default is 1.
    pub streams: u32,
}

impl MixEntry {
    /// `workload` with weight 1 and the first profile.
    pub fn new(workload: Workload) -> MixEntry {
        MixEntry {
            workload,
            weight: 1,
            profile: 0,
            targets: Vec::new(),
            tls: None,
            http2: false,
            streams: 1,
        }
    }
}

/// A load, over all workers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LoadSpec {
    /// The servers. New connections go to each in turn.
    pub targets: Vec<SocketAddr>,
    /// The workloads: 1 to 256.
    pub mix: Vec<MixEntry>,
    /// The connections to keep open.
    pub connections: u32,
    /// Requests per second, open-loop. With none and no stages, each connection goes flat out.
    pub rate: Option<f64>,
    /// Changes of rate, starting from `rate` or from 0. The last rate stays.
    pub stages: Vec<Stage>,
    /// How requests are spaced at that rate.
    pub arrivals: Arrivals,
    /// Seeds Poisson arrivals, the choice of paths and verified payloads.
    pub seed: u64,
    /// After this long, results not yet taken are cleared, integrity errors apart.
    pub warm_up: Span,
    /// The pause between a response and the next request, without a rate.
    pub think: Span,
    /// Closes a connection after this many requests.
    pub requests_per_connection: Option<u32>,
    /// The longest wait for a handshake, a response, or the peer's close. The default is 10 s.
    pub timeout: Option<Span>,
    /// Whether a connection that ends is replaced, as by default. If not, the load is done when
    /// all have ended. Failed connects are retried either way.
    pub reconnect: bool,
    /// The most handshakes that one worker has in flight for one workload. The default is 1,024.
    pub handshakes: u32,
    /// Whether to check every byte received.
    pub verify: bool,
    /// Makes this many requests in all, and is then done.
    pub requests: Option<u64>,
    /// The most requests in flight on one connection, for `http` and for steps of bytes.
    pub pipeline: u32,
    /// The most connections opened in a second.
    pub connect_rate: Option<f64>,
    /// Changes of that rate, starting from `connect_rate` or from 0. The last rate stays.
    pub connect_stages: Vec<Stage>,
    /// The bits of payload in a second, over all connections that send or receive a stream.
    pub bitrate: Option<u64>,
    /// What is sent, and with `verify` expected, where only a length is given.
    pub payload: Payload,
    /// How connections are ended.
    pub close: Close,
}

impl LoadSpec {
    /// One workload against one target, flat out.
    pub fn new(target: SocketAddr, workload: Workload, connections: u32) -> LoadSpec {
        LoadSpec {
            targets: vec![target],
            mix: vec![MixEntry::new(workload)],
            connections,
            rate: None,
            stages: Vec::new(),
            arrivals: Arrivals::Even,
            seed: 0,
            warm_up: Span::ZERO,
            think: Span::ZERO,
            requests_per_connection: None,
            timeout: Some(Span::from_secs(10)),
            reconnect: true,
            handshakes: 1024,
            verify: false,
            requests: None,
            pipeline: 1,
            connect_rate: None,
            connect_stages: Vec::new(),
            bitrate: None,
            payload: Payload::Pattern,
            close: Close::Fin,
        }
    }

    /// Whether requests follow a schedule, and not each other.
    pub fn is_open_loop(&self) -> bool {
        self.rate.is_some() || !self.stages.is_empty()
    }

    /// Whether connections are opened on a schedule.
    pub fn paces_connects(&self) -> bool {
        self.connect_rate.is_some() || !self.connect_stages.is_empty()
    }

    /// The targets of one entry of the mix.
    pub fn targets_of<'a>(&'a self, entry: &'a MixEntry) -> &'a [SocketAddr] {
        if entry.targets.is_empty() { &self.targets } else { &entry.targets }
    }

    /// Checks that the load can run.
    pub fn validate(&self) -> Result<(), SpecError> {
        let (entries, connections) = (self.mix.len(), self.connections);
        require!((1..=256).contains(&entries), "mix", "it has {entries} workloads; give 1 to 256");
        require!(
            connections as usize >= entries,
            "connections",
            "{connections} is too few; use at least {entries}, one for each workload"
        );
        self.mix.iter().try_for_each(|entry| self.validate_entry(entry))?;
        let targets: usize = self.mix.iter().map(|entry| self.targets_of(entry).len()).sum();
        require!(
            targets <= MAX_COPIES,
            "target",
            "the workloads have {targets} targets together, over the limit of {MAX_COPIES}; \
             give fewer"
        );
        let stages = self.stages.len() + self.connect_stages.len();
        require!(
            stages * entries <= MAX_COPIES,
            "stages",
            "{stages} for each of {entries} workloads is over the limit of {MAX_COPIES} in all; \
             give fewer"
        );
        LoadSpec::validate_together([self])?;
        require!(self.handshakes > 0, "handshakes", "0 opens nothing; use 1 or more");
        require!(
            self.requests_per_connection != Some(0),
            "requests_per_connection",
            "0 sends nothing; use 1 or more, or leave it out"
        );
        require!(
            self.timeout != Some(Span::ZERO),
            "timeout",
            "0 fails everything; use a longer one"
        );
        self.validate_shape()?;
        if self.is_open_loop() { self.validate_rates() } else { Ok(()) }
    }

    fn workloads(&self) -> impl Iterator<Item = &Workload> {
        self.mix.iter().map(|entry| &entry.workload)
    }

    fn thinks(&self) -> bool {
        let of_steps = self.workloads().flat_map(Workload::thinks).flatten();
        of_steps.chain([self.think]).any(|think| think > Span::ZERO)
    }

    fn validate_shape(&self) -> Result<(), SpecError> {
        require!(self.requests != Some(0), "requests", "0 sends nothing; use 1 or more");
        require!(
            self.requests.is_none() || self.workloads().all(Workload::has_end),
            "requests",
            "idle, and a stream with no length, make none; leave it out"
        );
        require!(
            (1..=MAX_PIPELINE).contains(&self.pipeline),
            "pipeline",
            "use 1 to {MAX_PIPELINE}"
        );
        if self.pipeline > 1 {
            require!(
                self.mix.iter().any(|it| !it.http2
                    && matches!(it.workload, Workload::Http(_) | Workload::ByteSteps(_))),
                "pipeline",
                "only http and steps of bytes can; HTTP/2 has streams, and an HTTP step needs the cookies of the one before"
            );
            require!(!self.thinks(), "pipeline", "a pipeline does not pause; give it or think");
        }
        require!(self.bitrate != Some(0), "bitrate", "0 sends nothing; use a higher one");
        require!(
            self.bitrate.is_none() || self.workloads().any(Workload::is_stream),
            "bitrate",
            "it paces send, recv and iperf3; for requests, give a rate"
        );
        if self.paces_connects() {
            validate_schedule(
                self.connect_rate,
                &self.connect_stages,
                ["connect_rate", "connect_stages"],
            )?;
        }
        Ok(())
    }

    /// Checks the limits that `loads` share when they run in one process, as a simulation's flows do.
    pub fn validate_together<'a>(
        loads: impl IntoIterator<Item = &'a LoadSpec>,
    ) -> Result<(), SpecError> {
        let prebuilt = loads.into_iter().flat_map(|load| {
            load.mix.iter().flat_map(|entry| {
                entry.workload.http_requests().map(|it| it.prebuilt_len(load.targets_of(entry)))
            })
        });
        let total = prebuilt.fold(0, usize::saturating_add);
        require!(
            total <= MAX_ALL_PREBUILT,
            "mix",
            "the requests of all workloads take {total} bytes, over the limit of {} GiB; \
             use smaller bodies, or fewer paths or targets",
            MAX_ALL_PREBUILT >> 30
        );
        Ok(())
    }

    fn validate_entry(&self, entry: &MixEntry) -> Result<(), SpecError> {
        let (name, targets) = (entry.workload.name(), self.targets_of(entry));
        require!(entry.weight > 0, "weight", "{name} has weight 0; use 1 or more");
        require!(
            (1..=65_535).contains(&targets.len()),
            "target",
            "{name} has {} targets; give 1 to 65535, each as IP:PORT",
            targets.len()
        );
        for target in targets {
            let ip = target.ip();
            require!(target.port() != 0, "target", "{target} has port 0; use 1 to 65535");
            require!(
                !ip.is_unspecified() && !ip.is_multicast(),
                "target",
                "{ip} is not one host; give the server's own address"
            );
        }
        require!(
            !entry.http2 || entry.workload.http_requests().next().is_some(),
            "http2",
            "{name} makes no HTTP requests; leave it out"
        );
        require!((1..=MAX_PIPELINE).contains(&entry.streams), "streams", "use 1 to {MAX_PIPELINE}");
        require!(
            entry.streams == 1 || entry.http2,
            "streams",
            "only HTTP/2 has them; give --http2 too"
        );
        require!(
            entry.streams == 1 || matches!(entry.workload, Workload::Http(_)),
            "streams",
            "each step needs the cookies of the one before; leave it out"
        );
        match entry.workload {
            Workload::Rr { size }
            | Workload::Crr { size }
            | Workload::Send { bytes: Some(size) }
            | Workload::Recv { bytes: Some(size) } => {
                require!(
                    (1..=MAX_BYTES).contains(&size),
                    "size",
                    "{name} cannot move {size} bytes; use 1 to 10^15"
                );
                Ok(())
            }
            Workload::Iperf3(ref test) => self.validate_iperf3(entry, test),
            Workload::Http(ref request) => request.validate_for(targets),
            Workload::HttpSteps(ref list) => steps::validate(list, |it| it.validate_for(targets)),
            Workload::ByteSteps(ref list) => steps::validate(list, Exchange::validate),
            _ => Ok(()),
        }
    }

    fn validate_iperf3(&self, entry: &MixEntry, test: &Iperf3) -> Result<(), SpecError> {
        require!(
            self.targets_of(entry).len() == 1,
            "target",
            "an iperf3 test has one server; give one"
        );
        require!(entry.tls.is_none(), "tls", "iperf3 has no TLS; leave it out");
        require!(!self.verify, "verify", "iperf3 sends bytes of its own choice; leave it out");
        require!(
            !(test.reverse && test.bidirectional),
            "bidir",
            "it includes reverse; give one of the two"
        );
        let weights: u64 = self.mix.iter().map(|entry| u64::from(entry.weight)).sum();
        require!(
            u64::from(self.connections) * u64::from(entry.weight)
                <= u64::from(MAX_PARALLEL) * weights,
            "connections",
            "iperf3 has at most {MAX_PARALLEL} parallel streams; use fewer"
        );
        Ok(())
    }

    fn validate_rates(&self) -> Result<(), SpecError> {
        require!(
            self.workloads().any(Workload::makes_requests),
            "rate",
            "it counts requests, which only rr, crr, http and steps make; new connections have \
             connect_rate and connect_stages, and streams have bitrate"
        );
        require!(!self.thinks(), "think", "the rate already spaces requests; give only one");
        validate_schedule(self.rate, &self.stages, ["rate", "stages"])
    }

    pub(crate) fn validate_rate(rate: f64) -> Result<(), SpecError> {
        require!(
            (0.0..=MAX_RATE).contains(&rate),
            "rate",
            "{rate} is out of range; use 0 to 1e9 a second"
        );
        Ok(())
    }
}

/// Checks a rate and its stages, which have these names.
fn validate_schedule(
    rate: Option<f64>,
    stages: &[Stage],
    [rate_name, stages_name]: [&'static str; 2],
) -> Result<(), SpecError> {
    let rates = || rate.into_iter().chain(stages.iter().filter_map(|stage| stage.rate()));
    rates()
        .try_for_each(LoadSpec::validate_rate)
        .map_err(|why| SpecError::new(rate_name, why.problem))?;
    require!(
        rates().any(|rate| rate > 0.0),
        rate_name,
        "0 sends nothing; use a higher one, or leave it out"
    );
    require!(
        stages.iter().all(|stage| stage.duration() > Span::ZERO),
        stages_name,
        "one has no duration; give it one"
    );
    Ok(())
}
