//! TLS 1.2 and 1.3 through rustls, between TCP and a protocol.
//!
//! An app hands each of TCP's calls to [`Tls`], which makes the same calls on an [`Upper`] with
//! plaintext. Sessions live in a side table, so a plain connection is no larger for this.

mod cause;
mod config;
mod engine;
mod identity;
mod plaintext;
mod session;
mod tickets;
mod verify;

use std::collections::VecDeque;

use tidemark_stack::{CloseReason, Conn, ConnId, Instant, Span};

pub(crate) use self::config::{Acceptor, Connector};
pub use self::config::{ClientTls, ServerTls, TlsSettings, TlsVersion};
use self::engine::Engine;
pub use self::identity::{Identity, KeyKind};
pub(crate) use self::plaintext::TlsStream;
use self::session::{Buffers, Session};
use crate::Counter;
use crate::stream::{Stream, Transport};

/// What a handshake agreed.
#[derive(Clone, Copy)]
pub(crate) struct Agreed {
    pub(crate) is_resumed: bool,
    pub(crate) is_http2: bool,
}

/// The protocol above. Its calls are those of an `App`, once the handshake is done.
pub(crate) trait Upper<T> {
    fn on_secured(&mut self, stream: &mut impl Stream<T>, agreed: Agreed);

    /// TLS has failed, and is closing the connection. No other call follows.
    fn on_failed(&mut self, conn: &mut Conn<T>, cause: Counter, during: During);

    fn on_data(&mut self, stream: &mut impl Stream<T>, bytes: &[u8]) -> usize;

    fn on_finished(&mut self, stream: &mut impl Stream<T>);

    fn on_writable(&mut self, stream: &mut impl Stream<T>);
}

/// When TLS failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum During {
    Handshake,
    /// Under TLS 1.3, a client hears that its certificate was refused only once it has finished.
    Verdict,
    Data,
}

/// Whether `bytes` begins as a TLS handshake or alert does.
pub(crate) fn looks_like_tls(bytes: &[u8]) -> bool {
    matches!(bytes, [0x15 | 0x16, 3, 0..=4, ..])
}

/// The TLS of one worker.
#[derive(Default)]
pub(crate) struct Tls {
    /// By the index of the connection.
    sessions: Vec<Option<Box<Session>>>,
    buffers: Buffers,
    /// Handshakes with a step to take: those under way, and those yet to begin. Taking the first kind
    /// first means that an overloaded worker still finishes what it starts.
    waiting: [VecDeque<ConnId>; 2],
    /// Sessions whose protocol has asked to be offered its unread plaintext again.
    resumed: VecDeque<ConnId>,
    budget: Budget,
}

/// Shares a worker's time between handshakes and open sessions. A step of a handshake takes as long as
/// hundreds of records do, so a pass takes at most one, and while there are records they get as much
/// time as that step took.
#[derive(Default)]
struct Budget {
    /// The start of the last pass, if it took a step.
    stepped_at: Option<Instant>,
    rests_until: Instant,
    /// Whether this pass has brought data for a session that is open.
    has_records: bool,
}

impl Budget {
    fn allows_step(&mut self, now: Instant) -> bool {
        if let Some(began) = self.stepped_at.take() {
            self.rests_until = now + (now - began).min(LONGEST_REST);
        }
        !std::mem::take(&mut self.has_records) || now >= self.rests_until
    }
}

/// A pass that took longer was held up by something other than its handshake.
const LONGEST_REST: Span = Span::from_millis(10);
/// The most sessions that are offered their unread plaintext in one pass.
const RESUME_BURST: usize = 128;

/// What a worker is to do for a session, outside TCP's calls.
#[derive(Clone, Copy)]
pub(crate) enum Chore {
    Handshake,
    Resume,
}

impl Tls {
    pub(crate) fn has_session(&self, id: ConnId) -> bool {
        matches!(self.sessions.get(id.index()), Some(Some(_)))
    }

    /// Whether the connection's handshake has begun, and neither finished nor failed.
    pub(crate) fn is_handshaking(&self, id: ConnId) -> bool {
        matches!(self.sessions.get(id.index()), Some(Some(session)) if session.is_handshaking())
    }

    /// Puts TLS on a connection that has just opened.
    pub(crate) fn begin<T>(&mut self, conn: &mut Conn<T>, engine: Engine) {
        let index = conn.id().index();
        if self.sessions.len() <= index {
            self.sessions.resize_with(index + 1, || None);
        }
        self.sessions[index] = Some(Box::new(Session::new(engine)));
        self.visit(conn, |_, _, _| {});
    }

    /// Acts on the connection's session, sends what that has queued, and notes what it waits for.
    #[inline]
    fn visit<T, R: Default>(
        &mut self,
        conn: &mut Conn<T>,
        act: impl FnOnce(&mut Session, &mut Conn<T>, &mut Buffers) -> R,
    ) -> R {
        let Some(Some(session)) = self.sessions.get_mut(conn.id().index()) else {
            return R::default();
        };
        session.borrow_buffers(&mut self.buffers);
        let result = act(session, conn, &mut self.buffers);
        session.flush(conn, &mut self.buffers);
        session.return_buffers(&mut self.buffers);
        session.charge(conn);
        if let Some(is_first) = session.take_step_request() {
            self.waiting[usize::from(is_first)].push_back(conn.id());
        }
        if session.take_resume_request(conn) {
            self.resumed.push_back(conn.id());
        }
        result
    }

    /// Returns how many of the bytes it consumed.
    pub(crate) fn on_data<T>(
        &mut self,
        conn: &mut Conn<T>,
        bytes: &[u8],
        upper: &mut impl Upper<T>,
    ) -> usize {
        self.budget.has_records |= !self.is_handshaking(conn.id());
        self.visit(conn, |session, conn, _| session.on_data(conn, bytes, upper))
    }

    pub(crate) fn on_finished<T>(&mut self, conn: &mut Conn<T>, upper: &mut impl Upper<T>) {
        self.visit(conn, |session, conn, _| session.on_finished(conn, upper));
    }

    pub(crate) fn on_writable<T>(&mut self, conn: &mut Conn<T>, upper: &mut impl Upper<T>) {
        self.visit(conn, |session, conn, buffers| session.on_writable(conn, buffers, upper));
    }

    pub(crate) fn is_closed_both_ways(&self, id: ConnId) -> bool {
        matches!(self.sessions.get(id.index()), Some(Some(session)) if session.is_closed_both_ways())
    }

    /// Forgets the session of a connection that is gone for `reason`. If that is a failure of TLS
    /// that the protocol has yet to hear of, returns its cause.
    pub(crate) fn on_closed<T>(
        &mut self,
        conn: &mut Conn<T>,
        reason: CloseReason,
    ) -> Option<(Counter, During)> {
        self.sessions.get_mut(conn.id().index())?.take()?.end(conn, reason)
    }

    /// Calls `visit` with each session that is to be attended to in this pass, which should call
    /// [`Tls::attend`] and return whether the connection still exists.
    pub(crate) fn poll(
        &mut self,
        now: Instant,
        mut visit: impl FnMut(&mut Tls, ConnId, Chore) -> bool,
    ) {
        for _ in 0..self.resumed.len().min(RESUME_BURST) {
            let Some(id) = self.resumed.pop_front() else { break };
            visit(self, id, Chore::Resume);
        }
        if self.budget.allows_step(now) {
            while let Some(id) = self.waiting.iter_mut().find_map(VecDeque::pop_front) {
                if visit(self, id, Chore::Handshake) {
                    self.budget.stepped_at = Some(now);
                    break;
                }
            }
        }
    }

    /// When it next needs a pass.
    pub(crate) fn wake_at(&self, now: Instant) -> Instant {
        let is_idle = self.resumed.is_empty() && self.waiting.iter().all(VecDeque::is_empty);
        if is_idle { Instant::NEVER } else { now }
    }

    pub(crate) fn attend<T>(
        &mut self,
        conn: &mut Conn<T>,
        chore: Chore,
        upper: &mut impl Upper<T>,
    ) {
        self.visit(conn, |session, conn, _| match chore {
            Chore::Handshake => session.step(conn, upper),
            Chore::Resume => session.offer_unread(conn, upper),
        });
    }
}

impl<T: 'static> Transport<T> for Tls {
    type Stream<'a> = TlsStream<'a, T>;

    fn with<R: Default>(
        &mut self,
        conn: &mut Conn<T>,
        act: impl FnOnce(&mut TlsStream<T>) -> R,
    ) -> R {
        self.visit(conn, |session, conn, _| act(&mut session.stream(conn)))
    }
}
