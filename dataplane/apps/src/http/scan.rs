//! Reads a head of the form that nearly all have, 32 bytes at a time: printable ASCII, CRLF after each
//! line, and field names of letters, digits and hyphens. Any other head is left to httparse, and a
//! property test holds the two to the same answers.

use wide::{i8x32, u8x32};

const BLOCK: usize = 32;

/// The lanes whose byte is from `first` to `last`. Shifting the range to start at -128 makes that one
/// signed comparison.
#[inline(always)]
fn within(block: i8x32, first: u8, last: u8) -> i8x32 {
    let shift = 128u8.wrapping_sub(first);
    (block + i8x32::splat(shift as i8)).simd_lt(i8x32::splat(last.wrapping_add(shift) as i8 + 1))
}

#[inline(always)]
fn name_bytes(block: i8x32) -> i8x32 {
    within(block | i8x32::splat(0x20), b'a', b'z')
        | within(block, b'0', b'9')
        | block.simd_eq(i8x32::splat(b'-' as i8))
}

/// One bit for each byte of `block` that is not of `class`.
#[inline(always)]
fn others(block: &[u8; BLOCK], class: impl Fn(i8x32) -> i8x32) -> u32 {
    !class(u8x32::from(*block).cast_signed()).to_bitmask()
}

/// A place in a head.
pub(super) struct Scanner<'a> {
    rest: &'a [u8],
    /// The last block of the input, which overlaps the one before it.
    last: &'a [u8; BLOCK],
    len: usize,
}

impl<'a> Scanner<'a> {
    /// `None` for less than a block.
    #[inline(always)]
    pub fn new(bytes: &'a [u8]) -> Option<Scanner<'a>> {
        Some(Scanner { rest: bytes, last: bytes.last_chunk()?, len: bytes.len() })
    }

    /// The length of the run of bytes of `class` that starts here, or more than is left.
    #[inline(always)]
    fn run(&self, class: impl Fn(i8x32) -> i8x32) -> usize {
        let found = match self.rest.first_chunk() {
            Some(block) => others(block, &class),
            None => (u64::from(others(self.last, &class)) >> (BLOCK - self.rest.len())) as u32,
        };
        if found != 0 { found.trailing_zeros() as usize } else { self.long_run(class) }
    }

    /// [`Scanner::run`], for a run that fills the first block.
    #[inline(always)]
    fn long_run(&self, class: impl Fn(i8x32) -> i8x32) -> usize {
        let mut len = BLOCK;
        while let Some(block) = self.rest.get(len..).and_then(<[u8]>::first_chunk) {
            match others(block, &class) {
                0 => len += BLOCK,
                found => return len + found.trailing_zeros() as usize,
            }
        }
        let found =
            u64::from(others(self.last, &class)) >> (BLOCK - self.rest.len().saturating_sub(len));
        len + found.trailing_zeros() as usize
    }

    /// Takes the next `N` bytes.
    #[inline(always)]
    pub fn take<const N: usize>(&mut self) -> Option<&'a [u8; N]> {
        let taken;
        (taken, self.rest) = self.rest.split_first_chunk()?;
        Some(taken)
    }

    /// Takes `text`, if that comes next.
    #[inline(always)]
    pub fn skip<const N: usize>(&mut self, text: &[u8; N]) -> Option<()> {
        let (first, rest) = self.rest.split_first_chunk()?;
        (first == text).then(|| self.rest = rest)
    }

    /// Takes a method.
    #[inline(always)]
    pub fn name(&mut self) -> Option<&'a [u8]> {
        self.rest.split_off(..self.run(name_bytes)).filter(|name| !name.is_empty())
    }

    /// Takes a request target.
    #[inline(always)]
    pub fn word(&mut self) -> Option<&'a [u8]> {
        self.rest.split_off(..self.run(|it| within(it, b'!', b'~'))).filter(|word| !word.is_empty())
    }

    /// Takes the rest of the line, and its end.
    #[inline(always)]
    pub fn line(&mut self) -> Option<&'a [u8]> {
        let line = self.rest.split_off(..self.run(|it| within(it, b' ', b'~')))?;
        self.skip(b"\r\n").map(|()| line)
    }

    /// Gives `take` the name and value of each field, up to `room` of them, and returns the length of the whole head.
    #[inline(always)]
    pub fn fields(
        mut self,
        mut room: usize,
        mut take: impl FnMut(&[u8], &[u8]) -> Option<()>,
    ) -> Option<usize> {
        while self.skip(b"\r\n").is_none() {
            room = room.checked_sub(1)?;
            // Both searches start from the same block.
            let name_len = self.run(name_bytes);
            // The name ends at the line's end at the latest, since CR is not a byte of a name.
            let (name, value) = self.line()?.split_at_checked(name_len)?;
            let (b':', value) = value.split_first()? else { return None };
            take(Some(name).filter(|name| !name.is_empty())?, value)?;
        }
        Some(self.len - self.rest.len())
    }
}
