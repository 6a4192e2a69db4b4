//! One connection's link: its segments, built in place with their IP and Ethernet headers.

use tidemark_tcp::{Aggregation, Blocked, Link};
use tidemark_wire::checksum::Sum;
use tidemark_wire::envelope::ROOM;
use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{CHECKSUM_OFFSET, Header, SEQ_OFFSET, Writer, Written};
use tidemark_wire::template::HeaderTemplate;

use crate::api::profiles::ProfileEntry;
use crate::table::index::Key;
use crate::tx::egress::{ChecksumOffload, Egress, Urgency};
use crate::{Device, Instant, Layout, Offload};

#[inline(always)]
fn headers(buffer: &mut [u8]) -> &mut [u8; ROOM] {
    buffer.first_chunk_mut().expect("a buffer holds at least the least MTU")
}

#[inline(always)]
fn layout(template: &HeaderTemplate, written: &Written) -> Layout {
    Layout {
        link_len: template.link_len() as u8,
        ip_len: (template.tcp_offset() - template.link_len()) as u8,
        tcp_len: written.header_len as u16,
    }
}

/// The link of one connection.
pub(crate) struct SegmentSink<'a, D: Device> {
    egress: &'a mut Egress<D>,
    profile: &'a ProfileEntry,
    key: &'a Key,
    next_hop: &'a [u8; 6],
    now: Instant,
    urgency: Urgency,
}

impl<'a, D: Device> SegmentSink<'a, D> {
    #[inline(always)]
    pub fn new(
        egress: &'a mut Egress<D>,
        (key, next_hop): (&'a Key, &'a [u8; 6]),
        profile: &'a ProfileEntry,
        now: Instant,
        urgency: Urgency,
    ) -> SegmentSink<'a, D> {
        SegmentSink { egress, profile, key, next_hop, now, urgency }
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
        let (key, template) = (self.key, self.profile.template(self.key));
        self.egress.send(
            self.now,
            self.urgency,
            #[inline(always)]
            |device| if stride.is_some() { device.allocate_large() } else { device.allocate() },
            #[inline(always)]
            |buffer, sums| {
                let start = template.tcp_offset();
                let mut writer = Writer::new(&mut buffer[start..]);
                let header = fill(&mut writer);
                let written = writer.finish((key.local_port, key.remote_port), &header);
                let ends = (self.next_hop, key.local, &key.remote);
                let pseudo = template.write(headers(buffer), ends, ecn, written.len);
                let layout = layout(template, &written);
                let (checksum, offload) = match stride {
                    Some(stride) => (pseudo.fold(), Offload::Segments { layout, stride }),
                    // A NIC cannot be expected to find its way in a segment whose Data Offset is zero.
                    None if sums.covers(template) && written.header_len > 0 => {
                        ((pseudo + written.len as u32).fold(), Offload::TcpChecksum(layout))
                    }
                    None => ((pseudo + written.len as u32 + written.sum).checksum(), Offload::None),
                };
                headers(buffer)[start + CHECKSUM_OFFSET..][..2]
                    .copy_from_slice(&checksum.to_be_bytes());
                (start + written.len, offload)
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
        let template = self.profile.template(self.key);
        let (mut shared, start) = ([0; ROOM], template.tcp_offset());
        let mut writer = Writer::new(&mut shared[start..]);
        let first = head(&mut writer);
        let ports = (self.key.local_port, self.key.remote_port);
        let written = writer.finish(ports, &Header { seq: 0, ..first });
        let (len, ends) =
            (written.len + usize::from(stride), (self.next_hop, self.key.local, &self.key.remote));
        let pseudo = template.write(&mut shared, ends, ecn, len) + len as u32;
        let layout = layout(template, &written);

        let mut seq = first.seq;
        let send = |payload: &&[u8]| {
            let fill = |buffer: &mut [u8], sums: &ChecksumOffload| {
                *headers(buffer) = shared;
                let (header, room) = buffer[start..].split_at_mut(written.len);
                let (checksum, offload) = if sums.covers(template) {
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
