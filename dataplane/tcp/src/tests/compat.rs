//! The released calls still carry a connection through its life.

#![allow(deprecated)]

use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::Segment;

use super::trace::{Reader, Wire, pattern};
use crate::*;

struct End {
    tcp: Connection,
    user: Reader,
    wire: Wire,
}

impl End {
    /// Takes all that `other` has sent, as the release's worker did, and then transmits.
    fn answer(&mut self, cx: &mut Context, other: &mut Wire) -> Vec<Taken> {
        let End { tcp, user, wire } = self;
        let take = |(ecn, bytes): (Ecn, Vec<u8>)| {
            let segment = Segment::parse(&bytes).unwrap();
            if tcp.on_exchange(cx, &segment, ecn, user)
                || tcp.on_last_exchange(cx, &segment, ecn, user)
            {
                return Taken::Predicted;
            }
            if tcp.needs_ack_before(cx, ecn) {
                tcp.send_ack(cx, wire).unwrap();
            }
            tcp.on_segment(cx, &segment, ecn, user)
        };
        let taken = other.sent.drain(..).map(take).collect();
        assert_eq!(tcp.on_timer(cx), Advice::None);
        tcp.notify(cx, user);
        assert_eq!(tcp.transmit(cx, wire), Ok(Progress::Done));
        assert!(!tcp.owes_control() && !tcp.is_waiting() && !tcp.is_starved());
        taken
    }
}

#[test]
fn the_released_calls_open_use_and_close_a_connection() {
    let (config, mut pools, mut stats) = (Config::default(), Pools::new(1 << 20), Stats::default());
    let cx =
        &mut Context { now: Instant::ZERO, config: &config, pools: &mut pools, stats: &mut stats };
    let opening = Opening { iss: 5, timestamp_offset: 0, link_mss: 1460, default_mss: 536 };
    let end = |tcp| End { tcp, user: Reader::default(), wire: Wire::default() };
    let mut client = end(Connection::connect(cx, opening));
    client.tcp.send_owed(cx, &mut client.wire).unwrap();
    let (ecn, syn) = client.wire.sent.pop_front().unwrap();
    let mut server = end(Connection::accept(cx, opening, &Segment::parse(&syn).unwrap(), ecn));
    server.answer(cx, &mut client.wire);
    assert_eq!(client.answer(cx, &mut server.wire), [Taken::Checked]);

    assert_eq!(client.tcp.send(cx, &pattern(1, 101)), 100);
    assert!(client.tcp.transmit_predicted(cx, &mut client.wire).unwrap().is_some());
    assert_eq!(server.answer(cx, &mut client.wire), [Taken::Checked, Taken::Predicted]);
    assert!(server.tcp.owes_ack() && server.user.received == 100);

    client.tcp.close();
    server.tcp.close();
    for _ in 0..2 {
        client.answer(cx, &mut server.wire);
        server.answer(cx, &mut client.wire);
    }
    assert_eq!([client.tcp.outcome(), server.tcp.outcome()], [Some(CloseReason::Finished); 2]);
}
