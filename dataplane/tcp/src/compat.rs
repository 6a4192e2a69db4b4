//! Released names that [`Driver`](crate::Driver) and clearer words have replaced.

#![allow(deprecated)]

use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{Flags, Segment};

use crate::{
    Advice, Blocked, Config, Connection, Context, Instant, Link, Reply, SharedPathState, State,
    Turn, User, Want,
};

/// What the connections to one host know together.
#[deprecated(note = "use `SharedPathState`")]
pub type Kin = SharedPathState;

/// How a segment was taken.
#[deprecated(note = "`Driver::on_segment` returns a `Next`")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Taken {
    /// By the fast path, so [`Connection::on_continuation`] may take the next.
    Predicted,
    /// By the full checks, whatever they found.
    Checked,
    /// It belongs to no connection of ours, and this reset should answer it.
    Refused(Reply),
}

/// How far [`Connection::transmit`] got.
#[deprecated(note = "`Driver::transmit` returns a `Next`")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// All that may be sent now has been.
    Done,
    /// Its turn is over, and it has more to send.
    More,
}

/// Declares the methods that give a segment to the fast path if it meets a condition.
macro_rules! fast_path_if {
    ($($(#[$doc:meta])+ $name:ident: |$tcp:ident, $segment:ident| $condition:expr;)+) => {$(
        $(#[$doc])+
        /// To any other segment it does nothing, and returns `false`.
        #[deprecated(note = "use `Driver::on_segment`")]
        pub fn $name(
            &mut self,
            cx: &mut Context,
            segment: &Segment,
            arrived: Ecn,
            user: &mut impl User,
        ) -> bool {
            let ($tcp, $segment) = (&*self, segment);
            let is_taken = $condition && self.expects(segment, arrived);
            if is_taken && self.on_expected_segment(cx, (segment, segment), arrived, user).is_some() {
                self.take_held_fin(cx, user);
            }
            is_taken
        }
    )+};
}

fn is_closing(tcp: &Connection, segment: &Segment) -> bool {
    tcp.state() != State::Established || segment.header.flags.has(Flags::FIN)
}

impl Connection {
    fast_path_if! {
        /// Takes the next segment of an open connection.
        on_predicted: |tcp, segment| !is_closing(tcp, segment);
        /// Takes a segment whose header repeats that of the one just [`Taken::Predicted`].
        on_continuation: |tcp, segment| !is_closing(tcp, segment);
        /// Takes the next data of an open connection.
        on_exchange: |tcp, segment| !is_closing(tcp, segment) && !segment.payload.is_empty();
        /// Takes the next segment of a connection that is closing, or the next with a FIN.
        on_last_exchange: |tcp, segment| is_closing(tcp, segment);
    }

    /// Processes a segment. What it calls for is sent by the next [`Connection::transmit`].
    #[deprecated(note = "use `Driver::on_segment`")]
    pub fn on_segment(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) -> Taken {
        if self.on_predicted(cx, segment, arrived, user) {
            Taken::Predicted
        } else {
            self.on_unpredicted(cx, segment, arrived, user)
        }
    }

    /// As [`Connection::on_segment`], without the fast path.
    #[deprecated(note = "use `Driver::on_segment`, and `Config::fast_path`")]
    pub fn on_unpredicted(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) -> Taken {
        let is_refused =
            self.on_any_segment(cx, segment, arrived, user).is_err_and(|it| it.resets());
        Reply::reset(segment).filter(|_| is_refused).map_or(Taken::Checked, Taken::Refused)
    }

    /// Whether [`Connection::send_ack`] should be called before a packet marked `arrived` is processed.
    #[deprecated(note = "`Driver::on_segment` sends that ACK")]
    pub fn needs_ack_before(&self, cx: &Context, arrived: Ecn) -> bool {
        self.must_ack_before(cx.config, arrived)
    }

    /// Whether an ACK is due, now or after a delay.
    #[deprecated(note = "`Next` says what a connection wants")]
    pub fn owes_ack(&self) -> bool {
        self.has_ack_due()
    }

    /// Whether a SYN, the handshake's ACK, a probe or a reset is due.
    #[deprecated(note = "`Next` says what a connection wants")]
    pub fn owes_control(&self) -> bool {
        self.has_pending_control()
    }

    /// Whether the user has asked for any call, due or not.
    #[deprecated(note = "`Next` says what a connection wants")]
    pub fn is_waiting(&self) -> bool {
        self.has_pending_calls()
    }

    /// Whether [`Connection::notify`] has anything to tell.
    #[deprecated(note = "`Next` says what a connection wants")]
    pub fn has_notices(&self, config: &Config) -> bool {
        self.has_due_calls(config)
    }

    /// Whether the user waits for buffer memory. Until it is freed, call [`Connection::on_timer`] every
    /// few milliseconds.
    #[deprecated(note = "`Next::wake_at` allows for it")]
    pub fn is_starved(&self) -> bool {
        self.waits_for_memory()
    }

    /// Acts on every deadline that has passed. It does no harm to call it early.
    #[deprecated(note = "use `Driver::on_timer`")]
    pub fn on_timer(&mut self, cx: &mut Context) -> Advice {
        self.run_timers(cx)
    }

    /// Makes the calls that the user asked for. It belongs just before [`Connection::transmit`].
    #[deprecated(note = "`Driver::transmit` makes those calls")]
    pub fn notify(&mut self, cx: &mut Context, user: &mut impl User) {
        self.make_due_calls(cx, user);
    }

    /// Sends what is due. After [`Blocked`], call again when the link has room.
    #[deprecated(note = "use `Driver::transmit`")]
    pub fn transmit(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
    ) -> Result<Progress, Blocked> {
        let want = self.send_due(cx, link, Turn::Data)?;
        Ok(if want == Want::Nothing { Progress::Done } else { Progress::More })
    }

    /// Sends all that is queued, if that fits one segment and nothing is in flight. Returns a time
    /// before which that segment needs no timer; or `None`, having done nothing.
    #[deprecated(note = "use `Driver::transmit`")]
    pub fn transmit_predicted(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
    ) -> Result<Option<Instant>, Blocked> {
        let len = self.lone_segment(cx.now).filter(|_| !self.has_extension());
        len.map(|len| self.send_lone_segment(cx, link, len)).transpose()
    }

    /// Sends the SYN, the handshake's ACK, the probe or the reset that is due.
    #[deprecated(note = "use `Driver::transmit`")]
    pub fn send_owed(&mut self, cx: &mut Context, link: &mut impl Link) -> Result<(), Blocked> {
        self.send_pending_control(cx, link)
    }

    /// Sends a pure ACK.
    #[deprecated(note = "use `Driver::transmit`")]
    pub fn send_ack(&mut self, cx: &mut Context, link: &mut impl Link) -> Result<(), Blocked> {
        self.send_pure_ack(cx, link)
    }

    /// For a link that cannot reach the peer: a connection that has ended no longer waits to reset it.
    #[deprecated(note = "use `Driver::transmit` with `Turn::Unreachable`")]
    pub fn forgo_reset(&mut self) {
        self.give_up_reset();
    }
}
