//! Buffers come back from peers that have gone, or that never read.

use super::trace::{Trace, plain};
use crate::{Config, Pools, Span};

#[test]
fn data_beyond_a_hole_is_let_go_when_the_peer_has_been_silent_for_r2() {
    let mut trace = Trace::open(plain(), "sackok")
        .run("< F. 60001:60011 ack=1 \n > . 1 ack=1 sack=60001:60012 \n +299999ms");
    assert_eq!(trace.pools.buffer_bytes(), 65536);
    trace = trace.run("+1ms state Established");
    assert_eq!(trace.pools.buffer_bytes(), 0);
    trace.run("< . 1:11 ack=1 \n > . 1 ack=11 \n received 10");
}

#[test]
fn data_that_was_acknowledged_is_never_let_go() {
    Trace::open(plain(), "sackok").run(
        "stall
         << . 1:11 ack=1
         < F. 21:31 ack=1
         > . 1 ack=11 sack=21:32
         +300000ms read
         received 10
         < . 11:41 ack=1
         > . 1 ack=41
         received 40",
    );
}

#[test]
fn a_window_may_stay_shut_past_r2_only_while_half_the_budget_is_free() {
    for (budget, last) in [(512, "> . 0 ack=1"), (511, "> R. 1 ack=1 \n ended TimedOut")] {
        let config = Config { user_timeout: Span::from_secs(2), ..plain() };
        let mut trace = Trace::open(config, "win=0");
        trace.pools = Pools::new(budget);
        trace.run(&format!(
            "send 256
             +200ms  > . 0 ack=1
                     < . 1 ack=1 win=0
             +600ms  > . 0 ack=1
                     < . 1 ack=1 win=0
             +1200ms {last}"
        ));
    }
}
