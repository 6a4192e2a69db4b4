//! Giving TCP segments to their connections.

use tidemark_tcp::{Reply, Want};
use tidemark_wire::hint::unlikely;
use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{Flags, Header, Segment};

use super::Misrouted;
use super::arrival::Arrival;
use crate::table::index::Place;
use crate::table::slots::Status;
use crate::tx::egress::Urgency;
use crate::tx::sink::Framing;
use crate::{App, Count, Device, Worker};

/// An ACK that must leave between two segments cannot wait for a full port.
const ANSWER: (Framing, Urgency) = (Framing::Any, Urgency::Immediate);

impl<D: Device, A: App> Worker<D, A> {
    /// The most common segments are parsed and delivered inside this loop, where they stay in
    /// registers. The others take the same steps in [`Worker::on_any_arrival`].
    #[inline(never)]
    pub(super) fn on_arrivals(&mut self, mut rest: &[Arrival], misrouted: &mut Misrouted) {
        while let [arrival, following @ ..] = rest {
            rest = following;
            self.egress.device_mut().look_ahead();
            let index = arrival.likely;
            if !unlikely(!self.host.connections.holds_live(index, &arrival.key))
                && !unlikely(arrival.ecn == Ecn::Ce)
                && !unlikely(self.is_continued(arrival, following))
                && let Some(segment) = arrival.common_segment()
            {
                self.on_segment(index, arrival, &segment);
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
        } else if self.is_continued(arrival, following)
            && self.host.connections.slot(index).meta().status() != Status::HalfOpen
        {
            return Ok(self.on_train(index, arrival, &segment, following));
        } else {
            self.on_any_segment(index, arrival, &segment);
        }
        Ok(0)
    }

    /// Gives a segment to the connection in a slot that is not half-open.
    #[inline(always)]
    fn on_segment(&mut self, index: u32, arrival: &Arrival, segment: &Segment) {
        let mut slot = self.host.borrow_slot(index);
        let driver = slot.driver(&mut self.app, &mut self.egress, ANSWER);
        let next = driver.on_segment(segment, arrival.ecn);
        if unlikely(next.want != Want::ControlTurn || next.is_refused) {
            self.follow_segment(index, arrival, next.want, next.is_refused);
        } else {
            slot.schedule();
        }
    }

    /// Gives a segment to the connection in a slot of any status.
    #[inline(never)]
    pub(crate) fn on_any_segment(&mut self, index: u32, arrival: &Arrival, segment: &Segment) {
        self.on_segment(index, arrival, segment);
        let host = &mut self.host;
        let slot = host.connections.slot(index);
        if slot.meta().status() == Status::HalfOpen && slot.tcp().was_established() {
            slot.make_live(&host.profiles[usize::from(slot.meta().profile().0)]);
            host.listeners.on_half_open_ended();
        }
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

    #[inline(always)]
    fn is_continued(&self, first: &Arrival, following: &[Arrival]) -> bool {
        following.first().is_some_and(|next| next.hash == first.hash) && self.coalescing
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
        if segment.payload.is_empty() || !segment.is_ordinary() {
            self.on_any_segment(index, first, segment);
            return 0;
        }
        let header_len = first.len() - segment.payload.len();
        let (mut segment, mut ecn, mut taken) = (segment.clone(), first.ecn, 0);
        let mut slot = self.host.borrow_slot(index);
        let next = loop {
            let driver = slot.driver(&mut self.app, &mut self.egress, ANSWER);
            let next = driver.on_segment(&segment, ecn);
            let seq = segment.header.seq.wrapping_add(segment.payload.len() as u32);
            if next.want == Want::ControlTurn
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
            self.on_any_segment(index, arrival, &part);
        }
    }
}
