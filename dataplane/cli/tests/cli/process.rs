//! Child processes that end with their test, and the results that tidemark writes.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::{NamedTempFile, TempDir, TempPath};

pub const BINARY: &str = env!("CARGO_BIN_EXE_tidemark");

/// The binary under test: the one that `TIDEMARK` names, as `make accept` does, or else [`BINARY`].
pub fn binary() -> String {
    std::env::var("TIDEMARK").unwrap_or(BINARY.to_owned())
}

/// A path in the repository.
pub fn repository(path: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// A file with these bytes, which is removed when dropped.
pub fn file(bytes: &[u8]) -> TempPath {
    let path = NamedTempFile::new().unwrap().into_temp_path();
    fs::write(&path, bytes).unwrap();
    path
}

/// Runs `script`, which must succeed, and returns what it printed.
#[track_caller]
pub fn shell(script: &str) -> String {
    let output = Command::new("sh").args(["-c", script]).output().unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(
        output.status.success(),
        "{script}: {stdout}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    stdout
}

/// Waits up to a minute for `condition`.
#[track_caller]
pub fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A child that is killed when dropped.
pub struct Background(pub Child);

impl Background {
    /// Starts one command, given as shell text.
    pub fn start(command: &str) -> Background {
        Background(Command::new("sh").args(["-c", &format!("exec {command}")]).spawn().unwrap())
    }

    pub fn signal(&self, name: &str) {
        shell(&format!("kill -{name} {}", self.0.id()));
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A running tidemark, in a folder of its own.
pub struct Tidemark {
    pub child: Background,
    folder: TempDir,
}

impl Tidemark {
    /// Starts it with the words of `arguments`, and has it write JSON.
    pub fn start(arguments: &str) -> Tidemark {
        Tidemark::spawn(
            Command::new(binary()).args(arguments.split_whitespace()).args(["--json", "run.json"]),
        )
    }

    pub fn spawn(command: &mut Command) -> Tidemark {
        let folder = TempDir::new().unwrap();
        let log = |name| File::create(folder.path().join(name)).unwrap();
        command
            .current_dir(&folder)
            .stdin(Stdio::null())
            .stdout(log("stdout"))
            .stderr(log("stderr"));
        Tidemark { child: Background(command.spawn().unwrap()), folder }
    }

    /// Starts a server and waits until it answers.
    pub fn serve(flags: &str) -> Tidemark {
        let mut server = Tidemark::start(&format!("serve --duration 10m {flags}"));
        server.await_line("ready");
        server
    }

    /// Waits until standard error holds `text`.
    pub fn await_line(&mut self, text: &str) {
        wait_for(text, || {
            let has_ended = self.child.0.try_wait().unwrap().is_some();
            let log = self.read("stderr");
            assert!(log.contains(text) || !has_ended, "ended before `{text}`: {log}");
            log.contains(text)
        });
    }

    /// The bytes of memory that it has resident.
    pub fn memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.0.id())).unwrap();
        let kilobytes = |field| -> u64 {
            let line = status.lines().find_map(|line| line.strip_prefix(field));
            line.map_or(0, |line| line.trim_end_matches("kB").trim().parse().unwrap())
        };
        (kilobytes("VmRSS:") + kilobytes("HugetlbPages:")) * 1024
    }

    /// The file `name` in its folder, such as `stderr`, so far.
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.folder.path().join(name)).unwrap_or_default()
    }

    /// Waits for it to end by itself.
    pub fn finish(mut self) -> Ended {
        wait_for("tidemark to end", || self.child.0.try_wait().unwrap().is_some());
        self.finish_slowly()
    }

    /// As [`Tidemark::finish`], with no limit but that of the test.
    pub fn finish_slowly(mut self) -> Ended {
        let status = self.child.0.wait().unwrap().code();
        let json = serde_json::from_str(&self.read("run.json")).unwrap_or_default();
        let (stdout, stderr) = (self.read("stdout"), self.read("stderr"));
        let lines: Vec<_> = stderr.split_inclusive('\n').collect();
        eprintln!("{}{stdout}", lines[lines.len().saturating_sub(30)..].concat());
        Ended { status, stdout, stderr, json, folder: self.folder }
    }

    /// Waits for it to end by itself, with nothing amiss.
    #[track_caller]
    pub fn succeed(self) -> Ended {
        let ended = self.finish();
        assert_eq!(ended.status, Some(0));
        assert_eq!(ended.count("integrity_errors"), 0);
        assert_eq!(ended.count("mbufs.leaked"), 0);
        ended
    }

    /// Ends it with SIGTERM, with nothing amiss.
    #[track_caller]
    pub fn stop(self) -> Ended {
        self.child.signal("TERM");
        self.succeed()
    }
}

/// Runs tidemark with exactly the words of `arguments`.
pub fn run(arguments: &str) -> Ended {
    Tidemark::spawn(Command::new(binary()).args(arguments.split_whitespace())).finish()
}

/// As [`run`], with at most `megabytes` of address space and 30 s of CPU time. A run that would take
/// more ends by a signal, and has no status.
pub fn capped(megabytes: u64, arguments: &str) -> Ended {
    let mut command = Command::new("prlimit");
    command.args([&format!("--as={}", megabytes * 1_000_000), "--cpu=30", "--core=0", &binary()]);
    Tidemark::spawn(command.args(arguments.split_whitespace())).finish()
}

/// What a run left behind.
pub struct Ended {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
    pub json: Value,
    pub folder: TempDir,
}

impl Ended {
    /// The field with this dotted name.
    #[track_caller]
    pub fn field(&self, name: &str) -> &Value {
        let field = self.json.pointer(&format!("/{}", name.replace('.', "/")));
        field.unwrap_or_else(|| panic!("the results have no {name}"))
    }

    #[track_caller]
    pub fn count(&self, name: &str) -> u64 {
        self.field(name).as_u64().unwrap()
    }

    #[track_caller]
    pub fn number(&self, name: &str) -> f64 {
        self.field(name).as_f64().unwrap()
    }

    /// Checks that the run was refused, in one sentence that holds `expected`.
    #[track_caller]
    pub fn assert_refused(&self, expected: &str) {
        assert!(self.stderr.contains(expected), "no `{expected}` in: {}", self.stderr);
        assert_eq!(
            (self.status, self.stderr.lines().count(), &*self.stdout),
            (Some(2), 1, ""),
            "{expected}"
        );
    }

    /// Checks that requests were answered and that none failed, and returns how many.
    #[track_caller]
    pub fn answered(&self) -> u64 {
        assert_eq!((self.count("requests.failed"), self.count("connections.failed")), (0, 0));
        assert!(self.count("requests.completed") > 0);
        self.count("requests.completed")
    }
}
