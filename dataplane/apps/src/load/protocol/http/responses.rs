//! Reads the responses of a lane's connections. Only one that arrives in pieces takes memory.

use super::checks::{Checking, Checks};
use crate::http::{
    Event, Framing, Head, Heads, RESPONSES, Reader, parse_head_response, parse_response,
    scan_response,
};
use crate::load::flow::Outcome;
use crate::pool::{Pool, Slot};
use crate::tls::looks_like_tls;
use crate::{Counter, HttpRequest, Results};

/// A response that is not yet whole.
#[derive(Default)]
struct Response {
    reader: Reader,
    close: bool,
    checking: Checking,
}

pub(super) struct Responses {
    heads: Heads<u16>,
    /// The framing of every response, if the method decides it.
    known_framing: Option<Framing>,
    unfinished: Pool<Response>,
    pub(super) checks: Checks,
}

impl Responses {
    pub(super) fn new(request: &HttpRequest, checks: Checks) -> Responses {
        let is_head = request.method == "HEAD";
        Responses {
            heads: Heads::new(
                RESPONSES,
                if is_head { parse_head_response } else { parse_response },
            ),
            known_framing: is_head.then_some(Framing::Length(0)),
            unfinished: Pool::default(),
            checks,
        }
    }

    /// If `bytes` starts with a final head in the usual form, whose body tells nothing: that head, and what follows it.
    #[inline(always)]
    pub(super) fn split<'a>(&mut self, bytes: &'a [u8]) -> Option<(&Head<u16>, &'a [u8])> {
        let found = self.heads.split(
            bytes,
            #[inline(always)]
            |it| scan_response(it, self.known_framing),
        );
        found.filter(|(head, _)| head.line == 200 || (head.line > 200 && head.line != 400))
    }

    /// Takes from `input` up to the end of one response. `slot` holds its state while it is pending,
    /// and `on_head` is given the bytes of each head.
    #[inline(always)]
    pub(super) fn read(
        &mut self,
        slot: &mut Option<Slot>,
        input: &mut &[u8],
        pattern: Option<u64>,
        mut on_head: impl FnMut(&[u8]),
        results: &mut Results,
    ) -> Outcome {
        if slot.is_none() && looks_like_tls(input) {
            results.counters[Counter::TlsUnexpected] += 1;
        }
        let taken = *slot.get_or_insert_with(|| self.unfinished.take());
        let response = self.unfinished.get(taken);
        let outcome = loop {
            match response.reader.next(&mut self.heads, input) {
                Ok(Event::Head(head)) => {
                    on_head(self.heads.last_bytes());
                    response.close = head.close;
                    response.checking = self.checks.on_head(head.line, pattern);
                }
                Ok(Event::Content(content)) => {
                    if let Err(cause) =
                        self.checks.on_content(&mut response.checking, content, results)
                    {
                        break Outcome::Failed(cause);
                    }
                }
                Ok(Event::End) => match response.checking.status() {
                    interim @ ..200 => results.count_status(interim),
                    _ => break response.end(&self.checks, results),
                },
                Ok(Event::Pending) => return Outcome::Pending,
                Err(_) => break Outcome::Failed(Counter::RequestMalformed),
            }
        };
        self.release(slot);
        outcome
    }

    /// The server has closed.
    pub(super) fn on_finished(
        &mut self,
        slot: &mut Option<Slot>,
        results: &mut Results,
    ) -> Outcome {
        let outcome = match slot.map(|slot| self.unfinished.get(slot)) {
            Some(response) if response.reader.ends_at_close() => {
                response.end(&self.checks, results)
            }
            _ => Outcome::Failed(Counter::RequestClosed),
        };
        self.release(slot);
        outcome
    }

    /// Gives back the state of the response in progress, if there is any.
    #[inline(never)]
    pub(super) fn release(&mut self, slot: &mut Option<Slot>) {
        if let Some(slot) = slot.take() {
            self.unfinished.get(slot).reader.reset(&mut self.heads);
            self.unfinished.put(slot);
        }
    }
}

impl Response {
    fn end(&self, checks: &Checks, results: &mut Results) -> Outcome {
        match checks.on_end(&self.checking, results) {
            Ok(miss) => Outcome::Answered { miss, is_last: self.close },
            Err(cause) => Outcome::Failed(cause),
        }
    }
}
