//! Standard error, with a panel at its foot that is redrawn in place. No terminal mode outlasts one
//! drawing, so there is nothing to restore however the process ends.
//!
//! During a run a thread of its own does the writing, so a terminal or a pipe that takes nothing
//! holds up nobody else.

use std::collections::VecDeque;
use std::io::{self, IsTerminal, Write};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

/// Progress is dropped once this many messages wait, and notes once that many do.
const MOST_PROGRESS: usize = 64;
const MOST_NOTES: usize = 1024;
/// How long [`flush`] waits for a reader that takes nothing.
const PATIENCE: Duration = Duration::from_secs(2);

/// Text that takes the place of the panel.
struct Message {
    text: String,
    /// How many of its last lines are the new panel.
    height: usize,
}

struct Queue {
    waiting: VecDeque<Message>,
    has_writer: bool,
    /// The messages that the writer has been given, and those that it has written.
    posted: u64,
    written: u64,
    /// The value of `written` when a flush last gave up.
    stuck_at: Option<u64>,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue {
    waiting: VecDeque::new(),
    has_writer: false,
    posted: 0,
    written: 0,
    stuck_at: None,
});
static CHANGED: Condvar = Condvar::new();

fn queue() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Whether standard error is a terminal that this process is in the foreground of. A job in the
/// background would draw over what its user types.
pub fn owns_terminal() -> bool {
    let in_foreground = || {
        let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
        let fields: Vec<_> = stat.rsplit_once(')')?.1.split_whitespace().collect();
        let (own_group, foreground_group) = (fields.get(2)?, fields.get(5)?);
        Some(own_group == foreground_group)
    };
    let is_capable = std::env::var("TERM").is_ok_and(|name| name != "dumb");
    io::stderr().is_terminal() && is_capable && in_foreground() == Some(true)
}

/// The width of the terminal on standard error, if it tells.
pub fn columns() -> Option<usize> {
    let size = rustix::termios::tcgetwinsize(io::stderr()).ok()?;
    (size.ws_col > 0).then_some(size.ws_col.into())
}

/// Starts the writer. From now on no message makes its sender wait.
pub fn start_writer() -> io::Result<()> {
    let mut queue = queue();
    if !queue.has_writer {
        thread::Builder::new().spawn(write_messages)?;
        queue.has_writer = true;
    }
    Ok(())
}

fn write_messages() {
    // The lines of the panel that are on the screen, just above the cursor.
    let mut on_screen = 0;
    loop {
        let ready = CHANGED.wait_while(queue(), |queue| queue.waiting.is_empty());
        let next = ready.unwrap_or_else(PoisonError::into_inner).waiting.pop_front();
        let Some(Message { text, height }) = next else { continue };
        let erase = match std::mem::replace(&mut on_screen, height) {
            lines @ 1.. if owns_terminal() => format!("\r\x1b[{lines}A\x1b[J"),
            _ => String::new(),
        };
        write(&(erase + &text));
        queue().written += 1;
        CHANGED.notify_all();
    }
}

/// A reader that has gone away must not cost a run its results.
fn write(text: &str) {
    let _ = io::stderr().write_all(text.as_bytes());
}

/// Sends `message`, unless `most` are waiting already.
fn post(message: Message, most: usize) {
    let mut queue = queue();
    if !queue.has_writer {
        write(&message.text);
    } else if queue.waiting.len() < most {
        queue.waiting.push_back(message);
        queue.posted += 1;
        CHANGED.notify_all();
    }
}

/// Waits until every message is written, or until the reader has taken none for a while.
pub fn flush() {
    let mut queue = queue();
    while queue.written < queue.posted && queue.stuck_at != Some(queue.written) {
        let before = queue.written;
        let waited = CHANGED.wait_timeout_while(queue, PATIENCE, |queue| queue.written == before);
        queue = waited.unwrap_or_else(PoisonError::into_inner).0;
        queue.stuck_at = Some(before);
    }
}

/// Prints a line that stays, from any thread.
pub fn note(line: &str) {
    post(Message { text: format!("{line}\n"), height: 0 }, MOST_NOTES);
}

/// Prints a line that may be dropped if the reader is behind.
pub fn progress(line: &str) {
    post(Message { text: format!("{line}\n"), height: 0 }, MOST_PROGRESS);
}

/// Wrapping is off while a panel is drawn, so that a narrow terminal cannot change its height.
fn unwrapped(lines: &str) -> String {
    format!("\x1b[?7l{lines}\x1b[?7h\n")
}

/// Draws the panel.
pub fn draw(lines: &str) {
    post(Message { text: unwrapped(lines), height: lines.lines().count() + 1 }, MOST_PROGRESS);
}

/// Draws the panel for the last time, and leaves it on the screen.
pub fn leave(lines: &str) {
    post(Message { text: unwrapped(lines), height: 0 }, MOST_NOTES);
}
