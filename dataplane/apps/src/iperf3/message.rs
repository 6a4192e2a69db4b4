//! What goes over the control connection: one-byte states, and JSON behind a four-byte length.

use std::sync::Mutex;

use serde_json::{Value, json};
use tidemark_stack::Span;

use super::lock;
use super::test::{Stage, Test};
use crate::stream::Stream;
use crate::{Counter, Counters};

/// What each connection of a test begins with: 36 characters and a zero.
pub(super) type Cookie = [u8; 37];

/// The most streams in one direction, as in iperf3.
pub(crate) const MAX_PARALLEL: u32 = 128;
/// The longest message. The results of 256 streams take about half of it.
const MAX_MESSAGE: usize = 64 << 10;

pub(super) mod state {
    pub const TEST_START: u8 = 1;
    pub const TEST_RUNNING: u8 = 2;
    pub const TEST_END: u8 = 4;
    pub const PARAM_EXCHANGE: u8 = 9;
    pub const CREATE_STREAMS: u8 = 10;
    pub const SERVER_TERMINATE: u8 = 11;
    pub const CLIENT_TERMINATE: u8 = 12;
    pub const EXCHANGE_RESULTS: u8 = 13;
    pub const DISPLAY_RESULTS: u8 = 14;
    pub const DONE: u8 = 16;
    pub const SERVER_ERROR: u8 = -2i8 as u8;
    pub const ACCESS_DENIED: u8 = -1i8 as u8;
}

/// iperf3's numbers for the errors that our server reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    TooManyStreams = 6,
    Unimplemented = 13,
    BadParameters = 114,
}

/// What a test is to do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Plan {
    pub parallel: u32,
    pub is_reverse: bool,
    pub is_bidirectional: bool,
    /// For each stream, in bits a second.
    pub bitrate: Option<u64>,
    /// For all the streams of one direction together.
    pub bytes: Option<u64>,
    pub duration: Option<Span>,
    /// The start that is left out of the results.
    pub omit: Span,
}

impl Plan {
    pub fn streams(&self) -> usize {
        self.parallel as usize * if self.is_bidirectional { 2 } else { 1 }
    }

    /// Whether the client sends on the stream that it opened in this place.
    pub(super) fn client_sends(&self, rank: usize) -> bool {
        if self.is_bidirectional { rank < self.parallel as usize } else { !self.is_reverse }
    }

    pub(super) fn write(&self) -> Value {
        let mut params = json!({
            "tcp": true,
            "omit": 0,
            "time": self.duration.map_or(0, |duration| duration.secs().ceil() as u64),
            "parallel": self.parallel,
            "len": 128 << 10,
            "bandwidth": self.bitrate.unwrap_or(0),
            "pacing_timer": 1000,
        });
        // iperf3 looks only at whether these two are there.
        for (key, is_set) in
            [("reverse", self.is_reverse), ("bidirectional", self.is_bidirectional)]
        {
            if is_set {
                params[key] = true.into();
            }
        }
        params
    }

    /// Reads a client's parameters. The server sends under the congestion control named `congestion`.
    pub(super) fn read(params: &Value, congestion: &str) -> Result<Plan, Refusal> {
        let has = |key| params.get(key).is_some_and(|value| *value != false);
        let number = |key| match params.get(key).map(Value::as_f64) {
            None => Ok(None),
            Some(Some(value)) if value >= 0.0 => Ok(Some(value as u64).filter(|it| *it > 0)),
            Some(_) => Err(Refusal::BadParameters),
        };
        if !params.is_object() {
            return Err(Refusal::BadParameters);
        }
        let is_sender = has("reverse") || has("bidirectional");
        let wants_other = params.get("congestion").is_some_and(|name| *name != congestion);
        if has("udp") || has("sctp") || (is_sender && wants_other) {
            return Err(Refusal::Unimplemented);
        }
        let parallel = number("parallel")?.unwrap_or(1);
        if parallel > MAX_PARALLEL.into() {
            return Err(Refusal::TooManyStreams);
        }
        let blocks = number("blockcount")?.zip(number("len")?);
        Ok(Plan {
            parallel: parallel as u32,
            is_reverse: has("reverse"),
            is_bidirectional: has("bidirectional"),
            bitrate: number("bandwidth")?.into_iter().chain(number("fqrate")?).min(),
            bytes: number("num")?.or(blocks.map(|(count, len)| count.saturating_mul(len))),
            duration: number("time")?.map(Span::from_secs),
            omit: Span::from_secs(number("omit")?.unwrap_or(0)),
        })
    }
}

/// The peer has broken the protocol, or passed a limit.
pub(super) struct Violation;

/// One end of a control connection.
#[derive(Default)]
pub(crate) struct Channel {
    received: Vec<u8>,
    is_overrun: bool,
    unsent: Vec<u8>,
    /// Whether the test has been counted, as completed or under an error.
    is_counted: bool,
}

impl Channel {
    pub(super) fn receive(&mut self, bytes: &[u8]) {
        // A message may have a state before it, and one after.
        self.is_overrun |= self.received.len() + bytes.len() > MAX_MESSAGE + 6;
        if !self.is_overrun {
            self.received.extend(bytes);
        }
    }

    pub(super) fn take_state(&mut self) -> Result<Option<u8>, Violation> {
        if self.is_overrun {
            return Err(Violation);
        }
        Ok((!self.received.is_empty()).then(|| self.received.remove(0)))
    }

    pub(super) fn take_json(&mut self) -> Result<Option<Value>, Violation> {
        let Some((len, rest)) = self.received.split_first_chunk() else {
            return if self.is_overrun { Err(Violation) } else { Ok(None) };
        };
        let len = u32::from_be_bytes(*len) as usize;
        if len > MAX_MESSAGE || self.is_overrun {
            return Err(Violation);
        }
        let Some(text) = rest.get(..len) else { return Ok(None) };
        let value = serde_json::from_slice(text).map_err(|_| Violation)?;
        self.received.drain(..4 + len);
        Ok(Some(value))
    }

    pub(super) fn put(&mut self, bytes: &[u8]) {
        self.unsent.extend(bytes);
    }

    pub(super) fn put_json(&mut self, value: &Value) {
        let text = value.to_string();
        self.put(&(text.len() as u32).to_be_bytes());
        self.put(text.as_bytes());
    }

    pub(super) fn flush<T>(&mut self, stream: &mut impl Stream<T>) {
        if !self.unsent.is_empty() {
            let sent = stream.send(&self.unsent);
            self.unsent.drain(..sent);
        }
    }

    /// Counts how the test ended, once.
    pub(super) fn count(&mut self, outcome: Counter, counters: &mut Counters) {
        counters[outcome] += u64::from(!std::mem::replace(&mut self.is_counted, true));
    }

    /// A test ends with its control connection.
    pub(super) fn leave(mut self, test: &Mutex<Test>, counters: &mut Counters) {
        self.count(Counter::Iperf3Interrupted, counters);
        lock(test).stage = Stage::Over;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn what_cannot_be_served_is_refused_with_its_reason() {
        for (params, refusal) in [
            (json!({"udp": true}), Refusal::Unimplemented),
            (json!({"sctp": true}), Refusal::Unimplemented),
            (json!({"reverse": true, "congestion": "vegas"}), Refusal::Unimplemented),
            (json!({"parallel": 129}), Refusal::TooManyStreams),
            (json!({"parallel": -1}), Refusal::BadParameters),
            (json!({"time": "long"}), Refusal::BadParameters),
            (json!([]), Refusal::BadParameters),
        ] {
            assert_eq!(Plan::read(&params, "cubic"), Err(refusal), "{params}");
        }
    }

    #[test]
    fn a_message_past_the_limit_is_refused_at_its_length() {
        let mut channel = Channel::default();
        channel.receive(&(MAX_MESSAGE as u32).to_be_bytes());
        assert!(matches!(channel.take_json(), Ok(None)));
        let mut channel = Channel::default();
        channel.receive(&(MAX_MESSAGE as u32 + 1).to_be_bytes());
        assert!(channel.take_json().is_err());
    }

    proptest! {
        #[test]
        fn a_plan_survives_any_split_of_its_message(parallel in 1..=128u32, modes: (bool, bool), step in 1..40usize) {
            let plan = Plan { parallel, is_reverse: modes.0, is_bidirectional: modes.1, bitrate: Some(9), ..Plan::default() };
            let (mut sender, mut receiver) = (Channel::default(), Channel::default());
            sender.put_json(&plan.write());
            let read = sender.unsent.chunks(step).find_map(|piece| {
                receiver.receive(piece);
                receiver.take_json().ok().flatten()
            });
            prop_assert_eq!(Plan::read(&read.unwrap(), "cubic"), Ok(plan));
        }
    }
}
