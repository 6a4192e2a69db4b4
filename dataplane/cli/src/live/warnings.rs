//! Warnings of a path that tampers with EDO, which its draft asks to be logged at a limited rate.

use tidemark_tcp::{Discard, Span, Stats};

const LEAST_GAP: Span = Span::from_secs(10);
const SIGNS: [(Discard, &str); 3] = [
    (Discard::EdoMissing, "lacked the EDO option"),
    (Discard::EdoHeaderLength, "had an impossible EDO header length"),
    (Discard::EdoSegmentLength, "had been split or merged"),
];

#[derive(Default)]
pub struct Warnings {
    untold: [u64; SIGNS.len()],
    quiet_for: Span,
}

impl Warnings {
    /// Takes what was counted in an interval of this length, and returns a warning if one is due.
    pub fn observe(&mut self, stats: &Stats, length: Span) -> Option<String> {
        for (untold, (why, _)) in self.untold.iter_mut().zip(SIGNS) {
            *untold += stats[why];
        }
        self.quiet_for = self.quiet_for - length;
        if self.quiet_for > Span::ZERO || self.untold == [0; _] {
            return None;
        }
        self.quiet_for = LEAST_GAP;
        let seen =
            std::mem::take(&mut self.untold).into_iter().zip(SIGNS).filter(|(count, _)| *count > 0);
        let phrases: Vec<_> = seen.map(|(count, (_, what))| format!("{count} {what}")).collect();
        Some(format!("warning: segments of EDO connections were dropped: {}", phrases.join(", ")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_fault_is_told_at_once_and_then_every_ten_seconds_with_nothing_left_out() {
        let (mut warnings, mut stats) = (Warnings::default(), Stats::default());
        assert_eq!(warnings.observe(&stats, Span::from_secs(1)), None);
        stats.discard(Discard::EdoSegmentLength);
        let told: Vec<_> =
            (0..12).filter_map(|_| warnings.observe(&stats, Span::from_secs(1))).collect();
        let start = "warning: segments of EDO connections were dropped:";
        assert_eq!(told, [1, 10].map(|count| format!("{start} {count} had been split or merged")));
    }
}
