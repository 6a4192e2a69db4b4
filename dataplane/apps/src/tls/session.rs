//! One connection's TLS: records in, plaintext up, and records out.

use std::mem;

use tidemark_stack::{CloseReason, Conn};

use super::engine::{Engine, Progress};
use super::plaintext::{Plaintext, Queue, RECORD, TlsStream};
use super::{During, Upper, cause};
use crate::Counter;

const HEADER: usize = 5;
/// The longest that a record's body may be (RFC 5246 §6.2.3).
const LONGEST_BODY: usize = RECORD + 2048;
const ALERT: u8 = 21;
/// Room for a record's header, nonce and tag, and for key updates ahead of it.
const OVERHEAD: usize = 128;
/// The most bytes of a handshake that wait for its next step. The rest stays with TCP.
const MOST_WAITING: usize = 128 << 10;
/// The most records that one call seals, so that a stream holds up no other connection.
const SEAL_BURST: usize = 8;
const MOST_SPARES: usize = 64;

/// What a server tells a client that speaks plain HTTP.
const USE_HTTPS: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Length: 43\r\n\r\n\
    This port speaks HTTPS, and not plain HTTP\n";

/// Memory that a worker lends to the session that it is visiting, so that an idle one holds none.
#[derive(Default)]
pub(super) struct Buffers {
    records: Vec<Vec<u8>>,
    queues: Vec<Queue>,
    gathered: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The handshake needs more from the peer.
    Listening,
    /// It has a step to take, and has yet to ask for its turn.
    Due,
    Waiting,
    /// The handshake is done, and the peer has sent no plaintext yet.
    Secured,
    Open,
    /// All that arrives is dropped.
    Failed,
}

pub(super) struct Session {
    engine: Engine,
    phase: Phase,
    /// What rustls has not finished with: whole records up to `framed`, and then part of one.
    records: Vec<u8>,
    framed: usize,
    /// Plaintext that the protocol has left unread.
    unread: Vec<u8>,
    plaintext: Plaintext,
    /// Handshake messages and alerts that TCP has had no room for.
    control: Vec<u8>,
    /// The bytes that it has of the worker's buffer budget.
    charged: usize,
    /// The peer has closed, and whether the protocol has heard.
    has_peer_closed: bool,
    has_told_close: bool,
    has_sent_close: bool,
    /// Why it reset the connection, at a time when it could not tell the protocol.
    untold: Option<(Counter, During)>,
}

impl Session {
    pub(super) fn new(engine: Engine) -> Session {
        Session {
            phase: if engine.is_server() { Phase::Listening } else { Phase::Due },
            engine,
            records: Vec::new(),
            framed: 0,
            unread: Vec::new(),
            plaintext: Plaintext::default(),
            control: Vec::new(),
            charged: 0,
            has_peer_closed: false,
            has_told_close: false,
            has_sent_close: false,
            untold: None,
        }
    }

    pub(super) fn is_handshaking(&self) -> bool {
        matches!(self.phase, Phase::Listening | Phase::Due | Phase::Waiting)
    }

    fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Secured | Phase::Open)
    }

    pub(super) fn stream<'a, T>(&'a mut self, conn: &'a mut Conn<T>) -> TlsStream<'a, T> {
        TlsStream { conn: conn.reborrow(), plaintext: &mut self.plaintext }
    }

    /// Moves bytes from `input` up to the end of one record. Returns its type once it is whole.
    #[inline]
    fn take_record(&mut self, input: &mut &[u8]) -> Result<Option<u8>, Counter> {
        let mut fill = |records: &mut Vec<u8>, len: usize| {
            let missing = len.saturating_sub(records.len());
            records
                .extend_from_slice(input.split_off(..missing.min(input.len())).unwrap_or_default());
        };
        fill(&mut self.records, self.framed + HEADER);
        let (kind, len) = match self.records[self.framed..] {
            [kind @ 20..=23, 3, _, high, low, ..] => {
                (kind, usize::from(u16::from_be_bytes([high, low])))
            }
            [] | [20..=23] | [20..=23, 3, ..] => return Ok(None),
            _ if self.framed == 0 && self.is_handshaking() => return Err(Counter::TlsNotTls),
            _ => return Err(Counter::TlsProtocol),
        };
        if len > LONGEST_BODY {
            return Err(Counter::TlsProtocol);
        }
        let end = self.framed + HEADER + len;
        self.records.reserve(end - self.records.len());
        fill(&mut self.records, end);
        if self.records.len() < end {
            return Ok(None);
        }
        self.framed = end;
        Ok(Some(kind))
    }

    /// Returns how many of the bytes it consumed.
    #[inline]
    pub(super) fn on_data<T>(
        &mut self,
        conn: &mut Conn<T>,
        bytes: &[u8],
        upper: &mut impl Upper<T>,
    ) -> usize {
        let mut input = bytes;
        if !self.unread.is_empty() {
            self.offer_unread(conn, upper);
        }
        while !input.is_empty() && self.unread.is_empty() {
            if self.phase == Phase::Failed || self.has_peer_closed || self.plaintext.is_aborted {
                return bytes.len();
            }
            if self.framed > MOST_WAITING && self.phase != Phase::Listening && self.is_handshaking()
            {
                break;
            }
            match self.take_record(&mut input) {
                Ok(None) => {}
                Ok(Some(_)) if self.is_open() => self.process(conn, upper),
                // A reset may be close behind an alert, which says why.
                Ok(Some(ALERT)) if self.phase == Phase::Listening && self.engine.has_started() => {
                    self.process(conn, upper)
                }
                Ok(Some(_)) if self.phase == Phase::Listening => self.phase = Phase::Due,
                Ok(Some(_)) => {}
                Err(cause) => self.fail(conn, cause, upper),
            }
        }
        bytes.len() - input.len()
    }

    /// Takes the handshake as far as it can go.
    pub(super) fn step<T>(&mut self, conn: &mut Conn<T>, upper: &mut impl Upper<T>) {
        if self.phase != Phase::Waiting || self.plaintext.is_closed {
            return;
        }
        self.phase = Phase::Listening;
        match self.engine.start() {
            Ok(()) => self.process(conn, upper),
            Err(error) => self.fail(conn, cause::of(&error), upper),
        }
        conn.resume();
    }

    /// Has rustls act on the whole records.
    #[inline]
    fn process<T>(&mut self, conn: &mut Conn<T>, upper: &mut impl Upper<T>) {
        let was_handshaking = self.is_handshaking();
        loop {
            let Session { engine, records, framed, control, unread, plaintext, phase, .. } = self;
            let mut deliver = |mut bytes: &[u8]| {
                // What comes with the end of the handshake waits until the protocol has heard of that.
                if !was_handshaking && unread.is_empty() && !bytes.is_empty() {
                    *phase = Phase::Open;
                    let stream = &mut TlsStream { conn: conn.reborrow(), plaintext };
                    bytes = &bytes[upper.on_data(stream, bytes).min(bytes.len())..];
                }
                unread.extend_from_slice(bytes);
            };
            let (used, progress) = engine.advance(&mut records[..*framed], control, &mut deliver);
            records.drain(..used);
            *framed -= used;
            match progress {
                Ok(Progress::Some) => continue,
                Ok(Progress::Blocked) => {}
                Ok(Progress::PeerClosed) => self.has_peer_closed = true,
                Err(error) => return self.fail(conn, cause::of(&error), upper),
            }
            break;
        }
        if was_handshaking && let Some(agreed) = self.engine.agreed() {
            self.phase = Phase::Secured;
            upper.on_secured(&mut self.stream(conn), agreed);
            self.offer_unread(conn, upper);
        }
        self.tell_close(conn, upper);
    }

    pub(super) fn offer_unread<T>(&mut self, conn: &mut Conn<T>, upper: &mut impl Upper<T>) {
        if self.unread.is_empty() || !self.is_open() || self.plaintext.is_aborted {
            return;
        }
        self.phase = Phase::Open;
        let stream = &mut TlsStream { conn: conn.reborrow(), plaintext: &mut self.plaintext };
        let consumed = upper.on_data(stream, &self.unread).min(self.unread.len());
        self.unread.drain(..consumed);
        if self.unread.is_empty() {
            self.unread = Vec::new();
            conn.resume();
            self.tell_close(conn, upper);
        }
    }

    /// TCP's FIN has come. It counts as close_notify does, since many peers send none, unless it
    /// cuts a record short.
    pub(super) fn on_finished<T>(&mut self, conn: &mut Conn<T>, upper: &mut impl Upper<T>) {
        if self.is_open() && !self.has_peer_closed && self.records.len() > self.framed {
            return self.fail(conn, Counter::TlsProtocol, upper);
        }
        self.has_peer_closed = true;
        self.tell_close(conn, upper);
    }

    #[inline]
    fn tell_close<T>(&mut self, conn: &mut Conn<T>, upper: &mut impl Upper<T>) {
        if !self.has_peer_closed || self.has_told_close {
            return;
        }
        if self.phase == Phase::Listening {
            self.fail(conn, Counter::TlsClosed, upper);
        } else if self.is_open() && self.unread.is_empty() {
            self.has_told_close = true;
            upper.on_finished(&mut self.stream(conn));
        }
    }

    pub(super) fn on_writable<T>(
        &mut self,
        conn: &mut Conn<T>,
        buffers: &mut Buffers,
        upper: &mut impl Upper<T>,
    ) {
        self.flush(conn, buffers);
        if self.is_open()
            && self.plaintext.queue.is_empty()
            && mem::take(&mut self.plaintext.wants_writable)
        {
            upper.on_writable(&mut self.stream(conn));
            self.offer_unread(conn, upper);
        }
    }

    /// Sends the peer what tells it why, and closes.
    #[cold]
    fn fail<T>(&mut self, conn: &mut Conn<T>, cause: Counter, upper: &mut impl Upper<T>) {
        while self.engine.has_output()
            && self
                .engine
                .advance(&mut self.records[..self.framed], &mut self.control, &mut |_| {})
                .1
                .is_ok()
        {}
        let is_http = self.records.first().is_some_and(u8::is_ascii_uppercase);
        if cause == Counter::TlsNotTls && is_http && self.engine.is_server() {
            self.control.extend_from_slice(USE_HTTPS);
        }
        let during = match self.phase {
            Phase::Secured if cause == Counter::TlsCertificateRefused => During::Verdict,
            Phase::Secured | Phase::Open => During::Data,
            _ => During::Handshake,
        };
        (self.phase, self.framed, self.has_sent_close) = (Phase::Failed, 0, true);
        (self.records, self.unread) = (Vec::new(), Vec::new());
        self.plaintext = Plaintext { is_closed: true, ..Plaintext::default() };
        conn.resume();
        upper.on_failed(conn, cause, during);
    }

    /// Gives TCP as much as it has room for, and asks to be called for the rest.
    #[inline]
    pub(super) fn flush<T>(&mut self, conn: &mut Conn<T>, buffers: &mut Buffers) {
        if self.plaintext.is_aborted || !self.send_control(conn) {
            return;
        }
        let Session { engine, records, framed, plaintext: Plaintext { queue, .. }, .. } = self;
        for burst in 0.. {
            if queue.is_empty() {
                break;
            }
            if burst == SEAL_BURST || conn.room() == 0 {
                return conn.notify_writable();
            }
            let (plain, mut sealed) = (queue.peek(&mut buffers.gathered), None);
            let len = plain.len();
            let has_room = conn.send_with(len + OVERHEAD, |out| {
                sealed = engine.seal(&mut records[..*framed], Some(plain), out);
                sealed.unwrap_or(0)
            });
            match (has_room, sealed) {
                (false, _) => return,
                (true, None) => return self.reset(conn, Counter::TlsProtocol),
                (true, Some(_)) => queue.consume(len),
            }
        }
        if self.plaintext.is_closed {
            self.close(conn);
        } else if self.plaintext.wants_writable {
            conn.notify_writable();
        }
    }

    /// Returns whether all of it has gone.
    #[inline]
    fn send_control<T>(&mut self, conn: &mut Conn<T>) -> bool {
        if !self.control.is_empty() {
            let sent = conn.send(&self.control);
            self.control = self.control.split_off(sent);
        }
        self.control.is_empty()
    }

    fn close<T>(&mut self, conn: &mut Conn<T>) {
        if !mem::replace(&mut self.has_sent_close, true) && self.is_open() {
            let mut alert = [0; OVERHEAD];
            let len = self.engine.seal(&mut self.records[..self.framed], None, &mut alert);
            self.control.extend_from_slice(&alert[..len.unwrap_or(0)]);
        }
        if self.send_control(conn) {
            conn.close();
        }
    }

    pub(super) fn is_closed_both_ways(&self) -> bool {
        self.has_peer_closed && self.has_sent_close
    }

    #[cold]
    fn reset<T>(&mut self, conn: &mut Conn<T>, cause: Counter) {
        let during = if self.is_handshaking() { During::Handshake } else { During::Data };
        (self.phase, self.untold) = (Phase::Failed, Some((cause, during)));
        self.plaintext = Plaintext::aborted();
        conn.abort();
    }

    #[inline]
    pub(super) fn borrow_buffers(&mut self, buffers: &mut Buffers) {
        if self.records.capacity() == 0 {
            self.records = buffers.records.pop().unwrap_or_default();
        }
        if self.plaintext.queue.capacity() == 0 {
            self.plaintext.queue = buffers.queues.pop().unwrap_or_default();
        }
    }

    #[inline]
    pub(super) fn return_buffers(&mut self, buffers: &mut Buffers) {
        if self.records.is_empty() {
            keep_spare(&mut buffers.records, mem::take(&mut self.records));
        }
        if self.plaintext.queue.is_empty() {
            keep_spare(&mut buffers.queues, mem::take(&mut self.plaintext.queue));
        }
    }

    /// Counts what it holds against the worker's buffer budget. Past that, the connection is reset.
    #[inline]
    pub(super) fn charge<T>(&mut self, conn: &mut Conn<T>) {
        let bytes = [&self.records, &self.unread, &self.control].map(Vec::capacity);
        let held = bytes.iter().sum::<usize>() + self.plaintext.queue.capacity();
        if held == self.charged {
            return;
        }
        if conn.set_held(self.charged, held) {
            self.charged = held;
        } else if self.untold.is_none() {
            self.reset(conn, Counter::TlsNoBuffer);
        }
    }

    /// If the handshake has just come to need a step: whether that is its first.
    #[inline]
    pub(super) fn take_step_request(&mut self) -> Option<bool> {
        (self.phase == Phase::Due).then(|| {
            self.phase = Phase::Waiting;
            !self.engine.has_started()
        })
    }

    /// Whether the protocol has just asked for plaintext that it left unread.
    #[inline]
    pub(super) fn take_resume_request<T>(&mut self, conn: &mut Conn<T>) -> bool {
        let is_wanted = mem::take(&mut self.plaintext.wants_resume);
        if is_wanted {
            conn.resume();
        }
        is_wanted && !self.unread.is_empty()
    }

    /// Gives back its part of the budget. Returns the failure that the protocol has yet to hear of, if any.
    pub(super) fn end<T>(
        self,
        conn: &mut Conn<T>,
        reason: CloseReason,
    ) -> Option<(Counter, During)> {
        conn.set_held(self.charged, 0);
        let is_ours = reason == CloseReason::Aborted || self.plaintext.is_closed;
        self.untold
            .or((self.is_handshaking() && !is_ours)
                .then_some((Counter::TlsClosed, During::Handshake)))
    }
}

#[inline]
fn keep_spare<T>(spares: &mut Vec<T>, spare: T) {
    if spares.len() < MOST_SPARES {
        spares.push(spare);
    }
}
