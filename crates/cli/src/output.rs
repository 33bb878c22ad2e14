//! Tables, JSON and progress.

use std::io::{IsTerminal, Write};
use std::process::ExitCode;
use std::time::Duration;

use tidemark_model::{Contract, Rate};

/// A run that is over sooner than this shows no progress.
pub const PROGRESS_DELAY: Duration = Duration::from_millis(1500);

/// `println!` panics when its reader has gone, as after `| head`. That is no news to anybody.
pub fn end_quietly_on_closed_pipe() {
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !panic
            .payload_as_str()
            .is_some_and(|text| text.starts_with("failed printing to stdout: Broken pipe"))
        {
            usual(panic);
        }
    }));
}

pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
}

pub fn print_json(document: &impl serde::Serialize) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{}", serde_json::to_string_pretty(document)?)?)
}

/// A reader that has seen enough, such as `head`, is no failure.
pub fn print(text: &str) -> anyhow::Result<ExitCode> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}

/// The heading of a column that is left out.
pub const HIDDEN: &str = "\0";

/// Aligned columns. A heading that starts with `>` is for a column of numbers.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let titles = headings.map(|heading| heading.strip_prefix('>').unwrap_or(heading).to_owned());
    let rows: Vec<[String; N]> = [titles].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cell = |column: usize| match (&row[column], widths[column]) {
            (text, width) if headings[column].starts_with('>') => format!("{text:>width$}"),
            (text, width) => format!("{text:<width$}"),
        };
        let shown = (0..N).filter(|&column| headings[column] != HIDDEN);
        format!("{}\n", shown.map(cell).collect::<Vec<_>>().join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

pub fn print_table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) {
    print!("{}", table(headings, rows));
}

/// A rate as the report writes it, such as `4.25 Mbit/s`, or a dash. JSON has the exact figures.
pub fn rate(bps: impl Into<Option<u64>>) -> String {
    bps.into().map_or_else(|| "-".into(), |bps| tidemark_report::text::rate(bps as f64))
}

/// The cells of a table for a minimum, a peak and a weight.
pub fn contract_cells(Contract { min, peak, weight }: Contract, lends: bool) -> [String; 3] {
    let lent = if lends && min > Rate::ZERO { "lends " } else { "" };
    let min = rate(Some(min.bps()).filter(|&min| min > 0));
    [format!("{lent}{min}"), rate(peak.map(Rate::bps)), weight.to_string()]
}

/// A name in a tree, whose roots have depth 1.
pub fn indented(name: &str, depth: usize) -> String {
    "  ".repeat(depth.saturating_sub(1)) + name
}

/// Shows how far a run has got, on a terminal. `None` takes the line away.
pub fn show_progress(done: Option<(Duration, Duration)>) {
    if std::io::stderr().is_terminal() {
        let line = done.map(|(at, total)| {
            format!("{:3.0}% of {total:?}", 100.0 * at.div_duration_f64(total).min(1.0))
        });
        eprint!("\r\x1b[K{}", line.unwrap_or_default());
    }
}
