//! Two contenders that both keep running, and have the cores in turns.
//!
//! A shared machine changes speed from one second to the next. Turns of 20 ms give both contenders the
//! same machine in every second, so each second yields a ratio.

use std::os::fd::OwnedFd;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

use crate::process::{Process, now};

pub const TURN: Duration = Duration::from_millis(20);

/// The times at which a contender had the cores, in order.
#[derive(Clone, Debug, Default)]
pub struct Running(pub Vec<(f64, f64)>);

impl Running {
    /// The seconds that it had between `start` and `end`.
    pub fn within(&self, start: f64, end: f64) -> f64 {
        self.0.iter().map(|(from, to)| (to.min(end) - from.max(start)).max(0.0)).sum()
    }
}

#[derive(Default)]
enum Side {
    #[default]
    Starting,
    /// A pidfd cannot come to name another process.
    Playing(Vec<OwnedFd>),
    Left,
}

impl Side {
    fn signal(&self, signal: Signal) {
        if let Side::Playing(processes) = self {
            // A process that has ended is reported by its session.
            processes.iter().for_each(|it| pidfd_send_signal(it, signal).unwrap_or_default());
        }
    }
}

#[derive(Default)]
pub struct Turns(Mutex<[Side; 2]>);

impl Turns {
    fn sides(&self) -> MutexGuard<'_, [Side; 2]> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The places of the two contenders.
    pub fn places(&self) -> [Place<'_>; 2] {
        [0, 1].map(|side| Place { turns: self, side })
    }

    /// Hands out turns of this `length` until either contender leaves. Returns those that were given
    /// while both played.
    pub fn run(&self, length: Duration) -> [Running; 2] {
        let (mut running, mut began) = ([Running::default(), Running::default()], None);
        for side in [0, 1].into_iter().cycle() {
            let sides = self.sides();
            if sides.iter().any(|side| matches!(side, Side::Left)) {
                sides.iter().for_each(|side| side.signal(Signal::CONT));
                break;
            }
            sides[1 - side].signal(Signal::STOP);
            let changed = now();
            sides[side].signal(Signal::CONT);
            running[1 - side].0.extend(began.map(|began| (began, changed)));
            began = sides.iter().all(|side| matches!(side, Side::Playing(_))).then_some(changed);
            drop(sides);
            sleep(length);
        }
        running
    }
}

/// One contender's place in the [`Turns`]. Dropping it leaves.
pub struct Place<'a> {
    turns: &'a Turns,
    side: usize,
}

impl Place<'_> {
    /// From now on, these run only in its turns.
    pub fn join(&self, processes: &[&Process]) -> Result<()> {
        let open = |process: &&Process| {
            let pid = Pid::from_raw(process.id().parse()?).context("a process has no id")?;
            Ok(pidfd_open(pid, PidfdFlags::empty())?)
        };
        let processes = processes.iter().map(open).collect::<Result<_>>()?;
        self.turns.sides()[self.side] = Side::Playing(processes);
        Ok(())
    }

    /// Waits until the other contender has joined.
    pub fn await_other(&self) -> Result<()> {
        while matches!(self.turns.sides()[1 - self.side], Side::Starting) {
            sleep(TURN);
        }
        let has_left = matches!(self.turns.sides()[1 - self.side], Side::Left);
        ensure!(!has_left, "the other contender did not start");
        Ok(())
    }

    /// Lets its processes run freely again, and ends the turns.
    pub fn leave(&self) {
        std::mem::replace(&mut self.turns.sides()[self.side], Side::Left).signal(Signal::CONT);
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.leave();
    }
}
