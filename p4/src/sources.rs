//! The P4 sources that the binary carries.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use crate::{Error, SOURCES, fingerprint};

/// Each source file's path, such as `include/parser.p4`, and its text.
pub fn sources() -> impl Iterator<Item = (&'static str, &'static str)> {
    SOURCES.iter().copied()
}

/// Writes the sources into `folder` for editing. If that would overwrite an edit, it writes nothing.
pub fn write_sources(folder: impl AsRef<Path>) -> Result<(), Error> {
    let files = || sources().map(|(path, text)| (folder.as_ref().join(path), text));
    for (path, text) in files() {
        if path.exists() && fs::read(&path).map_err(Error::file(&path))? != text.as_bytes() {
            return Err(Error::WouldOverwrite(path));
        }
    }
    let includes = folder.as_ref().join("include");
    fs::create_dir_all(&includes).map_err(Error::file(&includes))?;
    files().try_for_each(|(path, text)| fs::write(&path, text).map_err(Error::file(&path)))
}

/// The first line of a bundled program's P4Info: a comment that identifies the sources it came from.
pub fn stamp(name: &str) -> String {
    let mut files = BTreeSet::new();
    collect(&format!("{name}.p4"), &mut files);
    // By lines, so that a checkout with CRLF has the same stamp.
    let lines = files.iter().flat_map(|(_, text)| text.lines());
    format!("# sources: {:016x}\n", fingerprint(lines.flat_map(|line| [line.as_bytes(), b"\n"])))
}

/// Adds `path` and all that it includes, bar p4c's own files.
fn collect(path: &str, files: &mut BTreeSet<(&'static str, &'static str)>) {
    let Some(file @ (_, text)) = sources().find(|&(known, _)| known == path) else { return };
    if files.insert(file) {
        let folder = &path[..path.rfind('/').map_or(0, |slash| slash + 1)];
        for line in text.lines().filter(|line| line.trim_start().starts_with("#include")) {
            if let Some(included) = line.split('"').nth(1) {
                collect(&format!("{folder}{included}"), files);
            }
        }
    }
}
