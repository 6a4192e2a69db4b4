//! What a SYN and a SYN-ACK offer beyond plain TCP, and when they hold it back.

use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::Segment;

use super::trace::{Trace, plain};
use crate::{Config, Connection, Context, EcnMode, Opening, Span};

/// A SYN with MSS, SACK, timestamps and a window scale.
const PLAIN_SYN_LEN: usize = 40;

fn extended(edo: bool, seq64: bool) -> Config {
    Config { ecn: EcnMode::Accurate, edo, seq64, ..plain() }
}

/// The next segment that it sends, however long that takes.
fn next(trace: &mut Trace) -> Vec<u8> {
    trace.flush();
    trace.advance(trace.now + Span::from_secs(10));
    trace.wire.sent.pop_front().expect("a segment").1
}

fn connecting(config: Config) -> Trace {
    let mut trace = Trace::new(config);
    trace.act(&["connect"]);
    trace
}

fn give(trace: &mut Trace, bytes: &[u8]) {
    let segment = Segment::parse(bytes).unwrap();
    trace.deliver(&segment, Ecn::NotEct);
}

#[test]
fn the_third_syn_offers_no_extension_unless_it_is_required() {
    for seq64_required in [false, true] {
        let mut trace = connecting(Config { seq64_required, ..extended(false, true) });
        let offers = [(); 4].map(|()| next(&mut trace).len() > PLAIN_SYN_LEN);
        assert_eq!(offers, [true, true, seq64_required, seq64_required]);
    }
}

#[test]
fn a_path_that_is_known_to_drop_offers_gets_none() {
    let mut trace = connecting(extended(true, true));
    trace.with(|tcp, _, _, _| tcp.use_plain_syn());
    let syn = next(&mut trace);
    assert_eq!((syn.len(), Segment::parse(&syn).unwrap().header.flags.ace()), (PLAIN_SYN_LEN, 0));
}

#[test]
fn a_path_that_is_known_to_drop_the_accecn_option_gets_none() {
    let mut trace = connecting(extended(false, false)).run("flush \n > S 0");
    trace.with(|tcp, _, _, _| {
        assert!(!tcp.ecn().withholds_option());
        tcp.withhold_accecn_option();
        assert!(tcp.ecn().withholds_option());
    });
    trace.run("< S. 0 ack=1 ace=010 \n > . 1 ack=1 ace=010 e0=none");
}

#[test]
fn both_ends_agree_and_a_full_syn_ack_leaves_the_accecn_option_out() {
    for (edo, seq64) in [(true, false), (false, true), (true, true)] {
        let (mut client, mut server) =
            (connecting(extended(edo, seq64)), Trace::new(extended(edo, seq64)));
        let syn = next(&mut client);
        let Trace { now, config, pools, stats, .. } = &mut server;
        let cx = Context { now: *now, config, pools, stats };
        let opening = Opening { iss: 9000, timestamp_offset: 0, link_mss: 1460, default_mss: 536 };
        server.tcp =
            Some(Connection::accept(&cx, opening, &Segment::parse(&syn).unwrap(), Ecn::NotEct));
        let syn_ack = next(&mut server);
        assert_eq!(Segment::parse(&syn_ack).unwrap().options.accecn.is_none(), edo && seq64);
        give(&mut client, &syn_ack);
        give(&mut server, &next(&mut client));
        for mut end in [client, server] {
            let agreed = end.with(|tcp, cx, _, _| {
                (tcp.was_established(), tcp.info(cx.config).edo, tcp.info(cx.config).seq64)
            });
            assert_eq!(agreed, (true, edo, seq64));
            // Timestamps, then EDO's length, then the high halves.
            let options = 12 + 8 * u64::from(edo) + 12 * u64::from(seq64);
            assert_eq!(end.info().mss, 1460 - options);
        }
    }
}

#[test]
fn a_peer_without_64_bits_is_reset_only_if_they_are_required() {
    for (seq64_required, answer) in [(false, "> . 1 ack=1"), (true, "> R 1 \n ended NoSeq64")] {
        Trace::new(Config { seq64_required, ..extended(false, true) })
            .run(&format!("connect \n > S 0 \n < S. 0 ack=1 \n {answer}"));
    }
}
