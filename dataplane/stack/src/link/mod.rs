//! All that is not TCP: our addresses, routes, neighbours, ping and ICMP errors.

pub(crate) mod addresses;
pub(crate) mod announce;
mod arp;
mod icmp;
pub(crate) mod interface;
pub(crate) mod mld;
mod ndp;
pub(crate) mod neighbours;
pub(crate) mod resolver;
pub(crate) mod routes;

use crate::rx::arrival::Control;
use crate::tx::egress::Urgency;
use crate::{App, Device, Discard, Mac, Offload, Worker};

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

    fn send_frame(
        &mut self,
        to: Mac,
        ethertype: u16,
        fill: impl FnOnce(&mut [u8]) -> usize,
    ) -> Result<(), Discard> {
        let link = self.host.interface.link_header(to, ethertype);
        let sent = self.egress.send(self.host.now, Urgency::Immediate, D::allocate, |buffer, _| {
            let link_len = link.write(buffer);
            (link_len + fill(&mut buffer[link_len..]), Offload::None)
        });
        sent.map_err(|_| Discard::TxFull)
    }
}
