//! A lane as the protocol above TLS.

use tidemark_stack::{CloseReason, Conn};

use super::flow::{Flow, Phase};
use super::lane::Lane;
use crate::stream::Stream;
use crate::tls::{Agreed, During, Upper};
use crate::{Counter, Results};

pub(super) struct Secured<'a> {
    pub(super) lane: &'a mut Lane,
    pub(super) results: &'a mut Results,
}

impl Secured<'_> {
    /// Accounts for a connection that TLS, or the want of its handshake, has ended.
    pub(super) fn fail(&mut self, stream: &mut impl Stream<Flow>, cause: Counter, during: During) {
        match stream.data().phase {
            Phase::Closing => return,
            Phase::Connecting => {
                self.lane.on_connect_failed(stream, Counter::ConnectTls, self.results)
            }
            // No request is sent again after this, as it would be after a reset.
            _ => self.lane.write_off(stream, CloseReason::TimedOut, self.results),
        }
        self.results.counters.fail_tls(cause, during);
        self.lane.await_close(stream);
    }
}

impl Upper<Flow> for Secured<'_> {
    fn on_secured(&mut self, stream: &mut impl Stream<Flow>, agreed: Agreed) {
        if self.lane.needs_http2() && !agreed.is_http2 {
            self.fail(stream, Counter::TlsNoProtocol, During::Handshake);
            return stream.close();
        }
        self.results.counters.count_handshake(agreed);
        self.lane.on_open(stream, self.results);
    }

    fn on_failed(&mut self, conn: &mut Conn<Flow>, cause: Counter, during: During) {
        self.fail(conn, cause, during);
    }

    #[inline]
    fn on_data(&mut self, stream: &mut impl Stream<Flow>, bytes: &[u8]) -> usize {
        self.lane.on_data(stream, bytes, self.results)
    }

    fn on_finished(&mut self, stream: &mut impl Stream<Flow>) {
        self.lane.on_finished(stream, self.results);
    }

    fn on_writable(&mut self, stream: &mut impl Stream<Flow>) {
        self.lane.on_writable(stream, self.results);
    }
}
