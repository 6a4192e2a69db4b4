//! Opening a connection (RFC 9293 §3.5, §3.10.7.2 and §3.10.7.3).

use tidemark_wire::hint::unlikely;
use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{Flags, Header, Segment};

use super::fast_path::Mode;
use super::input::Rejection;
use super::lifecycle::Lifecycle;
use super::liveness::Liveness;
use super::pending::{PendingCalls, PendingControl};
use crate::ecn::{EcnState, FALL_BACK_AFTER, Marks};
use crate::extensions::Extensions;
use crate::options::timestamps::TimestampState;
use crate::recv::{AckDue, Receiver};
use crate::send::Sender;
use crate::send::path_mtu::MIN_MSS;
use crate::send::queue::SendQueue;
use crate::send::window::SendWindow;
use crate::seq::Seq;
use crate::{
    Blocked, CloseReason, Config, Connection, Context, Count, Discard, EcnMode, FastOpen, Link,
    Nagle, Offer, Origin, User,
};

/// What the layer below decides for a new connection.
#[derive(Clone, Copy, Debug)]
pub struct Opening {
    /// The initial sequence number (RFC 6528).
    pub iss: u32,
    /// What to add to the timestamp clock.
    pub timestamp_offset: u32,
    /// The MTU less the IP header and the fixed TCP header.
    pub link_mss: u16,
    /// The MSS of a peer that names none: 536 for IPv4 and 1,220 for IPv6 (RFC 9293 MUST-15).
    pub default_mss: u16,
}

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    struct Facts: u8 {
        /// The peer opened the connection.
        const PASSIVE = 1;
        /// Window scaling is offered or, once the peer's SYN has come, agreed.
        const SCALING = 1 << 1;
        /// The path is known to drop a SYN that offers ECN or an extension.
        const PLAIN_SYN = 1 << 2;
        const COMPLETE = 1 << 3;
        /// Our SYN or SYN-ACK has been sent, and has been sent again.
        const SENT = 1 << 4;
        const RESENT = 1 << 5;
        /// It had the Fast Open option.
        const COOKIE = 1 << 6;
        /// The data on the SYN, ours or the peer's, was accepted.
        const SYN_DATA = 1 << 7;
    }
}

#[repr(Rust, packed)]
pub(super) struct Handshake {
    link_mss: u16,
    facts: Facts,
    timeouts: u8,
}

impl Handshake {
    #[inline]
    pub fn origin(&self) -> Origin {
        if self.facts.contains(Facts::PASSIVE) { Origin::Passive } else { Origin::Active }
    }

    #[inline]
    pub fn link_mss(&self) -> u16 {
        self.link_mss
    }

    #[inline]
    pub fn scales_windows(&self) -> bool {
        self.facts.contains(Facts::SCALING)
    }

    #[inline]
    pub fn is_complete(&self) -> bool {
        self.facts.contains(Facts::COMPLETE)
    }

    /// How often our SYN or SYN-ACK has been sent, up to 2.
    #[inline]
    pub fn copies_sent(&self) -> u8 {
        u8::from(self.facts.contains(Facts::SENT)) + u8::from(self.facts.contains(Facts::RESENT))
    }

    #[inline]
    pub fn fast_open(&self) -> FastOpen {
        match self.facts {
            facts if !facts.intersects(Facts::COOKIE | Facts::SYN_DATA) => FastOpen::Unused,
            _ if self.has_syn_data() => FastOpen::Accepted,
            _ => FastOpen::Offered,
        }
    }

    /// Whether Fast Open is [`FastOpen::Accepted`].
    #[inline(always)]
    pub fn has_syn_data(&self) -> bool {
        self.facts.contains(Facts::SYN_DATA)
    }

    pub fn on_fast_open_offered(&mut self) {
        self.facts.insert(Facts::COOKIE);
    }

    pub fn on_fast_open_accepted(&mut self) {
        self.facts.insert(Facts::SYN_DATA);
    }

    pub fn timeouts(&self) -> u8 {
        self.timeouts
    }

    /// The timeouts that decide what a SYN offers: this handshake's, or an earlier connection's.
    #[inline]
    pub fn fallback_level(&self) -> u8 {
        if self.facts.contains(Facts::PLAIN_SYN) { FALL_BACK_AFTER } else { self.timeouts }
    }

    pub fn on_timeout(&mut self) {
        self.timeouts = self.timeouts.saturating_add(1);
    }
}

impl Connection {
    #[inline(always)]
    fn new(cx: &Context, opening: Opening, origin: Origin) -> Connection {
        let config = cx.config;
        let link_mss = config.mss.map_or(opening.link_mss, |cap| opening.link_mss.min(cap));
        let mut facts = Facts::empty();
        facts.set(Facts::PASSIVE, origin == Origin::Passive);
        facts.set(Facts::SCALING, config.window_scaling);
        Connection {
            mode: Mode::Opening,
            lifecycle: Lifecycle::START,
            handshake: Handshake { link_mss: link_mss.max(MIN_MSS), facts, timeouts: 0 },
            sender: Sender::new(cx, Seq::initial(opening.iss), opening.default_mss),
            queue: SendQueue::EMPTY,
            peer_window: SendWindow::default(),
            receiver: Receiver::default(),
            timestamps: TimestampState::new(opening.timestamp_offset, config.timestamps),
            ecn: EcnState::new(config),
            extensions: Extensions::new(config, opening.iss),
            liveness: Liveness::new(cx.now),
            control: PendingControl::SYN,
            calls: PendingCalls::empty(),
            nagle: if config.nagle { Nagle::On } else { Nagle::Off },
        }
    }

    /// An active open. Its SYN leaves in its first turn.
    #[inline(always)]
    pub fn connect(cx: &Context, opening: Opening) -> Connection {
        Connection::new(cx, opening, Origin::Active)
    }

    /// A passive open, for a SYN without ACK or RST that came to a listening port. Unless
    /// [`Connection::accept_fast_open`] follows, data on the SYN is not acknowledged, so the peer sends
    /// it again once it has shown that it is there.
    #[inline]
    pub fn accept(cx: &Context, opening: Opening, syn: &Segment, arrived: Ecn) -> Connection {
        let mut connection = Connection::passive(cx, opening);
        connection.on_first_syn(cx, syn, arrived);
        connection
    }

    /// As [`Connection::accept`], for a caller that first puts the connection in its place, and then
    /// calls [`Connection::on_first_syn`].
    #[inline(always)]
    pub fn passive(cx: &Context, opening: Opening) -> Connection {
        Connection::new(cx, opening, Origin::Passive)
    }

    /// As [`Connection::accept`], only to send a cookie, which has no room to remember an extension.
    pub fn for_cookie(cx: &Context, opening: Opening, syn: &Segment, arrived: Ecn) -> Connection {
        let mut connection = Connection::new(cx, opening, Origin::Passive);
        connection.extensions.withdraw();
        connection.on_first_syn(cx, syn, arrived);
        connection
    }

    /// A passive open whose SYN-ACK was a cookie. Give it `ack`, the segment that brought the cookie
    /// back, next.
    pub fn from_cookie(cx: &Context, opening: Opening, offer: Offer, ack: &Segment) -> Connection {
        let mut connection =
            Connection::for_cookie(cx, opening, &offer.syn_before(ack), Ecn::NotEct);
        connection.ecn.syn_ack(cx.config, 0);
        connection.control.remove(PendingControl::SYN);
        connection
    }

    /// Takes the SYN that a [`Connection::passive`] was made for.
    #[inline(always)]
    pub fn on_first_syn(&mut self, cx: &Context, syn: &Segment, arrived: Ecn) {
        self.ecn.on_syn(cx.config, syn.header.flags, arrived);
        if !self.extensions.is_plain() {
            self.extensions.on_syn(cx.config, syn);
        }
        self.agree(cx, syn);
        self.lifecycle.on_syn();
        self.control.insert(PendingControl::SYN);
    }

    /// Takes the sequence number, window and options of the peer's SYN.
    #[inline(always)]
    fn agree(&mut self, cx: &Context, syn: &Segment) {
        let (header, options, handshake) = (&syn.header, &syn.options, &mut self.handshake);
        let peer_shift = options.window_scale.filter(|_| handshake.scales_windows());
        handshake.facts.set(Facts::SCALING, peer_shift.is_some());
        let most = self.extensions.max_shift();
        let shift = if peer_shift.is_some() { Receiver::shift_for(cx.config, most) } else { 0 };
        self.receiver.start(cx.config, Seq::initial(header.seq) + 1, shift);
        self.peer_window =
            SendWindow::new(header.seq, header.window, peer_shift.unwrap_or(0).min(most));
        self.timestamps.negotiate(options.timestamps);
        let default_mss = self.sender.mss() as u16;
        let mss = options.mss.unwrap_or(default_mss).max(MIN_MSS).min(handshake.link_mss);
        let sack = cx.config.sack && options.sack_permitted;
        self.sender.negotiate(mss - self.timestamps.option_len(), sack, self.ecn.mode());
    }

    /// Has the SYN offer neither ECN nor an extension.
    pub(crate) fn use_plain_syn(&mut self) {
        self.handshake.facts.insert(Facts::PLAIN_SYN);
    }

    /// Whether the handshake completed only after our SYN had stopped offering ECN and extensions.
    pub(crate) fn needed_plain_syn(&self, config: &Config) -> bool {
        self.origin() == Origin::Active
            && self.handshake.timeouts >= FALL_BACK_AFTER
            && (config.ecn != EcnMode::Off || config.extends_header())
            && self.ecn.mode() == EcnMode::Off
            && self.extensions.is_plain()
    }

    /// A path may drop whatever has an option that it does not know, so a SYN that keeps timing out
    /// stops offering extensions.
    #[inline]
    pub(super) fn offers_extensions(&self, config: &Config) -> bool {
        !self.extensions.is_plain()
            && (self.handshake.fallback_level() < FALL_BACK_AFTER || config.seq64_required)
    }

    /// Sends the SYN, or the SYN-ACK, of a connection without Fast Open.
    #[inline(always)]
    pub(super) fn send_plain_syn(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
    ) -> Result<(), Blocked> {
        self.emit_syn(cx, link, self.sender.una(), None)?;
        self.on_syn_sent(cx);
        Ok(())
    }

    /// The same for any connection. A retransmission has neither a cookie nor data (RFC 7413 §4.2.2).
    #[inline(never)]
    pub(super) fn send_syn(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
    ) -> Result<(), Blocked> {
        let cookie = self.cookie_to_send(cx).filter(|_| cx.config.fast_open);
        self.emit_syn(cx, link, self.iss(), cookie.as_ref())?;
        if cx.config.fast_open {
            self.extensions.release(cx.pools);
        }
        self.on_syn_sent(cx);
        Ok(())
    }

    #[inline(always)]
    fn on_syn_sent(&mut self, cx: &mut Context) {
        if unlikely(self.handshake.copies_sent() > 0) {
            cx.stats.count(Count::Retransmits);
            self.handshake.facts.insert(Facts::RESENT);
        }
        self.handshake.facts.insert(Facts::SENT);
        self.sender.on_syn_sent(cx.now);
        self.control.remove(PendingControl::SYN);
    }

    /// Whether the segment acknowledges our SYN. If it acknowledges anything else, it is answered with
    /// a reset.
    #[inline]
    pub(super) fn acknowledges_syn(&self, header: &Header) -> Result<bool, Rejection> {
        match header.flags.has(Flags::ACK) {
            true if (header.ack != self.sender.nxt().wire()
                && !self.is_partial_ack(header.ack))
                || (self.control.contains(PendingControl::SYN)
                    && self.handshake.copies_sent() == 0) =>
            {
                Err(Rejection::Reset(Discard::BadAck))
            }
            has_ack => Ok(has_ack),
        }
    }

    /// Whether `ack` covers our SYN, and only some of the data that Fast Open has sent with it.
    #[cold]
    fn is_partial_ack(&self, ack: u32) -> bool {
        let first = self.iss() + 1;
        u64::from(ack.wrapping_sub(first.wire())) < self.sender.nxt() - first
    }

    /// Our initial sequence number while the handshake lasts, and SND.UNA after it.
    #[inline]
    pub(super) fn iss(&self) -> Seq {
        self.sender.una() - u64::from(self.sends_early())
    }

    /// RFC 9293 §3.10.7.3.
    #[inline(always)]
    pub(super) fn on_segment_in_syn_sent(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) -> Result<(), Rejection> {
        let flags = segment.header.flags;
        let acknowledged = self.acknowledges_syn(&segment.header)?;
        if flags.has(Flags::RST) {
            if !acknowledged {
                return Err(Rejection::Drop(Discard::BadReset));
            }
            cx.stats.count(Count::ResetsReceived);
            self.end(CloseReason::Refused);
            return Ok(());
        }
        if !flags.has(Flags::SYN) {
            return Err(Rejection::Drop(Discard::BadSyn));
        }
        if unlikely(cx.config.fast_open) {
            self.settle_syn_data(&mut cx.reborrow(), acknowledged.then_some(segment.header.ack));
        }
        if !acknowledged {
            self.on_first_syn(cx, segment, arrived);
            return Ok(());
        }
        let marks = self.ecn.on_syn_ack(cx, segment, arrived, self.handshake.fallback_level());
        self.settle_by_syn_ack(cx, segment);
        self.agree(cx, segment);
        self.receiver.schedule_ack(AckDue::Soon);
        self.establish(cx, marks, PendingControl::HANDSHAKE_ACK, user)?;
        if segment.sequence_len() > 1 {
            self.take_text(cx, segment, self.receiver.nxt(), user)?;
        }
        Ok(())
    }

    /// In SYN-RECEIVED, the peer's SYN again: alone, or with the ACK that ends a simultaneous open
    /// (RFC 9293 figure 7, Appendix A.2).
    pub(super) fn on_syn_again(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) -> Result<(), Rejection> {
        let acknowledged = self.acknowledges_syn(&segment.header)?;
        let outcome = if acknowledged {
            self.ecn.on_crossing_syn_ack(cx, segment, arrived)
        } else {
            self.ecn.on_repeated_syn(cx, segment.header.flags, arrived)
        };
        if outcome.is_err() {
            self.fail(CloseReason::Reset);
            return Err(Rejection::Drop(Discard::BadSyn));
        }
        if acknowledged {
            self.receiver.schedule_ack(AckDue::Soon);
            self.settle_by_syn_ack(cx, segment);
            self.establish(cx, Marks::default(), PendingControl::HANDSHAKE_ACK, user)?;
        } else if self.receiver.may_answer_bad_segment(cx.now) {
            if !self.timestamps.is_old(segment.options.timestamps) {
                self.timestamps.record(segment.options.timestamps);
            }
            self.control.insert(PendingControl::SYN);
        } else {
            return Err(Rejection::Drop(Discard::RateLimited));
        }
        Ok(())
    }

    #[inline]
    fn settle_by_syn_ack(&mut self, cx: &Context, segment: &Segment) {
        if !self.extensions.is_plain() {
            self.extensions.on_syn_ack(cx.config, segment, self.sender.nxt());
        }
    }

    /// Makes the sizes and shifts fit the extensions that were agreed.
    #[cold]
    fn adopt_extensions(&mut self, cx: &mut Context) -> Result<(), Rejection> {
        self.extensions.count(cx.config, cx.stats);
        if cx.config.seq64_required && !self.extensions.is_wide() {
            self.end(CloseReason::NoSeq64);
            return Err(Rejection::Reset(Discard::BadSyn));
        }
        self.receiver.limit_shift(self.extensions.max_shift());
        self.peer_window.limit_shift(self.extensions.max_shift());
        self.sender.reserve_options(self.extensions.option_len());
        Ok(())
    }

    #[inline]
    pub(super) fn establish(
        &mut self,
        cx: &mut Context,
        marks: Marks,
        control: PendingControl,
        user: &mut impl User,
    ) -> Result<(), Rejection> {
        if cx.config.extends_header() {
            self.adopt_extensions(cx)?;
        }
        // The user of a connection that came by Fast Open has heard of it already.
        let is_known = self.handshake.facts.contains(Facts::SYN_DATA | Facts::PASSIVE);
        if unlikely(is_known) && self.sends_early() {
            self.end_early_sending(&cx.reborrow(), marks);
        } else {
            self.sender.on_syn_acked(cx, self.handshake.copies_sent(), marks);
        }
        self.handshake.facts.insert(Facts::COMPLETE);
        self.liveness = Liveness::new(cx.now);
        self.lifecycle.on_syn_acked();
        self.control = control;
        cx.stats.count(Count::Opened);
        cx.stats.count(match self.ecn.mode() {
            EcnMode::Accurate => Count::EcnAccurate,
            EcnMode::Classic => Count::EcnClassic,
            EcnMode::Off => Count::EcnOff,
        });
        if !unlikely(is_known) {
            user.established(self, cx);
        }
        Ok(())
    }
}
