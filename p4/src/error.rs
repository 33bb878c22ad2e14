use std::io;
use std::path::{Path, PathBuf};

/// Why a program could not be compiled, loaded or written out.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}: {reason}", path.display())]
    File { path: PathBuf, reason: io::Error },
    #[error("{}: expected a P4 program (.p4), or what p4c makes of one for BMv2 (.json)", .0.display())]
    UnknownKind(PathBuf),
    #[error(
        "compiling P4 needs p4c, and neither p4c-bm2-ss nor p4c is on PATH. Install it as \
         https://github.com/p4lang/p4c describes, or compile on another machine and give the .json file"
    )]
    NoCompiler,
    #[error("p4c could not compile {}:\n{messages}{}", path.display(), version_hint(messages))]
    Rejected { path: PathBuf, messages: String },
    #[error(
        "found no P4Info beside {}; p4c writes one when given `--p4runtime-files {}`",
        json.display(),
        json.with_extension("p4info.txtpb").display()
    )]
    NoP4Info { json: PathBuf },
    #[error("{}: not a valid P4Info: {reason}", path.display())]
    BadP4Info { path: PathBuf, reason: String },
    #[error("{} exists and differs from the bundled file; choose another folder", .0.display())]
    WouldOverwrite(PathBuf),
}

/// Before 1.2.5, p4c refuses `if` in an action, which all of our programs use.
fn version_hint(messages: &str) -> &'static str {
    match messages.contains("Conditional execution in actions") {
        true => "\nThis needs p4c 1.2.5 or later; `tidemark doctor` shows your version",
        false => "",
    }
}

impl Error {
    pub(crate) fn file(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |reason| Self::File { path: path.into(), reason }
    }
}
