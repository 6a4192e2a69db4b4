//! Steps of bytes to send and bytes to expect, for any protocol that takes turns.

use super::script::Codec;
use super::users::Cue;
use super::wrong_answer;
use crate::finder::Finder;
use crate::load::flow::{Flow, Outcome};
use crate::outbox::Writer;
use crate::payload::{Filler, intern};
use crate::stream::Stream;
use crate::template::Template;
use crate::{Counter, Exchange, LoadSpec, Message, Results, Step, spec};

enum Send {
    Text(Template),
    Payload(u64),
}

enum Expect {
    Exact(&'static [u8]),
    Length(u64),
    Until(Box<Finder>),
}

pub(in crate::load) struct ByteSteps {
    steps: Vec<(Send, Expect)>,
    restart: u16,
    filler: Filler,
}

impl ByteSteps {
    pub(in crate::load) fn new(steps: &[Step<Exchange>], spec: &LoadSpec) -> ByteSteps {
        let prepare = |Step { request, .. }: &Step<Exchange>| {
            let send = match &request.send {
                Message::Exact(text) if !text.is_empty() => {
                    Send::Text(Template::new(intern(text.clone()), request.template))
                }
                other => Send::Payload(other.len()),
            };
            let expect = match &request.expect {
                Message::Exact(text) if !text.is_empty() => Expect::Exact(intern(text.clone())),
                Message::Until(text) => Expect::Until(Box::new(Finder::new(text))),
                other => Expect::Length(other.len()),
            };
            (send, expect)
        };
        ByteSteps {
            steps: steps.iter().map(prepare).collect(),
            restart: spec::restart(steps),
            filler: Filler::new(spec.payload),
        }
    }
}

/// How much of a response has come or, for [`Expect::Until`], how much of its end.
#[derive(Default)]
pub(in crate::load) struct Received(u64);

impl Codec for ByteSteps {
    type State = Received;
    const OUTLIVES_CONNECTION: bool = false;

    #[inline]
    fn after(&self, step: u16) -> u16 {
        if usize::from(step) + 1 < self.steps.len() { step + 1 } else { self.restart }
    }

    #[inline]
    fn send<S: Stream<Flow>>(&mut self, _: &mut Received, cue: Cue, out: &mut Writer<Flow, S>) {
        match self.steps[usize::from(cue.step)].0 {
            Send::Text(ref text) => out.fill(text, cue.values),
            Send::Payload(0) => {}
            Send::Payload(len) => {
                out.send_cycle(self.filler.cycle, self.filler.offset(cue.choice as u16), len)
            }
        }
    }

    #[inline]
    fn receive(
        &mut self,
        Received(received): &mut Received,
        cue: Cue,
        input: &mut &[u8],
        results: &mut Results,
    ) -> Outcome {
        let (taken, is_whole) = match self.steps[usize::from(cue.step)].1 {
            Expect::Exact(text) => {
                let rest = &text[*received as usize..];
                let taken = rest.len().min(input.len());
                if input[..taken] != rest[..taken] {
                    let start = if *received == 0 { *input } else { &[] };
                    return Outcome::Failed(wrong_answer(
                        start,
                        Counter::RequestUnexpectedBytes,
                        results,
                    ));
                }
                results.counters[Counter::BytesVerified] += taken as u64;
                *received += taken as u64;
                (taken, taken == rest.len())
            }
            Expect::Length(len) => {
                let taken = (len - *received).min(input.len() as u64);
                *received += taken;
                (taken as usize, *received == len)
            }
            Expect::Until(ref text) => {
                let mut matched = *received as u32;
                let end = text.find(&mut matched, input);
                *received = matched.into();
                (end.unwrap_or(input.len()), end.is_some())
            }
        };
        *input = &input[taken..];
        if !is_whole {
            return Outcome::Pending;
        }
        *received = 0;
        Outcome::Answered { miss: None, is_last: false }
    }

    #[inline]
    fn only_sends(&self, step: u16) -> bool {
        matches!(self.steps[usize::from(step)].1, Expect::Length(0))
    }

    #[inline]
    fn only_listens(&self, step: u16) -> bool {
        matches!(self.steps[usize::from(step)].0, Send::Payload(0))
    }

    fn abandon(&mut self, received: &mut Received, _: u16) {
        received.0 = 0;
    }

    fn judge_surplus(&self, _: &[u8]) -> Option<Counter> {
        Some(Counter::RequestUnexpectedBytes)
    }
}
