use proptest::prelude::*;

use super::head::Parsed;
use super::*;

const MAX_HEAD: usize = REQUESTS.head as usize;
const MAX_HELD: usize = REQUESTS.held as usize;

type Messages<T> = Vec<(Head<T>, Vec<u8>)>;

/// The whole messages in `pieces`, with their content. The peer closes after the last piece.
fn read<'a, T: Copy + 'static>(
    parser: fn(&[u8]) -> Parsed<T>,
    pieces: impl IntoIterator<Item = &'a [u8]>,
) -> Result<Messages<T>, Refusal> {
    let is_response = std::any::TypeId::of::<T>() == std::any::TypeId::of::<u16>();
    let tolerance = if is_response { RESPONSES } else { REQUESTS };
    let (mut heads, mut reader) = (Heads::new(tolerance, parser), Reader::default());
    let (mut messages, mut head, mut content) = (Vec::new(), None, Vec::new());
    for mut piece in pieces {
        loop {
            match reader.next(&mut heads, &mut piece)? {
                Event::Head(new) => head = Some(new),
                Event::Content(bytes) => content.extend_from_slice(bytes),
                Event::End => messages.push((head.take().unwrap(), std::mem::take(&mut content))),
                Event::Pending => break,
            }
        }
        assert!(piece.is_empty());
    }
    if reader.ends_at_close() {
        messages.push((head.unwrap(), content));
    }
    Ok(messages)
}

/// Reads `text` whole, byte by byte and cut in two at many places, and finds them all alike.
fn read_any_way<T: Copy + PartialEq + std::fmt::Debug + 'static>(
    parser: fn(&[u8]) -> Parsed<T>,
    text: &str,
) -> Result<Messages<T>, Refusal> {
    let bytes = text.as_bytes();
    let whole = read(parser, [bytes]);
    assert_eq!(read(parser, bytes.chunks(1)), whole, "{text:?}");
    for cut in (0..bytes.len()).step_by(1 + bytes.len() / 300) {
        assert_eq!(read(parser, [&bytes[..cut], &bytes[cut..]]), whole, "{text:?} at {cut}");
    }
    whole
}

#[test]
fn a_response_ends_where_rfc_9112_section_6_3_says() {
    for (text, status, close, content) in [
        ("HTTP/1.1 200 OK\r\ncontent-LENGTH: 2\r\n\r\nhi", 200, false, "hi"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 2, 2\r\nX: a\r\n b\r\n\r\nhi", 200, false, "hi"),
        ("HTTP/1.1 200\nContent-Length: 2\nConnection: x, Close\n\nhi", 200, true, "hi"),
        ("HTTP/1.1 204 No Content\r\n\r\n", 204, false, ""),
        ("HTTP/1.1 304 Not Modified\r\nContent-Length: 5\r\n\r\n", 304, false, ""),
        ("HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n", 103, false, ""),
        ("HTTP/1.1 200 OK\r\n\r\nto the end", 200, true, "to the end"),
        (
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip\r\nContent-Length: 1\r\n\r\nabc",
            200,
            true,
            "abc",
        ),
        ("HTTP/1.0 200 OK\r\nContent-Length: 0\r\n\r\n", 200, true, ""),
        ("HTTP/1.0 200 OK\r\nConnection: Keep-Alive\r\nContent-Length: 0\r\n\r\n", 200, false, ""),
        (
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n\
             2 ;a=b\r\nhi\r\n00A\r\n0123456789\r\n0\r\nSum: 1\r\n\r\n",
            200,
            false,
            "hi0123456789",
        ),
    ] {
        let messages = read_any_way(parse_response, text).unwrap();
        let [(head, body)] = &messages[..] else { panic!("{text:?} gave {messages:?}") };
        assert_eq!(
            (head.line, head.close, &body[..]),
            (status, close, content.as_bytes()),
            "{text:?}"
        );
    }
}

#[test]
fn a_response_that_bends_the_grammar_or_is_long_is_read_as_curl_reads_it() {
    let ok = |fields: &str| format!("HTTP/1.1 200 OK\r\n{fields}Content-Length: 2\r\n\r\nhi");
    for text in [
        ok("X-Frame-Options : deny\r\n"),
        ok("Two Words: a\r\nX(y): b\r\n: c\r\n"),
        ok("X: a\x01b\x7f\r\nNo colon\r\n"),
        ok("Transfer-Encoding: identity\r\n"),
        ok(&"Set-Cookie: a=b\r\nHost: a\r\n".repeat(1000)),
        ok(&format!("Content-Security-Policy: {}\r\n", "a".repeat(100_000)).repeat(3)),
        "HTTP/1.1  200  OK\r\nContent-Length\t: 2\r\n\r\nhi".to_owned(),
        "HTTP/1.1 200 OK\nTransfer-Encoding : chunked\n\n1\nh\n1;a\ni\r\n0\nA: b\n\n".to_owned(),
    ] {
        let messages = read_any_way(parse_response, &text).unwrap();
        let [(head, body)] = &messages[..] else { panic!("{text:.80?} gave {messages:?}") };
        assert_eq!((head.line, head.close, &body[..]), (200, false, &b"hi"[..]), "{text:.80?}");
    }
    let endless = ok(&"A: b\r\n".repeat(RESPONSES.head as usize / 6));
    assert_eq!(read(parse_response, [endless.as_bytes()]), Err(Refusal::HeadTooLarge));
}

#[test]
fn the_response_to_head_has_no_body() {
    let text = "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nHTTP/1.1 200 OK\r\n\r\n";
    let messages = read_any_way(parse_head_response, text).unwrap();
    assert_eq!(messages.len(), 2);
    assert!(messages.iter().all(|(head, body)| !head.close && body.is_empty()));
}

#[test]
fn requests_that_are_ambiguous_or_pass_a_limit_are_refused() {
    let post = |rest: &str| format!("POST / HTTP/1.1\r\nHost: a\r\n{rest}");
    let chunked = |rest: &str| post(&format!("Transfer-Encoding: chunked\r\n\r\n{rest}"));
    for (text, refusal) in [
        (post("Content-Length: 1\r\nContent-Length: 2\r\n\r\n"), Refusal::Syntax),
        (post("Content-Length: +1\r\n\r\n"), Refusal::Syntax),
        (post("Content-Length:\r\n\r\n"), Refusal::Syntax),
        (post("Content-Length : 1\r\n\r\n"), Refusal::Syntax),
        (post("Content-Length: 18446744073709551617\r\n\r\n"), Refusal::BodyTooLarge),
        (post("Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n"), Refusal::Syntax),
        (post("Transfer-Encoding: chunked, gzip\r\n\r\n"), Refusal::Syntax),
        (post(&("A: b\r\n".repeat(MAX_FIELDS + 1) + "\r\n")), Refusal::HeadTooLarge),
        (post(&format!("A: {}", "b".repeat(MAX_HEAD))), Refusal::HeadTooLarge),
        (chunked("10000000000000001\r\n"), Refusal::BodyTooLarge),
        (chunked("\r\n"), Refusal::Syntax),
        (chunked("1 1\r\n"), Refusal::Syntax),
        (chunked("1;a\nb\r\n"), Refusal::Syntax),
        (chunked("1\r\nab"), Refusal::Syntax),
        (chunked(&"0".repeat(MAX_HEAD + 1)), Refusal::HeadTooLarge),
        (chunked(&format!("0\r\n{}", "A: b\r\n".repeat(MAX_HEAD))), Refusal::HeadTooLarge),
        ("CONNECT a:443 HTTP/1.1\r\n\r\n".to_owned(), Refusal::Unsupported),
        ("PRI * HTTP/2.0\r\n\r\n".to_owned(), Refusal::Syntax),
    ] {
        assert_eq!(read_any_way(parse_request, &text), Err(refusal), "{text:.80?}");
    }
}

#[test]
fn a_head_of_exactly_the_limit_is_taken() {
    let text = format!("GET /{} HTTP/1.1\r\nHost: a\r\n\r\n", "a".repeat(MAX_HEAD - 27));
    assert_eq!(text.len(), MAX_HEAD);
    assert_eq!(read_any_way(parse_request, &text).unwrap().len(), 1);
}

#[test]
fn unfinished_heads_share_a_budget_that_a_reset_gives_back() {
    let text = format!("GET /{}", "a".repeat(8192 - 5));
    let mut heads = Heads::new(REQUESTS, parse_request);
    let mut readers: Vec<Reader> = (0..MAX_HELD / 8192).map(|_| Reader::default()).collect();
    for reader in &mut readers {
        assert_eq!(reader.next(&mut heads, &mut text.as_bytes()), Ok(Event::Pending));
    }
    let mut last = Reader::default();
    assert_eq!(last.next(&mut heads, &mut text.as_bytes()), Err(Refusal::Overloaded));
    last.reset(&mut heads);
    readers[0].reset(&mut heads);
    assert_eq!(last.next(&mut heads, &mut text.as_bytes()), Ok(Event::Pending));
}

fn cut<'a>(mut bytes: &'a [u8], sizes: &[usize]) -> Vec<&'a [u8]> {
    let pieces = sizes.iter().cycle().map_while(|&size| {
        let piece = bytes.split_off(..size.min(bytes.len()));
        piece.filter(|piece| !piece.is_empty())
    });
    pieces.collect()
}

/// The fields and body of a message, and the content that they carry.
fn framed() -> impl Strategy<Value = (Vec<u8>, Vec<u8>)> {
    let chunks = prop::collection::vec(prop::collection::vec(any::<u8>(), 1..40), 0..4);
    (chunks, any::<bool>(), "(X-[a-z]{1,5}: [ -~]{0,9}\r\n){0,2}").prop_map(
        |(chunks, chunked, fields)| {
            let content = chunks.concat();
            let mut wire = fields.clone().into_bytes();
            if chunked {
                wire.extend(b"Transfer-Encoding: chunked\r\n\r\n");
                for chunk in &chunks {
                    wire.extend(
                        [format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat(),
                    );
                }
                wire.extend(format!("0\r\n{fields}\r\n").bytes());
            } else {
                wire.extend(format!("Content-Length: {}\r\n\r\n", content.len()).bytes());
                wire.extend(&content);
            }
            (wire, content)
        },
    )
}

fn stream(line: &str, messages: &[(Vec<u8>, Vec<u8>)]) -> Vec<u8> {
    messages.iter().flat_map(|(wire, _)| [line.as_bytes(), wire].concat()).collect()
}

fn contents<T>(messages: Messages<T>) -> Vec<Vec<u8>> {
    messages.into_iter().map(|(_, content)| content).collect()
}

const REQUEST_LINE: &str = "\r\nPUT /bytes/3 HTTP/1.1\r\nHost: a\r\n";
const STATUS_LINE: &str = "HTTP/1.1 200 OK\r\n";

proptest! {
    #![proptest_config(ProptestConfig::with_cases(2000))]

    #[test]
    fn pipelined_messages_come_back_whole_however_they_are_split(
        messages in prop::collection::vec(framed(), 1..5),
        sizes in prop::collection::vec(1..90usize, 1..6),
    ) {
        let expected: Vec<Vec<u8>> = messages.iter().map(|(_, content)| content.clone()).collect();
        let (requests, responses) = (stream(REQUEST_LINE, &messages), stream(STATUS_LINE, &messages));
        prop_assert_eq!(&contents(read(parse_request, cut(&requests, &sizes)).unwrap()), &expected);
        prop_assert_eq!(&contents(read(parse_response, cut(&responses, &sizes)).unwrap()), &expected);
    }

    #[test]
    fn a_damaged_stream_reads_the_same_however_it_is_split(
        messages in prop::collection::vec(framed(), 1..4),
        damage in prop::collection::vec(
            (any::<prop::sample::Index>(), prop_oneof![any::<u8>(), prop::sample::select(&b"\r\n :0f"[..])]),
            1..4,
        ),
        sizes in prop::collection::vec(1..30usize, 1..6),
    ) {
        let damaged = |line| {
            let mut bytes = stream(line, &messages);
            damage.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
            // A split head is judged only once it ends.
            [&bytes[..], b"\r\n\r\n\r\n"].concat()
        };
        let (requests, responses) = (damaged(REQUEST_LINE), damaged(STATUS_LINE));
        prop_assert_eq!(read(parse_request, cut(&requests, &sizes)), read(parse_request, [&requests[..]]));
        prop_assert_eq!(read(parse_response, cut(&responses, &sizes)), read(parse_response, [&responses[..]]));
    }
}

/// Heads that are mostly sound, with a few bytes changed, added or taken away.
fn nearly_sound(first_lines: &'static [&'static str]) -> impl Strategy<Value = Vec<u8>> {
    const FIELDS: &[&str] = &[
        "Host: example",
        "content-length: 12",
        "Content-Length:7",
        "CONTENT-LENGTH: 12, 12 ",
        "Connection: close",
        "Connection: keep-alive",
        "connection: Upgrade, Close",
        "Transfer-Encoding: gzip, chunked",
        "Expect: 100-continue",
        "Empty:",
        "Content-Security-Policy-Report-Only-2: default-src 'self'; img-src *; media-src a.example b.example",
    ];
    let byte = prop_oneof![any::<u8>(), prop::sample::select(&b"\r\n\t :,-_0?\x7f"[..])];
    let edits = prop::collection::vec(
        (any::<prop::sample::Index>(), prop::option::of(byte), 0..2usize),
        0..3,
    );
    let fields = prop::collection::vec(prop::sample::select(FIELDS), 0..5);
    (prop::sample::select(first_lines), fields, edits, 0..40usize).prop_map(
        |(first, fields, edits, body)| {
            let lines = [&[first][..], &fields, &["", ""]].concat().join("\r\n");
            let mut bytes = [lines.into_bytes(), vec![b'x'; body]].concat();
            for (at, byte, removed) in edits {
                let at = at.index(bytes.len());
                bytes.splice(at..at + removed, byte);
            }
            bytes
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(20_000))]

    #[test]
    fn the_scanner_reads_a_request_as_httparse_does_or_leaves_it(
        bytes in nearly_sound(&["GET /bytes/60 HTTP/1.1\r\nHost: a", "PUT / HTTP/1.1", "HEAD http://a/bytes/1?b HTTP/1.0", "CONNECT a:1 HTTP/1.1"]),
    ) {
        if let Some(scanned) = head::scan_request(&bytes) {
            prop_assert_eq!(head::parse_any_request(&bytes), Ok(Some(scanned)));
        }
    }

    #[test]
    fn the_scanner_reads_a_response_as_httparse_does_or_leaves_it(
        bytes in nearly_sound(&["HTTP/1.1 200 OK", "HTTP/1.0 404 Not Found", "HTTP/1.1 101 "]),
    ) {
        if let Some(scanned) = head::scan_response(&bytes, None) {
            prop_assert_eq!(head::parse_any_response(&bytes, None), Ok(Some(scanned)));
        }
    }
}

#[test]
fn the_scanner_takes_what_curl_and_nginx_send_up_to_the_limit_on_fields() {
    let request =
        b"GET /bytes/9 HTTP/1.1\r\nHost: a\r\nUser-Agent: curl/7.88.1\r\nAccept: */*\r\n\r\n";
    let (len, head) = head::scan_request(request).unwrap();
    assert_eq!((len, head.line.length), (request.len(), Some(9)));
    let response = |fields: usize| {
        let dates = "Date: Thu, 01 Jan 2026 00:00:00 GMT\r\n".repeat(fields - 1);
        let text = format!("HTTP/1.1 404 Not Found\r\n{dates}Content-Length: 153\r\n\r\n");
        head::scan_response(text.as_bytes(), None).map(|(_, head)| (head.line, head.framing))
    };
    assert_eq!(response(MAX_FIELDS), Some((404, Framing::Length(153))));
    assert_eq!(response(MAX_FIELDS + 1), None);
}
