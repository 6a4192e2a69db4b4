//! The fields of the IP header that TCP's user chooses (RFC 9293 §3.9.1.9, §3.9.2).

use tidemark_stack::wire::ip::Ecn;
use tidemark_stack::wire::tcp::Flags;
use tidemark_stack::*;

use crate::bench::*;

/// The whole Diffserv and ECN byte, and the hop limit.
fn fields(sent: &Sent) -> (u8, u8) {
    let (packet, header) = (sent.packet(), sent.ip().0);
    let class = if header.source.is_v4() { packet[1] } else { packet[0] << 4 | packet[1] >> 4 };
    (class, header.hop_limit)
}

#[test]
fn each_connection_sends_the_dscp_and_hop_limit_of_its_profile() {
    let mut settings = settings();
    let mut expedited = settings.profiles[0].clone();
    (expedited.dscp, expedited.hop_limit) = (46, 5);
    settings.profiles.push(expedited);
    let mut bench = Bench::acquainted(&settings);
    bench.worker.with_host(|_, host| host.listen(8, Profile(1)));
    for (theirs, ours) in [("198.18.0.1", "198.18.0.2"), ("2001:db8::1", "2001:db8::2")] {
        for (port, class, hops) in [(ECHO, 0, 64), (8, 0xb8, 5)] {
            let ends = Ends((ip(theirs), 5000), (ip(ours), port));
            let answer =
                bench.give(segment(ends, SYN | Flags::from_ace(0b011), 0, 0, b"")).remove(0);
            assert_eq!(fields(&answer), (class, hops));
            let next = answer.tcp().header.seq.wrapping_add(1);
            let echo = bench.ask(segment(ends, ACK, 1, next, b"hi"));
            assert_eq!(fields(&echo), (class | Ecn::Ect0 as u8, hops));
        }
    }
}

#[test]
fn a_connection_that_is_given_another_profile_takes_its_dscp() {
    let (mut bench, mut bulk) = (Bench::acquainted(&settings()), tcp::Config::default());
    let next = bench.accept(to_echo(5000));
    bulk.dscp = 8;
    assert!(bench.worker.with_host(|app, host| {
        let profile = host.profile_for(&bulk).unwrap();
        host.set_profile(app.opened[0], profile)
    }));
    assert_eq!(fields(&bench.ask(segment(to_echo(5000), ACK, 1, next, b"hi"))), (0x20, 64));
}

#[test]
fn a_dscp_or_hop_limit_that_cannot_be_sent_is_refused() {
    for (dscp, hop_limit, complaint) in [(64, 64, "from 0 to 63"), (0, 0, "from 1 to 255")] {
        let mut settings = settings();
        (settings.profiles[0].dscp, settings.profiles[0].hop_limit) = (dscp, hop_limit);
        assert!(settings.validate().unwrap_err().to_string().contains(complaint));
    }
}
