//! Which of the user's packets a flow carries.

mod parse;
mod rule;
mod selection;

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

pub use rule::Rule;
pub use selection::Selection;

use crate::prefix::Prefix;
use crate::units::UnitError;

/// A set of packets in tcpdump's words, such as `tcp src port 443 or udp dst portrange 6000-6010`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Filter {
    text: String,
    rules: Vec<Rule>,
}

impl Filter {
    /// A packet matches if it meets any of these.
    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    /// The packets that match on their way from one of `sources` to one of `destinations`. It is an
    /// error if there are none, or if they take more than [`Selection::MAX_RULES`] rules.
    pub fn between(
        &self,
        sources: &[Prefix],
        destinations: &[Prefix],
    ) -> Result<Selection, UnitError> {
        let each = |prefixes: &[Prefix], rule: fn(Prefix) -> Rule| -> Vec<Rule> {
            prefixes.iter().copied().map(rule).collect()
        };
        let rules = rule::both(&self.rules, &each(sources, Rule::from_prefix))
            .and_then(|rules| rule::both(&rules, &each(destinations, Rule::to_prefix)))
            .map_err(|why| UnitError(format!("between these hosts, {:?} {why}", self.text)))?;
        if rules.is_empty() {
            let [from, to] = [sources, destinations]
                .map(|all| all.iter().map(Prefix::to_string).collect::<Vec<_>>().join(", "));
            return Err(UnitError(format!(
                "{:?} matches no packet from its source ({from}) to its destination ({to})",
                self.text
            )));
        }
        Ok(Selection::new(rules))
    }
}

impl FromStr for Filter {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
        match parse::rules(&text) {
            Ok(rules) => Ok(Self { text, rules }),
            Err(why) => Err(UnitError(format!("the match {text:?} {why}"))),
        }
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl TryFrom<String> for Filter {
    type Error = UnitError;

    fn try_from(text: String) -> Result<Self, UnitError> {
        text.parse()
    }
}

impl From<Filter> for String {
    fn from(filter: Filter) -> Self {
        filter.text
    }
}
