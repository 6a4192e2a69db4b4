//! The `http` service, for a client that speaks HTTP/2.

use std::collections::VecDeque;

use tidemark_stack::{Instant, Span};

use super::http::HEAD_TIMEOUT;
use super::reply::{Content, GREETING, Reply, Style};
use super::{Peer, Role};
use crate::http::{Framing, Head, Refusal};
use crate::http2::{
    Code, Endpoint, Fields, Inflow, MAX_STREAMS, Output, PREFACE, Received, Side, encode_field,
    is_connection_specific,
};
use crate::outbox::{Outbox, Writer};
use crate::pool::Pool;
use crate::random::scramble;
use crate::stream::Stream;
use crate::{Counter, Counters};

/// A connection may have this many streams reset, by either side, in each period.
const MAX_RESETS: u32 = 1000;
const RESET_PERIOD: Span = Span::from_secs(10);
/// The most bytes of unfinished frames on one worker.
const MAX_HELD: usize = 32 << 20;

/// A stream that is not yet closed.
struct Exchange {
    id: u32,
    reply: Reply,
    /// While the request's body comes: what its Content-Length leaves, if it has one.
    expected: Option<u64>,
    is_receiving: bool,
    inflow: Inflow,
    has_sent_fields: bool,
    /// How much of the response's content has gone, and where in the payload it starts.
    sent: u64,
    start: u16,
    credit: i64,
}

struct Connection {
    endpoint: Endpoint,
    /// The part of the client's preface that has yet to come.
    preface: &'static [u8],
    /// In the order of their turns to send.
    exchanges: VecDeque<Exchange>,
    last_stream: u32,
    /// The resets since the time beside them.
    resets: (u32, Instant),
    /// It closes once its streams have, because either side has said so.
    is_closing: bool,
    has_sent_goaway: bool,
}

#[derive(Default)]
struct Slot {
    connection: Option<Connection>,
    outbox: Outbox,
    /// Its part of the service's `held`.
    held: usize,
    /// Nothing more is read or answered.
    has_failed: bool,
}

/// What the connections of one worker share while one of them is served.
struct Shared {
    style: Style,
    /// The user's fields, encoded.
    headers: Vec<u8>,
    fields: Fields,
    block: Vec<u8>,
}

pub(super) struct Http2Service {
    slots: Pool<Slot>,
    shared: Shared,
    gathered: Vec<u8>,
    held: usize,
}

impl Http2Service {
    pub(super) fn new(style: Style) -> Http2Service {
        let mut headers = Vec::new();
        for (name, value) in
            style.prebuilt.fields().filter(|(name, _)| !is_connection_specific(name))
        {
            encode_field(name, value, &mut headers);
        }
        let shared = Shared { style, headers, fields: Fields::default(), block: Vec::new() };
        Http2Service { slots: Pool::default(), shared, gathered: Vec::new(), held: 0 }
    }

    /// Takes over a connection whose client has sent `seen` bytes of the preface.
    pub(super) fn begin(&mut self, stream: &mut impl Stream<Peer>, seen: usize) {
        let (taken, now) = (self.slots.take(), stream.now());
        stream.data().exchange = Some(taken);
        let slot = self.slots.get(taken);
        let mut out = Writer::new(stream, &mut slot.outbox, &mut self.gathered);
        slot.connection = Some(Connection {
            endpoint: Endpoint::new(Side::Server, &mut out),
            preface: &PREFACE[seen..],
            exchanges: VecDeque::new(),
            last_stream: 0,
            resets: (0, now),
            is_closing: false,
            has_sent_goaway: false,
        });
        out.finish();
    }

    /// Reads all of `input`, which may be empty, and sends what there is room for.
    pub(super) fn serve(
        &mut self,
        stream: &mut impl Stream<Peer>,
        input: &[u8],
        counters: &mut Counters,
    ) {
        self.visit(stream, counters, |connection, shared, out, counters| {
            connection.read(input, shared, out, counters)
        });
    }

    /// Lets the open streams finish, and then closes. `has_peer_closed` ends those that need more of it.
    pub(super) fn wind_down(
        &mut self,
        stream: &mut impl Stream<Peer>,
        has_peer_closed: bool,
        counters: &mut Counters,
    ) {
        self.visit(stream, counters, |connection, _, out, counters| {
            connection.is_closing = true;
            if has_peer_closed {
                let before = connection.exchanges.len();
                connection.exchanges.retain(|exchange| !exchange.is_receiving);
                (connection.exchanges.len()..before)
                    .for_each(|_| counters.fail(Counter::RequestClosed));
                start_timer(out.stream());
            } else {
                connection.go_away(Code::NO_ERROR, out);
            }
            Ok(())
        });
    }

    /// A frame has taken too long to come, or the peer has closed and left a window shut.
    pub(super) fn on_timer(&mut self, stream: &mut impl Stream<Peer>, counters: &mut Counters) {
        self.visit(stream, counters, |connection, _, out, _| {
            let is_stalled = out.now() - out.stream().info().progress_at >= HEAD_TIMEOUT;
            if connection.endpoint.held() > 0 || (connection.is_closing && is_stalled) {
                return Err(Code::ENHANCE_YOUR_CALM);
            }
            if connection.is_closing {
                start_timer(out.stream());
            }
            Ok(())
        });
    }

    #[inline]
    fn visit<S: Stream<Peer>>(
        &mut self,
        stream: &mut S,
        counters: &mut Counters,
        act: impl FnOnce(
            &mut Connection,
            &mut Shared,
            &mut Writer<Peer, S>,
            &mut Counters,
        ) -> Result<(), Code>,
    ) {
        let Some(taken) = stream.data().exchange else { return };
        let Slot { connection: Some(connection), outbox, held, has_failed } = self.slots.get(taken)
        else {
            return;
        };
        outbox.flush(stream);
        let mut out = Writer::new(stream, outbox, &mut self.gathered);
        if !*has_failed {
            let outcome = act(connection, &mut self.shared, &mut out, counters);
            let before = std::mem::replace(held, connection.endpoint.held());
            self.held = self.held - before + *held;
            if before == 0 && *held > 0 {
                start_timer(out.stream());
            }
            let is_overloaded = *held > before && self.held > MAX_HELD;
            match outcome.and(if is_overloaded { Err(Code::ENHANCE_YOUR_CALM) } else { Ok(()) }) {
                Ok(()) => connection.pump(&mut self.shared, &mut out, counters),
                Err(code) => {
                    counters[Counter::Http2Errors] += 1;
                    connection.go_away(code, &mut out);
                    *has_failed = true;
                }
            }
        }
        counters[Counter::BytesQueued] += out.finish();
        if *has_failed && !outbox.is_empty() {
            // A peer that does not read would never hear the GOAWAY.
            self.release(stream.data());
            stream.data().role = Role::Closing;
            stream.abort();
        } else if outbox.is_empty()
            && (*has_failed || (connection.is_closing && connection.exchanges.is_empty()))
        {
            self.release(stream.data());
            Peer::close(stream);
        }
    }

    pub(super) fn release(&mut self, peer: &mut Peer) {
        if let Some(taken) = peer.exchange.take() {
            self.held -= std::mem::take(self.slots.get(taken)).held;
            self.slots.put(taken);
        }
    }
}

fn start_timer(stream: &mut impl Stream<Peer>) {
    stream.set_timer(stream.now() + HEAD_TIMEOUT);
}

impl Connection {
    fn go_away(&mut self, code: Code, out: &mut impl Output) {
        if !std::mem::replace(&mut self.has_sent_goaway, true) || code != Code::NO_ERROR {
            out.go_away(self.last_stream, code);
        }
    }

    fn position(&self, id: u32) -> Option<usize> {
        self.exchanges.iter().rposition(|exchange| exchange.id == id)
    }

    /// Where a stream that a frame names is, unless it has closed. One that is yet to open is an error (§5.1).
    fn find(&self, id: u32) -> Result<Option<usize>, Code> {
        let is_idle = id.is_multiple_of(2) || (id > self.last_stream && !self.has_sent_goaway);
        if is_idle { Err(Code::PROTOCOL) } else { Ok(self.position(id)) }
    }

    /// Forgets a stream that either side has reset.
    fn on_reset(&mut self, id: u32, now: Instant) -> Result<(), Code> {
        if let Some(index) = self.position(id) {
            self.exchanges.remove(index);
        }
        let (count, since) = self.resets;
        self.resets = if now - since < RESET_PERIOD { (count + 1, since) } else { (1, now) };
        if self.resets.0 > MAX_RESETS { Err(Code::ENHANCE_YOUR_CALM) } else { Ok(()) }
    }

    fn reset<S: Stream<Peer>>(
        &mut self,
        id: u32,
        code: Code,
        out: &mut Writer<Peer, S>,
    ) -> Result<(), Code> {
        self.endpoint.count_answer()?;
        out.reset(id, code);
        self.on_reset(id, out.now())
    }

    #[inline]
    fn read<S: Stream<Peer>>(
        &mut self,
        mut input: &[u8],
        shared: &mut Shared,
        out: &mut Writer<Peer, S>,
        counters: &mut Counters,
    ) -> Result<(), Code> {
        let len = self.preface.len().min(input.len());
        if input.split_off(..len) != self.preface.split_off(..len) {
            return Err(Code::PROTOCOL);
        }
        if out.has_room() {
            self.endpoint.on_room();
        }
        loop {
            match self.endpoint.next(&mut input, &mut shared.fields, out)? {
                Received::Pending => return Ok(()),
                Received::Nothing | Received::Window { stream: 0, .. } => {}
                Received::GoAway { .. } => self.is_closing = true,
                Received::Headers { stream, ends_stream }
                    if stream > self.last_stream && stream % 2 == 1 =>
                {
                    self.on_request(stream, ends_stream, shared, out, counters)?
                }
                // They are trailers.
                Received::Headers { stream, ends_stream } => {
                    let is_sound = ends_stream && shared.fields.are_trailers();
                    match self.find(stream)? {
                        Some(_) if !is_sound => self.refuse(stream, out, counters)?,
                        Some(index) => self.on_content(index, 0, true, out, counters)?,
                        None => self.reset(stream, Code::STREAM_CLOSED, out)?,
                    }
                }
                Received::Data { stream, content, counted, ends_stream } => {
                    let len = content.len() as u64;
                    if let Some(index) = self.find(stream)? {
                        self.exchanges[index].inflow.count(stream, counted, out);
                        self.on_content(index, len, ends_stream, out, counters)?;
                    }
                }
                Received::Reset { stream, .. } => {
                    self.find(stream)?;
                    self.on_reset(stream, out.now())?;
                }
                Received::Window { stream, increment } => {
                    if let Some(index) = self.find(stream)?
                        && let Err(code) =
                            self.endpoint.grant(&mut self.exchanges[index].credit, increment)
                    {
                        self.reset(stream, code, out)?;
                    }
                }
            }
        }
    }

    /// Resets the stream of a malformed request (§8.1.1).
    fn refuse<S: Stream<Peer>>(
        &mut self,
        id: u32,
        out: &mut Writer<Peer, S>,
        counters: &mut Counters,
    ) -> Result<(), Code> {
        counters.fail(Counter::RequestMalformed);
        self.reset(id, Code::PROTOCOL, out)
    }

    #[inline]
    fn on_request<S: Stream<Peer>>(
        &mut self,
        id: u32,
        ends_stream: bool,
        shared: &mut Shared,
        out: &mut Writer<Peer, S>,
        counters: &mut Counters,
    ) -> Result<(), Code> {
        if self.has_sent_goaway {
            return Ok(());
        }
        if self.exchanges.len() >= MAX_STREAMS as usize && self.endpoint.is_acknowledged() {
            return Err(Code::PROTOCOL);
        }
        self.last_stream = id;
        if self.exchanges.len() >= MAX_STREAMS as usize {
            return self.reset(id, Code::REFUSED_STREAM, out);
        }
        let expected = shared.fields.length();
        let (reply, is_receiving) = match shared.fields.request() {
            Ok(line) => {
                (Reply::to(&Head { framing: Framing::Chunked, close: false, line }), !ends_stream)
            }
            // CONNECT waits for its answer before it sends anything.
            Err(Refusal::Unsupported) => (Reply::refusing(Refusal::Unsupported), false),
            Err(_) => return self.refuse(id, out, counters),
        };
        if ends_stream && expected > Some(0) {
            return self.refuse(id, out, counters);
        }
        if is_receiving && shared.fields.expects_continue() && out.has_room() {
            shared.block.clear();
            encode_field(b":status", b"100", &mut shared.block);
            self.endpoint.send_fields(id, &shared.block, false, out);
        }
        let mut exchange = Exchange {
            id,
            reply,
            expected,
            is_receiving,
            inflow: Inflow::default(),
            has_sent_fields: false,
            sent: 0,
            start: scramble(counters[Counter::Completed]) as u16,
            credit: 0,
        };
        // Most responses fit in one frame, and so never wait in the queue.
        let may_send = !is_receiving && out.has_room();
        if !may_send || exchange.send(&mut self.endpoint, shared, out, counters) != Turn::Done {
            self.exchanges.push_back(exchange);
        }
        Ok(())
    }

    fn on_content<S: Stream<Peer>>(
        &mut self,
        index: usize,
        len: u64,
        ends_stream: bool,
        out: &mut Writer<Peer, S>,
        counters: &mut Counters,
    ) -> Result<(), Code> {
        let Exchange { id, expected, is_receiving, .. } = &mut self.exchanges[index];
        let id = *id;
        if !std::mem::replace(is_receiving, !ends_stream) {
            return self.reset(id, Code::STREAM_CLOSED, out);
        }
        match expected {
            Some(left) if *left < len || (ends_stream && *left > len) => {
                return self.refuse(id, out, counters);
            }
            Some(left) => *left -= len,
            None => {}
        }
        Ok(())
    }

    /// Gives the responses a frame each in turn, while there is room and a window is open.
    #[inline]
    fn pump<S: Stream<Peer>>(
        &mut self,
        shared: &mut Shared,
        out: &mut Writer<Peer, S>,
        counters: &mut Counters,
    ) {
        let mut stuck = 0;
        while stuck < self.exchanges.len() {
            if !out.has_room() {
                return out.stream().notify_writable();
            }
            let Some(mut exchange) = self.exchanges.pop_front() else { return };
            let turn = match exchange.is_receiving {
                true => Turn::Stuck,
                false => exchange.send(&mut self.endpoint, shared, out, counters),
            };
            stuck = if turn == Turn::Stuck { stuck + 1 } else { 0 };
            if turn != Turn::Done {
                self.exchanges.push_back(exchange);
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Turn {
    Done,
    Moved,
    Stuck,
}

impl Exchange {
    /// Sends the fields if they have not gone, and one frame of content.
    #[inline]
    fn send<S: Stream<Peer>>(
        &mut self,
        endpoint: &mut Endpoint,
        Shared { style, headers, block, .. }: &mut Shared,
        out: &mut Writer<Peer, S>,
        counters: &mut Counters,
    ) -> Turn {
        let (content, length) = self.reply.content();
        if !std::mem::replace(&mut self.has_sent_fields, true) {
            counters[Counter::Completed] += 1;
            block.clear();
            self.reply.encode(style.date(out.now()), block);
            block.extend_from_slice(headers);
            endpoint.send_fields(self.id, block, length == 0, out);
        }
        let len = endpoint.begin_data(self.id, &mut self.credit, length - self.sent, out);
        match content {
            Content::Greeting => out.copy(&[&GREETING[self.sent as usize..][..len]]),
            _ => out.cycle(style.filler.cycle, style.filler.offset(self.start) + self.sent, len),
        }
        self.sent += len as u64;
        match len {
            _ if self.sent == length => Turn::Done,
            0 => Turn::Stuck,
            _ => Turn::Moved,
        }
    }
}
