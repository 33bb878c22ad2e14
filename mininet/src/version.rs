//! The versions of other programs.

use std::fmt;
use std::process::{Command, Stdio};

/// Such as 1.15.0. It orders as versions do.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(Vec<u32>);

impl Version {
    /// The first dotted number in `text`.
    pub fn find(text: &str) -> Option<Self> {
        let words = text.split(|c: char| !c.is_ascii_digit() && c != '.');
        let numbers = |word: &str| word.split('.').map(|part| part.parse().ok()).collect();
        words
            .map(|word| word.trim_end_matches('.'))
            .filter(|word| word.contains('.'))
            .find_map(numbers)
            .map(Self)
    }

    /// What `program --version` says.
    pub fn of(program: &str) -> Option<Self> {
        Self::find(&said_by(program, &["--version"])?)
    }

    pub fn is_before(&self, other: &[u32]) -> bool {
        self.0[..] < *other
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(u32::to_string).collect::<Vec<_>>().join("."))
    }
}

/// All that a program prints, whatever its exit status. `None` if it cannot be started.
pub(crate) fn said_by(program: &str, arguments: &[&str]) -> Option<String> {
    let output = Command::new(program).args(arguments).stdin(Stdio::null()).output().ok()?;
    Some(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_found_among_other_words_and_compared_by_number() {
        let version = |text| Version::find(text).unwrap();
        assert_eq!(version("p4c-bm2-ss\nVersion 1.2.4.17 (SHA: 1e2f)").to_string(), "1.2.4.17");
        assert!(version("1.15.0-f745e1db").is_before(&[1, 15, 1]));
        assert!(!version("p4c 1.2.10").is_before(&[1, 2, 5]));
        assert_eq!(Version::find("p4c-bm2-ss: unknown."), None);
    }
}
