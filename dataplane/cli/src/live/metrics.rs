//! Serves the counters in Prometheus's text format, on a socket of the kernel's.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use tidemark_apps::Latency;

use crate::error::{Error, Result};
use crate::results::Tally;
use crate::run::{Drops, Interval, nap};

/// The longest that one scraper can keep the next waiting, for its request and again for the reply.
const PATIENCE: Duration = Duration::from_secs(2);
const LONGEST_REQUEST: usize = 8192;

/// The page, and the counts behind it. Its thread ends with the process.
pub struct Metrics {
    page: Arc<Mutex<String>>,
    total: Tally,
    drops: Drops,
}

impl Metrics {
    /// Starts to answer at `address`.
    pub fn listen(address: SocketAddr) -> Result<Metrics> {
        let listener = TcpListener::bind(address).map_err(|why| {
            Error::usage(format!("--metrics cannot listen at {address}: {}", why.kind()))
        })?;
        let total = Tally::default();
        let page = Arc::new(Mutex::new(totals(&total)));
        let shared = page.clone();
        thread::spawn(move || {
            for stream in listener.incoming() {
                // A scraper that goes away is its own concern.
                if stream.and_then(|stream| answer(stream, &shared)).is_err() {
                    nap(Duration::from_millis(10));
                }
            }
        });
        Ok(Metrics { page, total, drops: Drops::new() })
    }

    /// Adds the interval that has just ended.
    pub fn update(&mut self, interval: &Interval) {
        self.total.add(interval.tally);
        let mut page = totals(&self.total);
        page += &family("drops_total", "counter", "Packets dropped, by reason");
        for (reason, count) in &interval.drops {
            let total = self.drops.entry(reason).or_default();
            *total += count;
            page += &format!("tidemark_drops_total{{reason=\"{reason}\"}} {total}\n");
        }
        page += &family("connections_open", "gauge", "Connections in the table");
        page += &format!("tidemark_connections_open {}\n", interval.point.open);
        page += &family("worker_busy_ratio", "gauge", "The share of the last interval with work");
        for (worker, busy) in interval.busy.iter().enumerate() {
            page += &format!("tidemark_worker_busy_ratio{{worker=\"{worker}\"}} {busy}\n");
        }
        *self.page.lock().unwrap_or_else(PoisonError::into_inner) = page;
    }
}

fn family(name: &str, kind: &str, help: &str) -> String {
    format!("# HELP tidemark_{name} {help}.\n# TYPE tidemark_{name} {kind}\n")
}

fn totals(total: &Tally) -> String {
    let apps = total.apps.total();
    let counters = apps.counters.iter().map(|(what, count)| (what.name(), count));
    let counters = total.stats.iter().chain(counters);
    let mut page = String::new();
    for (field, count) in counters.filter(|(name, _)| !name.starts_with("drops.")) {
        let name = field.replace('.', "_") + "_total";
        page += &family(&name, "counter", &format!("The field {field} of the results"));
        page += &format!("tidemark_{name} {count}\n");
    }
    for &which in Latency::ALL {
        let (name, histogram) = (format!("{}_seconds", which.name()), &apps[which]);
        page += &family(&name, "histogram", &format!("Times of the kind {}", which.name()));
        for nanos in (3..10).flat_map(|power| [1, 2, 5].map(|step| step * 10u64.pow(power))) {
            let (bound, count) = (nanos as f64 / 1e9, histogram.count_between(0, nanos));
            page += &format!("tidemark_{name}_bucket{{le=\"{bound}\"}} {count}\n");
        }
        let (count, sum) = (histogram.len(), histogram.mean() * histogram.len() as f64 / 1e9);
        page += &format!("tidemark_{name}_bucket{{le=\"+Inf\"}} {count}\n");
        page += &format!("tidemark_{name}_sum {sum}\ntidemark_{name}_count {count}\n");
    }
    page
}

fn answer(mut stream: TcpStream, page: &Mutex<String>) -> io::Result<()> {
    let (deadline, mut request, mut len) = (Instant::now() + PATIENCE, [0; LONGEST_REQUEST], 0);
    while !request[..len].windows(4).any(|end| end == b"\r\n\r\n") {
        stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        match stream.read(&mut request[len..])? {
            0 => return Ok(()),
            more => len += more,
        }
    }
    let is_scrape =
        [b"GET /metrics ", b"GET /metrics?"].iter().any(|start| request.starts_with(*start));
    let (status, body) = match is_scrape {
        true => ("200 OK", page.lock().unwrap_or_else(PoisonError::into_inner).clone()),
        false => ("404 Not Found", "Try /metrics.\n".to_owned()),
    };
    stream.set_write_timeout(Some(PATIENCE))?;
    let head = "Content-Type: text/plain; version=0.0.4\r\nConnection: close\r\nContent-Length";
    stream
        .write_all(format!("HTTP/1.1 {status}\r\n{head}: {}\r\n\r\n{body}", body.len()).as_bytes())
}
