//! What the apps measure. Everything here adds up across workers, intervals and machines.

use std::ops::{AddAssign, Index, IndexMut};

use hdrhistogram::Histogram;

use crate::times::Times;
use crate::tls::{Agreed, During};

macro_rules! named {
    ($(#[$meta:meta])* $kind:ident { $($(#[$doc:meta])+ $variant:ident = $name:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $kind { $($(#[$doc])+ $variant,)+ }

        impl $kind {
            /// Each of them, in the order of reporting.
            pub const ALL: &[$kind] = &[$($kind::$variant),+];

            /// Its name in results.
            pub const fn name(self) -> &'static str {
                match self { $($kind::$variant => $name,)+ }
            }
        }
    };
}

named! {
    /// Something that a service or a workload counts.
    Counter {
        /// Whole responses received, of any HTTP status, and fixed transfers finished. On a
        /// server, HTTP requests and steps answered.
        Completed = "requests.completed",
        /// Requests that failed: the sum of `requests.errors`. On a server, HTTP requests refused.
        Failed = "requests.failed",
        /// Requests in flight when the run ended.
        CutOff = "requests.cut_off",
        /// Requests sent again because the server closed a kept-alive connection as they left.
        Retried = "requests.retried",
        /// Requests sent more than 1 ms late because the worker was busy or off its core.
        Late = "requests.late",
        /// Requests sent more than 1 ms late for want of a free connection.
        Waited = "requests.waited",
        /// Requests that were due, and not yet sent, when the run ended or the rate was changed.
        Unsent = "requests.unsent",
        /// Requests with no whole response within the timeout.
        RequestTimedOut = "requests.errors.timed_out",
        /// Requests whose connection was reset, or given up by TCP.
        RequestReset = "requests.errors.reset",
        /// Requests whose peer closed before the whole response.
        RequestClosed = "requests.errors.closed",
        /// Messages that were not HTTP, or passed a limit.
        RequestMalformed = "requests.errors.malformed",
        /// Responses with wrong bytes.
        RequestCorrupt = "requests.errors.corrupt",
        /// Requests whose own new connection could not be opened.
        RequestUnconnected = "requests.errors.connect",
        /// Handshakes completed.
        Connected = "connects.completed",
        /// Connects answered by a reset.
        ConnectRefused = "connects.errors.refused",
        /// Connects with no answer.
        ConnectTimedOut = "connects.errors.timed_out",
        /// Connects answered by an ICMP error.
        ConnectUnreachable = "connects.errors.unreachable",
        /// Connects that required 64-bit sequence numbers, and did not get them.
        ConnectNoSeq64 = "connects.errors.no_seq64",
        /// Connects whose next hop gave no ARP or NDP reply.
        ConnectNoNeighbour = "connects.errors.no_neighbour",
        /// Connects with no local address or gateway for the target.
        ConnectNoRoute = "connects.errors.no_route",
        /// Connects with no free source port.
        ConnectNoPort = "connects.errors.no_port",
        /// Connects with no room in the connection table.
        ConnectTableFull = "connects.errors.table_full",
        /// Connects that named a profile which the stack lacks.
        ConnectNoProfile = "connects.errors.no_profile",
        /// Idle connections and endless streams that ended before the run did.
        Interrupted = "connections.interrupted",
        /// Interim responses.
        Http1xx = "http.status.1xx",
        /// Successful responses.
        Http2xx = "http.status.2xx",
        /// Redirections.
        Http3xx = "http.status.3xx",
        /// Client errors.
        Http4xx = "http.status.4xx",
        /// Server errors, and any status above them.
        Http5xx = "http.status.5xx",
        /// Responses that could not be verified, since their content is not known.
        HttpUnverified = "http.unverified",
        /// Payload bytes handed to TCP, which may not have sent them yet.
        BytesQueued = "payload.queued",
        /// Payload bytes consumed.
        BytesReceived = "payload.received",
        /// Payload bytes that were checked and right.
        BytesVerified = "payload.verified",
        /// Connections that carried a wrong or surplus byte. Each is reset.
        IntegrityErrors = "integrity_errors",
        /// Requests among those cut off and unsent that were waiting for a stalled target.
        Unanswered = "requests.unanswered",
        /// Requests among those unsent that the worker was too busy, or too long off its core, to send.
        UnsentByGenerator = "requests.unsent_by_generator",
        /// Handshakes in flight when the run ended.
        ConnectCutOff = "connects.cut_off",
        /// Those of them that had stalled, unless they count as an unanswered request.
        ConnectUnanswered = "connects.unanswered",
        /// Connections that were reset, or given up by TCP, between two requests.
        BrokenIdle = "connections.broken_idle",
        /// Connections that were reset after our last close_notify or GOAWAY, with their work done.
        /// A kernel answers those with a reset once its socket is closed, so it is no failure.
        ResetAtClose = "connections.reset_at_close",
        /// Endless streams that had stalled when the run ended.
        Stalled = "connections.stalled",
        /// Responses whose status was not one of those expected.
        RequestUnexpectedStatus = "requests.errors.unexpected_status",
        /// Responses whose body lacked the expected text.
        RequestUnexpectedBody = "requests.errors.unexpected_body",
        /// Steps that were answered with other bytes than expected, or with more. On a server,
        /// requests that were not the step's.
        RequestUnexpectedBytes = "requests.errors.unexpected_bytes",
        /// Responses of 4xx or 5xx that a check judged, so that their status alone is no error.
        HttpJudged = "http.judged",
        /// Connections whose peer answered in HTTP, for a workload that does not speak it.
        HttpUnexpected = "http.unexpected",
        /// Connections that the connect rate asked for, and that could not be begun in time.
        ConnectSkipped = "connects.skipped",
        /// Requests that an HTTP/2 server turned away unprocessed, again and again.
        RequestRefused = "requests.errors.refused",
        /// Connects whose TLS handshake failed.
        ConnectTls = "connects.errors.tls",
        /// TLS handshakes completed: the full ones and the resumed ones.
        TlsHandshakes = "tls.handshakes",
        /// Full handshakes.
        TlsFull = "tls.full",
        /// Handshakes that resumed a session.
        TlsResumed = "tls.resumed",
        /// Handshakes that failed.
        TlsFailed = "tls.failed",
        /// Sessions that failed after their handshake.
        TlsBroken = "tls.broken",
        /// Times that the peer spoke TLS, or asked for it, on a connection that has none.
        TlsUnexpected = "tls.unexpected",
        /// The peer spoke another protocol.
        TlsNotTls = "tls.errors.not_tls",
        /// The certificate is for another name, or the server does not know the name.
        TlsWrongName = "tls.errors.wrong_name",
        /// The certificate has expired, or is not valid yet.
        TlsExpired = "tls.errors.expired",
        /// No trusted authority signed the certificate.
        TlsUnknownAuthority = "tls.errors.unknown_authority",
        /// The certificate is unusable in another way.
        TlsBadCertificate = "tls.errors.bad_certificate",
        /// The client showed no certificate.
        TlsNoCertificate = "tls.errors.no_certificate",
        /// The peer refused our certificate, or our lack of one.
        TlsCertificateRefused = "tls.errors.certificate_refused",
        /// The two ends have no version, suite or group in common.
        TlsIncompatible = "tls.errors.incompatible",
        /// The two ends have no protocol in common, by ALPN.
        TlsNoProtocol = "tls.errors.no_protocol",
        /// The peer sent another alert.
        TlsAlert = "tls.errors.alert",
        /// A record was malformed, out of place, or not authentic.
        TlsProtocol = "tls.errors.protocol",
        /// The connection ended in the middle of the handshake.
        TlsClosed = "tls.errors.closed",
        /// The handshake took too long.
        TlsTimedOut = "tls.errors.timed_out",
        /// The buffer budget had no room for part of a record.
        TlsNoBuffer = "tls.errors.no_buffer",
        /// Connections that spoke HTTP/2.
        Http2Connections = "http2.connections",
        /// Those that we ended because the peer broke the protocol or passed a limit.
        Http2Errors = "http2.errors",
        /// Those on which the server answered in another protocol.
        Http2NotSpoken = "http2.not_spoken",
        /// iperf3 tests that ended with an exchange of results.
        Iperf3Tests = "iperf3.tests",
        /// The bytes that this end sent in them.
        Iperf3Sent = "iperf3.sent",
        /// The bytes that this end received in them.
        Iperf3Received = "iperf3.received",
        /// The bytes that the other end says it sent.
        Iperf3PeerSent = "iperf3.peer_sent",
        /// The bytes that the other end says it received.
        Iperf3PeerReceived = "iperf3.peer_received",
        /// Tests that a busy server turned away.
        Iperf3Busy = "iperf3.errors.busy",
        /// Tests that asked for what the server does not support.
        Iperf3Refused = "iperf3.errors.refused",
        /// Tests whose peer broke the protocol, or sent too long a message.
        Iperf3Protocol = "iperf3.errors.protocol",
        /// Tests that lost a connection, or that either end broke off.
        Iperf3Interrupted = "iperf3.errors.interrupted",
    }
}

named! {
    /// A time that workloads measure.
    Latency {
        /// From the intended send time to the last byte of the response.
        Response = "response",
        /// From the intended send time to the first byte of the response.
        FirstByte = "first_byte",
        /// From the connect to the end of the handshake.
        Connect = "connect",
        /// TCP's smoothed round-trip time, sampled.
        Rtt = "rtt",
        /// From the intended send time until a request timed out, was cut off or was left unsent.
        Unfinished = "unfinished",
        /// From the end of TCP's handshake to the end of that of TLS.
        Tls = "tls",
    }
}

/// A value for each [`Counter`]. Index it with one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counters([u64; Counter::ALL.len()]);

impl Default for Counters {
    fn default() -> Counters {
        Counters([0; Counter::ALL.len()])
    }
}

impl Counters {
    /// Each counter with its value.
    pub fn iter(&self) -> impl Iterator<Item = (Counter, u64)> {
        Counter::ALL.iter().copied().zip(self.0)
    }

    /// The causes of failed connects that occurred, with their counts.
    pub fn connect_errors(&self) -> impl Iterator<Item = (Counter, u64)> {
        self.iter().filter(|(what, n)| *n > 0 && what.name().starts_with("connects.errors."))
    }

    /// Counts a failed request and its cause.
    pub(crate) fn fail(&mut self, cause: Counter) {
        self[Counter::Failed] += 1;
        self[cause] += 1;
    }

    pub(crate) fn count_handshake(&mut self, agreed: Agreed) {
        self[Counter::TlsHandshakes] += 1;
        self[if agreed.is_resumed { Counter::TlsResumed } else { Counter::TlsFull }] += 1;
    }

    /// Counts a failure of TLS and its cause.
    pub(crate) fn fail_tls(&mut self, cause: Counter, during: During) {
        self[if during == During::Data { Counter::TlsBroken } else { Counter::TlsFailed }] += 1;
        self[cause] += 1;
    }

    /// What was counted after the copy `earlier` was made.
    pub fn since(&self, earlier: &Counters) -> Counters {
        Counters(std::array::from_fn(|i| self.0[i].saturating_sub(earlier.0[i])))
    }

    /// What kept an open-loop load from its schedule, if over 1% of its requests missed it.
    pub fn limit(&self) -> Option<Limit> {
        let (late, waited) = (self[Counter::Late], self[Counter::Waited]);
        let unsent = self[Counter::Unsent];
        let due = self[Counter::Completed] + self[Counter::Failed] + self[Counter::CutOff] + unsent;
        let (missed, by_generator) =
            (late + waited + unsent, late + self[Counter::UnsentByGenerator]);
        let limit = if by_generator > missed / 2 { Limit::Generator } else { Limit::Connections };
        (missed > due / 100 + 1).then_some(limit)
    }
}

impl Index<Counter> for Counters {
    type Output = u64;
    #[inline]
    fn index(&self, which: Counter) -> &u64 {
        &self.0[which as usize]
    }
}

impl IndexMut<Counter> for Counters {
    #[inline]
    fn index_mut(&mut self, which: Counter) -> &mut u64 {
        &mut self.0[which as usize]
    }
}

impl AddAssign<&Counters> for Counters {
    fn add_assign(&mut self, other: &Counters) {
        self.0 = std::array::from_fn(|i| self.0[i].saturating_add(other.0[i]));
    }
}

/// Why requests left later than intended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// The worker could not keep up, so the latencies include the generator's own delay.
    Generator,
    /// Every connection was busy: the server is too slow for the rate, or the connections too few.
    Connections,
}

/// What one workload measured. Index it with a [`Counter`] or a [`Latency`].
#[derive(Clone, Debug, PartialEq)]
pub struct Results {
    /// Its counters.
    pub counters: Counters,
    times: [Times; Latency::ALL.len()],
    /// The count of each HTTP status that has occurred, in order. 200 is what is left of its class.
    statuses: Vec<(u16, u64)>,
}

impl Default for Results {
    fn default() -> Results {
        Results::with(Times::dense)
    }
}

impl Results {
    /// Empty results that take memory only for the times that occur, where the default takes over
    /// a megabyte. Recording into them allocates for a time that is unlike all before it.
    pub fn sparse() -> Results {
        Results::with(Times::sparse)
    }

    fn with(times: fn() -> Times) -> Results {
        let times = std::array::from_fn(|_| times());
        Results { counters: Counters::default(), times, statuses: Vec::new() }
    }

    /// Each HTTP status that has occurred, in order, with its count.
    pub fn statuses(&self) -> Vec<(u16, u64)> {
        let successes = self.statuses.iter().filter(|(status, _)| (200..300).contains(status));
        let ok =
            successes.fold(self[Counter::Http2xx], |left, (_, count)| left.saturating_sub(*count));
        let mut all = self.statuses.clone();
        all.extend((ok > 0).then_some((200, ok)));
        all.sort_unstable();
        all
    }

    /// Counts a response of `status`.
    #[inline(always)]
    pub(crate) fn count_status(&mut self, status: u16) {
        if status == 200 {
            self.counters[Counter::Http2xx] += 1;
        } else {
            self.count_other_status(status);
        }
    }

    #[inline(never)]
    fn count_other_status(&mut self, status: u16) {
        self.counters[match status {
            ..200 => Counter::Http1xx,
            200..300 => Counter::Http2xx,
            300..400 => Counter::Http3xx,
            400..500 => Counter::Http4xx,
            500.. => Counter::Http5xx,
        }] += 1;
        self.add_status(status, 1);
    }

    fn add_status(&mut self, status: u16, count: u64) {
        match self.statuses.binary_search_by_key(&status, |(other, _)| *other) {
            Ok(index) => self.statuses[index].1 = self.statuses[index].1.saturating_add(count),
            Err(index) => self.statuses.insert(index, (status, count)),
        }
    }

    /// Forgets everything, and keeps the memory.
    pub fn clear(&mut self) {
        self.counters = Counters::default();
        self.times.iter_mut().for_each(Times::clear);
        self.statuses.clear();
    }

    /// Records a time of `nanos`, `count` times. One over an hour counts as an hour.
    #[inline]
    pub fn record(&mut self, which: Latency, nanos: u64, count: u64) {
        self.times[which as usize].record(nanos, count);
    }
}

impl Index<Counter> for Results {
    type Output = u64;
    fn index(&self, which: Counter) -> &u64 {
        &self.counters[which]
    }
}

impl Index<Latency> for Results {
    type Output = Histogram<u64>;
    fn index(&self, which: Latency) -> &Histogram<u64> {
        self.times[which as usize].histogram()
    }
}

impl AddAssign<&Results> for Results {
    fn add_assign(&mut self, other: &Results) {
        self.counters += &other.counters;
        self.times.iter_mut().zip(&other.times).for_each(|(mine, theirs)| mine.add(theirs));
        other.statuses.iter().for_each(|(status, count)| self.add_status(*status, *count));
    }
}

/// What a load measured: one [`Results`] for each entry of its mix.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct LoadResults {
    /// In the order of the mix.
    pub workloads: Vec<Results>,
}

impl LoadResults {
    /// Empty results for a mix of `entries` workloads.
    pub fn new(entries: usize) -> LoadResults {
        LoadResults { workloads: (0..entries).map(|_| Results::default()).collect() }
    }

    /// The same, each made by [`Results::sparse`].
    pub fn sparse(entries: usize) -> LoadResults {
        LoadResults { workloads: (0..entries).map(|_| Results::sparse()).collect() }
    }

    /// Forgets everything, and keeps the memory.
    pub fn clear(&mut self) {
        self.workloads.iter_mut().for_each(Results::clear);
    }

    /// The counters of all workloads together.
    pub fn counters(&self) -> Counters {
        let mut sum = Counters::default();
        self.workloads.iter().for_each(|results| sum += &results.counters);
        sum
    }

    /// All workloads together.
    pub fn total(&self) -> Results {
        let mut sum = Results::default();
        self.workloads.iter().for_each(|results| sum += results);
        sum
    }
}

impl AddAssign<&LoadResults> for LoadResults {
    fn add_assign(&mut self, other: &LoadResults) {
        let entries = self.workloads.len().max(other.workloads.len());
        self.workloads.resize_with(entries, Results::default);
        self.workloads.iter_mut().zip(&other.workloads).for_each(|(mine, theirs)| *mine += theirs);
    }
}
