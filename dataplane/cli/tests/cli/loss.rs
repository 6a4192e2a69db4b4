//! Long transfers with Linux's CUBIC while nftables drops segments each way.

use std::io::{Read, Write};
use std::net::Shutdown;

use crate::bed::{V4, isolated, lose, serve_on_tap};
use crate::linux::{MB, connect, pattern};
use crate::process::shell;

const LEN: usize = 100 * MB;

/// One connection in each direction, at the same time.
fn transfers_both_ways(percent: u32) {
    isolated(&["nft"], || {
        let server = serve_on_tap("--verify");
        shell(&format!("ip route add {} dev tm0 congctl cubic", V4.ours));
        let rules = lose(percent);
        let expected = pattern(LEN);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut stream = connect(V4.ours_at(9));
                stream.write_all(&expected).unwrap();
                stream.shutdown(Shutdown::Write).unwrap();
                assert_eq!(stream.read(&mut [0]).unwrap(), 0);
            });
            let (mut stream, mut received) =
                (connect(V4.ours_at(80)), Vec::with_capacity(LEN + 200));
            let request =
                format!("GET /bytes/{LEN} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n");
            stream.write_all(request.as_bytes()).unwrap();
            stream.read_to_end(&mut received).unwrap();
            assert!(
                received.strip_suffix(&*expected).is_some_and(|head| head.ends_with(b"\r\n\r\n"))
            );
        });
        let results = server.stop();
        assert_eq!(results.count("payload.verified"), LEN as u64);
        // The path did lose that much, and timeouts repaired little of it.
        let lost = (LEN / 1448) as u64 * u64::from(percent) / 100;
        assert!(rules.iter().all(|rule| rule.assert_worked() > lost * 3 / 4));
        assert!(results.count("tcp.retransmits") > lost * 3 / 4);
        assert!(results.count("tcp.out_of_order") > lost / 2);
        assert!(results.count("tcp.rto") < lost / 10);
    });
}

#[test]
fn a_hundred_mb_arrive_intact_each_way_through_one_percent_loss() {
    transfers_both_ways(1);
}

#[test]
fn a_hundred_mb_arrive_intact_each_way_through_five_percent_loss() {
    transfers_both_ways(5);
}
