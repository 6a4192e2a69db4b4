//! What a sender must remember while it has nothing in flight.

use super::trace::{Trace, plain};
use crate::{Config, EcnMode};

#[test]
fn a_latched_ece_reduces_the_window_once_until_cwr_can_be_sent() {
    let mut trace = Trace::open(Config { ecn: EcnMode::Classic, ..plain() }, "sackok ace=001")
        .run("send 10 \n > . 1:11 ack=1 \n +100ms < . 1 ack=11 ace=001 \n cwnd 5000");
    for n in 1..4 {
        let end = n + 1;
        trace =
            trace.run(&format!("+2000ms < . {n}:{end} ack=11 ace=001 \n +40ms > . 11 ack={end}"));
    }
    trace.run("count ecn.reductions 1 \n send 1 \n > . 11:12 ack=4 ace=010");
}

#[test]
fn no_probe_follows_a_probe_until_there_is_an_rtt_sample_however_long_the_pause() {
    Trace::open(plain(), "sackok").run(
        "send 10
                 > . 1:11 ack=1
         +300ms  > . 1:11 ack=1
         +50ms   < . 1 ack=11
         +300ms  < . 1 ack=11 sack=1:11
         +5000ms send 10
                 > . 11:21 ack=1
         +300ms  > . 11:21 ack=1
         count tcp.tlp 1
         count tcp.rto 1",
    );
}
