//! What a connection is given by whoever drives it.

use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{Header, Writer};

use crate::{Config, Connection, Instant, Pools, Stats};

/// The time, and what a worker's connections share.
pub struct Context<'a> {
    /// The time. It never goes back.
    pub now: Instant,
    /// The connection's settings, the same at every call.
    pub config: &'a Config,
    /// Where buffers and recovery state come from.
    pub pools: &'a mut Pools,
    /// Where events are counted.
    pub stats: &'a mut Stats,
}

impl Context<'_> {
    /// The same context, for a shorter time.
    #[inline]
    pub fn reborrow(&mut self) -> Context<'_> {
        Context { now: self.now, config: self.config, pools: self.pools, stats: self.stats }
    }
}

/// The layer above. Each call may send on, close or abort the connection.
pub trait User {
    /// The handshake has completed.
    fn established(&mut self, connection: &mut Connection, cx: &mut Context);
    /// In-order data. Returns how much was consumed; the rest is kept and offered again.
    fn data(&mut self, connection: &mut Connection, cx: &mut Context, bytes: &[u8]) -> usize;
    /// The peer has closed, and all that it sent has been consumed.
    fn finished(&mut self, connection: &mut Connection, cx: &mut Context);
    /// The urgent pointer has moved forward.
    fn urgent(&mut self, connection: &mut Connection, cx: &mut Context);
    /// An acceptable segment had an option that TCP does not know, under EDO or Extended Options.
    #[allow(unused_variables)]
    fn option(&mut self, connection: &mut Connection, cx: &mut Context, kind: u8, contents: &[u8]) {
    }
    /// There is room to send again.
    fn writable(&mut self, connection: &mut Connection, cx: &mut Context);
}

/// The link takes nothing more for now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blocked;

/// What a link that cuts aggregates into segments can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Aggregation {
    /// The most payload in one aggregate.
    pub longest: u16,
    /// Whether every segment gets the aggregate's CWR flag. If not, no aggregate has it set.
    pub keeps_cwr: bool,
}

/// The layer below.
pub trait Link {
    /// Sends one segment under the codepoint `ecn`. `fill` writes its options and data and gives its
    /// header; it is not called if the link is blocked.
    fn send(&mut self, ecn: Ecn, fill: impl FnOnce(&mut Writer) -> Header) -> Result<(), Blocked>;

    /// Sends `data` in segments of `stride` bytes that differ in nothing else but their sequence
    /// numbers. `head` writes at most 40 bytes of options, and gives the first one's header.
    /// Returns how many were sent before the link was blocked.
    fn send_alike(
        &mut self,
        ecn: Ecn,
        stride: u16,
        data: &[u8],
        head: impl Fn(&mut Writer) -> Header,
    ) -> usize {
        let send = |(index, payload): &(usize, &[u8])| {
            let fill = |out: &mut Writer| {
                let first = head(out);
                out.data(payload);
                Header { seq: first.seq.wrapping_add(*index as u32 * u32::from(stride)), ..first }
            };
            self.send(ecn, fill).is_ok()
        };
        data.chunks_exact(stride.into()).enumerate().take_while(send).count()
    }

    /// Whether it takes aggregates.
    fn aggregation(&self) -> Option<Aggregation> {
        None
    }

    /// As [`Link::send`], for data that the link cuts into segments of `stride` bytes.
    #[allow(unused_variables)]
    fn send_aggregate(
        &mut self,
        ecn: Ecn,
        stride: u16,
        fill: impl FnOnce(&mut Writer) -> Header,
    ) -> Result<(), Blocked> {
        Err(Blocked)
    }
}

impl<U: User> User for &mut U {
    #[inline]
    fn established(&mut self, connection: &mut Connection, cx: &mut Context) {
        U::established(self, connection, cx);
    }

    #[inline]
    fn data(&mut self, connection: &mut Connection, cx: &mut Context, bytes: &[u8]) -> usize {
        U::data(self, connection, cx, bytes)
    }

    #[inline]
    fn finished(&mut self, connection: &mut Connection, cx: &mut Context) {
        U::finished(self, connection, cx);
    }

    #[inline]
    fn urgent(&mut self, connection: &mut Connection, cx: &mut Context) {
        U::urgent(self, connection, cx);
    }

    #[inline]
    fn option(&mut self, connection: &mut Connection, cx: &mut Context, kind: u8, contents: &[u8]) {
        U::option(self, connection, cx, kind, contents);
    }

    #[inline]
    fn writable(&mut self, connection: &mut Connection, cx: &mut Context) {
        U::writable(self, connection, cx);
    }
}

impl<L: Link> Link for &mut L {
    #[inline(always)]
    fn send(&mut self, ecn: Ecn, fill: impl FnOnce(&mut Writer) -> Header) -> Result<(), Blocked> {
        L::send(self, ecn, fill)
    }

    fn send_alike(
        &mut self,
        ecn: Ecn,
        stride: u16,
        data: &[u8],
        head: impl Fn(&mut Writer) -> Header,
    ) -> usize {
        L::send_alike(self, ecn, stride, data, head)
    }

    fn aggregation(&self) -> Option<Aggregation> {
        L::aggregation(self)
    }

    fn send_aggregate(
        &mut self,
        ecn: Ecn,
        stride: u16,
        fill: impl FnOnce(&mut Writer) -> Header,
    ) -> Result<(), Blocked> {
        L::send_aggregate(self, ecn, stride, fill)
    }
}
