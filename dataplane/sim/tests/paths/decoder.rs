//! The marks that a sender reads from stretch ACKs, against those that the path made.

use tidemark_stack::tcp::Congestion::{Cubic, Prague};

use crate::experiments::*;

const STRETCHES: [u32; 5] = [1, 2, 8, 16, 64];
const MARKING: [f64; 5] = [0.0, 0.01, 0.1, 0.5, 1.0];

#[test]
fn with_options_the_count_of_packets_and_bytes_is_exact() {
    for stretch in STRETCHES {
        for probability in MARKING {
            let seen = decode(stretch, probability, true);
            assert!((seen.marked as f64 / FLIGHT as f64 - probability).abs() < 0.03);
            assert_eq!((seen.ours, seen.byte_error), (seen.marked, 0), "{stretch}, {probability}");
        }
    }
}

#[test]
fn without_options_acks_of_under_eight_segments_are_exact() {
    for stretch in [1, 2] {
        for probability in MARKING {
            let seen = decode(stretch, probability, false);
            assert_eq!([seen.ours, seen.formula], [seen.marked; 2], "{stretch}, {probability}");
        }
    }
}

#[test]
fn without_options_light_marking_is_not_mistaken_for_a_wrap_as_the_formula_does() {
    for stretch in [8, 16, 64] {
        for probability in [0.0, 0.01] {
            let seen = decode(stretch, probability, false);
            assert_eq!(seen.ours, seen.marked, "{stretch}, {probability}");
            assert!(seen.formula > FLIGHT * 3 / 4, "{stretch}, {probability}: {seen:?}");
        }
    }
}

#[test]
fn without_options_a_path_that_never_marks_keeps_its_throughput() {
    for stretch in [8, 16, 64] {
        let share = clean_path_share(Cubic, stretch);
        assert!(share >= 0.95, "{stretch}: {share}");
    }
}

#[test]
fn without_options_a_step_to_full_marking_is_answered_within_two_round_trips() {
    for (congestion, stretch) in
        [(Cubic, 2), (Cubic, 8), (Cubic, 16), (Cubic, 64), (Prague, 8), (Prague, 64)]
    {
        let (rtts, share) = worst_step_response(congestion, stretch);
        assert!(rtts <= 2.0 && share > 0.5, "{congestion:?}, {stretch}: {rtts}, {share}");
    }
}
