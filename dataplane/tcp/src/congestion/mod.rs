//! Congestion control: one small interface, and an enum that dispatches it statically.

mod cubic;
mod dctcp;
mod delivery_rate;
mod hystart;
mod model;
mod pacer;
mod prague;
mod reno;

pub use delivery_rate::DeliveryRate;
pub(crate) use model::{Acked, PathModel, Saved};

use crate::send::SendState;
use crate::seq::Seq;
use crate::{Config, Congestion, EcnMode, Instant, Span};
use cubic::Cubic;
use dctcp::Dctcp;
use pacer::Rate;
use prague::Prague;
use reno::Reno;

/// cwnd and ssthresh, in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Window {
    pub cwnd: u64,
    pub ssthresh: u64,
}

impl Window {
    #[inline]
    pub fn in_slow_start(&self) -> bool {
        self.cwnd < self.ssthresh
    }

    /// Grows by every byte acknowledged, up to ssthresh, and returns the bytes left over. There is no
    /// limit for each ACK, which would hold back a sender whose peer acknowledges whole bursts.
    #[inline]
    fn slow_start(&mut self, acked: u64) -> u64 {
        let growth = acked.min(self.ssthresh.saturating_sub(self.cwnd));
        self.cwnd += growth;
        acked - growth
    }

    /// Sets cwnd to `target`, but not below `least`; ssthresh never falls below two segments.
    fn reduce_to(&mut self, target: u64, least: u64, mss: u64) {
        self.cwnd = target.max(least);
        self.ssthresh = target.max(2 * mss);
    }
}

/// What one ACK tells an algorithm.
pub(crate) struct Sample {
    pub now: Instant,
    /// Bytes newly acknowledged.
    pub delivered: u64,
    /// Bytes newly reported as marked CE.
    pub marked: u64,
    pub rtt: Option<Span>,
    pub srtt: Span,
    pub rate: Option<DeliveryRate>,
    pub una: Seq,
    pub nxt: Seq,
    pub mss: u64,
    /// Whether the window limited the sender. If the application or the peer did, it must not grow.
    pub window_limited: bool,
    /// Whether the ACK is for data sent before the last reduction.
    pub reducing: bool,
}

/// Why the window is being reduced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Signal {
    Loss,
    Timeout,
    Ecn,
}

/// A congestion event.
pub(crate) struct Event<'a> {
    pub signal: Signal,
    pub now: Instant,
    pub flight_size: u64,
    pub mss: u64,
    pub config: &'a Config,
}

impl Event<'_> {
    /// Whether RFC 8511's gentler factor applies: to ECN alone, and only in congestion avoidance.
    fn allows_abe(&self, window: &Window) -> bool {
        self.config.abe && self.signal == Signal::Ecn && !window.in_slow_start()
    }

    /// ECN may take the window down to one segment (RFC 3168 §6.1.2), and loss to two.
    fn least_window(&self) -> u64 {
        if self.signal == Signal::Ecn { self.mss } else { 2 * self.mss }
    }
}

/// A congestion control algorithm. [`PathModel`] makes the calls.
#[allow(unused_variables)]
trait Algorithm {
    /// `bytes` have been sent or sent again, with `flight_size` in flight before them.
    #[inline(always)]
    fn on_sent(&mut self, now: Instant, bytes: u64, flight_size: u64, is_app_limited: bool) {}

    /// Takes each ACK outside fast recovery.
    fn on_ack(&mut self, window: &mut Window, sample: &Sample);

    /// Takes each ACK in fast recovery, where PRR then brings the flight down to ssthresh.
    #[inline(always)]
    fn on_recovery_ack(&mut self, window: &mut Window, sample: &Sample) {}

    /// Sets ssthresh and cwnd. After a timeout the caller then sets cwnd to one segment.
    fn on_congestion(&mut self, window: &mut Window, event: &Event);

    /// The rate to send at, if the sender is paced. The default has a margin that lets the window grow,
    /// and lets ACKs rather than the pacer clock a steady flow.
    #[inline(always)]
    fn pacing_rate(&self, config: &Config, state: &SendState) -> Option<Rate> {
        config.pacing.then(|| {
            let window = state.window();
            let margin = if window.in_slow_start() { window.cwnd } else { window.cwnd / 5 };
            Rate { bytes: window.cwnd + margin, per: state.srtt() }
        })
    }

    /// The most bytes in flight.
    #[inline(always)]
    fn flight_limit(&self, state: &SendState) -> u64 {
        state.window().cwnd
    }

    /// Whether it learns from every ACK, and not only from those of a full window.
    fn needs_every_ack(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Controller {
    Reno(Reno),
    Cubic(Cubic),
    Dctcp(Dctcp),
    Prague(Prague),
}

impl Default for Controller {
    fn default() -> Controller {
        Controller::Reno(Reno::default())
    }
}

macro_rules! dispatch {
    ($controller:expr, $algorithm:ident => $call:expr) => {
        match $controller {
            Controller::Reno($algorithm) => $call,
            Controller::Cubic($algorithm) => $call,
            Controller::Dctcp($algorithm) => $call,
            Controller::Prague($algorithm) => $call,
        }
    };
}

impl Controller {
    /// Without accurate feedback, Prague has to respond as Reno does (RFC 9331 §4.2).
    pub fn new(congestion: Congestion, feedback: EcnMode) -> Controller {
        match congestion {
            Congestion::Cubic => Controller::Cubic(Cubic::default()),
            Congestion::Dctcp => Controller::Dctcp(Dctcp::default()),
            Congestion::Prague if feedback == EcnMode::Accurate => {
                Controller::Prague(Prague::default())
            }
            Congestion::Prague | Congestion::Reno => Controller::default(),
        }
    }

    #[inline]
    pub fn on_ack(&mut self, window: &mut Window, sample: &Sample) {
        dispatch!(self, algorithm => algorithm.on_ack(window, sample));
    }

    pub fn on_congestion(&mut self, window: &mut Window, event: &Event) {
        dispatch!(self, algorithm => algorithm.on_congestion(window, event));
    }

    /// Whether it is ready for another response to ECN, given that the last was a window ago.
    pub fn heeds_marks(&self, now: Instant) -> bool {
        !matches!(self, Controller::Prague(prague) if prague.is_resting(now))
    }

    /// Whether marks bring reductions so small and frequent that they cannot stand in for the response
    /// to a loss in the same window.
    pub fn is_scalable(&self) -> bool {
        matches!(self, Controller::Dctcp(_) | Controller::Prague(_))
    }

    #[inline]
    fn on_sent(&mut self, now: Instant, bytes: u64, flight_size: u64, is_app_limited: bool) {
        dispatch!(self, algorithm => algorithm.on_sent(now, bytes, flight_size, is_app_limited));
    }

    #[inline]
    fn on_recovery_ack(&mut self, window: &mut Window, sample: &Sample) {
        dispatch!(self, algorithm => algorithm.on_recovery_ack(window, sample));
    }

    #[inline]
    fn pacing_rate(&self, config: &Config, state: &SendState) -> Option<Rate> {
        dispatch!(self, algorithm => algorithm.pacing_rate(config, state))
    }

    #[inline]
    fn flight_limit(&self, state: &SendState) -> u64 {
        dispatch!(self, algorithm => algorithm.flight_limit(state))
    }

    fn needs_every_ack(&self) -> bool {
        dispatch!(self, algorithm => algorithm.needs_every_ack())
    }
}
