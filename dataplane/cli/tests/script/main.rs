//! `tidemark script`: the project's own scripts, which lie beside this file, and the runner itself.

mod runner;
mod suite;

use std::ffi::OsStr;
use std::process::Command;

/// What the command printed, and its exit status.
struct Outcome {
    status: i32,
    text: String,
}

fn run<S: AsRef<OsStr>>(flags: &str, files: impl IntoIterator<Item = S>) -> Outcome {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tidemark"));
    let output = command.arg("script").args(flags.split_whitespace()).args(files).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    Outcome { status: output.status.code().unwrap(), text }
}

/// Runs scripts given as text. Their files are named by their index, without a folder.
fn run_texts<S: AsRef<str>>(flags: &str, scripts: &[S]) -> Outcome {
    let folder = tempfile::tempdir().unwrap();
    let files = scripts.iter().enumerate().map(|(index, script)| {
        let file = folder.path().join(format!("{index}.pkt"));
        std::fs::write(&file, script.as_ref()).unwrap();
        file
    });
    let Outcome { status, text } = run(flags, files);
    Outcome { status, text: text.replace(&format!("{}/", folder.path().display()), "") }
}
