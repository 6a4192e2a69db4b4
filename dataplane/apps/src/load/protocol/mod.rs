//! What each workload says on a connection, and how it checks the answer.

mod echo;
mod http;

pub(super) use self::echo::Echo;
pub(super) use self::http::Http;
use super::flow::{Flow, Outcome};
use crate::stream::Stream;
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
