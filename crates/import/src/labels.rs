//! A link's speed from the words on a map, such as `OC48/STM16`, `3x8Gb/s` or `20-40Mbps`.

use std::sync::LazyLock;

use regex_lite::{Captures, Regex};
use tidemark_model::Rate;

/// One speed, with a count of such lines before or after it.
static SPEED: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r"(?xi)
        (?: \b (?<before> \d+ | n ) \s* [x*×] \s* | \b )
        (?:
            (?<sonet> oc | sts | stm ) [\ -]? (?<level> \d+ ) c?
          | (?<carrier> (?-i: [TE][13] ) | ds[\ -]?[13] | fe | fast\ ?ethernet
                      | ge | gbe | gige | gigabit\ ?ethernet )
          | (?: (?<low> \d+ (?: [.,]\d+ )* ) \s* (?: [-–/~] | to ) \s* )?
            (?<number> \d+ (?: [.,]\d+ )* ) [\s-]*
            (?<unit> ge | gbe | gige | gig | bps | bits?/s(?:ec)? | (?-i: [kKMG] )
                   | [kmgt] (?: pbs | (?: bits? | b ) (?: ps | /sec | /s | s )? ) )
        )
        (?: \s* [x*×] \s* (?<after> \d+ ) \b | \b )";
    Regex::new(pattern).expect("the pattern is valid")
});

/// Words that make a speed a bound.
static BOUNDED: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?i)[<>≤≥]|\b(less|more|below|above|up to)\b").expect("the pattern is valid")
});

/// Two names for one speed, such as `45 Mbps DS-3`, differ by less than this share.
const SAME: f64 = 0.05;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reading {
    pub rate: Rate,
    /// The speed of one line, where the label counts several.
    pub each: Rate,
    /// What had to be assumed, as a note.
    pub doubt: Option<&'static str>,
}

const RANGE: &str = "labels that give a range, or several speeds, are taken at the lowest";
const BOUND: &str = "labels that give only a bound are taken at that bound";
const BYTES: &str = "a B in a label is taken for bits, in which link speeds are given";

/// Speeds joined by `+` are added. Any others are alternatives, of which the lowest counts.
pub fn read(label: &str) -> Option<Reading> {
    let sum = |a: Reading, b: Reading| {
        let rate = a.rate + b.rate;
        Reading { rate, each: rate, doubt: a.doubt.or(b.doubt) }
    };
    let mut reading = label.split('+').filter_map(lowest).reduce(sum)?;
    if BOUNDED.is_match(label) {
        reading.doubt = Some(BOUND);
    }
    Some(reading).filter(|reading| reading.rate <= Rate::MAX)
}

fn lowest(text: &str) -> Option<Reading> {
    let all: Vec<Reading> =
        SPEED.captures_iter(text).map(|found| speed(&found)).collect::<Option<_>>()?;
    let lowest = *all.iter().min_by_key(|reading| reading.rate)?;
    let differ = all.iter().any(|other| other.rate > lowest.rate.scaled(1.0 + SAME));
    Some(Reading { doubt: differ.then_some(RANGE).or(lowest.doubt), ..lowest })
}

fn speed(found: &Captures) -> Option<Reading> {
    let part = |name| found.name(name).map(|part| part.as_str().to_lowercase());
    let mut doubt = None;
    let each = if let Some(sonet) = part("sonet") {
        let level: u16 = part("level")?.parse().ok()?;
        Rate::from_bps(u64::from(level) * if sonet == "stm" { 155_520_000 } else { 51_840_000 })
    } else if let Some(carrier) = part("carrier") {
        Rate::from_bps(match &*carrier.replace([' ', '-'], "") {
            "t1" | "ds1" => 1_544_000,
            "e1" => 2_048_000,
            "e3" => 34_368_000,
            "t3" | "ds3" => 44_736_000,
            "fe" | "fastethernet" => 100_000_000,
            _ => 1_000_000_000,
        })
    } else {
        let unit = found.name("unit")?.as_str();
        let prefix = unit[..1].to_uppercase().replace('B', "");
        let rate = |number: String| format!("{number}{prefix}bps").parse::<Rate>().ok();
        let (number, low) = (rate(part("number")?)?, part("low").and_then(rate));
        let says_bytes = ["B", "B/s", "Bps"].contains(&&unit[1..]);
        doubt = low.map(|_| RANGE).or(says_bytes.then_some(BYTES));
        low.filter(|&low| low > Rate::ZERO).map_or(number, |low| low.min(number))
    };
    let count = match part("before").or(part("after")).as_deref() {
        Some("n") => {
            doubt = Some(BOUND);
            1
        }
        count => count.map_or(Ok(1), str::parse::<u16>).ok()?,
    };
    let rate = each.scaled(count.into());
    (Rate::ZERO < rate && rate <= Rate::MAX).then_some(Reading { rate, each, doubt })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_give_their_speeds_and_say_what_was_assumed() {
        for (label, rate, doubt) in [
            ("8Gbps", "8G", None),
            ("2,5 Gbit/s", "2.5G", None),
            ("9600 bit/s", "9.6k", None),
            ("Ring2 155M radio", "155M", None),
            ("wireless 4 Mbps", "4M", None),
            ("OC48/STM16", "2488.32M", None),
            ("POS OC-192c (planned)", "9953.28M", None),
            ("45 Mbps DS-3", "44.736M", None),
            ("leased T1", "1.544M", None),
            ("3x8Gb/s", "24G", None),
            ("4 * 2 Mbps PDH", "8M", None),
            ("8*GbE", "8G", None),
            ("STM-4x2", "1244.16M", None),
            ("10GEx12", "120G", None),
            ("2 x E3 (68Mbps)", "68M", None),
            ("4x1 Gbps + 2x STM-1", "4311.04M", None),
            ("20-40Mbps", "20M", Some(RANGE)),
            ("fibre (1-2.5 Gb/s)", "1G", Some(RANGE)),
            ("300M-1Gb/s", "300M", Some(RANGE)),
            ("1Gbps/155Mbs", "155M", Some(RANGE)),
            ("<= 10 Mbps backup", "10M", Some(BOUND)),
            ("N*10Gbit/s", "10G", Some(BOUND)),
            ("10 GB/s", "10G", Some(BYTES)),
        ] {
            let reading = read(label).map(|reading| (reading.rate, reading.doubt));
            assert_eq!(reading, Some((rate.parse().unwrap(), doubt)), "{label}");
        }
    }

    #[test]
    fn other_words_and_numbers_are_no_speed() {
        for label in [
            "Green",
            "Cable-14",
            "2007-2008",
            "1Q 2003",
            "100 km",
            "5 ms",
            "30 m",
            "e1",
            "GEANT2",
            "1,500 Mbps",
            "0 Mbps",
            "OC-0",
            "9000 Gbps",
            "99999x1Gbps",
        ] {
            assert_eq!(read(label), None, "{label}");
        }
    }
}
