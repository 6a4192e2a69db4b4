//! Turns a connection's bytes into frames, however they are split. It checks each frame's form, joins
//! field blocks, and copies nothing that arrives whole.

use super::Limits;
use super::frame::*;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Frame<'a> {
    /// Some of a DATA frame. `counted` is how much of the window it used, padding included.
    Data {
        stream: u32,
        content: &'a [u8],
        counted: u32,
        ends_stream: bool,
    },
    /// A whole field block.
    Headers {
        stream: u32,
        block: &'a [u8],
        ends_stream: bool,
    },
    Reset {
        stream: u32,
        code: Code,
    },
    Settings(&'a [[u8; 6]]),
    SettingsAck,
    Ping([u8; 8]),
    GoAway {
        last_stream: u32,
    },
    WindowUpdate {
        stream: u32,
        increment: u32,
    },
    /// A frame that means nothing to us, or not yet.
    Nothing,
    /// The input is used up.
    Pending,
}

/// A field block that waits for its CONTINUATION frames.
#[derive(Clone, Copy)]
struct OpenBlock {
    stream: u32,
    ends_stream: bool,
    continuations: u32,
}

#[derive(Default)]
pub(super) struct Reader {
    /// The start of a header that is not yet whole.
    partial_header: ([u8; HEADER_LEN], usize),
    /// The frame whose payload is being read. For DATA, `len` is what is left of it.
    current: Option<Header>,
    /// The padding at the end of the current DATA frame.
    padding: usize,
    /// The start of any other payload that is not yet whole.
    payload: Vec<u8>,
    block: Vec<u8>,
    open_block: Option<OpenBlock>,
}

impl Reader {
    /// The bytes that it holds of unfinished frames and field blocks.
    pub(super) fn held(&self) -> usize {
        self.payload.len() + self.block.len()
    }

    /// Takes the next frame from the front of `input`. An error is one of the connection.
    #[inline]
    pub(super) fn next<'s, 'i: 's>(
        &'s mut self,
        input: &mut &'i [u8],
        limits: Limits,
    ) -> Result<Frame<'s>, Code> {
        let header = match self.current {
            Some(header) => header,
            None => {
                self.forget_last_frame();
                let Some(header) = self.header(input) else { return Ok(Frame::Pending) };
                self.check(header)?;
                header
            }
        };
        if header.kind == DATA {
            return self.data(header, input);
        }
        let missing = header.len - self.payload.len();
        let part = take(input, missing);
        self.current = (part.len() < missing).then_some(header);
        if part.len() < header.len {
            self.payload.extend_from_slice(part);
        }
        if self.current.is_some() {
            return Ok(Frame::Pending);
        }
        let payload = if part.len() == header.len { part } else { &self.payload };
        match header.kind {
            HEADERS | CONTINUATION => {
                join(header, payload, &mut self.block, &mut self.open_block, limits)
            }
            _ => control(header, payload),
        }
    }

    #[inline]
    fn forget_last_frame(&mut self) {
        if self.payload.capacity() > 0 {
            self.payload = Vec::new();
        }
        if self.block.capacity() > 0 && self.open_block.is_none() {
            self.block = Vec::new();
        }
    }

    #[inline]
    fn header(&mut self, input: &mut &[u8]) -> Option<Header> {
        let (bytes, len) = &mut self.partial_header;
        if *len == 0
            && let Some((whole, rest)) = input.split_first_chunk()
        {
            *input = rest;
            return Some(Header::read(whole));
        }
        let part = take(input, HEADER_LEN - *len);
        bytes[*len..][..part.len()].copy_from_slice(part);
        *len += part.len();
        (*len == HEADER_LEN).then(|| {
            *len = 0;
            Header::read(bytes)
        })
    }

    /// All that the header alone can show to be wrong.
    #[inline]
    fn check(&self, header: Header) -> Result<(), Code> {
        let Header { len, kind, stream, .. } = header;
        let is_on_right_stream = match (kind, self.open_block) {
            (CONTINUATION, open) => open.is_some_and(|open| open.stream == stream),
            (_, Some(_)) | (PUSH_PROMISE, _) => false,
            (DATA | HEADERS | PRIORITY | RST_STREAM, _) => stream != 0,
            (SETTINGS | PING | GOAWAY, _) => stream == 0,
            _ => true,
        };
        let has_right_size = match kind {
            DATA => len > 0 || !header.has(PADDED),
            PRIORITY => len == 5,
            RST_STREAM | WINDOW_UPDATE => len == 4,
            SETTINGS => {
                if header.has(ACK) {
                    len == 0
                } else {
                    len % 6 == 0
                }
            }
            PING => len == 8,
            GOAWAY => len >= 8,
            _ => true,
        };
        match (len <= MAX_PAYLOAD && has_right_size, is_on_right_stream) {
            (true, true) => Ok(()),
            (true, false) => Err(Code::PROTOCOL),
            (false, _) => Err(Code::FRAME_SIZE),
        }
    }

    /// Content goes up as it comes, so a DATA frame needs no buffer.
    #[inline]
    fn data<'i>(&mut self, mut header: Header, input: &mut &'i [u8]) -> Result<Frame<'i>, Code> {
        let before = header.len;
        if input.is_empty() && before > 0 {
            self.current = Some(header);
            return Ok(Frame::Pending);
        }
        if header.has(PADDED) {
            (self.padding, header.len) = (take(input, 1)[0].into(), header.len - 1);
            header.flags &= !PADDED;
            if self.padding > header.len {
                return Err(Code::PROTOCOL);
            }
        }
        let content = take(input, header.len - self.padding);
        header.len -= content.len();
        if header.len == self.padding {
            self.padding -= take(input, self.padding).len();
            header.len = self.padding;
        }
        self.current = (header.len > 0).then_some(header);
        let (counted, ends_stream) =
            ((before - header.len) as u32, header.len == 0 && header.has(END_STREAM));
        Ok(Frame::Data { stream: header.stream, content, counted, ends_stream })
    }
}

#[inline]
fn take<'i>(input: &mut &'i [u8], most: usize) -> &'i [u8] {
    let (taken, rest) = input.split_at(most.min(input.len()));
    *input = rest;
    taken
}

/// Takes a HEADERS or CONTINUATION frame.
#[inline]
fn join<'a>(
    header: Header,
    mut fragment: &'a [u8],
    block: &'a mut Vec<u8>,
    open: &mut Option<OpenBlock>,
    limits: Limits,
) -> Result<Frame<'a>, Code> {
    let OpenBlock { stream, ends_stream, continuations } = match open.take() {
        Some(open) => OpenBlock { continuations: open.continuations + 1, ..open },
        None => {
            let padding = if header.has(PADDED) {
                *fragment.split_off_first().ok_or(Code::FRAME_SIZE)?
            } else {
                0
            };
            let start = if header.has(HAS_PRIORITY) { 5 } else { 0 };
            let end = fragment.len().checked_sub(padding.into()).ok_or(Code::PROTOCOL)?;
            fragment = fragment.get(start..end).ok_or(Code::PROTOCOL)?;
            OpenBlock {
                stream: header.stream,
                ends_stream: header.has(END_STREAM),
                continuations: 0,
            }
        }
    };
    if continuations > limits.continuations || block.len() + fragment.len() > limits.field_bytes {
        return Err(Code::ENHANCE_YOUR_CALM);
    }
    if header.has(END_HEADERS) && continuations == 0 {
        return Ok(Frame::Headers { stream, block: fragment, ends_stream });
    }
    block.extend_from_slice(fragment);
    if header.has(END_HEADERS) {
        return Ok(Frame::Headers { stream, block, ends_stream });
    }
    *open = Some(OpenBlock { stream, ends_stream, continuations });
    Ok(Frame::Nothing)
}

/// Takes any other frame, whose length has been checked.
fn control(header: Header, payload: &[u8]) -> Result<Frame<'_>, Code> {
    let (stream, first) = (header.stream, payload.first_chunk().copied().unwrap_or_default());
    Ok(match header.kind {
        RST_STREAM => Frame::Reset { stream, code: Code(u32::from_be_bytes(first)) },
        SETTINGS if header.has(ACK) => Frame::SettingsAck,
        SETTINGS => Frame::Settings(payload.as_chunks().0),
        PING if !header.has(ACK) => Frame::Ping(payload.first_chunk().copied().unwrap_or_default()),
        GOAWAY => Frame::GoAway { last_stream: read_u31(first) },
        WINDOW_UPDATE if read_u31(first) == 0 => return Err(Code::PROTOCOL),
        WINDOW_UPDATE => Frame::WindowUpdate { stream, increment: read_u31(first) },
        _ => Frame::Nothing,
    })
}
