//! Asking for next hops' link addresses, and passing the answers to connections and other workers.

use std::net::IpAddr;

use super::neighbours::{Claim, Due};
use crate::table::index::Key;
use crate::{App, BURST, CloseReason, ConnId, Device, Discard, Host, Ip, Mac, Worker};

impl<T> Host<T> {
    /// The Ethernet address of `neighbour`, a host on the link. If that is not known, the worker asks
    /// for it, once a second and three times; call again to keep it asking.
    pub fn resolve(&mut self, neighbour: IpAddr) -> Option<Mac> {
        let ip = Ip::from(neighbour);
        let known = self.neighbours.resolve(ip, self.now);
        if known.is_none() && self.interface.route_to_peer(ip).is_some() {
            self.neighbours.ask(ip, self.now);
        }
        known
    }

    /// Routes the answer to a packet for `key` that came from the link address `sender`. Returns the
    /// next hop, which is unspecified where there is no route, and the link address to send to, which
    /// is `None` until the next hop answers. `look_up` gives a next hop's address, if that is known.
    #[inline(always)]
    fn route_answer(
        &mut self,
        key: &Key,
        sender: Mac,
        look_up: impl FnOnce(&mut Self, Ip) -> Option<Mac>,
    ) -> (Ip, Option<Mac>) {
        let Some(next_hop) = self.interface.next_hop(key.remote) else {
            return (Ip::UNSPECIFIED, Some(sender));
        };
        let known = look_up(self, next_hop);
        (next_hop, known.or_else(|| self.is_from_next_hop(key, next_hop).then_some(sender)))
    }

    /// Whether the sender of a frame for `key` can stand in for a `next_hop` that is not yet known. A
    /// neighbour that writes to an address on the link is that sender. Any other packet may have come
    /// through a load balancer that the answer must bypass.
    #[inline(never)]
    fn is_from_next_hop(&self, key: &Key, next_hop: Ip) -> bool {
        let local = self.interface.family(key.remote).addresses.numbered(key.local);
        next_hop == key.remote && !local.is_routed
    }

    /// [`Self::route_answer`] for a new connection. An unknown next hop is asked for even while `sender`
    /// stands in for it, since the connection will go on using the address.
    #[inline(always)]
    pub(crate) fn way_back(&mut self, key: &Key, sender: Mac) -> (Ip, Option<Mac>) {
        self.route_answer(
            key,
            sender,
            #[inline(always)]
            |host, next_hop| {
                let known = host.neighbours.resolve(next_hop, host.now);
                if known.is_none() {
                    host.probe_next_hop(next_hop);
                }
                known
            },
        )
    }

    /// The link address for an answer that no connection will remember, and that so cannot wait.
    pub(crate) fn answer_to(&mut self, key: &Key, sender: Mac) -> Result<Mac, Discard> {
        let (next_hop, mac) =
            self.route_answer(key, sender, |host, ip| host.neighbours.known(ip).copied());
        mac.ok_or_else(|| {
            self.probe_next_hop(next_hop);
            Discard::NoNeighbour
        })
    }

    #[inline(never)]
    fn probe_next_hop(&mut self, next_hop: Ip) {
        self.neighbours.probe_limited(next_hop, self.now);
    }

    /// Looks a connection's next hop up again, if it may have changed.
    pub(crate) fn refresh_next_hop(&mut self, index: u32) {
        let slot = self.connections.slot(index);
        let meta = slot.meta();
        if self.neighbours.is_current(meta.next_hop()) {
            return;
        }
        let ip = self.interface.next_hop(meta.key().remote).unwrap_or(Ip::UNSPECIFIED);
        let last = Some(meta.next_hop()).filter(|it| it.is_resolved()).map(|it| it.mac());
        slot.set_next_hop(match self.neighbours.known(ip).or(last) {
            Some(mac) => self.neighbours.cache(ip, *mac),
            None => self.neighbours.unresolved(ip),
        });
    }

    fn learn(&mut self, claim: Claim) {
        for id in self.neighbours.learn(claim, self.now) {
            if self.connections.get(id).is_some() {
                self.schedule(id.slot());
            }
        }
    }

    fn fail_if_unresolved(&mut self, id: ConnId) {
        if self.connections.get(id).is_some_and(|slot| !slot.meta().next_hop().is_resolved()) {
            self.connections.slot(id.slot()).parts().2.fail(CloseReason::NoNeighbour);
            self.schedule(id.slot());
        }
    }
}

impl<D: Device, A: App> Worker<D, A> {
    pub(super) fn on_claim(&mut self, claim: Claim) {
        if self.host.interface.is_plausible_source(claim.ip)
            && claim.mac.is_none_or(Mac::is_unicast)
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
        let link = self.host.interface.family(target).addresses.link();
        let source = link.ok_or(Discard::OtherAddress)?.nth(0);
        self.ask_from(source, target)
    }

    pub(super) fn ask_from(&mut self, source: Ip, target: Ip) -> Result<(), Discard> {
        if target.is_v4() { self.request_arp(source, target) } else { self.solicit(source, target) }
    }
}
