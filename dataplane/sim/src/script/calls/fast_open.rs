//! A client's Fast Open, as Linux's sockets offer it.

use std::net::SocketAddr;

use super::{Halt, Kernel, Role, Socket};
use crate::script::knobs::Turn;
use crate::script::segment::PATTERN;

impl Kernel {
    /// The bytes that fit on a SYN from `socket` to `port`, if it asks for Fast Open and has a cookie.
    pub(super) fn syn_room(&mut self, socket: &Socket, port: u16) -> Result<Option<u64>, Halt> {
        let (tuning, wire) = (self.tuning(socket), self.machine.wire);
        if !tuning.connects_fast || !tuning.may_connect_fast() {
            return Ok(None);
        }
        // A pause ends by the worker's clock, which only a pass moves.
        self.machine.worker.with_host(|_, _| ());
        self.settle()?;
        let server = SocketAddr::new(wire.peer.into(), port);
        Ok(self.machine.worker.host().fast_open_room(wire.local.into(), server))
    }

    /// Connects, and returns how much of `len` goes on the SYN.
    pub(super) fn connect_with_data(&mut self, socket: &mut Socket, len: u64) -> Result<u64, Halt> {
        if !self.tuning(socket).may_connect_fast() {
            return Err(Halt::Errno("EOPNOTSUPP"));
        }
        socket.options.push(Turn::CONNECT_FAST);
        let port = socket.deferred.take().unwrap_or(self.connect_port);
        let len = len.min(self.syn_room(socket, port)?.unwrap_or(0));
        self.connect(socket, port)?;
        if let Role::Stream(index) = socket.role
            && len > 0
            && self.machine.with(index, |conn| conn.send_cycle(&PATTERN, 0, len)) == Some(true)
        {
            self.stream(index).written = len;
            return Ok(len);
        }
        Ok(0)
    }
}
