//! The worker's side of TCP's shortest ways in and out. Each returns whether it did the whole job, and
//! otherwise leaves the rest to the general code.

use tidemark_tcp::{Blocked, Connection, Context, State, Taken};
use tidemark_wire::envelope::Form;
use tidemark_wire::hint::rarely;

use crate::conn::Caller;
use crate::egress::Urgency;
use crate::ingress::Arrival;
use crate::outlet::Outlet;
use crate::slots::Status;
use crate::{App, Device, Instant, Worker};

/// A second copy of the predicted output, so that the first has constant offsets.
#[inline(never)]
fn transmit_in_any_form<D: Device>(
    tcp: &mut Connection,
    mut cx: Context,
    mut outlet: Outlet<D>,
) -> Result<Option<Instant>, Blocked> {
    tcp.transmit_predicted(&mut cx, &mut outlet)
}

impl<D: Device, A: App> Worker<D, A> {
    /// Takes a request or a response that its connection expects. To any other it does nothing.
    #[inline(always)]
    pub(crate) fn on_exchange(&mut self, arrival: &Arrival) -> bool {
        let index = arrival.likely;
        if rarely(!self.host.slots.holds(index, &arrival.key)) {
            return false;
        }
        let (tcp, mut cx, shell) = self.host.open_slot(index);
        if rarely(tcp.state() != State::Established) {
            return false;
        }
        let Some(segment) = arrival.usual_segment() else { return false };
        let mut caller = Caller { app: &mut self.app, shell };
        if !tcp.on_exchange(&mut cx, &segment, arrival.ecn, &mut caller) {
            return false;
        }
        if rarely(tcp.state().has_ended()) {
            self.finish(index);
        } else if !std::mem::replace(&mut caller.shell.meta.queued, true) {
            self.host.ready.push(index);
        }
        true
    }

    /// As [`Worker::on_exchange`], for the segments that close a connection that was open.
    #[inline(never)]
    pub(crate) fn on_last_exchange(&mut self, arrival: &Arrival) -> bool {
        let index = arrival.likely;
        if !self.host.slots.holds(index, &arrival.key) {
            return false;
        }
        let (tcp, mut cx, shell) = self.host.open_slot(index);
        let Some(segment) = arrival.usual_segment() else { return false };
        let mut caller = Caller { app: &mut self.app, shell };
        let is_taken = tcp.on_last_exchange(&mut cx, &segment, arrival.ecn, &mut caller);
        if is_taken {
            let has_ended = tcp.state().has_ended();
            self.follow_up(index, arrival, Taken::Checked, has_ended);
        }
        is_taken
    }

    /// Takes a connection off the queue, and gives it its turn if all that it has to do is to send a
    /// lone segment.
    #[inline(always)]
    pub(crate) fn take_predicted_turn(&mut self, index: u32) -> bool {
        let epoch = self.host.neighbours.epoch();
        let (tcp, mut cx, shell) = self.host.open_slot(index);
        shell.meta.queued = false;
        if shell.meta.status != Status::Live
            || shell.meta.epoch != epoch
            || tcp.is_waiting()
            || tcp.owes_control()
        {
            return false;
        }
        let envelope = &shell.interface.ipv4().envelope;
        let sent = if rarely(!shell.meta.key.remote.is_v4() || envelope.form() != Form::PLAIN) {
            let outlet = Outlet::of(&mut self.egress, &shell, &cx, Urgency::CanWait);
            transmit_in_any_form(tcp, cx, outlet)
        } else {
            let mut outlet = Outlet::of(&mut self.egress, &shell, &cx, Urgency::CanWait);
            (outlet.envelope, outlet.form) = (envelope, Form::PLAIN);
            tcp.transmit_predicted(&mut cx, &mut outlet)
        };
        let Ok(Some(quiet_until)) = sent else { return false };
        if rarely(quiet_until.min(shell.meta.app_timer) < shell.meta.armed) {
            self.arm(index);
        }
        true
    }

    /// Sends a segment of the handshake, and then any lone segment. Returns whether that was all that
    /// the connection had to do.
    #[inline(never)]
    pub(crate) fn take_opening_turn(&mut self, index: u32) -> bool {
        let epoch = self.host.neighbours.epoch();
        let (tcp, mut cx, shell) = self.host.open_slot(index);
        let is_ready = matches!(shell.meta.status, Status::Live | Status::HalfOpen)
            && shell.meta.epoch == epoch
            && !tcp.is_waiting();
        if !is_ready || !tcp.owes_control() {
            return false;
        }
        let mut outlet = Outlet::of(&mut self.egress, &shell, &cx, Urgency::CanWait);
        if tcp.send_owed(&mut cx, &mut outlet).is_err() {
            return false;
        }
        if tcp.state().is_opening() && !tcp.owes_ack() {
            self.arm(index);
            return true;
        }
        self.take_predicted_turn(index)
    }
}
