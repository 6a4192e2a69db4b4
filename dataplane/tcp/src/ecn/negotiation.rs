//! The meaning of AE, CWR and ECE during the handshake (RFC 9768 §3.1 and §3.2.2.1), as pure functions.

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
    [Ecn::NotEct, Ecn::Ect1, Ecn::Ect0, Ecn::Ce].into_iter().find(|ecn| reflect(*ecn) == flags)
}

/// §3.2.2.3: whether the path changed the field in a way that it must not.
pub(super) fn is_mangled(sent: Ecn, arrived: Ecn) -> bool {
    (sent == Ecn::NotEct) != (arrived == Ecn::NotEct)
}
