//! Writing and reading packet captures.

mod files;
mod reader;
mod writer;

pub use files::CaptureError;
pub(crate) use files::captures;
pub(crate) use reader::{Packet, Tap, read};
pub use writer::CaptureWriter;
