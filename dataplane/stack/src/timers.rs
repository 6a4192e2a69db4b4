//! Connections' timers, and the sweep that aborts them all.

use tidemark_tcp::{Advice, Want};
use tidemark_wire::hint::unlikely;

use crate::table::slots::Status;
use crate::table::wheel::Wheel;
use crate::tx::egress::Urgency;
use crate::{App, BURST, CloseReason, Device, Instant, Span, Trouble, Worker};

/// Bounds on one pass, so that input is never kept waiting for long.
const TIMERS_PER_PASS: usize = 2 * BURST;
const RING_CHECKS_PER_PASS: usize = 4 * BURST;
const ABORTS_PER_PASS: usize = 4 * BURST;
/// How far ahead in the data ring slots are fetched.
const LOOK_AHEAD: usize = 6;
/// An open that is aborted after this long without an answer has failed, rather than been cut short.
const UNANSWERED: Span = Span::from_millis(200);

/// One connection's place in the [`Timers`].
pub(crate) struct Deadlines {
    /// The time that the connection was last put in the wheel for.
    armed: Instant,
    /// The application's own timer.
    app: Instant,
}

impl Deadlines {
    pub const NONE: Deadlines = Deadlines { armed: Instant::NEVER, app: Instant::NEVER };

    #[inline(always)]
    pub fn set_app_timer(&mut self, at: Instant) {
        self.app = at;
    }

    /// The earlier of TCP's `wake_at` and the application's timer.
    #[inline(always)]
    pub fn soonest(&self, wake_at: Instant) -> Instant {
        wake_at.min(self.app)
    }
}

pub(crate) struct Timers {
    wheel: Wheel,
}

impl Timers {
    pub fn new(capacity: usize, now: Instant) -> Timers {
        let mut wheel = Wheel::new(capacity);
        wheel.advance(now);
        Timers { wheel }
    }

    /// Has a slot come due by TCP's `wake_at` and by its application's timer. A deadline that has moved
    /// later changes nothing: the slot comes due early, and is put back.
    #[inline(always)]
    pub fn arm(&mut self, index: u32, deadlines: &mut Deadlines, wake_at: Instant) {
        let deadline = deadlines.soonest(wake_at);
        if unlikely(deadline < deadlines.armed) {
            deadlines.armed = deadline;
            self.insert(index, deadline);
        }
    }

    #[inline(never)]
    fn insert(&mut self, index: u32, deadline: Instant) {
        self.wheel.insert(index, deadline);
    }

    #[inline]
    pub fn cancel(&mut self, index: u32) {
        self.wheel.remove(index);
    }

    pub fn next_due(&self) -> Instant {
        self.wheel.next_due()
    }
}

/// A sweep over all slots that aborts their connections.
#[derive(Clone, Copy)]
pub(crate) struct AbortSweep {
    next_slot: usize,
    /// Whether a handshake that merely has no answer counts as timed out.
    times_out_handshakes: bool,
}

impl AbortSweep {
    pub fn new(times_out_handshakes: bool) -> AbortSweep {
        AbortSweep { next_slot: 0, times_out_handshakes }
    }
}

impl<D: Device, A: App> Worker<D, A> {
    /// Returns whether any connection came due.
    #[inline]
    pub(crate) fn run_timers(&mut self) -> bool {
        let now = self.host.now;
        self.host.connections.expire_time_waits(now);
        self.host.timers.wheel.advance(now);
        if let Some(sweep) = self.aborting {
            self.abort_some(sweep);
        }
        let mut is_busy = false;
        for _ in 0..TIMERS_PER_PASS {
            let host = &mut self.host;
            let Some(index) = host.timers.wheel.peek() else { break };
            host.timers.wheel.remove(index);
            host.timers.wheel.peek().inspect(|next| host.connections.prefetch(*next));
            host.connections.slot(index).parts().1.armed = Instant::NEVER;
            self.on_timer(index);
            is_busy = true;
        }
        for _ in 0..RING_CHECKS_PER_PASS {
            let host = &mut self.host;
            let Some((index, ahead)) = host.scheduler.next_timer_check(now, LOOK_AHEAD) else {
                break;
            };
            ahead.inspect(|ahead| host.connections.prefetch(*ahead));
            if host.connections.slot(index).meta().status() != Status::Free {
                self.on_timer(index);
            }
        }
        is_busy
    }

    #[inline(never)]
    fn on_timer(&mut self, index: u32) {
        let now = self.host.now;
        let mut slot = self.host.borrow_slot(index);
        let next = slot.driver(&mut self.app, &mut self.egress, Urgency::CanWait).on_timer();
        let app_is_due = slot.slot().parts().1.app <= now;
        if next.want == Want::Nothing && !app_is_due {
            return slot.arm(next.wake_at);
        }
        slot.schedule();
        if next.advice == Advice::CheckNextHop {
            self.app.trouble(&mut slot.conn(), Trouble::Unanswered);
        }
        if slot.slot().parts().1.app <= now {
            slot.slot().parts().1.app = Instant::NEVER;
            self.app.timer(&mut slot.conn());
        }
        let remote = slot.meta().key().remote;
        if next.advice == Advice::CheckNextHop
            && let Some(next_hop) = self.host.interface.next_hop(remote)
        {
            self.host.neighbours.probe_limited(next_hop, now);
        }
    }

    #[cold]
    fn abort_some(&mut self, sweep: AbortSweep) {
        let host = &mut self.host;
        if host.scheduler.control_len() >= ABORTS_PER_PASS {
            return;
        }
        let used = host.connections.used_slots().len();
        let end = (sweep.next_slot + ABORTS_PER_PASS).min(used);
        self.aborting = (end < used).then_some(AbortSweep { next_slot: end, ..sweep });
        for index in sweep.next_slot as u32..end as u32 {
            let (meta, _, tcp, _) = host.connections.slot(index).parts();
            let is_unanswered =
                tcp.state().is_opening() && tcp.unanswered_for(host.now) >= UNANSWERED;
            let reason = tcp.timeout_reason();
            let fails = sweep.times_out_handshakes || reason != CloseReason::TimedOut;
            match meta.status() {
                Status::Free => continue,
                _ if is_unanswered && !meta.next_hop().is_resolved() => {
                    tcp.fail(CloseReason::NoNeighbour)
                }
                _ if is_unanswered && fails => tcp.fail(reason),
                _ => tcp.abort(),
            }
            host.schedule(index);
        }
    }
}
