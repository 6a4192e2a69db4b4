//! The workloads. Each entry of the mix runs in a lane of its own, so none holds up another.

mod cause;
mod flow;
mod http;
mod lane;
mod meter;
mod opener;
mod pacer;
mod protocol;
mod rules;
mod schedule;
mod share;

use tidemark_stack::{App, CloseReason, Conn, Host, Instant, Span};

pub use self::flow::Flow;
use self::lane::Lane;
use crate::spec::require;
use crate::sweep::Sweep;
use crate::{Counter, LoadResults, LoadSpec, Results, SpecError};

/// The app that makes one worker's share of a load. Its time starts at the first pass.
pub struct Load {
    lanes: Vec<Lane>,
    results: LoadResults,
    open_loop: bool,
    warm_up: Span,
    warm_up_ends: Instant,
    /// What the next pass must carry out, since only a pass knows the time.
    orders: Option<Orders>,
    stopping: Option<Sweep>,
}

#[derive(Default)]
struct Orders {
    begin: bool,
    rate: Option<f64>,
    stop: bool,
}

impl Load {
    /// The share of `spec` that falls to worker number `worker`, counted from 0, of `workers`.
    pub fn new(spec: &LoadSpec, worker: usize, workers: usize) -> Result<Load, SpecError> {
        spec.validate()?;
        require!(
            worker < workers,
            "workers",
            "there is no worker {worker} among {workers}; count from 0"
        );
        let shares = share::divide(spec, worker, workers);
        Ok(Load {
            lanes: shares.iter().map(|share| Lane::new(spec, share)).collect(),
            results: LoadResults::new(spec.mix.len()),
            open_loop: spec.is_open_loop(),
            warm_up: spec.warm_up,
            warm_up_ends: Instant::NEVER,
            orders: Some(Orders { begin: true, ..Orders::default() }),
            stopping: None,
        })
    }

    /// From the next pass on, starts nothing new, lets requests in flight finish, and closes each
    /// connection. Requests that `Worker::abort_all` then ends count as cut off, not as failed.
    pub fn stop(&mut self) {
        self.orders.get_or_insert_default().stop = true;
    }

    /// Whether it has no connection left, and will open none.
    pub fn is_done(&self) -> bool {
        self.lanes.iter().all(Lane::is_done)
    }

    /// From the next pass on, replaces the rate and any stages of an open-loop load, and drops its
    /// backlog. `per_second` is the whole load's rate: give each worker the same.
    pub fn set_rate(&mut self, per_second: f64) -> Result<(), SpecError> {
        require!(
            self.open_loop,
            "rate",
            "a load that started without one cannot take one; start it with a rate"
        );
        LoadSpec::validate_rate(per_second)?;
        self.orders.get_or_insert_default().rate = Some(per_second);
        Ok(())
    }

    /// What it has measured since the start, the end of the warm-up, or the last swap.
    pub fn results(&self) -> &LoadResults {
        &self.results
    }

    /// Hands over the results, and goes on recording into `empty`. If that came from
    /// [`LoadResults::new`] with the length of the mix, nothing is allocated or copied.
    pub fn swap_results(&mut self, empty: &mut LoadResults) {
        empty.workloads.resize_with(self.lanes.len(), Results::default);
        std::mem::swap(&mut self.results, empty);
    }

    /// The connections that are open now.
    pub fn established(&self) -> u32 {
        self.lanes.iter().map(Lane::established).sum()
    }

    #[inline]
    fn lane(&mut self, conn: &mut Conn<Flow>) -> (&mut Lane, &mut Results) {
        let index = usize::from(conn.data().lane);
        (&mut self.lanes[index], &mut self.results.workloads[index])
    }

    #[cold]
    fn carry_out(&mut self, orders: Orders, now: Instant) {
        for (lane, results) in self.lanes.iter_mut().zip(&mut self.results.workloads) {
            if orders.begin {
                lane.begin(now);
            }
            if let Some(rate) = orders.rate.filter(|_| self.stopping.is_none()) {
                lane.set_rate(rate, now, results);
            }
            if orders.stop {
                lane.stop(now, results);
            }
        }
        if orders.begin && self.warm_up > Span::ZERO {
            self.warm_up_ends = now + self.warm_up;
        }
        if orders.stop {
            self.stopping.get_or_insert_default();
            self.warm_up_ends = Instant::NEVER;
        }
    }

    #[cold]
    fn end_warm_up(&mut self) {
        self.warm_up_ends = Instant::NEVER;
        for results in &mut self.results.workloads {
            let integrity_errors = results[Counter::IntegrityErrors];
            results.clear();
            results.counters[Counter::IntegrityErrors] = integrity_errors;
        }
    }
}

impl App for Load {
    type Data = Flow;

    #[inline]
    fn poll(&mut self, host: &mut Host<Flow>) -> Instant {
        if let Some(orders) = self.orders.take() {
            self.carry_out(orders, host.now());
        }
        let lanes = self.lanes.iter_mut().zip(&mut self.results.workloads);
        let mut wake =
            lanes.fold(Instant::NEVER, |wake, (lane, results)| wake.min(lane.poll(host, results)));
        if host.now() >= self.warm_up_ends {
            self.end_warm_up();
        }
        if let Some(sweep) = &mut self.stopping {
            wake = sweep.step(host, |conn| {
                let index = usize::from(conn.data().lane);
                self.lanes[index].wind_down(conn, &mut self.results.workloads[index]);
            });
        }
        wake.min(self.warm_up_ends)
    }

    #[inline]
    fn connect(&mut self, conn: &mut Conn<Flow>) {
        let (lane, results) = self.lane(conn);
        lane.connected(conn, results);
    }

    #[inline]
    fn data(&mut self, conn: &mut Conn<Flow>, bytes: &[u8]) -> usize {
        let (lane, results) = self.lane(conn);
        lane.data(conn, bytes, results);
        bytes.len()
    }

    #[inline]
    fn finished(&mut self, conn: &mut Conn<Flow>) {
        let (lane, results) = self.lane(conn);
        lane.finished(conn, results);
    }

    fn writable(&mut self, conn: &mut Conn<Flow>) {
        let (lane, results) = self.lane(conn);
        lane.writable(conn, results);
    }

    fn timer(&mut self, conn: &mut Conn<Flow>) {
        let (lane, results) = self.lane(conn);
        lane.timer(conn, results);
    }

    #[inline]
    fn closed(&mut self, conn: &mut Conn<Flow>, reason: CloseReason) {
        let (lane, results) = self.lane(conn);
        lane.closed(conn, reason, results);
    }
}
