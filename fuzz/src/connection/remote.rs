//! The peer: it makes segments whose numbers lie near those in use, and checks the worker's.
//!
//! Positions count from each side's SYN, so the first byte of data is at 1.

use tidemark_stack::tcp::Config;
use tidemark_stack::wire::icmp::{Error, Message};
use tidemark_stack::wire::ip::{self, Ecn};
use tidemark_stack::wire::tcp::{Flags, Segment};

use super::app::pattern;
use super::extensions::{Extensions, wide};
use crate::input::Input;
use crate::peer;

pub const LOCAL_PORT: u16 = 80;
pub const REMOTE_PORT: u16 = 5000;
const SYN: u16 = 0x02;
const ACK: u16 = 0x10;

#[derive(Default)]
pub struct Remote {
    pub is_v4: bool,
    /// Whether the worker has dropped frames that waited too long for its port.
    pub has_missed: bool,
    extensions: Extensions,
    isn: u32,
    /// The worker's ISN, once it has sent a SYN.
    their_isn: Option<u32>,
    /// The worker's highest acknowledgment, and the end of what we have sent.
    acknowledged: i64,
    highest_sent: i64,
    /// Our latest acknowledgment, and the end of what the worker has sent.
    ack: i64,
    seen: i64,
    /// The size of the worker's last segment with data.
    stride: i64,
    clock: u32,
    their_clock: u32,
}

/// The fields of one of our segments.
struct Draft {
    seq: i64,
    ack: i64,
    flags: u16,
    window: u16,
    urgent: u16,
    options: Vec<u8>,
    len: usize,
    ecn: Ecn,
}

impl Remote {
    pub fn new(input: &mut Input, tcp: &Config) -> Remote {
        let isn = input.pick(&[0, 0x7fff_f000, 0xffff_f000]);
        Remote {
            is_v4: input.flag(),
            extensions: Extensions::new(tcp),
            isn,
            clock: isn,
            ..Remote::default()
        }
    }

    fn theirs(&self, position: i64) -> u32 {
        self.their_isn.unwrap_or(0).wrapping_add(position as u32)
    }

    /// `anchor`, or a place that is some segments, some bytes or very far from it.
    fn near(&self, input: &mut Input, anchor: i64) -> i64 {
        let byte = input.byte();
        anchor
            + match byte % 8 {
                0..=2 => 0,
                3..=5 => (i64::from(byte >> 3) - 12) * self.stride.max(100),
                6 => (input.short() as i16).into(),
                _ => (input.long() as i32).into(),
            }
    }

    /// Our SYN or SYN-ACK, with any of the options and ECN flags.
    pub fn syn(&mut self, input: &mut Input) -> Vec<u8> {
        let offers = input.byte();
        let mss = input.pick(&[1000u16, 1460, 0, 100, 9000]).to_be_bytes();
        let shift = input.pick(&[0, 7, 14, 255]);
        let all = [vec![2, 4, mss[0], mss[1]], vec![4, 2], vec![3, 3, shift], self.stamps(0)];
        let options = all.iter().enumerate().filter(|(bit, _)| offers >> bit & 1 == 0);
        let ack = if self.their_isn.is_some() && offers & 0x10 == 0 { ACK } else { 0 };
        let draft = Draft {
            seq: 0,
            ack: 1,
            flags: SYN | ack | u16::from(offers >> 5) << 6,
            window: input.pick(&[65535, 3000, 0]),
            urgent: 0,
            options: options.flat_map(|(_, bytes)| bytes.clone()).collect(),
            len: input.pick(&[0, 0, 0, 100]),
            ecn: Ecn::from_bits(input.byte()),
        };
        self.frame(draft)
    }

    /// An ACK of all that the worker has sent, with an open window.
    pub fn honest_ack(&mut self) -> Vec<u8> {
        self.ack = self.seen;
        let (seq, ack, options) = (self.acknowledged.max(1), self.ack, Vec::new());
        self.frame(Draft {
            seq,
            ack,
            flags: ACK | 5 << 6,
            window: 65535,
            urgent: 0,
            options,
            len: 0,
            ecn: Ecn::NotEct,
        })
    }

    /// Any segment. It is a SYN only if `is_open`: before that, a SYN would move the stream's start.
    pub fn segment(&mut self, input: &mut Input, is_open: bool) -> Vec<u8> {
        let anchors = [self.acknowledged, self.highest_sent, self.ack, self.seen];
        let (seq, ack) = (input.pick(&anchors[..2]), input.pick(&anchors[2..]));
        let (seq, ack) = (self.near(input, seq), self.near(input, ack));
        if (self.ack..=self.seen).contains(&ack) {
            self.ack = ack;
        }
        let (bits, marks) = (u16::from(input.byte()), input.byte());
        let flags = if bits < 0xc0 { ACK } else { bits & if is_open { 0x3f } else { 0x3f & !SYN } };
        let draft = Draft {
            seq,
            ack,
            flags: flags | u16::from(marks & 7) << 6,
            window: input.pick(&[65535, 65535, 20000, 1500, 10, 0]),
            urgent: bits * 7,
            options: self.options(input),
            len: input.pick(&[0, 0, 0, 1, 100, 100, 1000, 1460, 9000]),
            ecn: Ecn::from_bits(marks >> 3),
        };
        self.frame(draft)
    }

    fn stamps(&self, lag: u32) -> Vec<u8> {
        [&[8, 10][..], &self.clock.to_be_bytes(), &self.their_clock.wrapping_sub(lag).to_be_bytes()]
            .concat()
    }

    fn options(&mut self, input: &mut Input) -> Vec<u8> {
        let (present, mut options) = (input.byte(), Vec::new());
        if present & 1 != 0 {
            self.clock = self.clock.wrapping_add(input.pick(&[1, 0, u32::MAX, 1 << 30]));
            options.extend([&[1, 1][..], &self.stamps(input.pick(&[0, 1000, 1 << 31]))].concat());
        }
        if present & 2 != 0 {
            let len = input.pick(&[6, 9, 3, 0]);
            options.extend([input.pick(&[172, 174]), len + 2]);
            options.extend((0..len).map(|_| input.byte()));
        }
        if let blocks @ 1.. = present >> 2 & 3 {
            options.extend([5, 2 + 8 * blocks]);
            for _ in 0..blocks {
                let left = self.near(input, self.ack);
                let right = self.near(input, left + self.stride);
                options.extend([left, right].map(|edge| self.theirs(edge).to_be_bytes()).concat());
            }
        }
        if present >> 4 == 0xe {
            let left = self.near(input, self.ack);
            let edges = [left, self.near(input, left + self.stride)];
            options.extend(self.extensions.wide_sack(edges.map(|edge| wide(self.theirs(0), edge))));
        }
        if present >> 4 == 0xf {
            options.extend(input.chunk());
        }
        options
    }

    fn frame(&mut self, draft: Draft) -> Vec<u8> {
        let first = draft.seq + i64::from(draft.flags & SYN != 0);
        // What lies far ahead is out of any window, and must not drag later segments after it.
        if draft.seq < self.acknowledged + (1 << 24) {
            self.highest_sent = self.highest_sent.max(first + draft.len as i64);
        }
        let ack = (draft.flags & ACK != 0).then(|| wide(self.their_isn.unwrap_or(0), draft.ack));
        let (numbers, is_syn) = ((wide(self.isn, draft.seq), ack), draft.flags & SYN != 0);
        let (options, data_offset) =
            self.extensions.wrap(draft.options, numbers, is_syn, draft.len);
        let offset = data_offset << 12;
        let segment = [
            [REMOTE_PORT, LOCAL_PORT].map(u16::to_be_bytes).concat(),
            [self.isn.wrapping_add(draft.seq as u32), self.theirs(draft.ack)]
                .map(u32::to_be_bytes)
                .concat(),
            [offset | draft.flags, draft.window, 0, draft.urgent].map(u16::to_be_bytes).concat(),
            options,
            pattern(first - 1, draft.len),
        ];
        peer::ip_frame(&peer::header(self.is_v4, ip::TCP, draft.ecn), &segment.concat())
    }

    pub fn icmp_error(&self, input: &mut Input) -> Vec<u8> {
        let inbound = peer::header(self.is_v4, ip::TCP, Ecn::NotEct);
        let header =
            ip::Header { source: inbound.destination, destination: inbound.source, ..inbound };
        let seq = self.theirs(self.near(input, self.ack)).to_be_bytes();
        let start = [&LOCAL_PORT.to_be_bytes()[..], &REMOTE_PORT.to_be_bytes(), &seq].concat();
        let mtu = u32::from(input.byte()) * 8;
        let error = input.pick(&[Error::TooBig(mtu), Error::Soft, Error::Hard]);
        peer::icmp_frame(self.is_v4, &Message::Error(error, &peer::packet(&header, &start)))
    }

    /// Checks a segment of the worker's, whose application has queued `written` bytes.
    pub fn hear(&mut self, segment: &Segment, written: i64) {
        let header = &segment.header;
        if header.flags.has(Flags::RST) {
            return;
        }
        self.extensions.hear(segment);
        let start = i64::from(header.seq.wrapping_sub(*self.their_isn.get_or_insert(header.seq)));
        let len = segment.payload.len();
        assert!(start == 0 || !header.flags.has(Flags::SYN), "the ISN changed");
        assert!(start <= self.seen || self.has_missed, "it skipped from {} to {start}", self.seen);
        if len > 0 {
            assert!(start + len as i64 <= written + 1, "it sent more than was written");
            assert!(segment.payload == pattern(start - 1, len), "the data at {start} is wrong");
            self.stride = len as i64;
        }
        if header.flags.has(Flags::FIN) {
            assert_eq!(start + len as i64, written + 1, "the FIN is not at the end");
        }
        self.seen = self.seen.max(start + segment.sequence_len() as i64);
        if header.flags.has(Flags::ACK) {
            let ack = i64::from(header.ack.wrapping_sub(self.isn));
            // Our FIN is not counted in `highest_sent`.
            let allowed = self.acknowledged..=self.highest_sent + 1;
            assert!(allowed.contains(&ack), "its ACK of {ack} is outside {allowed:?}");
            self.acknowledged = ack;
        }
        self.their_clock = segment.options.timestamps.map_or(self.their_clock, |it| it.value);
    }
}
