//! XML files: GraphML here, and the way to SNDlib's.

use std::collections::HashMap;

use roxmltree::{Document, Node, ParsingOptions};

use crate::draft::Draft;
use crate::zoo::{self, Attributes};
use crate::{Error, sndlib};

pub fn read(text: &str) -> Result<Draft, Error> {
    // Nothing may stand before the declaration, but editors leave empty lines there.
    let skipped = text.len() - text.trim_start().len();
    let text = if skipped > 0 { &text.replacen("<?xml ", "<?old ", 1) } else { text };
    let options = ParsingOptions { allow_dtd: true, ..ParsingOptions::default() };
    let document = Document::parse_with_options(text, options).map_err(|why| match why {
        roxmltree::Error::UnexpectedEndOfStream | roxmltree::Error::UnclosedRootNode => {
            Error::within(text, text.trim_end().len(), "not valid XML: the file is cut off")
        }
        _ => Error::at(why.pos().row as usize, format!("not valid XML: {why}")),
    })?;
    let root = document.root_element();
    match root.tag_name().name() {
        "graphml" => graphml(root),
        "network" => sndlib::read_xml(root),
        other => {
            Err(fault(root, format!("<{other}> begins neither GraphML nor an SNDlib network")))
        }
    }
}

pub fn fault(element: Node, why: impl std::fmt::Display) -> Error {
    Error::within(element.document().input_text(), element.range().start, why)
}

/// The elements called `name` below `root`, in any namespace.
pub fn all<'a, 'x>(root: Node<'a, 'x>, name: &'a str) -> impl Iterator<Item = Node<'a, 'x>> {
    root.descendants().filter(move |element| element.tag_name().name() == name)
}

pub fn attribute(element: Node, name: &str) -> Result<String, Error> {
    let missing = || fault(element, format!("this <{}> has no {name}", element.tag_name().name()));
    element.attribute(name).map(|value| value.trim().to_owned()).ok_or_else(missing)
}

fn graphml(root: Node) -> Result<Draft, Error> {
    let mut draft = zoo::draft("GraphML");
    let direction = all(root, "graph").next().and_then(|graph| graph.attribute("edgedefault"));
    draft.directed = direction == Some("directed");
    let mut names = HashMap::new();
    let (mut node_defaults, mut edge_defaults) = (Attributes::new(), Attributes::new());
    for key in all(root, "key") {
        let id = attribute(key, "id")?;
        let name = key.attribute("attr.name").unwrap_or(&id).to_lowercase();
        if let Some(default) = all(key, "default").find_map(|default| default.text()) {
            for (kind, defaults) in [("node", &mut node_defaults), ("edge", &mut edge_defaults)] {
                if key.attribute("for").is_none_or(|own| own == kind || own == "all") {
                    defaults.insert(name.clone(), default.to_owned());
                }
            }
        }
        names.insert(id, name);
    }
    let attributes = |element: Node, defaults: &Attributes| {
        let own = element.children().filter_map(|data| {
            Some((names.get(data.attribute("key")?)?.clone(), data.text()?.to_owned()))
        });
        defaults.clone().into_iter().chain(own).collect::<Attributes>()
    };
    for node in all(root, "node") {
        let (id, attributes) = (attribute(node, "id")?, attributes(node, &node_defaults));
        draft.nodes.push(zoo::node(id, &attributes, node.range().start));
    }
    for edge in all(root, "edge") {
        let ends = [attribute(edge, "source")?, attribute(edge, "target")?];
        zoo::add_edge(&mut draft, ends, &attributes(edge, &edge_defaults), edge.range().start)
            .map_err(|why| fault(edge, why))?;
    }
    if all(root, "hyperedge").next().is_some() {
        draft.notes.add("hyperedges are left out");
    }
    Ok(draft)
}
