//! A bounded queue in front of a pipe, emptied by a thread of its own.

use std::fs::File;
use std::io::{self, Write};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, SyncSender, channel, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

/// Records are queued, and dropped, in chunks of about this many bytes.
const CHUNK: usize = 64 << 10;
const MOST_CHUNKS: usize = 1024;
/// At the end, the reader may take this long for a chunk, and that long for all.
const PATIENCE: Duration = Duration::from_secs(2);
const LONGEST_WAIT: Duration = Duration::from_secs(10);

/// Whole records, so that the stream stays readable when a chunk is dropped.
#[derive(Default)]
struct Chunk {
    bytes: Vec<u8>,
    records: u64,
}

pub struct Spool {
    filling: Chunk,
    /// `None` once it is finished.
    queue: Option<SyncSender<Chunk>>,
    /// For each chunk, the records written or why they were not.
    receipts: Receiver<io::Result<u64>>,
    written: io::Result<u64>,
}

impl Spool {
    pub fn start(pipe: File) -> io::Result<Spool> {
        let ((queue, chunks), (written, receipts)) = (sync_channel(MOST_CHUNKS), channel());
        thread::Builder::new().spawn(move || write_chunks(pipe, chunks, written))?;
        Ok(Spool { filling: Chunk::default(), queue: Some(queue), receipts, written: Ok(0) })
    }

    /// Queues the record that is made of `parts`.
    pub fn push(&mut self, parts: [&[u8]; 2]) {
        parts.iter().for_each(|part| self.filling.bytes.extend_from_slice(part));
        self.filling.records += 1;
        if self.filling.bytes.len() >= CHUNK {
            self.hand_over();
        }
    }

    fn hand_over(&mut self) {
        if let Some(queue) = &self.queue {
            // A chunk that finds the queue full gets no receipt, and so counts as dropped.
            let _ = queue.try_send(std::mem::take(&mut self.filling));
        }
        while let Ok(receipt) = self.receipts.try_recv() {
            self.book(receipt);
        }
    }

    fn book(&mut self, receipt: io::Result<u64>) {
        if let Ok(written) = self.written {
            self.written = receipt.map(|records| written + records);
        }
    }

    /// Waits for the reader to take what is queued, and returns how many records it got in all.
    pub fn finish(&mut self) -> io::Result<u64> {
        self.hand_over();
        self.queue = None;
        let deadline = Instant::now() + LONGEST_WAIT;
        while Instant::now() < deadline {
            match self.receipts.recv_timeout(PATIENCE) {
                Ok(receipt) => self.book(receipt),
                Err(RecvTimeoutError::Timeout | RecvTimeoutError::Disconnected) => break,
            }
        }
        std::mem::replace(&mut self.written, Ok(0))
    }
}

fn write_chunks(mut pipe: File, chunks: Receiver<Chunk>, receipts: Sender<io::Result<u64>>) {
    for Chunk { bytes, records } in chunks {
        let receipt = pipe.write_all(&bytes).map(|()| records);
        let has_failed = receipt.is_err();
        if receipts.send(receipt).is_err() || has_failed {
            return;
        }
    }
}
