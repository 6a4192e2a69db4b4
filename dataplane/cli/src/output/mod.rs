//! Result files, which appear whole or not at all.

pub mod panel;

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

pub use panel::note;
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::error::{Error, Result};

/// A place that was found writable before the run began.
pub enum Output {
    /// Named `-`.
    Stdout,
    /// A pipe or a device, which renaming would destroy.
    Stream(File),
    /// A regular file, replaced in one step.
    Replace(PathBuf),
}

impl Output {
    /// Checks that `path` can be written, and leaves what is there alone.
    pub fn prepare(path: &Path) -> Result<Output> {
        let check = || {
            if path == Path::new("-") {
                return Ok(Output::Stdout);
            }
            if path.as_os_str().as_encoded_bytes().ends_with(b"/") {
                return Err(io::ErrorKind::IsADirectory.into());
            }
            // What lies under /dev stands for an open file, even where that file is a regular one.
            if path.metadata().is_ok_and(|found| !found.is_file() || is_descriptor(path)) {
                return File::options().append(true).open(path).map(Output::Stream);
            }
            // A symbolic link stays, and its target is replaced.
            let target = path.canonicalize().or_else(|_| std::path::absolute(path))?;
            sibling(&target).map(|_| Output::Replace(target))
        };
        check().map_err(|why| Error::usage(cannot_write(path, &why)))
    }

    /// Whether the output takes the place of the readable summary on standard output.
    pub fn is_stdout(&self) -> bool {
        matches!(self, Output::Stdout)
    }

    /// Writes `document`. If its file has become unwritable, it goes to standard output instead.
    pub fn write_json(self, document: &Value) -> Result<()> {
        let text = format!("{document:#}\n");
        let is_stdout = self.is_stdout();
        self.write(text.as_bytes()).inspect_err(|_| {
            if !is_stdout {
                print(&text);
            }
        })
    }

    /// Writes `bytes` as the whole content.
    pub fn write(self, bytes: &[u8]) -> Result<()> {
        let replace = |target: &Path| {
            let mut file = sibling(target)?;
            file.write_all(bytes)?;
            file.as_file().sync_all()?;
            file.persist(target).map(drop).map_err(|failure| failure.error)
        };
        let (result, name) = match self {
            Output::Stdout => (io::stdout().write_all(bytes), "standard output".into()),
            Output::Stream(mut stream) => (stream.write_all(bytes), "the output".into()),
            Output::Replace(target) => (replace(&target), target),
        };
        result.map_err(|why| Error::failed(cannot_write(&name, &why)))
    }
}

fn is_descriptor(path: &Path) -> bool {
    ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"].iter().any(|place| path.starts_with(place))
}

fn sibling(target: &Path) -> io::Result<NamedTempFile> {
    tempfile::Builder::new()
        .prefix(".tidemark")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(target.parent().unwrap_or(target))
}

/// The sentence for a file that cannot be written.
pub fn cannot_write(path: &Path, why: &io::Error) -> String {
    let why = match why.kind() {
        io::ErrorKind::NotFound => "its folder does not exist".to_owned(),
        kind => kind.to_string(),
    };
    format!("cannot write {}: {why}", path.display())
}

/// Prints to standard output. Unlike `print!`, it survives a reader that has gone away, so that
/// `| head` cannot cost a run its results.
pub fn print(text: &str) {
    let _ = io::stdout().write_all(text.as_bytes());
}

/// `text` with its control characters written as escapes.
pub fn printable(text: &str) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escape).collect()
}
