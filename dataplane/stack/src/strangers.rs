//! Segments that match no connection: TIME-WAIT, LISTEN (RFC 9293 §3.10.7.2) and CLOSED (§3.10.7.1).

use tidemark_tcp::{Config, Connection, Context, Link, Offer, Opening, Reply, TimeWaitVerdict};
use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{Flags, Segment};

use crate::egress::{Egress, Urgency};
use crate::host::Vacancy;
use crate::ingress::Arrival;
use crate::interface::Interface;
use crate::neighbours::Neighbours;
use crate::outlet::Outlet;
use crate::slots::Status;
use crate::table::{Hash, Place};
use crate::{App, Count, Device, Discard, Instant, Profile, Worker};

/// The link for an answer that no connection will remember.
fn way_back<'a, D: Device>(
    egress: &'a mut Egress<D>,
    interface: &'a Interface,
    config: &'a Config,
    neighbours: &'a Neighbours,
    arrival: &'a Arrival,
    now: Instant,
) -> Outlet<'a, D> {
    let known = interface.next_hop(arrival.key.remote).and_then(|ip| neighbours.known(ip));
    let envelope = &interface.family(arrival.key.remote).envelope;
    Outlet {
        egress,
        envelope,
        form: envelope.form(),
        config,
        key: &arrival.key,
        next_hop: known.unwrap_or(&arrival.sender),
        now,
        urgency: Urgency::Immediate,
    }
}

impl<D: Device, A: App> Worker<D, A> {
    /// Returns the worker that the segment belongs to, if it is another. Only a connection's owner
    /// knows it, so ownership is worked out only here, when there is no match.
    #[inline(never)]
    pub(crate) fn on_unmatched(
        &mut self,
        arrival: &Arrival,
        hash: Hash,
        ticket: Option<u32>,
    ) -> Option<usize> {
        let owner = self.host.other_owner(&arrival.key);
        if owner.is_none() {
            let vacancy = Vacancy { key: arrival.key, hash, ticket };
            let mut segment = Segment::default();
            if let Err(why) = arrival
                .read(&self.host.interface, &mut segment)
                .and_then(|()| self.on_stranger(arrival, &segment, vacancy))
            {
                self.host.stats.discard(why);
            }
        }
        owner
    }

    #[inline(always)]
    fn on_stranger(
        &mut self,
        arrival: &Arrival,
        segment: &Segment,
        vacancy: Vacancy,
    ) -> Result<(), Discard> {
        if !self.host.interface.is_plausible_source(arrival.key.remote) {
            return Err(Discard::BadSource);
        }
        if segment.options.has_zero_offset()
            && !self.host.config_at(arrival.key.local_port).extended_options
        {
            return Err(Discard::ExtendedOptions);
        }
        if let Some(ticket) = vacancy.ticket {
            self.on_time_wait(arrival, segment, ticket)?;
        }
        let control = segment.header.flags & (Flags::SYN | Flags::ACK | Flags::RST);
        match self.host.listener(arrival.key.local_port) {
            Some(profile) if control == Flags::SYN => {
                self.on_syn(arrival, segment, vacancy, profile)
            }
            Some(profile) if control == Flags::ACK && self.cookies.are_out(self.host.now) => {
                self.on_cookie(arrival, segment, vacancy, profile)
            }
            listener => {
                if let Some(reset) =
                    Reply::reset(segment).filter(|_| listener.is_none() || control.has(Flags::ACK))
                {
                    let reset =
                        reset.matching(self.host.config_at(arrival.key.local_port), segment);
                    self.reply(arrival, reset);
                }
                Err(if control == Flags::SYN { Discard::NoListener } else { Discard::NoConnection })
            }
        }
    }

    #[inline(always)]
    fn on_syn(
        &mut self,
        arrival: &Arrival,
        syn: &Segment,
        vacancy: Vacancy,
        profile: Profile,
    ) -> Result<(), Discard> {
        if self.host.slots.is_full() {
            return Err(Discard::TableFull);
        }
        // One that reopens TIME-WAIT cannot have a cookie: its ISN must clear the old connection's.
        if self.half_open_room == 0 {
            return if vacancy.ticket.is_none() {
                self.send_cookie(arrival, syn, profile)
            } else {
                Err(Discard::TableFull)
            };
        }
        self.half_open_room -= 1;
        let index = self.admit(arrival, vacancy, profile, Status::HalfOpen, Connection::passive);
        self.host.ready.hurry(index);
        let (tcp, cx, _) = self.host.open_slot(index);
        tcp.on_first_syn(&cx, syn, arrival.ecn);
        Ok(())
    }

    #[inline(always)]
    fn admit(
        &mut self,
        arrival: &Arrival,
        vacancy: Vacancy,
        profile: Profile,
        status: Status,
        create: impl FnOnce(&Context, Opening) -> Connection,
    ) -> u32 {
        let host = &mut self.host;
        // Until the next hop is known, answers go back the way that the segment came.
        let next_hop = host.interface.next_hop(arrival.key.remote).and_then(|ip| {
            let known = host.neighbours.resolve(ip, host.now);
            if known.is_none() {
                host.neighbours.ask_unsought(ip, host.now);
            }
            known
        });
        let index = host.occupy(vacancy, profile, A::Data::default(), create);
        let meta = &mut host.slots.all[index as usize].meta;
        meta.next_hop = next_hop.unwrap_or(arrival.sender);
        if status == Status::HalfOpen {
            meta.status = status;
        }
        index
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
        let mut opening = host.opening(&arrival.key);
        opening.iss = self.cookies.make(
            &arrival.key,
            syn.header.seq,
            Offer::of(syn, opening.default_mss),
            host.now,
        );
        let config = &host.profiles[usize::from(profile.0)];
        let mut cx =
            Context { now: host.now, config, pools: &mut host.pools, stats: &mut host.stats };
        let mut outlet = way_back(
            &mut self.egress,
            &host.interface,
            config,
            &host.neighbours,
            arrival,
            host.now,
        );
        Connection::for_cookie(&cx, opening, syn, arrival.ecn)
            .transmit(&mut cx, &mut outlet)
            .map_err(|_| Discard::TxFull)?;
        host.stats.count(Count::CookiesSent);
        Ok(())
    }

    /// A wrong cookie draws no reset: it may be a real peer's second segment, ahead of its first.
    #[inline(never)]
    fn on_cookie(
        &mut self,
        arrival: &Arrival,
        ack: &Segment,
        vacancy: Vacancy,
        profile: Profile,
    ) -> Result<(), Discard> {
        let (peer_isn, iss) = (ack.header.seq.wrapping_sub(1), ack.header.ack.wrapping_sub(1));
        let offer = self
            .cookies
            .check(&arrival.key, peer_isn, iss, self.host.now)
            .ok_or(Discard::BadCookie)?;
        if self.host.slots.is_full() {
            return Err(Discard::TableFull);
        }
        self.host.stats.count(Count::CookiesAccepted);
        let index = self.admit(arrival, vacancy, profile, Status::Live, |cx, opening| {
            Connection::from_cookie(cx, Opening { iss, ..opening }, offer, ack)
        });
        self.on_rare_segment(index, arrival, ack);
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
        // A timestamp sets a new connection apart only if that will use them (RFC 6191 §2).
        let mut segment = segment.clone();
        let profile = host.listener(arrival.key.local_port);
        if !profile.is_some_and(|it| host.profiles[usize::from(it.0)].timestamps) {
            segment.options.timestamps = None;
        }
        match host.time_waits.get_mut(ticket).tcp.on_segment(host.now, &segment) {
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
    pub(crate) fn reply(&mut self, arrival: &Arrival, reply: Reply) {
        let host = &mut self.host;
        if reply.is_reset() && !self.resets.allows(host.now) {
            return host.stats.discard(Discard::RateLimited);
        }
        let profile = host.listener(arrival.key.local_port).unwrap_or_default();
        let config = &host.profiles[usize::from(profile.0)];
        let mut outlet = way_back(
            &mut self.egress,
            &host.interface,
            config,
            &host.neighbours,
            arrival,
            host.now,
        );
        match outlet.send(Ecn::NotEct, |out| reply.write(out)) {
            Ok(()) => host.stats.add(Count::ResetsSent, reply.is_reset().into()),
            Err(_) => host.stats.discard(Discard::TxFull),
        }
    }
}
