//! Decides when to open a connection, and to which target.

use std::net::SocketAddr;

use tidemark_stack::{Instant, Span};

use super::schedule::{MOST_LAG, Schedule};
use super::share::Share;
use crate::{LoadSpec, Workload};

const FIRST_BACK_OFF: Span = Span::from_millis(1);
const LONGEST_BACK_OFF: Span = Span::from_secs(1);

struct Target {
    address: SocketAddr,
    back_off: Span,
    retry_at: Instant,
}

pub(super) struct Opener {
    targets: Vec<Target>,
    cursor: usize,
    /// The connections that should be opened now.
    missing: u32,
    handshakes: u32,
    max_handshakes: u32,
    /// The connect rate, if there is one.
    schedule: Option<Schedule>,
    /// Whether a connection was missing at the last look at the schedule.
    was_short: bool,
}

impl Opener {
    pub(super) fn new(targets: &[SocketAddr], spec: &LoadSpec, share: &Share) -> Opener {
        let target = |&address| Target { address, back_off: Span::ZERO, retry_at: Instant::ZERO };
        let is_iperf3 = matches!(spec.mix[usize::from(share.entry)].workload, Workload::Iperf3(_));
        Opener {
            targets: targets.iter().map(target).collect(),
            cursor: share.dealt_earlier % targets.len(),
            // An iperf3 test asks for each connection in its turn.
            missing: if is_iperf3 { 0 } else { share.connections },
            handshakes: 0,
            max_handshakes: spec.handshakes,
            schedule: spec.paces_connects().then(|| Schedule::of_connects(spec, share)),
            was_short: false,
        }
    }

    pub(super) fn targets(&self) -> impl Iterator<Item = SocketAddr> {
        self.targets.iter().map(|target| target.address)
    }

    pub(super) fn missing(&self) -> u32 {
        self.missing
    }

    pub(super) fn handshakes(&self) -> u32 {
        self.handshakes
    }

    pub(super) fn begin(&mut self, now: Instant) {
        if let Some(schedule) = &mut self.schedule {
            schedule.set_origin(now);
            schedule.resume(now);
        }
    }

    /// Passes over the connects that have been due for too long. Returns how many of them were wanted:
    /// all if connections `are_always_wanted`, and otherwise only while one is missing.
    #[inline]
    pub(super) fn skip_overdue(&mut self, now: Instant, are_always_wanted: bool) -> u64 {
        let Some(schedule) = &mut self.schedule else { return 0 };
        let was_short = std::mem::replace(&mut self.was_short, self.missing > 0);
        if now - schedule.next() <= MOST_LAG {
            return 0;
        }
        let mut skipped = 0;
        schedule.skip_to(Instant::from_nanos(now.nanos() - MOST_LAG.nanos()), |_, count| {
            skipped += count
        });
        if are_always_wanted || (was_short && self.missing > 0) { skipped } else { 0 }
    }

    /// The target to connect to now, or else the time to ask again.
    #[inline]
    pub(super) fn pick(&self, now: Instant) -> Result<(u16, SocketAddr), Instant> {
        let mut soonest = Instant::NEVER;
        if self.missing > 0 && self.handshakes < self.max_handshakes {
            if let Some(schedule) = self.schedule.as_ref().filter(|it| it.next() > now) {
                return Err(schedule.next());
            }
            let next = &self.targets[self.cursor];
            if next.retry_at <= now {
                return Ok((self.cursor as u16, next.address));
            }
            for index in (self.cursor..self.targets.len()).chain(0..self.cursor) {
                let target = &self.targets[index];
                if target.retry_at <= now {
                    return Ok((index as u16, target.address));
                }
                soonest = soonest.min(target.retry_at);
            }
        }
        Err(soonest)
    }

    /// A handshake with the picked target has begun.
    #[inline]
    pub(super) fn began(&mut self, target: u16) {
        let next = usize::from(target) + 1;
        self.cursor = if next < self.targets.len() { next } else { 0 };
        self.missing -= 1;
        self.schedule.iter_mut().for_each(Schedule::advance);
        self.handshakes += 1;
    }

    #[inline]
    pub(super) fn succeeded(&mut self, target: u16) {
        let target = &mut self.targets[usize::from(target)];
        (target.back_off, target.retry_at) = (Span::ZERO, Instant::ZERO);
        self.handshakes -= 1;
    }

    pub(super) fn failed(&mut self, target: u16, now: Instant) {
        self.handshakes -= 1;
        self.missing += 1;
        self.back_off(target, now);
    }

    /// Leaves a target alone for twice as long as last time. Failures of one round count once.
    pub(super) fn back_off(&mut self, target: u16, now: Instant) {
        let target = &mut self.targets[usize::from(target)];
        if target.retry_at <= now {
            target.back_off = (target.back_off * 2).clamp(FIRST_BACK_OFF, LONGEST_BACK_OFF);
            target.retry_at = now + target.back_off;
        }
    }

    /// Asks for a connection in place of one that has ended.
    #[inline]
    pub(super) fn replace(&mut self) {
        self.missing += 1;
    }
}
