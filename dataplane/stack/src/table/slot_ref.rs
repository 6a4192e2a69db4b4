//! One slot, borrowed together with all that a call on its connection needs.

use tidemark_tcp::{Connection, Context, Driver, Pools};
use tidemark_wire::hint::unlikely;

use super::slots::{Meta, Slot, Status};
use crate::api::conn::{AppAdapter, AppView};
use crate::api::profiles::ProfileEntry;
use crate::link::interface::Interface;
use crate::link::neighbours::Neighbours;
use crate::listen::Listeners;
use crate::timers::Timers;
use crate::tx::egress::{Egress, Urgency};
use crate::tx::scheduler::Scheduler;
use crate::tx::sink::SegmentSink;
use crate::{App, Conn, Device, Host, Instant, Stats};

pub(crate) struct SlotRef<'a, T> {
    index: u32,
    slot: &'a mut Slot<T>,
    now: Instant,
    profile: &'a ProfileEntry,
    pools: &'a mut Pools,
    stats: &'a mut Stats,
    interface: &'a Interface,
    neighbours: &'a Neighbours,
    scheduler: &'a mut Scheduler,
    timers: &'a mut Timers,
    listeners: &'a mut Listeners,
}

impl<T> Host<T> {
    #[inline(always)]
    pub(crate) fn borrow_slot(&mut self, index: u32) -> SlotRef<'_, T> {
        let slot = self.connections.slot(index);
        SlotRef {
            index,
            now: self.now,
            profile: self.profiles.entry(slot.meta().profile()),
            slot,
            pools: &mut self.pools,
            stats: &mut self.stats,
            interface: &self.interface,
            neighbours: &self.neighbours,
            scheduler: &mut self.scheduler,
            timers: &mut self.timers,
            listeners: &mut self.listeners,
        }
    }

    /// Gives a connection a turn in this pass.
    #[inline(always)]
    pub(crate) fn schedule(&mut self, index: u32) {
        self.scheduler.push_control(index, self.connections.slot(index).queued());
    }
}

impl<'a, T> SlotRef<'a, T> {
    #[inline(always)]
    pub fn slot(&mut self) -> &mut Slot<T> {
        self.slot
    }

    #[inline(always)]
    pub fn meta(&self) -> &Meta {
        self.slot.meta()
    }

    /// Whether the connection can transmit with nothing looked up or shared before.
    #[inline(always)]
    pub fn is_ready(&self) -> bool {
        !unlikely(!matches!(self.meta().status(), Status::Live | Status::HalfOpen))
            && !unlikely(!self.neighbours.is_current(self.meta().next_hop()))
    }

    /// Whether any connection is waiting for a turn to send data.
    #[inline(always)]
    pub fn is_data_waiting(&self) -> bool {
        self.scheduler.is_data_waiting()
    }

    /// Its handshake has completed.
    #[inline(always)]
    pub fn on_opened(&mut self) {
        if self.meta().status() == Status::HalfOpen {
            self.slot.make_live(self.profile.config());
            self.listeners.on_half_open_ended();
        }
    }

    #[inline(always)]
    pub fn parts(&mut self) -> (&mut Connection, Context<'_>, AppView<'_, T>) {
        let (meta, deadlines, tcp, data) = self.slot.parts();
        let cx = Context {
            now: self.now,
            config: self.profile.config(),
            pools: self.pools,
            stats: self.stats,
        };
        (tcp, cx, AppView::new(self.index, meta, deadlines, data, self.interface))
    }

    /// The application's handle on the connection.
    #[inline(always)]
    pub fn conn(&mut self) -> Conn<'_, T> {
        let (tcp, cx, view) = self.parts();
        Conn::new(tcp, cx, view)
    }

    /// The driver for one call.
    #[inline(always)]
    pub fn driver<'b, A: App<Data = T>, D: Device>(
        &'b mut self,
        app: &'b mut A,
        egress: &'b mut Egress<D>,
        urgency: Urgency,
    ) -> Driver<'b, AppAdapter<'b, A>, SegmentSink<'b, D>> {
        let profile = self.profile;
        let (tcp, cx, view) = self.parts();
        let ends = (view.meta().key(), &view.meta().next_hop().mac().0);
        let sink = SegmentSink::new(egress, ends, profile, cx.now, urgency);
        Driver::new(tcp, cx, AppAdapter::new(app, view), sink)
    }

    /// Gives the connection a turn in this pass.
    #[inline(always)]
    pub fn schedule(&mut self) {
        self.scheduler.push_control(self.index, self.slot.queued());
    }

    /// Puts the connection in the data ring, and has its timers run by `wake_at`.
    #[inline(always)]
    pub fn await_data_turn(&mut self, wake_at: Instant) {
        let deadline = self.slot.parts().1.soonest(wake_at);
        if !self.scheduler.push_data(self.index, self.slot.queued(), self.now, deadline) {
            self.arm(wake_at);
        }
    }

    /// Has the timers run by `wake_at`, and by the application's own time.
    #[inline(always)]
    pub fn arm(&mut self, wake_at: Instant) {
        self.timers.arm(self.index, self.slot.parts().1, wake_at);
    }
}
