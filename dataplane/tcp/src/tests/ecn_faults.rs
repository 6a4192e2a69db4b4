//! Finding what a path does to ECN and to its option (RFC 9768 §3.2.2.3, §3.2.3.2).

use tidemark_wire::ip::Ecn;
use tidemark_wire::options::Options;
use tidemark_wire::tcp::{Flags, Header, Segment};

use super::trace::{Trace, plain};
use crate::{Config, Count, EcnMode};

const HONEST: &str = "ace=010 e0,ce=1,0";

fn accurate() -> Config {
    Config { ecn: EcnMode::Accurate, ..plain() }
}

/// Sends `count` packets of one byte, and has each acknowledged with `option`: the first `marked` as marked.
fn trial(syn_ack: &str, count: u32, marked: u32, option: &[u8]) -> Trace {
    let mut trace = Trace::open(accurate(), syn_ack);
    for n in 1..=count {
        trace = trace.run(&format!("send 1 \n > . {n}:{} ack=1", n + 1));
    }
    for n in 1..=count {
        let flags = Flags::ACK | Flags::from_ace((5 + n.min(marked)) as u8);
        let (seq, ack) = (trace.isn.1 + 1, trace.isn.0 + 1 + n);
        let header = Header { seq, ack, flags, window: 65535, urgent: 0 };
        let segment = Segment { header, options: Options::parse(option).unwrap(), payload: &[] };
        trace.deliver(&segment, Ecn::NotEct);
    }
    trace
}

#[test]
fn a_path_that_marks_all_but_two_of_the_first_32_packets_is_not_believed() {
    for (count, marked, faults, ip) in
        [(32, 32, 1, "not"), (32, 30, 1, "not"), (32, 29, 0, "ect0"), (31, 31, 0, "ect0")]
    {
        trial(HONEST, count, marked, &[]).run(&format!(
            "send 1
             > . {}:{} ack=1 ip={ip}
             count ecn.faults.always_marked {faults}
             count ecn.faults.bleached 0",
            count + 1,
            count + 2
        ));
    }
}

#[test]
fn a_path_is_blamed_for_bleaching_once_if_options_count_none_of_32_ect_packets() {
    let counts = |ect0, ect1| [172, 11, 0, 0, ect0, 0, 0, 0, 0, 0, ect1];
    for (syn_ack, count, option, faults) in [
        (HONEST, 32, &counts(1, 1)[..], 1),
        (HONEST, 40, &counts(1, 1), 1),
        (HONEST, 31, &counts(1, 1), 0),
        (HONEST, 32, &counts(2, 1), 0),
        (HONEST, 32, &counts(1, 2), 0),
        ("ace=010", 32, &[], 0),
        // Our SYN was mangled, so we sent no ECT.
        ("ace=100 e0,ce=1,0", 32, &counts(1, 1), 0),
    ] {
        let stats = trial(syn_ack, count, 0, option).stats;
        assert_eq!(stats[Count::EcnBleached], faults, "{syn_ack} {count} {option:?}");
        assert_eq!(stats[Count::EcnAlwaysMarked], 0);
    }
}

/// A server whose first two SYN-ACKs were lost, and that has sent `count` bytes since, each with an option.
fn retesting(count: u32) -> Trace {
    let again = "< S 0 ace=111 \n > S. 0 ack=1 e0=none \n";
    let mut trace = Trace::new(accurate())
        .run("< S 0 ace=111 \n > S. 0 ack=1 e0=1")
        .run(&again.repeat(2))
        .run("< . 1 ack=1 ace=010");
    for n in 1..=count {
        let end = n + 1;
        let exchange = format!("> . {n}:{end} ack=1 e0=1 \n +100ms < . 1 ack={end} ace=101");
        trace = trace.run(&format!("send 1 \n {exchange}"));
    }
    trace
}

#[test]
fn the_option_is_given_up_only_if_a_loss_follows_within_32_of_its_return() {
    for (count, dropped, option) in [(1, 1, "none"), (31, 1, "none"), (32, 0, "2")] {
        let (next, end) = (count + 1, count + 2);
        retesting(count).run(&format!(
            "send 1
                    > . {next}:{end} ack=1
             +300ms > . {next}:{end} ack=1 e0=none
                    < . 1:2 ack={end} ace=101 ip=ect0
             +40ms  > . {end} ack=2 e0={option}
             count ecn.faults.option_dropped {dropped}"
        ));
    }
}

#[test]
fn the_option_goes_on_trial_again_if_the_peer_repeats_itself_after_more_than_three_seconds() {
    for (wait, dropped) in [(2000, 0), (2960, 0), (2961, 1)] {
        Trace::open(accurate(), HONEST).run(&format!(
            "          < . 1:2 ack=1 ace=101 ip=ect0
             +40ms     > . 1 ack=2 e0=2
             +{wait}ms < . 1:2 ack=1 ace=101
                       > . 1 ack=2
                       < . 2:3 ack=1 ace=101 ip=ect0
                       > . 1 ack=3 e0=3
                       < . 2:3 ack=1 ace=101
                       > . 1 ack=3
             count ecn.faults.option_dropped {dropped}"
        ));
    }
}

#[test]
fn an_option_that_may_have_been_superseded_does_not_clear_a_path_of_bleaching() {
    let mut trace = Trace::open(accurate(), HONEST).run("< . 1:2 ack=1 ace=101 e0,ce=9,0");
    for (n, end) in (1..=32).zip(2..) {
        trace = trace
            .run(&format!("send 1 \n > . {n}:{end} ack=2 \n < . 2 ack={end} ace=101 e0,ce=1,0"));
    }
    assert_eq!(trace.stats[Count::EcnBleached], 1);
}
