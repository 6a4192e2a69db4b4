//! TCP options in their order, with their padding. They are encoded and decoded here, apart from
//! the stack's own code, so that a mistake there is not repeated by what checks it.

use std::fmt;

use tidemark_stack::wire::tcp::{HEADER_LEN, OPTION_SPACE};

const ACCECN_KINDS: [u8; 2] = [172, 174];
/// The counters of each kind of AccECN option, in order (RFC 9768 §3.2.3).
pub(super) const ACCECN_FIELDS: [[&str; 3]; 2] = [["e0b", "ceb", "e1b"], ["e1b", "ceb", "e0b"]];
const EXPERIMENT: u8 = 253;
const FAST_OPEN: u8 = 34;
const EDO: [u8; 2] = [0x0e, 0xd0];

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Opt {
    Eol,
    Nop,
    Mss(u16),
    WindowScale(u8),
    SackPermitted,
    Sack(Vec<(u32, u32)>),
    Timestamps {
        value: u32,
        echo: u32,
    },
    /// `order` is an index into [`ACCECN_FIELDS`].
    AccEcn {
        order: usize,
        fields: Vec<u32>,
    },
    /// A cookie, or with no bytes a request for one.
    FastOpen(Vec<u8>),
    EdoSupported,
    /// `words` is Header_Length, where it is stated rather than worked out.
    Edo {
        words: Option<u16>,
        segment: EdoLength,
    },
    /// No option, but the place where Data Offset ends when EDO extends the header.
    DataOffset,
    /// No option, but the word that leads Extended Options and gives their length. Data Offset is zero.
    LengthWord,
    /// A kind, and what follows its length.
    Other(u8, Vec<u8>),
    /// Bytes that need not be an option at all.
    Raw(Vec<u8>),
}

/// EDO's Segment_Length.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum EdoLength {
    Absent,
    /// That of the segment.
    True,
    Given(u16),
}

impl Opt {
    /// Appends it to a header that will be `header_len` bytes long, before `payload` bytes of data.
    fn write(&self, out: &mut Vec<u8>, header_len: usize, payload: u16) {
        let words = |words: &[u32]| words.iter().flat_map(|word| word.to_be_bytes()).collect();
        let (kind, body): (u8, Vec<u8>) = match self {
            Opt::Eol => return out.push(0),
            Opt::Nop => return out.push(1),
            Opt::Raw(bytes) => return out.extend(bytes),
            Opt::DataOffset => return,
            Opt::LengthWord => {
                return out.extend([(header_len.saturating_sub(HEADER_LEN) / 4) as u8, 0, 0, 0]);
            }
            Opt::Mss(mss) => (2, mss.to_be_bytes().into()),
            Opt::WindowScale(shift) => (3, vec![*shift]),
            Opt::SackPermitted => (4, Vec::new()),
            Opt::Sack(blocks) => (5, blocks.iter().flat_map(|(a, b)| words(&[*a, *b])).collect()),
            Opt::Timestamps { value, echo } => (8, words(&[*value, *echo])),
            Opt::AccEcn { order, fields } => {
                let bytes = fields.iter().flat_map(|field| field.to_be_bytes().into_iter().skip(1));
                (ACCECN_KINDS[*order], bytes.collect())
            }
            Opt::FastOpen(cookie) => (FAST_OPEN, cookie.clone()),
            Opt::EdoSupported => (EXPERIMENT, EDO.into()),
            Opt::Edo { words, segment } => {
                let mut body =
                    [EDO, words.unwrap_or((header_len / 4) as u16).to_be_bytes()].concat();
                match segment {
                    EdoLength::Absent => {}
                    EdoLength::True => {
                        body.extend(payload.wrapping_add(header_len as u16).to_be_bytes())
                    }
                    EdoLength::Given(len) => body.extend(len.to_be_bytes()),
                }
                (EXPERIMENT, body)
            }
            Opt::Other(kind, body) => (*kind, body.clone()),
        };
        out.extend([kind, (body.len() + 2) as u8]);
        out.extend(body);
    }

    fn read(kind: u8, body: &[u8]) -> Opt {
        let number = |bytes: &[u8]| bytes.iter().fold(0, |all, byte| all << 8 | u32::from(*byte));
        let short = |at: usize| number(&body[at..at + 2]) as u16;
        let pair = |bytes: &[u8]| (number(&bytes[..4]), number(&bytes[4..]));
        match (kind, body.len()) {
            (2, 2) => Opt::Mss(short(0)),
            (3, 1) => Opt::WindowScale(body[0]),
            (4, 0) => Opt::SackPermitted,
            (5, len @ 8..) if len % 8 == 0 => Opt::Sack(body.chunks(8).map(pair).collect()),
            (8, 8) => Opt::Timestamps { value: pair(body).0, echo: pair(body).1 },
            (172 | 174, 0 | 3 | 6 | 9) => Opt::AccEcn {
                order: usize::from(kind == ACCECN_KINDS[1]),
                fields: body.chunks(3).map(number).collect(),
            },
            (FAST_OPEN, _) => Opt::FastOpen(body.to_vec()),
            (EXPERIMENT, 2) if body == EDO => Opt::EdoSupported,
            (EXPERIMENT, len @ (4 | 6)) if body.starts_with(&EDO) => Opt::Edo {
                words: Some(short(2)),
                segment: if len == 6 { EdoLength::Given(short(4)) } else { EdoLength::Absent },
            },
            _ => Opt::Other(kind, body.to_vec()),
        }
    }
}

/// The bytes of `options`, padded with zeros, and the Data Offset that goes with them.
pub(super) fn encode(options: &[Opt], payload: u16) -> Result<(Vec<u8>, u16), String> {
    let write = |options: &[Opt], header_len| {
        let mut bytes = Vec::new();
        options.iter().for_each(|option| option.write(&mut bytes, header_len, payload));
        bytes
    };
    let len = write(options, 0).len().next_multiple_of(4);
    let boundary = options.iter().position(|option| *option == Opt::DataOffset);
    let covered = boundary.map_or(len, |at| write(&options[..at], 0).len());
    let is_too_long = |option: &Opt| {
        !matches!(option, Opt::Raw(_)) && write(std::slice::from_ref(option), 0).len() > 255
    };
    let is_extended = options.first() == Some(&Opt::LengthWord);
    if !is_extended && (covered > OPTION_SPACE || covered % 4 != 0) {
        return Err(format!(
            "Data Offset cannot cover {covered} bytes of options: it takes whole words, up to 40 bytes"
        ));
    }
    if options.iter().any(is_too_long) {
        return Err("an option cannot be longer than 255 bytes".into());
    }
    let mut bytes = write(options, HEADER_LEN + len);
    bytes.resize(len, 0);
    Ok((bytes, if is_extended { 0 } else { (HEADER_LEN + covered) as u16 / 4 }))
}

/// The options of a whole segment, and its data. `None` if they are malformed.
pub(super) fn decode(segment: &[u8]) -> Option<(Vec<Opt>, &[u8])> {
    let mut end = usize::from(segment.get(12)? >> 4) * 4;
    if end == 0 {
        end = HEADER_LEN + usize::from(*segment.get(HEADER_LEN)?) * 4;
        let options = decode_area(segment.get(HEADER_LEN + 4..end)?)?;
        return Some(([vec![Opt::LengthWord], options].concat(), &segment[end..]));
    }
    let mut options = decode_area(segment.get(HEADER_LEN..end)?)?;
    if let Some(&Opt::Edo { words: Some(words), segment: stated }) =
        options.iter().find(|option| matches!(option, Opt::Edo { .. }))
    {
        if matches!(stated, EdoLength::Given(len) if usize::from(len) != segment.len()) {
            return None;
        }
        let extension = segment.get(end..usize::from(words) * 4)?;
        options.extend((!extension.is_empty()).then_some(Opt::DataOffset));
        options.extend(decode_area(extension)?);
        end += extension.len();
    }
    Some((options, &segment[end..]))
}

fn decode_area(mut bytes: &[u8]) -> Option<Vec<Opt>> {
    let mut options = Vec::new();
    while let [kind, ..] = *bytes {
        let len = if kind < 2 { 1 } else { usize::from(*bytes.get(1)?) };
        options.push(match kind {
            0 => Opt::Eol,
            1 => Opt::Nop,
            _ => Opt::read(kind, bytes.get(2..len)?),
        });
        bytes = &bytes[len..];
    }
    Some(options)
}

impl fmt::Display for Opt {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        match self {
            Opt::Eol => out.write_str("eol"),
            Opt::Nop => out.write_str("nop"),
            Opt::Mss(mss) => write!(out, "mss {mss}"),
            Opt::WindowScale(shift) => write!(out, "wscale {shift}"),
            Opt::SackPermitted => out.write_str("sackOK"),
            Opt::Sack(blocks) => {
                out.write_str("sack")?;
                blocks.iter().try_for_each(|(left, right)| write!(out, " {left}:{right}"))
            }
            Opt::Timestamps { value, echo } => write!(out, "TS val {value} ecr {echo}"),
            Opt::AccEcn { order, fields } => {
                out.write_str("ECN")?;
                let mut named = ACCECN_FIELDS[*order].iter().zip(fields);
                named.try_for_each(|(name, count)| write!(out, " {name} {count}"))
            }
            Opt::FastOpen(cookie) => out.write_str(format!("FO {}", hex(cookie)).trim_end()),
            Opt::EdoSupported => out.write_str("edoOK"),
            Opt::Edo { words, segment } => {
                write!(
                    out,
                    "edo{}",
                    words.map(|words| format!(" hdr {words}")).unwrap_or_default()
                )?;
                match segment {
                    EdoLength::Absent => Ok(()),
                    EdoLength::True => out.write_str(" seg"),
                    EdoLength::Given(len) => write!(out, " seg {len}"),
                }
            }
            Opt::DataOffset => out.write_str("|"),
            Opt::LengthWord => out.write_str("extended"),
            Opt::Other(kind, body) => write!(out, "opt {kind} {}", hex(body)),
            Opt::Raw(bytes) => write!(out, "raw {}", hex(bytes)),
        }
    }
}

/// Options as a script lists them.
pub(super) struct Listed<'a>(pub &'a [Opt]);

impl fmt::Display for Listed<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let options: Vec<_> = self.0.iter().map(Opt::to_string).collect();
        write!(out, "<{}>", options.join(",").replace(",|,", " | "))
    }
}
