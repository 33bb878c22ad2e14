//! Writing and reading packet captures.

mod reader;
mod writer;

pub use reader::CaptureError;
pub(crate) use reader::{Packet, Tap, captures_in, read};
pub use writer::CaptureWriter;
