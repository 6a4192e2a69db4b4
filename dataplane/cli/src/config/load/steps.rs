//! The `[[load.step]]` tables.

use serde_json::{Value, json};
use tidemark_apps::{Exchange, HttpRequest, MAX_STEPS, Message, Step, Workload};

use tidemark_tcp::Span;

use super::aim::Aim;
use super::{Sources, http};
use crate::reader::{Bytes, Reader, Setting};

const SEND_KEYS: [&str; 3] = ["send", "send_hex", "send_bytes"];
const EXPECT_KEYS: [&str; 4] = ["expect", "expect_hex", "expect_bytes", "expect_until"];

enum Either {
    Http(Box<HttpRequest>),
    Bytes(Exchange),
}

/// Reads the steps, if there are any. Each HTTP step goes on from `base`.
pub fn read(
    keys: &mut Reader,
    base: &HttpRequest,
    aim: &mut Aim,
    sources: &mut Sources,
) -> Option<Workload> {
    let (mut requests, mut exchanges) = (Vec::new(), Vec::new());
    keys.tables("step", MAX_STEPS, |keys| {
        let think = keys.get("think", None);
        match read_request(keys, base, aim, sources) {
            Either::Http(request) => requests.push(step(*request, think)),
            Either::Bytes(exchange) => exchanges.push(step(exchange, think)),
        }
        if !requests.is_empty() && !exchanges.is_empty() {
            keys.refuse(
                "send",
                "a list has either HTTP steps or steps of bytes; make this one like the first",
            );
        }
    });
    match (requests.is_empty(), exchanges.is_empty()) {
        (true, true) => None,
        (true, false) => Some(Workload::ByteSteps(exchanges)),
        (false, _) => Some(Workload::HttpSteps(requests)),
    }
}

fn step<T>(request: T, think: Option<Span>) -> Step<T> {
    let mut step = Step::new(request);
    step.think = think;
    step
}

fn read_request(
    keys: &mut Reader,
    base: &HttpRequest,
    aim: &mut Aim,
    sources: &mut Sources,
) -> Either {
    let mut exchange =
        Exchange::new(read_message(keys, &SEND_KEYS), read_message(keys, &EXPECT_KEYS));
    if !SEND_KEYS.iter().chain(&EXPECT_KEYS).any(|key| keys.has(key)) {
        let (mut request, wanted) = http::read(keys, base, sources);
        if !http::is_given(keys) {
            keys.refuse("path", "the step is empty; give it a path, or send and expect");
        }
        http::aim(keys, &mut request, &wanted, aim, sources);
        return Either::Http(Box::new(request));
    }
    for key in http::OWN_KEYS.iter().chain(http::SHARED_KEYS) {
        keys.allow(key);
        keys.forbid(key, "it is for HTTP, and this step sends or expects bytes; remove one kind");
    }
    exchange.template = keys.get("template", base.template) && keys.has("send");
    sources.has_unused_placeholders |= keys.has("send")
        && !exchange.template
        && !keys.has("template")
        && exchange.placeholders() > 0;
    if let Err(error) = exchange.validate() {
        keys.refuse(error.field, error.problem);
    }
    Either::Bytes(exchange)
}

/// Reads whichever of `names` is given: for text, hex, a length, and perhaps an ending.
fn read_message(keys: &mut Reader, names: &[&str]) -> Message {
    names.iter().for_each(|name| keys.allow(name));
    let given = Vec::from_iter(names.iter().enumerate().filter(|(_, name)| keys.has(name)));
    if let [(_, first), (_, second), ..] = given[..] {
        keys.refuse(second, format!("give either {first} or {second}"));
    }
    match given.first() {
        None => Message::Nothing,
        Some((0, name)) => Message::Exact(keys.get(name, String::new()).into_bytes()),
        Some((1, name)) => Message::Exact(keys.get(name, Hex(Vec::new())).0),
        Some((2, name)) => Message::Length(keys.get(name, Bytes(0)).0),
        Some((_, name)) => Message::Until(keys.get(name, String::new()).into_bytes()),
    }
}

/// Two hexadecimal digits for each byte, with any spaces or colons between.
struct Hex(Vec<u8>);

impl Setting for Hex {
    fn parse(text: &str) -> Result<Hex, String> {
        let digits = text.replace(|c: char| c.is_whitespace() || c == ':', "");
        hex::decode(digits)
            .map(Hex)
            .map_err(|_| "expected two hexadecimal digits for each byte, such as \"0d 0a\"".into())
    }

    fn show(&self) -> Value {
        json!(hex::encode(&self.0))
    }
}
