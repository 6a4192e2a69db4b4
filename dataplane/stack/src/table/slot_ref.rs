//! One slot, borrowed together with all that a call on its connection needs.

use tidemark_tcp::{Config, Connection, Context, Driver, Pools};
use tidemark_wire::envelope::{Envelope, Form};

use super::slots::{Meta, Slot};
use crate::api::conn::{AppAdapter, AppView};
use crate::link::interface::Interface;
use crate::timers::Timers;
use crate::tx::egress::{Egress, Urgency};
use crate::tx::scheduler::Scheduler;
use crate::tx::sink::SegmentSink;
use crate::{App, Conn, Device, Host, Instant, Stats};

pub(crate) struct SlotRef<'a, T> {
    index: u32,
    slot: &'a mut Slot<T>,
    now: Instant,
    config: &'a Config,
    pools: &'a mut Pools,
    stats: &'a mut Stats,
    interface: &'a Interface,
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

    #[inline(always)]
    pub fn config(&self) -> &'a Config {
        self.config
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

    /// The driver for one call.
    #[inline(always)]
    pub fn driver<'b, A: App<Data = T>, D: Device>(
        &'b mut self,
        app: &'b mut A,
        egress: &'b mut Egress<D>,
        urgency: Urgency,
    ) -> Driver<'b, AppAdapter<'b, A>, SegmentSink<'b, D>> {
        let envelope = &self.interface.family(self.meta().key().remote).envelope;
        self.driver_in_form(app, egress, urgency, (envelope, envelope.form()))
    }

    /// The headers of untagged IPv4, if the connection's frames have those. Given to
    /// [`SlotRef::driver_in_form`], they make every offset in the frame a constant.
    #[inline(always)]
    pub fn plain_form(&self) -> Option<(&'a Envelope, Form)> {
        let envelope = &self.interface.ipv4().envelope;
        let is_plain = self.meta().key().remote.is_v4() && envelope.form() == Form::PLAIN;
        is_plain.then_some((envelope, Form::PLAIN))
    }

    #[inline(always)]
    pub fn driver_in_form<'b, A: App<Data = T>, D: Device>(
        &'b mut self,
        app: &'b mut A,
        egress: &'b mut Egress<D>,
        urgency: Urgency,
        form: (&'b Envelope, Form),
    ) -> Driver<'b, AppAdapter<'b, A>, SegmentSink<'b, D>> {
        let (tcp, cx, view) = self.parts();
        let ends = (view.meta().key(), view.meta().next_hop().mac());
        let sink = SegmentSink::new(egress, form, ends, cx.config, cx.now, urgency);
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
