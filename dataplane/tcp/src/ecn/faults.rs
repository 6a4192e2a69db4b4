//! The sender's tests of what the path does to ECN (RFC 9768 §3.2.2.3, §3.2.3.2).

use tidemark_wire::options::AccEcn;

use super::Delivery;
use crate::{Count, Stats};

/// Packets after which the tests of a connection's first data conclude: three or four rounds' worth.
const CHECKED_PACKETS: u8 = 32;

/// Whether the peer's options are of use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum PeerOption {
    #[default]
    Absent,
    Present,
    Zeroed,
}

impl PeerOption {
    /// §3.2.3.2.3 and §3.2.3.2.4, on the first segment that acknowledges our SYN.
    #[inline(always)]
    pub fn test(option: Option<AccEcn>, stats: &mut Stats) -> PeerOption {
        match option {
            None => {
                stats.count(Count::OptionAbsent);
                PeerOption::Absent
            }
            Some(option) if option.ect0() == Some(0) || option.ect1() == Some(0) => {
                stats.count(Count::OptionZeroed);
                PeerOption::Zeroed
            }
            Some(_) => PeerOption::Present,
        }
    }
}

/// What a [`MarkingCheck`] found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Finding {
    /// Every packet was marked, so the marks say nothing about congestion.
    AlwaysMarked,
    /// No packet arrived ECN-capable.
    Bleached,
}

/// Watches the feedback for a connection's first packets.
#[derive(Debug, Default)]
pub(super) struct MarkingCheck {
    delivered: u8,
    /// Zero until an option has counted ECN-capable bytes or a mark is reported, and then one more than
    /// the marks.
    evidence: u8,
}

impl MarkingCheck {
    #[inline]
    pub fn is_running(&self) -> bool {
        self.delivered < CHECKED_PACKETS
    }

    #[inline(always)]
    pub fn observe(&mut self, delivery: Delivery, marked: u32, option: Option<AccEcn>) {
        let add = |count: u8, more: u32| count.saturating_add(more.min(255) as u8);
        self.delivered = add(self.delivered, delivery.packets);
        if marked > 0 {
            self.evidence = add(self.evidence.max(1), marked);
        } else if self.evidence == 0
            && let Some(option) = option
        {
            self.evidence =
                (option.ect0().unwrap_or(0) > 1 || option.ect1().unwrap_or(0) > 1).into();
        }
    }

    /// What it found, once it has ended.
    pub fn finding(&self) -> Option<Finding> {
        match self.evidence.checked_sub(1) {
            None => Some(Finding::Bleached),
            // A few may have been retransmissions, which a marker leaves alone.
            Some(marked) if marked >= self.delivered - self.delivered / 16 => {
                Some(Finding::AlwaysMarked)
            }
            _ => None,
        }
    }
}
