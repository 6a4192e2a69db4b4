//! Finds a body's content and its end, with no buffer.

use super::{Framing, Refusal, Tolerance, push_digit};

/// Where the next byte falls. All but the first two and the last are chunked coding (§7.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    Counted,
    UntilClose,
    SizeStart,
    Size,
    SizeSpace,
    Extension,
    SizeLf,
    Chunk,
    ChunkCr,
    ChunkLf,
    TrailerStart,
    Trailer,
    TrailerLf,
    FinalLf,
    End,
}

#[derive(Debug)]
pub(super) struct Body {
    place: Place,
    /// The content left in the body or the chunk.
    left: u64,
    /// The bytes of framing since the last content.
    overhead: u32,
    tolerance: Tolerance,
}

impl Body {
    pub(super) fn new(framing: Framing, tolerance: Tolerance) -> Body {
        let (place, left) = match framing {
            Framing::Length(0) => (Place::End, 0),
            Framing::Length(length) => (Place::Counted, length),
            Framing::Chunked => (Place::SizeStart, 0),
            Framing::UntilClose => (Place::UntilClose, 0),
        };
        Body { place, left, overhead: 0, tolerance }
    }

    pub(super) fn is_complete(&self) -> bool {
        self.place == Place::End
    }

    pub(super) fn ends_at_close(&self) -> bool {
        self.place == Place::UntilClose
    }

    /// Takes the next content from `input`. It is empty only if the input or the body has ended.
    pub(super) fn read<'a>(&mut self, input: &mut &'a [u8]) -> Result<&'a [u8], Refusal> {
        while let Some((&byte, rest)) = input.split_first() {
            match self.place {
                Place::End => break,
                Place::UntilClose => return Ok(std::mem::take(input)),
                Place::Counted => return Ok(self.content(input, Place::End)),
                Place::Chunk => return Ok(self.content(input, Place::ChunkCr)),
                _ => self.place = self.after_framing(byte)?,
            }
            *input = rest;
        }
        Ok(&[])
    }

    fn content<'a>(&mut self, input: &mut &'a [u8], then: Place) -> &'a [u8] {
        let (content, rest) = input.split_at(self.left.min(input.len() as u64) as usize);
        *input = rest;
        self.left -= content.len() as u64;
        self.overhead = 0;
        if self.left == 0 {
            self.place = then;
        }
        content
    }

    fn after_framing(&mut self, byte: u8) -> Result<Place, Refusal> {
        use Place::*;
        self.overhead += 1;
        if self.overhead > self.tolerance.head {
            return Err(Refusal::HeadTooLarge);
        }
        let lacks_cr =
            byte == b'\n' && !matches!(self.place, SizeLf | ChunkLf | TrailerLf | FinalLf);
        if lacks_cr && self.tolerance.bare_lf {
            self.place = self.after_framing(b'\r')?;
        }
        Ok(match (self.place, byte) {
            (Size | SizeSpace | Extension, b'\r') => SizeLf,
            (Size | SizeSpace, b' ' | b'\t') => SizeSpace,
            (Size | SizeSpace, b';') => Extension,
            (SizeStart | Size, _) => {
                self.left = push_digit(self.left, byte, 16)?;
                Size
            }
            (SizeLf, b'\n') if self.left == 0 => TrailerStart,
            (SizeLf, b'\n') => Chunk,
            (ChunkCr, b'\r') => ChunkLf,
            (ChunkLf, b'\n') => SizeStart,
            (TrailerStart, b'\r') => FinalLf,
            (Trailer, b'\r') => TrailerLf,
            (TrailerLf, b'\n') => TrailerStart,
            (FinalLf, b'\n') => End,
            (_, b'\n') => return Err(Refusal::Syntax),
            (Extension, _) => Extension,
            (TrailerStart | Trailer, _) => Trailer,
            _ => return Err(Refusal::Syntax),
        })
    }
}
