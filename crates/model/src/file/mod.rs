//! Scenario files.

mod flows;
mod groups;
mod settings;
mod table;
mod timeline;
mod topology;
mod write;

use std::fmt;
use std::time::Duration;

use toml::de::DeTable;

use crate::{Rate, Scenario};
use table::{Fault, Table};

/// The size of the largest file that is read.
pub const MAX_FILE_BYTES: usize = 64_000_000;

/// The newest `format` that we read, and the one that we write.
const FORMAT: u64 = 1;

/// How long a scenario without a `duration` runs on after its last change.
const DEFAULT_TAIL: Duration = Duration::from_secs(2);

const KEYS: &[&str] = &[
    "format",
    "protocol",
    "policy",
    "duration",
    "headroom",
    "defaults",
    "tuning",
    "switch",
    "link",
    "host",
    "group",
    "flow",
    "background",
    "event",
];

/// Why a scenario is refused.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScenarioError {
    /// Counted from 1.
    pub line: Option<usize>,
    /// The cause, in words for the file's author, without the line number.
    pub message: String,
}

impl fmt::Display for ScenarioError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

impl std::error::Error for ScenarioError {}

/// Something that is allowed, but that the file's author may not have meant.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Warning {
    /// Counted from 1.
    pub line: usize,
    /// What was noticed, in words for the file's author, without the line number.
    pub message: String,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.message)
    }
}

/// Gives the text of the file with this name, or the reason why it cannot.
type ReadFile<'a> = &'a dyn Fn(&str) -> Result<String, String>;

/// What [`Scenario::read`] cannot know from the text alone.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct ReadOptions<'a> {
    /// The names that `protocol` may have. Empty for any.
    pub protocols: &'a [&'a str],
    /// For links that give no capacity, in place of the file's `[defaults]`.
    pub capacity: Option<Rate>,
    /// Reads a background trace. Without it, a scenario that names a trace file is refused.
    pub read_file: Option<ReadFile<'a>>,
}

impl Scenario {
    /// Reads a scenario file that names no other file, and checks its whole timeline.
    ///
    /// ```
    /// let text = r#"
    ///     link = [{ between = ["a", "b"], capacity = "10Mbps" }]
    ///     flow = [{ name = "video", path = ["a", "b"], min = "12Mbps" }]
    /// "#;
    /// let error = tidemark_model::Scenario::parse(text).unwrap_err();
    /// assert_eq!(error.line, Some(3));
    /// assert!(error.message.contains("would overbook link a -> b"));
    /// ```
    pub fn parse(text: &str) -> Result<Self, ScenarioError> {
        Self::read(text, ReadOptions::default()).map(|(scenario, _)| scenario)
    }

    /// Like [`Scenario::parse`], with options and warnings.
    pub fn read(text: &str, options: ReadOptions) -> Result<(Self, Vec<Warning>), ScenarioError> {
        if text.len() > MAX_FILE_BYTES {
            let message = format!("a scenario may have up to {} MB", MAX_FILE_BYTES / 1_000_000);
            return Err(ScenarioError { line: None, message });
        }
        let newlines = |from: usize, to: usize| {
            text.as_bytes()[from..to.min(text.len())].iter().filter(|&&byte| byte == b'\n').count()
        };
        let (scenario, mut doubts) = read(text, options).map_err(|fault| ScenarioError {
            line: fault.at.map(|at| 1 + newlines(0, at)),
            message: fault.message,
        })?;
        doubts.sort_by_key(|doubt| doubt.at);
        let (mut counted, mut line) = (0, 1);
        let warnings = doubts.into_iter().map(|Fault { at, message }| {
            let at = at.unwrap_or(counted);
            line += newlines(std::mem::replace(&mut counted, at), at);
            Warning { line, message }
        });
        Ok((scenario, warnings.collect()))
    }
}

fn read(text: &str, options: ReadOptions) -> Result<(Scenario, Vec<Fault>), Fault> {
    let document = DeTable::parse(text).map_err(|error| syntax_fault(text, &error))?;
    // A newer format may have keys that we do not know, so its number is read first.
    let root = Table::root(document.get_ref());
    if let Some(format) = root.integer("format", 1..=u64::MAX)?.filter(|&format| format > FORMAT) {
        let why = format!("format {format} is newer than this Tidemark, which reads {FORMAT}");
        return Err(root.fault("format", why));
    }
    root.check_keys(KEYS)?;

    let mut scenario = Scenario::new(topology::read(&root, options.capacity)?, Vec::new());
    settings::read(&root, options.protocols, &mut scenario)?;
    let flows = flows::read(&root, options.read_file)?;
    let doubts = timeline::read(&root, flows, &mut scenario)?;
    let default = (scenario.last_change() + DEFAULT_TAIL).min(crate::units::MAX_TIME);
    scenario.duration = root.period("duration")?.unwrap_or(default);
    Ok((scenario, doubts))
}

fn syntax_fault(text: &str, error: &toml::de::Error) -> Fault {
    let at = error.span().map(|span| text.floor_char_boundary(span.start));
    let start = text[..at.unwrap_or(0)].rfind('\n').map_or(0, |newline| newline + 1);
    let line = text[start..].lines().next().unwrap_or_default().trim();
    let shown: String = line.chars().filter(|c| !c.is_control()).take(80).collect();
    let value = line.split_once('=').map_or("", |(_, value)| value.trim());
    let cause = if line.contains(['\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']) {
        "text needs straight quotes (\"), not curly ones"
    } else if text[start..].lines().next().is_some_and(|line| line.contains('\u{a0}')) {
        "a no-break space stands where a plain one must"
    } else if value.starts_with(|c: char| c.is_ascii_digit())
        && value.ends_with(char::is_alphabetic)
    {
        "a value with a unit needs quotes, as in \"10Mbps\""
    } else {
        error.message()
    };
    Fault { at, message: format!("not valid TOML: {cause}, in `{shown}`") }
}
