//! What the stack needs from an application.

use crate::{CloseReason, Conn, Host, Instant};

/// A sign that a connection's path has failed, which does not end it (RFC 9293 §3.9.1.8).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trouble {
    /// Our SYN has timed out, or data has for the third time in a row or more.
    Unanswered,
    /// An ICMP error says that a segment in flight could not be delivered.
    Unreachable,
}

/// An application: one value for each worker, called on that worker's thread.
///
/// Calls never nest, and must not block. What they send leaves at the end of the same loop pass.
#[allow(unused_variables)]
pub trait App {
    /// What it keeps for each connection. This lives inside the connection's slot, so keep it small.
    type Data: Default;

    /// Called once, before anything else: the place to [`Host::listen`].
    fn start(&mut self, host: &mut Host<Self::Data>) {}

    /// Called in every pass, after input and timers and before output: the place to
    /// [`Host::connect`]. Returns when it next needs a pass, if nothing else happens before.
    fn poll(&mut self, host: &mut Host<Self::Data>) -> Instant {
        Instant::NEVER
    }

    /// A peer has connected to a listening port. Under Fast Open, this may come with its SYN.
    fn accept(&mut self, conn: &mut Conn<Self::Data>) {}

    /// A connection from [`Host::connect`] is open.
    fn connect(&mut self, conn: &mut Conn<Self::Data>) {}

    /// Data has come. Returns how many bytes were consumed.
    ///
    /// The rest stays unread and closes the window. It is offered again, joined to anything newer, when
    /// more comes, after [`App::writable`], and after [`Conn::resume`].
    fn data(&mut self, conn: &mut Conn<Self::Data>, bytes: &[u8]) -> usize;

    /// The peer has closed its half, and all that it sent has been consumed.
    fn finished(&mut self, conn: &mut Conn<Self::Data>) {
        conn.close();
    }

    /// The peer has marked data as urgent: see [`Conn::urgent_remaining`].
    fn urgent(&mut self, conn: &mut Conn<Self::Data>) {}

    /// The peer has attached an option to a segment, under EDO or Extended Options. Called for each
    /// acceptable segment that has one, after [`App::data`] for that segment.
    fn option(&mut self, conn: &mut Conn<Self::Data>, kind: u8, contents: &[u8]) {}

    /// There is room to send. Called once after a short or refused send, or [`Conn::notify_writable`].
    fn writable(&mut self, conn: &mut Conn<Self::Data>) {}

    /// The time given to [`Conn::set_timer`] has come.
    fn timer(&mut self, conn: &mut Conn<Self::Data>) {}

    /// The path may have failed. TCP goes on trying.
    fn trouble(&mut self, conn: &mut Conn<Self::Data>, trouble: Trouble) {}

    /// The connection is gone. Called exactly once for each [`App::accept`] and for each
    /// [`Host::connect`] that succeeded. TIME-WAIT counts as gone.
    fn closed(&mut self, conn: &mut Conn<Self::Data>, reason: CloseReason) {}
}
