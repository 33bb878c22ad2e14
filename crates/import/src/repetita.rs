//! Repetita's topologies (`.graph`) and demands (`.demands`).
//!
//! A section is `NAME COUNT`, a row of headings, and COUNT rows. Rows name a node by its place in
//! the list of nodes, from 0. Rates are in kbit/s and delays in µs.

use tidemark_model::units::parse_time;
use tidemark_model::{Contract, FlowSpec, Sharing};

use crate::Error;
use crate::draft::{Draft, Edge, Node, point, speed};
use crate::flows::{FlowRow, FlowTable, MOST_FLOWS, too_many_flows};
use crate::notes::Notes;

const KBPS: f64 = 1e3;

/// The count of rows, if `line` begins the section `name`.
pub fn section_size(line: &str, name: &str) -> Option<usize> {
    let (word, count) = line.trim().split_once(char::is_whitespace)?;
    count.trim().parse().ok().filter(|_| word.eq_ignore_ascii_case(name))
}

/// The lines that hold something, each with its number.
fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

/// Gives `row` each row of the next section, which must be `name`, with its line.
fn section<'a, const N: usize>(
    lines: &mut impl Iterator<Item = (usize, &'a str)>,
    name: &str,
    headings: [&str; N],
    mut row: impl FnMut(usize, [&'a str; N]) -> Result<(), String>,
) -> Result<(), Error> {
    let (start, first) = lines.next().ok_or(Error::new(format!("the file ends before {name}")))?;
    let size = section_size(first, name).ok_or_else(|| {
        Error::at(start, format!("`{name} COUNT` must stand here; is the count before it right?"))
    })?;
    let mut rows = lines
        .filter(|(_, line)| !line.split_whitespace().take(2).eq(headings[..2].iter().copied()));
    for found in 0..size {
        let why = || format!("{name} announces {size} rows, and has {found}");
        let (line, text) = rows.next().ok_or_else(|| Error::at(start, why()))?;
        let words = text.split_whitespace().collect::<Vec<_>>().try_into();
        let words = words.map_err(|_| format!("a row of {name} is `{}`", headings.join(" ")));
        words.and_then(|words| row(line, words)).map_err(|why| Error::at(line, why))?;
    }
    Ok(())
}

fn end<'a>(mut lines: impl Iterator<Item = (usize, &'a str)>, name: &str) -> Result<(), Error> {
    let why = format!("{name} has more rows than it announces");
    lines.next().map_or(Ok(()), |(line, _)| Err(Error::at(line, why)))
}

fn place(word: &str) -> Result<usize, String> {
    word.parse().map_err(|_| format!("{word:?} is not the number of a node"))
}

pub fn read_graph(text: &str) -> Result<Draft, Error> {
    let mut draft = Draft { format: "Repetita", directed: true, ..Draft::default() };
    let mut lines = lines(text);
    section(&mut lines, "NODES", ["label", "x", "y"], |_, [label, x, y]| {
        let (id, label) = (draft.nodes.len().to_string(), Some(label.to_owned()));
        // It writes zeros where it has no coordinates.
        let point = point(x, y).filter(|&point| point != [0.0; 2]);
        draft.nodes.push(Node { id, label, point, ..Node::default() });
        Ok(())
    })?;
    let headings = ["label", "src", "dest", "weight", "bw", "delay"];
    section(&mut lines, "EDGES", headings, |_, [_, from, to, _, bw, delay]| {
        let ends = [place(from)?, place(to)?];
        if let Some(end) = ends.iter().find(|&&end| end >= draft.nodes.len()) {
            return Err(format!("there is no node {end}; nodes count from 0"));
        }
        let delay = parse_time(&format!("{delay}us")).map_err(|why| format!("delay: {why}"))?;
        let (ends, capacity) = (ends.map(|end| end.to_string()), speed(bw, KBPS)?);
        draft.edges.push(Edge { ends, capacity, delay: Some(delay), ..Edge::default() });
        Ok(())
    })?;
    end(lines, "EDGES")?;
    draft.notes.add("link weights are not used; a flow takes a path with the fewest hops");
    Ok(draft)
}

/// The flows of a file of demands. `None` for any other text.
pub fn read_demands(text: &str) -> Option<Result<FlowTable, Error>> {
    let size = section_size(lines(text).next()?.1, "DEMANDS")?;
    Some(if size > MOST_FLOWS { Err(too_many_flows()) } else { demands(text) })
}

fn demands(text: &str) -> Result<FlowTable, Error> {
    let (mut rows, mut notes, mut lines) = (Vec::new(), Notes::default(), lines(text));
    notes.add("each of Repetita's demands is the peak of a flow");
    section(
        &mut lines,
        "DEMANDS",
        ["label", "src", "dest", "bw"],
        |line, [name, from, to, bw]| {
            let (places, peak) = ([place(from)?, place(to)?], speed(bw, KBPS)?);
            if peak.is_none() || places[0] == places[1] {
                notes.case("demands of zero, or from a node to itself, are left out", name);
                return Ok(());
            }
            let contract = Contract { peak, ..Contract::default() };
            let spec = FlowSpec { name: name.to_owned(), contract, ..FlowSpec::default() };
            rows.push(FlowRow { line, spec, sharing: Sharing::PLAIN, places: Some(places) });
            Ok(())
        },
    )?;
    end(lines, "DEMANDS")?;
    Ok(FlowTable { rows, notes: notes.into_lines() })
}
