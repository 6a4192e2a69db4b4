//! Opening a connection (RFC 9293 §3.5, §3.10.7.2 and §3.10.7.3).

use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{Flags, HEADER_LEN, Header, OPTION_SPACE, Segment};

use crate::close::{Fin, PeerFin};
use crate::connection::Waiting;
use crate::ecn::{FALL_BACK_AFTER, Marks, Signalling};
use crate::extensions::Extensions;
use crate::input::{Stop, Throttle};
use crate::output::Owed;
use crate::path_mtu::MIN_MSS;
use crate::receiver::{AckDue, Receiver};
use crate::send_queue::SendQueue;
use crate::send_window::{MAX_SHIFT, SendWindow};
use crate::sender::Sender;
use crate::seq::Seq;
use crate::timers::Liveness;
use crate::timestamps::Stamper;
use crate::{
    Blocked, CloseReason, Connection, Context, Count, Discard, EcnMode, Link, Nagle, Offer, Origin,
    State, User,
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

pub(crate) struct Handshake {
    link_mss: u16,
    origin: Origin,
    /// Whether window scaling is offered, or later, agreed.
    scaling: bool,
    copies_sent: u8,
    timeouts: u8,
    complete: bool,
    /// Whether the path is known to drop a SYN that offers ECN or an extension.
    bare: bool,
}

impl Handshake {
    #[inline]
    pub fn origin(&self) -> Origin {
        self.origin
    }

    #[inline]
    pub fn link_mss(&self) -> usize {
        self.link_mss.into()
    }

    #[inline]
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    #[inline]
    pub fn has_sent(&self) -> bool {
        self.copies_sent > 0
    }

    pub fn timeouts(&self) -> u8 {
        self.timeouts
    }

    pub fn offer_nothing(&mut self) {
        self.bare = true;
    }

    /// The timeouts that decide what a SYN offers: its own, or an earlier connection's.
    #[inline]
    fn setbacks(&self) -> u8 {
        if self.bare { FALL_BACK_AFTER } else { self.timeouts }
    }

    pub fn on_timeout(&mut self) {
        self.timeouts = self.timeouts.saturating_add(1);
    }
}

impl Connection {
    #[inline(always)]
    fn new(cx: &Context, opening: Opening, origin: Origin) -> Connection {
        let config = cx.config;
        Connection {
            state: State::SynSent,
            reason: CloseReason::Finished,
            handshake: Handshake {
                link_mss: config
                    .mss
                    .map_or(opening.link_mss, |cap| opening.link_mss.min(cap))
                    .max(MIN_MSS),

                origin,
                scaling: config.window_scaling,
                copies_sent: 0,
                timeouts: 0,
                complete: false,
                bare: false,
            },
            sender: Sender::new(cx, Seq::initial(opening.iss), opening.default_mss),
            queue: SendQueue::EMPTY,
            peer_window: SendWindow::default(),
            receiver: Receiver::default(),
            stamper: Stamper::new(opening.timestamp_offset, config.timestamps),
            ecn: Signalling::new(config),
            extensions: Extensions::new(config, opening.iss),
            liveness: Liveness::new(cx.now),
            challenges: Throttle::default(),
            fin: Fin::None,
            peer_fin: PeerFin::None,
            owed: Owed::Syn,

            nagle: if config.nagle { Nagle::On } else { Nagle::Off },
            waiting: Waiting::No,
            resuming: false,
        }
    }

    /// An active open. Its SYN leaves at the next [`Connection::transmit`].
    #[inline(always)]
    pub fn connect(cx: &Context, opening: Opening) -> Connection {
        Connection::new(cx, opening, Origin::Active)
    }

    /// A passive open, for a SYN without ACK or RST that came to a listening port. Data on the SYN is
    /// not acknowledged, so the peer sends it again once it has shown that it is there.
    #[inline]
    pub fn accept(cx: &Context, opening: Opening, syn: &Segment, arrived: Ecn) -> Connection {
        let mut connection = Connection::passive(cx, opening);
        connection.on_first_syn(cx, syn, arrived);
        connection
    }

    /// The first half of [`Connection::accept`], for a caller that puts the connection in its place
    /// before the second, [`Connection::on_first_syn`].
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
        connection.owed = Owed::Nothing;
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
        (self.state, self.owed) = (State::SynReceived, Owed::Syn);
    }

    /// Takes the sequence number, window and options of the peer's SYN.
    #[inline(always)]
    fn agree(&mut self, cx: &Context, syn: &Segment) {
        let (header, options, handshake) = (&syn.header, &syn.options, &mut self.handshake);
        let peer_shift = options.window_scale.filter(|_| handshake.scaling);
        handshake.scaling = peer_shift.is_some();
        let most = self.extensions.max_shift();
        let shift = if handshake.scaling { Receiver::shift_for(cx.config, most) } else { 0 };
        self.receiver = Receiver::new(cx.config, Seq::initial(header.seq) + 1, shift);
        self.peer_window =
            SendWindow::new(header.seq, header.window, peer_shift.unwrap_or(0).min(most));
        self.stamper.negotiate(options.timestamps);
        let default_mss = self.sender.path().size.get() as u16;
        let mss = options.mss.unwrap_or(default_mss).clamp(MIN_MSS, handshake.link_mss);
        let sack = cx.config.sack && options.sack_permitted;
        self.sender.negotiate(mss - self.stamper.option_len(), sack, self.ecn.mode());
    }

    /// Sends the SYN, or the SYN-ACK.
    #[inline]
    pub(crate) fn send_syn(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
    ) -> Result<(), Blocked> {
        let (config, timeouts) = (cx.config, self.handshake.setbacks());
        let answering = self.state == State::SynReceived;
        // A path may drop whatever has an option that it does not know.
        let offers =
            !self.extensions.is_plain() && (timeouts < FALL_BACK_AFTER || config.seq64_required);
        let (ace, codepoint) = if answering {
            self.ecn.syn_ack(config, timeouts)
        } else {
            self.ecn.syn(config, timeouts)
        };
        link.send(codepoint, |out| {
            out.mss(self.handshake.link_mss);
            match (
                if answering { self.sender.path().sack } else { config.sack },
                self.stamper.outgoing(cx.now),
            ) {
                (true, Some(stamps)) => out.sack_permitted_and_timestamps(stamps),
                (true, None) => out.sack_permitted(),
                (false, Some(stamps)) => out.timestamps(stamps),
                (false, None) => {}
            }
            if self.handshake.scaling {
                let most = if offers { self.extensions.max_shift() } else { MAX_SHIFT };
                out.window_scale(Receiver::shift_for(config, most));
            }
            if offers {
                let ack = answering.then(|| self.receiver.nxt());
                self.extensions.write_syn(out, config, self.sender.path().una, ack);
            }
            // It alone can wait for a later segment, so it is the one to leave out.
            if (1..=HEADER_LEN + OPTION_SPACE - out.header_len()).contains(&self.ecn.option_len()) {
                self.ecn.write_option(out);
            }
            Header {
                seq: self.sender.path().una.wire(),
                ack: self.receiver.nxt().wire(),
                flags: Flags::SYN | ace | if answering { Flags::ACK } else { Flags::NONE },
                window: Receiver::syn_window(config),
                urgent: 0,
            }
        })?;
        cx.stats.add(Count::Retransmits, self.handshake.has_sent().into());
        self.handshake.copies_sent = self.handshake.copies_sent.saturating_add(1);
        self.sender.on_syn_sent(cx.now);
        self.owed = Owed::Nothing;
        Ok(())
    }

    /// Whether the segment acknowledges our SYN. If it acknowledges anything else, it is answered with
    /// a reset.
    #[inline]
    pub(crate) fn acknowledges_syn(&self, header: &Header) -> Result<bool, Stop> {
        match header.flags.has(Flags::ACK) {
            true if header.ack != self.sender.path().nxt.wire()
                || (self.owed == Owed::Syn && !self.handshake.has_sent()) =>
            {
                Err(Stop::Reset(Discard::BadAck))
            }
            has_ack => Ok(has_ack),
        }
    }

    /// RFC 9293 §3.10.7.3.
    #[inline]
    pub(crate) fn on_segment_in_syn_sent(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) -> Result<(), Stop> {
        let flags = segment.header.flags;
        let acknowledged = self.acknowledges_syn(&segment.header)?;
        if flags.has(Flags::RST) {
            if !acknowledged {
                return Err(Stop::Drop(Discard::BadReset));
            }
            cx.stats.count(Count::ResetsReceived);
            self.end(CloseReason::Refused);
            return Ok(());
        }
        if !flags.has(Flags::SYN) {
            return Err(Stop::Drop(Discard::BadSyn));
        }
        if !acknowledged {
            self.on_first_syn(cx, segment, arrived);
            return Ok(());
        }
        let marks = self.ecn.on_syn_ack(cx, segment, arrived, self.handshake.setbacks());
        self.settle_by_syn_ack(cx, segment);
        self.agree(cx, segment);
        self.receiver.owe_ack(AckDue::Soon);
        self.establish(cx, marks, Owed::HandshakeAck, user)?;
        if segment.sequence_len() > 1 {
            self.take_text(cx, segment, self.receiver.nxt(), user)?;
        }
        Ok(())
    }

    /// In SYN-RECEIVED, the peer's SYN again: alone, or with the ACK that ends a simultaneous open
    /// (RFC 9293 figure 7, Appendix A.2).
    pub(crate) fn on_syn_again(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) -> Result<(), Stop> {
        let acknowledged = self.acknowledges_syn(&segment.header)?;
        let outcome = if acknowledged {
            self.ecn.on_crossing_syn_ack(cx, segment, arrived)
        } else {
            self.ecn.on_repeated_syn(cx, segment.header.flags, arrived)
        };
        if outcome.is_err() {
            self.fail(CloseReason::Reset);
            return Err(Stop::Drop(Discard::BadSyn));
        }
        if acknowledged {
            self.receiver.owe_ack(AckDue::Soon);
            self.settle_by_syn_ack(cx, segment);
            self.establish(cx, Marks::default(), Owed::HandshakeAck, user)?;
        } else if self.challenges.allows(cx.now) {
            if !self.stamper.is_old(segment.options.timestamps) {
                self.stamper.record(segment.options.timestamps);
            }
            self.owed = Owed::Syn;
        } else {
            return Err(Stop::Drop(Discard::RateLimited));
        }
        Ok(())
    }

    #[inline]
    fn settle_by_syn_ack(&mut self, cx: &Context, segment: &Segment) {
        if !self.extensions.is_plain() {
            self.extensions.on_syn_ack(cx.config, segment, self.sender.path().nxt);
        }
    }

    /// Makes the sizes and shifts fit the extensions that were agreed.
    #[cold]
    fn adopt_extensions(&mut self, cx: &mut Context) -> Result<(), Stop> {
        self.extensions.count(cx.config, cx.stats);
        if cx.config.seq64_required && !self.extensions.is_wide() {
            self.end(CloseReason::NoSeq64);
            return Err(Stop::Reset(Discard::BadSyn));
        }
        self.receiver.limit_shift(self.extensions.max_shift());
        self.peer_window.limit_shift(self.extensions.max_shift());
        self.sender.reserve_options(self.extensions.option_len());
        Ok(())
    }

    #[inline]
    pub(crate) fn establish(
        &mut self,
        cx: &mut Context,
        marks: Marks,
        owed: Owed,
        user: &mut impl User,
    ) -> Result<(), Stop> {
        if cx.config.extends_header() {
            self.adopt_extensions(cx)?;
        }
        self.sender.on_syn_acked(cx, self.handshake.copies_sent, marks);
        self.handshake.complete = true;
        self.liveness = Liveness::new(cx.now);
        self.state = if self.fin == Fin::None { State::Established } else { State::FinWait1 };
        self.owed = owed;
        cx.stats.count(Count::Opened);
        cx.stats.count(match self.ecn.mode() {
            EcnMode::Accurate => Count::EcnAccurate,
            EcnMode::Classic => Count::EcnClassic,
            EcnMode::Off => Count::EcnOff,
        });
        user.established(self, cx);
        Ok(())
    }
}
