//! Any bytes as HTTP/2 frames, to the service and to the workload.

use tidemark_apps::{HttpRequest, LoadSpec, Step, Workload};

use crate::http::{MOST_HEARD, answer, ask, server_at, step_for};

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const EMPTY_SETTINGS: &[u8] = &[0, 0, 0, SETTINGS, 0, 0, 0, 0, 0];
const SETTINGS: u8 = 4;
const GOAWAY: u8 = 7;
const LAST_TYPE: u8 = 9;

/// What a side has sent must be whole frames of known types, from SETTINGS to at most one GOAWAY.
fn check(sent: &[u8], is_whole: bool) {
    let (mut rest, mut types) = (sent, Vec::new());
    while let Some((&[high, middle, low, kind, ..], after)) = rest.split_first_chunk::<9>() {
        let len = u32::from_be_bytes([0, high, middle, low]) as usize;
        assert!(kind <= LAST_TYPE && len <= 1 << 14, "a frame of type {kind} has {len} bytes");
        types.push(kind);
        let Some(after) = after.get(len..) else { break };
        rest = after;
    }
    assert!(rest.is_empty() || !is_whole, "the last frame is cut short");
    assert_eq!(types.first(), Some(&SETTINGS));
    assert!(!types[..types.len() - 1].contains(&GOAWAY), "a frame follows GOAWAY");
}

pub fn run(frames: &[u8]) {
    let step = step_for(frames);
    let heard = ask(&[PREFACE, EMPTY_SETTINGS, frames].concat(), step);
    check(&heard, heard.len() < MOST_HEARD);

    let mut request = HttpRequest::get("/bytes/5");
    request.expect_body = b"tide".into();
    let steps = Workload::HttpSteps(vec![Step::new(request.clone()); 2]);
    for (workload, streams) in [(Workload::Http(request), 3), (steps, 1)] {
        let mut spec = LoadSpec::new(server_at(1), workload, 1);
        (spec.reconnect, spec.verify) = (false, true);
        (spec.mix[0].http2, spec.mix[0].streams) = (true, streams);
        let sent = answer(&spec, &[EMPTY_SETTINGS, frames].concat(), step);
        check(sent.strip_prefix(PREFACE).expect("the preface is first"), sent.len() < MOST_HEARD);
    }
}
