//! Fast Open (RFC 7413): data on a SYN, and an answer before the handshake ends.
//!
//! Cookies belong to addresses, so the layer below makes, checks and caches them.

use tidemark_wire::fast_open::{Cookie, KIND};
use tidemark_wire::tcp::{HEADER_LEN, OPTION_SPACE, Segment, Writer};

use crate::ecn::Marks;
use crate::send::path_mtu::MIN_MSS;
use crate::send::window::SendWindow;
use crate::{Connection, Context, Count, Origin, State, User};

/// What Fast Open has come to on a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FastOpen {
    /// It was not tried.
    Unused,
    /// Our SYN or SYN-ACK had the option, and no data on a SYN has been accepted.
    Offered,
    /// The SYN's data was accepted.
    Accepted,
}

impl Connection {
    /// What Fast Open has come to.
    #[inline]
    pub fn fast_open(&self) -> FastOpen {
        self.handshake.fast_open()
    }

    /// Puts `cookie` on the first SYN or SYN-ACK, which must not have left. A SYN with a cookie takes as
    /// much of what is queued as fits in `mss`, the segment size that the server last named.
    pub fn offer_fast_open(&mut self, cx: &mut Context, cookie: &Cookie, mss: Option<u16>) {
        if !self.state().is_opening() || self.handshake.copies_sent() > 0 {
            return;
        }
        self.extensions.attach(cx.pools, KIND, cookie.bytes());
        if self.state() == State::SynSent {
            let mss = mss.unwrap_or(self.sender.mss() as u16).max(MIN_MSS);
            self.peer_window = SendWindow::new(0, mss.min(self.handshake.link_mss()), 0);
        }
    }

    /// The cookie for the SYN or SYN-ACK that is about to be sent. One that would bring no data is left out.
    pub(super) fn cookie_to_send(&self, cx: &Context) -> Option<Cookie> {
        let cookie = Cookie::new(self.extensions.attached(cx.pools).get(2..)?)?;
        let is_useful = match self.state() {
            State::SynSent => cookie.is_request() || self.queue.len() > 0,
            _ => self.origin() == Origin::Passive,
        };
        is_useful.then_some(cookie)
    }

    /// Writes the option, if it fits (§4.2.2 step 1a).
    pub(super) fn write_cookie(&mut self, out: &mut Writer, cookie: &Cookie) {
        if out.header_len() + cookie.option_len() <= HEADER_LEN + OPTION_SPACE {
            out.fast_open(cookie);
            self.handshake.on_fast_open_offered();
        }
    }

    /// Writes the data of a SYN whose options are complete.
    pub(super) fn write_syn_data(&mut self, cx: &mut Context, out: &mut Writer, cookie: &Cookie) {
        if self.state() != State::SynSent || self.fast_open() != FastOpen::Offered {
            return;
        }
        if cookie.is_request() {
            return cx.stats.count(Count::FastOpenRequests);
        }
        let room = self.peer_window.size().saturating_sub((out.header_len() - HEADER_LEN) as u64);
        let len = self.queue.len().min(room);
        self.queue.write(0, len as usize, out);
        self.sender.state_mut().on_sent(len);
    }

    /// Takes what the peer's answer to our SYN says of the SYN's data: `ack` is its acknowledgment, if
    /// it has one. What is not acknowledged goes back to the queue, and leaves again at once.
    #[cold]
    pub(super) fn settle_syn_data(&mut self, cx: &mut Context, ack: Option<u32>) {
        // The option is for the first SYN alone, even one that a crossing SYN has kept from leaving.
        self.extensions.release(cx.pools);
        let first = self.sender.una() + 1;
        let (sent, acked) =
            (self.sender.nxt() - first, ack.map_or(0, |it| first.nearest(it) - first));
        self.sender.state_mut().rewind(first + acked);
        if acked > 0 {
            self.dequeue(cx, acked);
            self.handshake.on_fast_open_accepted();
            cx.stats.count(Count::FastOpenAccepted);
        } else if sent > 0 {
            cx.stats.count(Count::FastOpenDeclined);
        }
        cx.stats.add(Count::Retransmits, (acked < sent).into());
    }

    /// Takes the data of the SYN that [`Connection::on_first_syn`] was just given, and whose cookie was
    /// valid. The user hears of the connection now. Returns `false`, having done nothing, if the data
    /// does not fit the window.
    ///
    /// An answer may leave behind the SYN-ACK, unless a header extension is on offer: only the
    /// handshake's last ACK settles the form of the segments.
    pub fn accept_fast_open(
        &mut self,
        cx: &mut Context,
        syn: &Segment,
        user: &mut impl User,
    ) -> bool {
        if self.state() != State::SynReceived || !self.receiver.has_room_for(syn.payload.len()) {
            return false;
        }
        self.handshake.on_fast_open_accepted();
        cx.stats.count(Count::FastOpenAccepted);
        if self.extensions.is_plain() {
            self.sender.start_early(cx.config);
        }
        user.established(self, cx);
        if self.state() == State::SynReceived {
            // With no buffer for what is left unread, the SYN-ACK does not acknowledge it.
            let _ = self.deliver_in_order(cx, syn.payload, user);
            self.receiver.on_syn_data(cx.config);
        }
        true
    }

    /// Whether it is sending data behind a SYN-ACK that is not yet acknowledged.
    #[inline]
    pub(super) fn sends_early(&self) -> bool {
        self.handshake.has_syn_data()
            && self.state() == State::SynReceived
            && self.sender.has_started()
    }

    /// The sender's part of establishment, where it [has begun already](Connection::sends_early).
    #[cold]
    pub(super) fn end_early_sending(&mut self, cx: &Context, marks: Marks) {
        self.sender.on_early_syn_acked(cx, self.handshake.copies_sent(), marks);
    }
}
