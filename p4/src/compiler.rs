//! Running the user's p4c.

use std::io::ErrorKind;
use std::path::Path;
use std::process::{Command, Output};
use std::{env, fs};

use serde_json::Value;

use crate::{Error, write_sources};

/// What p4c wrote, without anything that depends on the machine.
pub struct Compiled {
    pub json: String,
    /// In protobuf's text form.
    pub p4info: String,
}

/// Compiles for BMv2. An include that is not beside `source` is taken from the bundled ones.
pub fn compile(source: &Path) -> Result<Compiled, Error> {
    fs::File::open(source).map_err(Error::file(source))?;
    let scratch = tempfile::tempdir().map_err(Error::file(&env::temp_dir()))?;
    let folder = scratch.path();
    write_sources(folder)?;
    let json = folder.join(source.file_name().unwrap_or_default()).with_extension("json");
    let p4info = folder.join("p4info.txtpb");

    let run = |program: &str, arguments: &[&str], output: &Path| {
        let mut command = Command::new(program);
        command.args(arguments).arg("-I").arg(folder).arg("-o").arg(output);
        command.arg("--p4runtime-files").arg(&p4info).arg(source).output()
    };
    let Output { status, stderr, .. } = run("p4c-bm2-ss", &[], &json)
        .or_else(|_| run("p4c", &["--target", "bmv2", "--arch", "v1model"], folder))
        .map_err(|error| match error.kind() {
            ErrorKind::NotFound => Error::NoCompiler,
            _ => Error::file(Path::new("p4c"))(error),
        })?;
    let rejected = |messages: String| Error::Rejected { path: source.into(), messages };
    if !status.success() {
        let messages = String::from_utf8_lossy(&stderr).trim_end().to_owned();
        return Err(rejected(if messages.is_empty() { status.to_string() } else { messages }));
    }

    let read = |path: &Path| fs::read_to_string(path).map_err(Error::file(path));
    let mut program: Value = serde_json::from_str(&read(&json)?)
        .map_err(|error| rejected(format!("its output cannot be read: {error}")))?;
    forget_paths(&mut program);
    if let Some(name) = program.get_mut("program") {
        *name = source.file_name().unwrap_or_default().to_string_lossy().into();
    }
    let mut json = String::new();
    print(&program, 0, &mut json);
    Ok(Compiled { json: json + "\n", p4info: read(&p4info)? })
}

fn forget_paths(value: &mut Value) {
    match value {
        Value::Object(members) => {
            members.remove("source_info");
            // Another crate may turn on serde_json's `preserve_order`.
            members.sort_keys();
            members.values_mut().for_each(forget_paths);
        }
        Value::Array(items) => items.iter_mut().for_each(forget_paths),
        _ => {}
    }
}

/// Gives each statement, table and condition one line, which keeps files small and diffs readable.
fn print(value: &Value, depth: usize, out: &mut String) {
    const SHORT: usize = 160;
    let flat = value.to_string();
    let is_unit = ["op", "expression", "next_tables"].iter().any(|key| value.get(key).is_some());
    let (open, close, members): (_, _, Vec<_>) = match value {
        _ if is_unit || flat.len() <= SHORT => return out.push_str(&flat),
        Value::Array(items) => ('[', ']', items.iter().map(|item| (String::new(), item)).collect()),
        Value::Object(members) => {
            let label = |key: &str| format!("{}:", Value::from(key));
            ('{', '}', members.iter().map(|(key, member)| (label(key), member)).collect())
        }
        _ => return out.push_str(&flat),
    };
    for (index, (label, member)) in members.into_iter().enumerate() {
        out.push(if index == 0 { open } else { ',' });
        out.extend(["\n", &" ".repeat(depth + 1), &label]);
        print(member, depth + 1, out);
    }
    out.extend(["\n", &" ".repeat(depth)]);
    out.push(close);
}
