//! The sysctls and socket options of Linux and FreeBSD that have a counterpart among the TCP settings.

use std::ops::RangeInclusive;

use tidemark_stack::Span;
use tidemark_stack::tcp::{Config, CongestionControl, EcnMode, KeepAlive, Origin};

use super::syntax::integer;

/// TCP settings, with the distinctions that Linux makes and [`Config`] does not.
#[derive(Clone)]
pub(super) struct Tuning {
    pub tcp: Config,
    /// How to probe, should keep-alive be turned on.
    probing: KeepAlive,
    /// What an active open asks for, where that is less than a passive one agrees to.
    asked_ecn: Option<EcnMode>,
    fast_open_bits: u64,
    /// Whether the socket has asked for Fast Open, as a server and as a client.
    listens_fast: bool,
    pub connects_fast: bool,
}

impl Tuning {
    /// The stack's defaults, but for the two that every script presumes to be Linux's: Nagle's
    /// algorithm is on, and ECN is classic.
    pub fn base() -> Config {
        let mut tcp = Config::default();
        (tcp.nagle, tcp.ecn) = (true, EcnMode::Classic);
        tcp
    }

    /// With `asked_ecn` at `None`, an active open asks for what `tcp` says.
    pub fn new(tcp: Config, asked_ecn: Option<EcnMode>) -> Tuning {
        Tuning {
            probing: tcp.keep_alive.unwrap_or_default(),
            tcp,
            asked_ecn,
            fast_open_bits: FAST_OPEN_CLIENT | FAST_OPEN_SERVER,
            listens_fast: false,
            connects_fast: false,
        }
    }

    /// Whether the sysctl lets a client use Fast Open.
    pub fn may_connect_fast(&self) -> bool {
        self.fast_open_bits & FAST_OPEN_CLIENT != 0
    }

    pub fn config(&self, origin: Origin) -> Config {
        let mut tcp = self.tcp.clone();
        tcp.keep_alive = tcp.keep_alive.map(|_| self.probing);
        tcp.ecn = self.asked_ecn.filter(|_| origin == Origin::Active).unwrap_or(tcp.ecn);
        let has = |bit| self.fast_open_bits & bit != 0;
        tcp.fast_open |= match origin {
            Origin::Active => has(FAST_OPEN_CLIENT) && self.connects_fast,
            _ => has(FAST_OPEN_SERVER) && (self.listens_fast || has(FAST_OPEN_EVERY_LISTENER)),
        };
        tcp
    }
}

/// Its names as a sysctl, less any `net.ipv4.`, and as a socket option, its values, and its effect.
type Knob = (&'static [&'static str], RangeInclusive<u64>, fn(&mut Tuning, u64));

const MOST: u64 = i32::MAX as u64;
const CONTROLS: [CongestionControl; 5] = {
    use CongestionControl::*;
    [Cubic, Reno, Dctcp, Prague, Bbr]
};

/// The bits of `tcp_fastopen`: clients may use it, servers may, and every listener does.
const FAST_OPEN_CLIENT: u64 = 1;
const FAST_OPEN_SERVER: u64 = 2;
const FAST_OPEN_EVERY_LISTENER: u64 = 0x400;
/// Its two bits that do without cookies, which the stack cannot.
const FAST_OPEN_NO_COOKIE: u64 = 0x204;

const KNOBS: &[Knob] = &[
    (&["tcp_ecn"], 0..=5, set_ecn),
    // FreeBSD's 4 is Linux's 5.
    (&["net.inet.tcp.ecn.enable"], 0..=4, |it, value| set_ecn(it, value + value / 4)),
    (&["net.inet.tcp.rfc1323"], 0..=1, |it, value| {
        (it.tcp.timestamps, it.tcp.window_scaling) = (value != 0, value != 0)
    }),
    (&["tcp_ecn_option"], 0..=2, |it, value| it.tcp.accecn_option = value != 0),
    (&["tcp_timestamps"], 0..=2, |it, value| it.tcp.timestamps = value != 0),
    (&["tcp_sack", "net.inet.tcp.sack.enable"], 0..=1, |it, value| it.tcp.sack = value != 0),
    (&["tcp_window_scaling"], 0..=1, |it, value| it.tcp.window_scaling = value != 0),
    (&["tcp_congestion_control", "TCP_CONGESTION"], 0..=4, |it, index| {
        it.tcp.congestion_control = Some(CONTROLS[index as usize])
    }),
    (&["tcp_fastopen"], 0..=MOST, |it, bits| it.fast_open_bits = bits),
    (&["TCP_FASTOPEN"], 0..=MOST, |it, backlog| it.listens_fast = backlog > 0),
    (&["TCP_FASTOPEN_CONNECT"], 0..=1, |it, value| it.connects_fast = value != 0),
    (&["tcp_rmem", "net.inet.tcp.recvspace"], 536..=MOST, |it, bytes| {
        it.tcp.receive_buffer = bytes
    }),
    (&["tcp_wmem", "net.inet.tcp.sendspace"], 536..=MOST, |it, bytes| it.tcp.send_buffer = bytes),
    // Linux doubles these two.
    (&["SO_RCVBUF"], 268..=MOST, |it, bytes| it.tcp.receive_buffer = 2 * bytes),
    (&["SO_SNDBUF"], 268..=MOST, |it, bytes| it.tcp.send_buffer = 2 * bytes),
    (&["TCP_MAXSEG"], 88..=65535, |it, mss| it.tcp.mss = Some(mss as u16)),
    (&["IP_TOS", "IPV6_TCLASS"], 0..=255, |it, byte| it.tcp.dscp = byte as u8 >> 2),
    (&["IP_TTL", "IPV6_UNICAST_HOPS"], 1..=255, |it, hops| it.tcp.hop_limit = hops as u8),
    (&["TCP_NODELAY"], 0..=MOST, |it, value| it.tcp.nagle = value == 0),
    (&["SO_KEEPALIVE"], 0..=MOST, |it, value| {
        it.tcp.keep_alive = (value != 0).then_some(it.probing)
    }),
    (&["tcp_keepalive_time", "TCP_KEEPIDLE"], 1..=MOST, |it, secs| {
        it.probing.idle = Span::from_secs(secs)
    }),
    (&["tcp_keepalive_intvl", "TCP_KEEPINTVL"], 1..=MOST, |it, secs| {
        it.probing.interval = Span::from_secs(secs)
    }),
    (&["tcp_keepalive_probes", "TCP_KEEPCNT"], 1..=255, |it, count| {
        it.probing.probes = count as u8
    }),
    (&["tcp_fin_timeout", "TCP_LINGER2"], 1..=MOST, |it, secs| {
        it.tcp.fin_wait_timeout = Span::from_secs(secs)
    }),
    (&["tcp_syn_retries", "TCP_SYNCNT"], 0..=127, |it, retries| {
        let waits =
            (0..=retries).map(|retry| Span::from_secs(1 << retry.min(20)).min(it.tcp.rto_max));
        it.tcp.connect_timeout = waits.fold(Span::ZERO, |sum, wait| sum + wait);
    }),
    (&["TCP_USER_TIMEOUT"], 1..=MOST, |it, millis| {
        let limit = Span::from_millis(millis);
        (it.tcp.user_timeout, it.tcp.connect_timeout) = (limit, limit);
        it.tcp.zero_window_timeout = Some(limit);
    }),
    (&["tcp_rto_min_us", "TCP_RTO_MIN_US"], 1..=60_000_000, |it, micros| {
        it.tcp.rto_min = Span::from_micros(micros)
    }),
    (&["tcp_rto_max_ms", "TCP_RTO_MAX_MS"], 60_000..=MOST, |it, millis| {
        it.tcp.rto_max = Span::from_millis(millis)
    }),
];

/// 0 is none; 1 and 3 are classic ECN and AccECN both ways; 2, 4 and 5 ask for less than they accept.
fn set_ecn(tuning: &mut Tuning, value: u64) {
    use EcnMode::{Accurate, Classic, Off};
    tuning.tcp.ecn = [Off, Classic, Classic, Accurate, Accurate, Accurate][value as usize];
    tuning.asked_ecn = Some([Off, Classic, Off, Accurate, Classic, Off][value as usize]);
}

/// One knob, set to one value.
#[derive(Clone, Copy)]
pub(super) struct Turn {
    effect: fn(&mut Tuning, u64),
    value: u64,
}

impl Turn {
    /// What `MSG_FASTOPEN` does to its socket.
    pub const CONNECT_FAST: Turn = Turn { effect: |it, _| it.connects_fast = true, value: 1 };

    /// `None` if there is no such knob, or it cannot take `text`. Of several numbers, as `tcp_rmem`
    /// has, the last counts.
    pub fn of(name: &str, text: &str) -> Option<Turn> {
        let (names, values, effect) = KNOBS.iter().find(|(names, ..)| names.contains(&name))?;
        let value = match names.contains(&"TCP_CONGESTION") {
            true => CONTROLS.iter().position(|it| it.name() == text)? as u64,
            false => integer(text.split_whitespace().last()?)?.try_into().ok()?,
        };
        let is_cookieless = name == "tcp_fastopen" && value & FAST_OPEN_NO_COOKIE != 0;
        (values.contains(&value) && !is_cookieless).then_some(Turn { effect: *effect, value })
    }

    pub fn apply(self, tuning: &mut Tuning) {
        (self.effect)(tuning, self.value);
    }
}
