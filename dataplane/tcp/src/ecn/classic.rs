//! Feedback by the ECE flag: RFC 3168 §6.1, and DCTCP's variant (RFC 8257 §3.2).

use tidemark_wire::tcp::Flags;

use super::{Delivery, Marks};

/// How the receiver sets ECE.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    /// From a mark until the sender answers with CWR.
    Latched,
    /// Exactly while packets arrive marked.
    Dctcp,
}

bitflags::bitflags! {
    /// The directions in which segments have ECE.
    #[derive(Clone, Copy, Debug, Default)]
    pub(super) struct Echo: u8 {
        const SENDING = 1;
        const RECEIVING = 2;
    }
}

impl Echo {
    /// Whether a packet would change DCTCP.CE. What came before it should then be acknowledged first.
    pub fn would_flip(&self, marked: bool) -> bool {
        self.is_sending() != marked
    }

    /// Returns whether the packet calls for a prompt ACK. One with CWR does, since the sender's window
    /// may now be a single segment.
    pub fn on_packet(&mut self, style: Style, flags: Flags, marked: bool) -> bool {
        let before = self.is_sending();
        self.set(
            Echo::SENDING,
            marked || (style == Style::Latched && before && !flags.has(Flags::CWR)),
        );
        self.is_sending() != before || flags.has(Flags::CWR)
    }

    /// Whether our segments have ECE.
    #[inline(always)]
    pub fn is_sending(&self) -> bool {
        self.contains(Echo::SENDING)
    }

    /// Whether neither a segment with these flags nor the one before it has ECE.
    #[inline]
    pub fn reports_no_marks(&self, flags: Flags) -> bool {
        !self.contains(Echo::RECEIVING) && !flags.has(Flags::ECE)
    }

    pub fn flags(&self) -> Flags {
        if self.is_sending() { Flags::ECE } else { Flags::NONE }
    }

    /// A latched ECE shows only that there was a mark, so a run of them counts as one.
    pub fn on_ack(&mut self, style: Style, flags: Flags, delivery: Delivery) -> Marks {
        let before = self.contains(Echo::RECEIVING);
        self.set(Echo::RECEIVING, flags.has(Flags::ECE));
        match style {
            _ if !flags.has(Flags::ECE) => Marks::default(),
            Style::Latched => {
                Marks { packets: u32::from(!before), congested: true, ..Marks::default() }
            }
            Style::Dctcp => Marks {
                packets: delivery.packets,
                bytes: delivery.bytes,
                congested: true,
                ambiguous: false,
            },
        }
    }
}
