//! Which worker owns a connection, and the queues that carry frames and news between workers.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrayvec::ArrayVec;
use crossbeam::queue::ArrayQueue;
use tidemark_wire::toeplitz::{DEFAULT_KEY, MIN_KEY_LEN, Toeplitz};

use crate::api::settings::require;
use crate::link::neighbours::Claim;
use crate::{Count, Discard, Frame, Ip, SettingsError, Stats};

const SOFTWARE_TABLE: usize = 512;
/// The most frames that may wait for one worker, so that a slow one cannot drain the port's pool.
const INBOX_FRAMES: usize = 2048;
const INBOX_CLAIMS: usize = 1024;
pub(crate) const BATCH: usize = 32;

/// The map from a received segment to a worker: the Toeplitz hash, then a redirection table.
#[derive(Clone, Debug)]
pub struct Steering {
    toeplitz: Toeplitz,
    table: Vec<u16>,
}

impl Steering {
    /// For a port without RSS: the usual key, and a table that is even to 3%.
    pub fn software(workers: usize) -> Steering {
        let workers = workers.max(1);
        let table = (0..SOFTWARE_TABLE.max(32 * workers).next_power_of_two())
            .map(|entry| (entry % workers) as u16)
            .collect();
        Steering::new(&DEFAULT_KEY, table).expect("the default key is long enough")
    }

    /// The port's own key and redirection table.
    pub fn new(key: &[u8], table: Vec<u16>) -> Result<Steering, SettingsError> {
        require(!table.is_empty(), || "the port's RSS redirection table is empty".into())?;
        let too_short = || {
            SettingsError(format!(
                "the port's RSS key has {} bytes, and {MIN_KEY_LEN} are needed",
                key.len()
            ))
        };
        Ok(Steering { toeplitz: Toeplitz::new(key).ok_or_else(too_short)?, table })
    }

    /// The queue for a segment sent from `source` to `destination`.
    #[inline]
    pub fn queue(&self, source: (Ip, u16), destination: (Ip, u16)) -> usize {
        self.table[self.toeplitz.hash(source, destination) as usize % self.table.len()].into()
    }
}

/// One worker's share of the connections.
#[derive(Clone)]
pub(crate) struct Shard {
    index: usize,
    workers: usize,
    /// `None` for a worker that is alone.
    steering: Option<Arc<Steering>>,
}

impl Shard {
    #[inline(always)]
    pub fn workers(&self) -> usize {
        self.workers
    }

    /// This worker's place among them, from zero.
    pub fn index(&self) -> usize {
        self.index
    }

    /// The Toeplitz hash of a segment from `remote`, or zero for a worker that is alone.
    #[inline]
    pub fn hash(&self, remote: (Ip, u16), local: (Ip, u16)) -> u32 {
        self.steering.as_ref().map_or(0, |steering| steering.toeplitz.hash(remote, local))
    }

    /// The entries of the redirection table that name this worker, and how many it has in all.
    pub fn entries(&self) -> Option<(Vec<u32>, usize)> {
        let table = &self.steering.as_ref()?.table;
        let ours =
            (0..).zip(table).filter(|(_, queue)| usize::from(**queue) % self.workers == self.index);
        Some((ours.map(|(entry, _)| entry).collect(), table.len()))
    }

    /// The worker that owns a connection, if it is another.
    #[inline(always)]
    pub fn other_owner(&self, remote: (Ip, u16), local: (Ip, u16)) -> Option<usize> {
        let owner = self.steering.as_ref()?.queue(remote, local) % self.workers;
        (owner != self.index).then_some(owner)
    }
}

struct Inbox<F> {
    batches: ArrayQueue<ArrayVec<F, BATCH>>,
    frames: AtomicUsize,
    claims: ArrayQueue<Claim>,
}

/// One worker's link to the other workers of a port.
pub struct WorkerLink<F> {
    shard: Shard,
    inboxes: Arc<[Inbox<F>]>,
    outgoing: Vec<ArrayVec<F, BATCH>>,
}

impl<F: Frame> WorkerLink<F> {
    /// For a port with one worker.
    pub fn alone() -> WorkerLink<F> {
        WorkerLink {
            shard: Shard { index: 0, workers: 1, steering: None },
            inboxes: Arc::new([]),
            outgoing: Vec::new(),
        }
    }

    /// A link for each of a port's workers, in the order of their queues.
    pub fn group(steering: Steering, workers: usize) -> Vec<WorkerLink<F>> {
        if workers == 1 {
            return vec![WorkerLink::alone()];
        }
        let inbox = |_| Inbox {
            batches: ArrayQueue::new(INBOX_FRAMES),
            frames: AtomicUsize::new(0),
            claims: ArrayQueue::new(INBOX_CLAIMS),
        };
        let (inboxes, steering): (Arc<[_]>, _) =
            ((0..workers).map(inbox).collect(), Arc::new(steering));
        let link = |index| WorkerLink {
            shard: Shard { index, workers, steering: Some(steering.clone()) },
            inboxes: inboxes.clone(),
            outgoing: (0..workers).map(|_| ArrayVec::new()).collect(),
        };
        (0..workers).map(link).collect()
    }

    pub(crate) fn shard(&self) -> &Shard {
        &self.shard
    }

    /// Adds a frame to the batch for its owner.
    pub(crate) fn forward(&mut self, owner: usize, frame: F, stats: &mut Stats) {
        if self.outgoing[owner].is_full() {
            self.flush(stats);
        }
        self.outgoing[owner].push(frame);
    }

    pub(crate) fn flush(&mut self, stats: &mut Stats) {
        for (batch, inbox) in
            self.outgoing.iter_mut().zip(self.inboxes.iter()).filter(|(batch, _)| !batch.is_empty())
        {
            let (len, batch) = (batch.len(), batch.take());
            if inbox.frames.fetch_add(len, Ordering::Relaxed) + len <= INBOX_FRAMES
                && inbox.batches.push(batch).is_ok()
            {
                stats.add(Count::HandedOver, len as u64);
            } else {
                inbox.frames.fetch_sub(len, Ordering::Relaxed);
                (0..len).for_each(|_| stats.discard(Discard::HandoverFull));
            }
        }
    }

    /// Appends one batch that another worker received, and returns whether there was one.
    #[inline]
    pub(crate) fn collect(&self, frames: &mut Vec<F>) -> bool {
        let Some(inbox) = self.inboxes.get(self.shard.index) else { return false };
        let Some(batch) = inbox.batches.pop() else { return false };
        inbox.frames.fetch_sub(batch.len(), Ordering::Relaxed);
        frames.extend(batch);
        true
    }

    /// Tells the other workers. A worker that misses the claim asks the link itself.
    pub(crate) fn announce(&self, claim: Claim, stats: &mut Stats) {
        for (_, inbox) in
            self.inboxes.iter().enumerate().filter(|(index, _)| *index != self.shard.index)
        {
            if inbox.claims.push(claim).is_err() {
                stats.discard(Discard::HandoverFull);
            }
        }
    }

    #[inline]
    pub(crate) fn next_claim(&self) -> Option<Claim> {
        self.inboxes.get(self.shard.index)?.claims.pop()
    }

    pub(crate) fn has_mail(&self) -> bool {
        self.inboxes
            .get(self.shard.index)
            .is_some_and(|inbox| !inbox.batches.is_empty() || !inbox.claims.is_empty())
    }
}
