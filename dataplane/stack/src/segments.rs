//! Giving a TCP segment to its connection, to a listener, or to nobody.

use tidemark_tcp::{Connection, Link, Reply, TimeWaitVerdict};
use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{Flags, Segment};

use crate::conn::Caller;
use crate::egress::{Outlet, Urgency};
use crate::host::Vacancy;
use crate::ingress::Arrival;
use crate::slots::Status;
use crate::table::{Hash, Place};
use crate::{App, Count, Device, Discard, Worker};

impl<D: Device, A: App> Worker<D, A> {
    /// `likely` is the slot that the table named before the segments ahead of this one were processed.
    /// Returns the worker that the segment belongs to, if it is another.
    #[inline(always)]
    pub(crate) fn on_arrival(
        &mut self,
        arrival: &Arrival,
        hash: Hash,
        likely: Option<u32>,
    ) -> Option<usize> {
        let index = match likely.filter(|index| self.host.slots.holds(*index, &arrival.key)) {
            Some(index) => index,
            None => match self.host.find(&arrival.key, hash) {
                Some(Place::Slot(index)) => index,
                Some(Place::TimeWait(ticket)) => {
                    return self.on_unmatched(arrival, hash, Some(ticket));
                }
                None => return self.on_unmatched(arrival, hash, None),
            },
        };
        match arrival.segment() {
            Ok(segment) => self.on_segment(index, arrival, &segment),
            Err(why) => self.host.stats.discard(why),
        }
        None
    }

    #[inline(always)]
    fn on_segment(&mut self, index: u32, arrival: &Arrival, segment: &Segment) {
        let (tcp, mut cx, shell) = self.host.open_slot(index);
        if tcp.needs_ack_before(&cx, arrival.ecn) {
            let mut outlet = Outlet::of(&mut self.egress, &shell, cx.now, Urgency::Immediate);
            // If the port is full, the ACK stays owed and the next one covers it.
            let _ = tcp.send_ack(&mut cx, &mut outlet);
        }
        let reply = tcp.on_segment(
            &mut cx,
            segment,
            arrival.ecn,
            &mut Caller { app: &mut self.app, shell },
        );
        let has_ended = tcp.state().has_ended();
        if let Some(reply) = reply {
            self.reply(arrival, reply);
        }
        // One that has ended goes at once, since a SYN later in the burst may want its ports.
        if has_ended { self.finish(index) } else { self.host.touch(index) }
    }

    /// Only a connection's owner knows it, so ownership is worked out only when there is no match.
    #[inline(never)]
    fn on_unmatched(
        &mut self,
        arrival: &Arrival,
        hash: Hash,
        ticket: Option<u32>,
    ) -> Option<usize> {
        let owner = self.host.other_owner(&arrival.key);
        if owner.is_none() {
            let vacancy = Vacancy { key: arrival.key, hash, ticket };
            if let Err(why) =
                arrival.segment().and_then(|segment| self.on_stranger(arrival, &segment, vacancy))
            {
                self.host.stats.discard(why);
            }
        }
        owner
    }

    /// TIME-WAIT, LISTEN (RFC 9293 §3.10.7.2) and CLOSED (§3.10.7.1).
    #[inline(always)]
    fn on_stranger(
        &mut self,
        arrival: &Arrival,
        segment: &Segment,
        vacancy: Vacancy,
    ) -> Result<(), Discard> {
        let (host, flags) = (&mut self.host, segment.header.flags);
        if !host.interface.is_plausible_source(arrival.key.remote) {
            return Err(Discard::BadSource);
        }
        if let Some(ticket) = vacancy.ticket {
            self.on_time_wait(arrival, segment, ticket)?;
        }
        let host = &mut self.host;
        let listener = host.listener(arrival.key.local_port);
        let is_syn = flags & (Flags::SYN | Flags::ACK | Flags::RST) == Flags::SYN;
        let Some(profile) = listener.filter(|_| is_syn) else {
            if let Some(reset) =
                Reply::reset(segment).filter(|_| listener.is_none() || flags.has(Flags::ACK))
            {
                self.reply(arrival, reset);
            }
            return Err(if is_syn { Discard::NoListener } else { Discard::NoConnection });
        };
        if host.slots.is_full() || self.half_open_room == 0 {
            return Err(Discard::TableFull);
        }
        self.half_open_room -= 1;
        // Until the next hop is known, the answer goes back the way that the SYN came.
        let next_hop = host.interface.next_hop(arrival.key.remote).and_then(|ip| {
            let known = host.neighbours.resolve(ip, host.now);
            if known.is_none() {
                host.neighbours.ask_unsought(ip, host.now);
            }
            known
        });
        let index = host.occupy(vacancy, profile, A::Data::default(), |cx, opening| {
            Connection::accept(cx, opening, segment, arrival.ecn)
        });
        let meta = &mut host.slots.all[index as usize].meta;
        (meta.status, meta.next_hop) = (Status::HalfOpen, next_hop.unwrap_or(arrival.sender));
        Ok(())
    }

    /// Succeeds only for a SYN that may reopen the connection.
    fn on_time_wait(
        &mut self,
        arrival: &Arrival,
        segment: &Segment,
        ticket: u32,
    ) -> Result<(), Discard> {
        let host = &mut self.host;
        match host.time_waits.get_mut(ticket).tcp.on_segment(host.now, segment) {
            TimeWaitVerdict::Reopen => return Ok(()),
            TimeWaitVerdict::Drop => {}
            TimeWaitVerdict::Answer(ack) => self.reply(arrival, ack),
            TimeWaitVerdict::AnswerAndRestart(ack) => {
                let waiter = host.time_waits.take(ticket);
                host.time_waits.push(
                    host.now,
                    waiter,
                    Place::TimeWait(ticket),
                    &mut host.table,
                    &mut host.stats,
                );
                self.reply(arrival, ack);
            }
        }
        Err(Discard::TimeWait)
    }

    #[inline(never)]
    fn reply(&mut self, arrival: &Arrival, reply: Reply) {
        let host = &mut self.host;
        if reply.is_reset() && !self.resets.allows(host.now) {
            return host.stats.discard(Discard::RateLimited);
        }
        let known =
            host.interface.next_hop(arrival.key.remote).and_then(|ip| host.neighbours.known(ip));
        let mut outlet = Outlet {
            egress: &mut self.egress,
            interface: &host.interface,
            key: &arrival.key,
            next_hop: known.unwrap_or(arrival.sender),
            now: host.now,
            urgency: Urgency::Immediate,
        };
        match outlet.send(Ecn::NotEct, |out| reply.write(out)) {
            Ok(()) => host.stats.add(Count::ResetsSent, reply.is_reset().into()),
            Err(_) => host.stats.discard(Discard::TxFull),
        }
    }
}
