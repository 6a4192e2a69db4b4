//! The `http` workload when each request is built ahead, and goes alone.

use super::catalogue::{Catalogue, Entry};
use super::checks::Checks;
use super::responses::Responses;
use crate::http::Framing;
use crate::load::flow::{Flow, Outcome};
use crate::load::protocol::SerialProtocol;
use crate::stream::Stream;
use crate::{Counter, HttpRequest, LoadSpec, MixEntry, Results};

pub(in crate::load) struct Http {
    catalogue: Catalogue,
    responses: Responses,
    /// Whether any response must be looked at more closely than to find its end.
    is_checked: bool,
    is_idempotent: bool,
    seed: u64,
}

impl Http {
    pub(in crate::load) fn new(
        request: &HttpRequest,
        entry: &MixEntry,
        spec: &LoadSpec,
        seed: u64,
    ) -> Http {
        let is_secure = entry.tls.is_some();
        Http {
            catalogue: Catalogue::new(request, spec.targets_of(entry), is_secure),
            responses: Responses::new(request, Checks::new(request, spec, is_secure)),
            is_checked: spec.verify || request.has_checks(),
            is_idempotent: request.is_idempotent(),
            seed,
        }
    }

    #[inline(always)]
    fn entry(&self, stream: &mut impl Stream<Flow>) -> &Entry {
        let index = self.catalogue.choose(
            stream.data().target,
            #[inline(always)]
            || Flow::salt(stream, self.seed),
        );
        &self.catalogue.entries[index]
    }

    #[inline(never)]
    fn read(
        &mut self,
        stream: &mut impl Stream<Flow>,
        mut input: &[u8],
        results: &mut Results,
    ) -> Outcome {
        let pattern =
            if self.responses.checks.verifies() { self.entry(stream).pattern } else { None };
        let mut slot = stream.data().slot();
        let outcome = self.responses.read(&mut slot, &mut input, pattern, |_| {}, results);
        stream.data().set_slot(slot);
        match outcome {
            Outcome::Answered { .. } => self.judge_surplus(input).map_or(outcome, Outcome::Failed),
            _ => outcome,
        }
    }
}

impl SerialProtocol for Http {
    #[inline(always)]
    fn send(&self, stream: &mut impl Stream<Flow>) -> Option<u64> {
        let request = self.entry(stream).whole;
        stream.send_static(request).then_some(request.len() as u64)
    }

    #[inline(always)]
    fn receive(
        &mut self,
        stream: &mut impl Stream<Flow>,
        bytes: &[u8],
        results: &mut Results,
    ) -> Outcome {
        if stream.data().slot().is_none()
            && !self.is_checked
            && let Some((head, body)) = self.responses.split(bytes)
            && head.framing == Framing::Length(body.len() as u64)
        {
            results.count_status(head.line);
            return Outcome::Answered { miss: None, is_last: head.close };
        }
        self.read(&mut stream.reborrow(), bytes, results)
    }

    fn judge_surplus(&self, bytes: &[u8]) -> Option<Counter> {
        (!bytes.trim_ascii().is_empty()).then_some(Counter::RequestMalformed)
    }

    fn on_finished(&mut self, flow: &mut Flow, results: &mut Results) -> Outcome {
        self.responses.on_finished(&mut flow.take_slot(), results)
    }

    fn is_idempotent(&self) -> bool {
        self.is_idempotent
    }

    fn release(&mut self, flow: &mut Flow) {
        self.responses.release(&mut flow.take_slot());
    }
}
