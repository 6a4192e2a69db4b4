//! Keeps DPDK's log off the terminal, and searches the log for the cause of a failure.

use std::ffi::c_char;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

const KEPT_LINES: usize = 64;
const COMPLAINTS: [&str; 12] = [
    "cannot",
    "can't",
    "could not",
    "couldn't",
    "fail",
    "invalid",
    "unable",
    "error",
    "not ",
    "must",
    "unknown",
    "too ",
];

static LINES: Mutex<Vec<String>> = Mutex::new(Vec::new());
static SHOWN: AtomicBool = AtomicBool::new(false);

fn lines() -> MutexGuard<'static, Vec<String>> {
    LINES.lock().unwrap_or_else(PoisonError::into_inner)
}

unsafe extern "C" fn sink(text: *const c_char, len: usize) {
    // SAFETY: stdio passes `len` readable bytes.
    let bytes = unsafe { std::slice::from_raw_parts(text.cast::<u8>(), len) };
    if SHOWN.load(Ordering::Relaxed) {
        let _ = io::stderr().write_all(bytes);
    }
    let mut lines = lines();
    let room = KEPT_LINES - lines.len();
    lines.extend(String::from_utf8_lossy(bytes).lines().take(room).map(String::from));
}

/// Starts collecting the log.
pub(crate) fn capture() {
    // SAFETY: `sink` has the signature that the shim expects, and may run on any thread.
    unsafe { dpdk_sys::tm_capture_log(Some(sink)) }
}

/// Copies the log to standard error from now on.
pub(crate) fn show() {
    SHOWN.store(true, Ordering::Relaxed);
}

/// Drops what was logged so far, so that it is not blamed for a later failure.
pub(crate) fn clear() {
    lines().clear();
}

/// The first complaint since [`clear`]. Later complaints follow from the first.
pub(crate) fn take_complaint() -> Option<String> {
    first_complaint(&std::mem::take(&mut *lines()))
}

fn first_complaint(lines: &[String]) -> Option<String> {
    let complains = |line: &&String| {
        let line = line.to_lowercase();
        COMPLAINTS.iter().any(|word| line.contains(word))
    };
    let mut line = lines.iter().find(complains)?.trim();
    // Prefixes such as "EAL: " and "tap_ioctl(): " mean nothing to a user.
    while let Some((prefix, rest)) = line.split_once(": ")
        && !prefix.contains(' ')
    {
        line = rest.trim();
    }
    Some(line.trim_end_matches(['.', '!']).to_owned())
}

/// While the EAL starts: the real standard error, and what to say there if the EAL ends the process.
static LAST_WORDS: Mutex<Option<(File, String)>> = Mutex::new(None);

extern "C" fn explain_exit() {
    let Some((mut stderr, sentence)) = LAST_WORDS.lock().ok().and_then(|mut words| words.take())
    else {
        return;
    };
    let complaint = take_complaint().map(|it| format!(" (its log says: {it})")).unwrap_or_default();
    let _ = writeln!(stderr, "tidemark: {sentence}{complaint}");
    // SAFETY: the process is ending. The status is the one for bad usage.
    unsafe { libc::_exit(2) }
}

/// Runs `work` with standard output and error discarded, unless the log is shown. The EAL prints its
/// usage and its alerts there, past the log. From 25.11 on it also ends the process over a bad option,
/// and then `last_words` are printed.
pub(crate) fn silenced<T>(last_words: String, work: impl FnOnce() -> T) -> T {
    let (mut stdout, stderr) = (io::stdout().lock(), io::stderr());
    let _ = stdout.flush();
    let saved = [stdout.as_fd(), stderr.as_fd(), stderr.as_fd()].map(|it| it.try_clone_to_owned());
    let ([Ok(out), Ok(err), Ok(spare)], Ok(null)) =
        (saved, File::options().write(true).open("/dev/null"))
    else {
        return work();
    };
    let set_last_words = |words| *LAST_WORDS.lock().unwrap_or_else(PoisonError::into_inner) = words;
    set_last_words(Some((spare.into(), last_words)));
    // SAFETY: the handler may run on any thread.
    unsafe { libc::atexit(explain_exit) };
    // SAFETY: a null stream flushes all streams, and every descriptor is open.
    let redirect = |out: BorrowedFd, err: BorrowedFd| unsafe {
        libc::fflush(std::ptr::null_mut());
        libc::dup2(out.as_raw_fd(), libc::STDOUT_FILENO);
        libc::dup2(err.as_raw_fd(), libc::STDERR_FILENO);
    };
    if !SHOWN.load(Ordering::Relaxed) {
        redirect(null.as_fd(), null.as_fd());
    }
    let result = work();
    redirect(out.as_fd(), err.as_fd());
    set_last_words(None);
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exit_from_inside_the_eal_is_explained_and_has_the_status_of_bad_usage() {
        const CHILD: &str = "TIDEMARK_TEST_EXITS";
        if std::env::var_os(CHILD).is_some() {
            lines().push("ARGPARSE: unknown argument --bogus!".into());
            // SAFETY: this process exists only to end so.
            silenced("DPDK does not start".into(), || unsafe { libc::exit(234) });
        }
        let mut child = std::process::Command::new(std::env::current_exe().unwrap());
        let child = child.args(["--exact", std::thread::current().name().unwrap()]).env(CHILD, "1");
        let ended = child.output().unwrap();
        let told = "tidemark: DPDK does not start (its log says: unknown argument --bogus)\n";
        assert_eq!((ended.status.code(), &ended.stderr[..]), (Some(2), told.as_bytes()));
    }

    #[test]
    fn the_first_complaint_is_the_cause_and_loses_its_prefixes() {
        let log = ["EAL: Detected CPU lcores: 2", "TAP: tun_alloc(): Unable to open: no!", "fail"];
        assert_eq!(first_complaint(&log.map(String::from)).unwrap(), "Unable to open: no");
    }
}
