//! GraphML, as the Topology Zoo, networkx and yEd write it.

use std::collections::HashMap;

use roxmltree::Node;

use crate::Error;
use crate::attributes::{self, Attributes};
use crate::draft::Draft;
use crate::xml::{all, attribute, fault};

pub fn read(root: Node) -> Result<Draft, Error> {
    let mut draft = attributes::draft("GraphML");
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
        let drawn = drawn_label(element).map(|label| ("label".to_owned(), label));
        defaults.clone().into_iter().chain(drawn).chain(own).collect::<Attributes>()
    };
    for node in all(root, "node") {
        let (id, attributes) = (attribute(node, "id")?, attributes(node, &node_defaults));
        let mut read = attributes::node(id, &attributes, Some(node.range().start));
        read.is_box |= node.children().any(|child| child.tag_name().name() == "graph");
        draft.nodes.push(read);
    }
    for edge in all(root, "edge") {
        let ends = [attribute(edge, "source")?, attribute(edge, "target")?];
        attributes::add_edge(
            &mut draft,
            ends,
            &attributes(edge, &edge_defaults),
            Some(edge.range().start),
        )
        .map_err(|why| fault(edge, why))?;
    }
    if all(root, "hyperedge").next().is_some() {
        draft.notes.add("hyperedges are left out");
    }
    Ok(draft)
}

/// What yEd shows on a node or an edge. An edge may have several labels, such as its ports.
fn drawn_label(element: Node) -> Option<String> {
    let data = element.children().filter(|child| child.tag_name().name() == "data");
    let labels = data.flat_map(|data| data.descendants()).filter_map(|label| {
        let text = match label.tag_name().name() {
            "NodeLabel" | "EdgeLabel" | "Label.Text" => label.text()?,
            "Label" => label.attribute("Text")?,
            _ => return None,
        };
        Some(text.trim()).filter(|text| !text.is_empty())
    });
    let most = if element.tag_name().name() == "edge" { usize::MAX } else { 1 };
    Some(labels.take(most).collect::<Vec<_>>().join(", ")).filter(|label| !label.is_empty())
}
