//! Linux's side of a test: its sockets, as client and as server, and nginx.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use tempfile::TempDir;

use crate::process::{Background, shell, wait_for};

pub const MB: usize = 1_000_000;
const PATIENCE: Duration = Duration::from_secs(60);

pub fn connect(server: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect_timeout(&server, PATIENCE).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Bytes that never repeat, so that a misplaced segment cannot pass for the right one.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len.next_multiple_of(8)];
    for (index, word) in bytes.chunks_exact_mut(8).enumerate() {
        let mixed = (seed << 40 | index as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        word.copy_from_slice(&mixed.to_le_bytes());
    }
    bytes.truncate(len);
    bytes
}

/// What the `source` and `http` services send.
pub fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8).collect()
}

/// Has `len` bytes echoed, byte for byte and then the end of the stream. Reading begins after `stall`.
pub fn echo_after(stall: Duration, server: SocketAddr, len: usize) {
    let (stream, sent) = (connect(server), noise(1, len));
    thread::scope(|scope| {
        scope.spawn(|| {
            (&stream).write_all(&sent).unwrap();
            stream.shutdown(Shutdown::Write).unwrap();
        });
        thread::sleep(stall);
        let mut received = Vec::with_capacity(len);
        (&stream).read_to_end(&mut received).unwrap();
        assert_eq!(received.len(), len);
        assert!(received == sent, "the echo differs");
    });
}

pub fn echo(server: SocketAddr, len: usize) {
    echo_after(Duration::ZERO, server, len);
}

/// Runs `serve` on a thread for each connection to `port`, in both families.
pub fn listen(port: u16, serve: fn(&TcpStream) -> io::Result<()>) {
    let listener = TcpListener::bind(("::", port)).unwrap();
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            thread::spawn(move || stream.set_nodelay(true).and_then(|()| serve(&stream)));
        }
    });
}

/// An echo server on port 7.
pub fn echo_server() {
    listen(7, |mut stream| {
        let mut buffer = vec![0; 1 << 16];
        loop {
            match stream.read(&mut buffer)? {
                0 => return Ok(()),
                len => stream.write_all(&buffer[..len])?,
            }
        }
    });
}

/// nginx on port 80, in one process. It serves `/file` as it is and `/chunked` in chunks, closes
/// after `/closing`, ends `/unframed` by closing, and admits 200 requests a second to `/limited`.
pub struct Nginx {
    pub process: Background,
    folder: TempDir,
}

impl Nginx {
    pub fn start() -> Nginx {
        let folder = TempDir::new().unwrap();
        let configuration = "
            daemon off; master_process off; pid nginx.pid; error_log stderr;
            events { worker_connections 1000; }
            http {
                access_log access.log; keepalive_requests 1000000;
                limit_req_zone $server_port zone=all:1m rate=200r/s; limit_req_log_level info;
                server {
                    listen 80; listen [::]:80; root .;
                    location = /chunked { ssi on; ssi_types *; try_files /file =404; }
                    location = /closing { keepalive_timeout 0; try_files /file =404; }
                    location = /unframed {
                        ssi on; ssi_types *; chunked_transfer_encoding off; try_files /file =404;
                    }
                    location = /limited { limit_req zone=all burst=8 nodelay; try_files /file =404; }
                }
            }";
        std::fs::write(folder.path().join("nginx.conf"), configuration).unwrap();
        std::fs::write(folder.path().join("file"), "tide".repeat(1000)).unwrap();
        let process =
            Background::start(&format!("nginx -p {} -c nginx.conf", folder.path().display()));
        wait_for("nginx", || shell("ss -Hltn sport = :80").lines().count() == 2);
        Nginx { process, folder }
    }

    /// The requests that it has logged.
    pub fn requests(&self) -> u64 {
        let log = std::fs::read_to_string(self.folder.path().join("access.log")).unwrap();
        log.lines().count() as u64
    }
}
