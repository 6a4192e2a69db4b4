//! One window and one RTT estimate for the concurrent connections to a host (RFC 9040 §7).
//!
//! The ensemble runs a congestion controller of its own, on what all its members have had acknowledged
//! and on the first sign of congestion in each round trip. Those with data to send get equal shares.

use crate::congestion::{Controller, Event, Sample, Signal, Window};
use crate::recovery::rto::Estimate;
use crate::seq::Seq;
use crate::{Connection, Context, Instant};

pub(super) struct Ensemble {
    window: Window,
    controller: Controller,
    rtt: Option<Estimate>,
    /// The members that have data queued.
    senders: u32,
    /// The sum of their shares, as far as they have data to fill them.
    claimed: u64,
    /// All that the members have had acknowledged, as if it were one connection's.
    una: Seq,
    /// Congestion before this belongs to the round trip that has been answered.
    answered_until: Instant,
    active_at: Instant,
}

impl Default for Ensemble {
    fn default() -> Ensemble {
        Ensemble {
            window: Window { cwnd: 0, ssthresh: u64::MAX },
            controller: Controller::default(),
            rtt: None,
            senders: 0,
            claimed: 0,
            una: Seq::default(),
            answered_until: Instant::ZERO,
            active_at: Instant::ZERO,
        }
    }
}

/// What a member had, or was given, at its last turn.
#[derive(Clone, Copy, Default)]
pub(super) struct MemberShare {
    una: Seq,
    cwnd: u64,
    claimed: u64,
    rtt: Option<Estimate>,
    /// The last segment size that it took from the shared state.
    pub told_mss: u16,
    sending: bool,
    reduced: bool,
}

impl MemberShare {
    pub fn new(tcp: &Connection) -> MemberShare {
        MemberShare { una: tcp.sender().una(), ..MemberShare::default() }
    }

    /// What it has had acknowledged since the last call.
    pub fn take_delivered(&mut self, tcp: &Connection) -> u64 {
        let una = tcp.sender().una();
        una - std::mem::replace(&mut self.una, una)
    }
}

impl Ensemble {
    pub fn window(&self) -> Window {
        self.window
    }

    pub fn leave(&mut self, share: &mut MemberShare) {
        self.senders -= u32::from(std::mem::take(&mut share.sending));
        self.claimed -= std::mem::take(&mut share.claimed);
    }

    pub fn exchange(
        &mut self,
        share: &mut MemberShare,
        tcp: &mut Connection,
        cx: &Context,
        delivered: u64,
    ) {
        self.share_rtt(share, tcp);
        let (state, recovering) = (tcp.sender().state(), tcp.sender().is_recovering());
        if self.senders == 0
            && (self.window.cwnd == 0
                || cx.now - self.active_at > state.rtt().base_timeout(cx.config))
        {
            // As for one connection after an idle time (RFC 5681 §4.1), unless it is new and has inherited.
            let restart =
                if share.cwnd == 0 { state.window().cwnd } else { state.initial_window(cx.config) };
            self.window = Window {
                cwnd: restart,
                ssthresh: self.window.ssthresh.min(state.window().ssthresh.max(restart)),
            };
            self.controller.restart(cx, state);
        }
        let newly_reduced =
            !std::mem::replace(&mut share.reduced, state.is_cwr_due()) && state.is_cwr_due();
        if newly_reduced && cx.now >= self.answered_until {
            self.on_congestion(share, tcp, cx, if recovering { Signal::Loss } else { Signal::Ecn });
        } else if delivered > 0 && !recovering {
            self.on_delivered(share, tcp, cx, delivered);
        }

        self.leave(share);
        share.sending = tcp.queued() > 0;
        self.senders += u32::from(share.sending);
        if share.sending {
            self.active_at = cx.now;
        }
        let (queued, state) = (tcp.queued(), tcp.sender_mut().state_mut());
        // A newcomer gets only what is left, until the others have had their turns and given way.
        let equal = self.window.cwnd / u64::from(self.senders.max(1));
        let left =
            self.window.cwnd.saturating_sub(self.claimed).max(share.cwnd.min(state.flight_size()));
        share.cwnd = equal.min(left).max(state.mss());
        share.claimed = share.cwnd.min(queued);
        self.claimed += share.claimed;
        // Recovery finds its own way down to ssthresh, or up to it after a timeout.
        let cwnd = if recovering { state.window().cwnd.min(share.cwnd) } else { share.cwnd };
        *state.window_mut() = Window { cwnd, ssthresh: share.cwnd };
    }

    /// A member's samples have moved its copy of the estimate, and the shared one moves as far (§7.3).
    fn share_rtt(&mut self, share: &mut MemberShare, tcp: &mut Connection) {
        let rtt = tcp.sender_mut().state_mut().rtt_mut();
        self.rtt = match (self.rtt, share.rtt, rtt.estimate()) {
            (Some(shared), Some(given), Some(now)) => Some(shared.moved(given, now)),
            (Some(shared), None, Some(own)) => Some(shared.merge(own)),
            (shared, _, own) => shared.or(own),
        };
        share.rtt = self.rtt;
        self.rtt.inspect(|shared| rtt.adopt(*shared));
    }

    fn on_congestion(
        &mut self,
        share: &MemberShare,
        tcp: &Connection,
        cx: &Context,
        signal: Signal,
    ) {
        let state = tcp.sender().state();
        let mss = state.mss();
        self.answered_until = cx.now + state.rtt().smoothed().unwrap_or_default() * 3 / 2;
        if signal == Signal::Ecn && self.controller.is_scalable() {
            // Only the member knows what share of its packets is marked.
            let kept =
                u128::from(state.window().cwnd.min(share.cwnd)) * u128::from(self.window.cwnd);
            let cwnd = ((kept / u128::from(share.cwnd.max(1))) as u64).max(mss);
            self.window = Window { cwnd, ssthresh: cwnd };
        } else {
            let event = Event {
                signal,
                now: cx.now,
                flight_size: self.window.cwnd,
                min_rtt: state.rtt().min(),
                mss,
                config: cx.config,
            };
            self.controller.on_congestion(&mut self.window, &event);
        }
    }

    fn on_delivered(
        &mut self,
        share: &MemberShare,
        tcp: &Connection,
        cx: &Context,
        delivered: u64,
    ) {
        let state = tcp.sender().state();
        self.una += delivered;
        let sample = Sample {
            now: cx.now,
            delivered,
            marked: 0,
            rtt: state.rtt().smoothed(),
            srtt: state.srtt(),
            rate: None,
            una: self.una,
            nxt: self.una + self.window.cwnd,
            mss: state.mss(),
            window_limited: tcp.queued() + delivered > share.cwnd && tcp.peer_window() > share.cwnd,
            reducing: cx.now < self.answered_until,
        };
        self.controller.on_ack(&mut self.window, &sample);
    }
}
