//! The edges of the AccECN decoder (RFC 9768 §3.2.2.5.2, Appendix A). Packets have 1,000 bytes.

use crate::ecn::{Decoded, Decoder, Delivery};

/// A decoder, and the receiver's true count of marks.
#[derive(Clone, Default)]
struct Pair(Decoder, u32);

impl Pair {
    /// An ACK for `packets`, of which `marked` were, perhaps with an option that has this ECEB.
    fn ack(&mut self, packets: u32, marked: u32, ce_bytes: Option<u32>) -> Decoded {
        self.1 += marked;
        let delivery = Delivery { bytes: u64::from(packets) * 1000, packets };
        self.0.decode(((5 + self.1) % 8) as u8, ce_bytes, delivery, 1000)
    }

    /// The marks that it would read into an ACK of 2^15 packets that moves ACE by one.
    fn belief(&self) -> u32 {
        self.clone().ack(1 << 15, 1, None).packets
    }
}

#[test]
fn only_a_whole_number_of_wraps_can_hide_full_marking() {
    let hides = |packets| Delivery { bytes: 0, packets }.could_hide_all_marks();
    assert_eq!([0, 7, 8, 9, 16].map(hides), [false, false, true, false, true]);
}

#[test]
fn an_ack_is_ambiguous_if_it_has_no_option_and_room_for_a_wrap() {
    for (packets, marked, option, ambiguous) in [
        (7, 0, None, false),
        (8, 0, None, true),
        (8, 0, Some(0), false),
        (8, 1, None, false),
        (9, 1, None, true),
    ] {
        assert_eq!(Pair::default().ack(packets, marked, option).ambiguous, ambiguous);
    }
}

#[test]
fn the_marking_rate_averages_over_64_packets_and_no_ack_weighs_more_than_half() {
    let mut pair = Pair::default();
    // 1/4 at a weight of 4/64, then 3/4 at 4/64, then 1/2 at 32/64; each to the nearest wrap.
    for (packets, marked, option, belief) in
        [(4, 1, 1000, 512), (4, 3, 4000, 2016), (64, 32, 36_000, 9200), (0, 1, 36_000, 9200)]
    {
        pair.ack(packets, marked, Some(option));
        assert_eq!(pair.belief(), belief + 1);
    }
}

#[test]
fn four_marks_are_a_surprise_where_none_is_expected_and_seven_are_not_where_one_is() {
    assert_eq!([3, 4].map(|marked| Pair::default().ack(22, marked, None).packets), [3, 20]);
    let mut pair = Pair::default();
    pair.ack(4, 1, None);
    assert_eq!(pair.ack(64, 7, None).packets, 7);
}

#[test]
fn a_surprise_is_taken_for_full_marking_only_if_a_long_ack_fits_that() {
    for (packets, marked, is_full) in [(8, 7, true), (12, 4, true), (7, 7, false), (14, 4, false)] {
        let mut pair = Pair::default();
        pair.ack(packets, marked, None);
        assert_eq!(pair.belief() > 30_000, is_full, "{marked} of {packets}");
    }
}

#[test]
fn only_three_long_acks_in_a_row_with_a_still_ace_end_the_belief_in_marking() {
    for (acks, ends) in [
        (&[(8, 0), (8, 0), (8, 0)][..], true),
        (&[(8, 0), (8, 0), (8, 1), (8, 0)], false),
        (&[(7, 0), (7, 0), (7, 0)], false),
    ] {
        let mut pair = Pair::default();
        pair.ack(32, 16, Some(16_000));
        for (packets, marked) in acks {
            pair.ack(*packets, *marked, None);
        }
        assert_eq!(pair.belief() == 1, ends, "{acks:?}");
    }
}

#[test]
fn marked_bytes_pick_the_nearest_count_that_the_ack_has_room_for() {
    let small = Delivery { bytes: 2000, packets: 20 };
    let read = |bytes| Decoder::default().decode(6, Some(bytes), small, 1000).packets;
    assert_eq!([400, 500].map(read), [1, 9]);
    assert_eq!(Pair::default().ack(10, 2, Some(2000)).packets, 2);
    assert_eq!(Pair::default().ack(1, 1, Some(3000)).packets, 1);
}

#[test]
fn a_step_of_half_the_options_range_is_a_step_back_unless_half_as_much_was_delivered() {
    const HALF: u32 = 1 << 23;
    for (step, delivered, is_taken) in
        [(HALF - 1, 1000, true), (HALF, HALF / 2 - 1, false), (HALF, HALF / 2, true)]
    {
        let delivery = Delivery { bytes: delivered.into(), packets: 1 };
        let decoded = Decoder::default().decode(6, Some(step), delivery, 1000);
        assert_eq!(decoded != Decoded::default(), is_taken, "{step} after {delivered}");
    }
}

#[test]
fn an_option_is_inconsistent_only_if_nothing_else_explains_its_bytes() {
    let after = |first, second| {
        let mut pair = Pair::default();
        assert!(!pair.ack(1, 1, first).inconsistent);
        pair.ack(1, 0, Some(second)).inconsistent
    };
    assert!(after(Some(1000), 1001));
    assert!(!after(Some(1000), 1000));
    assert!(!after(None, 1001), "the estimate may have been short");
}
