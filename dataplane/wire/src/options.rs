//! TCP options: reading them, and their encodings in whole words.

use crate::hint::cold_path;
use crate::tcp::Writer;
use crate::{Malformed, be16, be32};

const END: u8 = 0;
pub(crate) const NOP: u8 = 1;
const MSS: u8 = 2;
const WINDOW_SCALE: u8 = 3;
const SACK_PERMITTED: u8 = 4;
const SACK: u8 = 5;
const TIMESTAMPS: u8 = 8;
const ACCECN0: u8 = 172;
const ACCECN1: u8 = 174;

const ALIGNED_TIMESTAMPS: u32 = u32::from_be_bytes([NOP, NOP, TIMESTAMPS, 10]);

/// The Timestamps option (RFC 7323 §3.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timestamps {
    /// TSval.
    pub value: u32,
    /// TSecr.
    pub echo: u32,
}

impl Timestamps {
    /// The space it takes, padded.
    pub const LEN: usize = 12;

    #[inline(always)]
    fn of_aligned(option: &[u8; 12]) -> Timestamps {
        Timestamps { value: be32(option, 4), echo: be32(option, 8) }
    }
}

/// Which ECT counter leads an AccECN option (RFC 9768 §3.2.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Kind 172: EE0B, ECEB, EE1B.
    Ect0First,
    /// Kind 174: EE1B, ECEB, EE0B.
    Ect1First,
}

/// A received AccECN option, from its kind byte on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AccEcn<'a>(&'a [u8]);

impl AccEcn<'_> {
    /// Only whole fields count; what is left over is padding.
    #[inline]
    fn field(self, index: usize) -> Option<u32> {
        self.0.get(1 + 3 * index..5 + 3 * index).map(|bytes| be32(bytes, 0) & 0xff_ffff)
    }

    /// EE0B: bytes received as ECT(0).
    #[inline]
    pub fn ect0(self) -> Option<u32> {
        self.field(if self.0[0] == ACCECN0 { 0 } else { 2 })
    }

    /// ECEB: bytes received as CE.
    #[inline]
    pub fn ce(self) -> Option<u32> {
        self.field(1)
    }

    /// EE1B: bytes received as ECT(1).
    #[inline]
    pub fn ect1(self) -> Option<u32> {
        self.field(if self.0[0] == ACCECN1 { 0 } else { 2 })
    }
}

/// The options of one segment. A known option of the wrong length is ignored.
#[derive(Clone, Debug, Default)]
pub struct Options<'a> {
    /// Timestamps.
    pub timestamps: Option<Timestamps>,
    /// AccECN's byte counters.
    pub accecn: Option<AccEcn<'a>>,
    /// Maximum segment size.
    pub mss: Option<u16>,
    /// The window shift.
    pub window_scale: Option<u8>,
    /// SACK-Permitted.
    pub sack_permitted: bool,
    sack: &'a [[u8; 8]],
    /// How many options are of some other kind, up to 255.
    unknown_count: u8,
    zero_offset: bool,
    /// What Data Offset covers, and EDO's extended area. The usual layout leaves them empty.
    areas: [&'a [u8]; 2],
}

/// The option area that nearly every segment has: any timestamps in RFC 7323 Appendix A's layout, and
/// then any AccECN option of two or three fields.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CommonOptions<'a> {
    timestamps: Option<&'a [u8; 12]>,
    accecn: Option<AccEcn<'a>>,
}

impl<'a> CommonOptions<'a> {
    #[inline(always)]
    pub fn recognise(area: &'a [u8]) -> Option<CommonOptions<'a>> {
        let (timestamps, rest) = match area.split_first_chunk::<12>() {
            Some((first, rest)) if be32(first, 0) == ALIGNED_TIMESTAMPS => (Some(first), rest),
            _ => {
                cold_path();
                (None, area)
            }
        };
        let accecn = match rest {
            [] => None,
            [ACCECN0 | ACCECN1, 8, _, _, _, _, _, _] => Some(AccEcn(rest)),
            [ACCECN0 | ACCECN1, 11, _, _, _, _, _, _, _, _, _, NOP] => Some(AccEcn(&rest[..11])),
            _ => return None,
        };
        Some(CommonOptions { timestamps, accecn })
    }
}

/// Whether an option of this kind is read by [`Options`], or is padding.
pub fn is_standard(kind: u8) -> bool {
    matches!(kind, END..=SACK | TIMESTAMPS | ACCECN0 | ACCECN1)
}

/// Takes the next option from the front of `bytes`, from its kind byte on.
#[inline(always)]
fn next_option<'a>(bytes: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Malformed> {
    loop {
        match **bytes {
            [] | [END, ..] => return Ok(None),
            [NOP, ..] => *bytes = &bytes[1..],
            [_, len @ 2..=255, ..] => {
                return bytes.split_off(..usize::from(len)).map(Some).ok_or(Malformed::Option);
            }
            _ => return Err(Malformed::Option),
        }
    }
}

impl<'a> Options<'a> {
    /// No option at all.
    pub const NONE: Options<'static> = Options {
        timestamps: None,
        accecn: None,
        mss: None,
        window_scale: None,
        sack_permitted: false,
        sack: &[],
        unknown_count: 0,
        zero_offset: false,
        areas: [&[]; 2],
    };

    /// The options of a [`CommonSegment`](crate::tcp::CommonSegment).
    #[inline(always)]
    pub(crate) fn common(common: CommonOptions<'a>) -> Options<'a> {
        Options {
            timestamps: common.timestamps.map(Timestamps::of_aligned),
            accecn: common.accecn,
            ..Options::NONE
        }
    }

    /// Reads an option area of any length and alignment.
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Result<Options<'a>, Malformed> {
        let mut options = Options::NONE;
        options.read_field(bytes)?;
        Ok(options)
    }

    /// As [`Options::parse`], into a value that has none yet.
    #[inline(always)]
    pub(crate) fn read_field(&mut self, bytes: &'a [u8]) -> Result<(), Malformed> {
        self.areas[0] = bytes;
        // The SYNs of most stacks, ours among them, begin alike.
        let rest = match bytes.split_first_chunk::<20>() {
            Some((
                start @ [
                    MSS,
                    4,
                    _,
                    _,
                    SACK_PERMITTED,
                    2,
                    TIMESTAMPS,
                    10,
                    ..,
                    NOP,
                    WINDOW_SCALE,
                    3,
                    shift,
                ],
                rest,
            )) => {
                self.timestamps = Some(Timestamps { value: be32(start, 8), echo: be32(start, 12) });
                (self.mss, self.sack_permitted, self.window_scale) =
                    (Some(be16(start, 2)), true, Some(*shift));
                rest
            }
            _ => bytes,
        };
        self.read_all(rest)
    }

    /// Reads EDO's extended area as well.
    pub(crate) fn extend(&mut self, bytes: &'a [u8]) -> Result<(), Malformed> {
        self.areas[1] = bytes;
        self.read_all(bytes)
    }

    #[inline(always)]
    fn read_all(&mut self, mut bytes: &'a [u8]) -> Result<(), Malformed> {
        loop {
            // Beside SACK blocks and extensions too, timestamps mostly have their usual padding.
            if let Some((stamps, rest)) = bytes.split_first_chunk::<12>()
                && be32(stamps, 0) == ALIGNED_TIMESTAMPS
            {
                (self.timestamps, bytes) = (Some(Timestamps::of_aligned(stamps)), rest);
            }
            let Some(option) = next_option(&mut bytes)? else { return Ok(()) };
            self.read(option);
        }
    }

    #[inline(always)]
    fn read(&mut self, option: &'a [u8]) {
        match (option[0], option.len()) {
            (MSS, 4) => self.mss = Some(be16(option, 2)),
            (WINDOW_SCALE, 3) => self.window_scale = Some(option[2]),
            (SACK_PERMITTED, 2) => self.sack_permitted = true,
            (SACK, len) if len % 8 == 2 => self.sack = option[2..].as_chunks().0,
            (TIMESTAMPS, 10) => {
                self.timestamps =
                    Some(Timestamps { value: be32(option, 2), echo: be32(option, 6) });
            }
            (ACCECN0 | ACCECN1, _) => self.accecn = Some(AccEcn(option)),
            (kind, _) => {
                self.unknown_count = self.unknown_count.saturating_add((!is_standard(kind)).into())
            }
        }
    }

    /// Whether there is an option of some other kind, or Data Offset is zero.
    #[inline]
    pub fn is_unusual(&self) -> bool {
        (self.unknown_count > 0) | self.zero_offset
    }

    /// How many options [`Options::unknown`] gives, up to 255.
    #[inline]
    pub fn unknown_count(&self) -> u8 {
        self.unknown_count
    }

    /// The kind and contents of each option that is none of those above.
    pub fn unknown(&self) -> impl Iterator<Item = (u8, &'a [u8])> + use<'a> {
        let all = |mut area| std::iter::from_fn(move || next_option(&mut area).ok().flatten());
        let unknown = self.areas.into_iter().flat_map(all).filter(|option| !is_standard(option[0]));
        unknown.map(|option| (option[0], &option[2..]))
    }

    /// Whether they came in the format of Extended Options.
    #[inline]
    pub fn has_zero_offset(&self) -> bool {
        self.zero_offset
    }

    pub(crate) fn note_zero_offset(&mut self) {
        self.zero_offset = true;
    }

    /// What Data Offset covers, for a segment that has an unknown option.
    #[inline]
    pub(crate) fn field(&self) -> &'a [u8] {
        self.areas[0]
    }

    /// The length of the Options field, for a segment that has an unknown option.
    pub(crate) fn field_len(&self) -> usize {
        self.areas[0].len() + if self.zero_offset { crate::extensions::LENGTH_WORD } else { 0 }
    }

    /// Whether there is a SACK block.
    #[inline]
    pub fn has_sack(&self) -> bool {
        !self.sack.is_empty()
    }

    /// The left and right edge of each SACK block, in the order sent.
    #[inline]
    pub fn sack_blocks(&self) -> impl Iterator<Item = (u32, u32)> + use<'a> {
        self.sack.iter().map(|block| (be32(block, 0), be32(block, 4)))
    }
}

/// The space that a SACK option of `blocks` blocks takes, padded.
#[inline]
pub const fn sack_len(blocks: usize) -> usize {
    if blocks == 0 { 0 } else { 4 + 8 * blocks }
}

impl Writer<'_> {
    /// Appends MSS, in one word.
    #[inline]
    pub fn mss(&mut self, mss: u16) {
        self.option_words([u32::from_be_bytes([MSS, 4, 0, 0]) | u32::from(mss)]);
    }

    /// Appends Window Scale, in one word.
    #[inline]
    pub fn window_scale(&mut self, shift: u8) {
        self.option_words([u32::from_be_bytes([NOP, WINDOW_SCALE, 3, shift])]);
    }

    /// Appends SACK-Permitted, in one word.
    #[inline]
    pub fn sack_permitted(&mut self) {
        self.option_words([u32::from_be_bytes([NOP, NOP, SACK_PERMITTED, 2])]);
    }

    /// Appends Timestamps, in three words.
    #[inline(always)]
    pub fn timestamps(&mut self, stamps: Timestamps) {
        self.option_words([ALIGNED_TIMESTAMPS, stamps.value, stamps.echo]);
    }

    /// Appends SACK-Permitted in place of Timestamps' padding: both in three words.
    #[inline]
    pub fn sack_permitted_and_timestamps(&mut self, stamps: Timestamps) {
        let first = u32::from_be_bytes([SACK_PERMITTED, 2, TIMESTAMPS, 10]);
        self.option_words([first, stamps.value, stamps.echo]);
    }

    /// Appends a SACK option, in [`sack_len`] bytes.
    pub fn sack(&mut self, blocks: &[(u32, u32)]) {
        self.sack_edges(blocks.iter().copied());
    }

    /// As [`Writer::sack`], from an iterator.
    #[inline]
    pub fn sack_edges(&mut self, blocks: impl ExactSizeIterator<Item = (u32, u32)>) {
        self.option_words([u32::from_be_bytes([NOP, NOP, SACK, 2 + 8 * blocks.len() as u8])]);
        for (left, right) in blocks {
            self.option_words([left, right]);
        }
    }

    /// Appends an AccECN option with two fields in two words, or with three in three.
    #[inline(always)]
    pub fn accecn(&mut self, order: Order, first: u32, ce: u32, last: Option<u32>) {
        let kind = if order == Order::Ect0First { ACCECN0 } else { ACCECN1 };
        let len = if last.is_some() { 11 } else { 8 };
        let head = u32::from_be_bytes([kind, len, 0, 0]) | (first << 8) >> 16;
        self.option_words([head, first << 24 | ce & 0xff_ffff]);
        if let Some(last) = last {
            self.option_words([last << 8 | u32::from(NOP)]);
        }
    }
}
