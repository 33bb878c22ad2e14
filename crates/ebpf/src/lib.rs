//! eBPF without a C compiler: an assembler, and the programs and maps that Aya loads.
//!
//! This crate is internal to Tidemark: its Rust interface may change in any release.

#![cfg(all(target_os = "linux", target_endian = "little"))]

pub mod asm;
mod elf;
mod map;
mod program;

use std::error::Error;
use std::io;

pub use map::{Map, MapKind, Ring, Words};
pub use program::{CONTEXT_BYTES, Program};

/// The system's own error, if there is one beneath Aya's.
fn plain(error: impl Error + Send + Sync + 'static) -> io::Error {
    let mut causes = std::iter::successors(Some(&error as &dyn Error), |&it| it.source());
    let code = causes.find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
    code.map_or_else(|| io::Error::other(error), io::Error::from_raw_os_error)
}
