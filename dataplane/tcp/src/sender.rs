//! The send sequence space, and what is known of the path.
//!
//! With at most one segment in flight and nothing amiss, `sent_at` is that segment's whole transmit
//! record. Anything more takes a [`Flight`] from the pool.

use crate::congestion::Window;
use crate::ecn::{Cargo, Delivery, Marks};
use crate::flight::{Expired, Flight};
use crate::path_mtu::SegmentSize;
use crate::rto::Rtt;
use crate::seq::{Block, Seq};
use crate::timestamps::Tick;
use crate::{Aggregation, Config, Context, Count, EcnMode, Instant, Pools, Span, tlp};
use tidemark_wire::hint::{rarely, seldom};

/// A flight that has learnt something is kept through idle times up to this long.
const FLIGHT_LINGER: Span = Span::from_secs(1);

/// The acknowledgment in a segment. Its number is at or past SND.UNA.
pub(crate) struct Ack<'a> {
    pub number: Seq,
    /// Whether the segment has no data and repeats the number and the window (RFC 5681 §2).
    pub repeats: bool,
    pub echoed: Option<Tick>,
    pub sacks: &'a [Block],
}

/// The variables that outlive any one flight.
pub(crate) struct Path {
    pub una: Seq,
    pub nxt: Seq,
    pub window: Window,
    pub rtt: Rtt,
    pub size: SegmentSize,
    pub sack: bool,
    pub feedback: EcnMode,
    pub reordering_seen: bool,
    /// Whether the window has been reduced since new data was last sent (RFC 3168 §6.1.2).
    pub reduced: bool,
}

impl Path {
    /// FlightSize.
    #[inline]
    pub fn flight_size(&self) -> u64 {
        self.nxt.since(self.una)
    }

    #[cold]
    fn restart_after(&mut self, idle: Span, config: &Config) {
        if idle > self.rtt.base_timeout(config) {
            self.window.cwnd = self.window.cwnd.min(self.initial_window(config));
        }
    }

    #[inline]
    pub fn initial_window(&self, config: &Config) -> u64 {
        // RFC 6928 §2 counts segments of at most 1,460 bytes, and allows two of any size.
        let (segments, mss) = (u64::from(config.initial_window.max(1)), self.size.get());
        (segments * mss.min(1460)).max(segments.min(2) * mss)
    }
}

pub(crate) struct Sender {
    path: Path,
    /// When sequence space was last sent for the first time, or a SYN or window probe was.
    sent_at: Instant,
    flight: Option<Box<Flight>>,
}

#[inline(never)]
fn take_flight(cx: &mut Context, path: &Path, sent_at: Instant) -> Box<Flight> {
    let mut flight = cx.pools.flights.take();
    flight.start(cx, path, sent_at);
    flight
}

impl Sender {
    /// A sender whose SYN has the number `iss`, and whose peer has yet to name an MSS.
    #[inline]
    pub fn new(cx: &Context, iss: Seq, default_mss: u16) -> Sender {
        let path = Path {
            una: iss,
            nxt: iss + 1,
            window: Window { cwnd: 0, ssthresh: u64::MAX },
            rtt: Rtt::UNKNOWN,
            size: SegmentSize::new(default_mss),
            sack: false,
            feedback: EcnMode::Off,
            reordering_seen: false,
            reduced: false,
        };
        Sender { path, sent_at: cx.now, flight: None }
    }

    #[inline]
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn path_mut(&mut self) -> &mut Path {
        &mut self.path
    }

    #[inline(always)]
    pub fn has_flight(&self) -> bool {
        self.flight.is_some()
    }

    pub fn is_recovering(&self) -> bool {
        self.flight.as_ref().is_some_and(|flight| flight.is_recovering())
    }

    #[inline]
    pub fn sent_at(&self) -> Instant {
        self.sent_at
    }

    #[inline]
    pub fn negotiate(&mut self, mss: u16, sack: bool, feedback: EcnMode) {
        (self.path.size, self.path.sack, self.path.feedback) =
            (SegmentSize::new(mss), sack, feedback);
    }

    /// Takes `len` more bytes of every segment for options.
    pub fn reserve_options(&mut self, len: u16) {
        self.path.size = SegmentSize::new(self.path.size.get() as u16 - len);
    }

    #[inline]
    pub fn on_syn_sent(&mut self, now: Instant) {
        self.sent_at = now;
    }

    pub fn on_syn_timeout(&mut self) {
        self.path.rtt.back_off();
    }

    /// Our SYN, sent `copies` times, is acknowledged: none, if it was a cookie and so was not timed.
    /// After a lost or marked SYN the window starts at
    /// one segment (RFC 5681 §3.1).
    #[inline]
    pub fn on_syn_acked(&mut self, cx: &Context, copies: u8, marks: Marks) {
        let path = &mut self.path;
        path.una = path.nxt;
        if copies == 1 {
            path.rtt.sample(cx.now, cx.now - self.sent_at, cx.now - self.sent_at);
        } else {
            path.rtt.on_ambiguous_handshake();
        }
        let congested = copies > 1 || marks.congested;
        path.window.cwnd = if congested { path.size.get() } else { path.initial_window(cx.config) };
    }

    #[inline(always)]
    fn flight(&mut self, cx: &mut Context) -> (&mut Flight, &mut Path) {
        let flight = self.flight.get_or_insert_with(|| take_flight(cx, &self.path, self.sent_at));
        (flight, &mut self.path)
    }

    /// Takes an acknowledgment. `decode` turns what it delivers into the ECN feedback that it carries.
    #[inline(always)]
    pub fn on_ack(
        &mut self,
        cx: &mut Context,
        ack: Ack,
        decode: impl FnOnce(&mut Context, Delivery) -> Marks,
    ) {
        let acked = ack.number.since(self.path.una);
        let plain = ack.number == self.path.nxt || (acked == 0 && self.path.sack);
        if self.flight.is_none() && plain && ack.sacks.is_empty() {
            if acked > 0 {
                self.on_lone_segment_acked(cx.now);
            }
            if rarely(
                decode(cx, Delivery { bytes: acked, packets: u32::from(acked > 0) }).congested,
            ) {
                let (flight, path) = self.flight(cx);
                flight.on_marks(cx, path);
            }
            return;
        }
        // A stream's ACKs come here, but each covers many segments.
        seldom();
        let (flight, path) = self.flight(cx);
        let reading = flight.read_ack(cx, path, &ack);
        let marks = decode(cx, reading.delivery);
        flight.react(cx, path, &ack, &reading, marks);
        if path.una == path.nxt && !flight.is_worth_keeping() {
            self.release(cx.pools);
        }
    }

    /// With no flight: all that was sent is acknowledged.
    #[inline(always)]
    pub fn on_lone_segment_acked(&mut self, now: Instant) {
        let rtt = now - self.sent_at;
        self.path.rtt.sample(now, rtt, rtt);
        self.path.una = self.path.nxt;
    }

    /// A shut window has opened, so the silence that backed the timer off was not congestion.
    pub fn on_window_opened(&mut self) {
        self.path.rtt.clear_backoff();
    }

    /// The peer answers, though its window is shut: that may go on for ever (RFC 9293 MUST-37). It has
    /// nothing to answer until the next timeout, so R2 runs from then.
    pub fn on_window_shut(&mut self, cx: &Context) {
        if let Some(flight) = &mut self.flight {
            flight.on_peer_alive(cx.now + self.path.rtt.timeout(cx.config));
        }
    }

    pub fn on_window_probe(&mut self, cx: &Context) {
        self.restart_if_idle(cx);
        self.sent_at = cx.now;
    }

    /// RFC 5681 §4.1.
    #[inline(always)]
    pub fn restart_if_idle(&mut self, cx: &Context) {
        let idle = cx.now - self.sent_at;
        if idle > cx.config.rto_min {
            self.path.restart_after(idle, cx.config);
        }
    }

    /// Whether nothing is in flight or being recovered, so that one segment may go with no more ado.
    #[inline(always)]
    pub fn is_at_rest(&self) -> bool {
        self.flight.is_none() && self.path.una == self.path.nxt
    }

    /// Whether congestion control lets `len` bytes of new sequence space go now.
    #[inline]
    pub fn may_send(&mut self, cx: &mut Context, len: u64) -> bool {
        if self.path.una == self.path.nxt {
            self.restart_if_idle(cx);
            if self.flight.is_none() {
                return true;
            }
        }
        let (flight, path) = self.flight(cx);
        flight.may_send(cx, path, len)
    }

    /// What the next segment of new data is.
    #[inline]
    pub fn next_cargo(&self) -> Cargo {
        let canary = self.flight.as_ref().is_some_and(|flight| flight.wants_canary());
        if canary { Cargo::Canary } else { Cargo::NewData }
    }

    /// How many bytes of new data may go at once, in an aggregate or else back to back.
    #[inline]
    pub fn run_allowance(&mut self, cx: &mut Context, aggregation: Option<Aggregation>) -> u64 {
        if self.path.una == self.path.nxt {
            self.restart_if_idle(cx);
        }
        let (flight, path) = self.flight(cx);
        flight.run_allowance(cx, path, aggregation)
    }

    /// All of [`Sender::on_sent`] that is needed with no flight.
    #[inline(always)]
    pub fn on_lone_segment_sent(&mut self, now: Instant, len: u64) {
        self.path.nxt += len;
        self.path.reduced = false;
        self.sent_at = now;
    }

    /// Records `len` bytes of new sequence space, sent in segments of `stride`.
    #[inline(always)]
    pub fn on_sent(&mut self, cx: &mut Context, len: u64, stride: u64) {
        self.on_lone_segment_sent(cx.now, len);
        if let Some(flight) = &mut self.flight {
            seldom();
            flight.on_sent(cx, &self.path, len, stride);
        }
    }

    /// The lost segment to retransmit now, if it starts before `edge` or is the first.
    #[inline]
    pub fn next_retransmission(&mut self, cx: &Context, edge: Seq) -> Option<Block> {
        self.flight.as_mut()?.next_retransmission(cx, &self.path, edge)
    }

    /// What to retransmit in place of new data that was wanted and could not be sent.
    #[inline]
    pub fn substitute(&mut self, cx: &Context, edge: Seq) -> Option<Block> {
        self.flight.as_mut()?.substitute(cx, &self.path, edge)
    }

    pub fn on_retransmitted(&mut self, cx: &mut Context, range: Block) {
        let (flight, path) = self.flight(cx);
        flight.on_retransmitted(cx, path, range);
    }

    /// Lowers the segment size, and resends what was too large. That loss is not congestion.
    pub fn on_too_big(&mut self, cx: &mut Context, mss: u16) {
        if self.path.size.reduce_to(mss) {
            cx.stats.count(Count::PathMtuReductions);
            let (flight, path) = self.flight(cx);
            flight.on_size_reduced(cx.now, path);
        }
    }

    /// Timeouts in a row.
    pub fn timeouts(&self) -> u8 {
        self.flight.as_ref().map_or(0, |flight| flight.timeouts())
    }

    #[inline]
    pub fn deadline(&self, config: &Config) -> Instant {
        let path = &self.path;
        match &self.flight {
            None if path.una == path.nxt => Instant::NEVER,
            None => {
                let timeout = path.rtt.timeout(config);
                let probe = tlp::probe_timeout(config, &path.rtt, 0, 0);
                self.sent_at + if path.sack { probe.min(timeout) } else { timeout }
            }
            Some(flight) if path.una == path.nxt => {
                flight.pacer_deadline().min(self.linger_until(config))
            }
            Some(flight) => flight.deadline(config, path),
        }
    }

    fn linger_until(&self, config: &Config) -> Instant {
        self.sent_at + FLIGHT_LINGER.max(self.path.rtt.base_timeout(config) * 2)
    }

    pub fn on_timer(&mut self, cx: &mut Context, fixed_options: u16) -> Expired {
        if cx.now < self.deadline(cx.config) {
            return Expired::Nothing;
        }
        if self.path.una == self.path.nxt && cx.now >= self.linger_until(cx.config) {
            // Only the pacer could enforce a window of less than a segment.
            self.path.window.cwnd = self.path.window.cwnd.max(self.path.size.get());
            self.release(cx.pools);
            return Expired::Nothing;
        }
        let (flight, path) = self.flight(cx);
        flight.on_timer(cx, path, fixed_options)
    }

    #[inline]
    pub fn release(&mut self, pools: &mut Pools) {
        if let Some(flight) = self.flight.take() {
            self.path.reordering_seen = flight.reordering_seen();
            self.path.rtt.awaits_sample |= flight.awaits_sample();
            pools.flights.put(flight);
        }
    }
}
