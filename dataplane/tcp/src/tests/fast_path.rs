//! The fast path changes nothing but speed, and no sequence of segments breaks a connection.

use proptest::prelude::*;

use super::trace::{Trace, plain};
use crate::{Config, Congestion, Count, EcnMode, Instant, Span, State};

/// What the peer's SYN-ACK has.
const OPTIONS: &[&str] = &[
    "",
    "sackok",
    "sackok ts=1,0",
    "sackok ts=1,0 ace=010",
    "sackok ts=1,0 ace=010 e0,ce=1,0",
    "ace=010",
    "sackok ace=001",
];

/// One step. Numbers are relative to what the connection expects next, so that most segments count.
#[derive(Clone, Debug)]
enum Step {
    Segment {
        flags: &'static str,
        seq: i64,
        len: i64,
        ack: i64,
        sack: Option<(i64, i64)>,
        stamp: i64,
        rest: String,
    },
    /// The next segment, which acknowledges all that was sent.
    Answer {
        flags: &'static str,
        len: u32,
        stamp: i64,
        rest: String,
    },
    Call(&'static [&'static str]),
    Flush,
    Wait(u64),
}

fn step() -> impl Strategy<Value = Step> {
    let flags = prop_oneof![60 => Just("."), 1 => prop::sample::select(&["F.", "U.", "S", "S.", "R", "F"][..])];
    let near = || prop_oneof![4 => Just(0i64), 2 => (-2..6i64).prop_map(|n| n * 1000), 1 => -3000..6000i64];
    let rest = (
        0..8u8,
        prop::sample::select(&["not", "ect0", "ect1", "ce"][..]),
        prop::sample::select(&[0, 300, 65535, 65535][..]),
        0..3u32,
    )
        .prop_map(|(ace, ip, win, ce)| {
            format!(
                "ace={ace:03b} ip={ip} win={win} urg=20{}",
                ["", " e0,ce=9,0", " e0,ce=9,5000"][ce as usize]
            )
        });
    let sack = prop::option::weighted(0.3, (near(), near()));
    let segment =
        (flags, near(), prop_oneof![Just(0i64), 0..1200i64], near(), sack, -1..4i64, rest)
            .prop_map(|(flags, seq, len, ack, sack, stamp, rest)| Step::Segment {
                flags,
                seq,
                len,
                ack,
                sack,
                stamp,
                rest,
            });
    const CALLS: &[&[&str]] = &[
        &["send", "10"],
        &["send", "1000"],
        &["send", "9000"],
        &["refer", "10"],
        &["refer", "990"],
        &["urgent", "5"],
        &["stall"],
        &["read"],
    ];
    prop_oneof![
        40 => segment,
        16 => prop::sample::select(CALLS).prop_map(Step::Call),
        1 => Just(Step::Call(&["close"])),
        20 => Just(Step::Flush),
        8 => prop_oneof![0..50u64, 0..2000u64].prop_map(Step::Wait),
    ]
}

/// Requests and responses, with now and then a close or something amiss. The peer may speak first.
fn exchange() -> impl Strategy<Value = Vec<Step>> {
    const ODD: &[&str] = &[
        "ace=110",
        "ip=ce",
        "ip=ect1",
        "ip=not",
        "win=0",
        "win=50",
        "e0,ce=0,0",
        "e0,ce=9,0",
        "e0,ce=9,40",
    ];
    const CALLS: &[&[&str]] = &[&["refer", "85"], &["send", "64"], &["refer", "980"], &["flush"]];
    let answer = (
        prop_oneof![12 => Just("."), 1 => Just("F.")],
        prop_oneof![4 => 1..1000u32, 1 => Just(0)],
        prop_oneof![12 => Just(0), 1 => Just(-3), 1 => -9..0i64],
        prop_oneof![12 => Just(""), 1 => prop::sample::select(ODD)],
    )
        .prop_map(|(flags, len, stamp, rest)| Step::Answer {
            flags,
            len,
            stamp,
            rest: rest.into(),
        });
    let call = prop_oneof![
        24 => prop::sample::select(CALLS),
        2 => Just(&["close"][..]),
        1 => Just(&["stall"][..]),
    ];
    let wait = prop_oneof![20 => 0..3u64, 1 => 0..400u64].prop_map(Step::Wait);
    prop_oneof![
        30 => (call.prop_map(Step::Call), wait, answer).prop_map(|steps| <[Step; 3]>::from(steps).into()),
        1 => step().prop_map(|step| vec![step]),
    ]
}

/// As [`Trace::open`], for a server. `options` are the SYN's, and its ACE asks for what they would agree.
fn accept(config: Config, options: &str) -> Trace {
    let syn = options.replace("ace=010", "ace=111").replace("ace=001", "ace=011");
    let reflection = if options.contains("ace=010") { "ace=010" } else { "" };
    Trace::new(config)
        .run(&format!("< S 0 mss=1012 {syn} \n > S. 0 ack=1 \n +100ms < . 1 ack=1 {reflection}"))
}

fn apply(trace: &mut Trace, step: &Step, clock: i64) {
    match step {
        Step::Segment { flags, seq, len, ack, sack, stamp, rest } => {
            let (nxt, una) =
                trace.with(|tcp, _, _, _| (tcp.rcv_nxt().wire(), tcp.sender().una().wire()));
            let (seq, una) =
                ((i64::from(nxt - trace.isn.1) + seq).max(1), i64::from(una - trace.isn.0));
            let sack = sack.map_or(String::new(), |(left, len)| {
                format!("sack={}:{}", una + left, una + left + len)
            });
            let line = format!(
                "<< {flags} {seq}:{} ack={} ts={},{clock} {sack} {rest}",
                seq + len,
                una + ack,
                clock + stamp
            );
            trace.act(&line.split_whitespace().collect::<Vec<_>>());
        }
        Step::Answer { flags, len, stamp, rest } => {
            let (seq, ack) =
                trace.with(|tcp, _, _, _| (tcp.rcv_nxt().wire(), tcp.sender().nxt().wire()));
            let (seq, ack) = (seq - trace.isn.1, ack - trace.isn.0);
            let ace = if trace.info().ecn == EcnMode::Accurate { "101" } else { "000" };
            let line = format!(
                "<< {flags} {seq}:{} ack={ack} ts={},{clock} ace={ace} ip=ect0 {rest}",
                seq + len,
                clock + stamp
            );
            trace.act(&line.split_whitespace().collect::<Vec<_>>());
        }
        Step::Call(words) => trace.act(words),
        Step::Flush => trace.flush(),
        Step::Wait(millis) => {
            trace.flush();
            trace.advance(trace.now + Span::from_millis(*millis));
        }
    }
}

/// All counters but the two that tell the paths apart.
fn counts(trace: &Trace) -> Vec<(&'static str, u64)> {
    trace.stats.iter().filter(|(name, _)| !name.ends_with("_path")).collect()
}

#[test]
fn plain_responses_and_a_plain_close_take_the_fast_path() {
    let answer = |flags, len| Step::Answer { flags, len, stamp: 0, rest: String::new() };
    let request = [Step::Call(&["refer", "85"]), Step::Wait(1)];
    let close = [Step::Call(&["close"]), Step::Wait(1)];
    let answers = [answer(".", 99), answer("F.", 99), answer(".", 0)];
    for options in OPTIONS {
        let mut trace = Trace::open(Config { ecn: EcnMode::Accurate, ..plain() }, options);
        for (clock, (before, answer)) in
            (1..).zip([&request, &request, &close].iter().zip(&answers))
        {
            before.iter().chain([answer]).for_each(|step| apply(&mut trace, step, clock));
            trace.wire.sent.clear();
        }
        assert_eq!(
            (trace.stats[Count::FastPath], trace.info().state),
            (3, State::Closed),
            "{options}"
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1024, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_fast_path_equals_the_slow_one(
        steps in prop_oneof![
            prop::collection::vec(step(), 0..200),
            prop::collection::vec(exchange(), 0..40).prop_map(|all| all.concat()),
        ],
        options in prop::sample::select(OPTIONS),
        is_client: bool,
        congestion in prop::sample::select(&[Congestion::Reno, Congestion::Cubic, Congestion::Dctcp, Congestion::Prague][..]),
        receive_buffer in prop::sample::select(&[2500u64, 1 << 20][..]),
    ) {
        let open = if is_client { Trace::open } else { accept };
        let open = |fast_path| open(Config { ecn: EcnMode::Accurate, congestion, receive_buffer, fast_path, ..plain() }, options);
        let (mut fast, mut slow) = (open(true), open(false));
        for (clock, step) in (0..).zip(&steps) {
            apply(&mut fast, step, clock);
            apply(&mut slow, step, clock);
            prop_assert_eq!(&fast.wire.sent, &slow.wire.sent);
            prop_assert_eq!(format!("{:?}", fast.info()), format!("{:?}", slow.info()));
            prop_assert_eq!((counts(&fast), fast.user.received, &fast.user.events), (counts(&slow), slow.user.received, &slow.user.events));
            for (ecn, bytes) in std::mem::take(&mut fast.wire.sent) {
                fast.describe(ecn, &bytes);
            }
            slow.wire.sent.clear();
            let hidden = |trace: &mut Trace| trace.with(|tcp, _, _, _| format!("{:?} {:?}", tcp.outcome(), tcp.ecn()));
            prop_assert_eq!(hidden(&mut fast), hidden(&mut slow));
            let info = fast.info();

            prop_assert!(info.flight == 0 || info.state.has_ended() || info.next_deadline != Instant::NEVER);
        }
        prop_assert_eq!(slow.stats[Count::FastPath], 0);
        fast.with(|tcp, cx, _, _| tcp.release(cx.pools));
        prop_assert_eq!(fast.pools.buffer_bytes(), 0);
    }
}
