//! A clock that costs one read of the time-stamp counter.

use std::time::{self, Duration};

use tidemark_stack::Instant;

/// Long enough to find the counter's rate to a few parts in a million.
const CALIBRATION: Duration = Duration::from_millis(20);

/// Time since the EAL started. Every copy, on every core, tells the same time.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    origin: u64,
    /// Nanoseconds for each tick, times 2^32.
    scale: u64,
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { std::arch::x86_64::_rdtsc() }
}

#[cfg(not(target_arch = "x86_64"))]
fn ticks() -> u64 {
    static ORIGIN: std::sync::LazyLock<time::Instant> =
        std::sync::LazyLock::new(time::Instant::now);
    ORIGIN.elapsed().as_nanos() as u64
}

/// The counter and the kernel's clock at one moment: the quickest of a few tries.
fn sample() -> (u64, time::Instant) {
    let tries = [(); 8].map(|()| (ticks(), time::Instant::now(), ticks()));
    let tightest = tries.into_iter().min_by_key(|(before, _, after)| after.wrapping_sub(*before));
    let (before, time, after) = tightest.unwrap_or(tries[0]);
    (before.midpoint(after), time)
}

impl Clock {
    /// Measures the counter against the kernel's clock while `work` runs. DPDK's own figure is
    /// rounded to megahertz on processors that do not report their rate.
    pub(crate) fn calibrate_during<T>(work: impl FnOnce() -> T) -> (Clock, T) {
        let (origin, began) = sample();
        let result = work();
        sleep_through_signals(CALIBRATION.saturating_sub(began.elapsed()));
        let (end, ended) = sample();
        let elapsed = u128::from(end.saturating_sub(origin).max(1));
        let scale = (((ended - began).as_nanos() << 32) / elapsed) as u64;
        (Clock { origin, scale }, result)
    }

    /// The time now.
    #[inline]
    pub fn now(&self) -> Instant {
        let elapsed = u128::from(ticks().saturating_sub(self.origin));
        Instant::from_nanos(((elapsed * u128::from(self.scale)) >> 32) as u64)
    }
}

/// Sleeps until a deadline. `thread::sleep` restarts after each signal, and the tap driver raises a
/// signal for each frame.
pub(crate) fn sleep_through_signals(length: Duration) {
    let end = time::Instant::now() + length;
    while let Some(left) = end.checked_duration_since(time::Instant::now()) {
        std::thread::park_timeout(left);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_clock_keeps_the_kernels_time() {
        let (clock, ()) = Clock::calibrate_during(|| ());
        let (outer, first, inner) = (time::Instant::now(), clock.now(), time::Instant::now());
        std::thread::sleep(Duration::from_millis(100));
        let (least, second, most) = (inner.elapsed(), clock.now(), outer.elapsed());
        let measured = Duration::from(second - first);
        assert!((least.mul_f64(0.999)..most.mul_f64(1.001)).contains(&measured), "{measured:?}");
    }
}
