//! ICMP and ICMPv6: ping, errors about our segments, and our errors about UDP.

use tidemark_tcp::PathError;
use tidemark_wire::icmp::{self, Message};
use tidemark_wire::ip::{self, Ecn};
use tidemark_wire::{ethernet, mld, tcp};

use super::neighbours::{Claim, Weight};
use crate::table::index::{Key, Place};
use crate::{App, Device, Discard, Ip, Mac, Trouble, Worker};

const UDP: u8 = 17;
const HOP_LIMIT: u8 = 64;
/// How much of a packet our errors quote. With their headers they stay within any MTU.
const QUOTED: usize = 128;

impl<D: Device, A: App> Worker<D, A> {
    pub(super) fn on_ip(
        &mut self,
        link: &ethernet::Header,
        header: &ip::Header,
        packet: &[u8],
        payload: &[u8],
    ) -> Result<Option<usize>, Discard> {
        let icmp = if header.source.is_v4() { ip::ICMP } else { ip::ICMPV6 };
        let message = if header.protocol == icmp { Message::parse(header, payload)? } else { None };
        let is_icmpv6 = header.protocol == ip::ICMPV6 && icmp == ip::ICMPV6;
        if is_icmpv6 && let Some(query) = mld::Query::parse(header, payload) {
            return self.on_listener_query(query).map(|()| None);
        }
        let interface = &self.host.interface;
        let to_us = interface.number(header.destination).is_some();
        match message {
            Some(Message::Solicitation { target, source }) => {
                self.on_solicitation(link, header, target, source)?
            }
            Some(Message::Advertisement { target, mac, solicited, overrides }) => {
                self.check_for_conflict(target, mac.unwrap_or(link.source))?;
                let weight = if solicited { Weight::Answer } else { Weight::Unsolicited };
                self.on_claim(Claim { ip: target, mac, weight, overrides });
            }
            None if is_icmpv6 && mld::is_report(payload) => {}
            _ if !to_us || link.destination.is_multicast() => return Err(Discard::OtherAddress),
            _ if !interface.is_plausible_source(header.source) => return Err(Discard::BadSource),
            Some(Message::Error(error, quoted)) => return self.on_icmp_error(error, quoted),
            Some(Message::EchoRequest(body)) => {
                if ip::header_len(header.source) + payload.len() > interface.mtu.into() {
                    return Err(Discard::TooLong);
                }
                self.answer(link, header, &Message::EchoReply(body))?;
            }
            _ if header.protocol == UDP => {
                self.answer(
                    link,
                    header,
                    &Message::Error(icmp::Error::Hard, &packet[..packet.len().min(QUOTED)]),
                )?;
                return Err(Discard::OtherProtocol);
            }
            _ => return Err(Discard::OtherProtocol),
        }
        Ok(None)
    }

    /// The quoted packet is one of ours, so its source is the local end.
    fn on_icmp_error(
        &mut self,
        error: icmp::Error,
        quoted: &[u8],
    ) -> Result<Option<usize>, Discard> {
        let (header, segment) = ip::Header::parse_quoted(quoted)?;
        let ((local_port, remote_port), seq) = (tcp::ports(segment)?, tcp::quoted_seq(segment)?);
        let host = &mut self.host;
        let local = host.interface.number(header.source).filter(|_| header.protocol == ip::TCP);
        let local = local.ok_or(Discard::BadIcmp)?;
        let key = Key { remote: header.destination, local, local_port, remote_port };
        let Some(Place::Slot(index)) =
            host.connections.lookup(&key, host.connections.index().hash(&key))
        else {
            return host.other_owner(&key).map(Some).ok_or(Discard::BadIcmp);
        };
        let error = match error {
            icmp::Error::TooBig(mtu) => {
                PathError::TooBig(host.interface.family(key.remote).mss(mtu))
            }
            icmp::Error::Hard => PathError::Hard,
            icmp::Error::Soft => PathError::Soft,
        };
        let mut slot = host.borrow_slot(index);
        let is_known = slot.slot().is_known();
        let (tcp, mut cx, _) = slot.parts();
        if tcp.on_path_error(&mut cx, seq, error) && is_known {
            self.app.trouble(&mut slot.conn(), Trouble::Unreachable);
        }
        slot.schedule();
        Ok(None)
    }

    /// Answers the packet that came with these headers, by the route to its source.
    fn answer(
        &mut self,
        link: &ethernet::Header,
        header: &ip::Header,
        message: &Message,
    ) -> Result<(), Discard> {
        if !self.icmp.allows(self.host.now) {
            return Err(Discard::RateLimited);
        }
        let local = self.host.interface.number(header.destination).ok_or(Discard::OtherAddress)?;
        let key = Key { remote: header.source, local, ..Key::default() };
        let next_hop = self.host.answer_to(&key, link.source)?;
        self.send_icmp((header.destination, header.source, next_hop), HOP_LIMIT, message)
    }

    pub(super) fn send_icmp(
        &mut self,
        (source, destination, to): (Ip, Ip, Mac),
        hop_limit: u8,
        message: &Message,
    ) -> Result<(), Discard> {
        let protocol = if source.is_v4() { ip::ICMP } else { ip::ICMPV6 };
        let header = ip::Header { source, destination, protocol, ecn: Ecn::NotEct, hop_limit };
        self.send_frame(to, header.ethertype(), |out| {
            let len = message.write(&header, &mut out[ip::header_len(source)..]);
            header.write(out, len) + len
        })
    }
}
