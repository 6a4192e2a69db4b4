//! What happens to a run's links while it lasts: losses, returns, resets and contested addresses.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tidemark_dpdk::Monitor;
use tidemark_stack::{App, Conflict, Device, Worker};

use super::next_hops::NextHops;
use crate::output::note;

const POLL: Duration = Duration::from_millis(200);

/// What the workers of one port and the control thread know of its link.
#[derive(Default)]
pub struct Link {
    /// Whether the link is expected to stay up. A server's clients on memif come and go unremarked.
    is_steady: bool,
    /// How often it has come up.
    rises: AtomicU64,
    conflict: OnceLock<Conflict>,
    pub next_hops: NextHops,
}

impl Link {
    /// A link that is up, if it `is_steady`.
    pub fn new(is_steady: bool, next_hops: NextHops) -> Link {
        Link { is_steady, rises: u64::from(is_steady).into(), next_hops, ..Link::default() }
    }

    /// A worker's view of it.
    pub fn view(&self) -> LinkView<'_> {
        LinkView { link: self, seen_rises: 0 }
    }

    /// The warning of a contested address, if there is one.
    pub fn warning(&self, port: &str) -> Option<String> {
        self.conflict.get().map(|Conflict { ip, mac, .. }| {
            format!("warning: address conflict on port {port}: the host at {mac} also claims {ip}")
        })
    }
}

/// One worker's view of its port's link.
pub struct LinkView<'a> {
    link: &'a Link,
    seen_rises: u64,
}

impl LinkView<'_> {
    /// Has `worker` announce its addresses if the link has come up since the last call, and takes its news.
    pub fn tend<D: Device, A: App>(&mut self, worker: &mut Worker<D, A>) {
        let rises = self.link.rises.load(Relaxed);
        if std::mem::replace(&mut self.seen_rises, rises) != rises {
            worker.announce();
        }
        if let Some(conflict) = worker.conflict() {
            self.link.conflict.get_or_init(|| conflict);
        }
    }
}

/// The control side's view of one link, and what the user has been told of it.
pub struct Follower<'a> {
    port: Monitor,
    link: &'a Link,
    down_since: Option<Instant>,
    notices_told: usize,
    is_conflict_told: bool,
}

impl<'a> Follower<'a> {
    /// Tells what the port has had to say so far.
    pub fn new(port: Monitor, link: &'a Link) -> Follower<'a> {
        let mut follower =
            Follower { port, link, down_since: None, notices_told: 0, is_conflict_told: false };
        follower.tell_news();
        follower
    }

    fn tell_news(&mut self) {
        let notices = self.port.notices();
        notices[self.notices_told..].iter().for_each(|notice| note(notice));
        self.notices_told = notices.len();
        if let Some(warning) =
            self.link.warning(self.port.name()).filter(|_| !self.is_conflict_told)
        {
            note(&warning);
            self.is_conflict_told = true;
        }
    }

    fn check_link(&mut self) {
        let name = self.port.name();
        if !self.port.link().up {
            self.down_since.get_or_insert_with(|| {
                note(&format!("port {name} lost its link; the run goes on"));
                Instant::now()
            });
        } else if let Some(since) = self.down_since.take() {
            note(&format!(
                "port {name} has its link again after {:.1} s",
                since.elapsed().as_secs_f64()
            ));
            self.link.rises.fetch_add(1, Relaxed);
        }
    }
}

/// Follows `links` until `run` is disconnected. A port that has failed for good sets `stop`.
pub fn follow(mut links: Vec<Follower>, run: Receiver<()>, stop: &AtomicBool) {
    while !links.is_empty() && run.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
        for follower in &mut links {
            follower.tell_news();
            if follower.port.failure().is_some() {
                stop.store(true, Relaxed);
            } else if follower.link.is_steady {
                follower.check_link();
            }
        }
    }
    links.iter_mut().for_each(Follower::tell_news);
}
