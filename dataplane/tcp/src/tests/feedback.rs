//! What an AccECN host counts, feeds back and believes (RFC 9768 §3.1.5, §3.2).

use super::trace::{Trace, plain, segments};
use crate::{Config, Count, EcnMode};

fn accurate() -> Config {
    Config { ecn: EcnMode::Accurate, ..plain() }
}

/// A server that has sent its SYN-ACK. `options` are the SYN's.
fn server(options: &str) -> Trace {
    Trace::new(accurate()).run(&format!("< S 0 ace=111 sackok mss=1000 {options} \n > S. 0 ack=1"))
}

/// A mark on data is fed back, though our own data goes without ECT.
const ONLY_FEEDS_BACK: &str = "send 10
     > . 1:11 ack=1 ip=not
     < . 1:11 ack=11 ace=101 ip=ce
     > . 11 ack=11 ace=110 ce=10";

#[test]
fn a_client_has_no_mode_until_the_syn_ack() {
    let mut trace = Trace::new(accurate())
        .run("connect \n > S 0 ace=111 \n < . 0 ack=1 ace=010 ip=ce \n count ecn.ce_received 0");
    assert_eq!(trace.info().ecn, EcnMode::Off);
    assert_eq!(trace.run("< S. 0 ack=1 ace=010 \n > . 1 ack=1").info().ecn, EcnMode::Accurate);
}

#[test]
fn without_agreement_no_ect_is_sent_no_ace_is_read_and_a_codepoint_changes_nothing() {
    let server = Trace::new(accurate())
        .run("< S 0 mss=1000 ip=ect0 \n > S. 0 ack=1 ace=000 e0=none \n < . 1 ack=1 ace=010");
    for trace in [server, Trace::open(accurate(), "ace=000"), Trace::open(accurate(), "ace=111")] {
        trace.run(
            "< . 1:11 ack=1 ip=ce
             send 10
             > . 1:11 ack=11 ace=000 ip=not e0=none
             < . 11 ack=11 ace=111
             cwnd 10000",
        );
    }
}

#[test]
fn a_marked_syn_is_reflected_and_not_counted() {
    Trace::new(accurate()).run(
        "< S 0 ace=111 ip=ce
         > S. 0 ack=1 ace=110
         < . 1 ack=1 ace=010
         send 1
         > . 1:2 ack=1 ace=101",
    );
}

#[test]
fn a_retransmission_carries_the_latest_counts() {
    Trace::open(accurate(), "ace=010").run(
        "send 10
                > . 1:11 ack=1 ace=101
                < . 1:11 ack=1 ace=101 ip=ce
                > . 11 ack=11 ace=110
                < . 11:21 ack=1 ace=101 ip=ect0
         +40ms  > . 11 ack=21 e0=11 ce=10
                < . 21 ack=1 ace=101 ip=ce
         +260ms > . 1:11 ack=21 ace=111",
    );
}

#[test]
fn the_reserved_syn_ack_counts_as_a_syn_that_arrived_unchanged() {
    Trace::open(accurate(), "ace=101")
        .run("cwnd 10000 \n send 1 \n > . 1:2 ack=1 ace=101 ip=ect0 \n count ecn.faults.mangled 0");
}

#[test]
fn a_client_whose_syn_was_mangled_into_a_mark_keeps_its_count_and_feeds_back() {
    Trace::open(accurate(), "ace=110").run(ONLY_FEEDS_BACK).run("count ecn.ce_fed_back 1");
}

#[test]
fn a_server_whose_syn_ack_was_mangled_feeds_back() {
    server("").run("< . 1 ack=1 ace=100 \n count ecn.faults.mangled 1").run(ONLY_FEEDS_BACK);
}

#[test]
fn a_marked_syn_ack_leaves_the_server_one_segment_of_window() {
    server("").run("< . 1 ack=1 ace=110 \n cwnd 1000");
}

#[test]
fn the_first_counts_that_a_peer_reports_may_be_any() {
    server("").run(
        "< . 1:11 ack=1 ace=000 e0,ce=777,0
         send 10
         > . 1:11 ack=11 ip=ect0
         count ecn.faults.ace_zeroed 0
         count ecn.faults.option_zeroed 0
         count ecn.faults.option_absent 0",
    );
}

#[test]
fn an_option_on_a_syn_is_ignored() {
    server("e0,ce=0,500").run(
        "< . 1 ack=1 ace=010 e0,ce=1,0
         send 10
         > . 1:11 ack=1
         < . 1 ack=11 ace=110 e0,ce=1,7
         count ecn.faults.option_zeroed 0
         count ecn.ce_bytes_fed_back 7",
    );
}

#[test]
fn with_the_option_absent_or_zeroed_a_surprising_count_is_taken_to_have_wrapped() {
    for option in ["", "e0,ce=0,0"] {
        let config = Config { initial_window: 15, ..accurate() };
        let trace = Trace::open(config, &format!("ace=010 {option}"))
            .run("< . 1 ack=1 ace=101")
            .run(&format!("send 15000 \n {}", segments(0, 15)))
            .run(&format!("+100ms < . 1 ack=15001 ace=100 {option}"));
        assert_eq!((trace.stats[Count::CeFedBack], trace.stats[Count::AceAmbiguous]), (15, 1));
    }
}

#[test]
fn the_count_of_packets_stays_right_when_the_options_stop() {
    server("").run("+100ms < . 1 ack=1 ace=010 e0,ce=1,0").run(&format!(
        "send 10000
         {}
         +100ms < . 1 ack=9001 ace=110 e0,ce=1,9000
         count ecn.ce_fed_back 9
                < . 1 ack=10001 ace=111
         count ecn.ce_fed_back 10",
        segments(0, 10)
    ));
}
