//! The scenarios that come with Tidemark.

/// Each scenario's name and text, in order of name.
pub static BUNDLED: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/bundled.rs"));

/// For each scenario, the fair rates in bit/s at some times and at the `end`, as JSON. They come
/// from the papers' tables and from exact arithmetic, not from Tidemark's solver.
pub static EXPECTED_RATES: &str = include_str!("../expected.json");

/// The text of the scenario called `name`.
pub fn named(name: &str) -> Option<&'static str> {
    BUNDLED.iter().find(|(bundled, _)| *bundled == name).map(|(_, text)| *text)
}
