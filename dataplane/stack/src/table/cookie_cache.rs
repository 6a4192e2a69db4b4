//! What a client remembers of Fast Open servers (RFC 7413 §4.1.3).

use std::collections::{HashMap, VecDeque};

use tidemark_wire::fast_open::Cookie;

use super::index::Key;
use crate::{Instant, Ip, Span};

/// Fast Open is paused for this long after a failure, and twice as long after each further one in a row.
const FIRST_PAUSE: Span = Span::from_secs(1);
/// The longest pause is about an hour.
const MOST_DOUBLINGS: u8 = 12;
/// A larger MSS would make a SYN that paths are not used to.
const LARGEST_MSS: u16 = 1440;

/// Our address, and the server's address and port.
type Path = (u32, Ip, u16);

fn path(key: &Key) -> Path {
    (key.local, key.remote, key.remote_port)
}

#[derive(Default)]
struct Entry {
    cookie: Cookie,
    mss: Option<u16>,
    paused_until: Instant,
    failures: u8,
}

pub(crate) struct CookieCache {
    entries: HashMap<Path, Entry>,
    /// The oldest is forgotten first.
    order: VecDeque<Path>,
    limit: usize,
}

impl CookieCache {
    pub fn new(limit: usize) -> CookieCache {
        CookieCache { entries: HashMap::new(), order: VecDeque::new(), limit: limit.max(1) }
    }

    /// The cookie and the MSS for a SYN, unless Fast Open is paused. An empty cookie asks for one.
    pub fn get(&self, key: &Key, now: Instant) -> Option<(Cookie, Option<u16>)> {
        match self.entries.get(&path(key)) {
            Some(entry) => (now >= entry.paused_until).then_some((entry.cookie, entry.mss)),
            None => Some((Cookie::default(), None)),
        }
    }

    fn entry(&mut self, key: &Key) -> &mut Entry {
        if !self.entries.contains_key(&path(key)) {
            if self.order.len() == self.limit
                && let Some(oldest) = self.order.pop_front()
            {
                self.entries.remove(&oldest);
            }
            self.order.push_back(path(key));
        }
        self.entries.entry(path(key)).or_default()
    }

    /// The server has accepted data, or given a cookie, or both.
    pub fn on_answer(&mut self, key: &Key, cookie: Option<Cookie>, mss: Option<u16>) {
        let entry = self.entry(key);
        (entry.cookie, entry.failures) = (cookie.unwrap_or(entry.cookie), 0);
        entry.mss = mss.map(|mss| mss.min(LARGEST_MSS));
    }

    /// §4.1.3.1. Returns whether that begins a pause: the SYNs that were already on their way do not.
    pub fn on_failure(&mut self, key: &Key, now: Instant) -> bool {
        let entry = self.entry(key);
        let is_news = now >= entry.paused_until;
        if is_news {
            entry.paused_until = now + FIRST_PAUSE * (1 << entry.failures);
            entry.failures = (entry.failures + 1).min(MOST_DOUBLINGS);
        }
        is_news
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_cookie_cache_forgets_its_oldest_server() {
        let key = |remote_port| Key { remote: Ip::v4(1), local: 2, local_port: 3, remote_port };
        let mut cache = CookieCache::new(2);
        (1..=3).for_each(|port| cache.on_answer(&key(port), Cookie::new(b"abcd"), Some(9000)));
        let sizes = [1, 2, 3].map(|port| cache.get(&key(port), Instant::ZERO).unwrap().1);
        assert_eq!((sizes, cache.entries.len()), ([None, Some(1440), Some(1440)], 2));
    }
}
