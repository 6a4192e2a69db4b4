//! Giving connections their turns to transmit, and releasing those that have ended.

use std::ops::ControlFlow::{self, Break, Continue};

use tidemark_tcp::{Connection, Context, Next, Origin, Turn, Want};
use tidemark_wire::hint::unlikely;

use super::egress::Urgency;
use super::scheduler::{Grant, Pass};
use crate::table::slots::Status;
use crate::{App, CloseReason, Count, Device, Instant, Worker};

/// How far ahead in a ring slots are fetched.
const LOOK_AHEAD: usize = 6;

impl<D: Device, A: App> Worker<D, A> {
    #[inline(never)]
    pub(crate) fn run_output(&mut self) {
        let pass = &mut self.host.scheduler.begin_pass(self.egress.built() as usize);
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
        self.host.scheduler.end_pass(pass);
    }

    /// Lets a connection transmit. Returns what it asks for, unless that is only its timer.
    #[inline(always)]
    fn take_turn(&mut self, grant: Grant) -> Option<Next> {
        let mut slot = self.host.borrow_slot(grant.index);
        grant.accept(slot.slot().queued());
        if !slot.is_ready() {
            return self.take_any_turn(grant);
        }
        let driver = slot.driver(&mut self.app, &mut self.egress, Urgency::CanWait);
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

    /// A reply that is only data joins the data ring, with no turn in the control ring before.
    #[inline(never)]
    pub(crate) fn defer_reply(&mut self, index: u32) {
        let mut slot = self.host.borrow_slot(index);
        let next =
            slot.driver(&mut self.app, &mut self.egress, Urgency::CanWait).transmit(Turn::Deferred);
        if next.want == Want::DataTurn {
            slot.await_data_turn(next.wake_at)
        } else {
            slot.schedule()
        }
    }

    /// Does what a connection asked for after a reply that was not all that it had to do.
    #[cold]
    pub(crate) fn follow_reply(&mut self, index: u32, want: Want, has_called_user: bool) {
        if has_called_user {
            self.app_wakes_at = Instant::ZERO;
        }
        match want {
            Want::Release(reason) => self.release(index, reason),
            _ => self.host.schedule(index),
        }
    }

    /// Gives a connection that has just ended its last turn.
    #[inline(never)]
    pub(crate) fn finish(&mut self, index: u32) {
        let (grant, mut slot) = (Grant::at_once(index), self.host.borrow_slot(index));
        let next = match slot.is_ready() {
            true => Some(
                slot.driver(&mut self.app, &mut self.egress, Urgency::CanWait)
                    .transmit(Turn::Control),
            ),
            false => self.take_any_turn(grant),
        };
        if let Some(next) = next {
            self.follow_turn(grant, next, false);
        }
    }

    /// A turn for a slot of any status. A free slot has no use for it.
    #[inline(never)]
    fn take_any_turn(&mut self, Grant { index, mut turn, .. }: Grant) -> Option<Next> {
        let host = &mut self.host;
        let meta = host.connections.slot(index).meta();
        if unlikely(meta.status() != Status::Live || !host.neighbours.is_current(meta.next_hop())) {
            if meta.status() == Status::Free {
                return None;
            }
            host.refresh_next_hop(index);
            let meta = host.connections.slot(index).meta();
            if !meta.next_hop().is_resolved() {
                turn = Turn::Unreachable;
            } else if meta.status() == Status::Sharing {
                host.exchange_shared_state(index);
            }
        }
        let mut slot = host.borrow_slot(index);
        Some(slot.driver(&mut self.app, &mut self.egress, Urgency::CanWait).transmit(turn))
    }

    /// Does what a connection asked for at the end of its turn.
    #[inline(always)]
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
                return host.borrow_slot(index).await_data_turn(next.wake_at);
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
        if unlikely(reason != CloseReason::Finished)
            && !host.connections.slot(index).tcp().was_established()
        {
            host.on_unopened(index, reason);
        }
        let mut slot = host.borrow_slot(index);
        let is_known = slot.slot().is_known();
        let (tcp, cx, _) = slot.parts();
        let is_active = tcp.origin() == Origin::Active;
        cx.stats.add(Count::Closed, tcp.was_established().into());
        if reason != CloseReason::Finished {
            count_unfinished(tcp, cx, reason != CloseReason::Aborted && is_known);
        }
        if is_known {
            let mut conn = slot.conn();
            self.app.closed(&mut conn, reason);
            *conn.data() = A::Data::default();
            self.app_wakes_at = Instant::ZERO;
        }
        let (tcp, cx, _) = slot.parts();
        let length = cx.config.time_wait;
        tcp.release(cx.pools);
        match tcp.time_wait(&cx) {
            Some(it) => {
                host.connections.retire(index, Some(it), (host.now, length), &mut host.stats)
            }
            None => host.connections.retire(index, None, (host.now, length), &mut host.stats),
        }
        host.timers.cancel(index);
        host.opener.on_released(is_active);
    }
}

/// Counts what a connection that did not close in order has left undone.
#[cold]
fn count_unfinished(tcp: &Connection, cx: Context, has_failed: bool) {
    cx.stats.add(Count::Failed, has_failed.into());
    cx.stats
        .add(Count::Unopened, (tcp.origin() == Origin::Active && !tcp.was_established()).into());
    if tcp.was_established() {
        // The flight may include a FIN, and the queue data that was never sent.
        cx.stats.add(Count::BytesUnacknowledged, tcp.info(cx.config).flight.min(tcp.queued()));
    }
}
