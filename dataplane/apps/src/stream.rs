//! What a protocol sees of its connection. Protocols are generic over it, so a layer such as TLS can
//! go underneath them, and plain TCP pays nothing for that.

use tidemark_stack::{Conn, ConnId, Instant, tcp::Info};

/// A connection that carries a protocol's bytes. Each method is as the one of [`Conn`].
pub(crate) trait Stream<T> {
    type Reborrowed<'a>: Stream<T>
    where
        Self: 'a;

    fn reborrow(&mut self) -> Self::Reborrowed<'_>;
    fn id(&self) -> ConnId;
    fn now(&self) -> Instant;
    fn data(&mut self) -> &mut T;
    fn info(&self) -> Info;
    fn send(&mut self, bytes: &[u8]) -> usize;
    fn send_static(&mut self, bytes: &'static [u8]) -> bool;
    fn send_cycle(&mut self, period: &'static [u8], start: usize, len: u64) -> bool;
    fn room(&self) -> u64;
    fn queued(&self) -> u64;
    fn notify_writable(&mut self);
    fn resume(&mut self);
    fn close(&mut self);
    fn abort(&mut self);
    fn set_timer(&mut self, at: Instant);
}

impl<T> Stream<T> for Conn<'_, T> {
    type Reborrowed<'a>
        = Conn<'a, T>
    where
        Self: 'a;

    #[inline(always)]
    fn reborrow(&mut self) -> Conn<'_, T> {
        Conn::reborrow(self)
    }

    #[inline(always)]
    fn id(&self) -> ConnId {
        Conn::id(self)
    }

    #[inline(always)]
    fn now(&self) -> Instant {
        Conn::now(self)
    }

    #[inline(always)]
    fn data(&mut self) -> &mut T {
        Conn::data(self)
    }

    #[inline(always)]
    fn info(&self) -> Info {
        Conn::info(self)
    }

    #[inline(always)]
    fn send(&mut self, bytes: &[u8]) -> usize {
        Conn::send(self, bytes)
    }

    #[inline(always)]
    fn send_static(&mut self, bytes: &'static [u8]) -> bool {
        Conn::send_static(self, bytes)
    }

    #[inline(always)]
    fn send_cycle(&mut self, period: &'static [u8], start: usize, len: u64) -> bool {
        Conn::send_cycle(self, period, start, len)
    }

    #[inline(always)]
    fn room(&self) -> u64 {
        Conn::room(self)
    }

    #[inline(always)]
    fn queued(&self) -> u64 {
        Conn::queued(self)
    }

    #[inline(always)]
    fn notify_writable(&mut self) {
        Conn::notify_writable(self)
    }

    #[inline(always)]
    fn resume(&mut self) {
        Conn::resume(self)
    }

    #[inline(always)]
    fn close(&mut self) {
        Conn::close(self)
    }

    #[inline(always)]
    fn abort(&mut self) {
        Conn::abort(self)
    }

    #[inline(always)]
    fn set_timer(&mut self, at: Instant) {
        Conn::set_timer(self, at)
    }
}

/// Gives the stream of a connection that an app reaches by its id or by a timer.
pub(crate) trait Transport<T: 'static> {
    type Stream<'a>: Stream<T>;

    fn with<R: Default>(
        &mut self,
        conn: &mut Conn<T>,
        act: impl FnOnce(&mut Self::Stream<'_>) -> R,
    ) -> R;
}

/// TCP, with nothing on top.
pub(crate) struct Plain;

impl<T: 'static> Transport<T> for Plain {
    type Stream<'a> = Conn<'a, T>;

    #[inline(always)]
    fn with<R: Default>(&mut self, conn: &mut Conn<T>, act: impl FnOnce(&mut Conn<T>) -> R) -> R {
        act(&mut conn.reborrow())
    }
}
