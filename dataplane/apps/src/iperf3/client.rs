//! The client's control connection. It follows the server's states, and ends the test when the run ends.

use std::hash::{BuildHasher, RandomState};

use tidemark_stack::{Instant, Span};

use super::message::{Channel, Cookie, Violation, state};
use super::test::{Shared, Stage};
use super::{Ending, lock};
use crate::stream::Stream;
use crate::{Counter, Counters};

/// iperf3 counts only what it has read when the test ends, so that waits this long after the last ACK.
const READING_TIME: Span = Span::from_millis(50);
/// The results wait for the server to close its streams, until nothing has come for this long.
const LAST_BYTES: Span = Span::from_millis(300);

/// Two clients that reach a server together must differ, whatever their seeds.
fn new_cookie() -> Cookie {
    let (letters, random) = (b"abcdefghijklmnopqrstuvwxyz234567", RandomState::new());
    std::array::from_fn(
        |index| if index < 36 { letters[random.hash_one(index) as usize % 32] } else { 0 },
    )
}

/// What the client waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    /// The server's request for the parameters.
    Greet,
    /// The server's next state.
    Listen,
    /// Its own streams drain. They had all done so at this time.
    Drain(Instant),
    /// The last bytes, and then the server's results.
    SendResults,
    ReadResults,
}

pub(crate) struct Client {
    pub(super) channel: Channel,
    pub(super) test: Shared,
    step: Step,
    is_stopping: bool,
    ended_at: Instant,
}

impl Client {
    pub(crate) fn new(test: &Shared) -> Client {
        let (mut channel, cookie) = (Channel::default(), new_cookie());
        lock(test).cookie = cookie;
        channel.put(&cookie);
        Client {
            channel,
            test: test.clone(),
            step: Step::Greet,
            is_stopping: false,
            ended_at: Instant::ZERO,
        }
    }

    pub(super) fn stop(&mut self) {
        self.is_stopping = true;
    }

    pub(super) fn advance<T>(
        &mut self,
        stream: &mut impl Stream<T>,
        counters: &mut Counters,
    ) -> Option<Ending> {
        let ending = self.follow(stream, counters).unwrap_or_else(|Violation| {
            self.channel.count(Counter::Iperf3Protocol, counters);
            Some(Ending::Abort)
        });
        self.channel.flush(stream);
        ending
    }

    fn follow<T>(
        &mut self,
        stream: &impl Stream<T>,
        counters: &mut Counters,
    ) -> Result<Option<Ending>, Violation> {
        let (now, shared) = (stream.now(), self.test.clone());
        let mut test = lock(&shared);
        loop {
            if self.step == Step::ReadResults {
                let Some(results) = self.channel.take_json()? else { return Ok(None) };
                test.count(&test.read_results(&results)?, counters);
                self.channel.count(Counter::Iperf3Tests, counters);
                self.step = Step::Listen;
            }
            let Some(said) = self.channel.take_state()? else { break };
            match (said, test.stage) {
                (state::PARAM_EXCHANGE, Stage::Agreeing) if self.step == Step::Greet => {
                    self.channel.put_json(&test.plan.write());
                    self.step = Step::Listen;
                }
                (state::CREATE_STREAMS, Stage::Agreeing) if self.step == Step::Listen => {
                    test.stage = Stage::Joining
                }
                (state::TEST_START, Stage::Joining) => {}
                (state::TEST_RUNNING, Stage::Joining) if test.is_full() => test.start(now),
                (state::EXCHANGE_RESULTS, Stage::Ending) if self.step == Step::Listen => {
                    self.step = Step::SendResults;
                }
                (state::DISPLAY_RESULTS, Stage::Ending) => {
                    self.channel.put(&[state::DONE]);
                    return Ok(Some(Ending::Close));
                }
                (state::ACCESS_DENIED | state::SERVER_ERROR | state::SERVER_TERMINATE, _) => {
                    let cause = match said {
                        state::ACCESS_DENIED => Counter::Iperf3Busy,
                        state::SERVER_ERROR => Counter::Iperf3Refused,
                        _ => Counter::Iperf3Interrupted,
                    };
                    self.channel.count(cause, counters);
                    return Ok(Some(Ending::Close));
                }
                _ => return Err(Violation),
            }
        }
        let is_setting_up = matches!(test.stage, Stage::Agreeing | Stage::Joining);
        if test.is_broken || (self.is_stopping && is_setting_up) {
            self.channel.put(&[state::CLIENT_TERMINATE]);
            return Ok(Some(Ending::Close));
        }
        match self.step {
            Step::Listen if self.is_stopping && test.stage == Stage::Running => {
                (test.stage, self.step, self.ended_at) = (Stage::Ending, Step::Drain(now), now);
            }
            Step::Drain(drained_at) => {
                let senders =
                    Vec::from_iter(test.ordered().into_iter().filter(|(_, sends)| *sends));
                if senders.iter().any(|(stream, _)| !stream.is_done) {
                    (self.step, self.ended_at) = (Step::Drain(now), now);
                } else if senders.is_empty() || now - drained_at >= READING_TIME {
                    self.channel.put(&[state::TEST_END]);
                    self.step = Step::Listen;
                }
            }
            Step::SendResults => {
                let is_quiet = |at: Instant| now - at.max(self.ended_at) >= LAST_BYTES;
                if test.streams.iter().all(|stream| stream.is_done || is_quiet(stream.moved_at)) {
                    self.channel
                        .put_json(&test.results(self.ended_at, stream.info().congestion.name()));
                    self.step = Step::ReadResults;
                }
            }
            _ => {}
        }
        Ok(None)
    }
}
