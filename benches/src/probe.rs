//! How far apart the two cores are, moment by moment.
//!
//! A hypervisor may move virtual cores between chiplets at any time, which changes every rate across
//! them severalfold. Two threads therefore bounce a cache line all through the run.

use std::hint::spin_loop;
use std::process::{Command, Stdio};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use core_affinity::CoreId;

pub use crate::process::now;

/// A probe lasts about a tenth of a millisecond, so it takes well under 1% from every contender.
const PERIOD: Duration = Duration::from_millis(40);
const BATCHES: usize = 5;
const TRIPS: u64 = 48;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Near,
    Far,
}

impl State {
    pub const ALL: [State; 2] = [State::Near, State::Far];

    pub fn name(self) -> &'static str {
        match self {
            State::Near => "near",
            State::Far => "far",
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Sample {
    time: f64,
    nanos: f64,
}

#[derive(Debug)]
pub struct Probe {
    samples: Arc<Mutex<Vec<Sample>>>,
    far_nanos: f64,
}

#[derive(Default)]
#[repr(align(128))]
struct Ball(AtomicU64);

impl Ball {
    fn wait_for(&self, value: u64) {
        while self.0.load(Acquire) != value {
            spin_loop();
        }
    }
}

/// Pins this thread and, where that is allowed, lets it interrupt the contender at once.
pub fn take(core: usize) {
    core_affinity::set_for_current(CoreId { id: core });
    if let Some(id) =
        std::fs::read_link("/proc/thread-self").ok().as_ref().and_then(|path| path.file_name())
    {
        let _ = Command::new("chrt")
            .args(["--fifo", "--pid", "1"])
            .arg(id)
            .stderr(Stdio::null())
            .status();
    }
}

impl Probe {
    /// Probes until the value is dropped.
    pub fn start([first, second]: [usize; 2], far_nanos: f64) -> Probe {
        let (samples, ball) = (Arc::new(Mutex::new(Vec::new())), Arc::new(Ball::default()));
        let ((wake, woken), returned, log) =
            (mpsc::channel::<u64>(), ball.clone(), Arc::downgrade(&samples));
        thread::spawn(move || {
            take(second);
            for from in woken {
                for serve in (from + 1..).step_by(2).take(BATCHES * TRIPS as usize) {
                    returned.wait_for(serve);
                    returned.0.store(serve + 1, Release);
                }
            }
        });
        thread::spawn(move || {
            take(first);
            let mut count = 0;
            while let (Some(log), Ok(())) = (log.upgrade(), wake.send(count)) {
                let mut batches = [(); BATCHES].map(|()| {
                    let began = Instant::now();
                    for _ in 0..TRIPS {
                        ball.0.store(count + 1, Release);
                        count += 2;
                        ball.wait_for(count);
                    }
                    began.elapsed()
                });
                // The first batch includes waking the other thread, and any may be interrupted.
                batches.sort();
                let nanos = batches[1].as_nanos() as f64 / TRIPS as f64;
                log.lock().unwrap().push(Sample { time: now(), nanos });
                thread::sleep(PERIOD);
            }
        });
        Probe { samples, far_nanos }
    }

    fn state(&self, sample: &Sample) -> State {
        if sample.nanos < self.far_nanos { State::Near } else { State::Far }
    }

    /// The state from `start` to `end`, if over 90% of the probes before, during and after agree.
    pub fn state_during(&self, start: f64, end: f64) -> Option<State> {
        if self.samples.lock().unwrap().last().is_none_or(|last| last.time < end) {
            thread::sleep(2 * PERIOD);
        }
        let samples = self.samples.lock().unwrap();
        let before = samples.partition_point(|sample| sample.time <= start).checked_sub(1)?;
        let around = samples.get(before..=samples.partition_point(|sample| sample.time < end))?;
        let count = |state| around.iter().filter(|sample| self.state(sample) == state).count();
        State::ALL.into_iter().find(|state| 10 * count(*state) > 9 * around.len())
    }

    /// Every probe, as its time and its round trip in nanoseconds.
    pub fn trace(&self) -> Vec<[f64; 2]> {
        self.samples
            .lock()
            .unwrap()
            .iter()
            .map(|sample| [sample.time, sample.nanos.round()])
            .collect()
    }

    /// Every round trip that was measured in `state`, in nanoseconds.
    pub fn round_trips(&self, state: State) -> Vec<f64> {
        let samples = self.samples.lock().unwrap();
        samples
            .iter()
            .filter(|sample| self.state(sample) == state)
            .map(|sample| sample.nanos)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_has_a_state_only_if_the_probes_around_it_agree() {
        let nanos = [60.0, 62.0, 61.0, 330.0, 340.0, 60.0, 335.0];
        let samples =
            (0..).zip(nanos).map(|(time, nanos)| Sample { time: time.into(), nanos }).collect();
        let probe = Probe { samples: Arc::new(Mutex::new(samples)), far_nanos: 170.0 };
        assert_eq!(probe.state_during(0.5, 1.5), Some(State::Near));
        assert_eq!(probe.state_during(3.1, 3.9), Some(State::Far));
        for (start, end) in [(1.5, 2.5), (4.1, 5.9), (-1.0, 0.5), (6.1, 7.0)] {
            assert_eq!(probe.state_during(start, end), None, "{start} to {end}");
        }
    }
}
