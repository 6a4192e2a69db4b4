//! What a worker remembers of other hosts, for connections that share it (RFC 9040).
//!
//! What hosts teach by connecting to us is kept apart from what our own opens learn of them, so nobody
//! behind a target's address can change how we treat the target.

use std::collections::{HashMap, VecDeque};

use tidemark_tcp::{Connection, Context, Kin, Member, Origin};

use crate::Ip;

/// How many hosts are looked at for one that has no connection and can be forgotten.
const EVICTION_TRIES: usize = 8;

type Name = (Ip, bool);

#[derive(Clone, Copy, Default)]
enum Tie {
    #[default]
    Unknown,
    /// There was no room for its host.
    Alone,
    To(u32, Member),
}

pub(crate) struct Hosts {
    by_name: HashMap<Name, u32>,
    kin: Vec<(Name, Kin)>,
    /// The order in which they are considered for eviction.
    turns: VecDeque<u32>,
    /// By slot. It stays empty while no connection shares.
    ties: Vec<Tie>,
    limit: usize,
}

impl Hosts {
    pub fn new(limit: usize) -> Hosts {
        Hosts {
            by_name: HashMap::new(),
            kin: Vec::new(),
            turns: VecDeque::new(),
            ties: Vec::new(),
            limit,
        }
    }

    /// Lets the connection in `slot` and its kin learn from each other.
    #[inline(never)]
    pub fn tend(&mut self, slot: u32, remote: Ip, tcp: &mut Connection, cx: &mut Context) {
        let slot = slot as usize;
        self.ties.resize(self.ties.len().max(slot + 1), Tie::Unknown);
        // A forged SYN must not push a real host out.
        let is_passive = tcp.origin() == Origin::Passive;
        if matches!(self.ties[slot], Tie::Unknown) && (!is_passive || tcp.was_established()) {
            self.ties[slot] = match self.find_or_add((remote, is_passive)) {
                Some(host) => Tie::To(host, self.kin[host as usize].1.join(tcp, cx)),
                None => Tie::Alone,
            };
        }
        if let Tie::To(host, member) = &mut self.ties[slot] {
            self.kin[*host as usize].1.tend(member, tcp, cx);
        }
    }

    /// The connection in `slot` has ended.
    #[inline]
    pub fn leave(&mut self, slot: u32, tcp: &Connection, cx: &Context) {
        if let Some(Tie::To(host, mut member)) =
            self.ties.get_mut(slot as usize).map(std::mem::take)
        {
            self.kin[host as usize].1.leave(&mut member, tcp, cx);
        }
    }

    fn find_or_add(&mut self, name: Name) -> Option<u32> {
        if let Some(host) = self.by_name.get(&name) {
            return Some(*host);
        }
        let host = if self.kin.len() < self.limit {
            self.kin.push((name, Kin::default()));
            self.turns.push_back(self.kin.len() as u32 - 1);
            self.kin.len() as u32 - 1
        } else {
            let host = self.unused()?;
            let (evicted, _) =
                std::mem::replace(&mut self.kin[host as usize], (name, Kin::default()));
            self.by_name.remove(&evicted);
            host
        };
        self.by_name.insert(name, host);
        Some(host)
    }

    fn unused(&mut self) -> Option<u32> {
        (0..EVICTION_TRIES).find_map(|_| {
            let host = self.turns.pop_front()?;
            self.turns.push_back(host);
            (!self.kin[host as usize].1.is_in_use()).then_some(host)
        })
    }
}
