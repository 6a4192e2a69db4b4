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

    /// §7.2.2.
    pub(super) fn solicit(&mut self, source: Ip, target: Ip) -> Result<(), Discard> {
        let group = target.solicited_node();
        let question = Message::Solicitation { target, source: Some(self.host.interface.mac) };
        self.send_icmp((source, group, Mac::of_multicast(group)), NDP_HOP_LIMIT, &question)
    }
}
