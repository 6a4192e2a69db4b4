//! Lists of requests that a connection plays in order.

use tidemark_stack::Span;

use super::http::{MAX_EXPECTED, MAX_PLACEHOLDERS};
use super::load::MAX_BYTES;
use super::{SpecError, require};
use crate::template;

/// The most steps in a list.
pub const MAX_STEPS: usize = 1024;

/// One request of a list.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step<T> {
    /// An [`HttpRequest`](super::HttpRequest) or an [`Exchange`].
    pub request: T,
    /// The pause after its response, in place of the load's.
    pub think: Option<Span>,
}

impl<T> Step<T> {
    /// `request`, with no pause of its own.
    pub fn new(request: T) -> Step<T> {
        Step { request, think: None }
    }
}

/// What one side says in an [`Exchange`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    /// No bytes.
    #[default]
    Nothing,
    /// These bytes.
    Exact(Vec<u8>),
    /// This many bytes. Their sender takes them from its payload, and their receiver takes any.
    Length(u64),
    /// Any bytes, up to the end of these. A server sends only these.
    Until(Vec<u8>),
}

impl Message {
    /// How many bytes its sender sends.
    pub(crate) fn len(&self) -> u64 {
        match self {
            Message::Nothing => 0,
            Message::Exact(bytes) | Message::Until(bytes) => bytes.len() as u64,
            Message::Length(len) => *len,
        }
    }
}

/// Bytes to send, and bytes to expect back.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Exchange {
    /// What the client says.
    pub send: Message,
    /// What the server answers.
    pub expect: Message,
    /// Whether `{connection}`, `{request}` and `{random}` in `send` are filled in.
    pub template: bool,
}

impl Exchange {
    /// An exchange with no placeholders.
    pub fn new(send: Message, expect: Message) -> Exchange {
        Exchange { send, expect, template: false }
    }

    /// How many placeholders `send` holds, whether or not they are filled in.
    pub fn placeholders(&self) -> usize {
        if let Message::Exact(bytes) = &self.send { template::count(bytes) } else { 0 }
    }

    /// Checks that it can be played.
    pub fn validate(&self) -> Result<(), SpecError> {
        let (send, expect) = (self.send.len(), self.expect.len());
        require!(
            send.max(expect) > 0,
            "send",
            "the step neither sends nor expects a byte; give it one"
        );
        require!(send <= MAX_BYTES, "send_bytes", "the most is 10^15");
        require!(expect <= MAX_BYTES, "expect_bytes", "the most is 10^15");
        require!(
            !matches!(self.send, Message::Until(_)),
            "send",
            "only a response can end at a text"
        );
        require!(
            !matches!(self.expect, Message::Until(_))
                || (1..=MAX_EXPECTED as u64).contains(&expect),
            "expect_until",
            "it has {expect} bytes; give 1 to {MAX_EXPECTED}"
        );
        require!(
            !self.template || self.placeholders() <= MAX_PLACEHOLDERS,
            "send",
            "it has over {MAX_PLACEHOLDERS} placeholders; use fewer"
        );
        Ok(())
    }
}

/// The step that follows the last. Those before it only listen: they are a server's greeting, which
/// comes once on a connection.
pub(crate) fn restart(steps: &[Step<Exchange>]) -> u16 {
    steps.iter().position(|step| step.request.send.len() > 0).unwrap_or(0) as u16
}

/// Checks the length of a list, and each request with `validate`.
pub(super) fn validate<T>(
    steps: &[Step<T>],
    validate: impl Fn(&T) -> Result<(), SpecError>,
) -> Result<(), SpecError> {
    let count = steps.len();
    require!((1..=MAX_STEPS).contains(&count), "step", "there are {count}; give 1 to {MAX_STEPS}");
    steps.iter().enumerate().try_for_each(|(index, step)| {
        validate(&step.request).map_err(|why| SpecError::new("step", format!("{index}, {why}")))
    })
}
