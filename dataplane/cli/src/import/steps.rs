//! Interleaves the two directions into steps. Data follows whatever its segment acknowledged; the
//! order of the capture decides only between data that crossed on the wire.

use std::ops::Range;
use std::time::Duration;

use super::Refusal;
use super::stream::{Reassembled, Run};

const MOST_STEPS: usize = 1024;

/// What one side said before the other spoke.
#[derive(Clone)]
pub struct Turn<'a> {
    stream: &'a Reassembled,
    range: Range<i64>,
}

impl Turn<'_> {
    pub fn len(&self) -> u64 {
        self.range.start.abs_diff(self.range.end)
    }

    /// `None` if the direction was too long to keep.
    pub fn bytes(&self) -> Option<&[u8]> {
        self.stream.bytes(&self.range)
    }
}

/// What the client said, and then what the server said until the client spoke again.
#[derive(Default)]
pub struct Step<'a> {
    pub request: Option<Turn<'a>>,
    pub response: Option<Turn<'a>>,
    /// The time from the whole response to the next request.
    pub pause: Option<Duration>,
}

/// How much of one direction has been put into steps.
struct Cursor<'a> {
    stream: &'a Reassembled,
    position: i64,
    runs: &'a [Run],
}

impl<'a> Cursor<'a> {
    fn new(stream: &'a Reassembled) -> Cursor<'a> {
        Cursor { stream, position: stream.range.start, runs: &stream.runs }
    }

    /// The position that this direction must reach before the peer's `run`, if it has not yet.
    fn owed_to(&self, run: &Run) -> Option<i64> {
        run.ack.map(|ack| ack.min(self.stream.range.end)).filter(|ack| *ack > self.position)
    }

    /// Moves the next run, or its part before `limit`, to the end of `turn`. Returns the run.
    fn advance(&mut self, limit: Option<i64>, turn: &mut Option<Turn<'a>>) -> &'a Run {
        let (run, start) = (&self.runs[0], self.position);
        self.position = run.end.min(limit.unwrap_or(run.end));
        if self.position == run.end {
            self.runs = &self.runs[1..];
        }
        let turn = turn.get_or_insert(Turn { stream: self.stream, range: start..start });
        turn.range.end = self.position;
        run
    }
}

/// Who speaks next, and the position at which the peer may speak again.
enum Speaker {
    Client(Option<i64>),
    Server(Option<i64>),
}

fn next_speaker(client: &Cursor, server: &Cursor) -> Option<Speaker> {
    let (request, response) = match (client.runs.first(), server.runs.first()) {
        (None, None) => return None,
        (Some(_), None) => return Some(Speaker::Client(None)),
        (None, Some(_)) => return Some(Speaker::Server(None)),
        (Some(request), Some(response)) => (request, response),
    };
    let (client_owes, server_owes) = (client.owed_to(response), server.owed_to(request));
    let is_client = match (client_owes, server_owes) {
        (Some(_), None) => true,
        (None, Some(_)) => false,
        (None, None) => request.packet < response.packet,
        // Each acknowledges the other, so the later packet is a retransmission of the earlier data.
        (Some(_), Some(_)) => request.packet > response.packet,
    };
    Some(if is_client { Speaker::Client(client_owes) } else { Speaker::Server(server_owes) })
}

/// The steps of a conversation. There is at least one.
pub fn interleave<'a>(
    requests: &'a Reassembled,
    responses: &'a Reassembled,
) -> Result<Vec<Step<'a>>, Refusal> {
    let (mut client, mut server) = (Cursor::new(requests), Cursor::new(responses));
    let (mut steps, mut step) = (Vec::new(), Step::default());
    let mut answered_at = None;
    while let Some(speaker) = next_speaker(&client, &server) {
        match speaker {
            Speaker::Server(limit) => {
                answered_at = answered_at.max(server.advance(limit, &mut step.response).time);
            }
            Speaker::Client(limit) if step.response.is_none() => {
                client.advance(limit, &mut step.request);
            }
            Speaker::Client(_) => {
                let Run { packet, time, .. } = client.runs[0];
                step.pause = time.zip(answered_at.take()).and_then(|(asked, answered)| {
                    asked.checked_sub(answered)?.try_into().ok().map(Duration::from_nanos)
                });
                steps.push(std::mem::take(&mut step));
                if steps.len() == MOST_STEPS {
                    return Err(format!(
                        "packet {packet} passes the limit of {MOST_STEPS} steps; keep the \
                         packets before it with: editcap -r FILE SHORTER 1-{}",
                        packet - 1
                    ));
                }
            }
        }
    }
    if step.request.is_none() && step.response.is_none() {
        return Err("the conversation's data all lies before its SYN or after its FIN; choose \
                    another with --conversation"
            .to_owned());
    }
    steps.push(step);
    Ok(steps)
}
