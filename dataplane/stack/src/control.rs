//! What is not TCP: ARP, neighbour discovery, ping and ICMP errors.

use tidemark_tcp::PathError;
use tidemark_wire::icmp::{self, Message, NDP_HOP_LIMIT};
use tidemark_wire::ip::{self, Ecn};
use tidemark_wire::{arp, ethernet, tcp};

use crate::egress::Urgency;
use crate::ingress::Control;
use crate::neighbours::{Claim, Due, Weight};
use crate::slots::Status;
use crate::table::{Key, Place};
use crate::{App, BURST, CloseReason, Device, Discard, Ip, Mac, Offload, Trouble, Worker};

const UDP: u8 = 17;
const HOP_LIMIT: u8 = 64;
/// How much of a packet our errors quote. With their headers they stay within any MTU.
const QUOTED: usize = 128;

impl<D: Device, A: App> Worker<D, A> {
    /// Returns the worker that the frame belongs to, if it is another.
    #[inline(never)]
    pub(crate) fn on_control(&mut self, control: &Control) -> Option<usize> {
        let outcome = match control {
            Control::Arp(bytes) => self.on_arp(bytes).map(|()| None),
            Control::Ip { link, header, packet, payload } => {
                self.on_ip(link, header, packet, payload)
            }
        };
        outcome.unwrap_or_else(|why| {
            self.host.stats.discard(why);
            None
        })
    }

    /// RFC 826, "Packet Reception".
    fn on_arp(&mut self, bytes: &[u8]) -> Result<(), Discard> {
        let arp::Packet { operation, sender, target } = arp::Packet::parse(bytes)?;
        let interface = &self.host.interface;
        if sender.0.is_multicast() {
            return Err(Discard::BadSource);
        }
        let (to_us, reply) = (interface.owns(target.1), (interface.mac, target.1));
        let weight = match operation {
            _ if !to_us => Weight::Hearsay,
            arp::Operation::Request => Weight::Question,
            arp::Operation::Reply => Weight::Answer,
        };
        self.on_claim(Claim { ip: sender.1, mac: Some(sender.0), weight, overrides: true });
        match weight {
            Weight::Hearsay => Err(Discard::OtherAddress),
            Weight::Question => self.send_arp(
                sender.0,
                arp::Packet { operation: arp::Operation::Reply, sender: reply, target: sender },
            ),
            Weight::Answer => Ok(()),
        }
    }

    fn on_ip(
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
                let weight = if solicited { Weight::Answer } else { Weight::Hearsay };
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

    /// RFC 4861 §7.2.3 and §7.2.4.
    fn on_solicitation(
        &mut self,
        link: &ethernet::Header,
        header: &ip::Header,
        target: Ip,
        source: Option<Mac>,
    ) -> Result<(), Discard> {
        if !self.host.interface.owns(target) {
            return Err(Discard::OtherAddress);
        }
        let solicited = header.source != Ip::UNSPECIFIED;
        if solicited && (!header.source.is_unicast() || source.is_some_and(Mac::is_multicast)) {
            return Err(Discard::BadSource);
        }
        let route = if solicited {
            self.on_claim(Claim {
                ip: header.source,
                mac: source,
                weight: Weight::Question,
                overrides: true,
            });
            (target, header.source, source.unwrap_or(link.source))
        } else {
            (target, Ip::ALL_NODES, Mac::of_multicast(Ip::ALL_NODES))
        };
        let mac = Some(self.host.interface.mac);
        self.send_icmp(
            route,
            NDP_HOP_LIMIT,
            &Message::Advertisement { target, mac, solicited, overrides: true },
        )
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
        let Some(Place::Slot(index)) = host.find(&key, host.table.hash(&key)) else {
            return host.other_owner(&key).map(Some).ok_or(Discard::BadIcmp);
        };
        let error = match error {
            icmp::Error::TooBig(mtu) => {
                PathError::TooBig(host.interface.family(key.remote).mss(mtu))
            }
            icmp::Error::Hard => PathError::Hard,
            icmp::Error::Soft => PathError::Soft,
        };
        let known = host.slots.all[index as usize].is_known();
        let (tcp, mut cx, mut shell) = host.open_slot(index);
        if tcp.on_path_error(&mut cx, seq, error) && known {
            self.app.trouble(&mut shell.conn(tcp, &mut cx), Trouble::Unreachable);
        }
        host.touch(index);
        Ok(None)
    }

    fn on_claim(&mut self, claim: Claim) {
        if self.host.interface.is_plausible_source(claim.ip)
            && !claim.mac.is_some_and(Mac::is_multicast)
        {
            self.seat.announce(claim, &mut self.host.stats);
            self.learn(claim);
        }
    }

    fn learn(&mut self, claim: Claim) {
        let host = &mut self.host;
        for id in host.neighbours.learn(claim, host.now) {
            if host.slots.get_mut(id).is_some() {
                host.touch(id.index);
            }
        }
    }

    /// Takes what other workers have learnt.
    pub(crate) fn hear_neighbours(&mut self) {
        for _ in 0..BURST {
            let Some(claim) = self.seat.next_claim() else { break };
            self.learn(claim);
        }
    }

    /// Sends the ARP requests and neighbour solicitations that are due.
    #[inline]
    pub(crate) fn ask_neighbours(&mut self) {
        if self.host.neighbours.next_due() <= self.host.now {
            self.ask_due_neighbours();
        }
    }

    fn ask_due_neighbours(&mut self) {
        for _ in 0..BURST {
            let host = &mut self.host;
            match host.neighbours.pop_due(host.now) {
                None => break,
                Some(Due::Ask(target)) => {
                    self.ask(target).unwrap_or_else(|why| self.host.stats.discard(why))
                }
                Some(Due::GiveUp(waiters)) => {
                    for id in waiters {
                        if let Some(slot) = host
                            .slots
                            .get_mut(id)
                            .filter(|slot| slot.meta.status == Status::Unresolved)
                        {
                            slot.tcp.fail(CloseReason::NoNeighbour);
                            host.touch(id.index);
                        }
                    }
                }
            }
        }
    }

    fn ask(&mut self, target: Ip) -> Result<(), Discard> {
        let interface = &self.host.interface;
        let (mac, source) = (interface.mac, interface.family(target).range.nth(0));
        if target.is_v4() {
            let (sender, target) = ((mac, source), (Mac::default(), target));
            self.send_arp(
                Mac::BROADCAST,
                arp::Packet { operation: arp::Operation::Request, sender, target },
            )
        } else {
            let group = target.solicited_node();
            let question = Message::Solicitation { target, source: Some(mac) };
            self.send_icmp((source, group, Mac::of_multicast(group)), NDP_HOP_LIMIT, &question)
        }
    }

    fn send_frame(
        &mut self,
        to: Mac,
        ethertype: u16,
        fill: impl FnOnce(&mut [u8]) -> usize,
    ) -> Result<(), Discard> {
        let link = self.host.interface.link_header(to, ethertype);
        let sent = self.egress.send(self.host.now, Urgency::Immediate, D::allocate, |buffer| {
            let link_len = link.write(buffer);
            (link_len + fill(&mut buffer[link_len..]), Offload::None)
        });
        sent.map_err(|_| Discard::TxFull)
    }

    fn send_arp(&mut self, to: Mac, packet: arp::Packet) -> Result<(), Discard> {
        self.send_frame(to, ethernet::ARP, |out| {
            packet.write(out);
            arp::LEN
        })
    }

    fn send_limited(&mut self, route: (Ip, Ip, Mac), message: &Message) -> Result<(), Discard> {
        if self.icmp.allows(self.host.now) {
            self.send_icmp(route, HOP_LIMIT, message)
        } else {
            Err(Discard::RateLimited)
        }
    }

    fn send_icmp(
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
