//! One slot, borrowed together with all that a call on its connection needs.

use tidemark_tcp::{Config, Connection, Context, Driver, Pools};
use tidemark_wire::envelope::Form;
use tidemark_wire::hint::unlikely;

use super::slots::{Meta, Slot, Status};
use crate::api::conn::{AppAdapter, AppView};
use crate::link::interface::Interface;
use crate::link::neighbours::Neighbours;
use crate::timers::Timers;
use crate::tx::egress::{Egress, Urgency};
use crate::tx::scheduler::Scheduler;
use crate::tx::sink::{Framing, SegmentSink};
use crate::{App, Conn, Device, Host, Instant, Stats};

pub(crate) struct SlotRef<'a, T> {
    index: u32,
    slot: &'a mut Slot<T>,
    now: Instant,
    config: &'a Config,
    pools: &'a mut Pools,
    stats: &'a mut Stats,
    interface: &'a Interface,
    neighbours: &'a Neighbours,
    scheduler: &'a mut Scheduler,
    timers: &'a mut Timers,
}

impl<T> Host<T> {
    #[inline(always)]
    pub(crate) fn borrow_slot(&mut self, index: u32) -> SlotRef<'_, T> {
        let slot = self.connections.slot(index);
        SlotRef {
            index,
            now: self.now,
            config: &self.profiles[usize::from(slot.meta().profile().0)],
            slot,
            pools: &mut self.pools,
            stats: &mut self.stats,
            interface: &self.interface,
            neighbours: &self.neighbours,
            scheduler: &mut self.scheduler,
            timers: &mut self.timers,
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

    #[inline(always)]
    pub fn parts(&mut self) -> (&mut Connection, Context<'_>, AppView<'_, T>) {
        let (meta, deadlines, tcp, data) = self.slot.parts();
        let cx =
            Context { now: self.now, config: self.config, pools: self.pools, stats: self.stats };
        (tcp, cx, AppView::new(self.index, meta, deadlines, data, self.interface))
    }

    /// The application's handle on the connection.
    #[inline(always)]
    pub fn conn(&mut self) -> Conn<'_, T> {
        let (tcp, cx, view) = self.parts();
        Conn::new(tcp, cx, view)
    }

    /// Whether the connection's frames are [`Framing::Plain`].
    #[inline(always)]
    pub fn has_plain_frames(&self) -> bool {
        !unlikely(!self.meta().key().remote.is_v4())
            && !unlikely(self.interface.ipv4().envelope.form() != Form::PLAIN)
    }

    /// The driver for one call.
    #[inline(always)]
    pub fn driver<'b, A: App<Data = T>, D: Device>(
        &'b mut self,
        app: &'b mut A,
        egress: &'b mut Egress<D>,
        (framing, urgency): (Framing, Urgency),
    ) -> Driver<'b, AppAdapter<'b, A>, SegmentSink<'b, D>> {
        let link = (self.interface, framing);
        let (tcp, cx, view) = self.parts();
        let ends = (view.meta().key(), view.meta().next_hop().mac());
        let sink = SegmentSink::new(egress, link, ends, cx.config, cx.now, urgency);
        Driver::new(tcp, cx, AppAdapter::new(app, view), sink)
    }

    /// Gives the connection a turn in this pass.
    #[inline(always)]
    pub fn schedule(&mut self) {
        self.scheduler.push_control(self.index, self.slot.queued());
    }

    /// Has the timers run by `wake_at`, and by the application's own time.
    #[inline(always)]
    pub fn arm(&mut self, wake_at: Instant) {
        self.timers.arm(self.index, self.slot.parts().1, wake_at);
    }
}
