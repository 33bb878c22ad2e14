//! The controller's durable state: a redb file of JSON records, with a format version.
//!
//! redb locks the file, so at most one controller leads at a time.

use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, ensure};
use redb::{Database, DatabaseError, ReadableTable, TableDefinition};
use serde::{Deserialize, Serialize};
use tidemark_model::{FlowSpec, LinkId, Rate, Scenario};
use tokio::sync::oneshot;

const FORMAT: u32 = 1;
const FILE_NAME: &str = "controller.redb";
const RECORDS: TableDefinition<&str, &str> = TableDefinition::new("records");
const CACHE_BYTES: usize = 4 << 20;

/// How far the scenario has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Progress {
    /// The Unix time at which it began.
    pub origin: Option<Duration>,
    pub steps_done: usize,
    /// How many flow ids have been handed out.
    pub issued: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoredFlow {
    pub spec: FlowSpec,
    pub since: Duration,
    /// Its id in the switches, unless it is down.
    pub id: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoredLink {
    pub link: LinkId,
    pub capacity: Rate,
    pub up: bool,
    /// It is down because probes are lost, not because somebody took it down.
    pub failed: bool,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Saved {
    pub progress: Progress,
    pub flows: Vec<StoredFlow>,
    pub links: Vec<StoredLink>,
}

/// Records to write together. `None` deletes.
#[derive(Debug, Default)]
pub(crate) struct Batch(Vec<(String, Option<String>)>);

impl Batch {
    fn put(&mut self, key: String, value: Option<&impl Serialize>) {
        self.0.push((
            key,
            value.map(|value| serde_json::to_string(value).expect("records are plain data")),
        ));
    }

    pub fn progress(&mut self, progress: &Progress) {
        self.put("progress".into(), Some(progress));
    }

    pub fn flow(&mut self, name: &str, flow: Option<&StoredFlow>) {
        self.put(format!("flow/{name}"), flow);
    }

    pub fn link(&mut self, link: &StoredLink) {
        self.put(format!("link/{}", link.link.0), Some(link));
    }
}

type Done = oneshot::Sender<Result<(), String>>;

pub(crate) struct Store {
    batches: mpsc::Sender<(Batch, Done)>,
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

    /// Batches reach the disk in the order of these calls.
    pub fn write(&self, batch: Batch) -> impl Future<Output = Result<(), String>> + use<> {
        let (done, written) = oneshot::channel();
        _ = self.batches.send((batch, done));
        async { written.await.unwrap_or_else(|_| Err("its thread has ended".into())) }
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
        records.insert("format", FORMAT.to_string().as_str())?;
        records.insert("scenario", scenario.to_toml().as_str())?;
    }
    let mut saved = Saved::default();
    for record in records.iter()? {
        let (key, value) = record?;
        match key.value().split('/').next() {
            Some("progress") => saved.progress = serde_json::from_str(value.value())?,
            Some("flow") => saved.flows.push(serde_json::from_str(value.value())?),
            Some("link") => saved.links.push(serde_json::from_str(value.value())?),
            Some("scenario") => {
                let (stored, given) =
                    (Scenario::parse(value.value())?, Scenario::parse(&scenario.to_toml())?);
                let same = stored.topology.links() == given.topology.links()
                    && stored.steps == given.steps;
                ensure!(
                    same,
                    "it belongs to a scenario with other links or flows; use that scenario, or another folder"
                );
            }
            _ => {}
        }
    }
    saved.flows.sort_by_key(|flow| (flow.since, flow.id));
    drop(records);
    transaction.commit()?;
    Ok(saved)
}

/// Batches that queue up during one commit share the next.
fn write_all(database: &Database, queue: &mpsc::Receiver<(Batch, Done)>) {
    while let Ok(first) = queue.recv() {
        let (batches, waiting): (Vec<Batch>, Vec<Done>) =
            std::iter::once(first).chain(queue.try_iter()).unzip();
        let result = commit(database, &batches).map_err(|error| format!("{error:#}"));
        waiting.into_iter().for_each(|done| _ = done.send(result.clone()));
    }
}

fn commit(database: &Database, batches: &[Batch]) -> anyhow::Result<()> {
    let transaction = database.begin_write()?;
    let mut records = transaction.open_table(RECORDS)?;
    for (key, value) in batches.iter().flat_map(|batch| &batch.0) {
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
        let batch =
            Batch(records.iter().map(|&(key, value)| (key.into(), Some(value.into()))).collect());
        commit(&Database::create(folder.path().join(FILE_NAME)).unwrap(), &[batch]).unwrap();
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
