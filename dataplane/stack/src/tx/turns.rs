//! Giving connections their turns to transmit, and releasing those that have ended.

use std::ops::ControlFlow::{self, Break, Continue};

use tidemark_tcp::{Next, Origin, Turn, Want};
use tidemark_wire::hint::{cold_path, unlikely};

use super::egress::Urgency;
use super::scheduler::{Grant, Pass, Scheduler};
use super::sink::Framing;
use crate::table::slots::Status;
use crate::{App, BURST, CloseReason, Count, Device, Instant, Worker};

/// How far ahead in a ring slots are fetched.
const LOOK_AHEAD: usize = 6;

impl<D: Device, A: App> Worker<D, A> {
    #[inline(never)]
    pub(crate) fn run_output(&mut self) {
        let mut pass = self.host.scheduler.begin_pass();
        // The slots of a short queue were touched a moment ago, and need no prefetching.
        let is_short = self.host.scheduler.len() <= 2 * BURST;
        let mut flow = Continue(());
        if is_short && !self.egress.is_full() {
            flow = self.run_unopposed(&mut pass);
        }
        if flow.is_continue() && !self.host.scheduler.is_empty() {
            self.run_rings(&mut pass);
        }
        self.host.scheduler.end_pass(&pass);
    }

    /// [`Worker::run_rings`], for as long as no data waits: the whole of most passes.
    #[inline(always)]
    fn run_unopposed(&mut self, pass: &mut Pass) -> ControlFlow<()> {
        let (turns, mut flow) = (self.host.scheduler.unopposed(pass), Continue(()));
        let mut left = turns;
        while left > 0
            && let Some(grant) = self.host.scheduler.next_unopposed()
        {
            left -= 1;
            if let Some(next) = self.take_turn(grant) {
                cold_path();
                flow = self.end_turn(pass, grant, next, false);
                if flow.is_break() || self.host.scheduler.is_data_waiting() {
                    break;
                }
            }
        }
        Scheduler::charge(pass, turns - left);
        flow
    }

    #[inline(never)]
    fn run_rings(&mut self, pass: &mut Pass) {
        loop {
            if self.egress.is_full() {
                pass.on_port_full();
            }
            let Some(grant) = self.host.scheduler.next(pass) else { break };
            if let Some(ahead) = self.host.scheduler.upcoming(grant, LOOK_AHEAD) {
                self.host.connections.prefetch(ahead);
            }
            let built = self.egress.built();
            let next = self.take_turn(grant);
            let has_sent = self.egress.built() != built;
            if has_sent && grant.turn == Turn::Control {
                self.host.scheduler.on_control_sent();
            }
            if next.is_some_and(|next| self.end_turn(pass, grant, next, has_sent).is_break()) {
                break;
            }
        }
    }

    /// Lets a connection transmit. Returns what it asks for, unless that is only its timer.
    #[inline(always)]
    fn take_turn(&mut self, grant: Grant) -> Option<Next> {
        let mut slot = self.host.borrow_slot(grant.index);
        grant.accept(slot.slot().queued());
        if !slot.is_ready() || !slot.has_plain_frames() {
            return self.take_any_turn(grant);
        }
        let driver =
            slot.driver(&mut self.app, &mut self.egress, (Framing::Plain, Urgency::CanWait));
        let next = driver.transmit(grant.turn);
        if unlikely(next.want != Want::Nothing || next.has_called_user) {
            return Some(next);
        }
        slot.arm(next.wake_at);
        None
    }

    /// Breaks if the port has refused a control segment, which nothing may overtake.
    #[inline(always)]
    fn end_turn(
        &mut self,
        pass: &mut Pass,
        grant: Grant,
        next: Next,
        has_sent: bool,
    ) -> ControlFlow<()> {
        self.follow_turn(grant, next, has_sent);
        if next.want == Want::DataTurn && grant.turn == Turn::Data {
            pass.on_long_turn();
        }
        if next.is_blocked {
            pass.on_port_full();
        }
        if next.is_blocked && next.want != Want::DataTurn { Break(()) } else { Continue(()) }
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
        if unlikely(meta.status() != Status::Live || !host.neighbours.is_current(meta.next_hop())) {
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
        Some(
            slot.driver(&mut self.app, &mut self.egress, (Framing::Any, Urgency::CanWait))
                .transmit(turn),
        )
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
    pub(crate) fn release(&mut self, index: u32, reason: CloseReason) {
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
