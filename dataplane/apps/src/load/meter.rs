//! Records times with as few histogram updates as will do.

use tidemark_stack::wire::hint::unlikely;
use tidemark_stack::{Instant, Span};

use crate::stream::Stream;
use crate::{Latency, Results};

/// The least time between two samples of the RTT.
const RTT_INTERVAL: Span = Span::from_micros(100);
/// No response takes this long, so the next one begins a run.
const NO_RUN: Span = Span::from_nanos(u64::MAX);

pub(super) struct Meter {
    /// The clock is read once in a pass, so requests that left together and came back together
    /// took the same time. Such a run is recorded in one step.
    run_time: Span,
    run_length: u64,
    /// The same for handshakes.
    connect_time: Span,
    connects: u64,
    next_rtt_sample: Instant,
}

impl Meter {
    pub(super) fn new() -> Meter {
        Meter {
            run_time: NO_RUN,
            run_length: 0,
            connect_time: NO_RUN,
            connects: 0,
            next_rtt_sample: Instant::ZERO,
        }
    }

    /// Notes a response whose first and last bytes came together.
    #[inline(always)]
    pub(super) fn whole_response<T>(
        &mut self,
        stream: &impl Stream<T>,
        time: Span,
        results: &mut Results,
    ) {
        if unlikely(time != self.run_time) {
            self.flush_responses(results);
            self.run_time = time;
            self.sample_rtt(stream, results);
        }
        self.run_length += 1;
    }

    #[inline(always)]
    pub(super) fn connected(&mut self, time: Span, results: &mut Results) {
        if unlikely(time != self.connect_time) {
            self.flush_connects(results);
            self.connect_time = time;
        }
        self.connects += 1;
    }

    #[inline]
    pub(super) fn flush(&mut self, results: &mut Results) {
        self.flush_responses(results);
        self.flush_connects(results);
    }

    #[inline]
    fn flush_connects(&mut self, results: &mut Results) {
        if self.connects > 0 {
            results.record(
                Latency::Connect,
                self.connect_time.nanos(),
                std::mem::take(&mut self.connects),
            );
        }
    }

    #[inline]
    fn flush_responses(&mut self, results: &mut Results) {
        if self.run_length > 0 {
            results.record(Latency::Response, self.run_time.nanos(), self.run_length);
            results.record(Latency::FirstByte, self.run_time.nanos(), self.run_length);
            (self.run_time, self.run_length) = (NO_RUN, 0);
        }
    }

    #[inline(always)]
    pub(super) fn sample_rtt<T>(&mut self, stream: &impl Stream<T>, results: &mut Results) {
        if stream.now() >= self.next_rtt_sample {
            self.next_rtt_sample = stream.now() + RTT_INTERVAL;
            if let Some(rtt) = stream.info().srtt {
                results.record(Latency::Rtt, rtt.nanos(), 1);
            }
        }
    }
}
