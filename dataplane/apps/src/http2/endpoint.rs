//! What a client and a server do alike: settings, pings, field decoding and the connection's windows.

use super::fields::Fields;
use super::frame::*;
use super::hpack::{Decoder, EMPTY_TABLE};
use super::reader::{Frame, Reader};
use super::{Limits, MAX_STREAMS, OF_REQUESTS, OF_RESPONSES, PREFACE};
use crate::outbox::Writer;
use crate::stream::Stream;

/// The window that we give the connection and each stream. All data is consumed as it comes, so it
/// only has to cover the path.
const WINDOW: u32 = 16 << 20;
const FIRST_WINDOW: i64 = 65_535;
/// The most resets, and answers to PING and SETTINGS, that may be queued for a peer that does not read.
const MAX_UNREAD_ANSWERS: u32 = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Client,
    Server,
}

/// What a frame means to the streams.
pub(crate) enum Received<'a> {
    /// A field section, which is in the [`Fields`] that were passed.
    Headers {
        stream: u32,
        ends_stream: bool,
    },
    Data {
        stream: u32,
        content: &'a [u8],
        counted: u32,
        ends_stream: bool,
    },
    Reset {
        stream: u32,
        code: Code,
    },
    /// The window of one stream has grown by `increment`, or with stream 0 any window may have changed.
    Window {
        stream: u32,
        increment: u32,
    },
    GoAway {
        last_stream: u32,
    },
    Nothing,
    /// The input is used up.
    Pending,
}

/// How much of a window that we gave has been used.
#[derive(Clone, Copy, Default)]
pub(crate) struct Inflow(u32);

impl Inflow {
    /// Counts bytes of `stream`, and gives them back once they are half the window.
    #[inline]
    pub(crate) fn count(&mut self, stream: u32, bytes: u32, out: &mut impl Output) {
        self.0 += bytes;
        if self.0 >= WINDOW / 2 {
            out.frame(WINDOW_UPDATE, 0, stream, &std::mem::take(&mut self.0).to_be_bytes());
        }
    }
}

/// Where frames are written.
pub(crate) trait Output {
    fn bytes(&mut self, bytes: &[u8]);

    #[inline]
    fn frame(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        self.bytes(&Header { len: payload.len(), kind, flags, stream }.bytes());
        self.bytes(payload);
    }

    fn reset(&mut self, stream: u32, Code(code): Code) {
        self.frame(RST_STREAM, 0, stream, &code.to_be_bytes());
    }

    fn go_away(&mut self, last_stream: u32, Code(code): Code) {
        self.frame(GOAWAY, 0, 0, [last_stream, code].map(u32::to_be_bytes).as_flattened());
    }
}

impl<T, S: Stream<T>> Output for Writer<'_, T, S> {
    #[inline]
    fn bytes(&mut self, bytes: &[u8]) {
        self.copy(&[bytes]);
    }
}

pub(crate) struct Endpoint {
    side: Side,
    reader: Reader,
    decoder: Decoder,
    /// Whether the peer's first SETTINGS has come, and whether it has acknowledged ours.
    has_settings: bool,
    is_acknowledged: bool,
    has_sent_fields: bool,
    /// The peer's settings.
    max_streams: u32,
    initial_window: i64,
    send_window: i64,
    inflow: Inflow,
    unread_answers: u32,
}

fn count_unread(answers: &mut u32) -> Result<(), Code> {
    *answers += 1;
    if *answers > MAX_UNREAD_ANSWERS { Err(Code::ENHANCE_YOUR_CALM) } else { Ok(()) }
}

impl Endpoint {
    /// Writes this side's preface.
    pub(crate) fn new(side: Side, out: &mut impl Output) -> Endpoint {
        let own = match side {
            Side::Client => (ENABLE_PUSH, 0),
            Side::Server => (MAX_CONCURRENT_STREAMS, MAX_STREAMS),
        };
        let settings = [
            own,
            (INITIAL_WINDOW_SIZE, WINDOW),
            (MAX_HEADER_LIST_SIZE, limits(side).field_bytes as u32),
        ];
        let settings = settings.map(|(name, value)| {
            let ([a, b], [c, d, e, f]) = (name.to_be_bytes(), value.to_be_bytes());
            [a, b, c, d, e, f]
        });
        out.bytes(if side == Side::Client { PREFACE } else { &[] });
        out.frame(SETTINGS, 0, 0, settings.as_flattened());
        out.frame(WINDOW_UPDATE, 0, 0, &(WINDOW - FIRST_WINDOW as u32).to_be_bytes());
        Endpoint {
            side,
            reader: Reader::default(),
            decoder: Decoder::new(),
            has_settings: false,
            is_acknowledged: false,
            has_sent_fields: false,
            // §6.5.2 recommends no fewer, so that is taken until the peer has spoken.
            max_streams: 100,
            initial_window: FIRST_WINDOW,
            send_window: FIRST_WINDOW,
            inflow: Inflow::default(),
            unread_answers: 0,
        }
    }

    pub(crate) fn has_settings(&self) -> bool {
        self.has_settings
    }

    /// Whether the peer has acknowledged our settings, and so knows our limits.
    pub(crate) fn is_acknowledged(&self) -> bool {
        self.is_acknowledged
    }

    pub(crate) fn max_streams(&self) -> u32 {
        self.max_streams
    }

    /// The bytes that it holds of unfinished frames.
    pub(crate) fn held(&self) -> usize {
        self.reader.held()
    }

    /// Notes that the peer is reading what we send.
    #[inline]
    pub(crate) fn on_room(&mut self) {
        self.unread_answers = 0;
    }

    /// Counts a frame that the peer has made us send, whether or not there is room for it.
    pub(crate) fn count_answer(&mut self) -> Result<(), Code> {
        count_unread(&mut self.unread_answers)
    }

    /// Takes one frame from the front of `input`, and answers it if that is all it needs. An error is
    /// one of the connection.
    #[inline]
    pub(crate) fn next<'s, 'i: 's>(
        &'s mut self,
        input: &mut &'i [u8],
        fields: &mut Fields,
        out: &mut impl Output,
    ) -> Result<Received<'s>, Code> {
        let frame = self.reader.next(input, limits(self.side))?;
        if !self.has_settings && !matches!(frame, Frame::Settings(_) | Frame::Pending) {
            return Err(Code::PROTOCOL);
        }
        if matches!(frame, Frame::Settings(_) | Frame::Ping(_)) {
            count_unread(&mut self.unread_answers)?;
        }
        Ok(match frame {
            Frame::Data { stream, content, counted, ends_stream } => {
                self.inflow.count(0, counted, out);
                Received::Data { stream, content, counted, ends_stream }
            }
            Frame::Headers { stream, block, ends_stream } => {
                fields.decode(&mut self.decoder, block, limits(self.side).field_bytes)?;
                Received::Headers { stream, ends_stream }
            }
            Frame::Settings(settings) => {
                if !std::mem::replace(&mut self.has_settings, true) {
                    self.max_streams = u32::MAX;
                }
                for &[a, b, value @ ..] in settings {
                    match (u16::from_be_bytes([a, b]), u32::from_be_bytes(value)) {
                        (ENABLE_PUSH, 1) if self.side == Side::Server => {}
                        (ENABLE_PUSH, 1..) | (MAX_FRAME_SIZE, ..0x4000 | 0x100_0000..) => {
                            return Err(Code::PROTOCOL);
                        }
                        (INITIAL_WINDOW_SIZE, 0x8000_0000..) => return Err(Code::FLOW_CONTROL),
                        (INITIAL_WINDOW_SIZE, window) => self.initial_window = window.into(),
                        (MAX_CONCURRENT_STREAMS, streams) => self.max_streams = streams,
                        _ => {}
                    }
                }
                out.frame(SETTINGS, ACK, 0, &[]);
                Received::Window { stream: 0, increment: 0 }
            }
            Frame::SettingsAck => {
                self.is_acknowledged = true;
                Received::Nothing
            }
            Frame::Ping(opaque) => {
                out.frame(PING, ACK, 0, &opaque);
                Received::Nothing
            }
            Frame::WindowUpdate { stream, increment } => {
                self.send_window += if stream == 0 { increment.into() } else { 0 };
                if self.send_window > MAX_WINDOW {
                    return Err(Code::FLOW_CONTROL);
                }
                Received::Window { stream, increment }
            }
            Frame::Reset { stream, code } => Received::Reset { stream, code },
            Frame::GoAway { last_stream } => Received::GoAway { last_stream },
            Frame::Nothing => Received::Nothing,
            Frame::Pending => Received::Pending,
        })
    }

    /// Adds `increment` to a stream's `credit`: what the peer has added to its first window, less what
    /// has been sent. Kept so, it needs no change when the peer changes the first window.
    pub(crate) fn grant(&self, credit: &mut i64, increment: u32) -> Result<(), Code> {
        *credit += i64::from(increment);
        if self.initial_window + *credit > MAX_WINDOW { Err(Code::FLOW_CONTROL) } else { Ok(()) }
    }

    /// Writes the header of the next DATA frame of a stream that has `left` bytes to send, and returns
    /// how many the caller is to write after it: 0 if a window is shut.
    #[inline]
    pub(crate) fn begin_data(
        &mut self,
        stream: u32,
        credit: &mut i64,
        left: u64,
        out: &mut impl Output,
    ) -> usize {
        let window =
            self.send_window.min(self.initial_window + *credit).clamp(0, MAX_PAYLOAD as i64);
        let len = left.min(window as u64) as usize;
        if len > 0 {
            (self.send_window, *credit) = (self.send_window - len as i64, *credit - len as i64);
            let flags = if len as u64 == left { END_STREAM } else { 0 };
            out.bytes(&Header { len, kind: DATA, flags, stream }.bytes());
        }
        len
    }

    /// Writes a field block, in as many frames as it takes.
    #[inline]
    pub(crate) fn send_fields(
        &mut self,
        stream: u32,
        mut block: &[u8],
        ends_stream: bool,
        out: &mut impl Output,
    ) {
        let mut prefix =
            if std::mem::replace(&mut self.has_sent_fields, true) { &[] } else { EMPTY_TABLE };
        let (mut kind, mut flags) = (HEADERS, if ends_stream { END_STREAM } else { 0 });
        loop {
            let fragment;
            (fragment, block) = block.split_at(block.len().min(MAX_PAYLOAD - prefix.len()));
            flags |= if block.is_empty() { END_HEADERS } else { 0 };
            out.bytes(&Header { len: prefix.len() + fragment.len(), kind, flags, stream }.bytes());
            out.bytes(prefix);
            out.bytes(fragment);
            if block.is_empty() {
                return;
            }
            (kind, flags, prefix) = (CONTINUATION, 0, &[]);
        }
    }
}

#[inline]
fn limits(side: Side) -> Limits {
    match side {
        Side::Client => OF_RESPONSES,
        Side::Server => OF_REQUESTS,
    }
}
