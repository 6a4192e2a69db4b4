//! The worker under test, its clock, and all that it has sent.

use std::collections::VecDeque;
use std::net::IpAddr;

use tidemark_stack::{Conn, Instant, Limits, Settings, Span, Worker, WorkerLink};

use super::frames::{Captured, Heard, LOCAL_MAC, Wire};
use super::sockets::Sockets;
use super::syntax::Header;
use crate::{Nic, Port};

/// When a script begins. The stack's clock should not read zero then, as it never does elsewhere.
pub(super) const START: Instant = Instant::from_nanos(1 << 40);
/// Bounds that keep any script short: loop passes, and segments that await a line to expect them.
const MOST_PASSES: u32 = 200_000;
const MOST_WAITING: usize = 10_000;

/// What made the stack send.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause {
    Script,
    Timer,
}

pub(super) struct Sent {
    pub at: Instant,
    pub cause: Cause,
    pub captured: Captured,
}

pub(super) struct Machine {
    pub worker: Worker<Port, Sockets>,
    pub wire: Wire,
    pub now: Instant,
    /// What no line has yet expected, oldest first.
    pub sent: VecDeque<Sent>,
    passes: u32,
}

impl Machine {
    pub fn limits() -> Limits {
        let mut limits = Limits::default();
        (limits.connections, limits.time_wait) = (1024, 1024);
        limits
    }

    pub fn new(header: &Header, limits: Limits) -> Result<Machine, String> {
        let wire = Wire::new(header.family);
        let start = || {
            let mut settings = Settings::new(format!("{}/24", IpAddr::from(wire.local)).parse()?);
            // A fixed secret makes every run of a script the same.
            (settings.limits, settings.secret) = (limits, 1);
            Worker::new(
                &settings,
                WorkerLink::alone(),
                Port::new(LOCAL_MAC, header.mtu, Nic::default(), true),
                Sockets::default(),
                START,
            )
        };
        let worker = start().map_err(|error| error.to_string())?;
        Ok(Machine { worker, wire, now: START, sent: VecDeque::new(), passes: 0 })
    }

    /// Acts on a stream's connection, unless that is gone.
    pub fn with<R>(&mut self, stream: usize, act: impl FnOnce(&mut Conn<usize>) -> R) -> Option<R> {
        self.worker.with_host(|sockets, host| host.with(sockets.streams[stream].id?, act))
    }

    pub fn inject(&mut self, frame: Vec<u8>) -> Result<(), String> {
        self.worker.device_mut().received.push_back(frame);
        self.settle(Cause::Script)
    }

    /// Lets the worker do all that it has to at this moment.
    pub fn settle(&mut self, cause: Cause) -> Result<(), String> {
        while self.worker.wake_at() <= self.now || !self.worker.device().received.is_empty() {
            self.passes += 1;
            if self.passes > MOST_PASSES {
                return Err(format!("the stack is still busy after {MOST_PASSES} loop passes"));
            }
            self.worker.poll(self.now);
            // The worker gives no two passes the same time, and this clock keeps step with it.
            self.now += Span::from_nanos(1);
            for frame in std::mem::take(&mut self.worker.device_mut().sent) {
                match self.wire.hear(&frame) {
                    Some(Heard::Segment(captured)) => {
                        self.sent.push_back(Sent { at: self.now, cause, captured })
                    }
                    Some(Heard::Question(answer)) => {
                        self.worker.device_mut().received.push_back(answer)
                    }
                    None => return Err(format!("the stack sent a malformed frame: {frame:02x?}")),
                }
            }
            if self.sent.len() > MOST_WAITING {
                return Err(format!(
                    "the stack sent {MOST_WAITING} segments that no line expected"
                ));
            }
        }
        match self.worker.app().is_corrupt {
            true => Err("the stack delivered data that is not what the peer sent".into()),
            false => Ok(()),
        }
    }
}
