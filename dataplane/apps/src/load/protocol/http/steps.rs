//! HTTP/1.1 requests that are pipelined, or put together as they are sent.

use super::composer::{Composed, Composer};
use crate::http::Jar;
use crate::load::flow::{Flow, Outcome};
use crate::load::protocol::script::Codec;
use crate::load::protocol::users::Cue;
use crate::outbox::Writer;
use crate::pool::Slot;
use crate::stream::Stream;
use crate::{Counter, Results};

/// One user's place in a response, and their cookies.
#[derive(Default)]
pub(in crate::load) struct Browser {
    response: Option<Slot>,
    jar: Jar,
}

pub(in crate::load) struct HttpSteps {
    composer: Composer,
    /// The head of the response being read, if it sets a cookie.
    setting: Vec<u8>,
}

impl HttpSteps {
    pub(in crate::load) fn new(composer: Composer) -> HttpSteps {
        HttpSteps { composer, setting: Vec::new() }
    }
}

impl Codec for HttpSteps {
    type State = Browser;
    const OUTLIVES_CONNECTION: bool = true;

    fn after(&self, step: u16) -> u16 {
        self.composer.after(step)
    }

    fn send<S: Stream<Flow>>(
        &mut self,
        browser: &mut Browser,
        cue: Cue,
        out: &mut Writer<Flow, S>,
    ) {
        let composed = self.composer.compose(&browser.jar, cue);
        let step = &self.composer.steps[usize::from(cue.step)];
        match composed {
            Composed::Prebuilt(entry) => out.send_static(step.catalogue.entries[entry].whole),
            Composed::Fresh => {
                out.copy(&[self.composer.head()]);
                out.fill(&step.body, cue.values);
            }
        }
    }

    fn receive(
        &mut self,
        browser: &mut Browser,
        cue: Cue,
        input: &mut &[u8],
        results: &mut Results,
    ) -> Outcome {
        let Composer { steps, keeps_cookies, .. } = &mut self.composer;
        let step = &mut steps[usize::from(cue.step)];
        self.setting.clear();
        let on_head = |head: &[u8]| {
            if *keeps_cookies && Jar::is_set_by(head) {
                self.setting.extend_from_slice(head);
            }
        };
        let pattern = step.pattern(cue);
        let outcome = step.responses.read(&mut browser.response, input, pattern, on_head, results);
        if !self.setting.is_empty() {
            self.composer.store_cookies(&mut browser.jar, cue, &self.setting);
        }
        outcome
    }

    fn on_finished(&mut self, browser: &mut Browser, step: u16, results: &mut Results) -> Outcome {
        self.composer.steps[usize::from(step)].responses.on_finished(&mut browser.response, results)
    }

    fn closes(&self, step: u16) -> bool {
        self.composer.steps[usize::from(step)].closes
    }

    fn is_idempotent(&self, step: u16) -> bool {
        self.composer.steps[usize::from(step)].is_idempotent
    }

    fn abandon(&mut self, browser: &mut Browser, step: u16) {
        self.composer.steps[usize::from(step)].responses.release(&mut browser.response);
    }

    fn judge_surplus(&self, bytes: &[u8]) -> Option<Counter> {
        (!bytes.trim_ascii().is_empty()).then_some(Counter::RequestMalformed)
    }
}
