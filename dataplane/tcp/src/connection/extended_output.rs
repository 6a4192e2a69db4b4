//! Planning and writing the options of a connection that has an extension.
//!
//! The extensions' own options and timestamps always go, and the segment size allows for them. Then, in
//! order: two SACK blocks, the AccECN option, the application's option, further SACK blocks, and padding.

use tidemark_wire::extensions::{LENGTH_WORD, MOST_OPTIONS, wide_sack_len};
use tidemark_wire::options::{is_standard, sack_len};
use tidemark_wire::tcp::{HEADER_LEN, OPTION_SPACE, Writer};

use crate::extensions::is_reserved;
use crate::extensions::seq64::SeqSpace;
use crate::options::planner::OptionPlan;
use crate::seq::{Block, Seq};
use crate::{Connection, Context};

/// The data that a segment has room for, however many options are due.
const LEAST_DATA: usize = 32;
/// What an option's length byte allows.
const MOST_NARROW_BLOCKS: usize = 31;
const MOST_WIDE_BLOCKS: usize = 15;
const LONGEST_CONTENTS: usize = 253;

/// Why an application's option was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BadOption {
    /// The connection has agreed on neither EDO nor Extended Options.
    NoRoom,
    /// TCP itself uses that kind, or that experiment's identifier.
    Reserved,
    /// It has more than 253 bytes of contents, or would never fit in the limit on options or in a segment.
    TooLong,
}

impl std::fmt::Display for BadOption {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(match self {
            BadOption::NoRoom => "the connection has agreed on neither EDO nor Extended Options",
            BadOption::Reserved => "TCP itself uses that kind of option",
            BadOption::TooLong => "the option is too long for the limit on options",
        })
    }
}

impl std::error::Error for BadOption {}

/// What an [`OptionPlan`] holds besides, under an extension.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ExtendedLayout {
    /// All the options, without any length word.
    len: u16,
    /// The bytes that come out of the segment's data.
    pub surplus: u16,
    wide_sack: bool,
    attached: bool,
}

impl Connection {
    /// Puts an option on every segment from now on, in place of any earlier one. It is left off a segment
    /// whose SACK blocks need the room.
    pub fn attach_option(
        &mut self,
        cx: &mut Context,
        kind: u8,
        contents: &[u8],
    ) -> Result<(), BadOption> {
        if !self.extensions.uses_edo() && !self.extensions.uses_extended_options() {
            return Err(BadOption::NoRoom);
        }
        if is_standard(kind) || is_reserved(cx.config, kind, contents) {
            return Err(BadOption::Reserved);
        }
        let most = self.spare_within(cx.config.option_limit.into(), usize::MAX);
        if contents.len() > LONGEST_CONTENTS || (2 + contents.len()).next_multiple_of(4) > most {
            return Err(BadOption::TooLong);
        }
        self.extensions.attach(cx.pools, kind, contents);
        Ok(())
    }

    /// Stops sending the attached option.
    pub fn detach_option(&mut self, cx: &mut Context) {
        self.extensions.release(cx.pools);
    }

    /// The space that every segment gives to options.
    #[inline]
    pub(crate) fn fixed_options_len(&self) -> u16 {
        self.timestamps.option_len() + self.extensions.option_len()
    }

    /// The room for further options, given a `limit` on all of them and `spare` bytes in the segment.
    fn spare_within(&self, limit: usize, spare: usize) -> usize {
        let fixed = usize::from(self.fixed_options_len());
        let spare = spare.min((self.sender.mss() as usize).saturating_sub(LEAST_DATA));
        let word = if self.extensions.uses_extended_options() { LENGTH_WORD } else { 0 };
        let extended =
            spare.saturating_sub(word).min(limit.min(MOST_OPTIONS).saturating_sub(fixed));
        extended.max(spare.min(OPTION_SPACE - fixed)) & !3
    }

    fn sack_reach(&self, wide_sack: bool) -> Block {
        if self.extensions.is_wide() && !wide_sack {
            SeqSpace::narrow_reach(self.receiver.nxt())
        } else {
            Block::ALL
        }
    }

    /// As much of `wanted` as fits in `spare` bytes, with the application's option and padding.
    #[inline(always)]
    pub(super) fn fit_extended(
        &self,
        cx: &Context,
        wanted: OptionPlan,
        spare: usize,
    ) -> OptionPlan {
        let config = cx.config;
        let len = usize::from(self.fixed_options_len()) + wanted.accecn_len;
        // Mostly nothing competes for the space that every header has.
        if wanted.sack_blocks == 0
            && config.option_padding == 0
            && self.extensions.attached(cx.pools).is_empty()
            && len <= OPTION_SPACE
            && wanted.accecn_len <= spare
        {
            let (len, surplus) = (len as u16, wanted.accecn_len as u16);
            let layout = Some(ExtendedLayout { len, surplus, wide_sack: false, attached: false });
            return OptionPlan { layout, ..wanted };
        }
        self.share_space(cx, wanted, spare)
    }

    #[inline(never)]
    fn share_space(&self, cx: &Context, wanted: OptionPlan, spare: usize) -> OptionPlan {
        let config = cx.config;
        let is_open = self.extensions.has_extra_space();
        let space = self.spare_within(if is_open { config.option_limit.into() } else { 0 }, spare);
        let narrow =
            self.receiver.held().map_or(0, |held| held.sack_blocks_in(self.sack_reach(false)));
        let wide_sack = narrow < wanted.sack_blocks && wide_sack_len(1) <= space;
        let (due, len_of): (_, fn(usize) -> usize) = if wide_sack {
            (wanted.sack_blocks.min(MOST_WIDE_BLOCKS), wide_sack_len)
        } else {
            (wanted.sack_blocks.min(narrow).min(MOST_NARROW_BLOCKS), sack_len)
        };
        let blocks_in =
            |space: usize| (0..=due).rfind(|blocks| len_of(*blocks) <= space).unwrap_or(0);

        let mut left = space - len_of(blocks_in(space).min(2));
        let mut take = |len: usize| if len <= left { (len, left -= len).0 } else { 0 };
        let accecn_len = take(wanted.accecn_len);
        let attached_len = if is_open {
            take(self.extensions.attached(cx.pools).len().next_multiple_of(4))
        } else {
            0
        };
        let sack_blocks = blocks_in(space - accecn_len - attached_len);

        let fixed = usize::from(self.fixed_options_len());
        let padded =
            if is_open { usize::from(config.option_padding).next_multiple_of(4) } else { 0 };
        let len = (fixed + accecn_len + attached_len + len_of(sack_blocks))
            .max(padded.min(fixed + space));
        let surplus = len - fixed + self.length_word(len);
        let layout = ExtendedLayout {
            len: len as u16,
            surplus: surplus as u16,
            wide_sack,
            attached: attached_len > 0,
        };
        OptionPlan { sack_blocks, accecn_len, layout: Some(layout) }
    }

    /// Data Offset is zero only for more than 40 bytes of options.
    fn length_word(&self, options_len: usize) -> usize {
        if self.extensions.uses_extended_options() && options_len > OPTION_SPACE {
            LENGTH_WORD
        } else {
            0
        }
    }

    /// Writes all the options of a segment that has `data_len` bytes from `seq`.
    #[inline(always)]
    pub(super) fn write_extended(
        &mut self,
        cx: &mut Context,
        out: &mut Writer,
        (plan, layout): (OptionPlan, ExtendedLayout),
        (seq, data_len): (Seq, usize),
    ) {
        let len = usize::from(layout.len);
        if self.length_word(len) > 0 {
            out.extended_options(len);
        }
        self.extensions
            .mandatory_options(cx.config, seq, self.receiver.nxt())
            .write(out, len, data_len, true);
        self.write_common_options(cx, out, plan);
        if plan.sack_blocks > 0 {
            self.write_extended_sack(cx, out, plan.sack_blocks, layout.wide_sack);
        }
        if layout.attached {
            out.raw_options(self.extensions.attached(cx.pools));
        }
        let header_len = HEADER_LEN + self.length_word(len) + len;
        if out.header_len() < header_len {
            out.pad_to(header_len);
        }
    }

    #[inline(never)]
    fn write_extended_sack(
        &mut self,
        cx: &mut Context,
        out: &mut Writer,
        count: usize,
        is_wide: bool,
    ) {
        let (space, reach) = (self.extensions.theirs(), self.sack_reach(is_wide));
        let blocks = &mut [Block::default(); MOST_NARROW_BLOCKS][..count];
        self.receiver.report_blocks(cx.pools, blocks, reach);
        if is_wide {
            let edges =
                blocks.iter().map(|block| (space.number(block.start), space.number(block.end)));
            out.wide_sack(cx.config.exids.sack64, edges);
        } else {
            out.sack_edges(blocks.iter().map(Block::wire));
        }
    }
}
