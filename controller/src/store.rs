//! The controller's durable state: a redb file of JSON records, with a format version.
//!
//! redb locks the file, so at most one controller leads at a time.

use std::path::Path;
use std::sync::mpsc;

use anyhow::{Context, ensure};
use redb::{Database, DatabaseError, ReadableTable, TableDefinition};
use serde::Serialize;
use tidemark_core::{Record, Saved, StoredFlow, StoredGroup};
use tidemark_model::Scenario;

/// Format 2 adds each flow's slots, groups and lending. A file of format 1 needs nothing but the new number.
const FORMAT: u32 = 2;
const FILE_NAME: &str = "controller.redb";
const RECORDS: TableDefinition<&str, &str> = TableDefinition::new("records");
const CACHE_BYTES: usize = 4 << 20;

/// A record's key, and its value unless it is to be removed.
type Row = (String, Option<String>);

fn to_row(record: &Record) -> Row {
    fn json(value: &impl Serialize) -> String {
        serde_json::to_string(value).expect("records are plain data")
    }
    match record {
        Record::Progress(progress) => ("progress".into(), Some(json(progress))),
        Record::Flow(name, flow) => (format!("flow/{name}"), flow.as_ref().map(json)),
        Record::Group(name, group) => (format!("group/{name}"), group.as_ref().map(json)),
        Record::Link(link) => (format!("link/{}", link.link.0), Some(json(link))),
    }
}

/// `None` for a row that is about the file itself.
fn from_row(key: &str, value: &str) -> serde_json::Result<Option<Record>> {
    Ok(Some(match key.split('/').next() {
        Some("progress") => Record::Progress(serde_json::from_str(value)?),
        Some("flow") => {
            let flow: Box<StoredFlow> = serde_json::from_str(value)?;
            Record::Flow(flow.spec.name.clone(), Some(flow))
        }
        Some("group") => {
            let group: StoredGroup = serde_json::from_str(value)?;
            Record::Group(group.spec.name.clone(), Some(group))
        }
        Some("link") => Record::Link(serde_json::from_str(value)?),
        _ => return Ok(None),
    }))
}

type Done = Box<dyn FnOnce(Result<(), String>) + Send>;

pub(crate) struct Store {
    batches: mpsc::Sender<(Vec<Record>, Done)>,
}

impl Store {
    /// Opens or creates the store in `folder`. Gives `None` while another process has it.
    pub fn open(folder: &Path, scenario: &Scenario) -> anyhow::Result<Option<(Self, Saved)>> {
        let Some((database, saved)) = read(folder, scenario)? else { return Ok(None) };
        let (batches, queue) = mpsc::channel();
        std::thread::Builder::new()
            .name("store".into())
            .spawn(move || write_all(&database, &queue))?;
        Ok(Some((Self { batches }, saved)))
    }

    /// Writes all of the records or none, and then calls `done` from the store's thread.
    pub fn write(
        &self,
        records: Vec<Record>,
        done: impl FnOnce(Result<(), String>) + Send + 'static,
    ) {
        if let Err(mpsc::SendError((_, done))) = self.batches.send((records, Box::new(done))) {
            done(Err("the store's thread has ended".into()));
        }
    }
}

/// Refuses a folder whose state a controller of `scenario` could not use. Returns whether another
/// controller is using it.
pub fn check_state(folder: &Path, scenario: &Scenario) -> anyhow::Result<bool> {
    Ok(read(folder, scenario)?.is_none())
}

fn read(folder: &Path, scenario: &Scenario) -> anyhow::Result<Option<(Database, Saved)>> {
    let path = folder.join(FILE_NAME);
    let about = || format!("cannot use the controller's state in {}", path.display());
    std::fs::create_dir_all(folder).with_context(about)?;
    let database = match Database::builder().set_cache_size(CACHE_BYTES).create(&path) {
        Err(DatabaseError::DatabaseAlreadyOpen) => return Ok(None),
        opened => opened.with_context(about)?,
    };
    let saved = load(&database, scenario).with_context(about)?;
    Ok(Some((database, saved)))
}

fn load(database: &Database, scenario: &Scenario) -> anyhow::Result<Saved> {
    let transaction = database.begin_write()?;
    let mut records = transaction.open_table(RECORDS)?;
    let format = records.get("format")?.map(|format| format.value().parse::<u32>()).transpose()?;
    if let Some(format) = format {
        ensure!(
            format <= FORMAT,
            "it has format {format}, and this release reads up to format {FORMAT}"
        );
    } else {
        records.insert("scenario", scenario.to_toml().as_str())?;
    }
    records.insert("format", FORMAT.to_string().as_str())?;
    let mut saved = Saved::default();
    for row in records.iter()? {
        let (key, value) = row?;
        if key.value() == "scenario" {
            check_scenario(value.value(), scenario)?;
        }
        from_row(key.value(), value.value())?.into_iter().for_each(|record| saved.add(record));
    }
    drop(records);
    transaction.commit()?;
    Ok(saved)
}

fn check_scenario(stored: &str, given: &Scenario) -> anyhow::Result<()> {
    let (stored, given) = (Scenario::parse(stored)?, Scenario::parse(&given.to_toml())?);
    ensure!(
        stored.topology.links() == given.topology.links() && stored.timeline().eq(given.timeline()),
        "it belongs to a scenario with other links or flows; use that scenario, or another folder"
    );
    Ok(())
}

fn write_all(database: &Database, queue: &mpsc::Receiver<(Vec<Record>, Done)>) {
    for (records, done) in queue {
        done(commit(database, records.iter().map(to_row)).map_err(|error| format!("{error:#}")));
    }
}

fn commit(database: &Database, rows: impl Iterator<Item = Row>) -> anyhow::Result<()> {
    let transaction = database.begin_write()?;
    let mut records = transaction.open_table(RECORDS)?;
    for (key, value) in rows {
        match value {
            Some(value) => records.insert(key.as_str(), value.as_str())?,
            None => records.remove(key.as_str())?,
        };
    }
    drop(records);
    Ok(transaction.commit()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCENARIO: &str = "[[link]]\nbetween = ['a', 'b']\ncapacity = '10Mbps'\n";

    fn open(folder: &Path, scenario: &str) -> anyhow::Result<Option<(Store, Saved)>> {
        Store::open(folder, &Scenario::parse(scenario).unwrap())
    }

    fn folder_with(records: &[(&str, &str)]) -> tempfile::TempDir {
        let folder = tempfile::tempdir().unwrap();
        let rows = records.iter().map(|&(key, value)| (key.into(), Some(value.into())));
        commit(&Database::create(folder.path().join(FILE_NAME)).unwrap(), rows).unwrap();
        folder
    }

    #[test]
    fn a_second_controller_finds_the_store_taken() {
        let folder = tempfile::tempdir().unwrap();
        let _first = open(folder.path(), SCENARIO).unwrap().unwrap();
        assert!(open(folder.path(), SCENARIO).unwrap().is_none());
    }

    #[test]
    fn a_newer_format_is_refused_by_number() {
        let error = open(folder_with(&[("format", "7")]).path(), SCENARIO).err().unwrap();
        assert!(format!("{error:#}").contains("format 7"));
    }

    #[test]
    fn state_of_another_scenario_is_refused() {
        let folder = folder_with(&[("format", "1"), ("scenario", SCENARIO)]);
        let error = open(folder.path(), &SCENARIO.replace("10M", "20M")).err().unwrap();
        assert!(format!("{error:#}").contains("other links or flows"));
    }
}
