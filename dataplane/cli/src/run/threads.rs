//! The worker threads: how they are built, start together, and loop.

use std::sync::OnceLock;
use std::sync::mpsc::Sender;
use std::thread::Scope;
use std::time::Duration;

use tidemark_dpdk::{Clock, Mbuf, Pause, Queue};
use tidemark_stack::{Activity, Device, Instant, Settings, Worker, WorkerLink};

use super::mailbox::Mailbox;
use super::role::Role;
use super::worker_run::WorkerRun;
use crate::config::Timing;
use crate::error::{Error, Result};
use crate::signals::nap;

/// What all worker threads have in common.
#[derive(Clone)]
pub struct Threads<'a> {
    pub clock: Clock,
    /// Each thread reports here, once, whether its workers are built.
    pub built: Sender<Result<()>>,
    /// When the run begins. `None` calls it off.
    pub start: &'a OnceLock<Option<Instant>>,
}

/// One worker, to be built on the thread that runs it so that its memory is local.
pub struct Plan<'a, A> {
    pub settings: &'a Settings,
    pub seat: WorkerLink<Mbuf>,
    pub app: Box<dyn FnOnce() -> Result<A> + Send + 'a>,
    pub mailbox: Mailbox<'a>,
    pub timing: Timing,
}

impl<'a, A: Role> Plan<'a, A> {
    /// Builds the worker. The result makes its [`WorkerRun`] once the start is known.
    fn build<D: Device<Frame = Mbuf>>(
        self,
        device: D,
        now: Instant,
    ) -> Result<impl FnOnce(Instant) -> WorkerRun<'a, D, A>> {
        let Plan { settings, seat, app, mailbox, timing } = self;
        let worker = Worker::new(settings, seat, device, app()?, now).map_err(Error::usage)?;
        Ok(move |start| WorkerRun::new(worker, mailbox, timing, start))
    }
}

impl<'a> Threads<'a> {
    /// Runs one worker on the core of `queue`, which `wrap` makes its device.
    pub fn spawn<A: Role + 'a, D: Device<Frame = Mbuf>>(
        &self,
        scope: &'a Scope<'a, '_>,
        (queue, plan): (Queue, Plan<'a, A>),
        wrap: impl FnOnce(Queue) -> D + Send + 'a,
    ) -> Result<()> {
        let threads = self.clone();
        queue.spawn(scope, move |queue, pause| {
            let clock = threads.clock;
            if let Some((run, start)) = threads.await_start(plan.build(wrap(queue), clock.now())) {
                run_alone(&mut run(start), clock, pause);
            }
        })?;
        Ok(())
    }

    /// Runs two workers in turn on the core of the first.
    pub fn spawn_pair<A: Role + 'a, B: Role + 'a, D: Device<Frame = Mbuf>>(
        &self,
        scope: &'a Scope<'a, '_>,
        (queue, plan): (Queue, Plan<'a, A>),
        (other_queue, other_plan): (Queue, Plan<'a, B>),
        wrap: impl FnOnce(Queue) -> D + Send + 'a,
    ) -> Result<()> {
        let threads = self.clone();
        queue.spawn(scope, move |queue, _| {
            let (clock, now) = (threads.clock, threads.clock.now());
            let first = plan.build(wrap(queue), now);
            let both = first.and_then(|first| Ok((first, other_plan.build(other_queue, now)?)));
            if let Some(((first, second), start)) = threads.await_start(both) {
                run_pair(&mut first(start), &mut second(start), clock);
            }
        })?;
        Ok(())
    }

    /// Reports how building went, and waits for the start.
    fn await_start<T>(self, built: Result<T>) -> Option<(T, Instant)> {
        let Threads { clock, built: reports, start } = self;
        let built = built.map_err(|error| reports.send(Err(error))).ok()?;
        reports.send(Ok(())).ok()?;
        drop(reports);
        let start = (*start.wait())?;
        while clock.now() < start {
            nap(Duration::from(start - clock.now()));
        }
        Some((built, start))
    }
}

fn run_alone<D: Device, A: Role>(run: &mut WorkerRun<D, A>, clock: Clock, mut pause: Pause) {
    let mut now = clock.now();
    while let Some(activity) = run.pass(now) {
        let began = now;
        if activity == Activity::Idle {
            pause.idle(began);
        } else {
            pause.busy();
        }
        now = clock.now();
        run.charge(activity, now - began);
    }
}

fn run_pair<D: Device, A: Role, E: Device, B: Role>(
    first: &mut WorkerRun<D, A>,
    second: &mut WorkerRun<E, B>,
    clock: Clock,
) {
    let mut now = clock.now();
    while turn(first, clock, &mut now) | turn(second, clock, &mut now) {}
}

/// One pass of `run`. Returns whether the run goes on.
#[inline]
fn turn<D: Device, A: Role>(run: &mut WorkerRun<D, A>, clock: Clock, now: &mut Instant) -> bool {
    let activity = run.pass(*now);
    let began = std::mem::replace(now, clock.now());
    activity.inspect(|activity| run.charge(*activity, *now - began)).is_some()
}
