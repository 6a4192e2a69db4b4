//! RFC 3168, ABE (RFC 8511) and DCTCP's own feedback (RFC 8257). `ace` shows AE, CWR and ECE.

use super::trace::{Trace, plain, segments};
use crate::{Config, Congestion, EcnMode};

fn open(congestion: Congestion, abe: bool) -> Trace {
    Trace::open(Config { ecn: EcnMode::Classic, congestion, abe, ..plain() }, "sackok ace=001")
}

#[test]
fn a_classic_client_needs_ece_alone_on_the_syn_ack() {
    for (ace, counter) in [("001", "classic"), ("011", "off"), ("000", "off")] {
        Trace::new(Config { ecn: EcnMode::Classic, ..plain() })
            .run(&format!(
                "connect \n > S 0 ace=011 ip=not \n < S. 0 ack=1 ace={ace} \n > . 1 ack=1 ace=000"
            ))
            .run(&format!("count ecn.connections.{counter} 1"));
    }
}

#[test]
fn only_new_data_is_ecn_capable() {
    open(Congestion::Reno, false).run(
        "send 10
                > . 1:11 ack=1 ip=ect0
         +300ms > . 1:11 ack=1 ip=not
                < . 1:11 ack=11
         +40ms  > . 11 ack=11 ip=not",
    );
}

#[test]
fn ece_is_sent_from_a_mark_until_cwr() {
    open(Congestion::Reno, false).run(
        "      < . 1:11 ack=1 ip=ce
               > . 1 ack=11 ace=001
               < . 11:21 ack=1 ip=ect0
         +40ms > . 1 ack=21 ace=001
               < . 21:31 ack=1 ip=ce ace=010      # CWR first, then the new mark
               > . 1 ack=31 ace=001
               < . 31:41 ack=1 ip=ect0 ace=010
               > . 1 ack=41 ace=000",
    );
}

#[test]
fn ece_reduces_once_a_window_and_cwr_goes_out_once() {
    open(Congestion::Reno, false).run(&format!("send 10000 \n {}", segments(0, 10))).run(
        "+100ms < . 1 ack=1001 ace=001
         cwnd 5000
                < . 1 ack=10001 ace=001
         cwnd 5000
         send 2000
                > . 10001:11001 ack=1 ace=010
                > . 11001:12001 ack=1 ace=000
         +100ms < . 1 ack=11001 ace=001
         cwnd 2500",
    );
}

#[test]
fn abe_backs_off_less_but_only_in_congestion_avoidance() {
    for (congestion, first, second) in
        [(Congestion::Reno, 5000, 4000), (Congestion::Cubic, 7000, 5950)]
    {
        open(congestion, true).run(&format!(
            "send 10 \n > . 1:11 ack=1 \n +100ms < . 1 ack=11 ace=001 \n cwnd {first}
             send 10 \n > . 11:21 ack=1 \n +100ms < . 1 ack=21 ace=001 \n cwnd {second}"
        ));
    }
}

#[test]
fn a_dctcp_receiver_acknowledges_at_each_change_of_marking() {
    open(Congestion::Dctcp, false).run(
        "<< . 1:11 ack=1 ip=ect0
         << . 11:21 ack=1 ip=ce
         << . 21:31 ack=1 ip=ce
         << . 31:41 ack=1 ip=ect0
         flush
         > . 1 ack=11 ace=000
         > . 1 ack=21 ace=001
         > . 1 ack=31 ace=001
         > . 1 ack=41 ace=000",
    );
}
