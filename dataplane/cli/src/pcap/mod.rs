//! Writes frames in the pcap format with nanosecond timestamps.

mod spool;

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use spool::Spool;

use crate::error::{Error, Result};
use crate::output::{cannot_write, check_stream};
use crate::reader::{Bytes, Reader};
use crate::results::document::Captured;

const NANOSECOND_MAGIC: u32 = 0xa1b2_3c4d;
const VERSION_2_4: u32 = 2 | 4 << 16;
const LINK_ETHERNET: u32 = 1;
const RECORD_HEADER: u64 = 16;
const LONGEST_FRAME: u64 = 262_144;

/// What to capture, and where.
#[derive(Clone, Debug)]
pub struct Plan {
    pub path: PathBuf,
    snap_len: usize,
    limit: u64,
}

impl Plan {
    /// Reads the keys that begin with `pcap`.
    pub fn read(keys: &mut Reader) -> Option<Plan> {
        let path = keys.get("pcap", None);
        let snap_len = keys.at_least("pcap_snaplen", Bytes(14), Bytes(LONGEST_FRAME)).0;
        let limit = keys.get("pcap_limit", Bytes(1 << 30)).0;
        Some(Plan { path: path?, snap_len: snap_len.min(LONGEST_FRAME) as usize, limit })
    }

    /// Refuses a file that cannot be written, or that the results would replace.
    pub fn check(&self, results: Option<&Path>) -> Result<()> {
        check_stream("--pcap", &self.path, &[results])
    }
}

enum Sink {
    /// Takes every frame, however long that takes.
    File(BufWriter<File>),
    /// Never waits, and drops what its reader is too slow for.
    Spool(Spool),
}

impl Sink {
    fn buffered(file: File) -> Sink {
        Sink::File(BufWriter::with_capacity(1 << 20, file))
    }
}

/// A capture file. A failure to write ends the capture, not the run.
pub struct Pcap {
    plan: Plan,
    sink: Sink,
    room: u64,
    recorded: u64,
    omitted: u64,
    failure: Option<io::Error>,
}

impl Pcap {
    /// Creates the file, for a run in virtual time.
    pub fn create(plan: &Plan) -> Result<Pcap> {
        Pcap::open(plan, |file| Ok(Sink::buffered(file)))
    }

    /// Creates the file, for workers that must never wait for the reader of a pipe.
    pub fn live(plan: &Plan) -> Result<Pcap> {
        Pcap::open(plan, |file| match file.metadata()?.is_file() {
            true => Ok(Sink::buffered(file)),
            false => Spool::start(file).map(Sink::Spool),
        })
    }

    fn open(plan: &Plan, sink: impl FnOnce(File) -> io::Result<Sink>) -> Result<Pcap> {
        let header = [NANOSECOND_MAGIC, VERSION_2_4, 0, 0, plan.snap_len as u32, LINK_ETHERNET];
        let header = header.map(u32::to_le_bytes);
        let sink = File::create(&plan.path)
            .and_then(|mut file| file.write_all(header.as_flattened()).and_then(|()| sink(file)))
            .map_err(|why| Error::usage(cannot_write(&plan.path, &why)))?;
        let room = plan.limit.saturating_sub(size_of_val(&header) as u64);
        Ok(Pcap { plan: plan.clone(), sink, room, recorded: 0, omitted: 0, failure: None })
    }

    /// Appends a frame seen `nanos` after the Unix epoch.
    pub fn record(&mut self, nanos: u64, frame: &[u8]) {
        let kept = &frame[..frame.len().min(self.plan.snap_len)];
        // Once one frame is left out all later ones are, so the limit makes no hole in the file.
        let room = self.room.checked_sub(RECORD_HEADER + kept.len() as u64);
        self.room = room.unwrap_or(0);
        if room.is_none() || self.failure.is_some() {
            self.omitted += 1;
            return;
        }
        let (seconds, nanos) = (nanos / 1_000_000_000, nanos % 1_000_000_000);
        let header = [seconds as u32, nanos as u32, kept.len() as u32, frame.len() as u32];
        let header = header.map(u32::to_le_bytes);
        let parts = [header.as_flattened(), kept];
        match &mut self.sink {
            Sink::File(file) => {
                self.failure = parts.iter().try_for_each(|it| file.write_all(it)).err()
            }
            Sink::Spool(spool) => spool.push(parts),
        }
        self.recorded += 1;
    }

    /// Writes out what is buffered, and returns the `pcap` field of the results.
    pub fn finish(&mut self) -> Result<Captured> {
        let written = match (self.failure.take(), &mut self.sink) {
            (Some(why), _) => Err(why),
            (None, Sink::File(file)) => file.flush().map(|()| self.recorded),
            (None, Sink::Spool(spool)) => spool.finish(),
        };
        let written = written.map_err(|why| Error::failed(cannot_write(&self.plan.path, &why)))?;
        Ok(Captured { written, omitted: self.omitted, dropped: Some(self.recorded - written) })
    }
}
