//! Result files, which appear whole or not at all.

pub mod panel;

use std::fs::{File, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

pub use panel::note;
use serde::Serialize;
use tempfile::NamedTempFile;

use crate::error::{Error, Result};

const STDOUT: &str = "standard output";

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

    /// Its path, if it is a regular file, which can be written again and again.
    pub fn file(&self) -> Option<PathBuf> {
        if let Output::Replace(path) = self { Some(path.clone()) } else { None }
    }

    /// Writes `document`. If its file has become unwritable, it goes to standard output instead.
    pub fn write_json(self, document: &impl Serialize) -> Result<()> {
        let fill = |file: &mut dyn Write| {
            serde_json::to_writer_pretty(&mut *file, document)?;
            file.write_all(b"\n")
        };
        let is_stdout = self.is_stdout();
        self.write_with(fill).inspect_err(|_| {
            if !is_stdout {
                let _ = Output::Stdout.write_with(fill);
            }
        })
    }

    /// Writes `bytes` as the whole content.
    pub fn write(self, bytes: &[u8]) -> Result<()> {
        self.write_with(|file| file.write_all(bytes))
    }

    /// Has `fill` write the whole content.
    pub fn write_with(self, fill: impl Fn(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        let buffered = |file: &mut dyn Write| {
            let mut buffer = BufWriter::with_capacity(64 << 10, file);
            fill(&mut buffer)?;
            buffer.flush()
        };
        let replace = |target: &Path| {
            let mut file = sibling(target)?;
            buffered(&mut file)?;
            file.as_file().sync_all()?;
            file.persist(target).map(drop).map_err(|failure| failure.error)
        };
        let (result, name) = match self {
            Output::Stdout => (buffered(&mut stdout()), STDOUT.into()),
            Output::Stream(mut stream) => (buffered(&mut stream), "the output".into()),
            Output::Replace(target) => (replace(&target), target),
        };
        result.map_err(|why| Error::failed(cannot_write(&name, &why)))
    }
}

/// Standard output, once what was said before on standard error is out.
fn stdout() -> io::Stdout {
    panel::flush();
    io::stdout()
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

/// Prints to standard output. A reader that has gone away, as `| head` does, is no error.
pub fn print(text: &str) -> Result<()> {
    let mut stdout = stdout();
    check_printed(stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()))
}

/// The error, if any, that a write to standard output amounts to.
pub fn check_printed(outcome: io::Result<()>) -> Result<()> {
    match outcome {
        Err(why) if why.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::failed(cannot_write(Path::new(STDOUT), &why)))
        }
        _ => Ok(()),
    }
}

/// `text` with its control characters written as escapes.
pub fn printable(text: &str) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escape).collect()
}

/// Refuses the file of `flag`, which is written as the run goes, if it cannot be written or is one of
/// the run's `others`.
pub fn check_stream(flag: &str, path: &Path, others: &[Option<&Path>]) -> Result<()> {
    let absolute = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    if path == Path::new("-") || others.iter().flatten().any(|it| absolute(it) == absolute(path)) {
        return Err(Error::usage(format!("{flag} needs a file of its own; give it another name")));
    }
    // Opening a pipe would show its reader the end of the stream.
    let is_stream = path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir());
    if is_stream { Ok(()) } else { Output::prepare(path).map(drop) }
}
