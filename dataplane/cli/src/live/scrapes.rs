//! Serves the page of metrics on a socket of the kernel's. Each scraper has a thread, so none waits
//! for another.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::thread;
use std::time::{Duration, Instant};

use crate::signals::nap;

/// One more scraper than this ends the connection of the oldest.
const MOST_SCRAPERS: usize = 64;
/// How long a scraper may take over its request, and again to take any of the reply.
const PATIENCE: Duration = Duration::from_secs(10);
const LONGEST_REQUEST: usize = 8192;
const MOST_HEADERS: usize = 128;
const STACK_BYTES: usize = 256 << 10;

/// What a scrape returns. Its threads end with the process.
#[derive(Clone)]
pub struct Page(Arc<Mutex<Arc<str>>>);

impl Page {
    /// Starts to answer at `address` with `text`.
    pub fn serve(address: SocketAddr, text: String) -> io::Result<Page> {
        let (listener, page) =
            (TcpListener::bind(address)?, Page(Arc::new(Mutex::new(text.into()))));
        let shared = page.clone();
        thread::Builder::new().spawn(move || shared.accept(&listener))?;
        Ok(page)
    }

    pub fn replace(&self, text: String) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = text.into();
    }

    fn accept(&self, listener: &TcpListener) {
        let mut scrapers = VecDeque::<Weak<TcpStream>>::new();
        for stream in listener.incoming() {
            scrapers.retain(|scraper| scraper.strong_count() > 0);
            if scrapers.len() == MOST_SCRAPERS
                && let Some(oldest) = scrapers.pop_front().and_then(|oldest| oldest.upgrade())
            {
                let _ = oldest.shutdown(Shutdown::Both);
            }
            let started = stream.map(Arc::new).and_then(|stream| {
                scrapers.push_back(Arc::downgrade(&stream));
                let page = self.clone();
                // A scraper that goes away is its own concern.
                thread::Builder::new().stack_size(STACK_BYTES).spawn(move || page.answer(&stream))
            });
            if started.is_err() {
                nap(Duration::from_millis(10));
            }
        }
    }

    fn answer(&self, mut stream: &TcpStream) -> io::Result<()> {
        let (status, body) = match asks_for_metrics(stream)? {
            true => ("200 OK", self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()),
            false => ("404 Not Found", "Try /metrics.\n".into()),
        };
        let (kind, length) = (prometheus::TEXT_FORMAT, body.len());
        let head = format!("Content-Type: {kind}\r\nConnection: close\r\nContent-Length: {length}");
        stream.set_write_timeout(Some(PATIENCE))?;
        stream.write_all(format!("HTTP/1.1 {status}\r\n{head}\r\n\r\n{body}").as_bytes())
    }
}

/// Reads a request's head.
fn asks_for_metrics(mut stream: &TcpStream) -> io::Result<bool> {
    let (deadline, mut bytes, mut len) = (Instant::now() + PATIENCE, [0; LONGEST_REQUEST], 0);
    loop {
        stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        len += match stream.read(&mut bytes[len..]) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            // A tap raises a signal for each frame.
            Err(why) if why.kind() == io::ErrorKind::Interrupted => continue,
            read => read?,
        };
        let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        if !matches!(request.parse(&bytes[..len]), Ok(httparse::Status::Partial)) {
            let path = request.path.and_then(|target| target.split('?').next());
            return Ok((request.method, path) == (Some("GET"), Some("/metrics")));
        }
    }
}
