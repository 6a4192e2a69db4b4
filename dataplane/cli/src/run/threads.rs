//! The worker threads: how they are built, start together, and loop.

use std::sync::OnceLock;
use std::sync::mpsc::Sender;
use std::thread::Scope;
use std::time::Duration;

use tidemark_dpdk::{Clock, Mbuf, Pause, Queue};
use tidemark_stack::{Activity, Device, Instant, Settings, Span, Worker, WorkerLink};

use super::links::Link;
use super::mailbox::Mailbox;
use super::role::Role;
use super::worker_run::WorkerRun;
use crate::config::Timing;
use crate::error::{Error, Result};
use crate::signals::nap;

/// How long a worker that waits for the start rests when it has nothing to do.
const WAITING_NAP: Duration = Duration::from_micros(100);

/// A next hop that takes this long has missed a question.
const LONG_WAIT: Span = Span::from_millis(900);

/// The control thread's signals to workers that are built.
#[derive(Default)]
pub struct Start {
    /// Whether they may go on to ask for their next hops. False calls the run off.
    may_ask: OnceLock<bool>,
    at: OnceLock<Instant>,
}

impl Start {
    pub fn call_off(&self) {
        self.may_ask.get_or_init(|| false);
    }

    pub fn let_ask(&self) {
        self.may_ask.get_or_init(|| true);
    }

    pub fn begin(&self, now: Instant) {
        self.at.get_or_init(|| now);
    }
}

/// What all worker threads have in common.
#[derive(Clone)]
pub struct Threads<'a> {
    pub clock: Clock,
    /// Each thread reports here, once, whether its workers are built.
    pub built: Sender<Result<()>>,
    pub start: &'a Start,
}

/// One worker, to be built on the thread that runs it so that its memory is local.
pub struct Plan<'a, A> {
    pub settings: &'a Settings,
    pub seat: WorkerLink<Mbuf>,
    pub app: Box<dyn FnOnce() -> Result<A> + Send + 'a>,
    pub mailbox: Mailbox<'a>,
    pub link: &'a Link,
    pub timing: Timing,
}

/// A worker before its run.
struct Built<'a, D: Device, A: Role> {
    worker: Worker<D, A>,
    mailbox: Mailbox<'a>,
    link: &'a Link,
    timing: Timing,
}

impl<'a, A: Role> Plan<'a, A> {
    fn build<D: Device<Frame = Mbuf>>(self, device: D, now: Instant) -> Result<Built<'a, D, A>> {
        let Plan { settings, seat, app, mailbox, link, timing } = self;
        let worker = Worker::new(settings, seat, device, app()?, now).map_err(Error::usage)?;
        Ok(Built { worker, mailbox, link, timing })
    }
}

impl<'a, D: Device, A: Role> Built<'a, D, A> {
    /// Asks for its next hops and answers its neighbours, with its application held, until the run starts.
    fn await_start(self, start: &Start, clock: Clock) -> WorkerRun<'a, D, A> {
        let Built { mut worker, mailbox, link, timing } = self;
        let (began, mut view) = (clock.now(), link.view());
        let mut inquiry = link.next_hops.inquiry();
        worker.app_mut().hold(true);
        while start.at.get().is_none() {
            let activity = worker.poll(clock.now());
            view.tend(&mut worker);
            worker.with_host(|_, host| inquiry.pursue(host));
            if activity == Activity::Idle {
                nap(WAITING_NAP);
            }
        }
        worker.app_mut().hold(false);
        if clock.now() - began > LONG_WAIT {
            // Whatever kept the next hop silent may have dropped the announcements too.
            worker.announce();
        }
        let start = *start.at.wait();
        while clock.now() < start {
            nap(Duration::from(start - clock.now()));
        }
        WorkerRun::new(worker, (mailbox, view), timing, start)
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
            let Threads { clock, start, .. } = threads;
            if let Some(built) = threads.report(plan.build(wrap(queue), clock.now())) {
                run_alone(&mut built.await_start(start, clock), clock, pause);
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
            let (clock, start, now) = (threads.clock, threads.start, threads.clock.now());
            let first = plan.build(wrap(queue), now);
            let both = first.and_then(|first| Ok((first, other_plan.build(other_queue, now)?)));
            if let Some((first, second)) = threads.report(both) {
                run_pair(
                    &mut first.await_start(start, clock),
                    &mut second.await_start(start, clock),
                    clock,
                );
            }
        })?;
        Ok(())
    }

    /// Reports how building went, and waits to hear whether the run goes ahead.
    fn report<T>(self, built: Result<T>) -> Option<T> {
        let Threads { built: reports, start, .. } = self;
        let built = built.map_err(|error| reports.send(Err(error))).ok()?;
        reports.send(Ok(())).ok()?;
        drop(reports);
        start.may_ask.wait().then_some(built)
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
