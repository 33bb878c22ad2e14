//! Writing and reading packet captures.

mod writer;

pub use writer::CaptureWriter;
