//! One entry of the mix on one worker.
//!
//! ```text
//! schedule -> Requests (due time, latency, retry) -> a driver, and its protocol -> Stream -> Conn
//!             Connections (open, back off, retire)
//! ```
//!
//! A driver says what each connection does next. All drivers share the rest, which is [`Common`].

mod common;
mod connections;
mod iperf3;
mod multiplexed;
mod requests;
mod serial;
mod streams;
mod turns;

use std::net::SocketAddr;

use tidemark_stack::{CloseReason, Conn, Host, Instant};

use self::common::Common;
use self::iperf3::Iperf3Streams;
use self::multiplexed::Multiplexed;
use self::serial::Serial;
use self::streams::Streams;
use super::availability::Availability;
use super::breakdown::Breakdown;
use super::cause;
use super::flow::{Flow, Phase};
use super::protocol::{ByteSteps, Composer, Echo, Http, Http2, HttpSteps, Script, Users};
use super::share::Share;
use crate::stream::{Stream, Transport};
use crate::tls::{Connector, Tls};
use crate::{Counter, LoadSpec, Results, Workload};

/// What a workload does with its connections, from when they are open until they are retired.
trait Driver {
    fn on_open(&mut self, lane: &mut Common, stream: &mut impl Stream<Flow>, results: &mut Results);

    /// Returns how many of the bytes it consumed.
    fn on_data(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        bytes: &[u8],
        results: &mut Results,
    ) -> usize;

    /// The peer has closed its half.
    fn on_finished(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    );

    fn on_writable(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    );

    fn on_timer(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    );

    /// The connection is gone. Accounts for what it was doing, and frees its state.
    fn on_lost(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        reason: CloseReason,
        results: &mut Results,
    );

    /// Gives waiting connections their turns. Returns when it next needs a pass.
    fn poll(
        &mut self,
        lane: &mut Common,
        host: &mut Host<Flow>,
        transport: &mut impl Transport<Flow>,
        results: &mut Results,
    ) -> Instant;

    /// Closes a connection of a stopped lane, unless a response is on its way.
    fn wind_down(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    );
}

// A box would cost each plain HTTP response one more load, and there is one lane for each workload.
#[allow(clippy::large_enum_variant)]
#[repr(u8)]
enum AnyDriver {
    Http(Serial<Http>),
    Echo(Serial<Echo>),
    HttpSteps(Box<Multiplexed<Script<HttpSteps>>>),
    ByteSteps(Box<Multiplexed<Script<ByteSteps>>>),
    Http2(Box<Multiplexed<Http2>>),
    Streams(Streams),
    Iperf3(Box<Iperf3Streams>),
}

/// Calls a method of whichever [`Driver`] the lane has.
macro_rules! drive {
    ($lane:ident.$method:ident($($argument:expr),*)) => {
        match &mut $lane.driver {
            AnyDriver::Http(driver) => driver.$method(&mut $lane.common, $($argument),*),
            AnyDriver::Echo(driver) => driver.$method(&mut $lane.common, $($argument),*),
            AnyDriver::HttpSteps(driver) => driver.$method(&mut $lane.common, $($argument),*),
            AnyDriver::ByteSteps(driver) => driver.$method(&mut $lane.common, $($argument),*),
            AnyDriver::Http2(driver) => driver.$method(&mut $lane.common, $($argument),*),
            AnyDriver::Streams(driver) => driver.$method(&mut $lane.common, $($argument),*),
            AnyDriver::Iperf3(driver) => driver.$method(&mut $lane.common, $($argument),*),
        }
    };
}

pub(super) struct Lane {
    common: Common,
    driver: AnyDriver,
    connector: Option<Connector>,
}

impl Lane {
    pub(super) fn new(spec: &LoadSpec, share: &Share) -> Lane {
        let entry = &spec.mix[usize::from(share.entry)];
        let (common, targets) = (Common::new(spec, share), spec.targets_of(entry));
        let depth = common.rules.depth;
        let driver = match entry.workload {
            Workload::Rr { size } | Workload::Crr { size } => {
                AnyDriver::Echo(Serial::new(Echo::new(size, spec, share.seed)))
            }
            _ if entry.http2 => {
                let http2 =
                    Http2::new(Composer::new(entry, spec), Users::new(targets.len(), share), depth);
                AnyDriver::Http2(Box::new(Multiplexed::new(http2, share)))
            }
            Workload::Http(ref request) if depth == 1 && !request.template => {
                AnyDriver::Http(Serial::new(Http::new(request, entry, spec, share.seed)))
            }
            Workload::Http(_) | Workload::HttpSteps(_) => {
                let steps = HttpSteps::new(Composer::new(entry, spec));
                let script = Script::new(steps, Users::new(targets.len(), share), depth);
                AnyDriver::HttpSteps(Box::new(Multiplexed::new(script, share)))
            }
            Workload::ByteSteps(ref steps) => {
                let script = Script::new(
                    ByteSteps::new(steps, spec),
                    Users::new(targets.len(), share),
                    depth,
                );
                AnyDriver::ByteSteps(Box::new(Multiplexed::new(script, share)))
            }
            Workload::Iperf3(ref test) => {
                AnyDriver::Iperf3(Box::new(Iperf3Streams::new(test, spec, share)))
            }
            Workload::Send { .. } | Workload::Recv { .. } | Workload::Idle => {
                AnyDriver::Streams(Streams::new(&entry.workload, spec, share))
            }
        };
        let protocol: Option<&[u8]> = match entry.workload.http_requests().next() {
            Some(_) if entry.http2 => Some(b"h2"),
            Some(_) => Some(b"http/1.1"),
            None => None,
        };
        Lane {
            common,
            driver,
            connector: entry.tls.as_ref().map(|tls| tls.connector(targets, protocol)),
        }
    }

    #[inline(always)]
    pub(super) fn is_secure(&self) -> bool {
        self.common.rules.is_secure
    }

    pub(super) fn needs_http2(&self) -> bool {
        self.common.rules.is_http2
    }

    /// Begins the TLS handshake of a connection that TCP has opened.
    #[inline(never)]
    pub(super) fn begin_tls(
        &mut self,
        conn: &mut Conn<Flow>,
        tls: &mut Tls,
        results: &mut Results,
    ) {
        self.common.on_tcp_connected(conn, results);
        if let Some(connector) = &self.connector {
            let engine = connector.engine(conn.data().target);
            tls.begin(conn, engine);
        }
    }

    pub(super) fn on_connect_failed(
        &mut self,
        stream: &mut impl Stream<Flow>,
        cause: Counter,
        results: &mut Results,
    ) {
        self.common.on_connect_failed(stream, Some(cause), results);
    }

    /// Gives the peer of a retired connection until the timeout to close.
    pub(super) fn await_close(&self, stream: &mut impl Stream<Flow>) {
        self.common.rules.arm(stream);
    }

    pub(super) fn established(&self) -> u32 {
        self.common.connections.established()
    }

    pub(super) fn take_peak(&mut self) -> u32 {
        self.common.connections.take_peak()
    }

    pub(super) fn move_parts_into(&mut self, sum: &mut Breakdown) {
        let Common { requests, connections, rules, .. } = &mut self.common;
        requests.parts.move_into(sum, rules.lane.into(), connections.opener.targets());
    }

    pub(super) fn is_done(&self) -> bool {
        let is_waiting = matches!(&self.driver, AnyDriver::Iperf3(test) if test.is_waiting());
        self.common.is_done() && (self.common.is_stopping() || !is_waiting)
    }

    /// Takes note of the TCP settings that its connections will have.
    pub(super) fn start(&mut self, host: &Host<Flow>) {
        let is_serial = matches!(self.driver, AnyDriver::Http(_) | AnyDriver::Echo(_));
        if is_serial && host.config(self.common.rules.profile).is_some_and(|tcp| tcp.fast_open) {
            self.common.use_fast_open();
        }
    }

    pub(super) fn targets(&self) -> impl Iterator<Item = SocketAddr> {
        self.common.connections.opener.targets()
    }

    pub(super) fn begin(&mut self, now: Instant) {
        self.common.begin(now);
    }

    pub(super) fn set_rate(&mut self, per_second: f64, now: Instant, results: &mut Results) {
        self.common.requests.set_rate(per_second, now, results);
    }

    pub(super) fn set_saturated(&mut self, saturated: bool) {
        self.common.requests.pacer.iter_mut().for_each(|pacer| pacer.set_saturated(saturated));
    }

    pub(super) fn on_resumed(&mut self, now: Instant) {
        self.common.requests.watchdog.on_resumed(now);
    }

    /// The requests that are due by `now` and not yet sent.
    pub(super) fn overdue(&self, now: Instant) -> u64 {
        self.common.requests.pacer.as_ref().map_or(0, |pacer| pacer.overdue(now))
    }

    pub(super) fn report_availability(&self, end: Instant, availability: &mut Availability) {
        self.common.requests.watchdog.report(end, availability);
    }

    /// Sends what was due by `end`, as far as one pass can, and starts nothing after that.
    pub(super) fn stop(
        &mut self,
        end: Instant,
        host: &mut Host<Flow>,
        transport: &mut impl Transport<Flow>,
        results: &mut Results,
    ) {
        if let Some(pacer) = &mut self.common.requests.pacer {
            pacer.end_at(end);
            self.poll(host, transport, results);
        }
        self.common.stop(end, host.now(), results);
    }

    /// Closes a connection of a stopped lane, unless a response or a handshake is on its way.
    pub(super) fn wind_down(&mut self, stream: &mut impl Stream<Flow>, results: &mut Results) {
        if !matches!(stream.data().phase, Phase::Connecting | Phase::Closing) {
            drive!(self.wind_down(stream, results));
        }
    }

    #[inline(always)]
    pub(super) fn poll(
        &mut self,
        host: &mut Host<Flow>,
        transport: &mut impl Transport<Flow>,
        results: &mut Results,
    ) -> Instant {
        self.common.requests.meter.flush(results);
        if self.common.is_stopping() {
            return Instant::NEVER;
        }
        if let Some(pacer) = &mut self.common.requests.pacer {
            pacer.begin_pass(host.now());
        }
        let wake = drive!(self.poll(host, transport, results));
        let wake =
            wake.min(self.common.open(host, results, |conn, results| match &mut self.driver {
                AnyDriver::Http(driver) => driver.send_early(conn, results),
                AnyDriver::Echo(driver) => driver.send_early(conn, results),
                _ => {}
            }));
        let pacer = self.common.requests.pacer.as_mut();
        pacer.map_or(wake, |pacer| wake.min(pacer.end_pass(host.now())))
    }

    #[inline(always)]
    pub(super) fn on_open(&mut self, stream: &mut impl Stream<Flow>, results: &mut Results) {
        self.common.on_connected(stream, results);
        if self.common.is_stopping() && !self.common.rules.opens_with_request {
            return self.common.close(stream);
        }
        drive!(self.on_open(stream, results));
    }

    #[inline(always)]
    pub(super) fn on_data(
        &mut self,
        stream: &mut impl Stream<Flow>,
        bytes: &[u8],
        results: &mut Results,
    ) -> usize {
        let consumed = drive!(self.on_data(stream, bytes, results));
        results.counters[Counter::BytesReceived] += consumed as u64;
        consumed
    }

    #[inline(never)]
    pub(super) fn on_finished(&mut self, stream: &mut impl Stream<Flow>, results: &mut Results) {
        if !matches!(stream.data().phase, Phase::Connecting | Phase::Closing) {
            drive!(self.on_finished(stream, results));
        }
    }

    pub(super) fn on_writable(&mut self, stream: &mut impl Stream<Flow>, results: &mut Results) {
        if !matches!(stream.data().phase, Phase::Connecting | Phase::Closing) {
            drive!(self.on_writable(stream, results));
        }
    }

    pub(super) fn on_timer(&mut self, stream: &mut impl Stream<Flow>, results: &mut Results) {
        match stream.data().phase {
            Phase::Connecting => {
                self.on_connect_failed(stream, Counter::ConnectTimedOut, results);
                stream.abort();
            }
            Phase::Closing => self.common.on_closing_timer(stream),
            _ => drive!(self.on_timer(stream, results)),
        }
    }

    #[inline]
    pub(super) fn on_closed(
        &mut self,
        stream: &mut impl Stream<Flow>,
        reason: CloseReason,
        results: &mut Results,
    ) {
        if stream.data().phase != Phase::Closing {
            self.write_off(&mut stream.reborrow(), reason, results);
        }
        self.common.connections.on_gone();
    }

    /// Counts whatever a connection is doing as ended by `reason`, and takes it out of use.
    #[inline(never)]
    pub(super) fn write_off(
        &mut self,
        stream: &mut impl Stream<Flow>,
        reason: CloseReason,
        results: &mut Results,
    ) {
        match stream.data().phase {
            Phase::Closing => {}
            Phase::Connecting => {
                self.common.on_connect_failed(stream, cause::of_close(reason), results)
            }
            _ => {
                drive!(self.on_lost(stream, reason, results));
                self.common.retire(stream);
            }
        }
    }
}
