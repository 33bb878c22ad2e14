//! Exit statuses: 0 for success, 1 for a failure while running, 2 for bad input or a refusal.

use std::fmt::Display;
use std::process::ExitCode;

/// An error that is the user's to mend.
#[derive(Debug)]
struct BadInput(String);

impl Display for BadInput {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for BadInput {}

/// An error that ends the program with status 2.
pub fn bad_input(cause: impl Display) -> anyhow::Error {
    BadInput(format!("{cause:#}")).into()
}

pub fn status_of(error: &anyhow::Error) -> ExitCode {
    ExitCode::from(if error.is::<BadInput>() { 2 } else { 1 })
}
