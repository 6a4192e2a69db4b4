//! TCP beyond its header: more room for options, by EDO or by Extended Options, and 64-bit sequence
//! numbers. `docs/extensions.md` has the decisions taken where their drafts are silent.
//!
//! A connection that uses none of them meets this module only as one comparison on each path.

mod input;
mod lead;
mod output;
mod room;
mod seq64;

pub(crate) use lead::Lead;
pub use output::BadOption;
pub(crate) use output::Layout;

use tidemark_wire::extensions::{EDO_LEN, HIGH_HALVES_LEN, HighHalves};
use tidemark_wire::tcp::{Segment, Writer};

use crate::send_window::MAX_SHIFT;
use crate::seq::Seq;
use crate::{Config, Count, Stats};
use room::Room;
use seq64::{MAX_WIDE_SHIFT, Space, Width};

/// What one connection has offered or agreed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Extensions {
    room: Room,
    width: Width,
    ours: Space,
    theirs: Space,
}

impl Extensions {
    #[inline]
    pub fn new(config: &Config, iss: u32) -> Extensions {
        Extensions {
            room: if config.edo || config.extended_options { Room::Offered } else { Room::Plain },
            width: if config.seq64 { Width::Offered } else { Width::Narrow },
            ours: Space::from_isn(iss),
            theirs: Space::default(),
        }
    }

    /// Offers nothing after all.
    pub fn withdraw(&mut self) {
        (self.room, self.width) = (Room::Plain, Width::Narrow);
    }

    /// Whether nothing is on offer or in use.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        (self.room == Room::Plain) & (self.width == Width::Narrow)
    }

    pub fn uses_edo(&self) -> bool {
        matches!(self.room, Room::Edo | Room::EdoUnconfirmed)
    }

    pub fn uses_extended_options(&self) -> bool {
        self.room == Room::Extended
    }

    pub fn is_wide(&self) -> bool {
        self.width == Width::Wide
    }

    /// The largest window shift, as things stand.
    #[inline]
    pub fn max_shift(&self) -> u8 {
        if self.width == Width::Narrow { MAX_SHIFT } else { MAX_WIDE_SHIFT }
    }

    /// The space that every segment gives to the extensions.
    #[inline]
    pub fn option_len(&self) -> u16 {
        (usize::from(self.uses_edo()) * EDO_LEN + usize::from(self.is_wide()) * HIGH_HALVES_LEN)
            as u16
    }

    /// Chooses among what the peer's SYN offers.
    pub fn on_syn(&mut self, config: &Config, syn: &Segment) {
        self.room = self.room.on_syn(config, &syn.options);
        self.theirs = Space::from_isn(syn.header.seq);
        let offer = HighHalves { seq: !syn.header.seq, ack: None };
        if syn.options.high_halves(config.exids.seq64) != Some(offer) {
            self.width = Width::Narrow;
        }
    }

    /// Settles everything by the SYN-ACK, which acknowledges `nxt`.
    pub fn on_syn_ack(&mut self, config: &Config, segment: &Segment, nxt: Seq) {
        self.room = self.room.on_syn_ack(config, &segment.options);
        self.theirs = Space::from_isn(segment.header.seq);
        let answer = HighHalves { seq: !segment.header.seq, ack: Some(self.ours.high(nxt)) };
        self.width =
            self.width.settle(segment.options.high_halves(config.exids.seq64) == Some(answer));
    }

    /// Writes the offers of a SYN, or with the `ack` that it carries, the choices of a SYN-ACK. They
    /// take 16 bytes at most, so they always fit beside MSS, SACK, timestamps and the window scale.
    pub fn write_syn(&self, out: &mut Writer, config: &Config, iss: Seq, ack: Option<Seq>) {
        self.room.write_syn(out, config);
        if self.width == Width::Offered {
            let halves =
                HighHalves { seq: self.ours.high(iss), ack: ack.map(|ack| self.theirs.high(ack)) };
            out.high_halves(config.exids.seq64, halves);
        }
    }

    /// Counts how the handshake ended.
    pub fn count(&self, config: &Config, stats: &mut Stats) {
        let mut add = |what, happened: bool| stats.add(what, happened.into());
        add(Count::EdoAgreed, self.uses_edo());
        add(Count::ExtendedOptionsAgreed, self.uses_extended_options());
        add(Count::Seq64Agreed, self.is_wide());
        add(Count::EdoFellBack, config.edo && !self.uses_edo());
        add(Count::ExtendedOptionsFellBack, config.extended_options && self.room == Room::Plain);
        add(Count::Seq64FellBack, config.seq64 && !self.is_wide());
    }

    /// Our segments keep vanishing, and many middleboxes drop those whose Data Offset is zero.
    pub fn on_black_hole(&mut self, stats: &mut Stats) {
        if self.room == Room::Extended {
            self.room = Room::Plain;
            stats.count(Count::ExtendedOptionsFellBack);
        }
    }

    /// The options that lead a segment with these numbers.
    pub fn lead(&self, config: &Config, seq: Seq, ack: Seq) -> Lead {
        let halves = (self.ours.high(seq), self.theirs.high(ack));
        Lead::new(config, self.uses_edo(), self.is_wide().then_some(halves))
    }
}
