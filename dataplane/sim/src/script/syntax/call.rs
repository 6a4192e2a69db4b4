//! Socket calls, reduced to what the stack's App interface can do.

use tidemark_stack::Span;

use super::cursor::Cursor;
use super::expression::{self, Expression};
use crate::script::knobs::Turn;
use crate::script::report::Result;

pub const O_RDWR: i64 = 2;
pub const O_NONBLOCK: i64 = 0x800;
pub const POLLIN: i64 = 1;
pub const POLLOUT: i64 = 4;
pub const POLLERR: i64 = 8;
pub const POLLHUP: i64 = 0x10;
pub const POLLRDHUP: i64 = 0x2000;
const MSG_OOB: i64 = 1;
const MSG_PEEK: i64 = 2;
const MSG_DONTWAIT: i64 = 0x40;
const MSG_NOSIGNAL: i64 = 0x4000;
const MSG_FASTOPEN: i64 = 0x2000_0000;

/// The names that have a meaning here, with Linux's values.
#[rustfmt::skip]
const CONSTANTS: [(&str, i64); 28] = [
    ("O_RDWR", O_RDWR), ("O_NONBLOCK", O_NONBLOCK), ("SOCK_NONBLOCK", O_NONBLOCK),
    ("SOCK_STREAM", 1), ("SOCK_CLOEXEC", 0), ("IPPROTO_TCP", 6),
    ("SHUT_RD", 0), ("SHUT_WR", 1), ("SHUT_RDWR", 2),
    ("POLLIN", POLLIN), ("POLLOUT", POLLOUT), ("POLLERR", POLLERR), ("POLLHUP", POLLHUP),
    ("POLLRDHUP", POLLRDHUP),
    ("MSG_OOB", MSG_OOB), ("MSG_PEEK", MSG_PEEK), ("MSG_FASTOPEN", MSG_FASTOPEN),
    ("MSG_DONTWAIT", MSG_DONTWAIT), ("MSG_NOSIGNAL", MSG_NOSIGNAL),
    ("EPIPE", 32), ("ENETUNREACH", 101), ("ECONNABORTED", 103), ("ECONNRESET", 104),
    ("ETIMEDOUT", 110), ("ECONNREFUSED", 111), ("EHOSTUNREACH", 113), ("EPROTO", 71), ("NULL", 0),
];

pub fn constant(name: &str) -> Option<i64> {
    CONSTANTS.iter().find(|(known, _)| *known == name).map(|(_, value)| *value)
}

/// A descriptor, under the number that the script gives it.
pub type Fd = i64;

/// What `getsockopt` and `ioctl` can ask.
#[derive(Clone, Copy)]
pub enum Query {
    Error,
    Mss,
    NoDelay,
    KeepAlive,
    SendBuffer,
    ReceiveBuffer,
    Unread,
    Unacknowledged,
}

/// One descriptor of a `poll`.
pub struct Interest {
    pub fd: Fd,
    pub events: i64,
    pub expected: i64,
}

/// What is done to one socket.
pub enum Operation {
    Bind {
        port: Option<u16>,
    },
    Listen,
    Accept {
        nonblocking: bool,
    },
    Connect {
        port: Option<u16>,
    },
    Write {
        len: u64,
        dont_wait: bool,
        urgent: bool,
        /// Whether it also connects.
        fast_open: bool,
    },
    Read {
        len: u64,
        dont_wait: bool,
        peek: bool,
    },
    Shutdown {
        read: bool,
        write: bool,
    },
    Close,
    GetFlags,
    SetFlags {
        nonblocking: bool,
    },
    /// `SO_LINGER`: whether closing resets the peer.
    Linger {
        aborts: bool,
    },
    /// An option that asks for what the stack does anyway.
    Nothing,
    Set(Turn),
    Get(Query, i64),
}

pub enum Request {
    Socket { nonblocking: bool },
    On(Fd, Operation),
    Poll(Vec<Interest>, Option<Span>),
}

pub struct Call {
    pub name: String,
    pub request: Request,
    /// The value that it must return, or the name of its error.
    pub result: Result<i64, String>,
}

pub fn parse(text: &mut Cursor) -> Result<Call> {
    let at = text.clone();
    let name = text.word("a packet, a call, a command or code")?;
    if !text.sees(|c| c == '(') {
        return at.expected("a packet, a call, a command or code");
    }
    let arguments = Arguments { name, list: text.list(("(", ")"), expression::parse)?, at };
    let request = arguments.request()?;
    text.expect("=")?;
    let mut result = Ok(arguments.value(&expression::union(text)?)?);
    if text.sees(|c| c == 'E') {
        result = Err(text.word("an error")?.replace("EWOULDBLOCK", "EAGAIN"));
    }
    text.quoted("(", ")")?;
    Ok(Call { name: name.to_owned(), request, result })
}

struct Arguments<'a> {
    name: &'a str,
    list: Vec<Expression<'a>>,
    at: Cursor<'a>,
}

impl<'a> Arguments<'a> {
    fn request(&self) -> Result<Request> {
        let operation = match self.name {
            "socket" => return self.socket(),
            "poll" => return self.poll(),
            "bind" => Operation::Bind { port: self.port()? },
            "listen" => Operation::Listen,
            "accept" => Operation::Accept { nonblocking: false },
            "accept4" => Operation::Accept { nonblocking: self.number(3)? & O_NONBLOCK != 0 },
            "connect" => Operation::Connect { port: self.port()? },
            "write" | "read" => self.transfer(self.number(2)?, 0)?,
            "send" | "sendto" | "recv" | "recvfrom" => {
                self.transfer(self.number(2)?, self.number(3)?)?
            }
            "writev" | "readv" => self.transfer(self.total(self.get(1)?)?, 0)?,
            "sendmsg" | "recvmsg" => self.transfer(self.message_len()?, self.number(2)?)?,
            "shutdown" => match self.number(1)? {
                how @ 0..=2 => Operation::Shutdown { read: how != 1, write: how != 0 },
                how => return self.at.unsupported(format!("shutdown with {how}")),
            },
            "close" => Operation::Close,
            "fcntl" => match self.word(1)? {
                "F_GETFL" => Operation::GetFlags,
                "F_SETFL" => Operation::SetFlags { nonblocking: self.number(2)? & O_NONBLOCK != 0 },
                other => return self.at.unsupported(format!("fcntl with {other}")),
            },
            "setsockopt" => self.set_option()?,
            "getsockopt" => self.query(2)?,
            "ioctl" => self.query(1)?,
            other => return self.at.unsupported(format!("the call {other}")),
        };
        Ok(Request::On(self.number(0)?, operation))
    }

    fn get(&self, index: usize) -> Result<&Expression<'a>> {
        let missing = || self.at.invalid(format!("{} needs more arguments", self.name));
        self.list.get(index).map_or_else(missing, Ok)
    }

    fn value(&self, expression: &Expression) -> Result<i64> {
        match expression.pointee() {
            Expression::Number(number) => Ok(*number),
            Expression::Word(word) => constant(word)
                .map_or_else(|| self.at.unsupported(format!("{} with {word}", self.name)), Ok),
            Expression::Union(terms) => {
                terms.iter().try_fold(0, |all, it| Ok(all | self.value(it)?))
            }
            _ => self.at.unsupported(format!("this form of argument to {}", self.name)),
        }
    }

    fn number(&self, index: usize) -> Result<i64> {
        self.value(self.get(index)?)
    }

    fn word(&self, index: usize) -> Result<&'a str> {
        match self.get(index)? {
            Expression::Word(word) => Ok(word),
            _ => self.at.unsupported(format!("{} with a number in place of a name", self.name)),
        }
    }

    /// A field of `structure` that may be left out.
    fn field(&self, structure: &Expression, name: &str) -> Result<Option<i64>> {
        structure.field(name).map(|value| self.value(value)).transpose()
    }

    fn socket(&self) -> Result<Request> {
        let is_ip = matches!(
            self.get(0)?,
            Expression::Ellipsis
                | Expression::Word("AF_INET" | "AF_INET6" | "PF_INET" | "PF_INET6")
        );
        let kind = self.number(1)?;
        match (is_ip, kind & !O_NONBLOCK, self.number(2)?) {
            (true, 1, 0 | 6) => Ok(Request::Socket { nonblocking: kind & O_NONBLOCK != 0 }),
            _ => self.at.unsupported("a socket that is not TCP's"),
        }
    }

    fn port(&self) -> Result<Option<u16>> {
        let address = self.get(1)?;
        if matches!(address.field("sa_family"), Some(Expression::Word("AF_UNSPEC"))) {
            return self.at.unsupported("dissolving a connection with AF_UNSPEC");
        }
        let port = self.field(address, "sin_port")?.map(u16::try_from).transpose();
        port.or_else(|_| self.at.invalid("the port is out of range"))
    }

    fn transfer(&self, len: i64, flags: i64) -> Result<Operation> {
        let writes = self.name.starts_with(['w', 's']);
        let known =
            MSG_DONTWAIT | MSG_NOSIGNAL | if writes { MSG_OOB | MSG_FASTOPEN } else { MSG_PEEK };
        let (dont_wait, urgent) = (flags & MSG_DONTWAIT != 0, flags & MSG_OOB != 0);
        match u64::try_from(len) {
            _ if flags & !known != 0 => {
                self.at.unsupported(format!("these flags to {}", self.name))
            }
            _ if !matches!(self.get(1)?, Expression::Ellipsis | Expression::List(_)) => {
                self.at.unsupported("a buffer other than `...`")
            }
            Ok(len) if writes => Ok(Operation::Write {
                len,
                dont_wait,
                urgent,
                fast_open: flags & MSG_FASTOPEN != 0,
            }),
            Ok(len) => Ok(Operation::Read { len, dont_wait, peek: flags & MSG_PEEK != 0 }),
            Err(_) => self.at.invalid("a length cannot be negative"),
        }
    }

    /// The bytes in `[{..., N}, ...]`.
    fn total(&self, vector: &Expression) -> Result<i64> {
        vector.items().iter().try_fold(0i64, |sum, part| match part.items() {
            [Expression::Ellipsis, Expression::Number(len)] => Ok(sum.saturating_add(*len)),
            _ => self.at.unsupported("a buffer other than `{..., LENGTH}`"),
        })
    }

    fn message_len(&self) -> Result<i64> {
        let message = self.get(1)?;
        let has_control = message.field("msg_control").is_some_and(|it| !it.items().is_empty());
        match message.field("msg_iov") {
            Some(vector) if !has_control && self.field(message, "msg_flags")?.unwrap_or(0) == 0 => {
                self.total(vector)
            }
            _ => self.at.unsupported("a message with control data or flags, or with no msg_iov"),
        }
    }

    fn set_option(&self) -> Result<Operation> {
        let (name, value) = (self.word(2)?, self.get(3)?);
        let text = match (name, value.pointee()) {
            ("SO_REUSEADDR" | "SO_REUSEPORT" | "SO_DEBUG", _) => return Ok(Operation::Nothing),
            ("SO_LINGER", _) => {
                return match (self.field(value, "onoff")?, self.field(value, "linger")?) {
                    (Some(0), _) => Ok(Operation::Linger { aborts: false }),
                    (Some(_), Some(0)) => Ok(Operation::Linger { aborts: true }),
                    _ => self.at.unsupported("SO_LINGER with a time above 0"),
                };
            }
            (_, Expression::Text(text)) => (*text).to_owned(),
            (_, Expression::Number(number)) => number.to_string(),
            _ => return self.at.unsupported(format!("the socket option {name}")),
        };
        match Turn::of(name, &text) {
            Some(turn) => Ok(Operation::Set(turn)),
            None => self.at.unsupported(format!("the socket option {name} = {text}")),
        }
    }

    fn query(&self, index: usize) -> Result<Operation> {
        let query = match self.word(index)? {
            "SO_ERROR" => Query::Error,
            "TCP_MAXSEG" => Query::Mss,
            "TCP_NODELAY" => Query::NoDelay,
            "SO_KEEPALIVE" => Query::KeepAlive,
            "SO_SNDBUF" => Query::SendBuffer,
            "SO_RCVBUF" => Query::ReceiveBuffer,
            "SIOCINQ" | "FIONREAD" => Query::Unread,
            "SIOCOUTQ" => Query::Unacknowledged,
            other => return self.at.unsupported(format!("{} with {other}", self.name)),
        };
        Ok(Operation::Get(query, self.number(index + 1)?))
    }

    fn poll(&self) -> Result<Request> {
        let interest =
            |item: &Expression| match (self.field(item, "fd")?, self.field(item, "events")?) {
                (Some(fd), Some(events)) => {
                    Ok(Interest { fd, events, expected: self.field(item, "revents")?.unwrap_or(0) })
                }
                _ => self.at.invalid("poll takes [{fd=N, events=EVENTS, revents=EVENTS}]"),
            };
        let interests = self.get(0)?.items().iter().map(interest).collect::<Result<_>>()?;
        Ok(Request::Poll(interests, u64::try_from(self.number(2)?).ok().map(Span::from_millis)))
    }
}
