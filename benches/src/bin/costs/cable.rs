//! A server and a load on one thread, joined by a cable that costs next to nothing.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;

use anyhow::Result;
use tidemark_apps::{Counters, Load, LoadSpec, Workload};
use tidemark_stack::{
    App, BURST, Capabilities, Device, Frame, Instant, Mac, Offload, Settings, Span, Steering,
    Worker, WorkerLink,
};

/// The server's.
pub const PORT: u16 = 80;
/// The virtual time that a pass of both workers takes.
const PASS: Span = Span::from_micros(5);
/// The frames that the cable holds in each direction.
const SLOTS: usize = 1024;

#[repr(C, align(64))]
struct Buffer {
    bytes: [u8; 1592],
    len: usize,
}

pub struct Packet(Box<Buffer>);

impl Frame for Packet {
    fn bytes(&self) -> &[u8] {
        &self.0.bytes[..self.0.len]
    }

    fn buffer(&mut self) -> &mut [u8] {
        &mut self.0.bytes
    }

    fn seal(&mut self, len: usize, _: Offload) {
        self.0.len = len;
    }
}

#[derive(Default)]
struct Cable {
    towards: [Vec<Packet>; 2],
    spare: Vec<Packet>,
}

pub struct Plug {
    end: usize,
    spare: Vec<Packet>,
    cable: Rc<RefCell<Cable>>,
    /// It loses one in this many of the frames that it receives.
    period: usize,
    until_loss: usize,
}

impl Plug {
    #[cold]
    fn restock(&mut self) -> Packet {
        self.spare.append(&mut self.cable.borrow_mut().spare);
        self.spare.pop().unwrap_or_else(|| Packet(Box::new(Buffer { bytes: [0; _], len: 0 })))
    }
}

impl Device for Plug {
    type Frame = Packet;

    fn capabilities(&self) -> Capabilities {
        Capabilities::new(Mac([2, 0, 0, 0, 0, 1 + self.end as u8]), 1500)
    }

    fn receive(&mut self, _: Instant, frames: &mut Vec<Packet>) {
        let queue = &mut self.cable.borrow_mut().towards[self.end];
        frames.extend(queue.drain(..queue.len().min(BURST)));
        if frames.len() >= self.until_loss {
            self.spare.push(frames.remove(self.until_loss - 1));
            self.until_loss += self.period - 1;
        }
        self.until_loss -= frames.len();
    }

    fn release(&mut self, frames: &mut Vec<Packet>) {
        if self.spare.len() < 2 * BURST {
            self.spare.append(frames);
        } else {
            self.cable.borrow_mut().spare.append(frames);
        }
    }

    fn allocate(&mut self) -> Option<Packet> {
        self.spare.pop().or_else(|| Some(self.restock()))
    }

    fn transmit(&mut self, _: Instant, frames: &mut Vec<Packet>) {
        let queue = &mut self.cable.borrow_mut().towards[1 - self.end];
        if queue.len() + frames.len() <= SLOTS {
            queue.append(frames);
        }
    }
}

/// What joins the two ends.
#[derive(Clone, Copy)]
pub struct Rig {
    pub connections: u32,
    pub is_ipv6: bool,
    /// The workers that the load's port has. Only the first runs.
    pub workers: usize,
    pub loses_one_in: Option<usize>,
}

pub struct Pair<A: App> {
    server: Worker<Plug, A>,
    pub client: Worker<Plug, Load>,
    now: Instant,
}

impl<A: App> Pair<A> {
    /// `change` edits the settings of both ends.
    pub fn new(
        rig: Rig,
        server: A,
        workload: Workload,
        change: impl Fn(&mut Settings),
    ) -> Result<Pair<A>> {
        let (cable, now) = (Rc::<RefCell<Cable>>::default(), Instant::from_nanos(1 << 32));
        let period = rig.loses_one_in.unwrap_or(usize::MAX);
        let plug =
            |end| Plug { end, spare: Vec::new(), cable: cable.clone(), period, until_loss: period };
        let [theirs, ours] = match rig.is_ipv6 {
            true => ["2001:db8::1/64", "2001:db8::2/64"],
            false => ["198.18.0.1/16", "198.18.1.1/16"],
        };
        let settings = |addresses: &str| -> Result<Settings> {
            let mut settings = Settings::new(addresses.parse()?);
            settings.secret = 1;
            change(&mut settings);
            Ok(settings)
        };
        let (theirs, ours) = (settings(theirs)?, settings(ours)?);
        let target = SocketAddr::new(theirs.addresses[0].first(), PORT);
        let load = Load::new(&LoadSpec::new(target, workload, rig.connections), 0, 1)?;
        let link = WorkerLink::group(Steering::software(rig.workers), rig.workers).swap_remove(0);
        Ok(Pair {
            server: Worker::new(&theirs, WorkerLink::alone(), plug(0), server, now)?,
            client: Worker::new(&ours, link, plug(1), load, now)?,
            now,
        })
    }

    /// One pass of each end.
    pub fn pass(&mut self) {
        self.now += PASS;
        self.client.poll(self.now);
        self.server.poll(self.now);
    }

    /// Loses every frame on the cable, and lets `pause` go by.
    pub fn lose_all(&mut self, pause: Span) {
        self.client.device().cable.borrow_mut().towards.iter_mut().for_each(Vec::clear);
        self.now += pause;
    }

    pub fn counters(&self) -> &Counters {
        &self.client.app().results().workloads[0].counters
    }
}
