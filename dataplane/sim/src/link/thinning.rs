//! ACK thinning, as cable modems and Wi-Fi links do it. To a sender it looks like a receiver that
//! merges segments.

use std::collections::{BTreeMap, VecDeque};

use tidemark_stack::Instant;
use tidemark_stack::wire::tcp::Flags;

use crate::packet::Packet;
use crate::{Tally, Thinning};

/// A flow, and the ports of one of its connections.
type Key = (u32, (u16, u16));

struct Connection {
    /// The acknowledgment number that passed last.
    passed: u32,
    /// The ACK being withheld, and when it must go.
    held: Option<(Instant, Packet)>,
}

pub(super) struct Thinner {
    rule: Thinning,
    connections: BTreeMap<Key, Connection>,
    /// In order of time. An entry whose ACK has gone meanwhile is skipped.
    deadlines: VecDeque<(Instant, Key)>,
}

impl Thinner {
    pub fn new(rule: Thinning) -> Thinner {
        Thinner { rule, connections: BTreeMap::new(), deadlines: VecDeque::new() }
    }

    /// Returns the packet unless it is withheld. `mss` is the size of the peer's full segments.
    /// Only an ACK that advances, and says nothing else, is ever withheld.
    pub fn offer(
        &mut self,
        now: Instant,
        packet: Packet,
        mss: u64,
        tally: &mut Tally,
    ) -> Option<Packet> {
        let Some(segment) = packet.segment() else { return Some(packet) };
        let (flags, ack) = (segment.header.flags, segment.header.ack);
        let is_plain = segment.sequence_len() == 0 && !segment.options.has_sack();
        let key = (packet.flow, packet.ports());
        if flags.has(Flags::SYN | Flags::FIN | Flags::RST) {
            let held = self.connections.remove(&key).and_then(|connection| connection.held);
            tally.thinned += u64::from(held.is_some());
            return Some(packet);
        }
        let connection =
            self.connections.entry(key).or_insert(Connection { passed: ack, held: None });
        let deadline = connection.held.take().map(|(deadline, _)| deadline);
        tally.thinned += u64::from(deadline.is_some());
        let covered = u64::from(ack.wrapping_sub(connection.passed));
        if !is_plain || covered == 0 || covered > u64::from(self.rule.segments - 1) * mss {
            connection.passed = ack;
            return Some(packet);
        }
        let deadline = deadline.unwrap_or_else(|| {
            self.deadlines.push_back((now + self.rule.hold, key));
            now + self.rule.hold
        });
        connection.held = Some((deadline, packet));
        None
    }

    pub fn wake_at(&self) -> Instant {
        self.deadlines.front().map_or(Instant::NEVER, |(deadline, _)| *deadline)
    }

    /// The next ACK that has been withheld for as long as it may be.
    pub fn release(&mut self, now: Instant) -> Option<Packet> {
        while self.wake_at() <= now {
            let (_, key) = self.deadlines.pop_front()?;
            if let Some(connection) = self.connections.get_mut(&key)
                && let Some((_, packet)) = connection.held.take_if(|(deadline, _)| *deadline <= now)
            {
                connection.passed = packet.segment().map_or(0, |segment| segment.header.ack);
                return Some(packet);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use tidemark_stack::Span;
    use tidemark_stack::wire::ip::Ecn;

    use super::*;
    use crate::packet::sample::{V4, build, label};

    const HOLD: Span = Span::from_millis(5);

    fn ack(number: u32) -> Packet {
        build(V4, Ecn::NotEct, (Flags::ACK, number), |_| {})
    }

    fn passed(packets: impl IntoIterator<Item = Packet>) -> (Vec<u32>, Thinner, u64) {
        let mut thinner = Thinner::new(Thinning { segments: 8, hold: HOLD });
        let mut tally = Tally::default();
        let offer = |packet| thinner.offer(Instant::ZERO, packet, 100, &mut tally);
        let labels = packets.into_iter().filter_map(offer).map(|packet| label(&packet)).collect();
        (labels, thinner, tally.thinned)
    }

    #[test]
    fn one_ack_passes_for_each_n_segments_and_the_last_after_the_hold() {
        let (labels, mut thinner, thinned) = passed((0..=10).map(|pair| ack(pair * 200)));
        assert_eq!((labels, thinned), (vec![0, 800, 1600], 7));
        assert!(thinner.release(Instant::ZERO + HOLD / 2).is_none());
        assert_eq!(thinner.release(Instant::ZERO + HOLD).as_ref().map(label), Some(2000));
        assert!(thinner.release(Instant::ZERO + HOLD).is_none());
        assert_eq!(thinner.wake_at(), Instant::NEVER);
    }

    #[test]
    fn duplicates_sacks_data_and_fins_are_never_withheld() {
        let sack = build(V4, Ecn::NotEct, (Flags::ACK, 1), |writer| writer.sack(&[(5, 6)]));
        let data = build(V4, Ecn::NotEct, (Flags::ACK, 2), |writer| writer.data(b"x"));
        let fin = build(V4, Ecn::NotEct, (Flags::ACK | Flags::FIN, 3), |_| {});
        assert_eq!(passed([ack(0), ack(0), sack, data, fin]).0, [0, 0, 1, 2, 3]);
    }
}
