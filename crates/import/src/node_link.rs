//! Node-link JSON, as networkx and D3 write it.

use std::collections::HashSet;

use serde_json::Value;

use crate::Error;
use crate::attributes::{self, Attributes};
use crate::draft::Draft;

/// `None` for JSON of another kind.
pub fn read(root: &Value) -> Option<Result<Draft, Error>> {
    let nodes = root["nodes"].as_array()?;
    let edges = root["edges"].as_array().or(root["links"].as_array())?;
    edges.iter().all(Value::is_object).then(|| draft(nodes, edges, root["directed"] == true))
}

fn draft(nodes: &[Value], edges: &[Value], directed: bool) -> Result<Draft, Error> {
    let mut draft = Draft { directed, ..attributes::draft("node-link JSON") };
    for (index, node) in nodes.iter().enumerate() {
        let attributes = attributes_of(node);
        let id = ["id", "name"].iter().find_map(|key| attributes.get(*key).cloned());
        let id = id.or(node.as_str().map(str::to_owned)).unwrap_or(index.to_string());
        draft.nodes.push(attributes::node(id, &attributes, None));
    }
    let ids: Vec<String> = draft.nodes.iter().map(|node| node.id.clone()).collect();
    let known: HashSet<&String> = ids.iter().collect();
    // D3 and old releases of networkx name a node by its place in the list.
    let ends = || edges.iter().flat_map(|edge| [&edge["source"], &edge["target"]]);
    let by_place = ends().all(Value::is_u64) && !ends().all(|end| known.contains(&text(end)));
    for (number, edge) in (1..).zip(edges) {
        let wrong = |why: String| Error::new(format!("edge {number}: {why}"));
        let end = |key: &str| match &edge[key] {
            Value::Null => Err(wrong(format!("it has no {key}"))),
            end => {
                let placed = end.as_u64().and_then(|place| ids.get(place as usize));
                Ok(placed.filter(|_| by_place).cloned().unwrap_or_else(|| text(end)))
            }
        };
        let ends = [end("source")?, end("target")?];
        attributes::add_edge(&mut draft, ends, &attributes_of(edge), None).map_err(wrong)?;
    }
    Ok(draft)
}

fn attributes_of(object: &Value) -> Attributes {
    let fields = object.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    fields.map(|(key, value)| (key.to_lowercase(), text(value))).collect()
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| text.trim().to_owned())
}
