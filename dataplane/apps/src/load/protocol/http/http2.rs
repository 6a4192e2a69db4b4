//! The client's side of HTTP/2: many requests on a connection, each on a stream of its own.

use std::borrow::Cow;
use std::collections::VecDeque;

use tidemark_stack::Instant;

use super::checks::{Checking, Checks};
use super::composer::{Composed, Composer, Step};
use crate::http::Jar;
use crate::http2::{Code, Endpoint, Fields, Inflow, Output, Received, Side, encode_request};
use crate::load::flow::{Flow, Request};
use crate::load::protocol::users::{User, Users};
use crate::load::protocol::{Ending, Event, MultiplexedProtocol};
use crate::outbox::{Outbox, Writer};
use crate::pool::Pool;
use crate::stream::Stream;
use crate::tls::looks_like_tls;
use crate::{Counter, Results};

const LAST_STREAM: u32 = u32::MAX >> 1;

/// One request, and its stream.
struct Exchange {
    id: u32,
    request: Request,
    /// The request's content, how much of it has gone, and the stream's credit for more.
    body: Cow<'static, [u8]>,
    sent: usize,
    credit: i64,
    inflow: Inflow,
    /// Once the final response's fields have come: its checks, and what its Content-Length leaves.
    response: Option<(Checking, Option<u64>)>,
}

struct Session {
    endpoint: Endpoint,
    user: User<Jar>,
    /// In the order of their streams.
    exchanges: VecDeque<Exchange>,
    next_stream: u32,
    /// The last stream that the server will act on, once it has sent GOAWAY.
    last_processed: Option<u32>,
    /// Whether its last request asked for the connection to close, or had the last stream number.
    is_used_up: bool,
    /// Whether any request has content left to send.
    is_sending: bool,
    /// Whether a response may have begun whose first byte has not been timed.
    has_untimed: bool,
    heard_at: Instant,
}

pub(in crate::load) struct Http2 {
    composer: Composer,
    /// For each step, the field block of each entry of its catalogue.
    blocks: Vec<Vec<Box<[u8]>>>,
    users: Users<Jar>,
    sessions: Pool<Option<(Session, Outbox)>>,
    streams: u32,
    fields: Fields,
    block: Vec<u8>,
    gathered: Vec<u8>,
}

impl Http2 {
    /// `streams` is the most requests in flight on a connection.
    pub(in crate::load) fn new(composer: Composer, users: Users<Jar>, streams: u32) -> Http2 {
        let encode = |head: &[u8]| {
            let mut block = Vec::new();
            encode_request(head, composer.is_secure, &mut block);
            block.into_boxed_slice()
        };
        let blocks = composer
            .steps
            .iter()
            .map(|step| step.catalogue.entries.iter().map(|it| encode(it.whole)).collect());
        Http2 {
            blocks: blocks.collect(),
            fields: Fields::keeping_cookies(composer.keeps_cookies),
            composer,
            users,
            sessions: Pool::default(),
            streams,
            block: Vec::new(),
            gathered: Vec::new(),
        }
    }
}

#[inline(always)]
fn session<'a>(
    sessions: &'a mut Pool<Option<(Session, Outbox)>>,
    flow: &Flow,
) -> &'a mut (Session, Outbox) {
    flow.slot()
        .and_then(|slot| sessions.get(slot).as_mut())
        .expect("an open connection has a session")
}

/// Where the stream is, unless it has closed. One that we never opened is an error (§5.1).
#[inline]
fn find(exchanges: &VecDeque<Exchange>, next_stream: u32, id: u32) -> Result<Option<usize>, Code> {
    match exchanges.front() {
        Some(oldest) if oldest.id == id => Ok(Some(0)),
        _ if id.is_multiple_of(2) || id >= next_stream => Err(Code::PROTOCOL),
        _ => Ok(exchanges.binary_search_by_key(&id, |exchange| exchange.id).ok()),
    }
}

impl Session {
    /// Sends the requests' content, oldest first, as far as the windows and the room allow.
    #[inline]
    fn pump<S: Stream<Flow>>(&mut self, out: &mut Writer<Flow, S>) {
        if !std::mem::take(&mut self.is_sending) {
            return;
        }
        for Exchange { id, body, sent, credit, .. } in &mut self.exchanges {
            while *sent < body.len() {
                if !out.has_room() {
                    self.is_sending = true;
                    return out.stream().notify_writable();
                }
                let len = self.endpoint.begin_data(*id, credit, (body.len() - *sent) as u64, out);
                match body {
                    _ if len == 0 => break,
                    Cow::Borrowed(body) => out.literal(&body[*sent..][..len]),
                    Cow::Owned(body) => out.copy(&[&body[*sent..][..len]]),
                }
                *sent += len;
            }
            self.is_sending |= *sent < body.len();
        }
    }

    /// Takes a stream out, and resets it if it is not closed both ways.
    #[inline]
    fn remove(&mut self, index: usize, has_peer_ended: bool, out: &mut impl Output) -> Request {
        let Exchange { id, request, body, sent, .. } =
            self.exchanges.remove(index).expect("the stream was found");
        if !has_peer_ended || sent < body.len() {
            out.reset(id, Code::CANCEL);
        }
        request
    }

    /// Takes out a request that the server has not acted on, so that its step is played again.
    fn take_back(&mut self, index: usize, is_turned_away: bool) -> Event {
        let Some(Exchange { request, .. }) = self.exchanges.remove(index) else {
            return Event::Pending;
        };
        self.user.next_step = request.step.unwrap_or(0);
        Event::Unprocessed(Request {
            refusals: request.refusals + u8::from(is_turned_away),
            ..request
        })
    }
}

/// What a frame has done to its stream.
enum Progress {
    Partway,
    /// With the check that the response missed, if any.
    Ended(Option<Counter>),
    Failed(Counter),
}

impl Exchange {
    /// Takes some content. Once the stream has ended, the response is judged.
    #[inline]
    fn on_content(
        &mut self,
        checks: &Checks,
        content: &[u8],
        ends_stream: bool,
        results: &mut Results,
    ) -> Progress {
        let Some((checking, expected)) = &mut self.response else {
            return Progress::Failed(Counter::RequestMalformed);
        };
        let len = content.len() as u64;
        match expected {
            Some(left) if *left < len || (ends_stream && *left > len) => {
                return Progress::Failed(Counter::RequestMalformed);
            }
            Some(left) => *left -= len,
            None => {}
        }
        match checks.on_content(checking, content, results) {
            Err(cause) => Progress::Failed(cause),
            Ok(()) if ends_stream => {
                checks.on_end(checking, results).map_or_else(Progress::Failed, Progress::Ended)
            }
            Ok(()) => Progress::Partway,
        }
    }

    /// Takes a field section: an interim response, the final one, or trailers (§8.1).
    #[inline]
    fn on_fields(
        &mut self,
        step: &Step,
        pattern: Option<u64>,
        fields: &Fields,
        ends_stream: bool,
        results: &mut Results,
    ) -> Progress {
        match (&self.response, fields.status()) {
            (Some(_), _) if ends_stream && fields.are_trailers() => {}
            (None, Some(interim @ (100 | 102..200))) if !ends_stream => {
                results.count_status(interim);
                return Progress::Partway;
            }
            (None, Some(status @ 200..)) => {
                let has_content = !step.is_head && status != 204 && status != 304;
                let expected = if has_content { fields.length() } else { Some(0) };
                self.response = Some((step.responses.checks.on_head(status, pattern), expected));
            }
            _ => return Progress::Failed(Counter::RequestMalformed),
        }
        self.on_content(&step.responses.checks, &[], ends_stream, results)
    }
}

impl Session {
    /// Reads frames up to the next event. An error is one of the connection.
    #[inline]
    fn read<S: Stream<Flow>>(
        &mut self,
        (composer, users, fields): (&mut Composer, &Users<Jar>, &mut Fields),
        input: &mut &[u8],
        out: &mut Writer<Flow, S>,
        results: &mut Results,
    ) -> Result<Event, Code> {
        loop {
            if let Some(last) = self.last_processed
                && self.exchanges.back().is_some_and(|newest| newest.id > last)
            {
                let oldest = self.exchanges.partition_point(|exchange| exchange.id <= last);
                return Ok(self.take_back(oldest, last == 0));
            }
            // The content is borrowed from the endpoint, so the stream is found without `self`.
            let (exchanges, next_stream) = (&mut self.exchanges, self.next_stream);
            let (index, progress, has_peer_ended) = match self.endpoint.next(input, fields, out)? {
                Received::Pending => return Ok(Event::Pending),
                Received::Nothing | Received::Window { stream: 0, .. } => continue,
                Received::GoAway { last_stream } => {
                    self.last_processed =
                        Some(self.last_processed.unwrap_or(LAST_STREAM).min(last_stream));
                    continue;
                }
                Received::Headers { stream, ends_stream } => {
                    let Some(index) = find(exchanges, next_stream, stream)? else { continue };
                    let cue = users.cue(out.stream(), &self.user, &exchanges[index].request);
                    composer.store_cookies(&mut self.user.state, cue, fields.cookies());
                    let step = &composer.steps[usize::from(cue.step)];
                    let pattern = step.pattern(cue);
                    (
                        index,
                        exchanges[index].on_fields(step, pattern, fields, ends_stream, results),
                        ends_stream,
                    )
                }
                Received::Data { stream, content, counted, ends_stream } => {
                    let Some(index) = find(exchanges, next_stream, stream)? else { continue };
                    let exchange = &mut exchanges[index];
                    exchange.inflow.count(stream, counted, out);
                    let step = &composer.steps[usize::from(exchange.request.step.unwrap_or(0))];
                    (
                        index,
                        exchange.on_content(&step.responses.checks, content, ends_stream, results),
                        ends_stream,
                    )
                }
                Received::Reset { stream, code } => {
                    let Some(index) = find(exchanges, next_stream, stream)? else { continue };
                    if code == Code::REFUSED_STREAM && exchanges[index].response.is_none() {
                        return Ok(self.take_back(index, true));
                    }
                    // A reset is not answered with one (§5.4.2).
                    exchanges[index].body = Cow::Borrowed(&[]);
                    (index, Progress::Failed(Counter::RequestReset), true)
                }
                Received::Window { stream, increment } => {
                    if let Some(index) = find(exchanges, next_stream, stream)? {
                        self.endpoint.grant(&mut exchanges[index].credit, increment)?;
                    }
                    continue;
                }
            };
            let miss = match progress {
                Progress::Ended(miss) => miss,
                Progress::Failed(cause) => {
                    results.counters[Counter::IntegrityErrors] +=
                        u64::from(cause == Counter::RequestCorrupt);
                    Some(cause)
                }
                Progress::Partway => {
                    self.has_untimed |= !self.exchanges[index].request.has_first_byte;
                    continue;
                }
            };
            return Ok(Event::Answered {
                request: self.remove(index, has_peer_ended, out),
                miss,
                is_last: false,
            });
        }
    }

    /// A request whose response has begun, and which the lane has yet to hear that of.
    fn take_first_byte(&mut self) -> Option<Request> {
        if !std::mem::take(&mut self.has_untimed) {
            return None;
        }
        let begun = self
            .exchanges
            .iter_mut()
            .find(|it| it.response.is_some() && !it.request.has_first_byte)?;
        self.has_untimed = true;
        let first = begun.request;
        begun.request.has_first_byte = true;
        Some(first)
    }
}

impl MultiplexedProtocol for Http2 {
    fn on_open(&mut self, stream: &mut impl Stream<Flow>, results: &mut Results) {
        let (slot, mut outbox) = (self.sessions.take(), Outbox::default());
        let (user, heard_at) = (self.users.arrive(stream.data().target), stream.now());
        stream.data().set_slot(Some(slot));
        results.counters[Counter::Http2Connections] += 1;
        let mut out = Writer::new(stream, &mut outbox, &mut self.gathered);
        let session = Session {
            endpoint: Endpoint::new(Side::Client, &mut out),
            user,
            exchanges: VecDeque::new(),
            next_stream: 1,
            last_processed: None,
            is_used_up: false,
            is_sending: false,
            has_untimed: false,
            heard_at,
        };
        results.counters[Counter::BytesQueued] += out.finish();
        *self.sessions.get(slot) = Some((session, outbox));
    }

    #[inline]
    fn load(&mut self, flow: &Flow) -> (u32, u32) {
        let (session, _) = session(&mut self.sessions, flow);
        let is_used_up = session.last_processed.is_some() || session.is_used_up;
        (
            session.exchanges.len() as u32,
            if is_used_up { 0 } else { self.streams.min(session.endpoint.max_streams()) },
        )
    }

    #[inline]
    fn oldest(&mut self, flow: &Flow) -> Option<Request> {
        session(&mut self.sessions, flow).0.exchanges.front().map(|exchange| exchange.request)
    }

    #[inline]
    fn send(
        &mut self,
        stream: &mut impl Stream<Flow>,
        mut request: Request,
        results: &mut Results,
    ) {
        let (session, outbox) = session(&mut self.sessions, stream.data());
        let step = session.user.next_step;
        (request.step, session.user.next_step) = (Some(step), self.composer.after(step));
        let cue = self.users.cue(stream, &session.user, &request);
        let block = match self.composer.compose(&session.user.state, cue) {
            Composed::Prebuilt(entry) => &self.blocks[usize::from(step)][entry][..],
            Composed::Fresh => {
                self.block.clear();
                encode_request(self.composer.head(), self.composer.is_secure, &mut self.block);
                &self.block
            }
        };
        let body = self.composer.steps[usize::from(step)].body.filled(cue.values);
        let (id, mut out) = (session.next_stream, Writer::new(stream, outbox, &mut self.gathered));
        session.next_stream += 2;
        session.is_used_up =
            self.composer.steps[usize::from(step)].closes || session.next_stream > LAST_STREAM;
        session.is_sending |= !body.is_empty();
        session.endpoint.send_fields(id, block, body.is_empty(), &mut out);
        let inflow = Inflow::default();
        session.exchanges.push_back(Exchange {
            id,
            request,
            body,
            sent: 0,
            credit: 0,
            inflow,
            response: None,
        });
        session.pump(&mut out);
        results.counters[Counter::BytesQueued] += out.finish();
    }

    fn on_writable(&mut self, stream: &mut impl Stream<Flow>) {
        session(&mut self.sessions, stream.data()).1.flush(stream);
    }

    #[inline]
    fn receive(
        &mut self,
        stream: &mut impl Stream<Flow>,
        input: &mut &[u8],
        results: &mut Results,
    ) -> Event {
        let (session, outbox) = session(&mut self.sessions, stream.data());
        let (start, mut out) = (*input, Writer::new(stream, outbox, &mut self.gathered));
        if !input.is_empty() {
            session.heard_at = out.now();
        }
        if out.has_room() {
            session.endpoint.on_room();
        }
        let event = match session.read(
            (&mut self.composer, &self.users, &mut self.fields),
            input,
            &mut out,
            results,
        ) {
            Ok(Event::Pending) => {
                session.take_first_byte().map_or(Event::Pending, Event::FirstByte)
            }
            Ok(event) => event,
            Err(code) => {
                let counter = match start {
                    _ if session.endpoint.has_settings() => Counter::Http2Errors,
                    _ if looks_like_tls(start) => Counter::TlsUnexpected,
                    _ => Counter::Http2NotSpoken,
                };
                results.counters[counter] += 1;
                out.go_away(0, code);
                Event::Broken(Counter::RequestMalformed)
            }
        };
        if matches!(event, Event::Pending) {
            session.pump(&mut out);
        }
        results.counters[Counter::BytesQueued] += out.finish();
        event
    }

    fn on_finished(&mut self, flow: &mut Flow, _: &mut Results) -> Event {
        if self.oldest(flow).is_some() {
            Event::Broken(Counter::RequestClosed)
        } else {
            Event::Pending
        }
    }

    fn cancel_oldest(&mut self, stream: &mut impl Stream<Flow>, results: &mut Results) -> bool {
        let (session, outbox) = session(&mut self.sessions, stream.data());
        let is_alive =
            session.exchanges.front().is_some_and(|it| session.heard_at > it.request.sent);
        if is_alive {
            let mut out = Writer::new(stream, outbox, &mut self.gathered);
            session.remove(0, false, &mut out);
            results.counters[Counter::BytesQueued] += out.finish();
        }
        is_alive
    }

    fn withdraw(&mut self, flow: &Flow) -> Option<(Request, bool)> {
        let (session, _) = session(&mut self.sessions, flow);
        let Exchange { request, .. } = session.exchanges.pop_front()?;
        session.user.next_step = request.step.unwrap_or(0);
        Some((request, self.composer.steps[usize::from(session.user.next_step)].is_idempotent))
    }

    fn on_closing(&mut self, stream: &mut impl Stream<Flow>, results: &mut Results) {
        let (_, outbox) = session(&mut self.sessions, stream.data());
        // Behind a frame that has only partly left, it would not be read as a frame.
        if outbox.is_empty() {
            let mut out = Writer::new(stream, outbox, &mut self.gathered);
            out.go_away(0, Code::NO_ERROR);
            results.counters[Counter::BytesQueued] += out.finish();
        }
    }

    fn release(&mut self, flow: &mut Flow, ending: Ending) {
        let Some(slot) = flow.take_slot() else { return };
        if let Some((session, _)) = self.sessions.get(slot).take() {
            self.users.leave(flow.target, session.user, ending == Ending::Orderly);
        }
        self.sessions.put(slot);
    }
}
