//! The shortest ways in and out, for requests and responses: one segment each way, and nothing amiss.
//!
//! Each tests its conditions before it changes anything, and then takes only those steps of the general
//! code that still have work to do.

use tidemark_wire::hint::rarely;
use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{Flags, Header, Segment};

use crate::close::Fin;
use crate::ecn::{Cargo, Delivery, LONGEST_OPTION};
use crate::output::Owed;
use crate::rto::Rtt;
use crate::{Blocked, Connection, Context, Count, Instant, Link, State, User};

impl Connection {
    /// As [`Connection::on_segment`], for the next data when it acknowledges all that was sent and tells
    /// of no congestion. To any other segment it does nothing, and returns `false`. One that it takes
    /// needs no ACK before it, and counts as [`crate::Taken::Predicted`].
    #[inline(always)]
    pub fn on_exchange(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) -> bool {
        let is_expected = !rarely(self.state != State::Established)
            && !rarely(!segment.is_ordinary())
            && !rarely(segment.payload.is_empty())
            && self.is_whole_answer(segment, arrived);
        if is_expected {
            self.take_whole_answer(cx, segment, arrived, self.sender.path().flight_size());
            if let Err(why) = self.offer(cx, segment.payload, user) {
                cx.stats.discard(why);
            }
        }
        is_expected
    }

    /// As [`Connection::on_exchange`], for a segment that has a FIN or acknowledges ours. One that it
    /// takes counts as [`crate::Taken::Checked`].
    #[inline(always)]
    pub fn on_last_exchange(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) -> bool {
        let (acked, payload) = (self.sender.path().flight_size(), segment.payload);
        let has_fin = segment.header.flags.has(Flags::FIN);
        let fits_state = if has_fin {
            self.state.expects_data()
        } else {
            self.fin == Fin::Sent && payload.is_empty() && !self.state.has_ended()
        };
        let is_expected = fits_state
            && segment.is_ordinary_but_for(Flags::FIN)
            && (acked > 0 || !payload.is_empty())
            && self.is_whole_answer(segment, arrived);
        if !is_expected {
            return false;
        }
        self.take_whole_answer(cx, segment, arrived, acked.min(self.queue.len()));
        self.check_fin_acked();
        let end = self.receiver.nxt();
        let mut taken = if payload.is_empty() { Ok(()) } else { self.offer(cx, payload, user) };
        if has_fin && taken.is_ok() {
            taken = self.take_fin(cx, end, user);
        }
        if let Err(why) = taken {
            cx.stats.discard(why);
        }
        true
    }

    /// Whether it comes next, acknowledges all that was sent, and tells of no congestion.
    #[inline(always)]
    fn is_whole_answer(&self, segment: &Segment, arrived: Ecn) -> bool {
        let Segment { header, options, payload } = segment;
        !(rarely(header.seq != self.receiver.nxt().wire())
            || rarely(header.ack != self.sender.path().nxt.wire())
            || rarely(!self.receiver.is_ready_for(payload.len()))
            || rarely(self.sender.has_flight())
            || rarely(header.window == 0)
            || rarely(self.peer_window.is_shut())
            || rarely(!self.extensions.is_plain())
            || rarely(self.stamper.is_old(options.timestamps))
            || rarely(!self.ecn.is_calm(segment, arrived, self.whole_delivery())))
    }

    #[inline(always)]
    fn whole_delivery(&self) -> Delivery {
        let bytes = self.sender.path().flight_size();
        Delivery { bytes, packets: u32::from(bytes > 0) }
    }

    /// Takes such a segment, which acknowledges `data` bytes of the queue, without telling the user.
    #[inline(always)]
    fn take_whole_answer(&mut self, cx: &mut Context, segment: &Segment, arrived: Ecn, data: u64) {
        let delivery = self.whole_delivery();
        let is_newest = self.stamper.record(segment.options.timestamps);
        self.liveness.on_heard(cx.now, self.receiver.ack_due());
        self.peer_window.update(self.receiver.nxt(), segment.header.window, delivery.bytes);
        if delivery.bytes > 0 {
            self.sender.on_lone_segment_acked(cx.now);
        }
        if !segment.payload.is_empty() {
            self.accept_in_order(cx, segment.payload);
        }
        self.ecn.on_calm_segment(cx.stats, segment, arrived, delivery, is_newest);
        if delivery.bytes > 0 {
            cx.stats.add(Count::BytesTx, data);
            self.queue.consume(cx.pools, data);
        }
    }

    /// The part of [`Connection::transmit`] for when nothing is in flight, and all that is queued fits in
    /// one segment. Returns a time before which no deadline lies; or `None`, having done nothing, if
    /// there is more to decide.
    #[inline(always)]
    pub fn transmit_predicted(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
    ) -> Result<Option<Instant>, Blocked> {
        let Some(data) = self.queue.in_one_piece() else { return Ok(None) };
        let (len, fin) = (data.len() as u64, self.fin == Fin::Queued);
        if rarely(len == 0 && !fin)
            || rarely(self.owed != Owed::Nothing)
            || rarely(self.state.is_opening() || self.state.has_ended())
            || rarely(!self.extensions.is_plain())
            || rarely(!self.sender.is_at_rest())
            || rarely(self.receiver.held().is_some())
            || rarely(len + LONGEST_OPTION as u64 > self.sender.path().size.get())
            || rarely(len > self.peer_window.size())
        {
            return Ok(None);
        }
        self.sender.restart_if_idle(cx);
        let cargo = if len > 0 { Cargo::NewData } else { Cargo::Other };
        link.send(
            self.ecn.codepoint(cx.config, cargo),
            #[inline(always)]
            |out| {
                if let Some(stamps) = self.stamper.outgoing(cx.now) {
                    out.timestamps(stamps);
                }
                if self.ecn.wants_option() {
                    self.ecn.write_option(out);
                }
                let path = self.sender.path();
                let mut flags = Flags::ACK | self.ecn.flags(len > 0 && path.reduced);
                if rarely(fin) {
                    (flags, self.fin) = (flags | Flags::FIN, Fin::Sent);
                }
                let window = self.receiver.advertise(cx.config, path.size.get());
                if len > 0 {
                    flags |= Flags::PSH;
                    out.data(data);
                }
                let (seq, ack) = (path.nxt.wire(), self.receiver.nxt().wire());
                self.sender.on_lone_segment_sent(cx.now, len + u64::from(fin));
                self.liveness.on_data_sent();
                Header { seq, ack, flags, window, urgent: 0 }
            },
        )?;
        let quiet_until = cx.now + Rtt::least_timeout(cx.config);
        debug_assert!(self.is_starved() || quiet_until <= self.deadline(cx.config));
        Ok(Some(quiet_until))
    }
}
