//! Giving connections their turns to transmit, and releasing those that have ended.

use tidemark_tcp::{Next, Origin, Turn, Want};
use tidemark_wire::hint::rarely;

use super::egress::Urgency;
use super::scheduler::Grant;
use crate::table::slots::Status;
use crate::{App, BURST, CloseReason, Count, Device, Instant, Worker};

/// How far ahead in a ring slots are fetched.
const LOOK_AHEAD: usize = 6;

impl<D: Device, A: App> Worker<D, A> {
    #[inline(never)]
    pub(crate) fn run_output(&mut self) {
        let scheduler = &self.host.scheduler;
        let (mut pass, served) = (scheduler.begin_pass(), scheduler.served());
        // The slots of a short queue were touched a moment ago.
        let is_long = scheduler.len() > 2 * BURST;
        while !self.egress.is_full()
            && let Some(grant) = self.host.scheduler.next(&mut pass)
        {
            if rarely(is_long)
                && let Some(ahead) = self.host.scheduler.upcoming(grant, LOOK_AHEAD)
            {
                self.host.connections.prefetch(ahead);
            }
            let slot = self.host.connections.slot(grant.index);
            grant.accept(slot.queued());
            let is_ready = matches!(slot.meta().status(), Status::Live | Status::HalfOpen)
                && self.host.neighbours.is_current(slot.meta().next_hop());
            let (built, mut slot) = (self.egress.built(), self.host.borrow_slot(grant.index));
            let next = match slot.plain_form().filter(|_| is_ready) {
                Some(form) => {
                    let (app, egress) = (&mut self.app, &mut self.egress);
                    let next = slot
                        .driver_in_form(app, egress, Urgency::CanWait, form)
                        .transmit(grant.turn);
                    if next.want == Want::Nothing && !next.has_called_user {
                        slot.arm(next.wake_at);
                        continue;
                    }
                    Some(next)
                }
                None => self.take_any_turn(grant),
            };
            let Some(next) = next else { continue };
            self.follow_turn(grant, next, self.egress.built() != built);
            if next.is_blocked {
                break;
            }
            if next.want == Want::DataTurn && grant.turn == Turn::Data {
                pass.on_long_turn();
            }
        }
        self.host.scheduler.end_pass(served);
    }

    /// Gives a connection that has just ended its last turn.
    #[inline]
    pub(crate) fn finish(&mut self, index: u32) {
        let grant = Grant::at_once(index);
        if let Some(next) = self.take_any_turn(grant) {
            self.follow_turn(grant, next, false);
        }
    }

    /// A turn for a slot of any status, with frames of any form. A free slot has no use for it.
    #[inline(never)]
    fn take_any_turn(&mut self, Grant { index, mut turn, .. }: Grant) -> Option<Next> {
        let host = &mut self.host;
        let meta = host.connections.slot(index).meta();
        if rarely(meta.status() != Status::Live || !host.neighbours.is_current(meta.next_hop())) {
            if meta.status() == Status::Free {
                return None;
            }
            host.refresh_next_hop(index);
            match host.connections.slot(index).meta().status() {
                Status::Unresolved => turn = Turn::Unreachable,
                Status::Sharing => host.exchange_shared_state(index),
                _ => {}
            }
        }
        let mut slot = host.borrow_slot(index);
        Some(slot.driver(&mut self.app, &mut self.egress, Urgency::CanWait).transmit(turn))
    }

    /// Does what a connection asked for at the end of its turn.
    #[inline]
    fn follow_turn(&mut self, grant: Grant, next: Next, has_sent: bool) {
        let (host, index) = (&mut self.host, grant.index);
        if next.has_called_user {
            self.app_wakes_at = Instant::ZERO;
        }
        let (slot, scheduler) = (host.connections.slot(index), &mut host.scheduler);
        match next.want {
            Want::Release(reason) => return self.release(index, reason),
            Want::Nothing => {}
            Want::DataTurn => {
                if next.is_blocked && !has_sent {
                    scheduler.retry_data(grant, slot.queued());
                }
                let deadline = slot.parts().1.soonest(next.wake_at);
                if scheduler.push_data(index, slot.queued(), host.now, deadline) {
                    return;
                }
            }
            _ if next.is_blocked => scheduler.retry_control(index, slot.queued()),
            _ => scheduler.push_control(index, slot.queued()),
        }
        host.timers.arm(index, slot.parts().1, next.wake_at);
    }

    #[inline(never)]
    fn release(&mut self, index: u32, reason: CloseReason) {
        let host = &mut self.host;
        match host.connections.slot(index).meta().status() {
            Status::Sharing => host.leave_shared_state(index),
            Status::HalfOpen => host.listeners.on_half_open_ended(),
            _ => {}
        }
        let mut slot = host.borrow_slot(index);
        let is_known = slot.slot().is_known();
        let (tcp, cx, _) = slot.parts();
        let has_failed = !matches!(reason, CloseReason::Finished | CloseReason::Aborted);
        let is_active = tcp.origin() == Origin::Active;
        cx.stats.add(Count::Closed, tcp.was_established().into());
        cx.stats.add(Count::Failed, (has_failed && is_known).into());
        if is_known {
            let mut conn = slot.conn();
            self.app.closed(&mut conn, reason);
            *conn.data() = A::Data::default();
            self.app_wakes_at = Instant::ZERO;
        }
        let (tcp, cx, _) = slot.parts();
        let (time_wait, length) = (tcp.time_wait(&cx), cx.config.time_wait);
        tcp.release(cx.pools);
        host.connections.retire(index, time_wait, (host.now, length), &mut host.stats);
        host.timers.cancel(index);
        host.opener.on_released(is_active);
    }
}
