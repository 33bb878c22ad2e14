//! The P4 programs, compiled and as source, and the way to load a user's own.
//!
//! After editing a `.p4` file here, bring `compiled/` up to date with
//!
//! ```text
//! cargo run -p tidemark-p4 --example compile
//! ```
//!
//! This crate is internal to Tidemark: its Rust interface may change in any release.

mod compiler;
mod cpu_port;
mod error;
mod p4info;
mod sources;

use std::borrow::Cow;
use std::fs;
use std::path::Path;

use prost::Message;
use tidemark_proto::p4::config::v1::P4Info;
use tidemark_proto::p4::v1::{ForwardingPipelineConfig, forwarding_pipeline_config::Cookie};

pub use compiler::{Compiled, compile};
pub use error::Error;
pub use sources::{sources, stamp, write_sources};

include!(concat!(env!("OUT_DIR"), "/bundle.rs"));

/// The port that switches give to their controller, as `include/headers.p4` has it.
pub const CPU_PORT: u16 = 510;

/// A compiled P4 program.
#[derive(Clone, Debug, PartialEq)]
pub struct Pipeline {
    /// The file's name without its extension; for a bundled program, the protocol's name.
    pub name: String,
    /// What p4c makes for BMv2.
    pub json: Cow<'static, str>,
    pub p4info: P4Info,
}

impl Pipeline {
    /// Identifies the program, across releases and machines.
    pub fn cookie(&self) -> u64 {
        fingerprint([self.json.as_bytes(), &self.p4info.encode_to_vec()])
    }

    /// What a controller pushes to a switch.
    pub fn config(&self) -> ForwardingPipelineConfig {
        ForwardingPipelineConfig {
            p4info: Some(self.p4info.clone()),
            p4_device_config: self.json.as_bytes().to_vec(),
            cookie: Some(Cookie { cookie: self.cookie() }),
        }
    }
}

/// The names that [`bundled`] knows.
pub fn names() -> impl Iterator<Item = &'static str> {
    COMPILED.iter().map(|&(name, ..)| name)
}

/// A program that this crate carries, by its protocol's name, such as `mr-asap`.
pub fn bundled(name: &str) -> Option<Pipeline> {
    let &(name, json, p4info) =
        COMPILED.iter().find(|(known, ..)| known.replace('_', "-") == name.replace('_', "-"))?;
    let p4info = p4info::parse(p4info.as_bytes()).expect("the tests load every bundled P4Info");
    Some(Pipeline { name: name.into(), json: json.into(), p4info })
}

/// Compiles a `.p4` file with the user's p4c, or reads a compiled `.json` and the P4Info beside it.
pub fn load(path: impl AsRef<Path>) -> Result<Pipeline, Error> {
    let path = path.as_ref();
    let (json, p4info) = match path.extension().map(|it| it.to_ascii_lowercase()) {
        Some(extension) if extension == "p4" => {
            let Compiled { json, p4info } = compile(path)?;
            let p4info = p4info::parse(p4info.as_bytes())
                .map_err(|reason| Error::BadP4Info { path: path.into(), reason })?;
            (json, p4info)
        }
        Some(extension) if extension == "json" => {
            (fs::read_to_string(path).map_err(Error::file(path))?, p4info::read_beside(path)?)
        }
        _ => return Err(Error::UnknownKind(path.into())),
    };
    let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    Ok(Pipeline { name, json: json.into(), p4info })
}

/// FNV-1a. Fingerprints are stored, so the hash must never change, as the standard library's may.
fn fingerprint<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> u64 {
    parts.into_iter().flatten().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
    })
}
