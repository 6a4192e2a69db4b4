//! Sockets as Linux has them, made out of the App interface.

mod fast_open;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;

use tidemark_stack::tcp::Origin;
use tidemark_stack::{Instant, Nagle, Profile};

use super::frames::Ports;
use super::knobs::{Tuning, Turn};
use super::machine::{Cause, Machine};
use super::report::Fault;
use super::segment::PATTERN;
use super::sockets::{Stream, has_peer_closed};
use super::syntax::Header;
use super::syntax::call::{
    Call, Fd, Interest, O_NONBLOCK, O_RDWR, Operation, POLLERR, POLLHUP, POLLIN, POLLOUT,
    POLLRDHUP, Query, Request, constant,
};
use super::variables::Subject;

/// Why a call has no value to return.
pub(super) enum Halt {
    /// It blocks, and is to be tried again.
    Blocks,
    Errno(&'static str),
    /// It succeeds, with an answer that is not the script's but is the implementation's to choose.
    Differs(String),
    /// The script cannot go on.
    Stop(Fault, String),
}

/// How far a call has got.
pub(super) struct Progress {
    began: Instant,
    is_retry: bool,
    written: u64,
    /// When it returns if nothing happens before.
    pub timeout: Instant,
}

impl Progress {
    pub fn new(began: Instant) -> Progress {
        Progress { began, is_retry: false, written: 0, timeout: Instant::NEVER }
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Role {
    #[default]
    Fresh,
    Listener(u16),
    /// An index into the application's streams.
    Stream(usize),
}

#[derive(Clone, Default)]
struct Socket {
    role: Role,
    port: Option<u16>,
    nonblocking: bool,
    aborts_on_close: bool,
    is_active: bool,
    /// The port of a `connect` whose SYN waits for the first write.
    deferred: Option<u16>,
    options: Vec<Turn>,
}

/// The descriptors, and the settings that they share.
pub(super) struct Kernel {
    pub machine: Machine,
    /// The ports that a packet has unless its line gives others.
    pub ports: Ports,
    system: Tuning,
    sockets: BTreeMap<Fd, Socket>,
    /// The socket that was made last, which is the one that code looks at.
    newest: Role,
    bind_port: u16,
    connect_port: u16,
    last_ephemeral: u16,
    steps: usize,
}

const FIRST_EPHEMERAL: u16 = 40_000;
/// The bound on the work of a script's calls. A step is one try at a call, or one socket or socket
/// option that a call or a sysctl looks at. A blocked call is tried again after every event.
const MOST_STEPS: usize = 5_000_000;

impl Kernel {
    pub fn new(machine: Machine, system: Tuning, header: &Header) -> Kernel {
        Kernel {
            machine,
            ports: Ports { local: header.bind_port, remote: FIRST_EPHEMERAL },
            system,
            sockets: BTreeMap::new(),
            newest: Role::Fresh,
            bind_port: header.bind_port,
            connect_port: header.connect_port,
            last_ephemeral: FIRST_EPHEMERAL,
            steps: 0,
        }
    }

    fn spend(&mut self, steps: usize) -> Result<(), Halt> {
        self.steps += steps;
        if self.steps <= MOST_STEPS {
            return Ok(());
        }
        let why = format!(
            "the calls pass the limit of {MOST_STEPS} steps; \
             use fewer blocked calls, sockets or socket options"
        );
        Err(Halt::Stop(Fault::Invalid, why))
    }

    fn socket(&mut self, fd: Fd) -> Result<Socket, Halt> {
        let socket = self.sockets.get(&fd).ok_or(Halt::Errno("EBADF"))?.clone();
        self.spend(1 + socket.options.len())?;
        Ok(socket)
    }

    /// Sets a sysctl, for the connections that begin from now on.
    pub fn tune(&mut self, turn: Turn) -> Result<(), Halt> {
        turn.apply(&mut self.system);
        self.spend(self.sockets.values().map(|socket| 1 + socket.options.len()).sum())?;
        let listeners = self.sockets.values().filter(|it| matches!(it.role, Role::Listener(_)));
        listeners.cloned().collect::<Vec<_>>().iter().try_for_each(|socket| self.retune(socket))
    }

    pub fn subject(&mut self) -> Subject {
        let stream = match self.newest {
            Role::Fresh => return Subject::Closed,
            Role::Stream(stream) => stream,
            Role::Listener(port) => match self.backlog(port).back() {
                Some(stream) => *stream,
                None => return Subject::Listening,
            },
        };
        self.machine.with(stream, |conn| conn.info()).map_or(Subject::Closed, Subject::Connected)
    }

    pub fn attempt(&mut self, call: &Call, progress: &mut Progress) -> Result<i64, Halt> {
        self.spend(1)?;
        // The script chooses the number of a new descriptor.
        let new_fd = *call.result.as_ref().unwrap_or(&0);
        let outcome = match &call.request {
            &Request::Socket { nonblocking } => {
                Ok(self.open(new_fd, Socket { nonblocking, ..Socket::default() }))
            }
            Request::Poll(interests, timeout) => {
                progress.timeout =
                    timeout.map_or(Instant::NEVER, |timeout| progress.began + timeout);
                self.poll(interests, progress.timeout)
            }
            Request::On(fd, operation) => {
                let mut socket = self.socket(*fd)?;
                let outcome = self.operate(&mut socket, operation, new_fd, progress);
                match operation {
                    Operation::Close => self.sockets.remove(fd),
                    _ => self.sockets.insert(*fd, socket),
                };
                outcome
            }
        };
        progress.is_retry = true;
        self.settle().and(outcome)
    }

    fn operate(
        &mut self,
        socket: &mut Socket,
        operation: &Operation,
        new_fd: Fd,
        progress: &mut Progress,
    ) -> Result<i64, Halt> {
        let wait = |dont_wait: bool| match dont_wait || socket.nonblocking {
            true => Halt::Errno("EAGAIN"),
            false => Halt::Blocks,
        };
        match (operation, socket.role) {
            (&Operation::Bind { port }, Role::Fresh) => socket.port = port.or(Some(self.bind_port)),
            (Operation::Listen, Role::Fresh) => self.listen(socket)?,
            (Operation::Listen, Role::Listener(_)) | (Operation::Nothing, _) => {}
            (&Operation::Accept { nonblocking }, Role::Listener(port)) => {
                let role = Role::Stream(self.backlog(port).pop_front().ok_or(wait(false))?);
                return Ok(self.open(new_fd, Socket { role, nonblocking, ..socket.clone() }));
            }
            (&Operation::Connect { port }, Role::Fresh) => {
                let port = port.unwrap_or(self.connect_port);
                if self.syn_room(socket, port)?.is_some() {
                    socket.deferred = Some(port);
                    return Ok(0);
                }
                self.connect(socket, port)?;
                return Err(if socket.nonblocking {
                    Halt::Errno("EINPROGRESS")
                } else {
                    Halt::Blocks
                });
            }
            (Operation::Connect { .. }, Role::Stream(index)) => match self.stream(index) {
                stream if stream.is_open && progress.is_retry => {}
                stream if stream.is_open => return Err(Halt::Errno("EISCONN")),
                stream if stream.id.is_none() => {
                    socket.role = Role::Fresh;
                    return Err(Halt::Errno(stream.error.take().unwrap_or("ECONNABORTED")));
                }
                _ if socket.nonblocking => return Err(Halt::Errno("EALREADY")),
                _ => return Err(Halt::Blocks),
            },
            (&Operation::Write { len, dont_wait, fast_open, .. }, Role::Fresh)
                if fast_open || socket.deferred.is_some() =>
            {
                let wait = wait(dont_wait);
                progress.written = self.connect_with_data(socket, len)?;
                return match (wait, progress.written) {
                    (Halt::Blocks, _) => Err(Halt::Blocks),
                    (_, 0) => Err(Halt::Errno("EINPROGRESS")),
                    (_, written) => Ok(written as i64),
                };
            }
            (Operation::Write { fast_open: true, .. }, Role::Stream(index))
                if !progress.is_retry =>
            {
                return Err(Halt::Errno(if self.stream(index).is_open {
                    "EISCONN"
                } else {
                    "EALREADY"
                }));
            }
            (&Operation::Write { len, dont_wait, urgent, .. }, Role::Stream(index)) => {
                let (wait, limit) = (wait(dont_wait), self.tuning(socket).tcp.send_buffer);
                progress.written += self.write(index, len - progress.written, limit, urgent)?;
                let is_short = progress.written > 0 && !matches!(wait, Halt::Blocks);
                let is_connecting = len > 0 && !self.stream(index).is_open;
                return if is_short || (progress.written == len && !is_connecting) {
                    Ok(progress.written as i64)
                } else {
                    Err(wait)
                };
            }
            (&Operation::Read { len, dont_wait, peek }, Role::Stream(index)) => {
                return self.read(index, len, peek)?.ok_or(wait(dont_wait));
            }
            (&Operation::Shutdown { read, write }, Role::Stream(index)) => {
                let shut = self.machine.with(index, |conn| write.then(|| conn.close()));
                shut.ok_or(Halt::Errno("ENOTCONN"))?;
                self.stream(index).read_shut |= read;
                self.stream(index).write_shut |= write;
            }
            (Operation::Close, _) => self.close(socket),
            (Operation::GetFlags, _) => {
                return Ok(O_RDWR | if socket.nonblocking { O_NONBLOCK } else { 0 });
            }
            (&Operation::SetFlags { nonblocking }, _) => socket.nonblocking = nonblocking,
            (&Operation::Linger { aborts }, _) => socket.aborts_on_close = aborts,
            (&Operation::Set(turn), _) => {
                socket.options.push(turn);
                self.retune(socket)?;
            }
            (&Operation::Get(query, expected), _) => match (query, self.answer(socket, query)) {
                (Query::SendBuffer | Query::ReceiveBuffer, size) if size != expected => {
                    return Err(Halt::Differs(format!(
                        "the buffer's size is {size}, not {expected}"
                    )));
                }
                (_, value) => expect("the value", expected, value)?,
            },
            (Operation::Write { .. }, _) => return Err(Halt::Errno("EPIPE")),
            (Operation::Read { .. } | Operation::Shutdown { .. }, _) => {
                return Err(Halt::Errno("ENOTCONN"));
            }
            _ => return Err(Halt::Errno("EINVAL")),
        }
        Ok(0)
    }

    fn settle(&mut self) -> Result<(), Halt> {
        self.machine.settle(Cause::Script).map_err(|why| Halt::Stop(Fault::Failed, why))
    }

    fn stream(&mut self, index: usize) -> &mut Stream {
        &mut self.machine.worker.app_mut().streams[index]
    }

    fn backlog(&mut self, port: u16) -> &mut VecDeque<usize> {
        self.machine.worker.app_mut().backlogs.entry(port).or_default()
    }

    fn ephemeral(&mut self) -> u16 {
        self.last_ephemeral = self.last_ephemeral.checked_add(1).unwrap_or(FIRST_EPHEMERAL);
        self.last_ephemeral
    }

    /// A script may use a number again without closing it. The earlier socket then stays open.
    fn open(&mut self, fd: Fd, socket: Socket) -> Fd {
        self.newest = socket.role;
        self.sockets.insert(fd, socket);
        fd
    }

    fn tuning(&self, socket: &Socket) -> Tuning {
        let mut tuning = self.system.clone();
        socket.options.iter().for_each(|turn| turn.apply(&mut tuning));
        tuning
    }

    fn profile(&mut self, socket: &Socket, origin: Origin) -> Result<Profile, Halt> {
        let config = self.tuning(socket).config(origin);
        let profile = self.machine.worker.with_host(|_, host| host.profile_for(&config));
        profile.map_err(|why| Halt::Stop(Fault::Unsupported, why.to_string()))
    }

    /// Has the stack follow the socket's settings.
    fn retune(&mut self, socket: &Socket) -> Result<(), Halt> {
        let origin = if socket.is_active { Origin::Active } else { Origin::Passive };
        let profile = self.profile(socket, origin)?;
        let nagle = if self.tuning(socket).tcp.nagle { Nagle::On } else { Nagle::Off };
        let followed = self.machine.worker.with_host(|sockets, host| match socket.role {
            Role::Fresh => true,
            Role::Listener(port) => {
                host.listen(port, profile);
                true
            }
            Role::Stream(index) => sockets.streams[index].id.is_none_or(|id| {
                host.with(id, |conn| conn.set_nagle(nagle));
                host.set_profile(id, profile)
            }),
        });
        let refusal = "another congestion control for a connection that has begun";
        followed.then_some(()).ok_or_else(|| Halt::Stop(Fault::Unsupported, refusal.into()))
    }

    fn listen(&mut self, socket: &mut Socket) -> Result<(), Halt> {
        let port = socket.port.unwrap_or(self.bind_port);
        self.spend(self.sockets.len())?;
        if self.sockets.values().any(|other| other.role == Role::Listener(port)) {
            return Err(Halt::Stop(Fault::Unsupported, "two listeners on one port".into()));
        }
        self.backlog(port);
        (socket.role, self.newest) = (Role::Listener(port), Role::Listener(port));
        socket.is_active = false;
        self.ports = Ports { local: port, remote: self.ephemeral() };
        self.retune(socket)
    }

    fn connect(&mut self, socket: &mut Socket, remote: u16) -> Result<(), Halt> {
        let profile = self.profile(socket, Origin::Active)?;
        socket.is_active = true;
        self.ports = Ports { local: socket.port.unwrap_or_else(|| self.ephemeral()), remote };
        let from = SocketAddr::new(self.machine.wire.local.into(), self.ports.local);
        let to = SocketAddr::new(self.machine.wire.peer.into(), remote);
        socket.role = self.machine.worker.with_host(|sockets, host| {
            let index = sockets.streams.len();
            let id = host
                .connect_from(from, to, profile, index)
                .or(Err(Halt::Errno("EADDRNOTAVAIL")))?;
            sockets.streams.push(Stream { id: Some(id), ..Stream::default() });
            Ok(Role::Stream(index))
        })?;
        self.newest = socket.role;
        Ok(())
    }

    /// Queues as much of `len` as a buffer of `limit` has room for, and returns how much that was.
    fn write(&mut self, index: usize, len: u64, limit: u64, urgent: bool) -> Result<u64, Halt> {
        let stream = self.stream(index);
        if stream.id.is_none() || stream.write_shut {
            return Err(Halt::Errno(stream.error.take().unwrap_or("EPIPE")));
        }
        let (start, is_open) = ((stream.written % PATTERN.len() as u64) as usize, stream.is_open);
        let taken = self.machine.with(index, |conn| {
            let len = len.min(limit.saturating_sub(conn.queued()));
            let is_taken = is_open && len > 0 && conn.send_cycle(&PATTERN, start, len);
            if is_taken && urgent {
                conn.mark_urgent();
            }
            if is_taken { len } else { 0 }
        });
        self.stream(index).written += taken.unwrap_or(0);
        Ok(taken.unwrap_or(0))
    }

    /// `None` if there is nothing to read yet.
    fn read(&mut self, index: usize, len: u64, peek: bool) -> Result<Option<i64>, Halt> {
        let available = len.min(self.stream(index).unread);
        if peek && available > 0 {
            return Ok(Some(available as i64));
        }
        self.stream(index).wanted = len;
        if available > 0 {
            self.machine.with(index, |conn| conn.resume());
            self.settle()?;
        }
        let stream = self.stream(index);
        let taken = len - std::mem::take(&mut stream.wanted);
        if taken > 0 || len == 0 || stream.peer_finished {
            return Ok(Some(taken as i64));
        }
        match stream.error.take() {
            Some(error) => Err(Halt::Errno(error)),
            None => Ok((stream.read_shut || stream.id.is_none()).then_some(0)),
        }
    }

    fn close(&mut self, socket: &Socket) {
        match socket.role {
            Role::Fresh => {}
            Role::Listener(port) => {
                let waiting = self.machine.worker.with_host(|sockets, host| {
                    host.unlisten(port);
                    sockets.backlogs.remove(&port)
                });
                for index in waiting.unwrap_or_default() {
                    self.machine.with(index, |conn| conn.abort());
                }
                self.newest = if self.newest == socket.role { Role::Fresh } else { self.newest };
            }
            Role::Stream(index) => {
                self.stream(index).is_orphan = true;
                let aborts = socket.aborts_on_close || self.stream(index).unread > 0;
                self.machine.with(index, |conn| if aborts { conn.abort() } else { conn.close() });
            }
        }
    }

    fn answer(&mut self, socket: &Socket, query: Query) -> i64 {
        let tcp = self.tuning(socket).tcp;
        let value = match (query, socket.role) {
            (Query::NoDelay, _) => Some((!tcp.nagle).into()),
            (Query::KeepAlive, _) => Some(tcp.keep_alive.is_some().into()),
            (Query::SendBuffer, _) => Some(tcp.send_buffer),
            (Query::ReceiveBuffer, _) => Some(tcp.receive_buffer),
            (Query::Error, Role::Stream(index)) => {
                return self.stream(index).error.take().and_then(constant).unwrap_or(0);
            }
            (Query::Mss, Role::Stream(index)) => self.machine.with(index, |conn| conn.info().mss),
            (Query::Mss, _) => Some(tcp.mss.unwrap_or(536).into()),
            (Query::Unread, Role::Stream(index)) => Some(self.stream(index).unread),
            (Query::Unacknowledged, Role::Stream(index)) => {
                self.machine.with(index, |conn| conn.queued())
            }
            _ => None,
        };
        value.unwrap_or(0) as i64
    }

    fn poll(&mut self, interests: &[Interest], timeout: Instant) -> Result<i64, Halt> {
        let mut ready = Vec::new();
        for interest in interests {
            let socket = self.socket(interest.fd)?;
            ready.push(self.readiness(&socket) & (interest.events | POLLERR | POLLHUP));
        }
        let count = ready.iter().filter(|events| **events != 0).count();
        if count == 0 && self.machine.now < timeout {
            return Err(Halt::Blocks);
        }
        let mut outcomes = interests.iter().zip(ready);
        outcomes.try_for_each(|(interest, events)| expect("revents", interest.expected, events))?;
        Ok(count as i64)
    }

    fn readiness(&mut self, socket: &Socket) -> i64 {
        let when = |holds: bool, events: i64| if holds { events } else { 0 };
        let index = match socket.role {
            Role::Fresh => return POLLOUT | POLLHUP,
            Role::Listener(port) => return when(!self.backlog(port).is_empty(), POLLIN),
            Role::Stream(index) => index,
        };
        let limit = self.tuning(socket).tcp.send_buffer;
        let live = self.machine.with(index, |conn| (conn.info().state, conn.queued()));
        let stream = self.stream(index);
        let no_input = stream.read_shut || live.is_none_or(|(state, _)| has_peer_closed(state));
        let no_output = stream.write_shut || live.is_none();
        let has_room = stream.is_open && live.is_some_and(|(_, queued)| queued <= limit / 2);
        when(stream.unread > 0, POLLIN)
            | when(no_input, POLLIN | POLLRDHUP)
            | when(no_output || has_room, POLLOUT)
            | when(no_input && no_output, POLLHUP)
            | when(stream.error.is_some(), POLLERR)
    }
}

fn expect(what: &str, expected: i64, found: i64) -> Result<(), Halt> {
    match expected == found {
        true => Ok(()),
        false => Err(Halt::Stop(Fault::Failed, format!("{what} is {found}, not {expected}"))),
    }
}
