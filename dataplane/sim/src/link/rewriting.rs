//! Middleboxes that strip options, rewrite sequence numbers or merge segments.

use tidemark_stack::Instant;
use tidemark_stack::wire::tcp::Flags;

use crate::packet::{ACK_AT, Likeness, NOP, Packet, SEQ_AT, add_to};
use crate::{Merge, Shift, Strip, Tally};

const SACK: u8 = 5;
/// MSS, window scale, SACK permitted, SACK and timestamps.
const WELL_KNOWN: [u8; 5] = [2, 3, 4, SACK, 8];

impl Strip {
    pub(super) fn apply(&self, packet: &mut Packet, tally: &mut Tally) {
        let is_doomed =
            |kind| self.kinds.contains(&kind) || self.unknown && !WELL_KNOWN.contains(&kind);
        let doomed: Vec<_> = packet.options().filter(|(kind, _)| is_doomed(*kind)).collect();
        if !doomed.is_empty() {
            packet.edit_tcp(|segment| doomed.into_iter().for_each(|(_, at)| segment[at].fill(NOP)));
            tally.stripped += 1;
        }
    }
}

impl Shift {
    /// For a packet that goes the way of the shift.
    pub(super) fn apply(self, packet: &mut Packet) {
        packet.edit_tcp(|segment| add_to(&mut segment[SEQ_AT..], self.by));
    }

    /// For a packet that comes back.
    pub(super) fn undo(self, packet: &mut Packet) {
        let ack = packet.flags().has(Flags::ACK).then_some(ACK_AT);
        let blocks = packet.options().find(|(kind, _)| *kind == SACK && self.sack);
        let edges = blocks.into_iter().flat_map(|(_, at)| (at.start + 2..at.end).step_by(4));
        packet.edit_tcp(|segment| {
            edges.chain(ack).for_each(|at| add_to(&mut segment[at..], self.by.wrapping_neg()));
        });
    }
}

/// One flow's segment that waits for the next to join it.
#[derive(Default)]
pub(super) struct Merger(Option<(Instant, Packet)>);

impl Merger {
    /// Returns the packets that go on now, in order.
    pub fn offer(
        &mut self,
        now: Instant,
        rule: Merge,
        packet: Packet,
        tally: &mut Tally,
    ) -> [Option<Packet>; 2] {
        if let Some((_, held)) = &mut self.0
            && held.join(&packet, Likeness::Contiguous, rule.size.into())
        {
            tally.merged += 1;
            return [None, None];
        }
        let earlier = self.0.take().map(|(_, held)| held);
        if packet.payload_len() == 0 {
            return [earlier, Some(packet)];
        }
        self.0 = Some((now + rule.hold, packet));
        [earlier, None]
    }

    pub fn wake_at(&self) -> Instant {
        self.0.as_ref().map_or(Instant::NEVER, |(deadline, _)| *deadline)
    }

    pub fn release(&mut self, now: Instant) -> Option<Packet> {
        self.0.take_if(|(deadline, _)| *deadline <= now).map(|(_, held)| held)
    }
}

#[cfg(test)]
mod tests {
    use tidemark_stack::wire::ip::Ecn;
    use tidemark_stack::wire::options::Timestamps;

    use super::*;
    use crate::packet::sample::{V4, build, verified};

    fn ack() -> Packet {
        build(V4, Ecn::NotEct, (Flags::ACK, 100), |writer| {
            writer.timestamps(Timestamps { value: 1, echo: 2 });
            writer.option_words([0xfd04_0ed0]);
            writer.sack(&[(200, 300), (400, 500)]);
        })
    }

    #[test]
    fn options_are_stripped_by_kind_or_for_being_unknown() {
        for (kinds, unknown, left) in [
            (vec![], false, &[8, 253, 5][..]),
            (vec![8, 5], false, &[253]),
            (vec![], true, &[8, 5]),
            (vec![8], true, &[5]),
        ] {
            let mut packet = ack();
            Strip { kinds, unknown }.apply(&mut packet, &mut Tally::default());
            assert_eq!(packet.options().map(|(kind, _)| kind).collect::<Vec<_>>(), left);
            assert!(verified(&packet).is_some());
        }
    }

    #[test]
    fn a_shift_is_taken_off_the_acknowledgment_and_perhaps_the_sack_blocks() {
        for (sack, blocks) in [(true, [(50, 150), (250, 350)]), (false, [(200, 300), (400, 500)])] {
            let (shift, mut packet) = (Shift { by: 150, sack }, ack());
            shift.apply(&mut packet);
            shift.undo(&mut packet);
            let segment = packet.segment().unwrap();
            assert_eq!((segment.header.seq, segment.header.ack), (150, 50u32.wrapping_neg()));
            assert!(segment.options.sack_blocks().eq(blocks) && verified(&packet).is_some());
        }
    }
}
