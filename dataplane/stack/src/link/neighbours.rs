//! The link addresses of next hops, for ARP (RFC 826) and neighbour discovery (RFC 4861 §7) alike.
//!
//! A connection keeps its own copy of its next hop's address, so sending needs no lookup here. Next hops
//! fall into groups by the last byte of their IP address. When a link address changes, its group's epoch
//! moves, and the connections of that group look theirs up again.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;

use crate::{ConnId, Instant, Ip, Mac, Span};

/// REACHABLE_TIME, RETRANS_TIMER and MAX_MULTICAST_SOLICIT (RFC 4861 §10).
const REACHABLE: Span = Span::from_secs(30);
const RETRY: Span = Span::from_secs(1);
const QUESTIONS: u8 = 3;
/// The most questions open at once that peers, rather than our own opens, gave rise to.
const LIMITED_PROBES: usize = 256;
/// The most connections that peers have begun and that wait for their next hop.
const MOST_PASSIVE_WAITERS: usize = 1 << 14;

/// How much a claim proves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Weight {
    /// It answers a question, so the neighbour is reachable.
    Answer,
    /// It came with a question for us, so we are likely to need it.
    Question,
    /// It was overheard, and only corrects what is known.
    Unsolicited,
}

/// A statement that `ip` has the link address `mac`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim {
    pub ip: Ip,
    /// `None` confirms whatever is known.
    pub mac: Option<Mac>,
    pub weight: Weight,
    /// Whether it replaces a different address (RFC 4861 §7.2.5).
    pub overrides: bool,
}

#[derive(Default)]
struct Entry {
    mac: Option<Mac>,
    /// Never, for a fixed neighbour.
    stale_at: Instant,
    /// While it is being asked for: when to ask next, and how often that has been done.
    asking: Option<(Instant, u8)>,
    waiters: Vec<ConnId>,
}

/// What has come due.
pub(crate) enum Due {
    Ask(Ip),
    /// Nobody answered, and these connections were waiting.
    GiveUp(Vec<ConnId>),
}

/// A connection's own copy of its next hop's link address.
#[repr(Rust, packed)]
pub(crate) struct NextHop {
    mac: Mac,
    group: u8,
    /// The group's epoch when `mac` was looked up.
    epoch: u16,
}

impl NextHop {
    #[inline(always)]
    pub fn mac(&self) -> &Mac {
        &self.mac
    }

    /// Whether the connection has a link address to send to.
    pub fn is_resolved(&self) -> bool {
        self.mac != Mac::default()
    }
}

#[inline]
fn group(ip: Ip) -> u8 {
    ip.low() as u8
}

pub(crate) struct Neighbours {
    entries: HashMap<Ip, Entry>,
    /// For each group, the last neighbour found and when it goes stale.
    recent: Box<[(Ip, Mac, Instant); 256]>,
    first_questions: VecDeque<(Instant, Ip)>,
    later_questions: VecDeque<(Instant, Ip)>,
    /// The waiters of all entries.
    waiting: usize,
    limit: usize,
    next_sweep: Instant,
    epochs: [u16; 256],
}

impl Neighbours {
    /// A table of the `fixed` neighbours, with room to learn `limit` more.
    pub fn new(fixed: &[(IpAddr, Mac)], limit: usize) -> Neighbours {
        let entry = |mac| Entry { mac: Some(mac), stale_at: Instant::NEVER, ..Entry::default() };
        Neighbours {
            entries: fixed.iter().map(|(ip, mac)| (Ip::from(*ip), entry(*mac))).collect(),
            recent: Box::new([Default::default(); 256]),
            first_questions: VecDeque::new(),
            later_questions: VecDeque::new(),
            waiting: 0,
            limit: limit + fixed.len(),
            next_sweep: Instant::ZERO,
            epochs: [0; 256],
        }
    }

    /// A connection's copy of `mac`, as the address of the next hop `ip`.
    #[inline]
    pub fn cache(&self, ip: Ip, mac: Mac) -> NextHop {
        NextHop { mac, group: group(ip), epoch: self.epochs[usize::from(group(ip))] }
    }

    /// The copy for a connection whose next hop `ip` has not answered. It is out of date from the start,
    /// so each of the connection's turns looks again.
    pub fn unresolved(&self, ip: Ip) -> NextHop {
        let current = self.cache(ip, Mac::default());
        NextHop { epoch: current.epoch.wrapping_sub(1), ..current }
    }

    /// Whether the address cannot have changed since the copy was made.
    #[inline(always)]
    pub fn is_current(&self, next_hop: &NextHop) -> bool {
        self.epochs[usize::from(next_hop.group)] == { next_hop.epoch }
    }

    pub fn known(&self, ip: Ip) -> Option<&Mac> {
        self.entries.get(&ip)?.mac.as_ref()
    }

    /// The address for a new connection. A stale address is used, and checked meanwhile (RFC 4861 §7.3.3).
    #[inline(always)]
    pub fn resolve(&mut self, ip: Ip, now: Instant) -> Option<Mac> {
        let (recent, mac, stale_at) = &self.recent[usize::from(group(ip))];
        if *recent == ip && now < *stale_at {
            return Some(*mac);
        }
        self.resolve_anew(ip, now)
    }

    fn resolve_anew(&mut self, ip: Ip, now: Instant) -> Option<Mac> {
        let entry = self.entries.get(&ip)?;
        let (mac, stale_at) = (entry.mac?, entry.stale_at);
        self.recent[usize::from(group(ip))] = (ip, mac, stale_at);
        if now >= stale_at {
            self.ask(ip, now);
        }
        Some(mac)
    }

    /// Asks for `ip`, unless that is already being done.
    pub fn ask(&mut self, ip: Ip, now: Instant) {
        let entry = self.entries.entry(ip).or_default();
        if entry.asking.is_none() && entry.stale_at != Instant::NEVER {
            entry.asking = Some((now, 0));
            self.first_questions.push_back((now, ip));
        }
    }

    /// Asks for `ip` because of something that a peer did, within bounds that a flood cannot pass.
    pub fn probe_limited(&mut self, ip: Ip, now: Instant) {
        let open = self.first_questions.len() + self.later_questions.len();
        if open < LIMITED_PROBES && self.has_room(now) {
            self.ask(ip, now);
        }
    }

    /// Asks for `ip` on behalf of a connection that cannot send until it is known.
    pub fn wait_for(&mut self, ip: Ip, now: Instant, waiter: ConnId) {
        self.ask(ip, now);
        self.entries.entry(ip).or_default().waiters.push(waiter);
        self.waiting += 1;
    }

    /// Whether a connection that a peer begins may wait for `ip`, within bounds that a flood cannot pass.
    pub fn has_room_to_wait(&mut self, ip: Ip, now: Instant) -> bool {
        self.waiting < MOST_PASSIVE_WAITERS
            && (self.entries.contains_key(&ip) || self.has_room(now))
    }

    /// Stale entries go when their room is needed.
    fn has_room(&mut self, now: Instant) -> bool {
        if self.entries.len() >= self.limit && now >= self.next_sweep {
            self.next_sweep = now + RETRY;
            self.entries.retain(|_, entry| entry.asking.is_some() || now < entry.stale_at);
        }
        self.entries.len() < self.limit
    }

    /// Returns the connections that were waiting for it.
    pub fn learn(&mut self, claim: Claim, now: Instant) -> Vec<ConnId> {
        if claim.weight == Weight::Question && claim.mac.is_some() && self.has_room(now) {
            self.entries.entry(claim.ip).or_default();
        }
        let entry = self.entries.get_mut(&claim.ip).filter(|it| it.stale_at != Instant::NEVER);
        let Some(entry) = entry else { return Vec::new() };
        let mac = claim.mac.or(entry.mac);
        let changes = mac != entry.mac;
        if mac.is_none() || (changes && entry.mac.is_some() && !claim.overrides) {
            return Vec::new();
        }
        if claim.weight == Weight::Answer {
            (entry.stale_at, entry.asking) = (now + REACHABLE, None);
        } else if changes {
            entry.stale_at = now;
        }
        entry.mac = mac;
        self.recent[usize::from(group(claim.ip))] = Default::default();
        let epoch = &mut self.epochs[usize::from(group(claim.ip))];
        *epoch = epoch.wrapping_add(changes.into());
        self.waiting -= entry.waiters.len();
        std::mem::take(&mut entry.waiters)
    }

    #[inline]
    pub fn next_due(&self) -> Instant {
        let front =
            |queue: &VecDeque<(Instant, Ip)>| queue.front().map_or(Instant::NEVER, |(at, _)| *at);
        front(&self.first_questions).min(front(&self.later_questions))
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Due> {
        while self.next_due() <= now {
            let (at, ip) =
                self.first_questions.pop_front().or_else(|| self.later_questions.pop_front())?;
            let Some(entry) = self.entries.get_mut(&ip) else { continue };
            let Some((_, asked)) = entry.asking.filter(|(due, _)| *due == at) else { continue };
            if asked == QUESTIONS {
                self.recent[usize::from(group(ip))] = Default::default();
                self.waiting -= entry.waiters.len();
                return self.entries.remove(&ip).map(|entry| Due::GiveUp(entry.waiters));
            }
            entry.asking = Some((now + RETRY, asked + 1));
            self.later_questions.push_back((now + RETRY, ip));
            return Some(Due::Ask(ip));
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_news_of_its_own_group_makes_a_connection_look_its_next_hop_up_again() {
        let mut neighbours = Neighbours::new(&[], 100);
        let learn = |neighbours: &mut Neighbours, host, mac| {
            let (ip, mac) = (Ip::v4(host), Some(Mac([2, 0, 0, 0, 0, mac])));
            neighbours
                .learn(Claim { ip, mac, weight: Weight::Question, overrides: true }, Instant::ZERO);
        };
        learn(&mut neighbours, 1, 1);
        let next_hop = neighbours.cache(Ip::v4(1), Mac([2, 0, 0, 0, 0, 1]));
        (1..50).for_each(|host| learn(&mut neighbours, host, host as u8));
        assert!(neighbours.is_current(&next_hop));
        learn(&mut neighbours, 1, 9);
        assert!(!neighbours.is_current(&next_hop));
    }
}
