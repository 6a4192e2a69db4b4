//! What connections to one host learn from each other (RFC 9040), and what they must not.

use tidemark_stack::tcp::{Info, Sharing};
use tidemark_stack::wire::icmp::{Error, Message};
use tidemark_stack::wire::tcp::Flags;
use tidemark_stack::*;

use crate::bench::*;

const RTT: Span = Span::from_millis(50);

fn bench(sharing: Sharing, hosts: u32) -> Bench {
    let mut settings = settings();
    (settings.profiles[0].sharing, settings.limits.hosts) = (sharing, hosts);
    settings.gateways.push("198.18.0.1".parse().unwrap());
    Bench::acquainted(&settings)
}

fn info(bench: &mut Bench, id: ConnId) -> Info {
    bench.worker.with_host(|_, host| host.with(id, |conn| conn.info())).unwrap()
}

fn segments(sent: Vec<Sent>) -> Vec<Sent> {
    sent.into_iter().filter(|sent| sent.link().ethertype == wire::ethernet::IPV4).collect()
}

fn dial(bench: &mut Bench, host: &str) -> (ConnId, Sent) {
    bench.meet();
    let id = bench.connect(&format!("{host}:80")).unwrap();
    (id, only(segments(bench.wait(Span::ZERO))))
}

fn answer(bench: &mut Bench, syn: &Sent) {
    bench.wait(RTT);
    bench.give(segment(syn.ends(), SYN | ACK, 0, syn.tcp().header.seq.wrapping_add(1), b""));
}

fn open(bench: &mut Bench, host: &str) -> ConnId {
    let (id, syn) = dial(bench, host);
    answer(bench, &syn);
    id
}

/// Acknowledges each flight after an RTT, until no more comes.
fn acknowledge(bench: &mut Bench, mut flight: Vec<Sent>) {
    while let Some(last) = flight.last() {
        bench.wait(RTT);
        let end = last.tcp().header.seq.wrapping_add(last.tcp().payload.len() as u32);
        flight = bench.give(segment(last.ends(), ACK, 1, end, b""));
    }
}

fn transfer(bench: &mut Bench, host: &str) {
    let id = open(bench, host);
    let flight = bench.act(id, |conn| _ = conn.send_static(&[0; 43_800]));
    acknowledge(bench, flight);
    bench.act(id, |conn| conn.abort());
}

#[test]
fn a_later_connection_starts_from_the_rtt_and_the_window_that_was_used() {
    for (sharing, srtt, cwnd) in
        [(Sharing::Off, None, 14_600), (Sharing::Temporal, Some(50), 43_800)]
    {
        let mut bench = bench(sharing, 8);
        transfer(&mut bench, "198.18.0.1");
        let (id, syn) = dial(&mut bench, "198.18.0.1");
        assert_eq!(info(&mut bench, id).srtt.map(|srtt| (srtt.secs() * 1e3).round() as u32), srtt);
        answer(&mut bench, &syn);
        assert_eq!(info(&mut bench, id).cwnd, cwnd);
    }
}

#[test]
fn the_window_ages_in_a_minute_and_the_rest_in_ten() {
    let mut bench = bench(Sharing::Temporal, 8);
    transfer(&mut bench, "198.18.0.1");
    bench.wait(Span::from_secs(61));
    let id = open(&mut bench, "198.18.0.1");
    assert_eq!((info(&mut bench, id).cwnd, bench.worker.stats()[Count::Inherited]), (14_600, 1));
    bench.wait(Span::from_secs(540));
    open(&mut bench, "198.18.0.1");
    assert_eq!(bench.worker.stats()[Count::Inherited], 1);
}

#[test]
fn a_host_teaches_nothing_about_another_and_the_cache_is_bounded() {
    let mut bench = bench(Sharing::Temporal, 2);
    for host in ["198.19.0.1", "198.19.0.2", "198.19.0.3", "198.19.0.1"] {
        transfer(&mut bench, host);
    }
    assert_eq!(bench.worker.stats()[Count::Inherited], 0);
    transfer(&mut bench, "198.19.0.3");
    assert_eq!(bench.worker.stats()[Count::Inherited], 1);
}

#[test]
fn a_peer_that_connects_to_us_cannot_change_how_we_connect_to_it_and_forged_syns_evict_nothing() {
    let mut bench = bench(Sharing::Temporal, 2);
    transfer(&mut bench, "198.19.0.1");
    let next = bench.accept(to_echo(4000));
    bench.give(segment(to_echo(4000), Flags::RST, 1, next, b""));
    for host in 1..100 {
        let forged = Ends((Ip::v4(0xc613_0100 + host), 4000), to_echo(0).1);
        bench.give(segment(forged, SYN, 0, 0, b""));
        bench.give(segment(forged, Flags::RST, 1, 0, b""));
    }
    open(&mut bench, "198.19.0.1");
    assert_eq!(bench.worker.stats()[Count::Inherited], 1);
    open(&mut bench, "198.18.0.1");
    assert_eq!(bench.worker.stats()[Count::Inherited], 1);
}

#[test]
fn a_path_that_drops_a_syn_with_ecn_is_remembered() {
    let mut bench = bench(Sharing::Temporal, 8);
    let (_, first) = dial(&mut bench, "198.18.0.1");
    let again = segments(bench.wait(Span::from_millis(3100)));
    assert_eq!([&first, &again[0], &again[1]].map(|syn| syn.tcp().header.flags.ace()), [7, 7, 0]);
    answer(&mut bench, &first);
    assert_eq!(dial(&mut bench, "198.18.0.1").1.tcp().header.flags.ace(), 0);
    assert_eq!(dial(&mut bench, "198.19.0.1").1.tcp().header.flags.ace(), 7);
}

#[test]
fn a_path_mtu_is_passed_on_once_data_has_got_through_at_it() {
    for (sharing, concurrent) in [(Sharing::Temporal, 1460), (Sharing::Ensemble, 960)] {
        let mut bench = bench(sharing, 8);
        let [first, second] = [(); 2].map(|()| open(&mut bench, "198.18.0.1"));
        let full = only(bench.act(first, |conn| _ = conn.send_static(&[0; 1460])));
        let error = Message::Error(Error::TooBig(1000), &full.packet()[..64]);
        let resent = bench.give(icmp(ip("198.18.0.1"), full.ends().1.0, error));
        let early = open(&mut bench, "198.18.0.1");
        assert_eq!(info(&mut bench, early).mss, 1460);
        acknowledge(&mut bench, resent);
        bench.act(second, |_| {});
        let late = open(&mut bench, "198.18.0.1");
        assert_eq!([second, late].map(|id| info(&mut bench, id).mss), [concurrent, 960]);
    }
}

#[test]
fn an_ensemble_divides_one_window_among_those_that_have_data() {
    let mut bench = bench(Sharing::Ensemble, 8);
    let ids = [(); 5].map(|()| open(&mut bench, "198.18.0.1"));
    bench
        .worker
        .with_host(|_, host| ids.map(|id| host.with(id, |conn| conn.send_static(&[0; 100_000]))));
    // The first takes the initial window, and each of the others the one segment that it is sure of.
    assert_eq!(bench.wait(Span::ZERO).len(), 10 + 4);
    let windows = ids.map(|id| {
        bench.act(id, |_| {});
        info(&mut bench, id).cwnd
    });
    assert_eq!(windows, [14_600 / 5; 5]);
}
