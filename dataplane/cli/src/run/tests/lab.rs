//! A load and a server on one cable, and what is done to that server.

use std::cell::RefCell;
use std::collections::VecDeque;

use tidemark_apps::{Load, Server, Service, ServiceSpec};
use tidemark_stack::{
    BURST, Capabilities, Device, Instant, Mac, Settings, Span, Worker, WorkerLink,
};

use super::witness::{Shape, Witness};
use crate::config::{Config, Mode};
use crate::reader::Node;
use crate::results::Document;
use crate::run::ledger::Ledger;
use crate::run::mailbox::{Mailbox, Orders};
use crate::run::worker_run::WorkerRun;
use crate::run::{judge, measured};

pub const START: Instant = Instant::from_nanos(1_000_000_000);
pub const DURATION: Span = Span::from_secs(3);
/// The time between two passes.
pub const STEP: Span = Span::from_micros(50);
/// The cable's delay, each way.
pub const DELAY: Span = Span::from_millis(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Frames are lost, and the server that comes back knows no connection.
    Kill,
    /// Frames wait for the server.
    Freeze,
    /// Its frames take this much longer.
    Slow(Span),
    /// The host stays, and nothing listens on it.
    Refuse,
}

#[derive(Clone, Copy, Debug)]
pub struct Trouble {
    pub fault: Fault,
    pub from: Span,
    pub length: Span,
}

struct Cable {
    /// Frames on their way to the server, and to the load.
    towards: [VecDeque<(Instant, Vec<u8>)>; 2],
    delays: [Span; 2],
    witness: Witness,
}

const SERVER: usize = 0;
const LOAD: usize = 1;

struct Plug<'a>(usize, &'a RefCell<Cable>);

impl Device for Plug<'_> {
    type Frame = Vec<u8>;

    fn capabilities(&self) -> Capabilities {
        Capabilities::new(Mac([2, 0, 0, 0, 0, 1 + self.0 as u8]), 1500)
    }

    fn receive(&mut self, now: Instant, frames: &mut Vec<Vec<u8>>) {
        let Cable { towards, witness, .. } = &mut *self.1.borrow_mut();
        let arrived = towards[self.0].iter().take(BURST).take_while(|(at, _)| *at <= now).count();
        for (_, frame) in towards[self.0].drain(..arrived) {
            if self.0 == LOAD {
                witness.on_received(now, &frame);
            }
            frames.push(frame);
        }
    }

    fn release(&mut self, frames: &mut Vec<Vec<u8>>) {
        frames.clear();
    }

    fn allocate(&mut self) -> Option<Vec<u8>> {
        Some(vec![0; 1518])
    }

    fn transmit(&mut self, now: Instant, frames: &mut Vec<Vec<u8>>) {
        let Cable { towards, delays, witness } = &mut *self.1.borrow_mut();
        for frame in frames.drain(..) {
            if self.0 == LOAD {
                witness.on_sent(now, &frame);
            }
            towards[1 - self.0].push_back((now + delays[1 - self.0], frame));
        }
    }
}

fn start_server(cable: &RefCell<Cable>, listens: bool, now: Instant) -> Worker<Plug<'_>, Server> {
    let services =
        [(7, Service::Echo), (9, Service::Discard), (19, Service::Source), (80, Service::Http)];
    let specs = services
        .map(|(port, service)| ServiceSpec::new(if listens { port } else { 1000 + port }, service));
    let mut settings = Settings::new("198.18.0.1/24".parse().unwrap());
    settings.secret = now.nanos().into();
    (settings.limits.connections, settings.limits.time_wait) = (4096, 4096);
    settings.profiles[0].receive_buffer = 8192;
    let server = Server::new(&specs).unwrap();
    Worker::new(&settings, WorkerLink::alone(), Plug(SERVER, cable), server, now).unwrap()
}

/// Runs the load in `configuration`. Returns its results, and what was seen at its port.
pub fn run(configuration: &str, shape: Shape, trouble: Option<Trouble>) -> (Document, Witness) {
    let keys = Node::from_toml(configuration, "case").unwrap();
    let config = Config::read(keys, Some(Mode::Load)).unwrap();
    let drained = START + DURATION + config.timing.drain;
    let witness = Witness::new(shape, drained, config.load.timeout.unwrap());
    let cable = RefCell::new(Cable { towards: Default::default(), delays: [DELAY; 2], witness });
    let (orders, mut ledger) = (Orders::new(1, Vec::new()), Ledger::default());
    let (mailbox, inbox) = Mailbox::new(&orders, 1);
    ledger.enrol(0, inbox);
    ledger.start = START;
    let mut settings = config.settings(&config.port).unwrap();
    settings.secret = 1;
    let load = Load::new(&config.load, 0, 1).unwrap();
    let load =
        Worker::new(&settings, WorkerLink::alone(), Plug(LOAD, &cable), load, START).unwrap();
    let link = crate::run::links::Link::default();
    let mut run = WorkerRun::new(load, (mailbox, link.view()), config.timing, START);

    let (mut server, mut now, mut before) = (start_server(&cable, true, START), START, None);
    while let Some(activity) = run.pass(now) {
        run.charge(activity, STEP);
        let trouble = trouble.filter(|it| (it.from..it.from + it.length).contains(&(now - START)));
        let fault = trouble.map(|trouble| trouble.fault);
        if fault != before && matches!(fault.or(before), Some(Fault::Kill | Fault::Refuse)) {
            server = start_server(&cable, fault.is_none(), now);
        }
        cable.borrow_mut().delays[LOAD] = match fault {
            Some(Fault::Slow(extra)) => DELAY + extra,
            _ => DELAY,
        };
        match fault {
            Some(Fault::Kill) => cable.borrow_mut().towards[SERVER].clear(),
            Some(Fault::Freeze) => {}
            _ => drop(server.poll(now)),
        }
        (now, before) = (now + STEP, fault);
    }
    drop((run, server));
    ledger.close();
    let mut results = measured(&config, &mut ledger, &mut Ledger::default());
    judge(&config, &mut results, None);
    (results, cable.into_inner().witness)
}
