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

use aya::programs::ProgramType;
use aya::sys::{BpfHelper, is_helper_supported};

pub use map::{Map, MapKind, Ring, Words};
pub use program::{CONTEXT_BYTES, Program};

/// Why this process cannot load programs with loops and long maps, if it cannot.
pub fn lack() -> Option<String> {
    let has_loops = || is_helper_supported(ProgramType::SchedClassifier, BpfHelper::BPF_FUNC_loop);
    let tried = Words::new("tm_trial", 1 << 20).and_then(|_| has_loops().map_err(plain));
    Some(match tried.map_err(|error| (error.kind(), error)) {
        Ok(true) => return None,
        // Older kernels take no value of 8 MB.
        Ok(false) | Err((io::ErrorKind::ArgumentListTooLong, _)) => {
            "this kernel is too old for the switch's eBPF: use Linux 6.1 or later".into()
        }
        Err((io::ErrorKind::PermissionDenied, _)) => {
            "eBPF needs root, or CAP_SYS_ADMIN, CAP_NET_ADMIN and CAP_NET_RAW: run this with sudo"
                .into()
        }
        Err((io::ErrorKind::Unsupported, _)) => {
            "this kernel was built without eBPF (CONFIG_BPF_SYSCALL)".into()
        }
        Err((_, error)) => format!("eBPF does not work here: {error}"),
    })
}

/// The system's own error, if there is one beneath Aya's.
fn plain(error: impl Error + Send + Sync + 'static) -> io::Error {
    let mut causes = std::iter::successors(Some(&error as &dyn Error), |&it| it.source());
    let code = causes.find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
    code.map_or_else(|| io::Error::other(error), io::Error::from_raw_os_error)
}
