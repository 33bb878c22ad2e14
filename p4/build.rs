//! Lists the P4 sources and the compiled programs, so that a new protocol needs no edit here.

use std::error::Error;
use std::fmt::Write;
use std::path::PathBuf;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=.");
    let embed =
        |path: String| format!(r#"include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/{path}"))"#);

    let mut code = String::from("const SOURCES: &[(&str, &str)] = &[\n");
    for (folder, prefix) in [(".", ""), ("include", "include/")] {
        for name in stems(folder, ".p4") {
            let path = format!("{prefix}{name}.p4");
            writeln!(code, "({path:?}, {}),", embed(path.clone()))?;
        }
    }
    code.push_str("];\nconst COMPILED: &[(&str, &str, &str)] = &[\n");
    for name in stems("compiled", ".json") {
        let json = embed(format!("compiled/{name}.json"));
        let p4info = embed(format!("compiled/{name}.p4info.txtpb"));
        writeln!(code, "({name:?}, {json}, {p4info}),")?;
    }
    code.push_str("];\n");
    Ok(fs::write(PathBuf::from(env::var("OUT_DIR")?).join("bundle.rs"), code)?)
}

/// The names in `folder` that end in `suffix`, without it, in order.
fn stems(folder: &str, suffix: &str) -> Vec<String> {
    let mut stems: Vec<String> = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .filter_map(|entry| {
            Some(entry.ok()?.file_name().to_str()?.strip_suffix(suffix)?.to_owned())
        })
        .collect();
    stems.sort();
    stems
}
