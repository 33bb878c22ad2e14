//! GML: nested lists of keys and values.

use crate::Error;
use crate::attributes::{self, Attributes};
use crate::draft::Draft;

/// Each token with its byte offset. A string keeps its quotes.
fn tokens(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut rest = text;
    std::iter::from_fn(move || {
        rest = rest.trim_start();
        while rest.starts_with('#') {
            rest = rest.split_once('\n').map_or("", |(_, after)| after).trim_start();
        }
        let length = match rest.chars().next()? {
            '[' | ']' => Some(1),
            '"' => rest[1..].find('"').map(|inside| inside + 2),
            _ => rest.find(|c: char| c.is_whitespace() || "[]\"".contains(c)),
        };
        let (at, token) = (text.len() - rest.len(), &rest[..length.unwrap_or(rest.len())]);
        rest = &rest[token.len()..];
        Some((at, token))
    })
}

pub fn read(text: &str) -> Result<Draft, Error> {
    let mut draft = attributes::draft("GML");
    // The key and the offset of each list that is open, from the outermost.
    let mut open: Vec<(&str, usize)> = Vec::new();
    let mut attributes = Attributes::new();
    let mut tokens = tokens(text);
    while let Some((at, key)) = tokens.next() {
        let wrong = |why: String| Error::within(text, at, why);
        if key == "]" {
            let (kind, at) = open.pop().ok_or_else(|| wrong("this ] closes nothing".into()))?;
            if open.len() == 1 {
                add(&mut draft, kind, &std::mem::take(&mut attributes), at)
                    .map_err(|why| Error::within(text, at, why))?;
            }
            continue;
        }
        if !key.starts_with(|c: char| c.is_alphabetic() || c == '_') {
            return Err(wrong(format!("GML has a key here, not {key:.40}")));
        }
        match (tokens.next().map(|(_, value)| value), open.len()) {
            (None | Some("]"), _) => return Err(wrong(format!("{key:.40} has no value"))),
            (Some("["), 32..) => return Err(wrong("the lists are nested too deeply".into())),
            (Some("["), _) => open.push((key, at)),
            (Some(value), 1) if key.eq_ignore_ascii_case("directed") => {
                draft.directed = value == "1"
            }
            (Some(value), 2) => drop(attributes.insert(key.to_lowercase(), unescape(value))),
            (Some(_), _) => {}
        }
    }
    match open.last() {
        Some(&(key, at)) => {
            Err(Error::within(text, at, format!("the file ends inside this {key}")))
        }
        None => Ok(draft),
    }
}

fn add(draft: &mut Draft, kind: &str, attributes: &Attributes, at: usize) -> Result<(), String> {
    let need =
        |key| attributes.get(key).cloned().ok_or_else(|| format!("this {kind} has no {key}"));
    match &*kind.to_lowercase() {
        "node" => draft.nodes.push(attributes::node(need("id")?, attributes, Some(at))),
        "edge" => {
            attributes::add_edge(draft, [need("source")?, need("target")?], attributes, Some(at))?
        }
        _ => {}
    }
    Ok(())
}

/// GML writes what is not ASCII as HTML does.
fn unescape(value: &str) -> String {
    let mut pieces = value.trim_matches('"').split('&');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match piece.split_once(';').and_then(|(name, rest)| Some((entity(name)?, rest))) {
            Some((letter, rest)) => text.extend([letter].into_iter().chain(rest.chars())),
            None => text.extend(["&", piece]),
        }
    }
    text
}

fn entity(name: &str) -> Option<char> {
    match name {
        "amp" => Some('&'),
        "lt" => Some('<'),
        "gt" => Some('>'),
        "quot" => Some('"'),
        "apos" => Some('\''),
        _ => char::from_u32(match name.strip_prefix("#x") {
            Some(hex) => u32::from_str_radix(hex, 16).ok()?,
            None => name.strip_prefix('#')?.parse().ok()?,
        }),
    }
}
