//! The files that hold request bodies.

use std::io::ErrorKind;
use std::path::Path;

use crate::reader::LimitedFile;

const MIB: usize = 1 << 20;
/// The longest request body, which stays in memory for the whole run.
const LONGEST: usize = 256 * MIB;
/// The most for all bodies together, since every workload or flow may name a file.
const MOST_IN_ALL: usize = 1024 * MIB;

/// The body files of one configuration or scenario.
#[derive(Default)]
pub struct Bodies {
    bytes_read: usize,
}

impl Bodies {
    /// The bytes of the file at `path`, or why it cannot be a body.
    pub fn read(&mut self, path: &Path) -> Result<Vec<u8>, String> {
        let left = MOST_IN_ALL - self.bytes_read;
        let limit = match left < LONGEST {
            true => format!("the limit of {} MiB for all bodies together", MOST_IN_ALL / MIB),
            false => format!("the limit of {} MiB for a body", LONGEST / MIB),
        };
        let body = LimitedFile::open(path, left.min(LONGEST)).and_then(LimitedFile::read_all);
        let mut body = body.map_err(|why| match why.kind() {
            ErrorKind::FileTooLarge => format!("it is over {limit}; give a smaller file"),
            ErrorKind::OutOfMemory => format!("cannot read it: out of memory before {limit}"),
            _ => format!("cannot read it: {why}"),
        })?;
        body.shrink_to_fit();
        self.bytes_read += body.len();
        Ok(body)
    }
}
