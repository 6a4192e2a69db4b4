//! Plays a list of steps on each connection, with responses in the order of their requests. Several
//! requests may be in flight. A [`Codec`] writes and reads them.

use std::collections::VecDeque;

use super::users::{Cue, User, Users};
use super::{Ending, Event, MultiplexedProtocol};
use crate::load::flow::{Flow, Outcome, Request};
use crate::outbox::{Outbox, Writer};
use crate::pool::Pool;
use crate::stream::Stream;
use crate::{Counter, Results};

/// Writes the requests and reads the responses of one kind of step.
pub(in crate::load) trait Codec {
    /// What it keeps for each connection.
    type State: Default;
    /// Whether a list that is half played goes on over the next connection.
    const OUTLIVES_CONNECTION: bool;

    fn after(&self, step: u16) -> u16;

    fn send<S: Stream<Flow>>(
        &mut self,
        state: &mut Self::State,
        cue: Cue,
        out: &mut Writer<Flow, S>,
    );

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

#[derive(Default)]
struct Session<T> {
    in_flight: VecDeque<Request>,
    outbox: Outbox,
    /// The most requests that may be in flight now.
    capacity: u32,
    user: User<T>,
}

pub(in crate::load) struct Script<C: Codec> {
    codec: C,
    sessions: Pool<Session<C::State>>,
    users: Users<C::State>,
    depth: u32,
    gathered: Vec<u8>,
}

impl<C: Codec> Script<C> {
    /// `depth` is the most requests in flight on a connection.
    pub(in crate::load) fn new(codec: C, users: Users<C::State>, depth: u32) -> Script<C> {
        Script { codec, sessions: Pool::default(), users, depth, gathered: Vec::new() }
    }
}

#[inline(always)]
fn session<'a, T: Default>(sessions: &'a mut Pool<Session<T>>, flow: &Flow) -> &'a mut Session<T> {
    sessions.get(flow.slot().expect("an open connection has a session"))
}

impl<C: Codec> MultiplexedProtocol for Script<C> {
    fn on_open(&mut self, stream: &mut impl Stream<Flow>, _: &mut Results) {
        let slot = self.sessions.take();
        let session = self.sessions.get(slot);
        (session.user, session.capacity) = (self.users.arrive(stream.data().target), self.depth);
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
        let step = session.user.next_step;
        (request.step, session.user.next_step) = (Some(step), self.codec.after(step));
        session.in_flight.push_back(request);
        if self.codec.closes(step) {
            session.capacity = 0;
        } else if request.was_lost && stream.data().requests == 0 {
            // RFC 9112 §9.3.2: it goes alone, as it may be what made the last connection fail.
            session.capacity = 1;
        }
        let cue = self.users.cue(stream, &session.user, &request);
        let mut out = Writer::new(stream, &mut session.outbox, &mut self.gathered);
        self.codec.send(&mut session.user.state, cue, &mut out);
        results.counters[Counter::BytesQueued] += out.finish();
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
            if input.is_empty() || self.codec.only_listens(session.user.next_step) {
                return Event::Pending;
            }
            let surplus = self.codec.judge_surplus(std::mem::take(input));
            return surplus.map_or(Event::Pending, Event::Unasked);
        };
        let (cue, offered) = (self.users.cue(stream, &session.user, request), input.len());
        if offered == 0 && !(self.codec.only_sends(cue.step) && session.outbox.is_empty()) {
            return Event::Pending;
        }
        let outcome = self.codec.receive(&mut session.user.state, cue, input, results);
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
                    && !self.codec.only_listens(session.user.next_step)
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
        match self.codec.on_finished(&mut session.user.state, request.step.unwrap_or(0), results) {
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
        session.user.next_step = request.step.unwrap_or(0);
        self.codec.abandon(&mut session.user.state, session.user.next_step);
        Some((request, self.codec.is_idempotent(session.user.next_step)))
    }

    fn release(&mut self, flow: &mut Flow, ending: Ending) {
        let Some(slot) = flow.take_slot() else { return };
        let session = self.sessions.get(slot);
        session.outbox.clear();
        let may_go_on = C::OUTLIVES_CONNECTION && ending == Ending::Orderly;
        self.users.leave(flow.target, std::mem::take(&mut session.user), may_go_on);
        self.sessions.put(slot);
    }
}
