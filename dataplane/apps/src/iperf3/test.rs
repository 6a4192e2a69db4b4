//! What the connections of one test share, whichever workers have them.

use std::fmt;
use std::sync::{Arc, Mutex, Weak};

use serde_json::{Value, json};
use tidemark_stack::Instant;

use super::lock;
use super::message::{Plan, Violation};
use crate::{Counter, Counters};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Client,
    Server,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// The parameters are being agreed.
    Agreeing,
    /// The streams are being opened.
    Joining,
    Running,
    /// Senders queue nothing more.
    Ending,
    Over,
}

/// What one stream last said of itself.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    /// When its handshake began. Streams are numbered in that order.
    pub began_at: Instant,
    pub bytes: u64,
    pub retransmissions: u64,
    /// When it last moved any bytes.
    pub moved_at: Instant,
    /// Whether its count is final.
    pub is_done: bool,
}

pub(crate) struct Test {
    pub(crate) plan: Plan,
    pub(crate) stage: Stage,
    /// How many streams the client has opened so surely that the next cannot overtake them.
    pub(crate) opened: usize,
    pub(super) end: End,
    pub(super) cookie: super::message::Cookie,
    pub(super) started_at: Instant,
    pub(super) streams: Vec<Tally>,
    /// Whether a stream has ended before its time.
    pub(super) is_broken: bool,
}

pub(crate) type Shared = Arc<Mutex<Test>>;

/// iperf3 numbers its streams 1, 3, 4, 5 and so on.
fn id(rank: usize) -> u64 {
    if rank == 0 { 1 } else { rank as u64 + 2 }
}

impl Test {
    pub(super) fn new(end: End, plan: Plan, cookie: super::message::Cookie) -> Shared {
        Arc::new(Mutex::new(Test {
            plan,
            stage: Stage::Agreeing,
            opened: 0,
            end,
            cookie,
            started_at: Instant::ZERO,
            streams: Vec::new(),
            is_broken: false,
        }))
    }

    pub(super) fn is_full(&self) -> bool {
        self.streams.len() >= self.plan.streams()
    }

    pub(super) fn start(&mut self, now: Instant) {
        (self.stage, self.started_at) = (Stage::Running, now);
    }

    /// The place in which the client opened a stream.
    fn rank(&self, index: usize) -> usize {
        let order = |index: usize| (self.streams[index].began_at, index);
        (0..self.streams.len()).filter(|other| order(*other) < order(index)).count()
    }

    /// Whether this end sends on a stream, once all have joined.
    pub(super) fn sends_on(&self, index: usize) -> bool {
        self.plan.client_sends(self.rank(index)) == (self.end == End::Client)
    }

    /// The streams in the order of their numbers, each with whether this end sends on it.
    pub(super) fn ordered(&self) -> Vec<(Tally, bool)> {
        let mut streams = self.streams.clone();
        streams.sort_by_key(|stream| stream.began_at);
        let sends = |rank| self.plan.client_sends(rank) == (self.end == End::Client);
        streams.into_iter().enumerate().map(|(rank, stream)| (stream, sends(rank))).collect()
    }

    /// This end's results, for a test that was ended at `ended_at`.
    pub(super) fn results(&self, ended_at: Instant, congestion: &str) -> Value {
        let (streams, from) = (self.ordered(), self.started_at + self.plan.omit);
        let is_sender = streams.iter().any(|(_, sends)| *sends);
        let streams = streams.iter().enumerate().map(|(rank, (stream, sends))| {
            json!({
                "id": id(rank),
                "bytes": stream.bytes,
                "retransmits": if *sends { json!(stream.retransmissions) } else { json!(-1) },
                "jitter": 0,
                "errors": 0,
                "packets": 0,
                "start_time": 0,
                "end_time": (ended_at.max(stream.moved_at) - from).secs(),
            })
        });
        // A worker polls, so its use of the CPU would say nothing.
        json!({
            "cpu_util_total": 0,
            "cpu_util_user": 0,
            "cpu_util_system": 0,
            "sender_has_retransmits": if is_sender { 1 } else { -1 },
            "congestion_used": congestion,
            "streams": Vec::from_iter(streams),
        })
    }

    /// The bytes of each stream in the peer's `results`, in the order of their numbers.
    pub(super) fn read_results(&self, results: &Value) -> Result<Vec<u64>, Violation> {
        let streams = results["streams"].as_array().ok_or(Violation)?;
        let bytes = |rank| {
            let stream = streams.iter().find(|stream| stream["id"] == id(rank))?;
            stream["bytes"].as_u64().or(stream["bytes"].as_f64().map(|bytes| bytes as u64))
        };
        (0..self.streams.len()).map(|rank| bytes(rank).ok_or(Violation)).collect()
    }

    /// Counts both ends' bytes.
    pub(super) fn count(&self, theirs: &[u64], counters: &mut Counters) {
        for ((stream, sends), theirs) in self.ordered().into_iter().zip(theirs) {
            let (own, peer) = match sends {
                true => (Counter::Iperf3Sent, Counter::Iperf3PeerReceived),
                false => (Counter::Iperf3Received, Counter::Iperf3PeerSent),
            };
            counters[own] += stream.bytes;
            // The peer may claim anything.
            counters[peer] = counters[peer].saturating_add(*theirs);
        }
    }
}

/// Where the workers that are made from one specification find their client's test.
#[derive(Clone, Default)]
pub(crate) struct Meeting(Arc<Mutex<Weak<Mutex<Test>>>>);

impl Meeting {
    /// The test that another worker has, or else a new one.
    pub(crate) fn join(&self, plan: Plan) -> Shared {
        let mut current = lock(&self.0);
        let test = current.upgrade().unwrap_or_else(|| Test::new(End::Client, plan, [0; 37]));
        *current = Arc::downgrade(&test);
        test
    }
}

impl fmt::Debug for Meeting {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Meeting")
    }
}

/// It is no part of what a specification asks for.
impl PartialEq for Meeting {
    fn eq(&self, _: &Meeting) -> bool {
        true
    }
}

impl Eq for Meeting {}
