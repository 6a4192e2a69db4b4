//! Congestion control: one small interface, and an enum that dispatches it statically.

mod bbr;
mod classic_bottleneck;
mod cubic;
mod dctcp;
mod delivery_rate;
mod hystart;
mod model;
mod pacer;
mod prague;
mod reno;

pub use delivery_rate::DeliveryRate;
use delivery_rate::Transmission;
pub(crate) use model::{Acked, PathModel, Saved};

use crate::send::SendState;
use crate::seq::Seq;
use crate::{Config, Congestion, CongestionControl, Context, EcnMode, Instant, Span};
use bbr::Bbr;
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

/// What an ACK that delivers data tells an algorithm that models the path, in any phase of recovery.
struct Delivered {
    now: Instant,
    /// Bytes newly acknowledged or SACKed, and all so far.
    bytes: u64,
    total: u64,
    /// The bytes still in the network.
    pipe: u64,
    /// How things stood when the newest of the delivered segments left.
    sent: Option<Transmission>,
    /// In bytes a second, or zero for no sample.
    rate: f64,
    rtt: Option<Span>,
    mss: u64,
    /// Whether the window has refused data in the last round trip.
    is_cwnd_limited: bool,
    is_recovering: bool,
    has_sack: bool,
}

impl Delivered {
    fn is_app_limited(&self) -> bool {
        self.sent.is_none_or(|sent| sent.is_app_limited)
    }

    /// The bytes delivered since the newest of the delivered segments left.
    fn since_sent(&self) -> u64 {
        self.sent.map_or(0, |sent| self.total - sent.prior_delivered)
    }
}

/// A segment that has been marked lost, or the bytes that one ACK reports as marked CE.
struct Lost {
    now: Instant,
    bytes: u64,
    sent: Option<Transmission>,
    /// Whether it does not follow on from the loss before it.
    begins_range: bool,
    /// Whether the feedback can show more than one in a round trip.
    is_counted: bool,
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
    pub min_rtt: Option<Span>,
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

    /// Takes each ACK that delivers data, if the algorithm [models the path](Controller::models_path).
    fn on_delivered(&mut self, window: &mut Window, ack: &Delivered) {}

    /// Takes each loss and mark, likewise.
    fn on_lost(&mut self, window: &Window, lost: &Lost) {}

    /// The last recovery was needless, likewise. Other algorithms are replaced by their earlier selves.
    fn on_undo(&mut self) {}

    /// Whether it sends less than the path takes on purpose, so that rate samples say nothing.
    fn is_holding_back(&self) -> bool {
        false
    }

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

#[derive(Clone)]
pub(crate) enum Controller {
    Reno(Reno),
    Cubic(Cubic),
    Dctcp(Dctcp),
    Prague(Prague),
    /// Boxed, so that the others do not pay for its size.
    Bbr(Box<Bbr>),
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
            Controller::Bbr($algorithm) => $call,
        }
    };
}

impl Controller {
    /// Without accurate feedback, Prague has to respond as Reno does (RFC 9331 §4.2).
    #[inline(always)]
    pub fn restart(&mut self, cx: &Context, state: &SendState) {
        match self {
            Controller::Cubic(old) if cx.config.uses(Congestion::Cubic) => *old = Cubic::default(),
            _ => self.replace(cx, state),
        }
    }

    #[inline(never)]
    fn replace(&mut self, cx: &Context, state: &SendState) {
        *self = match (cx.config.control(), &mut *self) {
            (CongestionControl::Cubic, _) => Controller::Cubic(Cubic::default()),
            (CongestionControl::Dctcp, _) => Controller::Dctcp(Dctcp::default()),
            (CongestionControl::Prague, _) if state.feedback() == EcnMode::Accurate => {
                Controller::Prague(Prague::default())
            }
            (CongestionControl::Prague | CongestionControl::Reno, _) => Controller::default(),
            (CongestionControl::Bbr, Controller::Bbr(old)) => {
                return **old = Bbr::new(cx.now, state);
            }
            (CongestionControl::Bbr, _) => Controller::Bbr(Box::new(Bbr::new(cx.now, state))),
        };
    }

    /// Whether it keeps a model of the path, from every delivery and loss, and so sets the window in
    /// recovery too, in place of PRR.
    #[inline(always)]
    fn models_path(&self) -> bool {
        matches!(self, Controller::Bbr(_))
    }

    fn sees_classic_bottleneck(&self) -> bool {
        matches!(self, Controller::Prague(prague) if prague.sees_classic_bottleneck())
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
        match self {
            Controller::Prague(prague) => !prague.has_fallen_back(),
            other => matches!(other, Controller::Dctcp(_)),
        }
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

    fn on_delivered(&mut self, window: &mut Window, ack: &Delivered) {
        dispatch!(self, algorithm => algorithm.on_delivered(window, ack));
    }

    fn on_lost(&mut self, window: &Window, lost: &Lost) {
        dispatch!(self, algorithm => algorithm.on_lost(window, lost));
    }

    fn on_undo(&mut self) {
        dispatch!(self, algorithm => algorithm.on_undo());
    }

    fn is_holding_back(&self) -> bool {
        dispatch!(self, algorithm => algorithm.is_holding_back())
    }

    fn needs_every_ack(&self) -> bool {
        dispatch!(self, algorithm => algorithm.needs_every_ack())
    }
}
