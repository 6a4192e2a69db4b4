//! The packets of a pcap or pcapng file. Each length is checked before memory is taken for it.

use std::ops::Range;

use super::Refusal;
use super::input::{FILTER_ADVICE, Input};

const LARGEST_RECORD: usize = 16 << 20;
const MOST_RECORDS: u64 = 100_000_000;
const MOST_INTERFACES: usize = 65_536;
const NANOS_PER_SECOND: u128 = 1_000_000_000;

const PCAP_MICROS: u32 = 0xa1b2_c3d4;
const PCAP_NANOS: u32 = 0xa1b2_3c4d;

/// The type of a section header block, which reads the same in both byte orders.
const SECTION: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;
const IF_TSRESOL: u16 = 9;
const IF_TSOFFSET: u16 = 14;

/// One captured packet.
pub struct Packet<'a> {
    /// Counted from 1, as Wireshark does.
    pub number: u64,
    /// Nanoseconds since 1970. A simple packet block has no time.
    pub time: Option<i64>,
    pub link_type: u16,
    pub bytes: &'a [u8],
    /// How many more bytes the packet had on the wire.
    pub cut_len: usize,
}

#[derive(Clone, Copy)]
enum ByteOrder {
    Little,
    Big,
}

impl ByteOrder {
    /// The order in which `bytes` spell `magic`.
    fn of(bytes: [u8; 4], magic: u32) -> Option<ByteOrder> {
        [ByteOrder::Little, ByteOrder::Big].into_iter().find(|it| it.u32(&bytes, 0) == Some(magic))
    }

    /// The `N` bytes at `at`, most significant first.
    fn field<const N: usize>(self, bytes: &[u8], at: usize) -> Option<[u8; N]> {
        let mut field = *bytes.get(at..)?.first_chunk()?;
        if matches!(self, ByteOrder::Little) {
            field.reverse();
        }
        Some(field)
    }

    fn u16(self, bytes: &[u8], at: usize) -> Option<u16> {
        self.field(bytes, at).map(u16::from_be_bytes)
    }

    fn u32(self, bytes: &[u8], at: usize) -> Option<u32> {
        self.field(bytes, at).map(u32::from_be_bytes)
    }
}

#[derive(Clone, Copy)]
struct Interface {
    link_type: u16,
    /// 0 where there is no limit.
    snap_len: u32,
    ticks_per_second: u128,
    offset_seconds: i64,
}

impl Interface {
    /// Reads the body of an interface description block.
    fn parse(order: ByteOrder, body: &[u8]) -> Option<Interface> {
        let mut interface = Interface {
            link_type: order.u16(body, 0)?,
            snap_len: order.u32(body, 4)?,
            ticks_per_second: 1_000_000,
            offset_seconds: 0,
        };
        let mut at = 8;
        while let Some(code @ 1..) = order.u16(body, at) {
            let len = usize::from(order.u16(body, at + 2)?);
            let value = body.get(at + 4..at + 4 + len)?;
            match (code, value) {
                (IF_TSRESOL, &[resolution]) => {
                    let base: u128 = if resolution & 0x80 == 0 { 10 } else { 2 };
                    interface.ticks_per_second = base.saturating_pow((resolution & 0x7f).into());
                }
                (IF_TSOFFSET, _) => {
                    interface.offset_seconds = i64::from_be_bytes(order.field(value, 0)?);
                }
                _ => {}
            }
            at += 4 + len.next_multiple_of(4);
        }
        Some(interface)
    }

    fn nanos(&self, ticks: u64) -> Option<i64> {
        let nanos = u128::from(ticks) * NANOS_PER_SECOND / self.ticks_per_second;
        let offset = self.offset_seconds.checked_mul(NANOS_PER_SECOND as i64)?;
        i64::try_from(nanos).ok()?.checked_add(offset)
    }
}

/// What a record says of its packet.
struct Record {
    interface: Interface,
    ticks: Option<u64>,
    /// Where the packet lies in [`Capture::body`].
    range: Range<usize>,
    wire_len: u32,
}

enum Format {
    Pcap(Interface),
    /// With the interfaces of the current section.
    Pcapng(Vec<Interface>),
}

/// A capture file, read one packet at a time.
pub struct Capture<'a> {
    input: Input<'a>,
    format: Format,
    order: ByteOrder,
    /// The latest record, without its framing.
    body: Vec<u8>,
    records: u64,
    packets: u64,
}

impl<'a> Capture<'a> {
    /// Reads the file's header.
    pub fn open(mut input: Input<'a>) -> Result<Capture<'a>, Refusal> {
        if !input.begin_record()? {
            return Err("the file is empty; give a pcap or pcapng file".to_owned());
        }
        let magic = input.array()?;
        let (format, order) = (Format::Pcapng(Vec::new()), ByteOrder::Little);
        let mut capture =
            Capture { input, format, order, body: Vec::new(), records: 0, packets: 0 };
        match magic {
            SECTION => capture.read_section_header()?,
            _ => capture.read_pcap_header(magic)?,
        }
        Ok(capture)
    }

    /// How many packets have been read.
    pub fn packets_read(&self) -> u64 {
        self.packets
    }

    /// The next packet, or `None` at the end of the file.
    pub fn next_packet(&mut self) -> Result<Option<Packet<'_>>, Refusal> {
        while self.input.begin_record()? {
            self.records += 1;
            if self.records > MOST_RECORDS {
                let place = self.input.place();
                return Err(format!(
                    "{place} passes the limit of {MOST_RECORDS} records; {FILTER_ADVICE}"
                ));
            }
            let record = match self.format {
                Format::Pcap(interface) => Some(self.read_pcap_record(interface)?),
                Format::Pcapng(_) => self.read_block()?,
            };
            let Some(Record { interface, ticks, range, wire_len }) = record else { continue };
            self.packets += 1;
            return Ok(Some(Packet {
                number: self.packets,
                time: ticks.and_then(|ticks| interface.nanos(ticks)),
                link_type: interface.link_type,
                cut_len: (wire_len as usize).saturating_sub(range.len()),
                bytes: &self.body[range],
            }));
        }
        Ok(None)
    }

    fn read_u32(&mut self) -> Result<u32, Refusal> {
        Ok(self.order.u32(&self.input.array::<4>()?, 0).expect("four bytes were read"))
    }

    fn read_body(&mut self, len: usize) -> Result<(), Refusal> {
        if len > LARGEST_RECORD {
            let most = LARGEST_RECORD >> 20;
            let fault = format!("claims {len} bytes, over the limit of {most} MiB");
            return Err(self.input.damaged(&fault));
        }
        self.body.resize(len, 0);
        self.input.read(&mut self.body)
    }

    fn read_pcap_header(&mut self, magic: [u8; 4]) -> Result<(), Refusal> {
        let kinds = [(PCAP_MICROS, 1_000_000), (PCAP_NANOS, NANOS_PER_SECOND)];
        let kind = kinds.iter().find_map(|&(it, ticks)| Some((ByteOrder::of(magic, it)?, ticks)));
        let Some((order, ticks_per_second)) = kind else {
            return Err("byte 0 starts neither a pcap nor a pcapng file; give one, plain or \
                        gzipped, such as tcpdump -w writes"
                .to_owned());
        };
        self.order = order;
        let _version_and_time_zone = self.input.array::<12>()?;
        let snap_len = self.read_u32()?;
        // The upper bits tell of a frame check sequence, which the IP length leaves out anyway.
        let link_type = self.read_u32()? as u16;
        self.format =
            Format::Pcap(Interface { link_type, snap_len, ticks_per_second, offset_seconds: 0 });
        Ok(())
    }

    fn read_pcap_record(&mut self, interface: Interface) -> Result<Record, Refusal> {
        let (seconds, fraction) = (u64::from(self.read_u32()?), u64::from(self.read_u32()?));
        let (len, wire_len) = (self.read_u32()? as usize, self.read_u32()?);
        if len == 0 && wire_len == 0 {
            return Err(self.input.damaged("holds a packet of no length"));
        }
        self.read_body(len)?;
        let ticks = seconds * interface.ticks_per_second as u64 + fraction;
        Ok(Record { interface, ticks: Some(ticks), range: 0..len, wire_len })
    }

    /// Reads a section header block from just after its type.
    fn read_section_header(&mut self) -> Result<(), Refusal> {
        let (len, magic) = (self.input.array::<4>()?, self.input.array()?);
        self.order = ByteOrder::of(magic, BYTE_ORDER_MAGIC)
            .ok_or_else(|| self.input.damaged("starts a pcapng section with no byte order"))?;
        self.read_rest_of_block(self.order.u32(&len, 0).expect("four bytes were read"), 12)?;
        if self.order.u16(&self.body, 0) != Some(1) {
            return Err(self.input.damaged("starts a section that is not of pcapng version 1"));
        }
        self.format = Format::Pcapng(Vec::new());
        Ok(())
    }

    /// Reads the body and the trailer of a block of `len` bytes, of which `already_read` are read.
    fn read_rest_of_block(&mut self, len: u32, already_read: u32) -> Result<(), Refusal> {
        let body_len = len.checked_sub(already_read + 4).filter(|len| len % 4 == 0);
        let impossible = || self.input.damaged(&format!("has the impossible length {len}"));
        self.read_body(body_len.ok_or_else(impossible)? as usize)?;
        if self.read_u32()? != len {
            return Err(self.input.damaged("ends with another length than it starts with"));
        }
        Ok(())
    }

    /// Reads one pcapng block, which may hold no packet.
    fn read_block(&mut self) -> Result<Option<Record>, Refusal> {
        let kind = self.read_u32()?;
        if kind.to_be_bytes() == SECTION {
            return self.read_section_header().map(|()| None);
        }
        let len = self.read_u32()?;
        self.read_rest_of_block(len, 8)?;
        let Capture { input, format: Format::Pcapng(interfaces), order, body, .. } = self else {
            unreachable!("only pcapng has blocks");
        };
        match kind {
            INTERFACE if interfaces.len() == MOST_INTERFACES => {
                Err(input.damaged(&format!("passes the limit of {MOST_INTERFACES} interfaces")))
            }
            INTERFACE => {
                let fault = || input.damaged("is too short for the interface that it describes");
                interfaces.push(Interface::parse(*order, body).ok_or_else(fault)?);
                Ok(None)
            }
            OBSOLETE_PACKET | SIMPLE_PACKET | ENHANCED_PACKET => {
                let fault = "is too short for its packet, or names an unknown interface";
                let record = parse_packet_block(kind, *order, body, interfaces);
                record.map(Some).ok_or_else(|| input.damaged(fault))
            }
            _ => Ok(None),
        }
    }
}

fn parse_packet_block(
    kind: u32,
    order: ByteOrder,
    body: &[u8],
    interfaces: &[Interface],
) -> Option<Record> {
    let field = |at| order.u32(body, at);
    let record = if kind == SIMPLE_PACKET {
        let (interface, wire_len) = (*interfaces.first()?, field(0)?);
        let len = if interface.snap_len == 0 { wire_len } else { wire_len.min(interface.snap_len) };
        Record { interface, ticks: None, range: 4..4 + len as usize, wire_len }
    } else {
        let index = if kind == OBSOLETE_PACKET { order.u16(body, 0)?.into() } else { field(0)? };
        Record {
            interface: *interfaces.get(index as usize)?,
            ticks: Some(u64::from(field(4)?) << 32 | u64::from(field(8)?)),
            range: 20..20 + field(12)? as usize,
            wire_len: field(16)?,
        }
    };
    (record.range.end <= body.len()).then_some(record)
}
