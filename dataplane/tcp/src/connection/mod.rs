//! The connection, which composes the mechanisms in the folders beside this one.
//!
//! | file | job |
//! |---|---|
//! | `driver` | The three calls that drive a connection |
//! | `lifecycle` | Every transition of the state machine |
//! | `fast_path` | The segments that a healthy connection expects, in and out |
//! | `handshake` | Opening, and agreeing on options |
//! | `fast_open` | Data on a SYN, and an answer before the handshake ends |
//! | `input`, `delivery` | The checks of RFC 9293 §3.10.7.4: the header, then data and FIN |
//! | `output`, `burst` | What to send: ACKs, retransmissions, new data |
//! | `segment` | Building headers and options |
//! | `timers` | Deadlines, and what happens at each |
//! | `user` | The calls that the user makes |

mod burst;
mod delivery;
mod driver;
mod extended_input;
mod extended_output;
mod fast_open;
mod fast_path;
mod handshake;
mod info;
mod input;
mod invariants;
mod lifecycle;
mod liveness;
mod output;
mod pending;
mod segment;
mod timers;
mod user;

pub use driver::{Driver, Next, Turn, Want};
pub use extended_output::BadOption;
pub(crate) use extended_output::ExtendedLayout;
pub use fast_open::FastOpen;
pub use handshake::Opening;
pub use info::{Info, Phase};
pub use lifecycle::{CloseReason, Origin, State};
pub use timers::Advice;
pub use user::Nagle;

use crate::ecn::EcnState;
use crate::extensions::Extensions;
use crate::options::timestamps::TimestampState;
use crate::recv::{AckDue, Receiver};
use crate::send::Sender;
use crate::send::queue::SendQueue;
use crate::send::window::SendWindow;
use crate::{Context, Pools, TimeWait};
use fast_path::Mode;
use handshake::Handshake;
use lifecycle::Lifecycle;
use liveness::Liveness;
use pending::{PendingCalls, PendingControl};

/// One TCP connection.
///
/// 1. Make it with [`Connection::connect`] or [`Connection::passive`].
/// 2. Drive it through a [`Driver`], and do what each [`Next`] asks. After any call on the
///    connection itself, such as [`Connection::send`], give it a turn to transmit.
/// 3. On [`Want::Release`], take what [`Connection::time_wait`] leaves, and call
///    [`Connection::release`].
pub struct Connection {
    mode: Mode,
    lifecycle: Lifecycle,
    handshake: Handshake,
    sender: Sender,
    queue: SendQueue,
    peer_window: SendWindow,
    receiver: Receiver,
    timestamps: TimestampState,
    ecn: EcnState,
    extensions: Extensions,
    liveness: Liveness,
    control: PendingControl,
    calls: PendingCalls,
    nagle: Nagle,
}

// Ten million idle connections must fit in a few gigabytes, so the small parts are packed.
const _: () = assert!(size_of::<Connection>() <= 216);

impl Connection {
    /// Its state.
    #[inline(always)]
    pub fn state(&self) -> State {
        self.lifecycle.state()
    }

    /// Who opened it.
    #[inline]
    pub fn origin(&self) -> Origin {
        self.handshake.origin()
    }

    /// Whether its handshake completed, whatever has happened since.
    #[inline]
    pub fn was_established(&self) -> bool {
        self.handshake.is_complete()
    }

    /// Why it ended, once it has, with nothing left to send and nothing left for the user to read.
    #[inline(always)]
    pub fn outcome(&self) -> Option<CloseReason> {
        let is_silent = self.control.is_empty() && self.receiver.ack_due() == AckDue::No;
        self.lifecycle.outcome().filter(|_| is_silent)
    }

    pub(crate) fn has_extension(&self) -> bool {
        !self.extensions.is_plain()
    }

    /// Ends the connection without a word to the peer.
    fn end(&mut self, reason: CloseReason) {
        self.lifecycle.end(reason);
        (self.mode, self.control) = (Mode::General, PendingControl::empty());
        self.receiver.cancel_ack();
    }

    /// What must be remembered of it, if it is in TIME-WAIT.
    #[inline]
    pub fn time_wait(&mut self, &Context { now, config, .. }: &Context) -> Option<TimeWait> {
        (self.state() == State::TimeWait).then(|| {
            let (nxt, ace) = (self.sender.nxt(), self.ecn.flags(false));
            let mandatory = if self.extensions.is_plain() {
                Default::default()
            } else {
                self.extensions.mandatory_options(config, nxt, self.receiver.nxt())
            };
            TimeWait::new(now, nxt, &self.receiver, (self.timestamps, mandatory), ace)
        })
    }

    /// Gives every buffer back.
    #[inline(always)]
    pub fn release(&mut self, pools: &mut Pools) {
        self.sender.release(pools);
        self.queue.release(pools);
        self.receiver.release(pools);
        self.extensions.release(pools);
    }
}

/// The parts that connections to one host share (RFC 9040).
impl Connection {
    pub(crate) fn sender(&self) -> &Sender {
        &self.sender
    }

    pub(crate) fn sender_mut(&mut self) -> &mut Sender {
        &mut self.sender
    }

    pub(crate) fn ecn(&self) -> &EcnState {
        &self.ecn
    }

    #[cfg(test)]
    pub(crate) fn rcv_nxt(&self) -> crate::seq::Seq {
        self.receiver.nxt()
    }

    pub(crate) fn peer_window(&self) -> u64 {
        self.peer_window.size()
    }

    /// The path is known to drop segments that have the AccECN option.
    pub(crate) fn withhold_accecn_option(&mut self) {
        self.ecn.withhold_option();
    }
}
