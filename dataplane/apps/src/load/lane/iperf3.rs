//! Drives one worker's connections in an iperf3 test. The first worker also has the control connection.

use std::ops::Range;

use tidemark_stack::{CloseReason, Host, Instant, Span};

use super::Driver;
use super::common::Common;
use crate::iperf3::{Client, Data, Ending, Plan, Session, Shared, Stage, lock};
use crate::load::flow::{Flow, Phase};
use crate::load::share::Share;
use crate::payload::Filler;
use crate::pool::{Pool, Slot};
use crate::stream::{Stream, Transport};
use crate::{Iperf3, LoadSpec, Results};

/// How often a worker looks whether its turn to open a stream has come.
const TURN_CHECK: Span = Span::from_micros(100);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Opening {
    Nothing,
    /// The control connection, which is yet to be asked for, and then asked for.
    ControlDue,
    Control,
    Stream,
    /// The stream's handshake ended in the pass of this time, and its last ACK leaves with that pass.
    Opened(Instant),
}

pub(super) struct Iperf3Streams {
    test: Shared,
    /// Its places among the streams of each direction.
    places: Range<usize>,
    opening: Opening,
    check_at: Instant,
    filler: Filler,
    sessions: Pool<Option<Session>>,
}

impl Iperf3Streams {
    pub(super) fn new(workload: &Iperf3, spec: &LoadSpec, share: &Share) -> Iperf3Streams {
        let each = |whole| {
            (whole as f64 * share.entry_bitrate / f64::from(share.entry_connections)) as u64
        };
        let plan = Plan {
            parallel: share.entry_connections,
            is_reverse: workload.reverse,
            is_bidirectional: workload.bidirectional,
            bitrate: spec.bitrate.map(|whole| each(whole).max(1)),
            duration: workload.duration,
            ..Plan::default()
        };
        let places = share.dealt_earlier..share.dealt_earlier + share.connections as usize;
        Iperf3Streams {
            test: workload.meeting.join(plan),
            opening: if places.contains(&0) { Opening::ControlDue } else { Opening::Nothing },
            places,
            check_at: Instant::ZERO,
            filler: Filler::new(spec.payload),
            sessions: Pool::default(),
        }
    }

    /// Whether the test is still to ask this worker for connections.
    pub(super) fn is_waiting(&self) -> bool {
        matches!(lock(&self.test).stage, Stage::Agreeing | Stage::Joining)
    }

    /// Has the connection's session `act`, and ends the connection if that asks for it.
    #[inline(never)]
    fn visit<S: Stream<Flow>>(
        &mut self,
        (lane, stream, results): (&mut Common, &mut S, &mut Results),
        act: impl FnOnce(&mut Session, &mut S, &mut Results) -> Option<Ending>,
    ) {
        let session =
            Slot::new(stream.data().requests).and_then(|it| self.sessions.get(it).as_mut());
        let Some(ending) = session.and_then(|session| act(session, stream, results)) else {
            return;
        };
        self.release(stream.data(), results);
        if ending == Ending::Close {
            lane.close(stream);
        } else {
            lane.retire(stream);
            stream.abort();
        }
    }

    fn release(&mut self, flow: &mut Flow, results: &mut Results) {
        if let Some(slot) = Slot::new(std::mem::take(&mut flow.requests)) {
            self.sessions
                .get(slot)
                .take()
                .into_iter()
                .for_each(|it| it.leave(&mut results.counters));
            self.sessions.put(slot);
        }
    }
}

impl Driver for Iperf3Streams {
    fn on_open(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        let now = stream.now();
        lane.requests.watchdog.on_sign_of_life(stream.data().target, now);
        let session = if self.opening == Opening::Control {
            self.opening = Opening::Nothing;
            Some(Session::Client(Box::new(Client::new(&self.test))))
        } else {
            self.opening = Opening::Opened(now);
            Data::join(&self.test, stream, Instant::ZERO, self.filler).map(Session::Data)
        };
        if session.is_none() {
            return lane.close(stream);
        }
        let slot = self.sessions.take();
        *self.sessions.get(slot) = session;
        (stream.data().requests, stream.data().phase) = (slot.get(), Phase::Streaming);
        self.on_timer(lane, stream, results);
    }

    #[inline(always)]
    fn on_data(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        bytes: &[u8],
        results: &mut Results,
    ) -> usize {
        self.visit((lane, &mut stream.reborrow(), results), |session, stream, results| {
            session.on_data(stream, bytes, &mut results.counters)
        });
        bytes.len()
    }

    fn on_finished(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        self.visit((lane, &mut stream.reborrow(), results), |_, _, _| Some(Ending::Close));
    }

    fn on_writable(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        self.visit((lane, stream, results), |session, stream, results| {
            session.on_writable(stream, &mut results.counters);
            None
        });
    }

    fn on_timer(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        lane.requests.meter.sample_rtt(stream, results);
        self.visit((lane, stream, results), |session, stream, results| {
            session.advance(stream, &mut results.counters)
        });
    }

    fn on_lost(
        &mut self,
        _: &mut Common,
        stream: &mut impl Stream<Flow>,
        _: CloseReason,
        results: &mut Results,
    ) {
        self.release(stream.data(), results);
    }

    /// The server numbers the streams, and gives them their directions, in the order of their arrival.
    /// So the workers open them one at a time.
    #[inline(never)]
    fn poll(
        &mut self,
        lane: &mut Common,
        host: &mut Host<Flow>,
        _: &mut impl Transport<Flow>,
        _: &mut Results,
    ) -> Instant {
        let now = host.now();
        if now < self.check_at {
            return self.check_at;
        }
        let mut test = lock(&self.test);
        if matches!(self.opening, Opening::Opened(at) if at < now) {
            (self.opening, test.opened) = (Opening::Nothing, test.opened + 1);
        }
        let is_its_turn = test.stage == Stage::Joining
            && test.opened < test.plan.streams()
            && self.places.contains(&(test.opened % test.plan.parallel as usize));
        if self.opening == Opening::ControlDue || (self.opening == Opening::Nothing && is_its_turn)
        {
            self.opening = if is_its_turn { Opening::Stream } else { Opening::Control };
            lane.connections.opener.replace();
        }
        let is_waiting = matches!(test.stage, Stage::Agreeing | Stage::Joining);
        self.check_at = if is_waiting { now + TURN_CHECK } else { Instant::NEVER };
        self.check_at
    }

    fn wind_down(
        &mut self,
        lane: &mut Common,
        stream: &mut impl Stream<Flow>,
        results: &mut Results,
    ) {
        self.visit((lane, stream, results), |session, stream, _| session.wind_down(stream));
    }
}
