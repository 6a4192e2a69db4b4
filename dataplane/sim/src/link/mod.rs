//! One direction of a path at work: the stages that a packet passes, in order.

mod loss;
mod middlebox;
mod rewriting;
#[cfg(test)]
mod tests;
mod thinning;
mod waits;

use std::collections::VecDeque;

use fastrand::Rng;
use tidemark_stack::wire::ip::Ecn;
use tidemark_stack::{Instant, Span};

use self::loss::Loser;
use self::rewriting::Merger;
use self::thinning::Thinner;
use self::waits::Waits;
use crate::agenda::Agenda;
use crate::aqm::{Departure, Queue, Verdict};
use crate::packet::{Cwr, Packet};
use crate::{Link, Report, Tally};

const MIN_DEFAULT_QUEUE: u64 = 64 << 10;
/// The most memory that one direction's frames may take, queued and in flight together. Otherwise
/// only the hosts' windows would bound it.
const MOST_HELD: u64 = 2 << 30;

/// The memory that a frame takes, with its place in a list.
fn footprint(frame: &Vec<u8>) -> u64 {
    frame.capacity() as u64 + 64
}

fn happens(probability: f64, rng: &mut Rng) -> bool {
    probability > 0.0 && rng.f64() < probability
}

/// One flow's part of a link.
#[derive(Default)]
struct Lane {
    extra_delay: Span,
    /// Frames past the bottleneck, in order of arrival.
    flight: VecDeque<(Instant, Vec<u8>)>,
    /// The latest arrival that jitter has given a packet.
    last_arrival: Instant,
    largest_payload: u64,
    /// The data packets that have come to the loss model.
    numbered: u64,
    merger: Merger,
    tally: Tally,
    /// Its packets in the queue.
    queued: u64,
    /// How long the last of them to be sent had waited.
    last_wait: Span,
    queue_delay: Waits,
    bits_sent: u64,
}

pub(crate) struct Pipe {
    link: Link,
    rng: Rng,
    loser: Loser,
    thinner: Option<Thinner>,
    queue: Queue,
    /// When the packet being sent has left.
    free_at: Instant,
    /// What rounding `free_at` down left over, in nanoseconds times the rate.
    remainder: u64,
    lanes: Vec<Lane>,
    /// When each lane's merger lets go of its segment.
    mergers: Agenda,
    /// The flows whose next delivery has become earlier.
    hastened: Vec<usize>,
    /// The footprint of the frames in the queue and in flight.
    held: u64,
}

impl Pipe {
    pub fn new(link: &Link, rng: Rng) -> Pipe {
        let quarter_second = link.rate.unwrap_or(0) / 8 / 4;
        Pipe {
            link: link.clone(),
            rng,
            loser: Loser::new(&link.loss),
            thinner: link.thinning.map(Thinner::new),
            queue: Queue::new(
                link.aqm,
                link.queue.unwrap_or(quarter_second.max(MIN_DEFAULT_QUEUE)),
            ),
            free_at: Instant::ZERO,
            remainder: 0,
            lanes: Vec::new(),
            mergers: Agenda::default(),
            hastened: Vec::new(),
            held: 0,
        }
    }

    pub fn add_flow(&mut self, extra_delay: Span) {
        self.lanes.push(Lane { extra_delay, ..Lane::default() });
    }

    /// Takes a frame from a host. `opposite` is the other direction of the path.
    pub fn send(&mut self, now: Instant, flow: usize, frame: Vec<u8>, opposite: &mut Pipe) {
        let lane = &mut self.lanes[flow];
        let mut packet = match Packet::new(frame, flow) {
            Ok(packet) => packet,
            // ARP and NDP stand for an exchange with the first hop, which the path lies beyond.
            Err(frame) => return self.schedule(flow, now, frame),
        };
        let payload = packet.payload_len() as u64;
        lane.tally.packets += 1;
        lane.tally.data_packets += u64::from(payload > 0);
        if now < Instant::ZERO + self.link.middlebox_start {
            return self.route(now, packet, opposite);
        }
        if !self.link.middleboxes.iter().all(|each| each.passes(&mut packet, &mut lane.tally)) {
            lane.tally.filtered += 1;
            return;
        }
        if let Some(strip) = &self.link.strip {
            strip.apply(&mut packet, &mut lane.tally);
        }
        match self.link.split.filter(|size| payload > u64::from(*size)) {
            Some(size) => {
                let pieces = packet.cut(size.into(), Cwr::OnAll);
                lane.tally.split += u64::from(pieces.len() > 1);
                pieces.into_iter().for_each(|piece| self.route(now, piece, opposite));
            }
            None => self.route(now, packet, opposite),
        }
    }

    /// The stages from the MTU to the merging of segments.
    fn route(&mut self, now: Instant, mut packet: Packet, opposite: &mut Pipe) {
        let flow = packet.flow as usize;
        let lane = &mut self.lanes[flow];
        if let Some(mtu) = self.link.mtu
            && packet.ip_len() > mtu.into()
        {
            lane.tally.too_big += 1;
            if let Some(error) = packet.too_big(mtu).filter(|_| !self.link.black_hole) {
                // The router stands half way along.
                opposite.schedule(flow, now + self.link.delay, error);
            }
            return;
        }
        if let Some(shift) = self.link.shift {
            shift.apply(&mut packet);
        }
        if let Some(shift) = opposite.link.shift {
            shift.undo(&mut packet);
        }
        lane.largest_payload = lane.largest_payload.max(packet.payload_len() as u64);
        let passed = match &mut self.thinner {
            Some(thinner) => {
                thinner.offer(now, packet, opposite.lanes[flow].largest_payload, &mut lane.tally)
            }
            None => Some(packet),
        };
        let Some(packet) = passed else { return };
        match self.link.merge.filter(|_| now >= Instant::ZERO + self.link.middlebox_start) {
            Some(rule) => {
                let passed = lane.merger.offer(now, rule, packet, &mut lane.tally);
                self.mergers.set(flow, lane.merger.wake_at());
                passed.into_iter().flatten().for_each(|packet| self.enqueue(now, packet));
            }
            None => self.enqueue(now, packet),
        }
    }

    fn enqueue(&mut self, now: Instant, packet: Packet) {
        let Lane { tally, numbered, queued, .. } = &mut self.lanes[packet.flow as usize];
        let has_data = packet.payload_len() > 0;
        *numbered += u64::from(has_data);
        let number = has_data.then_some(*numbered);
        let footprint = footprint(&packet.frame);
        if self.loser.takes(number, &mut self.rng) {
            tally.lost += 1;
        } else if self.held + footprint > MOST_HELD {
            tally.overflowed += 1;
        } else if self.link.rate.is_none() {
            self.propagate(now, packet);
        } else {
            self.held += footprint;
            *queued += 1;
            for shed in self.queue.push(now, packet) {
                self.let_go(&shed).tally.overflowed += 1;
            }
            self.serve(now);
        }
    }

    /// Books `packet` out of the queue, and returns its lane.
    fn let_go(&mut self, packet: &Packet) -> &mut Lane {
        self.held -= footprint(&packet.frame);
        let lane = &mut self.lanes[packet.flow as usize];
        lane.queued -= 1;
        lane
    }

    /// When [`Pipe::advance`] next has work.
    pub fn wake_at(&self) -> Instant {
        let departure = if self.queue.bytes() > 0 { self.free_at } else { Instant::NEVER };
        let next = departure.min(self.mergers.earliest());
        self.thinner.as_ref().map_or(next, |thinner| next.min(thinner.wake_at()))
    }

    pub fn advance(&mut self, now: Instant) {
        self.serve(now);
        while let Some(flow) = self.mergers.first_due(0, now) {
            self.mergers.set(flow, Instant::NEVER);
            if let Some(packet) = self.lanes[flow].merger.release(now) {
                self.enqueue(now, packet);
            }
        }
        while let Some(packet) = self.thinner.as_mut().and_then(|thinner| thinner.release(now)) {
            self.enqueue(now, packet);
        }
    }

    /// Begins to send the next packet, if the link is free.
    fn serve(&mut self, now: Instant) {
        let Some(rate) = self.link.rate else { return };
        while self.free_at <= now
            && let Some(Departure { mut packet, waited, verdict }) = self.queue.pop(now)
        {
            let lane = self.let_go(&packet);
            match verdict {
                Verdict::Drop => {
                    lane.tally.aqm_dropped += 1;
                    continue;
                }
                Verdict::Mark => mark(&mut packet),
                Verdict::Pass => {}
            }
            lane.last_wait = waited;
            lane.queue_delay.record(waited);
            lane.bits_sent += packet.len() * 8;
            let work = self.remainder.saturating_add(packet.len() * 8 * 1_000_000_000);
            (self.free_at, self.remainder) = (now + Span::from_nanos(work / rate), work % rate);
            self.propagate(self.free_at, packet);
        }
    }

    fn propagate(&mut self, sent: Instant, mut packet: Packet) {
        let (link, rng) = (&self.link, &mut self.rng);
        let flow = packet.flow as usize;
        let lane = &mut self.lanes[flow];
        if link
            .marking
            .is_some_and(|m| sent >= Instant::ZERO + m.start && happens(m.probability, rng))
        {
            mark(&mut packet);
        }
        lane.tally.forwarded += 1;
        if packet.ecn() == Ecn::Ce {
            lane.tally.marked += 1;
            lane.tally.marked_bytes += packet.payload_len() as u64;
        }
        let mut arrival = sent + link.delay + lane.extra_delay;
        if link.jitter > Span::ZERO {
            arrival += Span::from_nanos(rng.u64(..=link.jitter.nanos()));
            if !link.jitter_reorders {
                arrival = arrival.max(lane.last_arrival);
                lane.last_arrival = arrival;
            }
        }
        if let Some(reorder) = link.reorder.filter(|reorder| happens(reorder.probability, rng)) {
            lane.tally.reordered += 1;
            arrival += reorder.delay;
        }
        let copy = happens(link.duplicate, rng).then(|| packet.frame.clone());
        lane.tally.duplicated += u64::from(copy.is_some());
        if happens(link.corrupt, rng) {
            lane.tally.corrupted += 1;
            let (range, bit) = (packet.tcp_range(), rng.u8(..8));
            packet.frame[rng.u32(range.start as u32..range.end as u32) as usize] ^= 1 << bit;
        }
        if let Some(copy) = copy {
            self.schedule(flow, arrival, copy);
        }
        self.schedule(flow, arrival, packet.frame);
    }

    /// Puts a frame in flight.
    fn schedule(&mut self, flow: usize, arrival: Instant, frame: Vec<u8>) {
        self.held += footprint(&frame);
        let flight = &mut self.lanes[flow].flight;
        if flight.front().is_none_or(|(first, _)| arrival < *first) {
            self.hastened.push(flow);
        }
        if flight.back().is_none_or(|(last, _)| *last <= arrival) {
            flight.push_back((arrival, frame));
        } else {
            let place = flight.partition_point(|(other, _)| *other <= arrival);
            flight.insert(place, (arrival, frame));
        }
    }

    /// A flow whose [`Pipe::next_delivery`] has become earlier since it was last returned.
    pub fn take_hastened(&mut self) -> Option<usize> {
        self.hastened.pop()
    }

    /// When the flow's receiver next sees a frame.
    pub fn next_delivery(&self, flow: usize) -> Instant {
        let first = self.lanes[flow].flight.front();
        first.map_or(Instant::NEVER, |(arrival, _)| *arrival + self.link.coalesce)
    }

    /// The flow's next frame, if it has arrived.
    pub fn take_arrived(&mut self, now: Instant, flow: usize) -> Option<Vec<u8>> {
        let flight = &mut self.lanes[flow].flight;
        if flight.front()?.0 > now {
            return None;
        }
        let (_, frame) = flight.pop_front()?;
        self.held -= footprint(&frame);
        Some(frame)
    }

    /// The bytes of all flows in the queue, and how long the latest packet of `flow` waited there.
    pub fn backlog(&self, flow: usize) -> (u64, Span) {
        let lane = &self.lanes[flow];
        let is_idle = lane.queued == 0 && lane.flight.is_empty();
        (self.queue.bytes(), if is_idle { Span::ZERO } else { lane.last_wait })
    }

    pub fn begin_measurement(&mut self) {
        for lane in &mut self.lanes {
            (lane.queue_delay, lane.bits_sent) = (Waits::default(), 0);
        }
    }

    /// The sum over `flows`, whose measurement has lasted for `measured`.
    pub fn report(&self, flows: impl Iterator<Item = usize>, measured: Span) -> Report {
        let (mut report, mut bits) = (Report::default(), 0);
        for lane in flows.map(|flow| &self.lanes[flow]) {
            report.tally += lane.tally;
            lane.queue_delay.add_to(&mut report.queue_delay);
            bits += lane.bits_sent;
        }
        // A packet counts when it starts, so the last one can reach past the end.
        let share = |rate| (bits as f64 / (rate as f64 * measured.secs()).max(1.0)).min(1.0);
        report.utilisation = self.link.rate.map(share);
        report
    }
}

fn mark(packet: &mut Packet) {
    if packet.ecn() != Ecn::NotEct {
        packet.set_ecn(Ecn::Ce);
    }
}
