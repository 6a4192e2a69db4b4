//! The meaning of AE, CWR and ECE during the handshake (RFC 9768 §3.1 and §3.2.2.1).

use tidemark_wire::ip::Ecn;

use crate::EcnMode;

/// The flags of a SYN that asks for `mode`.
pub(super) fn request(mode: EcnMode) -> u8 {
    match mode {
        EcnMode::Accurate => 0b111,
        EcnMode::Classic => 0b011,
        EcnMode::Off => 0b000,
    }
}

/// The mode that a SYN's flags lead to at a host that supports up to `supported`.
pub(super) fn on_syn(supported: EcnMode, flags: u8) -> EcnMode {
    match (supported, flags) {
        (EcnMode::Off, _) | (_, 0b000) => EcnMode::Off,
        (_, 0b011) | (EcnMode::Classic, 0b111) => EcnMode::Classic,
        (EcnMode::Classic, _) => EcnMode::Off,
        // §3.1.3: any other combination counts as a request for AccECN.
        (EcnMode::Accurate, _) => EcnMode::Accurate,
    }
}

/// The mode that a SYN-ACK's flags lead to at a client that asked for `requested` (Table 2).
pub(super) fn on_syn_ack(requested: EcnMode, flags: u8) -> EcnMode {
    match (requested, flags) {
        // 0b111 is a broken server's reflection of our own flags.
        (EcnMode::Off, _) | (_, 0b000 | 0b111) => EcnMode::Off,
        (_, 0b001) | (EcnMode::Classic, 0b101) => EcnMode::Classic,
        (EcnMode::Classic, _) => EcnMode::Off,
        (EcnMode::Accurate, _) => EcnMode::Accurate,
    }
}

/// The handshake encoding of the codepoint that a SYN or SYN-ACK arrived with (Tables 2 and 3).
pub(super) fn reflect(arrived: Ecn) -> u8 {
    match arrived {
        Ecn::NotEct => 0b010,
        Ecn::Ect1 => 0b011,
        Ecn::Ect0 => 0b100,
        Ecn::Ce => 0b110,
    }
}

/// The codepoint that the handshake encoding reports, if it is one of the four (Table 4).
pub(super) fn reflected(flags: u8) -> Option<Ecn> {
    match flags {
        0b010 => Some(Ecn::NotEct),
        0b011 => Some(Ecn::Ect1),
        0b100 => Some(Ecn::Ect0),
        0b110 => Some(Ecn::Ce),
        _ => None,
    }
}

/// §3.2.2.3: whether the path changed the field in a way that it must not.
pub(super) fn is_mangled(sent: Ecn, arrived: Ecn) -> bool {
    (sent == Ecn::NotEct) != (arrived == Ecn::NotEct)
}

/// What one handshake has shown, in one byte.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Negotiation(u8);

impl Negotiation {
    const ARRIVED_AS: u8 = 0b11;
    const SENT_AS: u8 = 0b11 << 2;
    /// Our SYNs or SYN-ACKs all had the codepoint in `SENT_AS`.
    const SENT_ALIKE: u8 = 1 << 4;
    const OFFERED_CLASSIC: u8 = 1 << 5;
    const OFFERED_ACCURATE: u8 = 1 << 6;
    const ENCODING_POSSIBLE: u8 = 1 << 7;

    #[inline(always)]
    fn put(&mut self, mask: u8, bits: u8) {
        self.0 = self.0 & !mask | bits;
    }

    /// The codepoint of the peer's latest SYN or SYN-ACK.
    #[inline]
    pub fn arrived_as(self) -> Ecn {
        Ecn::from_bits(self.0 & Self::ARRIVED_AS)
    }

    #[inline]
    pub fn set_arrived_as(&mut self, arrived: Ecn) {
        self.put(Self::ARRIVED_AS, arrived as u8);
    }

    /// The codepoint of our SYNs or SYN-ACKs, unless they differed.
    #[inline]
    pub fn sent_as(self) -> Option<Ecn> {
        (self.0 & Self::SENT_ALIKE != 0).then(|| Ecn::from_bits((self.0 & Self::SENT_AS) >> 2))
    }

    #[inline]
    pub fn set_sent_as(&mut self, sent: Option<Ecn>) {
        self.put(
            Self::SENT_AS | Self::SENT_ALIKE,
            sent.map_or(0, |ecn| (ecn as u8) << 2 | Self::SENT_ALIKE),
        );
    }

    /// What the peer's SYNs have offered, other than nothing.
    #[inline]
    pub fn offered(self) -> EcnMode {
        match self.0 & (Self::OFFERED_CLASSIC | Self::OFFERED_ACCURATE) {
            0 => EcnMode::Off,
            Self::OFFERED_CLASSIC => EcnMode::Classic,
            _ => EcnMode::Accurate,
        }
    }

    #[inline]
    pub fn set_offered(&mut self, mode: EcnMode) {
        let bit = match mode {
            EcnMode::Off => 0,
            EcnMode::Classic => Self::OFFERED_CLASSIC,
            EcnMode::Accurate => Self::OFFERED_ACCURATE,
        };
        self.put(Self::OFFERED_CLASSIC | Self::OFFERED_ACCURATE, bit);
    }

    /// Whether a pure ACK could still be the client's, in the handshake encoding.
    #[inline]
    pub fn is_encoding_possible(self) -> bool {
        self.0 & Self::ENCODING_POSSIBLE != 0
    }

    #[inline]
    pub fn set_encoding_possible(&mut self, is_possible: bool) {
        self.put(Self::ENCODING_POSSIBLE, if is_possible { Self::ENCODING_POSSIBLE } else { 0 });
    }
}
