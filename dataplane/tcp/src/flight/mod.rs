//! A busy sender: it composes the scoreboard, RACK, TLP, PRR, undo, congestion control and the pacer.
//!
//! This file holds what it may send. `acks` holds what an ACK does to it, and `timeouts` what time does.

mod acks;
mod canary;
mod timeouts;

pub(crate) use timeouts::Expired;

use crate::congestion::{Controller, Event, Signal};
use crate::newreno::NewReno;
use crate::pacer::Pacer;
use crate::path_mtu::RAISE_AFTER;
use crate::prr::Prr;
use crate::rack::Rack;
use crate::scoreboard::Scoreboard;
use crate::sender::Path;
use crate::seq::{Block, Seq};
use crate::tlp::{Carried, Tlp};
use crate::undo::{Frto, Saved, Undo};
use crate::{Aggregation, Context, Count, Instant};
use canary::Canary;
use timeouts::Clocks;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Open,
    FastRecovery,
    /// Slow start after a timeout.
    RtoRecovery,
}

/// One segment that may go whatever the window says.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Exempt {
    #[default]
    None,
    /// The first retransmission of a recovery.
    Retransmission,
    LossProbe,
}

#[derive(Default)]
pub(crate) struct Flight {
    board: Scoreboard,
    clocks: Clocks,
    rack: Rack,
    tlp: Tlp,
    prr: Prr,
    newreno: NewReno,
    undo: Undo,
    frto: Frto,
    controller: Controller,
    pacer: Pacer,
    canary: Canary,
    phase: Phase,
    exempt: Exempt,
    /// When the window was last reduced for loss, and SND.NXT then.
    recovery_began: Instant,
    recovery_point: Seq,
    /// SND.NXT when the window was last reduced for any reason.
    reduction_point: Seq,
    /// Data before this was sent while the window was the limit.
    limited_until: Seq,
    /// Whether the window has refused data since any was last sent.
    is_held: bool,
    /// Whether it has met congestion or the window's limit, and so knows something of the path.
    seasoned: bool,
}

impl Flight {
    /// Takes over from a sender that has at most one segment in flight, sent at `sent_at`.
    #[inline(never)]
    pub fn start(&mut self, cx: &Context, path: &Path, sent_at: Instant) {
        let mut board = std::mem::take(&mut self.board);
        board.clear();
        if path.flight_size() > 0 {
            board.push(Block { start: path.una, end: path.nxt }, path.flight_size(), sent_at);
        }
        *self = Flight {
            board,
            clocks: Clocks::new(sent_at, cx.now + RAISE_AFTER),
            rack: Rack::new(&path.rtt, path.reordering_seen),
            controller: Controller::new(cx.config.congestion, path.feedback),
            ..Flight::default()
        };
    }

    #[inline]
    pub fn is_worth_keeping(&self) -> bool {
        self.seasoned || self.tlp.is_undecided()
    }

    pub fn is_recovering(&self) -> bool {
        self.phase != Phase::Open
    }

    pub fn reordering_seen(&self) -> bool {
        self.rack.reordering_seen()
    }

    /// Whether the next new segment should be Not-ECT.
    #[inline]
    pub fn wants_canary(&self) -> bool {
        self.canary.is_due()
    }

    #[inline]
    pub fn awaits_sample(&self) -> bool {
        self.tlp.awaits_sample()
    }

    /// The bytes that are believed to be in the network (RFC 6675 §2).
    #[inline]
    fn pipe(&self, path: &Path) -> u64 {
        let left =
            self.board.sacked_bytes() + self.board.lost_bytes() + self.newreno.presumed_delivered();
        path.flight_size().saturating_sub(left)
    }

    #[inline]
    fn window_allows(&mut self, cx: &Context, path: &Path, len: u64) -> bool {
        let pipe = self.pipe(path);
        let fits = match self.phase {
            Phase::FastRecovery => self.prr.allows(len),
            _ => pipe + len <= self.controller.flight_limit(&path.window, path.size.get()),
        };
        // With nothing in the network, no ACK will come to open the window.
        if !fits && pipe > 0 {
            (self.limited_until, self.seasoned, self.is_held) = (path.nxt, true, true);
            return false;
        }
        let released = self.pacer.allows(cx.now);
        if !released && 2 * (pipe + path.size.get()) > path.window.cwnd {
            (self.limited_until, self.seasoned) = (path.nxt + len, true);
        }
        released
    }

    #[inline]
    pub fn may_send(&mut self, cx: &Context, path: &Path, len: u64) -> bool {
        match self.frto {
            _ if self.exempt == Exempt::LossProbe => true,
            Frto::Testing { sent } => sent < 2,
            Frto::Waiting => false,
            Frto::Off => self.board.lost_bytes() == 0 && self.window_allows(cx, path, len),
        }
    }

    /// Under pacing, an aggregate holds one burst's worth of the rate, and without aggregates each
    /// segment is paced on its own.
    #[inline]
    pub fn run_allowance(
        &mut self,
        cx: &Context,
        path: &Path,
        aggregation: Option<Aggregation>,
    ) -> u64 {
        let calm = self.phase == Phase::Open
            && self.exempt == Exempt::None
            && self.board.lost_bytes() == 0
            && !self.wants_canary();
        if !calm || !self.pacer.is_released(cx.now) {
            return 0;
        }
        let mss = path.size.get();
        let room = self.controller.flight_limit(&path.window, mss).saturating_sub(self.pipe(path));
        let burst = match self.controller.pacing_window(cx.config, &path.window, mss) {
            None => u64::MAX,
            Some(window) if aggregation.is_some() => {
                Pacer::burst(window, path.rtt.smoothed().unwrap_or_default())
            }
            Some(_) => 0,
        };
        room.min(burst).min(aggregation.map_or(u64::MAX, |it| it.longest.into()))
    }

    #[inline]
    fn on_any_sent(&mut self, cx: &Context, path: &Path, len: u64) {
        self.is_held = false;
        if self.phase == Phase::FastRecovery {
            self.prr.on_sent(len);
        }
        if let Some(window) =
            self.controller.pacing_window(cx.config, &path.window, path.size.get())
        {
            self.pacer.on_sent(cx.now, len, window, path.rtt.smoothed().unwrap_or_default());
        }
    }

    /// Records the last `len` bytes before SND.NXT as sent.
    #[inline]
    pub fn on_sent(&mut self, cx: &mut Context, path: &Path, len: u64, stride: u64) {
        self.board.push(Block { start: path.nxt - len, end: path.nxt }, stride, cx.now);
        if path.flight_size() == len {
            self.clocks.on_progress(cx.now);
        }
        self.clocks.schedule_probe(cx.now);
        self.canary.on_sent();
        if self.exempt == Exempt::LossProbe {
            self.on_probe_sent(cx, path, Carried::NewData);
        }
        if let Frto::Testing { sent } = &mut self.frto {
            *sent += 1;
        }
        // Slow start doubles the window, so half of it in use is enough to justify growth.
        if path.window.in_slow_start() && 2 * path.flight_size() > path.window.cwnd {
            self.limited_until = path.nxt;
        }
        self.on_any_sent(cx, path, len);
    }

    fn on_probe_sent(&mut self, cx: &mut Context, path: &Path, carried: Carried) {
        cx.stats.count(Count::Tlp);
        self.exempt = Exempt::None;
        self.tlp.on_probe_sent(path.nxt, carried);
        self.clocks.on_probe(cx.now);
    }

    #[inline]
    pub fn next_retransmission(&mut self, cx: &Context, path: &Path, edge: Seq) -> Option<Block> {
        if self.board.lost_bytes() == 0 {
            return None;
        }
        let lost =
            self.board.next_lost().filter(|lost| lost.start < edge || lost.start == path.una)?;
        // A window of one SMSS can hold many small segments. A path that has swallowed them twice gets one.
        let allowed = self.exempt == Exempt::Retransmission
            || (self.frto == Frto::Off
                && self.timeouts() < 2
                && self.window_allows(cx, path, lost.len().min(path.size.get())));
        allowed.then_some(lost)
    }

    #[inline]
    pub fn substitute(&mut self, cx: &Context, path: &Path, edge: Seq) -> Option<Block> {
        if self.exempt == Exempt::LossProbe {
            // RFC 8985 §7.3: the highest segment sent. In recovery that has mostly been SACKed, and
            // the first hole is what the peer waits for.
            self.board.segment_at(if self.phase == Phase::Open { path.nxt - 1 } else { path.una })
        } else if self.frto == (Frto::Testing { sent: 0 }) {
            // RFC 5682 §3.1 step 2b: with nothing new to send, recover conventionally.
            self.frto = Frto::Off;
            self.next_retransmission(cx, path, edge)
        } else {
            None
        }
    }

    pub fn on_retransmitted(&mut self, cx: &mut Context, path: &Path, range: Block) {
        cx.stats.count(Count::Retransmits);
        self.board.resend(range, cx.now);
        let is_probe = self.exempt == Exempt::LossProbe;
        if is_probe && self.phase == Phase::Open {
            self.undo.on_probe(range);
        } else {
            self.undo.on_retransmit(range, cx.now);
        }
        if is_probe {
            self.on_probe_sent(cx, path, Carried::Retransmission(range.end));
        } else {
            self.exempt = Exempt::None;
            self.clocks.schedule_probe(cx.now);
            if range.start == path.una {
                self.clocks.restart_rto(cx.now);
            }
        }
        self.on_any_sent(cx, path, range.len());
    }

    pub fn on_size_reduced(&mut self, now: Instant, path: &Path) {
        let mss = path.size.get();
        self.board.mark_lost_where(path.nxt, |sent| sent.range.len() > mss);
        self.clocks.raise_size_at(now + RAISE_AFTER);
        self.seasoned = true;
    }

    fn reduce(&mut self, cx: &Context, path: &mut Path, signal: Signal, flight_size: u64) {
        // Output waits for the end of a burst, so the ACKs ahead of the one that shows a loss have
        // drained a flight that the sender was about to refill.
        let refilled = if self.is_held && signal == Signal::Loss { path.window.cwnd } else { 0 };
        let flight_size = flight_size.max(refilled);
        let event =
            Event { signal, now: cx.now, flight_size, mss: path.size.get(), config: cx.config };
        self.controller.on_congestion(&mut path.window, &event);
        (self.reduction_point, self.seasoned, path.reduced) = (path.nxt, true, true);
    }

    /// The part that fast recovery and a timeout share.
    fn begin_recovery(&mut self, cx: &Context, path: &Path, phase: Phase) {
        if self.phase == Phase::Open {
            self.undo.begin(Saved { window: path.window, controller: self.controller });
        }
        (self.phase, self.recovery_began, self.recovery_point) = (phase, cx.now, path.nxt);
        (self.exempt, self.frto, self.seasoned) = (Exempt::Retransmission, Frto::Off, true);
        self.tlp.reset();
    }
}
