//! Reading a segment under the extensions, before the checks of RFC 9293 see it.

use tidemark_wire::extensions::{EdoFault, HighHalves};
use tidemark_wire::ip::Ecn;
use tidemark_wire::tcp::{Flags, Segment};

use super::fast_path::Mode;
use super::input::{Numbers, Rejection};
use crate::extensions::is_reserved;
use crate::extensions::seq64::join;
use crate::seq::{Block, Seq};
use crate::{Config, Connection, Context, Count, Discard, State, User};

/// More SACK blocks than one option of each width holds.
const MOST_BLOCKS: usize = 48;

impl From<EdoFault> for Rejection {
    fn from(fault: EdoFault) -> Rejection {
        Rejection::Drop(match fault {
            EdoFault::Missing => Discard::EdoMissing,
            EdoFault::HeaderLength => Discard::EdoHeaderLength,
            EdoFault::SegmentLength => Discard::EdoSegmentLength,
            EdoFault::Option => Discard::BadOption,
        })
    }
}

impl Connection {
    /// Takes a segment of a connection that has an extension, or one with an option that could be one.
    #[inline(never)]
    pub(super) fn on_extended(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) -> Result<(), Rejection> {
        if segment.options.has_zero_offset() && !cx.config.extended_options {
            return Err(Rejection::Drop(Discard::ExtendedOptions));
        }
        if self.state() == State::SynSent {
            cx.stats.count(Count::GeneralPath);
            return self.on_segment_in_syn_sent(cx, segment, arrived, user);
        }
        // Only a segment that completes the handshake may decide its outcome (§2.2.4 of the 64-bit draft).
        let undecided = self.extensions;
        let outcome = self.check_extended(cx, segment, arrived, user);
        if !self.was_established() {
            self.extensions = undecided;
        }
        outcome
    }

    #[inline(always)]
    fn check_extended(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) -> Result<(), Rejection> {
        let (flags, opening) = (segment.header.flags, self.state() == State::SynReceived);
        let (is_syn, is_reset) = (flags.has(Flags::SYN), flags.has(Flags::RST));
        let may_have_edo = self.extensions.may_receive_edo() && !is_syn;
        let under_edo = if may_have_edo { segment.under_edo() } else { Err(EdoFault::Missing) };
        let segment = match &under_edo {
            Ok(read) => read,
            Err(EdoFault::Missing) if is_syn || is_reset || !self.extensions.uses_edo() => segment,
            Err(fault) => return Err((*fault).into()),
        };
        if opening && !is_syn && !is_reset {
            let numbers = (self.receiver.nxt(), self.sender.nxt());
            self.extensions
                .on_final_ack(cx.config, segment, numbers, under_edo.is_ok())
                .map_err(Rejection::Drop)?;
        }

        let known_options = u8::from(under_edo.is_ok());
        if self.mode == Mode::Extended
            && !self.extensions.is_wide()
            && segment.options.unknown_count() == known_options
            && self.is_next(segment, arrived)
        {
            if self.on_expected_segment(cx, (segment, segment), arrived, user).is_some() {
                self.take_held_fin(cx, user);
            }
            if under_edo.is_ok() {
                self.extensions.confirm_edo();
            }
            return Ok(());
        }
        self.check_numbers(cx, segment, arrived, user)?;
        if under_edo.is_ok() {
            self.extensions.confirm_edo();
        }
        if self.extensions.has_extra_space() && !is_syn && !is_reset && self.was_established() {
            for (kind, contents) in segment.options.unknown() {
                if !is_reserved(cx.config, kind, contents) {
                    user.option(self, cx, kind, contents);
                }
            }
        }
        Ok(())
    }

    /// The general path, for a segment whose options have all been read.
    #[inline(never)]
    fn check_numbers(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        arrived: Ecn,
        user: &mut impl User,
    ) -> Result<(), Rejection> {
        cx.stats.count(Count::GeneralPath);
        let (flags, opening) = (segment.header.flags, self.state() == State::SynReceived);
        let is_syn = flags.has(Flags::SYN);
        let mut blocks = [Block::default(); MOST_BLOCKS];
        let halves = segment.options.high_halves(cx.config.exids.seq64).filter(|_| cx.config.seq64);
        let numbers = match (self.extensions.is_wide(), halves) {
            _ if is_syn || (opening && !self.extensions.is_wide()) => {
                self.narrow_numbers(segment, &mut blocks)
            }
            (false, None) => self.narrow_numbers(segment, &mut blocks),
            (true, Some(halves)) if halves.ack.is_some() == flags.has(Flags::ACK) => {
                self.wide_numbers(cx.config, segment, halves, &mut blocks)
            }
            _ => {
                cx.stats.count(Count::Seq64WrongForm);
                Numbers { seq: self.receiver.nxt() + Seq::ORIGIN, ack: Seq::default(), sacks: &[] }
            }
        };
        self.run_checks(cx, segment, numbers, arrived, user)
    }

    fn wide_numbers<'a>(
        &self,
        config: &Config,
        segment: &Segment,
        halves: HighHalves,
        blocks: &'a mut [Block],
    ) -> Numbers<'a> {
        let (Segment { header, options, .. }, ack_high) = (segment, halves.ack.unwrap_or(0));
        let ours = |number| self.extensions.ours().locate(self.sender.una(), number);
        let narrow = options
            .sack_blocks()
            .map(|(left, right)| (join(ack_high, left), join(ack_high, right)));
        let edges = narrow.chain(options.wide_sack_blocks(config.exids.sack64));
        Numbers {
            seq: self.extensions.theirs().locate(self.receiver.nxt(), join(halves.seq, header.seq)),
            ack: ours(join(ack_high, header.ack)),
            sacks: Block::fill(blocks, edges.map(|(left, right)| (ours(left), ours(right)))),
        }
    }
}
