//! A device that copies what passes through it to a capture file.

use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tidemark_stack::{Capabilities, Device, Frame, Instant};

use crate::pcap::Pcap;

/// The capture file that a port's workers share. Its lock keeps their frames in causal order.
pub struct Tape {
    pcap: Mutex<Pcap>,
    /// The Unix time, in nanoseconds, of [`Instant::ZERO`].
    epoch: u64,
}

impl Tape {
    /// Records into `pcap`, for a clock that read zero at the Unix time `epoch`.
    pub fn new(pcap: Pcap, epoch: u64) -> Tape {
        Tape { pcap: Mutex::new(pcap), epoch }
    }

    /// The file.
    pub fn lock(&self) -> MutexGuard<'_, Pcap> {
        self.pcap.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// `D`, recorded if there is a tape. A plain run never names this type, so it pays nothing for it.
pub struct Capture<'a, D> {
    device: D,
    tape: Option<&'a Tape>,
    /// Copies of the frames on offer: the port keeps those that it takes.
    offered: Vec<u8>,
    bounds: Vec<Range<usize>>,
}

impl<'a, D> Capture<'a, D> {
    /// Records `device` on `tape`.
    pub fn new(device: D, tape: Option<&'a Tape>) -> Self {
        Capture { device, tape, offered: Vec::new(), bounds: Vec::new() }
    }
}

impl<D: Device> Device for Capture<'_, D> {
    type Frame = D::Frame;

    /// No offloads, so that the file holds each frame as the wire does.
    fn capabilities(&self) -> Capabilities {
        let port = self.device.capabilities();
        Capabilities::new(port.mac, port.mtu)
    }

    fn receive(&mut self, now: Instant, frames: &mut Vec<D::Frame>) {
        let before = frames.len();
        self.device.receive(now, frames);
        if let Some(tape) = self.tape.filter(|_| frames.len() > before) {
            let mut pcap = tape.lock();
            for frame in &frames[before..] {
                pcap.record(tape.epoch + now.nanos(), frame.bytes());
            }
        }
    }

    fn look_ahead(&mut self) {
        self.device.look_ahead();
    }

    fn release(&mut self, frames: &mut Vec<D::Frame>) {
        self.device.release(frames);
    }

    fn allocate(&mut self) -> Option<D::Frame> {
        self.device.allocate()
    }

    fn transmit(&mut self, now: Instant, frames: &mut Vec<D::Frame>) {
        let Some(tape) = self.tape else { return self.device.transmit(now, frames) };
        self.offered.clear();
        for frame in frames.iter() {
            let start = self.offered.len();
            self.offered.extend_from_slice(frame.bytes());
            self.bounds.push(start..self.offered.len());
        }
        let mut pcap = tape.lock();
        self.device.transmit(now, frames);
        self.bounds.truncate(self.bounds.len() - frames.len());
        for taken in self.bounds.drain(..) {
            pcap.record(tape.epoch + now.nanos(), &self.offered[taken]);
        }
    }
}
