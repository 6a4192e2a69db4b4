//! Linux's side of a test: its sockets, as client and as server, and real servers.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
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
        Nginx::with(
            "keepalive_requests 1000000;
            location = /chunked { ssi on; ssi_types *; try_files /file =404; }
            location = /closing { keepalive_timeout 0; try_files /file =404; }
            location = /unframed {
                ssi on; ssi_types *; chunked_transfer_encoding off; try_files /file =404;
            }
            location = /limited { limit_req zone=all burst=8 nodelay; try_files /file =404; }",
        )
    }

    /// With these directives in its server.
    pub fn with(directives: &str) -> Nginx {
        let folder = TempDir::new().unwrap();
        let configuration = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr;
            events {{ worker_connections 1000; }}
            http {{
                log_format brief '$request $http_host $http_authorization';
                access_log access.log brief;
                limit_req_zone $server_port zone=all:1m rate=200r/s; limit_req_log_level info;
                server {{ listen 80; listen [::]:80; root .; {directives} }}
            }}"
        );
        std::fs::write(folder.path().join("nginx.conf"), configuration).unwrap();
        std::fs::write(folder.path().join("file"), "tide".repeat(1000)).unwrap();
        let process =
            Background::start(&format!("nginx -p {} -c nginx.conf", folder.path().display()));
        wait_for("nginx", || shell("ss -Hltn sport = :80").lines().count() == 2);
        Nginx { process, folder }
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("access.log")).unwrap()
    }

    /// The requests that it has logged.
    pub fn requests(&self) -> u64 {
        self.log().lines().count() as u64
    }

    /// Empties its log, which must come to exactly `lines`. Each has the request line, Host and Authorization.
    #[track_caller]
    pub fn take_log(&self, lines: usize) -> Vec<String> {
        wait_for("nginx's log", || self.requests() >= lines as u64);
        let log = Vec::from_iter(self.log().lines().map(str::to_owned));
        std::fs::write(self.folder.path().join("access.log"), "").unwrap();
        assert_eq!(log.len(), lines);
        log
    }
}

/// HAProxy, in one thread.
pub struct Haproxy {
    _process: Background,
    folder: TempDir,
}

impl Haproxy {
    /// On port 8080 and in front of [`Nginx`], with these `directives` besides.
    pub fn start(directives: &str) -> Haproxy {
        Haproxy::with(&format!(
            "defaults\n mode http\n timeout connect 60s\n timeout client 60s\n timeout server 60s\n\
             listen front\n bind :8080\n server nginx 127.0.0.1:80\n {directives}\n"
        ))
    }

    pub fn with(sections: &str) -> Haproxy {
        let folder = TempDir::new().unwrap();
        let path = folder.path().display();
        let global = format!("global\n maxconn 1000\n nbthread 1\n stats socket {path}/stats\n");
        std::fs::write(folder.path().join("haproxy.cfg"), global + sections).unwrap();
        let process = Background::start(&format!("haproxy -db -f {path}/haproxy.cfg"));
        wait_for("HAProxy", || shell("ss -Hltnp").contains("haproxy"));
        Haproxy { _process: process, folder }
    }

    /// The HTTP requests that its first front end has counted.
    pub fn requests(&self) -> u64 {
        let (mut socket, mut table) =
            (UnixStream::connect(self.folder.path().join("stats")).unwrap(), String::new());
        socket.write_all(b"show stat\n").unwrap();
        socket.read_to_string(&mut table).unwrap();
        let [names, values] = [0, 1].map(|row| table.lines().nth(row).unwrap().split(','));
        names.zip(values).find(|(name, _)| *name == "req_tot").unwrap().1.parse().unwrap()
    }
}

/// Redis on port 6379, with nothing on disk.
pub struct Redis {
    _process: Background,
}

impl Redis {
    pub fn start() -> Redis {
        let process =
            Background::start("redis-server --save '' --protected-mode no --loglevel warning");
        wait_for("Redis", || !shell("ss -Hltn sport = :6379").is_empty());
        Redis { _process: process }
    }

    /// What redis-cli prints for `arguments`.
    pub fn ask(&self, arguments: &str) -> String {
        shell(&format!("redis-cli {arguments}"))
    }
}

/// Captures with dumpcap's `flags` while `act` runs. Datagrams sent `to` an address mark its start and end.
pub fn capture(flags: &str, to: SocketAddr, path: &str, act: impl FnOnce()) {
    let mut dumpcap = Background::start(&format!("dumpcap -q -B 32 {flags} -w - > {path}"));
    let mark = |word: &str| {
        let socket = std::net::UdpSocket::bind("0.0.0.0:0").unwrap();
        wait_for("dumpcap", || {
            socket.send_to(word.as_bytes(), to).unwrap();
            String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).contains(word)
        })
    };
    mark("first mark");
    act();
    mark("last mark");
    dumpcap.signal("TERM");
    dumpcap.0.wait().unwrap();
}
