//! The headings of a table of flows.

use tidemark_model::Rate;

pub const COLUMNS: [&str; 11] =
    ["name", "from", "to", "path", "min", "peak", "weight", "demand", "match", "group", "lend"];
pub const NUMERIC: [&str; 4] = ["min", "peak", "weight", "demand"];

/// Other names for our columns.
const ALIASES: &[(&str, &str)] = &[
    ("flow", "name"),
    ("source", "from"),
    ("src", "from"),
    ("destination", "to"),
    ("dst", "to"),
    ("route", "path"),
    ("minimum", "min"),
    ("min rate", "min"),
    ("max", "peak"),
    ("maximum", "peak"),
    ("max rate", "peak"),
    ("peak rate", "peak"),
];

/// A heading in lower case, and the unit that it gives, as in `min (Mbps)` or `peak_bps`.
pub fn heading(cell: &str) -> (String, Option<String>) {
    let cell = cell.trim_matches([' ', '#', '"']);
    let in_brackets = cell
        .split_once(['(', '[', '（'])
        .map(|(name, unit)| (name, unit.trim_end_matches([')', ']', '）']).to_owned()));
    let at_the_end = || {
        cell.match_indices(['_', ' ', '-', '/']).find_map(|(at, _)| {
            let unit = cell[at + 1..].replace('_', "/");
            let is_unit = unit.starts_with(char::is_alphabetic)
                && unit.contains(['b', 'B'])
                && format!("1{unit}").parse::<Rate>().is_ok();
            // "Min Bps" may be "min_bps" in title case. A lone B is refused as ambiguous.
            is_unit.then(|| (&cell[..at], if unit == "Bps" { "B".into() } else { unit }))
        })
    };
    let (name, unit) =
        in_brackets.or_else(at_the_end).map_or((cell, None), |(name, unit)| (name, Some(unit)));
    (name.replace(['_', '-'], " ").trim().to_lowercase(), unit)
}

pub fn column(heading: &str) -> Option<&'static str> {
    let alias = ALIASES.iter().find(|(alias, _)| *alias == heading).map(|(_, ours)| *ours);
    COLUMNS.into_iter().find(|column| *column == heading).or(alias)
}

/// Whether `line` is the header of a table of flows.
pub fn is_header(line: &str) -> bool {
    let named = line.split([',', ';', '\t', '|']).filter_map(|cell| column(&heading(cell).0));
    !line.contains('=') && named.count() >= 2
}
