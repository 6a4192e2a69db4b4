//! A connection's turn: its timers, its output, and its end.

use tidemark_tcp::{Advice, Blocked, Origin, Progress};

use tidemark_wire::hint::rarely;

use crate::conn::Caller;
use crate::egress::Urgency;
use crate::host::Life;
use crate::outlet::Outlet;
use crate::slots::Status;
use crate::table::Place;
use crate::time_wait::Waiter;
use crate::{App, BURST, CloseReason, Count, Device, Instant, Span, Trouble, Worker};

/// Bounds on one pass, so that input is never kept waiting for long.
const TIMERS_PER_PASS: usize = 2 * BURST;
const TURNS_PER_PASS: usize = 4 * BURST;
/// Turns that use their whole quantum weigh this much.
const LONG_TURN: usize = 2 * BURST;
/// Half the least timeout of most peers.
const LONG_WAIT: Span = Span::from_millis(100);
/// How far ahead in the output queue slots are fetched.
const LOOK_AHEAD: usize = 6;
/// How often a connection that was refused a buffer tries again.
const STARVED_RETRY: Span = Span::from_millis(5);
/// An open that is aborted after this long without an answer has failed, rather than been cut short.
const UNANSWERED: Span = Span::from_millis(200);

impl<D: Device, A: App> Worker<D, A> {
    /// Returns whether any ended.
    #[inline]
    pub(crate) fn run_timers(&mut self) -> bool {
        let host = &mut self.host;
        host.time_waits.expire(host.now, &mut host.table);
        host.wheel.advance(host.now);
        if self.aborting.is_some() {
            self.abort_some();
        }
        let mut any = false;
        for _ in 0..TIMERS_PER_PASS {
            let Some(index) = self.host.wheel.peek() else { break };
            self.on_timer(index);
            any = true;
        }
        any
    }

    #[inline(never)]
    fn on_timer(&mut self, index: u32) {
        self.host.wheel.remove(index);
        if let Some(next) = self.host.wheel.peek() {
            self.host.slots.prefetch(next);
        }
        let (tcp, mut cx, mut shell) = self.host.open_slot(index);
        shell.meta.armed = Instant::NEVER;
        let now = cx.now;
        let tcp_is_due = tcp.deadline(cx.config) <= now || tcp.is_starved();
        if !tcp_is_due && shell.meta.app_timer > now {
            return self.arm(index);
        }
        let advice = if tcp_is_due { tcp.on_timer(&mut cx) } else { Advice::None };
        if advice == Advice::CheckNextHop {
            self.app.trouble(&mut shell.conn(tcp, &mut cx), Trouble::Unanswered);
        }
        if shell.meta.app_timer <= now {
            shell.meta.app_timer = Instant::NEVER;
            self.app.timer(&mut shell.conn(tcp, &mut cx));
        }
        let remote = shell.meta.key.remote;
        if let Some(next_hop) =
            self.host.interface.next_hop(remote).filter(|_| advice == Advice::CheckNextHop)
        {
            self.host.neighbours.ask_unsought(next_hop, now);
        }
        self.host.touch(index);
    }

    /// Makes sure that the wheel calls no later than the connection's deadline.
    #[inline(never)]
    pub(crate) fn arm(&mut self, index: u32) {
        let (tcp, cx, shell) = self.host.open_slot(index);
        let mut deadline = tcp.deadline(cx.config).min(shell.meta.app_timer);
        if tcp.is_starved() {
            deadline = deadline.min(cx.now + STARVED_RETRY);
        }
        if deadline < shell.meta.armed {
            if tcp.state().is_opening() && tcp.unanswered_for(cx.now) == Span::ZERO {
                // Its first segment of data would soon ask for this, and one move in the wheel is saved.
                deadline = deadline.min(cx.now + cx.config.rto_min);
            }
            shell.meta.armed = deadline;
            self.host.wheel.insert(index, deadline);
        }
    }

    /// What a client sends comes back as input. While it is behind with that, sending more than it reads
    /// would only move its own queue into the network, where the wait looks like loss.
    #[inline]
    fn turns_after(&self, received: usize) -> usize {
        if received < BURST || self.host.is_listening() {
            TURNS_PER_PASS
        } else if self.host.ready.len() <= TURNS_PER_PASS {
            BURST
        } else {
            BURST / 2
        }
    }

    /// Ends a pass that `received` this many frames.
    #[inline(never)]
    pub(crate) fn run_output(&mut self, received: usize) {
        // One that is queued again waits for the next pass.
        let waiting = self.host.ready.len();
        let (mut turns, mut most) = (0, waiting.min(self.turns_after(received)));
        let mut allowed = TURNS_PER_PASS;
        while turns < most && !self.egress.is_full() {
            let Some(index) = self.host.ready.pop() else { break };
            if waiting > 2 * BURST
                && let Some(ahead) = self.host.ready.peek(LOOK_AHEAD)
            {
                self.host.slots.prefetch(ahead);
            }
            turns += 1;
            if rarely(!self.take_predicted_turn(index)) && !self.take_opening_turn(index) {
                let built = self.egress.built();
                match self.take_turn(index) {
                    Ok(Progress::Done) => {}
                    Ok(Progress::More) => {
                        allowed = allowed.saturating_sub(LONG_TURN - 1);
                        most = most.min(allowed);
                    }
                    Err(Blocked) => {
                        // One that the port kept from sending anything has not had its turn.
                        if self.egress.is_full() && self.egress.built() == built {
                            self.host.ready.hurry(index);
                        }
                        break;
                    }
                }
            }
        }
        self.host.ready.end_pass(turns, self.host.now);
    }

    /// Sends the ACKs of the last `newcomers` in the queue now, if they would otherwise wait for their
    /// turns until the peer had given up on them.
    #[inline]
    pub(crate) fn acknowledge_newcomers(&mut self, newcomers: usize) {
        if self.host.ready.wait() < LONG_WAIT {
            return;
        }
        for ahead in self.host.ready.len() - newcomers..self.host.ready.len() {
            let Some(index) = self.host.ready.peek(ahead) else { break };
            let (tcp, mut cx, shell) = self.host.open_slot(index);
            if shell.meta.status != Status::Free && tcp.owes_ack() {
                let mut outlet = Outlet::of(&mut self.egress, &shell, &cx, Urgency::Immediate);
                let _ = tcp.send_ack(&mut cx, &mut outlet);
            }
        }
    }

    /// Lets a connection call its application and send. If it has more to do, it goes to the back.
    #[inline(never)]
    fn take_turn(&mut self, index: u32) -> Result<Progress, Blocked> {
        let meta = &self.host.slots.all[index as usize].meta;
        if meta.status == Status::Free {
            return Ok(Progress::Done);
        }
        if meta.epoch != self.host.neighbours.epoch() {
            self.refresh(index);
        }
        let (tcp, mut cx, shell) = self.host.open_slot(index);
        let mut caller = Caller { app: &mut self.app, shell };
        if tcp.has_notices(cx.config) {
            tcp.notify(&mut cx, &mut caller);
            self.app_wakes_at = Instant::ZERO;
        }
        if caller.shell.meta.status == Status::Sharing {
            self.host.share(index, Life::GoesOn);
        }
        let (tcp, mut cx, shell) = self.host.open_slot(index);
        let mut progress = Ok(Progress::Done);
        if shell.meta.status != Status::Unresolved {
            let mut outlet = Outlet::of(&mut self.egress, &shell, &cx, Urgency::CanWait);
            progress = tcp.transmit(&mut cx, &mut outlet);
        } else {
            tcp.forgo_reset();
        }
        if let Some(reason) = tcp.outcome() {
            self.retire(index, reason);
            return progress;
        }
        if progress != Ok(Progress::Done) || tcp.has_notices(cx.config) {
            self.host.touch(index);
        }
        self.arm(index);
        progress
    }

    /// Notes any change of the next hop's address.
    #[cold]
    fn refresh(&mut self, index: u32) {
        let host = &mut self.host;
        let meta = &mut host.slots.all[index as usize].meta;
        meta.epoch = host.neighbours.epoch();
        let next_hop = host.interface.next_hop(meta.key.remote);
        if let Some(mac) = next_hop.and_then(|ip| host.neighbours.known(ip)) {
            meta.next_hop = *mac;
            if meta.status == Status::Unresolved {
                meta.status = Status::usual(&host.profiles[usize::from(meta.profile.0)]);
            }
        }
    }

    /// Gives a connection that has just ended its last turn now, or queues it if the port is full.
    pub(crate) fn finish(&mut self, index: u32) {
        let epoch = self.host.neighbours.epoch();
        let (tcp, mut cx, shell) = self.host.open_slot(index);
        let is_usual = shell.meta.status == Status::Live && !tcp.is_waiting();
        if is_usual && tcp.owes_ack() && !tcp.owes_control() && shell.meta.epoch == epoch {
            let mut outlet = Outlet::of(&mut self.egress, &shell, &cx, Urgency::CanWait);
            let _ = tcp.send_ack(&mut cx, &mut outlet);
        }
        match tcp.outcome().filter(|_| is_usual) {
            Some(reason) => self.retire(index, reason),
            None => drop(self.take_turn(index)),
        }
    }

    #[inline(never)]
    fn retire(&mut self, index: u32, reason: CloseReason) {
        if self.host.slots.all[index as usize].meta.status == Status::Sharing {
            self.host.share(index, Life::Over);
        }
        let known = self.host.slots.all[index as usize].is_known();
        let (tcp, mut cx, mut shell) = self.host.open_slot(index);
        let failed = !matches!(reason, CloseReason::Finished | CloseReason::Aborted);
        cx.stats.add(Count::Closed, tcp.was_established().into());
        cx.stats.add(
            Count::Failed,
            (failed && (tcp.was_established() || tcp.origin() == Origin::Active)).into(),
        );
        if known {
            self.app.closed(&mut shell.conn(tcp, &mut cx), reason);
            self.app_wakes_at = Instant::ZERO;
            *shell.data = A::Data::default();
        }
        self.half_open_room += u32::from(shell.meta.status == Status::HalfOpen);
        let (key, remnant, length) = (shell.meta.key, tcp.time_wait(&cx), cx.config.time_wait);
        tcp.release(cx.pools);

        let host = &mut self.host;
        let (hash, place) = (host.table.hash(&key), Place::Slot(index));
        match remnant {
            Some(tcp) => host.time_waits.push(
                host.now,
                Waiter { key, hash, tcp, length },
                place,
                &mut host.table,
                &mut host.stats,
            ),
            None => host.table.remove(hash, place),
        }
        host.wheel.remove(index);
        host.slots.remove(index);
    }

    fn abort_some(&mut self) {
        let host = &mut self.host;
        let Some(from) = self.aborting.filter(|_| host.ready.len() < TURNS_PER_PASS) else {
            return;
        };
        let to = (from as usize + TURNS_PER_PASS).min(host.slots.all.len()) as u32;
        self.aborting = (to < host.slots.all.len() as u32).then_some(to);
        for index in from..to {
            let slot = &mut host.slots.all[index as usize];
            let unanswered =
                slot.tcp.state().is_opening() && slot.tcp.unanswered_for(host.now) >= UNANSWERED;
            let reason = slot.tcp.timeout_reason();
            let fails = self.times_out_handshakes || reason != CloseReason::TimedOut;
            match slot.meta.status {
                Status::Free => continue,
                Status::Unresolved if unanswered => slot.tcp.fail(CloseReason::NoNeighbour),
                _ if unanswered && fails => slot.tcp.fail(reason),
                _ => slot.tcp.abort(),
            }
            host.touch(index);
        }
    }
}
