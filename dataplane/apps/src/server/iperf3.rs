//! Gives the connections of the service `iperf3` to their sessions.

use super::{Peer, Role};
use crate::Counters;
use crate::iperf3::{Ending, Session};
use crate::pool::Pool;
use crate::stream::Stream;

#[derive(Default)]
pub(super) struct Iperf3Service {
    sessions: Pool<Option<Session>>,
}

impl Iperf3Service {
    #[inline(never)]
    pub(super) fn begin(
        &mut self,
        stream: &mut impl Stream<Peer>,
        session: Session,
        counters: &mut Counters,
    ) {
        let slot = self.sessions.take();
        (*self.sessions.get(slot), stream.data().exchange) = (Some(session), Some(slot));
        self.visit(stream, counters, Session::advance);
    }

    /// Has the connection's session `act`, and ends the connection if that asks for it.
    #[inline(never)]
    pub(super) fn visit<S: Stream<Peer>>(
        &mut self,
        stream: &mut S,
        counters: &mut Counters,
        act: impl FnOnce(&mut Session, &mut S, &mut Counters) -> Option<Ending>,
    ) {
        let session = stream.data().exchange.and_then(|slot| self.sessions.get(slot).as_mut());
        let Some(ending) = session.and_then(|session| act(session, stream, counters)) else {
            return;
        };
        self.release(stream.data(), counters);
        stream.data().role = Role::Closing;
        if ending == Ending::Close { stream.close() } else { stream.abort() }
    }

    #[inline(never)]
    pub(super) fn release(&mut self, peer: &mut Peer, counters: &mut Counters) {
        if let Some(slot) = peer.exchange.take() {
            self.sessions.get(slot).take().into_iter().for_each(|session| session.leave(counters));
            self.sessions.put(slot);
        }
    }
}
