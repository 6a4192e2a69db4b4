//! The segment that goes Not-ECT while ACKs could hide a path that marks everything.

use super::trace::{Trace, plain, segments};
use crate::{Config, EcnMode};

#[test]
fn a_canary_is_sent_only_to_a_peer_whose_options_are_missing_or_of_no_use() {
    for (first, later, ip) in
        [("e0,ce=1,0", "e0,ce=8001,0", "ect0"), ("", "", "not"), ("e0,ce=0,0", "e0,ce=0,0", "not")]
    {
        Trace::open(Config { ecn: EcnMode::Accurate, ..plain() }, &format!("ace=010 {first}"))
            .run(&format!("< . 1 ack=1 ace=101 \n send 9000 \n {}", segments(0, 9)))
            .run(&format!("+100ms < . 1 ack=8001 ace=101 {later}"))
            .run(&format!("send 10 \n > . 9001:9011 ack=1 ip={ip}"));
    }
}
