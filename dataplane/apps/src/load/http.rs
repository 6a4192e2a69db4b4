//! The `http` workload's requests and responses.

use std::net::SocketAddr;

use tidemark_stack::Conn;

use super::flow::{Flow, Outcome};
use crate::http::{
    Event, Framing, Heads, Reader, parse_head_response, parse_response, pattern_length,
    scan_response,
};
use crate::payload::{PATTERN, intern};
use crate::pool::{Pool, Slot};
use crate::random::below;
use crate::{Counter, Counters, HttpRequest};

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

pub(super) struct HttpClient {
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

impl HttpClient {
    pub(super) fn new(
        request: &HttpRequest,
        targets: &[SocketAddr],
        verify: bool,
        seed: u64,
    ) -> HttpClient {
        let is_head = request.method == "HEAD";
        let mut weight_end = 0;
        let paths = request.paths.iter().map(|(path, weight)| {
            weight_end += u64::from(*weight);
            Path { weight_end, pattern: pattern_length(path).filter(|_| !is_head) }
        });
        let for_target = |&target| {
            request.paths.iter().map(move |(path, _)| intern(request.encode(path, target)))
        };
        HttpClient {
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

    /// Whether a request may be sent twice (RFC 9110 §9.2.2).
    pub(super) fn is_idempotent(&self) -> bool {
        self.idempotent
    }

    #[inline(always)]
    fn path(&self, conn: &mut Conn<Flow>) -> usize {
        if let [_, .., last] = &self.paths[..] { self.draw_path(conn, last) } else { 0 }
    }

    #[inline(always)]
    fn draw_path(&self, conn: &mut Conn<Flow>, last: &Path) -> usize {
        let salt = Flow::salt(conn, self.seed);
        if self.has_equal_weights {
            return below(salt, self.paths.len() as u64) as usize;
        }
        let point = below(salt, last.weight_end);
        self.paths.partition_point(|path| path.weight_end <= point)
    }

    /// Queues the request, and returns its length.
    #[inline(always)]
    pub(super) fn send(&self, conn: &mut Conn<Flow>) -> Option<u64> {
        let request =
            self.requests[usize::from(conn.data().target) * self.paths.len() + self.path(conn)];
        conn.send_static(request).then_some(request.len() as u64)
    }

    #[inline(always)]
    pub(super) fn receive(
        &mut self,
        conn: &mut Conn<Flow>,
        bytes: &[u8],
        counters: &mut Counters,
    ) -> Outcome {
        if slot(conn.data()).is_none()
            && !self.verify
            && let Some((head, body)) = self.heads.split(
                bytes,
                #[inline(always)]
                |it| scan_response(it, self.known_framing),
            )
            && head.framing == Framing::Length(body.len() as u64)
            && head.line >= 200
        {
            return complete(head.line, head.close, counters);
        }
        let outcome = self.read(&mut conn.reborrow(), bytes, counters);
        if outcome != Outcome::Pending {
            self.release(conn.data());
        }
        outcome
    }

    #[inline(never)]
    fn read(
        &mut self,
        conn: &mut Conn<Flow>,
        mut input: &[u8],
        counters: &mut Counters,
    ) -> Outcome {
        let expected = if self.verify { self.paths[self.path(conn)].pattern } else { None };
        let slot = slot(conn.data()).unwrap_or_else(|| self.responses.take());
        conn.data().progress = slot.get().into();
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

    /// The server has closed.
    pub(super) fn finished(&mut self, flow: &mut Flow, counters: &mut Counters) -> Outcome {
        let outcome = match slot(flow).map(|slot| self.responses.get(slot)) {
            Some(response) if response.reader.ends_at_close() => {
                response.end(self.verify, counters)
            }
            _ => Outcome::Failed(Counter::RequestClosed),
        };
        self.release(flow);
        outcome
    }

    /// Gives back the state of the response in progress, if there is any.
    #[inline(always)]
    pub(super) fn release(&mut self, flow: &mut Flow) {
        if let Some(slot) = slot(flow) {
            self.give_back(slot);
            flow.progress = 0;
        }
    }

    #[inline(never)]
    fn give_back(&mut self, slot: Slot) {
        self.responses.get(slot).reader.reset(&mut self.heads);
        self.responses.put(slot);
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
