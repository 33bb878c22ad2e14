//! The state as keys and JSON values, with a format version.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use tidemark_core::{Decision, Progress, Record, Saved, StoredFlow, StoredGroup};
use tidemark_model::Scenario;

/// Format 2 adds each flow's slots, groups, lending and the count of decisions. Rows of format 1 need
/// nothing but the new number.
const FORMAT: u32 = 2;

/// A key, and its value unless it is to be removed.
pub(super) type Row = (String, Option<String>);

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Rows(pub BTreeMap<String, String>);

pub(super) fn format_row() -> Row {
    ("format".into(), Some(FORMAT.to_string()))
}

pub(super) fn rows_of(decision: &Decision) -> impl Iterator<Item = Row> {
    fn json(value: &impl Serialize) -> String {
        serde_json::to_string(value).expect("records are plain data")
    }
    let rows = decision.records.iter().map(|record| match record {
        Record::Flow(name, flow) => (format!("flow/{name}"), flow.as_ref().map(json)),
        Record::Group(name, group) => (format!("group/{name}"), group.as_ref().map(json)),
        Record::Link(link) => (format!("link/{}", link.link.0), Some(json(link))),
    });
    rows.chain([("progress".into(), Some(json(&decision.progress)))])
}

impl Rows {
    /// Before any decision.
    pub fn new(scenario: &Scenario) -> Self {
        let mut rows = Self::default();
        rows.apply([format_row(), ("scenario".into(), Some(scenario.to_toml()))]);
        rows
    }

    pub fn apply(&mut self, rows: impl IntoIterator<Item = Row>) {
        for (key, value) in rows {
            match value {
                Some(value) => self.0.insert(key, value),
                None => self.0.remove(&key),
            };
        }
    }

    pub fn to_rows(&self) -> impl Iterator<Item = Row> {
        self.0.iter().map(|(key, value)| (key.clone(), Some(value.clone())))
    }

    pub fn check_format(&self) -> anyhow::Result<()> {
        let format: u32 = self.0.get("format").context("it has no format")?.parse()?;
        ensure!(
            format <= FORMAT,
            "it has format {format}, and this release reads up to format {FORMAT}"
        );
        Ok(())
    }

    pub fn progress(&self) -> serde_json::Result<Progress> {
        self.0.get("progress").map_or(Ok(Progress::default()), |it| serde_json::from_str(it))
    }

    /// Refuses the rows of another scenario.
    pub fn read(&self, scenario: &Scenario) -> anyhow::Result<Saved> {
        self.check_format()?;
        let mut saved = Saved { progress: self.progress()?, ..Saved::default() };
        for (key, value) in &self.0 {
            match key.split('/').next() {
                Some("scenario") => check_scenario(value, scenario)?,
                Some("flow") => {
                    let flow: Box<StoredFlow> = serde_json::from_str(value)?;
                    saved.add(Record::Flow(flow.spec.name.clone(), Some(flow)));
                }
                Some("group") => {
                    let group: StoredGroup = serde_json::from_str(value)?;
                    saved.add(Record::Group(group.spec.name.clone(), Some(group)));
                }
                Some("link") => saved.add(Record::Link(serde_json::from_str(value)?)),
                _ => {}
            }
        }
        Ok(saved)
    }
}

fn check_scenario(stored: &str, given: &Scenario) -> anyhow::Result<()> {
    let (stored, given) = (Scenario::parse(stored)?, Scenario::parse(&given.to_toml())?);
    ensure!(
        stored.topology.links() == given.topology.links() && stored.timeline().eq(given.timeline()),
        "it belongs to a scenario with other links or flows; use that scenario, or keep this one's \
         state elsewhere"
    );
    Ok(())
}
