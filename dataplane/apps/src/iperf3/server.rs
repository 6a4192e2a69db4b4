//! The server: it sorts new connections by their cookies, and leads each test through its states.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex, Weak};

use tidemark_stack::{Instant, Span};

use super::message::{Channel, Cookie, Plan, Refusal, Violation, state};
use super::test::{End, Shared, Stage, Tally, Test};
use super::{Data, Ending, Session, lock};
use crate::payload::Filler;
use crate::stream::Stream;
use crate::{Counter, Counters};

/// The most tests at once. A further client is told that the server is busy.
const MAX_TESTS: usize = 64;
/// How long a client may take over any step but the test itself, and how long it may overrun that.
const PATIENCE: Span = Span::from_secs(30);
/// The results wait for what the client says that it has sent, until nothing has come for this long.
const LAST_BYTES: Span = Span::from_millis(500);

/// The tests that the workers of one server are running.
#[derive(Clone, Default)]
pub(crate) struct Registry(Arc<Mutex<HashMap<Cookie, Weak<Mutex<Test>>>>>);

impl fmt::Debug for Registry {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Registry")
    }
}

pub(crate) struct Newcomer {
    registry: Registry,
    filler: Filler,
    cookie: Vec<u8>,
    /// When its SYN was answered. Workers may hear of a client's streams out of order, but that was in order.
    began_at: Instant,
}

impl Newcomer {
    pub(crate) fn new<T>(stream: &impl Stream<T>, registry: &Registry, filler: Filler) -> Newcomer {
        let began_at = stream.now() - stream.info().srtt.unwrap_or_default();
        Newcomer { registry: registry.clone(), filler, cookie: Vec::new(), began_at }
    }

    pub(super) fn wait<T>(&self, stream: &mut impl Stream<T>) -> Option<Ending> {
        stream.set_timer(self.began_at + PATIENCE);
        (stream.now() >= self.began_at + PATIENCE).then_some(Ending::Abort)
    }

    /// Takes the cookie from the front of `bytes`. Once that is whole, returns what the connection is.
    pub(super) fn read<T>(
        &mut self,
        stream: &mut impl Stream<T>,
        bytes: &mut &[u8],
        counters: &mut Counters,
    ) -> Result<Option<Session>, Ending> {
        let wanted = (size_of::<Cookie>() - self.cookie.len()).min(bytes.len());
        self.cookie.extend(bytes.split_off(..wanted).unwrap_or_default());
        let Ok(cookie) = Cookie::try_from(&self.cookie[..]) else { return Ok(None) };
        let mut tests = lock(&self.registry.0);
        tests.retain(|_, test| test.strong_count() > 0);
        let session = match tests.get(&cookie).and_then(Weak::upgrade) {
            Some(test) => Data::join(&test, stream, self.began_at, self.filler).map(Session::Data),
            None if tests.len() < MAX_TESTS => {
                let test = Test::new(End::Server, Plan::default(), cookie);
                tests.insert(cookie, Arc::downgrade(&test));
                Some(Session::Server(Box::new(Server::new(test, stream.now()))))
            }
            None => None,
        };
        if session.is_none() {
            counters[Counter::Iperf3Busy] += 1;
            stream.send_static(&[state::ACCESS_DENIED]);
            return Err(Ending::Close);
        }
        Ok(session)
    }
}

/// What the server waits for.
enum Awaiting {
    Parameters,
    Streams,
    End,
    Results,
    /// The bytes that the client has sent on each stream.
    LastBytes(Vec<u64>),
    Done,
}

pub(crate) struct Server {
    pub(super) channel: Channel,
    pub(super) test: Shared,
    awaiting: Awaiting,
    deadline: Instant,
    ended_at: Instant,
}

impl Server {
    fn new(test: Shared, now: Instant) -> Server {
        let mut channel = Channel::default();
        channel.put(&[state::PARAM_EXCHANGE]);
        Server {
            channel,
            test,
            awaiting: Awaiting::Parameters,
            deadline: now + PATIENCE,
            ended_at: now,
        }
    }

    pub(super) fn terminate<T>(&mut self, stream: &mut impl Stream<T>) -> Ending {
        self.channel.put(&[state::SERVER_TERMINATE]);
        self.channel.flush(stream);
        Ending::Close
    }

    pub(super) fn advance<T>(
        &mut self,
        stream: &mut impl Stream<T>,
        counters: &mut Counters,
    ) -> Option<Ending> {
        if stream.now() >= self.deadline {
            return Some(Ending::Abort);
        }
        let ending = self.step(stream, counters).unwrap_or_else(|Violation| {
            self.channel.count(Counter::Iperf3Protocol, counters);
            match self.awaiting {
                Awaiting::Parameters => Some(self.refuse(Refusal::BadParameters)),
                _ => Some(Ending::Abort),
            }
        });
        self.channel.flush(stream);
        ending
    }

    /// The error's number is followed by the system's, of which there is none.
    fn refuse(&mut self, refusal: Refusal) -> Ending {
        self.channel.put(&[state::SERVER_ERROR]);
        self.channel.put([refusal as u32, 0].map(u32::to_be_bytes).as_flattened());
        Ending::Close
    }

    fn step<T>(
        &mut self,
        stream: &impl Stream<T>,
        counters: &mut Counters,
    ) -> Result<Option<Ending>, Violation> {
        let (now, shared) = (stream.now(), self.test.clone());
        let mut test = lock(&shared);
        let is_state_next =
            matches!(self.awaiting, Awaiting::Streams | Awaiting::End | Awaiting::Done);
        let said = if is_state_next { self.channel.take_state()? } else { None };
        self.awaiting = match (&self.awaiting, said) {
            (Awaiting::Done, Some(state::DONE)) | (_, Some(state::CLIENT_TERMINATE)) => {
                return Ok(Some(Ending::Close));
            }
            (Awaiting::End, Some(state::TEST_END)) => {
                (test.stage, self.ended_at) = (Stage::Ending, now);
                self.channel.put(&[state::EXCHANGE_RESULTS]);
                Awaiting::Results
            }
            (_, Some(_)) => return Err(Violation),
            _ if test.is_broken => return Ok(Some(Ending::Abort)),
            (Awaiting::Parameters, _) => {
                let Some(params) = self.channel.take_json()? else { return Ok(None) };
                match Plan::read(&params, stream.info().congestion.name()) {
                    Ok(plan) => (test.plan, test.stage) = (plan, Stage::Joining),
                    Err(refusal) => {
                        self.channel.count(Counter::Iperf3Refused, counters);
                        return Ok(Some(self.refuse(refusal)));
                    }
                }
                self.channel.put(&[state::CREATE_STREAMS]);
                Awaiting::Streams
            }
            (Awaiting::Streams, _) if test.is_full() => {
                test.start(now);
                self.channel.put(&[state::TEST_START, state::TEST_RUNNING]);
                let length = test.plan.duration.filter(|_| test.plan.bytes.is_none());
                self.deadline =
                    length.map_or(Instant::NEVER, |it| now + it + test.plan.omit + PATIENCE);
                self.awaiting = Awaiting::End;
                return Ok(None);
            }
            (Awaiting::Results, _) => {
                let Some(results) = self.channel.take_json()? else { return Ok(None) };
                Awaiting::LastBytes(test.read_results(&results)?)
            }
            (Awaiting::LastBytes(theirs), _) => {
                let is_settled = |((stream, sends), theirs): (&(Tally, bool), &u64)| {
                    let is_quiet = now - stream.moved_at.max(self.ended_at) >= LAST_BYTES;
                    stream.is_done || (!sends && (stream.bytes >= *theirs || is_quiet))
                };
                if !test.ordered().iter().zip(theirs).all(is_settled) {
                    return Ok(None);
                }
                test.count(theirs, counters);
                self.channel.count(Counter::Iperf3Tests, counters);
                self.channel
                    .put_json(&test.results(self.ended_at, stream.info().congestion.name()));
                self.channel.put(&[state::DISPLAY_RESULTS]);
                Awaiting::Done
            }
            _ => return Ok(None),
        };
        self.deadline = now + PATIENCE;
        Ok(None)
    }
}
