//! HTTP requests that are put together as they are sent, with placeholders or cookies.

use std::net::SocketAddr;

use super::catalogue::Catalogue;
use super::checks::Checks;
use super::responses::Responses;
use crate::http::{Jar, Scope};
use crate::load::flow::{Flow, Outcome};
use crate::load::protocol::script::{Codec, Cue, Writer};
use crate::payload::intern;
use crate::pool::Slot;
use crate::stream::Stream;
use crate::template::Template;
use crate::{Counter, HttpRequest, LoadSpec, Results, Workload};

struct Step {
    catalogue: Catalogue,
    /// The head of each entry of the catalogue.
    heads: Vec<Template>,
    body: Template,
    states_length: bool,
    /// Whether the user gave a Cookie field. It is then the last of the head.
    has_cookies: bool,
    responses: Responses,
    closes: bool,
    is_idempotent: bool,
}

impl Step {
    fn new(request: &HttpRequest, targets: &[SocketAddr], spec: &LoadSpec) -> Step {
        let mut request = request.clone();
        // A request has one Cookie field (RFC 6265 §5.4), so the jar's go on from the user's.
        request.headers.sort_by_key(|(name, _)| name.eq_ignore_ascii_case("cookie"));
        let catalogue = Catalogue::new(&request, targets);
        let heads = catalogue.entries.iter().map(|entry| &entry.whole[..entry.head_len]);
        Step {
            heads: heads.map(|head| Template::new(head, request.template)).collect(),
            catalogue,
            states_length: request.states_length(),
            has_cookies: request.header("cookie").is_some(),
            responses: Responses::new(&request, Checks::new(&request, spec)),
            closes: request.closes(),
            is_idempotent: request.is_idempotent(),
            body: Template::new(intern(request.body), request.template),
        }
    }
}

/// Puts the head of the request in `out`, up to the jar's cookies.
fn fill_head(head: &Template, cue: Cue, out: &mut Vec<u8>) {
    out.clear();
    head.fill(cue.values, |literal, value| {
        out.extend_from_slice(literal);
        out.extend_from_slice(value);
    });
}

/// One user's place in a response, and their cookies.
#[derive(Default)]
pub(in crate::load) struct User {
    response: Option<Slot>,
    jar: Jar,
}

pub(in crate::load) struct HttpSteps {
    steps: Vec<Step>,
    keeps_cookies: bool,
    head: Vec<u8>,
    cookies: Vec<u8>,
}

impl HttpSteps {
    pub(in crate::load) fn new(
        workload: &Workload,
        targets: &[SocketAddr],
        spec: &LoadSpec,
    ) -> HttpSteps {
        HttpSteps {
            steps: workload.http_requests().map(|it| Step::new(it, targets, spec)).collect(),
            keeps_cookies: matches!(workload, Workload::HttpSteps(_)),
            head: Vec::new(),
            cookies: Vec::new(),
        }
    }
}

impl Codec for HttpSteps {
    type State = User;
    const OUTLIVES_CONNECTION: bool = true;

    fn after(&self, step: u16) -> u16 {
        (step + 1) % self.steps.len() as u16
    }

    fn send<S: Stream<Flow>>(&mut self, user: &mut User, cue: Cue, out: &mut Writer<S>) {
        let step = &self.steps[usize::from(cue.step)];
        let index = step.catalogue.choose(cue.target, || cue.choice);
        let head = &step.heads[index];
        if user.jar.is_empty() && head.literal().is_some() && step.body.literal().is_some() {
            return out.send_static(step.catalogue.entries[index].whole);
        }
        fill_head(head, cue, &mut self.head);
        self.cookies.clear();
        if !user.jar.is_empty() {
            user.jar.write(Scope::of(&self.head, false), cue.now, &mut self.cookies);
        }
        match self.cookies.strip_prefix(b";") {
            None => out.copy(&[&self.head]),
            Some(_) if step.has_cookies => {
                out.copy(&[self.head.trim_ascii_end(), &self.cookies, b"\r\n"])
            }
            Some(cookies) => out.copy(&[&self.head, b"Cookie:", cookies, b"\r\n"]),
        }
        if step.states_length {
            let mut digits = itoa::Buffer::new();
            out.copy(&[
                b"Content-Length: ",
                digits.format(step.body.len(cue.values)).as_bytes(),
                b"\r\n",
            ]);
        }
        out.copy(&[b"\r\n"]);
        out.fill(&step.body, cue.values);
    }

    fn receive(
        &mut self,
        user: &mut User,
        cue: Cue,
        input: &mut &[u8],
        results: &mut Results,
    ) -> Outcome {
        if input.is_empty() {
            return Outcome::Pending;
        }
        let step = &mut self.steps[usize::from(cue.step)];
        let index = step.catalogue.choose(cue.target, || cue.choice);
        let on_head = |response: &[u8]| {
            if self.keeps_cookies && Jar::is_set_by(response) {
                fill_head(&step.heads[index], cue, &mut self.head);
                user.jar.store(response, Scope::of(&self.head, false), cue.now);
            }
        };
        let pattern = step.catalogue.entries[index].pattern;
        step.responses.read(&mut user.response, input, pattern, on_head, results)
    }

    fn on_finished(&mut self, user: &mut User, step: u16, results: &mut Results) -> Outcome {
        self.steps[usize::from(step)].responses.on_finished(&mut user.response, results)
    }

    fn closes(&self, step: u16) -> bool {
        self.steps[usize::from(step)].closes
    }

    fn is_idempotent(&self, step: u16) -> bool {
        self.steps[usize::from(step)].is_idempotent
    }

    fn abandon(&mut self, user: &mut User, step: u16) {
        self.steps[usize::from(step)].responses.release(&mut user.response);
    }

    fn forget(user: &mut User) {
        user.jar.clear();
    }

    fn judge_surplus(&self, bytes: &[u8]) -> Option<Counter> {
        (!bytes.trim_ascii().is_empty()).then_some(Counter::RequestMalformed)
    }
}
