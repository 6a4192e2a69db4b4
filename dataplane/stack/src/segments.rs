//! Giving TCP segments to their connections.

use tidemark_tcp::Taken;
use tidemark_wire::hint::rarely;
use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{Flags, Header, Segment};

use crate::conn::Caller;
use crate::egress::Urgency;
use crate::ingress::Arrival;
use crate::outlet::Outlet;
use crate::slots::Status;
use crate::table::Place;
use crate::worker::Strays;
use crate::{App, Count, Device, Worker};

impl<D: Device, A: App> Worker<D, A> {
    #[inline(never)]
    pub(crate) fn on_arrivals(&mut self, mut rest: &[Arrival], strays: &mut Strays) {
        while let [arrival, following @ ..] = rest {
            rest = following;
            self.egress.device.look_ahead();
            if rarely(!self.on_exchange(arrival)) {
                if self.host.slots.is_open(arrival.likely) && self.on_last_exchange(arrival) {
                    continue;
                }
                match self.on_arrival(arrival, following) {
                    Ok(coalesced) => rest = &following[coalesced..],
                    Err(owner) => strays.push((arrival.position, owner)),
                }
            } else if rarely(self.is_continued(arrival, following)) {
                rest = &following[self.coalesce(arrival.likely, arrival, following)..];
            }
        }
    }

    /// Takes `arrival`, and as many of `following` as continue it. Returns how many of those it took,
    /// or else the worker that the segment belongs to.
    #[inline(never)]
    fn on_arrival(&mut self, arrival: &Arrival, following: &[Arrival]) -> Result<usize, usize> {
        let index = match Some(arrival.likely)
            .filter(|index| self.host.slots.holds(*index, &arrival.key))
        {
            Some(index) => index,
            None => match self.host.find(&arrival.key, arrival.hash) {
                Some(Place::Slot(index)) => index,
                Some(Place::TimeWait(ticket)) => {
                    return self
                        .on_unmatched(arrival, arrival.hash, Some(ticket))
                        .map_or(Ok(0), Err);
                }
                None => return self.on_unmatched(arrival, arrival.hash, None).map_or(Ok(0), Err),
            },
        };
        let mut segment = Segment::default();
        if let Err(why) = arrival.read(&self.host.interface, &mut segment) {
            self.host.stats.discard(why);
        } else if arrival.ecn == Ecn::Ce && segment.payload.len() > self.stride(arrival, &segment) {
            self.on_marked_aggregate(index, arrival, &segment);
        } else if self.on_segment(index, arrival, &segment) && self.is_continued(arrival, following)
        {
            return Ok(self.coalesce(index, arrival, following));
        }
        Ok(0)
    }

    #[inline(always)]
    fn is_continued(&self, first: &Arrival, following: &[Arrival]) -> bool {
        following.first().is_some_and(|next| next.hash == first.hash) && self.coalescing
    }

    /// Returns whether header prediction took it.
    #[inline(always)]
    fn on_segment(&mut self, index: u32, arrival: &Arrival, segment: &Segment) -> bool {
        let (tcp, mut cx, shell) = self.host.open_slot(index);
        if tcp.needs_ack_before(&cx, arrival.ecn) {
            let mut outlet = Outlet::of(&mut self.egress, &shell, &cx, Urgency::Immediate);
            // If the port is full, the ACK stays owed and the next one covers it.
            let _ = tcp.send_ack(&mut cx, &mut outlet);
        }
        let mut caller = Caller { app: &mut self.app, shell };
        let taken = tcp.on_segment(&mut cx, segment, arrival.ecn, &mut caller);
        if caller.shell.meta.status == Status::HalfOpen && tcp.was_established() {
            caller.shell.meta.status = Status::usual(cx.config);
            self.half_open_room += 1;
        }
        let has_ended = tcp.state().has_ended();
        self.follow_up(index, arrival, taken, has_ended);
        taken == Taken::Predicted && !has_ended
    }

    #[inline(always)]
    pub(crate) fn follow_up(
        &mut self,
        index: u32,
        arrival: &Arrival,
        taken: Taken,
        has_ended: bool,
    ) {
        if let Taken::Refused(reset) = taken {
            self.reply(arrival, reset);
        }
        // One that has ended goes at once, since a SYN later in the burst may want its ports.
        if has_ended { self.finish(index) } else { self.host.touch(index) }
    }

    /// One copy of [`Worker::on_segment`] for the paths that are seldom taken.
    #[inline(never)]
    pub(crate) fn on_rare_segment(&mut self, index: u32, arrival: &Arrival, segment: &Segment) {
        self.on_segment(index, arrival, segment);
    }

    /// Takes the segments that repeat `first`'s header and continue its data, without reading that
    /// header again. Any change of ACE or of an option ends the run, so none is lost, and each
    /// segment's own codepoint is counted. The handshake encoding is on segments without data, which
    /// never join a run.
    #[inline(never)]
    fn coalesce<'a>(
        &mut self,
        index: u32,
        first: &Arrival<'a>,
        following: &[Arrival<'a>],
    ) -> usize {
        let live = self.host.slots.holds(index, &first.key);
        let Some(mut segment) = first.reread().filter(|_| live) else { return 0 };
        let header_len = first.len() - segment.payload.len();
        let (tcp, mut cx, shell) = self.host.open_slot(index);
        let mut caller = Caller { app: &mut self.app, shell };
        let mut taken = 0;
        for next in following {
            segment.header.seq = segment.header.seq.wrapping_add(segment.payload.len() as u32);
            let continues = !segment.payload.is_empty() && next.ecn != Ecn::Ce;
            let Some(payload) =
                next.payload_after(first, header_len, segment.header.seq).filter(|_| continues)
            else {
                break;
            };
            segment.payload = payload;
            if !tcp.on_continuation(&mut cx, &segment, next.ecn, &mut caller) {
                break;
            }
            taken += 1;
        }
        cx.stats.add(Count::Coalesced, taken as u64);
        if tcp.state().has_ended() {
            self.finish(index);
        }
        taken
    }

    /// The payload of each segment that the port may have merged into this one: what it says, or else
    /// the most that the MTU allows.
    #[inline]
    fn stride(&self, arrival: &Arrival, segment: &Segment) -> usize {
        let interface = &self.host.interface;
        let options_len = arrival.len() - segment.payload.len() - tidemark_wire::tcp::HEADER_LEN;
        let full = usize::from(interface.family(arrival.key.remote).mss(interface.mtu.into()))
            .saturating_sub(options_len);
        if arrival.stride == 0 { full.max(1) } else { arrival.stride.into() }
    }

    /// Takes a marked aggregate apart, so that each of its segments is counted and draws the ACKs that
    /// keep ACE from wrapping (RFC 9768 §3.2.2.5.1).
    #[cold]
    fn on_marked_aggregate(&mut self, index: u32, arrival: &Arrival, whole: &Segment) {
        let (stride, Header { seq, flags, urgent, .. }) =
            (self.stride(arrival, whole), whole.header);
        let mut part = whole.clone();
        for (offset, payload) in (0..).step_by(stride).zip(whole.payload.chunks(stride)) {
            if !self.host.slots.holds(index, &arrival.key) {
                break;
            }
            part.payload = payload;
            part.header.seq = seq.wrapping_add(offset as u32);
            part.header.urgent = urgent.saturating_sub(offset as u16);
            part.header.flags = if offset + payload.len() == whole.payload.len() {
                flags
            } else {
                flags.without(Flags::FIN)
            };
            self.on_rare_segment(index, arrival, &part);
        }
    }
}
