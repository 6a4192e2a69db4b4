//! TCP beyond its header: more room for options, by EDO or by Extended Options, and 64-bit sequence
//! numbers. `docs/extensions.md` has the decisions taken where their drafts are silent.
//!
//! This module owns what was agreed. `connection/extended_input.rs` and `extended_output.rs` read and
//! write the segments.

mod mandatory_options;
mod option_space;
pub(crate) mod seq64;

pub(crate) use mandatory_options::MandatoryOptions;

use tidemark_wire::extensions::{EDO_LEN, HIGH_HALVES_LEN, HighHalves};
use tidemark_wire::tcp::{Segment, Writer};

use crate::pools::OptionHandle;
use crate::send::window::MAX_SHIFT;
use crate::seq::Seq;
use crate::{Config, Count, Discard, Pools, Stats};
use option_space::OptionSpace;
use seq64::{MAX_WIDE_SHIFT, SeqSpace, Width};

/// What one connection has offered or agreed.
#[derive(Clone, Copy, Debug)]
#[repr(Rust, packed)]
pub(crate) struct Extensions {
    option_space: OptionSpace,
    width: Width,
    ours: SeqSpace,
    theirs: SeqSpace,
    /// The option that the user has attached to every segment.
    attached: Option<OptionHandle>,
}

/// Whether an option belongs to one of the extensions rather than to the application.
pub(crate) fn is_reserved(config: &Config, kind: u8, contents: &[u8]) -> bool {
    let id = contents.first_chunk().map(|id| u16::from_be_bytes(*id));
    matches!(kind, 253 | 254) && id.is_some_and(|id| config.exids.all().contains(&id))
}

impl Extensions {
    #[inline]
    pub fn new(config: &Config, iss: u32) -> Extensions {
        Extensions {
            option_space: if config.edo || config.extended_options {
                OptionSpace::Offered
            } else {
                OptionSpace::Plain
            },
            width: if config.seq64 { Width::Offered } else { Width::Narrow },
            ours: SeqSpace::from_isn(iss),
            theirs: SeqSpace::default(),
            attached: None,
        }
    }

    /// Offers nothing after all.
    pub fn withdraw(&mut self) {
        (self.option_space, self.width) = (OptionSpace::Plain, Width::Narrow);
    }

    /// Whether nothing is on offer or in use.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        (self.option_space == OptionSpace::Plain) & (self.width == Width::Narrow)
    }

    pub fn uses_edo(&self) -> bool {
        matches!(self.option_space, OptionSpace::Edo | OptionSpace::EdoUnconfirmed)
    }

    pub fn uses_extended_options(&self) -> bool {
        self.option_space == OptionSpace::Extended
    }

    /// Whether a segment may have more than 40 bytes of options.
    pub fn has_extra_space(&self) -> bool {
        self.option_space.is_open()
    }

    /// Whether the peer's segments may have the EDO Extension.
    pub fn may_receive_edo(&self) -> bool {
        self.uses_edo() || self.option_space == OptionSpace::EdoChosen
    }

    /// An acceptable segment had the EDO Extension, so the peer has seen ours.
    pub fn confirm_edo(&mut self) {
        if self.option_space == OptionSpace::EdoUnconfirmed {
            self.option_space = OptionSpace::Edo;
        }
    }

    pub fn ours(&self) -> SeqSpace {
        self.ours
    }

    pub fn theirs(&self) -> SeqSpace {
        self.theirs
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
        self.option_space = self.option_space.on_syn(config, &syn.options);
        self.theirs = SeqSpace::from_isn(syn.header.seq);
        let offer = HighHalves { seq: !syn.header.seq, ack: None };
        if syn.options.high_halves(config.exids.seq64) != Some(offer) {
            self.width = Width::Narrow;
        }
    }

    /// Settles everything by the SYN-ACK, which acknowledges `nxt`.
    pub fn on_syn_ack(&mut self, config: &Config, segment: &Segment, nxt: Seq) {
        self.option_space = self.option_space.on_syn_ack(config, &segment.options);
        self.theirs = SeqSpace::from_isn(segment.header.seq);
        let answer = HighHalves { seq: !segment.header.seq, ack: Some(self.ours.high(nxt)) };
        self.width =
            self.width.settle(segment.options.high_halves(config.exids.seq64) == Some(answer));
    }

    /// Settles everything by the segment that acknowledges our SYN-ACK.
    pub fn on_final_ack(
        &mut self,
        config: &Config,
        segment: &Segment,
        (rcv_nxt, snd_nxt): (Seq, Seq),
        has_edo: bool,
    ) -> Result<(), Discard> {
        // §4 of the 64-bit draft: a segment that has overtaken the third must not stand in for it.
        if self.width == Width::Offered && segment.header.seq != rcv_nxt.wire() {
            return Err(Discard::OutOfWindow);
        }
        let expected =
            HighHalves { seq: self.theirs.high(rcv_nxt), ack: Some(self.ours.high(snd_nxt)) };
        self.width =
            self.width.settle(segment.options.high_halves(config.exids.seq64) == Some(expected));
        self.option_space = self.option_space.on_final_ack(config, &segment.options, has_edo);
        Ok(())
    }

    /// The attached option from its kind byte on, or nothing.
    #[inline]
    pub fn attached<'a>(&self, pools: &'a Pools) -> &'a [u8] {
        self.attached.map_or(&[], |handle| pools.options.get(handle))
    }

    pub fn attach(&mut self, pools: &mut Pools, kind: u8, contents: &[u8]) {
        self.release(pools);
        self.attached = Some(pools.options.insert(kind, contents));
    }

    /// Gives the attached option back.
    #[inline]
    pub fn release(&mut self, pools: &mut Pools) {
        if let Some(handle) = self.attached {
            pools.options.remove(handle);
            self.attached = None;
        }
    }

    /// Writes the offers of a SYN, or with the `ack` that it carries, the choices of a SYN-ACK. They
    /// take 16 bytes at most, so they always fit beside MSS, SACK, timestamps and the window scale.
    #[inline(always)]
    pub fn write_syn(&self, out: &mut Writer, config: &Config, iss: Seq, ack: Option<Seq>) {
        self.option_space.write_syn(out, config);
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
        add(
            Count::ExtendedOptionsFellBack,
            config.extended_options && self.option_space == OptionSpace::Plain,
        );
        add(Count::Seq64FellBack, config.seq64 && !self.is_wide());
    }

    /// Our segments keep vanishing, and many middleboxes drop those whose Data Offset is zero.
    pub fn on_black_hole(&mut self, stats: &mut Stats) {
        if self.option_space == OptionSpace::Extended {
            self.option_space = OptionSpace::Plain;
            stats.count(Count::ExtendedOptionsFellBack);
        }
    }

    /// The options that a segment with these numbers must have.
    #[inline(always)]
    pub fn mandatory_options(&self, config: &Config, seq: Seq, ack: Seq) -> MandatoryOptions {
        let halves = (self.ours.high(seq), self.theirs.high(ack));
        MandatoryOptions::new(config, self.uses_edo(), self.is_wide().then_some(halves))
    }
}
