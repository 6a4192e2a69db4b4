//! The control thread during a run: it follows the workers, shows progress and passes on signals.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, SystemTime};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tidemark_dpdk::{Clock, Port};
use tidemark_stack::{Instant, Span};

use super::impair::Harm;
use super::ledger::{Ledger, Step};
use super::ports::drops_below;
use super::search::Search;
use super::station::Orders;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::live::Live;
use crate::output::note;

/// The control thread may share a worker's core, so it wakes seldom.
const LONGEST_NAP: Span = Span::from_millis(50);
const SHORTEST_NAP: Span = Span::from_millis(2);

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
        let flag = Arc::new(AtomicBool::new(false));
        // Under nohup a hang-up is ignored, and must stay so.
        let hang_up = std::io::IsTerminal::is_terminal(&std::io::stderr()).then_some(SIGHUP);
        for signal in [SIGINT, SIGTERM].into_iter().chain(hang_up) {
            signal_hook::flag::register(signal, flag.clone()).map_err(Error::failed)?;
        }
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
            nap(left.min(LONGEST_NAP.into()));
        }
    }
}

/// What the control thread keeps during a run.
pub struct Watch<'a> {
    pub config: &'a Config,
    pub signals: &'a Signals,
    pub harm: &'a Harm,
    pub live: Live,
    pub ledger: Ledger,
    pub search: Option<Search>,
}

impl Watch<'_> {
    /// Follows the workers of a run that began at `start` until all have ended.
    pub fn follow(&mut self, orders: &Orders, ports: &[Port], clock: Clock, start: Instant) {
        let timing = self.config.timing;
        let end =
            timing.duration.map_or(Instant::NEVER, |duration| start + timing.warmup + duration);
        loop {
            if self.signals.arrived() {
                orders.stop.store(true, Relaxed);
            }
            match self.ledger.advance(|| drops_below(self.config, ports, self.harm)) {
                Step::Ended => return,
                Step::Waiting => {
                    let due = end.min(start + self.ledger.elapsed + timing.interval);
                    nap(Duration::from((due - clock.now()).clamp(SHORTEST_NAP, LONGEST_NAP)));
                }
                Step::Interval(interval) => {
                    self.live.show(&interval);
                    // An interval that was cut short is no fair trial.
                    let search =
                        self.search.as_mut().filter(|_| interval.length == timing.interval);
                    if let Some(search) = search
                        && let Some(line) = search.observe(&interval)
                    {
                        self.live.tell(&line);
                        match search.rate {
                            Some(rate) => orders.rate.store(rate.to_bits(), Relaxed),
                            None => orders.stop.store(true, Relaxed),
                        }
                    }
                }
            }
        }
    }

    /// Waits for `start_at`, if there is one.
    pub fn await_start(&self) {
        let Some(moment) = self.config.timing.start_at else { return };
        match moment.duration_since(SystemTime::now()) {
            Ok(left) => note(&format!("starting in {:.1} s", left.as_secs_f64())),
            Err(late) => {
                note(&format!("starting {:.1} s after --start-at", late.duration().as_secs_f64()))
            }
        }
        self.signals.sleep_until(moment);
    }
}
