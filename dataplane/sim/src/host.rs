//! One simulated host: a worker, and the time at which it next needs a pass.

use std::net::IpAddr;

use tidemark_stack::{
    AddressRange, App, Count, Instant, Limits, Mac, Settings, SettingsError, Span, Worker,
    WorkerLink, tcp,
};

use crate::intake::Intake;
use crate::link::Pipe;
use crate::{Nic, Port};

/// After this many passes without a rest, a pass takes time: a worker that always has work left
/// must not stop the clock.
const FREE_PASSES: u32 = 1024;
const PASS_TIME: Span = Span::from_micros(1);

/// What receives the frames of a capture.
pub(crate) type Sink = Box<dyn FnMut(Instant, &[u8])>;

pub(crate) struct Blueprint<'a> {
    pub ip: IpAddr,
    pub tcp: &'a tcp::Config,
    pub limits: &'a Limits,
    pub mtu: u16,
    pub nic: Nic,
    pub secret: u128,
    pub start: Instant,
}

pub(crate) struct Host<A: App> {
    pub worker: Worker<Port, A>,
    flow: usize,
    start: Instant,
    wake_at: Instant,
    /// How many passes in a row have left work to do at once.
    restless: u32,
    intake: Intake,
}

impl<A: App> Host<A> {
    pub fn new(flow: usize, blueprint: Blueprint, app: A) -> Result<Host<A>, SettingsError> {
        let Blueprint { ip, tcp, limits, mtu, nic, secret, start } = blueprint;
        let prefix_len = if ip.is_ipv4() { 15 } else { 64 };
        let range: AddressRange =
            format!("{ip}/{prefix_len}").parse().expect("an address and a prefix make a range");
        let mut settings = Settings::new(range);
        settings.profiles = vec![tcp.clone()];
        settings.limits.clone_from(limits);
        settings.reserve_tables = false;
        settings.secret = secret;
        let [a, b, c, d] = tidemark_stack::Ip::from(ip).low().to_be_bytes();
        let nic = Nic { lro: nic.lro.filter(|_| !tcp.extends_header()), ..nic };
        let port = Port::new(Mac([2, 1, a, b, c, d]), mtu, nic, tcp.ecn != tcp::EcnMode::Off);
        let worker = Worker::new(&settings, WorkerLink::alone(), port, app, start)?;
        Ok(Host { worker, flow, start, wake_at: start, restless: 0, intake: Intake::default() })
    }

    /// When the next pass is due, for a timer or for a frame from `inbound`.
    pub fn due(&self, inbound: &Pipe) -> Instant {
        self.wake_at.min(self.next_delivery(inbound))
    }

    fn next_delivery(&self, inbound: &Pipe) -> Instant {
        inbound.next_delivery(self.flow).max(self.intake.opens_at())
    }

    /// Has a pass follow, for a caller who may give the worker something to do.
    pub fn disturb(&mut self, now: Instant) {
        self.wake_at = now.max(self.start);
    }

    /// Makes one pass.
    pub fn poll(
        &mut self,
        now: Instant,
        inbound: &mut Pipe,
        outbound: &mut Pipe,
        mut sink: Option<&mut Sink>,
    ) {
        let mut capture = |frame: &[u8]| sink.as_mut().map(|sink| sink(now, frame));
        if self.next_delivery(inbound) <= now {
            let arrived = std::iter::from_fn(|| inbound.take_arrived(now, self.flow));
            for frame in arrived.take(self.intake.admit(now)) {
                capture(&frame);
                self.worker.device_mut().received.push_back(frame);
            }
        }
        self.worker.poll(now);
        let port = self.worker.device_mut();
        for frame in port.sent.drain(..) {
            capture(&frame);
            outbound.send(now, self.flow, frame, inbound);
        }
        let wake_at = if port.received.is_empty() { self.worker.wake_at() } else { now };
        self.restless = if wake_at > now { 0 } else { self.restless.saturating_add(1) };
        self.wake_at = wake_at.max(if self.restless < FREE_PASSES { now } else { now + PASS_TIME });
    }

    /// Payload bytes received in order.
    pub fn received(&self) -> u64 {
        self.worker.stats()[Count::BytesRx]
    }

    /// The state of the host's first connection.
    pub fn info(&mut self) -> Option<tcp::Info> {
        let host = self.worker.host();
        host.info(host.next_connection(None)?)
    }
}
