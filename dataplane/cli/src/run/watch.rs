//! The control thread during a run: it follows the workers, shows progress and passes on signals.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use tidemark_dpdk::{Clock, Port};
use tidemark_stack::{Instant, Span};

use super::impair::Harm;
use super::ledger::{Ledger, Step};
use super::mailbox::Orders;
use super::ports::drops_below;
use super::search::Search;
use crate::config::Config;
use crate::live::Live;
use crate::output::note;
use crate::signals::{Signals, nap};

/// The control thread may share a worker's core, so it wakes seldom.
const LONGEST_NAP: Span = Span::from_millis(50);
const SHORTEST_NAP: Span = Span::from_millis(2);

/// What the control thread keeps during a run.
pub struct Watch<'a> {
    pub config: &'a Config,
    pub signals: &'a Signals,
    pub harm: &'a Harm,
    pub live: Live,
    pub ledger: Ledger,
    /// That of the side which serves the run's own load. It has no workers if there is no such side.
    pub far: Ledger,
    pub search: Option<Search>,
    /// Why the run was called off before its window.
    pub failure: Option<String>,
}

impl Watch<'_> {
    /// Follows the workers of a run that began at `start` until all have ended.
    pub fn follow(&mut self, orders: &Orders, ports: &[Port], clock: Clock, start: Instant) {
        (self.ledger.start, self.far.start) = (start, start);
        let (near_ports, far_ports) = ports.split_at(self.config.ports().count());
        let timing = self.config.timing;
        let end =
            timing.duration.map_or(Instant::NEVER, |duration| start + timing.warmup + duration);
        loop {
            if self.signals.arrived() {
                orders.stop.store(true, Relaxed);
            }
            let has_far_ended = loop {
                match self.far.advance(|| drops_below(far_ports, 0)) {
                    Step::Interval(_) => {}
                    step => break matches!(step, Step::Ended),
                }
            };
            match self.ledger.advance(|| drops_below(near_ports, self.harm.lost())) {
                Step::Ended if has_far_ended => return,
                Step::Ended => nap(SHORTEST_NAP.into()),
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
