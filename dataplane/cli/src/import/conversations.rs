//! Tells a capture's conversations apart, and keeps the segments of the chosen one.
//!
//! Conversations are numbered in the order of their first data, so the choice is made before any
//! data has to be kept.

use std::collections::HashMap;
use std::net::SocketAddr;

use super::input::FILTER_ADVICE;
use super::segment::{FIN, RST, SNAP_ADVICE, SYN, Segment};
use super::stream::{Reassembled, Stream};
use super::{Options, Refusal};

/// The most pairs of endpoints that are remembered.
const MOST_TRACKED: usize = 400_000;
/// The most segments with data in the chosen conversation.
const MOST_SEGMENTS: usize = 1_000_000;
/// How many other conversations a note names.
const MOST_LISTED: usize = 3;
/// A SYN that the capture has out of order lies at most an unscaled window before the first segment.
const FIRST_WINDOW: u32 = 1 << 16;

/// A conversation's endpoints, the lesser first. Arrays of two below are in this order.
type Ends = [SocketAddr; 2];

/// What is known of the start of one direction.
#[derive(Clone, Copy, Default)]
enum Origin {
    #[default]
    Unknown,
    /// The first sequence number that was seen, with no handshake.
    Midway(u32),
    /// The sequence number after the SYN, as the peer's SYN-ACK acknowledged it.
    SynAcked(u32),
    /// The sequence number after the SYN, from the SYN itself.
    Syn(u32),
}

impl Origin {
    fn start(self) -> Option<u32> {
        match self {
            Origin::Syn(start) | Origin::SynAcked(start) => Some(start),
            Origin::Unknown | Origin::Midway(_) => None,
        }
    }

    /// Whether a SYN whose data would begin at `start` can be this direction's.
    fn admits(self, start: u32) -> bool {
        match self {
            Origin::Unknown => true,
            Origin::Midway(seq) | Origin::SynAcked(seq) => seq.wrapping_sub(start) <= FIRST_WINDOW,
            Origin::Syn(known) => known == start,
        }
    }
}

/// The latest conversation between two endpoints.
#[derive(Clone, Copy, Default)]
struct State {
    origins: [Origin; 2],
    has_closed: [bool; 2],
    was_reset: bool,
    /// The end that opened the connection, if the handshake was captured.
    client: Option<u8>,
    /// Given with the first data.
    number: Option<u64>,
}

impl State {
    /// Takes a segment from the end `from`. A SYN that is not this conversation's begins another.
    fn update(&mut self, from: usize, segment: &Segment) {
        let (to, start) = (1 - from, segment.data_seq());
        if segment.has(RST) {
            (self.has_closed, self.was_reset) = ([true; 2], true);
            return;
        }
        if segment.has(SYN) {
            // A capture of two interfaces may have its second copy of a SYN after the first FINs.
            // Only after a reset may a new connection begin at the same number.
            let is_copy =
                !self.was_reset && matches!(self.origins[from], Origin::Syn(it) if it == start);
            if !is_copy && (self.has_closed == [true; 2] || !self.origins[from].admits(start)) {
                *self = State::default();
            }
            self.origins[from] = Origin::Syn(start);
            self.client.get_or_insert(if segment.ack.is_some() { to } else { from } as u8);
        }
        if matches!(self.origins[from], Origin::Unknown) {
            self.origins[from] = Origin::Midway(start);
        }
        match (segment.ack, self.origins[to]) {
            (Some(ack), Origin::Unknown | Origin::Midway(_)) if segment.has(SYN) => {
                self.origins[to] = Origin::SynAcked(ack);
            }
            (Some(ack), Origin::Unknown) => self.origins[to] = Origin::Midway(ack),
            _ => {}
        }
        self.has_closed[from] |= segment.has(FIN);
    }

    fn carries_data(&self, from: usize, segment: &Segment) -> bool {
        let is_first_byte = self.origins[from].start() == Some(segment.seq);
        let has_data = segment.len > 0 && (is_first_byte || !segment.may_be_keep_alive());
        !segment.has(RST) && (has_data || segment.is_fragment)
    }
}

/// A conversation that carries data, as it stood at its latest segment.
struct Summary {
    ends: Ends,
    state: State,
    /// The end that sent the first data.
    first_speaker: usize,
}

impl Summary {
    /// Which end is the client and, where that is a guess, the reason for it.
    fn client(&self, wanted_port: Option<u16>) -> (usize, Option<&'static str>) {
        let ports = self.ends.map(|end| end.port());
        match (self.state.client, wanted_port) {
            (Some(client), _) => (client.into(), None),
            _ if ports[0] == ports[1] => (self.first_speaker, Some("it speaks first")),
            (_, Some(port)) => ((ports[0] == port).into(), Some("--port names the other end")),
            _ => ((ports[0] < ports[1]).into(), Some("it has the higher port")),
        }
    }

    /// `CLIENT to SERVER`.
    fn name(&self, wanted_port: Option<u16>) -> String {
        let (client, _) = self.client(wanted_port);
        format!("{} to {}", self.ends[client], self.ends[1 - client])
    }
}

/// The chosen conversation.
pub struct Conversation {
    summary: Summary,
    options: Options,
    first_packet: u64,
    streams: [Stream; 2],
}

impl Conversation {
    fn add(&mut self, from: usize, segment: &Segment) -> Result<(), Refusal> {
        let Segment { packet, len, .. } = segment;
        if segment.has(RST) {
            // A reset's data is a diagnostic, and its numbers may be those of any stray segment.
            return Ok(());
        }
        if segment.is_fragment {
            return Err(format!(
                "packet {packet} is an IP fragment, and fragments are not reassembled; capture \
                 where the conversation is not fragmented, or choose another with --conversation"
            ));
        }
        if segment.data.len() < *len {
            let kept = segment.data.len();
            return Err(format!(
                "packet {packet} holds only {kept} of its {len} bytes of data; {SNAP_ADVICE}"
            ));
        }
        let ack = segment.ack.map(|ack| self.streams[1 - from].acknowledge(ack, *packet));
        self.streams[from].add(segment, ack);
        if self.streams.iter().map(Stream::segments).sum::<usize>() > MOST_SEGMENTS {
            return Err(format!(
                "packet {packet} passes the limit of {MOST_SEGMENTS} segments with data in one \
                 conversation; keep its start with: editcap -r FILE SHORTER 1-LAST"
            ));
        }
        Ok(())
    }

    /// What the client sent, and what the server sent.
    pub fn reassemble(&self) -> Result<[Reassembled; 2], Refusal> {
        let (client, _) = self.summary.client(self.options.port);
        let direction = |end: usize, sender| {
            let start = self.summary.state.origins[end].start();
            self.streams[end].reassemble(start, &self.streams[1 - end], sender)
        };
        Ok([direction(client, "client")?, direction(1 - client, "server")?])
    }

    pub fn server(&self) -> SocketAddr {
        self.summary.ends[1 - self.summary.client(self.options.port).0]
    }

    /// Which conversation of the capture this is.
    pub fn title(&self) -> String {
        let (number, port) = (self.options.conversation.unwrap_or(1), self.options.port);
        let (name, first) = (self.summary.name(port), self.first_packet);
        format!("Conversation {number}{}: {name}, with data from packet {first}", on(port))
    }

    /// How the client was chosen, if the handshake does not tell.
    pub fn note_on_client(&self) -> Option<String> {
        let (client, reason) = self.summary.client(self.options.port);
        let advice = if self.options.port.is_none() { "; --port names the server's" } else { "" };
        Some(format!(
            "the capture starts after the handshake, so {} is taken for the client because {}{advice}",
            self.summary.ends[client], reason?
        ))
    }
}

/// Every conversation so far.
pub struct Conversations {
    options: Options,
    states: HashMap<Ends, State>,
    /// Whether some conversations were left out because `states` was full.
    has_overflowed: bool,
    with_data: u64,
    chosen: Option<Conversation>,
    /// The first few others that carry data, each as its number and its name.
    listed: Vec<String>,
}

impl Conversations {
    pub fn new(options: Options) -> Conversations {
        Conversations {
            options,
            states: HashMap::new(),
            has_overflowed: false,
            with_data: 0,
            chosen: None,
            listed: Vec::new(),
        }
    }

    /// Takes the next segment of the capture.
    pub fn add(&mut self, segment: &Segment) -> Result<(), Refusal> {
        let (&Segment { source, destination, packet, .. }, options) = (segment, self.options);
        if options.port.is_some_and(|port| port != source.port() && port != destination.port()) {
            return Ok(());
        }
        let ends = [source.min(destination), source.max(destination)];
        let from = usize::from(source != ends[0]);
        if self.states.len() == MOST_TRACKED && !self.states.contains_key(&ends) {
            self.has_overflowed = true;
            return self.chosen.as_ref().map(drop).ok_or_else(|| {
                format!(
                    "packet {packet} passes the limit of {MOST_TRACKED} conversations before the \
                     chosen one; give --port, or {FILTER_ADVICE}"
                )
            });
        }
        let state = self.states.entry(ends).or_default();
        state.update(from, segment);
        let wanted = options.conversation.unwrap_or(1);
        if state.number.is_none() && state.carries_data(from, segment) {
            self.with_data += 1;
            state.number = Some(self.with_data);
            let summary = Summary { ends, state: *state, first_speaker: from };
            if self.with_data == wanted {
                let streams = Default::default();
                self.chosen =
                    Some(Conversation { summary, options, first_packet: packet, streams });
            } else if self.listed.len() < MOST_LISTED {
                self.listed.push(format!("{} is {}", self.with_data, summary.name(options.port)));
            }
        }
        let Some(chosen) = self.chosen.as_mut().filter(|_| state.number == Some(wanted)) else {
            return Ok(());
        };
        chosen.summary.state = *state;
        chosen.add(from, segment)
    }

    /// Whether no conversation carries data.
    pub fn is_empty(&self) -> bool {
        self.with_data == 0
    }

    /// Names some of the other conversations, if there are any and the user did not choose by number.
    pub fn note_on_others(&self) -> Option<String> {
        let bound = if self.has_overflowed { "at least " } else { "" };
        (self.with_data > 1 && self.options.conversation.is_none()).then(|| {
            format!(
                "took the first of {bound}{} conversations that carry data{} ({}); choose with \
                 --conversation N or --port PORT",
                self.with_data,
                on(self.options.port),
                self.listed.join(", ")
            )
        })
    }

    /// The chosen conversation, once all the capture's `packets` are read.
    pub fn into_chosen(self, packets: u64) -> Result<Conversation, Refusal> {
        let Options { port, conversation, .. } = self.options;
        let on_port = on(port);
        self.chosen.ok_or_else(|| match (self.with_data, port) {
            (0, None) => format!(
                "none of its {packets} packets carries TCP data; capture while the application \
                 talks, and outside any tunnel"
            ),
            (0, Some(_)) => format!(
                "none of its {packets} packets carries TCP data{on_port}; give another --port, or \
                 none"
            ),
            (last, _) => format!(
                "there is no conversation {}{on_port}; give --conversation from 1 to {last}",
                conversation.unwrap_or(1)
            ),
        })
    }
}

fn on(port: Option<u16>) -> String {
    port.map_or(String::new(), |port| format!(" on port {port}"))
}
