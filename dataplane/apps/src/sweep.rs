//! A walk over all connections that is spread across loop passes.

use tidemark_stack::{Conn, ConnId, Host, Instant};

/// The connections visited in one pass.
const STRIDE: usize = 256;

#[derive(Default)]
pub(crate) struct Sweep {
    last: Option<ConnId>,
    finished: bool,
}

impl Sweep {
    /// Visits the next few connections. Returns when it needs to be called again.
    pub(crate) fn step<T>(
        &mut self,
        host: &mut Host<T>,
        mut visit: impl FnMut(&mut Conn<T>),
    ) -> Instant {
        for _ in 0..STRIDE {
            let next = if self.finished { None } else { host.next_connection(self.last) };
            let Some(id) = next else {
                self.finished = true;
                return Instant::NEVER;
            };
            host.with(id, &mut visit);
            self.last = next;
        }
        host.now()
    }
}
