//! The steps of RFC 8985 §6 one at a time. Times are in milliseconds, and min_RTT and SRTT are 100.

use super::trace::{Trace, plain, segments};
use crate::recovery::rack::{Evidence, Rack, Recovering};
use crate::recovery::rto::Rtt;
use crate::recovery::scoreboard::{Attempt, Scoreboard, Sent};
use crate::seq::{Block, Seq};
use crate::{Instant, Span};

fn at(millis: u64) -> Instant {
    Instant::ZERO + Span::from_millis(millis)
}

/// The one byte that is sent at a time.
fn byte(sent: u32) -> Block {
    let start = Seq::initial(0) + u64::from(sent);
    Block { start, end: start + 1 }
}

struct Sender(Rack, Rtt);

impl Sender {
    fn new(reordering_seen: bool) -> Sender {
        let (mut rtt, sample) = (Rtt::UNKNOWN, Span::from_millis(100));
        rtt.sample(at(0), sample, sample);
        Sender(Rack::new(&rtt, reordering_seen), rtt)
    }

    fn deliver(&mut self, sent: u32, now: u64, attempt: Attempt) {
        let (sent, mut evidence) =
            (Sent { range: byte(sent), at: at(sent.into()), attempt }, Evidence::default());
        self.0.weigh(&mut evidence, &sent, at(now), None, &self.1);
        self.0.update(&evidence, at(now));
    }

    /// When the byte sent at time zero will count as lost.
    fn lost_at(&self) -> Instant {
        let mut board = Scoreboard::default();
        board.push(byte(0), 1, at(0));
        self.0.detect_loss(&mut board, at(0), &self.1, Recovering::No).check_at
    }
}

#[test]
fn a_retransmission_that_is_acknowledged_within_min_rtt_proves_nothing() {
    for (rtt, lost_at) in [(99, Instant::NEVER), (100, at(125)), (101, at(126))] {
        let mut sender = Sender::new(false);
        sender.deliver(10, 10 + rtt, Attempt::Again);
        assert_eq!(sender.lost_at(), lost_at);
    }
}

#[test]
fn a_segment_that_is_delivered_twice_is_neither_reordered_nor_behind_itself() {
    let mut sender = Sender::new(false);
    (0..2).for_each(|_| sender.deliver(0, 100, Attempt::First));
    assert!(!sender.0.reordering_seen());
    assert_eq!(sender.lost_at(), Instant::NEVER);
}

#[test]
fn where_there_is_reordering_the_longest_rtt_of_the_last_round_or_two_counts() {
    let (mut reordering, mut orderly) = (Sender::new(true), Sender::new(false));
    for (sent, rtt, longest) in [
        (10, 200, 200),
        (150, 100, 200),
        (310, 100, 200),
        (409, 100, 200),
        (410, 100, 100),
        (420, 300, 300),
        // After a silence of a whole round, the past is forgotten.
        (1020, 100, 100),
    ] {
        for (sender, wait) in [(&mut reordering, longest), (&mut orderly, rtt)] {
            sender.deliver(sent, u64::from(sent) + rtt, Attempt::First);
            assert_eq!(sender.lost_at(), at(wait + 25), "sent at {sent}");
        }
    }
    // A late segment's own RTT is not remembered, nor that of one delivered again.
    for (sent, now) in [(5, 1200), (1020, 1205), (1110, 1210)] {
        reordering.deliver(sent, now, Attempt::First);
    }
    assert_eq!(reordering.lost_at(), at(125));
}

#[test]
fn a_widened_reordering_window_lasts_for_16_recoveries() {
    let mut sender = Sender::new(false);
    sender.deliver(10, 110, Attempt::First);
    sender.0.on_dsack(byte(0).start, byte(10).end);
    (0..15).for_each(|_| sender.0.on_recovery_end());
    assert_eq!(sender.lost_at(), at(150));
    sender.0.on_recovery_end();
    assert_eq!(sender.lost_at(), at(125));
}

#[test]
fn a_timeout_spares_what_is_still_within_its_rtt_and_reordering_window() {
    let (sender, mut board) = (Sender::new(true), Scoreboard::default());
    (0..3).for_each(|sent| board.push(byte(sent), 1, at(sent.into())));
    sender.0.mark_losses_on_rto(&mut board, at(126), &sender.1, byte(0).start);
    assert_eq!(board.lost_bytes(), 2);
}

#[test]
fn whether_the_path_reorders_is_remembered_through_an_idle_time() {
    for (early, wait) in [("", ""), ("< . 1 ack=1 sack=1001:2001", "+25ms")] {
        Trace::open(plain(), "sackok")
            .run(&format!("send 2000 \n {} +100ms {early} \n < . 1 ack=2001", segments(0, 2)))
            .run(&format!("+5000ms send 4000 \n {}", segments(2, 6)))
            .run(&format!("+100ms < . 1 ack=2001 sack=3001:6001 \n {wait} > . 2001:3001 ack=1"));
    }
}
