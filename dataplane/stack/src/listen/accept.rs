//! A SYN to a listening port, and a cookie that comes back.

use tidemark_tcp::{Connection, Context, Driver, Offer, Opening, Turn, User, Want};
use tidemark_wire::hint::unlikely;
use tidemark_wire::tcp::Segment;

use crate::rx::arrival::Arrival;
use crate::table::FreeTuple;
use crate::table::slots::{Meta, Status};
use crate::tx::egress::Urgency;
use crate::tx::sink::SegmentSink;
use crate::{App, Count, Device, Discard, Mac, Profile, Worker};

/// The user of a connection that only sends a cookie, and so never calls it.
struct NoUser;

impl User for NoUser {
    fn established(&mut self, _: &mut Connection, _: &mut Context) {}
    fn data(&mut self, _: &mut Connection, _: &mut Context, _: &[u8]) -> usize {
        0
    }
    fn finished(&mut self, _: &mut Connection, _: &mut Context) {}
    fn urgent(&mut self, _: &mut Connection, _: &mut Context) {}
    fn writable(&mut self, _: &mut Connection, _: &mut Context) {}
}

impl<D: Device, A: App> Worker<D, A> {
    #[inline(always)]
    #[expect(
        clippy::redundant_closure,
        reason = "the closure has the connection built in its slot"
    )]
    pub(crate) fn on_syn(
        &mut self,
        arrival: &Arrival,
        syn: &Segment,
        tuple: FreeTuple,
        profile: Profile,
    ) -> Result<(), Discard> {
        if self.host.connections.is_full() {
            return Err(Discard::TableFull);
        }
        if self.host.listeners.half_open_room == 0 {
            // A SYN that reopens TIME-WAIT cannot have a cookie: our ISN must clear the old connection's.
            return match tuple.time_wait_id {
                None => self.send_cookie(arrival, syn, profile),
                Some(_) => Err(Discard::TableFull),
            };
        }
        let index = self.admit(
            arrival,
            tuple,
            profile,
            Status::HalfOpen,
            #[inline(always)]
            |cx, opening| Connection::passive(cx, opening),
        )?;
        self.host.listeners.half_open_room -= 1;
        let mut slot = self.host.borrow_slot(index);
        let (tcp, cx, _) = slot.parts();
        tcp.on_first_syn(&cx, syn, arrival.ecn);
        cx.stats.count(Count::GeneralPath);
        if unlikely(cx.config.fast_open) {
            self.on_fast_open_syn(index, &arrival.key, syn);
            return Ok(());
        }
        // As for any reply, a turn at once spares a second visit to the slot.
        if slot.is_ready() && !slot.is_data_waiting() && !self.egress.is_full() {
            let next = slot
                .driver(&mut self.app, &mut self.egress, Urgency::CanWait)
                .transmit(Turn::Control);
            if next.want == Want::Nothing {
                slot.arm(next.wake_at);
                return Ok(());
            }
        }
        slot.schedule();
        Ok(())
    }

    #[inline(always)]
    fn admit(
        &mut self,
        arrival: &Arrival,
        tuple: FreeTuple,
        profile: Profile,
        status: Status,
        create: impl FnOnce(&Context, Opening) -> Connection,
    ) -> Result<u32, Discard> {
        let host = &mut self.host;
        let (next_hop, mac) = host.way_back(&arrival.key, Mac(*arrival.sender));
        let cached = match mac {
            Some(mac) => host.neighbours.cache(next_hop, mac),
            None if host.neighbours.has_room_to_wait(next_hop, host.now) => {
                host.neighbours.unresolved(next_hop)
            }
            None => return Err(Discard::NoNeighbour),
        };
        let meta = Meta::new(tuple.key, cached, profile, status);
        let index = host.insert(tuple, meta, A::Data::default(), create);
        if mac.is_none() {
            let id = host.connections.slot(index).meta().id(index);
            host.neighbours.wait_for(next_hop, host.now, id);
        }
        Ok(index)
    }

    /// Answers as a connection would, and then forgets the connection.
    #[inline(never)]
    fn send_cookie(
        &mut self,
        arrival: &Arrival,
        syn: &Segment,
        profile: Profile,
    ) -> Result<(), Discard> {
        let host = &mut self.host;
        let next_hop = host.answer_to(&arrival.key, Mac(*arrival.sender))?;
        let mut opening = host.opening(&arrival.key);
        let offer = Offer::of(syn, opening.default_mss);
        opening.iss = host.listeners.cookies.make(&arrival.key, syn.header.seq, offer, host.now);
        let config = &host.profiles[profile];
        let cx = Context { now: host.now, config, pools: &mut host.pools, stats: &mut host.stats };
        let (ends, profile) = ((&arrival.key, &next_hop.0), host.profiles.entry(profile));
        let sink = SegmentSink::new(&mut self.egress, ends, profile, host.now, Urgency::Immediate);
        let mut tcp = Connection::for_cookie(&cx, opening, syn, arrival.ecn);
        if Driver::new(&mut tcp, cx, NoUser, sink).transmit(Turn::Control).is_blocked {
            return Err(Discard::TxFull);
        }
        host.stats.count(Count::CookiesSent);
        Ok(())
    }

    /// A wrong cookie draws no reset: it may be a real peer's second segment, ahead of its first.
    #[inline(never)]
    pub(crate) fn on_cookie(
        &mut self,
        arrival: &Arrival,
        ack: &Segment,
        tuple: FreeTuple,
        profile: Profile,
    ) -> Result<(), Discard> {
        let host = &mut self.host;
        let (peer_isn, iss) = (ack.header.seq.wrapping_sub(1), ack.header.ack.wrapping_sub(1));
        let offer = host.listeners.cookies.check(&arrival.key, peer_isn, iss, host.now);
        let offer = offer.ok_or(Discard::BadCookie)?;
        if host.connections.is_full() {
            return Err(Discard::TableFull);
        }
        let status = Status::live(&host.profiles[profile]);
        let index = self.admit(arrival, tuple, profile, status, |cx, opening| {
            Connection::from_cookie(cx, Opening { iss, ..opening }, offer, ack)
        })?;
        self.host.stats.count(Count::CookiesAccepted);
        self.on_any_segment(index, arrival, ack, false);
        Ok(())
    }
}
