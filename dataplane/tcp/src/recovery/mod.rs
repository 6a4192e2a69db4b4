//! Loss recovery: it composes the scoreboard, RACK, TLP, PRR, NewReno and undo.
//!
//! This file holds what recovery lets the sender send. `acks` holds what an ACK does to it, and
//! `timeouts` what time does. It tells the [`PathModel`] of losses, and leaves the window to that.

mod acks;
mod newreno;
mod prr;
pub(crate) mod rack;
pub(crate) mod rto;
pub(crate) mod scoreboard;
mod timeouts;
pub(crate) mod tlp;
mod undo;

pub(crate) use acks::dsack_in;
pub(crate) use timeouts::Expired;

use crate::congestion::PathModel;
use crate::send::SendState;
use crate::seq::{Block, Seq};
use crate::{Context, Count, Instant, Pools};
use newreno::NewReno;
use prr::Prr;
use rack::Rack;
use scoreboard::Scoreboard;
use timeouts::Clocks;
use tlp::{Carried, Tlp};
use undo::{Frto, Undo};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Phase {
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

/// What past recoveries leave for the next, and for a D-SACK that comes after all is acknowledged.
#[derive(Default)]
pub(crate) struct History {
    rack: Rack,
    undo: Undo,
    newreno: NewReno,
    /// When the last recovery began, and when the last timeout was.
    began_at: Instant,
    timed_out_at: Instant,
}

#[derive(Default)]
pub(crate) struct Recovery {
    board: Scoreboard,
    clocks: Clocks,
    tlp: Tlp,
    prr: Prr,
    frto: Frto,
    phase: Phase,
    exempt: Exempt,
    /// SND.NXT when the last recovery began.
    recovery_point: Seq,
    history: History,
}

impl Recovery {
    /// Takes over from a sender that has at most a lone segment in flight, sent at `sent_at`.
    #[inline(never)]
    pub fn take(
        pools: &mut Pools,
        state: &SendState,
        sent_at: Instant,
        history: &mut Option<History>,
    ) -> Box<Recovery> {
        let mut recovery = pools.recoveries.take();
        let mut board = std::mem::take(&mut recovery.board);
        board.clear();
        if state.flight_size() > 0 {
            board.push(
                Block { start: state.una(), end: state.nxt() },
                state.flight_size(),
                sent_at,
            );
        }
        let history = history.take().unwrap_or_else(|| History {
            rack: Rack::new(state.rtt(), state.path_reorders()),
            ..History::default()
        });
        *recovery =
            Recovery { board, clocks: Clocks::new(sent_at), history, ..Recovery::default() };
        recovery
    }

    pub fn take_history(&mut self) -> History {
        std::mem::take(&mut self.history)
    }

    /// Whether the next ACK must tell if a loss probe repaired a loss (RFC 8985 §7.4).
    #[inline]
    pub fn awaits_probe_verdict(&self) -> bool {
        self.tlp.is_outstanding()
    }

    pub fn is_recovering(&self) -> bool {
        self.phase != Phase::Open
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// The bytes that are SACKed, and those that are marked lost and wait to be sent again.
    pub fn sacked_and_lost(&self) -> (u64, u64) {
        (
            self.board.sacked_bytes() + self.history.newreno.presumed_delivered(),
            self.board.lost_bytes(),
        )
    }

    pub fn is_probe_due(&self) -> bool {
        self.exempt == Exempt::LossProbe
    }

    #[inline]
    pub fn has_losses(&self) -> bool {
        self.board.lost_bytes() > 0
    }

    pub fn has_seen_reordering(&self) -> bool {
        self.history.rack.reordering_seen()
    }

    /// The bytes that are believed to be in the network (RFC 6675 §2).
    #[inline]
    pub fn pipe(&self, state: &SendState) -> u64 {
        let presumed = self.history.newreno.presumed_delivered();
        state
            .flight_size()
            .saturating_sub(self.board.sacked_bytes() + self.board.lost_bytes() + presumed)
    }

    /// [`Recovery::pipe`], if recovery has no say in what is sent next.
    #[inline]
    pub fn open_pipe(&self, state: &SendState) -> Option<u64> {
        let is_open =
            self.phase == Phase::Open && self.exempt == Exempt::None && !self.has_losses();
        is_open.then(|| self.pipe(state))
    }

    #[inline]
    fn window_allows(
        &self,
        cx: &Context,
        (state, model): (&SendState, &mut PathModel),
        len: u64,
    ) -> bool {
        let pipe = self.pipe(state);
        let fits = match self.phase {
            Phase::FastRecovery if !model.models_path() => self.prr.allows(len),
            _ => len <= model.room(state, pipe),
        };
        model.allows(cx.now, state, pipe, len, fits)
    }

    /// Whether `len` bytes of new sequence space may go now.
    #[inline]
    pub fn may_send(&self, cx: &Context, path: (&SendState, &mut PathModel), len: u64) -> bool {
        match self.frto {
            _ if self.is_probe_due() => true,
            Frto::Testing { sent } => sent < 2,
            Frto::Waiting => false,
            Frto::Off => !self.has_losses() && self.window_allows(cx, path, len),
        }
    }

    /// Records the last `len` bytes before SND.NXT as sent, in segments of `stride`.
    #[inline]
    pub fn on_sent(&mut self, cx: &mut Context, state: &mut SendState, len: u64, stride: u64) {
        self.board.push(Block { start: state.nxt() - len, end: state.nxt() }, stride, cx.now);
        if state.flight_size() == len {
            self.clocks.on_progress(cx.now);
        }
        self.clocks.schedule_probe(cx.now);
        if self.is_probe_due() {
            self.on_probe_sent(cx, state, Carried::NewData);
        }
        if let Frto::Testing { sent } = &mut self.frto {
            *sent += 1;
        }
        if self.phase == Phase::FastRecovery {
            self.prr.on_sent(len);
        }
    }

    fn on_probe_sent(&mut self, cx: &mut Context, state: &mut SendState, carried: Carried) {
        cx.stats.count(Count::Tlp);
        self.exempt = Exempt::None;
        self.tlp.on_probe_sent(state.nxt(), carried);
        self.clocks.on_probe(cx.now);
        state.on_loss_probe_sent();
    }

    #[inline]
    pub fn next_retransmission(
        &mut self,
        cx: &Context,
        (state, model): (&SendState, &mut PathModel),
        edge: Seq,
    ) -> Option<Block> {
        if !self.has_losses() {
            return None;
        }
        let lost =
            self.board.next_lost().filter(|lost| lost.start < edge || lost.start == state.una())?;
        // A window of one SMSS can hold many small segments. After two timeouts, only one is sent.
        let is_allowed = self.exempt == Exempt::Retransmission
            || (self.frto == Frto::Off
                && self.timeouts() < 2
                && self.window_allows(cx, (state, model), lost.len().min(state.mss())));
        is_allowed.then_some(lost)
    }

    #[inline]
    pub fn probe_retransmission(
        &mut self,
        cx: &Context,
        (state, model): (&SendState, &mut PathModel),
        edge: Seq,
    ) -> Option<Block> {
        if self.is_probe_due() {
            // RFC 8985 §7.3: the highest segment sent. In recovery that has mostly been SACKed, and
            // the first hole is what the peer waits for.
            self.board.segment_at(if self.is_recovering() { state.una() } else { state.nxt() - 1 })
        } else if self.frto == (Frto::Testing { sent: 0 }) {
            // RFC 5682 §3.1 step 2b: with nothing new to send, recover conventionally.
            self.frto = Frto::Off;
            self.next_retransmission(cx, (state, model), edge)
        } else {
            None
        }
    }

    pub fn on_retransmitted(&mut self, cx: &mut Context, state: &mut SendState, range: Block) {
        cx.stats.count(Count::Retransmits);
        self.board.resend(range, cx.now);
        if self.is_probe_due() && self.phase == Phase::Open {
            self.history.undo.on_probe(range);
        } else {
            self.history.undo.on_retransmit(range, cx.now);
        }
        if self.is_probe_due() {
            self.on_probe_sent(cx, state, Carried::Retransmission(range.end));
        } else {
            self.exempt = Exempt::None;
            self.clocks.schedule_probe(cx.now);
            if range.start == state.una() {
                self.clocks.restart_rto(cx.now);
            }
        }
        if self.phase == Phase::FastRecovery {
            self.prr.on_sent(range.len());
        }
    }

    /// Marks as lost what the path has said is too large.
    pub fn on_size_reduced(&mut self, state: &SendState) {
        self.board.mark_lost_where(state.nxt(), |sent| sent.range.len() > state.mss());
        drop(self.board.take_newly_lost());
    }

    /// Passes on the segments that have been marked lost, if the model wants them.
    #[inline]
    fn report_losses(&mut self, now: Instant, state: &SendState, model: &mut PathModel) {
        if self.board.has_newly_lost() {
            let is_wanted = model.models_path();
            for segment in self.board.take_newly_lost().take_while(|_| is_wanted) {
                model.on_segment_lost(now, state, segment);
            }
        }
    }

    /// The part that fast recovery and a timeout share.
    fn begin_recovery(
        &mut self,
        cx: &Context,
        state: &SendState,
        model: &mut PathModel,
        phase: Phase,
    ) {
        if self.phase == Phase::Open {
            self.history.undo.begin(model.save(state));
        }
        model.keep();
        (self.phase, self.history.began_at, self.recovery_point) = (phase, cx.now, state.nxt());
        (self.exempt, self.frto) = (Exempt::Retransmission, Frto::Off);
        self.tlp.reset();
    }

    pub fn assert_invariants(&self, state: &SendState) {
        let flight = Block { start: state.una(), end: state.nxt() };
        assert_eq!(self.board.span().unwrap_or(Block { end: flight.start, ..flight }), flight);
        assert!(self.board.sacked_bytes() + self.board.lost_bytes() <= flight.len());
        assert!(self.phase == Phase::Open || state.una() < self.recovery_point);
    }
}
