//! Whose fault it is that a load is behind its schedule.
//!
//! The lag is the age of the oldest request that is due. Each rise in it is charged to the
//! generator or to the connections, and a late request is blamed on the one that owes more. A
//! stall thus keeps the blame while its backlog is worked off.

use tidemark_stack::Span;

use crate::Limit;

#[derive(Default)]
pub(super) struct Blame {
    /// The two add up to the lag.
    generator: Span,
    connections: Span,
}

impl Blame {
    /// Notes that the lag has grown to `lag`, because of `cause`.
    #[inline]
    pub(super) fn rise_to(&mut self, lag: Span, cause: Limit) {
        let rise = lag - (self.generator + self.connections);
        match cause {
            Limit::Generator => self.generator = self.generator + rise,
            Limit::Connections => self.connections = self.connections + rise,
        }
    }

    /// Notes that sending has cut the lag to `lag`. The smaller debt is paid first, so that the
    /// short waits between two bursts of a catch-up never add up.
    #[inline]
    pub(super) fn fall_to(&mut self, lag: Span) {
        let (larger, smaller) = match self.culprit() {
            Limit::Generator => (&mut self.generator, &mut self.connections),
            Limit::Connections => (&mut self.connections, &mut self.generator),
        };
        *larger = lag.min(*larger);
        *smaller = (lag - *larger).min(*smaller);
    }

    #[inline]
    pub(super) fn culprit(&self) -> Limit {
        if self.generator > self.connections { Limit::Generator } else { Limit::Connections }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Limit::{Connections, Generator};

    #[test]
    fn a_stall_keeps_the_blame_until_its_backlog_is_gone() {
        for (stalled, other) in [(Generator, Connections), (Connections, Generator)] {
            let mut blame = Blame::default();
            blame.rise_to(Span::from_millis(1000), stalled);
            for lag in (10..1000).rev() {
                blame.rise_to(Span::from_millis(lag + 5), other);
                assert_eq!(blame.culprit(), stalled, "at {lag} ms");
                blame.fall_to(Span::from_millis(lag));
            }
        }
    }

    #[test]
    fn a_lasting_shortage_takes_the_blame_from_an_earlier_stall() {
        let mut blame = Blame::default();
        blame.rise_to(Span::from_millis(100), Generator);
        for lag in 101..=201 {
            assert_eq!(blame.culprit() == Generator, lag <= 200);
            blame.rise_to(Span::from_millis(lag), Connections);
            blame.fall_to(Span::from_millis(lag));
        }
    }
}
