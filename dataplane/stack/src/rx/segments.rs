//! Giving TCP segments to their connections.

use tidemark_tcp::{FastOpen, Reply, Turn, Want};
use tidemark_wire::hint::unlikely;
use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{Flags, Header, Segment};

use super::Misrouted;
use super::arrival::Arrival;
use crate::table::index::Place;
use crate::table::slots::Status;
use crate::tx::egress::Urgency;
use crate::{App, Count, Device, Worker};

impl<D: Device, A: App> Worker<D, A> {
    /// The most common segments are parsed, delivered and answered inside this loop, where they stay in
    /// registers. The others take the same steps in [`Worker::on_any_arrival`].
    #[inline(never)]
    pub(super) fn on_arrivals(&mut self, mut rest: &[Arrival], misrouted: &mut Misrouted) {
        while let [arrival, following @ ..] = rest {
            rest = following;
            self.egress.device_mut().look_ahead();
            let index = arrival.likely;
            if !unlikely(!self.host.connections.holds(index, &arrival.key))
                && !unlikely(arrival.ecn == Ecn::Ce)
                && let Some(segment) = arrival.common_segment()
                && let is_last = !unlikely(arrival.is_followed(following))
                && (is_last || !segment.has_data())
            {
                self.on_segment(index, arrival, segment, is_last);
            } else {
                match self.on_any_arrival(arrival, following) {
                    Ok(coalesced) => rest = &following[coalesced..],
                    Err(owner) => misrouted.push((arrival.position, owner)),
                }
            }
        }
    }

    /// Takes `arrival`, and as many of `following` as continue it. Returns how many of those it took,
    /// or else the worker that the segment belongs to.
    #[inline(never)]
    fn on_any_arrival(&mut self, arrival: &Arrival, following: &[Arrival]) -> Result<usize, usize> {
        let connections = &self.host.connections;
        let place = if connections.holds(arrival.likely, &arrival.key) {
            Some(Place::Slot(arrival.likely))
        } else {
            connections.lookup(&arrival.key, arrival.hash)
        };
        let index = match place {
            Some(Place::Slot(index)) => index,
            Some(Place::TimeWait(id)) => return self.on_unmatched(arrival, Some(id)).map(|()| 0),
            None => return self.on_unmatched(arrival, None).map(|()| 0),
        };
        let mut segment = Segment::default();
        if let Err(why) = arrival.read(&self.host.interface, &mut segment) {
            self.host.stats.discard(why);
        } else if arrival.ecn == Ecn::Ce && segment.payload.len() > self.gso_size(arrival, &segment)
        {
            self.on_marked_aggregate(index, arrival, &segment);
        } else if !arrival.is_followed(following) {
            self.on_any_segment(index, arrival, &segment, true);
        } else if self.coalescing
            && !segment.payload.is_empty()
            && segment.is_ordinary()
            && self.host.connections.slot(index).meta().status() != Status::HalfOpen
        {
            return Ok(self.on_train(index, arrival, &segment, following));
        } else {
            self.on_any_segment(index, arrival, &segment, false);
        }
        Ok(0)
    }

    /// Gives a segment to its connection. `is_last` says that the next segment is another's.
    #[inline(always)]
    fn on_segment<'a>(
        &mut self,
        index: u32,
        arrival: &Arrival,
        segment: impl Into<Segment<'a>> + Copy,
        is_last: bool,
    ) {
        let mut slot = self.host.borrow_slot(index);
        // An ACK that must leave between two segments cannot wait for a full port.
        let driver = slot.driver(&mut self.app, &mut self.egress, Urgency::Immediate);
        let next = driver.on_segment(segment, arrival.ecn);
        if unlikely(next.has_opened) {
            slot.on_opened();
            if unlikely(slot.slot().tcp().fast_open() != FastOpen::Unused) {
                self.host.on_fast_opened(index, arrival);
                return self.follow_segment(index, arrival, next.want, next.is_refused);
            }
        }
        if next.want == Want::Reply && is_last && !unlikely(next.is_refused) && slot.is_ready() {
            if unlikely(slot.is_data_waiting()) {
                return self.defer_reply(index);
            }
            // A turn at once spares a second visit to the slot, and takes nothing from the others.
            let next =
                slot.driver(&mut self.app, &mut self.egress, Urgency::CanWait).transmit(Turn::Data);
            if unlikely(next.want != Want::Nothing || next.has_called_user) {
                return self.follow_reply(index, next.want, next.has_called_user);
            }
            slot.arm(next.wake_at);
        } else if next.want == Want::Nothing {
            slot.arm(next.wake_at);
        } else {
            self.follow_segment(index, arrival, next.want, next.is_refused);
        }
    }

    /// One copy of [`Worker::on_segment`] in the machine code, for segments of any form.
    #[inline(never)]
    pub(crate) fn on_any_segment(
        &mut self,
        index: u32,
        arrival: &Arrival,
        segment: &Segment,
        is_last: bool,
    ) {
        self.on_segment(index, arrival, segment, is_last);
    }

    /// Does what a connection asked for after a segment.
    #[inline(always)]
    fn follow_segment(&mut self, index: u32, arrival: &Arrival, want: Want, is_refused: bool) {
        if is_refused {
            self.refuse(arrival);
        }
        match want {
            Want::LastTurn => self.finish(index),
            Want::Release(reason) => self.release(index, reason),
            _ => self.host.schedule(index),
        }
    }

    #[cold]
    fn refuse(&mut self, arrival: &Arrival) {
        let mut segment = Segment::default();
        if arrival.read(&self.host.interface, &mut segment).is_ok()
            && let Some(reset) = Reply::reset(&segment)
        {
            self.reply(arrival, reset);
        }
    }

    /// Takes `first`, and the segments after it that repeat its header and continue its data, without
    /// looking them up or parsing them. Returns how many of `following` those were.
    ///
    /// Any change of ACE or of an option ends the train, so none is lost, and each segment's own
    /// codepoint is counted. The handshake encoding is on segments without data, which never join one.
    #[inline(never)]
    fn on_train<'a>(
        &mut self,
        index: u32,
        first: &Arrival<'a>,
        segment: &Segment<'a>,
        following: &[Arrival<'a>],
    ) -> usize {
        let header_len = first.len() - segment.payload.len();
        let (mut segment, mut ecn, mut taken) = (segment.clone(), first.ecn, 0);
        let mut slot = self.host.borrow_slot(index);
        let next = loop {
            let driver = slot.driver(&mut self.app, &mut self.egress, Urgency::Immediate);
            let next = driver.on_segment(&segment, ecn);
            let seq = segment.header.seq.wrapping_add(segment.payload.len() as u32);
            if matches!(next.want, Want::ControlTurn | Want::Reply)
                && !next.is_refused
                && let Some(arrival) = following.get(taken).filter(|it| it.ecn != Ecn::Ce)
                && let Some(payload) = arrival.payload_after(first, header_len, seq)
            {
                (segment.header.seq, segment.payload, ecn) = (seq, payload, arrival.ecn);
                taken += 1;
            } else {
                break next;
            }
        };
        self.host.stats.add(Count::Coalesced, taken as u64);
        self.follow_segment(index, first, next.want, next.is_refused);
        taken
    }

    /// The payload of each segment that the port may have merged into this one: what the port says, or
    /// else the most that the MTU allows.
    #[inline]
    fn gso_size(&self, arrival: &Arrival, segment: &Segment) -> usize {
        let interface = &self.host.interface;
        let options_len = arrival.len() - segment.payload.len() - tidemark_wire::tcp::HEADER_LEN;
        let full = usize::from(interface.family(arrival.key.remote).mss(interface.mtu.into()))
            .saturating_sub(options_len);
        if arrival.gso_size == 0 { full.max(1) } else { arrival.gso_size.into() }
    }

    /// Takes a marked aggregate apart, so that each of its segments is counted and draws the ACKs that
    /// keep ACE from wrapping (RFC 9768 §3.2.2.5.1).
    #[cold]
    fn on_marked_aggregate(&mut self, index: u32, arrival: &Arrival, whole: &Segment) {
        let (size, Header { seq, flags, urgent, .. }) =
            (self.gso_size(arrival, whole), whole.header);
        let mut part = whole.clone();
        for (offset, payload) in (0..).step_by(size).zip(whole.payload.chunks(size)) {
            if !self.host.connections.holds(index, &arrival.key) {
                break;
            }
            part.payload = payload;
            part.header.seq = seq.wrapping_add(offset as u32);
            part.header.urgent = urgent.saturating_sub(offset as u16);
            let is_last = offset + payload.len() == whole.payload.len();
            part.header.flags = if is_last { flags } else { flags.without(Flags::FIN) };
            self.on_any_segment(index, arrival, &part, false);
        }
    }
}
