//! An application's handle on one connection, and the adapter that gives TCP's calls to the application.

use std::net::SocketAddr;

use tidemark_tcp::{BadOption, Connection, Context, Info, Origin, User};

use crate::link::interface::Interface;
use crate::table::slots::Meta;
use crate::timers::Deadlines;
use crate::{App, ConnId, Instant, Nagle, Profile};

/// What the application sees of a slot, apart from its TCP.
pub(crate) struct AppView<'a, T> {
    index: u32,
    meta: &'a Meta,
    deadlines: &'a mut Deadlines,
    data: &'a mut T,
    interface: &'a Interface,
}

impl<'a, T> AppView<'a, T> {
    #[inline(always)]
    pub fn new(
        index: u32,
        meta: &'a Meta,
        deadlines: &'a mut Deadlines,
        data: &'a mut T,
        interface: &'a Interface,
    ) -> AppView<'a, T> {
        AppView { index, meta, deadlines, data, interface }
    }

    #[inline(always)]
    pub fn meta(&self) -> &'a Meta {
        self.meta
    }

    #[inline(always)]
    fn conn<'b>(&'b mut self, tcp: &'b mut Connection, cx: &'b mut Context) -> Conn<'b, T> {
        let view = AppView::new(self.index, self.meta, self.deadlines, self.data, self.interface);
        Conn::new(tcp, cx.reborrow(), view)
    }
}

/// One connection, for the length of a call.
pub struct Conn<'a, T> {
    tcp: &'a mut Connection,
    cx: Context<'a>,
    view: AppView<'a, T>,
}

impl<'a, T> Conn<'a, T> {
    #[inline(always)]
    pub(crate) fn new(tcp: &'a mut Connection, cx: Context<'a>, view: AppView<'a, T>) -> Self {
        Conn { tcp, cx, view }
    }
}

impl<T> Conn<'_, T> {
    /// The same connection, for a shorter time. Passing this to a function that is not inlined lets
    /// the original stay in registers.
    #[inline(always)]
    pub fn reborrow(&mut self) -> Conn<'_, T> {
        self.view.conn(self.tcp, &mut self.cx)
    }

    /// A name for it that [`crate::Host::with`] takes later.
    #[inline]
    pub fn id(&self) -> ConnId {
        self.view.meta.id(self.view.index)
    }

    /// The time at the start of this loop pass.
    #[inline]
    pub fn now(&self) -> Instant {
        self.cx.now
    }

    /// The application's own state for it.
    #[inline]
    pub fn data(&mut self) -> &mut T {
        self.view.data
    }

    /// Our end.
    pub fn local(&self) -> SocketAddr {
        SocketAddr::new(self.view.interface.local(self.view.meta.key()).into(), self.local_port())
    }

    /// The peer's end.
    pub fn remote(&self) -> SocketAddr {
        SocketAddr::new(self.view.meta.key().remote.into(), self.view.meta.key().remote_port)
    }

    /// Our port.
    #[inline]
    pub fn local_port(&self) -> u16 {
        self.view.meta.key().local_port
    }

    /// Its TCP settings.
    #[inline]
    pub fn profile(&self) -> Profile {
        self.view.meta.profile()
    }

    /// Sends a copy of as much of `bytes` as there is room for, and returns how much that was.
    #[inline]
    pub fn send(&mut self, bytes: &[u8]) -> usize {
        self.tcp.send(&mut self.cx, bytes)
    }

    /// Has `fill` write up to `most` bytes straight into the send buffer, and say how many. Returns
    /// `false`, without calling it, if there is no room for them all.
    #[inline]
    pub fn send_with(&mut self, most: usize, fill: impl FnOnce(&mut [u8]) -> usize) -> bool {
        self.tcp.send_with(&mut self.cx, most, fill)
    }

    /// Counts memory that the application holds for it against the worker's buffer budget: it was
    /// `before` bytes, and is now `after`. Returns `false`, and counts nothing, if that has no room.
    /// Set it back to 0 by [`App::closed`] at the latest.
    #[inline]
    pub fn set_held(&mut self, before: usize, after: usize) -> bool {
        self.cx.pools.set_held(before, after)
    }

    /// Sends `bytes` by reference: all, or none. With nothing else queued, this touches no buffer.
    #[inline(always)]
    pub fn send_static(&mut self, bytes: &'static [u8]) -> bool {
        self.tcp.send_static(&mut self.cx, bytes)
    }

    /// Sends, by reference, `len` bytes of `period` repeated, from `period[start]` on: all, or none.
    /// A period of many segments is the fastest.
    #[inline(always)]
    pub fn send_cycle(&mut self, period: &'static [u8], start: usize, len: u64) -> bool {
        self.tcp.send_cycle(&mut self.cx.reborrow(), period, start, len)
    }

    /// How many more bytes are worth queueing now. Sends by reference may exceed it.
    #[inline]
    pub fn room(&self) -> u64 {
        self.tcp.room()
    }

    /// Unacknowledged and unsent bytes.
    #[inline]
    pub fn queued(&self) -> u64 {
        self.tcp.queued()
    }

    /// Asks for one call of [`App::writable`], when half the room is free.
    #[inline]
    pub fn notify_writable(&mut self) {
        self.tcp.notify_writable();
    }

    /// Has unread data offered to [`App::data`] again.
    #[inline]
    pub fn resume(&mut self) {
        self.tcp.resume();
    }

    /// Closes our half after all that is queued. Receiving goes on.
    #[inline]
    pub fn close(&mut self) {
        self.tcp.close();
    }

    /// Discards all that is queued and resets the peer.
    pub fn abort(&mut self) {
        self.tcp.abort();
    }

    /// Sets its one timer. [`Instant::NEVER`] cancels it, and moving it later costs nothing.
    #[inline]
    pub fn set_timer(&mut self, at: Instant) {
        self.view.deadlines.set_app_timer(at);
    }

    /// Turns Nagle's algorithm on or off.
    pub fn set_nagle(&mut self, nagle: Nagle) {
        self.tcp.set_nagle(nagle);
    }

    /// Makes all that has been queued urgent.
    pub fn mark_urgent(&mut self) {
        self.tcp.mark_urgent(&mut self.cx);
    }

    /// How many bytes remain to be consumed up to the end of the peer's urgent data.
    pub fn urgent_remaining(&self) -> u64 {
        self.tcp.urgent_remaining()
    }

    /// Puts an option of its own on every segment from now on. The connection must have agreed on EDO or
    /// on Extended Options.
    pub fn attach_option(&mut self, kind: u8, contents: &[u8]) -> Result<(), BadOption> {
        self.tcp.attach_option(&mut self.cx, kind, contents)
    }

    /// Stops sending that option.
    pub fn detach_option(&mut self) {
        self.tcp.detach_option(&mut self.cx);
    }

    /// Its state, windows and round-trip times.
    #[inline]
    pub fn info(&self) -> Info {
        self.tcp.info(self.cx.config)
    }
}

/// The application, as TCP's user of one connection.
pub(crate) struct AppAdapter<'a, A: App> {
    app: &'a mut A,
    view: AppView<'a, A::Data>,
}

impl<'a, A: App> AppAdapter<'a, A> {
    #[inline(always)]
    pub fn new(app: &'a mut A, view: AppView<'a, A::Data>) -> Self {
        AppAdapter { app, view }
    }
}

impl<A: App> User for AppAdapter<'_, A> {
    #[inline(always)]
    fn established(&mut self, tcp: &mut Connection, cx: &mut Context) {
        match tcp.origin() {
            Origin::Active => self.app.connect(&mut self.view.conn(tcp, cx)),
            Origin::Passive => self.app.accept(&mut self.view.conn(tcp, cx)),
        }
    }

    #[inline(always)]
    fn data(&mut self, tcp: &mut Connection, cx: &mut Context, bytes: &[u8]) -> usize {
        self.app.data(&mut self.view.conn(tcp, cx), bytes)
    }

    #[inline(always)]
    fn finished(&mut self, tcp: &mut Connection, cx: &mut Context) {
        self.app.finished(&mut self.view.conn(tcp, cx));
    }

    #[inline(always)]
    fn urgent(&mut self, tcp: &mut Connection, cx: &mut Context) {
        self.app.urgent(&mut self.view.conn(tcp, cx));
    }

    #[inline(always)]
    fn option(&mut self, tcp: &mut Connection, cx: &mut Context, kind: u8, contents: &[u8]) {
        self.app.option(&mut self.view.conn(tcp, cx), kind, contents);
    }

    #[inline(always)]
    fn writable(&mut self, tcp: &mut Connection, cx: &mut Context) {
        self.app.writable(&mut self.view.conn(tcp, cx));
    }
}
