//! Reads a file up to a limit, so that no file, pipe or device can take all memory.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use super::decode::{decode, is_binary};
use crate::error::{Error, Result};

const MIB: usize = 1 << 20;
/// This much of a file is enough to tell text from other data.
const FIRST_BLOCK: usize = 8 << 10;

/// What a text file holds, which decides how large it may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    /// A configuration or a scenario.
    Settings,
    /// A packetdrill script.
    Script,
    /// What `--json` wrote.
    Results,
    /// A list of paths or URLs.
    Paths,
}

impl FileKind {
    /// The most bytes in a file.
    pub fn limit(self) -> usize {
        match self {
            FileKind::Settings => 8 * MIB,
            FileKind::Script => 4 * MIB,
            FileKind::Results => 512 * MIB,
            FileKind::Paths => 32 * MIB,
        }
    }

    fn noun(self) -> &'static str {
        match self {
            FileKind::Settings => "a configuration or a scenario",
            FileKind::Script => "a script",
            FileKind::Results => "a file of results",
            FileKind::Paths => "a list of paths",
        }
    }
}

/// The text of the file at `path`, with Unix line endings and no byte-order mark.
pub fn read_text(path: &Path, kind: FileKind) -> Result<String> {
    let (name, noun, mebibytes) = (path.display(), kind.noun(), kind.limit() / MIB);
    let read = || {
        let mut file = LimitedFile::open(path, kind.limit())?;
        if is_binary(file.first_block()?) {
            return Err(io::Error::other(format!(
                "it is not text; give {noun}, whose limit is {mebibytes} MiB"
            )));
        }
        decode(file.read_all()?)
    };
    read().map_err(|why| {
        Error::Usage(match why.kind() {
            ErrorKind::FileTooLarge => format!(
                "{name} is over the limit of {mebibytes} MiB for {noun}; give a smaller file"
            ),
            ErrorKind::OutOfMemory => format!(
                "cannot read {name}: out of memory before the limit of {mebibytes} MiB for {noun}; \
                 free some, or give a smaller file"
            ),
            ErrorKind::InvalidData => format!("{name}: {why}"),
            _ => format!("cannot read {name}: {why}"),
        })
    })
}

/// A file being read. Past its limit, the error is [`ErrorKind::FileTooLarge`].
pub struct LimitedFile {
    file: File,
    /// What the file system gives as the size: 0 for a pipe or a device.
    size: usize,
    limit: usize,
    bytes: Vec<u8>,
    has_ended: bool,
}

impl LimitedFile {
    /// Opens `path`. A regular file of more than `limit` bytes is refused unread.
    pub fn open(path: &Path, limit: usize) -> io::Result<LimitedFile> {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        let size = if metadata.is_file() { metadata.len() } else { 0 };
        if size > limit as u64 {
            return Err(ErrorKind::FileTooLarge.into());
        }
        Ok(LimitedFile { file, size: size as usize, limit, bytes: Vec::new(), has_ended: false })
    }

    fn first_block(&mut self) -> io::Result<&[u8]> {
        self.read_up_to(FIRST_BLOCK)?;
        Ok(&self.bytes)
    }

    /// All the bytes of the file.
    pub fn read_all(mut self) -> io::Result<Vec<u8>> {
        while !self.has_ended {
            // Room for one byte more than the size finds a regular file's end with no reallocation.
            self.read_up_to(self.size.max(2 * self.bytes.len()).max(FIRST_BLOCK) + 1)?;
        }
        Ok(self.bytes)
    }

    fn read_up_to(&mut self, len: usize) -> io::Result<()> {
        let wanted = len.min(self.limit + 1) - self.bytes.len();
        self.bytes.try_reserve_exact(wanted)?;
        let got = (&self.file).take(wanted as u64).read_to_end(&mut self.bytes)?;
        self.has_ended = got < wanted;
        if self.bytes.len() > self.limit { Err(ErrorKind::FileTooLarge.into()) } else { Ok(()) }
    }
}
