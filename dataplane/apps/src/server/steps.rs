//! The `steps` service: the server's half of a load's steps of bytes.

use super::{Peer, Role};
use crate::payload::{Filler, intern};
use crate::random::scramble;
use crate::stream::Stream;
use crate::{Counter, Counters, Exchange, Message, Step, spec};

/// Bytes that are known, or only counted.
#[derive(Clone, Copy)]
struct Bytes {
    len: u64,
    text: Option<&'static [u8]>,
}

impl Bytes {
    fn new(message: &Message) -> Bytes {
        let text = match message {
            Message::Exact(text) | Message::Until(text) => Some(intern(text.clone())),
            _ => None,
        };
        Bytes { len: message.len(), text }
    }
}

/// A list of steps. A connection keeps its step in [`Peer::place`], and how much of the request has
/// come in [`Peer::offset`].
pub(super) struct StepService {
    /// Each request and its response.
    steps: Vec<(Bytes, Bytes)>,
    restart: u16,
}

impl StepService {
    pub(super) fn new(steps: &[Step<Exchange>]) -> StepService {
        let both = |step: &Step<Exchange>| {
            (Bytes::new(&step.request.send), Bytes::new(&step.request.expect))
        };
        StepService { steps: steps.iter().map(both).collect(), restart: spec::restart(steps) }
    }

    /// Plays as far as `bytes`, which may be empty, allows. Returns how many of them it consumed.
    pub(super) fn play(
        &self,
        stream: &mut impl Stream<Peer>,
        bytes: &[u8],
        filler: Filler,
        counters: &mut Counters,
    ) -> usize {
        let mut input = bytes;
        loop {
            let Peer { offset, place, .. } = *stream.data();
            let (request, response) = self.steps[usize::from(place)];
            let (part, rest) =
                input.split_at((request.len - offset).min(input.len() as u64) as usize);
            if request.text.is_some_and(|text| !text[offset as usize..].starts_with(part)) {
                counters.fail(Counter::RequestUnexpectedBytes);
                stream.data().role = Role::Closing;
                stream.abort();
                return bytes.len();
            }
            if offset + (part.len() as u64) < request.len {
                stream.data().offset += part.len() as u64;
                return bytes.len();
            }
            // The end of a request stays unread until its response is queued.
            let start = filler.offset(scramble(counters[Counter::Completed]) as u16);
            let is_queued = (stream.queued() == 0 || stream.room() > 0)
                && match response.text {
                    Some(text) => stream.send_static(text),
                    None => filler.cycle.send(stream, start, response.len),
                };
            if !is_queued {
                stream.notify_writable();
                return bytes.len() - input.len();
            }
            counters[Counter::Completed] += 1;
            counters[Counter::BytesQueued] += response.len;
            let is_last = usize::from(place) + 1 == self.steps.len();
            let peer = stream.data();
            (peer.offset, peer.place, input) =
                (0, if is_last { self.restart } else { place + 1 }, rest);
        }
    }
}
