//! Puts a request's head together from its step, its placeholders and its cookies. The head is text, as
//! in HTTP/1.1, whichever version sends it.

use std::net::SocketAddr;

use super::catalogue::Catalogue;
use super::checks::Checks;
use super::responses::Responses;
use crate::http::{Jar, Scope};
use crate::load::protocol::users::Cue;
use crate::payload::intern;
use crate::template::Template;
use crate::{HttpRequest, LoadSpec, MixEntry, Workload};

pub(super) struct Step {
    pub(super) catalogue: Catalogue,
    /// The head of each entry of the catalogue.
    heads: Vec<Template>,
    pub(super) body: Template,
    states_length: bool,
    /// Whether the user gave a Cookie field. It is then the last of the head.
    has_cookies: bool,
    pub(super) responses: Responses,
    pub(super) closes: bool,
    pub(super) is_head: bool,
    pub(super) is_idempotent: bool,
}

impl Step {
    fn new(
        request: &HttpRequest,
        targets: &[SocketAddr],
        spec: &LoadSpec,
        is_secure: bool,
    ) -> Step {
        let mut request = request.clone();
        // A request has one Cookie field (RFC 6265 §5.4), so the jar's go on from the user's.
        request.headers.sort_by_key(|(name, _)| name.eq_ignore_ascii_case("cookie"));
        let catalogue = Catalogue::new(&request, targets, is_secure);
        let heads = catalogue.entries.iter().map(|entry| &entry.whole[..entry.head_len]);
        Step {
            heads: heads.map(|head| Template::new(head, request.template)).collect(),
            catalogue,
            states_length: request.states_length(),
            has_cookies: request.header("cookie").is_some(),
            responses: Responses::new(&request, Checks::new(&request, spec, is_secure)),
            closes: request.closes(),
            is_head: request.method == "HEAD",
            is_idempotent: request.is_idempotent(),
            body: Template::new(intern(request.body), request.template),
        }
    }

    #[inline]
    fn entry(&self, cue: Cue) -> usize {
        self.catalogue.choose(cue.target, || cue.choice)
    }

    /// The length of the payload that the request asks for, if that is known.
    #[inline]
    pub(super) fn pattern(&self, cue: Cue) -> Option<u64> {
        self.catalogue.entries[self.entry(cue)].pattern
    }

    /// Puts the head of the request in `out`, up to the jar's cookies.
    fn fill_head(&self, cue: Cue, out: &mut Vec<u8>) {
        out.clear();
        self.heads[self.entry(cue)].append_to(cue.values, out);
    }
}

/// Where a request is.
pub(super) enum Composed {
    /// It is this entry of its step's catalogue, body and all.
    Prebuilt(usize),
    /// Its head is [`Composer::head`].
    Fresh,
}

pub(in crate::load) struct Composer {
    pub(super) steps: Vec<Step>,
    pub(super) keeps_cookies: bool,
    pub(super) is_secure: bool,
    head: Vec<u8>,
    cookies: Vec<u8>,
}

impl Composer {
    pub(in crate::load) fn new(entry: &MixEntry, spec: &LoadSpec) -> Composer {
        let (targets, is_secure) = (spec.targets_of(entry), entry.tls.is_some());
        Composer {
            steps: entry
                .workload
                .http_requests()
                .map(|it| Step::new(it, targets, spec, is_secure))
                .collect(),
            keeps_cookies: matches!(entry.workload, Workload::HttpSteps(_)),
            is_secure,
            head: Vec::new(),
            cookies: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn after(&self, step: u16) -> u16 {
        if usize::from(step) + 1 < self.steps.len() { step + 1 } else { 0 }
    }

    #[inline]
    pub(super) fn compose(&mut self, jar: &Jar, cue: Cue) -> Composed {
        let Composer { steps, head, cookies, is_secure, .. } = self;
        let step = &steps[usize::from(cue.step)];
        let entry = step.entry(cue);
        if jar.is_empty() && step.heads[entry].literal().is_some() && step.body.literal().is_some()
        {
            return Composed::Prebuilt(entry);
        }
        step.fill_head(cue, head);
        cookies.clear();
        if !jar.is_empty() {
            jar.write(Scope::of(head, *is_secure), cue.now, cookies);
        }
        let append = |head: &mut Vec<u8>, parts: &[&[u8]]| {
            parts.iter().for_each(|it| head.extend_from_slice(it))
        };
        match cookies.strip_prefix(b";") {
            None => {}
            Some(_) if step.has_cookies => {
                head.truncate(head.trim_ascii_end().len());
                append(head, &[cookies, b"\r\n"]);
            }
            Some(cookies) => append(head, &[b"Cookie:", cookies, b"\r\n"]),
        }
        if step.states_length {
            let mut digits = itoa::Buffer::new();
            append(
                head,
                &[
                    b"Content-Length: ",
                    digits.format(step.body.len(cue.values)).as_bytes(),
                    b"\r\n",
                ],
            );
        }
        append(head, &[b"\r\n"]);
        Composed::Fresh
    }

    /// The head that was last composed afresh, with its empty line.
    pub(super) fn head(&self) -> &[u8] {
        &self.head
    }

    /// Takes the cookies that the head of a `response` sets.
    #[inline]
    pub(super) fn store_cookies(&mut self, jar: &mut Jar, cue: Cue, response: &[u8]) {
        if self.keeps_cookies && Jar::is_set_by(response) {
            self.steps[usize::from(cue.step)].fill_head(cue, &mut self.head);
            jar.store(response, Scope::of(&self.head, self.is_secure), cue.now);
        }
    }
}
