//! The OPEN call and its addresses (RFC 9293 §3.9.1.1, §3.9.2.3).

use tidemark_stack::tcp::KeepAlive;
use tidemark_stack::*;

use crate::bench::*;

fn open_from(bench: &mut Bench, local: &str, profile: u8) -> Result<ConnId, ConnectError> {
    let (local, remote) = (local.parse().unwrap(), "198.18.0.1:80".parse().unwrap());
    bench.worker.with_host(|_, host| host.connect_from(local, remote, Profile(profile), ()))
}

/// Answers the SYN that is about to leave, and returns the ACK that this draws.
fn answer(bench: &mut Bench) -> Sent {
    let syn = only(bench.wait(Span::ZERO));
    bench.ask(segment(syn.ends(), SYN | ACK, 0, syn.tcp().header.seq.wrapping_add(1), b""))
}

#[test]
fn listening_leaves_the_connections_of_its_port_alone() {
    let mut bench = Bench::acquainted(&settings());
    let open = bench.accept(to_echo(5000));
    let half = bench.ask(segment(to_echo(5001), SYN, 0, 0, b"")).tcp().header.seq.wrapping_add(1);
    open_from(&mut bench, "198.18.0.2:7", 0).unwrap();
    bench.worker.with_host(|_, host| {
        host.unlisten(ECHO);
        host.listen(ECHO, Profile(0));
    });
    assert_eq!(answer(&mut bench).flags(), ACK);
    for (port, next) in [(5000, open), (5001, half), (5002, bench.accept(to_echo(5002)))] {
        assert_eq!(bench.ask(segment(to_echo(port), ACK, 1, next, b"hi")).tcp().payload, b"hi");
    }
}

#[test]
fn a_connection_keeps_the_local_address_that_was_chosen_or_called() {
    let mut bench = Bench::acquainted(&settings());
    assert_eq!(open_from(&mut bench, "198.18.0.6:2000", 0), Err(ConnectError::NoPort));
    open_from(&mut bench, "198.18.0.4:2000", 0).unwrap();
    assert_eq!(answer(&mut bench).ends().1, (ip("198.18.0.4"), 2000));
    let called = Ends(to_echo(5000).0, (ip("198.18.0.5"), ECHO));
    let next = bench.accept(called);
    assert_eq!(bench.ask(segment(called, ACK, 1, next, b"hi")).ends(), called);
}

#[test]
fn an_open_to_an_address_that_no_host_can_have_is_refused() {
    let mut routed = settings();
    routed.gateways = vec!["198.18.0.1".parse().unwrap(), "2001:db8::1".parse().unwrap()];
    let mut bench = Bench::new(&routed);
    for address in ["198.18.0.255", "255.255.255.255", "224.0.0.1", "0.0.0.0", "[ff02::1]", "[::]"]
    {
        assert_eq!(
            bench.connect(&format!("{address}:80")),
            Err(ConnectError::NoRoute),
            "{address}"
        );
    }
}

#[test]
fn a_syn_to_a_broadcast_or_a_group_is_dropped_without_a_word() {
    let mut bench = Bench::acquainted(&settings());
    for (from, to) in [
        ("198.18.0.1", "198.18.0.255"),
        ("198.18.0.1", "255.255.255.255"),
        ("198.18.0.1", "224.0.0.1"),
        ("2001:db8::1", "ff02::1"),
    ] {
        let syn = segment(Ends((ip(from), 5000), (ip(to), ECHO)), SYN, 0, 0, b"");
        bench.refuse(syn, Discard::OtherAddress);
    }
    let mut flooded = segment(to_echo(5000), SYN, 0, 0, b"");
    flooded[..6].copy_from_slice(&Mac::BROADCAST.0);
    bench.refuse(flooded, Discard::OtherAddress);
}

#[test]
fn each_connection_has_the_r2_and_the_keep_alive_of_its_profile() {
    let mut settings = settings();
    let mut impatient = settings.profiles[0].clone();
    impatient.user_timeout = Span::from_secs(2);
    impatient.keep_alive = Some(KeepAlive { idle: Span::from_secs(1), ..KeepAlive::default() });
    settings.profiles.push(impatient);
    let mut bench = Bench::acquainted(&settings);
    let ids = [("198.18.0.2:2000", 0), ("198.18.0.2:2001", 1)].map(|(local, profile)| {
        let id = open_from(&mut bench, local, profile).unwrap();
        answer(&mut bench);
        id
    });
    assert_eq!(only(bench.wait(Span::from_secs(2))).ends().1.1, 2001);
    for id in ids {
        bench.act(id, |conn| assert_eq!(conn.send(b"hi"), 2));
    }
    bench.wait(Span::from_secs(3));
    let alive = ids.map(|id| bench.worker.with_host(|_, host| host.with(id, |_| ())).is_some());
    assert_eq!(alive, [true, false]);
}

#[test]
fn no_two_instances_have_the_same_secret() {
    let secret = || Settings::new("198.18.0.2/24".parse().unwrap()).secret;
    assert_ne!(secret(), secret());
}

#[test]
fn the_receive_buffer_cannot_change_under_the_scale_that_a_syn_has_offered() {
    let mut settings = settings();
    settings.profiles.push(settings.profiles[0].clone());
    settings.profiles[1].receive_buffer = 4000;
    let mut bench = Bench::acquainted(&settings);
    let id = open_from(&mut bench, "198.18.0.2:2000", 0).unwrap();
    assert!(!bench.worker.with_host(|_, host| host.set_profile(id, Profile(1))));
    answer(&mut bench);
    assert!(bench.worker.with_host(|_, host| host.set_profile(id, Profile(1))));
}

#[test]
fn what_a_syn_has_offered_cannot_change_until_the_handshake_is_over() {
    let changes: [fn(&mut tcp::Config); 5] = [
        |config| config.ecn = tcp::EcnMode::Classic,
        |config| config.accecn_option = false,
        |config| config.sack = false,
        |config| config.timestamps = false,
        |config| config.window_scaling = false,
    ];
    for change in changes {
        let mut settings = settings();
        settings.profiles.push(settings.profiles[0].clone());
        change(&mut settings.profiles[1]);
        let mut bench = Bench::acquainted(&settings);
        let id = open_from(&mut bench, "198.18.0.2:2000", 0).unwrap();
        assert!(!bench.worker.with_host(|_, host| host.set_profile(id, Profile(1))));
        answer(&mut bench);
        assert!(bench.worker.with_host(|_, host| host.set_profile(id, Profile(1))));
    }
}
