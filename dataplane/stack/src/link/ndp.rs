//! Neighbour discovery (RFC 4861 §7).

use tidemark_wire::icmp::{Message, NDP_HOP_LIMIT};
use tidemark_wire::{ethernet, ip};

use super::neighbours::{Claim, Weight};
use crate::{App, Device, Discard, Ip, Mac, Worker};

impl<D: Device, A: App> Worker<D, A> {
    /// RFC 4861 §7.2.3 and §7.2.4.
    pub(super) fn on_solicitation(
        &mut self,
        link: &ethernet::Header,
        header: &ip::Header,
        target: Ip,
        source: Option<Mac>,
    ) -> Result<(), Discard> {
        let solicited = header.source != Ip::UNSPECIFIED;
        if !self.host.interface.claims(target) {
            // A probe for a duplicate address is meant for everyone.
            return if solicited { Err(Discard::OtherAddress) } else { Ok(()) };
        }
        if solicited && (!header.source.is_unicast() || source.is_some_and(Mac::is_multicast)) {
            return Err(Discard::BadSource);
        }
        if !solicited {
            return self.advertise(target, None);
        }
        let weight = Weight::Question;
        self.on_claim(Claim { ip: header.source, mac: source, weight, overrides: true });
        self.advertise(target, Some((header.source, source.unwrap_or(link.source))))
    }

    /// Tells `asker` that `target` is ours, or with none, all nodes (§7.2.6).
    pub(super) fn advertise(
        &mut self,
        target: Ip,
        asker: Option<(Ip, Mac)>,
    ) -> Result<(), Discard> {
        let (ip, to) = asker.unwrap_or((Ip::ALL_NODES, Mac::of_multicast(Ip::ALL_NODES)));
        let (mac, solicited) = (Some(self.host.interface.mac), asker.is_some());
        let answer = Message::Advertisement { target, mac, solicited, overrides: true };
        self.send_icmp((target, ip, to), NDP_HOP_LIMIT, &answer)
    }

    /// §7.2.2. From the unspecified address, it is a probe for a duplicate (RFC 4862 §5.4.2).
    pub(super) fn solicit(&mut self, source: Ip, target: Ip) -> Result<(), Discard> {
        let group = target.solicited_node();
        let mac = Some(self.host.interface.mac).filter(|_| source != Ip::UNSPECIFIED);
        let question = Message::Solicitation { target, source: mac };
        self.send_icmp((source, group, Mac::of_multicast(group)), NDP_HOP_LIMIT, &question)
    }
}
