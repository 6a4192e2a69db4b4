//! The formats that lift TCP's limits: Extended Data Offset, Extended Options and 64-bit sequence
//! numbers. Their options are experimental ones, with a 16-bit ExID (RFC 6994).

use crate::options::{NOP, Options};
use crate::tcp::{HEADER_LEN, Header, Segment, Writer};
use crate::{Malformed, array, be16, be32};

const EXPERIMENT: u8 = 253;
const OTHER_EXPERIMENT: u8 = 254;

/// The ExID assigned to EDO.
pub const EDO: u16 = 0x0ed0;
/// The space that an EDO Extension of either variant takes, padded.
pub const EDO_LEN: usize = 8;
/// The space that a 64-bit Sequence Number option with both halves takes.
pub const HIGH_HALVES_LEN: usize = 12;
/// The word that leads the options when Data Offset is zero.
pub const LENGTH_WORD: usize = 4;
/// The most options that can follow that word.
pub const MOST_OPTIONS: usize = 255 * 4 - LENGTH_WORD;

/// The contents of a 64-bit Sequence Number option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HighHalves {
    /// The Sequence Number Extension.
    pub seq: u32,
    /// The Acknowledgment Number Extension, which a segment has if it has the ACK flag.
    pub ack: Option<u32>,
}

/// Why a segment of an EDO connection must be dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EdoFault {
    /// It has no EDO Extension.
    Missing,
    /// Header_Length is less than Data Offset, or more than the segment.
    HeaderLength,
    /// Segment_Length is not the segment's length.
    SegmentLength,
    /// An option in the extended area has an impossible length.
    Option,
}

/// Whether a segment has Data Offset zero.
#[inline]
pub fn has_zero_offset(bytes: &[u8]) -> bool {
    bytes.get(12).is_some_and(|byte| byte >> 4 == 0)
}

impl<'a> Options<'a> {
    /// What follows the ExID in each experimental option that has this one.
    fn experiments(&self, id: u16) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.unknown().filter_map(move |(kind, contents)| {
            contents
                .strip_prefix(&id.to_be_bytes())
                .filter(|_| matches!(kind, EXPERIMENT | OTHER_EXPERIMENT))
        })
    }

    /// Whether there is an experimental option with this ExID and nothing more, such as EDO Supported.
    pub fn signals(&self, id: u16) -> bool {
        self.experiments(id).any(<[u8]>::is_empty)
    }

    /// The 64-bit Sequence Number option, which has the ExID `id`.
    pub fn high_halves(&self, id: u16) -> Option<HighHalves> {
        self.experiments(id).find(|fields| matches!(fields.len(), 4 | 8)).map(|fields| HighHalves {
            seq: be32(fields, 0),
            ack: (fields.len() == 8).then(|| be32(fields, 4)),
        })
    }

    /// The edges of each block of the 64-bit SACK option, which has the ExID `id`.
    pub fn wide_sack_blocks(&self, id: u16) -> impl Iterator<Item = (u64, u64)> + use<'a> {
        let edge = |block, at| u64::from_be_bytes(array(block, at));
        let blocks = self.experiments(id).find(|fields| fields.len() % 16 == 0).unwrap_or_default();
        blocks.chunks_exact(16).map(move |block| (edge(block, 0), edge(block, 8)))
    }
}

impl<'a> Segment<'a> {
    /// Reads a segment whose Data Offset is zero, and whose options begin with their length.
    pub fn parse_extended(bytes: &'a [u8]) -> Result<Segment<'a>, Malformed> {
        let (fixed, rest) = bytes.split_first_chunk::<HEADER_LEN>().ok_or(Malformed::Truncated)?;
        let words = usize::from(*rest.first().ok_or(Malformed::Truncated)?);
        if words <= 10 {
            return Err(Malformed::Header);
        }
        let (field, payload) = rest.split_at_checked(4 * words).ok_or(Malformed::Truncated)?;
        let mut options = Options::parse(&field[LENGTH_WORD..])?;
        options.note_zero_offset();
        Ok(Segment { header: Header::read(fixed), options, payload })
    }

    /// The segment as it reads once EDO is agreed, when part of what Data Offset calls data may be
    /// options.
    #[inline(always)]
    pub fn under_edo(&self) -> Result<Segment<'a>, EdoFault> {
        let fields = match self.options.field() {
            // Mostly it comes first.
            [EXPERIMENT, len @ (6 | 8), a, b, rest @ ..] if [*a, *b] == EDO.to_be_bytes() => {
                rest.get(..usize::from(*len) - 4)
            }
            _ => self.options.experiments(EDO).find(|fields| matches!(fields.len(), 2 | 4)),
        };
        let fields = fields.ok_or(EdoFault::Missing)?;
        let offset = HEADER_LEN + self.options.field_len();
        if fields.len() == 4 && usize::from(be16(fields, 2)) != offset + self.payload.len() {
            return Err(EdoFault::SegmentLength);
        }
        let (area, payload) = (4 * usize::from(be16(fields, 0)))
            .checked_sub(offset)
            .and_then(|extended| self.payload.split_at_checked(extended))
            .ok_or(EdoFault::HeaderLength)?;
        let mut options = self.options.clone();
        if !area.is_empty() {
            options.extend(area).map_err(|_| EdoFault::Option)?;
        }
        Ok(Segment { header: self.header, options, payload })
    }
}

fn experiment(id: u16, len: usize) -> u32 {
    u32::from_be_bytes([EXPERIMENT, len as u8, 0, 0]) | u32::from(id)
}

/// The space that a 64-bit SACK option of `blocks` blocks takes.
pub const fn wide_sack_len(blocks: usize) -> usize {
    if blocks == 0 { 0 } else { 4 + 16 * blocks }
}

impl Writer<'_> {
    /// Appends an experimental option that has only its ExID, in one word.
    #[inline(always)]
    pub fn signal(&mut self, id: u16) {
        self.option_words([experiment(id, 4)]);
    }

    /// Appends the EDO Extension for a header of `header_len` bytes. It must come first. Where Data
    /// Offset cannot cover that header, it ends with this option.
    #[inline(always)]
    pub fn edo(&mut self, header_len: usize, segment_len: Option<usize>) {
        let (len, rest) =
            segment_len.map_or((6, u16::from_be_bytes([NOP; 2])), |len| (8, len as u16));
        self.option_words([experiment(EDO, len), (header_len as u32 / 4) << 16 | u32::from(rest)]);
        if header_len > HEADER_LEN + crate::tcp::OPTION_SPACE {
            self.fix_offset(HEADER_LEN + EDO_LEN);
        }
    }

    /// Makes Data Offset zero, and appends the word that announces `len` bytes of options. It must come
    /// first.
    pub fn extended_options(&mut self, len: usize) {
        self.option_words([((LENGTH_WORD + len) as u32 / 4) << 24]);
        self.fix_offset(0);
    }

    /// Appends the 64-bit Sequence Number option, in two or three words.
    #[inline(always)]
    pub fn high_halves(&mut self, id: u16, HighHalves { seq, ack }: HighHalves) {
        match ack {
            Some(ack) => self.option_words([experiment(id, HIGH_HALVES_LEN), seq, ack]),
            None => self.option_words([experiment(id, 8), seq]),
        }
    }

    /// Appends a 64-bit SACK option, in [`wide_sack_len`] bytes.
    pub fn wide_sack(&mut self, id: u16, blocks: impl ExactSizeIterator<Item = (u64, u64)>) {
        self.option_words([experiment(id, wide_sack_len(blocks.len()))]);
        for (left, right) in blocks {
            self.option_words([left >> 32, left, right >> 32, right].map(|half| half as u32));
        }
    }

    /// Appends `bytes` as they are, and NOPs up to a whole word.
    pub fn raw_options(&mut self, bytes: &[u8]) {
        for part in bytes.chunks(4) {
            let mut word = [NOP; 4];
            word[..part.len()].copy_from_slice(part);
            self.option_words([u32::from_be_bytes(word)]);
        }
    }

    /// Appends NOPs until the header has `header_len` bytes.
    #[inline]
    pub fn pad_to(&mut self, header_len: usize) {
        while self.header_len() < header_len {
            self.raw_options(&[NOP]);
        }
    }
}
