//! Standard error, with a panel at its foot that is redrawn in place. No terminal mode outlasts one
//! drawing, so there is nothing to restore however the process ends.

use std::io::{self, IsTerminal, Write};
use std::sync::{Mutex, PoisonError};

/// The lines of the panel that are on the screen, just above the cursor.
static HEIGHT: Mutex<usize> = Mutex::new(0);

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

/// Writes `text` in place of the panel. Its last `height` lines are the new one.
fn replace(text: &str, height: usize) {
    let mut on_screen = HEIGHT.lock().unwrap_or_else(PoisonError::into_inner);
    let erase = match std::mem::replace(&mut *on_screen, height) {
        lines @ 1.. if owns_terminal() => format!("\r\x1b[{lines}A\x1b[J"),
        _ => String::new(),
    };
    let _ = io::stderr().write_all((erase + text).as_bytes());
}

/// Prints a line that stays, from any thread. It survives a reader that has gone away.
pub fn note(line: &str) {
    replace(&format!("{line}\n"), 0);
}

/// Draws the panel. Wrapping is off meanwhile, so that a narrow terminal cannot change its height.
pub fn draw(lines: &str) {
    replace(&format!("\x1b[?7l{lines}\x1b[?7h\n"), lines.lines().count() + 1);
}

/// Leaves the panel on the screen for good.
pub fn leave() {
    *HEIGHT.lock().unwrap_or_else(PoisonError::into_inner) = 0;
}
