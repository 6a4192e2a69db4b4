//! The options that every segment of a connection with an extension must have.

use tidemark_wire::extensions::{EDO_LEN, HIGH_HALVES_LEN, HighHalves};
use tidemark_wire::tcp::{HEADER_LEN, Segment, Writer};

use crate::Config;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Edo {
    Simple,
    WithSegmentLength,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct MandatoryOptions {
    edo: Option<Edo>,
    wide: bool,
    exid: u16,
    /// The high halves of the sequence and acknowledgment numbers.
    halves: (u32, u32),
}

impl MandatoryOptions {
    pub(super) fn new(config: &Config, edo: bool, halves: Option<(u32, u32)>) -> MandatoryOptions {
        let variant = if config.edo_segment_length { Edo::WithSegmentLength } else { Edo::Simple };
        MandatoryOptions {
            edo: edo.then_some(variant),
            wide: halves.is_some(),
            exid: config.exids.seq64,
            halves: halves.unwrap_or_default(),
        }
    }

    /// For a reset that answers `segment` from no connection. A sender of 64-bit numbers heeds no other.
    pub fn answering(config: &Config, segment: &Segment) -> MandatoryOptions {
        let halves = segment.options.high_halves(config.exids.seq64).filter(|_| config.seq64);
        MandatoryOptions::new(
            config,
            false,
            halves.and_then(|halves| Some((halves.ack?, halves.seq))),
        )
    }

    /// For a reset, which needs no EDO Extension and mostly must not have one (§6.5 of its draft).
    pub fn without_edo(self) -> MandatoryOptions {
        MandatoryOptions { edo: None, ..self }
    }

    pub fn len(&self) -> usize {
        usize::from(self.edo.is_some()) * EDO_LEN + usize::from(self.wide) * HIGH_HALVES_LEN
    }

    /// Starts the options of a segment that has `options_len` bytes of them, and `data_len` of data.
    #[inline(always)]
    pub fn write(&self, out: &mut Writer, options_len: usize, data_len: usize, has_ack: bool) {
        if let Some(variant) = self.edo {
            let header_len = HEADER_LEN + options_len;
            out.edo(
                header_len,
                (variant == Edo::WithSegmentLength).then_some(header_len + data_len),
            );
        }
        if self.wide {
            out.high_halves(
                self.exid,
                HighHalves { seq: self.halves.0, ack: has_ack.then_some(self.halves.1) },
            );
        }
    }

    /// `segment` as the connection would have read it, unless it lacks the EDO Extension.
    pub fn read<'a>(&self, segment: &Segment<'a>) -> Option<Segment<'a>> {
        if self.edo.is_some() { segment.under_edo().ok() } else { Some(segment.clone()) }
    }
}
