//! Resets (RFC 9293 §3.10.7.1), and other segments that carry no data and are sent only once.

use tidemark_wire::options::Timestamps;
use tidemark_wire::tcp::{Flags, Header, Segment, Writer};

use crate::Config;
use crate::extensions::MandatoryOptions;

/// A segment that is sent from outside any connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    header: Header,
    stamps: Option<Timestamps>,
    mandatory: MandatoryOptions,
}

impl Reply {
    pub(crate) fn new(
        header: Header,
        stamps: Option<Timestamps>,
        mandatory: MandatoryOptions,
    ) -> Reply {
        Reply { header, stamps, mandatory }
    }

    /// The reset that the sender of `segment` will accept, unless `segment` is a reset itself. It
    /// echoes the segment's timestamp, if there is one (RFC 7323 §5.2).
    pub fn reset(segment: &Segment) -> Option<Reply> {
        let Header { seq, ack, flags, .. } = segment.header;
        let header = if flags.has(Flags::ACK) {
            Header { seq: ack, flags: Flags::RST, ..Header::default() }
        } else {
            let ack = seq.wrapping_add(segment.sequence_len() as u32);
            Header { ack, flags: Flags::RST | Flags::ACK, ..Header::default() }
        };
        let stamps =
            segment.options.timestamps.map(|seen| Timestamps { value: 0, echo: seen.value });
        (!flags.has(Flags::RST)).then(|| Reply::new(header, stamps, MandatoryOptions::default()))
    }

    /// This reset, with 64-bit numbers if `segment`, which it answers, has them.
    pub fn matching(self, config: &Config, segment: &Segment) -> Reply {
        Reply { mandatory: MandatoryOptions::answering(config, segment), ..self }
    }

    /// Whether it is a reset.
    pub fn is_reset(&self) -> bool {
        self.header.flags.has(Flags::RST)
    }

    /// Writes it, as [`crate::Link::send`] asks.
    pub fn write(&self, out: &mut Writer) -> Header {
        let options_len = self.mandatory.len() + self.stamps.map_or(0, |_| Timestamps::LEN);
        self.mandatory.write(out, options_len, 0, self.header.flags.has(Flags::ACK));
        if let Some(stamps) = self.stamps {
            out.timestamps(stamps);
        }
        self.header
    }
}
