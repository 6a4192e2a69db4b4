//! What an acknowledgment does to a flight.

use super::{Exempt, Flight, Phase};
use crate::congestion::{Sample, Signal};
use crate::ecn::{Delivery, Marks};
use crate::prr::Prr;
use crate::rack::{Evidence, Recovering};
use crate::scoreboard::{Attempt, Sent};
use crate::sender::{Ack, Path};
use crate::seq::{Block, Seq};
use crate::timestamps::Tick;
use crate::undo::Frto;
use crate::{Context, Count, Instant, Span};

/// What an ACK says, before anything is done about it.
#[derive(Default)]
pub(crate) struct Reading {
    pub delivery: Delivery,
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
    fn add(&mut self, sent: &Sent, segments: u32) {
        self.delivery.bytes += sent.range.len();
        self.delivery.packets += segments;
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

impl Flight {
    /// Brings the scoreboard, SND.UNA, the RTT and RACK (RFC 8985 §6.2 steps 1 to 3) up to date.
    pub fn read_ack(&mut self, cx: &mut Context, path: &mut Path, ack: &Ack) -> Reading {
        let (now, rack) = (cx.now, &self.rack);
        let mut reading = Reading { acked: ack.number - path.una, ..Reading::default() };
        let mut evidence = Evidence::default();
        let mut echoed_resend = None;
        self.board.acknowledge(ack.number, |sent, segments| {
            rack.weigh(&mut evidence, &sent, now, ack.echoed, &path.rtt);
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
        path.una = ack.number;

        if path.sack && !ack.sacks.is_empty() {
            let (first, second) = (ack.sacks.first().copied(), ack.sacks.get(1));
            // RFC 2883 §5: a first block below the ACK, or inside the second, reports a duplicate.
            reading.dsack = first.filter(|first| {
                let repeats =
                    first.end <= path.una || second.is_some_and(|second| second.covers(*first));
                repeats && first.len() > 0 && first.end <= path.nxt
            });
            for &block in &ack.sacks[reading.dsack.is_some().into()..] {
                if block.len() == 0 || block.start < path.una || block.end > path.nxt {
                    cx.stats.count(Count::BadSacks);
                    continue;
                }
                self.board.sack(block, |sent, segments| {
                    rack.weigh(&mut evidence, &sent, now, None, &path.rtt);
                    reading.add(&sent, segments);
                });
            }
        }

        if let Some((first, last)) = reading.timed {
            path.rtt.sample(now, now - first, now - last);
            self.tlp.on_rtt_sample();
            reading.rtt = Some(now - last);
        }
        self.rack.update(&evidence, now);
        reading
    }

    /// Undoes, ends or begins a recovery, and moves the window.
    pub fn react(
        &mut self,
        cx: &mut Context,
        path: &mut Path,
        ack: &Ack,
        reading: &Reading,
        marks: Marks,
    ) {
        let (una_before, mss) = (path.una - reading.acked, path.size.get());
        let flight_before = path.nxt - una_before;
        let duplicate = ack.repeats && flight_before > 0;
        let mut delivered = reading.delivery.bytes;
        if reading.acked > 0 {
            self.clocks.on_progress(cx.now);
            self.clocks.raise_size_if_due(cx.now, &mut path.size);
        }
        if !path.sack && reading.acked > 0 {
            delivered = self.newreno.on_advance(reading.delivery, &mut self.board, path);
        } else if !path.sack && duplicate {
            delivered = self.newreno.on_duplicate(&mut self.board, path.una);
        }
        if self.exempt == Exempt::LossProbe && (delivered > 0 || path.una == path.nxt) {
            self.exempt = Exempt::None;
        }

        self.canary.on_ack(path, reading.delivery, marks);
        if marks.congested {
            self.undo.forbid();
        }
        if self.was_spurious(cx, path, ack, reading, duplicate) {
            self.undo(cx, path);
        }
        if self.tlp.on_ack(ack, reading.dsack.map(|block| block.end)) {
            cx.stats.count(Count::TlpRepairs);
            self.undo.forbid();
            self.reduce(cx, path, Signal::Loss, flight_before);
        }
        let phase_before = self.phase;
        if self.phase != Phase::Open && path.una >= self.recovery_point {
            self.end_recovery();
        }

        if path.sack {
            self.detect_loss(cx, path, flight_before);
        } else if self.phase == Phase::FastRecovery && reading.acked > 0 {
            // RFC 6582 §3.2 step 3: a partial ACK shows the next hole.
            self.board.mark_lost(path.una);
            self.exempt = Exempt::Retransmission;
        } else if self.phase == Phase::Open
            && duplicate
            && self.newreno.calls_for_fast_retransmit(path.una)
        {
            self.board.mark_lost(path.una);
            self.begin_fast_recovery(cx, path, flight_before);
        }

        if self.phase == Phase::FastRecovery {
            self.prr.on_ack(delivered, self.pipe(path), path.window.ssthresh, mss);
        } else if reading.acked > 0 || marks.bytes > 0 {
            let in_recovery = phase_before == Phase::RtoRecovery;
            // Duplicates must not grow the window (RFC 5681 §3.2). Nor must the jump over data that
            // arrived long ago: the ACK that ends fast recovery counts for what was sent during it.
            let (from, delivered) = match phase_before {
                Phase::Open => (una_before, reading.acked),
                Phase::FastRecovery => (self.recovery_point, path.una - self.recovery_point),
                Phase::RtoRecovery => (una_before, delivered.min(reading.acked)),
            };
            let sample = Sample {
                now: cx.now,
                delivered,
                marked: if marks.congested { marks.bytes } else { 0 },
                rtt: reading.rtt,
                srtt: path.rtt.smoothed().unwrap_or_default(),
                una: path.una,
                nxt: path.nxt,
                mss,
                // Any segment fills a window of one. Otherwise marks would leave a sender of small
                // requests there for ever, and each further mark would cost it a timeout.
                window_limited: in_recovery
                    || una_before < self.limited_until
                    || path.window.cwnd < 2 * mss,
                reducing: !in_recovery && (from < self.reduction_point || marks.congested),
            };
            self.controller.on_ack(&mut path.window, &sample);
        }
        if marks.congested {
            self.on_marks(cx, path);
        }
    }

    /// Responds to ECN at most once for each window of data, and not on top of a loss in it. Until new
    /// data is sent the window is the same one, even if the flight that reduced it is gone.
    pub fn on_marks(&mut self, cx: &mut Context, path: &mut Path) {
        if self.phase != Phase::Open
            || path.una <= self.reduction_point
            || path.reduced
            || !self.controller.heeds_marks(cx.now)
        {
            return;
        }
        cx.stats.count(Count::EcnReductions);
        if path.window.cwnd <= path.size.get() && !self.controller.is_scalable() {
            // RFC 3168 §6.1.2: the window can fall no further, so wait for one timeout.
            self.pacer.hold(cx.now + path.rtt.timeout(cx.config));
        }
        self.undo.forbid();
        self.reduce(cx, path, Signal::Ecn, path.flight_size());
    }

    /// RFC 8985 §6.2 steps 4 and 5. Losing something that was sent after recovery began is a new sign of
    /// congestion (§9.3).
    #[inline]
    pub(super) fn detect_loss(&mut self, cx: &mut Context, path: &mut Path, flight_size: u64) {
        let recovering = if self.phase == Phase::Open { Recovering::No } else { Recovering::Yes };
        let detected = self.rack.detect_loss(&mut self.board, cx.now, &path.rtt, recovering);
        self.clocks.check_reordering_at(detected.check_at);
        if detected
            .newest_loss
            .is_some_and(|sent| self.phase == Phase::Open || sent >= self.recovery_began)
        {
            self.begin_fast_recovery(cx, path, flight_size);
            // Entering recovery can close the reordering window.
            let detected =
                self.rack.detect_loss(&mut self.board, cx.now, &path.rtt, Recovering::Yes);
            self.clocks.check_reordering_at(detected.check_at);
        }
    }

    fn begin_fast_recovery(&mut self, cx: &mut Context, path: &mut Path, flight_size: u64) {
        cx.stats.count(Count::Recoveries);
        let answered = self.phase == Phase::Open
            && path.una < self.reduction_point
            && !self.controller.is_scalable();
        self.begin_recovery(cx, path, Phase::FastRecovery);
        if !answered {
            self.reduce(cx, path, Signal::Loss, flight_size);
        }
        self.reduction_point = path.nxt;
        self.prr = Prr::new(flight_size);
    }

    fn end_recovery(&mut self) {
        (self.phase, self.frto, self.exempt) = (Phase::Open, Frto::Off, Exempt::None);
        self.newreno.forget_duplicates();
        self.rack.on_recovery_end();
    }

    #[inline]
    fn was_spurious(
        &mut self,
        cx: &mut Context,
        path: &Path,
        ack: &Ack,
        reading: &Reading,
        duplicate: bool,
    ) -> bool {
        let mut spurious = false;
        if let Some(block) = reading.dsack {
            cx.stats.count(Count::DsacksReceived);
            self.seasoned = true;
            if !self.tlp.explains(block.end) {
                self.rack.on_dsack(path.una, path.nxt);
                let by_timeout = self.clocks.has_timed_out_since(self.recovery_began);
                if self.undo.was_resent(block) && !by_timeout {
                    self.rack.on_spurious_retransmission();
                }
            }
            spurious = self.undo.on_dsack(block);
        }
        if self.phase == Phase::Open {
            return spurious;
        }
        // With a D-SACK, the ACK is for the copy, and the original's ACK was lost (RFC 3522 §3.3).
        let by_echo = self.undo.echo_shows_original(ack.echoed, reading.acked_resent)
            && reading.dsack.is_none();
        if by_echo && self.phase == Phase::FastRecovery {
            self.rack.on_spurious_retransmission();
        }
        if ack.echoed.is_some() && reading.acked > 0 {
            self.frto = Frto::Off;
        } else if reading.acked > 0 || duplicate || reading.delivery.bytes > 0 {
            spurious |= self.frto.on_ack(
                reading.acked,
                path.una,
                reading.original_end,
                self.recovery_point,
            );
        }
        // Everything arrived before a single retransmission could leave.
        let needless = !self.undo.has_resent() && self.board.lost_bytes() == 0;
        spurious || by_echo || needless
    }

    fn undo(&mut self, cx: &mut Context, path: &mut Path) {
        let Some(saved) = self.undo.take() else { return };
        cx.stats.count(Count::Undone);
        path.window.cwnd = path.window.cwnd.max(saved.window.cwnd);
        path.window.ssthresh = path.window.ssthresh.max(saved.window.ssthresh);
        self.controller = saved.controller;
        // What held the sender back was PRR, which says nothing for the window that returns.
        (self.reduction_point, self.limited_until) = Default::default();
        self.board.unmark_lost();
        self.newreno.on_undo();
        (self.phase, self.frto, self.exempt) = (Phase::Open, Frto::Off, Exempt::None);
    }
}
