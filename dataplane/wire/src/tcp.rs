//! The TCP header (RFC 9293 §3.1).

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign};

use crate::checksum::Sum;
use crate::hint::cold_path;
use crate::options::{CommonOptions, Options};
use crate::{Malformed, be16, be32};

/// The length of a header without options.
pub const HEADER_LEN: usize = 20;
/// Where the checksum field lies in the header.
pub const CHECKSUM_OFFSET: usize = 16;
/// Where the sequence number lies in the header.
pub const SEQ_OFFSET: usize = 4;
/// The room for options that Data Offset can express.
pub const OPTION_SPACE: usize = 40;

/// The nine control bits.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Flags(u16);

impl Flags {
    /// No bit set.
    pub const NONE: Flags = Flags(0);
    /// No more data.
    pub const FIN: Flags = Flags(0x001);
    /// Synchronise.
    pub const SYN: Flags = Flags(0x002);
    /// Reset.
    pub const RST: Flags = Flags(0x004);
    /// Push.
    pub const PSH: Flags = Flags(0x008);
    /// The acknowledgment number is valid.
    pub const ACK: Flags = Flags(0x010);
    /// The urgent pointer is valid.
    pub const URG: Flags = Flags(0x020);
    /// ECN echo.
    pub const ECE: Flags = Flags(0x040);
    /// Congestion window reduced.
    pub const CWR: Flags = Flags(0x080);
    /// Accurate ECN.
    pub const AE: Flags = Flags(0x100);

    /// Whether any bit of `other` is set.
    #[inline]
    pub const fn has(self, other: Flags) -> bool {
        self.0 & other.0 != 0
    }

    /// These, less the bits of `other`.
    #[inline]
    pub const fn without(self, other: Flags) -> Flags {
        Flags(self.0 & !other.0)
    }

    /// AE, CWR and ECE as one number (RFC 9768 §3.2.2).
    #[inline]
    pub const fn ace(self) -> u8 {
        (self.0 >> 6) as u8
    }

    /// The flags that carry the three low bits of `ace`.
    #[inline]
    pub const fn from_ace(ace: u8) -> Flags {
        Flags((ace as u16 & 7) << 6)
    }
}

impl BitOr for Flags {
    type Output = Flags;
    #[inline]
    fn bitor(self, other: Flags) -> Flags {
        Flags(self.0 | other.0)
    }
}

impl BitOrAssign for Flags {
    #[inline]
    fn bitor_assign(&mut self, other: Flags) {
        self.0 |= other.0;
    }
}

impl BitAnd for Flags {
    type Output = Flags;
    #[inline]
    fn bitand(self, other: Flags) -> Flags {
        Flags(self.0 & other.0)
    }
}

/// In tcpdump's letters, with `A` for AE.
impl fmt::Debug for Flags {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let set = "FSRP.UEWA".chars().enumerate().filter(|(bit, _)| self.0 >> bit & 1 != 0);
        write!(out, "[{}]", set.map(|(_, letter)| letter).collect::<String>())
    }
}

/// The fields of a header that belong to the protocol rather than to addressing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// The sequence number.
    pub seq: u32,
    /// The acknowledgment number.
    pub ack: u32,
    /// The control bits.
    pub flags: Flags,
    /// The window, not yet scaled.
    pub window: u16,
    /// The urgent pointer.
    pub urgent: u16,
}

impl Header {
    #[inline(always)]
    pub(crate) fn read(fixed: &[u8; HEADER_LEN]) -> Header {
        Header {
            seq: be32(fixed, 4),
            ack: be32(fixed, 8),
            flags: Flags(be16(fixed, 12) & 0x1ff),
            window: be16(fixed, 14),
            urgent: be16(fixed, 18),
        }
    }
}

/// The source and destination ports of a segment, or of the start of one.
#[inline(always)]
pub fn ports(bytes: &[u8]) -> Result<(u16, u16), Malformed> {
    let both = u32::from_be_bytes(*bytes.first_chunk().ok_or(Malformed::Truncated)?);
    Ok(((both >> 16) as u16, both as u16))
}

/// The sequence number in the eight bytes that an ICMP error must quote.
pub fn quoted_seq(bytes: &[u8]) -> Result<u32, Malformed> {
    bytes.get(..8).map(|bytes| be32(bytes, 4)).ok_or(Malformed::Truncated)
}

/// Whether the header `next`, options included, has the sequence number `seq` and otherwise says what
/// `first` does. PSH and the checksum may differ.
#[inline]
pub fn repeats(first: &[u8], next: &[u8], seq: u32) -> bool {
    let (Some((a, a_options)), Some((b, b_options))) =
        (first.split_first_chunk::<HEADER_LEN>(), next.split_first_chunk::<HEADER_LEN>())
    else {
        return false;
    };
    let push = u32::from(Flags::PSH.0) << 16;
    let same_options = || match (<&[u8; 12]>::try_from(a_options), <&[u8; 12]>::try_from(b_options))
    {
        // Timestamps alone.
        (Ok(a), Ok(b)) => a == b,
        _ => a_options
            .as_chunks::<4>()
            .0
            .iter()
            .zip(b_options.as_chunks::<4>().0)
            .all(|(a, b)| a == b),
    };
    be32(b, 4) == seq
        && be32(a, 8) == be32(b, 8)
        && be32(a, 12) | push == be32(b, 12) | push
        && same_options()
}

/// A segment, read.
#[derive(Clone, Debug, Default)]
pub struct Segment<'a> {
    /// The fixed header.
    pub header: Header,
    /// The options.
    pub options: Options<'a>,
    /// The data.
    pub payload: &'a [u8],
}

impl<'a> Segment<'a> {
    /// Reads an IP payload whose checksum has been verified.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Segment<'a>, Malformed> {
        let mut segment = Segment::default();
        segment.read(bytes)?;
        Ok(segment)
    }

    /// As [`Segment::parse`], into a default value. It saves a copy that would wait for the stores before it.
    #[inline]
    pub fn read(&mut self, bytes: &'a [u8]) -> Result<(), Malformed> {
        let (fixed, rest) = bytes.split_first_chunk::<HEADER_LEN>().ok_or(Malformed::Truncated)?;
        let header_len = usize::from(fixed[12] >> 4) * 4;
        let options_len = header_len.checked_sub(HEADER_LEN).ok_or(Malformed::Header)?;
        let (options, payload) = rest.split_at_checked(options_len).ok_or(Malformed::Truncated)?;
        (self.header, self.payload) = (Header::read(fixed), payload);
        self.options.read_field(options)
    }

    /// As [`Segment::parse`], but only for a [`CommonSegment`].
    #[inline(always)]
    pub fn parse_usual(bytes: &'a [u8]) -> Option<Segment<'a>> {
        CommonSegment::recognise(bytes).map(Segment::from)
    }

    /// Whether it has ACK, none of SYN, FIN, RST and URG, no SACK block and no unknown option.
    #[inline(always)]
    pub fn is_ordinary(&self) -> bool {
        self.is_ordinary_but_for(Flags::NONE)
    }

    /// As [`Segment::is_ordinary`], with or without the flags in `allowed`.
    #[inline(always)]
    pub fn is_ordinary_but_for(&self, allowed: Flags) -> bool {
        let control = Flags::SYN | Flags::FIN | Flags::RST | Flags::URG | Flags::ACK;
        self.header.flags.without(allowed) & control == Flags::ACK
            && !self.options.has_sack()
            && !self.options.is_unusual()
    }

    /// SEG.LEN: the data, SYN and FIN.
    #[inline]
    pub fn sequence_len(&self) -> u64 {
        let control = |flag| u64::from(self.header.flags.has(flag));
        self.payload.len() as u64 + control(Flags::SYN) + control(Flags::FIN)
    }
}

impl<'a> From<&Segment<'a>> for Segment<'a> {
    #[inline(always)]
    fn from(segment: &Segment<'a>) -> Segment<'a> {
        segment.clone()
    }
}

/// A view of a segment that has no option but timestamps and AccECN, in their usual places. It fits in
/// registers, and as a [`Segment`] it loads only the fields that are used.
#[derive(Clone, Copy, Debug)]
pub struct CommonSegment<'a> {
    fixed: &'a [u8; HEADER_LEN],
    options: CommonOptions<'a>,
    payload: &'a [u8],
}

impl<'a> CommonSegment<'a> {
    /// Views an IP payload whose checksum has been verified. Any other needs [`Segment::parse`].
    #[inline(always)]
    pub fn recognise(bytes: &'a [u8]) -> Option<CommonSegment<'a>> {
        // Each of the two most common lengths gets code with constant offsets.
        match bytes.first_chunk::<HEADER_LEN>()?[12] >> 4 {
            10 => CommonSegment::split(bytes, 40),
            8 => CommonSegment::split(bytes, 32),
            words => {
                cold_path();
                CommonSegment::split(bytes, 4 * usize::from(words))
            }
        }
    }

    /// Whether it has any data.
    #[inline(always)]
    pub fn has_data(&self) -> bool {
        !self.payload.is_empty()
    }

    #[inline(always)]
    fn split(bytes: &'a [u8], header_len: usize) -> Option<CommonSegment<'a>> {
        let (header, payload) = bytes.split_at_checked(header_len)?;
        let (fixed, area) = header.split_first_chunk()?;
        Some(CommonSegment { fixed, options: CommonOptions::recognise(area)?, payload })
    }
}

impl<'a> From<CommonSegment<'a>> for Segment<'a> {
    #[inline(always)]
    fn from(CommonSegment { fixed, options, payload }: CommonSegment<'a>) -> Segment<'a> {
        Segment { header: Header::read(fixed), options: Options::common(options), payload }
    }
}

/// Writes a segment in place, options first and then data, and sums it on the way so that nothing
/// is read back.
///
/// Its methods panic if the buffer is too short: sizes are the sender's own choice.
pub struct Writer<'a> {
    buffer: &'a mut [u8],
    header_len: usize,
    /// The bytes that Data Offset is to cover, if not the whole header.
    offset: Option<usize>,
    len: usize,
    sum: Sum,
}

/// A finished segment that still lacks its checksum.
#[derive(Clone, Copy, Debug)]
pub struct Written {
    /// The length of the header with its options, as Data Offset gives it: zero for Extended Options.
    pub header_len: usize,
    /// The length of the whole segment.
    pub len: usize,
    /// The sum of the whole segment.
    pub sum: Sum,
}

impl<'a> Writer<'a> {
    /// Starts a segment at the start of `buffer`.
    #[inline(always)]
    pub fn new(buffer: &'a mut [u8]) -> Writer<'a> {
        Writer {
            buffer,
            header_len: HEADER_LEN,
            offset: None,
            len: HEADER_LEN,
            sum: Sum::default(),
        }
    }

    /// Appends whole words of options.
    #[inline(always)]
    pub fn option_words<const N: usize>(&mut self, words: [u32; N]) {
        debug_assert_eq!(self.len, self.header_len, "options come before data");
        let out = &mut self.buffer[self.len..self.len + 4 * N];
        for (bytes, word) in out.chunks_exact_mut(4).zip(words) {
            bytes.copy_from_slice(&word.to_be_bytes());
            self.sum += word;
        }
        self.len += 4 * N;
        self.header_len = self.len;
    }

    /// The length of the header so far.
    #[inline]
    pub fn header_len(&self) -> usize {
        self.header_len
    }

    pub(crate) fn fix_offset(&mut self, offset: usize) {
        self.offset = Some(offset);
    }

    /// Appends data.
    #[inline(always)]
    pub fn data(&mut self, bytes: &[u8]) {
        self.sum +=
            Sum::of_copy(&mut self.buffer[self.len..], bytes).at(self.len - self.header_len);
        self.len += bytes.len();
    }

    /// Writes the fixed header, with a zero checksum.
    #[inline(always)]
    pub fn finish(mut self, (source, destination): (u16, u16), header: &Header) -> Written {
        let header_len = self.offset.unwrap_or(self.header_len);
        debug_assert!(header_len <= HEADER_LEN + OPTION_SPACE);
        let offset_and_flags = (header_len as u16) << 10 | header.flags.0;
        let ports = u32::from(source) << 16 | u32::from(destination);
        let out = &mut self.buffer[..HEADER_LEN];
        out[..4].copy_from_slice(&ports.to_be_bytes());
        out[4..12]
            .copy_from_slice(&(u64::from(header.seq) << 32 | u64::from(header.ack)).to_be_bytes());
        out[12..14].copy_from_slice(&offset_and_flags.to_be_bytes());
        out[14..16].copy_from_slice(&header.window.to_be_bytes());
        out[16..].copy_from_slice(&u32::from(header.urgent).to_be_bytes());
        let short =
            u32::from(offset_and_flags) + u32::from(header.window) + u32::from(header.urgent);
        self.sum = self.sum + ports + header.seq + header.ack + short;
        Written { header_len, len: self.len, sum: self.sum }
    }
}
