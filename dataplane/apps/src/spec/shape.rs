//! The choices that shape a load.

use tidemark_stack::Span;

/// How requests are spaced at a given rate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Arrivals {
    /// At equal intervals.
    #[default]
    Even,
    /// At exponentially distributed intervals, drawn from the seed.
    Poisson,
}

/// One part of a rate that changes with time. Rates are requests, or connections, per second.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Stage {
    /// Moves linearly from the rate before it.
    Ramp {
        /// The rate at its end.
        to: f64,
        /// Its length.
        duration: Span,
    },
    /// Keeps the rate before it.
    Hold {
        /// Its length.
        duration: Span,
    },
    /// Jumps to a rate and keeps it.
    Step {
        /// The rate throughout.
        to: f64,
        /// Its length.
        duration: Span,
    },
}

impl Stage {
    /// Its length.
    pub const fn duration(self) -> Span {
        let (Stage::Ramp { duration, .. }
        | Stage::Hold { duration }
        | Stage::Step { duration, .. }) = self;
        duration
    }

    /// The rate at its end, unless it keeps the one before.
    pub const fn rate(self) -> Option<f64> {
        match self {
            Stage::Ramp { to, .. } | Stage::Step { to, .. } => Some(to),
            Stage::Hold { .. } => None,
        }
    }
}

/// The bytes that are sent where only their number is given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Payload {
    /// Byte *i* is *i* mod 251.
    #[default]
    Pattern,
    /// Bytes that do not compress: stretches of one random block of 32 MiB.
    Random,
}

/// How a load ends a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Close {
    /// In order.
    #[default]
    Fin,
    /// With a reset, once all that it sent is acknowledged.
    Reset,
}
