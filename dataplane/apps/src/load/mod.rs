//! The workloads. Each entry of the mix runs in a lane of its own, so none holds up another.

mod availability;
mod blame;
mod breakdown;
mod cause;
mod flow;
mod lane;
mod meter;
mod opener;
mod pacer;
mod protocol;
mod rules;
mod schedule;
mod secure;
mod share;
mod throttle;
mod watchdog;

use std::panic::AssertUnwindSafe;

use tidemark_stack::wire::hint::unlikely;
use tidemark_stack::{App, CloseReason, Conn, Host, Instant, Span};

pub use self::availability::{Availability, Outage};
pub use self::breakdown::Breakdown;
pub use self::flow::Flow;
use self::flow::Phase;
use self::lane::Lane;
use self::secure::Secured;
use crate::spec::require;
use crate::stream::{Plain, Stream, Transport};
use crate::sweep::Sweep;
use crate::tls::{During, Tls};
use crate::{Counter, LoadResults, LoadSpec, Results, SpecError};

/// The app that makes one worker's share of a load. Its time starts at the first pass.
pub struct Load {
    lanes: Vec<Lane>,
    results: LoadResults,
    /// Whether any lane has TLS.
    has_tls: bool,
    tls: AssertUnwindSafe<Tls>,
    open_loop: bool,
    warm_up: Span,
    warm_up_ends: Instant,
    /// What the next pass must carry out, since only a pass knows the time.
    orders: Option<Orders>,
    stopping: Option<Sweep>,
    /// When it was stopped, or until then the time of its last pass.
    asked_until: Instant,
}

#[derive(Default)]
struct Orders {
    begin: bool,
    /// The orders wait.
    is_held: bool,
    rate: Option<f64>,
    stop: Option<Instant>,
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
            has_tls: spec.mix.iter().any(|entry| entry.tls.is_some()),
            tls: AssertUnwindSafe(Tls::default()),
            open_loop: spec.is_open_loop(),
            warm_up: spec.warm_up,
            warm_up_ends: Instant::NEVER,
            orders: Some(Orders { begin: true, ..Orders::default() }),
            stopping: None,
            asked_until: Instant::ZERO,
        })
    }

    /// While it is held, a load that has not begun does nothing, and its time does not start. The worker
    /// can meanwhile find its neighbours.
    pub fn set_held(&mut self, is_held: bool) {
        if let Some(orders) = self.orders.as_mut().filter(|orders| orders.begin) {
            orders.is_held = is_held;
        }
    }

    /// From the next pass on, starts nothing new, lets requests in flight finish, and closes each
    /// connection. Requests that `Worker::abort_all` then ends count as cut off, not as failed.
    pub fn stop(&mut self) {
        self.stop_as_of(Instant::NEVER);
    }

    /// [`Load::stop`], for a run whose `end` has already passed: no request falls due after it.
    pub fn stop_as_of(&mut self, end: Instant) {
        self.orders.get_or_insert_default().stop = Some(end);
    }

    /// Stops it at once, and counts all that is still under way as cut off. Call it before the last
    /// results are taken from a worker that may still hold connections.
    pub fn write_off(&mut self, host: &mut Host<Flow>) {
        self.carry_out(Orders { stop: Some(host.now()), ..Orders::default() }, host);
        let mut last = None;
        while let Some(id) = host.next_connection(last) {
            host.with(id, |conn| {
                let (lane, results) = self.lane(conn);
                lane.write_off(conn, CloseReason::Aborted, results);
                conn.abort();
            });
            last = Some(id);
        }
    }

    /// Says whether the worker has just been busy or off its core throughout. Requests that are
    /// late are blamed on the generator only for such times. A load that is never told goes by
    /// whether it had a free connection.
    pub fn set_saturated(&mut self, saturated: bool) {
        self.lanes.iter_mut().for_each(|lane| lane.set_saturated(saturated));
    }

    /// Says that the worker is back from a pause, so that no target is blamed for the silence.
    pub fn on_resumed(&mut self, now: Instant) {
        self.lanes.iter_mut().for_each(|lane| lane.on_resumed(now));
    }

    /// The requests that are due by `now` and not yet sent.
    pub fn overdue(&self, now: Instant) -> u64 {
        self.lanes.iter().map(|lane| lane.overdue(now)).sum()
    }

    /// When its targets did not answer. An outage that has not ended shows once something is lost
    /// to it, which may be only when the load is done.
    pub fn availability(&self) -> Availability {
        let mut availability = Availability::default();
        for lane in &self.lanes {
            lane.report_availability(self.asked_until, &mut availability);
        }
        availability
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

    /// The most connections that were open at once since the last call. For a mix, it is the sum of
    /// each workload's most.
    pub fn take_peak(&mut self) -> u32 {
        self.lanes.iter_mut().map(Lane::take_peak).sum()
    }

    /// What each target and step has counted since the start, the end of the warm-up, or the last call.
    pub fn take_breakdown(&mut self) -> Breakdown {
        let mut sum = Breakdown::default();
        self.lanes.iter_mut().for_each(|lane| lane.move_parts_into(&mut sum));
        sum
    }

    #[inline(always)]
    fn lane(&mut self, conn: &mut Conn<Flow>) -> (&mut Lane, &mut Results) {
        let index = usize::from(conn.data().lane);
        (&mut self.lanes[index], &mut self.results.workloads[index])
    }

    /// Whether the connection has a TLS session.
    #[inline(always)]
    fn is_secured(&self, conn: &Conn<Flow>) -> bool {
        unlikely(self.has_tls) && self.tls.has_session(conn.id())
    }

    /// Calls `act` with TLS, and with the connection's lane as the protocol above it.
    #[inline(never)]
    fn through_tls<R>(
        &mut self,
        mut conn: Conn<Flow>,
        act: impl FnOnce(&mut Tls, &mut Conn<Flow>, &mut Secured) -> R,
    ) -> R {
        let index = usize::from(conn.data().lane);
        let mut upper =
            Secured { lane: &mut self.lanes[index], results: &mut self.results.workloads[index] };
        act(&mut self.tls, &mut conn, &mut upper)
    }

    #[inline(never)]
    fn poll_tls(&mut self, host: &mut Host<Flow>) -> Instant {
        let (mut wake, Load { lanes, results, tls, .. }) = (Instant::NEVER, self);
        tls.poll(host.now(), |tls, id, chore| {
            let attend = |conn: &mut Conn<Flow>| {
                let index = usize::from(conn.data().lane);
                tls.attend(
                    conn,
                    chore,
                    &mut Secured {
                        lane: &mut lanes[index],
                        results: &mut results.workloads[index],
                    },
                );
            };
            host.with(id, attend).is_some()
        });
        for (lane, results) in
            lanes.iter_mut().zip(&mut results.workloads).filter(|(it, _)| it.is_secure())
        {
            wake = wake.min(lane.poll(host, &mut tls.0, results));
        }
        wake.min(tls.wake_at(host.now()))
    }

    #[cold]
    fn carry_out(&mut self, orders: Orders, host: &mut Host<Flow>) {
        let now = host.now();
        let stop = orders.stop.filter(|_| self.stopping.is_none()).map(|end| end.min(now));
        for (lane, results) in self.lanes.iter_mut().zip(&mut self.results.workloads) {
            if orders.begin {
                lane.begin(now);
            }
            if let Some(rate) = orders.rate.filter(|_| self.stopping.is_none()) {
                lane.set_rate(rate, now, results);
            }
            if let Some(end) = stop {
                match lane.is_secure() {
                    true => lane.stop(end, host, &mut self.tls.0, results),
                    false => lane.stop(end, host, &mut Plain, results),
                }
            }
        }
        if orders.begin && self.warm_up > Span::ZERO {
            self.warm_up_ends = now + self.warm_up;
        }
        if let Some(end) = stop {
            (self.stopping, self.asked_until) = (Some(Sweep::default()), end);
            self.warm_up_ends = Instant::NEVER;
        }
    }

    #[cold]
    fn end_warm_up(&mut self) {
        self.warm_up_ends = Instant::NEVER;
        self.take_breakdown();
        for results in &mut self.results.workloads {
            let integrity_errors = results[Counter::IntegrityErrors];
            results.clear();
            results.counters[Counter::IntegrityErrors] = integrity_errors;
        }
    }
}

impl App for Load {
    type Data = Flow;

    fn start(&mut self, host: &mut Host<Flow>) {
        self.lanes.iter_mut().for_each(|lane| lane.start(host));
        host.expect_targets(self.lanes.iter().flat_map(Lane::targets));
    }

    #[inline]
    fn poll(&mut self, host: &mut Host<Flow>) -> Instant {
        if self.orders.as_ref().is_some_and(|orders| orders.is_held) {
            return Instant::NEVER;
        }
        if let Some(orders) = self.orders.take() {
            self.carry_out(orders, host);
        }
        let mut wake = if self.has_tls { self.poll_tls(host) } else { Instant::NEVER };
        for (lane, results) in self.lanes.iter_mut().zip(&mut self.results.workloads) {
            if !lane.is_secure() {
                wake = wake.min(lane.poll(host, &mut Plain, results));
            }
        }
        if host.now() >= self.warm_up_ends {
            self.end_warm_up();
        }
        if let Some(sweep) = &mut self.stopping {
            wake = wake.min(sweep.step(host, |conn| {
                let index = usize::from(conn.data().lane);
                let (lane, results) = (&mut self.lanes[index], &mut self.results.workloads[index]);
                match self.tls.has_session(conn.id()) {
                    true => self.tls.with(conn, |stream| lane.wind_down(stream, results)),
                    false => lane.wind_down(conn, results),
                }
            }));
            wake = wake.min(self.tls.wake_at(host.now()));
        } else {
            self.asked_until = host.now();
        }
        wake.min(self.warm_up_ends)
    }

    #[inline(always)]
    fn connect(&mut self, conn: &mut Conn<Flow>) {
        let index = usize::from(conn.data().lane);
        let (lane, results) = (&mut self.lanes[index], &mut self.results.workloads[index]);
        match lane.is_secure() {
            true => lane.begin_tls(&mut conn.reborrow(), &mut self.tls, results),
            false => lane.on_open(conn, results),
        }
    }

    #[inline(always)]
    fn data(&mut self, conn: &mut Conn<Flow>, bytes: &[u8]) -> usize {
        if self.is_secured(conn) {
            return self
                .through_tls(conn.reborrow(), |tls, conn, upper| tls.on_data(conn, bytes, upper));
        }
        let (lane, results) = self.lane(conn);
        lane.on_data(conn, bytes, results)
    }

    #[inline(always)]
    fn finished(&mut self, conn: &mut Conn<Flow>) {
        if conn.data().phase == Phase::Closing {
            return;
        }
        if self.is_secured(conn) {
            self.through_tls(conn.reborrow(), |tls, conn, upper| tls.on_finished(conn, upper));
        } else {
            let (lane, results) = self.lane(conn);
            lane.on_finished(&mut conn.reborrow(), results);
        }
    }

    fn writable(&mut self, conn: &mut Conn<Flow>) {
        if self.is_secured(conn) {
            return self
                .through_tls(conn.reborrow(), |tls, conn, upper| tls.on_writable(conn, upper));
        }
        let (lane, results) = self.lane(conn);
        lane.on_writable(conn, results);
    }

    fn timer(&mut self, conn: &mut Conn<Flow>) {
        if self.is_secured(conn) {
            return self.through_tls(conn.reborrow(), |tls, conn, upper| {
                tls.with(conn, |stream| match stream.data().phase {
                    Phase::Connecting => {
                        upper.fail(stream, Counter::TlsTimedOut, During::Handshake);
                        stream.abort();
                    }
                    _ => upper.lane.on_timer(stream, upper.results),
                })
            });
        }
        let (lane, results) = self.lane(conn);
        lane.on_timer(conn, results);
    }

    #[inline]
    fn closed(&mut self, conn: &mut Conn<Flow>, reason: CloseReason) {
        if reason == CloseReason::Reset && conn.data().phase == Phase::Closing {
            let is_secured = self.is_secured(conn);
            let (lane, results) = self.lane(conn);
            results.counters[Counter::ResetAtClose] += u64::from(is_secured || lane.needs_http2());
        }
        if self.is_secured(conn) {
            self.through_tls(conn.reborrow(), |tls, conn, upper| {
                if let Some((cause, during)) = tls.on_closed(conn, reason) {
                    upper.fail(conn, cause, during);
                }
            });
        }
        let (lane, results) = self.lane(conn);
        lane.on_closed(conn, reason, results);
    }
}
