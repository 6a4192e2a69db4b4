//! The start and the end of a handshake under Fast Open. `listen/fast_open` has the server's answer.

use std::net::{IpAddr, SocketAddr};

use tidemark_tcp::{FastOpen, Origin};
use tidemark_wire::tcp::{OPTION_SPACE, Segment};

use crate::rx::arrival::Arrival;
use crate::table::index::Key;
use crate::{CloseReason, Count, Host};

/// For a server that named none (RFC 9293 §3.7.1).
const DEFAULT_MSS: u16 = 536;

impl<T> Host<T> {
    /// How many bytes are sure to fit on a Fast Open SYN from `local` to `remote`. `None` while there is
    /// no cookie for it, or Fast Open to it is paused.
    pub fn fast_open_room(&self, local: IpAddr, remote: SocketAddr) -> Option<u64> {
        let (local, remote_port) = (self.interface.number(local.into())?, remote.port());
        let key = Key { remote: remote.ip().into(), local, local_port: 0, remote_port };
        let (cookie, mss) = self.opener.cookies.get(&key, self.now)?;
        let room = u64::from(mss.unwrap_or(DEFAULT_MSS)).saturating_sub(OPTION_SPACE as u64);
        (!cookie.is_request()).then_some(room)
    }

    /// Gives a connection that has just been begun its cookie, or has it ask for one.
    #[inline(never)]
    pub(crate) fn offer_fast_open(&mut self, index: u32, key: &Key) {
        if let Some((cookie, mss)) = self.opener.cookies.get(key, self.now) {
            let mut slot = self.borrow_slot(index);
            let (tcp, mut cx, _) = slot.parts();
            tcp.offer_fast_open(&mut cx, &cookie, mss);
        }
    }

    /// `arrival` has completed the handshake of a connection that tried Fast Open.
    #[inline(never)]
    pub(crate) fn on_fast_opened(&mut self, index: u32, arrival: &Arrival) {
        let tcp = self.connections.slot(index).tcp();
        let is_accepted = tcp.fast_open() == FastOpen::Accepted;
        let mut answer = Segment::default();
        if tcp.origin() == Origin::Passive {
            if is_accepted {
                self.listeners.fast_open.on_established();
            }
        } else if arrival.read(&self.interface, &mut answer).is_ok() {
            let cookie = answer.options.fast_open().filter(|cookie| !cookie.is_request());
            if is_accepted || cookie.is_some() {
                self.opener.cookies.on_answer(&arrival.key, cookie, answer.options.mss);
            } else {
                self.pause_fast_open(&arrival.key);
            }
        }
    }

    /// A connection has ended for `reason`, before its handshake did.
    #[cold]
    pub(crate) fn on_unopened(&mut self, index: u32, reason: CloseReason) {
        let slot = self.connections.slot(index);
        let key = *slot.meta().key();
        match (slot.tcp().origin(), slot.tcp().fast_open(), reason) {
            (Origin::Passive, FastOpen::Accepted, _) => {
                self.listeners.fast_open.on_failed(self.now)
            }
            (Origin::Active, FastOpen::Offered, reason) if reason != CloseReason::Aborted => {
                self.pause_fast_open(&key);
            }
            _ => {}
        }
    }

    fn pause_fast_open(&mut self, key: &Key) {
        let is_news = self.opener.cookies.on_failure(key, self.now);
        self.stats.add(Count::FastOpenPauses, is_news.into());
    }
}
