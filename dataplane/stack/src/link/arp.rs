//! ARP (RFC 826).

use tidemark_wire::{arp, ethernet};

use super::neighbours::{Claim, Weight};
use crate::{App, Device, Discard, Ip, Mac, Worker};

impl<D: Device, A: App> Worker<D, A> {
    /// RFC 826, "Packet Reception".
    pub(super) fn on_arp(&mut self, bytes: &[u8]) -> Result<(), Discard> {
        let arp::Packet { operation, sender, target } = arp::Packet::parse(bytes)?;
        let interface = &self.host.interface;
        // Some switches send a broadcast back to where it came from.
        let is_our_own = sender.0 == interface.mac && interface.claims(target.1);
        if sender.0.is_multicast() || is_our_own {
            return Err(Discard::BadSource);
        }
        let (to_us, reply) = (interface.claims(target.1), (interface.mac, target.1));
        self.check_for_conflict(sender.1, sender.0)?;
        let weight = match operation {
            _ if !to_us => Weight::Unsolicited,
            arp::Operation::Request => Weight::Question,
            arp::Operation::Reply => Weight::Answer,
        };
        self.on_claim(Claim { ip: sender.1, mac: Some(sender.0), weight, overrides: true });
        match weight {
            // Announcements and probes (RFC 5227) are meant for everyone.
            Weight::Unsolicited if [target.1, Ip::v4(0)].contains(&sender.1) => Ok(()),
            Weight::Unsolicited => Err(Discard::OtherAddress),
            Weight::Question => self.send_arp(
                sender.0,
                arp::Packet { operation: arp::Operation::Reply, sender: reply, target: sender },
            ),
            Weight::Answer => Ok(()),
        }
    }

    fn send_arp(&mut self, to: Mac, packet: arp::Packet) -> Result<(), Discard> {
        self.send_frame(to, ethernet::ARP, |out| {
            packet.write(out);
            arp::LEN
        })
    }

    pub(super) fn request_arp(&mut self, source: Ip, target: Ip) -> Result<(), Discard> {
        let (sender, target) = ((self.host.interface.mac, source), (Mac::default(), target));
        let request = arp::Packet { operation: arp::Operation::Request, sender, target };
        self.send_arp(Mac::BROADCAST, request)
    }
}
