//! Listening ports, and passive opens.

mod accept;
mod cookies;
mod fast_open;

use crate::secret::Secret;
use crate::{Instant, Limits, Profile};
use cookies::Cookies;
use fast_open::FastOpenServer;

pub(crate) struct Listeners {
    /// Sorted by port.
    ports: Vec<(u16, Profile)>,
    /// How many more connections peers may leave half-open.
    half_open_room: u32,
    cookies: Cookies,
    pub fast_open: FastOpenServer,
}

impl Listeners {
    pub fn new(limits: &Limits, secret: &Secret) -> Listeners {
        Listeners {
            ports: Vec::new(),
            half_open_room: limits.half_open.min(limits.connections.div_ceil(2)),
            cookies: Cookies::new(secret),
            fast_open: FastOpenServer::new(limits.fast_open_pending, secret),
        }
    }

    pub fn insert(&mut self, port: u16, profile: Profile) {
        self.remove(port);
        self.ports.insert(self.ports.partition_point(|(other, _)| *other < port), (port, profile));
    }

    pub fn remove(&mut self, port: u16) {
        self.ports.retain(|(other, _)| *other != port);
    }

    #[inline]
    pub fn get(&self, port: u16) -> Option<Profile> {
        let found = self.ports.binary_search_by_key(&port, |(port, _)| *port).ok()?;
        Some(self.ports[found].1)
    }

    /// Whether a cookie that was sent could still come back.
    pub fn expects_cookies(&self, now: Instant) -> bool {
        self.cookies.are_out(now)
    }

    /// A half-open connection has been established, or given up.
    #[inline]
    pub fn on_half_open_ended(&mut self) {
        self.half_open_room += 1;
    }
}
