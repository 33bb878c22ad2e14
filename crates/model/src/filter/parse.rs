//! tcpdump's words, as far as we take them. As there, `and` and `or` bind equally, from the left,
//! and a value that stands alone repeats the words before the last one: `tcp port 80 or 443`.
//!
//! Errors continue a sentence that starts with the filter.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use super::rule::{Rule, TCP, UDP, any, both};
use crate::prefix::Prefix;
use crate::suggest::did_you_mean;

const WORDS: [&str; 16] = [
    "all",
    "ip",
    "ip6",
    "tcp",
    "udp",
    "icmp",
    "icmp6",
    "proto",
    "src",
    "dst",
    "host",
    "net",
    "port",
    "portrange",
    "and",
    "or",
];
const MAX_DEPTH: usize = 16;

type Rules = Result<Vec<Rule>, String>;

pub(super) fn rules(text: &str) -> Rules {
    let mut text = text.to_ascii_lowercase();
    for (sign, word) in [("(", " ( "), (")", " ) "), ("&&", " and "), ("||", " or "), ("!", " ! ")]
    {
        text = text.replace(sign, word);
    }
    let words: Vec<&str> = text.split_whitespace().collect();
    let mut parser = Parser { words: &words, last: None };
    let rules = parser.expression(0)?;
    match parser.words.first() {
        Some(word) => Err(unexpected(Some(word), "`and` or `or`")),
        None if rules.is_empty() => Err("contradicts itself, so no packet matches it".into()),
        None => Ok(rules),
    }
}

#[derive(Clone, Copy)]
enum Direction {
    Source,
    Destination,
    Either,
    Both,
}

/// The words before a value.
#[derive(Clone, Copy)]
struct Qualifiers<'a> {
    protocol: &'a str,
    direction: Direction,
    kind: &'a str,
}

struct Parser<'a> {
    words: &'a [&'a str],
    last: Option<Qualifiers<'a>>,
}

impl<'a> Parser<'a> {
    fn peek(&self) -> Option<&'a str> {
        self.words.first().copied()
    }

    /// Takes the next word if it is one of `choices`.
    fn take(&mut self, choices: &[&str]) -> Option<&'a str> {
        let word = self.peek().filter(|word| choices.contains(word))?;
        self.words = &self.words[1..];
        Some(word)
    }

    fn expression(&mut self, depth: usize) -> Rules {
        let mut rules = self.term(depth)?;
        while let Some(joint) = self.take(&["and", "or"]) {
            let next = self.term(depth)?;
            rules =
                if joint == "and" { both(&rules, &next)? } else { any([rules, next].concat())? };
        }
        Ok(rules)
    }

    fn term(&mut self, depth: usize) -> Rules {
        if self.take(&["("]).is_some() {
            if depth == MAX_DEPTH {
                return Err(format!("has more than {MAX_DEPTH} levels of parentheses"));
            }
            let outside = self.last;
            let rules = self.expression(depth + 1)?;
            self.last = outside;
            return self.take(&[")"]).map(|_| rules).ok_or_else(|| unexpected(self.peek(), "`)`"));
        }
        let protocol = self.take(&["all", "ip", "ip6", "tcp", "udp", "icmp", "icmp6"]);
        let direction = self.direction();
        let kind = self.take(&["host", "net", "port", "portrange", "proto"]);
        self.last = match (protocol, direction, kind) {
            (Some(protocol), None, None) => {
                self.last = None;
                return Ok(carried_by(protocol));
            }
            (None, None, None) => self.last,
            _ => Some(Qualifiers {
                protocol: protocol.unwrap_or("all"),
                direction: direction.unwrap_or(Direction::Either),
                kind: kind.unwrap_or("host"),
            }),
        };
        let Some(qualifiers) = self.last else {
            return Err(unexpected(self.peek(), "a condition such as `tcp dst port 80`"));
        };
        if self.peek() == Some("(") {
            return self.term(depth);
        }
        let rules = condition(qualifiers, self.peek())?;
        self.words = &self.words[1..];
        Ok(rules)
    }

    fn direction(&mut self) -> Option<Direction> {
        let (direction, length) = match self.words {
            ["src", "or", "dst", ..] | ["dst", "or", "src", ..] => (Direction::Either, 3),
            ["src", "and", "dst", ..] | ["dst", "and", "src", ..] => (Direction::Both, 3),
            ["src", ..] => (Direction::Source, 1),
            ["dst", ..] => (Direction::Destination, 1),
            _ => return None,
        };
        self.words = &self.words[length..];
        Some(direction)
    }
}

/// The packets of a protocol's word.
fn carried_by(word: &str) -> Vec<Rule> {
    let (versions, protocol): (&[Prefix], _) = match word {
        "ip" => (&[Prefix::ALL_IPV4], None),
        "ip6" => (&[Prefix::ALL_IPV6], None),
        "icmp" => (&[Prefix::ALL_IPV4], Some(1)),
        "icmp6" => (&[Prefix::ALL_IPV6], Some(58)),
        "tcp" => return numbered(Some(TCP)),
        "udp" => return numbered(Some(UDP)),
        _ => return numbered(None),
    };
    versions.iter().map(|&all| Rule { protocol, ..Rule::from_prefix(all) }).collect()
}

fn numbered(protocol: Option<u8>) -> Vec<Rule> {
    [Prefix::ALL_IPV4, Prefix::ALL_IPV6]
        .map(|all| Rule { protocol, ..Rule::from_prefix(all) })
        .into()
}

fn condition(Qualifiers { protocol, direction, kind }: Qualifiers, value: Option<&str>) -> Rules {
    let wanted = match kind {
        "host" => "an address such as 10.0.0.1",
        "net" => "a prefix such as 10.2.0.0/16",
        "port" => "a port from 1 to 65535",
        "portrange" => "a range of ports such as 6000-6010",
        _ => "a protocol's number from 0 to 255",
    };
    let wrong = || unexpected(value, wanted);
    let value = value.ok_or_else(wrong)?;
    let as_source = match kind {
        "host" => vec![Rule::from_prefix(value.parse::<IpAddr>().map_err(|_| wrong())?.into())],
        "net" if value.contains('/') => {
            vec![Rule::from_prefix(value.parse().map_err(|why| format!("has a wrong net: {why}"))?)]
        }
        "net" => vec![Rule::from_prefix(value.parse().map_err(|_| wrong())?)],
        "proto" => numbered(Some(decimal(value).ok_or_else(wrong)?)),
        _ => {
            let ports = ports(kind, value).ok_or_else(wrong)?;
            let carriers = [TCP, UDP].into_iter().flat_map(|protocol| numbered(Some(protocol)));
            carriers.map(|rule| Rule { source_ports: ports.clone(), ..rule }).collect()
        }
    };
    let as_destination: Vec<_> = as_source.iter().cloned().map(Rule::reversed).collect();
    let rules = match direction {
        Direction::Source => as_source,
        Direction::Destination => as_destination,
        Direction::Either => any([as_source, as_destination].concat())?,
        Direction::Both => both(&as_source, &as_destination)?,
    };
    let rules = both(&carried_by(protocol), &rules)?;
    if rules.is_empty() {
        return Err(format!("has `{protocol}` with `{kind} {value}`, which no packet matches"));
    }
    Ok(rules)
}

fn ports(kind: &str, value: &str) -> Option<RangeInclusive<u16>> {
    let (low, high) =
        value.split_once('-').filter(|_| kind == "portrange").unwrap_or((value, value));
    let (low, high): (u16, u16) = (decimal(low)?, decimal(high)?);
    Some(low.min(high)..=low.max(high)).filter(|ports| *ports.end() > 0)
}

/// tcpdump reads a number that starts with 0 as octal, so we take none.
fn decimal<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.parse().ok().filter(|_| text == "0" || !text.starts_with(['0', '+']))
}

fn unexpected(word: Option<&str>, wanted: &str) -> String {
    let Some(word) = word else { return format!("ends where it needs {wanted}") };
    let is_value = word.starts_with(|first: char| first.is_ascii_digit() || "()".contains(first));
    if is_value || WORDS.contains(&word) {
        return format!("has `{word}` where it needs {wanted}");
    }
    let hint = match did_you_mean(word, WORDS) {
        _ if ["not", "!"].contains(&word) => {
            "; give the exception a flow of its own, since the narrower match wins".to_owned()
        }
        hint if hint.is_empty() => format!("; it needs {wanted} there"),
        hint => hint,
    };
    format!("has `{word}`, which Tidemark does not support{hint}")
}
