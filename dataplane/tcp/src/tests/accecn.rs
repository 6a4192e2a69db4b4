//! RFC 9768, with the values of its tables and examples. `ace` shows AE, CWR and ECE.

use tidemark_wire::options::Options;

use super::trace::{Trace, plain, segments};
use crate::ecn::{Decoder, Delivery, worst_case};
use crate::{Config, Congestion, EcnMode};

fn accurate() -> Config {
    Config { ecn: EcnMode::Accurate, ..plain() }
}

fn client() -> Trace {
    Trace::new(accurate()).run("connect \n > S 0 ace=111 ip=not e0=none")
}

fn server() -> Trace {
    Trace::new(accurate()).run("< S 0 ace=111 sackok mss=1000 \n > S. 0 ack=1 ace=010 e0=1 ce=0")
}

fn established() -> Trace {
    server().run("+100ms < . 1 ack=1 ace=010 e0,ce=1,0")
}

#[test]
fn table_2_as_the_server() {
    for (syn, ip, answer, mode) in [
        ("111", "not", "010", "accecn"),
        ("111", "ect1", "011", "accecn"),
        ("111", "ect0", "100", "accecn"),
        ("111", "ce", "110", "accecn"),
        ("011", "not", "001", "classic"),
        ("000", "not", "000", "off"),
    ] {
        Trace::new(accurate())
            .run(&format!(
                "< S 0 ace={syn} ip={ip} \n > S. 0 ack=1 ace={answer} \n < . 1 ack=1 ace=010"
            ))
            .run(&format!("count ecn.connections.{mode} 1 \n count ecn.ce_received 0"));
    }
}

#[test]
fn table_2_as_the_client() {
    let accecn = ["010", "011", "100", "110", "101"].map(|ace| (ace, "accecn"));
    for (answer, mode) in
        accecn.into_iter().chain([("001", "classic"), ("000", "off"), ("111", "off")])
    {
        client().run(&format!(
            "< S. 0 ack=1 ace={answer} \n > . 1 ack=1 \n count ecn.connections.{mode} 1"
        ));
    }
}

#[test]
fn a_reserved_syn_counts_as_a_request_for_accecn() {
    for syn in ["001", "010", "100", "101", "110"] {
        Trace::new(accurate()).run(&format!("< S 0 ace={syn} \n > S. 0 ack=1 ace=010"));
    }
}

#[test]
fn table_3_reflects_the_syn_ack_on_a_pure_ack_before_any_data() {
    for (ip, reflected, counter) in [
        ("not", "010", "101"),
        ("ect1", "011", "101"),
        ("ect0", "100", "101"),
        ("ce", "110", "110"),
    ] {
        client().run(&format!(
            "send 10
             < S. 0 ack=1 ace=010 ip={ip} e0,ce=1,0
             > . 1 ack=1 ace={reflected} e0=1
             > . 1:11 ack=1 ace={counter} e0=1 ip=ect0"
        ));
    }
}

#[test]
fn the_pure_ack_can_be_left_out() {
    Trace::new(Config { accecn_handshake_ack: false, ..accurate() })
        .run("connect \n > S 0 \n send 10 \n < S. 0 ack=1 ace=010 \n > . 1:11 ack=1 ace=101");
}

#[test]
fn a_repeated_syn_ack_is_reflected_again_and_counted_once() {
    let marked = "< S. 0 ack=1 ace=010 ip=ce \n > . 1 ack=1 ace=110";
    client()
        .run(marked)
        .run(marked)
        .run("< S. 0 ack=1 ace=010 \n > . 1 ack=1 ace=010 \n send 1 \n > . 1:2 ack=1 ace=110");
}

#[test]
fn table_4_sets_the_servers_count() {
    // If s.cep is right, an ACK that repeats it reports no further mark.
    for (ace, count, marks, ip) in [
        ("001", "101", 0, "ect0"),
        ("010", "101", 0, "ect0"),
        ("011", "101", 0, "ect0"),
        ("100", "101", 0, "ect0"),
        ("101", "101", 0, "ect0"),
        ("110", "110", 1, "ect0"),
        ("111", "101", 0, "ect0"),
        ("000", "101", 0, "not"),
    ] {
        // The SYN-ACK was sent as Not-ECT unless control packets are ECN-capable.
        let ip = if ace == "010" { "not" } else { ip };
        Trace::new(Config { ect_on_control: true, ..accurate() })
            .run(&format!("< S 0 ace=111 \n > S. 0 ack=1 ip=ect0 \n < . 1 ack=1 ace={ace}"))
            .run(&format!("send 10 \n > . 1:11 ack=1 ip={ip} \n < . 1 ack=11 ace={count} \n count ecn.ce_fed_back {marks}"));
    }
}

#[test]
fn after_a_zeroed_ace_the_server_feeds_back_but_does_not_respond() {
    server().run(
        "< . 1 ack=1 ace=000
         send 10
         > . 1:11 ack=1 ip=not
         < . 1:11 ack=11 ace=111 ip=ce
         > . 11 ack=11 ace=110
         cwnd 10000",
    );
}

#[test]
fn table_5_and_odd_lengths_give_their_whole_fields() {
    let fields = [0, 0, 1, 0, 0, 2, 0, 0, 3, 9, 9];
    for len in 2..=13usize {
        let present = |field: usize| (len >= 2 + 3 * field).then_some(field as u32);
        for (kind, expected) in [
            (172, (present(1), present(2), present(3))),
            (174, (present(3), present(2), present(1))),
        ] {
            let bytes = [&[kind, len as u8], &fields[..len - 2]].concat();
            let option = Options::parse(&bytes).unwrap().accecn.unwrap();
            assert_eq!(
                (option.ect0(), option.ce(), option.ect1()),
                expected,
                "kind {kind}, length {len}"
            );
        }
    }
}

#[test]
fn the_syn_asks_twice_and_then_falls_back_and_the_first_answer_decides() {
    client().run(
        "+1000ms > S 0 ace=111
         +2000ms > S 0 ace=000
                 < S. 0 ack=1 ace=010
                 > . 1 ack=1 ace=010
         send 1
                 > . 1:2 ack=1 ip=ect0",
    );
}

#[test]
fn the_syn_ack_drops_its_option_and_then_its_flags_but_not_its_mode() {
    server().run(
        "+1000ms > S. 0 ack=1 ace=010 e0=none
         +2000ms > S. 0 ack=1 ace=000 e0=none
                 < . 1 ack=1 ace=010
         send 1
                 > . 1:2 ack=1 ace=101 ip=not",
    );
}

#[test]
fn a_later_syn_is_reflected_and_one_without_ecn_forbids_ect() {
    server().run("< S 0 ace=000 ip=ect1 \n > S. 0 ack=1 ace=011 \n < . 1 ack=1 ace=010 \n send 1 \n > . 1:2 ack=1 ip=not");
}

#[test]
fn a_server_without_ecn_agreed_stays_so() {
    Trace::new(accurate())
        .run("< S 0 \n > S. 0 ack=1 ace=000 \n < S 0 ace=111 \n > S. 0 ack=1 ace=000");
}

#[test]
fn classic_and_accurate_offers_in_one_handshake_reset_it() {
    server().run("< S 0 ace=011 \n > R. 1 ack=1 \n state Closed");
}

#[test]
fn a_simultaneous_open_answers_as_a_server_would() {
    client().run("< S 0 ace=111 ip=ect0 \n > S. 0 ack=1 ace=100 \n < S. 0 ack=1 ace=010 \n > . 1 ack=1 ace=010 \n count ecn.connections.accecn 1");
    client().run("< S 0 ace=011 \n > S. 0 ack=1 ace=001");
}

#[test]
fn a_mangled_syn_stops_ect_and_a_marked_one_shrinks_the_window() {
    client().run("< S. 0 ack=1 ace=110 mss=1000 \n > . 1 ack=1 \n cwnd 1000 \n send 1 \n > . 1:2 ack=1 ip=not \n count ecn.faults.mangled 1");
}

#[test]
fn the_first_mark_and_every_second_after_it_draw_an_ack_within_a_burst() {
    let burst: String = (0..9)
        .map(|n| format!("<< . {}:{} ack=1 ace=101 ip=ce\n", n * 10 + 1, n * 10 + 11))
        .collect();
    established().run(&format!(
        "{burst} flush
         > . 1 ack=11 ace=110 ce=10
         > . 1 ack=31 ace=000 ce=30
         > . 1 ack=51 ace=010 ce=50
         > . 1 ack=71 ace=100 ce=70
         > . 1 ack=91 ace=110 ce=90"
    ));
}

#[test]
fn the_first_segment_of_a_stream_has_an_ack_of_its_own() {
    let burst: String = (0..10)
        .map(|n| format!("<< . {}:{} ack=1 ace=101 ip=ect0\n", n * 1400 + 1, n * 1400 + 1401))
        .collect();
    established().run(&format!(
        "{burst} flush
         > . 1 ack=1401 ace=101 e0=1401
         > . 1 ack=14001 ace=101 e0=14001"
    ));
}

#[test]
fn ace_never_moves_by_eight_while_the_link_is_blocked() {
    let mut trace = established();
    trace.wire.blocked = true;
    trace = trace.run(
        &(0..8)
            .map(|n| format!("< . {}:{} ack=1 ace=101 ip=ce\n", n + 1, n + 2))
            .collect::<String>(),
    );
    trace.wire.blocked = false;
    trace.run("flush \n > . 1 ack=8 ace=100 \n count drops.ace_overflow 1");
}

#[test]
fn three_marked_acks_draw_an_ack_without_sack_blocks() {
    let marked = "< . 1 ack=1 ace=101 ip=ce \n";
    established()
        .run("< . 11:21 ack=1 ace=101 \n > . 1 ack=1 sack=11:21")
        .run(&format!("{} > . 1 ack=1 ace=000", marked.repeat(3)));
}

#[test]
fn an_unacceptable_segment_is_not_counted_and_a_partial_repeat_is_counted_whole() {
    established().run(
        "< . 900001:900011 ack=1 ace=101 ip=ce
         > . 1 ack=1 ace=101
         << . 1:11 ack=1 ace=101 ip=ect0
         < . 1:21 ack=1 ace=101 ip=ce
         > . 1 ack=21 ace=110 e0=11 ce=20 sack=1:11",
    );
}

#[test]
fn the_option_follows_the_counters_that_have_moved() {
    established().run(
        "      < . 1:11 ack=1 ace=101 ip=ect1
         +40ms > . 1 ack=11 e1=11 ce=0 e0=none
         send 1
               > . 1:2 ack=11 ce=none
               < . 11:21 ack=2 ace=101 ip=ect0
         +40ms > . 2 ack=21 e1=11 ce=0 e0=11",
    );
}

#[test]
fn two_sack_blocks_come_before_the_option_and_the_option_before_a_third() {
    let holes = |first: &str| {
        let mut trace = Trace::open(accurate(), "sackok ts=1,0 ace=010");
        trace.act(&["<<", ".", "11:21", "ack=1", "ace=101", first]);
        trace.act(&["<<", ".", "31:41", "ack=1", "ace=101", "ip=ect0"]);
        trace.flush();
        trace.wire.sent.clear();
        trace
    };
    holes("ip=ect0").run("< . 51:61 ack=1 ace=101 ip=ect0 \n > . 1 ack=1 e0=31 sack=51:61,31:41");
    holes("ip=ect1")
        .run("< . 51:61 ack=1 ace=101 ip=ect0 \n > . 1 ack=1 e0=none sack=51:61,31:41,11:21");
}

#[test]
fn a_mark_halves_the_window_without_cwr_and_a_superseded_ack_is_ignored() {
    established().run(&format!("send 4000 \n {}", segments(0, 4))).run(
        "+100ms < . 1 ack=2001 ace=110 e0,ce=1001,1000
         cwnd 5000
                < . 1 ack=1001 ace=101 e0,ce=1001,0
                < . 1 ack=2001 ace=101 e0,ce=1001,0
         count ecn.ce_fed_back 1
         count ecn.ce_bytes_fed_back 1000
         send 1
                > . 4001:4002 ack=1 ace=101",
    );
}

#[test]
fn an_ack_covers_as_many_packets_as_were_sent_however_small() {
    let sends: String = (1..=9).map(|n| format!("send 1 \n > . {n}:{} ack=1 \n", n + 1)).collect();
    established()
        .run(&sends)
        .run("+100ms < . 1 ack=10 ace=110 e0,ce=1,9 \n count ecn.ce_fed_back 9");
}

#[test]
fn a_zeroed_option_is_ignored_and_an_inconsistent_one_stops_ect() {
    let exchange = "send 10 \n > . 1:11 ack=1 \n < . 1 ack=11 ace=101 e0,ce=1,10 \n send 1";
    server()
        .run("< . 1 ack=1 ace=010 e0,ce=0,0")
        .run(&format!("{exchange} \n > . 11:12 ack=1 ip=ect0 \n count ecn.faults.option_zeroed 1"));
    established().run(&format!(
        "{exchange} \n > . 11:12 ack=1 ip=not \n count ecn.faults.option_inconsistent 1"
    ));
}

#[test]
fn the_first_data_is_retransmitted_without_the_option() {
    Trace::open(accurate(), "sackok ace=010")
        .run("send 10 \n > . 1:11 ack=1 e0=1 \n +300ms > . 1:11 ack=1 e0=none");
}

#[test]
fn prague_sends_ect1_only_with_accurate_feedback() {
    let prague = || Config { congestion: Congestion::Prague, ..accurate() };
    Trace::open(prague(), "ace=010").run("send 1 \n > . 1:2 ack=1 ip=ect1");
    Trace::open(prague(), "ace=001").run("send 1 \n > . 1:2 ack=1 ip=ect0");
}

fn full_size(packets: u32) -> Delivery {
    Delivery { bytes: u64::from(packets) * 1460, packets }
}

#[test]
fn appendix_a_1_decodes_across_the_24_bit_wrap() {
    let mut decoder = Decoder::default();
    let mut total = 0;
    for step in [1 << 22; 8].into_iter().chain([1]) {
        total += decoder
            .decode(5, Some(((total + step) % (1 << 24)) as u32), full_size(3000), 1460)
            .bytes;
    }
    assert_eq!(total, 33_554_433);
    assert_eq!(total + decoder.decode(6, Some(1461), full_size(1), 1460).bytes, 33_555_893);
}

#[test]
fn appendix_a_2_1_gives_the_worst_case() {
    assert_eq!((worst_case(9, 2), worst_case(10, 2), worst_case(1, 2)), (2, 10, 2));
}

#[test]
fn appendix_a_2_2_uses_the_bytes_to_tell_whether_ace_wrapped() {
    for (least, safer, bytes, expected) in [(0, 8, 1460, 8), (2, 10, 1460, 2), (7, 15, 10200, 7)] {
        assert_eq!(
            Decoder::default().decode(5 + least, Some(bytes), full_size(safer), 1460).packets,
            expected
        );
    }
}
