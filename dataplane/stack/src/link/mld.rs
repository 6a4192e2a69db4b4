//! Reporting our solicited-node groups, so that a switch that snoops on MLD passes neighbour
//! solicitations to us (RFC 3810 §6).

use arrayvec::ArrayVec;
use tidemark_wire::ethernet;
use tidemark_wire::mld::{MOST_GROUPS, Query, Report};

use super::addresses::Addresses;
use super::announce::{PAUSES, Rounds};
use crate::{App, Device, Discard, Instant, Ip, Mac, Span, Worker};

/// The Older Version Querier Present Timeout, with the default intervals (§9.12).
const V1_QUERIER_LASTS: Span = Span::from_secs(260);
const LINK_LOCAL: u128 = 0xfe80 << 112;
/// The bits of an address that choose its solicited-node group.
const GROUP_BITS: u32 = 0xff_ffff;

/// The solicited-node group of the claimed address at this index.
pub(crate) fn group_at(addresses: &Addresses, index: u32) -> Option<Ip> {
    addresses.claimed_at(index).map(Ip::solicited_node)
}

fn listens_to(addresses: &Addresses, group: Ip) -> bool {
    let offset = |first: Ip| group.low().wrapping_sub(first.low()) & GROUP_BITS;
    group == group.solicited_node() && addresses.claimed().any(|it| offset(it.nth(0)) < it.count())
}

/// The address that reports come from (§5.2.13), made from ours on the link (RFC 4291, Appendix A).
fn link_local(Mac([a, b, c, d, e, f]): Mac) -> Ip {
    Ip::from_bits(LINK_LOCAL | u128::from(u64::from_be_bytes([a ^ 2, b, c, 0xff, 0xfe, d, e, f])))
}

pub(crate) struct Listener {
    joining: Rounds,
    answering: Rounds,
    speaks_v1_until: Instant,
}

impl Listener {
    pub const IDLE: Listener =
        Listener { joining: Rounds::OVER, answering: Rounds::OVER, speaks_v1_until: Instant::ZERO };

    pub fn join(&mut self, now: Instant) {
        self.joining = Rounds::starting(now);
    }

    pub fn next_due(&self) -> Instant {
        self.joining.due.min(self.answering.due)
    }
}

impl<D: Device, A: App> Worker<D, A> {
    pub(super) fn on_listener_query(&mut self, query: Query) -> Result<(), Discard> {
        let (listener, now) = (&mut self.announcer.listener, self.host.now);
        if query.is_v1 {
            listener.speaks_v1_until = now + V1_QUERIER_LASTS;
        }
        match query.group {
            None => {
                // Hosts must not all answer at once. The link address sets this one's place in the
                // first half of the time allowed, which leaves the rest for a long answer.
                let place = u64::from(self.host.interface.mac.0[5]);
                let due = now + Span::from_millis(u64::from(query.max_delay_ms) * place / 512);
                listener.answering.due = listener.answering.due.min(due);
                self.announcer.update_due();
                Ok(())
            }
            Some(group) if !listens_to(&self.host.interface.ipv6().addresses, group) => Ok(()),
            Some(_) if !self.icmp.allows(now) => Err(Discard::RateLimited),
            Some(group) if now < listener.speaks_v1_until => self.send_report(Report::V1(group)),
            Some(group) => self.send_report(Report::Current(&[group])),
        }
    }

    /// Sends the next report, if one is due.
    pub(super) fn report_groups(&mut self) -> Result<(), Discard> {
        let (listener, now) = (&mut self.announcer.listener, self.host.now);
        let (is_joining, is_v1) = (listener.joining.due <= now, now < listener.speaks_v1_until);
        let rounds = if is_joining { &mut listener.joining } else { &mut listener.answering };
        if rounds.due > now {
            return Ok(());
        }
        let addresses = &self.host.interface.ipv6().addresses;
        let rest = (rounds.position..).map_while(|index| group_at(addresses, index));
        let groups: ArrayVec<Ip, MOST_GROUPS> =
            rest.take(if is_v1 { 1 } else { MOST_GROUPS }).collect();
        let Some(first) = groups.first() else {
            rounds.end_round(if is_joining { &PAUSES } else { &[] }, now);
            return Ok(());
        };
        rounds.step(groups.len() as u32, now);
        self.send_report(match (is_v1, is_joining) {
            (true, _) => Report::V1(*first),
            (false, true) => Report::Joined(&groups),
            (false, false) => Report::Current(&groups),
        })
    }

    fn send_report(&mut self, report: Report) -> Result<(), Discard> {
        let (source, to) =
            (link_local(self.host.interface.mac), Mac::of_multicast(report.destination()));
        self.send_frame(to, ethernet::IPV6, |out| report.write(source, out))
    }
}
