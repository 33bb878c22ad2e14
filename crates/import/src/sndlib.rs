//! SNDlib's networks, in its native format and in XML.

use crate::Error;
use crate::draft::{Demand, Draft, Edge, Node, point, speed};
use crate::xml::{all, attribute, fault};

/// A draft, and the bit/s in one of the file's units.
struct Reader {
    draft: Draft,
    unit: f64,
}

impl Reader {
    fn new(format: &'static str, unit: Option<&str>) -> Result<Self, String> {
        let implied_by = "the smallest module that could be installed";
        // Instances with directed links list each direction; the others list a pair once.
        let mut draft = Draft { format, implied_by, directed: true, ..Draft::default() };
        let unit = match unit
            .map(|unit| unit.trim().to_uppercase().replace("BITS", "BIT"))
            .as_deref()
        {
            Some("BITPERSEC") => 1.0,
            Some("KBITPERSEC") => 1e3,
            Some("MBITPERSEC") => 1e6,
            Some("GBITPERSEC") => 1e9,
            None | Some("") => {
                draft.notes.add("the file names no unit; capacities and demands are assumed Mbps");
                1e6
            }
            Some(other) => return Err(format!("the unit {other} is not one such as MBITPERSEC")),
        };
        Ok(Self { draft, unit })
    }

    fn node(&mut self, id: &str, coordinates: Option<(&str, &str)>, at: usize) {
        let point = coordinates.and_then(|(x, y)| point(x, y));
        self.draft.nodes.push(Node { id: id.to_owned(), point, at: Some(at), ..Node::default() });
    }

    fn link<'a>(
        &mut self,
        ends: [&str; 2],
        installed: Option<&str>,
        modules: impl Iterator<Item = &'a str>,
        at: usize,
    ) -> Result<(), String> {
        let modules: Result<Vec<_>, _> = modules.map(|module| speed(module, self.unit)).collect();
        self.draft.edges.push(Edge {
            ends: ends.map(str::to_owned),
            capacity: speed(installed.unwrap_or("0"), self.unit)?,
            implied: modules?.into_iter().flatten().min(),
            at: Some(at),
            ..Edge::default()
        });
        Ok(())
    }

    fn demand(
        &mut self,
        name: &str,
        ends: [&str; 2],
        value: &str,
        at: usize,
    ) -> Result<(), String> {
        let (name, ends) = (name.to_owned(), ends.map(str::to_owned));
        self.draft.demands.push(Demand { name, ends, peak: speed(value, self.unit)?, at });
        Ok(())
    }

    fn finish(mut self) -> Draft {
        if !self.draft.demands.is_empty() {
            self.draft
                .notes
                .add("each demand is the peak of a flow on a path with the fewest hops");
        }
        self.draft
    }
}

pub fn read_xml<'a>(root: roxmltree::Node<'a, '_>) -> Result<Draft, Error> {
    let text = |element: roxmltree::Node<'a, '_>, name| {
        all(element, name).next().map(|found| found.text().unwrap_or_default().trim())
    };
    let need = |element: roxmltree::Node<'a, '_>, name| {
        let kind = element.tag_name().name();
        text(element, name).ok_or_else(|| fault(element, format!("this <{kind}> has no <{name}>")))
    };
    let unit = all(root, "meta").find_map(|meta| text(meta, "unit"));
    let mut reader = Reader::new("SNDlib XML", unit).map_err(Error::new)?;
    reader.draft.is_drawing =
        all(root, "nodes").any(|nodes| nodes.attribute("coordinatesType") == Some("pixel"));
    for node in all(root, "node") {
        let coordinates = text(node, "x").zip(text(node, "y"));
        reader.node(&attribute(node, "id")?, coordinates, node.range().start);
    }
    for link in all(root, "link") {
        let ends = [need(link, "source")?, need(link, "target")?];
        let capacities = |kind| all(link, kind).filter_map(|module| text(module, "capacity"));
        let installed = capacities("preInstalledModule").next();
        let added = reader.link(ends, installed, capacities("addModule"), link.range().start);
        added.map_err(|why| fault(link, why))?;
    }
    for demand in all(root, "demand") {
        let ends = [need(demand, "source")?, need(demand, "target")?];
        let (name, value) = (attribute(demand, "id")?, need(demand, "demandValue")?);
        reader
            .demand(&name, ends, value, demand.range().start)
            .map_err(|why| fault(demand, why))?;
    }
    Ok(reader.finish())
}

/// A section is `NAME (`, one record on each line, and `)`.
pub fn read_native(text: &str) -> Result<Draft, Error> {
    let unit = text.lines().find_map(|line| {
        let (key, value) = line.split('#').next()?.split_once('=')?;
        key.trim().eq_ignore_ascii_case("unit").then_some(value)
    });
    let mut reader = Reader::new("SNDlib native", unit).map_err(Error::new)?;
    let (mut section, mut depth, mut next) = (String::new(), 0_usize, 0);
    for line in text.split_inclusive('\n') {
        let at = next;
        next += line.len();
        let line = line.split('#').next().unwrap_or_default();
        let spaced = line.replace('(', " ( ").replace(')', " ) ");
        let words: Vec<&str> = spaced.split_whitespace().collect();
        let done = match (&words[..], depth) {
            ([], _) | ([")"], 1) => Ok(()),
            ([first, ..], 0) if first.starts_with('?') => {
                let is_network = line.to_lowercase().contains("network");
                is_network.then_some(()).ok_or("this SNDlib file is not a network".to_owned())
            }
            ([name, "("] | [name, "(", ")"], 0) => {
                section = name.to_uppercase();
                Ok(())
            }
            (_, 0) => Err("a section such as `NODES (` must begin here".to_owned()),
            (words, _) => record(&mut reader, &section, words, at),
        };
        done.map_err(|why| Error::within(text, at, why))?;
        depth = (depth + line.matches('(').count()).saturating_sub(line.matches(')').count());
    }
    if depth > 0 {
        let why = format!("the file ends inside {section}");
        return Err(Error::within(text, text.trim_end().len(), why));
    }
    Ok(reader.finish())
}

fn record(reader: &mut Reader, section: &str, words: &[&str], at: usize) -> Result<(), String> {
    match (section, words) {
        ("NODES", [id] | [id, "(", ")"]) => reader.node(id, None, at),
        ("NODES", [id, "(", x, y, ")"]) => reader.node(id, Some((x, y)), at),
        ("NODES", _) => return Err("a node is `ID ( LONGITUDE LATITUDE )`".into()),
        ("LINKS", [_, "(", a, b, ")", installed, _, _, _, "(", modules @ .., ")"]) => {
            reader.link([a, b], Some(installed), modules.iter().copied().step_by(2), at)?;
        }
        ("LINKS", _) => {
            return Err("a link is `ID ( FROM TO ) CAPACITY COST COST COST ( MODULES )`".into());
        }
        ("DEMANDS", [name, "(", a, b, ")", _, value, _]) => {
            reader.demand(name, [a, b], value, at)?
        }
        ("DEMANDS", _) => return Err("a demand is `ID ( FROM TO ) UNIT VALUE MAX_HOPS`".into()),
        _ => {}
    }
    Ok(())
}
