//! Rates, weights and times as people type them. What could mean two things is refused.

use std::str::FromStr;
use std::time::Duration;

use super::{Rate, UnitError, Weight};

/// The longest time that can be written. Up to here a time is read exactly, to the nanosecond.
pub const MAX_TIME: Duration = Duration::from_secs(1_000_000);

/// Reads `10Mbps`, `10 Mbit/s`, `10mbit`, `10M`, `1.25MB/s` and their like.
impl FromStr for Rate {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let bps = quantity(text, "rate", "10Mbps", bits_per_second)?;
        if bps.round() > Self::MAX.0 as f64 {
            return Err(UnitError(format!("{text:?} is above the highest rate, {}", Self::MAX)));
        }
        if bps > 0.0 && bps < 1.0 {
            return Err(UnitError(format!("{text:?} is below the lowest rate, 1bps")));
        }
        Ok(Self(bps.round() as u64))
    }
}

impl FromStr for Weight {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        match split(text) {
            (digits, "") if !digits.is_empty() => {
                number(digits).map_err(|why| UnitError(format!("{text:?} {why}")))?.try_into()
            }
            _ => Err(UnitError(format!("a weight is a number such as 1.5, not {text:?}"))),
        }
    }
}

/// Reads a peak or a demand: a rate, or `none` for [`Rate::MAX`].
pub fn parse_limit(text: &str) -> Result<Rate, UnitError> {
    let lifts = ["none", "unlimited"].iter().any(|word| word.eq_ignore_ascii_case(text.trim()));
    if lifts { Ok(Rate::MAX) } else { text.parse() }
}

/// Reads a time such as `5ms`.
pub fn parse_time(text: &str) -> Result<Duration, UnitError> {
    let nanos = quantity(text, "time", "5ms", nanoseconds)?.round();
    if nanos > MAX_TIME.as_nanos() as f64 {
        let longest = format_time(MAX_TIME);
        return Err(UnitError(format!("{text:?} is above the longest time, {longest}")));
    }
    Ok(Duration::from_nanos(nanos as u64))
}

/// Exact, and readable by [`parse_time`]: `1.5ms`.
pub fn format_time(time: Duration) -> String {
    let nanos = time.as_nanos();
    let (scale, unit) = match nanos {
        0 | 1_000_000_000.. => (1e9, "s"),
        1_000_000.. => (1e6, "ms"),
        1_000.. => (1e3, "us"),
        _ => (1.0, "ns"),
    };
    format!("{}{unit}", nanos as f64 / scale)
}

fn quantity(
    text: &str,
    kind: &str,
    example: &str,
    scale_of: fn(&str) -> Result<f64, &'static str>,
) -> Result<f64, UnitError> {
    let wrong = |why: &str| UnitError(format!("{text:?} {why}"));
    let (digits, unit) = split(text);
    if digits.is_empty() {
        return Err(wrong(&format!("is not a {kind}; write a number and a unit, as in {example}")));
    }
    let number = number(digits).map_err(|why| wrong(&why))?;
    match unit {
        _ if number < 0.0 => Err(wrong(&format!("is negative, which a {kind} cannot be"))),
        "" if number == 0.0 => Ok(0.0),
        "" => Err(wrong(&format!("has no unit; write a {kind} as in {example}"))),
        _ => Ok(number * scale_of(unit).map_err(wrong)?),
    }
}

/// The number and the unit. An `e` before digits belongs to the number.
fn split(text: &str) -> (&str, &str) {
    let text = text.trim();
    let starts_unit = |&(at, letter): &(usize, char)| {
        let mut rest = text[at + letter.len_utf8()..].trim_start_matches(['+', '-']).chars();
        let exponent =
            at > 0 && matches!(letter, 'e' | 'E') && rest.next().is_some_and(char::is_numeric);
        letter.is_alphabetic() && !exponent
    };
    let at = text.char_indices().find(starts_unit).map_or(text.len(), |(at, _)| at);
    (text[..at].trim_end(), &text[at..])
}

/// A lone point is a decimal point. So is a lone comma, unless it could group thousands.
fn number(text: &str) -> Result<f64, String> {
    let plain = |text: &str| text.parse::<f64>().ok().filter(|number| !number.is_nan());
    if let Some(number) = plain(text) {
        return Ok(number);
    }
    let text = text.replace('\u{2212}', "-");
    let marks = |mark: char| text.matches(mark).count();
    let decimal = text.rfind(['.', ',']).filter(|&at| marks(char::from(text.as_bytes()[at])) == 1);
    let (whole, fraction) = decimal.map_or((&*text, ""), |at| (&text[..at], &text[at + 1..]));
    let groups: Vec<&str> =
        whole.split(|mark: char| mark.is_whitespace() || ".,_'\u{2019}".contains(mark)).collect();
    let leads = |group: &str| (1..=3).contains(&group.len()) && !group.starts_with('0');
    let follows = |group: &str| group.len() == 3 && group.bytes().all(|b| b.is_ascii_digit());
    if groups.len() == 1 && marks(',') == 1 && leads(whole) && follows(fraction) {
        return Err(format!(
            "is ambiguous: the comma may mark thousands or decimals; \
             write {whole}{fraction} or {whole}.{fraction}"
        ));
    }
    let grouped = groups.len() == 1 || leads(groups[0]) && groups[1..].iter().all(|g| follows(g));
    let point = if decimal.is_some() { "." } else { "" };
    plain(&format!("{}{point}{fraction}", groups.concat()))
        .filter(|_| grouped)
        .ok_or_else(|| "does not start with a number such as 1.5".to_owned())
}

fn bits_per_second(unit: &str) -> Result<f64, &'static str> {
    const UNKNOWN: &str = "has an unknown unit; use bps, kbps, Mbps or Gbps, or MB/s for bytes";
    let unit: String = unit.split_whitespace().collect();
    let lower = unit.to_ascii_lowercase();
    let prefixes = [
        ("kilo", 1e3),
        ("mega", 1e6),
        ("giga", 1e9),
        ("ki", 1024.0),
        ("mi", 1_048_576.0),
        ("gi", 1_073_741_824.0),
        ("k", 1e3),
        ("m", 1e6),
        ("g", 1e9),
        ("t", 1e12),
    ];
    let (prefix, scale) =
        prefixes.into_iter().find(|(prefix, _)| lower.starts_with(prefix)).unwrap_or(("", 1.0));
    let rest = &lower[prefix.len()..];
    let per_second = ["/s", "/sec", "/second", "persecond", "ps"];
    let stem = per_second.iter().find_map(|suffix| rest.strip_suffix(suffix));
    let typed = &unit[prefix.len()..];
    let bits = match (stem.unwrap_or(rest), stem.is_some()) {
        ("", false) | ("bit" | "bits", _) => 1.0,
        ("byte" | "bytes", true) => 8.0,
        // Case tells bits from bytes only where the writer minded case.
        ("b", true) if typed == "BPS" || typed == "bps" => 1.0,
        ("b", true) if typed.starts_with('B') && !typed.ends_with('S') => 8.0,
        ("b", true) if typed.starts_with('b') && !unit.starts_with(['m', 'g', 't']) => 1.0,
        ("b", _) => {
            return Err("is ambiguous: it may mean bits or bytes a second; \
                        write a unit such as Mbps for bits or MB/s for bytes");
        }
        _ => return Err(UNKNOWN),
    };
    Ok(scale * bits)
}

fn nanoseconds(unit: &str) -> Result<f64, &'static str> {
    Ok(match unit.to_lowercase().as_str() {
        "ns" | "nsec" => 1.0,
        "us" | "\u{b5}s" | "\u{3bc}s" | "usec" => 1e3,
        "ms" | "msec" => 1e6,
        "s" | "sec" | "secs" | "second" | "seconds" => 1e9,
        "min" | "mins" | "minute" | "minutes" => 60e9,
        "h" | "hour" | "hours" => 3600e9,
        "m" => return Err("is ambiguous: write ms for milliseconds or min for minutes"),
        _ => return Err("has an unknown unit; use ns, us, ms, s, min or h"),
    })
}
