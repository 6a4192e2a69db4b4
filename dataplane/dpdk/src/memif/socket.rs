//! Unix sequenced-packet sockets that carry memif's messages, with their descriptors.

use std::io;
use std::mem::{offset_of, zeroed};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

pub(super) const MESSAGE_LEN: usize = 128;

/// One control message, and the memory region or interrupt that came with it.
pub(super) struct Message {
    pub bytes: [u8; MESSAGE_LEN],
    pub descriptor: Option<OwnedFd>,
}

/// Ancillary data with room for exactly one descriptor. The kernel closes any others.
#[repr(C)]
struct Rights {
    header: libc::cmsghdr,
    descriptor: RawFd,
}

const RIGHTS_LEN: usize = offset_of!(Rights, descriptor) + size_of::<RawFd>();

#[derive(Debug)]
pub(super) struct Socket(OwnedFd);

fn checked(code: libc::c_int) -> io::Result<libc::c_int> {
    if code < 0 { Err(io::Error::last_os_error()) } else { Ok(code) }
}

type Attach = unsafe extern "C" fn(RawFd, *const libc::sockaddr, libc::socklen_t) -> libc::c_int;

impl Socket {
    /// A new socket, bound or connected to `name`: a path, or `@` and an abstract name.
    fn attached(name: &str, attach: Attach) -> io::Result<Socket> {
        let mut address = libc::sockaddr_un { sun_family: libc::AF_UNIX as _, sun_path: [0; 108] };
        for (to, from) in address.sun_path.iter_mut().zip(name.bytes()) {
            *to = from as libc::c_char;
        }
        if name.starts_with('@') {
            address.sun_path[0] = 0;
        }
        let len = offset_of!(libc::sockaddr_un, sun_path) + name.len().min(address.sun_path.len());
        let kind = libc::SOCK_SEQPACKET | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
        // SAFETY: the descriptor is new, and `len` lies within the address.
        unsafe {
            let socket = OwnedFd::from_raw_fd(checked(libc::socket(libc::AF_UNIX, kind, 0))?);
            checked(attach(socket.as_raw_fd(), (&raw const address).cast(), len as _))?;
            Ok(Socket(socket))
        }
    }

    pub fn connect(name: &str) -> io::Result<Socket> {
        Socket::attached(name, libc::connect)
    }

    pub fn listen(name: &str) -> io::Result<Socket> {
        let socket = Socket::attached(name, libc::bind)?;
        // SAFETY: it takes only integers.
        checked(unsafe { libc::listen(socket.as_raw_fd(), 4) })?;
        Ok(socket)
    }

    pub fn accept(&self) -> io::Result<Socket> {
        let (flags, none) = (libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK, std::ptr::null_mut());
        // SAFETY: null declines the peer's address, and the descriptor is new.
        unsafe {
            let accepted = checked(libc::accept4(self.as_raw_fd(), none, none.cast(), flags))?;
            Ok(Socket(OwnedFd::from_raw_fd(accepted)))
        }
    }

    /// Shuts down this side, and waits up to a second for the other side to close. The driver
    /// disconnects on its own thread, and must finish before a new client comes or the port closes.
    pub fn hang_up(&self) {
        let mut closed = libc::pollfd { fd: self.as_raw_fd(), events: 0, revents: 0 };
        // SAFETY: the socket is open, and the array has one entry.
        unsafe {
            libc::shutdown(self.as_raw_fd(), libc::SHUT_WR);
            while checked(libc::poll(&mut closed, 1, 1000))
                .is_err_and(|error| error.kind() == io::ErrorKind::Interrupted)
            {}
        }
    }

    /// Calls `transfer` with a header that describes `bytes` and `rights`. True if all bytes moved.
    fn transfer(
        bytes: &mut [u8; MESSAGE_LEN],
        rights: Option<&mut Rights>,
        transfer: impl FnOnce(&mut libc::msghdr) -> isize,
    ) -> bool {
        let mut vector = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: MESSAGE_LEN };
        // SAFETY: all zeros is a valid header.
        let mut header: libc::msghdr = unsafe { zeroed() };
        (header.msg_iov, header.msg_iovlen) = (&mut vector, 1);
        if let Some(rights) = rights {
            (header.msg_control, header.msg_controllen) =
                ((&raw mut *rights).cast(), RIGHTS_LEN as _);
        }
        transfer(&mut header) == MESSAGE_LEN as isize
    }

    /// The message that is waiting, or `None` if the peer has gone or does not speak memif.
    pub fn receive(&self) -> Option<Message> {
        // SAFETY: all zeros is valid for integers.
        let (mut bytes, mut rights) = ([0; MESSAGE_LEN], unsafe { zeroed::<Rights>() });
        // SAFETY: the header points to buffers of the lengths that it states.
        let whole = Socket::transfer(&mut bytes, Some(&mut rights), |header| unsafe {
            libc::recvmsg(self.as_raw_fd(), header, libc::MSG_CMSG_CLOEXEC)
        });
        let came = rights.header.cmsg_type == libc::SCM_RIGHTS
            && rights.header.cmsg_len == RIGHTS_LEN as _;
        // SAFETY: the kernel has just made this descriptor for us.
        let descriptor = came.then(|| unsafe { OwnedFd::from_raw_fd(rights.descriptor) });
        whole.then_some(Message { bytes, descriptor })
    }

    /// Says whether the message was sent.
    pub fn send(&self, mut message: Message) -> bool {
        let mut rights = message.descriptor.as_ref().map(|descriptor| {
            // SAFETY: all zeros is a valid header.
            let mut header: libc::cmsghdr = unsafe { zeroed() };
            header.cmsg_len = RIGHTS_LEN as _;
            (header.cmsg_level, header.cmsg_type) = (libc::SOL_SOCKET, libc::SCM_RIGHTS);
            Rights { header, descriptor: descriptor.as_raw_fd() }
        });
        // SAFETY: the header points to buffers of the lengths that it states.
        Socket::transfer(&mut message.bytes, rights.as_mut(), |header| unsafe {
            libc::sendmsg(self.as_raw_fd(), header, libc::MSG_NOSIGNAL)
        })
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// Waits until one of `sources` can be read or is closed, and returns the first ready source's index.
pub(super) fn first_ready<const N: usize>(sources: [&dyn AsRawFd; N]) -> usize {
    let mut polls = sources.map(|source| libc::pollfd {
        fd: source.as_raw_fd(),
        events: libc::POLLIN,
        revents: 0,
    });
    loop {
        // SAFETY: the array has N entries.
        unsafe { libc::poll(polls.as_mut_ptr(), N as _, -1) };
        if let Some(index) = polls.iter().position(|poll| poll.revents != 0) {
            return index;
        }
    }
}

/// Whether `source` can be read or is closed, waiting at most `time` for that.
pub(super) fn is_ready_within(source: &dyn AsRawFd, time: std::time::Duration) -> bool {
    let mut poll = libc::pollfd { fd: source.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    // SAFETY: there is one entry.
    unsafe { libc::poll(&mut poll, 1, time.as_millis() as _) > 0 }
}
