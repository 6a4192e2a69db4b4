//! The server's side of Fast Open (RFC 7413 §4.1.2, §4.2.2, §5.1): its cookies, and the limit on
//! connections that are being served before their handshakes end.

use std::collections::VecDeque;

use tidemark_wire::fast_open::Cookie;
use tidemark_wire::tcp::Segment;

use crate::api::conn::AppAdapter;
use crate::secret::Secret;
use crate::table::index::Key;
use crate::{App, Count, Device, Instant, Span, Worker};

/// The key changes after 2^38 ns, about 275 s. A cookie is good under its own key and the next.
const PERIOD: u32 = 38;
/// Six bytes make an option of two words, which fits a SYN-ACK beside AccECN's and EDO's.
const COOKIE_LEN: usize = 6;
/// How long a pending connection still counts after it has failed. Otherwise the resets that forged
/// SYNs draw from their victims would keep making room for more.
const PENALTY: Span = Span::from_secs(10);

pub(crate) struct FastOpenServer {
    secret: Secret,
    /// How many more connections may be pending.
    room: u32,
    /// When each failed connection stops counting.
    penalties: VecDeque<Instant>,
}

impl FastOpenServer {
    pub fn new(limit: u32, secret: &Secret) -> FastOpenServer {
        let key = u128::from(secret.derive(0x12)) << 64 | u128::from(secret.derive(0x13));
        FastOpenServer { secret: Secret::new(key), room: limit, penalties: VecDeque::new() }
    }

    /// The cookie of a pair of addresses, whatever the ports.
    fn cookie(&self, key: &Key, period: u64) -> Cookie {
        let [a, b, c] = Key { local_port: 0, remote_port: 0, ..*key }.words();
        let digest = self.secret.digest([a, b, c, period]).to_be_bytes();
        Cookie::new(&digest[..COOKIE_LEN]).unwrap_or_default()
    }

    fn has_room(&mut self, now: Instant) -> bool {
        if self.room == 0 && self.penalties.front().is_some_and(|until| *until <= now) {
            self.penalties.pop_front();
            self.room += 1;
        }
        self.room > 0
    }

    pub fn on_established(&mut self) {
        self.room += 1;
    }

    pub fn on_failed(&mut self, now: Instant) {
        self.penalties.push_back(now + PENALTY);
    }
}

impl<D: Device, A: App> Worker<D, A> {
    /// Acts on any Fast Open option of the SYN that the connection in slot `index` has just been made for,
    /// and gives the connection a turn.
    #[cold]
    #[inline(never)]
    pub(super) fn on_fast_open_syn(&mut self, index: u32, key: &Key, syn: &Segment) {
        self.answer_cookie(index, key, syn);
        self.host.schedule(index);
    }

    fn answer_cookie(&mut self, index: u32, key: &Key, syn: &Segment) {
        let Some(offered) = syn.options.fast_open() else { return };
        let (server, now) = (&mut self.host.listeners.fast_open, self.host.now);
        let period = now.nanos() >> PERIOD;
        let current = server.cookie(key, period);
        let is_valid = offered == current || offered == server.cookie(key, period.wrapping_sub(1));
        let has_data = !syn.payload.is_empty() && !offered.is_request();
        let has_room = server.has_room(now);

        let mut slot = self.host.borrow_slot(index);
        let (tcp, mut cx, view) = slot.parts();
        cx.stats.add(Count::FastOpenRequests, offered.is_request().into());
        if offered != current {
            tcp.offer_fast_open(&mut cx, &current, None);
        }
        let user = &mut AppAdapter::new(&mut self.app, view);
        if has_data && is_valid && has_room && tcp.accept_fast_open(&mut cx, syn, user) {
            self.host.listeners.fast_open.room -= 1;
        } else if has_data {
            cx.stats.count(Count::FastOpenDeclined);
            cx.stats.add(Count::FastOpenOverflows, (is_valid && !has_room).into());
        }
    }
}
