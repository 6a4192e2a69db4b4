//! What each workload says on a connection, and how it checks the answer.

mod bytes;
mod echo;
mod http;
mod script;
mod users;

pub(super) use self::bytes::ByteSteps;
pub(super) use self::echo::Echo;
pub(super) use self::http::{Composer, Http, Http2, HttpSteps};
pub(super) use self::script::Script;
pub(super) use self::users::Users;
use super::flow::{Flow, Outcome, Request};
use crate::stream::Stream;
use crate::tls::looks_like_tls;
use crate::{Counter, Results};

/// A protocol with one request at a time on a connection, and no more state for it than
/// [`Flow::progress`] holds.
pub(super) trait SerialProtocol {
    /// Queues a whole request by reference, so that reading never waits for sending. Returns its length.
    fn send(&self, stream: &mut impl Stream<Flow>) -> Option<u64>;

    /// Takes in bytes of a response. Unless that is still pending, it releases the request.
    fn receive(
        &mut self,
        stream: &mut impl Stream<Flow>,
        bytes: &[u8],
        results: &mut Results,
    ) -> Outcome;

    /// What is wrong with bytes that no request asked for, unless they mean nothing.
    fn judge_surplus(&self, bytes: &[u8]) -> Option<Counter>;

    /// The peer has closed while a request was under way.
    fn on_finished(&mut self, _: &mut Flow, _: &mut Results) -> Outcome {
        Outcome::Failed(Counter::RequestClosed)
    }

    /// Whether a request may be sent twice (RFC 9110 §9.2.2).
    fn is_idempotent(&self) -> bool {
        false
    }

    /// Frees what the request holds.
    fn release(&mut self, _: &mut Flow) {}
}

/// What bytes from the peer, or its close, have brought.
pub(super) enum Event {
    /// Nothing more. What is left of the input waits for a request that is yet to start.
    Pending,
    /// The response to this request has begun, and goes on in later segments.
    FirstByte(Request),
    /// The response is whole, as in [`Outcome::Answered`]. If it is the last, the server has not acted
    /// on the requests that are still in flight.
    Answered { request: Request, miss: Option<Counter>, is_last: bool },
    /// The server has not acted on this request, and will not.
    Unprocessed(Request),
    /// Bytes came with no request in flight. The counter says what is wrong with them.
    Unasked(Counter),
    /// The oldest request has failed, and the connection can go no further.
    Broken(Counter),
}

/// How a connection came to be retired.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Orderly,
    /// It broke, or a request failed with it.
    Failure,
}

/// A protocol that keeps the requests of each connection itself, and so can have several in flight.
/// Its state for a connection is at [`Flow::slot`].
pub(super) trait MultiplexedProtocol {
    fn on_open(&mut self, stream: &mut impl Stream<Flow>, results: &mut Results);

    /// The requests in flight, and the most that may be. A connection whose most is 0 is used up.
    fn load(&mut self, flow: &Flow) -> (u32, u32);

    fn oldest(&mut self, flow: &Flow) -> Option<Request>;

    /// Takes the request, and sends it as soon as there is room.
    fn send(&mut self, stream: &mut impl Stream<Flow>, request: Request, results: &mut Results);

    fn on_writable(&mut self, stream: &mut impl Stream<Flow>);

    /// Takes from the front of `input`, which may be empty, up to the next event.
    fn receive(
        &mut self,
        stream: &mut impl Stream<Flow>,
        input: &mut &[u8],
        results: &mut Results,
    ) -> Event;

    /// The peer has closed.
    fn on_finished(&mut self, flow: &mut Flow, results: &mut Results) -> Event;

    /// Gives up the oldest request alone, if the connection can go on without it. Returns whether it did.
    fn cancel_oldest(&mut self, _: &mut impl Stream<Flow>, _: &mut Results) -> bool {
        false
    }

    /// The connection is about to be closed in order.
    fn on_closing(&mut self, _: &mut impl Stream<Flow>, _: &mut Results) {}

    /// Takes back the oldest request in flight, and says whether it is idempotent.
    fn withdraw(&mut self, flow: &Flow) -> Option<(Request, bool)>;

    /// Frees the state of a connection that has no request in flight.
    fn release(&mut self, flow: &mut Flow, ending: Ending);
}

/// Notes a peer that begins its answer in HTTP or in TLS, and returns whether it did.
pub(super) fn notice_other_protocol(start: &[u8], results: &mut Results) -> bool {
    let (is_http, is_tls) = (start.starts_with(b"HTTP/1."), looks_like_tls(start));
    results.counters[Counter::HttpUnexpected] += u64::from(is_http);
    results.counters[Counter::TlsUnexpected] += u64::from(is_tls);
    is_http || is_tls
}

/// The cause for a wrong answer that begins with `start`: `otherwise`, unless it is in another protocol.
#[cold]
fn wrong_answer(start: &[u8], otherwise: Counter, results: &mut Results) -> Counter {
    if notice_other_protocol(start, results) { Counter::RequestMalformed } else { otherwise }
}
