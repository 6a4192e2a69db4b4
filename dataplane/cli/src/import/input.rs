//! The bytes of a capture: decompressed, counted, and limited.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};

use flate2::read::MultiGzDecoder;

use super::Refusal;

/// The most gibibytes in a capture, both before and after decompression.
const MOST_GIB: u64 = 8;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// What to do about a capture that holds too much.
pub const FILTER_ADVICE: &str =
    "keep only the conversation, as with: tcpdump -r FILE -w SMALLER port CLIENT_PORT";

/// A reader that fails with [`ErrorKind::FileTooLarge`] once it has given more than `left` bytes.
struct Limited<R> {
    source: R,
    left: u64,
}

impl<R: Read> Read for Limited<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.source.read(buffer)?;
        self.left = self.left.checked_sub(len as u64).ok_or(ErrorKind::FileTooLarge)?;
        Ok(len)
    }
}

/// A capture being read.
pub struct Input<'a> {
    reader: BufReader<Box<dyn Read + 'a>>,
    is_compressed: bool,
    offset: u64,
    /// Where the header, record or block being read began.
    record_start: u64,
}

impl<'a> Input<'a> {
    /// Reads `source`, through gzip if it starts as gzip does.
    pub fn open(source: impl Read + 'a) -> Result<Input<'a>, Refusal> {
        Input::with_limit(source, MOST_GIB << 30)
    }

    fn with_limit(mut source: impl Read + 'a, left: u64) -> Result<Input<'a>, Refusal> {
        let mut magic = Vec::new();
        let peeked = source.by_ref().take(2).read_to_end(&mut magic);
        peeked.map_err(|why| format!("cannot be read: {why}"))?;
        let is_compressed = magic == GZIP_MAGIC;
        let source = Limited { source: Cursor::new(magic).chain(source), left };
        let reader: Box<dyn Read> = match is_compressed {
            true => Box::new(Limited { source: MultiGzDecoder::new(source), left }),
            false => Box::new(source),
        };
        let reader = BufReader::with_capacity(64 << 10, reader);
        Ok(Input { reader, is_compressed, offset: 0, record_start: 0 })
    }

    /// Marks the start of a record, which messages then name. Returns false at the end of the input.
    pub fn begin_record(&mut self) -> Result<bool, Refusal> {
        self.record_start = self.offset;
        let has_more = self.reader.fill_buf().map(|bytes| !bytes.is_empty());
        has_more.map_err(|why| self.explain(&why))
    }

    /// Fills `buffer`.
    pub fn read(&mut self, buffer: &mut [u8]) -> Result<(), Refusal> {
        self.reader.read_exact(buffer).map_err(|why| self.explain(&why))?;
        self.offset += buffer.len() as u64;
        Ok(())
    }

    /// The next `N` bytes.
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Refusal> {
        let mut bytes = [0; N];
        self.read(&mut bytes).map(|()| bytes)
    }

    /// The sentence for a record that breaks its format. `fault` says how, as in "has no end".
    pub fn damaged(&self, fault: &str) -> Refusal {
        format!("{} {fault}, so the file is damaged; copy or capture it again", self.place())
    }

    /// The record being read, as messages name it.
    pub fn place(&self) -> String {
        let data = if self.is_compressed { " of the decompressed data" } else { "" };
        format!("the record at byte {}{data}", self.record_start)
    }

    fn explain(&self, why: &io::Error) -> Refusal {
        let place = self.place();
        match why.kind() {
            ErrorKind::UnexpectedEof => format!(
                "the file is cut short in {place}; copy it again, or keep its whole packets with: \
                 editcap FILE MENDED"
            ),
            ErrorKind::FileTooLarge => {
                format!("{place} passes the limit of {MOST_GIB} GiB for a capture; {FILTER_ADVICE}")
            }
            ErrorKind::InvalidInput | ErrorKind::InvalidData if self.is_compressed => {
                self.damaged(&format!("cannot be decompressed ({why})"))
            }
            _ => format!("cannot read {place}: {why}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_holds_before_and_after_decompression() {
        let gzip = |len| {
            let (mut bytes, level) = (Vec::new(), flate2::Compression::fast());
            let mut encoder = flate2::read::GzEncoder::new(io::repeat(0).take(len), level);
            encoder.read_to_end(&mut bytes).unwrap();
            bytes
        };
        for source in [vec![0; 200_000], gzip(200_000), gzip(0).repeat(10_000)] {
            let mut input = Input::with_limit(&source[..], 100_000).unwrap();
            assert!(input.read(&mut vec![0; 200_000]).unwrap_err().contains("passes the limit"));
        }
    }
}
