//! What a worker remembers of other hosts, for connections that share it (RFC 9040).
//!
//! What hosts teach by connecting to us is kept apart from what our own opens learn of them, so nobody
//! behind a target's address can change how we treat the target.

use std::collections::{HashMap, VecDeque};

use tidemark_tcp::{Connection, Context, Member, Origin, SharedPathState};

use crate::Ip;

/// How many hosts are looked at for one that has no connection and can be forgotten.
const EVICTION_TRIES: usize = 8;

/// An address, and whether the host opened the connections.
type Name = (Ip, bool);

#[derive(Clone, Copy, Default)]
enum Membership {
    #[default]
    Unknown,
    /// There was no room for its host.
    Alone,
    Of(u32, Member),
}

pub(crate) struct PeerCache {
    by_name: HashMap<Name, u32>,
    hosts: Vec<(Name, SharedPathState)>,
    /// The order in which hosts are considered for eviction.
    eviction_order: VecDeque<u32>,
    /// By slot. It stays empty while no connection shares.
    memberships: Vec<Membership>,
    limit: usize,
}

impl PeerCache {
    pub fn new(limit: usize) -> PeerCache {
        PeerCache {
            by_name: HashMap::new(),
            hosts: Vec::new(),
            eviction_order: VecDeque::new(),
            memberships: Vec::new(),
            limit,
        }
    }

    /// Lets the connection in `slot` and the others to its host learn from each other.
    #[inline(never)]
    pub fn exchange(&mut self, slot: u32, remote: Ip, tcp: &mut Connection, cx: &mut Context) {
        let slot = slot as usize;
        self.memberships.resize(self.memberships.len().max(slot + 1), Membership::Unknown);
        // A forged SYN must not push a real host out.
        let is_passive = tcp.origin() == Origin::Passive;
        if matches!(self.memberships[slot], Membership::Unknown)
            && (!is_passive || tcp.was_established())
        {
            self.memberships[slot] = match self.find_or_add((remote, is_passive)) {
                Some(host) => Membership::Of(host, self.hosts[host as usize].1.join(tcp, cx)),
                None => Membership::Alone,
            };
        }
        if let Membership::Of(host, member) = &mut self.memberships[slot] {
            self.hosts[*host as usize].1.tend(member, tcp, cx);
        }
    }

    /// The connection in `slot` has ended.
    #[inline]
    pub fn leave(&mut self, slot: u32, tcp: &Connection, cx: &Context) {
        if let Some(Membership::Of(host, mut member)) =
            self.memberships.get_mut(slot as usize).map(std::mem::take)
        {
            self.hosts[host as usize].1.leave(&mut member, tcp, cx);
        }
    }

    fn find_or_add(&mut self, name: Name) -> Option<u32> {
        if let Some(host) = self.by_name.get(&name) {
            return Some(*host);
        }
        let host = if self.hosts.len() < self.limit {
            self.hosts.push((name, SharedPathState::default()));
            self.eviction_order.push_back(self.hosts.len() as u32 - 1);
            self.hosts.len() as u32 - 1
        } else {
            let host = self.unused()?;
            let (evicted, _) = std::mem::replace(
                &mut self.hosts[host as usize],
                (name, SharedPathState::default()),
            );
            self.by_name.remove(&evicted);
            host
        };
        self.by_name.insert(name, host);
        Some(host)
    }

    fn unused(&mut self) -> Option<u32> {
        (0..EVICTION_TRIES).find_map(|_| {
            let host = self.eviction_order.pop_front()?;
            self.eviction_order.push_back(host);
            (!self.hosts[host as usize].1.is_in_use()).then_some(host)
        })
    }
}
