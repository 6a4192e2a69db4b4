//! What came of a script.

use std::fmt;

/// The outcome of one script.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// Why it did not pass, unless it did.
    pub problem: Option<Problem>,
    /// What was ignored or not run, in the order of the lines.
    pub notes: Vec<Note>,
}

/// How the note on a shell command that checks something begins.
pub(super) const UNCHECKED: &str = "not run, though it checks something: ";

impl Report {
    /// The lines whose shell commands would have checked something, had they been run.
    pub fn unchecked_lines(&self) -> Vec<usize> {
        let notes = self.notes.iter().filter(|note| note.text.starts_with(UNCHECKED));
        let mut lines = Vec::from_iter(notes.map(|note| note.line));
        lines.dedup();
        lines
    }
}

/// Something that did not stop a script, and that its reader should know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    /// The line, counted from 1.
    pub line: usize,
    /// What happened there.
    pub text: String,
}

/// Whose fault it is that a script did not pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The stack did something else than the script says.
    Failed,
    /// The script needs what the runner or the stack does not have.
    Unsupported,
    /// The script is not in the language.
    Invalid,
}

/// What stopped a script.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// Its kind.
    pub fault: Fault,
    /// The line, counted from 1, or 0 for an option that came from outside the script.
    pub line: usize,
    /// What is wrong, in one or more lines.
    pub text: String,
}

pub(super) type Result<T, E = Problem> = std::result::Result<T, E>;

impl Fault {
    pub(super) fn at<T>(self, line: usize, text: impl fmt::Display) -> Result<T> {
        Err(Problem { fault: self, line, text: text.to_string() })
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Fault::Failed => "failed",
            Fault::Unsupported => "unsupported",
            Fault::Invalid => "invalid",
        })
    }
}
