//! What an acknowledgment does to loss recovery.

use super::prr::Prr;
use super::rack::{Evidence, Recovering};
use super::scoreboard::{Attempt, Sent, Timeline};
use super::undo::Frto;
use super::{Exempt, Phase, Recovery};
use crate::congestion::{Acked, PathModel, Signal};
use crate::ecn::{Delivery, Marks};
use crate::options::timestamps::Tick;
use crate::send::{Ack, SendState};
use crate::seq::{Block, Seq};
use crate::{Context, Count, Instant, Span};

/// The block that reports a duplicate, among the `sacks` of an ACK with the number `ack`: a first block
/// that lies below the ACK, or inside the second block (RFC 2883 §5).
#[inline]
pub(crate) fn dsack_in(sacks: &[Block], ack: Seq, nxt: Seq) -> Option<Block> {
    sacks.first().copied().filter(|first| {
        let repeats = first.end <= ack || sacks.get(1).is_some_and(|second| second.covers(*first));
        repeats && first.len() > 0 && first.end <= nxt
    })
}

/// What an ACK says, before anything is done about it.
#[derive(Default)]
pub(crate) struct Reading {
    delivery: Delivery,
    /// When the newest of the delivered segments was sent.
    newest_sent_at: Option<Instant>,
    /// How far SND.UNA moved.
    acked: u64,
    /// Of those bytes, the ones that had been retransmitted and not SACKed.
    acked_resent: u64,
    /// The end of the highest segment delivered that was sent only once.
    original_end: Option<Seq>,
    /// When the first and last segments that give an unambiguous RTT sample were sent.
    timed: Option<(Instant, Instant)>,
    rtt: Option<Span>,
    dsack: Option<Block>,
}

impl Reading {
    #[inline]
    pub fn delivery(&self) -> Delivery {
        self.delivery
    }

    #[inline]
    fn add(&mut self, sent: &Sent, segments: u32) {
        self.delivery.bytes += sent.range.len();
        self.delivery.packets += segments;
        self.newest_sent_at = self.newest_sent_at.max(Some(sent.at));
        if sent.attempt == Attempt::First {
            self.original_end = self.original_end.max(Some(sent.range.end));
            self.time(sent.at);
        }
    }

    #[inline]
    fn time(&mut self, at: Instant) {
        self.timed =
            Some(self.timed.map_or((at, at), |(first, last)| (first.min(at), last.max(at))));
    }
}

impl Recovery {
    /// Brings the scoreboard, SND.UNA, the RTT and RACK (RFC 8985 §6.2 steps 1 to 3) up to date.
    pub fn read_ack(&mut self, cx: &mut Context, state: &mut SendState, ack: &Ack) -> Reading {
        let (now, rack) = (cx.now, &self.history.rack);
        let mut reading = Reading { acked: ack.number - state.una(), ..Reading::default() };
        let mut evidence = Evidence::default();
        let mut echoed_resend = None;
        self.board.acknowledge(ack.number, |sent, segments| {
            rack.weigh(&mut evidence, &sent, now, ack.echoed, state.rtt());
            reading.add(&sent, segments);
            if sent.attempt != Attempt::First {
                reading.acked_resent += sent.range.len();
            }
            if sent.attempt == Attempt::Distinct && ack.echoed == Some(Tick::at(sent.at)) {
                echoed_resend = echoed_resend.or(Some(sent.at));
            }
        });
        if reading.acked_resent > 0 {
            // Karn's rule. Originals under this ACK may have waited behind the hole, so they do not
            // count either; only a timestamp can say which copy was answered (RFC 8961 §4 rule 2d).
            reading.timed = echoed_resend.map(|at| (at, at));
        }
        state.acknowledge(ack.number);

        if state.uses_sack() && !ack.sacks.is_empty() {
            reading.dsack = dsack_in(ack.sacks, state.una(), state.nxt());
            for &block in &ack.sacks[reading.dsack.is_some().into()..] {
                if block.len() == 0 || block.start < state.una() || block.end > state.nxt() {
                    cx.stats.count(Count::BadSacks);
                    continue;
                }
                self.board.sack(block, |sent, segments| {
                    rack.weigh(&mut evidence, &sent, now, None, state.rtt());
                    reading.add(&sent, segments);
                });
            }
        }

        if let Some((first, last)) = reading.timed {
            state.sample_rtt(now, now - first, now - last);
            reading.rtt = Some(now - last);
        }
        self.history.rack.update(&evidence, now);
        reading
    }

    /// Undoes, ends or begins a recovery, and passes the ACK on to congestion control.
    pub fn react(
        &mut self,
        cx: &mut Context,
        (state, model): (&mut SendState, &mut PathModel),
        ack: &Ack,
        reading: &Reading,
        marks: Marks,
    ) {
        let una_before = state.una() - reading.acked;
        let flight_before = state.nxt() - una_before;
        let duplicate = ack.repeats && flight_before > 0;
        let mut delivered = reading.delivery.bytes;
        if reading.acked > 0 {
            self.clocks.on_progress(cx.now);
            state.size_mut().on_delivered(reading.delivery);
        }
        if !state.uses_sack() && reading.acked > 0 {
            delivered = self.history.newreno.on_advance(reading.delivery, &mut self.board, state);
        } else if !state.uses_sack() && duplicate {
            delivered = self.history.newreno.on_duplicate(&mut self.board, state.una());
        }
        if self.exempt == Exempt::LossProbe && (delivered > 0 || state.una() == state.nxt()) {
            self.exempt = Exempt::None;
        }

        let rate = reading
            .newest_sent_at
            .and_then(|at| model.on_delivery(cx.now, state, (reading.delivery, marks), at));
        if marks.congested {
            self.history.undo.forbid();
            model.count_marks(marks);
        }
        let by_dsack = reading.dsack.is_some_and(|block| self.on_dsack(cx, (state, model), block));
        if self.was_spurious(state, ack, reading, duplicate) || by_dsack {
            self.undo(cx, state, model);
        }
        if self.tlp.on_ack(ack, reading.dsack.map(|block| block.end)) {
            cx.stats.count(Count::TlpRepairs);
            self.history.undo.forbid();
            model.reduce(cx, state, Signal::Loss, flight_before);
        }
        let phase_before = self.phase;
        if self.phase != Phase::Open && state.una() >= self.recovery_point {
            self.end_recovery();
        }

        if state.uses_sack() {
            self.detect_loss(cx, (state, model), flight_before);
        } else if self.phase == Phase::FastRecovery && reading.acked > 0 {
            // RFC 6582 §3.2 step 3: a partial ACK shows the next hole.
            self.board.mark_lost(state.una());
            self.exempt = Exempt::Retransmission;
        } else if self.phase == Phase::Open
            && duplicate
            && self.history.newreno.calls_for_fast_retransmit(state.una())
        {
            self.board.mark_lost(state.una());
            self.begin_fast_recovery(cx, (state, model), flight_before);
        }

        self.report_losses(cx.now, state, model);

        // Duplicates must not grow the window (RFC 5681 §3.2). Nor must the jump over data that arrived
        // long ago: the ACK that ends fast recovery counts only for what was sent during it.
        let (from, bytes) = match phase_before {
            _ if self.phase == Phase::FastRecovery => (una_before, delivered),
            Phase::Open => (una_before, reading.acked),
            Phase::FastRecovery => (self.recovery_point, state.una() - self.recovery_point),
            Phase::RtoRecovery => (una_before, delivered.min(reading.acked)),
        };
        let rtt = reading.rtt;
        // Built where it is used, so that the usual case keeps it in registers.
        let acked = || Acked { phase: phase_before, una_before, bytes, from, marks, rtt, rate };
        if self.phase == Phase::FastRecovery {
            model.on_recovery_ack(cx, state, &acked());
            self.prr.on_ack(delivered, self.pipe(state), state.window().ssthresh, state.mss());
        } else if reading.acked > 0 || marks.bytes > 0 {
            model.on_ack(cx, state, &acked());
        }
        if model.models_path()
            && let Some(sent_at) = reading.newest_sent_at
        {
            let after = (self.phase, self.pipe(state));
            model.update_model(cx, state, &acked(), (reading.delivery.bytes, sent_at), after);
            model.forget_before(self.oldest_sent_at());
        }
        // A response to marks does not come on top of the response to a loss.
        if marks.congested && self.phase == Phase::Open {
            model.on_marks(cx, state);
        }
    }

    /// When the oldest of the segments in the network was sent.
    #[inline(never)]
    fn oldest_sent_at(&mut self) -> Instant {
        let oldest =
            [Timeline::Originals, Timeline::Retransmissions].map(|it| self.board.oldest(it));
        oldest.into_iter().flatten().fold(Instant::NEVER, |least, sent| least.min(sent.at))
    }

    /// Takes the D-SACK of an ACK that has nothing else to say.
    pub fn on_late_dsack(
        &mut self,
        cx: &mut Context,
        (state, model): (&mut SendState, &mut PathModel),
        block: Block,
    ) {
        if self.on_dsack(cx, (state, model), block) {
            self.undo(cx, state, model);
        }
        if self.tlp.explains(block.end) {
            self.tlp.reset();
        }
    }

    /// RFC 8985 §6.2 steps 4 and 5. Losing something that was sent after recovery began is a new sign of
    /// congestion (§9.3).
    #[inline]
    pub(super) fn detect_loss(
        &mut self,
        cx: &mut Context,
        (state, model): (&mut SendState, &mut PathModel),
        flight_size: u64,
    ) {
        let recovering = if self.phase == Phase::Open { Recovering::No } else { Recovering::Yes };
        let detected =
            self.history.rack.detect_loss(&mut self.board, cx.now, state.rtt(), recovering);
        self.clocks.check_reordering_at(detected.check_at);
        if detected
            .newest_loss
            .is_some_and(|sent| self.phase == Phase::Open || sent >= self.history.began_at)
        {
            self.begin_fast_recovery(cx, (state, model), flight_size);
            // Entering recovery can close the reordering window.
            let detected = self.history.rack.detect_loss(
                &mut self.board,
                cx.now,
                state.rtt(),
                Recovering::Yes,
            );
            self.clocks.check_reordering_at(detected.check_at);
        }
    }

    fn begin_fast_recovery(
        &mut self,
        cx: &mut Context,
        (state, model): (&mut SendState, &mut PathModel),
        flight_size: u64,
    ) {
        cx.stats.count(Count::Recoveries);
        let is_first = self.phase == Phase::Open;
        self.begin_recovery(cx, state, model, Phase::FastRecovery);
        model.on_loss(cx, state, flight_size, is_first);
        self.prr = Prr::new(flight_size);
    }

    fn end_recovery(&mut self) {
        (self.phase, self.frto, self.exempt) = (Phase::Open, Frto::Off, Exempt::None);
        self.history.newreno.forget_duplicates();
        self.history.rack.on_recovery_end();
    }

    /// Returns whether every retransmission of the last recovery has now proved needless (RFC 3708).
    fn on_dsack(
        &mut self,
        cx: &mut Context,
        (state, model): (&SendState, &mut PathModel),
        block: Block,
    ) -> bool {
        cx.stats.count(Count::DsacksReceived);
        model.keep();
        let history = &mut self.history;
        if !self.tlp.explains(block.end) {
            history.rack.on_dsack(state.una(), state.nxt());
            if history.undo.was_resent(block) && history.timed_out_at < history.began_at {
                history.rack.on_spurious_retransmission();
            }
        }
        history.undo.on_dsack(block)
    }

    /// Whether timestamps (RFC 3522) or F-RTO (RFC 5682) show that the recovery under way is needless.
    #[inline]
    fn was_spurious(
        &mut self,
        state: &SendState,
        ack: &Ack,
        reading: &Reading,
        duplicate: bool,
    ) -> bool {
        if self.phase == Phase::Open {
            return false;
        }
        let mut spurious = false;
        // With a D-SACK, the ACK is for the copy, and the original's ACK was lost (RFC 3522 §3.3).
        let by_echo = self.history.undo.echo_shows_original(ack.echoed, reading.acked_resent)
            && reading.dsack.is_none();
        if by_echo && self.phase == Phase::FastRecovery {
            self.history.rack.on_spurious_retransmission();
        }
        if ack.echoed.is_some() && reading.acked > 0 {
            self.frto = Frto::Off;
        } else if reading.acked > 0 || duplicate || reading.delivery.bytes > 0 {
            spurious |= self.frto.on_ack(
                reading.acked,
                state.una(),
                reading.original_end,
                self.recovery_point,
            );
        }
        // Everything arrived before a single retransmission could leave.
        let needless = !self.history.undo.has_resent() && self.board.lost_bytes() == 0;
        spurious || by_echo || needless
    }

    fn undo(&mut self, cx: &mut Context, state: &mut SendState, model: &mut PathModel) {
        let Some(saved) = self.history.undo.take() else { return };
        cx.stats.count(Count::Undone);
        model.restore(state, saved);
        self.board.unmark_lost();
        self.history.newreno.on_undo();
        (self.phase, self.frto, self.exempt) = (Phase::Open, Frto::Off, Exempt::None);
    }
}
