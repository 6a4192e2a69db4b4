//! A server and a load on one thread, joined by a cable that costs next to nothing.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;

use anyhow::Result;
use tidemark_apps::{Counters, Load, LoadSpec, Server, Service, ServiceSpec, Workload};
use tidemark_stack::{
    BURST, Capabilities, Device, Frame, Instant, Mac, Offload, Settings, Span, Worker, WorkerLink,
};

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

pub struct Pair {
    server: Worker<Plug, Server>,
    pub client: Worker<Plug, Load>,
    now: Instant,
}

impl Pair {
    /// `change` edits the settings of both ends.
    pub fn new(
        service: Service,
        workload: Workload,
        connections: u32,
        change: impl Fn(&mut Settings),
    ) -> Result<Pair> {
        let (cable, now) = (Rc::<RefCell<Cable>>::default(), Instant::from_nanos(1 << 32));
        let plug = |end| Plug { end, spare: Vec::new(), cable: cable.clone() };
        let settings = |addresses: &str| -> Result<Settings> {
            let mut settings = Settings::new(addresses.parse()?);
            settings.secret = 1;
            change(&mut settings);
            Ok(settings)
        };
        let target = SocketAddr::from(([198, 18, 0, 1], 80));
        let serve = Server::new(&[ServiceSpec::new(target.port(), service)])?;
        let load = Load::new(&LoadSpec::new(target, workload, connections), 0, 1)?;
        let ours = format!("198.18.1.1-198.18.1.{}/16", 1 + connections / 50_000);
        Ok(Pair {
            server: Worker::new(
                &settings("198.18.0.1/16")?,
                WorkerLink::alone(),
                plug(0),
                serve,
                now,
            )?,
            client: Worker::new(&settings(&ours)?, WorkerLink::alone(), plug(1), load, now)?,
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
