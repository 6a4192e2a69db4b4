//! Cutting and joining segments, as NICs and middleboxes do. They know only the Data Offset, so
//! whatever lies beyond it is payload to them.

use tidemark_stack::wire::tcp::{self, Flags};

use super::{ACK_AT, IP_AT, Packet, SEQ_AT, add_to};

/// The byte of flags, and its bits.
const FLAGS_AT: usize = 13;
const FIN: u8 = 0x01;
const PSH: u8 = 0x08;
const CWR: u8 = 0x80;
const WINDOW_AT: usize = 14;
const URGENT_AT: usize = 18;
/// The most that fits an IP packet beside the longest headers.
const LONGEST_PAYLOAD: usize = u16::MAX as usize - 100;

/// Which pieces of a segment keep its CWR flag.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cwr {
    OnAll,
    /// As RFC 3168 has it.
    OnFirst,
}

/// How alike two segments must be to be joined.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Likeness {
    /// The same codepoint, and the same header but for the sequence number and PSH.
    Identical,
    /// Headers of one length. The first's codepoint and ECN flags stand for both.
    Contiguous,
}

impl Packet {
    fn payload_at(&self) -> usize {
        usize::from(self.tcp_at) + self.tcp_header_len()
    }

    fn has_plain_data(&self) -> bool {
        self.tcp_header_len() >= tcp::HEADER_LEN
            && self.payload_len() > 0
            && !self.flags().has(Flags::SYN | Flags::RST)
    }

    /// Makes the IP header agree with the length of the frame.
    fn fit_ip_length(&mut self) {
        let (at, from) = if self.is_v4() { (2, IP_AT) } else { (4, self.tcp_at.into()) };
        let len = (self.frame.len() - from) as u16;
        self.edit_ip(|header| header[at..at + 2].copy_from_slice(&len.to_be_bytes()));
    }

    /// Segments of at most `size` bytes of payload, each with a copy of the options and a right checksum.
    pub fn cut(self, size: usize, cwr: Cwr) -> Vec<Packet> {
        if !self.has_plain_data() {
            return vec![self];
        }
        let (headers, payload) = self.frame[..self.tcp_range().end].split_at(self.payload_at());
        let piece = |(offset, data): (usize, &[u8])| {
            let mut piece = Packet { frame: [headers, data].concat(), ..self };
            piece.fit_ip_length();
            piece.edit_tcp(|segment| {
                add_to(&mut segment[SEQ_AT..], offset as u32);
                let urgent = u16::from_be_bytes([segment[URGENT_AT], segment[URGENT_AT + 1]]);
                let urgent = urgent.saturating_sub(offset as u16).to_be_bytes();
                segment[URGENT_AT..][..2].copy_from_slice(&urgent);
                if offset + data.len() < payload.len() {
                    segment[FLAGS_AT] &= !(FIN | PSH);
                }
                if offset > 0 && cwr == Cwr::OnFirst {
                    segment[FLAGS_AT] &= !CWR;
                }
            });
            piece
        };
        (0..).step_by(size).zip(payload.chunks(size)).map(piece).collect()
    }

    /// Appends `next`'s payload if it continues this one's, and the two are at most `most` bytes. The
    /// result has `next`'s acknowledgment, window and options.
    pub fn join(&mut self, next: &Packet, likeness: Likeness, most: usize) -> bool {
        let (Some(ours), Some(theirs)) = (self.segment(), next.segment()) else { return false };
        let (len, header_len) = (self.payload_len(), self.tcp_header_len());
        let seq = ours.header.seq.wrapping_add(len as u32);
        let [header, newer] = [&*self, next].map(|it| &it.frame[it.tcp_range()]);
        let continues = self.has_plain_data()
            && next.has_plain_data()
            && !(ours.header.flags | theirs.header.flags).has(Flags::FIN | Flags::URG)
            && self.ports() == next.ports()
            && header_len == next.tcp_header_len()
            && theirs.header.seq == seq
            && len + next.payload_len() <= most.min(LONGEST_PAYLOAD);
        let is_alike = || {
            likeness == Likeness::Contiguous
                || self.ecn() == next.ecn()
                    && tcp::repeats(&header[..header_len], &newer[..header_len], seq)
        };
        if !(continues && is_alike() && self.is_intact() && next.is_intact()) {
            return false;
        }
        let newer = &next.frame[next.tcp_range()];
        self.frame.truncate(self.tcp_range().end);
        self.frame.extend_from_slice(&newer[header_len..]);
        self.fit_ip_length();
        self.edit_tcp(|segment| {
            for field in [ACK_AT..ACK_AT + 4, WINDOW_AT..WINDOW_AT + 2, tcp::HEADER_LEN..header_len]
            {
                segment[field.clone()].copy_from_slice(&newer[field]);
            }
            segment[FLAGS_AT] |= newer[FLAGS_AT] & PSH;
        });
        true
    }
}

#[cfg(test)]
mod tests {
    use tidemark_stack::Ip;
    use tidemark_stack::wire::ip::Ecn;
    use tidemark_stack::wire::options::Timestamps;

    use super::*;
    use crate::packet::sample::{V4, V6, build, verified};

    fn whole(source: Ip, flags: Flags) -> Packet {
        build(source, Ecn::Ect0, (Flags::ACK | flags, 0), |writer| {
            writer.timestamps(Timestamps { value: 1, echo: 2 });
            writer.data(b"abcdefgh");
        })
    }

    #[test]
    fn pieces_are_numbered_and_only_the_last_has_fin() {
        for (cwr, later) in [(Cwr::OnAll, 7), (Cwr::OnFirst, 5)] {
            let pieces = whole(V4, Flags::FIN | Flags::from_ace(7)).cut(3, cwr);
            let seen = pieces.iter().map(|piece| {
                assert_eq!(verified(piece), Some(Ecn::Ect0));
                let segment = piece.segment().unwrap();
                let flags = segment.header.flags;
                (segment.header.seq, segment.payload, flags.ace(), flags.has(Flags::FIN))
            });
            let expected: [(_, &[u8], _, _); 3] =
                [(0, b"abc", 7, false), (3, b"def", later, false), (6, b"gh", later, true)];
            assert_eq!(seen.collect::<Vec<_>>(), expected);
        }
    }

    #[test]
    fn joining_undoes_cutting_in_both_families() {
        for source in [V4, V6] {
            let pieces = whole(source, Flags::PSH).cut(3, Cwr::OnAll);
            let mut joined = pieces[0].clone();
            assert!(!joined.join(&pieces[2], Likeness::Contiguous, 100));
            assert!(!joined.join(&pieces[1], Likeness::Contiguous, 5));
            assert!(pieces[1..].iter().all(|next| joined.join(next, Likeness::Identical, 8)));
            assert_eq!(joined.frame, whole(source, Flags::PSH).frame);
        }
    }

    #[test]
    fn only_a_careless_join_loses_a_mark_and_none_hides_damage() {
        let [mut first, mut second] = whole(V4, Flags::NONE).cut(4, Cwr::OnAll).try_into().unwrap();
        second.set_ecn(Ecn::Ce);
        let mut damaged = second.clone();
        *damaged.frame.last_mut().unwrap() ^= 1;
        assert!(!first.join(&damaged, Likeness::Contiguous, 100));
        assert!(!first.join(&second, Likeness::Identical, 100));
        assert!(first.join(&second, Likeness::Contiguous, 100));
        assert_eq!(verified(&first), Some(Ecn::Ect0));
    }
}
