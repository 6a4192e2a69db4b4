//! iperf3's protocol for TCP, at both ends.
//!
//! A test is one control connection and up to 256 data streams, which RSS may give to different workers.
//! So each connection is a [`Session`] of its own, and they meet in a shared [`test::Test`]. Each looks at
//! that once in a [`TICK`], and never for a packet.

mod client;
mod data;
mod message;
mod server;
mod test;

use std::sync::{Mutex, MutexGuard, PoisonError};

use tidemark_stack::Span;

pub(crate) use client::Client;
pub(crate) use data::Data;
pub(crate) use message::{MAX_PARALLEL, Plan};
pub(crate) use server::{Newcomer, Registry};
use test::End;
pub(crate) use test::{Meeting, Shared, Stage};

use crate::Counters;
use crate::stream::Stream;

const TICK: Span = Span::from_millis(1);

/// How a session wants its connection ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Close,
    Abort,
}

/// One connection's part in a test.
pub(crate) enum Session {
    /// A server's connection whose cookie has yet to say what it is.
    Newcomer(Newcomer),
    Server(Box<server::Server>),
    Client(Box<Client>),
    Data(Data),
}

/// A panic on another worker ends the run, so what it left does no harm here.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Session {
    /// Consumes all of `bytes`.
    pub(crate) fn on_data<T>(
        &mut self,
        stream: &mut impl Stream<T>,
        mut bytes: &[u8],
        counters: &mut Counters,
    ) -> Option<Ending> {
        if let Session::Newcomer(newcomer) = self {
            match newcomer.read(stream, &mut bytes, counters) {
                Ok(session) => *self = session?,
                Err(ending) => return Some(ending),
            }
            stream.set_timer(stream.now() + TICK);
        }
        match self {
            Session::Data(data) => data.on_data(stream, bytes),
            Session::Server(server) => server.channel.receive(bytes),
            Session::Client(client) => client.channel.receive(bytes),
            Session::Newcomer(_) => {}
        }
        // Data needs no answer, and no look at the shared state.
        if matches!(self, Session::Data(_)) { None } else { self.advance(stream, counters) }
    }

    pub(crate) fn on_writable<T>(&mut self, stream: &mut impl Stream<T>, counters: &mut Counters) {
        if let Session::Data(data) = self {
            data.send(stream, counters);
        }
    }

    /// Does what is due, and sets the timer for the next call.
    pub(crate) fn advance<T>(
        &mut self,
        stream: &mut impl Stream<T>,
        counters: &mut Counters,
    ) -> Option<Ending> {
        stream.set_timer(stream.now() + TICK);
        match self {
            Session::Newcomer(newcomer) => newcomer.wait(stream),
            Session::Server(server) => server.advance(stream, counters),
            Session::Client(client) => client.advance(stream, counters),
            Session::Data(data) => data.advance(stream, counters),
        }
    }

    /// The run is ending: a client ends its test in order, and a server breaks it off.
    pub(crate) fn wind_down<T>(&mut self, stream: &mut impl Stream<T>) -> Option<Ending> {
        match self {
            Session::Client(client) => client.stop(),
            Session::Data(data) if data.end() == End::Client => {}
            Session::Server(server) => return Some(server.terminate(stream)),
            _ => return Some(Ending::Close),
        }
        None
    }

    /// Its connection has ended, or is about to.
    pub(crate) fn leave(self, counters: &mut Counters) {
        match self {
            Session::Newcomer(_) => {}
            Session::Server(server) => server.channel.leave(&server.test, counters),
            Session::Client(client) => client.channel.leave(&client.test, counters),
            Session::Data(data) => data.leave(),
        }
    }
}
