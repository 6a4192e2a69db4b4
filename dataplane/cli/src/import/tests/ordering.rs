//! Retransmitted, overlapping and reordered data.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

#[test]
fn a_late_retransmission_stays_in_its_step_though_the_original_was_missed() {
    let (first, second) = (client(0, 0, "one"), client(3, 2, "two"));
    let expected = ["send=one expect=ab", "send=two expect=cd"];
    let apart = [first.clone(), second.clone(), server(2, 6, "cd"), server(0, 6, "ab")];
    assert_eq!(steps(&opened(&apart)), expected);
    assert_eq!(steps(&opened(&[first, second, server(0, 6, "abcd")])), expected);
}

#[test]
fn data_that_crossed_on_the_wire_keeps_the_order_of_the_capture() {
    let talk = [client(0, 0, "a"), server(0, 1, "A"), client(1, 0, "b"), server(1, 2, "B")];
    assert_eq!(steps(&opened(&talk)), ["send=a expect=A", "send=b expect=B"]);
}

#[test]
fn data_on_a_syn_counts_once() {
    let syn = client(-1, 0, "get").flags(SYN);
    let accepted = [syn.clone(), server(-1, 3, "ok").flags(SYN | ACK)];
    let declined =
        [syn, server(-1, 0, "").flags(SYN | ACK), client(0, 0, "get"), server(0, 3, "ok")];
    assert_eq!(steps(&accepted), ["send=get expect=ok"]);
    assert_eq!(steps(&declined), ["send=get expect=ok"]);
}

#[test]
fn keep_alive_probes_and_resets_add_no_data() {
    let probe = |seq, ack| client(seq, ack, "\0").flags(ACK);
    let talk = [
        probe(-1, 0),
        server(-1, 0, "\0").flags(ACK),
        probe(1, 0),
        client(0, 0, "ab"),
        server(-1, 2, "\0").flags(ACK),
        server(0, 2, "c"),
        probe(1, 1),
        client(2, 1, "").flags(FIN | ACK),
        probe(2, 1),
        server(1, 3, "reason").flags(RST | ACK),
    ];
    assert_eq!(steps(&opened(&talk)), ["send=ab expect=c"]);
    assert_eq!(steps(&talk), ["send=ab expect=c"]);
    assert_refused(&capture(&opened(&talk[..2])), "carries TCP data");
}

#[test]
fn a_window_probe_is_data() {
    let talk = [client(0, 0, "a"), client(1, 0, "b").flags(ACK), client(2, 0, "c")];
    assert_eq!(steps(&opened(&talk)), ["send=abc"]);
}

/// The segments of `rounds` cut into pieces of `sizes`, and a retransmission for each of `repeats`: any
/// range of either stream, with an acknowledgment as late as any. With them, the steps to expect.
fn conversation(
    rounds: &[(String, String)],
    sizes: &[usize],
    repeats: &[(bool, usize, usize)],
) -> (Vec<Tcp>, Vec<String>) {
    let build = |side, seq: usize, ack: usize, data: &[u8]| match side {
        0 => client(seq as i32, ack as i32, data),
        _ => server(seq as i32, ack as i32, data),
    };
    let (mut streams, mut segments) = ([Vec::new(), Vec::new()], handshake());
    let mut sizes = sizes.iter().cycle();
    for (side, text) in rounds.iter().flat_map(|(request, response)| [(0, request), (1, response)])
    {
        for piece in text.as_bytes().chunks(*sizes.next().unwrap()) {
            segments.push(build(side, streams[side].len(), streams[1 - side].len(), piece));
            streams[side].extend(piece);
        }
    }
    for &(is_server, start, len) in repeats {
        let side = usize::from(is_server);
        let start = start % streams[side].len();
        let rest = &streams[side][start..];
        segments.push(build(side, start, streams[1 - side].len(), &rest[..len.min(rest.len())]));
    }
    let expected = rounds.iter().map(|(send, expect)| format!("send={send} expect={expect}"));
    (segments, expected.collect())
}

proptest! {
    #[test]
    fn any_split_retransmission_and_reordering_gives_the_same_steps(
        (segments, expected) in (
            vec(("[a-z]{1,20}", "[A-Z]{1,20}"), 1..6),
            vec(1..12usize, 1..8),
            vec((any::<bool>(), 0..100usize, 1..40usize), 0..12),
        )
            .prop_map(|(rounds, sizes, repeats)| conversation(&rounds, &sizes, &repeats))
            .prop_flat_map(|(segments, expected)| (Just(segments).prop_shuffle(), Just(expected)))
    ) {
        prop_assert_eq!(&steps(&segments), &expected);
        let twice = Vec::from_iter(segments.iter().flat_map(|it| [it.clone(), it.clone()]));
        prop_assert_eq!(&steps(&twice), &expected);
    }
}
