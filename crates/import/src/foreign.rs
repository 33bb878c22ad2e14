//! Formats that we do not read, recognized so that the refusal can name them.

/// For the end of a refusal.
pub const READABLE: &str = "Tidemark reads its own TOML scenarios, GraphML, GML, node-link JSON, \
    the P4 tutorials' topology.json, p4app.json, and SNDlib's and Repetita's formats";

/// Why `text` is refused, if it is in a known format. `first` is its first line that is no comment.
/// No valid scenario begins like any of these.
pub fn refusal(first: &str, text: &str) -> Option<String> {
    let word = first.split([' ', '\t', '{']).next().unwrap_or_default();
    let is_key = |key: &str| key.chars().all(|c| c.is_alphanumeric() || "_-".contains(c));
    let is_yaml = ["---", "%YAML"].contains(&word) || word.strip_suffix(':').is_some_and(is_key);
    let format = match word {
        "Topology:" if first.contains("Nodes") => "a BRITE topology",
        _ if is_yaml && text.contains("topology:") && text.contains("endpoints:") => {
            "a containerlab topology"
        }
        _ if is_yaml => "YAML",
        "digraph" | "strict" => "Graphviz's DOT",
        "graph" if text.find('{').is_some_and(|at| !text[..at].contains('[')) => "Graphviz's DOT",
        _ if text.contains("from mininet") || text.contains("import mininet") => {
            let is_python = ["from", "import"].contains(&word) || first.starts_with("\"\"\"");
            is_python.then_some("a Mininet script")?
        }
        _ => return None,
    };
    Some(format!("this looks like {format}, which cannot be read. {READABLE}"))
}
