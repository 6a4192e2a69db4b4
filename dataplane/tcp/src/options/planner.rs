//! Decides which options go in a segment once the handshake is over.
//!
//! Timestamps always do, and the segment size allows for them. Then, in order: two SACK blocks, the
//! AccECN option, and further SACK blocks (RFC 9768 §3.2.3.3).

use tidemark_wire::options::sack_len;

use crate::connection::ExtendedLayout;
use crate::recv::reassembly::MAX_SACK_BLOCKS;

/// The options of one segment, beyond timestamps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct OptionPlan {
    pub sack_blocks: usize,
    /// The length of the AccECN option, or zero for none.
    pub accecn_len: usize,
    /// The rest, on a connection that has an extension.
    pub layout: Option<ExtendedLayout>,
}

impl OptionPlan {
    /// As much of this plan as fits in `space` bytes.
    #[inline]
    pub fn within(self, space: usize) -> OptionPlan {
        if self.sack_blocks == 0 {
            return OptionPlan {
                sack_blocks: 0,
                accecn_len: if self.accecn_len <= space { self.accecn_len } else { 0 },
                layout: None,
            };
        }
        let fits = self.accecn_len + sack_len(self.sack_blocks.min(2)) <= space;
        let accecn_len = if fits { self.accecn_len } else { 0 };
        let room = (space - accecn_len).saturating_sub(4) / 8;
        OptionPlan {
            sack_blocks: self.sack_blocks.min(room).min(MAX_SACK_BLOCKS),
            accecn_len,
            layout: None,
        }
    }

    /// The bytes that it takes from a segment's data.
    #[inline]
    pub fn len(self) -> u64 {
        self.layout.map_or((sack_len(self.sack_blocks) + self.accecn_len) as u64, |layout| {
            layout.surplus.into()
        })
    }
}
