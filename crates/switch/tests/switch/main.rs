//! One binary for all of the switch's tests, since each one takes seconds to link.

mod bmv2;
mod client;
mod differential;
mod finsy;
#[cfg(target_os = "linux")]
mod interfaces;
#[cfg(target_os = "linux")]
mod kernel;
mod loading;
mod p4runtime;
mod script;

use std::path::{Path, PathBuf};

fn skip(missing: &str) {
    tidemark_skip::skip(format!("needs {missing}"));
}

fn test_file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(path)
}

fn gmm() -> tidemark_p4::Pipeline {
    tidemark_p4::bundled("gmm").unwrap()
}

/// An ARP request for 10.0.0.`host`.
fn who_has(host: u8) -> Vec<u8> {
    [&[0xff; 12][..], &[0x08, 0x06], &[0; 24], &[10, 0, 0, host]].concat()
}
