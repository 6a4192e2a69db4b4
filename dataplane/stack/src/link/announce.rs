//! Telling the link which addresses are ours, and noticing a host that disagrees (RFC 5227, and RFC 4861
//! §7.2.6).
//!
//! Each address is announced three times. The first and last time it is also probed for, since a host that has
//! the address answers only a probe. The address is used without waiting for that answer.

use std::net::IpAddr;

use super::addresses::MOST_ANNOUNCED;
use super::mld::Listener;
use crate::{App, Device, Discard, Instant, Ip, Mac, Span, Worker};

/// The pause after each round but the last. The first is ANNOUNCE_INTERVAL. The second outlasts the 30 s
/// for which spanning tree may block a port whose link has just come up.
pub(super) const PAUSES: [Span; 2] = [Span::from_secs(2), Span::from_secs(30)];
/// The time between frames, so that a wide range does not swamp a router's control plane.
pub(super) const SPACING: Span = Span::from_micros(250);
/// DEFEND_INTERVAL.
const DEFENCE_GAP: Span = Span::from_secs(10);

/// Another host's claim to one of our addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conflict {
    /// Our address.
    pub ip: IpAddr,
    /// The other host.
    pub mac: Mac,
}

/// A walk through a list at a set pace, in several rounds.
#[derive(Clone, Copy)]
pub(super) struct Rounds {
    pub due: Instant,
    pub round: usize,
    pub position: u32,
}

impl Rounds {
    pub const OVER: Rounds = Rounds { due: Instant::NEVER, round: 0, position: 0 };

    pub fn starting(due: Instant) -> Rounds {
        Rounds { due, ..Rounds::OVER }
    }

    /// Moves past `count` items, which took one frame.
    pub fn step(&mut self, count: u32, now: Instant) {
        (self.position, self.due) = (self.position + count, now + SPACING);
    }

    /// Ends a round, and begins the next after the pause that `pauses` has for it.
    pub fn end_round(&mut self, pauses: &[Span], now: Instant) {
        *self = match pauses.get(self.round) {
            Some(pause) => Rounds { due: now + *pause, round: self.round + 1, position: 0 },
            None => Rounds::OVER,
        };
    }
}

pub(crate) struct Announcer {
    /// IPv6, then IPv4.
    families: [Rounds; 2],
    pub(super) listener: Listener,
    /// The earliest that any of those is due.
    due: Instant,
    /// Whether it only probes, and claims nothing.
    is_probing: bool,
    may_defend_at: Instant,
    conflict: Option<Conflict>,
}

impl Announcer {
    pub fn new() -> Announcer {
        Announcer {
            families: [Rounds::OVER; 2],
            listener: Listener::IDLE,
            due: Instant::NEVER,
            is_probing: false,
            may_defend_at: Instant::ZERO,
            conflict: None,
        }
    }

    #[inline(always)]
    pub fn next_due(&self) -> Instant {
        self.due
    }

    pub(super) fn update_due(&mut self) {
        self.due = self.listener.next_due().min(self.families[0].due).min(self.families[1].due);
    }
}

impl<D: Device, A: App> Worker<D, A> {
    /// Has the following passes announce our addresses on the link and report their multicast groups, and
    /// ask for the routers. Call it on each of a port's workers whenever the link comes up.
    pub fn announce(&mut self) {
        self.announcer.is_probing = false;
        let host = &mut self.host;
        host.interface.gateways().for_each(|gateway| host.neighbours.ask(gateway, host.now));
        if host.shard.index() == 0 {
            self.announcer.families = [Rounds::starting(host.now); 2];
            self.announcer.listener.join(host.now);
            self.announcer.update_due();
        }
    }

    /// Has the following passes probe once for each of our addresses on the link, and neither announce nor
    /// defend any, so that a host that has one keeps it. Returns how long the probes will take to leave.
    pub fn probe(&mut self) -> Span {
        (self.announcer.families, self.announcer.is_probing) =
            ([Rounds::starting(self.host.now); 2], true);
        self.announcer.update_due();
        let families = [self.host.interface.ipv4(), self.host.interface.ipv6()];
        let counts =
            families.map(|it| it.addresses.claimed().map(|range| range.count()).sum::<u32>());
        SPACING * u64::from(counts[0].max(counts[1]).min(MOST_ANNOUNCED))
    }

    /// The first claim that this worker has heard another host make to one of our addresses.
    pub fn conflict(&self) -> Option<Conflict> {
        self.announcer.conflict
    }

    #[cold]
    pub(crate) fn send_announcements(&mut self) {
        // The groups come first, so that a snooping switch passes on what the probes draw.
        let outcomes = [
            self.report_groups(),
            self.announce_next(Ip::UNSPECIFIED),
            self.announce_next(Ip::v4(0)),
        ];
        outcomes.into_iter().filter_map(Result::err).for_each(|why| self.host.stats.discard(why));
        self.announcer.update_due();
    }

    /// Announces the next address in the family of `nobody`, if one is due.
    fn announce_next(&mut self, nobody: Ip) -> Result<(), Discard> {
        let is_probing = self.announcer.is_probing;
        let (rounds, now) =
            (&mut self.announcer.families[usize::from(nobody.is_v4())], self.host.now);
        if rounds.due > now {
            return Ok(());
        }
        let addresses = &self.host.interface.family(nobody).addresses;
        let Some(ip) = addresses.claimed_at(rounds.position) else {
            rounds.end_round(if is_probing { &[] } else { &PAUSES }, now);
            return Ok(());
        };
        rounds.step(1, now);
        if rounds.round == 0 || rounds.round == PAUSES.len() {
            self.ask_from(nobody, ip)?;
        }
        if is_probing { Ok(()) } else { self.announce_address(ip) }
    }

    fn announce_address(&mut self, ip: Ip) -> Result<(), Discard> {
        if ip.is_v4() { self.request_arp(ip, ip) } else { self.advertise(ip, None) }
    }

    /// Fails if `ip`, which the host at `mac` says is its own, is ours. The address is then kept and
    /// defended (RFC 5227 §2.4, option c).
    pub(super) fn check_for_conflict(&mut self, ip: Ip, mac: Mac) -> Result<(), Discard> {
        if mac == self.host.interface.mac || !self.host.interface.claims(ip) {
            return Ok(());
        }
        self.announcer.conflict.get_or_insert(Conflict { ip: ip.into(), mac });
        if self.host.now >= self.announcer.may_defend_at && !self.announcer.is_probing {
            self.announcer.may_defend_at = self.host.now + DEFENCE_GAP;
            self.announce_address(ip)?;
        }
        Err(Discard::AddressConflict)
    }
}
