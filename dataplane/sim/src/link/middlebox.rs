//! What each faulty middlebox does to a packet.

use tidemark_stack::wire::ip::Ecn;
use tidemark_stack::wire::tcp::Flags;

use crate::packet::{NOP, Packet};
use crate::{Middlebox, Tally};

impl Middlebox {
    /// Returns whether the packet goes on.
    pub(super) fn passes(self, packet: &mut Packet, tally: &mut Tally) -> bool {
        let flags = packet.flags();
        match (self, packet.accecn_option()) {
            (Middlebox::Bleach, _) if packet.ecn() != Ecn::NotEct => {
                packet.set_ecn(Ecn::NotEct);
                tally.bleached += 1;
            }
            (Middlebox::MarkAll, _) => packet.set_ecn(Ecn::Ce),
            (Middlebox::StripOption, Some(option)) => {
                packet.edit_tcp(|segment| segment[option].fill(NOP));
                tally.rewritten += 1;
            }
            (Middlebox::ZeroOption, Some(option)) => {
                packet.edit_tcp(|segment| segment[option][2..].fill(0));
                tally.rewritten += 1;
            }
            (Middlebox::ZeroAce, _) if !flags.has(Flags::SYN) && flags.ace() != 0 => {
                packet.edit_tcp(|segment| {
                    segment[12] &= 0xfe;
                    segment[13] &= 0x3f;
                });
                tally.rewritten += 1;
            }
            (Middlebox::DropOption, Some(_)) => return false,
            (Middlebox::DropEcnSyn, _) => {
                return flags & (Flags::SYN | Flags::ACK) != Flags::SYN || flags.ace() == 0;
            }
            _ => {}
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use tidemark_stack::wire::options::{Order, Timestamps};

    use super::*;
    use crate::packet::sample::{V6, build, data, verified};

    fn with_option(flags: Flags, order: Order) -> Packet {
        build(V6, Ecn::Ect1, (flags, 0), |writer| {
            // 172 inside another option must not be taken for a kind.
            writer.timestamps(Timestamps { value: 0xac08_ac08, echo: 9 });
            writer.accecn(order, 1, 2, Some(3));
        })
    }

    fn through(middlebox: Middlebox, mut packet: Packet) -> Option<Packet> {
        let passes = middlebox.passes(&mut packet, &mut Tally::default());
        assert!(verified(&packet).is_some());
        passes.then_some(packet)
    }

    #[test]
    fn the_ecn_field_is_bleached_or_marked_whatever_it_was() {
        for ecn in (0..4).map(Ecn::from_bits) {
            assert_eq!(through(Middlebox::Bleach, data(ecn, 0)).unwrap().ecn(), Ecn::NotEct);
            assert_eq!(through(Middlebox::MarkAll, data(ecn, 0)).unwrap().ecn(), Ecn::Ce);
        }
    }

    #[test]
    fn either_kind_of_option_is_stripped_zeroed_or_dropped_and_others_are_kept() {
        for order in [Order::Ect0First, Order::Ect1First] {
            let packet = || with_option(Flags::ACK, order);
            let stripped = through(Middlebox::StripOption, packet()).unwrap();
            let options = stripped.segment().unwrap().options;
            assert!(options.accecn.is_none());
            assert_eq!(options.timestamps.unwrap().value, 0xac08_ac08);

            let zeroed = through(Middlebox::ZeroOption, packet()).unwrap();
            let option = zeroed.segment().unwrap().options.accecn.unwrap();
            assert_eq!([option.ect0(), option.ce(), option.ect1()], [Some(0); 3]);

            assert!(through(Middlebox::DropOption, packet()).is_none());
            assert!(through(Middlebox::DropOption, stripped).is_some());
        }
    }

    #[test]
    fn ace_is_zeroed_after_the_syns_and_only_an_ecn_syn_is_dropped() {
        let flags = |middlebox, flags| {
            through(middlebox, with_option(flags, Order::Ect0First)).map(|packet| packet.flags())
        };
        let (ace, syn_ack) = (Flags::from_ace(7), Flags::SYN | Flags::ACK);
        assert_eq!(flags(Middlebox::ZeroAce, Flags::ACK | ace), Some(Flags::ACK));
        assert_eq!(flags(Middlebox::ZeroAce, syn_ack | ace), Some(syn_ack | ace));
        assert_eq!(flags(Middlebox::DropEcnSyn, Flags::SYN | ace), None);
        assert_eq!(flags(Middlebox::DropEcnSyn, Flags::SYN), Some(Flags::SYN));
        assert_eq!(flags(Middlebox::DropEcnSyn, syn_ack | ace), Some(syn_ack | ace));
    }
}
