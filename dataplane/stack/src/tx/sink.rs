//! One connection's link: its segments, built in place with their IP and Ethernet headers.

use tidemark_tcp::{Aggregation, Blocked, Config, Link};
use tidemark_wire::checksum::Sum;
use tidemark_wire::envelope::{Envelope, Form, Marking, ROOM};
use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{CHECKSUM_OFFSET, Header, SEQ_OFFSET, Writer, Written};

use crate::link::interface::Interface;
use crate::link::neighbours::Neighbours;
use crate::rx::arrival::Arrival;
use crate::table::index::Key;
use crate::tx::egress::{Egress, Urgency};
use crate::{Device, Instant, Layout, Mac, Offload};

#[inline(always)]
fn headers(buffer: &mut [u8]) -> &mut [u8; ROOM] {
    buffer.first_chunk_mut().expect("a buffer holds at least the least MTU")
}

#[inline(always)]
fn marking(config: &Config, ecn: Ecn) -> Marking {
    Marking { ecn, dscp: config.dscp, hop_limit: config.hop_limit }
}

#[inline(always)]
fn layout(form: Form, written: &Written) -> Layout {
    Layout {
        link_len: form.link_len() as u8,
        ip_len: form.ip_len() as u8,
        tcp_len: written.header_len as u16,
    }
}

/// The link of one connection.
pub(crate) struct SegmentSink<'a, D: Device> {
    egress: &'a mut Egress<D>,
    interface: &'a Interface,
    config: &'a Config,
    key: &'a Key,
    next_hop: &'a Mac,
    now: Instant,
    urgency: Urgency,
    framing: Framing,
}

/// What is known of the headers around a connection's segments.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Framing {
    /// They are IPv4's, with no VLAN tag. Code that knows this has every offset as a constant.
    Plain,
    Any,
}

impl<'a, D: Device> SegmentSink<'a, D> {
    #[inline(always)]
    pub fn new(
        egress: &'a mut Egress<D>,
        (interface, framing): (&'a Interface, Framing),
        (key, next_hop): (&'a Key, &'a Mac),
        config: &'a Config,
        now: Instant,
        urgency: Urgency,
    ) -> SegmentSink<'a, D> {
        SegmentSink { egress, interface, config, key, next_hop, now, urgency, framing }
    }

    #[inline(always)]
    fn envelope(&self) -> (&'a Envelope, Form) {
        if self.framing == Framing::Plain {
            return (&self.interface.ipv4().envelope, Form::PLAIN);
        }
        let envelope = &self.interface.family(self.key.remote).envelope;
        (envelope, envelope.form())
    }

    /// The link for an answer that no connection will remember. Until the next hop is known, answers
    /// go back the way that the segment came.
    pub fn answering(
        egress: &'a mut Egress<D>,
        (interface, neighbours): (&'a Interface, &'a Neighbours),
        arrival: &'a Arrival,
        config: &'a Config,
        now: Instant,
    ) -> SegmentSink<'a, D> {
        let known = interface.next_hop(arrival.key.remote).and_then(|ip| neighbours.known(ip));
        let ends = (&arrival.key, known.unwrap_or(&arrival.sender));
        SegmentSink::new(egress, (interface, Framing::Any), ends, config, now, Urgency::Immediate)
    }
}

impl<D: Device> SegmentSink<'_, D> {
    /// Builds a segment, or with a `stride`, an aggregate.
    #[inline(always)]
    fn build(
        &mut self,
        ecn: Ecn,
        stride: Option<u16>,
        fill: impl FnOnce(&mut Writer) -> Header,
    ) -> Result<(), Blocked> {
        let (key, (envelope, form)) = (self.key, self.envelope());
        let offloads_checksum = self.egress.offloads_checksum();
        self.egress.send(
            self.now,
            self.urgency,
            #[inline(always)]
            |device| if stride.is_some() { device.allocate_large() } else { device.allocate() },
            #[inline(always)]
            |buffer| {
                let (link_len, ip_len) = (form.link_len(), form.ip_len());
                envelope.write_link(headers(buffer), self.next_hop);
                let mut writer = Writer::new(&mut buffer[link_len + ip_len..]);
                let header = fill(&mut writer);
                let written = writer.finish((key.local_port, key.remote_port), &header);
                let marking = marking(self.config, ecn);
                let ends = (key.local, &key.remote);
                let pseudo = envelope.write_ip(headers(buffer), form, ends, marking, written.len);
                let layout = layout(form, &written);
                let (checksum, offload) = match stride {
                    Some(stride) => (pseudo.fold(), Offload::Segments { layout, stride }),
                    // A NIC cannot be expected to find its way in a segment whose Data Offset is zero.
                    None if offloads_checksum && written.header_len > 0 => {
                        ((pseudo + written.len as u32).fold(), Offload::TcpChecksum(layout))
                    }
                    None => ((pseudo + written.len as u32 + written.sum).checksum(), Offload::None),
                };
                headers(buffer)[link_len + ip_len + CHECKSUM_OFFSET..][..2]
                    .copy_from_slice(&checksum.to_be_bytes());
                (link_len + ip_len + written.len, offload)
            },
        )
    }
}

impl<D: Device> Link for SegmentSink<'_, D> {
    #[inline(always)]
    fn send(&mut self, ecn: Ecn, fill: impl FnOnce(&mut Writer) -> Header) -> Result<(), Blocked> {
        self.build(ecn, None, fill)
    }

    /// Builds the headers once, and copies them.
    #[inline(never)]
    fn send_alike(
        &mut self,
        ecn: Ecn,
        stride: u16,
        data: &[u8],
        head: impl Fn(&mut Writer) -> Header,
    ) -> usize {
        let (envelope, form) = self.envelope();
        let (mut template, start) = ([0; ROOM], form.link_len() + form.ip_len());
        envelope.write_link(&mut template, self.next_hop);
        let mut writer = Writer::new(&mut template[start..]);
        let first = head(&mut writer);
        let ports = (self.key.local_port, self.key.remote_port);
        let written = writer.finish(ports, &Header { seq: 0, ..first });
        let (len, ends) = (written.len + usize::from(stride), (self.key.local, &self.key.remote));
        let marking = marking(self.config, ecn);
        let pseudo = envelope.write_ip(&mut template, form, ends, marking, len) + len as u32;
        let (layout, offloads_checksum) = (layout(form, &written), self.egress.offloads_checksum());

        let mut seq = first.seq;
        let send = |payload: &&[u8]| {
            let fill = |buffer: &mut [u8]| {
                *headers(buffer) = template;
                let (header, room) = buffer[start..].split_at_mut(written.len);
                let (checksum, offload) = if offloads_checksum {
                    room[..payload.len()].copy_from_slice(payload);
                    (pseudo.fold(), Offload::TcpChecksum(layout))
                } else {
                    let sum = pseudo + written.sum + seq + Sum::of_copy(room, payload);
                    (sum.checksum(), Offload::None)
                };
                header[SEQ_OFFSET..][..4].copy_from_slice(&seq.to_be_bytes());
                header[CHECKSUM_OFFSET..][..2].copy_from_slice(&checksum.to_be_bytes());
                seq = seq.wrapping_add(stride.into());
                (start + len, offload)
            };
            self.egress.send(self.now, self.urgency, D::allocate, fill).is_ok()
        };
        data.chunks_exact(stride.into()).take_while(send).count()
    }

    #[inline]
    fn aggregation(&self) -> Option<Aggregation> {
        self.egress.aggregation(self.key.remote)
    }

    #[inline(never)]
    fn send_aggregate(
        &mut self,
        ecn: Ecn,
        stride: u16,
        fill: impl FnOnce(&mut Writer) -> Header,
    ) -> Result<(), Blocked> {
        if stride < self.egress.least_gso_size() {
            return Err(Blocked);
        }
        self.build(ecn, Some(stride), fill)?;
        self.egress.count_aggregate();
        Ok(())
    }
}
