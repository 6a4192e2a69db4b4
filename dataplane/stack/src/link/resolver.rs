//! Asking for next hops' link addresses, and passing the answers to connections and other workers.

use super::neighbours::{Claim, Due};
use crate::table::slots::Status;
use crate::{App, BURST, CloseReason, ConnId, Device, Discard, Host, Ip, Mac, Worker};

impl<T> Host<T> {
    /// Looks a connection's next hop up again, if it may have changed.
    pub(crate) fn refresh_next_hop(&mut self, index: u32) {
        let slot = self.connections.slot(index);
        let meta = slot.meta();
        if self.neighbours.is_current(meta.next_hop()) {
            return;
        }
        let ip = self.interface.next_hop(meta.key().remote).unwrap_or(Ip::UNSPECIFIED);
        let known = self.neighbours.known(ip);
        let cached = self.neighbours.cache(ip, *known.unwrap_or(meta.next_hop().mac()));
        if known.is_some() && meta.status() == Status::Unresolved {
            slot.make_live(&self.profiles[meta.profile()]);
        }
        slot.set_next_hop(cached);
    }

    fn learn(&mut self, claim: Claim) {
        for id in self.neighbours.learn(claim, self.now) {
            if self.connections.get(id).is_some() {
                self.schedule(id.slot());
            }
        }
    }

    fn fail_if_unresolved(&mut self, id: ConnId) {
        if self.connections.get(id).is_some_and(|slot| slot.meta().status() == Status::Unresolved) {
            self.connections.slot(id.slot()).parts().2.fail(CloseReason::NoNeighbour);
            self.schedule(id.slot());
        }
    }
}

impl<D: Device, A: App> Worker<D, A> {
    pub(super) fn on_claim(&mut self, claim: Claim) {
        if self.host.interface.is_plausible_source(claim.ip)
            && !claim.mac.is_some_and(Mac::is_multicast)
        {
            self.workers.announce(claim, &mut self.host.stats);
            self.host.learn(claim);
        }
    }

    /// Takes what other workers have learnt.
    pub(crate) fn hear_neighbours(&mut self) {
        for _ in 0..BURST {
            let Some(claim) = self.workers.next_claim() else { break };
            self.host.learn(claim);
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
            match self.host.neighbours.pop_due(self.host.now) {
                None => break,
                Some(Due::Ask(target)) => {
                    self.ask(target).unwrap_or_else(|why| self.host.stats.discard(why))
                }
                Some(Due::GiveUp(waiters)) => {
                    waiters.into_iter().for_each(|id| self.host.fail_if_unresolved(id))
                }
            }
        }
    }

    fn ask(&mut self, target: Ip) -> Result<(), Discard> {
        let source = self.host.interface.family(target).range.nth(0);
        if target.is_v4() { self.request_arp(source, target) } else { self.solicit(source, target) }
    }
}
