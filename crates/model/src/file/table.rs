//! Typed values from a TOML table, with faults that know their place in the text.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::units::{parse_limit, parse_time};
use crate::{Rate, did_you_mean};

/// The longest name of a switch or a host, in bytes.
const MAX_NAME: usize = 128;

/// Words from other tools that are too far from ours for a spelling suggestion.
const SYNONYMS: &[(&str, &str)] = &[
    ("bandwidth", "capacity"),
    ("bw", "capacity"),
    ("latency", "delay"),
    ("max", "peak"),
    ("minimum", "min"),
    ("src", "from"),
    ("source", "from"),
    ("dst", "to"),
    ("destination", "to"),
    ("route", "path"),
    ("end", "stop"),
    ("time", "at"),
    ("tenant", "group"),
    ("parent", "group"),
    ("ceil", "peak"),
];

pub struct Fault {
    /// A byte offset.
    pub at: Option<usize>,
    pub message: String,
}

type Value<'a> = &'a Spanned<DeValue<'a>>;

/// Keys are matched without regard to case.
#[derive(Clone, Copy)]
pub struct Table<'a> {
    /// The table's key, or empty for the top level.
    pub kind: &'static str,
    /// The byte offset of the header.
    pub at: usize,
    entries: &'a DeTable<'a>,
}

impl<'a> Table<'a> {
    pub fn root(entries: &'a DeTable<'a>) -> Self {
        Self { kind: "", at: 0, entries }
    }

    pub fn check_keys(&self, known: &[&str]) -> Result<(), Fault> {
        let mut seen = 0_u32;
        for key in self.entries.keys() {
            let name: &str = key.get_ref();
            let message = match known.iter().position(|known| known.eq_ignore_ascii_case(name)) {
                Some(index) if seen & (1 << index) == 0 => {
                    seen |= 1 << index;
                    continue;
                }
                Some(index) => format!("{} is spelt in two ways; choose one", known[index]),
                None => self.unknown_key(name, known),
            };
            return Err(Fault { at: Some(key.span().start), message });
        }
        Ok(())
    }

    fn unknown_key(&self, name: &str, known: &[&str]) -> String {
        let synonym = SYNONYMS.iter().find(|(theirs, _)| theirs.eq_ignore_ascii_case(name));
        let mut hint = did_you_mean(synonym.map_or(name, |(_, ours)| ours), known.iter().copied());
        if !self.kind.is_empty() && super::KEYS[..5].contains(&name) {
            hint = "; it belongs at the top of the file, before the first table".to_owned();
        } else if hint.is_empty() {
            hint = format!("; the keys are {}", known.join(", "));
        }
        match self.kind {
            "" => format!("unknown key {name:?}{hint}"),
            kind => format!("unknown key {name:?} in {kind}{hint}"),
        }
    }

    fn get(&self, key: &str) -> Option<Value<'a>> {
        let mut entries = self.entries.iter();
        entries.find(|(name, _)| name.get_ref().eq_ignore_ascii_case(key)).map(|(_, value)| value)
    }

    pub fn has(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    /// A fault on the line of `key`, or of the header if the key is absent.
    pub fn fault(&self, key: &str, message: impl Into<String>) -> Fault {
        let at = self.get(key).map_or(self.at, |value| value.span().start);
        Fault { at: Some(at), message: message.into() }
    }

    pub fn missing(&self, key: &str) -> Fault {
        self.fault(key, format!("this {} needs {key} = ...", self.kind))
    }

    /// The tables under `kind`, which may have only the `known` keys.
    pub fn tables(&self, kind: &'static str, known: &[&str]) -> Result<Vec<Self>, Fault> {
        let table = |value: Value<'a>| {
            let entries = value.get_ref().as_table().ok_or_else(|| {
                self.fault(
                    kind,
                    format!("{kind} must be a table, with a header such as [[{kind}]]"),
                )
            })?;
            let table = Self { kind, at: value.span().start, entries };
            table.check_keys(known).map(|()| table)
        };
        match self.get(kind).map(|value| (value, value.get_ref())) {
            None => Ok(Vec::new()),
            Some((_, DeValue::Array(values))) => values.iter().map(table).collect(),
            Some((value, _)) => Ok(vec![table(value)?]),
        }
    }

    pub fn table(&self, kind: &'static str, known: &[&str]) -> Result<Option<Self>, Fault> {
        match self.tables(kind, known)?[..] {
            [] => Ok(None),
            [table] => Ok(Some(table)),
            [_, second, ..] => Err(second.fault("", format!("there can be only one [{kind}]"))),
        }
    }

    /// The value of `key`, as `read` makes it of the text. A number counts as its digits.
    pub fn value<T, E: Display>(
        &self,
        key: &str,
        read: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Fault> {
        self.get(key).map(|value| scalar(key, value, &read)).transpose()
    }

    pub fn list<T, E: Display>(
        &self,
        key: &str,
        read: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<Vec<T>>, Fault> {
        let list = |value: Value<'a>| match value.get_ref() {
            DeValue::Array(values) => values.iter().map(|item| scalar(key, item, &read)).collect(),
            _ => Err(self.fault(key, format!("{key} must be a list in square brackets"))),
        };
        self.get(key).map(list).transpose()
    }

    pub fn pair<T, E: Display>(
        &self,
        key: &str,
        read: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<[T; 2]>, Fault> {
        let pair = |list: Vec<T>| {
            let why = format!("{key} must list two values, not {}", list.len());
            list.try_into().map_err(|_| self.fault(key, why))
        };
        self.list(key, read)?.map(pair).transpose()
    }

    pub fn parsed<T: FromStr<Err: Display>>(&self, key: &str) -> Result<Option<T>, Fault> {
        self.value(key, str::parse)
    }

    pub fn capacity(&self) -> Result<Option<Rate>, Fault> {
        match self.parsed("capacity")? {
            Some(Rate::ZERO) => Err(self.fault("capacity", "capacity must be above zero")),
            capacity => Ok(capacity),
        }
    }

    /// A peak or a demand, with [`Rate::MAX`] for `"none"`.
    pub fn limit(&self, key: &str) -> Result<Option<Rate>, Fault> {
        self.value(key, parse_limit)
    }

    pub fn time(&self, key: &str) -> Result<Option<Duration>, Fault> {
        self.value(key, parse_time)
    }

    /// A time above zero.
    pub fn period(&self, key: &str) -> Result<Option<Duration>, Fault> {
        match self.time(key)? {
            Some(Duration::ZERO) => Err(self.fault(key, format!("{key} must be above zero"))),
            time => Ok(time),
        }
    }

    pub fn flag(&self, key: &str) -> Result<Option<bool>, Fault> {
        self.value(key, |text| choice(text, &[("true", true), ("false", false)]))
    }

    pub fn integer<T>(&self, key: &str, range: RangeInclusive<T>) -> Result<Option<T>, Fault>
    where
        T: FromStr + PartialOrd + Display,
    {
        self.value(key, |text| whole_number(text, &range))
    }

    /// A share from 0 up to but not including 1, written `0.05` or `"5%"`.
    pub fn share(&self, key: &str) -> Result<Option<f64>, Fault> {
        self.value(key, |text| {
            let (digits, whole) = text.strip_suffix('%').map_or((text, 1.0), |rest| (rest, 100.0));
            let share = digits.trim().replace(',', ".").parse().map(|number: f64| number / whole);
            share.ok().filter(|share| (0.0..1.0).contains(share)).ok_or_else(|| {
                format!("{text} is not a share from 0 to below 1, such as 0.05 or \"5%\"")
            })
        })
    }
}

fn scalar<T, E: Display>(
    key: &str,
    value: Value,
    read: impl Fn(&str) -> Result<T, E>,
) -> Result<T, Fault> {
    let fault = |message| Fault { at: Some(value.span().start), message };
    let text = match value.get_ref() {
        DeValue::String(text) => text,
        DeValue::Integer(number) if number.radix() == 10 => number.as_str(),
        DeValue::Integer(_) => return Err(fault(format!("{key}: write the number in decimal"))),
        DeValue::Float(number) => number.as_str(),
        DeValue::Boolean(true) => "true",
        DeValue::Boolean(false) => "false",
        other => {
            return Err(fault(format!("{key}: expected one value, not this {}", other.type_str())));
        }
    };
    read(text).map_err(|why| fault(format!("{key}: {why}")))
}

pub fn name(text: &str) -> Result<String, String> {
    if text.trim().is_empty() || text.len() > MAX_NAME || text.contains(char::is_control) {
        let shown: String = text.chars().take(40).collect();
        return Err(format!(
            "a name has 1 to {MAX_NAME} bytes and no control characters, unlike {shown:?}"
        ));
    }
    Ok(text.trim().to_owned())
}

pub fn whole_number<T>(text: &str, range: &RangeInclusive<T>) -> Result<T, String>
where
    T: FromStr + PartialOrd + Display,
{
    let number = text.trim().parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| {
        format!("{text} is not a whole number from {} to {}", range.start(), range.end())
    })
}

pub fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text.trim()));
    found.map(|(_, value)| *value).ok_or_else(|| {
        let words: Vec<&str> = choices.iter().map(|(word, _)| *word).collect();
        format!("{text:?} is not one of {}{}", words.join(", "), did_you_mean(text, words.clone()))
    })
}
