//! The flow log: workers sample some of their connections, and a thread of its own writes the file.

mod sampler;
mod writer;

use std::fs::File;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

pub use sampler::{Sampler, Tap};
use tidemark_tcp::{Info, Span};

use crate::error::{Error, Result};
use crate::output::{cannot_write, check_stream};
use crate::reader::{Bytes, Reader};
use crate::results::flow_log::FlowLog;

const MOST_FLOWS: usize = 1024;
/// The most samples that wait for the writer.
const BACKLOG: usize = 16_384;
/// How long the end of a run waits for the last of them to be written.
const PATIENCE: Duration = Duration::from_secs(5);

/// What to log, and where.
#[derive(Clone, Debug)]
pub struct Plan {
    pub path: PathBuf,
    interval: Span,
    flows: usize,
    limit: u64,
}

impl Plan {
    /// Reads the keys that begin with `flow_log`.
    pub fn read(keys: &mut Reader) -> Option<Plan> {
        let path = keys.get("flow_log", None);
        let interval =
            keys.at_least("flow_log_interval", Span::from_millis(1), Span::from_millis(10));
        let flows = keys.at_least("flow_log_flows", 1, 16);
        if flows > MOST_FLOWS {
            keys.refuse("flow_log_flows", format!("the most is {MOST_FLOWS}"));
        }
        let limit = keys.get("flow_log_limit", Bytes(1 << 30)).0;
        Some(Plan { path: path?, interval, flows, limit })
    }

    /// Refuses a file that cannot be written, or that is one of the run's `others`.
    pub fn check(&self, others: &[Option<&Path>]) -> Result<()> {
        check_stream("--flow-log", &self.path, others)
    }
}

/// One end of a connection.
#[derive(Clone, Copy)]
struct Identity {
    flow: u64,
    /// `load` or `serve`.
    side: &'static str,
    workload: usize,
    local: SocketAddr,
    remote: SocketAddr,
}

struct Sample {
    /// From the start of the run.
    time: Span,
    of: Identity,
    info: Info,
}

/// What all workers count together.
#[derive(Default)]
struct Counts {
    flows: AtomicU64,
    dropped: AtomicU64,
}

/// A log that is open.
pub struct Log {
    plan: Plan,
    samples: SyncSender<Sample>,
    counts: Arc<Counts>,
    written: Receiver<(FlowLog, std::io::Result<()>)>,
}

impl Log {
    /// Creates the file, and starts its writer.
    pub fn open(plan: &Plan) -> Result<Log> {
        let ((samples, backlog), (done, written)) = (mpsc::sync_channel(BACKLOG), mpsc::channel());
        let limit = plan.limit;
        File::create(&plan.path)
            .and_then(|file| {
                let thread = std::thread::Builder::new().name("flow-log".into());
                thread.spawn(move || done.send(writer::write(file, limit, &backlog)).is_ok())
            })
            .map_err(|why| Error::usage(cannot_write(&plan.path, &why)))?;
        Ok(Log { plan: plan.clone(), samples, counts: Arc::default(), written })
    }

    /// Waits for the writer, once every [`Tap`] is gone. Returns the `flow_log` field of the results,
    /// and why the file is not whole if it is not.
    pub fn finish(self) -> (Option<FlowLog>, Option<String>) {
        drop(self.samples);
        let Ok((log, outcome)) = self.written.recv_timeout(PATIENCE) else {
            return (
                None,
                Some(cannot_write(&self.plan.path, &std::io::ErrorKind::TimedOut.into())),
            );
        };
        let log = FlowLog { dropped: self.counts.dropped.load(Relaxed), ..log };
        (Some(log), outcome.err().map(|why| cannot_write(&self.plan.path, &why)))
    }
}
