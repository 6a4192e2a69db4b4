//! Numbers with units: `10k`, `64KiB`, `10Gbps`, `500ms`, `1%`.

use serde_json::{Value, json};
use tidemark_tcp::Span;

use super::Setting;

type Units = &'static [(&'static str, u64)];

const DECIMAL: Units =
    &[("", 1), ("k", 1_000), ("m", 1_000_000), ("g", 1_000_000_000), ("t", 1_000_000_000_000)];
const BINARY: Units = &[("ki", 1 << 10), ("mi", 1 << 20), ("gi", 1 << 30), ("ti", 1 << 40)];
const SECOND: u64 = 1_000_000_000;
/// The units that durations are printed in, largest first.
const TIME: Units =
    &[("h", 3600 * SECOND), ("s", SECOND), ("ms", 1_000_000), ("us", 1_000), ("ns", 1)];
const TIME_ALIASES: Units = &[
    ("µs", 1_000),
    ("μs", 1_000),
    ("msec", 1_000_000),
    ("sec", SECOND),
    ("second", SECOND),
    ("seconds", SECOND),
    ("m", 60 * SECOND),
    ("min", 60 * SECOND),
    ("minute", 60 * SECOND),
    ("minutes", 60 * SECOND),
    ("hour", 3600 * SECOND),
    ("hours", 3600 * SECOND),
    ("d", 86_400 * SECOND),
];

/// A number that is not negative, and the unit after it in lower case.
struct Quantity {
    digits: String,
    unit: String,
}

impl Quantity {
    fn split(text: &str) -> Option<Quantity> {
        let text = text.trim().trim_start_matches('+').replace('_', "").to_lowercase();
        let end = text.rfind(|c: char| c.is_ascii_digit())? + 1;
        let (digits, unit) = text.split_at(end);
        let valid = digits.parse().is_ok_and(|n: f64| n.is_finite() && n.is_sign_positive());
        valid.then(|| Quantity { digits: digits.to_owned(), unit: unit.trim().to_owned() })
    }

    fn without(mut self, suffixes: &[&str]) -> Quantity {
        if let Some(rest) = suffixes.iter().find_map(|suffix| self.unit.strip_suffix(suffix)) {
            self.unit = rest.to_owned();
        }
        self
    }

    fn factor(&self, units: &[Units]) -> Option<u64> {
        units.iter().copied().flatten().find(|(name, _)| *name == self.unit).map(|unit| unit.1)
    }

    fn real(&self, units: &[Units]) -> Option<f64> {
        Some(self.digits.parse::<f64>().ok()? * self.factor(units)? as f64)
    }

    /// `None` where the result has a fraction or does not fit.
    fn whole(&self, units: &[Units]) -> Option<u64> {
        if let Ok(exact) = self.digits.parse::<u64>() {
            return exact.checked_mul(self.factor(units)?);
        }
        let real = self.real(units)?;
        let is_whole = (real - real.round()).abs() <= real * 1e-12;
        (is_whole && real < u64::MAX as f64).then_some(real.round() as u64)
    }
}

macro_rules! whole_numbers {
    ($($type:ty),+) => {$(
        impl Setting for $type {
            fn parse(text: &str) -> Result<Self, String> {
                let number = match text.to_ascii_lowercase().strip_prefix("0x") {
                    Some(digits) => u64::from_str_radix(digits, 16).ok(),
                    None => Quantity::split(text).and_then(|given| given.whole(&[DECIMAL])),
                };
                let number = number.ok_or("expected a whole number, such as 250, 10k or 1.5M")?;
                number.try_into().map_err(|_| format!("the most is {}", <$type>::MAX))
            }

            fn show(&self) -> Value {
                json!(self)
            }
        }
    )+};
}

whole_numbers!(u8, u16, u32, u64, usize);

impl Setting for f64 {
    fn parse(text: &str) -> Result<f64, String> {
        if Quantity::split(text).is_some_and(|given| given.unit.contains('b')) {
            return Err("expected a count, not bits or bytes; a load's rate is in requests".into());
        }
        Quantity::split(text)
            .and_then(|given| given.without(&["/s"]).real(&[DECIMAL]))
            .filter(|number| number.is_finite())
            .ok_or_else(|| "expected a number, such as 0.5, 250 or 10k".to_owned())
    }

    fn show(&self) -> Value {
        json!(self)
    }
}

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Bytes(pub u64);

impl Setting for Bytes {
    fn parse(text: &str) -> Result<Bytes, String> {
        Quantity::split(text)
            .and_then(|given| given.without(&["bytes", "b"]).whole(&[DECIMAL, BINARY]))
            .map(Bytes)
            .ok_or_else(|| "expected a size in bytes, such as 1400, 64KiB or 1.5MB".to_owned())
    }

    fn show(&self) -> Value {
        json!(self.0)
    }
}

/// Bits each second.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct BitRate(pub u64);

impl Setting for BitRate {
    fn parse(text: &str) -> Result<BitRate, String> {
        // A capital B among small letters stands for bytes. A unit all in capitals is in bits.
        if let Some(unit) = ["B/s", "Bps"].iter().find(|unit| text.trim_end().ends_with(*unit)) {
            return Err(format!("{unit} reads as bytes; give the rate in bits, such as 10Gbps"));
        }
        Quantity::split(text)
            .and_then(|given| given.without(&["bps", "bit/s", "b/s", "bit"]).whole(&[DECIMAL]))
            .map(BitRate)
            .ok_or_else(|| "expected a rate in bits, such as 100Mbps or 10Gbps".to_owned())
    }

    fn show(&self) -> Value {
        json!(self.0)
    }
}

/// A share of a whole, from 0 to 1.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Fraction(pub f64);

impl Setting for Fraction {
    fn parse(text: &str) -> Result<Fraction, String> {
        let whole = if text.trim_end().ends_with('%') { 100.0 } else { 1.0 };
        Quantity::split(text)
            .and_then(|given| given.real(&[&[("", 1), ("%", 1)]]))
            .filter(|share| *share <= whole)
            .map(|share| Fraction(share / whole))
            .ok_or_else(|| "expected a share from 0 to 1, such as 0.01 or 1%".to_owned())
    }

    fn show(&self) -> Value {
        json!(self.0)
    }
}

impl Setting for Span {
    fn parse(text: &str) -> Result<Span, String> {
        let nanos = Quantity::split(text).and_then(|given| match given.whole(&[&[("", 1)]]) {
            Some(0) => Some(0),
            _ => given.whole(&[TIME, TIME_ALIASES]),
        });
        nanos
            .map(Span::from_nanos)
            .ok_or_else(|| "expected a time with its unit, such as 50us, 500ms or 10s".to_owned())
    }

    fn show(&self) -> Value {
        let nanos = self.nanos();
        let exact = TIME.iter().find(|(_, unit)| nanos >= *unit && nanos.is_multiple_of(*unit));
        let (name, unit) = exact.unwrap_or(&("s", SECOND));
        json!(format!("{}{name}", nanos / unit))
    }
}

/// The length of a run or of a part of it. Unlike a protocol's timers, which Linux counts in
/// several units, a bare number here can only mean seconds.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Seconds(pub Span);

impl Setting for Seconds {
    fn parse(text: &str) -> Result<Seconds, String> {
        match Quantity::split(text).and_then(|given| given.whole(&[&[("", SECOND)]])) {
            Some(nanos) => Ok(Seconds(Span::from_nanos(nanos))),
            None => Span::parse(text).map(Seconds),
        }
    }

    fn show(&self) -> Value {
        self.0.show()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_scale_in_any_letter_case() {
        for case in [str::to_owned, str::to_lowercase, str::to_uppercase] {
            assert_eq!(u32::parse(&case("10k")), Ok(10_000));
            assert_eq!(u32::parse(&case("1.5M")), Ok(1_500_000));
            assert_eq!(u32::parse(&case("1e3")), Ok(1_000));
            assert_eq!(Bytes::parse(&case("64KiB")), Ok(Bytes(65_536)));
            assert_eq!(Bytes::parse(&case("1.1 MB")), Ok(Bytes(1_100_000)));
            assert_eq!(BitRate::parse(&case("10Gbps")), Ok(BitRate(10_000_000_000)));
            assert_eq!(Span::parse(&case("500ms")), Ok(Span::from_millis(500)));
            assert_eq!(Span::parse(&case("2.5µs")), Ok(Span::from_nanos(2_500)));
            assert_eq!(f64::parse(&case("2.5k/s")), Ok(2_500.0));
        }
        assert_eq!(Fraction::parse("1 %"), Ok(Fraction(0.01)));
        assert_eq!(u64::parse("18446744073709551615"), Ok(u64::MAX));
    }

    #[test]
    fn what_is_ambiguous_or_out_of_range_is_refused() {
        for text in ["", "-1", "1.5", "1,000", "1 000", "ten", "10x", "nan", "1e30", "1h30m"] {
            assert!(u64::parse(text).is_err(), "{text}");
        }
        assert_eq!(u16::parse("70k"), Err("the most is 65535".to_owned()));
        assert!(Span::parse("200").is_err());
        for text in ["10MB/s", "100MBps", "100 MBps ", "8Bps"] {
            assert!(BitRate::parse(text).unwrap_err().contains("reads as bytes"), "{text}");
        }
        assert!(Fraction::parse("5").is_err());
    }

    #[test]
    fn a_bare_run_length_is_seconds() {
        assert_eq!(Seconds::parse("1.5"), Ok(Seconds(Span::from_millis(1_500))));
    }

    #[test]
    fn a_printed_time_reads_back_the_same() {
        for nanos in [0, 1, 1_500, 200_000_000, 90 * SECOND, 7_200 * SECOND] {
            let span = Span::from_nanos(nanos);
            assert_eq!(Span::parse(span.show().as_str().unwrap()), Ok(span));
        }
    }
}
