//! The signals that end a run: the first in order, and a second at once.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::low_level::emulate_default_handler;

use crate::error::{Error, Result};

/// `timeout` and shells signal a process and then its group. Signals this close are one request.
const SAME_REQUEST: Duration = Duration::from_millis(50);
const LONGEST_NAP: Duration = Duration::from_millis(50);

/// Rests for at most `time`. A tap raises a signal for each frame, and `thread::sleep` starts anew
/// after each with a little added, so under load it would never return.
pub fn nap(time: Duration) {
    thread::park_timeout(time);
}

/// Whether the user has asked the run to end.
pub struct Signals(Arc<AtomicBool>);

impl Signals {
    /// From now on, the signals that would end the process end the run in order.
    pub fn catch() -> Result<Signals> {
        // Under nohup a hang-up is ignored, and must stay so.
        let hang_up = (!is_ignored(SIGHUP)).then_some(SIGHUP);
        let caught = [SIGINT, SIGTERM].into_iter().chain(hang_up);
        let mut incoming = signal_hook::iterator::Signals::new(caught).map_err(Error::failed)?;
        let flag = Arc::new(AtomicBool::new(false));
        let arrived = flag.clone();
        let listen = move || {
            let mut first = None;
            for signal in incoming.forever() {
                arrived.store(true, Relaxed);
                if first.get_or_insert_with(Instant::now).elapsed() > SAME_REQUEST {
                    let _ = emulate_default_handler(signal);
                }
            }
        };
        thread::Builder::new().spawn(listen).map_err(Error::failed)?;
        Ok(Signals(flag))
    }

    /// Whether one has come.
    pub fn arrived(&self) -> bool {
        self.0.load(Relaxed)
    }

    /// Sleeps until the wall-clock time `moment`, or until one comes.
    pub fn sleep_until(&self, moment: SystemTime) {
        while let Ok(left) = moment.duration_since(SystemTime::now())
            && !self.arrived()
        {
            nap(left.min(LONGEST_NAP));
        }
    }
}

fn is_ignored(signal: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}
