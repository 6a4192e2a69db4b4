//! Counts of marks through NICs that cut and merge segments, with our policy and without it.

use tidemark_sim::Hardware::{AceSafe, Legacy};
use tidemark_sim::Nic;

use crate::experiments::{Counted, through_nic};

fn assert_exact(seen: Counted) -> Counted {
    assert!(seen.marked > 100, "{seen:?}");
    assert_eq!([seen.received, seen.fed_back], [seen.marked; 2], "{seen:?}");
    seen
}

#[test]
fn tso_that_clears_cwr_is_used_and_the_counts_stay_exact() {
    for options in [true, false] {
        let [legacy, safe] = [Legacy, AceSafe].map(|tso| {
            assert_exact(through_nic(Nic { tso: Some(tso), ..Nic::default() }, options))
        });
        assert!(legacy.aggregates > 100 && safe.aggregates > legacy.aggregates);
    }
}

#[test]
fn without_the_policy_tso_that_clears_cwr_makes_the_peer_invent_marks() {
    for options in [true, false] {
        let seen = through_nic(Nic { tso: Some(Legacy), lro: None, trusted: true }, options);
        assert!(seen.received == seen.marked && seen.fed_back > seen.marked, "{seen:?}");
    }
}

#[test]
fn lro_is_used_only_if_it_keeps_codepoints_apart_and_the_counts_stay_exact() {
    for options in [true, false] {
        let [legacy, safe] = [Legacy, AceSafe].map(|lro| {
            assert_exact(through_nic(Nic { lro: Some(lro), ..Nic::default() }, options))
        });
        assert!(legacy.merged == 0 && safe.merged > 1000);
    }
}

#[test]
fn without_the_policy_lro_that_merges_codepoints_miscounts_marks() {
    for options in [true, false] {
        let seen = through_nic(Nic { tso: None, lro: Some(Legacy), trusted: true }, options);
        assert!(seen.received != seen.marked && seen.fed_back != seen.marked, "{seen:?}");
    }
}
