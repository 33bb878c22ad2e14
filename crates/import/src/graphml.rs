//! GraphML, as the Topology Zoo and networkx write it.

use std::collections::HashMap;

use roxmltree::Node;

use crate::Error;
use crate::draft::Draft;
use crate::xml::{all, attribute, fault};
use crate::zoo::{self, Attributes};

pub fn read(root: Node) -> Result<Draft, Error> {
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
