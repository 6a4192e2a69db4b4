//! The next deadline of each flow, kept so that an event costs the logarithm of the number of flows.

use tidemark_stack::Instant;

/// A tournament tree. Unlike a heap, it finds the flows that are due in the order of their indices,
/// which is the order that they act in at one moment.
pub(crate) struct Agenda {
    /// Node `n` holds the earlier of nodes `2n` and `2n + 1`. The second half is the flows' own
    /// deadlines, and node 0 is not used.
    nodes: Vec<Instant>,
}

impl Default for Agenda {
    fn default() -> Agenda {
        Agenda { nodes: vec![Instant::NEVER; 2] }
    }
}

impl Agenda {
    fn leaves(&self) -> usize {
        self.nodes.len() / 2
    }

    pub fn set(&mut self, flow: usize, deadline: Instant) {
        if flow >= self.leaves() {
            self.grow((flow + 1).next_power_of_two());
        }
        let mut node = self.leaves() + flow;
        self.nodes[node] = deadline;
        while node > 1 {
            self.nodes[node / 2] = self.nodes[node].min(self.nodes[node ^ 1]);
            node /= 2;
        }
    }

    fn grow(&mut self, leaves: usize) {
        let old = std::mem::replace(&mut self.nodes, vec![Instant::NEVER; 2 * leaves]);
        for (flow, deadline) in old[old.len() / 2..].iter().enumerate() {
            self.set(flow, *deadline);
        }
    }

    /// The earliest deadline of all.
    pub fn earliest(&self) -> Instant {
        self.nodes[1]
    }

    /// The lowest flow, from `from` on, whose deadline is `now` or before.
    pub fn first_due(&self, from: usize, now: Instant) -> Option<usize> {
        if from >= self.leaves() || self.earliest() > now {
            return None;
        }
        let mut node = self.leaves() + from;
        while self.nodes[node] > now {
            // Go on with the largest subtree that starts just to the right of this one.
            node += 1;
            if node.is_power_of_two() {
                return None;
            }
            node >>= node.trailing_zeros();
        }
        while node < self.leaves() {
            node = 2 * node + usize::from(self.nodes[2 * node] > now);
        }
        Some(node - self.leaves())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_answers_as_a_scan_of_every_flow_would() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut agenda, mut deadlines) = (Agenda::default(), [Instant::NEVER; 70]);
        for step in 0..7000 {
            let (flow, deadline) = (rng.usize(..=step / 100), Instant::from_nanos(rng.u64(..50)));
            agenda.set(flow, deadline);
            deadlines[flow] = deadline;
            assert_eq!(Some(&agenda.earliest()), deadlines.iter().min());
            let (from, now) = (rng.usize(..=70), Instant::from_nanos(rng.u64(..20)));
            assert_eq!(agenda.first_due(from, now), (from..70).find(|at| deadlines[*at] <= now));
        }
    }
}
