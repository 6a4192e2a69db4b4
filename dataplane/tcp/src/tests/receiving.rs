//! The receiver: acknowledgments, reassembly, SACK, the window and timestamps.

use super::trace::{Trace, plain};
use crate::{Config, Pools};

fn established() -> Trace {
    Trace::open(plain(), "sackok")
}

#[test]
fn a_lone_segment_is_acknowledged_after_the_delay_and_every_second_at_once() {
    established().run(
        "      < . 1:1001 ack=1
         +40ms > . 1 ack=1001
               < . 1001:2001 ack=1
               < . 2001:3001 ack=1
               > . 1 ack=3001",
    );
}

#[test]
fn other_segments_do_not_put_a_delayed_ack_off() {
    established().run("< . 1:11 ack=1 \n +30ms < . 11 ack=1 \n +10ms > . 1 ack=11");
}

#[test]
fn one_ack_covers_a_burst_and_rides_on_the_reply() {
    established().run("<< . 1:101 ack=1 \n << . 101:201 ack=1 \n << . 201:301 ack=1 \n send 5 \n > . 1:6 ack=301 psh");
}

#[test]
fn acks_are_prompt_after_a_loss_until_the_connection_answers_with_data() {
    established().run(
        "      < . 11:21 ack=1
               > . 1 ack=1 sack=11:21
               < . 1:11 ack=1
               > . 1 ack=21
               < . 21:31 ack=1
               > . 1 ack=31
               send 5
               > . 1:6 ack=31 psh
               < . 31:41 ack=6
         +40ms > . 6 ack=41",
    );
}

#[test]
fn sack_blocks_come_newest_first() {
    established().run(
        "< . 1001:1501 ack=1
         > . 1 ack=1 sack=1001:1501
         < . 3001:3501 ack=1
         > . 1 ack=1 sack=3001:3501,1001:1501
         < . 2001:2501 ack=1
         > . 1 ack=1 sack=2001:2501,3001:3501,1001:1501
         < . 1501:2001 ack=1
         > . 1 ack=1 sack=1001:2501,3001:3501
         < . 1:1001 ack=1
         > . 1 ack=2501 sack=3001:3501
         received 2500",
    );
}

#[test]
fn without_sack_each_early_segment_of_a_burst_gets_its_own_duplicate_ack() {
    Trace::open(plain(), "").run(
        "<< . 101:201 ack=1
         << . 201:301 ack=1
         << . 301:401 ack=1
         flush
         > . 1 ack=1
         > . 1 ack=1
         > . 1 ack=1",
    );
}

#[test]
fn rfc_2883_example_2_reports_an_old_duplicate_before_the_blocks() {
    established().run(
        "<< . 1:3000 ack=1
         << . 3000:3500 ack=1
         < . 3500:4000 ack=1
         > . 1 ack=4000
         < . 4500:5000 ack=1
         > . 1 ack=4000 sack=4500:5000
         < . 3000:3500 ack=1
         > . 1 ack=4000 sack=3000:3500,4500:5000",
    );
}

#[test]
fn rfc_2883_example_3_reports_a_duplicate_and_then_its_block_once() {
    established().run(
        "< . 4500:5500 ack=1
         > . 1 ack=1 sack=4500:5500
         < . 5000:5500 ack=1
         > . 1 ack=1 sack=5000:5500,4500:5500
         < . 5500:6000 ack=1
         > . 1 ack=1 sack=4500:6000",
    );
}

#[test]
fn rfc_2883_example_5_reports_the_first_of_two_duplicate_parts() {
    established().run(
        "<< . 1:1000 ack=1
         < . 3000:3500 ack=1
         > . 1 ack=1000 sack=3000:3500
         < . 1000:1500 ack=1
         > . 1 ack=1500 sack=3000:3500
         < . 2000:2500 ack=1
         > . 1 ack=1500 sack=2000:2500,3000:3500
         < . 1000:2500 ack=1
         > . 1 ack=2500 sack=1000:1500,3000:3500
         received 2499",
    );
}

#[test]
fn fin_ahead_of_a_hole_waits_for_the_data() {
    established().run(
        "< F. 101:201 ack=1
         > . 1 ack=1 sack=101:202
         state Established
         < . 1:101 ack=1
         > . 1 ack=202
         state CloseWait
         received 200",
    );
}

#[test]
fn data_past_a_fin_is_never_delivered() {
    established().run("< F. 101 ack=1 \n > . 1 ack=1 sack=101:102 \n < . 1:301 ack=1 \n > . 1 ack=102 \n received 100");
}

#[test]
fn unread_data_closes_the_window_and_reading_opens_it() {
    Trace::open(Config { receive_buffer: 3000, ..plain() }, "").run(
        "stall
         << . 1:1001 ack=1
         < . 1001:2001 ack=1
         > . 1 ack=2001 win=1000
         < . 2001:3501 ack=1       # only what fits is taken
         > . 1 ack=3001 win=0
         < . 3001:3002 ack=1       # a probe
         > . 1 ack=3001 win=0
         read
         > . 1 ack=3001 win=3000
         received 3000",
    );
}

#[test]
fn a_shut_window_still_takes_acks_and_a_fin() {
    Trace::open(Config { receive_buffer: 1000, ..plain() }, "").run(
        "stall
         < . 1:1001 ack=1
         send 10
         > . 1:11 ack=1001 win=0
         < F. 1001 ack=11
         > . 11 ack=1002
         count bytes.tx 10",
    );
}

#[test]
fn the_window_is_scaled_only_after_the_syn() {
    Trace::new(plain()).run(
        "< S 0 ws=3 \n > S. 0 ack=1 win=65535 \n < . 1 ack=1 \n send 1 \n > . 1:2 ack=1 win=256",
    );
}

#[test]
fn data_with_no_buffer_is_not_acknowledged() {
    let mut trace = established();
    trace.pools = Pools::new(0);
    trace.run("stall \n < . 1:1001 ack=1 \n +40ms > . 1 ack=1 \n count drops.no_buffer 1 \n read \n < . 1:1001 ack=1 \n received 1000");
}

#[test]
fn a_delayed_ack_echoes_the_earliest_timestamp_and_a_filled_hole_the_latest() {
    Trace::open(plain(), "ts=1,0").run(
        "< . 1:101 ack=1 ts=2,0
         < . 101:201 ack=1 ts=3,0
         > . 1 ack=201 echo=2
         < . 301:401 ack=1 ts=5,0
         > . 1 ack=201 echo=2
         < . 201:301 ack=1 ts=6,0
         > . 1 ack=401 echo=6",
    );
}

#[test]
fn paws_refuses_an_old_timestamp_until_24_days_have_passed() {
    Trace::open(plain(), "ts=100,0").run(
        "< . 1:101 ack=1 ts=99,0
         > . 1 ack=1
         count drops.paws 1
         +2073600001ms < . 1:101 ack=1 ts=99,0
         > . 1 ack=101 echo=99",
    );
}

#[test]
fn a_peer_may_stop_sending_timestamps() {
    Trace::open(plain(), "ts=100,0").run("< . 1:101 ack=1 \n received 100");
}

#[test]
fn urgent_data_is_announced_and_stays_in_the_stream() {
    let mut trace = established().run("stall \n < U. 1:101 ack=1 urg=150");
    assert_eq!(trace.user.events, ["established", "urgent"]);
    assert_eq!(trace.with(|tcp, _, _, _| tcp.urgent_remaining()), 150);
    trace = trace.run("read \n received 100");
    assert_eq!(trace.with(|tcp, _, _, _| tcp.urgent_remaining()), 50);
}
