//! Time, in nanoseconds. The crate reads no clock: the caller passes the time in.

use std::ops::{Add, AddAssign, Div, Mul, Sub};
use std::time::Duration;

/// A moment, counted from an origin of the caller's choosing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(u64);

/// A length of time. Arithmetic on it saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span(u64);

impl Instant {
    /// The origin.
    pub const ZERO: Instant = Instant(0);
    /// Later than every moment: a deadline that is not set.
    pub const NEVER: Instant = Instant(u64::MAX);

    /// The moment this many nanoseconds after the origin.
    #[inline]
    pub const fn from_nanos(nanos: u64) -> Instant {
        Instant(nanos)
    }

    /// The time since `earlier`, which is known to be no later.
    #[inline(always)]
    pub(crate) fn since(self, earlier: Instant) -> Span {
        Span(self.0.wrapping_sub(earlier.0))
    }

    /// Nanoseconds since the origin.
    #[inline]
    pub const fn nanos(self) -> u64 {
        self.0
    }
}

impl Span {
    /// No time.
    pub const ZERO: Span = Span(0);

    /// This many nanoseconds.
    #[inline]
    pub const fn from_nanos(nanos: u64) -> Span {
        Span(nanos)
    }

    /// This many microseconds.
    #[inline]
    pub const fn from_micros(micros: u64) -> Span {
        Span(micros.saturating_mul(1_000))
    }

    /// This many milliseconds.
    #[inline]
    pub const fn from_millis(millis: u64) -> Span {
        Span(millis.saturating_mul(1_000_000))
    }

    /// This many seconds.
    #[inline]
    pub const fn from_secs(secs: u64) -> Span {
        Span(secs.saturating_mul(1_000_000_000))
    }

    /// The length in nanoseconds.
    #[inline]
    pub const fn nanos(self) -> u64 {
        self.0
    }

    /// The length in seconds.
    #[inline]
    pub fn secs(self) -> f64 {
        self.0 as f64 * 1e-9
    }
}

impl From<Duration> for Span {
    fn from(duration: Duration) -> Span {
        Span(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX))
    }
}

impl From<Span> for Duration {
    fn from(span: Span) -> Duration {
        Duration::from_nanos(span.0)
    }
}

macro_rules! operator {
    ($trait:ident $method:ident: $left:ident, $right:ty => $output:ident, |$a:ident, $b:ident| $body:expr) => {
        impl $trait<$right> for $left {
            type Output = $output;
            #[inline]
            fn $method(self, $b: $right) -> $output {
                let $a = self.0;
                $output($body)
            }
        }
    };
}

operator!(Add add: Instant, Span => Instant, |a, b| a.saturating_add(b.0));
operator!(Sub sub: Instant, Span => Instant, |a, b| a.saturating_sub(b.0));
operator!(Sub sub: Instant, Instant => Span, |a, b| a.saturating_sub(b.0));
operator!(Add add: Span, Span => Span, |a, b| a.saturating_add(b.0));
operator!(Sub sub: Span, Span => Span, |a, b| a.saturating_sub(b.0));
operator!(Mul mul: Span, u64 => Span, |a, b| a.saturating_mul(b));
operator!(Div div: Span, u64 => Span, |a, b| a / b);

impl AddAssign<Span> for Instant {
    #[inline]
    fn add_assign(&mut self, span: Span) {
        *self = *self + span;
    }
}
