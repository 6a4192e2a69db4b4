//! ICMP and ICMPv6: ping, errors about our segments, and our errors about UDP.

use tidemark_tcp::PathError;
use tidemark_wire::icmp::{self, Message};
use tidemark_wire::ip::{self, Ecn};
use tidemark_wire::{ethernet, tcp};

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
        let interface = &self.host.interface;
        let (to_us, back) =
            (interface.owns(header.destination), (header.destination, header.source, link.source));
        match message {
            Some(Message::Solicitation { target, source }) => {
                self.on_solicitation(link, header, target, source)?
            }
            Some(Message::Advertisement { target, mac, solicited, overrides }) => {
                let weight = if solicited { Weight::Answer } else { Weight::Unsolicited };
                self.on_claim(Claim { ip: target, mac, weight, overrides });
            }
            _ if !to_us || link.destination.is_multicast() => return Err(Discard::OtherAddress),
            _ if !interface.is_plausible_source(header.source) => return Err(Discard::BadSource),
            Some(Message::Error(error, quoted)) => return self.on_icmp_error(error, quoted),
            Some(Message::EchoRequest(body)) => {
                if ip::header_len(header.source) + payload.len() > interface.mtu.into() {
                    return Err(Discard::TooLong);
                }
                self.send_limited(back, &Message::EchoReply(body))?;
            }
            _ if header.protocol == UDP => {
                self.send_limited(
                    back,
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
        if header.protocol != ip::TCP || !host.interface.owns(header.source) {
            return Err(Discard::BadIcmp);
        }
        let key =
            Key { remote: header.destination, local: header.source.low(), local_port, remote_port };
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

    fn send_limited(&mut self, route: (Ip, Ip, Mac), message: &Message) -> Result<(), Discard> {
        if self.icmp.allows(self.host.now) {
            self.send_icmp(route, HOP_LIMIT, message)
        } else {
            Err(Discard::RateLimited)
        }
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
