//! Child processes that cannot outlive the benchmark, with their output as timed lines.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, ensure};

const PATIENCE: Duration = Duration::from_secs(30);

/// The wall clock in seconds, which is what other processes report too.
pub fn now() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

/// A command that the kernel kills if this process dies, and whose output is not held back.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "KILL", "stdbuf", "-oL"]).arg(program);
    command.env("PATH", format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default()));
    command
}

/// Runs a command to its end, and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output().context("cannot run setpriv; install util-linux")?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    ensure!(output.status.success(), "{}", text.trim());
    Ok(text)
}

/// The number that follows `label` in `text`. It may have commas.
pub fn number_after(text: &str, label: &str) -> Option<f64> {
    text.split_once(label)?.1.split_whitespace().next()?.replace(',', "").parse().ok()
}

/// A running child. Dropping it kills it.
pub struct Process {
    name: &'static str,
    child: Child,
    lines: Receiver<(f64, String)>,
    last: String,
}

impl Process {
    /// Starts `command`, which errors call `name`.
    pub fn start(name: &'static str, mut command: Command) -> Result<Process> {
        let (reader, writer) = std::io::pipe()?;
        command.stdin(Stdio::piped()).stdout(writer.try_clone()?).stderr(writer);
        let child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            BufReader::new(reader)
                .lines()
                .map_while(Result::ok)
                .try_for_each(|line| sender.send((now(), line)))
        });
        Ok(Process { name, child, lines, last: String::new() })
    }

    /// Its process id.
    pub fn id(&self) -> String {
        self.child.id().to_string()
    }

    /// Reads up to the next line that contains `word`. Returns when it came, and all that was read.
    pub fn until(&mut self, word: &str) -> Result<(f64, String)> {
        let (deadline, mut text) = (Instant::now() + PATIENCE, String::new());
        loop {
            let next = self.lines.recv_timeout(deadline.saturating_duration_since(Instant::now()));
            let (time, line) = next.map_err(|_| {
                anyhow!("{} never printed {word:?}; it last said: {}", self.name, self.last)
            })?;
            text += &line;
            text.push('\n');
            if line.contains(word) {
                return Ok((time, text));
            }
            if !line.trim().is_empty() {
                self.last = line;
            }
        }
    }

    /// Writes a line to its input.
    pub fn tell(&mut self, line: &str) -> Result<()> {
        let stdin = self.child.stdin.as_mut().context("its input is closed")?;
        writeln!(stdin, "{line}").with_context(|| format!("{} has gone", self.name))
    }

    /// Sends it the signal of this name.
    pub fn signal(&self, signal: &str) -> Result<()> {
        output(command("sh").args(["-c", "kill -s $0 $1", signal, &self.id()])).map(drop)
    }

    /// Waits for the child to end, and to succeed.
    pub fn finish(mut self, within: Duration) -> Result<()> {
        let deadline = Instant::now() + within + PATIENCE;
        loop {
            match self.lines.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok((_, line)) => self.last = line,
                Err(mpsc::RecvTimeoutError::Disconnected) => break,
                Err(_) => return Err(anyhow!("{} did not end", self.name)),
            }
        }
        let status = self.child.wait()?;
        ensure!(status.success(), "{} ended with {status}: {}", self.name, self.last);
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A nameless namespace, which lasts as long as the process that holds it.
pub struct Namespace(Process);

impl Namespace {
    /// Makes one, which needs root.
    pub fn new() -> Result<Namespace> {
        let mut holder = command("unshare");
        holder.args(["--net", "sh", "-c", "echo made; exec cat"]);
        let mut holder = Process::start("unshare", holder)?;
        holder.until("made").map(|_| Namespace(holder))
    }

    /// What `ip` takes for its name.
    pub fn id(&self) -> String {
        self.0.id()
    }

    /// A command inside it, split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut inside = command("nsenter");
        inside.args(["--net", "--target", &self.0.id()]).args(line.split(' '));
        inside
    }

    /// Runs such a command to its end, and returns what it printed.
    pub fn run(&self, line: &str) -> Result<String> {
        output(&mut self.command(line)).with_context(|| line.to_owned())
    }
}
