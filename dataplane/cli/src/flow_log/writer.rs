//! Writes samples as CSV, and keeps a thinned copy of the first flows for the results.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::Duration;

use super::{Identity, Sample};
use crate::results::flow_log::{FlowLog, LoggedFlow, Reading};

const HEADER: &str = "time_s,flow,side,workload,local,remote,congestion,cwnd,ssthresh,flight,\
                      srtt_us,min_rtt_us,pacing_bps,delivery_bps,retransmissions,marks\n";
/// A writer that waited on the queue would have to be woken, with a system call by a worker.
const NAP: Duration = Duration::from_millis(10);
/// The results hold this many flows, with at most this many samples of each.
const MOST_FLOWS: usize = 64;
const MOST_SAMPLES: usize = 2000;

/// A flow of the results, which keeps one in every `stride` of the samples `seen`.
struct Kept {
    flow: LoggedFlow,
    seen: u64,
    stride: u64,
}

impl Kept {
    fn new(Sample { of, info, .. }: &Sample) -> Kept {
        let flow = LoggedFlow {
            flow: of.flow,
            side: of.side.to_owned(),
            workload: of.workload,
            congestion: info.congestion.name().to_owned(),
            series: Default::default(),
        };
        Kept { flow, seen: 0, stride: 1 }
    }

    fn offer(&mut self, reading: Reading) {
        if self.seen.is_multiple_of(self.stride) {
            if self.flow.series.time_s.len() == MOST_SAMPLES {
                self.flow.series.halve();
                self.stride *= 2;
            }
            self.flow.series.push(reading);
        }
        self.seen += 1;
    }
}

/// A cell that is empty for what is not known.
fn cell(value: Option<impl ToString>) -> String {
    value.map_or(String::new(), |value| value.to_string())
}

fn row(Sample { of, info, .. }: &Sample, reading: Reading) -> String {
    let Identity { flow, side, workload, local, remote } = of;
    let Reading { time_s, cwnd, flight, retransmissions, marks, .. } = reading;
    let [srtt, pacing, delivery] =
        [reading.srtt_us, reading.pacing_bps, reading.delivery_bps].map(cell);
    let ssthresh = cell(Some(info.ssthresh).filter(|it| *it != u64::MAX));
    let min_rtt = cell(info.min_rtt.map(|it| it.nanos() as f64 / 1e3));
    let congestion = info.congestion.name();
    format!(
        "{time_s:.6},{flow},{side},{workload},{local},{remote},{congestion},{cwnd},{ssthresh},\
         {flight},{srtt},{min_rtt},{pacing},{delivery},{retransmissions},{marks}\n"
    )
}

/// Writes at most `limit` bytes, until every sender is gone. A failure ends the file, not the run.
pub fn write(file: File, limit: u64, samples: &Receiver<Sample>) -> (FlowLog, io::Result<()>) {
    let (mut file, mut log, mut kept) = (BufWriter::new(file), FlowLog::default(), Vec::new());
    let mut outcome = file.write_all(HEADER.as_bytes());
    let mut room = limit.checked_sub(HEADER.len() as u64);
    loop {
        let sample = match samples.try_recv() {
            Ok(sample) => sample,
            Err(end) => {
                outcome = outcome.and_then(|()| file.flush());
                if end == TryRecvError::Disconnected {
                    log.flows = kept.into_iter().map(|it: Kept| it.flow).collect();
                    return (log, outcome);
                }
                std::thread::sleep(NAP);
                continue;
            }
        };
        let reading = Reading::new(sample.time, &sample.info);
        let is_it = |it: &Kept| it.flow.flow == sample.of.flow;
        if kept.len() < MOST_FLOWS && !kept.iter().any(is_it) {
            kept.push(Kept::new(&sample));
        }
        kept.iter_mut().filter(|it| is_it(it)).for_each(|it| it.offer(reading));
        let row = row(&sample, reading);
        room = room.and_then(|room| room.checked_sub(row.len() as u64));
        if room.is_some() && outcome.is_ok() {
            outcome = file.write_all(row.as_bytes());
            log.written += 1;
        } else {
            log.omitted += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_flow_is_thinned_evenly_from_its_start_to_its_end() {
        let mut kept = Kept { flow: LoggedFlow::default(), seen: 0, stride: 1 };
        for time in 0..100_000 {
            kept.offer(Reading { time_s: time.into(), ..Reading::default() });
        }
        let times = Vec::from_iter((0..100_000).step_by(64).map(f64::from));
        assert_eq!(kept.flow.series.time_s, times);
    }
}
