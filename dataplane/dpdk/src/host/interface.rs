//! Asks the kernel about an interface. sysfs may show another network namespace's, so this uses ioctls.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

const ETHTOOL_GDRVINFO: u32 = 0x03;
const ETHTOOL_GCHANNELS: u32 = 0x3c;

#[derive(Debug)]
pub(crate) struct Interface {
    pub up: bool,
    pub has_carrier: bool,
    pub mtu: i32,
    pub is_veth: bool,
    /// The rx queues in use, or 0 if the driver does not say.
    pub channels: usize,
}

impl Interface {
    pub fn named(name: &str) -> Option<Interface> {
        let socket = UnixDatagram::unbound().ok()?;
        let ask = |command, data: *mut u32| {
            // SAFETY: all zeros is a valid request.
            let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
            for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
                *to = from as libc::c_char;
            }
            request.ifr_ifru.ifru_data = data.cast();
            // SAFETY: the request is whole, and `data` has room for any answer that goes there.
            let code = unsafe { libc::ioctl(socket.as_raw_fd(), command as _, &mut request) };
            (code == 0).then_some(request.ifr_ifru)
        };
        // Each answer is an array of words after the command. The longer answer has 49 words.
        let ethtool = |command: u32| {
            let mut words = [0; 64];
            words[0] = command;
            ask(libc::SIOCETHTOOL, words.as_mut_ptr());
            words
        };
        let none = std::ptr::null_mut();
        let (flags, mtu) = (ask(libc::SIOCGIFFLAGS, none)?, ask(libc::SIOCGIFMTU, none)?);
        // SAFETY: these are the members that the two commands fill.
        let (flags, mtu) = unsafe { (flags.ifru_flags, mtu.ifru_mtu) };
        let (driver, channels) = (ethtool(ETHTOOL_GDRVINFO), ethtool(ETHTOOL_GCHANNELS));
        let (rx_only, combined) = (channels[5], channels[8]);
        Some(Interface {
            up: i32::from(flags) & libc::IFF_UP != 0,
            has_carrier: i32::from(flags) & libc::IFF_RUNNING != 0,
            mtu,
            is_veth: driver[1].to_ne_bytes() == *b"veth" && driver[2] == 0,
            channels: rx_only.max(combined) as usize,
        })
    }
}
