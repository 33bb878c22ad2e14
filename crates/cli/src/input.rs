//! The files that commands read: scenarios, other tools' topologies, and tables of flows.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tidemark_import::{FlowRow, FlowTable, Imported, Options};
use tidemark_model::units::{format_time, parse_time};
use tidemark_model::{MAX_FILE_BYTES, Rate, ReadOptions, Scenario, did_you_mean};
use tidemark_protocols::{PROTOCOLS, Protocol};
use tidemark_topologies::BUNDLED;

use crate::exit::bad_input;

/// How many warnings about one file are shown.
const MOST_WARNINGS: usize = 20;

#[derive(clap::Args, Clone, Debug)]
pub struct ScenarioArgs {
    /// A scenario, another tool's topology, a bundled name such as three-node, or - for stdin
    pub file: PathBuf,
    /// Add the flows of a CSV file with the columns name, from, to, path, min, peak and weight
    #[arg(long, value_name = "CSV")]
    pub flows: Option<PathBuf>,
    #[command(flatten)]
    pub capacities: CapacityArgs,
    /// The protocol, in place of the file's
    #[arg(long, value_parser = protocol)]
    pub protocol: Option<String>,
    /// How long to run, in place of the file's duration
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pub duration: Option<Duration>,
    /// Multiply every rate
    #[arg(long, value_name = "X", value_parser = factor)]
    pub scale: Option<f64>,
    /// Multiply every time, link delays too
    #[arg(long, value_name = "X", value_parser = factor)]
    pub stretch: Option<f64>,
}

#[derive(clap::Args, Clone, Copy, Debug, Default)]
pub struct CapacityArgs {
    /// The capacity of links whose speed the file does not state
    #[arg(long, value_name = "RATE", value_parser = capacity)]
    capacity: Option<Rate>,
    /// The unit of capacities that another tool's topology gives as plain numbers, such as Mbps
    #[arg(long, value_name = "UNIT", value_parser = unit)]
    capacity_unit: Option<Rate>,
}

impl ScenarioArgs {
    /// The checked scenario, with a few sample flows if it has none. Warnings go to stderr.
    pub fn load(&self) -> anyhow::Result<Scenario> {
        let mut scenario = self.read()?;
        if scenario.flow_order.is_empty() {
            let count = tidemark_import::add_sample_flows(&mut scenario);
            let assumed = if count > 0 { ", so sample flows are assumed" } else { "" };
            warn(&self.file, [format!("there are no flows{assumed}; give yours with --flows CSV")]);
        }
        self.adjust(scenario)
    }

    /// Like [`Self::load`] but without sample flows, for a network that gets its flows later.
    pub fn load_as_it_is(&self) -> anyhow::Result<Scenario> {
        self.adjust(self.read()?)
    }

    fn read(&self) -> anyhow::Result<Scenario> {
        let file = &self.file;
        let text = scenario_text(file)?;
        let mut scenario = match import(file, &text, self.capacities)? {
            Some(imported) => imported.scenario,
            None => parse_scenario(file, &text, self.capacities.capacity)?,
        };
        if let Some(table) = &self.flows {
            let rows = read_table(table)?;
            tidemark_import::add_flows(&mut scenario, rows).map_err(|why| refuse(table, why))?;
        }
        Ok(scenario)
    }

    fn adjust(&self, mut scenario: Scenario) -> anyhow::Result<Scenario> {
        if let Some(factor) = self.scale {
            scenario = scenario.scaled(factor);
            scenario.check().map_err(|why| bad_input(format!("with --scale {factor}, {why}")))?;
        }
        if let Some(factor) = self.stretch {
            scenario = scenario.stretched(factor);
            scenario.check().map_err(|why| bad_input(format!("with --stretch {factor}, {why}")))?;
        }
        if let Some(protocol) = &self.protocol {
            scenario.protocol.clone_from(protocol);
        }
        scenario.duration = self.duration.unwrap_or(scenario.duration);
        if scenario.last_change() > scenario.duration {
            let [end, last] = [scenario.duration, scenario.last_change()].map(format_time);
            warn(&self.file, [format!("a run ends at {end}, before the last change at {last}")]);
        }
        Ok(scenario)
    }
}

/// The flows of a CSV file, each with its line. Any bad row refuses the whole file.
pub fn read_flows(file: &Path) -> anyhow::Result<Vec<FlowRow>> {
    let rows = read_table(file)?;
    if rows.iter().any(|row| row.places.is_some()) {
        let why =
            "Repetita's demands number the nodes of a .graph file; give them to `up` with --flows";
        return Err(refuse(file, why));
    }
    Ok(rows)
}

fn read_table(file: &Path) -> anyhow::Result<Vec<FlowRow>> {
    let table = FlowTable::parse(&read_text(file)?).map_err(|why| refuse(file, why))?;
    warn(file, table.notes);
    Ok(table.rows)
}

/// `None` if `text` is in no other tool's format. What was assumed goes to stderr.
pub fn import(file: &Path, text: &str, args: CapacityArgs) -> anyhow::Result<Option<Imported>> {
    let options = Options { capacity: args.capacity, capacity_unit: args.capacity_unit };
    let imported = tidemark_import::import(text, options).map_err(|why| refuse(file, why))?;
    warn(file, imported.iter().flat_map(|imported| &imported.notes));
    Ok(imported)
}

fn parse_scenario(file: &Path, text: &str, capacity: Option<Rate>) -> anyhow::Result<Scenario> {
    let protocols = protocol_names();
    let folder = file.parent().unwrap_or(Path::new(""));
    let read_trace = |name: &str| read_text(&folder.join(name)).map_err(|why| why.to_string());
    let mut options = ReadOptions::default();
    options.protocols = &protocols;
    options.capacity = capacity;
    options.read_file = Some(&read_trace);
    let (scenario, warnings) = Scenario::read(text, options).map_err(|why| refuse(file, why))?;
    warn(file, warnings);
    Ok(scenario)
}

/// A file wins over a bundled scenario of the same name, but a folder does not.
fn scenario_text(file: &Path) -> anyhow::Result<String> {
    let name = file.to_string_lossy();
    if name == "-" || file.exists() && !file.is_dir() {
        return read_text(file);
    }
    match tidemark_topologies::named(&name) {
        Some(text) => Ok(text.to_owned()),
        None if file.is_dir() || file.components().count() > 1 => read_text(file),
        None => {
            let names: Vec<&str> = BUNDLED.iter().map(|(name, _)| *name).collect();
            let mut hint = did_you_mean(name.trim_end_matches(".toml"), names.iter().copied());
            if hint.is_empty() {
                hint = format!("; those are {}", names.join(", "));
            }
            Err(refuse(file, format!("no such file or bundled scenario{hint}")))
        }
    }
}

/// The text of a file, or of stdin for `-`.
pub fn read_text(file: &Path) -> anyhow::Result<String> {
    let limit = MAX_FILE_BYTES as u64;
    let too_large = || refuse(file, format!("a file may have up to {} MB", limit / 1_000_000));
    if file.metadata().is_ok_and(|facts| facts.len() > limit) {
        return Err(too_large());
    }
    let source: Box<dyn Read> = if file == Path::new("-") {
        Box::new(std::io::stdin())
    } else {
        Box::new(File::open(file).map_err(|why| refuse(file, why))?)
    };
    // A pipe does not tell its size beforehand.
    let mut bytes = Vec::new();
    source.take(limit + 1).read_to_end(&mut bytes).map_err(|why| refuse(file, why))?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(too_large());
    }
    let decoded = tidemark_import::decode(&bytes).map_err(|why| refuse(file, why))?;
    if decoded.text.trim().is_empty() {
        return Err(refuse(file, "the file is empty"));
    }
    warn(file, decoded.note);
    Ok(decoded.text)
}

fn refuse(file: &Path, why: impl Display) -> anyhow::Error {
    bad_input(format!("{}: {why}", file.display()))
}

fn warn(file: &Path, warnings: impl IntoIterator<Item: Display>) {
    let mut warnings = warnings.into_iter();
    for warning in warnings.by_ref().take(MOST_WARNINGS) {
        eprintln!("warning: {}: {warning}", file.display());
    }
    if let more @ 1.. = warnings.count() {
        eprintln!("warning: {}: and {more} more", file.display());
    }
}

fn protocol_names() -> Vec<&'static str> {
    PROTOCOLS.iter().map(|protocol| protocol.name).collect()
}

fn protocol(text: &str) -> Result<String, String> {
    Protocol::named(text).map(|protocol| protocol.name.to_owned()).ok_or_else(|| {
        let names = protocol_names();
        format!("the protocols are {}{}", names.join(", "), did_you_mean(text, names.clone()))
    })
}

pub fn capacity(text: &str) -> anyhow::Result<Rate> {
    let capacity = text.parse()?;
    anyhow::ensure!(capacity > Rate::ZERO, "a capacity must be above zero");
    Ok(capacity)
}

fn unit(text: &str) -> anyhow::Result<Rate> {
    let one = if text.starts_with(char::is_alphabetic) { "1" } else { "" };
    capacity(&format!("{one}{text}"))
}

fn duration(text: &str) -> anyhow::Result<Duration> {
    let duration = parse_time(text)?;
    anyhow::ensure!(!duration.is_zero(), "a duration must be above zero");
    Ok(duration)
}

fn factor(text: &str) -> Result<f64, &'static str> {
    let factor = text.parse().ok().filter(|factor: &f64| factor.is_finite() && *factor > 0.0);
    factor.ok_or("a factor is a number above zero, such as 0.1")
}
