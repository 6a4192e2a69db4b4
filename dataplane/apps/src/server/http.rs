//! The `http` service: keep-alive and pipelining, with back-pressure.

use tidemark_stack::Span;
use tidemark_stack::wire::hint::unlikely;

use super::reply::{Prebuilt, Reply, Style};
use super::{Peer, Role};
use crate::http::{
    Event, Framing, Head, Heads, REQUESTS, Reader, Request, parse_request, scan_request,
};
use crate::pool::{Pool, Slot};
use crate::random::scramble;
use crate::stream::Stream;
use crate::tls::looks_like_tls;
use crate::{Counter, Counters};

/// How long a head may take to arrive, from its first byte.
pub(super) const HEAD_TIMEOUT: Span = Span::from_secs(30);

/// The state of a connection that is in the middle of a request or a response.
#[derive(Default)]
struct Exchange {
    reader: Reader,
    /// The request whose body is being consumed.
    request: Option<Head<Request>>,
    /// The response that waits for room. Nothing more is read meanwhile.
    reply: Option<Reply>,
    peer_finished: bool,
}

pub(super) struct HttpService {
    heads: Heads<Request>,
    exchanges: Pool<Exchange>,
    pub(super) style: Style,
}

#[inline(always)]
fn with_reply(
    prebuilt: &'static Prebuilt,
    (len, mut request): (usize, Head<Request>),
) -> (usize, Head<Request>) {
    request.line.prebuilt = prebuilt.response(request);
    (len, request)
}

impl HttpService {
    pub(super) fn new(style: Style) -> HttpService {
        let prebuilt = style.prebuilt;
        let heads = match style.varies() {
            true => Heads::new(REQUESTS, parse_request),
            false => Heads::new(REQUESTS, move |it| {
                Ok(parse_request(it)?.map(|it| with_reply(prebuilt, it)))
            }),
        };
        HttpService { heads, exchanges: Pool::default(), style }
    }

    /// Answers a whole request at the start of `bytes` that has a prebuilt response. Returns what is
    /// left for [`HttpService::read`], if anything is.
    #[inline(always)]
    pub(super) fn answer_at_once<'a>(
        &mut self,
        stream: &mut impl Stream<Peer>,
        bytes: &'a [u8],
        counters: &mut Counters,
    ) -> Option<&'a [u8]> {
        if stream.data().exchange.is_none()
            && let Some((request, after)) = self.heads.split(
                bytes,
                #[inline(always)]
                |it| Some(with_reply(self.style.prebuilt, scan_request(it)?)),
            )
            && request.framing == Framing::Length(0)
            && answer_in_one_piece(stream, request, counters)
        {
            return (!after.is_empty() && !request.close).then_some(after);
        }
        Some(bytes)
    }

    /// If `input` shows that the client has begun HTTP/2's preface, lets go of the connection, and
    /// returns how much of the preface came before. No method of HTTP/1.1 is called PRI.
    #[inline]
    pub(super) fn take_preface(&mut self, peer: &mut Peer, input: &[u8]) -> Option<usize> {
        let earlier = match peer.exchange.map(|slot| self.exchanges.get(slot)) {
            Some(exchange) => {
                exchange.reader.partial_head().filter(|_| exchange.reply.is_none())?
            }
            None => &[],
        };
        let (rest, seen) = (b"PRI ".strip_prefix(earlier)?, earlier.len());
        input.starts_with(rest).then(|| {
            self.release(peer);
            seen
        })
    }

    /// The general path, which every request takes if responses vary. Returns how many bytes it left unread.
    #[inline(never)]
    pub(super) fn read(
        &mut self,
        stream: &mut impl Stream<Peer>,
        mut input: &[u8],
        counters: &mut Counters,
    ) -> usize {
        let slot = *stream.data().exchange.get_or_insert_with(|| self.exchanges.take());
        let (exchange, offered) = (self.exchanges.get(slot), input.len());
        while stream.data().role != Role::Closing && exchange.flush(stream, &self.style, counters) {
            match exchange.reader.next(&mut self.heads, &mut input) {
                Ok(Event::Head(request)) => {
                    if request.line.expects_continue && request.framing != Framing::Length(0) {
                        // With no room it is left out, and the client goes on after its own wait.
                        stream.send_static(b"HTTP/1.1 100 Continue\r\n\r\n");
                    }
                    exchange.request = Some(request);
                }
                Ok(Event::Content(_)) => {}
                Ok(Event::End) => {
                    if let Some(request) = exchange.request.take()
                        && !answer_in_one_piece(stream, &request, counters)
                    {
                        counters[Counter::Completed] += 1;
                        exchange.reply = Some(Reply::to(&request));
                    }
                }
                Ok(Event::Pending) => {
                    if (1..=offered).contains(&exchange.reader.held()) {
                        stream.set_timer(stream.now() + HEAD_TIMEOUT);
                    }
                    break;
                }
                Err(refusal) => {
                    counters.fail(Counter::RequestMalformed);
                    counters[Counter::TlsUnexpected] += u64::from(looks_like_tls(input));
                    exchange.reader.reset(&mut self.heads);
                    exchange.reply = Some(Reply::refusing(refusal));
                }
            }
        }
        self.settle(stream, slot);
        if stream.data().role == Role::Closing { 0 } else { input.len() }
    }

    pub(super) fn writable(&mut self, stream: &mut impl Stream<Peer>, counters: &mut Counters) {
        if let Some(slot) = stream.data().exchange {
            self.exchanges.get(slot).flush(stream, &self.style, counters);
            self.settle(stream, slot);
        }
    }

    pub(super) fn finished(&mut self, stream: &mut impl Stream<Peer>, counters: &mut Counters) {
        let Some(slot) = stream.data().exchange else { return Peer::close(stream) };
        let exchange = self.exchanges.get(slot);
        exchange.peer_finished = true;
        if exchange.reply.is_none() {
            counters.fail(Counter::RequestClosed);
            Peer::close(stream);
            self.release(stream.data());
        }
    }

    pub(super) fn timer(&mut self, stream: &mut impl Stream<Peer>, counters: &mut Counters) {
        let Some(slot) = stream.data().exchange else { return };
        let exchange = self.exchanges.get(slot);
        if exchange.reader.held() > 0 {
            counters.fail(Counter::RequestTimedOut);
            exchange.reader.reset(&mut self.heads);
            exchange.reply = Some(Reply::error("408 Request Timeout"));
            self.writable(stream, counters);
        }
    }

    /// Gives back the state of a connection that no longer needs it.
    fn settle(&mut self, stream: &mut impl Stream<Peer>, slot: Slot) {
        let exchange = self.exchanges.get(slot);
        if exchange.reply.is_none() && exchange.reader.is_idle() {
            self.release(stream.data());
        }
    }

    #[inline(always)]
    pub(super) fn release(&mut self, peer: &mut Peer) {
        if let Some(slot) = peer.exchange.take() {
            let exchange = self.exchanges.get(slot);
            exchange.reader.reset(&mut self.heads);
            (exchange.request, exchange.reply, exchange.peer_finished) = (None, None, false);
            self.exchanges.put(slot);
        }
    }
}

impl Exchange {
    /// Queues the waiting response, if there is one. Returns whether to read on.
    fn flush(
        &mut self,
        stream: &mut impl Stream<Peer>,
        style: &Style,
        counters: &mut Counters,
    ) -> bool {
        let Some(reply) = &mut self.reply else { return true };
        let start = scramble(counters[Counter::Completed]) as u16;
        let sent = if stream.room() > 0 { reply.send(stream, style, start) } else { None };
        let Some(length) = sent else {
            stream.notify_writable();
            return false;
        };
        counters[Counter::BytesQueued] += length;
        let close = reply.closes() || self.peer_finished;
        self.reply = None;
        if close {
            Peer::close(stream);
        }
        !close
    }
}

#[inline(always)]
fn answer_in_one_piece(
    stream: &mut impl Stream<Peer>,
    request: &Head<Request>,
    counters: &mut Counters,
) -> bool {
    let Some(whole) = request.line.prebuilt else { return false };
    let queued = (!unlikely(stream.queued() > 0) || stream.room() > 0) && stream.send_static(whole);
    if queued {
        counters[Counter::Completed] += 1;
        counters[Counter::BytesQueued] += whole.len() as u64;
        if request.close {
            Peer::close(stream);
        }
    }
    queued
}
