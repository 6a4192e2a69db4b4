//! Counts requests and their waits from the frames at a load's port, with none of the load's code.

use std::collections::{HashMap, VecDeque};

use tidemark_tcp::{Instant, Span};

use super::lab::{DELAY, DURATION, START, STEP};

const FIN: u8 = 1;
const SYN: u8 = 2;
const RST: u8 = 4;
const ACK: u8 = 16;
/// No wait that is shorter than this is a stall.
const LEAST_STALL: Span = Span::from_millis(500);
const MARGIN: Span = Span::from_millis(20);

/// What a request is, on the wire.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    /// A segment of data, and the segment that answers it.
    Exchanges,
    /// The same, but it begins with a SYN.
    OneShot,
    /// A connection that sends this many bytes, and is closed by both ends.
    Upload(u32),
    /// A connection that receives this many bytes.
    Download(u32),
    /// There is none, but data should keep moving.
    Endless,
    Idle,
}

#[derive(Clone, Copy, PartialEq)]
enum End {
    Answered(Instant),
    /// By the server.
    Reset,
    /// By the load.
    Abandoned(Instant),
}

struct Request {
    sent: Instant,
    end: Option<End>,
    /// Whether it is a GET on a kept-alive connection, which is sent once more after a reset.
    may_retry: bool,
}

#[derive(Clone, Copy)]
struct Connection {
    opened: Instant,
    initial_seq: u32,
    /// The bytes sent, those acknowledged, and those received in order.
    sent: u32,
    acknowledged: u32,
    received: u32,
    peer_seq: Option<u32>,
    /// When the peer last sent or acknowledged something new.
    progress: Instant,
    /// Its index among the requests, while one is in flight.
    request: Option<usize>,
    /// Whether the load has no more use for it.
    is_retired: bool,
    is_gone: bool,
}

struct Segment {
    seq: u32,
    ack: u32,
    flags: u8,
    len: u32,
}

/// The segment in an IPv4 `frame`, and the port that is `at` this offset of its header.
fn parse(frame: &[u8], at: usize) -> Option<(u16, Segment)> {
    let tcp = frame.get(34..).filter(|_| frame[12..14] == [8, 0] && frame[23] == 6)?;
    let word = |at: usize| u32::from_be_bytes(tcp[at..at + 4].try_into().unwrap());
    let len =
        u32::from(u16::from_be_bytes([frame[16], frame[17]])) - 20 - u32::from(tcp[12] >> 4) * 4;
    Some(((word(at) >> 16) as u16, Segment { seq: word(4), ack: word(8), flags: tcp[13], len }))
}

pub struct Witness {
    shape: Shape,
    /// When the load resets what is left.
    drained: Instant,
    timeout: Span,
    by_port: HashMap<u16, Connection>,
    /// In the order in which they were sent.
    requests: Vec<Request>,
    /// Those of them that wait for a new connection.
    retries: VecDeque<usize>,
    /// For each handshake that is no request, when it began and when it ended.
    handshakes: Vec<(Instant, Option<Instant>)>,
    first_handshake: Option<Instant>,
    /// The connections that the server reset while the load had a use for them.
    resets: u64,
    /// The longest that a transfer had stood still when the load gave it up.
    standstill: Span,
    /// The longest time between two signs of progress on a connection.
    slowest: Span,
}

/// What the results should hold.
pub struct Count {
    pub due: u64,
    pub completed: u64,
    pub unsent: u64,
    /// `None` where a wait is too near the length of a stall to tell.
    pub has_errors: Option<bool>,
    waits: Vec<Span>,
}

impl Count {
    /// The wait that this share of the requests did not exceed.
    pub fn wait(&self, share: f64) -> Span {
        self.waits[(share * self.waits.len() as f64).ceil() as usize - 1]
    }
}

impl Witness {
    pub fn new(shape: Shape, drained: Instant, timeout: Span) -> Witness {
        let (by_port, requests, handshakes, first_handshake, resets) = Default::default();
        let (standstill, slowest) = Default::default();
        Witness {
            shape,
            drained,
            timeout,
            by_port,
            requests,
            retries: VecDeque::new(),
            handshakes,
            first_handshake,
            resets,
            standstill,
            slowest,
        }
    }

    fn is_exchange(&self) -> bool {
        matches!(self.shape, Shape::Exchanges | Shape::OneShot)
    }

    fn begin(&mut self, connection: &mut Connection, sent: Instant) {
        connection.request = Some(self.requests.len());
        self.requests.push(Request { sent, end: None, may_retry: false });
    }

    fn begin_exchange(&mut self, connection: &mut Connection, sent: Instant, is_get: bool) {
        let is_new = connection.received == 0;
        connection.request = is_new.then(|| self.retries.pop_front()).flatten();
        if connection.request.is_none() {
            self.begin(connection, sent);
        }
        self.requests[connection.request.unwrap()] =
            Request { sent, end: None, may_retry: is_get && !is_new };
    }

    fn on_reset(&mut self, connection: &mut Connection, now: Instant) {
        if let Some(index) = connection.request.filter(|index| self.requests[*index].may_retry) {
            self.retries.push_back(index);
            return self.end(connection, End::Abandoned(now.max(START + DURATION)));
        }
        // A refused connection takes a request with it, if one was waiting for it.
        if connection.peer_seq.is_none() && now <= START + DURATION {
            connection.request = connection.request.or_else(|| self.retries.pop_front());
        }
        // A stream's work ends with the window, though its FIN may still wait behind its data.
        let is_over = self.shape == Shape::Endless && now > START + DURATION;
        self.resets += u64::from(!connection.is_retired && !is_over);
        self.end(connection, End::Reset);
    }

    fn end(&mut self, connection: &mut Connection, end: End) {
        if let Some(index) = connection.request.take() {
            self.requests[index].end = Some(end);
        }
    }

    fn end_handshake(&mut self, connection: &Connection, now: Instant) {
        let waiting = self.handshakes.iter_mut().find(|it| **it == (connection.opened, None));
        waiting.into_iter().for_each(|handshake| handshake.1 = Some(now));
    }

    pub fn on_sent(&mut self, now: Instant, frame: &[u8]) {
        let Some((port, Segment { seq, flags, len, .. })) = parse(frame, 0) else { return };
        let known = self.by_port.get(&port).copied();
        let mut connection = match known.filter(|it| flags & SYN == 0 || it.initial_seq == seq) {
            Some(connection) if connection.is_gone => return,
            Some(connection) => connection,
            None => self.open(now, seq),
        };
        let sent = seq.wrapping_sub(connection.initial_seq).wrapping_add(len).wrapping_sub(1);
        if len > 0 && sent > connection.sent {
            connection.sent = sent;
            if self.shape == Shape::Exchanges {
                let is_get = frame[frame.len() - len as usize..].starts_with(b"GET ");
                self.begin_exchange(&mut connection, now, is_get);
            }
        }
        let is_finished_upload = flags & FIN != 0 && self.shape == Shape::Upload(connection.sent);
        if flags & (FIN | RST) != 0 && !is_finished_upload && !connection.is_retired {
            connection.is_retired = true;
            if connection.request.is_some() && !self.is_exchange() {
                self.standstill = self.standstill.max(now - connection.progress);
            }
            self.end(&mut connection, End::Abandoned(now));
        }
        connection.is_gone = flags & RST != 0;
        self.by_port.insert(port, connection);
    }

    fn open(&mut self, now: Instant, initial_seq: u32) -> Connection {
        let (sent, acknowledged, received, peer_seq, request, is_retired, is_gone) =
            Default::default();
        // The first connects are made at the start, and their SYNs wait for the ARP reply.
        let opened = if now <= START + DELAY * 2 + STEP { START } else { now };
        let progress = now;
        let mut connection = Connection {
            opened,
            initial_seq,
            sent,
            acknowledged,
            received,
            peer_seq,
            progress,
            request,
            is_retired,
            is_gone,
        };
        match self.shape {
            Shape::OneShot => self.begin(&mut connection, opened),
            _ => self.handshakes.push((opened, None)),
        }
        connection
    }

    pub fn on_received(&mut self, now: Instant, frame: &[u8]) {
        let Some((port, Segment { seq, ack, flags, len })) = parse(frame, 2) else { return };
        let Some(mut connection) = self.by_port.get(&port).copied().filter(|it| !it.is_gone) else {
            return;
        };
        let is_next = connection
            .peer_seq
            .is_some_and(|first| seq.wrapping_sub(first) == connection.received + 1);
        if connection.peer_seq.is_none() && now > connection.opened + self.timeout {
            connection.is_gone = true;
        } else if flags & RST != 0 && (is_next || connection.peer_seq.is_none()) {
            self.on_reset(&mut connection, now);
            connection.is_gone = true;
        } else if flags & SYN != 0 && connection.peer_seq.is_none() {
            connection.peer_seq = Some(seq);
            connection.progress = now;
            self.first_handshake.get_or_insert(now);
            self.end_handshake(&connection, now);
            if matches!(self.shape, Shape::Upload(_) | Shape::Download(_))
                && now <= START + DURATION
            {
                let opened = connection.opened;
                self.begin(&mut connection, opened);
            }
        } else if flags & ACK != 0 && is_next {
            let acknowledged = ack.wrapping_sub(connection.initial_seq) - 1;
            if (len > 0 || acknowledged > connection.acknowledged)
                && (now <= START + DURATION || self.shape != Shape::Endless)
            {
                self.slowest =
                    self.slowest.max(now - std::mem::replace(&mut connection.progress, now));
            }
            (connection.acknowledged, connection.received) =
                (acknowledged, connection.received + len);
            let is_answer = match self.shape {
                Shape::Upload(_) => flags & FIN != 0,
                Shape::Download(bytes) => connection.received >= bytes,
                _ => len > 0,
            };
            if is_answer {
                self.end(&mut connection, End::Answered(now));
                connection.is_retired |= !matches!(self.shape, Shape::Exchanges | Shape::Endless);
            }
        }
        self.by_port.insert(port, connection);
    }

    /// When each request fell due: by the schedule, or else when it was sent.
    fn due_times(&self, rate: Option<u32>) -> Vec<Instant> {
        let Some(rate) = rate else { return self.requests.iter().map(|it| it.sent).collect() };
        let first =
            if self.shape == Shape::OneShot { START } else { self.first_handshake.unwrap() };
        let times =
            (0..).map(|index| first + Span::from_nanos(index * 1_000_000_000 / u64::from(rate)));
        times.take_while(|due| *due < START + DURATION).collect()
    }

    pub fn count(&self, rate: Option<u32>) -> Count {
        let timeout = self.timeout;
        let (due_times, end) = (self.due_times(rate), START + DURATION);
        let (mut waits, mut completed, mut slowest) = (Vec::new(), 0, self.slowest);
        let (mut timeouts, mut longest_unanswered) = (0, Span::ZERO);
        for (Request { sent, end: outcome, .. }, &due) in self.requests.iter().zip(&due_times) {
            // A handshake is given up in silence.
            match outcome.unwrap_or(End::Abandoned((*sent + timeout).min(self.drained))) {
                End::Answered(at) => {
                    waits.push(at - due);
                    (completed, slowest) = (completed + 1, slowest.max(at - *sent));
                }
                End::Reset => {}
                End::Abandoned(at) => {
                    waits.push(at - due);
                    timeouts +=
                        u64::from(self.is_exchange() && at < self.drained && at - due >= timeout);
                    longest_unanswered = longest_unanswered.max(at - *sent);
                }
            }
        }
        let unsent = &due_times[self.requests.len()..];
        waits.extend(unsent.iter().map(|due| end - *due));
        waits.sort();
        Count {
            due: due_times.len() as u64,
            completed,
            unsent: unsent.len() as u64,
            has_errors: self.has_errors(timeouts, longest_unanswered, slowest, unsent),
            waits,
        }
    }

    fn has_errors(
        &self,
        timeouts: u64,
        unanswered: Span,
        slowest: Span,
        unsent: &[Instant],
    ) -> Option<bool> {
        let (end, timeout) = (START + DURATION, self.timeout);
        let handshakes = self
            .handshakes
            .iter()
            .map(|(began, ended)| (ended.unwrap_or(self.drained) - *began, ended.is_none()));
        let (mut has_errors, mut longest) = (self.resets + timeouts > 0, self.standstill);
        for (wait, is_unanswered) in handshakes {
            has_errors |= wait > timeout + MARGIN;
            longest = longest.max(if is_unanswered { wait } else { Span::ZERO });
        }
        if self.shape == Shape::Endless {
            longest = self.by_port.values().map(|it| end - it.progress).fold(longest, Span::max);
        }
        let certain = longest.max(if self.is_exchange() { unanswered } else { Span::ZERO });
        let possible =
            certain.max(unanswered).max(unsent.first().map_or(Span::ZERO, |due| end - *due));
        match () {
            () if has_errors || certain > LEAST_STALL.max(slowest * 2) + MARGIN => Some(true),
            () if possible + MARGIN < LEAST_STALL.min(timeout) => Some(false),
            () => None,
        }
    }
}
