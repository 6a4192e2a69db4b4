//! Transfers through middleboxes that strip options, rewrite sequence numbers and resegment.

use tidemark_apps::Counter;
use tidemark_sim::{Direction, Link, Loss, Merge, Shift, Strip};
use tidemark_stack::tcp::Congestion;
use tidemark_stack::{Count, Span};

use crate::experiments::{Bulk, at, bulk, flow, path};

const BYTES: u64 = 1_000_000;

/// Checks that a transfer arrives intact and ends, with 1% loss and `meddle` applied each way.
fn transfer(meddle: impl Fn(&mut Link)) -> Bulk {
    let mut path = path(Some(50), 20);
    path.forward.loss = Loss::Periodic(100);
    meddle(&mut path.forward);
    meddle(&mut path.reverse);
    let mut sim = bulk(&path, &[flow(Congestion::Cubic, |_| {})], Some(BYTES));
    sim.run_until(at(60_000));
    let served = sim.server(0).app().counters();
    assert_eq!((served[Counter::BytesVerified], served[Counter::IntegrityErrors]), (BYTES, 0));
    assert!(sim.client(0).app().is_done());
    sim
}

#[test]
fn a_connection_does_without_any_option_that_is_stripped() {
    for (kinds, unknown) in
        [(vec![2], false), (vec![3], false), (vec![4], false), (vec![8], false), (vec![], true)]
    {
        let sim = transfer(|link| link.strip = Some(Strip { kinds: kinds.clone(), unknown }));
        assert!(sim.report(Direction::Forward).tally.stripped > 0);
        assert_eq!(sim.client(0).stats()[Count::OptionAbsent], u64::from(unknown));
    }
}

#[test]
fn rewritten_sequence_numbers_go_unnoticed_unless_sack_blocks_are_forgotten() {
    for sack in [true, false] {
        let sim = transfer(|link| link.shift = Some(Shift { by: 0x9000_0001, sack }));
        let stats = sim.client(0).stats();
        assert_eq!([stats[Count::BadSacks] == 0, stats[Count::Rto] == 0], [sack; 2]);
    }
}

#[test]
fn split_and_merged_segments_carry_the_same_stream() {
    let merge = Some(Merge { size: 4000, hold: Span::from_millis(1) });
    for (split, merge) in [(Some(500), None), (None, merge), (Some(500), merge)] {
        let sim = transfer(|link| (link.split, link.merge) = (split, merge));
        let tally = sim.report(Direction::Forward).tally;
        assert_eq!((tally.split > 100, tally.merged > 100), (split.is_some(), merge.is_some()));
        assert!(tally.lost > 0);
    }
}
