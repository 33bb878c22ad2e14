//! Numbers as people read them.

use std::fmt::{self, Display, Write};

/// A rate in bit/s, as in `4.25 Mbit/s`.
pub fn rate(bps: f64) -> String {
    let (scale, unit) = rate_unit(bps);
    format!("{} {unit}", number(bps / scale, 4))
}

/// A time in seconds, as in `21.3 ms`.
pub fn time(seconds: f64) -> String {
    precise_time(seconds, 3)
}

pub(crate) fn precise_time(seconds: f64, digits: i32) -> String {
    let (scale, unit) = match seconds {
        0.0 | 0.9995.. => (1.0, "s"),
        0.000_999_5.. => (1e-3, "ms"),
        _ => (1e-6, "µs"),
    };
    format!("{} {unit}", number(seconds / scale, digits))
}

/// A share, as in `2.5%`.
pub(crate) fn percent(share: f64) -> String {
    format!("{}%", number((share * 1e6).round() / 1e4, 3))
}

/// The unit that suits `bps`, and its size.
pub(crate) fn rate_unit(bps: f64) -> (f64, &'static str) {
    let units = [(1e12, "Tbit/s"), (1e9, "Gbit/s"), (1e6, "Mbit/s"), (1e3, "kbit/s")];
    units.into_iter().find(|&(scale, _)| bps >= scale * 0.99995).unwrap_or((1.0, "bit/s"))
}

/// To `digits` significant digits, without trailing zeros.
pub(crate) fn number(value: f64, digits: i32) -> String {
    let magnitude = if value == 0.0 { 0 } else { value.abs().log10().floor() as i32 };
    let decimals = (digits - 1 - magnitude).clamp(0, 12) as usize;
    let text = format!("{value:.decimals$}");
    if decimals == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').to_owned() }
}

/// As in `1 flow` and `1,000 flows`.
pub(crate) fn count(count: usize, noun: &str) -> String {
    let mut digits = count.to_string();
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    let ending = match count {
        1 => "",
        _ if noun.ends_with("ch") => "es",
        _ => "s",
    };
    format!("{digits} {noun}{ending}")
}

/// At most `most` characters of `name`.
pub(crate) fn shortened(name: &str, most: usize) -> String {
    if name.chars().count() <= most {
        return name.to_owned();
    }
    name.chars().take(most - 1).chain(['…']).collect()
}

/// Text that stays text in HTML and SVG, in an element or in a quoted attribute.
pub(crate) struct Escaped<'a>(pub &'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            '\'' => f.write_str("&#39;"),
            // XML has no way to write these.
            '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}' => f.write_char('\u{fffd}'),
            _ => f.write_char(c),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_take_the_unit_that_they_round_into() {
        assert_eq!(rate(4_250_000.0), "4.25 Mbit/s");
        assert_eq!(rate(999_999.0), "1 Mbit/s");
        assert_eq!(rate(0.0), "0 bit/s");
        assert_eq!(time(0.021_34), "21.3 ms");
        assert_eq!(time(0.999_9), "1 s");
        assert_eq!(count(1_234_567, "switch"), "1,234,567 switches");
        assert_eq!(count(100, "flow"), "100 flows");
    }
}
