//! The thread that stands between DPDK's memif driver and the peer.

use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, PipeReader, PipeWriter};
use std::iter;
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::lookahead::{Lookahead, RingRegistry};
use super::regions::{AddRing, Regions};
use super::socket::{Message, Socket, first_ready, is_ready_within};
use crate::error::{Error, Result};
use crate::port::control::Control;
use crate::port::gate::Gate;
use crate::{PortConfig, Role};

// The message types and field offsets of memif 2.0. That is the only version that DPDK's driver
// speaks, and the driver refuses any other at HELLO or INIT, before a ring is announced.
const ACK: u16 = 1;
const HELLO: u16 = 2;
const ADD_REGION: u16 = 4;
const ADD_RING: u16 = 5;
const CONNECTED: u16 = 7;
const DISCONNECT: u16 = 8;
const HELLO_LAST_RINGS: [usize; 2] = [40, 42];
const ADD_RING_FLAGS: usize = 2;
const ADD_RING_REGION: usize = 6;
const ADD_RING_OFFSET: usize = 8;
const ADD_RING_LOG2_SLOTS: usize = 12;

/// How often a client whose server has gone looks for another.
const REJOIN_EVERY: Duration = Duration::from_millis(100);

fn word(message: &Message, at: usize) -> u16 {
    u16::from_ne_bytes([message.bytes[at], message.bytes[at + 1]])
}

fn parse_add_ring(message: &Message) -> AddRing {
    AddRing {
        to_server: word(message, ADD_RING_FLAGS) & 1 == 1,
        region: word(message, ADD_RING_REGION),
        offset: u32::from_ne_bytes(std::array::from_fn(|byte| {
            message.bytes[ADD_RING_OFFSET + byte]
        })),
        log2_slots: message.bytes[ADD_RING_LOG2_SLOTS],
    }
}

/// Owns the thread, and the socket's file if this end made one.
#[derive(Debug)]
pub(crate) struct Relay {
    private: String,
    gate: Arc<Gate>,
    /// `None` if the queues are not to prefetch.
    registry: Option<Arc<RingRegistry>>,
    file: Option<String>,
    running: Option<(PipeWriter, Sender<Arc<Control>>, JoinHandle<()>)>,
}

impl Relay {
    /// Listens on `socket`, or waits for a server there and connects.
    pub fn start(socket: &str, config: &PortConfig) -> Result<Relay> {
        let fault = |error: io::Error| {
            let advice = match error.kind() {
                ErrorKind::AddrInUse => "stop the server that has it, or choose another path",
                ErrorKind::NotFound => "create its directory first",
                _ => "choose a path that this user may write",
            };
            Error::usage(format!(
                "port {} cannot use its socket ({}); {advice}",
                config.spec,
                error.kind()
            ))
        };
        let private = format!("@tidemark-{:016x}", RandomState::new().hash_one(socket));
        let gate = Arc::new(Gate::new(config.cores.len()));
        let (stop, stopper) = io::pipe().map_err(fault)?;
        let registry = config.memif_prefetch.then(Arc::<RingRegistry>::default);
        let proxy = Proxy {
            stop,
            gate: gate.clone(),
            registry: registry.clone(),
            role: config.role,
            workers: config.cores.len() as u16,
        };
        let (starter, started) = mpsc::channel();
        let thread = thread::Builder::new().name("memif-relay".into());
        let thread = match config.role {
            Role::Server => {
                let (listener, private) = (listen(socket).map_err(fault)?, private.clone());
                thread.spawn(move || {
                    if started.recv().is_ok() {
                        proxy.serve(&listener, &private);
                    }
                })
            }
            Role::Client => {
                let server = connect(socket, config.patience).map_err(fault)?.ok_or_else(|| {
                    Error::failure(format!(
                        "port {} found no server within {:?}; start `tidemark serve` on that port first",
                        config.spec, config.patience
                    ))
                })?;
                let listener = Socket::listen(&private).map_err(fault)?;
                let socket = socket.to_owned();
                thread.spawn(move || {
                    proxy.join(&listener, server);
                    proxy.rejoin(&listener, &socket, &started);
                })
            }
        };
        let file = (config.role == Role::Server && !socket.starts_with('@')).then(|| socket.into());
        Ok(Relay {
            private,
            gate,
            registry,
            file,
            running: Some((stopper, starter, thread.map_err(fault)?)),
        })
    }

    /// Lets clients in. The driver listens from the start, but turns them away until it is started.
    /// A client uses `control` to restart the port for each later server.
    pub fn admit(&self, control: Arc<Control>) {
        if let Some((_, starter, _)) = &self.running {
            let _ = starter.send(control);
        }
    }

    /// The abstract socket for the driver.
    pub fn private_name(&self) -> &str {
        &self.private[1..]
    }

    pub fn gate(&self) -> Arc<Gate> {
        self.gate.clone()
    }

    pub fn lookahead(&self) -> Lookahead {
        Lookahead::new(self.registry.clone())
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        if let Some(file) = &self.file {
            let _ = fs::remove_file(file);
        }
        if let Some((stopper, starter, thread)) = self.running.take() {
            drop((stopper, starter));
            let _ = thread.join();
        }
    }
}

/// Listens, in place of a socket that a killed server left behind.
fn listen(name: &str) -> io::Result<Socket> {
    let is_socket = fs::symlink_metadata(name).is_ok_and(|file| file.file_type().is_socket());
    if is_socket
        && Socket::connect(name).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    {
        fs::remove_file(name)?;
    }
    Socket::listen(name)
}

/// `None` if no server appears in time.
fn connect(name: &str, patience: Duration) -> io::Result<Option<Socket>> {
    let directory = Path::new(name).parent().filter(|_| name.starts_with('/'));
    let began = Instant::now();
    loop {
        // Other DPDK programs make the path an abstract name unless they are told not to.
        match Socket::connect(name)
            .or_else(|error| Socket::connect(&format!("@{name}")).or(Err(error)))
        {
            Ok(socket) => return Ok(Some(socket)),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => return Err(error),
            Err(error) if directory.is_some_and(|directory| !directory.exists()) => {
                return Err(error);
            }
            Err(_) if began.elapsed() >= patience => return Ok(None),
            Err(_) => thread::sleep(Duration::from_millis(10)),
        }
    }
}

/// The relay thread's state.
struct Proxy {
    stop: PipeReader,
    gate: Arc<Gate>,
    registry: Option<Arc<RingRegistry>>,
    role: Role,
    workers: u16,
}

impl Proxy {
    /// Takes one client at a time. The next waits in the listener's backlog.
    fn serve(&self, listener: &Socket, private: &str) {
        while first_ready([&self.stop, listener]) == 1 {
            let Ok(client) = listener.accept() else { continue };
            if let Ok(Some(driver)) = connect(private, Duration::from_secs(2)) {
                self.forward(&driver, &client);
            }
        }
    }

    fn join(&self, listener: &Socket, server: Socket) {
        if first_ready([&self.stop, listener]) == 1
            && let Ok(driver) = listener.accept()
        {
            self.forward(&driver, &server);
        }
    }

    /// Connects to each later server. The driver connects only as it starts, so the port is restarted.
    fn rejoin(&self, listener: &Socket, socket: &str, started: &Receiver<Arc<Control>>) {
        let Ok(control) = started.recv() else { return };
        while !is_ready_within(&self.stop, REJOIN_EVERY) {
            // SAFETY: the gate is shut, so no worker is in the driver, and the relay ends before
            // its port is closed.
            let restart = || unsafe { control.restart() };
            if let Ok(Some(server)) = connect(socket, Duration::ZERO)
                && restart()
            {
                self.join(listener, server);
            }
        }
    }

    /// Forwards one connection's messages. The gate is open from the end of the handshake until the
    /// connection ends.
    fn forward(&self, driver: &Socket, peer: &Socket) {
        let last = self.handshake(driver, peer).and_then(|()| {
            // The driver ignores a stray ACK. No other message leaves a connection fit for use.
            iter::from_fn(|| self.next_message(driver, peer))
                .find(|(message, _)| word(message, 0) != ACK)
        });
        self.gate.shut();
        self.registry.iter().for_each(|registry| registry.publish(Vec::new()));
        if let Some((message, to)) = last.filter(|(message, _)| word(message, 0) == DISCONNECT) {
            to.send(message);
        }
        driver.hang_up();
    }

    /// Waits for a message from either side, and returns it with the other side's socket. Returns
    /// `None` if a side has left or the relay must stop.
    fn next_message<'a>(
        &self,
        driver: &'a Socket,
        peer: &'a Socket,
    ) -> Option<(Message, &'a Socket)> {
        match first_ready([&self.stop, driver, peer]) {
            1 => Some((driver.receive()?, peer)),
            2 => Some((peer.receive()?, driver)),
            _ => None,
        }
    }

    /// Forwards messages up to CONNECTED, and opens the gate. Returns `None` if a side leaves first.
    fn handshake(&self, driver: &Socket, peer: &Socket) -> Option<()> {
        let (mut regions, mut rings) = (Regions::default(), [Vec::new(), Vec::new()]);
        loop {
            let (mut message, to) = self.next_message(driver, peer)?;
            match word(&message, 0) {
                HELLO => {
                    for at in HELLO_LAST_RINGS {
                        let last = word(&message, at).min(self.workers - 1);
                        message.bytes[at..at + 2].copy_from_slice(&last.to_ne_bytes());
                    }
                }
                ADD_REGION => regions.add_region(message.descriptor.as_ref().map(AsFd::as_fd)),
                ADD_RING => {
                    let ring = parse_add_ring(&message);
                    let is_tx = ring.to_server == (self.role == Role::Client);
                    let same_way = &mut rings[usize::from(is_tx)];
                    same_way.extend((same_way.len() < self.workers.into()).then_some(ring));
                }
                CONNECTED => {
                    let [rx, tx] = &rings;
                    let pairs = rx
                        .iter()
                        .zip(tx)
                        .map_while(|(rx, tx)| Some([regions.ring(*rx)?, regions.ring(*tx)?]));
                    if let Some(registry) = &self.registry {
                        registry.publish(pairs.collect());
                    }
                    self.gate.open(rx.len().min(tx.len()) as u16);
                    return to.send(message).then_some(());
                }
                _ => {}
            }
            to.send(message).then_some(())?;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memif::socket::MESSAGE_LEN;

    const PATIENCE: Duration = Duration::from_secs(10);

    fn socket_pair() -> (Socket, Socket) {
        let name = format!("@tidemark-test-{:016x}", RandomState::new().hash_one(0));
        let listener = Socket::listen(&name).unwrap();
        (Socket::connect(&name).unwrap(), listener.accept().unwrap())
    }

    fn send(socket: &Socket, kind: u16, flags: u16) {
        let mut bytes = [0; MESSAGE_LEN];
        bytes[..2].copy_from_slice(&kind.to_ne_bytes());
        bytes[ADD_RING_FLAGS..][..2].copy_from_slice(&flags.to_ne_bytes());
        assert!(socket.send(Message { bytes, descriptor: None }));
    }

    /// The type of the next message, or `None` if the relay has hung up.
    fn next(socket: &Socket) -> Option<u16> {
        assert!(is_ready_within(socket, PATIENCE));
        socket.receive().map(|message| word(&message, 0))
    }

    /// Plays a server's driver and its peer through the handshake, then hands both to `test`.
    fn when_connected(test: impl FnOnce(&Gate, Socket, Socket)) {
        let (stop, _stopper) = io::pipe().unwrap();
        let (gate, registry) = (Arc::new(Gate::new(1)), None);
        let proxy = Proxy { stop, gate, registry, role: Role::Server, workers: 1 };
        thread::scope(|scope| {
            let ((driver, to_driver), (peer, to_peer)) = (socket_pair(), socket_pair());
            let proxy = &proxy;
            scope.spawn(move || proxy.forward(&to_driver, &to_peer));
            for to_server in [1, 0] {
                send(&peer, ADD_RING, to_server);
                assert_eq!(next(&driver), Some(ADD_RING));
            }
            send(&driver, CONNECTED, 0);
            assert_eq!(next(&peer), Some(CONNECTED));
            assert!(proxy.gate.is_open());
            test(&proxy.gate, driver, peer);
        });
    }

    #[test]
    fn a_stray_ack_leaves_the_link_up() {
        when_connected(|gate, driver, peer| {
            send(&peer, ACK, 0);
            assert!(!is_ready_within(&driver, Duration::from_millis(100)));
            assert!(gate.is_open());
        });
    }

    #[test]
    fn the_gate_is_shut_before_the_driver_hears_of_a_disconnection() {
        when_connected(|gate, driver, peer| {
            send(&peer, DISCONNECT, 0);
            assert_eq!(next(&driver), Some(DISCONNECT));
            assert!(!gate.is_open());
        });
    }

    #[test]
    fn a_handshake_message_after_the_handshake_ends_the_connection() {
        for kind in [HELLO, ADD_REGION, ADD_RING, CONNECTED] {
            when_connected(|gate, driver, peer| {
                send(&peer, kind, 0);
                assert_eq!(next(&driver), None);
                assert!(!gate.is_open());
                drop(driver);
                assert_eq!(next(&peer), None);
            });
        }
    }
}
