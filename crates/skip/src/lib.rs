//! Lets a test say that this machine lacks what it needs. It has no dependencies, so that the
//! tests of any crate can use it.

use std::fmt::Display;
use std::io::Write;

/// Prints `SKIPPED`, the name of the current test and `why`.
pub fn skip(why: impl Display) {
    let thread = std::thread::current();
    // The test harness would swallow what `eprintln!` writes, since the test passes.
    _ = writeln!(std::io::stderr(), "SKIPPED {}: {why}", thread.name().unwrap_or("a test"));
}
