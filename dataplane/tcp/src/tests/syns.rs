//! SYNs that wait for the link, or come again.

use super::trace::{Trace, plain};

#[test]
fn an_ack_counts_only_for_a_syn_that_has_left_at_least_once() {
    let mut unsent = Trace::new(plain());
    unsent.wire.blocked = true;
    unsent.run("connect \n < S. 0 ack=1 \n state SynSent \n count drops.bad_ack 1");

    let mut repeating = Trace::new(plain()).run("connect \n > S 0");
    repeating.wire.blocked = true;
    repeating.run("+1000ms count tcp.rto 1 \n < S. 0 ack=1 \n state Established");
}

#[test]
fn the_syn_ack_echoes_the_newest_timestamp_of_the_syns() {
    Trace::new(plain()).run(
        "< S 0 ts=5,0
         > S. 0 ack=1 echo=5
         < S 0 ts=9,0
         > S. 0 ack=1 echo=9
         < S 0 ts=7,0
         > S. 0 ack=1 echo=9",
    );
}

#[test]
fn a_reset_from_syn_received_follows_the_syn_even_if_the_peer_offered_no_window() {
    Trace::new(plain()).run("< S 0 win=0 \n > S. 0 ack=1 \n abort \n > R. 1 ack=1");
}
