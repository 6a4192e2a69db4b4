//! ECN in handshakes whose segments are repeated, crossed or late (RFC 9768 §3.1.5, RFC 3168 §6.1.1).

use super::trace::{Trace, plain};
use crate::{Config, EcnMode};

fn accurate() -> Config {
    Config { ecn: EcnMode::Accurate, ..plain() }
}

fn client() -> Trace {
    Trace::new(accurate()).run("connect \n > S 0 ace=111")
}

#[test]
fn a_classic_client_that_has_sent_a_syn_without_ecn_echoes_marks_but_sets_no_ect() {
    client().run(
        "+1000ms > S 0 ace=111
         +2000ms > S 0 ace=000
                 < S. 0 ack=1 ace=001
                 > . 1 ack=1
         send 1
                 > . 1:2 ack=1 ip=not
                 < . 1:2 ack=2 ip=ce
                 > . 2 ack=2 ace=001",
    );
}

#[test]
fn a_classic_server_that_has_received_a_syn_without_ecn_sets_no_ect() {
    Trace::new(accurate()).run(
        "< S 0 ace=011
         > S. 0 ack=1 ace=001
         < S 0 ace=000
         > S. 0 ack=1 ace=001
         < . 1 ack=1
         send 1
         > . 1:2 ack=1 ip=not",
    );
}

#[test]
fn a_crossing_syn_ack_without_ecn_keeps_the_mode_and_forbids_ect() {
    client().run(
        "< S 0 ace=111
         > S. 0 ack=1 ace=010
         < S. 0 ack=1 ace=000
         > . 1 ack=1
         send 1
         > . 1:2 ack=1 ace=101 ip=not",
    );
}

#[test]
fn a_crossing_syn_ack_of_the_other_kind_resets_the_handshake() {
    client().run("< S 0 ace=111 \n > S. 0 ack=1 ace=010 \n < S. 0 ack=1 ace=001 \n > R. 1 ack=1");
    client().run("< S 0 ace=011 \n > S. 0 ack=1 ace=001 \n < S. 0 ack=1 ace=010 \n > R. 1 ack=1");
}

#[test]
fn data_on_a_syn_ack_is_counted_and_data_on_a_syn_is_not() {
    client().run("< S. 0:10 ack=1 ace=010 ip=ect0 \n > . 1 ack=11 ace=100 e0=11 ce=0");
    client().run("< S. 0:10 ack=1 ace=010 ip=ce \n > . 1 ack=11 ace=110 e0=1 ce=10");
    Trace::new(accurate()).run("< S 0:10 ace=111 ip=ect0 \n > S. 0 ack=1 e0=1 ce=0");
}

#[test]
fn the_answer_to_a_late_syn_ack_acknowledges_none_of_the_data_behind_it() {
    client().run("< S. 0 ack=1 ace=010 \n > . 1 ack=1 ace=010").run(
        "      << S. 0 ack=1 ace=010
               < . 1:11 ack=1 ace=101
               > . 1 ack=1 ace=010
         +40ms > . 1 ack=11 ace=101",
    );
}

#[test]
fn a_handshake_encoding_that_follows_the_clients_data_is_not_read_as_marks() {
    Trace::new(accurate()).run(
        "< S 0 ace=111 ts=1,0 mss=1012
         > S. 0 ack=1
         < . 1 ack=1 ace=010 ts=2,0
         < . 1:11 ack=1 ace=101 ts=2,0
         +40ms > . 1 ack=11
         < . 11 ack=1 ace=010 ts=3,0
         count ecn.ce_fed_back 0
         < . 11:21 ack=1 ace=110 ts=4,0
         count ecn.ce_fed_back 1",
    );
}

#[test]
fn a_reflection_of_an_earlier_syn_is_not_mangling() {
    Trace::new(Config { ect_on_control: true, ..accurate() }).run(
        "connect
                 > S 0 ip=ect0
         +1000ms > S 0 ip=not
                 < S. 0 ack=1 ace=100
                 > . 1 ack=1 ip=ect0
         count ecn.faults.mangled 0",
    );
}
