//! Segments that match no connection: TIME-WAIT, LISTEN (RFC 9293 §3.10.7.2) and CLOSED (§3.10.7.1).

use tidemark_tcp::{Link, Reply, TimeWaitVerdict};
use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{Flags, Segment};

use super::arrival::Arrival;
use crate::table::FreeTuple;
use crate::tx::egress::Urgency;
use crate::tx::sink::SegmentSink;
use crate::{App, Count, Device, Discard, Mac, Worker};

impl<D: Device, A: App> Worker<D, A> {
    /// Fails with the worker that the segment belongs to, if that is another. Only a connection's owner
    /// has it in its table, so ownership is worked out only here, when there is no match.
    #[inline(never)]
    pub(super) fn on_unmatched(
        &mut self,
        arrival: &Arrival,
        time_wait_id: Option<u32>,
    ) -> Result<(), usize> {
        if let Some(owner) = self.host.other_owner(&arrival.key) {
            return Err(owner);
        }
        let tuple = FreeTuple { key: arrival.key, hash: arrival.hash, time_wait_id };
        let mut segment = Segment::default();
        if let Err(why) = arrival
            .read(&self.host.interface, &mut segment)
            .and_then(|()| self.on_unmatched_segment(arrival, &segment, tuple))
        {
            self.host.stats.discard(why);
        }
        Ok(())
    }

    #[inline(always)]
    fn on_unmatched_segment(
        &mut self,
        arrival: &Arrival,
        segment: &Segment,
        tuple: FreeTuple,
    ) -> Result<(), Discard> {
        let (host, port) = (&self.host, arrival.key.local_port);
        if !host.interface.is_plausible_source(arrival.key.remote) {
            return Err(Discard::BadSource);
        }
        if segment.options.has_zero_offset()
            && !host.profiles[host.profile_at(port)].extended_options
        {
            return Err(Discard::ExtendedOptions);
        }
        self.host.stats.add(Count::StrayResets, segment.header.flags.has(Flags::RST).into());
        if let Some(id) = tuple.time_wait_id {
            self.on_time_wait(arrival, segment, id)?;
        }
        let (host, control) =
            (&self.host, segment.header.flags & (Flags::SYN | Flags::ACK | Flags::RST));
        match host.listeners.get(port) {
            Some(profile) if control == Flags::SYN => self.on_syn(arrival, segment, tuple, profile),
            Some(profile) if control == Flags::ACK && host.listeners.expects_cookies(host.now) => {
                self.on_cookie(arrival, segment, tuple, profile)
            }
            listener => {
                if let Some(reset) =
                    Reply::reset(segment).filter(|_| listener.is_none() || control.has(Flags::ACK))
                {
                    let reset = reset.matching(&host.profiles[host.profile_at(port)], segment);
                    self.reply(arrival, reset);
                }
                Err(if control == Flags::SYN { Discard::NoListener } else { Discard::NoConnection })
            }
        }
    }

    /// Succeeds only for a SYN that may reopen the connection.
    fn on_time_wait(
        &mut self,
        arrival: &Arrival,
        segment: &Segment,
        id: u32,
    ) -> Result<(), Discard> {
        let host = &mut self.host;
        // A timestamp sets a new connection apart only if that will use timestamps (RFC 6191 §2).
        let mut segment = segment.clone();
        let profile = host.listeners.get(arrival.key.local_port);
        if !profile.is_some_and(|it| host.profiles[it].timestamps) {
            segment.options.timestamps = None;
        }
        match host.connections.time_wait(id).on_segment(host.now, &segment) {
            TimeWaitVerdict::Reopen => return Ok(()),
            TimeWaitVerdict::Drop => {}
            TimeWaitVerdict::Answer(ack) => self.reply(arrival, ack),
            TimeWaitVerdict::AnswerAndRestart(ack) => {
                host.connections.restart_time_wait(id, host.now, &mut host.stats);
                self.reply(arrival, ack);
            }
        }
        Err(Discard::TimeWait)
    }

    #[inline(never)]
    pub(super) fn reply(&mut self, arrival: &Arrival, reply: Reply) {
        let host = &mut self.host;
        if reply.is_reset() && !self.resets.allows(host.now) {
            return host.stats.discard(Discard::RateLimited);
        }
        let next_hop = match host.answer_to(&arrival.key, Mac(*arrival.sender)) {
            Ok(mac) => mac,
            Err(why) => return host.stats.discard(why),
        };
        let (ends, profile) = (
            (&arrival.key, &next_hop.0),
            host.profiles.entry(host.profile_at(arrival.key.local_port)),
        );
        let mut sink =
            SegmentSink::new(&mut self.egress, ends, profile, host.now, Urgency::Immediate);
        match sink.send(Ecn::NotEct, |out| reply.write(out)) {
            Ok(()) => host.stats.add(Count::ResetsSent, reply.is_reset().into()),
            Err(_) => host.stats.discard(Discard::TxFull),
        }
    }
}
