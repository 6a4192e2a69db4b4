//! The `http` workload's requests and responses.

use std::net::SocketAddr;

use super::SerialProtocol;
use crate::http::{
    Event, Framing, Heads, Reader, parse_head_response, parse_response, pattern_length,
    scan_response,
};
use crate::load::flow::{Flow, Outcome};
use crate::payload::{PATTERN, intern};
use crate::pool::{Pool, Slot};
use crate::random::below;
use crate::stream::Stream;
use crate::{Counter, Counters, HttpRequest, Results};

struct Path {
    /// The sum of the weights up to and including this one.
    weight_end: u64,
    /// The length of the pattern that it returns, if that is known.
    pattern: Option<u64>,
}

/// A response that is not yet whole.
#[derive(Default)]
struct Response {
    reader: Reader,
    status: u16,
    close: bool,
    /// While verifying: the length that the body must have, and how much has come.
    expected: Option<u64>,
    received: u64,
}

pub(in crate::load) struct Http {
    paths: Vec<Path>,
    has_equal_weights: bool,
    /// For each target, the request for each path.
    requests: Vec<&'static [u8]>,
    heads: Heads<u16>,
    /// The framing of every response, if the method decides it.
    known_framing: Option<Framing>,
    responses: Pool<Response>,
    idempotent: bool,
    verify: bool,
    seed: u64,
}

impl Http {
    pub(in crate::load) fn new(
        request: &HttpRequest,
        targets: &[SocketAddr],
        verify: bool,
        seed: u64,
    ) -> Http {
        let is_head = request.method == "HEAD";
        let mut weight_end = 0;
        let paths = request.paths.iter().map(|(path, weight)| {
            weight_end += u64::from(*weight);
            Path { weight_end, pattern: pattern_length(path).filter(|_| !is_head) }
        });
        let for_target = |&target| {
            request.paths.iter().map(move |(path, _)| intern(request.encode(path, target)))
        };
        Http {
            paths: paths.collect(),
            has_equal_weights: request.paths.windows(2).all(|pair| pair[0].1 == pair[1].1),
            requests: targets.iter().flat_map(for_target).collect(),
            heads: Heads::new(if is_head { parse_head_response } else { parse_response }),
            known_framing: is_head.then_some(Framing::Length(0)),
            responses: Pool::default(),
            idempotent: matches!(
                &*request.method,
                "GET" | "HEAD" | "PUT" | "DELETE" | "OPTIONS" | "TRACE"
            ),
            verify,
            seed,
        }
    }

    #[inline(always)]
    fn path(&self, stream: &mut impl Stream<Flow>) -> usize {
        if let [_, .., last] = &self.paths[..] { self.draw_path(stream, last) } else { 0 }
    }

    #[inline(always)]
    fn draw_path(&self, stream: &mut impl Stream<Flow>, last: &Path) -> usize {
        let salt = Flow::salt(stream, self.seed);
        if self.has_equal_weights {
            return below(salt, self.paths.len() as u64) as usize;
        }
        let point = below(salt, last.weight_end);
        self.paths.partition_point(|path| path.weight_end <= point)
    }

    #[inline(never)]
    fn read(
        &mut self,
        stream: &mut impl Stream<Flow>,
        mut input: &[u8],
        counters: &mut Counters,
    ) -> Outcome {
        let expected = if self.verify { self.paths[self.path(stream)].pattern } else { None };
        let slot = slot(stream.data()).unwrap_or_else(|| self.responses.take());
        stream.data().progress = slot.get().into();
        let response = self.responses.get(slot);
        loop {
            match response.reader.next(&mut self.heads, &mut input) {
                Ok(Event::Head(head)) => {
                    (response.status, response.close) = (head.line, head.close);
                    (response.expected, response.received) =
                        (expected.filter(|_| head.line == 200), 0);
                }
                Ok(Event::Content(content)) if response.expected.is_some() => {
                    if !PATTERN.matches(response.received, content) {
                        return Outcome::Failed(Counter::RequestCorrupt);
                    }
                    response.received += content.len() as u64;
                    counters[Counter::BytesVerified] += content.len() as u64;
                }
                Ok(Event::Content(_)) => {}
                Ok(Event::End) if response.status < 200 => counters[Counter::Http1xx] += 1,
                Ok(Event::End) if input.trim_ascii().is_empty() => {
                    return response.end(self.verify, counters);
                }
                Ok(Event::Pending) => return Outcome::Pending,
                Ok(Event::End) | Err(_) => return Outcome::Failed(Counter::RequestMalformed),
            }
        }
    }

    #[inline(never)]
    fn give_back(&mut self, slot: Slot) {
        self.responses.get(slot).reader.reset(&mut self.heads);
        self.responses.put(slot);
    }
}

impl SerialProtocol for Http {
    #[inline(always)]
    fn send(&self, stream: &mut impl Stream<Flow>) -> Option<u64> {
        let request =
            self.requests[usize::from(stream.data().target) * self.paths.len() + self.path(stream)];
        stream.send_static(request).then_some(request.len() as u64)
    }

    #[inline(always)]
    fn receive(
        &mut self,
        stream: &mut impl Stream<Flow>,
        bytes: &[u8],
        results: &mut Results,
    ) -> Outcome {
        if slot(stream.data()).is_none()
            && !self.verify
            && let Some((head, body)) = self.heads.split(
                bytes,
                #[inline(always)]
                |it| scan_response(it, self.known_framing),
            )
            && head.framing == Framing::Length(body.len() as u64)
            && head.line >= 200
        {
            return complete(head.line, head.close, &mut results.counters);
        }
        let outcome = self.read(&mut stream.reborrow(), bytes, &mut results.counters);
        if outcome != Outcome::Pending {
            self.release(stream.data());
        }
        outcome
    }

    fn on_finished(&mut self, flow: &mut Flow, results: &mut Results) -> Outcome {
        let outcome = match slot(flow).map(|slot| self.responses.get(slot)) {
            Some(response) if response.reader.ends_at_close() => {
                response.end(self.verify, &mut results.counters)
            }
            _ => Outcome::Failed(Counter::RequestClosed),
        };
        self.release(flow);
        outcome
    }

    #[inline(always)]
    fn release(&mut self, flow: &mut Flow) {
        if let Some(slot) = slot(flow) {
            self.give_back(slot);
            flow.progress = 0;
        }
    }

    fn is_idempotent(&self) -> bool {
        self.idempotent
    }

    fn judge_surplus(&self, bytes: &[u8]) -> Option<Counter> {
        (!bytes.trim_ascii().is_empty()).then_some(Counter::RequestMalformed)
    }
}

impl Response {
    fn end(&self, verify: bool, counters: &mut Counters) -> Outcome {
        match self.expected {
            Some(length) if length != self.received => {
                return Outcome::Failed(Counter::RequestCorrupt);
            }
            Some(_) => {}
            None => counters[Counter::HttpUnverified] += u64::from(verify),
        }
        complete(self.status, self.close, counters)
    }
}

#[inline]
fn slot(flow: &Flow) -> Option<Slot> {
    Slot::new(flow.progress as u32)
}

#[inline]
fn complete(status: u16, close: bool, counters: &mut Counters) -> Outcome {
    let class = match status {
        ..300 => Counter::Http2xx,
        300..400 => Counter::Http3xx,
        400..500 => Counter::Http4xx,
        500.. => Counter::Http5xx,
    };
    counters[class] += 1;
    if close { Outcome::Last } else { Outcome::Complete }
}
