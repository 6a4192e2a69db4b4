//! The units of work that a load and its server do together.

use anyhow::{Result, ensure};
use clap::ValueEnum;
use tidemark_apps::{
    Counter, Exchange, HttpRequest, Message, Server, Service, ServiceSpec, Step, Workload,
};
use tidemark_stack::tcp::EcnMode;
use tidemark_stack::{App, Count, Settings, Span};

use crate::cable::{PORT, Pair, Rig};
use crate::origin::Origin;

/// The payload of a full-size segment with timestamps.
const SEGMENT: u64 = 1448;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Work {
    /// A small HTTP request and its response, among 256 connections
    Request,
    /// A request, just after every connection has repaired a loss
    RequestAfterLoss,
    /// A request among 2,000 connections that lose 0.1% of their frames, with tcp.rto_min=5ms
    RequestUnderLoss,
    /// A request for one of two paths
    RequestTwoPaths,
    /// A request for one of 500 paths, whose lengths average those of a request for one
    #[value(name = "request-500-paths")]
    RequestManyPaths,
    /// A request without timestamps
    RequestNoTimestamps,
    /// A request over IPv6
    RequestIpv6,
    /// A request under EDO
    RequestEdo,
    /// A request for 4,000 bytes
    #[value(name = "request-4k")]
    RequestLong,
    /// A request whose response has nginx's eight fields, and differs from the one before it
    RequestNginx,
    /// 64 bytes of rr and their echo
    Echo,
    /// One of three steps, each of 64 fixed bytes both ways
    Step,
    /// A request on a connection of its own, which the server closes
    Connection,
    /// A connection opened by one of 16 workers
    #[value(name = "connection-16-workers")]
    ConnectionOfMany,
    /// A full-size segment of a stream, with its share of the ACKs
    Segment,
    /// A segment of a paced stream
    SegmentPaced,
}

fn steps() -> Vec<Step<Exchange>> {
    let exchange = |bytes: &[u8; 2]| {
        let [send, expect] = bytes.map(|byte| Message::Exact(vec![byte; 64]));
        Step::new(Exchange::new(send, expect))
    };
    [b"ab", b"cd", b"ef"].map(exchange).into()
}

impl Work {
    /// Its name on the command line.
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }

    fn is_stream(self) -> bool {
        matches!(self, Work::Segment | Work::SegmentPaced)
    }

    fn workload(self) -> Workload {
        let mut request = HttpRequest::get("/bytes/60");
        let paths =
            |lengths: std::ops::Range<u32>| lengths.map(|n| (format!("/bytes/{n}"), 1)).collect();
        match self {
            Work::Segment | Work::SegmentPaced => return Workload::Send { bytes: None },
            Work::Echo => return Workload::Rr { size: 64 },
            Work::Step => return Workload::ByteSteps(steps()),
            Work::RequestTwoPaths => request.paths = paths(60..62),
            Work::RequestManyPaths => {
                let path = |n: u32| (format!("/bytes/{}?{n}", 40 + n % 41), 1);
                request.paths = (0..500).map(path).collect();
            }
            Work::RequestLong => request.paths = paths(4000..4001),
            Work::Connection | Work::ConnectionOfMany => {
                request.headers.push(("Connection".into(), "close".into()));
            }
            _ => {}
        }
        Workload::Http(request)
    }

    fn rig(self) -> Rig {
        let rig = Rig { connections: 256, is_ipv6: false, workers: 1, loses_one_in: None };
        match self {
            Work::Segment | Work::SegmentPaced => Rig { connections: 8, ..rig },
            Work::RequestUnderLoss => Rig { connections: 2000, loses_one_in: Some(1000), ..rig },
            Work::RequestIpv6 => Rig { is_ipv6: true, ..rig },
            Work::ConnectionOfMany => Rig { workers: 16, ..rig },
            _ => rig,
        }
    }

    fn change(self, settings: &mut Settings, ecn: EcnMode) {
        settings.limits.time_wait = 4096;
        let tcp = &mut settings.profiles[0];
        tcp.ecn = ecn;
        match self {
            Work::RequestUnderLoss => tcp.rto_min = Span::from_millis(5),
            Work::RequestNoTimestamps => tcp.timestamps = false,
            Work::RequestEdo => tcp.edo = true,
            Work::SegmentPaced => tcp.pacing = true,
            _ => {}
        }
    }

    /// Does at least `units` of it, and returns how many.
    pub fn run(self, units: u64, ecn: EcnMode) -> Result<u64> {
        if self == Work::RequestNginx {
            return self.run_against(Origin::new(), units, ecn);
        }
        let service = match self {
            Work::Segment | Work::SegmentPaced => Service::Discard,
            Work::Echo => Service::Echo,
            Work::Step => Service::Steps,
            _ => Service::Http,
        };
        let mut service = ServiceSpec::new(PORT, service);
        service.steps = steps();
        self.run_against(Server::new(&[service])?, units, ecn)
    }

    fn run_against<A: App>(self, server: A, units: u64, ecn: EcnMode) -> Result<u64> {
        let rig = self.rig();
        let mut pair = Pair::new(rig, server, self.workload(), |it| self.change(it, ecn))?;
        let done = |pair: &Pair<A>| match self.is_stream() {
            true => pair.client.stats()[Count::BytesTx] / SEGMENT,
            false => pair.counters()[Counter::Completed],
        };
        let run_to = |pair: &mut Pair<A>, units| {
            while done(pair) < units && pair.counters()[Counter::Failed] == 0 {
                pair.pass();
            }
        };
        if self == Work::RequestAfterLoss {
            run_to(&mut pair, 20 * u64::from(rig.connections));
            pair.lose_all(Span::from_millis(250));
        }
        run_to(&mut pair, units);
        ensure!(done(&pair) >= units, "a request failed in {}", self.name());
        Ok(done(&pair))
    }
}
