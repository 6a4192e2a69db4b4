//! Why a command did not succeed, and the exit status that says so.

use std::fmt;
use std::process::ExitCode;

/// A command's result.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// One sentence for the user.
#[derive(Debug)]
pub enum Error {
    /// The run failed: status 1.
    Failed(String),
    /// Bad usage or configuration: status 2.
    Usage(String),
}

impl Error {
    /// Bad usage or configuration.
    pub fn usage(message: impl fmt::Display) -> Error {
        Error::Usage(message.to_string())
    }

    /// A run that failed.
    pub fn failed(message: impl fmt::Display) -> Error {
        Error::Failed(message.to_string())
    }

    /// The process's exit status.
    pub fn status(&self) -> ExitCode {
        match self {
            Error::Failed(_) => ExitCode::from(1),
            Error::Usage(_) => ExitCode::from(2),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Error::Failed(message) | Error::Usage(message)) = self;
        // It may quote a file or an argument, which must not steer the terminal or add a line.
        f.write_str(&crate::output::printable(message))
    }
}
