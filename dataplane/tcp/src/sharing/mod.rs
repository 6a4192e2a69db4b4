//! Sharing between the connections to one host (RFC 9040): over time here, and among concurrent ones
//! in `ensemble`.
//!
//! A connection that shares is shown to its [`SharedPathState`] before each of its turns. Other connections
//! never come here.

mod ensemble;

use crate::congestion::Window;
use crate::recovery::rto::Estimate;
use crate::{Connection, Context, Count, Instant, Origin, Sharing, Span};
use ensemble::{Ensemble, MemberShare};

/// How long a fact about a path stands without being seen again (as in RFC 1191 §6.3).
const LIFETIME: Span = Span::from_secs(600);
/// Windows go stale sooner, since they depend on everyone else's traffic.
const WINDOW_LIFETIME: Span = Span::from_secs(60);

/// A value, until it has aged.
#[derive(Clone, Copy, Default)]
struct Ageing<T> {
    value: T,
    until: Instant,
}

impl<T: Copy> Ageing<T> {
    fn get(&self, now: Instant) -> Option<T> {
        (now < self.until).then_some(self.value)
    }

    fn set(&mut self, value: T, until: Instant) {
        *self = Ageing { value, until };
    }
}

/// What the connections to one host know together.
#[derive(Default)]
pub struct SharedPathState {
    /// The segment size that the handshake last agreed on, with its options.
    mss: u16,
    /// A smaller one that the path is known to need, and to carry.
    path_mss: Ageing<u16>,
    rtt: Ageing<Estimate>,
    /// cwnd and ssthresh.
    window: Ageing<(u64, u64)>,
    /// That only a SYN with no ECN and no extension got through.
    needs_plain_syn: Ageing<()>,
    drops_accecn_option: Ageing<()>,
    connections: u32,
    ensemble: Ensemble,
}

/// What a [`SharedPathState`] knows of one connection.
#[derive(Clone, Copy, Default)]
pub struct Member {
    open: bool,
    /// Whether it was told not to send the AccECN option, and so cannot confirm that the path drops it.
    warned: bool,
    /// The sequence space that it has had acknowledged.
    delivered: u64,
    share: MemberShare,
}

impl SharedPathState {
    /// Whether any connection still belongs to it.
    pub fn is_in_use(&self) -> bool {
        self.connections > 0
    }

    /// Takes in a connection that has sent nothing yet (§6.1).
    pub fn join(&mut self, tcp: &mut Connection, cx: &mut Context) -> Member {
        self.connections += 1;
        if let Some(estimate) = self.rtt.get(cx.now) {
            tcp.sender_mut().state_mut().rtt_mut().adopt(estimate);
            cx.stats.count(Count::Inherited);
        }
        if self.needs_plain_syn.get(cx.now).is_some() && tcp.origin() == Origin::Active {
            tcp.use_plain_syn();
        }
        let warned = self.drops_accecn_option.get(cx.now).is_some();
        if warned {
            tcp.withhold_accecn_option();
        }
        Member { warned, ..Member::default() }
    }

    /// Exchanges news with a connection, before its turn to send.
    pub fn tend(&mut self, member: &mut Member, tcp: &mut Connection, cx: &mut Context) {
        if !tcp.was_established() {
            return;
        }
        if !std::mem::replace(&mut member.open, true) {
            self.on_established(member, tcp, cx);
        }
        let delivered = member.share.take_delivered(tcp);
        member.delivered += delivered;
        let (state, options) = (tcp.sender().state(), tcp.fixed_options_len());
        let size = state.mss() as u16 + options;
        let known = self.path_mss.get(cx.now);
        // A size is passed on only once data has got through at it.
        if delivered > 0
            && state.size().is_confirmed_reduced()
            && known.is_none_or(|known| size < known)
            && size != member.share.told_mss
        {
            self.path_mss.set(size, cx.now + LIFETIME);
        }
        if cx.config.sharing == Sharing::Ensemble {
            self.pass_on_path_mss(member, tcp, cx);
            self.ensemble.exchange(&mut member.share, tcp, cx, delivered);
        }
    }

    fn pass_on_path_mss(&self, member: &mut Member, tcp: &mut Connection, cx: &mut Context) {
        let options = tcp.fixed_options_len();
        if let Some(mss) =
            self.path_mss.get(cx.now).filter(|mss| u64::from(mss - options) < tcp.sender().mss())
        {
            member.share.told_mss = mss;
            tcp.sender_mut().on_too_big(cx, mss - options);
        }
    }

    fn on_established(&mut self, member: &mut Member, tcp: &mut Connection, cx: &mut Context) {
        let now = cx.now;
        if tcp.needed_plain_syn(cx.config) {
            self.needs_plain_syn.set((), now + LIFETIME);
        }
        let mss = tcp.sender().mss() as u16 + tcp.fixed_options_len();
        if std::mem::replace(&mut self.mss, mss) != mss {
            // It is another host behind the same address, or another path.
            self.window = Ageing::default();
        }
        let state = tcp.sender_mut().state_mut();
        let initial = state.window().cwnd;
        // A handshake that met congestion knows better than the cache.
        if let Some((cwnd, ssthresh)) = self.window.get(now).filter(|_| initial > state.mss()) {
            *state.window_mut() = Window {
                cwnd: (cwnd / u64::from(self.connections)).max(initial),
                ssthresh: ssthresh.max(initial),
            };
        }
        member.share = MemberShare::new(tcp);
        self.pass_on_path_mss(member, tcp, cx);
    }

    /// Learns from a connection that has ended (§6.2). One whose handshake never completed teaches
    /// nothing, so a forged address cannot.
    pub fn leave(&mut self, member: &mut Member, tcp: &Connection, cx: &Context) {
        self.connections -= 1;
        self.ensemble.leave(&mut member.share);
        if !member.open {
            return;
        }
        let (now, state) = (cx.now, tcp.sender().state());
        if let Some(estimate) = state.rtt().estimate() {
            self.rtt
                .set(self.rtt.get(now).map_or(estimate, |old| old.merge(estimate)), now + LIFETIME);
        }
        if cx.config.accecn_option && tcp.ecn().withholds_option() && !member.warned {
            self.drops_accecn_option.set((), now + LIFETIME);
        }
        let delivered = member.delivered + member.share.take_delivered(tcp);
        let window = if cx.config.sharing == Sharing::Ensemble {
            self.ensemble.window()
        } else {
            state.window()
        };
        // A window counts as far as it was used. A flow that never filled its first says nothing.
        if delivered > state.initial_window(cx.config) {
            let (cwnd, ssthresh) =
                (window.cwnd.min(window.ssthresh).min(delivered), window.ssthresh);
            let merged = match self.window.get(now) {
                Some((old_cwnd, old)) if old.max(ssthresh) < u64::MAX => {
                    (cwnd.midpoint(old_cwnd), ssthresh.midpoint(old))
                }
                Some((old_cwnd, _)) => (cwnd.midpoint(old_cwnd).min(ssthresh), ssthresh),
                None => (cwnd, ssthresh),
            };
            self.window.set(merged, now + WINDOW_LIFETIME);
        }
    }
}
