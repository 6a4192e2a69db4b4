//! Figures for people to read.

/// `value` to three significant digits, and the one of `units` that it is in. Each unit is a
/// thousand times the one before.
fn scale(mut value: f64, units: &[&'static str]) -> (String, &'static str) {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        (value, unit) = (value / 1000.0, unit + 1);
    }
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    let is_exact = unit == 0 && value.fract() == 0.0;
    (format!("{value:.*}", if is_exact { 0 } else { decimals }), units[unit])
}

fn spaced((digits, unit): (String, &str)) -> String {
    format!("{digits} {unit}")
}

/// `1.25M`.
pub fn count(value: f64) -> String {
    let (digits, unit) = scale(value, &["", "k", "M", "G", "T"]);
    digits + unit
}

/// `1,250,000`.
pub fn exact(value: u64) -> String {
    let mut text = value.to_string();
    for end in (1..text.len()).rev().skip(2).step_by(3) {
        text.insert(end, ',');
    }
    text
}

/// `9.41 Gb/s`.
pub fn bits(per_second: f64) -> String {
    spaced(scale(per_second, &["b/s", "kb/s", "Mb/s", "Gb/s", "Tb/s"]))
}

/// `3.20 GB`.
pub fn bytes(count: f64) -> String {
    spaced(scale(count, &["B", "kB", "MB", "GB", "TB"]))
}

/// `12.5 ms`, from microseconds.
pub fn time(micros: f64) -> String {
    spaced(scale(micros, &["us", "ms", "s"]))
}

/// `0.25%`, from a share of 1.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        tiny if tiny > 0.0 && tiny < 0.01 => {
            format!("{tiny:.*}%", 1 + (-tiny.log10()).ceil() as usize)
        }
        percent => scale(percent, &[""]).0 + "%",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits_across_a_change_of_unit() {
        assert_eq!(
            [0.0, 7.0, 99.96, 999.6, 1_254_000.0].map(count),
            ["0", "7", "100", "1.00k", "1.25M"]
        );
        assert_eq!([0.5, 12_500.0, 3.6e9].map(time), ["0.50 us", "12.5 ms", "3600 s"]);
        assert_eq!([0, 999, 1000, 123_456_789].map(exact), ["0", "999", "1,000", "123,456,789"]);
    }
}
