//! The files that a load's keys name.

use std::io::ErrorKind;
use std::path::Path;

use crate::reader::{FileKind, LimitedFile, read_text};

const MIB: usize = 1 << 20;
/// The longest request body, which stays in memory for the whole run.
const LONGEST: usize = 256 * MIB;
/// The most for all files together, since every workload, step or flow may name one.
const MOST_IN_ALL: usize = 1024 * MIB;

/// The files of one configuration or scenario.
#[derive(Default)]
pub struct Files {
    bytes_read: usize,
}

impl Files {
    /// The text of the list of paths at `path`, or why it cannot be one.
    pub fn read_list(&mut self, path: &Path) -> Result<String, String> {
        let text = read_text(path, FileKind::Paths).map_err(|error| error.to_string())?;
        if text.len() > MOST_IN_ALL - self.bytes_read {
            return Err(format!(
                "it is over the limit of {} MiB for all files together",
                MOST_IN_ALL / MIB
            ));
        }
        self.bytes_read += text.len();
        Ok(text)
    }

    /// The bytes of the file at `path`, or why it cannot be a body.
    pub fn read_body(&mut self, path: &Path) -> Result<Vec<u8>, String> {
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
