//! The peer's part in EDO, Extended Options and 64-bit sequence numbers. It offers what the worker
//! is set to, and then follows what the worker sends.

use tidemark_stack::tcp::Config;
use tidemark_stack::wire::extensions::EDO;
use tidemark_stack::wire::tcp::{Flags, HEADER_LEN, OPTION_SPACE, Segment};

#[derive(Default)]
pub struct Extensions {
    offers: Config,
    edo: bool,
    /// Whether the worker has sent an EDO Extension, and so reads options beyond Data Offset.
    edo_confirmed: bool,
    zero_offset: bool,
    wide: bool,
}

/// The 64-bit number at `position`. An ISN's high half is the inverse of its low half.
pub fn wide(isn: u32, position: i64) -> u64 {
    (u64::from(!isn) << 32 | u64::from(isn)).wrapping_add_signed(position)
}

fn experiment(id: u16, fields: &[u8]) -> Vec<u8> {
    [&[253, 4 + fields.len() as u8], &id.to_be_bytes(), fields].concat()
}

impl Extensions {
    pub fn new(offers: &Config) -> Extensions {
        Extensions { offers: offers.clone(), ..Extensions::default() }
    }

    pub fn hear(&mut self, segment: &Segment) {
        let (options, ids) = (&segment.options, self.offers.exids);
        self.wide = options.high_halves(ids.seq64).is_some();
        if segment.header.flags.has(Flags::SYN) {
            (self.edo, self.zero_offset) =
                (options.signals(EDO), options.signals(ids.extended_options));
        } else {
            self.edo =
                options.unknown().any(|(_, contents)| contents.starts_with(&EDO.to_be_bytes()));
            self.edo_confirmed = self.edo;
        }
    }

    pub fn wide_sack(&self, edges: [u64; 2]) -> Vec<u8> {
        experiment(self.offers.exids.sack64, &edges.map(u64::to_be_bytes).concat())
    }

    /// A segment's whole option field around `options`, and its Data Offset.
    pub fn wrap(
        &self,
        options: Vec<u8>,
        (seq, ack): (u64, Option<u64>),
        is_syn: bool,
        data_len: usize,
    ) -> (Vec<u8>, u16) {
        let (offers, ids) = (&self.offers, self.offers.exids);
        let halves: Vec<_> =
            [seq].into_iter().chain(ack).flat_map(|it| ((it >> 32) as u32).to_be_bytes()).collect();
        let parts = [
            (is_syn && offers.edo, experiment(EDO, &[])),
            (is_syn && offers.extended_options, experiment(ids.extended_options, &[])),
            (!is_syn && self.edo, experiment(EDO, &[0; 4])),
            (if is_syn { offers.seq64 } else { self.wide }, experiment(ids.seq64, &halves)),
            (true, options),
        ];
        let mut field: Vec<_> =
            parts.into_iter().filter(|(is_due, _)| *is_due).flat_map(|(_, it)| it).collect();
        let has_room = !is_syn && (self.edo_confirmed || self.zero_offset);
        field.resize(
            field.len().next_multiple_of(4).min(if has_room { 400 } else { OPTION_SPACE }),
            0,
        );
        let (header_len, fits) = (HEADER_LEN + field.len(), field.len() <= OPTION_SPACE);
        if self.edo && !is_syn {
            let lengths =
                [header_len / 4, header_len + data_len].map(|it| (it as u16).to_be_bytes());
            field[4..8].copy_from_slice(&lengths.concat());
        }
        match fits {
            true => (field, header_len as u16 / 4),
            false if self.edo => (field, 7),
            false => ([vec![(field.len() / 4 + 1) as u8, 0, 0, 0], field].concat(), 0),
        }
    }
}
