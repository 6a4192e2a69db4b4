//! Plays a list of steps on each connection, with responses in the order of their requests. Several
//! requests may be in flight. A [`Codec`] writes and reads them.

use std::collections::VecDeque;

use tidemark_stack::Instant;

use super::{Ending, Event, MultiplexedProtocol};
use crate::load::flow::{Flow, Outcome, Request};
use crate::load::share::{Numbering, Share};
use crate::outbox::Outbox;
use crate::payload::Cycle;
use crate::pool::{Pool, Slot};
use crate::random::draw;
use crate::stream::Stream;
use crate::template::{Template, Values};
use crate::{Counter, Results};

/// A shorter stretch of a template is cheaper to copy than to send by reference.
const LONGEST_COPIED: usize = 512;

/// All that decides what a request says.
#[derive(Clone, Copy)]
pub(in crate::load) struct Cue {
    pub(super) step: u16,
    pub(super) target: u16,
    pub(super) values: Values,
    /// A random number, to choose a path or a payload with.
    pub(super) choice: u64,
    pub(super) now: Instant,
}

/// Writes the requests and reads the responses of one kind of step.
pub(in crate::load) trait Codec {
    /// What it keeps for each connection.
    type State: Default;
    /// Whether a list that is half played goes on over the next connection.
    const OUTLIVES_CONNECTION: bool;

    fn after(&self, step: u16) -> u16;

    fn send<S: Stream<Flow>>(&mut self, state: &mut Self::State, cue: Cue, out: &mut Writer<S>);

    /// Takes from `input` up to the end of the response.
    fn receive(
        &mut self,
        state: &mut Self::State,
        cue: Cue,
        input: &mut &[u8],
        results: &mut Results,
    ) -> Outcome;

    /// The peer has closed while `step` was under way.
    fn on_finished(&mut self, _: &mut Self::State, _step: u16, _: &mut Results) -> Outcome {
        Outcome::Failed(Counter::RequestClosed)
    }

    /// What is wrong with bytes that no request asked for, unless they mean nothing.
    fn judge_surplus(&self, bytes: &[u8]) -> Option<Counter>;

    /// Frees what the response to `step` holds.
    fn abandon(&mut self, state: &mut Self::State, step: u16);

    /// Makes the state fit for another user.
    fn forget(_: &mut Self::State) {}

    fn closes(&self, _step: u16) -> bool {
        false
    }

    fn is_idempotent(&self, _step: u16) -> bool {
        false
    }

    fn only_sends(&self, _step: u16) -> bool {
        false
    }

    fn only_listens(&self, _step: u16) -> bool {
        false
    }
}

/// Takes one request. Short pieces are gathered, and go to the stream together.
pub(in crate::load) struct Writer<'a, S> {
    stream: &'a mut S,
    outbox: &'a mut Outbox,
    gathered: &'a mut Vec<u8>,
    len: u64,
}

impl<S: Stream<Flow>> Writer<'_, S> {
    pub(super) fn copy(&mut self, pieces: &[&[u8]]) {
        pieces.iter().for_each(|piece| self.gathered.extend_from_slice(piece));
    }

    #[inline(always)]
    fn flush(&mut self) {
        if !self.gathered.is_empty() {
            self.len += self.gathered.len() as u64;
            self.outbox.send(self.stream, self.gathered);
            self.gathered.clear();
        }
    }

    #[inline(always)]
    pub(super) fn send_static(&mut self, bytes: &'static [u8]) {
        self.flush();
        self.len += bytes.len() as u64;
        self.outbox.send_static(self.stream, bytes);
    }

    #[inline(always)]
    pub(super) fn send_cycle(&mut self, cycle: Cycle, offset: u64, len: u64) {
        self.flush();
        self.len += len;
        self.outbox.send_cycle(self.stream, cycle, offset, len);
    }

    #[inline(always)]
    pub(super) fn fill(&mut self, template: &Template, values: Values) {
        match template.literal() {
            Some(whole) if self.gathered.is_empty() => self.send_static(whole),
            _ => template.fill(values, |literal, value| {
                match literal.len() {
                    ..=LONGEST_COPIED => self.copy(&[literal]),
                    _ => self.send_static(literal),
                }
                self.copy(&[value]);
            }),
        }
    }
}

/// One user, who plays the list.
#[derive(Default)]
struct Session<T> {
    in_flight: VecDeque<Request>,
    outbox: Outbox,
    /// What `{connection}` stands for.
    number: u64,
    next_step: u16,
    /// The most requests that may be in flight now.
    capacity: u32,
    state: T,
}

pub(in crate::load) struct Script<C: Codec> {
    codec: C,
    sessions: Pool<Session<C::State>>,
    /// For each target, the sessions whose connection closed in the middle of the list.
    interrupted: Vec<VecDeque<Slot>>,
    numbers: Numbering,
    depth: u32,
    seed: u64,
    gathered: Vec<u8>,
}

impl<C: Codec> Script<C> {
    /// `depth` is the most requests in flight on a connection.
    pub(in crate::load) fn new(codec: C, depth: u32, targets: usize, share: &Share) -> Script<C> {
        Script {
            codec,
            sessions: Pool::default(),
            interrupted: vec![VecDeque::new(); targets],
            numbers: share.numbering(),
            depth,
            seed: share.seed,
            gathered: Vec::new(),
        }
    }
}

#[inline(always)]
fn session<'a, T: Default>(sessions: &'a mut Pool<Session<T>>, flow: &Flow) -> &'a mut Session<T> {
    sessions.get(flow.slot().expect("an open connection has a session"))
}

/// The same request gets the same cue when it is sent, answered, and sent again.
#[inline(always)]
fn cue(stream: &mut impl Stream<Flow>, connection: u64, request: &Request, seed: u64) -> Cue {
    Cue {
        step: request.step.unwrap_or(0),
        target: stream.data().target,
        values: Values { connection, request: request.number, random: draw(seed, request.number) },
        choice: draw(!seed, request.number),
        now: stream.now(),
    }
}

impl<C: Codec> MultiplexedProtocol for Script<C> {
    fn on_open(&mut self, stream: &mut impl Stream<Flow>) {
        let slot =
            self.interrupted[usize::from(stream.data().target)].pop_front().unwrap_or_else(|| {
                let slot = self.sessions.take();
                self.sessions.get(slot).number = self.numbers.next();
                slot
            });
        self.sessions.get(slot).capacity = self.depth;
        stream.data().set_slot(Some(slot));
    }

    #[inline(always)]
    fn load(&mut self, flow: &Flow) -> (u32, u32) {
        let session = session(&mut self.sessions, flow);
        (session.in_flight.len() as u32, session.capacity)
    }

    #[inline(always)]
    fn oldest(&mut self, flow: &Flow) -> Option<Request> {
        session(&mut self.sessions, flow).in_flight.front().copied()
    }

    #[inline(always)]
    fn send(
        &mut self,
        stream: &mut impl Stream<Flow>,
        mut request: Request,
        results: &mut Results,
    ) {
        let session = session(&mut self.sessions, stream.data());
        let step = session.next_step;
        (request.step, session.next_step) = (Some(step), self.codec.after(step));
        session.in_flight.push_back(request);
        if self.codec.closes(step) {
            session.capacity = 0;
        } else if request.was_lost && stream.data().requests == 0 {
            // RFC 9112 §9.3.2: it goes alone, as it may be what made the last connection fail.
            session.capacity = 1;
        }
        let cue = cue(stream, session.number, &request, self.seed);
        let mut out =
            Writer { stream, outbox: &mut session.outbox, gathered: &mut self.gathered, len: 0 };
        self.codec.send(&mut session.state, cue, &mut out);
        out.flush();
        results.counters[Counter::BytesQueued] += out.len;
        if self.codec.only_sends(step) {
            // It is complete once there is room for more.
            stream.notify_writable();
        } else if self.codec.only_listens(step) {
            stream.resume();
        }
    }

    fn on_writable(&mut self, stream: &mut impl Stream<Flow>) {
        session(&mut self.sessions, stream.data()).outbox.flush(stream);
    }

    #[inline(always)]
    fn receive(
        &mut self,
        stream: &mut impl Stream<Flow>,
        input: &mut &[u8],
        results: &mut Results,
    ) -> Event {
        let session = session(&mut self.sessions, stream.data());
        let Some(request) = session.in_flight.front_mut() else {
            if input.is_empty() || self.codec.only_listens(session.next_step) {
                return Event::Pending;
            }
            let surplus = self.codec.judge_surplus(std::mem::take(input));
            return surplus.map_or(Event::Pending, Event::Unasked);
        };
        let (cue, offered) = (cue(stream, session.number, request, self.seed), input.len());
        if offered == 0 && !(self.codec.only_sends(cue.step) && session.outbox.is_empty()) {
            return Event::Pending;
        }
        let outcome = self.codec.receive(&mut session.state, cue, input, results);
        let answered = *request;
        match outcome {
            Outcome::Pending if std::mem::replace(&mut request.has_first_byte, true) => {
                Event::Pending
            }
            Outcome::Pending => Event::FirstByte(answered),
            Outcome::Failed(cause) => Event::Broken(cause),
            Outcome::Answered { miss, is_last } => {
                let is_alone = session.in_flight.len() == 1;
                if !input.is_empty()
                    && is_alone
                    && !self.codec.only_listens(session.next_step)
                    && let Some(cause) = self.codec.judge_surplus(input)
                {
                    return Event::Broken(cause);
                }
                session.in_flight.pop_front();
                if session.capacity > 0 {
                    session.capacity = self.depth;
                }
                Event::Answered { request: answered, miss, is_last }
            }
        }
    }

    fn on_finished(&mut self, flow: &mut Flow, results: &mut Results) -> Event {
        let session = session(&mut self.sessions, flow);
        let Some(&request) = session.in_flight.front() else { return Event::Pending };
        match self.codec.on_finished(&mut session.state, request.step.unwrap_or(0), results) {
            Outcome::Answered { miss, .. } => {
                session.in_flight.pop_front();
                // Nothing says that the server meant to leave the requests behind it unread.
                Event::Answered { request, miss, is_last: false }
            }
            Outcome::Failed(cause) => Event::Broken(cause),
            Outcome::Pending => Event::Pending,
        }
    }

    fn withdraw(&mut self, flow: &Flow) -> Option<(Request, bool)> {
        let session = session(&mut self.sessions, flow);
        let request = session.in_flight.pop_front()?;
        session.next_step = request.step.unwrap_or(0);
        self.codec.abandon(&mut session.state, session.next_step);
        Some((request, self.codec.is_idempotent(session.next_step)))
    }

    fn release(&mut self, flow: &mut Flow, ending: Ending) {
        let Some(slot) = flow.take_slot() else { return };
        let session = self.sessions.get(slot);
        session.outbox.clear();
        if C::OUTLIVES_CONNECTION && ending == Ending::Orderly && session.next_step != 0 {
            self.interrupted[usize::from(flow.target)].push_back(slot);
        } else {
            session.next_step = 0;
            C::forget(&mut session.state);
            self.sessions.put(slot);
        }
    }
}
