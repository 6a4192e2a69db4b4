//! Transfers across 2^31 and 2^32 in sequence space, with loss at the crossing.

use super::trace::{Trace, plain, segments};

fn across(boundary: u32, before: u32) {
    let mut trace = Trace::new(plain());
    trace.isn = (boundary.wrapping_sub(before), boundary.wrapping_sub(before));
    trace
        .run("connect \n > S 0 \n +100ms < S. 0 ack=1 mss=1000 sackok \n > . 1 ack=1")
        .run(&format!("send 6000 \n {}", segments(0, 6)))
        .run(
            "+100ms < . 1 ack=1001 sack=2001:6001
                    > . 1001:2001 ack=1
             +100ms < . 2001:3001 ack=6001
                    > . 6001 ack=1 sack=2001:3001
                    < . 1:2501 ack=6001
                    > . 6001 ack=3001 sack=2001:2501
                    < . 1:1001 ack=6001
                    > . 6001 ack=3001 sack=1:1001
                    < R 1
             received 3000
             close
                    > F. 6001 ack=3001
                    < F. 3001 ack=6002
                    > . 6002 ack=3002
             count bytes.tx 6000
             ended Finished",
        );
}

/// The crossing falls on the SYN, at and inside a lost segment, inside a SACK block, and on each FIN.
const PLACES: [u32; 8] = [0, 1, 1001, 1500, 2400, 3001, 6001, 6002];

#[test]
fn a_transfer_crosses_2_to_the_31() {
    PLACES.into_iter().for_each(|before| across(1 << 31, before));
}

#[test]
fn a_transfer_crosses_2_to_the_32() {
    PLACES.into_iter().for_each(|before| across(0, before));
}
