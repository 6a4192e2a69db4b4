//! The lines that begin with `<` or `>`.

use tidemark_stack::wire::ip::Ecn;
use tidemark_stack::wire::tcp::Flags;

use super::Family;
use super::cursor::{Cursor, is_word};
use crate::script::icmp::{self, Icmp};
use crate::script::options::{self, EdoLength, Opt};
use crate::script::report::Result;
use crate::script::segment::{FLAG_LETTERS, Segment};

/// Fast Open had this ExID before it had a kind of its own (RFC 7413 §9).
const FAST_OPEN_EXID: [u8; 2] = [0xf9, 0x89];

pub enum Packet {
    Inject(Line),
    Expect(Line),
    Icmp(Icmp),
    /// `> nothing`: no segment has been sent that no line expected.
    Silence,
}

/// A TCP segment as a script gives it.
pub struct Line {
    pub ip: Envelope,
    /// The source port and the destination port.
    pub ports: Option<(u16, u16)>,
    pub segment: Segment,
    /// Whether `...` stands for its sequence number.
    pub has_any_seq: bool,
}

/// What stands in brackets before the flags: the layers around TCP.
#[derive(Default)]
pub struct Envelope {
    pub ecn: Option<Ecn>,
    /// `ect01`.
    pub either_ect: bool,
    pub dscp: Option<u8>,
    pub hop_limit: Option<u8>,
    pub flow_label: Option<u32>,
    pub oddities: Oddities,
}

/// What only an injected frame may have.
#[derive(Default, PartialEq)]
pub struct Oddities {
    pub ip_options: Vec<u8>,
    /// Each extension header's type, and what follows its first two bytes.
    pub extensions: Vec<(u8, Vec<u8>)>,
    /// Bytes between the IP packet's end and the frame's.
    pub padding: u8,
    pub bad_checksum: bool,
}

pub fn parse(text: &mut Cursor, family: Family) -> Result<Packet> {
    let start = text.clone();
    let is_inbound = text.advance(1) == "<";
    if !is_inbound && text.eat("nothing") {
        return Ok(Packet::Silence);
    }
    // Older scripts put an ICMP error's quotation first.
    let early_quote = text.clone().bracketed(("[", "]"), range).is_ok().then(|| quote(text));
    let early_quote = early_quote.transpose()?.flatten();
    let ip = envelope(text, family)?;
    for other in ["udp", "ipv4", "ipv6", "gre", "mpls", "psp", "sctp", "udplite"] {
        if text.eat(other) {
            return start.unsupported(format!("`{other}` packets: only TCP and ICMP are spoken"));
        }
    }
    if text.eat("icmp") {
        return match is_inbound {
            true => icmp(text, family, early_quote).map(Packet::Icmp),
            false => start.unsupported("an expected ICMP message"),
        };
    }
    let has_ports = text.sees(|c| c.is_ascii_digit()) && !text.rest()[1..].starts_with('.');
    let ports = has_ports.then(|| ports(text)).transpose()?;
    let (segment, has_any_seq) = segment(text)?;
    if !is_inbound {
        return match ip.oddities == Oddities::default() {
            true => Ok(Packet::Expect(Line { ip, ports, segment, has_any_seq })),
            false => start.invalid("ipopt, exthdr, pad and badsum are for injected segments"),
        };
    }
    match segment.options.as_deref().map(|list| options::encode(list, segment.len)) {
        _ if segment.window.is_none() => start.invalid("an injected segment needs `win`"),
        _ if has_any_seq => start.invalid("`...` as a sequence number is for expected segments"),
        _ if ip.either_ect => start.invalid("`ect01` is for expected segments"),
        None => start.invalid("`<...>` is for expected segments"),
        Some(Err(why)) => start.invalid(why),
        Some(Ok(_)) => Ok(Packet::Inject(Line { ip, ports, segment, has_any_seq })),
    }
}

fn ports(text: &mut Cursor) -> Result<(u16, u16)> {
    let source = text.number("a port")?;
    text.expect(">")?;
    Ok((source, text.number("a port")?))
}

fn envelope(text: &mut Cursor, family: Family) -> Result<Envelope> {
    let mut ip = Envelope::default();
    for brackets in [("[", "]"), ("(", ")")] {
        if text.rest().starts_with(brackets.0) {
            text.list(brackets, |text| envelope_item(text, family, &mut ip))?;
        }
    }
    Ok(ip)
}

fn envelope_item(text: &mut Cursor, family: Family, ip: &mut Envelope) -> Result<()> {
    let start = text.clone();
    match (text.word("a field of the IP header")?, family) {
        ("noecn", _) => ip.ecn = Some(Ecn::NotEct),
        ("ect0", _) => ip.ecn = Some(Ecn::Ect0),
        ("ect1", _) => ip.ecn = Some(Ecn::Ect1),
        ("ce", _) => ip.ecn = Some(Ecn::Ce),
        ("ect01", _) => ip.either_ect = true,
        ("tos", _) => {
            let tos: u8 = text.number("the TOS byte")?;
            (ip.dscp, ip.ecn) = (Some(tos >> 2), Some(Ecn::from_bits(tos)));
        }
        ("ttl" | "hlim", _) => ip.hop_limit = Some(text.number("the TTL")?),
        ("pad", _) => ip.oddities.padding = text.number("the padding")?,
        ("badsum", _) => ip.oddities.bad_checksum = true,
        ("flowlabel", Family::V6) => {
            ip.flow_label = Some(text.number::<u32>("a label")? & 0xf_ffff)
        }
        ("ipopt", Family::V4) => {
            ip.oddities.ip_options = text.hex()?;
            if !matches!(ip.oddities.ip_options.len(), len @ ..=40 if len % 4 == 0) {
                return start.invalid("IPv4 options take a multiple of 4 bytes, up to 40");
            }
        }
        ("exthdr", Family::V6) => {
            let (kind, body) = (text.number("a header's type")?, text.hex()?);
            if body.len() % 8 != 6 || body.len() > 2046 {
                return start.invalid("after its first two bytes, a header has 6, 14, 22... more");
            }
            ip.oddities.extensions.push((kind, body));
        }
        (word @ ("flowlabel" | "ipopt" | "exthdr"), _) => {
            return start.unsupported(format!("`{word}` in this IP version; see --ip_version"));
        }
        _ => return start.expected("a field of the IP header, such as ect0"),
    }
    Ok(())
}

/// The segment, and whether any sequence number will do.
fn segment(text: &mut Cursor) -> Result<(Segment, bool)> {
    let flags = flags(text)?;
    let has_any_seq = text.eat("...");
    let (seq, len) = match has_any_seq {
        true => (0, text.sees(|c| c == '(').then(|| length(text)).transpose()?.unwrap_or(0)),
        false => range(text)?,
    };
    let ack = text.number_after("ack")?.unwrap_or(0);
    let window = text.number_after("win")?;
    let urgent = text.number_after("urg")?.unwrap_or(0);
    Ok((Segment { flags, seq, len, ack, window, urgent, options: option_list(text)? }, has_any_seq))
}

/// Letters, then `.` for ACK. A digit for ACE may stand on either side of the dot.
fn flags(text: &mut Cursor) -> Result<Flags> {
    let start = text.clone();
    if text.eat("-") {
        return Ok(Flags::NONE);
    }
    let rest = text.rest();
    let mut after = rest.trim_start_matches(|c: char| c.is_ascii_uppercase() || c == '.');
    // A digit that a colon follows is a sequence number.
    if let Some(next) = after.strip_prefix(|c: char| c.is_ascii_digit())
        && next.starts_with(|c: char| c == '.' || c.is_whitespace())
    {
        after = next.strip_prefix('.').unwrap_or(next);
    }
    let letters = text.advance(rest.len() - after.len());
    let flags = letters.chars().try_fold(Flags::NONE, |flags, letter| match letter.to_digit(8) {
        Some(ace) => (flags.ace() == 0).then(|| flags | Flags::from_ace(ace as u8)),
        None => FLAG_LETTERS.iter().find(|it| it.0 == letter).map(|it| flags | it.1),
    });
    match flags {
        Some(flags) if !letters.is_empty() => Ok(flags),
        _ => start.expected("flags, such as S, P. or .5"),
    }
}

/// `FIRST:END(LENGTH)`.
fn range(text: &mut Cursor) -> Result<(u32, u16)> {
    let start = text.clone();
    let (first, end) = block(text)?;
    let len = length(text)?;
    match first.wrapping_add(len.into()) == end {
        true => Ok((first, len)),
        false => start.invalid(format!("{first}:{end} does not span {len} bytes")),
    }
}

fn length(text: &mut Cursor) -> Result<u16> {
    text.bracketed(("(", ")"), |text| text.number("a length"))
}

fn block(text: &mut Cursor) -> Result<(u32, u32)> {
    let first = text.number("a sequence number")?;
    text.expect(":")?;
    Ok((first, text.number("a sequence number")?))
}

/// `None` stands for `<...>`: any options.
fn option_list(text: &mut Cursor) -> Result<Option<Vec<Opt>>> {
    let mut options = Vec::new();
    if !text.eat("<") {
        return Ok(Some(options));
    }
    if text.eat("...") {
        return text.expect(">").map(|()| None);
    }
    while !text.eat(">") {
        if text.eat("|") {
            options.push(Opt::DataOffset);
        } else if options.is_empty() || text.eat(",") || options.ends_with(&[Opt::DataOffset]) {
            options.push(option(text)?);
        } else {
            return text.expected("`,` or `>`");
        }
    }
    Ok(Some(options))
}

fn option(text: &mut Cursor) -> Result<Opt> {
    let start = text.clone();
    Ok(match text.word("a TCP option")? {
        "nop" => Opt::Nop,
        "eol" => Opt::Eol,
        "mss" => Opt::Mss(text.number("the MSS")?),
        "wscale" => Opt::WindowScale(text.number("the shift")?),
        "sackOK" => Opt::SackPermitted,
        "sack" => {
            let mut blocks = vec![block(text)?];
            while text.sees(|c| c.is_ascii_digit()) {
                blocks.push(block(text)?);
            }
            Opt::Sack(blocks)
        }
        "TS" => match (text.number_after("val")?, text.number_after("ecr")?) {
            (Some(value), Some(echo)) => Opt::Timestamps { value, echo },
            _ => return start.expected("TS val N ecr N"),
        },
        "ECN" => accecn(text)?,
        "extended" => Opt::LengthWord,
        "edoOK" => Opt::EdoSupported,
        "edo" => Opt::Edo {
            words: text.number_after("hdr")?,
            segment: match text.eat("seg") {
                false => EdoLength::Absent,
                true if text.sees(is_word) => EdoLength::Given(text.number("a length")?),
                true => EdoLength::True,
            },
        },
        name @ ("exp" | "exp254") => {
            let id: u16 = text.number("an ExID")?;
            let kind = if name == "exp" { 253 } else { 254 };
            Opt::Other(kind, [&id.to_be_bytes()[..], &text.hex()?].concat())
        }
        "opt" => Opt::Other(text.number("an option's kind")?, text.hex()?),
        "raw" => Opt::Raw(text.hex()?),
        "FO" => Opt::FastOpen(text.hex()?),
        "FOEXP" => Opt::Other(254, [&FAST_OPEN_EXID[..], &text.hex()?].concat()),
        "md5" => return start.unsupported("the MD5 signature option"),
        other => return start.unsupported(format!("the TCP option `{other}`")),
    })
}

fn accecn(text: &mut Cursor) -> Result<Opt> {
    let order = usize::from(text.rest().starts_with("e1b"));
    let mut fields = Vec::new();
    for name in options::ACCECN_FIELDS[order] {
        match text.number_after(name)? {
            Some(0x100_0000..) => return text.invalid(format!("{name} has only 24 bits")),
            Some(count) => fields.push(count),
            None => break,
        }
    }
    Ok(Opt::AccEcn { order, fields })
}

fn icmp(text: &mut Cursor, family: Family, early_quote: Option<(u32, u16)>) -> Result<Icmp> {
    let start = text.clone();
    let kind = text.word("an ICMP type")?;
    let has_code = text.sees(|c| c.is_ascii_alphabetic()) && !text.clone().eat("mtu");
    let code = has_code.then(|| text.take_while(is_word));
    let errno = match code {
        Some("port_unreachable") => Some("ECONNREFUSED"),
        Some("net_unreachable" | "no_route") => Some("ENETUNREACH"),
        _ => None,
    };
    let Some((kind, code)) = icmp::numbers(family, kind, code) else {
        let name = [kind, code.unwrap_or_default()].join(" ");
        return start.unsupported(format!("the ICMP message `{}` in this IP version", name.trim()));
    };
    let mtu = text.number_after("mtu")?.unwrap_or(0);
    let (seq, len) = quote(text)?.or(early_quote).unwrap_or_default();
    Ok(Icmp { kind, code, mtu, seq, len, errno })
}

fn quote(text: &mut Cursor) -> Result<Option<(u32, u16)>> {
    let read = |text: &mut Cursor| match text.sees(|c| c.is_ascii_alphabetic()) {
        true => text.unsupported("an ICMP error about anything but TCP"),
        false => range(text),
    };
    text.sees(|c| c == '[').then(|| text.bracketed(("[", "]"), read)).transpose()
}
