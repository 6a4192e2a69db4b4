//! Extended Options: a Data Offset of zero.

use super::*;

fn server(port: Port, padding: u16) -> Peer {
    Peer::on(port, |settings| {
        let config = &mut settings.profiles[0];
        (config.extended_options, config.option_padding, config.option_limit) =
            (true, padding, 1016);
    })
}

fn agreed_on(port: Port, padding: u16) -> Peer {
    let mut peer = server(port, padding);
    assert_eq!(
        peer.ask(SYN, (0, 0), 8, &format!("{USUAL} fd04ee01")).rest,
        format!("{USUAL} fd04ee01")
    );
    assert!(peer.send(ACK, (1, 1), 5, "").is_empty());
    assert_eq!(peer.count(Count::ExtendedOptionsAgreed), 1);
    peer
}

fn agreed(padding: u16) -> Peer {
    agreed_on(Port::default(), padding)
}

#[test]
fn both_roles_signal_even_to_a_peer_that_has_not() {
    let signal = format!("{USUAL} fd04ee01");
    assert_eq!(server(Port::default(), 0).call().rest, signal);
    assert_eq!(server(Port::default(), 0).ask(SYN, (0, 0), 7, USUAL).rest, signal);
}

#[test]
fn forty_bytes_of_options_keep_the_usual_format_and_more_take_the_new_one() {
    let usual = agreed(40).ask(ACK, (1, 1), 5, "d1");
    assert_eq!((usual.offset, usual.rest), (15, format!("{}d1", nops(10))));
    let extended = agreed(44).ask(ACK, (1, 1), 5, "d1");
    assert_eq!((extended.offset, extended.rest), (0, format!("0c000000 {}d1", nops(11))));
    assert_eq!(agreed(1016).ask(ACK, (1, 1), 5, "d1").rest, format!("ff000000 {}d1", nops(254)));
}

#[test]
fn no_such_segment_goes_to_a_peer_that_has_not_signalled() {
    // A Permitted option of the wrong length is none, and one after the handshake comes too late.
    for (offset, options) in [(7, USUAL.into()), (9, format!("{USUAL} fd06ee01 00000101"))] {
        let mut peer = server(Port::default(), 100);
        peer.ask(SYN, (0, 0), offset, &options);
        peer.send(ACK, (1, 1), 5, "");
        assert_eq!(peer.ask(ACK, (1, 1), 6, "fd04ee01 d1").offset, 5);
        assert_eq!(peer.ask(ACK, (2, 2), 0, &format!("0b000000 {} d2", nops(10))).rest, "d2");
        assert_eq!(peer.count(Count::ExtendedOptionsFellBack), 1);
    }
}

#[test]
fn such_a_segment_in_the_handshake_is_a_signal() {
    let long = format!("0c000000 {USUAL} {}", nops(9));
    for signalled_by in [SYN, ACK, SYN | ACK] {
        let mut peer = server(Port::default(), 100);
        if signalled_by == SYN | ACK {
            peer.call();
            peer.ask(SYN | ACK, (0, 1), 0, &long);
        } else if signalled_by == SYN {
            peer.ask(SYN, (0, 0), 0, &long);
            peer.send(ACK, (1, 1), 5, "");
        } else {
            peer.ask(SYN, (0, 0), 7, USUAL);
            peer.send(ACK, (1, 1), 0, &long);
        }
        assert_eq!((peer.ask(ACK, (1, 1), 5, "d1").offset, peer.info().sack), (0, true));
    }
}

#[test]
fn each_connection_remembers_its_own_peer() {
    let mut peer = agreed(100);
    peer.ends = to_echo(4001);
    peer.ask(SYN, (0, 0), 7, USUAL);
    assert_eq!(peer.ask(ACK, (1, 1), 5, "d1").offset, 5);
}

#[test]
fn all_1016_bytes_are_read_and_reserved_is_ignored() {
    let mut peer = agreed(0);
    assert_eq!(
        peer.ask(ACK, (1, 1), 0, &format!("ffabcdef {} 6304a1a2 d1d2", nops(253))).rest,
        "d1d2"
    );
    assert_eq!(peer.received(), "d1d2");
    assert_eq!(peer.bench.worker.app().options, [(0x63, vec![0xa1, 0xa2])]);
}

#[test]
fn a_length_of_ten_or_less_or_past_the_segment_is_dropped() {
    let mut peer = agreed(0);
    for length in ["00", "01", "0a"] {
        peer.refuse((1, 1), 0, &format!("{length}000000 {} d1", nops(10)), Discard::BadHeader);
    }
    peer.refuse((1, 1), 0, &format!("0c000000 {} d1", nops(10)), Discard::Truncated);
    peer.refuse((1, 1), 0, "", Discard::Truncated);
    for offset in 1..5 {
        peer.refuse((1, 1), offset, &format!("0b000000 {} d1", nops(10)), Discard::BadHeader);
    }
    assert_eq!(peer.received(), "");
}

#[test]
fn with_the_key_off_such_a_segment_is_dropped_and_counted() {
    let mut peer = Peer::new(|_| {});
    let options = format!("0b000000 {}", nops(10));
    peer.bench.refuse(peer.frame(SYN, (0, 0), 0, &options), Discard::ExtendedOptions);
    peer.refuse((1, 1), 0, &options, Discard::ExtendedOptions);
    peer.ask(SYN, (0, 0), 8, &format!("{USUAL} fd04ee01"));
    peer.send(ACK, (1, 1), 5, "");
    peer.refuse((1, 1), 0, &format!("{options} d1"), Discard::ExtendedOptions);
}

#[test]
fn the_checksum_covers_all_the_options_and_is_never_left_to_the_port() {
    let aggregation = Some(Aggregation { longest: 60_000, keeps_cwr: true });
    let mut peer = agreed_on(Port { offloads: true, aggregation, ..Port::default() }, 100);
    // `Peer::read` verifies the checksum of each segment whose Data Offset is zero, and its length.
    let sent = peer.act(|conn| _ = conn.send(&[0xd1; 10_000]));
    assert_eq!(sent.iter().map(|seen| seen.offset).collect::<Vec<_>>(), [0; 8]);
    let mut damaged = peer.frame(ACK, (1, 1), 0, &format!("14000000 {} d1", nops(19)));
    damaged[54 + 79] = 0;
    peer.bench.refuse(damaged, Discard::BadChecksum);
}

/// A port that passes every frame as verified.
struct Trusting(Port);

struct Verified(Vec<u8>);

impl Frame for Verified {
    fn bytes(&self) -> &[u8] {
        &self.0
    }

    fn checksums(&self) -> Checksums {
        Checksums::Verified
    }

    fn buffer(&mut self) -> &mut [u8] {
        &mut self.0
    }

    fn seal(&mut self, len: usize, offload: Offload) {
        self.0.seal(len, offload);
    }
}

impl Device for Trusting {
    type Frame = Verified;

    fn capabilities(&self) -> Capabilities {
        self.0.capabilities()
    }

    fn receive(&mut self, _: Instant, frames: &mut Vec<Verified>) {
        frames.extend(self.0.incoming.drain(..).map(Verified));
    }

    fn allocate(&mut self) -> Option<Verified> {
        self.0.allocate().map(Verified)
    }

    fn transmit(&mut self, _: Instant, frames: &mut Vec<Verified>) {
        frames.clear();
    }
}

#[test]
fn a_ports_verdict_on_such_a_segment_is_not_trusted() {
    let mut settings = settings();
    settings.profiles[0].extended_options = true;
    let mut port = Port::default();
    let mut frame = Peer::new(|_| {}).frame(SYN, (0, 0), 0, &format!("0b000000 {}", nops(10)));
    port.incoming.push_back(frame.clone());
    frame[54 + 43] = 0;
    port.incoming.push_back(frame);
    let mut worker = Worker::new(
        &settings,
        WorkerLink::alone(),
        Trusting(port),
        Recorder::default(),
        Instant::ZERO,
    )
    .unwrap();
    worker.poll(Instant::ZERO);
    assert_eq!((worker.occupancy().connections, worker.stats()[Discard::BadChecksum]), (1, 1));
}

#[test]
fn they_are_given_up_when_such_segments_keep_vanishing() {
    let mut peer = agreed(100);
    peer.ask(ACK, (1, 1), 5, "d1");
    let offsets: Vec<_> = peer.wait(4000).iter().map(|seen| seen.offset).collect();
    assert_eq!((&offsets[..2], offsets.last()), (&[0, 0][..], Some(&5)));
    assert_eq!(peer.count(Count::ExtendedOptionsFellBack), 1);
}
